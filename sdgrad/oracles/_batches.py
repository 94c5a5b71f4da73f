"""An oracle on a loader."""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _random
from sdgrad._tree import Tree
from sdgrad.oracles import _feed, _host
from sdgrad.oracles._arrays import from_arrays
from sdgrad.oracles._base import Access, Loss, Oracle, static
from sdgrad.oracles._batched import OnLoss, check_function, check_microbatch
from sdgrad.oracles._feed import Feed
from sdgrad.oracles._held import CHUNK_ROWS, Place, Request, stack_parts

# A checkpoint knows a loader by so many of its first rows.
_OPENING_ROWS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batches(OnLoss):
    ticket: jax.Array
    loss: Loss = static()
    structure: jax.tree_util.PyTreeDef = static()
    row: tuple[jax.ShapeDtypeStruct, ...] = static()
    feed: Feed | None = static()

    def _fetch(self, key: jax.Array, count: jax.Array | int, room: int, again: bool) -> Tree:
        head = jnp.stack([jnp.asarray(x).astype(jnp.uint32) for x in (self.ticket, count)])
        shapes = [jax.ShapeDtypeStruct((room, *x.shape[1:]), x.dtype) for x in self.row]
        message = jnp.concatenate([head, _random.words(key)])
        # Pure, since a key that is asked for again, as for a line search, gets the same rows.
        columns = _host.call(functools.partial(_feed.take, room=room, again=again), shapes, message)
        return jax.tree.unflatten(self.structure, columns)

    def draw(self, key: jax.Array, rows: int) -> Tree:
        return self._fetch(key, rows, rows, again=True)

    def _access(self, params: Tree) -> Access:
        return super()._access(params)._replace(in_order=True)

    def _gather(self, request: Request, place: Place) -> tuple[Tree, jax.Array, jax.Array]:
        def chunk(first: jax.Array) -> Tree:
            count = jnp.minimum(request.size - first, CHUNK_ROWS)
            return self._fetch(_random.derive(request.key, first), count, CHUNK_ROWS, again=False)

        source = stack_parts(chunk, request.size, request.capacity)
        return source, jnp.arange(request.capacity, dtype=jnp.int32), request.size

    def _detached(self) -> tuple[Oracle, Feed | None]:
        return dataclasses.replace(self, feed=None), self.feed

    def _opening(self, feed: Feed) -> Oracle:
        return from_arrays(self.loss, feed.peek(_OPENING_ROWS))


def from_batches(loss: Loss, iterable: Iterable[Tree], *, microbatch: int | None = None) -> Oracle:
    """An oracle that takes each row once, in order, from a generator or a loader.

    A run reads a few of its own batches ahead while it computes, and stops at its budget. If the
    iterable ends first, the budget shrinks to the rows that came. The rows should be in random
    order, and for one epoch only: a repeated row counts as new, which shrinks the standard errors.

    The next run goes on where an iterator stopped, and starts any other iterable again. A run that
    resumes from a checkpoint must be given the same rows from their start, and skips those that it
    has used. `jit`, `vmap` and `mesh=` are refused, since the host steers the run.

    Args:
        loss: `loss(params, batch)`, a mean over rows. A batch has the structure of those yielded.
        iterable: yields pytrees of arrays with one common first axis of any length, such as
            `(X, y)`. Anything that NumPy can read will do. Its first batch is read at once.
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
    feed = Feed(iterable)
    ticket = np.uint32(feed.ticket)
    return Batches(ticket, loss, feed.structure, tuple(feed.row), feed, microbatch=microbatch)  # type: ignore[arg-type]
