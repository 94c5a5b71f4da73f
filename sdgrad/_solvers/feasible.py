"""A geometry's feasible set."""

import dataclasses
import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control, _tree
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.geometry._ball import Ball
from sdgrad.geometry._euclidean import Euclidean
from sdgrad.geometry._l1 import ConstrainedL1
from sdgrad.geometry._power import PowerGeometry
from sdgrad.geometry._roots import decreasing_root

FAR = 1e30  # Stands for infinity, which a projection might turn into NaN.


class Kind(enum.Enum):
    FREE = enum.auto()
    BOX = enum.auto()
    """Each coordinate has its own bounds, so coordinates can be rescaled or left out."""
    PROJECTED = enum.auto()
    OPAQUE = enum.auto()
    """A user's geometry, known only by its mirror map."""


@dataclasses.dataclass(frozen=True)
class Feasible:
    geometry: Geometry
    kind: Kind

    @staticmethod
    def of(geometry: Geometry, params: Tree) -> "Feasible":
        if isinstance(geometry, ConstrainedL1):
            return Feasible(geometry, Kind.BOX if geometry.radius is None else Kind.PROJECTED)
        if isinstance(geometry, Ball):
            return Feasible(geometry, Kind.PROJECTED)
        if isinstance(geometry, PowerGeometry) and getattr(geometry, "radius", None) is None:
            return Feasible(geometry, Kind.FREE)
        if not isinstance(geometry, Euclidean):
            return Feasible(geometry, Kind.OPAQUE)
        if geometry.projection is None:
            return Feasible(geometry, Kind.FREE)
        general = Feasible(geometry, Kind.PROJECTED)
        model = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), params)
        with _control.eagerly(), jax.debug_nans(False):
            clips = general._clips(model)
            known = not isinstance(clips, jax.core.Tracer) and bool(clips)
        return Feasible(geometry, Kind.BOX) if known else general

    def _clips(self, model: Tree) -> jax.Array:
        """Whether the projection acts as a box's does, on irregular points of many sizes."""
        pattern = np.cos(np.arange(1, _tree.size(model) + 1) ** 1.5)
        points = jnp.asarray(
            np.outer(10.0 ** np.arange(-6, 13, 3), pattern), _tree.wide_dtype(model)
        )
        lower, upper = self.bounds(model)
        projected = jax.vmap(functools.partial(self.project, model=model))(points)
        return jnp.all(projected == jnp.clip(points, lower[None, :], upper[None, :]))

    def bounds(self, model: Tree) -> tuple[jax.Array, jax.Array]:
        far = jnp.full(_tree.size(model), FAR, _tree.wide_dtype(model))
        return self.project(-far, model), self.project(far, model)

    def constraints(self, shapes: Tree) -> tuple[Any, Any]:
        """The flat bounds of a box and the projection onto any other set, or None for either."""
        if self.kind is Kind.BOX:
            lower, upper = self.bounds(shapes)
            bounds = (
                jnp.where(lower > -FAR, lower, -jnp.inf),
                jnp.where(upper < FAR, upper, jnp.inf),
            )
            return bounds, None
        projects = self.kind is Kind.PROJECTED
        return None, functools.partial(self.project, model=shapes) if projects else None

    def project(self, point: jax.Array, model: Tree) -> jax.Array:
        """The nearest feasible point, flat; in a user's geometry, by its own measure."""
        geometry, tree = self.geometry, _tree.split(point, model)
        if self.kind is Kind.FREE:
            return point
        if isinstance(geometry, Ball) and self.kind is Kind.PROJECTED:
            return _tree.flatten(geometry._project(tree))
        if not isinstance(geometry, ConstrainedL1):
            return _tree.flatten(geometry.mirror(_tree.zeros(tree), tree)[0])
        lower, upper = geometry._box(tree)
        if (radius := geometry.radius) is None:
            return jnp.clip(point, lower, upper)

        def shrunk(share: jax.Array) -> jax.Array:
            sizes = jnp.abs(point) - share * jax.lax.stop_gradient(_tree.largest(point))
            return jnp.clip(jnp.where(sizes > 0, jnp.sign(point) * sizes, 0), lower, upper)

        zero = jnp.zeros((), point.dtype)
        share = decreasing_root(lambda x: jnp.sum(jnp.abs(shrunk(x))) - radius, zero, zero + 1)
        # The root's rounding error adds up over the entries. The box holds 0, so scaling keeps it.
        norm = jnp.sum(jnp.abs(shrunk(share)))
        return shrunk(share) * jax.lax.stop_gradient(jnp.minimum(radius / _tree.nonzero(norm), 1))
