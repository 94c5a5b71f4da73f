"""A geometry's feasible set, and the minimum of a quadratic model on it."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control, _tree
from sdgrad._adaptive import summary
from sdgrad._tree import Tree, matmul
from sdgrad.geometry import Geometry
from sdgrad.geometry._euclidean import Euclidean
from sdgrad.geometry._l1 import ConstrainedL1
from sdgrad.geometry._power import PowerGeometry
from sdgrad.geometry._roots import decreasing_root

FAR = 1e30  # Stands for infinity, which a projection might turn into NaN.
# The penalty grows by this factor, to this multiple of the model's largest curvature.
PENALTY_GROWTH, STIFFEST = 10.0, 1e3
# Steps enough for the penalty to cross any range of units, and halvings for float32's digits.
MOST_STEPS, HALVINGS = 100, 30

Projection = Callable[[jax.Array], jax.Array]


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

    def project(self, point: jax.Array, model: Tree) -> jax.Array:
        """The nearest feasible point, flat; in a user's geometry, by its own measure."""
        geometry, tree = self.geometry, _tree.split(point, model)
        if self.kind is Kind.FREE:
            return point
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


def minimum(
    root: jax.Array,
    gradient: jax.Array,
    origin: jax.Array,
    project: Projection,
    separable: bool,
    tolerance: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minimises ⟨gradient, d⟩ + ‖root·d‖²/2 over the feasible points origin + d.

    This is the augmented Lagrangian method, with Newton steps whose Hessian holds the projection's
    Jacobian. So it needs only the projection, and the model's conditioning does not slow it.

    Returns:
        The point; a root that is stiff across the active constraints; which slots those leave free.
    """
    every = jnp.ones(len(root), bool)
    # A box allows each coordinate a penalty of its own.
    weakest = 1 / jnp.sum(summary.inverse(root, every) ** 2, 1)
    strongest = summary.widths(root) ** 2
    if not separable:
        weakest, strongest = jnp.min(weakest, keepdims=True), jnp.max(strongest, keepdims=True)

    def outward(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A root of I − the projection's Jacobian, and the projector on its range."""
        if separable:
            stopped = jnp.diag((project(point) != point).astype(point.dtype))
            return stopped, stopped
        values, vectors = jnp.linalg.eigh(jax.jacfwd(lambda x: x - project(x))(point))
        real = values > len(root) * jnp.finfo(values.dtype).eps
        vectors = jnp.where(real[None, :], vectors, 0)
        return jnp.sqrt(jnp.abs(values))[:, None] * vectors.T, matmul(vectors, vectors.T)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        move, force, penalty, _, _, _, count, _ = carry
        point = origin + move + force / penalty
        normal_root, normal = outward(point)
        stiff = summary.stack(root, normal_root * jnp.sqrt(penalty)[None, :])
        pull = gradient + matmul(matmul(root, move), root)
        # Rounding in the projection must not push along the boundary.
        total = pull + penalty * matmul(normal, point - project(point))
        frame = summary.inverse(stiff, every)
        direction = -matmul(frame, matmul(total, frame))
        first, bend = _tree.dot(pull, direction), summary.square(root, direction)

        def halve(_: jax.Array, span: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (span[0] + span[1]) / 2
            trial = point + middle * direction
            slope = first + middle * bend + _tree.dot(penalty * (trial - project(trial)), direction)
            return jnp.where(slope > 0, span[0], middle), jnp.where(slope > 0, middle, span[1])

        length = jax.lax.fori_loop(0, HALVINGS, halve, (0 * bend, 0 * bend + 1))[1]
        small = -_tree.dot(total, direction) <= tolerance
        solved = small | (length > 1 - 1 / PENALTY_GROWTH)
        length = jnp.where(solved, 1, length)
        move, point = move + length * direction, point + length * direction
        answer = project(point)
        stiffest = jnp.all(penalty >= STIFFEST * strongest) | ~jnp.any(normal != 0)
        done = small & stiffest & (summary.square(root, answer - origin - move) <= tolerance)
        force = jnp.where(solved, penalty * (point - answer), force)
        grown = jnp.minimum(PENALTY_GROWTH * penalty, STIFFEST * strongest)
        free = summary.widths(normal_root) ** 2 < 1 - 1 / STIFFEST
        return move, force, jnp.where(solved, grown, penalty), answer, stiff, free, count + 1, done

    zero = jnp.zeros_like(origin)
    carry = zero, zero, weakest, origin, root, every, jnp.int32(0), jnp.zeros((), bool)
    return jax.lax.while_loop(lambda c: ~c[-1] & (c[-2] < MOST_STEPS), step, carry)[3:6]
