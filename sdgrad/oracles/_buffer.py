"""The rows of a loader that have been read and may still be needed.

One thread appends while others read. It writes only beyond `end`, and moves `end` afterwards.
"""

import bisect

import numpy as np
import scipy.sparse

from sdgrad.oracles._host import Column


def join(parts: list[Column]) -> Column:
    """Consecutive parts of one leaf."""
    if len(parts) == 1:
        return parts[0]
    if scipy.sparse.issparse(parts[0]):
        return scipy.sparse.vstack(parts, "csr")
    return np.concatenate(parts)


class _Ring:
    """A dense leaf. Its memory is used again, since fresh pages cost more than the copying."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._array = np.empty((1, *shape), dtype)

    def parts(self, first: int, last: int, array: np.ndarray | None = None) -> list[Column]:
        array = self._array if array is None else array
        head = array[first % len(array) :][: last - first]
        return [head] if len(head) == last - first else [head, array[: last - first - len(head)]]

    def write(self, first: int, rows: Column, array: np.ndarray | None = None) -> None:
        done = 0
        for part in self.parts(first, first + len(rows), array):
            part[...] = rows[done : (done := done + len(part))]

    def room(self) -> float:
        return len(self._array)

    def resize(self, rows: int, start: int, end: int) -> None:
        array = np.empty((max(rows, 1), *self._array.shape[1:]), self._array.dtype)
        for part in self.parts(start, end):
            self.write(start, part, array)
            start += len(part)
        self._array = array

    def release(self, row: int) -> None:
        pass


class _Batches:
    """A sparse leaf, as the matrices that came, each with the number of the row after its last."""

    def __init__(self, dtype: np.dtype) -> None:
        self._dtype, self._batches = dtype, list[tuple[int, Column]]()

    def _place(self, row: int) -> int:
        return bisect.bisect_right(self._batches, row, key=lambda batch: batch[0])

    def parts(self, first: int, last: int) -> list[Column]:
        parts = []
        for end, matrix in self._batches[self._place(first) : self._place(last - 1) + 1]:
            start = end - matrix.shape[0]
            whole = first <= start and end <= last  # SciPy would copy even a whole slice.
            parts.append(matrix if whole else matrix[max(first - start, 0) : last - start])
        return parts

    def write(self, first: int, rows: Column) -> None:
        self._batches.append((first + rows.shape[0], rows.astype(self._dtype, copy=True)))

    def room(self) -> float:
        return np.inf

    def resize(self, rows: int, start: int, end: int) -> None:
        pass

    def release(self, row: int) -> None:
        del self._batches[: self._place(row)]


class Buffer:
    """Copies of batches of any sizes, as one table whose rows are numbered from the run's start.

    Attributes:
        start, end: it holds the rows from `start` up to, but not including, `end`.
    """

    def __init__(self) -> None:
        self._leaves: list[_Ring | _Batches] = []
        self.start = self.end = self._origin = 0

    def append(self, columns: list[Column], dtypes: list[np.dtype]) -> None:
        self._leaves = self._leaves or [
            _Batches(dtype) if scipy.sparse.issparse(x) else _Ring(x.shape[1:], dtype)
            for x, dtype in zip(columns, dtypes, strict=True)
        ]
        if rows := columns[0].shape[0]:
            self.reserve(self.end + rows)
            for leaf, column in zip(self._leaves, columns, strict=True):
                leaf.write(self._origin + self.end, column)
            self.end += rows

    def reserve(self, end: int) -> None:
        """Makes room up to this row, and a quarter more, so that it seldom has to grow."""
        if any(leaf.room() < end - self.start for leaf in self._leaves):
            self._resize((end - self.start) * 5 // 4)

    def shrink(self) -> None:
        self._resize(self.end - self.start)

    def _resize(self, rows: int) -> None:
        for leaf in self._leaves:
            leaf.resize(rows, self._origin + self.start, self._origin + self.end)

    def release(self, row: int) -> None:
        """Lets the rows before this one be written over."""
        self.start = max(self.start, min(row, self.end))
        for leaf in self._leaves:
            leaf.release(self._origin + self.start)

    def renumber(self) -> None:
        """Makes the first row that is held row 0."""
        self._origin, self.start, self.end = self._origin + self.start, 0, self.end - self.start

    def parts(self, leaf: int, first: int, last: int) -> list[Column]:
        """One leaf's rows in a range, as far as they have been read. Arrays are not copied."""
        if first >= (last := min(last, self.end)):
            return []
        assert first >= self.start, "These rows have been released."
        return self._leaves[leaf].parts(self._origin + first, self._origin + last)
