"""The simulator's cached batch: explicit regressors on a subspace, and the exact law of the rest.

As in `_simulator`, regressors are Σ^½·g for a standard normal g. The residuals depend on g only
through the subspace, x* and the run's start, so only its coordinates along those are drawn.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._linalg import cho_solve, cholesky, solve_triangular
from sdgrad._random import derive, normal
from sdgrad._tree import Tree, matmul
from sdgrad.oracles import _cached
from sdgrad.oracles._cached import CHUNK_ROWS, CachedBatch, Moments, Request, Scores, Totals
from sdgrad.problems._model import Model, activation

# Gaussian rows are all alike, so this many for each column tell second moments well enough.
_MOMENT_ROWS = 6


class Sample(NamedTuple):
    """Coordinates are those of Σ^½·x in an orthonormal basis: the subspace's, and two more."""

    root: jax.Array
    """The lower Cholesky factor of Σ on the subspace."""
    used: jax.Array
    solution: jax.Array
    """The regression of x* on the subspace."""
    missed: jax.Array
    beyond: jax.Array
    """The length and the direction of the rest of x*."""
    design: jax.Array
    """The coordinates of g, by chunk and row."""
    widths: jax.Array
    """w, or 0 past the batch's end."""
    noise: jax.Array
    margins: jax.Array
    """φᵀx*."""
    initial: jax.Array
    """φᵀ(x₀ − x*)."""


def _coordinates(root: jax.Array, within: jax.Array, *beyond: jax.Array | float) -> jax.Array:
    return jnp.concatenate([matmul(_tree.like(within, root), root), jnp.array(beyond, root.dtype)])


