"""A held batch whose loss is `Factored`. Newton's method reads only the span's columns of X."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _control, _memory, _tree
from sdgrad._tree import Tree, matmul
from sdgrad.oracles import _factored, _matrices
from sdgrad.oracles._factored import Factored
from sdgrad.oracles._held import Moments, Place, Request, Rows, Scores, chunk_rows, stack_parts

# The most entries of a table that is as long as the parameters or the data: half a gigabyte.
MOST_ENTRIES = 2**27
# The most numbers, such as intercepts, by which the parameters may reach the loss apart from X.
_MOST_SHARED = 512
# A column's number is read in two digits of this base, each of which survives float32.
_DIGIT = 2**15


def factor_row(loss: Callable[[Tree, Tree], Any], params: Tree, row: Tree) -> Factored | None:
    """The loss of one row, if `Margins` can serve it."""
    place = _factored.widest(jax.tree.leaves(row))
    found = None if place is None else _factored.factor(loss, params, row, place)
    if found is None or not found.selects:
        return None
    return found if found.shared <= min(_MOST_SHARED, MOST_ENTRIES // _tree.size(params)) else None


class Entry(NamedTuple):
    """What the loss needs of a row."""

    columns: jax.Array
    """Its entries in the span's columns of X."""
    margins: jax.Array
    """Those at the run's start, which may lie off the span."""
    rest: list[jax.Array]
    number: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class _Chart:
    """Moves of a point, as moves of (its coefficients, the start's weight, u)."""

    jacobian: jax.Array
    """Of u in the coefficients."""

    def lift(self, move: jax.Array) -> jax.Array:
        return jnp.concatenate([move, jnp.zeros(1, move.dtype), matmul(self.jacobian, move)])

    def reduce(self, vector: jax.Array) -> jax.Array:
        size = self.jacobian.shape[1]
        return vector[:size] + matmul(vector[size + 1 :], self.jacobian)


