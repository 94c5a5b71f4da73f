"""Where the iterates may go, on flat vectors."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax

from sdgrad import _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.geometry import Geometry
from sdgrad.sparsity import Structure


@dataclasses.dataclass(frozen=True, eq=False)
class FlatStructure(Structure):
    """A structure on the flat form of `model`."""

    inner: Structure
    model: Tree

    @property
    def level(self) -> int:  # type: ignore[override]
        return self.inner.level

    @property
    def scalable(self) -> bool:  # type: ignore[override]
        return self.inner.scalable

    @property
    def geometry(self) -> Geometry:
        return self.inner.geometry

    def _tree(self, vector: jax.Array) -> Tree:
        return _tree.gathered(_tree.split(vector, self.model))

    def support(self, point: Tree, most: int, keep: Scalar, floor: Scalar) -> Tree:
        return self.inner.support(self._tree(point), most, keep, floor)

    def restrict(self, support: Tree, vector: Tree) -> Tree:
        return _tree.like(_tree.flatten(self.inner.restrict(support, self._tree(vector))), vector)


def largest_atom(structure: Structure | None, vector: jax.Array) -> jax.Array:
    """The norm of the best single atom that is not exempt. Without a structure, of any entry."""
    if structure is None:
        return _tree.largest(vector)
    best, exempt = (structure.support(vector, 1, keep, -1.0) for keep in (1, 0))
    return _tree.norm(structure.restrict(best, vector) - structure.restrict(exempt, vector))


class Space(NamedTuple):
    """Each part is None where it does not apply. A run has at most one of `prox` and `mirror`."""

    structure: Structure | None = None
    prox: Callable[[jax.Array, jax.Array], jax.Array] | None = None
    """From a point and a step for each coordinate: a penalty's prox, or a projection."""
    mirror: Callable[[jax.Array], tuple[jax.Array, jax.Array]] | None = None
    """`Geometry.mirror`, centred at the start."""
    pool: Callable[[jax.Array], jax.Array] | None = None
    """Gives each coordinate the mean value of those that must share its step."""
