"""A batch that is drawn once and then asked several questions, as Newton's method needs.

Points and directions are coefficients in a `Span`. Every answer is a sum over the batch's rows, in
units of the typical loss, so that no square overflows whatever the units of the data.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control, _memory, _tree
from sdgrad._tree import Tree, matmul

# Samplers are asked for this many rows at a time. One size compiles the sampler once, whatever
# the budget, and at this one a call's overhead is small beside its work.
PIECE = 32
# A pass reads chunks of at most this many rows, which is enough for fast matrix products, and
# fewer if their gradients would not fit the platform's chunk.
CHUNK_ROWS = 512
# A secant is as long as changes the rows' slopes by this part of their size. For the absolute
# loss, that is the share of rows that cross the kink: shorter is noisier, and longer is biased.
SECANT_CHANGE = 0.2
# Gauss's rule on [0, 1], which integrates slopes into a change of loss where there are no values.
_nodes, _weights = np.polynomial.legendre.leggauss(4)
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2


class Span(Protocol):
    """A subspace of the flattened parameters, with an orthonormal basis E."""

    @property
    def coordinates(self) -> int | None:
        """Their number, if E is made of coordinate axes."""

    def lift(self, coefficients: jax.Array) -> jax.Array:
        """E·coefficients."""

    def reduce(self, vector: jax.Array) -> jax.Array:
        """Eᵀ·vector."""

    def gram(self, diagonal: jax.Array) -> jax.Array:
        """Eᵀ·diag(diagonal)·E."""


class Request(NamedTuple):
    """The batch to hold."""

    key: jax.Array
    size: jax.Array
    """A multiple of `PIECE`, up to `capacity`."""
    capacity: int
    """A multiple of `CHUNK_ROWS`."""
    start: Tree
    """The run's starting point, at which rows are screened."""
    span: Span
    unit: jax.Array
    """The typical loss, or 0 to measure it on this batch."""


class Moments(NamedTuple):
    gradient: jax.Array
    curvature: jax.Array
    """frameᵀ·Hessian·frame."""
    noise: jax.Array
    """The outer products of the rows' gradients, in the same frame."""


class Scores(NamedTuple):
    """The rows' gradients in every coordinate, not only in the span."""

    gradient: jax.Array
    squares: jax.Array
    cross: jax.Array | None
    """Their products with the gradients along a frame; None if zero in law, or too large."""
    usual: jax.Array | None = None
    """What `squares` would be if each row's noise were as its curvature suggests, where known."""


class Held(abc.ABC):
    count: jax.Array
    """The rows that take part."""
    unreadable: jax.Array
    """The rows left out because their loss is not finite at the start."""
    unit: jax.Array

    @abc.abstractmethod
    def moments(self, point: jax.Array, frame: jax.Array, kinks: jax.Array) -> Moments:
        """The expansion at a point.

        For a loss with kinks, curvature comes from secants. `kinks` is then the noise level, the
        variance of a row's gradient over its curvature, which sets their length; otherwise 0.
        """

    @abc.abstractmethod
    def slope(self, point: jax.Array, direction: jax.Array) -> jax.Array:
        """The derivative along a direction."""

    @abc.abstractmethod
    def rise(self, origin: jax.Array | None, point: jax.Array) -> jax.Array:
        """The loss at `point` less that at `origin`, or at the run's start."""

    @abc.abstractmethod
    def scores(self, point: jax.Array, frame: jax.Array | None) -> Scores: ...


@dataclasses.dataclass(frozen=True)
class Place:
    """A device's place among those that share a batch."""

    device: jax.Array | int = 0
    devices: int = 1
    total: Callable[[Tree], Tree] = lambda sums: sums


def add_chunks(term: Callable[[jax.Array], Tree], count: jax.Array, rows: int) -> Tree:
    """Σ term(first row) over the chunks of `rows` rows that cover `count`."""
    term = jax.jit(term)  # Traced once, for its shapes and for the loop.
    zero = jax.tree.map(jnp.zeros_like, term.eval_shape(count))
    return _control.cover(count, rows, lambda at, sums: jax.tree.map(jnp.add, sums, term(at)), zero)


