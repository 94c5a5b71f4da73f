"""A loader's rows, read ahead on the host and handed to a compiled run in order.

A run *claims* the next rows of the stream for each batch, and then reads them by number. Where each
host has a loader of its own, the stream takes one row from each in turn, and passes over those that
have ended. Every host can then work out its part of a claim from the shards' lengths alone.
"""

import concurrent.futures
import dataclasses
import itertools
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse

from sdgrad import _memory
from sdgrad._tree import Tree
from sdgrad.oracles import _host
from sdgrad.oracles._buffer import Buffer, join
from sdgrad.oracles._host import Column

Returned = TypeVar("Returned")

# A compiled run names its feed by number, so that another loader needs no compiling.
FEEDS: "weakref.WeakValueDictionary[int, Feed]" = weakref.WeakValueDictionary()
_TICKETS = itertools.count()
# So many rows, or bytes, make the cost of steering them small beside that of using them.
_USUAL_ROWS, _USUAL_BYTES = 2**13, 2**25


@dataclasses.dataclass
class Shards:
    """How the hosts' loaders make up one stream."""

    lengths: list[int | None] = dataclasses.field(default_factory=lambda: [None])
    """Each host's rows, once all hosts know where they end."""
    rank: int = 0
    """This host's place among them."""
    devices: Sequence[int] = (0,)
    """This host's devices, by their place in the mesh."""

    @property
    def total(self) -> int | None:
        return None if None in self.lengths else sum(self.lengths)  # type: ignore[arg-type]

    def own(self, position: int) -> int:
        """How many of the stream's first rows are this host's."""
        turns, active = 0, len(self.lengths)
        for length in sorted(each for each in self.lengths if each is not None):
            if position < (length - turns) * active:
                break
            position, turns, active = position - (length - turns) * active, length, active - 1
        going = [each is None or each > turns for each in self.lengths]
        if not going[self.rank]:
            return self.lengths[self.rank] or 0
        whole, rest = divmod(position, active)
        return turns + whole + (sum(going[: self.rank]) < rest)


