"""Oracles on a finite data set: arrays, memory maps and sparse matrices."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from sdgrad import _random, _tree
from sdgrad._program import Program
from sdgrad._tree import Scalar, Tree
from sdgrad.oracles import _factored, _host, _matrices, _vetting
from sdgrad.oracles._base import Access, Oracle, Size, static
from sdgrad.oracles._batched import OnLoss, ascent, check_function, check_microbatch, weighted_sum
from sdgrad.oracles._cached import CHUNK_ROWS, Place, Request, compact
from sdgrad.oracles._matrices import Mapped, Sparse
from sdgrad.oracles._rows import Cache


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arrays(OnLoss):
    data: Tree
    loss: Callable[[Tree, Tree], jax.Array] = static()
    rows: int = static()

    def _pick(self, key: jax.Array, rows: int) -> jax.Array:
        return jax.random.randint(key, (rows,), 0, self.rows)

    def draw(self, key: jax.Array, rows: int) -> Tree:
        return _matrices.take(self.data, self._pick(key, rows))

    def _resident(self) -> Oracle:
        data = jax.tree.map(lambda x: Mapped(x) if _matrices.is_mapped(x) else x, self.data)
        return dataclasses.replace(self, data=data)

    def _access(self, params: Tree) -> Access:
        access = super()._access(params)
        # To cache a row is to keep its number.
        return access._replace(row_bytes=access.row_bytes and 0, population=self.rows)

    def _spaced_rows(self, count: int) -> Tree:
        index = np.arange(count, dtype=np.int32) * (self.rows // count)
        return _matrices.take(self._resident().data, jnp.asarray(index))  # type: ignore[attr-defined]

    def _averages_rows(self, params: Tree) -> jax.Array:
        """Whether the loss at `params` is the mean of its rows' own, on some evenly spaced rows."""
        count = min(self.rows, CHUNK_ROWS)
        losses = (Program.of(self.loss, params, _matrices.shapes(self.data, n)) for n in (1, count))
        return _vetting.averages_rows(*losses, params, self._spaced_rows(count))

    def _rows_per_device(self, place: Place) -> int:
        """The rows that each device answers for."""
        return jax.tree.leaves(self.data, _matrices.is_column)[0].shape[0]

    def _gather(self, request: Request, place: Place) -> Cache:
        held = self._rows_per_device(place)
        first = place.device * held
        index, count = self._pick(request.key, request.capacity) - first, request.size
        if place.devices > 1:
            drawn = jnp.arange(index.size) < count
            index, count = compact(index, drawn & (index >= 0) & (index < held))
        return Cache(None, index.astype(jnp.int32), count)

    def _data(self, request: Request, cache: Cache) -> Tree:
        return self.data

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseArrays(Arrays):
    """Data with a sparse matrix. On a mesh every device has it all, and reads its share."""

    def _columns(self) -> tuple[list[Any], int]:
        """The columns, and the place of the widest sparse one."""
        columns = jax.tree.leaves(self.data, _matrices.is_column)
        widths = [column.shape[1] if isinstance(column, Sparse) else -1 for column in columns]
        return columns, int(np.argmax(widths))

    def _access(self, params: Tree) -> Access:
        columns, place = self._columns()
        rows = self.rows * columns[place].shape[1] // columns[place].values.size
        return super()._access(params)._replace(covering_rows=min(rows, self.rows))

    def _rows_per_device(self, place: Place) -> int:
        return -(-self.rows // place.devices)

    def _gather(self, request: Request, place: Place) -> Cache:
        cache = super()._gather(request, place)
        return cache._replace(index=cache.index + place.device * self._rows_per_device(place))

    _layout, _share = Oracle._layout, Oracle._share

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        (columns, place), total = self._columns(), _tree.zeros(points[0])
        for rows, start, count in self._microbatches(size, 0):
            loss = _factored.factor(self.loss, points[0], _matrices.shapes(self.data, rows), place)
            if loss is None:  # It needs the rows written out.
                return super().gradient(key, points, weights, size)

            def pick(index: jax.Array, rows: int = rows, start: Size = start) -> jax.Array:
                alone = isinstance(size, int) and rows == size
                return self._pick(key if alone else _random.derive(key, start + index * rows), rows)

            for point, weight in zip(points, weights, strict=True):
                found = _summed_gradient(loss, columns, point, pick, count)
                total = _tree.add(total, found, weight * rows / jnp.asarray(size, float))
        return total


def _summed_gradient(
    loss: _factored.Factored, columns: list[Any], point: Tree, pick: Callable[..., Any], count: Size
) -> Tree:
    matrix, rest = loss.split(columns)

    def batch(index: jax.Array) -> Any:
        numbers = pick(index)
        return _matrices.rows_of(matrix, numbers), _matrices.take(rest, numbers)

    return loss.summed_gradient(point, batch, count)


def _keep(name: str, leaf: Any) -> Any:
    """With several devices a host array stays there, until a run says where its rows go."""
    if isinstance(leaf, jax.Array):
        return leaf
    inlet = _host.Inlet(name, leaf)
    column = inlet.read(leaf)
    inlet.check(column)
    inlet.warn_of_rounding()
    if _host.is_sparse(column):
        return Sparse.of(column)
    if _matrices.is_mapped(column):
        return column
    if jax.device_count() == 1:
        return jnp.asarray(column.astype(inlet.dtype, copy=False))
    # A copy, since later changes to the caller's array must not reach the oracle.
    return np.array(column, inlet.dtype)


def from_arrays(
    loss: Callable[[Tree, Tree], jax.Array], data: Tree, *, microbatch: int | None = None
) -> Oracle:
    """An oracle that draws rows of `data` uniformly, with replacement.

    `recover` and `minimize` instead minimise `loss(params, data)` on all the rows, however it
    combines them, unless their budget is less than the rows.

    Args:
        loss: `loss(params, batch)`, where a batch has the structure of `data`. Wherever rows are
            drawn, it should be a mean over them.
        data: a pytree of arrays with the same first axis, such as `(X, y)`. On a mesh, each device
            holds its own rows, which go straight to it from the host. Without one, a memory map is
            never copied: only the rows drawn are read. A SciPy sparse or BCOO matrix stays sparse
            so long as the loss only multiplies it, as in `batch[0] @ w`; otherwise it is made dense
            a few rows at a time. Masked entries, and values that JAX's types cannot hold, are
            refused.
        microbatch: as in `from_loss`.

    >>> import jax, jax.numpy as jnp, numpy as np
    >>> oracle = from_arrays(lambda x, rows: jnp.mean((x - rows) ** 2) / 2, np.full(10, 3.0))
    >>> float(oracle.gradient(jax.random.key(0), [jnp.zeros(())], [1.0], 4))
    -3.0
    """
    check_function("loss", loss, "(params, batch)")
    leaves, structure = jax.tree.flatten(data, _host.is_sparse)
    data = jax.tree.unflatten(structure, map(_keep, _host.names("data", data), leaves))
    lengths = [(*column.shape, 0)[0] for column in jax.tree.leaves(data, _matrices.is_column)]
    if len(set(lengths)) != 1 or not lengths[0]:
        raise ValueError(
            f"data has arrays of {lengths} rows; pass arrays with one common, non-empty first axis."
        )
    kind = SparseArrays if _matrices.holds_sparse(data) else Arrays
    return kind(data, loss, lengths[0], microbatch=check_microbatch(microbatch))
