"""A scalar root finder for the constrained prox-mappings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sdgrad import _tree

Function = Callable[[jax.Array], jax.Array]


def decreasing_root(function: Function, low: jax.Array, high: jax.Array) -> jax.Array:
    """Where a decreasing function crosses zero in [low, high], or the nearer end if it does not.

    The bracket is meant to be of order one: the root is found to rounding in absolute terms.
    """
    tolerance = 2 * jnp.finfo(high.dtype).eps

    def search(evaluate: Function, _: jax.Array) -> jax.Array:
        # Chandrupatla's method: `new` and `far` bracket the root, `old` was dropped last.
        def narrow(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            new, at_new, far, at_far, fraction = carry
            trial = new + fraction * (far - new)
            at_trial = evaluate(trial)
            same_side = (at_trial > 0) == (at_new > 0)
            old, at_old = _tree.where(same_side, (new, at_new), (far, at_far))
            far, at_far = _tree.where(same_side, (far, at_far), (new, at_new))
            position = (trial - far) / (old - far)
            level = (at_trial - at_far) / (at_old - at_far)
            smooth = (level**2 < position) & ((1 - level) ** 2 < 1 - position)
            parabola = at_trial / (at_far - at_trial) * at_old / (at_far - at_old) + (
                (old - trial) / (far - trial) * at_trial / (at_old - at_trial)
            ) * at_far / (at_old - at_far)
            margin = tolerance * (1 + jnp.abs(trial)) / jnp.abs(far - trial) / 2
            fraction = jnp.clip(jnp.where(smooth, parabola, 0.5), margin, 1 - margin)
            return trial, at_trial, far, at_far, fraction

        def is_open(carry: tuple[Any, ...]) -> jax.Array:
            new, at_new, far, at_far, _ = carry
            crosses = jnp.sign(at_new) * jnp.sign(at_far) < 0
            return crosses & (jnp.abs(far - new) > tolerance * (1 + jnp.abs(new)))

        at_low, at_high = jax.lax.map(evaluate, jnp.stack([low, high]))
        start = (low, at_low, high, at_high, jnp.full_like(high, 0.5))
        new, at_new, far, at_far, _ = jax.lax.while_loop(is_open, narrow, start)
        inside = jnp.where(jnp.abs(at_new) <= jnp.abs(at_far), new, far)
        return jnp.where(at_low <= 0, low, jnp.where(at_high > 0, high, inside))

    def solve_tangent(linear: Function, value: jax.Array) -> jax.Array:
        return value / _tree.nonzero(linear(jnp.ones_like(value)))

    root = jax.lax.custom_root(function, high, search, solve_tangent)
    return jnp.where(root <= low, low, root)
