"""A method with a penalty h in its prox step, and an answer that has h's exact zeros.

The points z_t have those zeros, but their average x_t does not. So the subgradients s_t ∈ ∂h(z_t)
that the prox steps find are averaged with the same weights, and the answer is prox_γh(x_t + γ·s̄_t).
That is x_t itself wherever s̄_t is a subgradient at x_t, and 0 where x_t is only a remnant of early
steps. γ is the mean learning rate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sdgrad import _checks, _tree
from sdgrad._methods import common, states
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry, euclidean
from sdgrad.penalties import Penalty


class Step(NamedTuple):
    """A step of a method: what `update` returns, then what a penalty's answer is made from."""

    updates: Tree
    state: optax.OptState
    average: Tree
    """x_t."""
    weight: jax.Array
    """β_t."""
    learning_rate: jax.Array
    subgradient: Tree
    """s_t, or None without a penalty."""


class PenalizedState(NamedTuple):
    """The state of `sge`, `sagd` or `smd` with a penalty."""

    inner: optax.OptState
    """The method's own state."""
    step: jax.Array
    """γ."""
    shrinkage: Tree
    """γ·s̄_t."""
    point: Tree
    """The answer."""

    def answer(self, params: Tree) -> Tree:
        return states.overlay(self.point, params)


def check_penalty(penalty: Penalty, geometry: Geometry) -> None:
    _checks.instance("penalty", penalty, Penalty, "sdgrad.penalties.l1(0.01)")
    if geometry != euclidean():
        raise ValueError(
            "A penalty's prox is Euclidean, so this geometry cannot take one; leave out geometry, "
            "and put any constraint in the prox of penalties.from_prox."
        )


def transformation(
    init: Callable[[Tree], optax.OptState],
    step: Callable[[Tree, Any, Tree], Step],
    geometry: Geometry,
    penalty: Penalty | None,
) -> optax.GradientTransformationExtraArgs:
    """A method, from its recursion."""

    def update(updates: Tree, state: Any, params: Tree = None, **extra_args: Any) -> Any:
        return step(updates, state, params)[:2]

    if penalty is None:
        return optax.GradientTransformationExtraArgs(init, update)
    check_penalty(penalty, geometry)

    def penalized_init(params: Tree) -> PenalizedState:
        inner, zero = init(params), jnp.zeros((), _tree.wide_dtype(params))
        _checks.fits(penalty.check, params)
        return PenalizedState(inner, zero, _tree.zeros(params), _tree.widen(params))

    def penalized_update(
        updates: Tree, state: PenalizedState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, PenalizedState]:
        updates, inner, x, beta, rate, subgradient = step(updates, state.inner, params)
        gamma = _tree.mix(state.step, rate, beta)
        shrinkage = _tree.mix(state.shrinkage, _tree.scale(rate, subgradient), beta)
        point = common.penalty_prox(penalty, _tree.add(shrinkage, x), gamma)
        return updates, PenalizedState(inner, gamma, shrinkage, point)

    return optax.GradientTransformationExtraArgs(penalized_init, penalized_update)
