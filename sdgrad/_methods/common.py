"""What the methods share: their coefficients and the prox step."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from sdgrad import _checks, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.geometry import Geometry, euclidean

Coefficient: TypeAlias = Scalar | Callable[[jax.Array], Any]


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
    _checks.instance("geometry", geometry, Geometry, "sdgrad.geometry.l1()")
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
    # `optax.tree.map_params` calls `init` on a placeholder without leaves.
    if jax.tree.leaves(params):
        geometry.check(params)


def prox_step(
    geometry: Geometry, gradient: Tree, rate: jax.Array, dual: Tree, center: Tree
) -> tuple[Tree, Tree]:
    """argmin ⟨gradient, z⟩ + V(z_{t-1}, z)/rate and its dual, from the dual of z_{t-1}."""
    point, moved = geometry.mirror(_tree.add(dual, gradient, -rate), center)
    return _tree.cast_like(point, center), _tree.cast_like(moved, dual)


def updates_to(target: Tree, params: Tree) -> Tree:
    return _tree.cast_like(_tree.subtract(target, params), params)
