"""Columns of data that are not plain arrays on the device: sparse matrices and memory maps."""

import abc
import dataclasses
import mmap
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control, _tree
from sdgrad._tree import Tree, matmul
from sdgrad.oracles import _host

Sums = TypeVar("Sums")

# A strip holds about this part of a mean row, so that padding a row's last one wastes little. Past
# the widest, longer strips are no faster.
_STRIP_SHARE, _WIDEST_STRIP = 0.25, 32
# Strips are laid out for this many rows at a time, to bound the temporary arrays.
_LAYOUT_ROWS = 2**14
# A loop reads at least this many strips at a time, however few the rows.
_LEAST_STRIPS = 64
# So many products with a vector take half the time of one with a matrix, which repacks X.
_FEW_VECTORS = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """Each row's entries, cut into strips of one width. A long row costs only its own strips."""

    values: jax.Array
    columns: jax.Array
    """Padded with the number of columns."""
    starts: jax.Array
    """Each row's first strip, and then the number of strips."""
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(matrix: _host.Column) -> "Sparse":
        """From a CSR matrix that an `Inlet` has checked."""
        lengths, (rows, width) = np.diff(matrix.indptr), matrix.shape
        strip = int(np.clip(_STRIP_SHARE * matrix.nnz / max(rows, 1), 1, _WIDEST_STRIP))
        starts = np.concatenate([[0], np.cumsum(-(-lengths // strip))])
        if max(starts[-1], width) >= 2**31:
            raise ValueError(
                f"A sparse matrix of shape {matrix.shape} with {matrix.nnz:,} entries is too large "
                "for 32-bit indices; drop its empty columns, or pass its rows to from_batches."
            )
        size = max(starts[-1], 1) * strip
        values = np.zeros(size, _host.device_dtype(matrix))
        columns = np.full(size, width, np.int32)
        for first in range(0, rows, _LAYOUT_ROWS):
            part = slice(first, min(first + _LAYOUT_ROWS, rows))
            entries = slice(matrix.indptr[part.start], matrix.indptr[part.stop])
            places = np.repeat(strip * starts[part] - matrix.indptr[part], lengths[part])
            places += np.arange(entries.start, entries.stop)
            values[places], columns[places] = matrix.data[entries], matrix.indices[entries]
        strips = jax.device_put((values.reshape(-1, strip), columns.reshape(-1, strip)))
        return Sparse(strips[0], strips[1], jnp.asarray(starts, jnp.int32), (rows, width))

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Mapped:
    """A memory map. It stays on the host, which hands over the rows that are drawn."""

    array: np.ndarray

    def __hash__(self) -> int:
        return id(self.array)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapped) and self.array is other.array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> jnp.dtype:
        return _host.device_dtype(self.array)

    def take(self, index: jax.Array) -> jax.Array:
        rows = jax.ShapeDtypeStruct((*index.shape, *self.shape[1:]), self.dtype)

        def read(index: np.ndarray) -> list[np.ndarray]:
            picked = self.array[np.minimum(index, len(self.array) - 1)]
            return [picked.astype(rows.dtype, copy=False)]

        return _host.call(read, [rows], index, vmap_method="expand_dims")[0]


class Remote(abc.ABC):
    """A matrix whose rows come from the host in some other way, as a loader's do."""

    sparse: bool

    @abc.abstractmethod
    def rows(self, index: jax.Array) -> "DenseRows | SparseRows": ...


def is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def is_column(node: Any) -> bool:
    """As `is_leaf`, keeps a column whole."""
    return isinstance(node, Sparse | Mapped | Remote)


def holds_sparse(data: Tree) -> bool:
    columns = jax.tree.leaves(data, is_column)
    return any(isinstance(x, Sparse) or (isinstance(x, Remote) and x.sparse) for x in columns)


def strip_products(values: jax.Array, factors: jax.Array) -> jax.Array:
    """Each strip's values times its rows of a matrix. A sum of products is 5 times slower."""
    return matmul(values[:, None, :], factors)[:, 0]


class DenseRows(NamedTuple):
    """Some rows X of a matrix."""

    array: jax.Array

    def times(self, matrix: jax.Array) -> jax.Array:
        return matmul(_tree.like(self.array, matrix), matrix)

    def add_transposed(self, sums: jax.Array, matrix: jax.Array, power: int = 1) -> jax.Array:
        """sums + Xᵀ·matrix, with each entry of X raised to the power."""
        array = _tree.like(self.array, matrix) ** power
        if matrix.shape[1] <= _FEW_VECTORS:
            return sums + jnp.stack([matmul(vector, array) for vector in matrix.T], axis=1)
        return sums + matmul(matrix.T, array).T

    def picker(self, columns: jax.Array) -> jax.Array:
        return columns

    def pick(self, picker: Any) -> jax.Array:
        """The columns for which any rows of this matrix made the `picker`."""
        return self.array.at[:, picker].get(mode="clip")

    def dense(self) -> jax.Array:
        return self.array


class SparseRows(NamedTuple):
    """As `DenseRows`, at the cost of the rows' entries."""

    matrix: Sparse
    numbers: jax.Array

    def _fold(self, step: Callable[..., Sums], sums: Sums) -> Sums:
        """Applies `step(sums, rows, columns, values)` to the strips, a block at a time."""
        matrix = self.matrix
        first, last = (_tree.take_rows(matrix.starts, self.numbers + end) for end in (0, 1))
        ends, size = jnp.cumsum(last - first), max(len(first), _LEAST_STRIPS)

        def add_block(start: jax.Array, sums: Sums) -> Sums:
            places = start + jnp.arange(size, dtype=ends.dtype)
            rows = jnp.searchsorted(ends, places, "right", method="scan_unrolled")
            rows = jnp.minimum(rows, len(ends) - 1)
            strips = places + (last - ends)[rows]
            columns, values = _tree.take_rows((matrix.columns, matrix.values), strips)
            live = (places < ends[-1])[:, None]
            columns, values = jnp.where(live, columns, matrix.shape[1]), jnp.where(live, values, 0)
            return step(sums, rows, columns, values)

        return _control.cover(ends[-1], size, add_block, sums)

    def times(self, matrix: jax.Array) -> jax.Array:
        def step(sums: jax.Array, rows: jax.Array, columns: Any, values: Any) -> jax.Array:
            factors = matrix.at[columns].get(mode="fill", fill_value=0)
            return sums.at[rows].add(strip_products(_tree.like(values, sums), factors))

        return self._fold(step, jnp.zeros((len(self.numbers), matrix.shape[1]), matrix.dtype))

    def add_transposed(self, sums: jax.Array, matrix: jax.Array, power: int = 1) -> jax.Array:
        def step(sums: jax.Array, rows: jax.Array, columns: Any, values: Any) -> jax.Array:
            terms = _tree.like(values, sums)[..., None] ** power * matrix[rows][:, None, :]
            return sums.at[columns].add(terms, mode="drop")

        return self._fold(step, sums)

    def picker(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each column's place among those picked, and the places of those, which may repeat."""
        count = len(columns)
        places = jnp.full(self.matrix.shape[1] + 1, count, jnp.int32)
        places = places.at[columns].set(jnp.arange(count, dtype=jnp.int32))
        return places, places[columns]

    def _spread(self, place: Callable[[jax.Array], jax.Array], width: int) -> jax.Array:
        def step(dense: jax.Array, rows: jax.Array, columns: Any, values: Any) -> jax.Array:
            return dense.at[rows[:, None], place(columns)].add(values, mode="drop")

        return self._fold(step, jnp.zeros((len(self.numbers), width), self.matrix.dtype))

    def pick(self, picker: Any) -> jax.Array:
        places, picked = picker
        return self._spread(lambda columns: places[columns], len(picked))[:, picked]

    def dense(self) -> jax.Array:
        return self._spread(lambda columns: columns, self.matrix.shape[1])


def rows_of(column: Any, index: jax.Array) -> DenseRows | SparseRows:
    if isinstance(column, Sparse):
        return SparseRows(column, index)
    if isinstance(column, Remote):
        return column.rows(index)
    if is_mapped(column):
        column = Mapped(column)
    return DenseRows(
        column.take(index) if isinstance(column, Mapped) else _tree.take_rows(column, index)
    )


def take(data: Tree, index: jax.Array) -> Tree:
    """Rows of each column, as arrays."""
    return jax.tree.map(lambda column: rows_of(column, index).dense(), data, is_leaf=is_column)


def shapes(data: Tree, rows: int) -> Tree:
    """Those of a batch."""

    def shape(column: Any) -> jax.ShapeDtypeStruct:
        dtype = Mapped(column).dtype if is_mapped(column) else column.dtype
        return jax.ShapeDtypeStruct((rows, *column.shape[1:]), dtype)

    return jax.tree.map(shape, data, is_leaf=is_column)
