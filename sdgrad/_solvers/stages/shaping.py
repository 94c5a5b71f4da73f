"""The geometry in which a stage of the search steps: the given one, perhaps rescaled."""

import dataclasses

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._solvers.feasible import Feasible, Kind
from sdgrad._solvers.stream_terms import Charge
from sdgrad._tree import Scalar, Tree
from sdgrad.geometry import Geometry


@dataclasses.dataclass(frozen=True, eq=False)
class Shaped(Geometry):
    """A geometry on flat vectors."""

    searching: Geometry
    feasible: Feasible
    model: Tree
    scales: jax.Array | None
    """Each coordinate's unit. In these, all entries of a gradient have the same variance."""
    charge: Charge | None
    step: Scalar = 0.0
    """The learning rate by which the dual has been scaled, and so that of the penalty."""

    def stepping(self, step: jax.Array) -> "Shaped":
        return dataclasses.replace(self, step=step)

    def whiten(self, gradient: jax.Array) -> jax.Array:
        return gradient if self.scales is None else self.scales * gradient

    def in_units(self, move: jax.Array) -> jax.Array:
        return move if self.scales is None else move / self.scales

    def tree(self, vector: jax.Array) -> Tree:
        return _tree.split(vector, self.model)

    def mirror(self, dual: jax.Array, center: jax.Array) -> tuple[Tree, Tree]:
        geometry = self.searching
        if self.scales is None:
            point, dual = map(_tree.flatten, geometry.mirror(self.tree(dual), self.tree(center)))
        else:
            white = geometry.mirror(self.tree(self.whiten(dual)), self.tree(0 * center))[0]
            point = center + self.scales * _tree.flatten(white)
        if self.charge is not None:
            point = self.charge.prox(point, jnp.full_like(point, self.step))
            return point, point - center
        if self.feasible.kind is Kind.FREE or geometry == self.feasible.geometry:
            return point, dual
        inside = self.feasible.project(point, self.model)
        # A coordinate that a bound holds must not store up the push against it.
        share = (inside - center) / _tree.nonzero(point - center)
        return inside, jnp.where(inside == point, dual, share * dual)
