"""The proximal Newton direction d on the chosen support. From the point x, it minimises

    gᵀd + ½·dᵀHd + w·h(x + d),

where h is the penalty or constraint on the mean loss, and w is the number of rows in the units of
g. See Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions",
2014. If coefficients have left the support, d only sets them to zero and makes up for that with the
others, as the optimal brain surgeon does (Hassibi and Stork, 1993).
"""

from typing import NamedTuple

from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch import subproblem
from sdgrad._solvers.full_batch.curvature import Face
from sdgrad._solvers.full_batch.terms import Smooth, Term
from sdgrad._solvers.streaming_newton import roots


class Model(NamedTuple):
    """The quadratic model of the whole objective, on the working set."""

    root: Array
    """The triangular root of H."""
    gradient: Array
    covariance_root: Array
    """A root of the gradient's covariance S."""
    touched: Array
    """Whether any row has given a coefficient curvature."""
    rounding: Array
    """The dᵀHd that rounding x could cause."""
    weight: Array
    """w."""


class Direction(NamedTuple):
    target: Array
    """x + d."""
    inverse: Array
    """B, such that B·Bᵀ inverts H along the moves that the target is free to make."""
    subgradient: Array
    """Of w·h, at the target."""
    drops: Array
    """Whether any coefficient has left the support."""


def solve(model: Model, point: Array, support: Array | None, term: Term, eps: float) -> Direction:
    """`support` marks the coefficients that may be non-zero, or is None if all may."""
    backend = algebra.backend_of(point)
    xp, root, free, gradient, drops = backend.xp, model.root, model.touched, model.gradient, False
    if support is not None:
        dropped, free = xp.where(support, 0, point), free & support
        drops, point = (dropped != 0).any(), point - dropped
        gradient = xp.where(drops, -(root @ dropped @ root), gradient)
        root = roots.regularized(free, root, 0.0)
    gradient = xp.where(free, gradient, 0)
    if isinstance(term, Smooth):
        inverse = roots.inverse(root, free)
        return Direction(
            point - inverse @ (gradient @ inverse), inverse, 0 * point, xp.asarray(drops)
        )

    weight, unit = model.weight, xp.sqrt(model.weight)
    target = subproblem.solve(term, root / unit, point, gradient / weight, 0.0, eps)
    subgradient = -gradient - root @ (target - point) @ root
    face = Face.of(term, root / unit, target, -subgradient / weight, eps)
    inverse = backend.solve_triangular(face.factor, face.basis.T, transposed=True).T / unit
    return Direction(target, free[:, None] * inverse, subgradient, xp.asarray(drops))
