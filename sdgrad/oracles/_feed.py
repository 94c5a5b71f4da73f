"""A loader's rows, read ahead on the host and handed to a compiled run in order."""

import collections
import concurrent.futures
import itertools
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from sdgrad import _memory
from sdgrad._tree import Tree
from sdgrad.oracles import _host

Returned = TypeVar("Returned")
Columns = list[np.ndarray]

# A compiled run names its feed by number, so that another loader needs no compiling.
_FEEDS: "weakref.WeakValueDictionary[int, Feed]" = weakref.WeakValueDictionary()
_TICKETS = itertools.count()
# A sample of the rows taken is kept: enough to show a class of 1%, if they fit in so many bytes.
_WITNESSES, _WITNESS_BYTES = 2**13, 2**25
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, and fall in with no period of the data.


class _Sample:
    """From half of `room` to all of it, spread evenly over the rows that have passed."""

    def __init__(self, room: int) -> None:
        self.room, self.count, self._share = room, 0, 1.0
        self.parts: list[Columns] = []

    def add(self, first: int, columns: Columns) -> None:
        lots = np.arange(first, first + len(columns[0])) * _GOLDEN % 1
        if (kept := np.flatnonzero(lots < self._share)).size:
            self.parts.append([column[kept] for column in (lots, *columns)])
            self.count += kept.size
        while self.count > self.room:
            self._share /= 2
            self.parts = [[x[part[0] < self._share] for x in part] for part in self.parts]
            self.parts = [part for part in self.parts if len(part[0])]
            self.count = sum(len(part[0]) for part in self.parts)


