"""The user's loss on all the rows, as a function of flat parameters that kernels can trace."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from sdgrad import _tree
from sdgrad._program import Program
from sdgrad._solvers.full_batch import smoothing
from sdgrad._tree import Tree
from sdgrad.oracles import _factored, _matrices
from sdgrad.oracles._matrices import Sparse

# Up to this many columns, multiplying them all takes less time than compiling a selection of them.
_FEW_COLUMNS = 256


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shapes and dtypes of the parameters, which a flat vector stands for."""

    structure: Any
    specifications: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @staticmethod
    def of(params: Tree) -> "Layout":
        leaves, structure = jax.tree.flatten(params)
        return Layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    @functools.cached_property
    def leaves(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*each) for each in self.specifications]

    @property
    def shapes(self) -> Tree:
        return jax.tree.unflatten(self.structure, self.leaves)

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [math.prod(leaf.shape) for leaf in self.leaves]

    @functools.cached_property
    def dtype(self) -> Any:
        """That of the kernels' flat vectors."""
        return _tree.wide_dtype(self.leaves)

    @functools.cached_property
    def eps(self) -> float:
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.leaves if leaf.size)

    def pieces(self, flat: Any) -> list[Any]:
        """Cuts the last axis into the leaves' shapes."""
        ends = itertools.accumulate(self.sizes)
        return [
            flat[..., end - size : end].reshape(flat.shape[:-1] + leaf.shape)
            for leaf, size, end in zip(self.leaves, self.sizes, ends, strict=True)
        ]

    def tree(self, flat: Any) -> Tree:
        pairs = zip(self.pieces(flat), self.leaves, strict=True)
        return jax.tree.unflatten(self.structure, [x.astype(leaf.dtype) for x, leaf in pairs])


class Design(NamedTuple):
    """A loss that only multiplies one matrix X of the data, by a matrix V of the parameters."""

    place: int
    """X's, among the data's leaves."""
    columns: int
    outputs: int
    """The columns of V, such as the classes."""
    selects: bool
    """Whether each entry of V is a multiple of its own parameter."""
    entries: int
    """Those that X stores."""


class Form(NamedTuple):
    """What is known of a loss before it is run."""

    layout: Layout
    rows: int
    chunk: int
    """The rows that are evaluated at once. It is less than `rows` only for a mean."""
    design: Design | None
    kinks: int
    mesh: Any


def strip_rows(matrix: Sparse) -> jax.Array:
    """The row to which each strip of a sparse matrix belongs."""
    marks = jnp.zeros(len(matrix.values), jnp.int32).at[matrix.starts[1:-1]].add(1, mode="drop")
    return jnp.cumsum(marks, dtype=jnp.int32)


def times(matrix: Any, factor: jax.Array, power: int = 1) -> jax.Array:
    """X·factor for a dense or sparse X, with each entry of X raised to the power."""
    if not isinstance(matrix, Sparse):
        return _tree.matmul(matrix.astype(factor.dtype) ** power, factor)
    # The padding reads a row of zeros, which is twice as fast as masking it.
    picked = jnp.take(jnp.pad(factor, ((0, 1), (0, 0))), matrix.columns, 0, mode="clip")
    strips = _matrices.strip_products(matrix.values.astype(factor.dtype) ** power, picked)
    return jax.ops.segment_sum(strips, strip_rows(matrix), matrix.shape[0], True, mode="clip")


def take_columns(matrix: Any, columns: jax.Array) -> jax.Array:
    """Distinct columns of X, dense. A number past the last column gives zeros."""
    if not isinstance(matrix, Sparse):
        return matrix.at[:, columns].get(mode="fill", fill_value=0)
    count = len(columns)
    places = jnp.full(matrix.shape[1] + 1, count, jnp.int32).at[columns].set(jnp.arange(count))
    entries = strip_rows(matrix)[:, None], places.at[-1].set(count)[matrix.columns]
    dense = jnp.zeros((matrix.shape[0], count), matrix.dtype)
    return dense.at[entries].add(matrix.values, mode="drop")


