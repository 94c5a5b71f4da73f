"""An oracle on arrays in memory."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from sdgrad import _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.oracles._base import Access, Loss, Oracle, Size, static
from sdgrad.oracles._batched import Batched, ascent, check_function, check_microbatch, weighted_sum
from sdgrad.oracles._held import CHUNK_ROWS, Held, Place, Request, Rows, compact


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arrays(Batched):
    data: Tree
    loss: Callable[[Tree, Tree], jax.Array] = static()
    rows: int = static()

    def _pick(self, key: jax.Array, rows: int) -> jax.Array:
        return jax.random.randint(key, (rows,), 0, self.rows)

    def draw(self, key: jax.Array, rows: int) -> Tree:
        return _tree.take_rows(self.data, self._pick(key, rows))

    def evaluate(self, batch: Tree, points: Sequence[Tree], weights: Sequence[Scalar]) -> Tree:
        return weighted_sum(lambda point: ascent(self.loss)(point, batch), points, weights)

    def _row_function(self) -> tuple[Callable[[Tree, Tree], Any], bool]:
        return self.loss, True

    def _with_loss(self, change: Callable[[Loss], Loss]) -> Oracle:
        return dataclasses.replace(self, loss=change(self.loss))

    def _access(self, params: Tree) -> Access:
        access = super()._access(params)
        # To hold a row is to hold its number.
        return access._replace(row_bytes=access.row_bytes and 0, population=self.rows)

    def _hold(self, request: Request, use: Callable[[Held], Tree], place: Place) -> Tree:
        held = len(jax.tree.leaves(self.data)[0])
        first = place.device * held
        room = max(request.capacity, -(-held // CHUNK_ROWS) * CHUNK_ROWS)
        index, count = self._pick(request.key, request.capacity) - first, request.size
        if place.devices > 1:
            drawn = jnp.arange(index.size) < count
            index, count = compact(index, drawn & (index >= 0) & (index < held))
        index = jnp.pad(index.astype(jnp.int32), (0, room - index.size))
        index = jnp.where(request.whole, jnp.arange(room, dtype=jnp.int32), index)
        count = jnp.where(request.whole, jnp.clip(self.rows - first, 0, held), count)
        arguments = (self.loss, True, self.data, index, count, request, place)
        return use(Rows(*arguments, in_pieces=False, microbatch=self.microbatch))

    def _layout(self, axes: tuple[str, ...]) -> Tree:
        return jax.tree.map(lambda _: PartitionSpec(axes), self)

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
        # Every device picks the same row numbers and reads those that it holds. The batch is then
        # the one a single device would have drawn, however unevenly it falls.
        held = len(jax.tree.leaves(self.data)[0])
        zero = _tree.zeros(points[0])

        def piece(key: jax.Array, rows: int) -> Tree:
            local = self._pick(key, rows) - device * held
            mine = (local >= 0) & (local < held)
            count, block = jnp.sum(mine), -(-rows // (2 * devices))
            (order,) = jnp.nonzero(mine, size=rows + block, fill_value=jnp.argmax(mine))

            def add_block(index: jax.Array, total: Tree) -> Tree:
                places = index * block + jnp.arange(block)
                singles = _tree.take_rows(self.data, local[order[places]][:, None])

                def loss(point: Tree) -> jax.Array:
                    losses = jax.vmap(self.loss, (None, 0))(point, singles)
                    return jnp.sum(jnp.where(places < count, losses, 0)) / rows

                return _tree.add(total, weighted_sum(ascent(loss), points, weights))

            return jax.lax.fori_loop(0, -(-count // block), add_block, zero)

        return self._mean(piece, key, size, zero)


def _keep(column: Any) -> Any:
    """With several devices a host array stays there, until a run says where its rows go."""
    if isinstance(column, jax.Array) or jax.device_count() == 1 or np.ndim(column) == 0:
        return jnp.asarray(column)
    if isinstance(column, np.memmap):
        return np.asarray(column)
    # A copy, since later changes to the caller's array must not reach the oracle.
    return np.array(column, jax.dtypes.canonicalize_dtype(np.asarray(column).dtype))


def from_arrays(
    loss: Callable[[Tree, Tree], jax.Array], data: Tree, *, microbatch: int | None = None
) -> Oracle:
    """An oracle that draws rows of `data` uniformly, with replacement.

    `recover` and `minimize` also read the whole set, budget allowing, and end at its optimum.

    Args:
        loss: `loss(params, batch)`, a mean over rows. A batch has the structure of `data`.
        data: a pytree of arrays with the same first axis, such as `(X, y)`. On a mesh, each device
            holds its own rows, which go straight to it from the host.
        microbatch: as in `from_loss`.
    """
    check_function("loss", loss, "(params, batch)")
    data = jax.tree.map(_keep, data)
    lengths = [len(column) if column.ndim else 0 for column in jax.tree.leaves(data)]
    if len(set(lengths)) != 1 or not lengths[0]:
        raise ValueError(
            f"data has arrays of {lengths} rows; pass arrays with one common, non-empty first axis."
        )
    return Arrays(data, loss, lengths[0], microbatch=check_microbatch(microbatch))