class Feed:
    """The loader is read in the thread that started the run, as a database cursor requires."""

    def __init__(self, iterable: Iterable[Tree]) -> None:
        self.ticket, self._iterable = next(_TICKETS), iterable
        _FEEDS[self.ticket] = self
        self._changed = threading.Condition()
        self._serving = self._opened = False
        self.structure: Any = None
        self.row: list[jax.ShapeDtypeStruct] = []
        self.inlets: list[_host.Inlet] = []
        self._begin(iter(iterable))
        self.limit = np.inf
        self.fill(1)

    def _begin(self, loader: Iterator[Tree]) -> None:
        self._loader, self._batches = loader, 0
        self._queue: collections.deque[Columns] = collections.deque()
        self._recent: dict[bytes, Columns] = {}
        self.waiting = self.taken = self._ahead = self._wanted = 0
        self.ended = self.starved = False
        self._abandoned, self._sample = False, _Sample(1)

    def open(self, limit: int) -> None:
        """Starts a run of at most `limit` rows. An iterator goes on; anything else starts again."""
        if (self._opened or self.taken) and not isinstance(self._iterable, Iterator):
            self._begin(iter(self._iterable))
        self.limit, self.taken, self.starved, self._recent = limit, 0, False, {}
        self._opened = True
        fitting = _WITNESS_BYTES // max(_memory.footprint(self.row), 1)
        self._sample = _Sample(max(min(_WITNESSES, fitting), 1))
        self.fill(1)

    def _conform(self, batch: Tree) -> Columns:
        """A copy, since a loader may write its next batch over this one."""
        leaves, structure = jax.tree.flatten(batch, _host.is_sparse)
        if self.structure is None:
            self.inlets = [*map(_host.Inlet, _host.names("batch", batch), leaves)]
            self.row = [jax.ShapeDtypeStruct((1, *x.shape), x.dtype) for x in self.inlets]
            self.structure = structure
        columns = [inlet.read(leaf) for inlet, leaf in zip(self.inlets, leaves, strict=False)]
        if any(map(_host.is_sparse, columns)):
            raise TypeError("A batch holds a sparse matrix; pass the whole matrix to from_arrays.")
        if len({x.shape[:1] for x in columns}) != 1 or not columns[0].ndim:
            raise ValueError(
                f"Batch {self._batches} has arrays of shapes {[x.shape for x in columns]}; yield "
                "batches, such as (X, y), whose arrays have one common first axis."
            )
        if structure != self.structure or not all(
            x.shape[1:] == row.shape[1:] and np.can_cast(x.dtype, row.dtype, "same_kind")
            for x, row in zip(columns, self.row, strict=True)
        ):
            found, first = (
                [f"{x.dtype}{list(x.shape[1:])}" for x in each] for each in (columns, self.row)
            )
            raise ValueError(
                f"Batch {self._batches} is a {structure} with rows of {found}, but the first was a "
                f"{self.structure} with rows of {first}; only the number of rows may change."
            )
        return [inlet.convert(x) for inlet, x in zip(self.inlets, columns, strict=True)]

    def _read(self) -> None:
        columns = None
        for batch in itertools.islice(self._loader, 1):
            self._batches += 1
            columns = self._conform(batch)
        with self._changed:
            self.ended = columns is None
            if columns is not None and len(columns[0]):
                self._queue.append(columns)
                self.waiting += len(columns[0])
            self._changed.notify_all()

    def _short_of(self, rows: int) -> bool:
        return not self.ended and self.waiting < min(rows, self.limit - self.taken)

    def fill(self, rows: int) -> None:
        """Reads until so many rows wait, and keeps them topped up while it `serve`s."""
        self._ahead = rows
        while self._short_of(rows):
            self._read()
        if self.ended and not self.waiting and not self.taken:
            raise ValueError(
                "iterable gave no rows; a generator serves once, so give from_batches a new one."
            )

    def peek(self, rows: int) -> Tree:
        """The next rows, or as many as there are."""
        self.fill(rows)
        parts = [[x[:rows] for x in batch] for batch in itertools.islice(self._queue, rows)]
        columns = [np.concatenate(each)[:rows] for each in zip(*parts, strict=True)]
        return jax.tree.unflatten(self.structure, columns)

    def witnesses(self) -> tuple[Tree, int]:
        """A sample of the rows taken, in order and padded to a fixed size, and their number."""
        padding = self._blank(self._sample.room - self._sample.count)
        parts = [*(part[1:] for part in self._sample.parts), padding]
        columns = map(np.concatenate, zip(*parts, strict=True))
        return jax.tree.unflatten(self.structure, columns), self._sample.count

    def _blank(self, rows: int) -> Columns:
        return [np.zeros((rows, *x.shape[1:]), x.dtype) for x in self.row]

    def _pop(self, rows: int) -> list[Columns]:
        parts = []
        while rows and self._queue:
            batch = self._queue.popleft()
            if len(batch[0]) > rows:
                self._queue.appendleft([column[rows:] for column in batch])
            parts.append([column[:rows] for column in batch])
            count = len(parts[-1][0])
            self._sample.add(self.taken, parts[-1])
            rows, self.waiting, self.taken = rows - count, self.waiting - count, self.taken + count
        return parts

    def skip(self, rows: int) -> None:
        while self.taken < rows and (self.waiting or not self.ended):
            self.fill(1)
            self._pop(rows - self.taken)

    def take(self, name: bytes | None, count: int, room: int) -> Columns:
        """The next `count` rows, padded to `room`. A recent `name` gets the same rows again."""
        with self._changed:
            if name in self._recent:
                return self._recent[name]
            self._wanted = count
            self._changed.notify_all()
            while self._short_of(count) and not self._abandoned:
                self._changed.wait() if self._serving else self._read()
            parts = self._pop(count)
            missing = room - sum(len(part[0]) for part in parts)
            self.starved |= missing > room - count
            if self.starved and not self._serving:
                raise ValueError("The iterable has ended.")
            if missing:
                parts.append(self._blank(missing))
            columns = (
                parts[0] if len(parts) == 1 else [*map(np.concatenate, zip(*parts, strict=True))]
            )
            if name is not None:
                self._recent[name] = columns
            while len(self._recent) > 1 and (len(self._recent) - 1) * room > self._ahead:
                del self._recent[next(iter(self._recent))]
            return columns

    def serve(self, compute: Callable[[], Returned]) -> Returned:
        """Runs `compute` in another thread, while this one reads on."""

        def wake(_: Any) -> None:
            with self._changed:
                self._changed.notify_all()

        def hungry() -> bool:
            return self._short_of(max(self._ahead, self._wanted))

        self._serving, self._abandoned = True, False
        try:
            with concurrent.futures.ThreadPoolExecutor(1) as pool:
                job = pool.submit(compute)
                job.add_done_callback(wake)
                try:
                    while not job.done():
                        with self._changed:
                            self._changed.wait_for(lambda: job.done() or hungry())
                        if hungry():
                            self._read()
                except BaseException:  # The computation must not wait for rows.
                    self._abandoned = True
                    wake(None)
                    raise
                return job.result()
        finally:
            self._serving = False


def take(message: np.ndarray, room: int, again: bool) -> Columns:
    """Answers a compiled run: `message` is a ticket, a count and a key, which may come `again`."""
    words = np.asarray(message)
    return _FEEDS[int(words[0])].take(words.tobytes() if again else None, int(words[1]), room)
