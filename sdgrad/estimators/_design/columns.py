"""A few standardised columns in float64: the matrix on which Newton's method works."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdgrad.estimators._design import tiles
from sdgrad.estimators._design.design import SAME, require_finite
from sdgrad.estimators._design.pairs import Pairs
from sdgrad.estimators._design.tiles import dense, gather, spans, with_data

INTERCEPT = -1  # the index that stands for the column of ones
LEAST_ALLOWANCE, _MOST_ALLOWANCE = 2**28, 2**30  # bytes that one set of columns may keep
_ALLOWED_SHARE = 1 / 8  # of X's own bytes, between those limits
_FULL = 0.1  # with more non-zeros than this, BLAS beats sparse products
_FEW = 2**16  # as it does with fewer entries than this, for SciPy's overhead
LARGE = 2e8  # multiplications in a Gram matrix, from which it is worth approximating
_TALL = 2**11  # rows that make a tile's product with itself efficient, and good to 1e-6 in float32


class Scales(NamedTuple):
    """How the columns `index` are standardised. Constant ones have `inverse_scale` 0."""

    columns: np.ndarray
    offset: np.ndarray
    inverse_scale: np.ndarray
    prior_variance: np.ndarray  # how large a squared coefficient is usual: less for a rare feature

    def at(self, position: Any) -> "Scales":
        return Scales(*(part[position] for part in self))


class Columns:
    """Some columns of X, the intercept's first if there is one, in the order they were added.

    They are kept ready for use if memory allows, and otherwise read from X at every use.
    `known` gives the scales of some or all of them; the others are measured on these rows.
    """

    def __init__(
        self,
        X: Any,
        weights: np.ndarray,
        centre: bool,
        index: np.ndarray,
        known: Scales | None = None,
    ) -> None:
        self._X, self._weights, self._centre = X, weights, centre
        self.height = X.shape[0]
        self._held: Any = None
        if sparse.issparse(X):
            self._held = _sparse_columns(X, index)
            if self._prefers_dense(self._held):
                self._held = self._held.toarray(order="F")
        elif self._fits(index.size):
            self._held = np.empty((self.height, index.size), order="F")
            for span in self._spans(index.size):
                self._held[span] = _dense_columns(X[span], index)
        self.scales = self._measure(index, known)
        if self._held is not None:
            self._held = self._standardised(self._held)

    @property
    def index(self) -> np.ndarray:
        return self.scales.columns

    def subset(self, position: np.ndarray) -> "Columns":
        """The columns at some positions in this set."""
        other = self._like(self.scales.at(position))
        if self._held is not None:
            held = self._held
            by_columns = isinstance(held, np.ndarray) and held.flags.f_contiguous
            other._held = held.T.take(position, axis=0).T if by_columns else held[:, position]
            if sparse.issparse(other._held) and self._prefers_dense(other._held):
                other._held = other._held.toarray(order="F")
        elif self._fits(other.index.size):
            return Columns(self._X, self._weights, self._centre, other.index, other.scales)
        if "_pairs" in vars(self):
            other._pairs = self._pairs[0], self._pairs[1][position]
        if "plain_gram" in vars(self):
            other.plain_gram = self.plain_gram[np.ix_(position, position)]
        return other

    def rows(self, span: slice) -> "Columns":
        """The same columns, on the same scales, in some consecutive rows."""
        other = self._like(self.scales)
        other._X, other._weights = tiles.band(self._X, span), self._weights[span]
        other.height = span.stop - span.start
        if self._held is not None:
            other._held = self._held[span]
        return other

    def extended(self, index: np.ndarray) -> "Columns":
        """This set, followed by the columns `index`."""
        fresh = Columns(self._X, self._weights, self._centre, index)
        both = zip(self.scales, fresh.scales, strict=True)
        other = self._like(Scales(*map(np.concatenate, both)))
        parts = self._held, fresh._held
        if any(map(sparse.issparse, parts)):
            other._held = sparse.hstack(list(map(sparse.csc_array, parts)), format="csc")
        elif self._fits(other.index.size) or sparse.issparse(self._X):
            other._held = np.concatenate([part.T for part in parts]).T
        return other

    def locate(self, index: np.ndarray) -> np.ndarray:
        """Where the given columns sit in this set."""
        order = self.index.argsort()
        return order[self.index.searchsorted(index, sorter=order)]

    def times(self, coef: np.ndarray) -> np.ndarray:
        """A @ coef."""
        if coef.ndim > 2:
            return _by_fit(self.times, coef)
        if self._held is not None:
            return self._held @ coef
        return np.concatenate([block @ coef for _, block in self.blocks()])

    def products(self, matrix: np.ndarray) -> np.ndarray:
        """Aᵀ @ matrix."""
        if matrix.ndim > 2:
            return _by_fit(self.products, matrix)
        if self._held is not None:
            return self._transposed @ matrix
        return np.sum([block.T @ matrix[span] for span, block in self.blocks()], axis=0)

    @cached_property
    def plain_gram(self) -> np.ndarray:
        """`gram` with the rows' own weights."""
        return self.gram(self._weights)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Aᵀ diag(weights) A, for weights that are not negative if A is dense."""
        if sparse.issparse(self._held):
            pairs, position = self._pairs
            return pairs.gram(weights).take(position, axis=0).take(position, axis=1)
        if self._held is not None and weights.min() == weights.max():
            return weights[0] * (self._held.T @ self._held)
        return self.outer(np.sqrt(weights)[:, None])

    def rough_gram(self, weights: np.ndarray) -> np.ndarray:
        """`gram` to about six digits, which for a large dense matrix takes half the time."""
        if not self.is_large:
            return self.gram(weights)
        size = weights.max() or 1.0  # keeps float32 clear of underflow
        root, total = np.sqrt(weights / size)[:, None], np.zeros((self.index.size,) * 2)
        for span in spans(self.height, _TALL):
            block = self._held[span]
            block = np.multiply(block, root[span], out=np.empty_like(block, np.float32))
            total += block.T @ block
        return size * total

    @property
    def is_large(self) -> bool:
        """Whether these columns are held densely, and their Gram matrix takes noticeable time."""
        return isinstance(self._held, np.ndarray) and self.height * self.index.size**2 > LARGE

    def outer(self, vectors: np.ndarray) -> np.ndarray:
        """The sum over rows of the outer square of `kron(row of A, row of vectors)`."""
        outputs = vectors.shape[1]
        size = self.index.size * outputs
        total = np.zeros((size, size))
        if sparse.issparse(self._held):
            for one, other in zip(*np.triu_indices(outputs), strict=True):
                gram = self.gram(vectors[:, one] * vectors[:, other])
                total[one::outputs, other::outputs] = total[other::outputs, one::outputs] = gram
            return total
        for span, block in self.blocks(outputs):
            spread = (block.T[:, None, :] * vectors[span].T).reshape(size, len(block))
            total += spread @ spread.T
        return total

    def cosines(self, first: int) -> np.ndarray:
        """A row for each column from position `first` on, with its cosine to every column."""
        products = np.zeros((self.index.size - first, self.index.size))
        for _, block in [(None, self._held)] if sparse.issparse(self._held) else self.blocks():
            products += dense(block[:, first:].T @ block)
        norms = np.sqrt(self.square_products(np.ones(self.height)))
        return np.nan_to_num(products / norms[first:, None] / norms)

    def squares_times(self, coef: np.ndarray) -> np.ndarray:
        """A² @ coef, with the square taken entry by entry."""
        return np.concatenate([block @ coef for _, block in self._mapped(np.square)])

    def square_products(self, matrix: np.ndarray) -> np.ndarray:
        """(A²)ᵀ @ matrix."""
        if matrix.ndim > 2:
            return _by_fit(self.square_products, matrix)
        return np.sum([block.T @ matrix[span] for span, block in self._mapped(np.square)], axis=0)

    def magnitudes(self, weights: np.ndarray) -> np.ndarray:
        """|A|ᵀ @ weights."""
        return np.sum([block.T @ weights[span] for span, block in self._mapped(np.abs)], axis=0)

    def take(self, rows: Any) -> np.ndarray:
        """Some rows, dense."""
        if self._held is None:
            return self._standardised(_dense_columns(self._X[rows], self.index))
        return dense(self._held[rows])

    def blocks(self, copies: int = 1) -> Iterator[tuple[slice, Any]]:
        """Blocks of rows, small enough to be copied densely so many times."""
        held = self._held.tocsr() if sparse.issparse(self._held) else self._held
        for span in self._spans(self.index.size * copies):
            yield span, self.take(span) if held is None else tiles.band(held, span)

    def _mapped(self, function: np.ufunc) -> Iterator[tuple[slice, Any]]:
        if sparse.issparse(self._held):
            yield slice(None), with_data(self._held, function(self._held.data))
        else:
            yield from ((span, function(block)) for span, block in self.blocks())

    @cached_property
    def _transposed(self) -> Any:
        return self._held.T

    @cached_property
    def _pairs(self) -> tuple[Pairs, np.ndarray]:
        """Those of these columns or of more, and where these are among them."""
        return Pairs(self._held.tocsr()), np.arange(self.index.size)

    def _like(self, scales: Scales) -> "Columns":
        other = copy(self)
        for cache in ("plain_gram", "_transposed", "_pairs"):
            vars(other).pop(cache, None)
        other.scales, other._held = scales, None
        return other

    def _fits(self, width: int) -> bool:
        allowance = max(_ALLOWED_SHARE * tiles.stored_bytes(self._X), LEAST_ALLOWANCE)
        return self.height * width * np.dtype(float).itemsize <= min(allowance, _MOST_ALLOWANCE)

    def _prefers_dense(self, held: Any) -> bool:
        size = self.height * held.shape[1]
        return self._fits(held.shape[1]) and (held.nnz > _FULL * size or size <= _FEW)

    def _spans(self, width: int) -> Iterator[slice]:
        return spans(self.height, max(tiles.TILE // max(width, 1), _TALL))

    def _measure(self, index: np.ndarray, known: Scales | None) -> Scales:
        scales = Scales(index, np.zeros(index.size), np.ones(index.size), np.ones(index.size))
        fresh = index != INTERCEPT
        if known is not None:
            _, here, there = np.intersect1d(index, known.columns, return_indices=True)
            for mine, theirs in zip(scales[1:], known[1:], strict=True):
                mine[here] = theirs[there]
            fresh[here] = False
        if not fresh.any():
            return scales
        mean, variance, fullness = self._moments(index, np.flatnonzero(fresh))
        require_finite(variance, index[fresh])
        if not self._centre:
            mean, variance = np.zeros_like(mean), variance + mean**2
        live = variance > (SAME * mean) ** 2
        # A column with an offset is over half full, so the offset at most doubles its entries.
        scales.offset[fresh] = np.where(mean**2 > variance, mean, 0.0)
        scales.inverse_scale[fresh] = live / np.sqrt(np.where(live, variance, 1.0))
        scales.prior_variance[fresh] = np.where(live, fullness, 1.0)
        return scales

    def _moments(self, index: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The mean, variance and fullness of some columns, before they are standardised."""
        weights = self._weights / self._weights.sum()
        if sparse.issparse(self._held):
            return _sparse_moments(self._held[:, position], weights)

        def raw(rows: Any) -> np.ndarray:
            if self._held is None:
                return _dense_columns(self._X[rows], index[position])
            return self._held[rows][:, position]

        # Measured from one of its own values, a constant column is exactly zero.
        origin, sums = raw([int(weights.argmax())])[0], np.zeros((3, position.size))
        for span in self._spans(position.size):
            block = raw(span)
            sums[2] += weights[span] @ (block != 0) if not block.all() else weights[span].sum()
            block -= origin
            sums[0] += weights[span] @ block
            sums[1] += weights[span] @ np.square(block, out=block)
        return np.array([origin + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0.0), sums[2]])

    def _standardised(self, raw: Any) -> Any:
        _, offset, inverse_scale, _ = self.scales
        if not sparse.issparse(raw):
            if offset.any():
                raw -= offset
            raw *= inverse_scale
            return raw
        if (shifted := np.flatnonzero(offset)).size:
            places = np.tile(np.arange(self.height), shifted.size), shifted.repeat(self.height)
            raw = raw - sparse.csc_array((offset[places[1]], places), raw.shape)
        raw.data *= inverse_scale.repeat(np.diff(raw.indptr))
        return raw


