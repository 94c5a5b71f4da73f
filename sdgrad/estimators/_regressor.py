"""Sparse regression."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_array

from sdgrad.estimators._base import SparseModel
from sdgrad.estimators._inputs import check_activation, check_weights, on_host
from sdgrad.estimators._losses import Regression
from sdgrad.estimators._whole import Solution


class SparseRegressor(RegressorMixin, SparseModel):
    """The regression `y = activation(X @ coef_ + intercept_) + noise` with few features.

    Features are standardised inside, without copying X, and coefficients are in X's units.

    Args:
        n_nonzero: How many features to keep, or how many groups if `groups` is given.
            `"auto"` chooses by the extended Bayesian information criterion.
        loss: `"squared"`, or `"huber"` for targets with outliers. Huber's threshold is 1.345
            times a robust estimate of the noise level.
        activation: An increasing function of each entry of an array, in NumPy or JAX. The fit
            makes the residuals uncorrelated with the chosen features, a convex problem.
        groups: A label for each feature. Features that share one enter and leave together.
        fit_intercept: Whether to fit an intercept, which does not count towards `n_nonzero`.
        max_iter: The most rounds in a search for the support. Each round reads X once.
        random_state: Seeds the rows sampled from large data, and the order of a stream's rows.

    Attributes:
        coef_: The coefficients, of shape `(n_features,)`.
        intercept_: The intercept.
        support_: The indices of the features with non-zero coefficients.
        n_nonzero_: How many features or groups those are.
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
    ) -> None:
        self.n_nonzero = n_nonzero
        self.loss = loss
        self.activation = activation
        self.groups = groups
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a data frame, a sparse matrix or a memory map, forgetting the past."""
        with self._all_or_nothing():
            self._fit(*self._prepare(X, y, sample_weight, reset=True))
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from the next chunk of a stream. The first call after `fit` starts a new one."""
        with self._all_or_nothing():
            self._partial_fit(*self._prepare(X, y, sample_weight, not hasattr(self, "coef_")))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected target of each row."""
        predictor = self._predictor(X)[:, 0]
        return predictor if self.activation is None else on_host(self.activation)(predictor)

    def _prepare(
        self, X: Any, y: Any, sample_weight: Any, reset: bool
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        X, y = self._validate(X, y, reset)
        target = check_array(y[:, None], dtype=float, input_name="y")
        return X, target, check_weights(sample_weight, len(target))

    def _loss(self) -> Regression:
        if self.loss not in ("squared", "huber"):
            raise ValueError(f"loss must be 'squared' or 'huber', not {self.loss!r}.")
        return Regression(check_activation(self.activation), robust=self.loss == "huber")

    def _store(self, solution: Solution) -> None:
        self.coef_ = solution.coef[:, 0]
        self.intercept_ = float(solution.intercept[0])
