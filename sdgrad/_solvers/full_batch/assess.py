"""Comparing any answer on arrays with the optimum.

The gap is F(x) − F*. An exact fit to m rows drawn from the data would leave a gap of about
φ·χ²ₖ·rows/2m, for k free coefficients and the dispersion φ = tr(H⁻¹Σ)/k. An answer within the
99.9% quantile of that, or within the check's tolerance, cannot be told from the optimum.
"""

import numpy as np
import scipy.special

from sdgrad._drivers.result import Status
from sdgrad._solvers import standard_errors
from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch import solve
from sdgrad._solvers.full_batch.line_search import VALUE_ROUNDING
from sdgrad._solvers.full_batch.problem import Problem

_DEVIATIONS = float(scipy.special.ndtri(0.999))


def assess(problem: Problem, task: solve.Task, x: Array, budget: int) -> tuple[Array, Array]:
    """The gap, and whether `budget` rows could not tell it from 0."""
    xp = problem.xp
    found = solve.optimize(problem, task, x)
    here, best = problem.evaluate(x, 0), problem.evaluate(found.answer, 0)
    # Where rounding hides the difference, the trapezoid rule gives it from the gradients.
    gap, estimate = here.value - best.value, (here.gradient + best.gradient) @ (x - best.x) / 2
    gap = xp.where(
        abs(gap - estimate) <= VALUE_ROUNDING * problem.eps * abs(best.value), estimate, gap
    )

    solved, outcome = found.problem, found.outcome
    free = (
        solved.term.priorities(outcome.point.x, outcome.point.gradient, outcome.diagonal) == np.inf
    )
    count = xp.maximum(free.sum(), 1)
    wide = standard_errors.at_bandwidth(solved, outcome.point, count)
    dispersion = standard_errors.rough_dispersion(wide, outcome.point, free)
    # Wilson and Hilferty's approximation of the χ² quantile.
    quantile = count * (1 - 2 / (9 * count) + _DEVIATIONS * xp.sqrt(2 / (9 * count))) ** 3
    noise = dispersion * quantile * problem.loss.form.rows / (2 * budget)

    norm = xp.linalg.norm
    feasible = norm(found.start - x) <= problem.eps**0.5 * norm(x)
    passed = feasible & (found.status < int(Status.STILL_CONVERGING))
    passed &= gap <= xp.maximum(noise, outcome.verdict.tolerance)
    return xp.where(solve.failed(found.status), xp.nan, xp.maximum(gap, 0)), passed
