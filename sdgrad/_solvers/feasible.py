"""A geometry's feasible set."""

import dataclasses
import enum
import functools

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control, _tree
from sdgrad._solvers.stream_terms import Charge, Constraint, Term
from sdgrad._tree import Scalar, Tree
from sdgrad.geometry import Geometry
from sdgrad.geometry._ball import Ball
from sdgrad.geometry._euclidean import Euclidean
from sdgrad.geometry._l1 import ConstrainedL1
from sdgrad.geometry._power import PowerGeometry
from sdgrad.geometry._roots import decreasing_root
from sdgrad.penalties import Penalty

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

    def for_streams(self) -> "Feasible":
        """On a stream, a group or nuclear ball is left to the stages and their mirror map."""
        return Feasible(self.geometry, Kind.OPAQUE) if isinstance(self.geometry, Ball) else self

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

    def term(self, model: Tree, penalty: Penalty | None, weight: Scalar = 1.0) -> Term:
        """What there is besides the loss. The only constraint beside a penalty is a box."""
        project = functools.partial(self.project, model=model)
        if penalty is not None:
            return Charge(penalty, model, weight, project if self.kind is Kind.BOX else None)
        return Constraint(project, self.kind is not Kind.PROJECTED)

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
        return shrunk(
            decreasing_root(lambda x: jnp.sum(jnp.abs(shrunk(x))) - radius, zero, zero + 1)
        )
