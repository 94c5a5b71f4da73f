"""The paper's Figures 3 to 6: which curves each holds, and running one trial of a curve."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from sdgrad._experiments import baselines
from sdgrad._experiments.baselines import Schedule, Task

ACTIVATIONS = (1.0, 0.5, 0.1)
ERROR = "‖x − x*‖₂"


class Size(NamedTuple):
    first: Task
    """For Figures 3 and 4."""
    second: Task
    """For Figures 5 and 6."""
    trials: int
    slow_trials: int
    """For the SMD-SR curves that take tens of thousands of steps, or thousands of long ones."""
    small_batch: int
    same_batch: int
    """About the batch that the policy gives SGE-SR in its first phase."""


SIZES = {
    "quick": Size(Task(2000, 10, 20_000), Task(2000, 10, 20_000), 50, 10, 8, 32),
    "paper": Size(Task(500_000, 250, 250_000), Task(100_000, 50, 200_000), 50, 3, 32, 64),
}


class Curve(NamedTuple):
    label: str
    task: Task
    batch: int | None = None
    """SMD-SR's first batch, or None for SGE-SR under `recover`'s policy."""
    slow: bool = False

    @property
    def name(self) -> str:
        task, method = self.task, f"smd{self.batch}" if self.batch else "sge"
        tail = f"t{task.tail_df:g}" if task.tail_df else "gauss"
        return f"{method}-n{task.n}-a{task.activation:g}-s{task.noise:g}-k{task.condition:g}-{tail}"

    @property
    def settings(self) -> dict[str, Any]:
        method = "smd_sr" if self.batch else "recover(refine=False, rescale=False)"
        return {"method": method, "batch": self.batch, "task": dataclasses.asdict(self.task)}

    def tune(self, size: Size) -> dict[str, float] | None:
        if self.batch is None:
            return None
        if self.batch > 1:
            return baselines.tune("SMD-SR", self.task, self.batch)._asdict()
        # At batches this small the step is limited by noise, so only the samples count.
        tuned = baselines.tune("SMD-SR", self.task, size.small_batch // 2)
        return baselines.at_batch_one(tuned)._asdict()

    def run(self, tuned: dict[str, float] | None, key: jax.Array) -> dict[str, Any]:
        if tuned is None:
            result = baselines.run_recover(self.task, key, plain=True)
        else:
            result = baselines.run("SMD-SR", self.task, Schedule(**tuned), key)
        return record(result)


def record(result: Any) -> dict[str, Any]:
    """A trial's history as plain lists, without its padding."""
    history = jax.device_get(result.history)
    _, rows = np.unique(history.samples, return_index=True)
    return {
        "samples": history.samples[rows].tolist(),
        "iterations": history.iterations[rows].tolist(),
        "error": [float(f"{error:.5g}") for error in history.metric[rows]],
        "status": int(result.status),
    }


class Cell(NamedTuple):
    title: str
    axis: str
    curves: list[Curve]


def layout(name: str, size: Size) -> list[list[Cell]]:
    """A figure's panels: a column for each activation, and a row for each σ or each axis."""

    def by_noise(noise: float, alpha: float) -> Cell:
        task = dataclasses.replace(size.first, noise=noise, activation=alpha)
        if name == "tails":
            heavy = dataclasses.replace(task, tail_df=5.0)
            curves = [Curve("Gaussian", task), Curve("Student t₅", heavy)]
        else:
            baseline = Curve(f"SMD-SR, m₀ = {size.small_batch}", task, size.small_batch, slow=True)
            curves = [Curve("SGE-SR", task), baseline]
        return Cell(f"α = {alpha:g}, σ = {noise:g}", "samples", curves)

    def by_axis(axis: str, alpha: float) -> Cell:
        task = dataclasses.replace(size.second, activation=alpha)
        if name == "conditioning":
            curves = [
                Curve(f"κ = {kappa}", dataclasses.replace(task, condition=float(kappa)))
                for kappa in (1, 10, 100)
            ]
        else:
            curves = [
                Curve("SGE-SR", task),
                Curve(f"SMD-SR, m₀ = {size.same_batch}", task, size.same_batch),
                Curve("SMD-SR, m₀ = 1", task, 1, slow=True),
            ]
        return Cell(f"α = {alpha:g}, σ = {task.noise:g}", axis, curves)

    if name in ("recovery", "tails"):
        return [[by_noise(noise, alpha) for alpha in ACTIVATIONS] for noise in (0.1, 0.001)]
    return [[by_axis(axis, alpha) for alpha in ACTIVATIONS] for axis in ("samples", "iterations")]
