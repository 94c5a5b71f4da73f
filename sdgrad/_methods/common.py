"""What the methods share: their coefficients and the prox step."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from sdgrad import _checks, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.geometry import Geometry, euclidean
from sdgrad.penalties import Penalty

Coefficient: TypeAlias = Scalar | Callable[[jax.Array], Any]
_ROUNDINGS = 4  # Between a state and the next `params`: two sums, a difference and a cast.


def step_number(count: jax.Array) -> jax.Array:
    """The paper's t, from 1. It is a float so that products of it cannot overflow."""
    return count.astype(float) + 1


def evaluate(coefficient: Coefficient | None, count: jax.Array, default: Any = None) -> jax.Array:
    """A number, or a schedule at `count`, the number of steps already taken."""
    if coefficient is None:
        return default
    value = coefficient(count) if callable(coefficient) else coefficient
    return jnp.asarray(value).astype(float)


def check_geometry(geometry: Geometry | None) -> Geometry:
    if geometry is None:
        return euclidean()
    example = "euclidean(projection)" if callable(geometry) else "l1()"
    _checks.instance("geometry", geometry, Geometry, f"sdgrad.geometry.{example}")
    return geometry


def check_averaging(averaging: Coefficient | None) -> None:
    if averaging is None or callable(averaging) or isinstance(averaging, jax.core.Tracer):
        return
    remedy = "pass a number in (0, 1], or a schedule"
    _checks.number("averaging", averaging, remedy=remedy)
    if averaging > 1:
        raise ValueError(f"averaging must be at most 1, got {averaging}; {remedy}.")


def check_start(params: Tree, geometry: Geometry) -> None:
    _checks.floating(params)
    _checks.fits(geometry.check, params)


def penalty_prox(penalty: Penalty, point: Tree, step: jax.Array) -> Tree:
    found = penalty.prox(_tree.gathered(point), _tree.like(step, _tree.wide_dtype(point)))
    return _tree.cast_like(_tree.sharded_like(found, point), point)


def prox_step(
    geometry: Geometry, penalty: Penalty | None, gradient: Tree, rate: jax.Array, state: Any
) -> tuple[Tree, Tree, Tree]:
    """z_t = argmin ⟨gradient, z⟩ + h(z) + V(z_{t-1}, z)/rate, its dual, and its subgradient of h.

    `state` holds the centre and the dual of z_{t-1}.
    """
    center, dual = state.center, _tree.add(state.dual, gradient, -rate)
    if penalty is None:
        point, moved = geometry.mirror(dual, center)
        return _tree.cast_like(point, center), _tree.cast_like(moved, dual), None
    free = _tree.add(center, dual)
    point = penalty_prox(penalty, free, rate)
    return point, _tree.subtract(point, center), _tree.divide(_tree.subtract(free, point), rate)


def last_weight(beta: Callable[[jax.Array], jax.Array], count: jax.Array) -> jax.Array:
    """β_{t-1}. The start is all of the first average."""
    return jnp.where(count > 0, beta(jnp.maximum(count - 1, 0)), 1)


def drift(params: Tree, intended: Tree, center: Tree) -> Tree:
    """How far something else has moved `params` from where the last update put them."""

    def beyond_rounding(x: jax.Array, aim: jax.Array, origin: jax.Array) -> jax.Array:
        rounding = float(jnp.finfo(jnp.result_type(x)).eps) * jnp.abs(aim)
        rounding += float(jnp.finfo(aim.dtype).eps) * jnp.abs(aim - origin)  # That of the dual.
        gap = _tree.like(x, aim) - aim
        return jnp.where(jnp.abs(gap) > _ROUNDINGS * rounding, gap, 0)

    return jax.tree.map(beyond_rounding, params, intended, center)


def updates_to(target: Tree, params: Tree) -> Tree:
    return _tree.cast_like(_tree.subtract(target, params), params)