class Margins(Rows):
    """To `Rows`, a small dense problem: its parameters are those of `_Chart`, its rows `Entry`."""

    def __init__(
        self,
        factored: Factored,
        source: Tree,
        index: jax.Array,
        count: jax.Array,
        request: Request,
        place: Place,
        *,
        in_pieces: bool,
        microbatch: int | None,
    ) -> None:
        self._factored, self._parameters, span = factored, request.start, request.span
        self._matrix, rest = factored.split(jax.tree.leaves(source, _matrices.is_column))
        start = _tree.flatten(request.start)
        (matrix, shared), pull = jax.vjp(self._inner, start)

        def own(values: jax.Array) -> jax.Array:
            """For each slot, the value at its entry of v, times that entry's multiple."""
            values = jnp.broadcast_to(values.astype(matrix.dtype), matrix.shape)
            return span.reduce(pull((values, jnp.zeros_like(shared)))[0])

        multiples = own(jnp.ones(()))
        columns, outputs = jnp.indices(matrix.shape, jnp.int32, sparse=True)
        high, low, output = (
            jnp.round(own(digit) / _tree.nonzero(multiples)).astype(jnp.int32)
            for digit in (*jnp.divmod(columns, _DIGIT), outputs)
        )
        self._loadings = jnp.where(output[:, None] == outputs, multiples[:, None], 0)
        picker = _matrices.rows_of(self._matrix, index[:1]).picker(high * _DIGIT + low)

        def entries(numbers: jax.Array) -> Entry:
            block = _matrices.rows_of(self._matrix, numbers)
            columns = _tree.like(block.pick(picker), start)
            return Entry(columns, block.times(matrix), _matrices.take(rest, numbers), numbers)

        sparse = _matrices.holds_sparse(self._matrix)
        rows = chunk_rows(0 if sparse else _memory.footprint(matrix), microbatch)
        read: Callable[[jax.Array], Entry] = entries
        if index.size * len(output) <= MOST_ENTRIES:
            part = functools.partial(jax.lax.dynamic_slice_in_dim, index, slice_size=rows)
            table = stack_parts(lambda first: entries(part(first)), count, index.size)
            read, index = functools.partial(_tree.take_rows, table), jnp.arange(index.size)
        first = jnp.concatenate([0 * multiples, jnp.ones(1, start.dtype), shared])
        arguments = read, index.astype(jnp.int32), count, request, place
        super().__init__(self._loss, True, *arguments, rows=rows, start=first, in_pieces=in_pieces)

    def _inner(self, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        model = self._parameters
        (matrix,), shared = self._factored.inner(_tree.cast_like(_tree.split(flat, model), model))
        return _tree.like(matrix, flat), _tree.like(shared, flat)

    def _shared(self, point: jax.Array) -> jax.Array:
        return self._inner(self._span.lift(point))[1]

    def _margins(self, flat: jax.Array, rows: Entry) -> tuple[jax.Array, jax.Array]:
        point, (weight,), shared = jnp.split(flat, [len(self._loadings), len(self._loadings) + 1])
        margins = matmul(rows.columns, point[:, None] * self._loadings)
        return margins + jnp.where(weight == 0, 0, rows.margins), shared

    def _loss(self, flat: jax.Array, rows: Entry) -> jax.Array:
        margins, shared = self._margins(flat, rows)
        return self._factored.outer([margins], shared, rows.rest)

    def _flat(self, point: jax.Array) -> jax.Array:
        return jnp.concatenate([point, jnp.zeros(1, point.dtype), self._shared(point)])

    def _chart(self, point: jax.Array) -> _Chart:
        return _Chart(jax.jacrev(self._shared)(point))

    def moments(self, point: jax.Array, frame: jax.Array, kinks: jax.Array) -> Moments:
        # The chart is flat where u may bend, as a ridge term does.
        flat = self._flat(point)
        slopes = self._sum(lambda *chunk: self._gradient(flat, *chunk))[len(point) + 1 :]
        bend = jax.vjp(jax.grad(lambda x: _tree.dot(slopes, self._shared(x))), point)[1]
        bends = jax.lax.map(lambda direction: bend(direction)[0], frame.T)
        found = super().moments(point, frame, kinks)
        return found._replace(curvature=found.curvature + matmul(bends, frame))

    def _slopes(
        self, margins: jax.Array, shared: jax.Array, rows: Entry, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Each row's derivatives in its margins and in u."""

        def loss(margins: jax.Array, shared: jax.Array, rest: list[jax.Array]) -> jax.Array:
            return self._factored.outer([margins[None]], shared, [x[None] for x in rest])

        slopes = jax.vmap(jax.grad(loss, (0, 1)), (0, None, 0))(margins, shared, rows.rest)
        return _tree.scale((weights / self.unit)[:, None], slopes)

    def _bends(self, margins: jax.Array, *others: Any) -> jax.Array:
        """Each row's second derivative in each of its margins."""
        bend = jax.vjp(lambda margins: self._slopes(margins, *others)[0], margins)[1]
        units = jnp.eye(margins.shape[1], dtype=margins.dtype)[:, None, :]
        bends = jax.vmap(bend)(jnp.broadcast_to(units, (len(units), *margins.shape)))[0]
        return jnp.abs(jnp.sum(bends * units, axis=0))

    def _fold(self, step: Callable[..., Tree], sums: Tree) -> Tree:
        """Applies `step(sums, rows of X, entries, weights)` to each chunk. Sums may be large."""

        def add_chunk(first: jax.Array, sums: Tree) -> Tree:
            rows, weights = self._chunk(first)
            with jax.default_matmul_precision("highest"):
                return step(sums, _matrices.rows_of(self._matrix, rows.number), rows, weights)

        return self._total(_control.cover(self._count, self._rows, add_chunk, sums))

    def scores(self, point: jax.Array, frame: jax.Array | None) -> Scores:
        flat, chart, full = self._flat(point), self._chart(point), self._span.lift(point)
        (matrix, shared), pull = jax.vjp(self._inner, full)
        width, size = matrix.shape[1], len(shared)
        crossed = frame is not None and max(full.size, matrix.size) * len(frame) <= MOST_ENTRIES
        # Sparse columns share too few rows to be regressed on each other, and a stream's rows do
        # not come again to correct what such a regression says of a new column.
        crossed &= not (isinstance(self._matrix, _matrices.Remote) and self._matrix.sparse)

        def step(sums: Tree, block: Any, rows: Entry, weights: jax.Array) -> Tree:
            arguments = (*self._margins(flat, rows), rows, weights)
            slopes, direct = self._slopes(*arguments)
            # Each gradient is multiplied by 1, by its own part in u, and by its part in the frame.
            factors = [jnp.ones_like(slopes[:, :1]), direct]
            if frame is not None and crossed:
                gradients = jax.vmap(chart.reduce)(self._gradients(flat, rows, weights))
                factors.append(matmul(gradients, frame))
            by = jnp.concatenate(factors, axis=1)
            products = (slopes[:, :, None] * by[:, None, :]).reshape(len(by), -1)
            squares = [slopes**2, _usual_squares(slopes, self._bends(*arguments), weights)]
            return (
                block.add_transposed(sums[0], products),
                block.add_transposed(sums[1], jnp.concatenate(squares, axis=1), power=2),
                sums[2] + matmul(direct.T, by),
            )

        count = 1 + size + (len(point) if crossed else 0)
        empty = (len(matrix), width * count), (len(matrix), 2 * width), (size, count)
        products, squares, direct = self._fold(step, tuple(jnp.zeros(x, full.dtype) for x in empty))
        products = products.reshape(*matrix.shape, count)

        def through(sums: jax.Array) -> jax.Array:
            return pull((sums, jnp.zeros_like(shared)))[0]

        both = jax.vmap(lambda *sums: pull(sums)[0], (2, 1), 1)
        own = slice(1, 1 + size)
        # A gradient is a + Jᵀe, through X and through u. Its square is a² + (2a + Jᵀe)·Jᵀe.
        jacobian = jax.jacrev(lambda x: self._inner(x)[1])(full).T
        extra = jnp.sum(both(2 * products[..., own], direct[:, own]) * jacobian, axis=1)
        squares, usual = (through(jnp.sqrt(x)) ** 2 for x in jnp.split(squares, 2, axis=1))
        cross = both(products[..., 1 + size :], direct[:, 1 + size :]) if crossed else None
        gradient = pull((products[..., 0], direct[:, 0]))[0]
        return Scores(gradient, squares + extra, cross, usual + jnp.abs(extra))


def _usual_squares(slopes: jax.Array, bends: jax.Array, weights: jax.Array) -> jax.Array:
    """The squared slopes, shared out among the rows by their curvature, as a sound model has them.

    A row counts for at least the average, since a robust loss has no curvature at its outliers.
    """
    average = jnp.sum(bends, axis=0, keepdims=True) / _tree.nonzero(jnp.sum(weights))
    shares = weights[:, None] * _tree.nonzero(jnp.maximum(bends, average))
    return shares * (
        jnp.sum(slopes**2, 0, keepdims=True) / _tree.nonzero(jnp.sum(shares, 0, keepdims=True))
    )
