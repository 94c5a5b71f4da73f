"""Low rank."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from sdgrad import _checks, _layout, _linalg, _tree
from sdgrad._tree import Scalar, Tree, matmul
from sdgrad.geometry import Geometry, nuclear
from sdgrad.sparsity._base import Structure


@dataclasses.dataclass(frozen=True)
class LowRank(Structure):
    """A support holds singular vectors; its subspace is the tangent space at that rank."""

    level: int
    exempt: _layout.PerLeaf

    @property
    def geometry(self) -> Geometry:
        return nuclear()

    def _matrices(self, tree: Tree) -> list[jax.Array | None]:
        return [
            _layout.as_matrix(leaf) if jnp.ndim(leaf) >= 2 and jnp.size(leaf) else None
            for leaf in jax.tree.leaves(_tree.widen(_layout.without(self.exempt, tree)))
        ]

    def support(self, point: Tree, most: int, keep: Scalar, floor: Scalar) -> Tree:
        def leading(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
            left, values, right = _linalg.svd(matrix, full_matrices=False)
            wanted = (jnp.arange(values.size) < keep) & ~(values <= _tree.like(floor, values))
            left, right = jnp.where(wanted[None, :], left, 0), jnp.where(wanted[:, None], right, 0)
            return left[:, :most], right[:most]

        return [None if matrix is None else leading(matrix) for matrix in self._matrices(point)]

    def restrict(self, support: Tree, vector: Tree) -> Tree:
        def tangent(left: jax.Array, right: jax.Array, leaf: jax.Array) -> jax.Array:
            matrix = _tree.like(_layout.as_matrix(leaf), left)
            in_columns = matmul(left, matmul(left.conj().T, matrix))
            in_rows = matmul(matmul(matrix - in_columns, right.conj().T), right)
            whole = _tree.like((in_columns + in_rows).reshape(leaf.shape), leaf)
            return _tree.sharded_like(whole, leaf)

        leaves, structure = jax.tree.flatten(vector)
        pairs = zip(support, leaves, strict=True)
        return jax.tree.unflatten(
            structure, [x if v is None else tangent(v[0], v[1], x) for v, x in pairs]
        )

    def check(self, params: Tree) -> None:
        shapes = jax.tree.leaves(jax.eval_shape(self._matrices, params))
        if not shapes:
            raise ValueError("low_rank found no matrix in params; give a leaf two axes.")
        _checks.count("r", self.level, most=max(min(matrix.shape) for matrix in shapes))


def low_rank(r: int, *, exempt: Any = None) -> Structure:
    """Keeps the `r` largest singular values of each matrix leaf. Vectors and scalars pass through.

    Args:
        r: the highest rank.
        exempt: as in `top_k`.

    >>> import jax.numpy as jnp
    >>> abs(low_rank(1).project(jnp.diag(jnp.array([3.0, 1.0])))).tolist()
    [[3.0, 0.0], [0.0, 0.0]]
    """
    return LowRank(_checks.count("r", r), _layout.exempt_leaves(exempt))
