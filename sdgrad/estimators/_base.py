"""What the estimators share: input, fitting, prediction, reporting and pickling."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from sdgrad.estimators import _inputs, _pickles, _report
from sdgrad.estimators._datafits.base import Loss
from sdgrad.estimators._design.design import NotFiniteError
from sdgrad.estimators._design.tiles import linear
from sdgrad.estimators._solvers.stream import buffer, sums
from sdgrad.estimators._solvers.task import Data, Solution, Task, Weights
from sdgrad.estimators._solvers.whole import fit_whole

_CALLER = 4  # frames from a warning up to the user's code
_TABLE = 20  # fewer rows than this are likely a table of counts, whose weights are repeats
# Whole-number weights divide the variances by some factor. Past the first of these, reading the
# standard errors warns. Past the second, so does fitting: a bootstrap's counts give about 2.
_NOTICEABLE, _SUSPICIOUS = 1.1, 3
_MILD = 15  # doubtful features times that factor: a few at twofold are no surprise
# A stream computes these when one of them is read.
_ANSWER = (
    "coef_",
    "intercept_",
    "support_",
    "n_nonzero_",
    "n_iter_",
    "_errors",
    "_notes",
    "_repeats",
)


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
    _time_unit: str | None

    def _set_parameters(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's `locals()` unchanged, as scikit-learn requires."""
        for name, value in arguments.items():
            if value is not self:
                setattr(self, name, value)

    @property
    def standard_errors_(self) -> np.ndarray:
        """Sandwich standard errors, shaped like `coef_` and conditional on the support."""
        check_is_fitted(self, "coef_")
        if self._repeats > _NOTICEABLE:
            _warn_of_repeats(self._repeats, _CALLER - 1)
        return _spread(self._errors[1:], self.support_, self.n_features_in_).reshape(
            self.coef_.shape
        )

    def summary(self) -> str:
        """A table of the coefficients by name, with their standard errors and 95% intervals.

        These are conditional on the support: they take no account of the search that chose it.
        """
        check_is_fitted(self, "coef_")
        if self._repeats > _NOTICEABLE:
            _warn_of_repeats(self._repeats, _CALLER - 1)
        names = self._names(self.support_)
        coef = np.atleast_2d(self.coef_)[:, self.support_].T
        coef = np.vstack([np.broadcast_to(self.intercept_, coef.shape[1]), coef])
        first = 0 if self.fit_intercept else 1
        title = f"{type(self).__name__}: {self.support_.size} of {self.n_features_in_} features"
        if any(getattr(self, "shrinkage_", ())):
            title += "\nShrinkage biases the coefficients and intervals to zero."
        table = ["intercept", *names][first:], self._outputs(), coef[first:], self._errors[first:]
        return _report.report(title, *table, self.n_features_in_, self._notes)

    def _names(self, features: np.ndarray) -> list[str]:
        names = getattr(self, "feature_names_in_", None)
        return [f"x{j}" if names is None else str(names[j]) for j in features]

    def _outputs(self) -> list[str]:
        """A heading for each output's table."""
        return [f"Target {k}" for k in range(len(self.coef_))] if self.coef_.ndim > 1 else [""]

    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[np.ndarray, Any]:
        """`coef_` and `intercept_` in the shapes that scikit-learn's own models use."""
        return (coef[0], float(intercept[0])) if len(coef) == 1 else (coef, intercept)

    @contextmanager
    def _all_or_nothing(self, X: Any) -> Iterator[sums.Journal]:
        """Leave the model as it was if the input is refused or the fit interrupted."""
        before = dict(self.__dict__)
        journal: sums.Journal = []
        try:
            with self._naming_columns(X):
                yield journal
        except BaseException:
            sums.undo(journal)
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
        _inputs.check_categories(X)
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
        for name in ("_stream", "_pending"):
            self.__dict__.pop(name, None)
        self._targets, weights = data.target.shape[1], Weights.of(data.weights)
        solution = self._solve(task, data)
        self._adopt(task, solution, weights)
        self._warn_of(solution.converged, solution.faithful)
        if _is_suspicious(weights) or (
            self._is_tested(task) and _owes_much(task, solution, weights)
        ):
            self._repeats = 1.0
            _warn_of_repeats(weights.repeats)

    def _is_tested(self, task: Task) -> bool:
        """Whether the size rests on the features' significance."""
        return task.size is None

    def _solve(self, task: Task, data: Data) -> Solution:
        return fit_whole(task, data, self._seed())

    def _partial_fit(
        self, loss: Loss, data: Data, journal: sums.Journal, /, **settings: Any
    ) -> None:
        _inputs.check_finite(data.X)
        task = self._task(loss)
        settings |= {"n_nonzero": self.n_nonzero, "groups": task.groups, "always_keep": task.kept}
        settings |= {"fit_intercept": task.intercept, "positive": task.positive}
        if first := not hasattr(self, "_stream"):
            _require_weight(data)
            self._stream = buffer.Stream(settings, self._seed())
            self._targets = data.target.shape[1]
        before = self._stream
        for name, value in settings.items():
            # A stream that an earlier release stored has fewer settings.
            if not _is_same(value, before.settings.get(name, value)):
                raise ValueError(f"{name} changed in mid-stream; start again with a new estimator.")
        stream, health = buffer.extend(before._replace(settings=settings), task, data, journal)
        self._stream = stream
        if first:  # an input that cannot be fitted is then refused at once
            solution = self._answer(task)
            health = buffer.Health(solution.converged, solution.faithful)
        elif buffer.is_due(stream) and "_pending" not in self.__dict__:
            self._pending = task, {name: self.__dict__.pop(name) for name in _ANSWER}
        self._warn_of(*health)
        if _is_suspicious(stream.weights) and not _is_suspicious(before.weights):
            _warn_of_repeats(stream.weights.repeats)

    def _answer(self, task: Task) -> Solution:
        stream = self._stream
        solution = buffer.answer(stream, task)
        self._adopt(task, solution, stream.weights)
        self._stream = stream._replace(answered=stream.weights.rows, tested=0)
        self.__dict__.pop("_pending", None)
        return solution

    def __getattr__(self, name: str) -> Any:
        """A stream's answer, which is computed when it is first read."""
        if name in _ANSWER and "_pending" in self.__dict__:
            task, last = self._pending
            predictor = partial(_linear, coef=last["coef_"], intercept=last["intercept_"])
            if stream := buffer.confirmed(self._stream, task, predictor):
                self.__dict__.update(last, _stream=stream)
                del self._pending
            else:
                solution = self._answer(task)
                self._warn_of(solution.converged, solution.faithful, _CALLER - 1)
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ANSWER and "_pending" in self.__dict__:
            self.__getattr__(name)  # a later read must not overwrite the user's value
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *(_ANSWER if "_pending" in self.__dict__ else ())})

    def _adopt(self, task: Task, solution: Solution, weights: Weights) -> None:
        if not (np.isfinite(solution.coef).all() and np.isfinite(solution.intercept).all()):
            raise ValueError("The fit overflowed. Bring X, y and any offset to moderate units.")
        coef = _spread(solution.coef, solution.support, self.n_features_in_)
        coef, intercept = self._shaped(coef, solution.intercept)
        notes = ("repeats",) * (weights.repeats > 1) + ("unfaithful",) * (not solution.faithful)
        self.__dict__.update(
            coef_=coef,
            intercept_=intercept,
            support_=solution.support,
            n_nonzero_=task.count(solution.support),
            n_iter_=solution.rounds,
            _errors=np.vstack([solution.intercept_errors, solution.errors]),
            _notes=solution.notes + notes,
            _repeats=1.0 if _is_suspicious(weights) else weights.repeats,  # if not yet warned of
        )

    def _warn_of(self, converged: bool, faithful: bool, stacklevel: int = _CALLER) -> None:
        if not converged:
            warnings.warn(
                f"{type(self).__name__} did not converge. If the support was still changing after "
                f"max_iter = {self.max_iter} rounds, raise max_iter; otherwise check that the "
                "model can reach the targets, which a bounded activation may not.",
                ConvergenceWarning,
                stacklevel=stacklevel,
            )
        if not faithful:
            warnings.warn(
                "partial_fit may be more than a standard error from a fit to all the rows in some "
                "coefficient, because the estimate has moved since earlier rows were summarised. "
                "That happens if the rows are sorted or drift, or if a feature was found late. "
                "Shuffle sorted rows, name known features in always_keep, or use fit.",
                stacklevel=stacklevel,
            )

    def _predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        matrix = self._validate(X, reset=False)
        with self._naming_columns(X):
            _inputs.check_finite(matrix)
        return self._linear(matrix)

    def _linear(self, X: Any) -> np.ndarray:
        return _linear(X, self.coef_, self.intercept_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        if "_pending" in self.__dict__:
            self.__getattr__("coef_")
        return _pickles.stored(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_pickles.restored(state, type(self).__name__))


def _linear(X: Any, coef: np.ndarray, intercept: Any) -> np.ndarray:
    return linear(X, np.atleast_2d(coef)) + intercept


def _require_weight(data: Data) -> None:
    if not data.weights.any():
        raise ValueError("sample_weight is zero in every row.")


def _spread(values: np.ndarray, support: np.ndarray, features: int) -> np.ndarray:
    """Values on the support, as a row for each output and a column for each feature."""
    full = np.zeros((values.shape[1], features))
    full[:, support] = values.T
    return full


def _is_same(value: Any, other: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":  # libraries round differently
        return value.shape == other.shape and np.allclose(value, other, equal_nan=True)
    return value is other or np.array_equal(value, other)


def _is_suspicious(weights: Weights) -> bool:
    return weights.rows >= _TABLE and weights.repeats > _SUSPICIOUS


def _owes_much(task: Task, solution: Solution, weights: Weights) -> bool:
    """Whether many features would look like chance if whole-number weights were relative."""
    reach = np.sqrt(2 * np.log(task.units + 1) * weights.repeats) * solution.errors
    doubtful = task.count(solution.support[(np.abs(solution.coef) < reach).all(axis=1)])
    return (
        weights.rows >= _TABLE
        and weights.repeats > _NOTICEABLE
        and doubtful * weights.repeats > _MILD
    )


def _warn_of_repeats(repeats: float, stacklevel: int = _CALLER) -> None:
    warnings.warn(
        "sample_weight holds whole numbers, which count repeated rows. That makes standard "
        f"errors about {np.sqrt(repeats):.3g} times smaller, and features more significant. For "
        "survey, class or precision weights, pass sample_weight / sample_weight.sum() instead.",
        stacklevel=stacklevel,
    )
