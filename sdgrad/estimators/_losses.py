"""Convex losses of the linear predictor, an array with a row per sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

Activation = Callable[[np.ndarray], np.ndarray]

_HUBER = 1.345  # 95% efficient under Gaussian noise
_CLIPPED_VARIANCE = 0.7102  # E min(z², 1.345²) for a standard normal z
_NODES, _NODE_WEIGHTS = special.roots_sh_legendre(4)


@dataclass(frozen=True)
class Loss:
    """A loss known by its derivatives and by its differences, which keep their precision."""

    # Whether the noise level is part of the model, as it is for class probabilities.
    calibrated: ClassVar[bool] = False

    @property
    def quadratic(self) -> bool:
        return False

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """The expected target."""
        raise NotImplementedError

    def slope(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        """First derivatives."""
        raise NotImplementedError

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The diagonal of each row's second derivatives."""
        raise NotImplementedError

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Each row's loss at `after` less its loss at `before`."""
        raise NotImplementedError

    def rescaled(
        self, predictor: np.ndarray, target: np.ndarray, weights: np.ndarray, freedom: float
    ) -> Self:
        """This loss suited to the residuals, which keep a share `freedom` of the noise."""
        return self


@dataclass(frozen=True)
class Regression(Loss):
    """The loss whose slope is the residual `activation(predictor) - y`, clipped if robust."""

    activation: Activation | None = None
    robust: bool = False
    threshold: float = np.inf

    @property
    def quadratic(self) -> bool:
        return self.activation is None and not self.robust

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor if self.activation is None else self.activation(predictor)

    def slope(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        residual = self.mean(predictor) - target
        return residual.clip(-self.threshold, self.threshold) if self.robust else residual

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        curvature = np.ones_like(predictor)
        if self.activation is not None:
            # Differences serve NumPy and JAX functions alike, and only steer the steps.
            step = 1e-5 * (1 + np.abs(predictor))
            rise = self.activation(predictor + step) - self.activation(predictor - step)
            curvature = np.maximum(rise / (2 * step), 0.0)
            curvature += 1e-9 * (curvature.mean() or 1.0)
        if self.robust:
            # Outliers have none, but a trace of it keeps the Hessian invertible.
            excess = np.abs(self.mean(predictor) - target) / self.threshold
            curvature *= np.where(excess <= 1, 1.0, 0.02 / np.maximum(excess, 1))
        return curvature

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        move = after - before
        if self.activation is not None:
            # The activation's primitive is unknown, so integrate the slope along the move.
            slopes = (self.slope(before + node * move, target) for node in _NODES)
            return (move * sum(w * s for w, s in zip(_NODE_WEIGHTS, slopes, strict=True)))[:, 0]
        first, last = self.slope(before, target), self.slope(after, target)
        if not self.robust:
            return (move * (first + last) / 2)[:, 0]
        return (move * last + (last - first) * (before - target - (first + last) / 2))[:, 0]

    def rescaled(
        self, predictor: np.ndarray, target: np.ndarray, weights: np.ndarray, freedom: float
    ) -> Self:
        """Huber's second proposal: the scale at which clipped residuals have normal variance."""
        if not self.robust:
            return self
        squares = ((self.mean(predictor) - target)[:, 0]) ** 2
        order = np.argsort(squares)
        squares, weights = squares[order], weights[order]
        inside, outside = np.cumsum(weights * squares), np.maximum(1 - np.cumsum(weights), 0)
        share = _CLIPPED_VARIANCE / _HUBER**2
        last = np.flatnonzero(inside + outside * squares >= share * squares).max(initial=0)
        if inside[last] > 0 and share > outside[last]:
            threshold = np.sqrt(inside[last] / (share - outside[last]))
        else:  # most residuals are exactly zero, as with a target that is mostly one value
            threshold = np.sqrt(inside[-1]) or 1.0
        floor = 1e-12 * np.sqrt(weights @ predictor[order, 0] ** 2)
        return replace(self, threshold=float(max(threshold / np.sqrt(freedom), floor)))


@dataclass(frozen=True)
class Logistic(Loss):
    """Cross-entropy: one column of log-odds for two classes, otherwise a column per class."""

    calibrated: ClassVar[bool] = True

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        if predictor.shape[1] == 1:
            return special.expit(predictor)
        odds = np.exp(_less_largest(predictor))
        return (odds / odds.sum(axis=0)).T

    def slope(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return self.mean(predictor) - target

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        probability = self.mean(predictor)
        return probability * (1 - probability) + 1e-14

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        return self.value(after, target) - self.value(before, target)

    def value(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        if predictor.shape[1] == 1:
            hinge = np.maximum(predictor, 0) - target * predictor
            return (hinge + np.log1p(np.exp(-np.abs(predictor))))[:, 0]
        shifted = _less_largest(predictor)
        return np.log(np.exp(shifted).sum(axis=0)) - (shifted * target.T).sum(axis=0)


def _less_largest(predictor: np.ndarray) -> np.ndarray:
    """Scores less their row's largest, transposed: NumPy reduces short rows slowly."""
    scores = np.ascontiguousarray(predictor.T)
    return scores - scores.max(axis=0)
