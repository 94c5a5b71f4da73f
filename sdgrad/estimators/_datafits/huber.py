"""Huber's loss, with a threshold that follows the residuals."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sdgrad.estimators._datafits.base import Rows, quantiles
from sdgrad.estimators._datafits.squared import Squared

_HUBER = 1.345  # 95% efficient under Gaussian noise
_CLIPPED_VARIANCE = 0.7102  # E min(z², 1.345²) for a standard normal z
_OUTLIER_CURVATURE = 0.02  # outliers have none, but a trace keeps the Hessian invertible
_FINEST = 1e-12  # of the target's size: a threshold below this would clip rounding errors


@dataclass(frozen=True, eq=False)
class Huber(Squared):
    """The loss whose derivative is the residual, clipped at each output's `threshold`."""

    threshold: Any = np.inf
    least: Any = 0.0

    @property
    def quadratic(self) -> bool:
        return False

    def prepared(self, rows: Rows) -> tuple[Self, Rows]:
        return replace(self, least=least_scale(rows)), rows

    def derivative(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return (self.mean(predictor) - target).clip(-self.threshold, self.threshold)

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        excess = np.abs(self.mean(predictor) - target) / self.threshold
        share = np.where(excess <= 1, 1.0, _OUTLIER_CURVATURE / np.maximum(excess, 1))
        return share * super().curvature(predictor, target)

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        if self.activation is not None:
            return super().change(before, after, target)
        first, last = self.derivative(before, target), self.derivative(after, target)
        return (after - before) * last + (last - first) * (before - target - (first + last) / 2)

    def rescaled(self, predictor: np.ndarray, rows: Rows, size: int, count: float) -> Self:
        squares = (self.mean(predictor) - rows.target) ** 2
        # A few heavy rows are fitted closely, so by weight they would bring the scale to zero.
        shares = rows.copies / rows.copies.sum()
        found = [_second_proposal(part, shares) for part in squares.T]
        freedom = max(1 - size / count, 1 / 2)  # the share of the noise left in the residuals
        return replace(self, threshold=np.maximum(found / np.sqrt(freedom), self.least))

    def drift(self, other: Self) -> float:
        return float(np.abs(other.threshold / self.threshold - 1).max())


def _second_proposal(squares: np.ndarray, weights: np.ndarray) -> float:
    """Huber's threshold: that at which the clipped residuals have a normal sample's variance."""
    order = np.argsort(squares)
    squares, weights = squares[order], weights[order]
    inside, outside = np.cumsum(weights * squares), np.maximum(1 - np.cumsum(weights), 0)
    share = _CLIPPED_VARIANCE / _HUBER**2
    last = np.flatnonzero(inside + outside * squares >= share * squares).max(initial=0)
    return np.sqrt(inside[last] / (share - outside[last])) if share > outside[last] else 0.0


def least_scale(rows: Rows) -> np.ndarray:
    """A floor under robust estimates of each output's noise.

    If most targets are tied, a constant fits them exactly and such an estimate falls to zero.
    The floor rises with that majority towards the usual distance from the tie to the others.
    """
    floors, copies = [], rows.copies
    for gaps in np.abs(rows.target - quantiles(rows.target, copies, 1 / 2)).T:
        others = copies * (gaps > 0)
        usual = quantiles(gaps, others, 1 / 2) if others.any() else 1.0
        floors.append(usual * max(1 - 2 * others.sum() / copies.sum(), _FINEST))
    return np.maximum(floors, rows.resolution)
