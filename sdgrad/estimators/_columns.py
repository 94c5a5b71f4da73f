"""A few standardised columns in float64: the matrix on which Newton's method works."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from sdgrad.estimators._design import TILE, Design, gather, spans, stored_bytes

INTERCEPT = -1  # the index that stands for the column of ones
LEAST_ALLOWANCE = 2**26


def _allowance(design: Design) -> int:
    """Bytes that one set of columns may keep."""
    return min(max(stored_bytes(design.X) // 12, LEAST_ALLOWANCE), 2**30)


class Columns:
    """The columns `index` of a design, in order, so the intercept's is first if there is one.

    As memory allows, they are kept ready for use, or kept as they are in X, or read from X at
    every use. Whatever `source` already holds is not read again.
    """

    def __init__(self, design: Design, index: np.ndarray, source: "Columns | None" = None) -> None:
        self.design = design
        self.index = index
        self.penalised = index != INTERCEPT
        self._rows = design.X.shape[0]
        self._fixed_gram: np.ndarray | None = None
        self._ready: Any = None
        self._raw: tuple[np.ndarray, np.ndarray] | None = None  # an index and its columns
        if source is not None and np.isin(index, source.index).all():
            position = source.locate(index)
            self._raw = source._raw
            if source._fixed_gram is not None:
                self._fixed_gram = source._fixed_gram[np.ix_(position, position)]
            if source._ready is not None:
                self._ready = source._ready[:, position]
                return
        entries, allowance = self._rows * index.size, _allowance(design)
        if design.sparse:
            self._ready = self._read_sparse()
            if 8 * entries <= allowance and self._ready.nnz > 0.1 * entries:
                self._ready = self._ready.toarray(order="F")
        elif 8 * entries <= allowance:
            self._ready, self._raw = self._read_all(source), None
        elif self._raw is None and design.X.itemsize * entries <= allowance:
            raw = np.empty((self._rows, index.size), design.X.dtype, order="F")
            for span in self._spans():
                raw[span] = gather(design.X, span, index)
            self._raw = index, raw

    def locate(self, index: np.ndarray) -> np.ndarray:
        """Where the given columns sit in this set."""
        return np.searchsorted(self.index, index)

    def times(self, coef: np.ndarray) -> np.ndarray:
        """A @ coef."""
        return np.concatenate([block @ coef for _, block in self._blocks()])

    def products(self, matrix: np.ndarray) -> np.ndarray:
        """Aᵀ @ matrix."""
        return np.sum([block.T @ matrix[span] for span, block in self._blocks()], axis=0)

    def derivatives(
        self, slope: np.ndarray, curvature: np.ndarray, fixed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Aᵀ @ slope, and Aᵀ diag(h) A for each column h of `curvature`, in one reading.

        If the curvature is `fixed`, the latter are computed only once.
        """
        if fixed and self._fixed_gram is not None:
            return self.products(slope), self._fixed_gram[None]
        size, outputs = self.index.size, slope.shape[1]
        gradient, grams = np.zeros((size, outputs)), np.zeros((outputs, size, size))
        uniform = curvature.min() == curvature.max()
        for span, block in self._blocks(whole=uniform):
            gradient += block.T @ slope[span]
            for gram, weights in zip(grams, curvature[span].T, strict=True):
                if sparse.issparse(block):
                    scaled = block.copy()
                    scaled.data *= weights[scaled.indices]
                    gram += (scaled.T @ block).toarray()
                elif uniform:
                    gram += weights[0] * (block.T @ block)
                else:
                    scaled = block * np.sqrt(weights)[:, None]
                    gram += scaled.T @ scaled
        if fixed:
            self._fixed_gram = grams[0]
        return gradient, grams

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Some rows, dense."""
        if self._ready is None:
            part = self.design.standardised(rows, self.index)
            part[:, ~self.penalised] = 1.0
            return part
        part = self._ready[rows]
        return part.toarray() if sparse.issparse(part) else part

    def _spans(self) -> Iterator[slice]:
        return spans(self._rows, max(TILE // 32 // max(self.index.size, 1), 512))

    def _blocks(self, whole: bool = True) -> Iterator[tuple[slice, Any]]:
        """Blocks of rows; without `whole`, small enough that a dense one may be copied."""
        if self._ready is None:
            yield from ((span, self._read_dense(span, self.index)) for span in self._spans())
        elif whole or sparse.issparse(self._ready):
            yield slice(0, self._rows), self._ready
        else:
            yield from ((span, self._ready[span]) for span in self._spans())

    def _read_all(self, source: "Columns | None") -> np.ndarray:
        ready = np.empty((self._rows, self.index.size), order="F")
        fresh = np.arange(self.index.size)
        if source is not None and source._ready is not None:
            known = np.isin(self.index, source.index)
            for here, there in zip(fresh[known], source.locate(self.index[known]), strict=True):
                ready[:, here] = source._ready[:, there]
            fresh = fresh[~known]
        for span in self._spans():
            ready[span, fresh] = self._read_dense(span, self.index[fresh])
        return ready

    def _read_dense(self, span: slice, index: np.ndarray) -> np.ndarray:
        if self._raw is None:
            block = gather(self.design.X, span, index).astype(float, copy=False)
        else:
            held, raw = self._raw
            block = raw[span][:, np.searchsorted(held, index)].astype(float, copy=False)
        if (offset := self.design.offset[index]).any():
            block -= offset
        block *= self.design.inverse_scale[index]
        block[:, index == INTERCEPT] = 1.0
        return block

    def _read_sparse(self) -> Any:
        features = self.index[self.penalised]
        raw = sparse.csc_array(gather(self.design.X, slice(0, self._rows), features), dtype=float)
        ones = sparse.csc_array(np.ones((self._rows, 1)))
        # A column with an offset is over half full, so this at most doubles its entries.
        raw = raw - ones @ sparse.csc_array(self.design.offset[None, features])
        raw = sparse.csc_array(raw.multiply(self.design.inverse_scale[None, features]))
        return raw if self.penalised.all() else sparse.hstack([ones, raw], format="csc")
