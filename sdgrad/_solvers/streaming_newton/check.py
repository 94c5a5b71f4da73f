"""The tests that give streaming Newton a success status, and its standard errors.

Both use Rao's score statistic, rᵀ·Var(r)⁻¹·r, on the p free coefficients.

Stationarity: r is the gradient of the surrogate, plus the user's own gradient on the last batch at
the returned point, plus a subgradient of the penalty. The iterations should have made it zero, so
the statistic must be below p, which is what noise alone gives on average.

Innovation: before a batch of m rows is fitted, its gradient at the last answer is compared with
what the surrogate predicts. With N = Σ wᵢ its rows, and Σ₁ one row's score covariance,

    v = g_batch − (m/N)·g_surrogate,        Var(v) = (m + (m/N)²·Σ wᵢ²)·Σ₁.

If the surrogate is right these have mean zero and are uncorrelated, as a Kalman filter's
innovations are (Mehra and Peschon, "An innovations approach to fault detection and diagnosis in
dynamic systems", 1971). r is their weighted sum, so it tests the recent answers on rows that those
had not seen, against a χ² quantile. If it fails by far, the surrogate is biased, as by a change of
support, and is discounted.
"""

from typing import NamedTuple

import numpy as np

from sdgrad._solvers import algebra
from sdgrad._solvers.algebra import nonzero
from sdgrad._solvers.backend import Array
from sdgrad._solvers.stream_check import CRITICAL, chi_square_quantile
from sdgrad._solvers.streaming_newton import roots
from sdgrad._solvers.streaming_newton.surrogate import Surrogate
from sdgrad._solvers.streaming_newton.working_set import Subspace

# The tests see directions down to this power of eps, as a part of their coordinates' variance. That
# is flatter than a step can follow, so that an answer which has stalled along one does not pass.
_FLAT = 1.6
# The surrogate is tested after every batch, so it is discounted only at this normal quantile.
_REFUTING = 4.5
# A coefficient is not determined if damping, and not the data, sets this share of its variance.
_UNDETERMINED = 0.1


class Innovation(NamedTuple):
    total: Array
    variance: Array
    """That of `total`, as a multiple of Σ₁."""

    def after(self, past: Surrogate, gradient: Array, rows: Array) -> "Innovation":
        """With a batch's. Earlier ones fade as the surrogate grows, so half of all rows count."""
        xp = algebra.namespace(gradient)
        share, memory = rows / xp.maximum(past.rows, 1), past.rows / (past.rows + rows)
        total = memory * self.total + gradient - share * past.gradient
        variance = memory**2 * self.variance + rows + share**2 * past.squared_weights
        return Innovation._make(xp.where(past.rows > 0, x, 0) for x in (total, variance))

    def weighted(self, weight: Array) -> "Innovation":
        return Innovation(weight * self.total, weight**2 * self.variance)

    def transported(self, overlap: Array) -> "Innovation":
        return self._replace(total=self.total @ overlap)


class ScoreTest(NamedTuple):
    """On the free coefficients of a surrogate."""

    whitening: Array
    """Of its score covariance."""
    rows: Array
    squared_weights: Array
    inverse: Array
    """A root of the inverse Hessian."""
    rounding: Array
    """The dᵀHd that rounding the answer could cause."""

    @staticmethod
    def of(
        total: Surrogate, free: Array, inverse: Array, rounding: Array, eps: float
    ) -> "ScoreTest":
        whitening = roots.whitening(total.covariance_root, free, eps**_FLAT)
        return ScoreTest(whitening, total.rows, total.squared_weights, inverse, rounding)

    @property
    def freedom(self) -> Array:
        xp = algebra.namespace(self.whitening)
        return xp.maximum((xp.diag(self.whitening) != 0).sum(), 1).astype(float)

    def statistic(self, residual: Array) -> Array:
        """It is 0 if the step that the residual asks for is within rounding, which is no noise."""
        xp, step = algebra.namespace(residual), roots.square(self.inverse.T, residual)
        return xp.where(step <= self.rounding, 0, roots.square(self.whitening.T, residual))

    def _of_innovation(self, innovation: Innovation) -> Array:
        return (
            self.statistic(innovation.total) * self.squared_weights / nonzero(innovation.variance)
        )

    def accepts(self, innovation: Innovation) -> Array:
        critical = chi_square_quantile(self.freedom, CRITICAL)
        return (innovation.variance > 0) & (self._of_innovation(innovation) <= critical)

    def discount(self, innovation: Innovation) -> Array:
        """1, or 1/(1 + N·b²) if the test shows that each of the N rows' gradients has a bias b."""
        xp, statistic = algebra.namespace(self.whitening), self._of_innovation(innovation)
        bias = (statistic / self.freedom - 1) / nonzero(innovation.variance)
        refuted = statistic > chi_square_quantile(self.freedom, _REFUTING)
        return xp.where(refuted, 1 / (1 + self.rows * bias), 1)


def variances(
    total: Surrogate, inverse: Array, subspace: Subspace, free: Array, eps: float
) -> Array:
    """The diagonal of the sandwich H⁻¹·S·H⁻¹, with NaN where the data do not determine it."""
    xp, sizes = algebra.namespace(inverse), roots.diagonal(total.hessian_root)

    def by_coordinate(root: Array) -> Array:
        if subspace.rotations is None:
            return subspace.lift(roots.diagonal(root))
        return roots.diagonal(subspace.lift(root))

    # The whitened root comes first, so that no product has the whole condition number.
    sandwich = by_coordinate(total.covariance_root @ inverse @ inverse.T)
    damped = by_coordinate(xp.sqrt(eps**roots.FLAT * sizes)[:, None] * inverse @ inverse.T)
    untouched = subspace.lift(1.0 * (free & (sizes == 0))) != 0
    return xp.where(
        untouched | (damped > _UNDETERMINED * by_coordinate(inverse.T)), np.nan, sandwich
    )
