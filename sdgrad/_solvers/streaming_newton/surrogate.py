"""The quadratic surrogate that stands for the summed loss of rows which are no longer at hand.

About the current point x it is

    q(x + d) = gᵀd + ½·dᵀHd,

with H = Σ wᵢ·Hᵢ, where each row's Hessian Hᵢ was taken at the answer of its time, and wᵢ is what is
left of its weight. It also keeps S = Σ wᵢ²·gᵢgᵢᵀ, the outer products of the rows' gradients, which
estimates the covariance of g. With all weights 1 this is the renewable estimator of Luo and Song,
"Renewable estimation and incremental inference in generalized linear models with streaming data
sets", 2020.

Early expansions were made far from the optimum, so the weights are multiplied by a discount, or
forgetting factor, as the answer moves.
"""

from typing import NamedTuple

from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.streaming_newton import roots

# A move may be twice what noise explains, plus this χ², before the surrogate is discounted.
_USUAL_MOVE = 10.0


class Surrogate(NamedTuple):
    hessian_root: Array
    covariance_root: Array
    gradient: Array
    rows: Array
    """Σ wᵢ."""
    squared_weights: Array
    """Σ wᵢ²."""

    @staticmethod
    def empty(size: int, xp: Array) -> "Surrogate":
        square, zero = xp.zeros((size, size)), xp.zeros(())
        return Surrogate(square, square, xp.zeros(size), zero, zero)

    def weighted(self, weight: Array) -> "Surrogate":
        """With every wᵢ multiplied by this."""
        powers = 0.5, 1, 1, 1, 2
        return Surrogate._make(weight**power * x for power, x in zip(powers, self, strict=True))

    def moved(self, move: Array) -> "Surrogate":
        """The same quadratic, about x + move."""
        return self._replace(gradient=self.gradient + self.hessian_root @ move @ self.hessian_root)

    def change(self, move: Array) -> Array:
        """q(x + move)."""
        return self.gradient @ move + roots.square(self.hessian_root, move) / 2

    def plus(self, other: "Surrogate") -> "Surrogate":
        pairs = list(zip(self, other, strict=True))
        return Surrogate._make(
            [*(roots.add(*x) for x in pairs[:2]), *(a + b for a, b in pairs[2:])]
        )

    def transported(self, overlap: Array) -> "Surrogate":
        """In other coordinates, whose unit moves act on these rows as `overlap`'s columns do."""
        return Surrogate._make([*(part @ overlap for part in self[:3]), *self[3:]])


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
    surplus = xp.maximum(roots.square(batch.hessian_root, move) - usual * dispersion, 0)
    drift = xp.where(surplus > 0, surplus / (dispersion * rows), 0)
    return 1 / (1 + drift + earlier * drift**2 / free)
