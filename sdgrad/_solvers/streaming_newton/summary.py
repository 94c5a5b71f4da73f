"""The past rows, as a quadratic model of their summed loss about the current point.

Matrices are held as triangular roots R, standing for RᵀR. A root has half the digits of its
matrix's condition number, which is what lets float32 fit a column of years.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from sdgrad import _control, _tree
from sdgrad._tree import matmul

# A direction with less than eps^FLAT of its coordinates' curvature is damped. Any weaker, and
# rounding in the gradient would drive collinear coefficients apart faster than noise does.
FLAT = 1.3
# Rounding leaves a whitened sum of products indefinite by up to about this many eps.
JITTER = 300.0


class Summary(NamedTuple):
    curvature: jax.Array
    """The root of the summed Hessians."""
    noise: jax.Array
    """The root of the summed outer products of the rows' gradients."""
    gradient: jax.Array
    rows: jax.Array
    """Their number, less what has been discounted."""

    @staticmethod
    def empty(size: int, dtype: jnp.dtype) -> "Summary":
        square = jnp.zeros((size, size), dtype)
        return Summary(square, square, square[0], square[0, 0])

    def weighted(self, weight: jax.Array) -> "Summary":
        return Summary(
            jnp.sqrt(weight) * self.curvature,
            weight * self.noise,
            weight * self.gradient,
            weight * self.rows,
        )

    def moved(self, move: jax.Array) -> "Summary":
        change = matmul(matmul(self.curvature, move), self.curvature)
        return self._replace(gradient=self.gradient + change)

    def rise(self, move: jax.Array) -> jax.Array:
        return _tree.dot(self.gradient, move) + square(self.curvature, move) / 2

    def plus(self, other: "Summary") -> "Summary":
        return Summary(
            stack(self.curvature, other.curvature),
            stack(self.noise, other.noise),
            self.gradient + other.gradient,
            self.rows + other.rows,
        )

    def transported(self, overlap: jax.Array) -> "Summary":
        """On another working set, whose unit moves act on the past as `overlap`'s columns do."""
        return Summary._make([*(matmul(part, overlap) for part in self[:3]), self.rows])


def square(root: jax.Array, other: jax.Array) -> jax.Array:
    """‖root·other‖², of a vector or a matrix."""
    return jnp.sum(matmul(root, other) ** 2)


def widths(root: jax.Array) -> jax.Array:
    """The roots of the matrix's diagonal."""
    return jnp.sqrt(jnp.sum(root**2, axis=0))


def stack(*roots: jax.Array) -> jax.Array:
    """The root of the sum."""
    return jnp.linalg.qr(jnp.concatenate(roots), mode="r")


def damping_floor(diagonal: jax.Array, flat: float = FLAT) -> jax.Array:
    return float(jnp.finfo(diagonal.dtype).eps) ** (flat / 2) * diagonal


def metric(free: jax.Array, *roots: jax.Array, flat: float = FLAT) -> jax.Array:
    """An invertible root of the sum on the `free` slots. Other or untouched ones stand apart."""
    tall = jnp.where(free[None, :], jnp.concatenate(roots), 0)
    return stack(tall, jnp.diag(_tree.nonzero(damping_floor(widths(tall), flat))))


def inverse(root: jax.Array, free: jax.Array) -> jax.Array:
    """B, such that B·Bᵀ inverts a `metric` on the `free` slots."""
    return solve_triangular(root, jnp.diag(free.astype(root.dtype)))


def root_of(framed: jax.Array, typical: jax.Array) -> jax.Array:
    """A root of a matrix whose diagonal is about `typical`. Negative eigenvalues change sign."""
    framed, diagonal = (framed + framed.T) / 2, jnp.abs(jnp.diag(framed))
    touched = diagonal > 0
    jitter = JITTER * float(jnp.finfo(framed.dtype).eps) * (diagonal + typical)
    quick = jnp.linalg.cholesky(framed + jnp.diag(jnp.where(touched, jitter, 1))).T

    def by_eigenvalues(_: jax.Array) -> jax.Array:
        sizes = jnp.sqrt(_tree.nonzero(diagonal + typical))
        values, vectors = jnp.linalg.eigh(framed / jnp.outer(sizes, sizes))
        return jnp.sqrt(jnp.abs(values))[:, None] * vectors.T * sizes[None, :]

    indefinite = ~_tree.is_finite(quick) & _tree.is_finite(framed)
    return jnp.where(touched[None, :], _control.when(indefinite, by_eigenvalues, quick), 0)
