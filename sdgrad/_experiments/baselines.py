"""Methods with hand-set stages, and a search for their best settings.

The search looks at the true solution of pilot problems, which no user can do. That only flatters
the baselines; reported trials use other seeds.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special

import sdgrad
from sdgrad.problems import Problem

_PILOT_SEED, _PILOTS = 1_000_003, 3
# Pilot problems have at most this many coordinates for each non-zero one.
_PILOT_WIDTH = 40


@dataclasses.dataclass(frozen=True)
class Task:
    """The arguments of `problems.sparse_glr`, and a budget."""

    n: int
    s: int
    budget: int
    noise: float = 0.001
    activation: float = 1.0
    condition: float = 1.0
    tail_df: float | None = None
    explicit: bool = False

    def draw(self, key: jax.Array) -> Problem:
        settings = {name: value for name, value in vars(self).items() if name != "budget"}
        return sdgrad.problems.sparse_glr(key, **settings)


# Only the sizes are compiled in, so the panels of a figure share one program.
jax.tree_util.register_dataclass(
    Task, ["noise", "activation", "condition", "tail_df"], ["n", "s", "budget", "explicit"]
)


class Schedule(NamedTuple):
    """A first phase at a constant batch, then a second that doubles it at each stage."""

    rate: float
    """The learning rate over Ω."""
    every: float
    batch: float
    first_stages: float


def optimizer(method: str, task: Task, schedule: Schedule) -> optax.GradientTransformation:
    """SGE-SR, SMD-SR, or minibatch iterative hard thresholding (IHT)."""
    structure = sdgrad.sparsity.top_k(task.s)

    def every(stage: jax.Array) -> Any:
        return schedule.every

    def batch(stage: jax.Array) -> jax.Array:
        return schedule.batch * 2.0 ** jnp.clip(stage + 1 - schedule.first_stages, 0, 30)

    if method == "IHT":
        stages = sdgrad.restart(optax.sgd, every, learning_rate=schedule.rate, batch_size=batch)
        return sdgrad.sparsify(stages, structure, every=1)
    geometry = sdgrad.geometry.l1(dual_exponent=max(round(1 + math.log(task.n)), 2))
    rate = schedule.rate * geometry.omega(np.empty(task.n))
    build = {"SGE-SR": sdgrad.sge_sr, "SMD-SR": sdgrad.smd_sr}[method]
    return build(rate, structure, every, batch_size=batch, geometry=geometry)


@functools.partial(jax.jit, static_argnums=0)
def run(method: str, task: Task, schedule: Schedule, key: jax.Array) -> sdgrad.Result:
    """One trial, with the ℓ2 error as its metric."""
    problem_key, run_key = jax.random.split(key)
    problem = task.draw(problem_key)
    opt, start = optimizer(method, task, schedule), jnp.zeros(task.n)
    return sdgrad.solve(
        opt, problem.oracle, start, key=run_key, budget=task.budget, metric=problem.error
    )


@functools.partial(jax.jit, static_argnames="plain")
def run_recover(task: Task, key: jax.Array, *, plain: bool) -> sdgrad.Result:
    """The same trial by `recover`; if `plain`, with no more than the paper's SGE-SR."""
    problem_key, run_key = jax.random.split(key)
    problem = task.draw(problem_key)
    return sdgrad.recover(
        problem.oracle,
        jnp.zeros(task.n),
        sdgrad.sparsity.top_k(task.s),
        key=run_key,
        budget=task.budget,
        refine=not plain,
        rescale=not plain,
        metric=problem.error,
    )


def noise_growth(n: int) -> float:
    """‖g‖_q² for a standard normal g: how 𝓛 grows with the dimension."""
    q = 1 + math.log(n)
    return (n * 2 ** (q / 2) * scipy.special.gamma((q + 1) / 2) / math.sqrt(math.pi)) ** (2 / q)


def _score(method: str, task: Task, schedule: Schedule) -> float:
    """The mean log error at the end, and a little of its mean on the way, to favour speed."""
    scores = []
    for seed in range(_PILOT_SEED, _PILOT_SEED + _PILOTS):
        errors = np.log(
            np.asarray(run(method, task, schedule, jax.random.key(seed)).history.metric)
        )
        scores.append(errors[-1] + 0.2 * np.mean(errors))
    return float(np.nan_to_num(np.mean(scores), nan=np.inf))


def _neighbours(schedule: Schedule, factor: float, free_batch: bool) -> list[Schedule]:
    moves = [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 0, 1), (1, -1, 0, 0), (0, 1, 0, -1)]
    moves += [(0, 0, 1, 0), (1, -1, 1, 0), (0, 0, 1, -1)] if free_batch else []
    found = []
    for move in np.concatenate([np.array(moves), -np.array(moves)]):
        rate, every, batch, stages = np.array(schedule) * factor**move
        whole = (max(round(value), least) for value, least in ((every, 4), (batch, 8), (stages, 1)))
        found.append(Schedule(float(f"{rate:.3g}"), *map(float, whole)))
    return found if free_batch else [each._replace(batch=schedule.batch) for each in found]


def search(method: str, task: Task, best: Schedule, free_batch: bool) -> Schedule:
    """A pattern search from `best`, in coarse steps and then in fine ones."""
    score = functools.cache(functools.partial(_score, method, task))
    for factor in (2.0, 1.35):
        for _ in range(12):
            nearby = _neighbours(best, factor, free_batch)
            found = next((each for each in nearby if score(each) < score(best) - 0.03), None)
            if found is None:
                break
            best = found
    return best


def tune(method: str, task: Task, batch: int | None = None) -> Schedule:
    """The best schedule that a pattern search finds, with the first phase's batch given or free.

    A large task is tuned in fewer dimensions, where 𝓛 is smaller by a known factor; the batch is
    scaled by it, which keeps the dynamics.
    """
    pilot = dataclasses.replace(task, n=min(task.n, _PILOT_WIDTH * task.s), explicit=False)
    growth = noise_growth(task.n) / noise_growth(pilot.n)
    size = float(max(round(batch / growth), 1) if batch else 4 * task.s)
    slope = 1.0 if task.activation == 1 else 2.0
    rate, every = {
        "IHT": (min(0.5, size / (16 * task.s)), 10),
        "SGE-SR": (0.2 * slope, 8 + 3 * task.s**0.5),
        "SMD-SR": (min(1.0, size / 25) * slope, 30 * task.s * slope / min(size, 25)),
    }[method]
    every = max(min(every * task.condition**0.5, task.budget / (8 * size)), 4)
    best = search(method, pilot, Schedule(rate, float(round(every)), size, 8.0), batch is None)
    return best._replace(batch=float(batch or round(best.batch * growth)))


def at_batch_one(schedule: Schedule) -> Schedule:
    """Mirror descent with the same samples a stage and the same rate a sample."""
    rate, every, batch, stages = schedule
    return Schedule(rate / batch, every * batch, 1.0, stages)
