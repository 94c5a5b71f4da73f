"""The geometry of a stage: the given one, in rescaled coordinates and kept within any bounds.

With the scales D and the given mirror map M, a dual vector ξ maps to center + D·M(D·ξ).
"""

import dataclasses

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._solvers.backend import Array
from sdgrad._solvers.feasible import Feasible, Kind
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.oracles._base import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Scaled(Geometry):
    """A geometry on flat vectors."""

    scales: Array | None
    """D, under which all entries of a gradient have the same variance."""
    given: Geometry = static()
    feasible: Feasible = static()
    layout: Layout = static()

    def whiten(self, gradient: Array) -> Array:
        return gradient if self.scales is None else self.scales * gradient

    def in_units(self, move: Array) -> Array:
        return move if self.scales is None else move / self.scales

    def mirror(self, dual: jax.Array, center: jax.Array) -> tuple[Tree, Tree]:
        model = _tree.widen(self.layout.shapes)

        def given(dual: jax.Array, center: jax.Array) -> list[jax.Array]:
            found = self.given.mirror(_tree.split(dual, model), _tree.split(center, model))
            return [*map(_tree.flatten, found)]

        if self.scales is None:
            point, dual = given(dual, center)
        else:
            point = center + self.scales * given(self.whiten(dual), 0 * center)[0]
        if self.feasible.kind is Kind.FREE or self.given == self.feasible.geometry:
            return point, dual
        inside = self.feasible.project(point, model)
        # A coordinate at a bound must not accumulate the gradients that push against it.
        share = (inside - center) / _tree.nonzero(point - center)
        return inside, jnp.where(inside == point, dual, share * dual)
