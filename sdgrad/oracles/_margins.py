"""A cached batch of a loss outer(X·V(x), u(x)), of which Newton's method reads only a few columns.

Each coefficient c of the subspace multiplies one column of X. With X_W those columns, and A the
matrix that says to which output each belongs and with what factor, the margins are

    X·V = X_W·diag(c)·A + s·X·V(x₀),

where s is 1 at the run's start x₀, which may lie outside the subspace, and otherwise 0. So the loss
is that of a small dense problem in (c, s, u), which `Rows` can differentiate.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _control, _memory, _tree
from sdgrad._tree import Tree, matmul
from sdgrad.oracles import _cached, _factored, _matrices
from sdgrad.oracles._cached import Moments, Place, Request, Scores
from sdgrad.oracles._factored import Factored
from sdgrad.oracles._rows import Cache, Rows

# The most entries of a table that is as long as the parameters or the data: half a gigabyte.
MOST_ENTRIES = 2**27
# The most entries of u, such as intercepts, by which the parameters reach the loss apart from X.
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


class _Row(NamedTuple):
    """What the small problem needs of a row."""

    columns: jax.Array
    """X_W."""
    margins: jax.Array
    """X·V(x₀)."""
    rest: list[jax.Array]
    number: jax.Array


class _Columns(NamedTuple):
    loadings: jax.Array
    """A."""
    picker: Tree
    """What picks X_W from X."""
    table: _Row | None
    """Every row of the batch, unless that is too large to keep."""


class _Source:
    """The batch as X and the other leaves, and the parameters' part in its loss."""

    def __init__(
        self, factored: Factored, data: Tree, request: Request, microbatch: int | None
    ) -> None:
        self.factored, self.model, self.start = (
            factored,
            request.start,
            _tree.flatten(request.start),
        )
        self.matrix, self._rest = factored.split(jax.tree.leaves(data, _matrices.is_column))
        self.first = self.inner(self.start)
        row_bytes = 0 if _matrices.holds_sparse(self.matrix) else _memory.footprint(self.first[0])
        self.chunk_rows = _cached.chunk_rows(row_bytes, microbatch)

    def inner(self, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        """V and u."""
        params = _tree.cast_like(_tree.split(flat, self.model), self.model)
        (matrix,), shared = self.factored.inner(params)
        return _tree.like(matrix, flat), _tree.like(shared, flat)

    def read(self, picker: Tree, numbers: jax.Array) -> _Row:
        block = _matrices.rows_of(self.matrix, numbers)
        columns, rest = (
            _tree.like(block.pick(picker), self.start),
            _matrices.take(self._rest, numbers),
        )
        return _Row(columns, block.times(self.first[0]), rest, numbers)


def extract(
    factored: Factored, data: Tree, cache: Cache, request: Request, microbatch: int | None
) -> Cache:
    """The cache with the subspace's columns of X."""
    source = _Source(factored, data, request, microbatch)
    (matrix, shared), pull = jax.vjp(source.inner, source.start)

    def own(values: jax.Array) -> jax.Array:
        """For each coefficient, the value at its entry of V, times that entry's factor."""
        values = jnp.broadcast_to(values.astype(matrix.dtype), matrix.shape)
        return request.subspace.reduce(pull((values, jnp.zeros_like(shared)))[0])

    factors = own(jnp.ones(()))
    columns, outputs = jnp.indices(matrix.shape, jnp.int32, sparse=True)
    high, low, output = (
        jnp.round(own(digit) / _tree.nonzero(factors)).astype(jnp.int32)
        for digit in (*jnp.divmod(columns, _DIGIT), outputs)
    )
    loadings, index = jnp.where(output[:, None] == outputs, factors[:, None], 0), cache.index
    picker = _matrices.rows_of(source.matrix, index[:1]).picker(high * _DIGIT + low)
    if index.size * len(output) > MOST_ENTRIES:
        return cache._replace(columns=_Columns(loadings, picker, None))

    def part(first: jax.Array) -> _Row:
        return source.read(picker, jax.lax.dynamic_slice_in_dim(index, first, source.chunk_rows))

    found = _Columns(loadings, None, _cached.stack_parts(part, cache.count, index.size))
    return cache._replace(index=jnp.arange(index.size, dtype=jnp.int32), columns=found)


class _Tangent(NamedTuple):
    """The Jacobian of (c, s, u) in c, along the last axis."""

    shared: jax.Array
    """That of u."""

    def lift(self, moves: jax.Array) -> jax.Array:
        return jnp.concatenate([moves, 0 * moves[..., :1], matmul(moves, self.shared.T)], -1)

    def reduce(self, vectors: jax.Array) -> jax.Array:
        size = self.shared.shape[1]
        return vectors[..., :size] + matmul(vectors[..., size + 1 :], self.shared)


def _margins(loadings: jax.Array, flat: jax.Array, rows: _Row) -> tuple[jax.Array, jax.Array]:
    """X·V and u, from (c, s, u)."""
    point, (at_start,), shared = jnp.split(flat, [len(loadings), len(loadings) + 1])
    margins = matmul(rows.columns, point[:, None] * loadings)
    return margins + jnp.where(at_start == 0, 0, rows.margins), shared


@dataclasses.dataclass(frozen=True, eq=False)
class Margins(Rows):
    source: _Source

    @staticmethod
    def of(
        factored: Factored,
        data: Tree,
        cache: Cache,
        request: Request,
        place: Place,
        microbatch: int | None,
    ) -> "Margins":
        source, (loadings, picker, table) = (
            _Source(factored, data, request, microbatch),
            cache.columns,
        )

        def loss(flat: jax.Array, rows: _Row) -> jax.Array:
            margins, shared = _margins(loadings, flat, rows)
            return factored.outer([margins], shared, rows.rest)

        read = functools.partial(source.read, picker)
        if table is not None:
            read = functools.partial(_tree.take_rows, table)
        start = jnp.concatenate([0 * loadings[:, 0], jnp.ones(1, loadings.dtype), source.first[1]])
        return Margins(loss, True, start, read, source.chunk_rows, cache, request, place, source)

    def _shared(self, point: jax.Array) -> jax.Array:
        return self.source.inner(self.request.subspace.lift(point))[1]

    def _flat(self, point: jax.Array) -> jax.Array:
        return jnp.concatenate([point, jnp.zeros(1, point.dtype), self._shared(point)])

    def _tangent(self, point: jax.Array) -> _Tangent:
        return _Tangent(jax.jacrev(self._shared)(point))

    def moments(
        self, point: jax.Array, whitening: jax.Array, dispersion: jax.Array | None
    ) -> Moments:
        found = super().moments(point, whitening, dispersion)
        if not self.source.factored.shared:
            return found
        # The chain rule has a second term where u is not linear, as with a ridge.
        weights = self._summed_gradient(self._flat(point))[len(point) + 1 :]
        product = jax.vjp(jax.grad(lambda x: _tree.dot(weights, self._shared(x))), point)[1]
        products = jax.lax.map(lambda direction: product(direction)[0], whitening.T)
        return found._replace(hessian=found.hessian + matmul(products, whitening))

    def _derivatives(
        self, margins: jax.Array, shared: jax.Array, rows: _Row, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Each row's derivatives in its margins and in u."""

        def loss(margins: jax.Array, shared: jax.Array, rest: list[jax.Array]) -> jax.Array:
            return self.source.factored.outer([margins[None]], shared, [x[None] for x in rest])

        found = jax.vmap(jax.grad(loss, (0, 1)), (0, None, 0))(margins, shared, rows.rest)
        return _tree.scale(weights[:, None], found)

    def _curvatures(self, margins: jax.Array, *others: Any) -> jax.Array:
        """Each row's second derivative in each of its margins."""
        product = jax.vjp(lambda margins: self._derivatives(margins, *others)[0], margins)[1]
        units = jnp.eye(margins.shape[1], dtype=margins.dtype)[:, None, :]
        products = jax.vmap(product)(jnp.broadcast_to(units, (len(units), *margins.shape)))[0]
        return jnp.abs(jnp.sum(products * units, axis=0))

    def scores(self, point: jax.Array, whitening: jax.Array) -> Scores:
        source, flat, tangent = self.source, self._flat(point), self._tangent(point)
        full = self.request.subspace.lift(point)
        (matrix, shared), pull = jax.vjp(source.inner, full)
        width, size = matrix.shape[1], len(shared)
        crossed = max(full.size, matrix.size) * len(whitening) <= MOST_ENTRIES
        # Sparse columns share too few rows to be regressed on each other, and a stream's rows do
        # not come again to correct what such a regression says of a new column.
        crossed &= not (isinstance(source.matrix, _matrices.Remote) and source.matrix.sparse)

        def add_chunk(first: jax.Array, sums: Tree) -> Tree:
            rows, weights = self._chunk(first)
            block = _matrices.rows_of(source.matrix, rows.number)
            arguments = (*_margins(self.cache.columns.loadings, flat, rows), rows, weights)
            residuals, direct = self._derivatives(*arguments)
            # Each gradient is multiplied by 1, by its own part in u, and by its whitened part.
            factors = [jnp.ones_like(residuals[:, :1]), direct]
            if crossed:
                gradients = tangent.reduce(self._row_gradients(flat, rows, weights))
                factors.append(matmul(gradients, whitening))
            by = jnp.concatenate(factors, axis=1)
            products = (residuals[:, :, None] * by[:, None, :]).reshape(len(by), -1)
            squares = residuals**2, _pooled(residuals**2, self._curvatures(*arguments), weights > 0)
            return (
                block.add_transposed(sums[0], products),
                block.add_transposed(sums[1], jnp.concatenate(squares, axis=1), power=2),
                sums[2] + matmul(direct.T, by),
            )

        count = 1 + size + (len(point) if crossed else 0)
        shapes = (len(matrix), width * count), (len(matrix), 2 * width), (size, count)
        zeros = tuple(jnp.zeros(shape, full.dtype) for shape in shapes)
        sums = _control.cover(self.cache.count, self.chunk_rows, add_chunk, zeros)
        products, squares, direct = self.place.total(sums)
        products = products.reshape(*matrix.shape, count)

        def through(sums: jax.Array) -> jax.Array:
            return pull((sums, jnp.zeros_like(shared)))[0]

        both = jax.vmap(lambda *sums: pull(sums)[0], (2, 1), 1)
        own = slice(1, 1 + size)
        # A gradient is a + Jᵀe, through X and through u. Its square is a² + (2a + Jᵀe)·Jᵀe.
        jacobian = jax.jacrev(lambda x: source.inner(x)[1])(full).T
        extra = jnp.sum(both(2 * products[..., own], direct[:, own]) * jacobian, axis=1)
        squares, pooled = (through(jnp.sqrt(x)) ** 2 for x in jnp.split(squares, 2, axis=1))
        cross = both(products[..., 1 + size :], direct[:, 1 + size :]) if crossed else None
        gradient = pull((products[..., 0], direct[:, 0]))[0]
        return Scores(gradient, squares + extra, cross, pooled + jnp.abs(extra))


def _pooled(squares: jax.Array, curvatures: jax.Array, present: jax.Array) -> jax.Array:
    """The squared residuals, shared out among the rows by their curvature, as a GLM has them.

    A row counts for at least the average, since a robust loss has no curvature at its outliers.
    """
    average = jnp.sum(curvatures, 0) / jnp.maximum(jnp.sum(present), 1)
    shares = present[:, None] * _tree.nonzero(jnp.maximum(curvatures, average))
    return shares * (jnp.sum(squares, 0) / _tree.nonzero(jnp.sum(shares, 0)))
