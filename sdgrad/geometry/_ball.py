"""A geometry confined to a ball of its own norm.

ω is centred at x₀ and the ball at 0, so their atoms differ and the prox has no closed form. It is
z = x₀ + ∇ω*(dual − s) for the multiplier s that minimises a smooth function plus radius·‖s‖_*,
which accelerated proximal gradient steps find.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _checks, _tree
from sdgrad._tree import Tree
from sdgrad.geometry._base import Geometry
from sdgrad.geometry._power import PowerGeometry

# Stopping early gives the exact prox for a centre that is off by the residual.
_MOST_STEPS = 1000
_ROUNDINGS, _FINEST_RESIDUAL = 4, 1e-10
# ω* is far flatter in most places than at its worst, so the step grows until curvature is seen.
_STEP_GROWTH = 1.2


class _Search(NamedTuple):
    multiplier: Tree
    ahead: Tree
    """The multiplier, moved on by its momentum."""
    free: Tree
    """The point that `ahead` gives."""
    point: Tree
    step: jax.Array
    streak: jax.Array
    """Steps since the momentum was dropped."""
    count: jax.Array  # type: ignore[assignment]
    unsettled: jax.Array


@dataclasses.dataclass(frozen=True)
class Ball(Geometry):
    inner: PowerGeometry
    radius: float

    def _project(self, point: Tree) -> Tree:
        """The nearest point of the ball in the Euclidean norm."""
        magnitudes, rebuild = self.inner.decompose(point)
        flat = _tree.flatten(magnitudes)
        radius = _tree.like(self.radius, flat)
        # Measuring from the largest keeps the radius from being lost beside huge magnitudes.
        below = flat - jnp.max(flat)
        counts = jnp.arange(1, flat.size + 1, dtype=flat.dtype)
        level = jnp.max((jnp.cumsum(jnp.sort(below, descending=True)) - radius) / counts)
        kept = jnp.where(jnp.sum(flat) <= radius, flat, jnp.maximum(below - level, 0))
        return _tree.cast_like(rebuild(_tree.split(kept, magnitudes)), point)

    def mirror(self, dual: Tree, center: Tree) -> tuple[Tree, Tree]:
        omega, (_, q) = self.inner.omega(dual), self.inner.exponents(dual)
        origin, dtype = _tree.widen(center), _tree.wide_dtype(dual)
        safe_step = omega / (q - 1)

        def point_of(multiplier: Tree) -> Tree:
            return self.inner.mirror(_tree.subtract(dual, multiplier), origin)[0]

        def improve(old: _Search) -> _Search:
            target = _tree.add(old.free, old.ahead, 1 / old.step)
            point = self._project(target)
            residual = _tree.subtract(old.free, point)
            multiplier = _tree.add(old.ahead, residual, old.step)
            move = _tree.subtract(multiplier, old.multiplier)
            # Momentum that points uphill is dropped (O'Donoghue and Candès, 2015).
            streak = jnp.where(_cosine(residual, move) < 0, 0, old.streak + 1)
            ahead = _tree.add(multiplier, move, streak / (streak + 3))
            free = point_of(ahead)

            cause, effect = _tree.subtract(ahead, old.ahead), _tree.subtract(old.free, free)
            response = _tree.norm(effect)
            allowed = _cosine(cause, effect) * _tree.norm(cause) / _tree.nonzero(response)
            step = jnp.minimum(_STEP_GROWTH * old.step, jnp.where(response > 0, allowed, jnp.inf))
            precision = max(_ROUNDINGS * float(jnp.finfo(dtype).eps), _FINEST_RESIDUAL)
            unsettled = _tree.norm(residual) > precision * _tree.norm((target, origin))
            step = jnp.maximum(step, safe_step)
            return _Search(multiplier, ahead, free, point, step, streak, old.count + 1, unsettled)

        none, zero = _tree.zeros(dual), jnp.zeros((), dtype)
        free = point_of(none)
        outside = self.inner.norm(free) > self.radius
        start = _Search(none, none, free, free, zero + safe_step, zero, zero, outside)
        found = jax.lax.while_loop(lambda s: s.unsettled & (s.count < _MOST_STEPS), improve, start)
        return _tree.cast_like(found.point, center), _tree.subtract(dual, found.multiplier)

    def potential(self, point: Tree, center: Tree) -> jax.Array:
        return self.inner.potential(point, center)

    def to_dual(self, point: Tree, center: Tree) -> Tree:
        return self.inner.to_dual(point, center)

    def norm(self, point: Tree) -> jax.Array:
        return self.inner.norm(point)

    def dual_norm(self, gradient: Tree) -> jax.Array:
        return self.inner.dual_norm(gradient)

    def omega(self, params: Tree) -> float:
        return self.inner.omega(params)

    def check(self, params: Tree) -> None:
        self.inner.check(params)


def _cosine(tree: Tree, other: Tree) -> jax.Array:
    return _tree.dot(_tree.divide(tree, _tree.norm(tree)), _tree.divide(other, _tree.norm(other)))


def within(geometry: PowerGeometry, radius: float | None) -> Geometry:
    if radius is None:
        return geometry
    _checks.number("radius", radius, zero=True)
    return Ball(geometry, radius if isinstance(radius, jax.core.Tracer) else float(radius))
