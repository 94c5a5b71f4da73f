"""What the regressors share."""

from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, column_or_1d

from sdgrad.estimators._base import SparseModel
from sdgrad.estimators._datafits.base import Loss
from sdgrad.estimators._datafits.gamma import Gamma
from sdgrad.estimators._datafits.huber import Huber
from sdgrad.estimators._datafits.poisson import Poisson
from sdgrad.estimators._datafits.quantile import Quantile
from sdgrad.estimators._datafits.squared import Squared
from sdgrad.estimators._inputs import (
    check_activation,
    check_offset,
    check_weights,
)
from sdgrad.estimators._solvers.task import Data

_LOSSES = "squared", "huber", "poisson", "gamma", "quantile"


class Regressor(RegressorMixin, SparseModel):
    """What does not depend on how the size is chosen."""

    loss: str
    activation: Callable[[Any], Any] | None
    quantile: float

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit to an array, a data frame, a sparse matrix or a memory map, forgetting the past.

        `y` may have a column for each of several targets. `offset` is added to each row's linear
        predictor: for counts over an exposure, pass the exposure's logarithm.
        """
        with self._all_or_nothing(X):
            self._fit(self._loss(), self._data(X, y, sample_weight, offset, reset=True))
        return self

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The expected target of each row, or its quantile. Without `offset`, that is zero."""
        predictor = self._predictor(X)
        with np.errstate(over="ignore"):
            mean = self._loss().mean(predictor + check_offset(offset, *predictor.shape))
        return mean[:, 0] if self.coef_.ndim == 1 else mean

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The R² of `predict`."""
        predicted = self.predict(X, offset)
        unit = np.abs(np.asarray(y, dtype=float)).max()  # so that no square overflows
        unit = np.ldexp(1.0, np.frexp(unit)[1] - 1)
        return r2_score(np.asarray(y, float) / unit, predicted / unit, sample_weight=sample_weight)

    def _data(self, X: Any, y: Any, sample_weight: Any, offset: Any, reset: bool) -> Data:
        X, y = self._validate(X, y, reset=reset, multi_output=True)
        y = check_array(y, dtype=float, ensure_2d=False, input_name="y")
        target = y if y.ndim == 2 and y.shape[1] > 1 else column_or_1d(y, warn=True)[:, None]
        if not reset and target.shape[1] != (before := self._targets):
            raise ValueError(f"y has {target.shape[1]} targets, but had {before} at first.")
        row = target.min(axis=1).argmin()
        if self.loss == "poisson" and target.min() < 0:
            raise ValueError(
                f"y is negative in row {row}, but loss='poisson' needs counts or rates. "
                "Correct it, or choose another loss."
            )
        if self.loss == "gamma" and target.min() <= 0:
            raise ValueError(
                f"y is zero or negative in row {row}, but loss='gamma' needs positive values. "
                "For amounts that may be zero, use loss='poisson'."
            )
        return Data(
            X, target, check_weights(sample_weight, len(y)), check_offset(offset, *target.shape)
        )

    def _loss(self) -> Loss:
        if self.loss not in _LOSSES:
            raise ValueError(
                f"loss must be one of {', '.join(map(repr, _LOSSES))}, not {self.loss!r}."
            )
        if not (isinstance(self.quantile, Real) and 0 < self.quantile < 1):
            raise ValueError(f"quantile must lie strictly between 0 and 1, not {self.quantile!r}.")
        if self.loss in ("squared", "huber"):
            return (Huber if self.loss == "huber" else Squared)(check_activation(self.activation))
        if self.activation is not None:
            raise ValueError(f"activation needs loss='squared' or 'huber', not {self.loss!r}.")
        if self.loss == "quantile":
            return Quantile(float(self.quantile))
        return Poisson() if self.loss == "poisson" else Gamma()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in ("poisson", "gamma")
        # Every loss takes many targets, but scikit-learn's check of that passes negative ones.
        tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags
