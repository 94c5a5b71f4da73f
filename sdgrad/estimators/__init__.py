"""Sparse linear models with scikit-learn's interface. They need the `sklearn` extra."""

# ruff: noqa: E402
# The classes stand here because a pickle names a class by its module, and only this one is public.

from collections.abc import Callable
from typing import Any, Self

from sdgrad import _extras

_extras.load("sklearn", "sdgrad.estimators", "sklearn")

import numpy as np
from sklearn.utils.multiclass import unique_labels

from sdgrad.estimators._classifier import Classifier
from sdgrad.estimators._cox import Survival
from sdgrad.estimators._cv import Validated
from sdgrad.estimators._datafits.logistic import Logistic
from sdgrad.estimators._inputs import activation_values
from sdgrad.estimators._regressor import Regressor

__all__ = [
    "SparseClassifier",
    "SparseClassifierCV",
    "SparseCox",
    "SparseRegressor",
    "SparseRegressorCV",
]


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
        with self._all_or_nothing(X) as journal:
            loss, first = self._loss(), not hasattr(self, "n_features_in_")
            data = self._data(X, y, sample_weight, offset, reset=first)
            settings = {"loss": self.loss, "quantile": self.quantile}
            self._partial_fit(loss, data, journal, activation=activation_values(loss), **settings)
        return self


