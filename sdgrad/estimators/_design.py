"""The user's matrix, read in place a tile at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

TILE = 2**22  # entries read at once
# Below this many entries everything is float64, so that the fit cannot depend on X's dtype.
_SMALL = 2**24
# A column whose squared mean exceeds its variance this many times is summed about its mean.
_CANCELLATION = 1e3
_SINGLE_TERMS = 2**12  # a longer float32 sum could make a constant column seem to vary


def spans(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` that cover `range(length)`."""
    step = max(1, step)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def stored_bytes(X: Any) -> int:
    """The memory or disk space that a dense or compressed matrix takes."""
    return X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes


def gather(X: Any, rows: slice, columns: np.ndarray) -> Any:
    """A copy of some columns of some rows, in X's own dtype and sparse if X is."""
    if not sparse.issparse(X):
        part = X[rows]
        # `take` is the faster, but first copies whatever is not C-contiguous.
        return part.take(columns, axis=1) if part.flags.c_contiguous else part[:, columns]
    if rows.stop - rows.start == X.shape[0]:
        return X[:, columns]
    return X[rows][:, columns] if X.format == "csr" else X[:, columns][rows]


def linear(X: Any, coef: np.ndarray) -> np.ndarray:
    """X @ coef in float64, reading only the columns whose coefficients are not zero."""
    support = np.flatnonzero(coef.any(axis=1))
    step = X.shape[0] if sparse.issparse(X) else TILE // max(support.size, 1)
    values = coef[support]
    return np.concatenate([gather(X, span, support) @ values for span in spans(X.shape[0], step)])


def _tiles(X: Any, dtype: Any) -> Iterator[tuple[slice, slice, Any]]:
    """Rows, columns and entries of each tile, cut along the order in which X is stored."""
    everything = slice(None)
    by_rows = X.format == "csr" if sparse.issparse(X) else abs(X.strides[0]) >= abs(X.strides[1])
    lines = X if by_rows else X.T
    if sparse.issparse(X):
        step = TILE * lines.shape[0] // max(X.nnz, 1)
    elif X.dtype == dtype and lines.flags.c_contiguous:
        # These tiles are views. Few of them keep BLAS's threads from waiting on a busy machine.
        step = 16 * TILE // lines.shape[1]
    else:
        # A tile that must be converted should still be in the cache when it is used.
        step = TILE // 16 // lines.shape[1]
    for span in spans(lines.shape[0], step):
        if sparse.issparse(X):
            tile = lines[span].astype(dtype, copy=False)
            tile.sum_duplicates()
        else:
            tile = np.asarray(lines[span], dtype=dtype)
        rows, columns, tile = (span, everything, tile) if by_rows else (everything, span, tile.T)
        if dtype != np.float32:
            yield rows, columns, tile
            continue
        first = rows.start or 0
        for part in spans(len(tile), _SINGLE_TERMS):
            yield slice(first + part.start, first + part.stop), columns, tile[part]


def _sum_squares(tile: Any, weights: np.ndarray) -> np.ndarray:
    if sparse.issparse(tile):
        return tile.power(2).T @ weights
    if weights.min() == weights.max():
        return weights[0] * np.einsum("ij,ij->j", tile, tile)
    return np.einsum("ij,ij,i->j", tile, tile, weights)


