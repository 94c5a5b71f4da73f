"""The quadratic surrogate that stands for the summed loss of rows which are no longer at hand.

About the current point x it is

    q(x + d) = gᵀd + ½·dᵀHd,

with H the sum of the batches' Hessians, each taken at the answer of its time. It also keeps their
score covariance S = Σ gᵢgᵢᵀ. This is the renewable estimator of Luo and Song, "Renewable estimation
and incremental inference in generalized linear models with streaming data sets", 2020.

Early expansions were made far from the optimum, so the surrogate is discounted as the answer moves.
"""

from typing import NamedTuple

from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.streaming_newton import roots

# A move may be twice what noise explains, plus this χ², before the surrogate is discounted.
_USUAL_MOVE = 10.0


class Surrogate(NamedTuple):
    hessian: Array
    """The root of H."""
    covariance: Array
    """The root of S."""
    gradient: Array
    rows: Array
    """Their number, less what has been discounted."""

    @staticmethod
    def empty(size: int, xp: Array) -> "Surrogate":
        return Surrogate(
            xp.zeros((size, size)), xp.zeros((size, size)), xp.zeros(size), xp.zeros(())
        )

    def weighted(self, weight: Array) -> "Surrogate":
        """Of the same rows, each with this weight."""
        return Surrogate(weight**0.5 * self.hessian, *(weight * part for part in self[1:]))

    def moved(self, move: Array) -> "Surrogate":
        """The same quadratic, about x + move."""
        return self._replace(gradient=self.gradient + self.hessian @ move @ self.hessian)

    def change(self, move: Array) -> Array:
        """q(x + move)."""
        return self.gradient @ move + roots.square(self.hessian, move) / 2

    def plus(self, other: "Surrogate") -> "Surrogate":
        sums = roots.add(self.hessian, other.hessian), roots.add(self.covariance, other.covariance)
        return Surrogate(*sums, self.gradient + other.gradient, self.rows + other.rows)

    def transported(self, overlap: Array) -> "Surrogate":
        """In other coordinates, whose unit moves act on these rows as `overlap`'s columns do."""
        return Surrogate._make([*(part @ overlap for part in self[:3]), self.rows])


def discount(
    past: Surrogate, batch: Surrogate, move: Array, dispersion: Array, free: Array
) -> Array:
    """The surrogate's weight, once a new batch has taken the answer `move` away from its own.

    Let the squared move in the batch's Hessian, beyond what noise explains, be e times the
    dispersion for each row. The earlier residuals then had 1 + e times the variance, and their
    expansion has a bias of about e in each row's gradient. The weight is the inverse of the factor
    by which these raise the mean squared error of N rows on p `free` coefficients:

        1 / (1 + e + N·e²/p).
    """
    xp = algebra.namespace(move)
    rows, earlier = batch.rows, xp.maximum(past.rows, 1)
    usual = 2 * free * rows**2 / (earlier * (earlier + rows)) + _USUAL_MOVE
    surplus = xp.maximum(roots.square(batch.hessian, move) - usual * dispersion, 0)
    excess = xp.where(surplus > 0, surplus / (dispersion * rows), 0)
    return 1 / (1 + excess + earlier * excess**2 / free)
