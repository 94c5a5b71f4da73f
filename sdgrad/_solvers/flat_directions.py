"""Looking for an error along directions of little curvature, from gradients alone.

Nearly equal columns leave a direction with a small eigenvalue λ of the Hessian H. An error along it
moves each entry of the gradient by only √λ of what a steep one with the same loss would, so a test
of the entries misses it. Here the residual u of some batches loses its steep part, by projections

    u ← u − (⟨u, y⟩ / ⟨y, y⟩)·y,    y = H_k·u,

with each of their Hessians H_k in turn, in units where the gradient's entries have equal variances.
For H_k = X_kᵀX_k this is Kaczmarz's method for X·u = 0, in the block form of Necoara, "Faster
randomized block Kaczmarz algorithms", 2019. Other batches then measure the derivative along the
last pass's mean u.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sdgrad import _tree

# The batches that measure the derivative. With them, Student's quantiles are near the normal ones.
HELD_OUT = 16
# A pass divides the steep part's square by up to exp(rows/coefficients), and a check has at least
# two rows for each coefficient. These passes take about a third as long as the run.
_MOST_PASSES = 12
# In standard errors, a residual this small cannot hide an error along any λ that float32 resolves.
_NEGLIGIBLE = 1e-2

#: From a batch's number, two points and their weights: the weighted sum of gradients on that batch.
Gradient = Callable[[jax.Array, list[jax.Array], jax.Array], jax.Array]


def derivatives(
    gradient: Gradient,
    point: jax.Array,
    subgradient: jax.Array,
    deviations: jax.Array,
    restrict: Callable[[jax.Array], jax.Array],
    batches: jax.Array,
    resolution: float,
) -> tuple[jax.Array, jax.Array]:
    """A flat direction, and the objective's derivative along it on each batch that was held out.

    Args:
        subgradient: of the penalty or the constraint.
        deviations: the standard errors of the mean gradient's entries.
        restrict: the projection on the directions that are free to move.
        batches: their number, of which the last `HELD_OUT` are held out.
        resolution: the relative rounding error of the parameters.
    """
    units, fitted = _tree.nonzero(deviations), batches - HELD_OUT

    def combined(index: jax.Array, other: jax.Array, *weights: float) -> jax.Array:
        found = gradient(index, [point, other], jnp.array(weights, point.dtype))
        return jnp.where(_tree.is_finite(found), found, 0)

    def residual(index: jax.Array) -> jax.Array:
        return combined(index, point, 1, 0) + subgradient

    total = jax.lax.fori_loop(0, fitted, lambda k, total: total + residual(k), 0 * point)
    # A difference of gradients loses the fewest digits over this distance.
    distance = resolution**0.5 * _tree.norm(deviations * point)

    def project(index: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        u, total = carry
        moved = point + distance * u / _tree.nonzero(_tree.norm(u)) / units
        y = restrict(combined(index, moved, -1, 1) / units)
        y /= _tree.nonzero(_tree.norm(y))
        return u - _tree.dot(u, y) * y, total + u

    def sweep(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return carry[0] + 1, *jax.lax.fori_loop(0, fitted, project, (carry[1], 0 * point))

    def running(carry: tuple[jax.Array, ...]) -> jax.Array:
        return (carry[0] < _MOST_PASSES) & (_tree.norm(carry[1]) > _NEGLIGIBLE)

    first = restrict(total / units) / _tree.like(jnp.maximum(fitted, 1), point)
    carry: tuple[jax.Array, ...] = 0 * batches, first, first
    direction = jax.lax.while_loop(running, sweep, carry)[2] / units
    direction /= _tree.nonzero(_tree.largest(direction))
    held_out = fitted + jnp.arange(HELD_OUT, dtype=batches.dtype)
    return direction, jax.lax.map(lambda k: _tree.dot(residual(k), direction), held_out)
