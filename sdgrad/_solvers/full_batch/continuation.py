"""Choosing the widths over which a loss's kinks are smoothed.

A loss is treated as kinked if smoothing more than doubles its curvature. That tells the absolute
and hinge losses from Huber's and the squared hinge, which also take maxima.
"""

import numpy as np

from sdgrad import _memory
from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch import kernels
from sdgrad._solvers.full_batch.problem import Point, Problem
from sdgrad.oracles import _matrices

# The first widths are this part of the mean distance from each kink, so most rows feel them.
_FIRST_WIDTH = 0.25
# As in a barrier method, each round narrows them this much, and Newton's method takes a few steps.
NARROWING = 8


def _distances(problem: Problem, x: Array) -> Array:
    """The mean and the median distance from each kink, on at most a chunk of evenly spaced rows."""
    base, form = problem.base, problem.loss.form
    row_bytes = _memory.footprint(_matrices.shapes(problem.loss.data, 1))
    count = min(max(_memory.chunk_bytes() // row_bytes, 1), form.rows)
    program = base.trace(count)
    if program is None:
        count, program = form.chunk, problem.loss.programs[0]
    rows = np.arange(count) * (form.rows // count)
    return base.run(kernels.kink_distances, problem.answer(x), program, rows)


def first_widths(problem: Problem, x: Array) -> Array:
    means = _distances(problem, x)[0]
    return _FIRST_WIDTH * problem.xp.where(means > 0, means, 1)


def bandwidths(problem: Problem, x: Array, coefficients: Array) -> Array:
    """The widths at which the Hessian estimates that of the expected loss.

    That is Powell's kernel estimate, with a bandwidth of the order rows^(−1/3) as Hall and Sheather
    have it. It grows with the coefficients, since so many rows lie exactly at their kinks.
    """
    xp, (means, medians) = problem.xp, _distances(problem, x)
    usual = xp.where(medians > problem.eps**0.5 * means, medians, xp.where(means > 0, means, 1))
    return usual * (xp.maximum(coefficients, 1) / problem.loss.form.rows) ** (1 / 3)


def if_kinked(problem: Problem, point: Point, widths: Array) -> Array:
    """`widths` if the loss is kinked along its gradient, and otherwise zeros."""
    xp, size = problem.xp, abs(point.gradient).max()
    probe = xp.where(size > 0, point.gradient / xp.where(size > 0, size, 1), 1)
    both = xp.stack([0 * widths, widths])
    exact, smoothed = problem.backend.map(
        lambda each: problem.replace(widths=each).products(point.x, probe[None])[0] @ probe, both
    )
    return xp.where(smoothed > 2 * exact, widths, 0)
