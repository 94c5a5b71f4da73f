"""Kernels that describe the Hessian of a loss of the margins X·V, for the preconditioner.

With w[i, k] the curvature of row i in its margin k, the Hessian's block for column k of V is

    Σᵢ w[i, k]·xᵢxᵢᵀ = C[k] + total[k]·mean[k]·mean[k]ᵀ,

where mean[k] and C[k] are the weighted mean and scatter of the rows. An intercept is a column of
ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _linalg, _memory, _tree
from sdgrad._solvers.full_batch.loss import Batch, Loss, kernel, times
from sdgrad._tree import Tree, matmul
from sdgrad.oracles import _matrices

Array = jax.Array

# Up to this many outputs each get a probe of their own. More share the probes, by random signs.
_MOST_PROBES = 16
# The curvature outside the margins is mostly a diagonal ridge, which a few probes measure.
_OTHER_PROBES = 3
# Two sums that are equal in exact arithmetic agree to this part, even in float32.
_AGREEMENT = 1e-3
# A block is estimated from this many rows for each column, which bounds its error by a factor of 4.
ROWS_PER_COLUMN = 4
# The sampled correlations are shrunk by this part, which stands for what the sample has not seen.
_SHRINKAGE = 1e-3
# Every row gets this part of the mean curvature. Otherwise a column whose few rows have saturated
# would seem to have none, and be thrown far enough to lose the digits of the margins.
_LEAST_WEIGHT = 1e-3
# A position is sent through float arithmetic as two digits of this base, which keeps it exact.
_BASE = 2**12


class Moments(NamedTuple):
    """Matrices have a row for each output, and a column for each of X's and for the intercept."""

    index: Array  # type: ignore[assignment]
    """Each entry's place among the parameters, or their number if it has none."""
    means: Array
    variances: Array
    """The diagonals of C."""
    totals: Array
    other: Array
    """For each parameter, the curvature that does not come through the margins."""
    shift_invariant: Array
    """Whether adding a constant to a row's margins changes nothing, as in a softmax. With
    one output it is added to all the rows, as in a Cox loss."""


def signs(seed: int, shape: tuple[int, ...]) -> Array:
    """Fixed pseudo-random signs, from the finaliser of MurmurHash3."""
    word = jnp.arange(np.prod(shape), dtype=jnp.uint32) + jnp.uint32(0x9E3779B9) * jnp.uint32(seed)
    word = (word ^ (word >> 16)) * jnp.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * jnp.uint32(0xC2B2AE35)
    return jnp.where(word >> 31, 1, -1).reshape(shape)


class _Expansion:
    """The loss's second derivatives at x, in the margins and in the parameters beside them."""

    def __init__(self, batch: Batch, x: Array) -> None:
        loss, (self.matrix, rest), layout = batch.factored(), batch.split(), batch.form.layout

        def outer(margins: Array, x: Array) -> Array:
            return loss.outer([margins], loss.inner(layout.tree(x))[1], rest)

        factor, push = jax.linearize(lambda x: loss.inner(layout.tree(x))[0][0], x)
        self.margins, self.x = times(self.matrix, factor), x
        self.respond = jax.vjp(jax.grad(outer, (0, 1)), self.margins, x)[1]
        self.scales, places = push(jnp.ones_like(x)).T, jnp.arange(len(x))
        high, low = (
            jnp.round(push(digit.astype(x.dtype)).T / _tree.nonzero(self.scales)).astype(jnp.int32)
            for digit in jnp.divmod(places, _BASE)
        )
        self.index = jnp.where(self.scales != 0, high * _BASE + low, len(x))

    def in_margins(self, move: Array) -> tuple[Array, Array]:
        return self.respond((move.astype(self.x.dtype), jnp.zeros_like(self.x)))

    def weights(self) -> Array:
        """w. The random signs cancel the curvature between rows, which a Cox loss has."""
        outputs = self.margins.shape[1]
        probes, pattern = min(outputs, _MOST_PROBES), signs(1, self.margins.shape)

        def add(probe: Array, weights: Array) -> Array:
            move = jnp.where(jnp.arange(outputs) % probes == probe, pattern, 0)
            return weights + move * self.in_margins(move)[0]

        found = jax.lax.fori_loop(0, probes, add, jnp.zeros_like(self.margins))
        found = jnp.where(found > 0, found, 0)
        return found + _LEAST_WEIGHT * jnp.mean(found, 0)

    def intercepts(self) -> Array:
        """For each output, the parameter whose derivative is the sum of the margins'."""
        size = len(self.x)
        others = min(size - self.index.size, _MOST_PROBES * len(self.index))
        if others <= 0:
            return jnp.full(len(self.index), size)
        unused = jnp.ones(size, bool).at[self.index].set(False, mode="drop")
        (candidates,) = jnp.nonzero(unused, size=others, fill_value=size)
        margins, direct = self.in_margins(signs(2, self.margins.shape) > 0)
        sums, found = jnp.sum(margins, 0), direct.at[candidates].get(mode="fill", fill_value=0)
        errors = jnp.abs(sums[:, None] - found)
        agrees = jnp.min(errors, 1) < _AGREEMENT * jnp.abs(sums)
        return jnp.where(agrees, candidates[jnp.argmin(errors, 1)], size)

    def other_squares(self, intercepts: Array) -> Array:
        def probe(seed: Array) -> Array:
            move = signs(seed, self.x.shape).astype(self.x.dtype)  # type: ignore[arg-type]
            margins, direct = self.respond((jnp.zeros_like(self.margins), move))
            return direct.at[intercepts].add(-jnp.sum(margins, 0), mode="drop")

        found = jax.lax.map(probe, 3 + jnp.arange(_OTHER_PROBES))
        return jnp.mean(jnp.abs(found), 0)


