"""Methods with hand-set stages, and a search for their best settings.

The search looks at the true solution of pilot problems, which no user can do. That only flatters
the baselines; reported trials use other seeds. Every method gets the same settings and search.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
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
WINDOWS = (0.0, 0.1, 1 / 3, 1.0)
LAST_MEANS = (0.0, 0.5, 0.8)
# The search's coarse and fine steps, its most moves with each, and the least gain for a move.
_COARSE, _FINE, _MOST_MOVES, _LEAST_GAIN = 2.0, 1.35, 16, 0.03
_SPEED_WEIGHT = 0.2
# The factors on a pilot's rate that are tried at full size, until the score stops improving.
_RETRIES = (1.25, 1.0, 0.8, 0.6, 0.4)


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
    first_window: float
    """w in β_t = 1/(1 + w·(t − 1)): 1 is a stage's mean, 0 its last iterate, and 1/3 SGE's rule."""
    second_window: float
    fills: bool = False
    """Whether the last stage's batch is sized to end with the budget, rather than be cut short."""
    last_mean: float = 0.0
    """If positive, the answer is the mean of this final share of the last stage's iterates."""


class _Mean(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    mean: jax.Array

    def answer(self, params: jax.Array) -> jax.Array:
        return self.mean


def _averaging(beta: Callable[[jax.Array], jax.Array]) -> optax.GradientTransformation:
    """Makes the mean of a chain's iterates its answer."""

    def update(updates: jax.Array, state: _Mean, params: jax.Array) -> tuple[jax.Array, _Mean]:
        mean = state.mean + beta(state.count) * (params + updates - state.mean)
        return updates, _Mean(state.count + 1, mean)

    return optax.GradientTransformation(lambda params: _Mean(jnp.int32(0), params), update)


def _geometry(task: Task) -> Any:
    return sdgrad.geometry.l1(dual_exponent=max(round(1 + math.log(task.n)), 2))


def optimizer(method: str, task: Task, schedule: Schedule) -> optax.GradientTransformation:
    """SGE-SR, SMD-SR, or minibatch iterative hard thresholding (IHT), with the same settings."""
    structure = sdgrad.sparsity.top_k(task.s)
    geometry = _geometry(task)
    rate = schedule.rate * geometry.omega(np.empty(task.n))

    def plan(stage: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The stage's batch, and whether it is the last."""
        growth = 2.0 ** jnp.clip(stage + 1 - schedule.first_stages, 0, 30)
        before = jnp.where(growth > 1, schedule.first_stages + growth - 2, stage)
        rest = jnp.floor(task.budget / schedule.every - schedule.batch * before)
        # A stage takes the rest if the next could not then be whole.
        planned = schedule.batch * growth
        last = schedule.fills & (growth > 1) & (planned <= rest) & (rest < 3 * planned)
        return jnp.where(last, rest, planned), last

    def stage_method(stage: jax.Array) -> optax.GradientTransformation:
        first = stage < schedule.first_stages
        window = jnp.where(first, schedule.first_window, schedule.second_window)
        averaged = plan(stage)[1] & (schedule.last_mean > 0)
        skipped = jnp.floor((1 - schedule.last_mean) * schedule.every)

        def beta(count: jax.Array) -> jax.Array:
            return 1 / (1 + window * count)

        def or_mean(weight: Callable[[jax.Array], Any]) -> Callable[[jax.Array], jax.Array]:
            return lambda t: jnp.where(averaged, 1 / jnp.maximum(t + 1 - skipped, 1), weight(t))

        if method == "IHT":
            thresholded = sdgrad.sparsify(optax.sgd(schedule.rate), structure)
            return optax.chain(thresholded, _averaging(or_mean(beta)))
        if method == "SMD-SR":
            return sdgrad.smd(rate, geometry, averaging=or_mean(beta))
        # SGE takes its gradients at its own average, so the plain mean must be kept beside it.
        steps = sdgrad.sge(rate, geometry, same_batch=True, averaging=beta)
        return optax.chain(steps, _averaging(or_mean(lambda _: 1.0)))

    # `restart` hands its method one number for each stage. Here that is the stage, not the rate.
    stages = sdgrad.restart(
        stage_method,
        lambda _: schedule.every,
        learning_rate=lambda stage: stage,
        batch_size=lambda stage: plan(stage)[0],
    )
    return sdgrad.sparsify(stages, structure)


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
        scores.append(errors[-1] + _SPEED_WEIGHT * np.mean(errors))
    return float(np.nan_to_num(np.mean(scores), nan=np.inf))


def steadied(schedule: Schedule, score: Callable[[Schedule], float]) -> Schedule:
    """The best rate lies near the edge of divergence, which moves with n: so try it again."""
    scores: dict[Schedule, float] = {}
    for factor in _RETRIES:
        candidate = schedule._replace(rate=float(f"{factor * schedule.rate:.3g}"))
        scores[candidate] = score(candidate)
        if factor < 1 and scores[candidate] > min(scores.values()):
            break
    return min(scores, key=scores.__getitem__)


def _neighbours(schedule: Schedule, factor: float, free_batch: bool) -> list[Schedule]:
    moves = [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 0, 1), (1, -1, 0, 0), (0, 1, 0, -1)]
    moves += [(0, 0, 1, 0), (1, -1, 1, 0), (0, 0, 1, -1)] if free_batch else []
    found = []
    for move in np.concatenate([np.array(moves), -np.array(moves)]):
        rate, every, batch, stages = np.array(schedule[:4]) * factor**move
        batch = max(round(batch), 8) if free_batch else schedule.batch
        every, stages = max(round(every), 4), max(round(stages), 1)
        found.append(
            Schedule._make([*map(float, (f"{rate:.3g}", every, batch, stages)), *schedule[4:]])
        )
    found += [schedule._replace(first_window=window) for window in WINDOWS]
    found += [schedule._replace(second_window=window) for window in WINDOWS]
    return [schedule._replace(last_mean=share) for share in LAST_MEANS] + found


def _search(
    score: Callable[[Schedule], float], best: Schedule, factor: float, free_batch: bool
) -> Schedule:
    """A pattern search from `best`. It goes on from the move that last succeeded."""
    position = 0
    for _ in range(_MOST_MOVES):
        nearby = _neighbours(best, factor, free_batch)
        order = np.roll(np.arange(len(nearby)), -position).tolist()
        found = next((i for i in order if score(nearby[i]) < score(best) - _LEAST_GAIN), None)
        if found is None:
            break
        best, position = nearby[found], found
    return best


def untuned_schedule(method: str, task: Task) -> Schedule:
    """The schedule nearest to the stages that untuned SGE-SR chooses on a pilot problem."""
    history = jax.device_get(run_recover(task, jax.random.key(_PILOT_SEED), plain=True).history)
    ran = history.phase != sdgrad.Phase.NONE
    first = ran & ((history.phase == sdgrad.Phase.SEARCH) | (np.cumsum(ran) == 1))
    columns = history.learning_rate, history.length, history.batch_size
    rate, every, batch = (float(np.median(column[first])) for column in columns)
    rate /= float(_geometry(task).omega(np.empty(task.n)))
    if method != "SGE-SR":
        rate *= every / 2  # The mean of SGE's steps, which grow as t.
    numbers: Any = f"{rate:.3g}", round(every), round(batch), first.sum()
    return Schedule._make([*map(float, numbers), 1 / 3, 1 / 3, True, 0.0])


def _guess(method: str, task: Task, batch: float) -> Schedule:
    """A rule of thumb for a pilot problem."""
    slope = 1.0 if task.activation == 1 else 2.0
    rate, every, first = {
        "IHT": (min(0.5, batch / (16 * task.s)), 10, 0.0),
        "SGE-SR": (0.2 * slope, 8 + 3 * task.s**0.5, 1 / 3),
        "SMD-SR": (min(1.0, batch / 25) * slope, 15 * task.s * slope / min(batch, 25), 0.0),
    }[method]
    every = max(min(every * task.condition**0.5, task.budget / (8 * batch)), 4)
    return Schedule(rate, float(round(every)), batch, 8.0, first, 1 / 3, fills=True)


def tune(method: str, task: Task, batch: int | None = None, *, fixed: bool = False) -> Schedule:
    """The best schedule that a pattern search finds from the untuned one, or from a rule of thumb.

    A large task is tuned in fewer dimensions, where 𝓛 is smaller by a known factor. The batch and
    the budget are scaled by it, which keeps the dynamics. At full size the rate is tried again, and
    the result must beat the untuned schedule.

    Args:
        batch: the first phase's batch in the rule of thumb. If `fixed`, it is in every schedule.
    """
    task, n = dataclasses.replace(task, explicit=False), min(task.n, _PILOT_WIDTH * task.s)
    growth = noise_growth(task.n) / noise_growth(n)
    pilot = dataclasses.replace(task, n=n, budget=round(task.budget / growth))
    size = float(max(round(batch / growth), 1) if batch else 4 * task.s)

    def scaled(schedule: Schedule, factor: float, given: float | None) -> Schedule:
        return schedule._replace(
            batch=float(given if fixed and given else round(factor * schedule.batch))
        )

    untuned = scaled(untuned_schedule(method, task), 1, batch)
    score = functools.cache(functools.partial(_score, method, pilot))
    starts = _guess(method, pilot, size), scaled(untuned, 1 / growth, size)
    best = min((_search(score, start, _COARSE, not fixed) for start in starts), key=score)
    best = scaled(_search(score, best, _FINE, not fixed), growth, batch)
    if n == task.n:
        return best
    score = functools.cache(functools.partial(_score, method, task))
    return min(steadied(best, score), untuned, key=score)


def at_batch_one(schedule: Schedule) -> Schedule:
    """Mirror descent with the same samples a stage and the same rate a sample."""
    rate, every, batch = schedule[:3]
    return schedule._replace(rate=rate / batch, every=every * batch, batch=1.0)
