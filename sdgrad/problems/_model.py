"""Section 7's generalised linear regression, and its oracle on explicit regressors."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._random import derive, normal
from sdgrad._tree import Scalar, Tree, matmul
from sdgrad.oracles._batched import Batched
from sdgrad.oracles._vetting import Pooling


def activation(x: jax.Array, alpha: Scalar) -> jax.Array:
    """The paper's u_α: x for |x| ≤ 1, and sign(x)·((|x|^α − 1)/α + 1) beyond.

    The paper switches at |x| = α, where the pieces do not meet and u_α is not monotone.

    >>> import jax.numpy as jnp
    >>> activation(jnp.array([0.5, 4.0]), 0.5).tolist()
    [0.5, 3.0]
    """
    outer = jnp.sign(x) * ((jnp.maximum(jnp.abs(x), 1) ** alpha - 1) / alpha + 1)
    return jnp.where((jnp.abs(x) <= 1) | (alpha == 1), x, outer)


class Model(NamedTuple):
    """η = u_α(φᵀx*) + σζ, with φ = w·Σ^½·g for a standard normal g and a scalar w."""

    solution: jax.Array
    deviations: jax.Array
    """The diagonal of Σ^½, flat."""
    noise: jax.Array
    alpha: jax.Array
    tail_df: jax.Array | None

    def draw_scalars(self, key: jax.Array, gaussian: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each row's w and σζ, given a standard normal number for each."""
        if self.tail_df is None:
            return jnp.ones_like(gaussian), self.noise * gaussian
        squares = jax.random.chisquare(key, self.tail_df, (2, len(gaussian)), gaussian.dtype)
        zeta = gaussian * jnp.sqrt((self.tail_df - 2) / squares[1])  # Student's, of unit variance
        return jnp.sqrt(self.tail_df / squares[0]), self.noise * zeta

    def flatten(self, point: Tree) -> jax.Array:
        if jax.tree.map(jnp.shape, point) != self.solution.shape:
            raise ValueError(
                f"params has shape {jax.tree.map(jnp.shape, point)} but the problem's is "
                f"{self.solution.shape}; start from jnp.zeros_like(problem.solution)."
            )
        return _tree.like(point, self.solution).ravel()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Explicit(Batched):
    """Draws every regressor: O(nm) for a batch of m."""

    model: Model

    def draw(self, key: jax.Array, rows: int) -> Tree:
        solution = self.model.solution
        design = normal(derive(key, 0), (rows, solution.size), solution.dtype)
        gaussian = normal(derive(key, 1), (rows,), solution.dtype)
        return design, *self.model.draw_scalars(derive(key, 2), gaussian)

    def _pooling(self, params: Tree, row: Tree) -> Pooling:
        return Pooling.MEAN

    def evaluate(self, batch: Tree, points: Sequence[Tree], weights: Sequence[Scalar]) -> Tree:
        design, widths, noise = batch
        model = self.model

        def predict(point: jax.Array) -> jax.Array:
            margins = widths * matmul(design, model.deviations * model.flatten(point))
            return activation(margins, model.alpha)

        responses = predict(model.solution) + noise
        # The points' residuals are combined first, so they share the pass back through the batch.
        residuals = jnp.zeros_like(noise)
        for point, weight in zip(points, weights, strict=True):
            residuals = _tree.add(residuals, predict(point) - responses, weight)
        mean = model.deviations * matmul(widths * residuals / len(noise), design)
        return _tree.like(mean.reshape(model.solution.shape), _tree.zeros(points[0]))
