"""The pinball loss ρ(r) = r (τ - [r < 0]): smoothed for the search, and exact in the final fit.

The smoothing is that of He, Pan, Tan and Zhou, "Smoothed quantile regression with large-scale
inference" (2023), with a logistic kernel.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from sdgrad.estimators._datafits import pinball
from sdgrad.estimators._datafits.base import POOLED, Loss, Rows, quantiles
from sdgrad.estimators._datafits.huber import least_scale
from sdgrad.estimators._design.columns import Columns

_RATE = 0.4  # the bandwidth falls as this power of the rows per coefficient, so its bias vanishes
_WIDE = 0.9  # the residuals beyond this quantile may be outliers
_FINEST = 1e-6  # of the target's spread: Newton's method cannot follow a sharper kink


@dataclass(frozen=True, eq=False)
class Quantile(Loss):
    """The pinball loss at `quantile`, convolved with a logistic density of scale `bandwidth`."""

    degree: ClassVar[int] = 1

    quantile: float = 0.5
    bandwidth: Any = 1.0
    least: Any = 0.0
    density: Any = 1.0  # of the residuals at the kink

    @property
    def equivariant(self) -> bool:
        return True

    def prepared(self, rows: Rows) -> tuple[Self, Rows]:
        rows = rows._replace(resolution=np.maximum(rows.resolution, _FINEST))
        return replace(self, least=least_scale(rows)), rows

    def baseline(self, rows: Rows) -> np.ndarray:
        return quantiles(rows.target, rows.weights, self.quantile)

    def derivative(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return special.expit((predictor - target) / self.bandwidth) - self.quantile

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return (1 - POOLED) * _kernel(target - predictor, self.bandwidth) + POOLED * self.density

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        old, new = (
            np.log1p(np.exp(-np.abs(at - target) / self.bandwidth)) for at in (before, after)
        )
        hinge = np.maximum(after, target) - np.maximum(before, target)
        below = np.maximum(before, after) <= target  # where a far outlier must not cancel
        hinge = np.where(below, 0.0, hinge)
        return hinge - self.quantile * (after - before) + self.bandwidth * (new - old)

    def rescaled(self, predictor: np.ndarray, rows: Rows, size: int, count: float) -> Self:
        if 2 * size > count:  # the fit passes through most rows, so their residuals show no noise
            return self
        residuals, copies = rows.target - predictor, rows.copies
        gaps = np.abs(residuals - quantiles(residuals, copies, 1 / 2))
        # If half the residuals are tied, the others still need a bandwidth that can reach them.
        usual, wide = (quantiles(gaps, copies, share) for share in (1 / 2, _WIDE))
        spread = np.maximum(np.maximum(usual, (1 - _WIDE) * wide), self.least)
        bandwidth = spread * min((size + np.log(count + 1)) / count, 1) ** _RATE
        # One more row, at the kink, keeps the density positive however poor the fit.
        density = (copies @ _kernel(residuals, bandwidth) + _kernel(0, bandwidth)) / (
            copies.sum() + 1
        )
        return replace(self, bandwidth=bandwidth, density=density)

    def drift(self, other: Self) -> float:
        return float(np.abs(other.bandwidth / self.bandwidth - 1).max())

    def exact(
        self, columns: Columns, coef: np.ndarray, rows: Rows, bounded: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residuals = rows.target - columns.times(coef)
        rooms = np.where(bounded, coef.T, np.inf)
        steps = [
            pinball.exact_step(columns, residual, rows.weights, self.quantile, room)
            for residual, room in zip(residuals.T, rooms, strict=True)
        ]
        exact = coef + np.transpose(steps)  # with tied targets it may be zero, but for rounding
        exact = np.where(np.abs(exact) < _FINEST * np.abs(coef), 0.0, exact)
        copies, smoothed = rows.copies, self.curvature(rows.target - residuals, rows.target)
        hessians = []
        for residual, fallback in zip(
            (rows.target - columns.times(exact)).T, smoothed.T, strict=True
        ):
            density = pinball.densities(residual, copies, self.quantile, len(coef))
            hessians.append(columns.gram(rows.weights * (fallback if density is None else density)))
        score = self.quantile * (1 - self.quantile) * columns.gram(rows.squared_weights)
        if copies.sum() * min(self.quantile, 1 - self.quantile) < len(coef):
            score *= np.nan  # the fit is the envelope of the rows, and is far from normal
        return exact, np.array(hessians), score[None]


def _kernel(residuals: Any, bandwidth: Any) -> np.ndarray:
    below = special.expit(residuals / bandwidth)
    return below * (1 - below) / bandwidth