def draw(model: Model, request: Request) -> tuple[Sample, Totals]:
    subspace, truth, variances = request.subspace, model.solution.ravel(), model.deviations**2
    gram = subspace.gram(variances)
    # A coefficient that is not in use gets a column of its own, which nothing reads.
    used = jnp.diag(gram) > 0
    root = cholesky(gram + jnp.diag(~used).astype(gram.dtype))

    # Only what lies outside the subspace is solved for, so a point in it keeps all its digits.
    points = jnp.stack([truth, model.flatten(request.start)])
    within = subspace.reduce(points)
    outside = subspace.reduce(variances * (points - subspace.lift(within)))
    solution, start = within = within + cho_solve(root, outside.T).T
    rests = model.deviations * (points - subspace.lift(within))
    missed = _tree.norm(rests[0])
    beyond = rests[0] / _tree.nonzero(missed)
    overlap = _tree.dot(rests[1], beyond)
    remainder = _tree.norm(rests[1] - overlap * beyond)
    signal = _coordinates(root, solution, missed, 0.0)
    initial = _coordinates(root, start - solution, overlap - missed, remainder)

    def chunk(first: jax.Array) -> Tree:
        key = derive(request.key, first // CHUNK_ROWS + 1)
        design = normal(derive(key, 1), (CHUNK_ROWS, len(gram) + 2), truth.dtype)
        widths, noise = model.draw_scalars(key, normal(derive(key, 0), (CHUNK_ROWS,), truth.dtype))
        widths = jnp.where(first + jnp.arange(CHUNK_ROWS) < request.size, widths, 0)
        return design, widths, noise, *(widths * matmul(design, x) for x in (signal, initial))

    rows = _cached.stack_parts(chunk, request.size, request.capacity)
    rows = (x.reshape(-1, CHUNK_ROWS, *x.shape[1:]) for x in rows)
    dtype, finite = request.scale.dtype, _tree.is_finite((initial, model.noise))
    totals = Totals(request.size.astype(dtype), request.size * ~finite, jnp.ones((), dtype))
    return Sample(root, used, solution, missed, beyond, *rows), totals


@dataclasses.dataclass(frozen=True, eq=False)
class Columns(CachedBatch):
    model: Model
    sample: Sample
    request: Request

    def _errors(self, point: jax.Array) -> jax.Array:
        """φᵀ(x − x*) for each row."""
        sample = self.sample
        within = _tree.like(point, sample.solution) - sample.solution
        coordinates = _coordinates(sample.root, within, -sample.missed, 0.0)
        return sample.widths * matmul(sample.design, coordinates)

    def _residuals(self, errors: jax.Array) -> jax.Array:
        # Where the activation is linear between the two margins, the error keeps its digits.
        margins, alpha = self.sample.margins, self.model.alpha
        misfits = activation(margins + errors, alpha) - activation(margins, alpha)
        return jnp.where(alpha == 1, errors, misfits) - self.sample.noise

    def _drawn_gradient(self, residuals: jax.Array) -> jax.Array:
        """Σ g·w·residual, in the drawn coordinates."""
        weights = (self.sample.widths * residuals).ravel()
        return matmul(weights, self.sample.design.reshape(residuals.size, -1))

    def _gradient(self, residuals: jax.Array) -> jax.Array:
        found = matmul(self.sample.root, self._drawn_gradient(residuals)[:-2])
        return _tree.like(jnp.where(self.sample.used, found, 0), self.request.scale)

    def gradient(self, point: jax.Array) -> jax.Array:
        return self._gradient(self._residuals(self._errors(point)))

    def moments(
        self, point: jax.Array, whitening: jax.Array, dispersion: jax.Array | None
    ) -> Moments:
        sample, errors = self.sample, self._errors(point)
        residuals, columns = self._residuals(errors), len(sample.root)
        curvatures = jnp.maximum(jnp.abs(sample.margins + errors), 1) ** (self.model.alpha - 1)
        weights = sample.widths**2 * jnp.stack([curvatures, residuals**2])
        # The rows left out still count, by their share of the weight.
        rows = jnp.minimum(self.request.size, max(_MOMENT_ROWS * columns, 4 * CHUNK_ROWS))
        chunks = jnp.arange(len(errors)) * CHUNK_ROWS < rows
        shares = jnp.sum(weights, (1, 2), where=chunks[None, :, None]) / jnp.sum(weights, (1, 2))

        def products(first: jax.Array) -> list[jax.Array]:
            design = sample.design[first // CHUNK_ROWS]
            return [matmul(design.T * each, design) for each in weights[:, first // CHUNK_ROWS]]

        sums = jnp.stack(_cached.add_chunks(products, rows, CHUNK_ROWS))[:, :columns, :columns]
        sums /= jnp.where(shares > 0, shares, 1)[:, None, None]
        basis = matmul(
            sample.root.T, jnp.where(sample.used[:, None], _tree.like(whitening, sums), 0)
        )
        hessian, covariance = _tree.like(matmul(basis.T, matmul(sums, basis)), point)
        return Moments(self._gradient(residuals), hessian, covariance)

    def loss_differences(self, origin: jax.Array, point: jax.Array) -> jax.Array:
        starts = jnp.stack([self.sample.initial, self._errors(origin)])
        changes = self._errors(point) - starts
        nodes, weights = (
            jnp.asarray(x, changes.dtype)[:, None, None, None]
            for x in (_cached.NODES, _cached.WEIGHTS)
        )
        terms = weights * self._residuals(starts + nodes * changes) * changes
        return _tree.like(jnp.sum(terms, (0, 2, 3)), point)

    def scores(self, point: jax.Array, whitening: jax.Array) -> Scores:
        """The squares are their mean given the residuals, since no regressor is drawn."""
        sample, subspace, deviations = self.sample, self.request.subspace, self.model.deviations
        residuals = self._residuals(self._errors(point))
        drawn, length = self._drawn_gradient(residuals), _tree.norm(sample.widths * residuals)
        # A normal vector, whose parts along the drawn coordinates are then replaced.
        rest = length * normal(derive(self.request.key, 0), deviations.shape, deviations.dtype)
        replaced = solve_triangular(sample.root, subspace.reduce(deviations * rest), lower=True)
        amounts = solve_triangular(sample.root, drawn[:-2] - replaced, lower=True, trans=1)
        rest += (drawn[-2] - _tree.dot(rest, sample.beyond)) * sample.beyond
        gradient = deviations * (rest + deviations * subspace.lift(amounts))
        return Scores(
            _tree.like(gradient, point), _tree.like((length * deviations) ** 2, point), None
        )
