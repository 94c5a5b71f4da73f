"""Sparse proportional hazards."""

from typing import Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d

from sdgrad.estimators import _inputs
from sdgrad.estimators._base import SparseModel
from sdgrad.estimators._datafits.cox import Cox
from sdgrad.estimators._solvers.task import Data, Scaling

_FORMS = (
    "Pass a record array or data frame of (event, time), with event True where it was observed "
    "and False where the row is censored."
)


class Survival(SparseModel):
    """Fits times to an event, and predicts risks and curves."""

    fit_intercept = False  # the baseline hazard takes its place

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a data frame, a sparse matrix or a memory map, forgetting the past."""
        with self._all_or_nothing(X):
            events, times = _outcomes(y)
            X, _ = self._validate(X, times, reset=True)
            weights = _inputs.check_weights(sample_weight, len(times))
            if weights.any() and not weights @ events:
                raise ValueError(f"y has no events: every row with weight is censored. {_FORMS}")
            offset = _inputs.check_offset(None, len(times), 1)
            data = Data(X, events[:, None].astype(float), weights, offset)
            self._fit(Cox(times), data)
            task = self._task(Cox(times))
            loss, _ = Cox(times).prepared(Scaling.of(task, data).rows(task, data))
            self.event_times_ = np.unique(times[events & (weights > 0)])
            self._log_hazards = loss.log_hazards(self._linear(X))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Each row's risk score, `X @ coef_`. A higher one means an earlier event."""
        return self._predictor(X)[:, 0]

    def predict_cumulative_hazard_function(self, X: Any, times: Any = None) -> np.ndarray:
        """For each row, its cumulative hazard at each of `times`, by default `event_times_`."""
        risk = self._predictor(X)
        times = self.event_times_ if times is None else np.asarray(times, dtype=float).ravel()
        if np.isnan(times).any():
            raise ValueError("times holds NaN. Pass the times at which to read the curves.")
        passed = self.event_times_.searchsorted(times, side="right")
        with np.errstate(over="ignore"):
            return np.exp(risk + np.append(-np.inf, self._log_hazards)[passed])

    def predict_survival_function(self, X: Any, times: Any = None) -> np.ndarray:
        """For each row, its chance of outliving each of `times`, by default `event_times_`."""
        return np.exp(-self.predict_cumulative_hazard_function(X, times))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance: the share of comparable pairs whose risks are in order."""
        risk, (events, times) = self.predict(X), _outcomes(y)
        check_consistent_length(risk, times)
        return _concordance(risk, events, times, _inputs.check_weights(sample_weight, len(risk)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        return tags


def _outcomes(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row's event was observed, and its time."""
    if y is None:
        raise ValueError(f"SparseCox requires y to be passed, but the target y is None. {_FORMS}")
    if hasattr(y, "columns"):
        parts = [np.asarray(y[name]) for name in y.columns]
    elif (y := np.asarray(y)).dtype.names:
        parts = [y[name] for name in y.dtype.names]
    else:
        parts = list(y.T) if y.ndim == 2 and y.shape[1] > 1 else [column_or_1d(y, warn=True)]
    if len(parts) > 2:
        raise ValueError(f"y has {len(parts)} fields. {_FORMS}")
    if parts[-1].dtype.kind in "mM":
        raise ValueError("y holds dates or durations. Convert them to numbers, such as days.")
    times = check_array(parts[-1], dtype=float, ensure_2d=False, input_name="y")
    events = np.ones(len(times)) if len(parts) == 1 else parts[0]
    if parts[-1].dtype == bool or not np.isin(events, (0, 1)).all():
        raise ValueError(f"y must hold the event first, as 0 or 1, and then the time. {_FORMS}")
    if times.min() < 0:
        raise ValueError(f"y has a negative time in row {times.argmin()}. Count from each entry.")
    return events.astype(bool), times


def _concordance(
    risk: np.ndarray, events: np.ndarray, times: np.ndarray, weights: np.ndarray
) -> float:
    """An event is comparable with later rows, and with those censored at its own time."""
    lateness = 2 * np.unique(times, return_inverse=True)[1] + ~events
    order = np.argsort(-lateness)
    ranks, weights = np.unique(risk, return_inverse=True)[1][order], weights[order]
    cases = np.flatnonzero(events[order])
    later = np.searchsorted(-lateness[order], -lateness[order[cases]])  # so many rows come first
    pairs = weights[cases] @ np.append(0, weights.cumsum())[later]
    if pairs == 0:
        raise ValueError("Concordance needs an event that is followed by another row; y has none.")
    concordant = 0.0
    # A prefix is one aligned block for each bit of its length, and each block is sorted by risk.
    for bit in range(risk.size.bit_length()):
        keys = (np.arange(risk.size) >> bit) * risk.size + ranks
        by_key = keys.argsort()
        keys, below = keys[by_key], np.append(0, weights[by_key].cumsum())
        having = (later >> bit) % 2 == 1
        start = ((later[having] >> bit) - 1) * risk.size
        own = start + ranks[cases[having]]
        first, lower, tied = (below[keys.searchsorted(key)] for key in (start, own, own + 1))
        concordant += weights[cases[having]] @ ((lower + tied) / 2 - first)
    return float(concordant / pairs)
