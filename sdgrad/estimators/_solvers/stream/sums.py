"""Running sums for every column of a stream, whether it is tracked or not.

Row i enters with its weight, and with the derivative dᵢ and curvature hᵢ of its loss at the
estimate of its day. For column x the sums are the score Σ xᵢdᵢ, the moments Σ hᵢxᵢ and Σ hᵢxᵢ²,
and the score's variance Σ vᵢxᵢ². They are exact whatever the order of the rows, so a column that
was constant until now is known to have been.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdgrad.estimators._design import tiles
from sdgrad.estimators._design.columns import INTERCEPT
from sdgrad.estimators._solvers.algebra import TINY

_CONSTANT = 1e-12  # of the mean square: a smaller variance is the rounding error of these sums
_ORIGIN_ROWS = 9  # their median is one of a column's own values, and zero if it is mostly zero
_SUM_COST = 1 / 6  # of an empty column in a plain sum, in entries that must be renumbered
_SINGLE_SQUARES = 1e-30  # a smaller sum of squares may have underflowed in float32

Journal = list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # tables, columns and their old values


class Sums(NamedTuple):
    """The rows of `table` are a score for each output, and then the three other sums."""

    table: np.ndarray
    derivative: np.ndarray  # Σ dᵢ, for each output
    curvature: float  # Σ hᵢ, averaged over the outputs
    variance: np.ndarray  # Σ vᵢ, for each output

    @classmethod
    def empty(cls, features: int, outputs: int) -> "Sums":
        return cls(np.zeros((outputs + 3, features)), np.zeros(outputs), 0.0, np.zeros(outputs))

    @classmethod
    def of(
        cls, X: Any, derivative: np.ndarray, curvature: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, "Sums"]:
        """The columns that have entries in X, and their sums."""
        weights = np.array([curvature.mean(axis=1), variance.mean(axis=1)])
        totals = derivative.sum(axis=0), float(weights[0].sum()), variance.sum(axis=0)
        if sparse.issparse(X):
            index, table = _sparse_sums(X, derivative.T, weights)
            return index, cls(table, *totals)
        vectors = np.vstack([derivative.T, weights])
        origin, first, second = moments(X, vectors, len(weights))
        sums = vectors.sum(axis=1, keepdims=True)
        second = second + origin * (2 * first[-2:] + origin * sums[-2:])
        return np.arange(origin.size), cls(
            np.vstack([(first + origin * sums)[:-1], second]), *totals
        )

    @property
    def score(self) -> np.ndarray:
        return self.table[:-3].T

    @property
    def mean(self) -> np.ndarray:
        return self.table[-3] / (self.curvature + TINY)

    def squares(self, centre: bool) -> np.ndarray:
        """Σ hᵢxᵢ², about the mean if `centre`. It is exactly zero for a constant column."""
        raw = self.table[-2]
        left = raw - self.table[-3] * self.mean if centre else raw
        return np.where(left > _CONSTANT * raw, left, 0.0)

    def score_variance(self, centre: bool) -> np.ndarray:
        """Σ vᵢxᵢ², averaged over the outputs, and about the mean if `centre`."""
        return self.squares(centre) * (self.table[-1] / (self.table[-2] + TINY))

    def of_constants(self, values: np.ndarray) -> np.ndarray:
        """The table for columns that have always held these values."""
        first = np.outer(np.append(self.derivative, self.curvature), values)
        return np.vstack([first, np.outer([self.curvature, self.variance.mean()], values**2)])

    def at(self, index: np.ndarray) -> "Sums":
        """A copy for some columns, among which may be the intercept's."""
        table = self.table.take(index, axis=1)
        if index.size and index[0] == INTERCEPT:
            table[:, :1] = self.of_constants(np.ones(1))
        return self._replace(table=table)

    def add(self, other: "Sums") -> "Sums":
        """The sum with another, which overwrites this table."""
        return Sums(
            np.add(self.table, other.table, out=self.table),
            self.derivative + other.derivative,
            self.curvature + other.curvature,
            self.variance + other.variance,
        )

    def updated(self, index: np.ndarray, before: "Sums", after: "Sums", journal: Journal) -> "Sums":
        """With new sums for some columns.

        The table changes in place, so that a block costs only the columns that it holds. The
        journal keeps what is needed to undo that.
        """
        journal.append((self.table, index, before.table))
        _assign(self.table, index, after.table)
        return after._replace(table=self.table)


def undo(journal: Journal) -> None:
    for table, index, values in reversed(journal):
        _assign(table, index, values)


def _assign(table: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    for row, new in zip(table, values, strict=True):  # much faster than indexing two axes
        row[index] = new


def origin_of(X: np.ndarray) -> np.ndarray:
    rows = X[np.linspace(0, len(X) - 1, _ORIGIN_ROWS).astype(int)]
    return np.sort(rows, axis=0)[_ORIGIN_ROWS // 2].astype(float)


def _sparse_sums(X: Any, derivative: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    binary = tiles.is_binary(X)
    # Sums of zeros and ones need not be widened.
    dtype = np.float32 if binary and X.dtype == np.float32 else np.float64
    narrow, used = tiles.compact(X, _SUM_COST)
    entries = narrow.T.astype(dtype, copy=False)
    squares = entries if binary else tiles.with_data(entries, entries.data**2)
    terms = [(entries, part) for part in (*derivative, weights[0])]
    terms += [(squares, part) for part in weights[int(binary) :]]
    sizes = [np.abs(part).max() + TINY for _, part in terms]  # keep float32 clear of underflow
    sums = [
        matrix @ (part / size).astype(dtype)
        for (matrix, part), size in zip(terms, sizes, strict=True)
    ]
    held = np.flatnonzero(sums[-1] > 0)
    table = np.empty((len(derivative) + 3, held.size))
    for row, part, size in zip([*table[:-2], *table[binary - 2 :]], sums, sizes, strict=True):
        np.multiply(part.take(held), size, out=row)
    if binary:
        table[-2] = table[-3]
    return held if used is None else used.take(held), table


def moments(X: np.ndarray, vectors: np.ndarray, squared: int) -> tuple[np.ndarray, ...]:
    """An origin and, for Z = X - origin, vectors @ Z and vectors[-squared:] @ Z².

    Measured from one of its own values, a constant column is exactly zero.
    """
    origin = origin_of(X)
    sizes = np.abs(vectors).max(axis=1, keepdims=True) + TINY  # keep float32 clear of underflow
    for dtype in (np.float32, np.float64)[not np.can_cast(X.dtype, np.float32) :]:
        rounded, shift = (vectors / sizes).astype(dtype, "C"), origin.astype(dtype)
        first, second = np.zeros((len(vectors), origin.size)), np.zeros((squared, origin.size))
        for span in tiles.spans(len(X), max(tiles.TILE // origin.size, len(vectors))):
            tile = X[span] - shift
            first += rounded[:, span] @ tile
            second += rounded[-squared:, span] @ np.square(tile, out=tile)
        underflows = (second[0] < _SINGLE_SQUARES) & first.any(axis=0)
        if np.isfinite(second).all() and not underflows.any():
            break
    return origin, first * sizes, second * sizes[-squared:]
