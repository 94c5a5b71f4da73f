"""A cached batch: one that is drawn once and read several times, as Newton's method needs.

Points are coefficients in a subspace of the parameters. Every result is a sum over the batch's
rows, divided by the typical loss of a row, so that no square overflows whatever the data's units.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control, _memory
from sdgrad._tree import Tree

# Samplers are asked for this many rows at a time. One size compiles the sampler once, whatever
# the budget, and at this one a call's overhead is small beside its work.
PIECE = 32
# A pass reads chunks of at most this many rows, which is enough for fast matrix products.
CHUNK_ROWS = 512
# The Gauss–Legendre rule on [0, 1]. It integrates gradients into a loss difference for an oracle
# that has no values.
_nodes, _weights = np.polynomial.legendre.leggauss(4)
NODES, WEIGHTS = ((_nodes + 1) / 2).tolist(), (_weights / 2).tolist()


class Subspace(Protocol):
    """A subspace of the flat parameters, with an orthonormal basis E. Maps act on the last axis."""

    @property
    def coordinates(self) -> int | None:
        """Their number, if E is made of coordinate axes."""

    def lift(self, coefficients: jax.Array) -> jax.Array:
        """E·coefficients."""

    def reduce(self, vector: jax.Array) -> jax.Array:
        """Eᵀ·vector."""

    def gram(self, diagonal: jax.Array) -> jax.Array:
        """Eᵀ·diag(diagonal)·E."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """The batch to cache."""

    key: jax.Array
    size: jax.Array
    """A multiple of `PIECE` if rows are sampled, and at most `capacity`."""
    start: Tree
    """The run's starting point. Rows whose loss is not finite there are left out."""
    subspace: Subspace
    scale: jax.Array
    """The typical loss of a row, or 0 to measure it on this batch."""
    capacity: int = dataclasses.field(metadata={"static": True})
    """A multiple of `CHUNK_ROWS`."""


class Totals(NamedTuple):
    """What drawing a batch has found, over all devices."""

    rows: jax.Array
    left_out: jax.Array
    scale: jax.Array


class Moments(NamedTuple):
    """With W the whitening matrix, H the Hessian and gᵢ the rows' gradients."""

    gradient: jax.Array
    hessian: jax.Array
    """Wᵀ·H·W."""
    score_covariance: jax.Array
    """Wᵀ·(Σ gᵢgᵢᵀ)·W."""


class Scores(NamedTuple):
    """Sums of the rows' gradients gᵢ in every coordinate, and not only in the subspace."""

    gradient: jax.Array
    squares: jax.Array
    cross: jax.Array | None
    """Σ gᵢ·(Wᵀ·Eᵀ·gᵢ)ᵀ, or None if that is too large or has mean zero outside the subspace."""
    model_squares: jax.Array | None = None
    """`squares` if each row's variance were in proportion to its curvature, where that is known."""


class CachedBatch(abc.ABC):
    @abc.abstractmethod
    def moments(
        self, point: jax.Array, whitening: jax.Array, dispersion: jax.Array | None
    ) -> Moments:
        """A positive `dispersion` asks for secants in place of the Hessian, and sets their length.

        It is the variance of a row's gradient over its curvature, which is σ² in least squares.
        """

    @abc.abstractmethod
    def gradient(self, point: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def loss_differences(self, origin: jax.Array, point: jax.Array) -> jax.Array:
        """The loss at `point` less that at the run's start, and less that at `origin`."""

    @abc.abstractmethod
    def scores(self, point: jax.Array, whitening: jax.Array) -> Scores: ...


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
    """The rows to read at once: as many as fit the platform's chunk. They divide `CHUNK_ROWS`."""
    fitting = min(microbatch or _memory.chunk_bytes() // max(row_bytes, 1), CHUNK_ROWS)
    return 2 ** (max(fitting, PIECE).bit_length() - 1)


def compact(values: jax.Array, wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The wanted values, moved to the front, and their number."""
    places = jnp.cumsum(wanted, dtype=jnp.int32)
    moved = jnp.zeros_like(values).at[jnp.where(wanted, places - 1, values.size)]
    return moved.set(values, mode="drop"), places[-1]
