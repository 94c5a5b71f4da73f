"""Sparse logistic regression."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets, unique_labels

from sdgrad.estimators._base import SparseModel
from sdgrad.estimators._inputs import check_offset, check_weights
from sdgrad.estimators._losses.logistic import Logistic
from sdgrad.estimators._solver.task import Data


class Classifier(ClassifierMixin, SparseModel):
    """What does not depend on how the size is chosen."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a data frame, a sparse matrix or a memory map, forgetting the past."""
        with self._all_or_nothing(X):
            X, y = self._validate(X, y, reset=True)
            check_classification_targets(y)
            self.classes_ = np.unique(y)
            data = self._data(X, y, sample_weight)
            if np.unique(y[data.weights > 0]).size == 1:
                raise ValueError("y has only one class among the rows with positive weight.")
            self._fit(Logistic(), data)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Each class's score, or for two classes the log-odds of the second."""
        scores = self._predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label of each row."""
        likeliest = self._scores(X).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`."""
        return special.softmax(self._scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, finite however unlikely the class."""
        return special.log_softmax(self._scores(X), axis=1)

    def _scores(self, X: Any) -> np.ndarray:
        scores = self._predictor(X)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

    def _data(self, X: Any, y: np.ndarray, sample_weight: Any) -> Data:
        if self.positive is True and self.classes_.size > 2:
            raise ValueError(
                "positive=True needs two classes: with more, only differences between classes "
                "have a sign. Wrap the estimator in OneVsRestClassifier."
            )
        indicators = self.classes_[:, None] == y
        known = indicators.any(axis=0)
        if not known.all():
            raise ValueError(f"y holds {y[~known][0]}, which is not in classes {self.classes_}.")
        target = (indicators[1:] if self.classes_.size == 2 else indicators).T.astype(float, "C")
        return Data(X, target, check_weights(sample_weight, len(y)), check_offset(None, len(y), 1))

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_ = coef, intercept

    def _outputs(self) -> list[str]:
        if self.classes_.size == 2:
            return [f"Log-odds of {self.classes_[1]} against {self.classes_[0]}"]
        return [f"Class {label}, against the mean of all classes" for label in self.classes_]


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
        with self._all_or_nothing(X):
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
            self._partial_fit(Logistic(), self._data(X, y, sample_weight))
        return self
