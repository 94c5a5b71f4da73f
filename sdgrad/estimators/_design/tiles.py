"""Pieces of a dense, memory-mapped or compressed matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

TILE = 2**18  # entries that stay in the cache between being converted and being used
_VIEW = 2**26  # entries in a tile that needs no copy: few tiles keep BLAS's threads busy
_SPARSE_TILE = 2**22  # each costs an array as long as a row, so they are larger
_SINGLE_TERMS = 2**12  # a longer float32 sum could make a constant column seem to vary
_SPARSE_TERMS = 2**19  # and a longer one than this could be off by a hundredth
_COLUMN_COST = 4  # the work on a column, in entries
_SLOTS = 2**20  # in a table of columns that stays in the cache
_LOOKUPS = 2**15  # indices that stay in the cache while NumPy widens them
_THIN = 0.05  # with fewer non-zeros than this, sparse products repay the conversion


def spans(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` that cover `range(length)`."""
    step = max(1, step)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def entries(X: Any) -> int:
    return X.nnz if sparse.issparse(X) else X.size


def stored_bytes(X: Any) -> int:
    return X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes


def dense(X: Any) -> np.ndarray:
    return X.toarray() if sparse.issparse(X) else X


def by_rows(X: Any) -> bool:
    """Whether a row's entries lie together."""
    return X.format == "csr" if sparse.issparse(X) else abs(X.strides[0]) >= abs(X.strides[1])


def with_data(X: Any, data: np.ndarray) -> Any:
    """A compressed matrix that shares the pattern of X."""
    return type(X)((data, X.indices, X.indptr), X.shape)


def is_binary(X: Any) -> bool:
    """Whether a compressed matrix is its own square."""
    return bool((X.data == 1).all())


def band(X: Any, rows: slice) -> Any:
    """Consecutive rows of an array or a CSR matrix, without a copy."""
    if not sparse.issparse(X):
        return X[rows]
    if rows.stop - rows.start == X.shape[0]:
        return X
    pointers = X.indptr[rows.start : rows.stop + 1]
    held = slice(pointers[0], pointers[-1])
    parts = X.data[held], X.indices[held], pointers - pointers[0]
    return sparse.csr_array(parts, (pointers.size - 1, X.shape[1]))


def gather(X: Any, columns: np.ndarray) -> Any:
    """A copy of some distinct columns, in X's own dtype, and as CSR if X is sparse."""
    if not sparse.issparse(X):
        # `take` is the faster, but first copies whatever is not C-contiguous.
        return X.take(columns, axis=1) if X.flags.c_contiguous else X[:, columns]
    if X.format == "csc":
        return sparse.csr_array(X[:, columns])
    # SciPy's own indexing makes several passes over an array as long as a row. Here a shorter
    # table finds the entries whose last bits match, and the false matches are then dropped.
    kind, slots = X.indices.dtype, _SLOTS
    while slots < X.shape[1] and np.unique(columns % slots).size < columns.size:
        slots *= 2
    folded, slots = slots < X.shape[1], min(slots, X.shape[1])
    keys = X.indices & kind.type(slots - 1) if folded else X.indices
    wanted, place, hits = np.zeros(slots, bool), np.empty(slots, kind), np.empty(X.nnz, bool)
    wanted[columns % slots], place[columns % slots] = True, np.arange(columns.size)
    for span in spans(X.nnz, _LOOKUPS):
        wanted.take(keys[span], out=hits[span], mode="wrap")  # that mode skips a buffer
    found = np.flatnonzero(hits)
    places = place.take(keys.take(found))
    if folded:
        true = columns.take(places) == X.indices.take(found)
        found, places = found[true], places[true]
    parts = X.data.take(found), places, found.searchsorted(X.indptr).astype(kind)
    return sparse.csr_array(parts, (X.shape[0], columns.size))


