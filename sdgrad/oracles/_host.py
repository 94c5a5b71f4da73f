"""The one way in for data on the host: arrays, memory maps, sparse matrices and a loader's batches.

NumPy drops a mask, and JAX narrows 64-bit values to 32 bits, both without a word. Here a value
either arrives as it was, up to rounding, or is refused by name. Rounding that hides a column's
variation gets a warning.
"""

import functools
import inspect
import math
import pathlib
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from sdgrad import _compat
from sdgrad._tree import Tree

#: A NumPy array, or a SciPy CSR matrix in canonical form.
Column: TypeAlias = Any

_BLOCK_ENTRIES = 2**16  # Scanned at once: small enough for the cache.
# Rounding may move a column's values by this part of their range, which leaves three digits.
_MOST_ROUNDING = 1e-3
# A range below this part of the values is the rounding of a constant that was computed in float64.
_CONSTANT = 2**10 * np.finfo(np.float64).eps
_X64 = 'call jax.config.update("jax_enable_x64", True) first'


def warn(message: str) -> None:
    """A warning that points at the user's call into this package."""
    package, frame = pathlib.Path(__file__).parents[1], inspect.currentframe()
    files = [pathlib.Path(each.f_code.co_filename) for each, _ in traceback.walk_stack(frame)]
    outermost = max(level for level, file in enumerate(files) if file.is_relative_to(package))
    warnings.warn(message, stacklevel=outermost + 2)


def is_sparse(node: Any) -> bool:
    """Whether this is a matrix of SciPy's, or of `jax.experimental.sparse`."""
    return scipy.sparse.issparse(node) or type(node).__module__.startswith(
        "jax.experimental.sparse"
    )


def device_dtype(column: Column) -> np.dtype:
    """The type in which JAX will hold a column. A sparse matrix is only multiplied, as floats."""
    dtype = column.dtype.newbyteorder("=") if not column.dtype.isnative else column.dtype
    if scipy.sparse.issparse(column) and not jnp.issubdtype(dtype, jnp.inexact):
        dtype = np.dtype(float)
    extended = {np.longdouble: np.float64, np.clongdouble: np.complex128}
    return jax.dtypes.canonicalize_dtype(extended.get(dtype.type, dtype))


