"""The change of variables in which the policy works."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._tree import Scalar, Tree, matmul
from sdgrad.oracles._base import Oracle, Size


def _apply(matrix: jax.Array, tree: Tree) -> Tree:
    return _tree.cast_like(_tree.split(matmul(matrix, _tree.flatten(tree)), tree), tree)


def resolution(params: Tree) -> float:
    """The relative rounding error of the parameters."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(params))


class Coordinates(NamedTuple):
    """params = scales·(basis @ point), and the loss is divided by `unit`."""

    dtypes: Tree
    """A zero of each parameter's dtype. Points have at least float32."""
    unit: jax.Array
    scales: Tree = None
    basis: Tree = None
    inverse: Tree = None

    def to_params(self, point: Tree) -> Tree:
        if self.basis is not None:
            point = _apply(self.basis, point)
        if self.scales is not None:
            point = jax.tree.map(jnp.multiply, self.scales, point)
        return _tree.cast_like(point, self.dtypes)

    def to_point(self, params: Tree) -> Tree:
        point = _tree.widen(params)
        if self.scales is not None:
            point = jax.tree.map(jnp.divide, point, self.scales)
        return point if self.inverse is None else _apply(self.inverse, point)

    def pull_back(self, gradient: Tree) -> Tree:
        gradient = _tree.scale(1 / self.unit, _tree.widen(gradient))
        if self.scales is not None:
            gradient = jax.tree.map(jnp.multiply, self.scales, gradient)
        return gradient if self.basis is None else _apply(self.basis.T, gradient)


@dataclasses.dataclass(frozen=True)
class Transformed(Oracle):
    """An oracle as seen in other coordinates."""

    inner: Oracle
    coordinates: Coordinates

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        params = [self.coordinates.to_params(point) for point in points]
        return self.coordinates.pull_back(self.inner.gradient(key, params, weights, size))
