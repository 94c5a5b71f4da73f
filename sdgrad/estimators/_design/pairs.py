"""Weighted Gram matrices of a sparse matrix with few columns.

Such a matrix is linear in the weights, so listing each row's pairs of entries once makes every
later one a single product: some ten times as fast as multiplying sparse matrices.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from sdgrad.estimators._design import tiles

_KEPT = 2**24  # pairs, at 16 bytes each; more than this are listed afresh at every use
_BATCH = 2**21  # pairs that are listed at once
_triangle = lru_cache(np.triu_indices)


class Pairs:
    def __init__(self, X: Any) -> None:
        self._X, self._lengths = X, np.diff(X.indptr).astype(np.intp)
        self._count = int(self._lengths @ (self._lengths + 1)) // 2
        self._kept = list(self._batches()) if self._count <= _KEPT else None

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Xᵀ diag(weights) X."""
        width = self._X.shape[1]
        half = np.zeros(width * width)
        for span, pairs in self._kept or self._batches():
            half += pairs @ weights[span]
        half = half.reshape(width, width)
        return half + half.T - np.diag(half.diagonal())

    def _batches(self) -> Iterator[tuple[slice, Any]]:
        height = len(self._lengths)
        for span in tiles.spans(height, _BATCH * height // max(self._count, 1)):
            yield span, _listed(tiles.band(self._X, span), self._lengths[span])


def _listed(X: Any, lengths: np.ndarray) -> Any:
    """The products of each row's pairs, in a matrix of Gram entries by rows."""
    height, width = X.shape
    kind = np.int32 if width**2 <= np.iinfo(np.int32).max else np.int64
    count, end = int(lengths @ (lengths + 1)) // 2, 0
    values, cells, owners = np.empty(count), np.empty(count, kind), np.empty(count, kind)
    # Rows of one length make a dense block, whose pairs are products of its lines.
    for length in (np.flatnonzero(np.bincount(lengths)[1:]) + 1).tolist():
        rows = np.flatnonzero(lengths == length)
        places = X.indptr[rows] + np.arange(length)[:, None]
        data, columns = X.data.take(places), X.indices.take(places).astype(kind, copy=False)
        left, right = _triangle(length)
        shape = left.size, rows.size
        span = slice(end, end := end + left.size * rows.size)
        np.multiply(data[left], data[right], out=values[span].reshape(shape))
        np.add((columns * kind(width))[left], columns[right], out=cells[span].reshape(shape))
        owners[span].reshape(shape)[:] = rows
    return sparse.coo_array((values, (cells, owners)), (width**2, height))
