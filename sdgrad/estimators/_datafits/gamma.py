"""Positive amounts whose spread grows with their mean, the exponential of the predictor."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sdgrad.estimators._datafits.base import POOLED, Loss, Rows


@dataclass(frozen=True, eq=False)
class Gamma(Loss):
    def baseline(self, rows: Rows) -> np.ndarray:
        shares = rows.weights[:, None] / rows.total
        return special.logsumexp(np.log(rows.target) - rows.offset, axis=0, b=shares)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def derivative(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return 1 - target * np.exp(-predictor)

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return (1 - POOLED) * target * np.exp(-predictor) + POOLED

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        move = after - before
        larger = target * np.exp(-np.minimum(before, after))
        return move + np.sign(move) * larger * np.expm1(-np.abs(move))
