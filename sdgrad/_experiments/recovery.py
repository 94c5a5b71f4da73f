"""The paper's Figures 3 to 6: which curves each holds, and running one trial of a curve."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

import sdgrad
from sdgrad._experiments import baselines
from sdgrad._experiments.baselines import Schedule, Task

ACTIVATIONS = (1.0, 0.5, 0.1)
AXES, ERROR = ("samples", "iterations"), "‖x − x*‖₂"
# A trial has converged once its error is this part of the first.
MARK = 0.01
# The degrees of freedom of the paper's heavy tails.
HEAVY = 5.0


class Size(NamedTuple):
    first: Task
    """For Figures 3 and 4."""
    second: Task
    """For Figures 5 and 6."""
    trials: int
    slow_trials: int
    """For the SMD-SR curves that take tens of thousands of steps, or thousands of long ones."""
    small_batch: int
    """The first batch from which SMD-SR's search begins in Figure 3."""
    same_batch: int
    """About the first batch that the policy gives SGE-SR in Figure 6; in Figure 3 it is double."""


SIZES = {
    "quick": Size(Task(2000, 10, 20_000), Task(2000, 10, 20_000), 50, 10, 8, 32),
    # Figures 3 and 4 at a fifth of the paper's n, s and samples.
    "medium": Size(Task(100_000, 50, 50_000), Task(100_000, 50, 200_000), 50, 20, 32, 64),
    "paper": Size(Task(500_000, 250, 250_000), Task(100_000, 50, 200_000), 50, 3, 32, 64),
}


class Curve(NamedTuple):
    label: str
    task: Task
    method: str = "SGE-SR"
    batch: int | None = None
    """The first batch of a tuned schedule, or None for SGE-SR under `recover`'s policy."""
    slow: bool = False
    source: "Curve | None" = None
    """The curve whose schedule this one runs unchanged."""
    fixed: bool = False
    """Whether the search must keep that batch, rather than only begin there."""

    @property
    def name(self) -> str:
        task, method = self.task, self.method[:3].lower() + str(self.batch or "")
        tail = f"t{task.tail_df:g}" if task.tail_df else "gauss"
        tail += "-borrowed" if self.source else ""
        return f"{method}-n{task.n}-a{task.activation:g}-s{task.noise:g}-k{task.condition:g}-{tail}"

    @property
    def settings(self) -> dict[str, Any]:
        method = self.method.lower().replace("-", "_")
        method = method if self.batch else "recover(refine=False, rescale=False)"
        return {"method": method, "batch": self.batch, "task": dataclasses.asdict(self.task)}

    def tune(self, size: Size) -> dict[str, float] | None:
        if self.batch is None:
            return None
        if self.batch > 1:
            return baselines.tune(self.method, self.task, self.batch, fixed=self.fixed)._asdict()
        # At batches this small the step is limited by noise, so only the samples count.
        tuned = baselines.tune(self.method, self.task, size.small_batch // 2, fixed=True)
        return baselines.at_batch_one(tuned)._asdict()

    def run(self, tuned: dict[str, Any] | None, key: jax.Array) -> dict[str, Any]:
        if tuned is None:
            result = baselines.run_recover(self.task, key, plain=True)
        else:
            result = baselines.run(self.method, self.task, Schedule(**tuned), key)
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


def to_mark(trial: dict[str, Any], axis: str) -> float:
    """The samples or iterations at the first record within the mark, or infinity."""
    reached = np.array(trial["error"]) <= MARK * trial["error"][0]
    return trial[axis][np.argmax(reached)] if reached.any() else np.inf


def outcome(trials: list[dict[str, Any]]) -> dict[str, Any]:
    """Medians over all of a curve's trials, and how many missed the mark or failed."""
    counts = {axis: [to_mark(trial, axis) for trial in trials] for axis in AXES}
    medians = {f"{axis}_to_mark": float(np.median(counts[axis])) for axis in AXES}
    return {
        "final_error": float(np.median([trial["error"][-1] for trial in trials])),
        **{name: median if np.isfinite(median) else None for name, median in medians.items()},
        "missed_mark": int(np.sum(np.isinf(counts["samples"]))),
        "failed": sum(trial["status"] >= sdgrad.Status.DIVERGED for trial in trials),
    }


class Cell(NamedTuple):
    title: str
    axis: str
    curves: list[Curve]


def _tuned(method: str, task: Task, batch: int, slow: bool = False) -> Curve:
    return Curve(f"{method}, tuned", task, method, batch, slow)


def _at_batch(method: str, task: Task, batch: int, slow: bool = False) -> Curve:
    return Curve(f"{method}, tuned, m₀ = {batch}", task, method, batch, slow, fixed=True)


def _across_tails(task: Task, batch: int) -> list[Curve]:
    """A schedule tuned for each kind of tail, and run unchanged on both."""
    tasks = {"Gaussian": task, "t₅": dataclasses.replace(task, tail_df=HEAVY)}
    curves = []
    for tuned_for, pilot in tasks.items():
        source = _tuned("SGE-SR", pilot, batch)
        for name, each in tasks.items():
            curve = source if each == pilot else source._replace(task=each, source=source)
            curves.append(curve._replace(label=f"{name}, tuned for {tuned_for}"))
    return curves


def layout(name: str, size: Size) -> list[list[Cell]]:
    """A figure's panels: a column for each activation, and a row for each σ or each axis."""

    def by_noise(noise: float, alpha: float) -> Cell:
        task, batch = (
            dataclasses.replace(size.first, noise=noise, activation=alpha),
            2 * size.same_batch,
        )
        if name == "tails":
            curves = _across_tails(task, batch)
        else:
            curves = [
                _tuned("SGE-SR", task, batch),
                _tuned("SMD-SR", task, size.small_batch, slow=True),
                Curve("SGE-SR, untuned", task),
            ]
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
                _at_batch("SGE-SR", task, size.same_batch),
                _at_batch("SMD-SR", task, size.same_batch),
                Curve("SGE-SR, untuned", task),
                _at_batch("SMD-SR", task, 1, slow=True),
            ]
        return Cell(f"α = {alpha:g}, σ = {task.noise:g}", axis, curves)

    if name in ("recovery", "tails"):
        return [[by_noise(noise, alpha) for alpha in ACTIVATIONS] for noise in (0.1, 0.001)]
    return [[by_axis(axis, alpha) for alpha in ACTIVATIONS] for axis in AXES]
