"""The block ℓ1/ℓ2 geometry."""

import dataclasses
from collections.abc import Callable

import jax

from sdgrad import _tree
from sdgrad._layout import Groups
from sdgrad._tree import Tree
from sdgrad.geometry._ball import within
from sdgrad.geometry._base import Geometry
from sdgrad.geometry._power import PowerGeometry, check_exponent


@dataclasses.dataclass(frozen=True)
class Group(PowerGeometry):
    groups: Groups

    def count_atoms(self, tree: Tree) -> int:
        return self.groups.labels(tree)[2]

    def decompose(self, tree: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
        norms = self.groups.norms(tree)

        def rebuild(magnitudes: jax.Array) -> Tree:
            factors = self.groups.spread(magnitudes / _tree.nonzero(norms), tree)
            return jax.tree.map(_tree.scale, factors, tree)

        return norms, rebuild


def group(
    groups: Tree, *, radius: float | None = None, dual_exponent: float | None = None
) -> Geometry:
    """‖x‖ = Σ_b ‖x_b‖₂, with the ω of `l1` applied to the groups' norms.

    Args:
        groups: an integer label for each coordinate, as one flat array or shaped like the
            parameters. Groups may differ in size and span leaves.
        radius: keeps ‖x‖ ≤ radius. A step that meets the boundary is found by iteration.
        dual_exponent: as in `l1`, with n the number of groups.

    >>> import jax.numpy as jnp
    >>> float(group([0, 0, 1]).norm(jnp.array([3.0, 4.0, -2.0])))
    7.0
    """
    check_exponent(dual_exponent)
    return within(Group(dual_exponent, Groups.of(groups)), radius)
