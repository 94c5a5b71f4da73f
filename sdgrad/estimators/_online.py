"""The adaptive policy of `recover`, fed with rows that stay on the host."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback

from sdgrad import _compat, sparsity
from sdgrad._adaptive import Policy
from sdgrad._adaptive.api import make_policy
from sdgrad._drivers.result import Status
from sdgrad._drivers.tally import Tally
from sdgrad.estimators._design import linear
from sdgrad.estimators._losses import Loss
from sdgrad.estimators._whole import Task
from sdgrad.oracles import Oracle

# A stream has no known end, so the policy is always told that it is a little over halfway: late
# enough to admit only significant features, and early enough to go on admitting them.
_HORIZON = 1.8
_TYPICAL_BUDGET = 10**6  # sets only the granularity of batches


@dataclasses.dataclass
class Rows:
    """Shuffled rows, handed out in order. Parameters are standardised, the intercept last."""

    X: Any
    target: np.ndarray
    weights: np.ndarray
    loss: Loss
    mean: np.ndarray
    inverse_scale: np.ndarray
    intercept: bool
    used: int = 0

    def gradient(self, points: np.ndarray, factors: np.ndarray, size: int) -> np.ndarray:
        span: Any = slice(self.used, self.used + size)
        if span.stop > len(self.target):  # only calibration can ask for more than there is
            span = np.arange(span.start, span.stop) % len(self.target)
        self.used += size
        X, target = self.X[span].astype(float, copy=False), self.target[span]
        slope = np.zeros_like(target)
        for point, factor in zip(points, factors, strict=True):
            coef, intercept = to_user(point, self.mean, self.inverse_scale)
            slope += factor * self.loss.slope(X @ coef + intercept, target)
        slope *= self.weights[span, None] / size
        return np.concatenate([self.products(slope, X), slope.sum(axis=0)[None] * self.intercept])

    def products(self, slope: np.ndarray, X: Any = None) -> np.ndarray:
        """The standardised columns' products with `slope`, over all the rows or those in `X`."""
        raw = (self.X if X is None else X).T @ slope
        return (raw - np.outer(self.mean, slope.sum(axis=0))) * self.inverse_scale[:, None]

    def predictor(self, point: np.ndarray) -> np.ndarray:
        coef, intercept = to_user(point, self.mean, self.inverse_scale)
        return linear(self.X, coef) + intercept


def to_user(
    point: np.ndarray, mean: np.ndarray, inverse_scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the intercept in the units of X."""
    coef = point[:-1] * inverse_scale[:, None]
    return coef, point[-1] - mean @ coef


# Compiled runs find their rows here by number, so that new rows need no new compilation.
_served: dict[int, Rows] = {}


def _serve(ticket: Any, points: Any, factors: Any, size: Any) -> np.ndarray:
    rows = _served[int(np.asarray(ticket).view(np.uint64)[0])]
    points, factors = (np.asarray(words).view(np.float64)[..., 0] for words in (points, factors))
    with np.errstate(all="ignore"):  # the policy rolls back a stage that overflows
        gradient = rows.gradient(points, factors, int(np.asarray(size)))
    return np.ascontiguousarray(gradient)[..., None].view(np.uint32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _HostOracle(Oracle):
    ticket: Any

    def gradient(self, key: Any, points: Sequence[Any], weights: Sequence[Any], size: Any) -> Any:
        # Callbacks run on threads where 64-bit types are off, so floats cross as pairs of words.
        stacked = jnp.stack([jnp.concatenate(point) for point in points])
        words = [
            jax.lax.bitcast_convert_type(jnp.asarray(values, jnp.float64), jnp.uint32)
            for values in (stacked, list(weights))
        ]
        shape = jax.ShapeDtypeStruct((*stacked.shape[1:], 2), jnp.uint32)
        answer = io_callback(_serve, shape, self.ticket, *words, jnp.int32(size), ordered=True)
        gradient = jax.lax.bitcast_convert_type(answer, jnp.float64)
        return gradient[:-1], gradient[-1:]


@functools.partial(jax.jit, static_argnums=0)
def _start(policy: Policy, oracle: Oracle, params: Any, key: Any, budget: Tally) -> Any:
    state = policy.start(oracle, params, key, budget)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


@functools.partial(jax.jit, static_argnums=0)
def _advance(policy: Policy, state: Any, oracle: Oracle, until: Tally) -> Any:
    state = policy.advance(state, oracle, np.iinfo(np.int32).max, until)
    return state, policy.result(state), policy.demand(state)


def _policy(task: Task, params: Any, level: int, max_batch: int) -> Policy:
    outputs, exempt = params[0].shape[1], (False, True)
    if outputs == 1 and task.labels.max() + 1 == task.labels.size:
        structure = sparsity.top_k(level, exempt=exempt)
    else:
        groups = np.repeat(task.labels[:, None], outputs, axis=1)
        structure = sparsity.top_groups(level, (groups, None), exempt=exempt)
    return make_policy(
        params, _TYPICAL_BUDGET, structure, structure.geometry, rescale=False, max_batch=max_batch
    )


def _restore(template: Any, saved: dict[str, np.ndarray]) -> Any:
    """The saved state, or None if another version of the policy saved it."""
    leaves, structure = jax.tree.flatten_with_path(template)
    wanted = {jax.tree_util.keystr(path): (leaf.shape, leaf.dtype) for path, leaf in leaves}
    if wanted != {name: (leaf.shape, leaf.dtype) for name, leaf in saved.items()}:
        return None
    return jax.tree.unflatten(structure, [saved[name] for name in wanted])


@dataclasses.dataclass(frozen=True)
class Progress:
    state: dict[str, np.ndarray]  # empty if the policy must start afresh
    point: np.ndarray
    drawn: int
    demand: int  # the rows that the next step needs
    failed: bool


def learn(
    task: Task,
    rows: Rows,
    point: np.ndarray,
    saved: dict[str, np.ndarray],
    *,
    level: int,
    max_batch: int,
    seed: int,
) -> Progress:
    """Resume from `saved`, or else start at `point`, and use as many of `rows` as possible."""
    params = (point[:-1], point[-1:])
    key = np.array([0, seed], dtype=np.uint32)
    least_budget = int(50 * level * np.log(point.size + 1))
    oracle = _HostOracle(np.array([id(rows)], dtype=np.uint64).view(np.uint32))
    _served[id(rows)] = rows
    try:
        with _compat.enable_x64(True):
            policy = _policy(task, params, level, max_batch)
            arguments = (policy, oracle, params, key, Tally.of(least_budget))
            state = _restore(_start.eval_shape(*arguments), saved) if saved else None
            if state is None:
                state = jax.device_get(_start(*arguments))
            until = state.drawn.exact() + max(len(rows.target) - rows.used, 0)
            budget = max(int(_HORIZON * until), least_budget)
            state = state._replace(budget=Tally.of(budget))
            state, result, demand = jax.device_get(_advance(policy, state, oracle, Tally.of(until)))
            jax.effects_barrier()
    finally:
        del _served[id(rows)]
    leaves = jax.tree.flatten_with_path(state)[0]
    named = {jax.tree_util.keystr(path): np.array(leaf) for path, leaf in leaves}
    failed = bool(state.stopped) and int(result.status) in (Status.DIVERGED, Status.NOT_FINITE)
    # A policy that has stopped would ignore all later rows, so the next ones start another.
    return Progress(
        {} if state.stopped else named,
        np.concatenate(result.params),
        state.drawn.exact(),
        int(demand),
        failed,
    )
