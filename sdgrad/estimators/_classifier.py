"""What the classifiers share."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from sdgrad.estimators._base import SparseModel
from sdgrad.estimators._datafits.logistic import Logistic
from sdgrad.estimators._inputs import check_flag, check_offset, check_weights
from sdgrad.estimators._solvers.task import Data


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
        if check_flag("positive", self.positive) and self.classes_.size > 2:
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

    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[np.ndarray, Any]:
        return coef, intercept

    def _outputs(self) -> list[str]:
        if self.classes_.size == 2:
            return [f"Log-odds of {self.classes_[1]} against {self.classes_[0]}"]
        return [f"Class {label}, against the mean of all classes" for label in self.classes_]
