"""A paired comparison of the loss at two points, on fresh rows.

An oracle that has no values gives the difference as the integral of its gradient along the segment,

    f(y) − f(x) = ∫ ⟨G(x + t·(y − x)), y − x⟩ dt,

by Radau's two-point rule. That rule has a node at y, where a stage that has exploded shows.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._drivers.tally import Tally
from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.stages import constants
from sdgrad._solvers.stream import Problem, Stream, Usage, kernel
from sdgrad.oracles._base import Loss, Oracle

# The fewest batches from which the difference gets a rough standard error.
BATCHES = 4
_NODES, _WEIGHTS = (1 / 3, 1.0), (0.75, 0.25)


@kernel
def _by_values(
    oracle: Oracle, problem: Problem, drawn: Tally, number: Array, points: Array, size: Array
) -> jax.Array:
    def difference(loss: Loss) -> Callable[..., jax.Array]:
        # The gradient of s·difference in s is the difference, which any mesh can then add up.
        first, last = map(problem.layout.tree, points)
        return lambda s, batch: s * _tree.like(loss(last, batch) - loss(first, batch), s)

    changed = oracle._in_pieces((problem.unit,))._with_loss(difference)
    assert changed is not None
    return changed.gradient(
        problem.key(drawn, number), [jnp.ones((), points[0].dtype)], [1.0], size
    )


def compare(
    stream: Stream, usage: Usage, start: Array, end: Array, size: Array
) -> tuple[Array, Array, Usage]:
    """f(end) − f(start) without any penalty, and its standard error, from batches of `size`."""

    def on(number: Array) -> Array:
        if stream.has_values:
            return stream.run(_by_values, usage.drawn, number, [start, end], size)
        nodes = [start + node * (end - start) for node in _NODES]
        weights = stream.xp.asarray(_WEIGHTS)
        found = stream.run(constants.gradient, usage.drawn, number, nodes, weights, size)
        return algebra.dot(found, end - start)

    found = stream.backend.map(on, stream.xp.arange(BATCHES))
    error = algebra.norm(found - found.mean()) / (BATCHES * (BATCHES - 1)) ** 0.5
    return found.mean(), error, usage.spend(BATCHES * size, BATCHES)
