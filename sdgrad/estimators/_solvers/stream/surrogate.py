"""The quadratic surrogate that stands in for the loss of the rows that a stream has discarded.

Each block's loss is replaced by its second-order Taylor expansion about the estimate of its day,
so the sum over the blocks is

    Q(β) = gᵀ(β - β₀) + (β - β₀)ᵀ H (β - β₀) / 2.

For least squares this is exact. For other losses it is the renewable estimator of Luo and Song,
"Renewable estimation and incremental inference in generalized linear models with streaming data
sets" (2020).
"""

from typing import NamedTuple

import numpy as np

from sdgrad.estimators._design.columns import Scales
from sdgrad.estimators._solvers import algebra


class Newcomers(NamedTuple):
    """New columns over the discarded rows, as `tracked columns @ regression + residual`."""

    regression: np.ndarray
    gradient: np.ndarray  # along the residuals
    curvature: np.ndarray  # the residuals' Gram matrix, relative to the first tracked column's
    score_covariance: np.ndarray  # relative in the same way
    forgone: np.ndarray  # the part of each score's variance that those rows could not supply


class Surrogate(NamedTuple):
    """Q on the columns of `scales`, with β₀ = `point`."""

    scales: Scales
    point: np.ndarray
    gradient: np.ndarray
    hessians: np.ndarray
    # Laid out like `hessians`, behind one more axis. While the weights count repeated rows, a
    # second entry on that axis holds the covariance in case they turn out to be relative.
    score_covariance: np.ndarray
    observations: float
    forgone: np.ndarray  # of each column's score variance, because it was tracked late

    @property
    def score_variance(self) -> np.ndarray:
        """The diagonal of the score covariance, with a row for each column."""
        return algebra.diagonals(self.score_covariance[0]).T.reshape(len(self.point), -1)

    def gradient_at(self, coef: np.ndarray) -> np.ndarray:
        return self.gradient + algebra.times(self.hessians, coef - self.point)

    def restricted(self, position: np.ndarray) -> "Surrogate":
        """On some of the columns, with the others' coefficients at zero. This is exact."""
        point = np.zeros_like(self.point)
        point[position] = self.point[position]
        rows = algebra.spread(position, algebra.coupling(self.hessians, len(point)))
        return Surrogate(
            self.scales.at(position),
            point[position],
            self.gradient_at(point)[position],
            algebra.restricted(self.hessians, rows),
            algebra.restricted(self.score_covariance, rows),
            self.observations,
            self.forgone[position],
        )

    def uncoupled(self) -> "Surrogate":
        """Without the terms between one class and another."""
        width = len(self.point)
        covariances = [algebra.uncoupled(part, width) for part in self.score_covariance]
        return self._replace(
            hessians=algebra.uncoupled(self.hessians, width), score_covariance=np.array(covariances)
        )

    def widened(self, scales: Scales, new: Newcomers) -> "Surrogate":
        """On the columns of `scales`, which are its own followed by the new ones."""
        coupled = algebra.coupling(self.hessians, len(self.point))
        regression = np.kron(new.regression, np.eye(coupled))

        def bordered(matrices: np.ndarray, residual: np.ndarray) -> np.ndarray:
            side = matrices @ regression
            corner = regression.T @ side + np.kron(residual, matrices[..., :coupled, :coupled])
            return np.block([[matrices, side], [side.mT, corner]])

        return Surrogate(
            scales,
            np.vstack([self.point, np.zeros_like(new.gradient)]),
            np.vstack([self.gradient, new.regression.T @ self.gradient + new.gradient]),
            bordered(self.hessians, new.curvature),
            bordered(self.score_covariance, new.score_covariance),
            self.observations,
            np.append(self.forgone, new.forgone),
        )

    def plus(self, later: "Surrogate") -> "Surrogate":
        """The sum with another on the same columns, about the point of that one."""
        earlier = self if self.hessians.shape == later.hessians.shape else self.uncoupled()
        return later._replace(
            gradient=later.gradient + self.gradient_at(later.point),
            hessians=later.hessians + earlier.hessians,
            score_covariance=later.score_covariance + earlier.score_covariance,
            observations=later.observations + self.observations,
            forgone=self.forgone,
        )
