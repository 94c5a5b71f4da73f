"""Stochastic mirror descent, the paper's baseline."""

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


class SMDState(NamedTuple):
    """The state before step t, when `params` is z_{t-1}."""

    count: jax.Array  # type: ignore[assignment]
    """t − 1."""
    center: Tree
    """z_0."""
    dual: Tree
    """∇ω(z_{t-1} − z_0)."""
    average: Tree
    """The mean of z_1, …, z_{t-1}."""

    def answer(self, params: Tree) -> Tree:
        return states.overlay(self.average, params)


def smd(
    learning_rate: Coefficient,
    geometry: Geometry | None = None,
    *,
    averaging: Coefficient | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic mirror descent with averaging (Nemirovski, Juditsky, Lan and Shapiro, 2009)::

        z_t = argmin ⟨G(z_{t-1}), z⟩ + η·V(z_{t-1}, z)
        x_t = (1 − β_t)·x_{t-1} + β_t·z_t

    `params` is z_t; `eval_params` gives the average x_t.

    Args:
        learning_rate: 1/η; a float or a schedule.
        geometry: V and the feasible set; Euclidean by default.
        averaging: β_t, by default 1/t, the plain mean. 1 gives the last iterate.
        penalty: h, from `sdgrad.penalties`, added to what z_t minimises. Read the answer, which
            has exact zeros, with `eval_params`.

    >>> import jax.numpy as jnp
    >>> opt, params = smd(0.5), jnp.zeros(2)
    >>> opt.update(jnp.array([1.0, -2.0]), opt.init(params), params)[0].tolist()
    [-0.5, 1.0]
    """
    _checks.rate("learning_rate", learning_rate)
    space = common.check_geometry(geometry)
    common.check_averaging(averaging)

    def beta(count: jax.Array) -> jax.Array:
        return common.evaluate(averaging, count, 1 / common.step_number(count))

    def init(params: Tree) -> SMDState:
        common.check_start(params, space)
        count = jnp.zeros((), jnp.int32)
        return SMDState(count, _tree.widen(params), _tree.zeros(params), _tree.widen(params))

    def follow(state: SMDState, params: Tree) -> SMDState:
        """Takes `params` for z_{t-1}, in case a later transformation changed the last update."""
        drift = common.drift(params, _tree.add(state.center, state.dual), state.center)
        average = _tree.add(state.average, drift, common.last_weight(beta, state.count))
        return state._replace(dual=_tree.add(state.dual, drift), average=average)

    def step(gradient: Tree, state: SMDState, params: Tree) -> penalized.Step:
        _checks.given(params, "smd")
        state = follow(state, params) if space == euclidean() else state
        rate, weight = common.evaluate(learning_rate, state.count), beta(state.count)

        z, dual, subgradient = common.prox_step(space, penalty, gradient, rate, state)
        x = _tree.mix(state.average, z, weight)
        state = SMDState(optax.safe_increment(state.count), state.center, dual, x)
        return penalized.Step(common.updates_to(z, params), state, x, weight, rate, subgradient)

    return penalized.transformation(init, step, space, penalty)