def compact(X: Any, cost: float = _COLUMN_COST) -> tuple[Any, np.ndarray | None]:
    """X less its empty columns, and the others' indices, if they cost more than all the entries."""
    if not sparse.issparse(X) or cost * X.shape[1] <= X.nnz:
        return X, None
    X = X.tocsr()
    indices = X.indices.astype(np.intp)
    used = np.zeros(X.shape[1], bool)
    used[indices] = used[0] = True  # never none
    columns = np.flatnonzero(used)
    place = np.empty(X.shape[1], np.int32 if X.nnz < np.iinfo(np.int32).max else np.intp)
    place[columns] = np.arange(columns.size)
    parts = X.data, place.take(indices), X.indptr
    return sparse.csr_array(parts, (X.shape[0], columns.size)), columns


def thinned(X: np.ndarray) -> Any:
    """X as CSR if nearly all of it is zero, as word counts are, and otherwise X itself."""
    sample = X[:: max(X.size // TILE, 1)]
    if X.size < TILE or np.count_nonzero(sample) > _THIN * sample.size:
        return X
    rows, columns = np.divmod(np.flatnonzero(X != 0), X.shape[1])
    pointers = rows.searchsorted(np.arange(len(X) + 1))
    return sparse.csr_array((X[rows, columns].astype(float), columns, pointers), X.shape)


def linear(X: Any, coef: np.ndarray) -> np.ndarray:
    """X @ coef.T in float64, reading of a dense X only the columns whose coefficients count."""
    if sparse.issparse(X):
        return np.column_stack([X @ row for row in coef])
    support = np.flatnonzero(coef.any(axis=0))
    step = TILE // max(support.size, 1)
    values = coef[:, support].T
    return np.concatenate([gather(X[span], support) @ values for span in spans(len(X), step)])


def tiles(X: Any, dtype: Any) -> Iterator[tuple[slice, slice, Any]]:
    """Rows, columns and entries of each tile, cut along the order in which X is stored."""
    everything, rowwise = slice(None), by_rows(X)
    lines = X if rowwise else X.T
    if sparse.issparse(X):
        # SciPy copies a part of a compressed matrix, so one that needs no conversion stays whole.
        step = lines.shape[0] * (_VIEW if X.dtype == dtype else _SPARSE_TILE) // max(X.nnz, 1)
        step = min(step, _SPARSE_TERMS) if rowwise and dtype == np.float32 else step
    else:
        is_view = X.dtype == dtype and lines.flags.c_contiguous
        step = (_VIEW if is_view else TILE) // lines.shape[1]
    for span in spans(lines.shape[0], step):
        tile = band(lines, span)
        if sparse.issparse(X):
            tile = with_data(tile, tile.data.astype(dtype, copy=False))
        else:
            tile = np.asarray(tile, dtype=dtype)
        rows, columns, tile = (span, everything, tile) if rowwise else (everything, span, tile.T)
        if dtype != np.float32 or sparse.issparse(X):
            yield rows, columns, tile
            continue
        first = rows.start or 0
        for part in spans(len(tile), _SINGLE_TERMS):
            yield slice(first + part.start, first + part.stop), columns, tile[part]


def products(X: Any, matrix: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """X.T @ matrix, with the matrix rounded to `dtype`."""
    size = np.abs(matrix).max() or 1.0  # keeps float32 clear of underflow
    rounded = (matrix / size).astype(dtype)
    total = np.zeros((X.shape[1], matrix.shape[1]))
    for rows, columns, tile in tiles(X, dtype):
        total[columns] += (
            tile.T @ rounded[rows] if sparse.issparse(X) else (rounded[rows].T @ tile).T
        )
    return total * size


def sum_squares(tile: Any, weights: np.ndarray) -> np.ndarray:
    """Each column's weighted sum of squares."""
    if sparse.issparse(tile):
        return with_data(tile, tile.data**2).T @ weights
    if weights.min() == weights.max():
        return weights[0] * np.einsum("ij,ij->j", tile, tile)
    return np.einsum("ij,ij,i->j", tile, tile, weights)
