"""The pinball loss: smoothed for the search, and exact in the final fit."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import optimize, special

from sdgrad.estimators._losses.base import POOLED, Loss, Rows, quantiles
from sdgrad.estimators._losses.huber import least_scale
from sdgrad.estimators._matrix.columns import Columns

_RATE = 0.4  # the bandwidth falls as this power of the rows per coefficient, so its bias vanishes
_WIDE = 0.9  # the residuals beyond this quantile may be outliers
_FINEST = 1e-6  # of the target's spread: Newton's method cannot follow a sharper kink
_NEAR = 50  # rows per coefficient that the linear program sees at first


@dataclass(frozen=True, eq=False)
class Quantile(Loss):
    """The pinball loss at `level`, convolved with a logistic density of scale `bandwidth`."""

    degree: ClassVar[int] = 1

    level: float = 0.5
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
        return quantiles(rows.target, rows.weights, self.level)

    def slope(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return special.expit((predictor - target) / self.bandwidth) - self.level

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return (1 - POOLED) * _kernel(target - predictor, self.bandwidth) + POOLED * self.density

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        old, new = (
            np.log1p(np.exp(-np.abs(at - target) / self.bandwidth)) for at in (before, after)
        )
        hinge = np.maximum(after, target) - np.maximum(before, target)
        below = np.maximum(before, after) <= target  # where a far outlier must not cancel
        hinge = np.where(below, 0.0, hinge)
        return hinge - self.level * (after - before) + self.bandwidth * (new - old)

    def rescaled(self, predictor: np.ndarray, rows: Rows, size: int, count: float) -> Self:
        residuals, copies = rows.target - predictor, rows.copies
        gaps = np.abs(residuals - quantiles(residuals, copies, 1 / 2))
        # If half the residuals are tied, the others still need a bandwidth that can reach them.
        usual, wide = (quantiles(gaps, copies, level) for level in (1 / 2, _WIDE))
        spread = np.maximum(np.maximum(usual, (1 - _WIDE) * wide), self.least)
        bandwidth = spread * min((size + np.log(count + 1)) / count, 1) ** _RATE
        # One more row, at the kink, keeps the density positive however poor the fit.
        density = (copies @ _kernel(residuals, bandwidth) + _kernel(0, bandwidth)) / (
            copies.sum() + 1
        )
        return replace(self, bandwidth=bandwidth, density=density)

    def drift(self, other: Self) -> float:
        return float(np.abs(other.bandwidth / self.bandwidth - 1).max())

    def polished(
        self, columns: Columns, coef: np.ndarray, rows: Rows, bounded: np.ndarray
    ) -> np.ndarray:
        residuals = rows.target - columns.times(coef)
        steps = [
            self._exact_step(columns, residual, rows.weights, np.where(bounded, start, np.inf))
            for residual, start in zip(residuals.T, coef.T, strict=True)
        ]
        exact = coef + np.transpose(steps)  # with tied targets it may be zero, but for rounding
        return np.where(np.abs(exact) < _FINEST * np.abs(coef), 0.0, exact)

    def _exact_step(
        self, columns: Columns, residual: np.ndarray, weights: np.ndarray, room: np.ndarray
    ) -> np.ndarray:
        """Solve the dual linear program on the rows near the fit, the others keeping their side.

        Coefficient j may fall by at most `room[j]`.
        """
        weights = weights / np.median(weights[weights > 0])  # the tolerances are absolute
        order, count = np.argsort(np.abs(residual)), _NEAR * room.size
        bounded = np.isfinite(room)
        while True:
            near, far = order[:count], order[count:]
            unit = np.median(np.abs(residual[near])) or 1.0
            sides = weights * (self.level - (residual < 0))
            sides[near] = 0.0
            limits = np.outer(weights[near], [self.level - 1, self.level])
            found = optimize.linprog(
                np.append(-residual[near], room[bounded]) / unit,
                A_eq=np.hstack([columns.take(near).T, np.eye(room.size)[:, bounded]]),
                b_eq=-columns.products(sides[:, None])[:, 0],
                bounds=np.vstack([limits, np.tile([0, np.inf], (bounded.sum(), 1))]),
            )
            if found.success:
                step = -unit * found.eqlin.marginals
                step = np.where(step + room < _FINEST * unit, -room, step)
                moved = residual - columns.times(step[:, None])[:, 0]
                if not np.any(sides[far] * moved[far] < 0):
                    return step
            elif far.size == 0:
                raise ValueError(f"The quantile fit failed: {found.message} Try loss='huber'.")
            count *= 2


def _kernel(residuals: Any, bandwidth: Any) -> np.ndarray:
    below = special.expit(residuals / bandwidth)
    return below * (1 - below) / bandwidth
