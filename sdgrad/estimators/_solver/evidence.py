"""The running score test of every feature outside a stream's working set."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from sdgrad.estimators._matrix import tiles
from sdgrad.estimators._matrix.columns import INTERCEPT
from sdgrad.estimators._solver import algebra
from sdgrad.estimators._solver.objective import Fit, Objective
from sdgrad.estimators._solver.screening import largest
from sdgrad.estimators._solver.task import Task

_PROBES = 15  # random signs that give a variance to within a third, and better with every block
_FALSE_ALARMS = 4  # the fewest useless units that are expected to pass the test at any time
_LEVEL = 0.01  # the most that any one of them may
_STILL = 1e-2  # a column with less variance for its square is checked for being constant
_SUM_COST = 1 / 6  # of an empty column in a plain sum, in entries that must be renumbered
_MOSTLY_MEAN = 0.5  # a sparse column with less variance for its mean square is treated as dense


class Reading(NamedTuple):
    """The scores of some columns, a row for each, and their variance averaged over the outputs."""

    columns: np.ndarray
    score: np.ndarray
    variance: np.ndarray

    def statistics(self, positive: bool) -> np.ndarray:
        """Chi-squared, for a useless column."""
        score = np.minimum(self.score, 0.0) if positive else self.score
        return np.einsum("ij,ij->i", score, score) / (self.variance + algebra.TINY)


class Evidence(NamedTuple):
    """Sums of readings. They change in place, so that a block costs only the columns it holds."""

    score: np.ndarray
    variance: np.ndarray
    debut: np.ndarray  # the rows that had passed before each column first varied
    rest: np.ndarray  # and its value until then

    @classmethod
    def none(cls, features: int, outputs: int) -> "Evidence":
        score, debut = np.zeros((features, outputs)), np.zeros(features, np.float32)
        return cls(score, np.zeros(features), debut, np.zeros(features))

    def plus(self, reading: Reading) -> Reading:
        index, score, variance = reading
        score = self.score.take(index, axis=0) + score
        return Reading(index, score, self.variance.take(index) + variance)

    def record(self, total: Reading, seen: int, X: Any) -> None:
        index = total.columns
        self.debut[index.compress(self.variance.take(index) == 0)] = seen
        if (still := index[total.variance == 0]).size:
            self.rest[still] = _first_row(X, still)
        self.score[index], self.variance[index] = total.score, total.variance

    def presence(self, index: np.ndarray, seen: int) -> np.ndarray:
        """The share of the past since each column first varied."""
        return np.where(self.variance[index] > 0, 1 - self.debut[index] / max(seen, 1), 0.0)


def _first_row(X: Any, columns: np.ndarray) -> np.ndarray:
    if not sparse.issparse(X):
        return X[0, columns].astype(float)
    first = slice(X.indptr[1])
    values = np.zeros(columns.size)
    _, here, there = np.intersect1d(columns, X.indices[first], return_indices=True)
    values[here] = X.data[there]
    return values


def _stilled(X: Any, reading: Reading, suspects: np.ndarray, noise: float) -> Reading:
    """With exact zeros for the constant columns among `suspects`, in place of rounding errors."""
    index = reading.columns
    squares = _first_row(X, index[suspects]) ** 2
    if (suspects := suspects[reading.variance[suspects] < _STILL * noise * squares]).size:
        ends = tiles.dense(tiles.gather(X[[0, -1]], index[suspects]))
        suspects = suspects[ends[0] == ends[1]]
        values = tiles.dense(tiles.gather(X, index[suspects]))
        constant = suspects[(values == values[0]).all(axis=0)]
        reading.score[constant] = reading.variance[constant] = 0.0
    return reading


def read(
    X: Any,
    objective: Objective,
    fit: Fit,
    own: np.ndarray,
    weight: float,
    random: np.random.Generator,
) -> Reading:
    """Every column's score on these rows, once the working set's columns are projected out."""
    rows, columns, precision = objective.rows, fit.columns, objective.precision(fit)
    slope, curvature = objective.slope(fit), objective.curvature(fit)
    factor = algebra.Factor(algebra.uncoupled(own, len(fit.coef)).mean(axis=0, keepdims=True))
    if own.shape[1] > len(fit.coef):  # the term that holds the classes' sum still is in it too
        curvature = curvature * (1 + 1 / objective.outputs)

    def projected(vectors: np.ndarray) -> np.ndarray:
        explained = columns.times(factor.solve(columns.products(vectors)))
        return vectors - curvature.mean(axis=1, keepdims=True) * explained

    # Half observed and half modelled: neither one outlier nor a few lucky rows make a case.
    observed = rows.squared_weights[:, None] * objective.loss.slope(fit.predictor, rows.target) ** 2
    # The outputs are brought to one scale, and the block to its `weight`.
    sizes = np.sqrt(curvature.sum(axis=0) * precision)
    emphasis = weight * (precision / sizes) / (precision / sizes).mean()
    noise = ((observed + curvature / precision) * emphasis**2).mean(axis=1) / 2
    slope = projected(slope) * emphasis

    def probes() -> np.ndarray:
        signs = random.choice([-1.0, 1.0], (len(noise), _PROBES))
        return projected(signs * np.sqrt(noise / _PROBES)[:, None])

    if not sparse.issparse(X):
        vectors = np.hstack([slope, probes()])
        single = np.can_cast(X.dtype, np.float32)
        both = tiles.products(X, vectors, np.float32 if single else np.float64)
        if not np.isfinite(both).all():
            both = tiles.products(X, vectors)
        index, variance = np.arange(len(both)), (both[:, -_PROBES:] ** 2).sum(axis=1)
        return _stilled(X, Reading(index, both[:, :-_PROBES], variance), index, noise.sum())

    binary = tiles.is_binary(X)
    # Sums of zeros and ones cancel nothing, so they need not be widened.
    kind = np.float32 if binary and X.dtype == np.float32 else np.float64
    narrow, used = tiles.compact(tiles.with_data(X, X.data.astype(kind, copy=False)), _SUM_COST)
    squares = narrow if binary else tiles.with_data(narrow, narrow.data**2)
    second = squares.T @ (noise / noise.max()).astype(kind)
    held = np.flatnonzero(second > 0)
    second = second.take(held) * noise.max()
    index = held if used is None else used.take(held)

    def sums(vector: np.ndarray) -> np.ndarray:
        size = np.abs(vector).max() or np.float64(1)  # keeps float32 clear of underflow
        return (narrow.T @ (vector / size).astype(kind)).take(held) * size

    variance = second
    if INTERCEPT in columns.index:
        variance = second - (second if binary else sums(noise)) ** 2 / noise.sum()
    crowded = np.flatnonzero(variance < _MOSTLY_MEAN * second)
    if binary:  # a column that is nearly all ones has lost its variance to rounding
        variance[crowded] = np.maximum(variance[crowded], second[crowded] / len(noise))
    elif crowded.size:
        variance[crowded] = ((tiles.gather(X, index[crowded]).T @ probes()) ** 2).sum(axis=1)
    reading = Reading(index, np.column_stack([sums(part) for part in slope.T]), variance)
    return _stilled(X, reading, crowded, noise.sum())


def nominate(
    task: Task, total: Reading, tracked: np.ndarray, count: int, bar: float
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of up to `count` untracked units that pass the test, and exceed `bar`.

    Also returns where in the reading are those of the columns that it covers.
    """
    statistics, outputs = total.statistics(task.positive), total.score.shape[1]
    # A false alarm costs only a spare place, and a late admission costs rows. So allow a useless
    # unit to pass for each that is wanted.
    chance = min(max(task.size or tracked.size, _FALSE_ALARMS) / max(task.units, 1), _LEVEL)
    if task.groups is None:
        places = np.flatnonzero(statistics > max(special.chdtri(outputs, chance), bar))
        index = total.columns[places]
        best = np.sort(largest(statistics[places] * ~np.isin(index, tracked), count))
        return index[best], places[best]
    labels = task.groups[total.columns]
    totals, widths = np.bincount(labels, statistics), np.bincount(labels).clip(1)
    excess = totals - np.maximum(special.chdtri(widths * outputs, chance), bar)
    excess[np.isin(np.arange(excess.size), task.groups[tracked[tracked >= 0]])] = 0.0
    best = largest(excess, count)
    return task.members(best), np.flatnonzero(np.isin(labels, best))