@dataclasses.dataclass(frozen=True)
class Batch:
    """The loss on some of the rows, while a kernel is traced."""

    program: Program
    widths: jax.Array
    data: Tree
    form: Form

    @property
    def rows(self) -> int:
        return jax.tree.leaves(self.data, _matrices.is_column)[0].shape[0]

    def function(self, params: Tree, data: Tree) -> jax.Array:
        value = smoothing.smoothed(self.program, self.widths, params, data)
        return value.astype(self.form.layout.dtype)

    def factored(self, rows: int | None = None) -> _factored.Factored:
        """The loss as outer(X·V, u, the other columns), where (V, u) = inner(params)."""
        assert self.form.design is not None
        shapes = self.form.layout.shapes, _matrices.shapes(self.data, rows or self.rows)
        found = _factored.factor(self.function, *shapes, self.form.design.place)
        assert found is not None
        return found

    def split(self) -> tuple[Any, list[Any]]:
        """X, and the other columns as arrays."""
        assert self.form.design is not None
        rest = jax.tree.leaves(self.data, _matrices.is_column)
        matrix = rest.pop(self.form.design.place)
        return matrix, _dense(rest)

    def value(self, x: jax.Array, rows: jax.Array | None = None) -> jax.Array:
        """The loss, on only some of the rows if the program was traced for that many."""

        def pick(data: Tree) -> Tree:
            return data if rows is None else _tree.take_rows(data, rows)

        params = self.form.layout.tree(x)
        if self.form.design is None or (rows is None and not _matrices.holds_sparse(self.data)):
            return self.function(params, pick(_dense(self.data)))
        loss, (matrix, rest) = self.factored(None if rows is None else len(rows)), self.split()
        factors, shared = loss.inner(params)
        return loss.outer([pick(times(matrix, each)) for each in factors], shared, pick(rest))

    def local(
        self, x: jax.Array, index: jax.Array, rows: int | None = None
    ) -> tuple[Callable[[jax.Array], Tree], Callable[[Tree, Tree], jax.Array], Tree]:
        """The loss as head(body(move), data), where only the coordinates `index` move from x.

        Where it can, the data keep only the columns of X that those coordinates multiply.
        """
        design, layout = self.form.design, self.form.layout

        def moved(move: jax.Array) -> Tree:
            return layout.tree(x.at[index].add(move, mode="drop"))

        selects = design and design.selects and max(len(index), _FEW_COLUMNS) < design.columns
        if design is None or not (selects or _matrices.holds_sparse(self.data)):
            return moved, self.function, _dense(self.data)
        loss, (matrix, rest) = self.factored(rows), self.split()
        zero = jnp.zeros(len(index), x.dtype)
        factors, change = jax.jvp(lambda move: loss.inner(moved(move))[0], (zero,), (zero + 1,))
        columns = jnp.arange(design.columns)
        if selects:
            touched = jnp.any(change[0] != 0, axis=1)
            (columns,) = jnp.nonzero(touched, size=len(index), fill_value=design.columns)

        def body(move: jax.Array) -> Tree:
            found, shared = loss.inner(moved(move))
            changes = (new - old for new, old in zip(found, factors, strict=True))
            return [each.at[columns].get(mode="fill", fill_value=0) for each in changes], shared

        def head(moves: Tree, data: Tree) -> jax.Array:
            pairs = zip(data[1], moves[0], strict=True)
            return loss.outer(
                [old + times(data[0], move) for old, move in pairs], moves[1], data[2]
            )

        return (
            body,
            head,
            (take_columns(matrix, columns), [times(matrix, v) for v in factors], rest),
        )


def _dense(data: Tree) -> Tree:
    def whole(column: Any) -> Any:
        if not _matrices.is_column(column):
            return column
        return _matrices.take(column, jnp.arange(column.shape[0], dtype=jnp.int32))

    return jax.tree.map(whole, data, is_leaf=_matrices.is_column)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    programs: tuple[Program, ...]
    """The loss traced on a chunk, and on the rows that are left over if there are any."""
    data: Tree
    form: Form = dataclasses.field(metadata={"static": True})

    def whole(self, widths: jax.Array, program: Program | None = None) -> Batch:
        rows = self.form.rows

        def trim(column: Any) -> Any:  # On a mesh the rows are padded.
            return column if _matrices.is_column(column) else column[:rows]

        data = jax.tree.map(trim, self.data, is_leaf=_matrices.is_column)
        return Batch(program or self.programs[0], widths, data, self.form)

    def average(
        self, widths: jax.Array, function: Callable[[Batch], Tree], strided: bool = False
    ) -> Tree:
        """`function` of all the rows: at once, or as the weighted mean over chunks.

        Chunks are consecutive rows, or every so many rows if `strided`. A loss that is a mean
        gives the same result either way.
        """
        rows, size = self.form.rows, self.form.chunk
        if size == rows:
            return function(self.whole(widths))
        count, left = divmod(rows, size)

        def on(program: Program, index: jax.Array) -> Tree:
            found = function(Batch(program, widths, _matrices.take(self.data, index), self.form))
            return _tree.scale(len(index) / rows, found)

        def chunk(number: jax.Array) -> Tree:
            places = jnp.arange(size, dtype=jnp.int32)
            return on(
                self.programs[0], places * count + number if strided else places + number * size
            )

        def add(number: jax.Array, sums: Tree) -> Tree:
            """Kahan's summation, since thousands of chunks would lose digits."""
            term = _tree.subtract(chunk(number.astype(jnp.int32)), sums[1])
            total = _tree.add(sums[0], term)
            return total, _tree.subtract(_tree.subtract(total, sums[0]), term)

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk, jnp.int32(0)))
        total = jax.lax.fori_loop(0, count, add, (zero, zero))[0]
        if left:
            last = jnp.arange(rows - left, rows, dtype=jnp.int32)
            total = _tree.add(total, on(self.programs[1], last))
        return total


def kernel(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Compiles a function of a `Loss` and arrays. On a mesh every device gets its whole result."""

    @functools.wraps(function)
    def run(loss: Loss, *arguments: Any) -> Tree:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            found = function(loss, *arguments)
        if loss.form.mesh is None:
            return found
        return jax.lax.with_sharding_constraint(
            found, NamedSharding(loss.form.mesh, PartitionSpec())
        )

    return jax.jit(run)
