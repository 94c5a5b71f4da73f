"""SGE with the step sizes η of `dog`, averaged: the method of `auto_sge` and of the stages.

With one gradient g_t of each batch, at x_{t-1}:

    z_t = z_{t-1} − η·g_t
    x_t = (1 − β_t)·x_{t-1} + β_t·(z_t − α_t·η·g_t),    β_t = 12/(t + 11),    α_t = 2.5·(1 − β_t)

The point in brackets moves by η·(g_t + α·(g_t − g_{t-1})), so this is Algorithm 2 of
arXiv:2307.01497 in a form that stores no gradient.

The answer is a polynomial-decay average of the x_t (Shamir and Zhang, arXiv:1212.1824). Its weights
grow as t³ while the iterates drift, and are even once they only fluctuate. They also grow as the
gradients' variance falls, so that the average keeps up with linear convergence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from sdgrad import _tree
from sdgrad._methods import dog
from sdgrad._tree import Tree

# The paper's β_t = 3/(t + 2) and α_t ≈ 1 − β_t suit a stage of known length. A run that never
# restarts needs more damping, which both of these add.
MOMENTUM_DECAY, EXTRAPOLATION = 12.0, 2.5
# The power of t in the average's weights while the iterates drift.
RECENCY = 3.0
# Weights are the variance to minus this power. It exceeds 1 because the measured variance lags.
PRECISION_POWER = 1.5
# The radii are reviewed whenever the run has grown by this share, which makes that cost vanish.
REVIEW_SHARE = 1 / 32
# The t at which the coefficients stop changing, while float32 can still tell 1 − 1/t from 1.
LAST_T = 2**22
# One gradient that is not finite may be a bad batch, and is skipped. After two in a row the run
# goes back to its answer with smaller radii. If they go on even so, it has failed.
ROLLBACK, FAILED, RETREAT = 2, 8, 0.25


class State(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    """t − 1. It starts with the first gradient that is not zero."""
    z: Tree
    average: Tree
    weight: jax.Array
    """The sum of the average's weights, over that of its last term."""
    variance: jax.Array
    """The mean squared gradient norm at the last review."""
    unreviewed: jax.Array
    """The steps since then."""
    failures: jax.Array
    """The gradients in a row that were not finite."""
    rule: dog.State

    @property
    def t(self) -> jax.Array:
        return _tree.like(jnp.minimum(self.count, LAST_T), self.weight) + 1


def init(params: Tree) -> State:
    points = _tree.widen(params), _tree.widen(params)
    zeros = (jnp.zeros((), _tree.wide_dtype(params)) for _ in range(4))
    return State._make([jnp.zeros((), jnp.int32), *points, *zeros, dog.init(params)])


def observe(state: State, gradient: Tree) -> tuple[State, Tree]:
    """The first part of a step. Returns the gradient as `dog.precondition` takes it."""
    rule, gradient, finite = dog.accumulate(state.rule, gradient, state.t)
    return state._replace(rule=rule, failures=jnp.where(finite, 0, state.failures + 1)), gradient


def extrapolation(state: State) -> jax.Array:
    """α_t."""
    return EXTRAPOLATION * (1 - _beta(state))


def _beta(state: State) -> jax.Array:
    return MOMENTUM_DECAY / (state.t + MOMENTUM_DECAY - 1)


def advance(state: State, params: Tree, z: Tree, lead: Tree) -> tuple[State, Tree]:
    """The last part of a step, given z_t and its extrapolation. Returns x_t − x_{t-1}."""
    beta = jnp.where(state.failures >= ROLLBACK, 1, _beta(state))
    move = _tree.scale(beta, _tree.subtract(lead, params))
    power, sound = RECENCY * jnp.minimum(state.rule.ratio, 1) ** 4, state.failures == 0
    weight = jnp.where(sound, dog.forgetting(state.t, power) * state.weight + 1, state.weight)
    share = jnp.where(sound, 1 / _tree.nonzero(weight), 0)
    begun = (state.count > 0) | (state.rule.total > 0)
    state = state._replace(
        count=jnp.where(begun, optax.safe_increment(state.count), 0),
        z=z,
        average=_tree.mix(state.average, _tree.add(move, params), share),
        weight=weight,
        unreviewed=jnp.where(begun, state.unreviewed + 1, 0),
    )
    return state, move


def descend(state: State, gradient: Tree) -> tuple[Tree, Tree]:
    """z_t and its extrapolation without constraints, from the gradient that `observe` returned."""
    descent = dog.precondition(state.rule, gradient)
    z = _tree.subtract(state.z, descent)
    return z, _tree.add(z, descent, -extrapolation(state))


def is_due(state: State) -> jax.Array:
    """Whether `review` must come before the next step."""
    waited = state.unreviewed >= jnp.floor(REVIEW_SHARE * state.t)
    return waited | (state.failures >= ROLLBACK) | (state.rule.total == 0)


def review(
    state: State,
    gradient: Tree,
    params: Tree,
    moving: Callable[[Tree], Tree] = lambda squares: squares,
    pool: Callable[[Tree], Tree] | None = None,
) -> State:
    """Revises the step sizes and the average's weight, before the step with this gradient.

    Args:
        moving, pool: as in `dog.review`.
    """
    lost, rule = state.failures >= ROLLBACK, state.rule
    variance = dog.variance(rule, moving)
    known = (state.variance > 0) & (variance > 0)
    change = jnp.where(known, variance / _tree.nonzero(state.variance), 1)
    point = _tree.where(lost, state.average, params)
    rule = dog.review(rule, gradient, point, state.t, state.unreviewed, moving, pool)
    one = jnp.ones_like(variance)
    rule = dog.rescaled(rule, jnp.where(lost, RETREAT, one), jnp.where(lost, 0, one))
    calibrated = dog.calibrate(rule, gradient)
    return state._replace(
        z=_tree.where(lost, state.average, state.z),
        weight=jnp.minimum(change**PRECISION_POWER * state.weight, state.t),
        variance=jnp.where(calibrated.scale == rule.scale, variance, 0),
        unreviewed=jnp.zeros_like(state.unreviewed),
        rule=calibrated,
    )
