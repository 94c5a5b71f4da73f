"""What the estimators share: input, fitting, prediction, reporting and pickling."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from sdgrad.estimators import _inputs, _pickles, _report
from sdgrad.estimators._losses.base import Loss
from sdgrad.estimators._matrix.design import NotFiniteError
from sdgrad.estimators._matrix.tiles import linear
from sdgrad.estimators._solver import stream
from sdgrad.estimators._solver.task import Data, Solution, Task
from sdgrad.estimators._solver.whole import fit_whole

_CALLER = 4  # frames from a warning up to the user's code
_MILD = 15  # doubtful features times the repeats of a row: a few at twofold are no surprise


class SparseModel(BaseEstimator):
    """A linear predictor with few features. Subclasses supply the loss and the target."""

    n_nonzero: int | str
    groups: Any
    fit_intercept: bool
    max_iter: int
    random_state: Any
    always_keep: Any
    positive: bool
    coef_: np.ndarray
    intercept_: Any
    _time_unit: str | None = None  # pickles before format 3 have none

    def _set_parameters(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's `locals()` unchanged, as scikit-learn requires."""
        for name, value in arguments.items():
            if value is not self:
                setattr(self, name, value)

    @property
    def standard_errors_(self) -> np.ndarray:
        """Sandwich standard errors, shaped like `coef_` and conditional on the support."""
        check_is_fitted(self, "coef_")
        return self._spread(self._errors[1:]).reshape(self.coef_.shape)

    def summary(self) -> str:
        """A table of the coefficients by name, with their standard errors and 95% intervals.

        These are conditional on the support: they take no account of the search that chose it.
        """
        check_is_fitted(self, "coef_")
        names = self._names(self.support_)
        coef = np.atleast_2d(self.coef_)[:, self.support_].T
        coef = np.vstack([np.broadcast_to(self.intercept_, coef.shape[1]), coef])
        first = 0 if self.fit_intercept else 1
        title = f"{type(self).__name__}: {self.support_.size} of {self.n_features_in_} features"
        if any(getattr(self, "shrinkage_", ())):
            title += "\nShrinkage biases the coefficients and intervals to zero."
        table = ["intercept", *names][first:], self._outputs(), coef[first:], self._errors[first:]
        return _report.report(title, *table, self.n_features_in_)

    def _names(self, features: np.ndarray) -> list[str]:
        names = getattr(self, "feature_names_in_", None)
        return [f"x{j}" if names is None else str(names[j]) for j in features]

    def _outputs(self) -> list[str]:
        """A heading for each output's table."""
        return [f"Target {k}" for k in range(len(self.coef_))] if self.coef_.ndim > 1 else [""]

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        """Set `coef_` and `intercept_` in the shapes that scikit-learn's own models use."""
        single = len(coef) == 1
        self.coef_, self.intercept_ = (
            (coef[0], float(intercept[0])) if single else (coef, intercept)
        )

    @contextmanager
    def _all_or_nothing(self, X: Any) -> Iterator[None]:
        """Leave the model as it was if the input is refused or the fit interrupted."""
        before = dict(self.__dict__)
        try:
            with self._naming_columns(X):
                yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    @contextmanager
    def _naming_columns(self, X: Any) -> Iterator[None]:
        try:
            yield
        except NotFiniteError as error:
            (column,), names = error.args, getattr(X, "columns", None)
            raise ValueError(
                "X contains NaN, infinity or a value too large to square, in column "
                f"{column if names is None else list(names)[column]!r}. Fill in missing values, "
                "for example with SimpleImputer, or leave out those rows or that column."
            ) from None

    def _validate(self, X: Any, y: Any = "no_validation", *, reset: bool, **options: Any) -> Any:
        """X, or X and y. `fit` checks X for NaN as it reads it, which saves a pass."""
        _inputs.check_missing("X", X)
        _inputs.check_missing("y", y)
        options |= {"accept_sparse": ("csr", "csc"), "ensure_all_finite": False}
        if _inputs.is_plain(X, y):  # scikit-learn's checks would cost more than a small chunk
            unnamed = not (reset or hasattr(self, "feature_names_in_"))
            if unnamed and X.shape[1] == self.n_features_in_:
                return _inputs.numeric(X), y
            options["skip_check_array"] = True
        try:
            found = validate_data(self, X, y, reset=reset, **options)
            if isinstance(found, tuple):
                return self._numeric(found[0], reset), found[1]
            return self._numeric(found, reset)
        except (TypeError, ValueError):
            _inputs.check_frame(X)
            raise

    def _numeric(self, X: Any, reset: bool) -> Any:
        """Dates and durations count in the unit of those that were fitted."""
        if reset:
            self._time_unit = X.dtype.str if X.dtype.kind in "mM" else None
        elif self._time_unit and X.dtype.kind in "mM":
            X = X.astype(self._time_unit)
        return _inputs.numeric(X)

    def _task(self, loss: Loss) -> Task:
        features, names = self.n_features_in_, getattr(self, "feature_names_in_", None)
        groups = _inputs.check_groups(self.groups, features)
        kept = _inputs.check_kept(self.always_keep, features, names)
        units = features - kept.size
        if groups is not None:
            units = groups.max() + 1 - np.unique(groups[kept]).size
            kept = np.flatnonzero(np.isin(groups, groups[kept]))
        size = _inputs.check_size(self.n_nonzero, units, groups is not None, kept.size > 0)
        intercept = _inputs.check_flag("fit_intercept", self.fit_intercept)
        positive = _inputs.check_flag("positive", self.positive)
        if not _inputs.is_count(self.max_iter):
            raise ValueError(f"max_iter must be a positive integer, not {self.max_iter!r}.")
        return Task(loss, size, int(units), groups, kept, intercept, positive, self.max_iter)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(np.iinfo(np.int32).max))

    def _fit(self, loss: Loss, data: Data) -> None:
        _require_weight(data)
        task = self._task(loss)
        self.__dict__.pop("_stream", None)
        self._adopt(task, self._solve(task, data))

    def _solve(self, task: Task, data: Data) -> Solution:
        return fit_whole(task, data, self._seed())

    def _partial_fit(self, loss: Loss, data: Data, /, **settings: Any) -> None:
        _inputs.check_finite(data.X)
        task = self._task(loss)
        settings |= {"n_nonzero": self.n_nonzero, "groups": task.groups, "always_keep": task.kept}
        settings |= {"fit_intercept": task.intercept, "positive": task.positive}
        if not hasattr(self, "_stream"):
            _require_weight(data)
            self._stream = stream.Stream(settings, self._seed())
        for name, value in settings.items():
            if not np.array_equal(value, self._stream.settings[name]):
                raise ValueError(f"{name} changed in mid-stream; start again with a new estimator.")
        self._stream, solution = stream.extend(self._stream, task, data)
        if solution is not None:
            self._adopt(task, solution)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """Values on the support, as a row for each output and a column for each feature."""
        full = np.zeros((values.shape[1], self.n_features_in_))
        full[:, self.support_] = values.T
        return full

    def _adopt(self, task: Task, solution: Solution) -> None:
        if not (np.isfinite(solution.coef).all() and np.isfinite(solution.intercept).all()):
            raise ValueError("The fit overflowed. Bring X, y and any offset to moderate units.")
        self.support_ = solution.support
        self._store(self._spread(solution.coef), solution.intercept)
        self._errors = np.vstack([solution.intercept_errors, solution.errors])
        self.n_nonzero_ = task.count(solution.support)
        self.n_iter_ = solution.rounds
        if not solution.converged:
            warnings.warn(
                f"{type(self).__name__} did not converge. If the support was still changing after "
                f"max_iter = {self.max_iter} rounds, raise max_iter; otherwise check that the "
                "model can reach the targets, which a bounded activation may not.",
                ConvergenceWarning,
                stacklevel=_CALLER,
            )
        if self._is_tested(task) and (doubtful := _owed_to_repeats(task, solution)):
            warnings.warn(
                f"sample_weight holds whole numbers, which count repeated rows, and {doubtful} of "
                f"the {solution.support.size} features kept are significant only for that reason. "
                "For survey or class weights, pass sample_weight / sample_weight.sum() instead, "
                "or give n_nonzero.",
                stacklevel=_CALLER,
            )

    def _is_tested(self, task: Task) -> bool:
        """Whether the size rests on the features' significance."""
        return task.size is None

    def _predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        matrix = self._validate(X, reset=False)
        with self._naming_columns(X):
            _inputs.check_finite(matrix)
        return self._linear(matrix)

    def _linear(self, X: Any) -> np.ndarray:
        return linear(X, np.atleast_2d(self.coef_)) + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return _pickles.stored(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_pickles.restored(state, type(self).__name__))


def _require_weight(data: Data) -> None:
    if not data.weights.any():
        raise ValueError("sample_weight is zero in every row.")


def _owed_to_repeats(task: Task, solution: Solution) -> int:
    """How many features would look like luck if whole-number weights were relative, if many."""
    reach = np.sqrt(2 * np.log(task.units + 1) * solution.repeats) * solution.errors
    doubtful = task.count(solution.support[(np.abs(solution.coef) < reach).all(axis=1)])
    return doubtful if doubtful > 1 and doubtful * solution.repeats > _MILD else 0