def _by_fit(product: Any, batch: np.ndarray) -> np.ndarray:
    """A product with a matrix, for every fit and output of a batch at once."""
    length, fits, outputs = batch.shape
    return product(batch.reshape(length, fits * outputs)).reshape(-1, fits, outputs)


def _dense_columns(X: np.ndarray, index: np.ndarray) -> np.ndarray:
    block = gather(X, index).astype(float, copy=False)
    block[:, index == INTERCEPT] = 1.0
    return block


def _sparse_columns(X: Any, index: np.ndarray) -> Any:
    """A CSC copy, whose products and subsets are quicker than CSR's when rows are short."""
    held = gather(X, index[index != INTERCEPT]).tocsc()
    held.sum_duplicates()
    kind = held.indices.dtype
    ones = np.arange(X.shape[0] * (INTERCEPT in index), dtype=kind)
    pointers = np.append(kind.type(0), held.indptr + ones.size) if ones.size else held.indptr
    parts = np.append(np.ones(ones.size), held.data), np.append(ones, held.indices), pointers
    return sparse.csc_array(parts, (X.shape[0], index.size))


def _sparse_moments(held: Any, weights: np.ndarray) -> np.ndarray:
    def sums(values: np.ndarray) -> np.ndarray:
        return with_data(held, values.astype(float, copy=False)).T @ weights

    # Sums taken in one order are equal if the column is full, and then nothing is absent.
    absent = weights.cumsum()[-1] - sums(np.ones(held.nnz))
    mean = sums(held.data)
    for _ in range(2):  # the second pass removes the rounding of the first
        gaps = held.data - mean.repeat(np.diff(held.indptr))
        variance = sums(gaps**2) + absent * mean**2
        mean = mean + sums(gaps) - absent * mean
    return np.array([mean, variance, sums(held.data != 0)])