class SparseClassifier(Classifier):
    """Logistic regression with few features, which all the classes share.

    Features are standardised inside, without copying X, and coefficients are in X's units. They
    maximise the likelihood on their support. Where classes separate and it has no maximum, a
    normal prior with standard deviation 2 on the effect of each feature keeps them finite.

    Args:
        n_nonzero: How many features to keep, or how many groups if `groups` is given.
            `"auto"` chooses by the extended Bayesian information criterion.
        groups: A label for each feature. Features that share one enter and leave together.
        fit_intercept: Whether to fit intercepts, which do not count towards `n_nonzero`.
        max_iter: The most rounds in a search for the support. Each round reads X once.
        random_state: Seeds the rows sampled from large data, and the order of a stream's rows.
        always_keep: Features that stay in the model and do not count towards `n_nonzero`, as
            indices, column names or a mask.
        positive: Whether the coefficients must be non-negative. It needs two classes.

    Attributes:
        classes_: The labels, sorted.
        coef_: The coefficients: a row for each class, or one row for two classes.
        intercept_: The intercept of each row of `coef_`.
        standard_errors_: Sandwich standard errors of `coef_`, conditional on the support.
        support_: The indices of the features with non-zero coefficients.
        n_nonzero_: How many features or groups those are, besides `always_keep`.
        n_iter_: The rounds that the fit took.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(200, 1000))
        >>> model = SparseClassifier().fit(X, np.where(X[:, 7] > X[:, 500], "up", "down"))
        >>> model.support_
        array([  7, 500])
    """

    def __init__(
        self,
        n_nonzero: int | str = "auto",
        *,
        groups: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 100,
        random_state: Any = None,
        always_keep: Any = None,
        positive: bool = False,
    ) -> None:
        self._set_parameters(locals())

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn from the next chunk of a stream. The first call after `fit` starts a new one.

        The first call needs `classes`, every label that the stream will hold.
        """
        with self._all_or_nothing(X) as journal:
            first = not hasattr(self, "classes_")
            X, y = self._validate(X, y, reset=first)
            if first and classes is None:
                raise ValueError("classes must be passed on the first call to partial_fit.")
            if first:
                self.classes_ = unique_labels(classes)
                if self.classes_.size < 2:
                    raise ValueError("classes holds only one class, or none.")
            elif classes is not None and not np.array_equal(np.unique(classes), self.classes_):
                raise ValueError(f"classes is {classes}, but was {self.classes_} at first.")
            self._partial_fit(Logistic(), self._data(X, y, sample_weight), journal)
        return self


class SparseCox(Survival):
    """Cox's model of survival, `hazard = baseline(t) * exp(X @ coef_)`, with few features.

    The coefficients maximise the partial likelihood on their support, with Efron's treatment of
    ties. `y` is a record array of `(event, time)` as in scikit-survival, or two such columns, or
    just the times if none is censored.

    Args:
        n_nonzero: How many features to keep, or how many groups if `groups` is given.
            `"auto"` chooses by the extended Bayesian information criterion.
        groups: A label for each feature. Features that share one enter and leave together.
        max_iter: The most rounds in a search for the support. Each round reads X once.
        random_state: Seeds the rows sampled from large data.
        always_keep: Features that stay in the model and do not count towards `n_nonzero`, as
            indices, column names or a mask.
        positive: Whether the coefficients must be non-negative.

    Attributes:
        coef_: The logarithms of the hazard ratios, of shape `(n_features,)`.
        standard_errors_: Lin and Wei's standard errors of `coef_`, conditional on the support.
        event_times_: The distinct times of the events, where the curves step.
        support_: The indices of the features with non-zero coefficients.
        n_nonzero_: How many features or groups those are, besides `always_keep`.
        n_iter_: The rounds that the fit took.

    Examples:
        >>> import numpy as np
        >>> random = np.random.default_rng(0)
        >>> X = random.normal(size=(300, 1000))
        >>> life = random.exponential(np.exp(X[:, 500] - X[:, 7]))
        >>> y = np.rec.fromarrays([life < 2, life.clip(max=2)], names="event,time")
        >>> SparseCox().fit(X, y).support_
        array([  7, 500])
    """

    def __init__(
        self,
        n_nonzero: int | str = "auto",
        *,
        groups: Any = None,
        max_iter: int = 100,
        random_state: Any = None,
        always_keep: Any = None,
        positive: bool = False,
    ) -> None:
        self._set_parameters(locals())


class SparseRegressorCV(Validated, Regressor):
    """`SparseRegressor` with its size, and a shrinkage, chosen by cross-validation.

    For each shrinkage, the support grows along one warm-started path. Each size takes the heaviest
    shrinkage within a standard error of its best held-out loss, and the best size is kept.
    Parameters and attributes that are not listed here are those of `SparseRegressor`.

    Args:
        max_nonzero: The largest size to try. The path ends earlier once growth no longer helps.
        shrinkages: The ridges to try, or pairs `(ridge, threshold)`. A ridge is relative to a
            feature's own curvature: at 1, a lone coefficient is halved, and one that is mostly
            zero is shrunk more. A threshold takes that share of the best excluded feature's score
            from each score: at 1, that is the lasso's shrinkage.
        cv: A number of shuffled folds, a scikit-learn splitter, or pairs of row indices. For
            grouped rows, pass `list(GroupKFold().split(X, y, groups))`.
        random_state: Seeds the folds. Without it they are always the same.

    Attributes:
        shrinkage_: The chosen ridge and threshold.
        sizes_, shrinkages_: Those that were tried.
        cv_losses_: The mean held-out loss less the empty model's, by shrinkage, size and fold.
        coef_path_: `coef_` at each of `sizes_`, with the chosen shrinkage. Only the chosen size is
            solved to full precision.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> model = SparseRegressorCV().fit(*load_diabetes(return_X_y=True))
        >>> model.sizes_
        array([ 1,  2,  3,  4,  5,  6,  8, 10])
    """

    def __init__(
        self,
        max_nonzero: int | None = None,
        *,
        shrinkages: Any = None,
        cv: Any = 5,
        loss: str = "squared",
        activation: Callable[[Any], Any] | None = None,
        groups: Any = None,
        fit_intercept: bool = True,
        random_state: Any = None,
        always_keep: Any = None,
        positive: bool = False,
        quantile: float = 0.5,
    ) -> None:
        self._set_parameters(locals())


class SparseClassifierCV(Validated, Classifier):
    """`SparseClassifier` with its size, and a shrinkage, chosen by cross-validated log loss.

    The parameters and attributes that it adds are those of `SparseRegressorCV`. A number of folds
    is stratified.

    Examples:
        >>> from sklearn.datasets import load_breast_cancer
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> SparseClassifierCV().fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.94
        True
    """

    def __init__(
        self,
        max_nonzero: int | None = None,
        *,
        shrinkages: Any = None,
        cv: Any = 5,
        groups: Any = None,
        fit_intercept: bool = True,
        random_state: Any = None,
        always_keep: Any = None,
        positive: bool = False,
    ) -> None:
        self._set_parameters(locals())
