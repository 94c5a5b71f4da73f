"""Running on a loader: each slice has its rows at hand, and the budget shrinks if they end.

Before a slice, the hosts read ahead and tell each other where their shards have ended. What they
learn depends on the run's state alone, so neither timing nor the loader's batch sizes can change a
result. An exception on any host is raised on all of them, so that none waits for another.
"""

import zlib
from collections.abc import Callable
from typing import Any, Protocol

import jax
from jax.sharding import Mesh

from sdgrad import _compat, _control
from sdgrad._drivers.hosts import Hosts
from sdgrad._drivers.result import Result, Status
from sdgrad._drivers.runner import Advance, Run
from sdgrad._drivers.tally import Tally
from sdgrad._tree import Tree
from sdgrad.oracles import _host
from sdgrad.oracles._buffer import join
from sdgrad.oracles._feed import Feed, Shards

# A slice may overrun by a step, and that step must know whether another can follow.
_SLICES_AHEAD = 3
# Room for so many usual slices is made at once. Beyond that it grows only as the rows come.
_RESERVED = 16
# A checkpoint knows a loader by so many of its first rows, and by at least one from each host.
_OPENING_ROWS = 16


class Observer(Protocol):
    """Sees each of a host's rows after the run has used it."""

    def see(self, rows: int, answer: Tree) -> int:
        """The host's first `rows` are used. Returns the first that it still needs."""

    def judge(self, result: Result, hosts: Hosts) -> Result:
        """The run's result, in the light of all the hosts' rows."""


def check(feed: Feed | None) -> None:
    if feed is not None and _control.is_tracing():
        raise ValueError(
            "from_batches cannot be used under jit or vmap, since the host reads the loader; call "
            "the driver directly, which compiles it all the same, or use from_arrays."
        )


def served(feed: Feed, compiled: Callable[..., Any], *arguments: Any, target: int = 0) -> Any:
    """Runs a compiled program while the feed reads on. Its thread needs this one's settings."""
    double = jax.config.read("jax_enable_x64")

    def compute() -> Any:
        with _compat.enable_x64(double), jax.debug_nans(False), jax.transfer_guard("allow"):
            return jax.block_until_ready(compiled(*arguments))

    return feed.serve(compute, target)