class Feed:
    """The loader is read in the thread that started the run, as a database cursor requires.

    Attributes:
        row: the shape and type of one row of each leaf. `sparse` says which leaves are sparse.
        taken: the rows of the stream that the run has claimed.
        starved: whether it has claimed more than there are. It was then given zeros.
        retains: whether rows stay until `release`. Otherwise only the last few claims do.
        unfinished: sparse rows whose entries are being sent in several blocks.
    """

    def __init__(self, iterable: Iterable[Tree]) -> None:
        self.ticket, self._iterable = next(_TICKETS), iterable
        FEEDS[self.ticket] = self
        self._changed = threading.Condition()
        self._serving = self._opened = self._abandoned = self.retains = self.starved = False
        self.structure: Any = None
        self.row: list[jax.ShapeDtypeStruct] = []
        self.sparse: list[bool] = []
        self.inlets: list[_host.Inlet] = []
        self.shards, self.taken, self._target = Shards(), 0, 0
        self._claims: dict[bytes, tuple[int, int]] = {}
        self.unfinished: dict[Any, Column] = {}
        self._failure: Exception | None = None
        try:
            self._begin()
            self._require_rows(may_be_empty=jax.process_count() > 1)
        except Exception as error:
            if jax.process_count() == 1:
                raise
            self._failure = error  # `open` raises it, where the other hosts can be told.

    def _begin(self) -> None:
        self._loader, self._batches = iter(self._iterable), 0
        self.buffer, self.ended = Buffer(), False

    def _require_rows(self, may_be_empty: bool) -> None:
        self.fill(1)
        if self.buffer.end or (may_be_empty and self.row):
            return
        shard = " An empty shard must yield a batch of 0 rows, for its shapes." * may_be_empty
        raise ValueError(
            "iterable gave no rows; a generator serves once, so give from_batches a new one."
            + shard
        )

    def open(self, shards: Shards | None = None) -> None:
        """Starts a run. An iterator goes on where it stopped; anything else starts again."""
        if self._failure is not None:
            raise self._failure
        if any(_host.device_dtype(x) != x.dtype for x in self.row):
            raise ValueError(
                "from_batches was called with 64-bit types enabled, but this run is without them; "
                "make the oracle and run it inside the same jax.enable_x64."
            )
        if (self._opened or self.taken) and not isinstance(self._iterable, Iterator):
            self._begin()
        else:
            self.release(self.shards.own(self.taken))
            self.buffer.renumber()
        self.shards, self._opened, self.retains = shards or Shards(), True, False
        self.rewind(0)
        self._require_rows(may_be_empty=len(self.shards.lengths) > 1)

    @property
    def usual_rows(self) -> int:
        """The rows that are worth handling at once."""
        dense = [x for x, sparse in zip(self.row, self.sparse, strict=True) if not sparse]
        return max(min(_USUAL_ROWS, _USUAL_BYTES // max(_memory.footprint(dense), 1)), 1)

    def _conform(self, batch: Tree) -> list[Column]:
        """Its leaves, checked against the first batch's and for values that would not arrive."""
        leaves, structure = jax.tree.flatten(batch, _host.is_sparse)
        if self.structure is None:
            self.inlets = [*map(_host.Inlet, _host.names("batch", batch), leaves)]
            self.row = [jax.ShapeDtypeStruct((1, *x.shape), x.dtype) for x in self.inlets]
            self.structure, self.sparse = structure, [*map(_host.is_sparse, leaves)]
        if structure != self.structure:
            raise ValueError(
                f"Batch {self._batches} is a {structure}, but the first was a {self.structure}; "
                "only the number of rows may change."
            )
        columns = [inlet.read(leaf) for inlet, leaf in zip(self.inlets, leaves, strict=True)]
        if len({x.shape[:1] for x in columns}) != 1 or not columns[0].ndim:
            raise ValueError(
                f"Batch {self._batches} has arrays of shapes {[x.shape for x in columns]}; yield "
                "batches, such as (X, y), whose arrays have one common first axis."
            )
        for place, (inlet, x) in enumerate(zip(self.inlets, columns, strict=True)):
            if x.shape[1:] != inlet.shape or not np.can_cast(x.dtype, inlet.dtype, "same_kind"):
                raise ValueError(
                    f"Batch {self._batches} has rows of {x.dtype}{list(x.shape[1:])} in "
                    f"{inlet.name}, but the first had {inlet.dtype}{list(inlet.shape)}; give every "
                    "batch the same columns and types, as with .astype(float)."
                )
            if scipy.sparse.issparse(x) != self.sparse[place]:
                columns[place] = scipy.sparse.csr_array(x) if self.sparse[place] else x.toarray()
            inlet.check(columns[place])
        return columns

    def _read(self) -> None:
        ended = True
        for batch in itertools.islice(self._loader, 1):
            self._batches, ended = self._batches + 1, False
            # This copies it, as it must: a loader may write its next batch over this one.
            self.buffer.append(self._conform(batch), [x.dtype for x in self.row])
        with self._changed:
            self.ended = ended
            self._changed.notify_all()

    def _short_of(self, rows: int) -> bool:
        return not self.ended and self.buffer.end < rows

    def fill(self, rows: int) -> None:
        """Reads until this host's loader has given so many rows, or ends."""
        while self._short_of(rows):
            self._read()

    def release(self, row: int) -> None:
        """Forgets the claims, and this host's rows before `row`."""
        self._claims.clear()
        self.buffer.release(row)

    def rewind(self, position: int) -> None:
        """Makes the next claim start at this row of the stream."""
        self._claims.clear()
        self.taken, self.starved = position, False

    def claim(self, name: bytes, size: int, device: int) -> tuple[int, int]:
        """A device's part of the stream's next `size` rows: its first row, and their number.

        A `name` that comes again gets the same rows, as each device and a line search need.
        """
        with self._changed:
            if name not in self._claims:
                self._retire_claims()
                first, total = self.shards.own(self.taken), self.shards.total
                self.taken += size
                self.starved |= total is not None and self.taken > total
                self._claims[name] = first, self.shards.own(self.taken) - first
            first, count = self._claims[name]
        place, devices = self.shards.devices.index(device), len(self.shards.devices)
        start, stop = (count * each // devices for each in (place, place + 1))
        return first + start, stop - start

    def _retire_claims(self) -> None:
        while not self.retains and len(self._claims) > 1:
            name, (first, count) = next(iter(self._claims.items()))
            if first + count > self.taken - self.usual_rows:
                return
            del self._claims[name]
            self.buffer.release(first + count)

    def rows(self, leaf: int, first: int, count: int) -> Column:
        """So many of this host's rows of one leaf. It waits for any that are not yet read."""
        with self._changed:
            if self._short_of(first + count):
                self._target = max(self._target, first + count)
                self._changed.notify_all()
            while self._short_of(first + count) and not self._abandoned:
                self._changed.wait() if self._serving else self._read()
            parts = self.buffer.parts(leaf, first, first + count)
            missing = count - sum(part.shape[0] for part in parts)
            self.starved |= missing > 0
        if missing and not self._serving:
            raise ValueError("The iterable has ended.")
        if missing or not parts:
            make = scipy.sparse.csr_array if self.sparse[leaf] else np.zeros
            parts.append(make((missing, *self.row[leaf].shape[1:]), dtype=self.row[leaf].dtype))
        return join(parts)

    def serve(self, compute: Callable[[], Returned], target: int = 0) -> Returned:
        """Runs `compute` in another thread, while this one reads on, up to row `target`."""

        def wake(_: Any) -> None:
            with self._changed:
                self._changed.notify_all()

        def hungry() -> bool:
            return self._short_of(self._target)

        self._serving, self._abandoned, self._target = True, False, target
        try:
            with concurrent.futures.ThreadPoolExecutor(1) as pool:
                try:
                    job = pool.submit(compute)
                    job.add_done_callback(wake)
                    while not job.done():
                        with self._changed:
                            self._changed.wait_for(lambda: job.done() or hungry())
                        if hungry():
                            self._read()
                except BaseException:  # Neither the computation nor other hosts may wait for rows.
                    self._abandoned = True
                    wake(None)
                    raise
                return job.result()
        finally:
            self._serving = self._abandoned = False