def _as_csr(matrix: Any, name: str) -> Column:
    if matrix.ndim != 2 or getattr(matrix, "n_dense", 0):
        raise ValueError(
            f"{name} is a sparse array of shape {matrix.shape}; pass one with two sparse axes, and "
            "anything else as a dense array."
        )
    if not scipy.sparse.issparse(matrix):
        if isinstance(matrix.data, jax.core.Tracer):
            raise ValueError(
                "A sparse matrix is laid out on the host, so it cannot be traced; call from_arrays "
                "outside jit and vmap, and pass the oracle in."
            )
        entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        entries = entries.update_layout(n_batch=0) if entries.n_batch else entries
        places = np.asarray(entries.indices)
        real = np.all(places < matrix.shape, axis=1)  # The others are padding.
        pairs = np.asarray(entries.data)[real], tuple(places[real].T)
        matrix = scipy.sparse.coo_array(pairs, shape=matrix.shape)
    matrix = scipy.sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _blocks(array: np.ndarray) -> Iterator[np.ndarray]:
    """Consecutive rows as matrices, so that a scan of a memory map needs little memory."""
    array = np.atleast_1d(array)
    width = math.prod(array.shape[1:])
    rows = max(_BLOCK_ENTRIES // max(width, 1), 1)
    for first in range(0, len(array) if width else 0, rows):
        yield array[first : first + rows].reshape(-1, width)


class Extent(NamedTuple):
    """The columns whose range is so small beside their values that rounding may hide it.

    More rows only ever remove columns, so after its first block a scan reads very few.
    """

    columns: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rounding: np.ndarray
    """The most by which a value has been rounded."""

    @staticmethod
    def of(columns: np.ndarray) -> "Extent":
        """Before any row."""
        zeros = np.zeros(len(columns))
        return Extent(columns, zeros + np.inf, zeros - np.inf, zeros)

    @staticmethod
    def pooled(extents: Sequence["Extent | None"]) -> "Extent | None":
        """Of the rows behind all of these."""
        known = [each for each in extents if each is not None]
        if not known:
            return None
        columns = functools.reduce(np.intersect1d, [each.columns for each in known])
        common = [[x[np.isin(each.columns, columns)] for x in each[1:]] for each in known]
        low, high, rounding = np.swapaxes(common, 0, 1)
        return Extent(columns, low.min(0), high.max(0), rounding.max(0))

    def including(self, values: np.ndarray, dtype: np.dtype) -> "Extent":
        """With more rows of these columns, which will be rounded to `dtype`."""
        if not values.size:
            return self
        precision = jnp.finfo(dtype)
        with np.errstate(all="ignore"):
            values = values.real.astype(float)
            rounded = values.astype(precision.dtype).astype(float)
            rounded[np.abs(rounded) < float(precision.tiny)] = 0  # As XLA reads them.
            low = np.fmin(self.low, np.fmin.reduce(values))
            high = np.fmax(self.high, np.fmax.reduce(values))
            rounding = np.fmax(self.rounding, np.fmax.reduce(np.abs(rounded - values)))
            spacing = float(precision.eps) * np.maximum(-low, high) + float(precision.tiny)
            narrow = ~(_MOST_ROUNDING * (high - low) > spacing)
        return Extent(*(x[narrow] for x in (self.columns, low, high, rounding)))


class Inlet:
    """One leaf of the data on its way to a device. A loader's batches all pass through the same.

    Attributes:
        name: the leaf as the user would write it, such as `data[0]`.
        dtype: its type on the device, which the first value decides.
        extent: what rounding has done to the values so far, or None if none was rounded.
    """

    def __init__(self, name: str, first: Any) -> None:
        self.name, self._labels = name, getattr(first, "columns", None)
        column = self.read(first)
        self.dtype, self.shape = device_dtype(column), column.shape[1:]
        self.extent: Extent | None = None

    def _where(self, column: int) -> str:
        if not self.shape:
            return self.name
        if self._labels is not None:
            return f"{self.name}, column {list(self._labels)[column]!r},"
        index = [int(each) for each in np.unravel_index(column, self.shape)]
        return f"{self.name}, column {index[0] if len(index) == 1 else tuple(index)},"

    def read(self, leaf: Any) -> Column:
        """A leaf as numbers on the host, without a copy where none is needed."""
        if is_sparse(leaf):
            return _as_csr(leaf, self.name)
        array = np.asarray(leaf)
        if array.dtype.kind in "mM" or not (
            jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
        ):
            raise TypeError(
                f"{self.name} holds values of type {array.dtype}; pass only numbers: encode text "
                "and dates, and convert a table of mixed types with .astype(float)."
            )
        if np.ma.isMaskedArray(leaf) and np.ma.is_masked(leaf):
            self.shape = array.shape[1:]
            column = np.flatnonzero(leaf.mask)[0] % math.prod(self.shape)
            raise ValueError(
                f"{self._where(column)} has masked entries, which would be read as data; drop "
                "their rows, or fill them with .filled(value)."
            )
        return array

    def check(self, column: Column) -> None:
        """Refuses values that the device's type cannot hold, and notes what rounding will do."""
        if np.can_cast(column.dtype, self.dtype):
            return
        if scipy.sparse.issparse(column):
            self._check_range(column.data[None], column.indices)
            self._note_sparse(column)
            return
        for block in _blocks(column):
            self._check_range(block, np.arange(block.shape[1]))
            if jnp.issubdtype(self.dtype, jnp.inexact):
                extent = self.extent or Extent.of(np.arange(block.shape[1]))
                self.extent = extent.including(block[:, extent.columns], self.dtype)

    def _check_range(self, block: np.ndarray, columns: np.ndarray) -> None:
        if not block.size:
            return
        if jnp.issubdtype(self.dtype, jnp.inexact):
            with np.errstate(over="ignore", under="ignore"):
                lost = np.isinf(block.astype(self.dtype))
            if lost.any():
                lost &= np.isfinite(block)
            remedy = "rescale it"
        else:
            limits = np.iinfo(self.dtype)
            lost = (block < limits.min) | (block > limits.max)
            remedy = "convert amounts with .astype(float), renumber labels from 0"
        if lost.any():
            row, place = np.argwhere(lost)[0]
            wider = _X64 if self.dtype.itemsize >= 4 else "give the first batch a wider type"
            raise ValueError(
                f"{self._where(columns[place])} holds {block[row, place]}, which does not fit in "
                f"{self.dtype}; {remedy}, or {wider}."
            )

    def _note_sparse(self, matrix: Column) -> None:
        if not matrix.shape[0]:
            return
        # A column with a zero has a range as large as its values, so any row names the others.
        row, first = np.argmin(np.diff(matrix.indptr)), 0
        stored = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        extent = self.extent or Extent.of(stored.copy())
        while extent.columns.size and first < matrix.shape[0]:
            last = first + max(_BLOCK_ENTRIES // extent.columns.size, 1)
            values = matrix[first:last][:, extent.columns].toarray()
            first, extent = last, extent.including(values, self.dtype)
        self.extent = extent

    def warn_of_rounding(self, extent: Extent | None = None) -> None:
        """Warns of a column whose variation is lost, in the rows so far or in those of `extent`."""
        if (extent := extent or self.extent) is None:
            return
        with np.errstate(all="ignore"):
            spread = extent.high - extent.low
            varies = spread > _CONSTANT * np.maximum(-extent.low, extent.high)
            (lost,) = np.nonzero(varies & (extent.rounding > _MOST_ROUNDING * spread))
        if not lost.size:
            return
        first, others = lost[0], f" So do {lost.size - 1} more columns." if lost.size > 1 else ""
        warn(
            f"{self._where(extent.columns[first])} loses its variation in {self.dtype}: it spans "
            f"{spread[first]:.3g} near {extent.high[first]:.3g}, and is rounded by up to "
            f"{extent.rounding[first]:.3g}.{others} Subtract its mean and rescale it, or {_X64}."
        )


def names(prefix: str, tree: Tree) -> list[str]:
    """Each leaf as the user would write it."""
    paths = jax.tree.leaves_with_path(tree, is_sparse)
    return [prefix + jax.tree_util.keystr(path) for path, _ in paths]


def check_integers(oracle: Tree) -> None:
    """An oracle that was made with 64-bit types on may be run with them off."""
    for path, leaf in jax.tree.leaves_with_path(oracle):
        concrete = isinstance(leaf, np.ndarray | jax.Array) and not isinstance(
            leaf, jax.core.Tracer
        )
        if concrete and leaf.dtype in (np.int64, np.uint64) and device_dtype(leaf) != leaf.dtype:
            Inlet(jax.tree_util.keystr(path).lstrip("."), leaf).check(np.asarray(leaf))


def _words(shape: jax.ShapeDtypeStruct) -> int:
    """The 32-bit words to an entry of a type that needs `jax_enable_x64`, and otherwise 0."""
    wide = shape.dtype.itemsize > (8 if shape.dtype.kind == "c" else 4)
    return shape.dtype.itemsize // 4 if wide else 0


def call(
    function: Callable[[np.ndarray], Sequence[np.ndarray]],
    shapes: Sequence[jax.ShapeDtypeStruct],
    argument: jax.Array,
    vmap_method: str | None = None,
) -> list[jax.Array]:
    """As `jax.pure_callback`, but safe for 64-bit results, and on a CPU about twice as fast."""
    if _compat.buffer_callback is None or jax.default_backend() != "cpu":
        return _call_by_words(function, shapes, argument, vmap_method)

    def write(context: Any, buffers: Any, argument: Any) -> None:
        for buffer, array in zip(buffers, function(np.asarray(argument)), strict=True):
            np.asarray(buffer)[...] = array

    return _compat.buffer_callback(write, list(shapes), vmap_method=vmap_method)(argument)


def _call_by_words(
    function: Callable[[np.ndarray], Sequence[np.ndarray]],
    shapes: Sequence[jax.ShapeDtypeStruct],
    argument: jax.Array,
    vmap_method: str | None,
) -> list[jax.Array]:
    """Sends 64-bit results as pairs of 32-bit words.

    `jax.enable_x64` holds for one thread, and JAX narrows what a callback returns on any other.
    """
    sent = [
        jax.ShapeDtypeStruct((*x.shape, _words(x)), np.uint32) if _words(x) else x for x in shapes
    ]

    def send(argument: jax.Array) -> list[np.ndarray]:
        return [
            np.ascontiguousarray(array)[..., None].view(np.uint32) if _words(shape) else array
            for array, shape in zip(function(np.asarray(argument)), shapes, strict=True)
        ]

    def receive(words: jax.Array, shape: jax.ShapeDtypeStruct) -> jax.Array:
        if _words(shape) == 4:
            parts = jax.lax.bitcast_convert_type(words.reshape(*shape.shape, 2, 2), np.float64)
            return jax.lax.complex(parts[..., 0], parts[..., 1])
        return jax.lax.bitcast_convert_type(words, shape.dtype) if _words(shape) else words

    return [*map(receive, jax.pure_callback(send, sent, argument, vmap_method=vmap_method), shapes)]
