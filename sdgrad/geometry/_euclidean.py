"""The Euclidean geometry."""

import dataclasses
from collections.abc import Callable

import jax

from sdgrad import _tree
from sdgrad._tree import Tree
from sdgrad.geometry._base import Geometry


@dataclasses.dataclass(frozen=True)
class Euclidean(Geometry):
    projection: Callable[[Tree], Tree] | None = None

    def mirror(self, dual: Tree, center: Tree) -> tuple[Tree, Tree]:
        point = _tree.add(center, dual)
        if self.projection is None:
            return point, dual
        projected = _tree.sharded_like(self.projection(_tree.gathered(point)), point)
        point = _tree.cast_like(projected, center)
        return point, _tree.subtract(point, center)

    def potential(self, point: Tree, center: Tree) -> jax.Array:
        offset = _tree.subtract(point, center)
        return _tree.dot(offset, offset) / 2

    def norm(self, point: Tree) -> jax.Array:
        return _tree.norm(point)

    def dual_norm(self, gradient: Tree) -> jax.Array:
        return _tree.norm(gradient)

    def omega(self, params: Tree) -> float:
        return 1.0


def euclidean(projection: Callable[[Tree], Tree] | None = None) -> Geometry:
    """ω(x) = ½‖x‖₂², with Ω = 1.

    Args:
        projection: the Euclidean projection of a pytree onto a closed convex set, such as those
            in `optax.projections`.

    >>> import jax.numpy as jnp, optax
    >>> positive = euclidean(optax.projections.projection_non_negative)
    >>> positive.prox(jnp.array([3.0, -1.0]), jnp.ones(2), jnp.zeros(2), 1.0).tolist()
    [0.0, 2.0]
    """
    if projection is not None and not callable(projection):
        raise TypeError(
            f"projection must be a function of the parameters, got {projection!r}; pass e.g. "
            "optax.projections.projection_non_negative."
        )
    return Euclidean(projection)
