"""`sdgrad demo`: `recover` against tuned SGE-SR and SMD-SR, on explicit regressors."""

import functools
import pathlib
import time

import jax
import numpy as np

import sdgrad
from sdgrad._experiments import baselines, plots, recovery

TASK = baselines.Task(n=500, s=10, budget=10_000, noise=0.01, explicit=True)
TRIALS, BATCH = 50, 16


def demo(folder: pathlib.Path) -> None:
    plots.figure_class()  # A missing extra should show before the work, not after.
    folder.mkdir(parents=True, exist_ok=True)
    print(
        f"Recovering {TASK.s} of {TASK.n:,} coefficients from {TASK.budget:,} observations with "
        f"noise {TASK.noise}, {TRIALS} trials.\n"
        "recover searches with SGE-SR, then refines by Newton steps. It is not tuned.\n"
        "SGE-SR and SMD-SR are tuned alike, on other seeds and with sight of their solutions.\n",
        flush=True,
    )
    methods = {"recover": functools.partial(baselines.run_recover, TASK, plain=False)}
    for method in ("SGE-SR", "SMD-SR"):
        schedule = baselines.tune(method, TASK, BATCH)
        methods[method] = functools.partial(baselines.run, method, TASK, schedule)
    limit = TASK.noise * (TASK.s / TASK.budget) ** 0.5
    columns = (
        "first decile",
        "median error",
        "ninth decile",
        "over limit",
        "iterations",
        "seconds",
    )
    print(f"{'':<10}" + "".join(f"{column:>14}" for column in columns), flush=True)

    curves = {}
    for label, run in methods.items():
        began = time.monotonic()
        # So few trials would not repay the longer compilation of a `vmap`.
        results = jax.device_get(sdgrad.trials(run, jax.random.key(0), TRIALS, chunk_size=1))
        curves[label] = [
            recovery.record(jax.tree.map(lambda leaf, index=index: leaf[index], results))
            for index in range(TRIALS)
        ]
        errors = np.quantile(results.history.metric[:, -1], [0.1, 0.5, 0.9])
        cells = [f"{error:.2e}" for error in errors] + [f"{errors[1] / limit:.2f}"]
        cells += [f"{np.median(results.iterations):.0f}", f"{time.monotonic() - began:.0f}"]
        print(f"{label:<10}" + "".join(f"{cell:>14}" for cell in cells), flush=True)

    def panel(axis: str) -> plots.Panel:
        lines = [plots.error_band(label, trials, axis) for label, trials in curves.items()]
        span = np.array([0, max(line.x[-1] for line in lines)])
        lines.append(plots.Line("known-support error", span, np.full(2, limit)))
        return plots.Panel(f"Median and deciles of {TRIALS} trials", axis, recovery.ERROR, lines)

    plots.draw([[panel("samples"), panel("iterations")]], folder / "demo.png")
    print(
        f"\nThe limit, {limit:.2e}, is the error of a fit that is told the support. Seconds "
        f"include compilation.\nWrote {folder / 'demo.png'}"
    )
