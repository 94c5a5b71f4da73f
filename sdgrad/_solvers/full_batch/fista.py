"""Accelerated proximal gradient steps, for a penalty or a constraint with many coefficients:

    y = x + β(x − x_old),   G = g + β(g − g_old),   x ← prox(y − G/(L·D), 1/(L·D)).

D is a diagonal metric, and β = k/(k + 3) after k steps (Beck and Teboulle, "A fast iterative
shrinkage-thresholding algorithm", 2009). As in SGE the gradient is extrapolated, so a step takes
one pass. A step that raises the objective is refused, and restarts the momentum (O'Donoghue and
Candès, 2015). L follows the curvature along the steps, up and down.

With hard thresholding for the prox, this is accelerated iterative hard thresholding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch.line_search import VALUE_ROUNDING
from sdgrad._solvers.full_batch.preconditioner import Scaling
from sdgrad._solvers.full_batch.problem import Point, Problem

# After each step L falls by this factor, unless the step met more curvature than that.
_RELAXATION = 0.9
# After a refused step without momentum, L grows by a factor between these.
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 100.0
# It has stalled after this many steps that lower neither the objective nor the predicted decrease.
_PATIENCE = 50


class _State(NamedTuple):
    point: Point
    move: Array
    change: Array
    """Of the gradient, over the last move."""
    smoothness: Array
    age: Array
    """The steps since the last restart."""
    left: Array
    """An estimate of the gap."""
    least: Array
    idle: Array
    steps: Array


def minimize(
    problem: Problem, point: Point, scaling: Scaling, goal: Callable[[Point], Array], most: Array
) -> Point:
    """Takes at most `most` steps, until the gap seems to be within `goal(point)`."""
    backend, xp, term = problem.backend, problem.xp, problem.term
    metric = term.pooled(scaling.diagonal)
    inverse = 1 / metric

    def step(old: _State) -> _State:
        here, momentum, steps = old.point, old.age / (old.age + 3), inverse / old.smoothness
        ahead, gradient = here.x + momentum * old.move, here.gradient + momentum * old.change
        target = term.prox(ahead - steps * scaling.reduce(gradient), steps)
        stride = target - ahead
        correction, length = scaling.correction(stride), (metric * stride) @ stride
        new = problem.evaluate(target + correction, here.passes)
        move, change = new.x - here.x, new.gradient - here.gradient
        curvature = (new.gradient - gradient) @ (stride + correction) / length

        # Where rounding hides the change in f, the trapezoid rule gives it from the gradients.
        rise, rounding = new.value - here.value, VALUE_ROUNDING * problem.eps * abs(here.value)
        estimate = (here.gradient + change / 2) @ move
        rise = xp.where(abs(rise - estimate) <= rounding, estimate, rise) + term.change(
            here.x, new.x
        )
        accepted = (rise <= 0) & problem.is_finite(new)

        ratio = xp.where(curvature < np.inf, curvature / old.smoothness, _MOST_GROWTH)
        least = xp.where(accepted, _RELAXATION, xp.where(old.age > 0, 1, _LEAST_GROWTH))
        factor = xp.clip(ratio, least, xp.where(old.age > 0, _LEAST_GROWTH, _MOST_GROWTH))
        # The momentum has built up for about √κ steps, and the gap is about √κ steps' decrease.
        decrease = xp.maximum(old.smoothness * length / 2, -rise)
        left = xp.where(accepted | (length == 0), (old.age + 3) * decrease, old.left)
        better = accepted & ((rise < -rounding) | (left < old.least))
        return _State(
            point=backend.select(accepted, new, here._replace(passes=new.passes)),
            move=backend.select(accepted, move, old.move),
            change=backend.select(accepted, change, old.change),
            smoothness=old.smoothness * factor,
            age=xp.where(accepted, old.age + 1, 0),
            left=left,
            least=xp.minimum(old.least, left),
            idle=xp.where(better, 0, old.idle + 1),
            steps=old.steps + 1,
        )

    def running(state: _State) -> Array:
        return (state.left > goal(state.point)) & (state.idle < _PATIENCE) & (state.steps < most)

    zeros, infinite = xp.zeros(problem.size), xp.asarray(np.inf)
    state = _State(point, zeros, zeros, xp.ones(()), 0, infinite, infinite, 0, 0)
    return problem.iterate(running, step, state).point
