"""The model's oracle without its design matrix: the same law at O(n + m) for a batch of m.

The batch gradient is Σ^½·Gᵀr/m for a standard normal m × n matrix G. The residuals r depend on G
only through its products with x* and the query points (all times Σ^½). So draw G's coordinates in
an orthonormal basis of their span and form r. The rest of Gᵀr is ‖r‖ times one standard normal
vector, projected off the span.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._random import derive, normal
from sdgrad._tree import Scalar, Tree, matmul
from sdgrad.oracles._base import Access, Oracle, Size
from sdgrad.oracles._cached import CachedBatch, Place, Request, Totals
from sdgrad.problems import _columns
from sdgrad.problems._model import Model, activation

_ROWS_AT_ONCE = 256


def _orthonormalise(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Gram and Schmidt's process on vectors known by their inner products.

    Returns `basis`, whose rows combine the vectors into orthonormal ones, and `coordinates`, whose
    rows give the vectors in that basis. A vector in the span of those before it, to rounding, adds
    a zero row and so no direction.
    """
    count = len(gram)
    threshold = 100 * jnp.finfo(gram.dtype).eps

    def extend(index: jax.Array, basis: jax.Array) -> jax.Array:
        overlaps = matmul(basis, gram[index])
        rest = gram[index, index] - jnp.sum(overlaps**2)
        row = (jnp.arange(count) == index).astype(gram.dtype) - matmul(overlaps, basis)
        return basis.at[index].set(
            jnp.where(rest > threshold * gram[index, index], row * jax.lax.rsqrt(rest), 0)
        )

    basis = jax.lax.fori_loop(0, count, extend, jnp.zeros_like(gram))
    return basis, jnp.tril(matmul(gram, basis.T))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Simulator(Oracle):
    model: Model
    support: jax.Array
    """The flat indices where the solution may be non-zero."""

    def _access(self, params: Tree) -> Access:
        return Access(row_bytes=0, explicit=False)

    def _cache(self, request: Request, place: Place) -> tuple[Tree, Totals]:
        return _columns.draw(self.model, request)  # Cheap enough for each device to do it all.

    def _open(self, request: Request, cache: Tree, place: Place) -> CachedBatch:
        return _columns.Columns(self.model, cache, request)

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        model, support = self.model, self.support
        truth, dtype = model.solution.ravel(), model.solution.dtype
        first, *others = map(model.flatten, points)
        rest = normal(derive(key, 0), truth.shape, dtype)

        # Differences keep their digits near x* and at nearly equal points. They come first in the
        # span, and x* last, so that it is the one to be dropped when they are dependent.
        moves = [model.deviations * v for v in (first - truth, *(x - first for x in others))]
        signal = model.deviations[support] * truth[support]
        sparse = jnp.stack([*(move[support] for move in moves), signal, rest[support]])
        with_signal = jnp.sum(sparse * signal[None, :], axis=1)
        count = len(moves)
        among = {(i, j): _tree.dot(moves[i], moves[j]) for i in range(count) for j in range(i + 1)}
        rows = [
            [*(among[max(i, j), min(i, j)] for j in range(count)), with_signal[i]]
            for i in range(count)
        ]
        gram = jnp.concatenate([jnp.array(rows), with_signal[None, :-1]])
        with_rest = jnp.array([*(_tree.dot(move, rest) for move in moves), with_signal[-1]])
        basis, coordinates = _orthonormalise(gram)
        mixture = jnp.array([_tree.like(weight, truth) for weight in weights])

        def add_rows(block: jax.Array, sums: jax.Array) -> jax.Array:
            draws = normal(derive(key, 2 * block + 1), (count + 2, _ROWS_AT_ONCE), dtype)
            widths, noise = model.draw_scalars(derive(key, 2 * block + 2), draws[-1])
            design = draws[:-1]
            products = widths[None, :] * matmul(coordinates, design)
            errors = products[:1] + products[:-1].at[0].set(0)  # φᵀ(x − x*) at each point
            margin = products[-1:]
            misfits = activation(margin + errors, model.alpha) - activation(margin, model.alpha)
            misfits = jnp.where(model.alpha == 1, errors, misfits)
            residuals = (
                widths
                * (matmul(mixture, misfits) - jnp.sum(mixture) * noise)
                / _tree.like(size, noise)
            )
            wanted = block * _ROWS_AT_ONCE + jnp.arange(_ROWS_AT_ONCE) < size
            residuals = jnp.where(wanted, residuals, 0)
            return sums + matmul(jnp.concatenate([design, residuals[None, :]]), residuals)

        blocks = -(-size // _ROWS_AT_ONCE)
        sums = jax.lax.fori_loop(0, blocks, add_rows, jnp.zeros(count + 2, dtype))
        length = jnp.sqrt(sums[-1])
        amounts = matmul(sums[:-1] - length * matmul(basis, with_rest), basis)

        mean = length * rest + amounts[-1] * model.deviations * truth
        for index, move in enumerate(moves):
            mean += amounts[index] * move
        mean = (model.deviations * mean).reshape(model.solution.shape)
        return _tree.like(mean, _tree.zeros(points[0]))
