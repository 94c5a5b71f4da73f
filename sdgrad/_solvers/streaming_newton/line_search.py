"""A line search on a convex function φ, from its derivative alone.

It finds a step t that meets the strong Wolfe curvature condition,

    |φ′(t)| ≤ c₂·|φ′(0)|,

by the secant rule until the minimum is bracketed, and then by bisecting log t. For the condition,
see Nocedal and Wright, "Numerical optimization", chapter 3. Their test of sufficient decrease is
left out: derivatives keep their digits where differences of a loss do not, and an operator has no
values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array

WOLFE = 0.1  # c₂.
# The step changes by at most this factor a trial, which with this many trials spans any units.
STRIDE, _MOST_TRIALS = 16.0, 24


class Step(NamedTuple):
    length: Array
    """0 if no trial had a negative derivative, or met the condition."""
    derivative: Array
    gradient: Array
    """What `evaluate` gave beside the derivative."""
    trials: Array


def search(
    evaluate: Callable[[Array], tuple[Array, Array]], start: Step, bounded: Array, whole: Array
) -> Step:
    """`evaluate(t)` gives φ′(t) and a gradient, and `start` has both for t = 0.

    If `bounded`, the step is at most 1. If `whole`, it is 1.
    """
    backend, first = algebra.backend_of(start.gradient), start.derivative
    xp = backend.xp

    def trial(carry: tuple[Step, Array, Array, Array]) -> tuple[Step, Array, Array, Array]:
        best, length, too_long, _ = carry
        derivative, gradient = evaluate(length)
        done = whole | (abs(derivative) <= -WOLFE * first)
        done |= bounded & (length == 1) & (derivative < 0)
        kept = done | (derivative < 0)
        best = backend.select(kept, Step(length, derivative, gradient, best.trials), best)
        too_long = xp.where(kept, too_long, length)
        # At a kink the derivative jumps past the condition, and the bracket closes on it.
        done |= too_long < (1 + WOLFE / 2) * best.length

        secant = xp.where(derivative > first, first / (first - derivative), kept * STRIDE)
        # Past a kink the secant only halves the step, so each further failure shortens it more.
        shorter = xp.maximum(secant / 2.0**best.trials, 1 / STRIDE)
        length = length * xp.where(kept, xp.clip(secant, 2, STRIDE), shorter)
        bracketed = (best.length > 0) & (too_long < np.inf)
        length = xp.where(bracketed, xp.sqrt(best.length) * xp.sqrt(too_long), length)
        return best._replace(trials=best.trials + 1), length, too_long, done

    carry = start, xp.ones(()), xp.asarray(np.inf), ~(whole | (first < 0))
    return backend.while_loop(lambda now: ~now[3] & (now[0].trials < _MOST_TRIALS), trial, carry)[0]
