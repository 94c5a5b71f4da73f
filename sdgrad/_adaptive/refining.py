"""The geometry of a stage that may be a refining one."""

import dataclasses
from typing import NamedTuple

import jax

from sdgrad import _tree
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.sparsity import Structure


class Shape(NamedTuple):
    """Two corrections to the Euclidean geometry, for the two ways regressions are ill conditioned.

    Features with a mean or a common factor make one direction far stiffer than the rest. A link
    that saturates, as in logistic regression, makes the answer's own direction far flatter.
    """

    stiff: Tree
    """A unit vector."""
    damping: jax.Array
    """The factor on steps along `stiff`."""
    response: Tree
    """The whole gradient's change, per unit of its change along `stiff`, if that is damped."""
    flat: Tree
    """Steps gain flat·flatᵀ."""


@dataclasses.dataclass(frozen=True, eq=False)
class Refining(Geometry):
    """`searching` until `active`; then Euclidean, with a shape, on the support if there is one."""

    searching: Geometry
    structure: Structure | None
    support: Tree
    shape: Shape
    active: jax.Array

    def restrict(self, vector: Tree) -> Tree:
        return vector if self.structure is None else self.structure.restrict(self.support, vector)

    def precondition(self, vector: Tree) -> Tree:
        stiff, damping, _, flat = self.shape
        move = _tree.add(self.restrict(vector), stiff, (damping - 1) * _tree.dot(stiff, vector))
        return _tree.add(move, flat, _tree.dot(flat, vector))

    def outside(self, gradient: Tree) -> Tree:
        """The gradient off the support, as it would be with the stiff direction at rest."""
        gradient = _tree.add(gradient, self.shape.response, -_tree.dot(self.shape.stiff, gradient))
        return _tree.subtract(gradient, self.restrict(gradient))

    def mirror(self, dual: Tree, center: Tree) -> tuple[Tree, Tree]:
        point = jax.lax.cond(
            self.active,
            lambda: _tree.add(center, self.precondition(dual)),
            lambda: self.searching.mirror(dual, center)[0],
        )
        return point, dual