class Design:
    """Products with the standardised columns `(X - offset) / scale`, which are never formed.

    Only columns whose mean exceeds their spread have an offset. That is enough for accuracy,
    and the others keep their zeros. Columns that carry no information have `inverse_scale` 0.
    """

    def __init__(self, X: Any, weights: np.ndarray, centre: bool) -> None:
        self.X = X
        self.sparse = sparse.issparse(X)
        self._sampled_rows = np.empty(0, dtype=np.intp)
        self._sampled = None
        self.entries = X.nnz if self.sparse else X.size
        self.small = self.entries <= _SMALL
        single = not self.sparse and not self.small and np.can_cast(X.dtype, np.float32)
        self._dtype = np.float32 if single else np.float64
        mean, variance = self._moments(weights)
        if not centre:
            mean, variance = np.zeros_like(mean), variance + mean**2
        # Values that differ by a rounding error or two are one value.
        live = variance > (4 * np.finfo(np.float64).eps * mean) ** 2
        self.inverse_scale = live / np.sqrt(np.where(live, variance, 1.0))
        self.mean = mean
        self.offset = np.where(live & (mean**2 > variance), mean, 0.0)
        self._delicate = np.flatnonzero(live & (mean**2 > _CANCELLATION * variance))
        if single:
            extreme = live & ((variance < 1e-24) | (variance > 1e24))
            self._delicate = np.union1d(self._delicate, np.flatnonzero(extreme))

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """At least `count` random rows of a dense X, copied once and kept while they suffice."""
        if not count <= self._sampled_rows.size <= 2 * count:
            rows = np.sort(random.choice(self.X.shape[0], count, replace=False))
            self._sampled = None
            self._sampled = gather(self.X.T, slice(None), rows).T
            self._sampled_rows = rows
        return self._sampled_rows

    def _part(self, rows: np.ndarray | None) -> Any:
        assert rows is None or rows is self._sampled_rows
        return self.X if rows is None else self._sampled

    def products(self, matrix: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Each standardised column's products with the columns of `matrix`, over `rows`."""
        X = self._part(rows)
        size = np.abs(matrix).max() or 1.0  # keeps float32 clear of underflow
        rounded = (matrix / size).astype(self._dtype)
        total = np.zeros((X.shape[1], matrix.shape[1]))
        with np.errstate(all="ignore"):
            for span, columns, tile in _tiles(X, self._dtype):
                total[columns] += tile.T @ rounded[span]
        shifted = np.flatnonzero(self.offset)
        total[shifted] -= np.outer(self.offset[shifted], rounded.sum(axis=0, dtype=np.float64))
        total[self._delicate] = 0.0
        for span, part, tile in self._shifted(X, self._delicate, self.offset):
            total[part] += tile.T @ rounded[span]
        total[self.inverse_scale == 0] = 0.0
        total *= size * self.inverse_scale[:, None]
        return total

    def squares(self, weights: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Each standardised column's weighted sum of squares, over `rows`."""
        X = self._part(rows)
        first, second = self._raw_sums(X, weights)
        with np.errstate(all="ignore"):
            second += self.offset * (self.offset * weights.sum() - 2 * first)
        second[self._delicate] = 0.0
        for span, part, tile in self._shifted(X, self._delicate, self.offset):
            second[part] += _sum_squares(tile, weights[span])
        second[self.inverse_scale == 0] = 0.0
        return second * self.inverse_scale**2

    def standardised(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A few rows of a few standardised columns of a dense X."""
        X = self._sampled if rows is self._sampled_rows else self.X[rows]
        return (gather(X, slice(None), columns) - self.offset[columns]) * self.inverse_scale[
            columns
        ]

    def _raw_sums(self, X: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = weights.max() or 1.0
        rounded = (weights / size).astype(self._dtype)
        first, second = np.zeros((2, X.shape[1]))
        with np.errstate(all="ignore"):
            for span, columns, tile in _tiles(X, self._dtype):
                first[columns] += tile.T @ rounded[span]
                second[columns] += _sum_squares(tile, rounded[span])
        return size * first, size * second

    def _moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances in one quick pass, redone in float64 where that cannot be trusted.

        A NaN or an infinity spoils its column's sums, so this also checks that X is finite.
        """
        mean, second = self._raw_sums(self.X, weights)
        with np.errstate(all="ignore"):
            variance = second - mean**2
            trusted = np.isfinite(variance) & (_CANCELLATION * variance >= mean**2)
        if self._dtype == np.float32:
            trusted &= variance > 1e-24
        doubtful = np.flatnonzero(~trusted)
        if doubtful.size == 0:
            return mean, variance
        # Measured from one of its own values, a constant column is exactly zero.
        heaviest = int(weights.argmax())
        row = gather(self.X, slice(heaviest, heaviest + 1), doubtful)
        origin = np.zeros_like(mean)
        origin[doubtful] = (row.toarray() if self.sparse else row)[0]
        mean[doubtful] = second[doubtful] = 0.0
        with np.errstate(all="ignore"):
            for span, part, tile in self._shifted(self.X, doubtful, origin):
                mean[part] += weights[span] @ tile
                second[part] += _sum_squares(tile, weights[span])
        if not np.isfinite(second).all():
            column = np.flatnonzero(~np.isfinite(second))[0]
            raise ValueError(
                f"X contains NaN, infinity or a value too large to square, in column {column}."
            )
        variance[doubtful] = np.maximum(second[doubtful] - mean[doubtful] ** 2, 0.0)
        return mean + origin, variance

    def _shifted(
        self, X: Any, columns: np.ndarray, origin: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Dense float64 tiles of `X[:, columns] - origin[columns]`."""
        if columns.size == 0:
            return
        tile_size = TILE if self.sparse else TILE // 16
        by_rows = X.format == "csr" if self.sparse else abs(X.strides[0]) >= abs(X.strides[1])
        width = columns.size if by_rows else max(1, tile_size // X.shape[0])
        for part in (columns[span] for span in spans(columns.size, width)):
            for span in spans(X.shape[0], tile_size // part.size):
                tile = gather(X, span, part)
                yield span, part, (tile.toarray() if self.sparse else tile) - origin[part]
