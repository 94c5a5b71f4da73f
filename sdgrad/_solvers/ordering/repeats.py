"""Noticing that a loader gives its rows more than once, which makes standard errors too small.

Rows are hashed, and those whose hash is below a threshold are counted exactly. That is a uniform
sample of the distinct rows, of bounded size. Discrete data repeat by chance, so equal rows alone
prove nothing. There are two kinds of evidence.

- Epochs. Let f(k) be the number of distinct rows seen k times. For independent rows of any
  distribution the counts are a mixture of Poisson variables, so k!·f(k) is log-convex:
  k·f(k)² ≤ (k + 1)·f(k − 1)·f(k + 1). Epochs break this, with a peak at their number. If there are
  too few distinct rows to tell, the same test is made on runs of consecutive rows.
- Draws with replacement. Continuous features come again, and never with another response.
"""

import collections
import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from sdgrad.oracles._host import Column

_DISTINCT = 2**12  # The most that a sample holds. It gives a share to about 1%.
_RUN = 16  # Rows. With two bits of entropy in each, runs seldom repeat by chance.
# A peak needs this many distinct rows: more than the runs that one or two rare rows can make.
_FEWEST = 40
# Fewer repeats than this share shrink the standard errors by about 5% or less.
_MATERIAL = 0.1
# Each f(k) is given the benefit of three deviations, and the root of a count has a deviation of ½.
_DOUBT = 1.5
# Designs with a fixed number of replicates break the inequality too, but by less than this factor.
_EXCESS = 2.0
# A column is continuous if this share of the distinct rows differ in it. So many columns are tried.
_CONTINUOUS, _COLUMNS = 0.95, 64


def _mix(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


@functools.lru_cache(maxsize=8)
def _multipliers(count: int) -> np.ndarray:
    return _mix(np.arange(1, count + 1, dtype=np.uint64)) | np.uint64(1)


def _words(array: np.ndarray) -> np.ndarray:
    """Each row's bytes, as unsigned integers."""
    rows, size = np.ascontiguousarray(array).reshape(len(array), -1), array.dtype.itemsize
    # A product spreads a word's bits only upwards, and round numbers have none in their low half.
    # So words of 64 bits, which are three times faster, are used only if they hold several entries.
    paired = size <= 4 and rows.shape[1] >= _COLUMNS and rows[:1].nbytes % 8 == 0
    return rows.view(np.uint64 if paired else f"u{min(size, 4)}")


def _hashes(column: Column) -> np.ndarray:
    if not scipy.sparse.issparse(column):
        words = _words(column)
        return _mix(np.einsum("ij,j->i", words, _multipliers(words.shape[1]), dtype=np.uint64))
    entries = np.zeros(column.nnz + 1, np.uint64)
    if column.nnz:
        entries[1:] = _mix(_hashes(column.data) + column.indices.astype(np.uint64))
    return np.diff(np.cumsum(entries)[column.indptr])


def _continuous_columns(column: Column, hashes: np.ndarray) -> int:
    """Of a sparse matrix, the first two entries of each row stand for its columns."""
    distinct = np.unique(hashes, return_index=True)[1]
    if scipy.sparse.issparse(column):
        starts = column.indptr[distinct, None] + np.arange(2)
        values = column.data[np.minimum(starts, column.nnz - 1)] if column.nnz else starts[:, :0]
    else:
        values = column.reshape(len(column), -1)
        values = values[distinct, :: max(values.shape[1] // _COLUMNS, 1)]
    if len(distinct) < _FEWEST or values.dtype.kind not in "fc":
        return 0
    kinds = 1 + np.sum(np.diff(np.sort(values, axis=0), axis=0) != 0, axis=0)
    return int(np.sum(kinds >= _CONTINUOUS * len(distinct)))


class _Sample:
    """Exact counts of the pairs of hashes whose first is below a threshold."""

    def __init__(self) -> None:
        self.counts: collections.Counter[tuple[int, int]] = collections.Counter()
        self.threshold = 2**64 - 1

    def _shrink(self, threshold: int) -> None:
        self.threshold = threshold
        self.counts = collections.Counter(
            {pair: count for pair, count in self.counts.items() if pair[0] < threshold}
        )

    def add(self, first: np.ndarray, second: np.ndarray) -> None:
        kept = first < np.uint64(self.threshold)
        self.counts.update(zip(first[kept].tolist(), second[kept].tolist(), strict=True))
        while len(self.counts) > _DISTINCT:
            self._shrink(self.threshold // 2)

    def merge(self, other: "_Sample") -> None:
        self.counts += other.counts
        self._shrink(min(self.threshold, other.threshold))

    def repeats(self) -> float:
        """How often a distinct row was seen, on average."""
        return self.counts.total() / max(len(self.counts), 1)

    def shows_epochs(self) -> bool:
        seen = collections.Counter(self.counts.values())

        def is_peak(k: int) -> bool:
            least = (seen[k] ** 0.5 - _DOUBT) ** 2
            below, above = ((seen[k + step] ** 0.5 + _DOUBT) ** 2 for step in (-1, 1))
            return k * least**2 > _EXCESS * (k + 1) * below * above

        common = [
            k for k in seen if k > 1 and seen[k] >= max(_FEWEST, _MATERIAL * len(self.counts))
        ]
        return seen[1] < _MATERIAL * len(self.counts) and any(map(is_peak, common))


class Repeats:
    """What one host's rows show of repetition. The widest leaf is taken for the features."""

    def __init__(self) -> None:
        self._rows, self._runs, self._features = _Sample(), _Sample(), _Sample()
        self._last = np.zeros(0, np.uint64)
        self._continuous: bool | None = None

    def add(self, columns: Sequence[Column]) -> None:
        """The next rows."""
        leaves = [_hashes(column) for column in columns]
        rows = functools.reduce(lambda before, leaf: _mix(before) + leaf, leaves)
        widest = np.argmax([np.prod(column.shape[1:]) for column in columns])
        if self._continuous is None:
            self._continuous = sum(_continuous_columns(column, rows) for column in columns) > 1
        self._rows.add(rows, rows)
        self._features.add(leaves[widest], rows)
        joined = np.concatenate([self._last, rows])
        if len(joined) >= _RUN:
            runs = _mix(np.lib.stride_tricks.sliding_window_view(joined, _RUN) @ _multipliers(_RUN))
            self._runs.add(runs, runs)
        self._last = joined[1 - _RUN :]

    def merge(self, other: "Repeats") -> "Repeats":
        """Adds another host's rows."""
        self._rows.merge(other._rows)
        self._runs.merge(other._runs)
        self._features.merge(other._features)
        self._continuous = self._continuous or other._continuous
        return self

    def times(self) -> float | None:
        """How often each row came, or None if there is no evidence that rows were reused."""
        for sample in (self._runs, self._rows):
            if sample.shows_epochs():
                return float(np.median(list(sample.counts.values())))
        features = self._features
        determined = len({first for first, _ in features.counts}) == len(features.counts)
        reused = self._continuous and determined and features.repeats() > 1 + _MATERIAL
        return features.repeats() if reused else None
