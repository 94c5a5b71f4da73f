"""The callbacks by which a compiled run reads a `Feed`.

They are pure, since a key that is asked for again gets the same rows. Each takes one array of
32-bit words, as every further argument would cost a transfer. Row numbers wrap around at 2³².
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from sdgrad import _random
from sdgrad.oracles import _host, _matrices
from sdgrad.oracles._feed import FEEDS, Feed

Shapes = Sequence[jax.ShapeDtypeStruct]
# A sparse matrix comes in blocks of this many entries for each row asked for, within these bounds.
ENTRIES_PER_ROW, _FEWEST_ENTRIES, _MOST_ENTRIES = 32, 2**10, 2**16


def _message(*parts: Any) -> jax.Array:
    return jnp.concatenate([jnp.ravel(jnp.asarray(part)).astype(jnp.uint32) for part in parts])


def _row_number(feed: Feed, word: int) -> int:
    return feed.buffer.start + (word - feed.buffer.start) % 2**32


def _dense(feed: Feed, leaves: Sequence[int], first: int, count: int, room: int) -> list[Any]:
    def padded(column: Any) -> np.ndarray:
        column = column.toarray() if scipy.sparse.issparse(column) else column
        if count == room:
            return column
        table = np.zeros((room, *column.shape[1:]), column.dtype)
        table[:count] = column
        return table

    return [padded(feed.rows(leaf, first, count)) for leaf in leaves]


def _table(row: Shapes, leaves: Sequence[int], room: int) -> Shapes:
    return [jax.ShapeDtypeStruct((room, *row[x].shape[1:]), row[x].dtype) for x in leaves]


def claim(ticket: Any, key: jax.Array, size: Any, device: Any) -> tuple[jax.Array, jax.Array]:
    """As `Feed.claim`."""

    def answer(words: np.ndarray) -> list[np.ndarray]:
        ticket, device, size = words[:3].tolist()
        first, count = FEEDS[ticket].claim(words[2:].tobytes(), size, device)
        return [np.array([first % 2**32, count], np.uint32).view(np.int32)]

    shape = jax.ShapeDtypeStruct((2,), np.int32)
    (found,) = _host.call(answer, [shape], _message(ticket, device, size, _random.words(key)))
    return found[0], found[1]


def read(
    ticket: Any, row: Shapes, leaves: Sequence[int], first: Any, count: Any, room: int
) -> list[jax.Array]:
    """Claimed rows of some leaves, as dense arrays that are padded to `room` rows."""

    def answer(words: np.ndarray) -> list[np.ndarray]:
        ticket, first, count = words.tolist()
        return _dense(FEEDS[ticket], leaves, _row_number(FEEDS[ticket], first), count, room)

    if not leaves:
        return []
    return _host.call(answer, _table(row, leaves, room), _message(ticket, first, count))


def draw(ticket: Any, row: Shapes, key: jax.Array, rows: int) -> list[jax.Array]:
    """`claim` and `read` in one callback, for a single device."""
    leaves = range(len(row))

    def answer(words: np.ndarray) -> list[np.ndarray]:
        feed = FEEDS[int(words[0])]
        return _dense(feed, leaves, *feed.claim(words[1:].tobytes(), rows, 0), rows)

    message = _message(ticket, rows, _random.words(key))
    return _host.call(answer, _table(row, leaves, rows), message)


def _pick(feed: Feed, leaf: int, words: np.ndarray) -> Any:
    """Rows by number. They lie within one claim, and are usually consecutive."""
    offsets = (words - words[0]).view(np.int32)
    least = int(offsets.min())
    first = _row_number(feed, int(words[0]) + least)
    rows = feed.rows(leaf, first, int(offsets.max()) - least + 1)
    return rows if np.array_equal(offsets, np.arange(len(words))) else rows[offsets - least]


@dataclasses.dataclass(frozen=True, eq=False)
class Streamed(_matrices.Remote):
    """A matrix of claimed rows that stays on the host, where it may be sparse."""

    ticket: Any
    leaf: int
    first: jax.Array
    count: jax.Array
    shape: tuple[int, ...]
    dtype: Any
    sparse: bool

    def numbers(self, index: jax.Array) -> jax.Array:
        """Past the claim's end, its last row comes again."""
        return self.first + jnp.maximum(jnp.minimum(index, self.count - 1), 0)

    def rows(self, index: jax.Array) -> _matrices.DenseRows | _matrices.SparseRows:
        if self.sparse:
            return _StreamedRows(self, self.numbers(index))  # type: ignore[arg-type]
        shape, leaf = jax.ShapeDtypeStruct((len(index), *self.shape[1:]), self.dtype), self.leaf
        (array,) = _host.call(
            lambda words: [_pick(FEEDS[int(words[0])], leaf, words[1:])],
            [shape],
            _message(self.ticket, self.numbers(index)),
        )
        return _matrices.DenseRows(array)


def _entries(words: np.ndarray, leaf: int, size: int) -> list[np.ndarray]:
    """A block of the entries of some rows: their rows, columns and values, and how many remain."""
    feed, start = FEEDS[int(words[0])], int(words[1])
    name = leaf, words[2:].tobytes()
    matrix = feed.unfinished.pop(name, None) if start else None
    matrix = _pick(feed, leaf, words[2:]) if matrix is None else matrix
    stop = min(start + size, matrix.nnz)
    if stop < matrix.nnz:
        feed.unfinished[name] = matrix
    places = np.full((2, size), [[0], [matrix.shape[1]]], np.int32)
    values, lengths = np.zeros(size, matrix.dtype), np.diff(np.clip(matrix.indptr, start, stop))
    places[0, : stop - start] = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    places[1, : stop - start] = matrix.indices[start:stop]
    values[: stop - start] = matrix.data[start:stop]
    return [places, values, np.array(stop < matrix.nnz)]


class _StreamedRows(_matrices.SparseRows):
    """Sparse rows whose entries come from the host a block at a time, however many there are."""

    def _fold(self, step: Callable[..., Any], sums: Any) -> Any:
        matrix: Any = self.matrix
        size = min(max(ENTRIES_PER_ROW * len(self.numbers), _FEWEST_ENTRIES), _MOST_ENTRIES)
        types = ((2, size), np.int32), ((size,), matrix.dtype), ((), bool)
        shapes = [jax.ShapeDtypeStruct(*each) for each in types]
        answer = functools.partial(_entries, leaf=matrix.leaf, size=size)

        def add_block(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            _, start, sums = carry
            message = _message(matrix.ticket, start, self.numbers)
            (rows, columns), values, more = _host.call(answer, shapes, message)
            return more, start + size, step(sums, rows, columns[:, None], values[:, None])

        first = jnp.ones((), bool), jnp.int32(0), sums
        return jax.lax.while_loop(lambda carry: carry[0], add_block, first)[2]
