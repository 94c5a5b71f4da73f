"""Algorithm 1: stochastic accelerated gradient descent."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from sdgrad import _checks, _tree
from sdgrad._methods import common, penalized, states
from sdgrad._methods.common import Coefficient
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry, euclidean
from sdgrad.penalties import Penalty


class SAGDState(NamedTuple):
    """The state before step t, when `params` is y_t."""

    count: jax.Array  # type: ignore[assignment]
    """t − 1."""
    center: Tree
    """x_0."""
    dual: Tree
    """∇ω(z_{t-1} − x_0)."""
    average: Tree
    """x_{t-1}."""

    def answer(self, params: Tree) -> Tree:
        return states.overlay(self.average, params)


def _shortcut(rate: jax.Array, x: jax.Array, y: jax.Array, gradient: jax.Array) -> jax.Array:
    """x_t = y_t − β_t·G(y_t)/η_t, which reads fewer arrays, unless y_t is in half precision."""
    return _tree.add(y, gradient, -rate) if jnp.result_type(y) == x.dtype else x


def sagd(
    learning_rate: Coefficient,
    geometry: Geometry | None = None,
    *,
    averaging: Coefficient | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic accelerated gradient descent (Algorithm 1 of arXiv:2307.01497)::

        y_t = (1 − β_t)·x_{t-1} + β_t·z_{t-1}
        z_t = argmin ⟨G(y_t), z⟩ + η_t·V(z_{t-1}, z)
        x_t = (1 − β_t)·x_{t-1} + β_t·z_t

    `params` is the search point y_t; `eval_params` gives the answer x_t.

    Args:
        learning_rate: 1/η, where η_t = η/(t + 1); a float or a schedule.
        geometry: V and the feasible set; Euclidean by default.
        averaging: β_t, by default 3/(t + 2).
        penalty: h, from `sdgrad.penalties`, added to what z_t minimises. Read the answer, which
            has exact zeros, with `eval_params`.

    >>> import jax.numpy as jnp, optax, sdgrad
    >>> opt, params = sagd(0.1), jnp.zeros(2)
    >>> state = opt.init(params)
    >>> for _ in range(20):
    ...     updates, state = opt.update(2 * (params - 1), state, params)
    ...     params = optax.apply_updates(params, updates)
    >>> bool(jnp.allclose(sdgrad.eval_params(state, params), 1, atol=1e-3))
    True
    """
    _checks.rate("learning_rate", learning_rate)
    space = common.check_geometry(geometry)
    common.check_averaging(averaging)

    def beta(count: jax.Array) -> jax.Array:
        return common.evaluate(averaging, count, 3 / (common.step_number(count) + 2))

    def init(params: Tree) -> SAGDState:
        common.check_start(params, space)
        count = jnp.zeros((), jnp.int32)
        return SAGDState(count, _tree.widen(params), _tree.zeros(params), _tree.widen(params))

    def follow(state: SAGDState, params: Tree) -> SAGDState:
        """Moves z_{t-1} so that y_t is `params`, in case a later transformation changed them."""
        last, now = common.last_weight(beta, state.count), beta(state.count)
        y = _tree.mix(state.average, _tree.add(state.center, state.dual), now)
        shift = _tree.divide(common.drift(params, y, state.center), now + (1 - now) * last)
        average = _tree.add(state.average, shift, last)
        return state._replace(dual=_tree.add(state.dual, shift), average=average)

    def step(gradient: Tree, state: SAGDState, params: Tree) -> penalized.Step:
        _checks.given(params, "sagd")
        state = follow(state, params) if space == euclidean() else state
        t, weight = common.step_number(state.count), beta(state.count)
        rate = common.evaluate(learning_rate, state.count)  # 1/η

        z, dual, subgradient = common.prox_step(space, penalty, gradient, rate * (t + 1), state)
        x = _tree.mix(state.average, z, weight)
        if space == euclidean() and penalty is None:
            x = jax.tree.map(
                functools.partial(_shortcut, weight * rate * (t + 1)), x, params, gradient
            )
            # Tying x_t to the dual orders their writes, which spares XLA two copies.
            x = jax.tree.map(lambda leaf, d: jnp.where(jnp.isnan(d), d, leaf), x, dual)
        count = optax.safe_increment(state.count)
        y = _tree.mix(x, z, beta(count))  # y_{t+1}
        state = SAGDState(count, state.center, dual, x)
        return penalized.Step(common.updates_to(y, params), state, x, weight, rate, subgradient)

    return penalized.transformation(init, step, space, penalty)