def stack_parts(part: Callable[[jax.Array], Tree], count: jax.Array, room: int) -> Tree:
    """Arrays of `room` rows, filled with part(first row) until `count` rows are covered."""
    part = jax.jit(part)
    shapes = part.eval_shape(count)
    rows = jax.tree.leaves(shapes)[0].shape[0]

    def fill(first: jax.Array, table: Tree) -> Tree:
        def put(column: jax.Array, values: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(column, values, first, 0)

        return jax.tree.map(put, table, part(first))

    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape[1:]), x.dtype), shapes)
    return _control.cover(count, rows, fill, empty)


def chunk_rows(row_bytes: int, microbatch: int | None) -> int:
    """The rows to read at once. They divide `CHUNK_ROWS`."""
    fitting = min(microbatch or _memory.chunk_bytes() // max(row_bytes, 1), CHUNK_ROWS)
    return 2 ** (max(fitting, PIECE).bit_length() - 1)


def compact(values: jax.Array, wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The wanted values, moved to the front, and their number."""
    places = jnp.cumsum(wanted, dtype=jnp.int32)
    moved = jnp.zeros_like(values).at[jnp.where(wanted, places - 1, values.size)]
    return moved.set(values, mode="drop"), places[-1]


class Rows(Held):
    """The first `count` rows that `index` names. `read` gives them, `rows` at a time.

    `function(params, batch)` is the mean over a batch of the loss, or else of the operator, and
    `start` is the run's start as it takes it.
    """

    def __init__(
        self,
        function: Callable[[Tree, Tree], Any],
        is_loss: bool,
        read: Callable[[jax.Array], Tree],
        index: jax.Array,
        count: jax.Array,
        request: Request,
        place: Place,
        *,
        in_pieces: bool,
        rows: int,
        start: Tree,
    ) -> None:
        self._function, self._is_loss, self._read = function, is_loss, read
        self._span, self._model, self._total = request.span, start, place.total
        self._start, self._rows = _tree.flatten(start), rows
        self._index, self._count = index, count

        sizes = self._sizes_at_start()
        drawn = jnp.arange(index.size) < count
        sound = drawn & jnp.isfinite(sizes)
        unreadable = jnp.sum(drawn & ~sound, dtype=jnp.int32)
        if in_pieces:
            # Rows are independent, so those of one call are never all beyond those of another,
            # unless that call was corrupt. Single outliers are data, and stay.
            pieces = jnp.where(sound, sizes, jnp.inf).reshape(-1, PIECE)
            corrupt = jnp.min(pieces, axis=1) > jnp.min(jnp.max(pieces, axis=1))
            sound &= ~jnp.repeat(corrupt, PIECE)
        self._index, self._count = compact(index, sound)
        mass = jnp.sum(jnp.abs(sizes), where=sound)
        count, self.unreadable, mass = self._total((self._count, unreadable, mass))
        self.count = count.astype(mass.dtype)
        typical = _tree.nonzero(mass / jnp.maximum(self.count, 1))
        self.unit = jnp.where(request.unit > 0, request.unit, typical)

    def _flat(self, point: jax.Array) -> jax.Array:
        """The function's parameters at a point."""
        return self._span.lift(point)

    def _chart(self, point: jax.Array) -> Any:
        """What lifts a move from the point to those parameters, and reduces their gradients."""
        return self._span

    def _chunk(self, first: jax.Array) -> tuple[Tree, jax.Array]:
        """Rows and their weights. Past the end, earlier rows come again with no weight."""
        places = first + jnp.arange(self._rows, dtype=jnp.int32)
        index = self._index.at[places % jnp.maximum(self._count, 1)].get(mode="clip")
        return self._read(index), (places < self._count).astype(self._start.dtype)

    def _sum(self, term: Callable[[Tree, jax.Array], Tree]) -> Tree:
        def weighted(first: jax.Array) -> Tree:
            rows, weights = self._chunk(first)
            with jax.default_matmul_precision("highest"):
                return term(rows, weights)

        return self._total(add_chunks(weighted, self._count, self._rows))

    def _mean(self, flat: jax.Array, rows: Tree) -> jax.Array:
        """The function's value, flat, at flat parameters."""
        value = self._function(_tree.cast_like(_tree.split(flat, self._model), self._model), rows)
        return _tree.like(value if self._is_loss else _tree.flatten(value), flat)

    def _each(self, function: Callable[..., jax.Array], flat: jax.Array, rows: Tree) -> jax.Array:
        singles = jax.tree.map(lambda column: column[:, None], rows)
        return jax.vmap(function, (None, 0), axis_size=self._rows)(flat, singles)

    def _gradients(self, flat: jax.Array, rows: Tree, weights: jax.Array) -> jax.Array:
        gradient = jax.grad(self._mean) if self._is_loss else self._mean
        return self._each(gradient, flat, rows) * (weights / self.unit)[:, None]

    def _gradient(self, flat: jax.Array, rows: Tree, weights: jax.Array) -> jax.Array:
        """Their sum, in a form that is cheap to take at many points.

        An operator has no such form that leaves out single rows, so a chunk's padding counts.
        That only reweights the rows from which curvature is estimated.
        """
        if not self._is_loss:
            return self._mean(flat, rows) * (jnp.sum(weights) / self.unit)
        losses = jax.grad(lambda x: jnp.sum(weights / self.unit * self._each(self._mean, x, rows)))
        return losses(flat)

    def _sizes_at_start(self) -> jax.Array:
        def measure(first: jax.Array, sizes: jax.Array) -> jax.Array:
            found = self._each(self._mean, self._start, self._chunk(first)[0])
            found = found if self._is_loss else jnp.sum(jnp.abs(found), axis=1)
            return jax.lax.dynamic_update_slice(sizes, found, (first,))

        empty = jnp.zeros(self._index.size, self._start.dtype)
        return _control.cover(self._count, self._rows, measure, empty)

    def moments(self, point: jax.Array, frame: jax.Array, kinks: jax.Array) -> Moments:
        flat, chart = self._flat(point), self._chart(point)
        reduce, directions = jax.vmap(chart.reduce), jax.vmap(chart.lift)(frame.T)

        def first_order(rows: Tree, weights: jax.Array) -> Tree:
            gradients = reduce(self._gradients(flat, rows, weights))
            framed = matmul(gradients, frame)
            return jnp.sum(gradients, 0), matmul(framed.T, framed), jnp.sum(jnp.abs(framed), 0)

        gradient, noise, slopes = self._sum(first_order)
        reach = _tree.nonzero(SECANT_CHANGE * kinks * slopes / _tree.nonzero(jnp.diag(noise)))[
            :, None
        ]

        def bends(rows: Tree, weights: jax.Array) -> jax.Array:
            def at(flat: jax.Array) -> jax.Array:
                return self._gradient(flat, rows, weights)

            def tangents() -> jax.Array:
                # In reverse mode, which a loss with a `custom_vjp` also allows.
                return jax.vmap(jax.vjp(at, flat)[1])(directions)[0]

            def secants() -> jax.Array:
                moves = reach * directions
                ends = jax.vmap(at)(flat[None, :] + jnp.concatenate([moves, -moves]))
                return (ends[: len(moves)] - ends[len(moves) :]) / (2 * reach)

            return reduce(_control.choose(kinks > 0, secants, tangents))

        return Moments(gradient, matmul(self._sum(bends), frame), noise)

    def _slope(self, flat: jax.Array, direction: jax.Array) -> jax.Array:
        def term(rows: Tree, weights: jax.Array) -> jax.Array:
            if self._is_loss:
                return _tree.dot(self._gradient(flat, rows, weights), direction)
            return jnp.sum(matmul(self._gradients(flat, rows, weights), direction))

        return self._sum(term)

    def slope(self, point: jax.Array, direction: jax.Array) -> jax.Array:
        return self._slope(self._flat(point), self._chart(point).lift(direction))

    def rise(self, origin: jax.Array | None, point: jax.Array) -> jax.Array:
        start = self._start if origin is None else self._flat(origin)
        end = self._flat(point)
        if not self._is_loss:
            nodes, weights = (jnp.asarray(values, end.dtype) for values in (NODES, WEIGHTS))
            slopes = jax.lax.map(
                lambda t: self._slope(start + t * (end - start), end - start), nodes
            )
            return jnp.sum(weights * slopes)

        def term(rows: Tree, weights: jax.Array) -> jax.Array:
            changes = self._each(self._mean, end, rows) - self._each(self._mean, start, rows)
            return jnp.sum(weights * changes) / self.unit

        return self._sum(term)

    def scores(self, point: jax.Array, frame: jax.Array | None) -> Scores:
        flat = self._span.lift(point)

        def term(rows: Tree, weights: jax.Array) -> Scores:
            gradients, cross = self._gradients(flat, rows, weights), None
            if frame is not None:
                cross = matmul(gradients.T, matmul(jax.vmap(self._span.reduce)(gradients), frame))
            return Scores(jnp.sum(gradients, 0), jnp.sum(gradients**2, 0), cross)

        return self._sum(term)
