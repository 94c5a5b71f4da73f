"""The simulator's held batch: explicit regressors on a span, and the exact law of the rest.

As in `_simulator`, regressors are Σ^½·g. The residuals depend on g only through the span, x* and
the run's start, so only its coordinates along those are drawn.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from sdgrad import _tree
from sdgrad._random import derive, normal
from sdgrad._tree import Tree, matmul
from sdgrad.oracles._held import (
    CHUNK_ROWS,
    NODES,
    WEIGHTS,
    Held,
    Moments,
    Request,
    Scores,
    add_chunks,
)
from sdgrad.problems._model import Model, activation

# Gaussian rows are all alike, so this many for each column tell second moments well enough.
_MOMENT_ROWS = 6


class Columns(Held):
    def __init__(self, model: Model, request: Request) -> None:
        self._model, self._span, self._key = model, request.span, request.key
        self._size, self._dtype = request.size, _tree.wide_dtype(request.start)
        truth, start = model.solution.ravel(), model.flatten(request.start)
        variances = model.deviations**2
        gram = self._span.gram(variances)
        # A slot of the span that is not in use gets a column of its own, which nothing reads.
        self._used = jnp.diag(gram) > 0
        self._root = jnp.linalg.cholesky(gram + jnp.diag(~self._used).astype(gram.dtype))

        def separate(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            # Only what lies off the span is solved for, so a point on it keeps all its digits.
            within = self._span.reduce(point)
            rest = self._span.reduce(variances * (point - self._span.lift(within)))
            within += cho_solve((self._root, True), rest)
            return within, model.deviations * (point - self._span.lift(within))

        (self._solution, initial), rests = jax.vmap(separate)(jnp.stack([truth, start]))
        self._missed = _tree.norm(rests[0])
        self._beyond = rests[0] / _tree.nonzero(self._missed)
        overlap = _tree.dot(rests[1], self._beyond)
        remainder = _tree.norm(rests[1] - overlap * self._beyond)
        self._signal = self._coordinates(self._solution, self._missed, 0.0)
        self._initial = self._coordinates(
            initial - self._solution, overlap - self._missed, remainder
        )
        self.count = request.size.astype(self._dtype)
        broken = ~_tree.is_finite((self._initial, model.noise))
        self.unreadable = jnp.where(broken, request.size, 0)
        self.unit = jnp.ones((), self._dtype)

        def draw(chunk: jax.Array, drawn: Tree) -> Tree:
            shape, key = (CHUNK_ROWS, len(gram) + 2), derive(self._key, chunk + 1)
            gaussian = normal(derive(key, 0), shape[:1], truth.dtype)
            fresh = normal(derive(key, 1), shape, truth.dtype), *model.draw_scalars(key, gaussian)
            return jax.tree.map(lambda all_, one: all_.at[chunk].set(one), drawn, fresh)

        scalars = jnp.zeros((request.capacity // CHUNK_ROWS, CHUNK_ROWS), truth.dtype)
        empty = jnp.zeros((*scalars.shape, len(gram) + 2), truth.dtype), scalars, scalars
        self._design, widths, self._noise = jax.lax.fori_loop(
            0, -(-request.size // CHUNK_ROWS), draw, empty
        )
        wanted = jnp.arange(scalars.size).reshape(scalars.shape) < request.size
        self._widths = jnp.where(wanted, widths, 0)
        self._margins = self._products(self._signal)

    def _coordinates(self, within: jax.Array, *beyond: jax.Array | float) -> jax.Array:
        within = _tree.like(within, self._root)
        return jnp.concatenate([matmul(within, self._root), jnp.array(beyond, within.dtype)])

    def _products(self, coordinates: jax.Array) -> jax.Array:
        return self._widths * matmul(self._design, coordinates)

    def _errors(self, point: jax.Array) -> jax.Array:
        """φᵀ(x − x*) for each row."""
        within = _tree.like(point, self._solution) - self._solution
        return self._products(self._coordinates(within, -self._missed, 0.0))

    def _residuals(self, errors: jax.Array) -> jax.Array:
        # Where the activation is linear between the two margins, the error keeps its digits.
        margins, alpha = self._margins, self._model.alpha
        misfits = activation(margins + errors, alpha) - activation(margins, alpha)
        return jnp.where(alpha == 1, errors, misfits) - self._noise

    def _pull(self, residuals: jax.Array) -> jax.Array:
        """Σ g·w·residual, in the drawn coordinates."""
        return matmul((self._widths * residuals).ravel(), self._design.reshape(residuals.size, -1))

    def moments(self, point: jax.Array, frame: jax.Array, kinks: jax.Array) -> Moments:
        errors = self._errors(point)
        residuals, columns = self._residuals(errors), len(self._root)
        slopes = jnp.maximum(jnp.abs(self._margins + errors), 1) ** (self._model.alpha - 1)
        weights = self._widths[None] ** 2 * jnp.stack([slopes, residuals**2])
        # The rows left out still count, by their share of the weight.
        rows = jnp.minimum(self._size, max(_MOMENT_ROWS * columns, 4 * CHUNK_ROWS))
        chunks = jnp.arange(len(errors)) * CHUNK_ROWS < rows
        shares = jnp.sum(weights, (1, 2), where=chunks[None, :, None]) / jnp.sum(weights, (1, 2))

        def products(first: jax.Array) -> list[jax.Array]:
            design = self._design[first // CHUNK_ROWS]
            return [
                matmul(design.T * each[None, :], design) for each in weights[:, first // CHUNK_ROWS]
            ]

        sums = jnp.stack(add_chunks(products, rows, CHUNK_ROWS))[:, :columns, :columns]
        sums /= jnp.where(shares > 0, shares, 1)[:, None, None]
        framed = matmul(self._root.T, jnp.where(self._used[:, None], _tree.like(frame, sums), 0))
        curvature, noise = matmul(framed.T[None], matmul(sums, framed[None]))
        gradient = jnp.where(self._used, matmul(self._root, self._pull(residuals)[:columns]), 0)
        return Moments(*(x.astype(self._dtype) for x in (gradient, curvature, noise)))

    def slope(self, point: jax.Array, direction: jax.Array) -> jax.Array:
        along = self._products(self._coordinates(direction, 0.0, 0.0))
        return jnp.sum(self._residuals(self._errors(point)) * along).astype(self._dtype)

    def rise(self, origin: jax.Array | None, point: jax.Array) -> jax.Array:
        first = self._products(self._initial) if origin is None else self._errors(origin)
        change = self._errors(point) - first
        nodes, weights = (jnp.asarray(x, change.dtype)[:, None, None] for x in (NODES, WEIGHTS))
        residuals = jax.vmap(self._residuals)(first[None] + nodes * change[None])
        return jnp.sum(weights * residuals * change[None]).astype(self._dtype)

    def scores(self, point: jax.Array, frame: jax.Array | None) -> Scores:
        """The squares are their mean given the residuals, since no regressor is drawn."""
        deviations, residuals = self._model.deviations, self._residuals(self._errors(point))
        pull, length = self._pull(residuals), _tree.norm(self._widths * residuals)
        rest = length * normal(derive(self._key, 0), deviations.shape, deviations.dtype)
        drawn = solve_triangular(self._root, self._span.reduce(deviations * rest), lower=True)
        amounts = solve_triangular(self._root, pull[:-2] - drawn, lower=True, trans=1)
        rest += (pull[-2] - _tree.dot(rest, self._beyond)) * self._beyond
        gradient = deviations * (rest + deviations * self._span.lift(amounts))
        squares = (length * deviations) ** 2
        return Scores(gradient.astype(self._dtype), squares.astype(self._dtype), None)
