"""A step that meets the weak Wolfe conditions, by bracketing and the secant rule.

With φ(t) the objective at x + t·d, the step satisfies

    φ(t) ≤ φ(0) + c₁·t·φ′(0)   and   φ′(t) ≥ c₂·φ′(0).

Near the optimum, rounding hides the decrease. The first condition is then replaced by
φ′(t) ≤ (2c₁ − 1)·φ′(0), which is the same for a quadratic (Hager and Zhang, "A new conjugate
gradient method with guaranteed descent and an efficient line search", 2005).

Towards a proximal point z, h is replaced by its chord, which bounds it for t ≤ 1.
"""

from typing import NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch.problem import Point, Problem
from sdgrad._solvers.full_batch.terms import Smooth

_SUFFICIENT_DECREASE = 1e-2  # c₁.
# The first steps double the exponent of t, so a dozen span any units. The rest halve the bracket.
_MOST_TRIALS = 24
# Summing the rows leaves about this many units in the last place of the loss.
VALUE_ROUNDING = 8


class _Bracket(NamedTuple):
    point: Point
    """The point at `short`."""
    short: Array
    short_slope: Array
    long: Array
    long_slope: Array
    step: Array
    trials: Array
    found: Array


def search(problem: Problem, start: Point, target: Array, flattening: float) -> tuple[Point, Array]:
    """The new point along d = target − x, and its step, which is 0 if none lowers the objective.

    `flattening` is c₂.
    """
    backend, xp = problem.backend, problem.xp
    direction, chord = target - start.x, problem.term.change(start.x, target)
    first = start.gradient @ direction + chord
    longest = np.inf if isinstance(problem.term, Smooth) else 1.0

    def trial(old: _Bracket) -> _Bracket:
        x = backend.select(old.step == 1, target, start.x + old.step * direction)
        point = problem.evaluate(x, old.point.passes)
        rise, slope = (
            point.value - start.value + old.step * chord,
            point.gradient @ direction + chord,
        )
        # While the slope is negative a convex loss has fallen, whatever its rounded values say.
        rounding = xp.where(slope <= 0, problem.eps**0.5, VALUE_ROUNDING * problem.eps)
        hidden = (rise <= rounding * abs(start.value)) & (
            slope <= (2 * _SUFFICIENT_DECREASE - 1) * first
        )
        fell = ((rise <= _SUFFICIENT_DECREASE * old.step * first) | hidden) & xp.isfinite(
            rise + slope
        )
        new = backend.select(
            fell,
            old._replace(point=point, short=old.step, short_slope=slope),
            old._replace(
                point=old.point._replace(passes=point.passes), long=old.step, long_slope=slope
            ),
        )
        found = fell & ((slope >= flattening * first) | (old.step >= longest))
        return new._replace(step=_next_step(problem, new), trials=old.trials + 1, found=found)

    zero = 0 * abs(first)
    bracket = _Bracket(start, zero, first, zero + np.inf, zero, zero + 1, zero, ~(first < 0))
    bracket = backend.while_loop(lambda b: ~b.found & (b.trials < _MOST_TRIALS), trial, bracket)
    return bracket.point, bracket.short


def _next_step(problem: Problem, bracket: _Bracket) -> Array:
    xp, short, long = problem.xp, bracket.short, bracket.long
    share = bracket.short_slope / (bracket.short_slope - bracket.long_slope)
    share, factor = xp.where(share > 0, share, 0), 2 ** xp.minimum(bracket.trials + 1, 8)
    within = xp.where(
        long > 10 * short,
        xp.sqrt(short) * xp.sqrt(long),
        short + xp.clip(share, 0.1, 0.9) * (long - short),
    )
    shorter = long * xp.clip(share, 1 / factor**3, 1 / factor)
    return xp.where(long == np.inf, 2 * factor * short, xp.where(short > 0, within, shorter))
