"""Symmetric matrices held as roots: R stands for RᵀR.

A root has half the digits of its matrix's condition number, which is what lets float32 fit a column
of years. Sums become QR factorisations, as in the square-root information filter (Bierman,
"Factorization methods for discrete sequential estimation", 1977):

    AᵀA + BᵀB = RᵀR,   where R is the triangular factor of A stacked on B.
"""

import numpy as np

from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array

# A direction with less than eps^FLAT of its coordinates' curvature is damped. Any weaker, and
# rounding in the gradient would drive collinear coefficients apart faster than noise does.
FLAT = 1.3
# Rounding leaves a whitened sum of products indefinite by up to about this many eps.
JITTER = 300.0


def square(root: Array, other: Array) -> Array:
    """‖root·other‖², of a vector or a matrix."""
    return ((root @ other) ** 2).sum()


def diagonal(root: Array) -> Array:
    """That of the matrix."""
    return (root**2).sum(0)


def add(*roots: Array) -> Array:
    backend = algebra.backend_of(roots[0])
    return backend.linalg.qr(backend.xp.concatenate(roots), mode="r")


def regularized(free: Array, root: Array, floor: float) -> Array:
    """A triangular root of A + floor·diag(A) on the `free` coordinates, and of I on the others.

    `root` may be tall. A coordinate whose diagonal is 0 does not count as free.
    """
    sizes = diagonal(root)
    return algebra.backend_of(root).restricted_root(root, free & (sizes > 0), floor * sizes)


def inverse(root: Array, free: Array) -> Array:
    """B, such that B·Bᵀ inverts a `regularized` matrix on the `free` coordinates."""
    backend = algebra.backend_of(root)
    return backend.solve_triangular(root, backend.xp.diag(free.astype(root.dtype)))


def whitening(root: Array, free: Array, floor: float) -> Array:
    """W, such that Wᵀ·A·W is the identity on the `free` coordinates that A touches."""
    free = free & (diagonal(root) > 0)
    return inverse(regularized(free, root, floor), free)


def of_matrix(matrix: Array, typical: Array, eps: float) -> Array:
    """A root of a matrix whose diagonal is about `typical`. Negative eigenvalues change sign."""
    backend = algebra.backend_of(matrix)
    xp, matrix = backend.xp, (matrix + matrix.T) / 2
    sizes = abs(xp.diag(matrix))
    root = backend.cholesky(
        matrix + xp.diag(xp.where(sizes > 0, JITTER * eps * (sizes + typical), 1))
    )

    scales = xp.sqrt(algebra.nonzero(sizes + typical))
    scaled = matrix / xp.outer(scales, scales)

    def by_eigenvalues(_: Array) -> Array:
        values, vectors = backend.linalg.eigh(scaled)
        return xp.sqrt(abs(values))[:, None] * vectors.T * scales

    indefinite = ~algebra.is_finite(root)
    return xp.where(sizes != 0, backend.when(indefinite, by_eigenvalues, root), np.float32(0))
