"""The proximal Newton method on a working set W, with the other coordinates held fixed:

    z = argmin gᵀ(z − x) + ½(z − x)ᵀH(z − x) + h(z),   x ← x + t·(z − x).

The step t comes from a line search. Without h this is Newton's method. See Lee, Sun and Saunders,
"Proximal Newton-type methods for minimizing composite functions", 2014, and for working sets,
Bertrand and others, "Beyond L1: faster and better sparse models with skglm", 2022.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch import line_search, subproblem
from sdgrad._solvers.full_batch.curvature import Curvature, measure
from sdgrad._solvers.full_batch.problem import Point, Problem

# The Hessian is kept for as long as each step cuts the predicted decrease to this part.
_FAST_CONTRACTION = 1e-2
# In an exponential tail a Newton step leaves 1/e of the slope, which this c₂ accepts.
_FLATTENING = 0.5
# It has stalled after this many steps that lower neither the objective nor the predicted decrease.
_PATIENCE = 3


class _State(NamedTuple):
    point: Point
    curvature: Curvature
    least: Array
    """The least decrease that a model has predicted."""
    stale: Array
    """Whether the Hessian must be measured again."""
    idle: Array
    steps: Array


def minimize(
    problem: Problem,
    point: Point,
    curvature: Curvature,
    goal: Callable[[Point], Array],
    most: Array,
) -> tuple[Point, Curvature]:
    """Takes at most `most` steps, until the predicted decrease is within `goal(point)`."""
    backend, xp, index = problem.backend, problem.xp, curvature.index
    term = problem.term.on(index)

    def step(old: _State) -> _State:
        point = old.point
        curvature = backend.when(old.stale, lambda c: measure(problem, point.x, c), old.curvature)
        model = term, curvature.root, point.x[index], point.gradient[index]
        z = subproblem.solve(*model, problem.gradient_noise(point), problem.eps)
        decrease = -subproblem.model_change(*model, z)
        new, length = line_search.search(
            problem, point, backend.put(point.x, index, z), _FLATTENING
        )

        # The gradient's change tells how well the Hessian has served, at no further cost.
        error = (new.gradient - point.gradient)[index]
        error = backend.solve_triangular(curvature.root, error, transposed=True)
        error = error - curvature.root @ (new.x - point.x)[index]
        serves = (
            (length == 1) & curvature.accurate & (error @ error <= _FAST_CONTRACTION * decrease)
        )
        rounding = line_search.VALUE_ROUNDING * problem.eps * abs(problem.objective(point))
        fell = problem.objective(new) < problem.objective(point) - rounding
        idle = xp.where(fell | (decrease < old.least / 2), 0, old.idle + 1)
        # A damped model may predict too little, so it cannot end the loop.
        met = (decrease <= goal(new)) & (curvature.accurate | (old.idle > 0))
        idle = xp.where(met | ((length == 0) & old.stale & curvature.accurate), _PATIENCE, idle)
        least = xp.minimum(old.least, decrease)
        return _State(new, curvature, least, ~serves, idle, old.steps + 1)

    state = _State(point, curvature, xp.asarray(np.inf), ~curvature.accurate, 0, 0)
    state = problem.iterate(lambda s: (s.idle < _PATIENCE) & (s.steps < most), step, state)
    return state.point, state.curvature