class Feeder:
    """One run's use of a feed. All the hosts make the same calls."""

    def __init__(
        self, feed: Feed, hosts: Hosts, mesh: Any, budget: int, observer: Observer | None
    ) -> None:
        if hosts.count > 1 and not isinstance(mesh, Mesh):
            raise ValueError(
                "A function closes over an array on the mesh's explicit axes, so the hosts cannot "
                "pool their loaders; make that array with NumPy, or before jax.set_mesh."
            )
        self._feed, self._hosts, self._budget, self._observer = feed, hosts, budget, observer
        devices = jax.local_devices()[:1] if mesh is None else list(mesh.devices.flat)
        own = [i for i, x in enumerate(devices) if x.process_index == jax.process_index()]
        self._shards, self._target = Shards([None] * hosts.count, hosts.rank, own), 0

        def layout() -> str:
            return f"{feed.structure} of {[f'{x.dtype}{list(x.shape[1:])}' for x in feed.row]}"

        def open_feed() -> int:
            feed.open(self._shards)
            return zlib.crc32(f"{layout()}{feed.sparse}".encode())

        if len(set(hosts.together(open_feed))) > 1:
            raise ValueError(
                f"The hosts' loaders yield different rows, {hosts.share(layout())}; give every "
                "host's batches the same structure, columns and types, all dense or sparse alike."
            )
        feed.retains = True
        if self._read_to(1) == 0:
            raise ValueError("iterable gave no rows on any host; give from_batches a new one.")

    def _read_to(self, position: int) -> int:
        """Has the stream's first rows at hand. Returns their number, which is less if it ends."""
        feed, shards = self._feed, self._shards

        def read() -> int:
            """This shard's length plus 1 if it falls short, and otherwise 0."""
            feed.fill(needed := shards.own(position))
            return feed.buffer.end + 1 if feed.buffer.end < needed else 0

        # Where one shard ends, the others must give more, and may end in their turn.
        while any(ends := self._hosts.together(read)):
            pairs = zip(ends, shards.lengths, strict=True)
            shards.lengths = [end - 1 if end else known for end, known in pairs]
        return position if shards.total is None else min(position, shards.total)

    def opening(self) -> Tree:
        """The stream's first rows, on every host."""
        feed, hosts = self._feed, self._hosts
        count = self._shards.own(self._read_to(max(_OPENING_ROWS, hosts.count)))
        parts = hosts.share([feed.rows(leaf, 0, count) for leaf in range(len(feed.row))])
        turns = [turn for part in parts for turn in range(part[0].shape[0])]
        order = sorted(range(len(turns)), key=turns.__getitem__)
        columns = [join(list(leaf))[order] for leaf in zip(*parts, strict=True)]
        return jax.tree.unflatten(feed.structure, columns)

    def run(self, compiled: Callable[..., Any], *arguments: Any) -> Any:
        """Runs a program. It notes on all hosts whether any of them ran short of rows."""
        outcome = []

        def compute() -> int:
            outcome.append(served(self._feed, compiled, *arguments, target=self._target))
            return self._feed.starved

        self._feed.starved = any(self._hosts.together(compute))
        return outcome[0]

    def _release(self, answer: Tree) -> None:
        used = self._shards.own(self._feed.taken)
        self._feed.release(used if self._observer is None else self._observer.see(used, answer))

    def _skip(self, position: int, answer: Tree) -> None:
        """Passes over the rows that a checkpoint's run has used."""
        feed, step = self._feed, self._feed.usual_rows * self._hosts.count
        while feed.taken < position and feed.taken != self._shards.total:
            feed.rewind(self._read_to(min(feed.taken + step, position)))
            self._release(answer)

    def slices(self, run: Run) -> Advance:
        """`run.advance`, cut by rows and not by time."""
        feed, shards, advance = self._feed, self._shards, run.advance

        def advance_fed(state: Any, work: int) -> Any:
            drawn, planned = state.drawn.exact(), state.budget.exact()
            if feed.taken < drawn:
                self._skip(drawn, advance(state, 0)[2].params)
            start, last = feed.taken, feed.taken + self._budget - drawn
            rows = max(run.reach(state), feed.usual_rows * self._hosts.count)
            ahead = _SLICES_AHEAD * rows
            if planned < self._budget:  # A checkpoint's run has seen the end, so this one must too.
                ahead = max(ahead, planned - drawn + 1)
            self._target = shards.own(min(start + ahead + rows, last))
            if not feed.ended:
                feed.buffer.reserve(
                    min(self._target, feed.buffer.start + _RESERVED * feed.usual_rows)
                )
            self._read_to(min(start + ahead, last))
            while True:
                total = self._budget
                if shards.total is not None:
                    total = min(drawn + shards.total - start, total)
                if total != state.budget.exact():
                    state = run.extend(state, Tally.of(total))
                new, running, result = advance(state, rows if work else 0)
                if not feed.starved:
                    break
                # A step ran past the end of a shard, so the slice is done again with that known.
                known = shards.lengths
                self._read_to(feed.taken)
                feed.rewind(start)
                if shards.lengths == known:
                    new, _, result = advance(run.extend(state, state.drawn), 0)
                    running = False
                    break
            if not running and not new.drawn.exact() and result.status == int(Status.FINISHED):
                raise ValueError(
                    f"iterable ended after {total:,} rows, too few for one step; yield more rows, "
                    "or lower the batch size."
                )
            self._release(result.params)
            return new, running, result

        return advance_fed

    def finish(self, result: Result) -> Result:
        """The result, once the rows as a whole have been looked at."""
        self._feed.release(self._shards.own(self._feed.taken))
        self._feed.buffer.shrink()
        everywhere = self._hosts.share([inlet.extent for inlet in self._feed.inlets])
        if self._observer is not None:
            result = self._observer.judge(result, self._hosts)
        for inlet, extents in zip(self._feed.inlets, zip(*everywhere, strict=True), strict=True):
            inlet.warn_of_rounding(_host.Extent.pooled(extents))
        return result
