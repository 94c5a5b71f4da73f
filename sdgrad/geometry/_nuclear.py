"""The nuclear-norm geometry."""

import dataclasses
from collections.abc import Callable

import jax

from sdgrad import _linalg, _tree
from sdgrad._layout import as_matrix
from sdgrad._tree import Tree
from sdgrad.geometry._ball import within
from sdgrad.geometry._base import Geometry
from sdgrad.geometry._power import PowerGeometry, check_exponent


@dataclasses.dataclass(frozen=True)
class Nuclear(PowerGeometry):
    def count_atoms(self, tree: Tree) -> int:
        return sum(min(jax.eval_shape(as_matrix, leaf).shape) for leaf in jax.tree.leaves(tree))

    def decompose(self, tree: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
        leaves, structure = jax.tree.flatten(_tree.widen(tree))
        factors = [_linalg.svd(as_matrix(leaf), full_matrices=False) for leaf in leaves]

        def rebuild(magnitudes: list[jax.Array]) -> Tree:
            rebuilt = [
                _tree.matmul(left * _tree.like(values, left)[None, :], right).reshape(leaf.shape)
                for (left, _, right), values, leaf in zip(factors, magnitudes, leaves, strict=True)
            ]
            return _tree.sharded_like(jax.tree.unflatten(structure, rebuilt), tree)

        return [values for _, values, _ in factors], rebuild


def nuclear(*, radius: float | None = None, dual_exponent: float | None = None) -> Geometry:
    """‖x‖ = the sum of the singular values, with the ω of `l1` applied to them.

    The matrix leaves count as the blocks of one block-diagonal matrix. A vector leaf is a single
    column, and a leaf with more axes has its last axis for columns. Each step costs one SVD a leaf.

    Args:
        radius: keeps ‖x‖ ≤ radius. A step that meets the boundary is found by iteration, with
            two SVDs each time.
        dual_exponent: as in `l1`, with n the number of singular values.

    >>> import jax.numpy as jnp
    >>> float(nuclear().norm(jnp.diag(jnp.array([3.0, -2.0]))))
    5.0
    """
    check_exponent(dual_exponent)
    return within(Nuclear(dual_exponent), radius)
