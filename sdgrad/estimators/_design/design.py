"""Every column of the user's matrix, well enough to rank them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sdgrad.estimators._design import tiles
from sdgrad.estimators._design.tiles import dense, gather, spans, sum_squares

SMALL = 2**24  # below this many entries all is exact float64, so X's dtype cannot sway the fit
_COUNTING = 1 / 4  # the share of that from which a binary matrix is summed in float32
SAME = 4 * np.finfo(float).eps  # values that differ by a rounding error or two are one value
_CANCELLATION = 1e3  # a column whose squared mean is this many variances is summed about it
_SINGLE_RANGE = 1e24  # squares beyond this, or below its inverse, are unsafe in float32
_GLIMPSE = 384  # rows that give a light-tailed column's spread to within 4%
_TALL = 8 * _GLIMPSE  # with fewer rows, a glimpse costs as much as reading them all
_DOMINANT = 0.08  # one row's share of a glimpse's squares; a normal column's largest is 0.025
_RUN = 8  # rows sampled together where they share a cache line, or a sample would read all of X
_GATHER_COST = 16  # gathering one column in so many is as costly as reading them all


class Design:
    """Products with the standardised columns `(X - offset) / scale`, which are never formed.

    `index` lists the columns of X that are covered. Only those whose mean exceeds their spread
    have an offset, so the others keep their zeros. Constant ones have `inverse_scale` 0.
    """

    def __init__(
        self, X: Any, weights: np.ndarray, centre: bool, random: np.random.Generator
    ) -> None:
        self.X, index = tiles.compact(X)
        self.index = np.arange(X.shape[1]) if index is None else index
        self.sparse = sparse.issparse(X)
        self.entries = tiles.entries(X)
        self.small = self.entries <= SMALL
        self.binary = self.sparse and tiles.is_binary(X)
        self._random, self._weights = random, weights / weights.sum()
        self._sampled_rows, self._sampled = np.empty(0, dtype=np.intp), np.empty(0)
        single = not self.sparse and not self.small and np.can_cast(X.dtype, np.float32)
        # Sums of zeros and ones cancel nothing, and float32 makes them several times as fast.
        single |= self.binary and self.entries > _COUNTING * SMALL
        self._dtype = np.float32 if single else np.float64
        if self.sparse and self.small:  # SciPy would convert it for every product
            self.X = tiles.with_data(self.X, self.X.data.astype(self._dtype, copy=False))
        mean, variance = self._moments(self._weights)
        if not centre:
            mean, variance = np.zeros_like(mean), variance + mean**2
        live = variance > (SAME * mean) ** 2
        self.inverse_scale = live / np.sqrt(np.where(live, variance, 1.0))
        self.offset = np.where(live & (mean**2 > variance), mean, 0.0)
        self.mean = mean
        delicate = mean**2 > _CANCELLATION * variance
        if single:
            delicate |= (variance * _SINGLE_RANGE < 1) | (variance > _SINGLE_RANGE)
        self._delicate = np.flatnonzero(live & delicate)

    @cached_property
    def fullness(self) -> np.ndarray:
        """The share of the rows in which each column is not zero, or 1 if that is none."""
        shares = np.zeros(self.index.size)
        for rows, columns, tile in tiles.tiles(self.X, np.float64):
            shares[columns] += (tile != 0).T @ self._weights[rows]
        return np.where(shares > 0, shares, 1.0)

    def sample(self, count: int) -> np.ndarray:
        """At least `count` random rows of a dense X, copied once and kept while they suffice."""
        if not count <= self._sampled_rows.size <= 2 * count:
            run = 1 if tiles.by_rows(self.X) or _RUN * count > len(self.X) else _RUN
            runs, width = len(self.X) // run, self.X.shape[1]
            chosen = np.sort(self._random.choice(runs, -(-count // run), replace=False))
            self._sampled_rows = (run * chosen[:, None] + np.arange(run)).ravel()
            self._sampled = np.empty(0)  # frees the old before the new is made
            self._sampled = gather(self.X[: runs * run].T.reshape(width, runs, run), chosen)
            self._sampled = self._sampled.reshape(width, -1).T
        return self._sampled_rows

    def products(self, matrix: np.ndarray, sampled: bool = False) -> np.ndarray:
        """Each standardised column's products with the columns of `matrix`."""
        X = self._sampled if sampled else self.X
        total = tiles.products(X, matrix, self._dtype)
        # A NaN or an infinity spoils its column's sums, so this also checks that X is finite.
        if not np.isfinite(total).all():
            spoilt = np.flatnonzero(~np.isfinite(total).all(axis=1))
            self._exact_moments(spoilt, np.full(self.X.shape[0], 1 / self.X.shape[0]))
            self._delicate = np.union1d(self._delicate, spoilt)
        shifted = np.flatnonzero(self.offset)
        total[shifted] -= np.outer(self.offset[shifted], matrix.sum(axis=0))
        total[self._delicate] = 0.0
        for span, part, tile in _shifted(X, self._delicate, self.offset):
            total[part] += tile.T @ matrix[span]
        return total * self.inverse_scale[:, None]

    def squares(self, weights: np.ndarray, sampled: bool = False) -> np.ndarray:
        """Each standardised column's weighted sum of squares."""
        X = self._sampled if sampled else self.X
        second = self._raw_squares(X, weights)
        if self.offset.any():
            first = (
                second if self.binary else tiles.products(X, weights[:, None], self._dtype)[:, 0]
            )
            second += self.offset * (self.offset * weights.sum() - 2 * first)
        second[self._delicate] = 0.0
        for span, part, tile in _shifted(X, self._delicate, self.offset):
            second[part] += sum_squares(tile, weights[span])
        return np.where(self.inverse_scale > 0, second * self.inverse_scale**2, 0.0)

    def standardised(self, columns: np.ndarray) -> np.ndarray:
        """The sampled rows of a few standardised columns."""
        return (gather(self._sampled, columns) - self.offset[columns]) * self.inverse_scale[columns]

    def _raw_squares(self, X: Any, weights: np.ndarray) -> np.ndarray:
        if self.binary:
            return tiles.products(X, weights[:, None], self._dtype)[:, 0]
        size = weights.max() or 1.0
        rounded = (weights / size).astype(self._dtype)
        total = np.zeros(X.shape[1])
        for rows, columns, tile in tiles.tiles(X, self._dtype):
            total[columns] += sum_squares(tile, rounded[rows])
        return size * total

    def _moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances: from a glimpse, or one quick pass, or exactly where those fail."""
        mean, variance, trusted = self._glimpse(weights)
        if _GATHER_COST * np.count_nonzero(~trusted) > trusted.size:
            mean = tiles.products(self.X, weights[:, None], self._dtype)[:, 0]
            variance = (mean if self.binary else self._raw_squares(self.X, weights)) - mean**2
            trusted = np.ones_like(trusted)
        trusted &= np.isfinite(variance) & (_CANCELLATION * variance >= mean**2)
        if self._dtype == np.float32:
            trusted &= self.binary | (variance * _SINGLE_RANGE > 1)
        doubtful = np.flatnonzero(~trusted)
        mean[doubtful], variance[doubtful] = self._exact_moments(doubtful, weights)
        return mean, variance

    def _glimpse(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Moments of a sample of rows, and the columns whose tails are light enough for that."""
        height, width = self.X.shape
        if self.small or self.sparse or height < _TALL or np.ptp(weights):
            return np.zeros(width), np.zeros(width), np.zeros(width, bool)
        self.sample(_GLIMPSE)
        rows, equal = self._sampled, np.full(_GLIMPSE, 1 / _GLIMPSE)
        mean = tiles.products(rows, equal[:, None], self._dtype)[:, 0]
        variance = self._raw_squares(rows, equal) - mean**2
        farthest = np.maximum(rows.max(axis=0) - mean, mean - rows.min(axis=0))
        return mean, variance, farthest**2 < _DOMINANT * _GLIMPSE * variance

    def _exact_moments(
        self, columns: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if columns.size == 0:
            return np.zeros(0), np.zeros(0)
        # Measured from one of its own values, a constant column is exactly zero.
        origin, mean, second = np.zeros((3, self.X.shape[1]))
        origin[:] = dense(self.X[[int(weights.argmax())]])[0]
        for span, part, tile in _shifted(self.X, columns, origin):
            mean[part] += weights[span] @ tile
            second[part] += sum_squares(tile, weights[span])
        require_finite(second, self.index)
        return (mean + origin)[columns], np.maximum(second - mean**2, 0.0)[columns]


class NotFiniteError(ValueError):
    """Its argument is the index of a column that cannot be fitted."""


def require_finite(squares: np.ndarray, index: np.ndarray) -> None:
    if not np.isfinite(squares).all():
        raise NotFiniteError(int(index[np.isfinite(squares).argmin()]))


def _shifted(
    X: Any, columns: np.ndarray, origin: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Dense float64 tiles of `X[:, columns] - origin[columns]`."""
    if columns.size == 0:
        return
    height, compressed = X.shape[0], sparse.issparse(X)
    width = columns.size if compressed or tiles.by_rows(X) else tiles.TILE // height
    for part in (columns[span] for span in spans(columns.size, width)):
        held = gather(X, part) if compressed else X
        for span in spans(height, tiles.TILE // part.size):
            tile = tiles.band(held, span).toarray() if compressed else gather(X[span], part)
            yield span, part, tile - origin[part]