def _power_sums(matrix: Any, origin: Array, weights: Array, in_blocks: bool) -> Tree:
    """wᵀ(X − origin) and wᵀ(X − origin)², without a copy of X."""
    if isinstance(matrix, _matrices.Sparse):
        factor = jnp.zeros((matrix.shape[1], weights.shape[1]), weights.dtype)
        pulls = (jax.vjp(lambda v, p=power: times(matrix, v, p), factor)[1] for power in (1, 2))
        return tuple(pull(weights)[0].T for pull in pulls)

    def on(rows: Array, weights: Array) -> Tree:
        centred = rows.astype(weights.dtype) - origin
        return matmul(weights.T, centred), matmul(weights.T, centred**2)

    size = max(_memory.chunk_bytes() // (4 * origin.nbytes), 1)
    if not in_blocks or size >= len(matrix):
        return on(matrix, weights)

    def add(number: Array, sums: Tree) -> Tree:
        first = jnp.minimum(number * size, len(matrix) - size)  # The last block overlaps.
        rows, part = (jax.lax.dynamic_slice_in_dim(x, first, size) for x in (matrix, weights))
        fresh = first + jnp.arange(size) >= number * size
        return _tree.add(sums, on(rows, jnp.where(fresh[:, None], part, 0)))

    zero = jnp.zeros((weights.shape[1], len(origin)), weights.dtype)
    return jax.lax.fori_loop(0, -(-len(matrix) // size), add, (zero, zero))


def _sample(loss: Loss, widths: Array) -> Batch:
    """All the rows, or one chunk of evenly spaced ones."""
    rows, size = loss.form.rows, loss.form.chunk
    if rows == size:
        return loss.whole(widths)
    data = _matrices.take(loss.data, jnp.arange(size, dtype=jnp.int32) * (rows // size))
    return Batch(loss.programs[0], widths, data, loss.form)


@kernel
def moments(loss: Loss, widths: Array, x: Array) -> Moments:
    sample = _Expansion(_sample(loss, widths), x)
    intercepts, dense = sample.intercepts(), not isinstance(sample.matrix, _matrices.Sparse)
    # Measuring from one of the rows keeps the variance of a column with a large mean.
    origin = sample.matrix[0].astype(x.dtype) if dense else jnp.zeros((), x.dtype)

    def on(batch: Batch) -> Tree:
        whole = loss.form.chunk == loss.form.rows
        here = sample if whole else _Expansion(batch, x)
        weights = here.weights()
        sums = _power_sums(here.matrix, origin, weights, loss.form.mesh is None)
        return jnp.sum(weights, 0), *sums, here.other_squares(intercepts)

    totals, firsts, seconds, other = loss.average(widths, on)
    offsets = firsts / _tree.nonzero(totals)[:, None]
    variances = jnp.maximum(seconds - offsets * firsts, 0) * sample.scales**2
    shifted = jnp.sum(jnp.abs(sample.in_margins(jnp.ones_like(sample.margins))[0]))
    return Moments(
        index=jnp.c_[sample.index, intercepts],
        means=jnp.c_[(origin + offsets) * sample.scales, intercepts < len(x)],
        variances=jnp.pad(variances, ((0, 0), (0, 1))),
        totals=totals,
        other=other,
        shift_invariant=shifted < _AGREEMENT * jnp.sum(totals),
    )


@kernel
def inverse_correlations(
    loss: Loss, widths: Array, x: Array, means: Array, variances: Array, diagonals: Array
) -> Array:
    """For each output, the inverse of C plus the other curvature, scaled to a unit diagonal.

    C comes from rows that are sampled in proportion to their curvature (Xu, Yang, Roosta, Ré and
    Mahoney, "Sub-sampled Newton methods with non-uniform sampling", 2016).
    """
    here = _Expansion(_sample(loss, widths), x)
    rows, columns = here.matrix.shape
    count, identity = min(ROWS_PER_COLUMN * columns, rows), jnp.eye(columns, dtype=x.dtype)

    def block(arguments: Tree) -> Array:
        weights, scales, means, variances, diagonal = arguments
        picked, shares = jnp.arange(rows), weights
        if count < rows:
            ends = jnp.cumsum(weights)
            picked = jnp.searchsorted(ends, (jnp.arange(count) + 0.5) / count * ends[-1])
            shares = jnp.full(count, ends[-1] / count)
        chosen = _matrices.rows_of(here.matrix, jnp.minimum(picked, rows - 1).astype(jnp.int32))
        centred = (chosen.dense() * scales - means) * jnp.sqrt(shares)[:, None]
        scatter = matmul(centred.T, centred)
        # No column may seem to vary more in the sample than it does in all the rows.
        units = jnp.sqrt(jnp.minimum(variances / _tree.nonzero(jnp.diag(scatter)), 1) / diagonal)
        matrix = jnp.where(identity > 0, 1, (1 - _SHRINKAGE) * units[:, None] * scatter * units)
        inverse = _linalg.cho_solve(_linalg.cholesky(matrix), identity)
        return jnp.where(jnp.isfinite(jnp.sum(inverse)), inverse, identity)

    return jax.lax.map(block, (here.weights().T, here.scales, means, variances, diagonals))
