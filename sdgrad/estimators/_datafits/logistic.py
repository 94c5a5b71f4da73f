"""Cross-entropy: one column of log-odds for two classes, otherwise a column per class."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from sdgrad.estimators._datafits.base import TRACE, Loss, Rows
from sdgrad.estimators._design.columns import Columns

_UNANIMOUS = 1 - 1e-12  # up to rounding
_LEAST_CURVATURE = 1e-14  # keeps the Hessian invertible where every row is decided


@dataclass(frozen=True, eq=False)
class Logistic(Loss):
    fixed_dispersion: ClassVar[bool] = True
    separable: ClassVar[bool] = True

    def prepared(self, rows: Rows) -> tuple[Self, Rows]:
        absent = shares(rows) == 0
        if not absent.any():
            return self, rows
        lent = absent * TRACE / max(rows.total, 1)
        return self, rows._replace(target=(1 - lent.sum()) * rows.target + lent[: _outputs(rows)])

    def baseline(self, rows: Rows) -> np.ndarray:
        logs = np.log(shares(rows))
        return logs[:1] - logs[1] if _outputs(rows) == 1 else logs - logs.mean()

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        if predictor.shape[1] == 1:
            return 1 / (1 + np.exp(-predictor))  # several times as fast as SciPy's expit
        odds = np.exp(_less_largest(predictor))
        return (odds / odds.sum(axis=0)).T

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        probability = self.mean(predictor)
        return probability * (1 - probability) + _LEAST_CURVATURE

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        return _value(after, target) - _value(before, target)

    def couples(self, outputs: int) -> bool:
        return outputs > 1

    def separates(self, columns: Columns, rows: Rows) -> bool:
        counted = (rows.weights > 0).astype(float)
        agreement = columns.products((2 * rows.target - 1) * counted[:, None])
        return bool((_UNANIMOUS * columns.magnitudes(counted) < np.abs(agreement).T).any())


def shares(rows: Rows) -> np.ndarray:
    """Each class's share of the rows; of two classes, the one with a column comes first."""
    full = rows.target if _outputs(rows) > 1 else np.hstack([rows.target, 1 - rows.target])
    return rows.weights @ full / rows.total


def _outputs(rows: Rows) -> int:
    return rows.target.shape[1]


def _value(predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
    if predictor.shape[1] == 1:
        return np.maximum(predictor, 0) - target * predictor + np.log1p(np.exp(-np.abs(predictor)))
    shifted = _less_largest(predictor)
    return (target.T * (np.log(np.exp(shifted).sum(axis=0)) - shifted)).T


def _less_largest(predictor: np.ndarray) -> np.ndarray:
    """Scores less their row's largest, transposed: NumPy reduces short rows slowly."""
    scores = np.ascontiguousarray(predictor.T)
    return scores - scores.max(axis=0)
