"""A cached batch of any loss or operator, differentiated one row at a time.

The Hessian H comes from products with the columns wⱼ of the whitening matrix. A loss with kinks has
none that is of use, and gets central differences of the gradient G in its place:

    H·wⱼ ≈ (G(x + hⱼ·wⱼ) − G(x − hⱼ·wⱼ)) / 2hⱼ.

For a quantile loss that is Powell's kernel estimate, with the bandwidth hⱼ.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _control, _tree
from sdgrad._tree import Tree, matmul
from sdgrad.oracles import _cached
from sdgrad.oracles._cached import CachedBatch, Moments, Place, Request, Scores, Totals

# A secant is as long as changes the rows' gradients by this part of their size. For the absolute
# loss, that is the share of rows that cross the kink: shorter is noisier, and longer is biased.
_SECANT_CHANGE = 0.2
# Outlying calls of a sampler are left out only if there is one, or they are this rare.
_MOST_OUTLYING = 0.02


class Cache(NamedTuple):
    """The arrays that a device keeps of its part of a batch."""

    drawn: Tree
    """The rows, unless the oracle has them already."""
    index: jax.Array  # type: ignore[assignment]
    """The first `count` of these name the rows."""
    count: jax.Array  # type: ignore[assignment]
    kept: Any = None
    """Which of them take part, once they have been screened."""
    columns: Tree = None
    """What `_margins` has extracted, if it serves."""


def _outlying_calls(sizes: jax.Array, kept: jax.Array) -> jax.Array:
    """Marks each call of the sampler in which every row's loss exceeds all those of another call.

    For independent rows that has a chance of 1 in 10¹⁸, so the call is corrupt. Single outliers are
    data, and stay. So do many such calls, which show that the rows of a call are dependent.
    """
    calls = jnp.where(kept, sizes, jnp.inf).reshape(-1, _cached.PIECE)
    least = jnp.min(calls, axis=1)
    outlying = (least > jnp.min(jnp.max(calls, axis=1))) & (least < jnp.inf)
    rare = jnp.sum(outlying) <= 1 + _MOST_OUTLYING * jnp.sum(least < jnp.inf)
    return jnp.repeat(outlying & rare, _cached.PIECE)


@dataclasses.dataclass(frozen=True, eq=False)
class Rows(CachedBatch):
    function: Callable[[Tree, Tree], Any]
    """The mean over a batch of the loss, or else of the operator."""
    is_loss: bool
    start: Tree
    """The run's start, as `function` takes it."""
    read: Callable[[jax.Array], Tree]
    chunk_rows: int
    cache: Cache
    request: Request
    place: Place

    def _flat(self, point: jax.Array) -> jax.Array:
        """The function's flat parameters at a point."""
        return self.request.subspace.lift(point)

    def _tangent(self, point: jax.Array) -> Any:
        """The Jacobian of `_flat` as `lift`, and its transpose as `reduce`."""
        return self.request.subspace

    def _rows_from(self, first: jax.Array) -> Tree:
        return self.read(jax.lax.dynamic_slice_in_dim(self.cache.index, first, self.chunk_rows))

    def _chunk(self, first: jax.Array) -> tuple[Tree, jax.Array]:
        """Rows and their weights."""
        kept = jax.lax.dynamic_slice_in_dim(self.cache.kept, first, self.chunk_rows)
        return self._rows_from(first), kept / self.request.scale

    def _sum(self, term: Callable[[Tree, jax.Array], Tree]) -> Tree:
        sums = _cached.add_chunks(
            lambda first: term(*self._chunk(first)), self.cache.count, self.chunk_rows
        )
        return self.place.total(sums)

    def _mean(self, flat: jax.Array, rows: Tree) -> jax.Array:
        value = self.function(_tree.cast_like(_tree.split(flat, self.start), self.start), rows)
        return _tree.like(value if self.is_loss else _tree.flatten(value), flat)

    def _each(self, function: Callable[..., jax.Array], flat: jax.Array, rows: Tree) -> jax.Array:
        singles = jax.tree.map(lambda column: column[:, None], rows)
        return jax.vmap(function, (None, 0), axis_size=self.chunk_rows)(flat, singles)

    def _row_gradients(self, flat: jax.Array, rows: Tree, weights: jax.Array) -> jax.Array:
        gradient = jax.grad(self._mean) if self.is_loss else self._mean
        return self._each(gradient, flat, rows) * weights[:, None]

    def _gradient(self, flat: jax.Array, rows: Tree, weights: jax.Array) -> jax.Array:
        if not self.is_loss:
            return jnp.sum(self._row_gradients(flat, rows, weights), 0)
        return jax.grad(lambda x: jnp.sum(weights * self._each(self._mean, x, rows)))(flat)

    def screen(self, sampled: bool) -> tuple[Cache, Totals]:
        """Leaves out the rows whose loss is not finite at the start, and any outlying calls."""
        start, index, count = _tree.flatten(self.start), self.cache.index, self.cache.count

        def measure(first: jax.Array) -> jax.Array:
            found = jnp.abs(self._each(self._mean, start, self._rows_from(first)))
            return found if self.is_loss else jnp.sum(found, axis=1)

        sizes, places = _cached.stack_parts(measure, count, index.size), jnp.arange(index.size)
        kept = (places < count) & jnp.isfinite(sizes)
        not_finite = count - jnp.sum(kept, dtype=count.dtype)
        if sampled:
            kept &= ~_outlying_calls(sizes, kept)
        # A weight of 0 would not hide a NaN, so other rows take the places that are left over.
        again = places % jnp.maximum(count, 1)
        index = index[
            jnp.where(kept[again], again, jnp.min(places, where=kept, initial=index.size - 1))
        ]
        own = jnp.sum(kept, dtype=count.dtype)
        rows, left_out, total = self.place.total((own, not_finite, jnp.sum(sizes, where=kept)))
        typical, given = _tree.nonzero(total / jnp.maximum(rows, 1)), self.request.scale
        totals = Totals(rows.astype(total.dtype), left_out, jnp.where(given > 0, given, typical))
        return self.cache._replace(index=index, count=count * (own > 0), kept=kept), totals

    def moments(
        self, point: jax.Array, whitening: jax.Array, dispersion: jax.Array | None
    ) -> Moments:
        flat, tangent = self._flat(point), self._tangent(point)
        directions = tangent.lift(whitening.T)

        def first_order(rows: Tree, weights: jax.Array) -> Tree:
            gradients = tangent.reduce(self._row_gradients(flat, rows, weights))
            white = matmul(gradients, whitening)
            return jnp.sum(gradients, 0), matmul(white.T, white), jnp.sum(jnp.abs(white), 0)

        gradient, covariance, sizes = self._sum(first_order)

        def products(rows: Tree, weights: jax.Array) -> jax.Array:
            def at(flat: jax.Array) -> jax.Array:
                if self.is_loss:
                    return self._gradient(flat, rows, weights)
                # Counting the padding only reweights the rows, and spares a pass for each of them.
                return self._mean(flat, rows) * jnp.sum(weights)

            def exact() -> jax.Array:
                # Reverse mode serves a loss with a `custom_vjp` too.
                return jax.vmap(jax.vjp(at, flat)[1])(directions)[0]

            def secants() -> jax.Array:
                assert dispersion is not None
                widths = _SECANT_CHANGE * dispersion * sizes / _tree.nonzero(jnp.diag(covariance))
                widths = _tree.nonzero(widths)[:, None]
                ends = jax.vmap(at)(
                    flat + jnp.concatenate([widths * directions, -widths * directions])
                )
                return (ends[: len(widths)] - ends[len(widths) :]) / (2 * widths)

            found = (
                exact() if dispersion is None else _control.choose(dispersion > 0, secants, exact)
            )
            return tangent.reduce(found)

        return Moments(gradient, matmul(self._sum(products), whitening), covariance)

    def _summed_gradient(self, flat: jax.Array) -> jax.Array:
        return self._sum(lambda rows, weights: self._gradient(flat, rows, weights))

    def gradient(self, point: jax.Array) -> jax.Array:
        flat, tangent = self._flat(point), self._tangent(point)
        return self._sum(lambda *chunk: tangent.reduce(self._gradient(flat, *chunk)))

    def loss_differences(self, origin: jax.Array, point: jax.Array) -> jax.Array:
        starts, end = jnp.stack([_tree.flatten(self.start), self._flat(origin)]), self._flat(point)

        def integral(start: jax.Array) -> jax.Array:
            nodes, weights = (jnp.asarray(x, end.dtype) for x in (_cached.NODES, _cached.WEIGHTS))
            found = jax.lax.map(lambda t: self._summed_gradient(start + t * (end - start)), nodes)
            return _tree.dot(matmul(weights, found), end - start)

        def differences(rows: Tree, weights: jax.Array) -> jax.Array:
            # Each row is subtracted before the sum, which would lose the difference's digits.
            points = jnp.concatenate([end[None], starts])
            losses = jax.vmap(lambda x: self._each(self._mean, x, rows))(points)
            return matmul(losses[0] - losses[1:], weights)

        return self._sum(differences) if self.is_loss else jax.lax.map(integral, starts)

    def scores(self, point: jax.Array, whitening: jax.Array) -> Scores:
        subspace = self.request.subspace
        flat = subspace.lift(point)

        def term(rows: Tree, weights: jax.Array) -> Scores:
            gradients = self._row_gradients(flat, rows, weights)
            cross = matmul(gradients.T, matmul(subspace.reduce(gradients), whitening))
            return Scores(jnp.sum(gradients, 0), jnp.sum(gradients**2, 0), cross)

        return self._sum(term)
