"""The rows of a loader that have been read and may still be needed."""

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


class Buffer:
    """Batches of any sizes, as one table whose rows are numbered from the start of the run.

    Attributes:
        start, end: it holds the rows from `start` up to, but not including, `end`.
    """

    def __init__(self) -> None:
        self._batches: list[list[Column]] = []
        self._ends: list[int] = []
        self.start = self.end = 0

    def append(self, columns: list[Column]) -> None:
        if rows := columns[0].shape[0]:
            self.end += rows
            self._batches.append(columns)
            self._ends.append(self.end)

    def release(self, row: int) -> None:
        """Forgets the rows before this one."""
        self.start = max(self.start, min(row, self.end))
        done = bisect.bisect_right(self._ends, self.start)
        del self._batches[:done], self._ends[:done]

    def renumber(self) -> None:
        """Makes the first row that is held row 0."""
        self._ends = [end - self.start for end in self._ends]
        self.start, self.end = 0, self.end - self.start

    def parts(self, leaf: int, first: int, last: int) -> list[Column]:
        """One leaf's rows in a range, as far as they have been read. Arrays are not copied."""
        assert first >= self.start or first >= last, "These rows have been released."
        parts, last = [], min(last, self.end)
        place = bisect.bisect_right(self._ends, first)
        while first < last:
            column, end = self._batches[place][leaf], self._ends[place]
            offset, stop = end - column.shape[0], min(end, last)
            whole = (first, stop) == (offset, end)  # SciPy would copy even a whole slice.
            parts.append(column if whole else column[first - offset : stop - offset])
            first, place = stop, place + 1
        return parts
