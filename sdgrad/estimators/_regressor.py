"""Sparse regression."""

from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, column_or_1d

from sdgrad.estimators._base import SparseModel
from sdgrad.estimators._inputs import check_activation, check_offset, check_weights
from sdgrad.estimators._losses.base import Loss
from sdgrad.estimators._losses.gamma import Gamma
from sdgrad.estimators._losses.huber import Huber
from sdgrad.estimators._losses.poisson import Poisson
from sdgrad.estimators._losses.quantile import Quantile
from sdgrad.estimators._losses.squared import Squared
from sdgrad.estimators._solver.task import Data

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
        if not reset and target.shape[1] != (before := np.size(self.intercept_)):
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


class SparseRegressor(Regressor):
    """The regression of y on `X @ coef_ + intercept_ + offset`, with few features.

    Features are standardised inside, without copying X, and coefficients are in X's units.

    Args:
        n_nonzero: How many features to keep, or how many groups if `groups` is given.
            `"auto"` chooses by the extended Bayesian information criterion.
        loss: `"squared"`; `"huber"` for targets with outliers, with a threshold of 1.345 times a
            robust estimate of the noise; `"poisson"` for counts and `"gamma"` for positive
            amounts, both with a log link; or `"quantile"`.
        activation: An increasing function of each entry of an array, in NumPy or JAX, for the
            model `y = activation(predictor) + noise`. The fit makes the residuals uncorrelated
            with the chosen features, a convex problem.
        groups: A label for each feature. Features that share one enter and leave together.
        fit_intercept: Whether to fit an intercept, which does not count towards `n_nonzero`.
        max_iter: The most rounds in a search for the support. Each round reads X once.
        random_state: Seeds the rows sampled from large data, and the order of a stream's rows.
        always_keep: Features that stay in the model and do not count towards `n_nonzero`, as
            indices, column names or a mask.
        positive: Whether the coefficients must be non-negative.
        quantile: The level that `loss="quantile"` predicts.

    Attributes:
        coef_: The coefficients, of shape `(n_features,)` or `(n_targets, n_features)`.
        intercept_: The intercept, or one for each target.
        standard_errors_: Sandwich standard errors of `coef_`, conditional on the support.
        support_: The indices of the features with non-zero coefficients, shared by all targets.
        n_nonzero_: How many features or groups those are, besides `always_keep`.
        n_iter_: The rounds that the fit took.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(100, 1000))
        >>> model = SparseRegressor().fit(X, 3 * X[:, 7] - 2 * X[:, 500] + 1)
        >>> model.support_, model.coef_[model.support_].round(6)
        (array([  7, 500]), array([ 3., -2.]))
    """

    def __init__(
        self,
        n_nonzero: int | str = "auto",
        *,
        loss: str = "squared",
        activation: Callable[[Any], Any] | None = None,
        groups: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 100,
        random_state: Any = None,
        always_keep: Any = None,
        positive: bool = False,
        quantile: float = 0.5,
    ) -> None:
        self._set_parameters(locals())

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Learn from the next chunk of a stream. The first call after `fit` starts a new one."""
        with self._all_or_nothing(X):
            loss, data = (
                self._loss(),
                self._data(X, y, sample_weight, offset, not hasattr(self, "coef_")),
            )
            self._partial_fit(loss, data, loss=self.loss, quantile=self.quantile)
        return self
