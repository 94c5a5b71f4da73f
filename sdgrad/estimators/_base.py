"""What the regressor and the classifier share: input, fitting, prediction and pickling."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, assert_all_finite, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from sdgrad.estimators import _inputs, _stream
from sdgrad.estimators._design import linear
from sdgrad.estimators._losses import Loss
from sdgrad.estimators._whole import Solution, Task, fit_whole

_FORMAT = 1  # of pickles


class SparseModel(BaseEstimator):
    """A linear predictor with few features. Subclasses supply the loss and the target."""

    n_nonzero: int | str
    groups: Any
    fit_intercept: bool
    max_iter: int
    random_state: Any
    coef_: np.ndarray
    intercept_: Any

    def _loss(self) -> Loss:
        raise NotImplementedError

    def _store(self, solution: Solution) -> None:
        """Set `coef_` and `intercept_` in the shapes that scikit-learn's own models use."""
        raise NotImplementedError

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Leave the model as it was if the input is refused or the fit interrupted."""
        before = dict(self.__dict__)
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _validate(self, X: Any, y: Any, reset: bool) -> tuple[Any, np.ndarray]:
        # X is checked for NaN while its moments are taken, which saves a pass over it.
        X, y = validate_data(
            self, X, y, reset=reset, accept_sparse=("csr", "csc"), ensure_all_finite=False
        )
        return _numeric(X), y

    def _task(self, features: int) -> Task:
        labels = _inputs.check_groups(self.groups, features)
        size = _inputs.check_size(self.n_nonzero, labels, self.groups is not None)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        if not _inputs.is_count(self.max_iter):
            raise ValueError(f"max_iter must be a positive integer, not {self.max_iter!r}.")
        return Task(self._loss(), size, labels, bool(self.fit_intercept), self.max_iter)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _fit(self, X: Any, target: np.ndarray, weights: np.ndarray) -> None:
        if not weights.any():
            raise ValueError("sample_weight is zero in every row.")
        task = self._task(X.shape[1])
        solution = fit_whole(task, X, target, weights, self._seed())
        self.__dict__.pop("_stream", None)
        self._adopt(task, solution)

    def _partial_fit(self, X: Any, target: np.ndarray, weights: np.ndarray) -> None:
        assert_all_finite(X, input_name="X")
        task = self._task(X.shape[1])
        stream = getattr(self, "_stream", None) or _stream.begin(task, self._seed())
        self._stream, solution = _stream.extend(stream, task, X, target, weights)
        if solution is not None:
            self._adopt(task, solution)

    def _adopt(self, task: Task, solution: Solution) -> None:
        self._store(solution)
        self.support_ = np.flatnonzero(solution.coef.any(axis=1))
        self.n_nonzero_ = np.unique(task.labels[self.support_]).size
        self.n_iter_ = solution.rounds
        if not solution.converged:
            warnings.warn(
                f"{type(self).__name__} did not converge. If the support was still changing after "
                f"max_iter = {self.max_iter} rounds, raise max_iter; otherwise check that the "
                "model can reach the targets, which a bounded activation may not.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = _numeric(validate_data(self, X, reset=False, accept_sparse=("csr", "csc")))
        return linear(X, np.atleast_2d(self.coef_).T) + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_sdgrad_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_sdgrad_format", _FORMAT)
        if version > _FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format {version}, but this sdgrad "
                f"reads formats up to {_FORMAT}. Upgrade sdgrad to open it."
            )
        super().__setstate__(state)


def _numeric(X: Any) -> Any:
    """X itself, unless pandas left it as objects, or it is of a type that BLAS cannot widen."""
    if X.dtype.kind in "biu" or (X.dtype.kind == "f" and X.dtype.itemsize <= 8):
        return X
    return X.astype(float) if sparse.issparse(X) else np.asarray(X, dtype=float)
