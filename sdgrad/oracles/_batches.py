"""An oracle on a loader."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _memory, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.oracles import _factored, _fetch, _matrices
from sdgrad.oracles._arrays import from_arrays
from sdgrad.oracles._base import Access, Loss, Oracle, Size, static
from sdgrad.oracles._batched import OnLoss, check_function, check_microbatch
from sdgrad.oracles._cached import Place, Request
from sdgrad.oracles._feed import Feed
from sdgrad.oracles._margins import factor_row
from sdgrad.oracles._rows import Cache

# A cached batch of more bytes than this is slower to copy than to read from the host twice.
_LARGE_BYTES = 2**24
# After a device's usual share of a batch, these sizes make up whatever is left.
_REMAINDERS = (64, 8, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batches(OnLoss):
    ticket: jax.Array
    loss: Loss = static()
    structure: jax.tree_util.PyTreeDef = static()
    row: tuple[jax.ShapeDtypeStruct, ...] = static()
    sparse: tuple[bool, ...] = static()
    feed: Feed | None = static()

    @staticmethod
    def of(feed: Feed, loss: Loss, microbatch: int | None) -> "Batches":
        ticket: Any = np.uint32(feed.ticket)
        layout = feed.structure, tuple(feed.row), tuple(feed.sparse)
        return Batches(ticket, loss, *layout, feed, microbatch=microbatch)

    def _shapes(self, rows: int) -> Tree:
        return _matrices.shapes(jax.tree.unflatten(self.structure, self.row), rows)

    def draw(self, key: jax.Array, rows: int) -> Tree:
        return jax.tree.unflatten(self.structure, _fetch.draw(self.ticket, self.row, key, rows))

    def claimed(self, first: Size, count: Size, room: int, remote: Sequence[bool] = ()) -> Tree:
        """Rows by number, as arrays of `room` rows. Leaves that are `remote` stay on the host."""
        return self._joined(self._fetched(first, count, room, remote), first, count, room)

    def _fetched(self, first: Size, count: Size, room: int, remote: Sequence[bool]) -> list[Any]:
        """The leaves, with None for those that are `remote`."""
        near = [leaf for leaf in range(len(self.row)) if not (remote and remote[leaf])]
        arrays = iter(_fetch.read(self.ticket, self.row, near, first, count, room))
        return [next(arrays) if leaf in near else None for leaf in range(len(self.row))]

    def _joined(self, fetched: list[Any], first: Size, count: Size, room: int) -> Tree:
        def column(leaf: int) -> Any:
            if fetched[leaf] is not None:
                return fetched[leaf]
            layout = (room, *self.row[leaf].shape[1:]), self.row[leaf].dtype, self.sparse[leaf]
            return _fetch.Streamed(
                self.ticket, leaf, jnp.asarray(first), jnp.asarray(count), *layout
            )

        return jax.tree.unflatten(self.structure, map(column, range(len(self.row))))

    def _factor(self, point: Tree, rows: int) -> _factored.Factored | None:
        """The loss in terms of its products with the widest sparse leaf, if it has that form."""
        if not any(self.sparse):
            return None
        widths = [sparse * x.shape[-1] for x, sparse in zip(self.row, self.sparse, strict=True)]
        return _factored.factor(self.loss, point, self._shapes(rows), int(np.argmax(widths)))

    def gradient_on(
        self, first: Size, count: Size, points: Sequence[Tree], weights: Sequence[Scalar]
    ) -> Tree:
        """As `gradient`, but summed and not averaged over `count` rows from number `first`."""
        total = _tree.zeros(points[0])
        row_bytes = 0 if self._factor(points[0], 1) else _memory.footprint(self.row)
        for rows, start, pieces in self._microbatches(count, row_bytes):
            found = self._summed(first + start, pieces, rows, points, weights)
            total = _tree.add(total, found, rows)
        return total

    def _summed(
        self, first: Size, count: Size, rows: int, points: Sequence[Tree], weights: Sequence[Scalar]
    ) -> Tree:
        """The sum of the mean gradients of `count` consecutive microbatches."""
        loss, total = self._factor(points[0], rows), _tree.zeros(points[0])

        def add_dense(index: jax.Array, total: Tree) -> Tree:
            batch = self.claimed(first + index * rows, rows, rows)
            return _tree.add(total, self.evaluate(batch, points, weights))

        if loss is None:
            return jax.lax.fori_loop(0, count, add_dense, total)

        def split(index: jax.Array) -> tuple[Any, list[jax.Array]]:
            remote = [leaf == loss.place for leaf in range(len(self.row))]
            batch = self.claimed(first + index * rows, rows, rows, remote)
            matrix, rest = loss.split(jax.tree.leaves(batch))
            return matrix.rows(jnp.arange(rows)), rest

        for point, weight in zip(points, weights, strict=True):
            total = _tree.add(total, loss.summed_gradient(point, split, count), weight)
        return total

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        if not any(self.sparse):
            return super().gradient(key, points, weights, size)
        first, _ = _fetch.claim(self.ticket, key, size, 0)
        total = self.gradient_on(first, size, points, weights)
        return _tree.scale(1 / jnp.asarray(size, float), total)

    def _share(
        self,
        key: jax.Array,
        points: Sequence[Tree],
        weights: Sequence[Scalar],
        size: Size,
        device: jax.Array,
        devices: int,
        unit: int,
    ) -> Tree:
        # Once other shards have ended, a device's share may be any number of rows.
        usual = (max(size // devices, 1),) if isinstance(size, int) else self.pieces
        pieces = (*usual, *(rows for rows in _REMAINDERS if rows < usual[-1]))
        first, count = _fetch.claim(self.ticket, key, size, device)
        total = dataclasses.replace(self, pieces=pieces).gradient_on(first, count, points, weights)
        return _tree.scale(1 / jnp.asarray(size, float), total)

    def _access(self, params: Tree) -> Access:
        if not self.row:  # This host's loader has failed, as the run will tell all the hosts.
            return Access(in_order=True)
        access = super()._access(params)._replace(in_order=True)
        if not any(self.sparse) or access.row_bytes is None:
            return access
        # The entries in a row are assumed, since every host must compile the same program.
        sparse = [x for x, flag in zip(self.row, self.sparse, strict=True) if flag]
        rows = max(x.shape[1] for x in sparse) // _fetch.ENTRIES_PER_ROW
        row_bytes = access.row_bytes - _memory.footprint(sparse)
        return access._replace(row_bytes=row_bytes, covering_rows=rows)

    def _gather(self, request: Request, place: Place) -> Cache:
        first, count = _fetch.claim(self.ticket, request.key, request.size, place.device)
        remote, size, room = list(self.sparse), request.subspace.coordinates, request.capacity
        # Newton's method on a few columns reads the others only twice. A CPU reads them in place.
        few = size is not None and size < _tree.size(request.start)
        large = room * _memory.footprint(self.row) > _LARGE_BYTES
        if few and large and jax.default_backend() == "cpu":
            loss = factor_row(self.loss, request.start, self._shapes(1))
            remote = [flag or bool(loss and x == loss.place) for x, flag in enumerate(remote)]
        drawn = self._fetched(first, count, room, remote), first, count
        return Cache(drawn, jnp.arange(room, dtype=jnp.int32), count)

    def _data(self, request: Request, cache: Cache) -> Tree:
        fetched, first, count = cache.drawn
        return self._joined(fetched, first, count, request.capacity)

    def _detached(self) -> tuple[Oracle, Feed | None]:
        return dataclasses.replace(self, feed=None), self.feed

    def _opening(self, rows: Tree) -> Oracle:
        return from_arrays(self.loss, rows)


def from_batches(loss: Loss, iterable: Iterable[Tree], *, microbatch: int | None = None) -> Oracle:
    """An oracle that takes each row once, in order, from a generator or a loader.

    A run reads a few of its own batches ahead while it computes, and stops at its budget. If the
    iterable ends first, the budget shrinks to the rows that came. The rows should be in random
    order, and for one epoch only: `recover` and `minimize` warn if they drift or repeat.

    With `mesh=`, each host passes its own shard of the rows, of any length. The budget and the
    batch size count the rows of all hosts.

    The next run goes on where an iterator stopped, and starts any other iterable again. A run that
    resumes from a checkpoint must be given the same rows from their start, and skips those that it
    has used. `jit` and `vmap` are refused, since the host steers the run.

    Args:
        loss: `loss(params, batch)`, a mean over rows. A batch has the structure of those yielded.
        iterable: yields pytrees of arrays with one common first axis of any length, such as
            `(X, y)`. Anything that NumPy can read will do, and so will sparse matrices, which are
            used as in `from_arrays`. Its first batch is read at once.
        microbatch: as in `from_loss`.

    >>> import jax, jax.numpy as jnp, numpy as np, optax, sdgrad
    >>> ragged = (np.full(size, 3.0) for size in (100, 7, 93))
    >>> oracle = from_batches(lambda x, batch: jnp.mean((batch - x) ** 2) / 2, ragged)
    >>> options = {"key": jax.random.key(0), "budget": 10**6, "batch_size": 10}
    >>> result = sdgrad.solve(optax.sgd(0.5), oracle, jnp.zeros(()), **options)
    >>> round(float(result.params), 3), int(result.samples)
    (3.0, 200)
    """
    check_function("loss", loss, "(params, batch)")
    microbatch = check_microbatch(microbatch)
    if not hasattr(iterable, "__iter__") and not hasattr(iterable, "__getitem__"):
        raise TypeError(
            f"iterable must yield batches, got {iterable!r}; call a generator function first."
        )
    return Batches.of(Feed(iterable), loss, microbatch)
