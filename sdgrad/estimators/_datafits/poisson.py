"""Counts and rates, whose mean is the exponential of the predictor."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from sdgrad.estimators._datafits.base import TRACE, Loss, Rows


@dataclass(frozen=True, eq=False)
class Poisson(Loss):
    """Its noise level is estimated, so overdispersed counts do not make noise look significant."""

    separable: ClassVar[bool] = True

    def prepared(self, rows: Rows) -> tuple[Self, Rows]:
        absent = rows.weights @ rows.target == 0
        return self, rows._replace(target=rows.target + absent * TRACE / rows.total)

    def baseline(self, rows: Rows) -> np.ndarray:
        exposure = special.logsumexp(rows.offset, axis=0, b=rows.weights[:, None])
        return np.log(rows.weights @ rows.target) - exposure

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        move = after - before
        # Factored about the larger end, so that neither underflow nor cancellation hides a rise.
        rise = -np.sign(move) * np.exp(np.maximum(before, after)) * np.expm1(-np.abs(move))
        return rise - target * move
