"""Sandwich standard errors on arrays:

    Var(x) = B·H⁻¹·Σ·H⁻¹·Bᵀ,

where B spans the directions that the penalty and the constraints leave free, H is the Hessian on
them, and Σ is the covariance of the gradient (White, 1980). For a mean over rows, Σ is the sum of
the rows' squared scores over rows², as in HC0. For any other loss it comes from the gradients with
one group of rows left out (Shao and Wu, "A general theory for jackknife variance estimation",
1989). A kinked loss is smoothed over a bandwidth first, which gives Powell's estimate of H.
"""

import numpy as np

from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch import continuation, kernels, preconditioner
from sdgrad._solvers.full_batch.curvature import Curvature, Face, measure_accurately
from sdgrad._solvers.full_batch.problem import Point, Problem
from sdgrad.oracles._vetting import MEAN_ULPS

# With this many groups, the jackknife's own noise is 5% of a standard error.
_GROUPS = 200
# An average over many coordinates needs only this many groups.
_FEW_GROUPS = 16
# In a mean, the rows' scores average to the gradient, within this part of its variance. At the
# optimum that holds for a sum too, so their losses must average to the loss as well.
_AGREEMENT = 1e-2
# A coefficient is undetermined if this part of the curvature that gives its variance is not real.
_MOST_LOST = 0.1
# Without a design matrix each row's gradient is written out in full, up to this many entries.
_MOST_SCORE_ENTRIES = 2**28


def left_out_gradients(problem: Problem, x: Array, groups: int) -> Array | None:
    """Rows whose outer products add up to Σ, or None if the loss needs all its rows."""
    base, rows = problem.base, problem.loss.form.rows
    size = max(rows // _GROUPS, 1)
    count, program = min(groups, rows // size), base.trace(rows - size)
    if program is None or count < 2:
        return None
    xp, point = problem.xp, problem.answer(x)
    labels = xp.asarray(np.random.default_rng(0).permutation(rows) // size)

    def without(group: Array) -> Array:
        kept = problem.backend.places(labels != group, rows - size)
        return problem.pull(x, base.run(kernels.gradient_on, point, kept, program)[None])[0]

    found = problem.backend.map(without, xp.arange(count))
    return (found - found.mean(0)) * ((rows - size) / (size * (count - 1))) ** 0.5


def score_covariance(problem: Problem, point: Point, index: Array, basis: Array) -> Array:
    """basisᵀ·Σ·basis."""
    backend, xp, form = problem.backend, problem.xp, problem.loss.form
    covariance, is_mean = xp.full((basis.shape[1],) * 2, xp.nan), False
    affordable = form.design is not None or form.rows * problem.base.size <= _MOST_SCORE_ENTRIES
    single = problem.base.trace(1) if affordable else None
    if single is not None:
        x, places, lifted = problem.embed(point.x, index, basis)
        value, size, mean, squares = problem.base.run(kernels.row_scores, x, places, lifted, single)
        covariance = (squares - xp.outer(mean, mean)) / form.rows
        whole, gradient = problem.base.run(kernels.evaluate, x)
        error, eps = mean - gradient[places] @ lifted, np.finfo(form.layout.dtype).eps
        is_mean = error @ error <= _AGREEMENT * xp.trace(covariance)
        is_mean &= abs(value - whole) <= MEAN_ULPS * eps * size

    def jackknife(covariance: Array) -> Array:
        found = left_out_gradients(problem, point.x, _GROUPS)
        if found is None:
            return xp.full_like(covariance, xp.nan)
        found = found[:, index] @ basis
        return found.T @ found

    return backend.when(xp.logical_not(is_mean), jackknife, covariance)


def rough_dispersion(problem: Problem, point: Point, free: Array) -> Array:
    """tr(H⁻¹Σ) for each free coordinate, with H and Σ taken as diagonal. It is 0 if unknown."""
    backend, xp = problem.backend, problem.xp
    found = left_out_gradients(problem, point.x, _FEW_GROUPS)
    if found is None:
        return xp.zeros(())
    diagonal = preconditioner.measure(problem, point.x).uncentred_diagonal(backend)
    return ((found**2).sum(0) / diagonal) @ (1.0 * free) / xp.maximum(free.sum(), 1)


def at_bandwidth(problem: Problem, point: Point, coefficients: Array) -> Problem:
    """The problem with its kinks, if it has any, smoothed as statistical inference needs."""
    if not len(problem.widths):
        return problem
    widths = continuation.bandwidths(problem, point.x, coefficients)
    return problem.replace(widths=continuation.if_kinked(problem, point, widths))


def estimate(problem: Problem, point: Point, curvature: Curvature, measured: bool) -> Array:
    """For each of the user's parameters. `curvature`'s working set holds all that are free.

    `measured` says that the check has measured it at the point.
    """
    backend, xp, index, wide = problem.backend, problem.xp, curvature.index, problem
    if len(problem.widths):
        free = problem.term.priorities(point.x, point.gradient, xp.ones(problem.size)) == np.inf
        wide = at_bandwidth(problem, point, free.sum())
        smoothed = problem.widths.any() | wide.widths.any()
        curvature, measured = curvature._replace(accurate=curvature.accurate & ~smoothed), False
    if not measured:
        curvature = measure_accurately(wide, point.x, curvature)
    face = Face.of(
        problem.term.on(index), curvature.root, point.x[index], point.gradient[index], problem.eps
    )
    basis = backend.solve_triangular(face.factor, face.basis.T, transposed=True).T
    _, places, lifted = problem.embed(point.x, index, basis)
    variances = (lifted @ score_covariance(problem, point, index, basis) * lifted).sum(1)

    # The data do not determine a coefficient whose curvature is gone after one more Newton step.
    # With collinear columns it was only damping. Where the loss falls for ever, as for a group with
    # no events, every step divides it by e.
    step = problem.spread(index, face._replace(noise=0.0).newton_step(backend, 0.0)[0])
    turned = curvature.root @ basis
    lost = turned.T @ turned - wide.hessian(point.x + step, index, basis)
    determined = abs((lifted @ lost * lifted).sum(1)) <= _MOST_LOST * (lifted**2).sum(1)
    errors = xp.where(determined, xp.sqrt(xp.maximum(variances, 0)), xp.nan)
    return problem.base.spread(places, errors)
