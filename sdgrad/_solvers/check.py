"""The check of an answer on arrays. Only it gives them a success status.

It evaluates the user's loss on all the rows, at the point x that is returned, and estimates the gap
F(x) − F* by the Newton decrement on the face that a proximal gradient step reaches:

    gap = (the gain of moving to that face) + ½·rᵀH⁻¹r + (f_μ(x) − f(x)).

Here r is the gradient plus a subgradient of the penalty, and the last part is for a loss whose
kinks were smoothed. See Boyd and Vandenberghe, "Convex optimization", section 9.5. H⁻¹r comes from
a fresh Hessian, or from conjugate gradients. A solver only lends its preconditioner.

The answer passes if it is feasible, is no worse than the start, has a gap within `tolerance`, and
is not refuted by a plain gradient step, which uses no curvature. Where classes are separable there
is no minimum, and an answer passes once the loss has vanished.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdgrad._drivers.result import Status
from sdgrad._solvers import conjugate_gradients
from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch.curvature import Curvature, Face, measure_accurately
from sdgrad._solvers.full_batch.preconditioner import Scaling
from sdgrad._solvers.full_batch.problem import Point, Problem
from sdgrad._solvers.full_batch.terms import Smooth

# The gap may be this part of the decrease from the start, and of the objective F.
RELATIVE_GAP = 1e-5
# For least squares the noise floor is F·coefficients/rows. Where a thousandth of that is larger,
# the second bound rises to it, by at most this factor.
_NOISE_SHARE, _MOST_RELAXATION = 1e-3, 10
# Rounding the loss, or the answer, is forgiven up to this many units in the last place.
_ROUNDING = 4
# But rounding the answer may not cost more than this part of its own effect, f(0) − f(x).
_LARGEST_ROUNDING = 1e-6
# Smoothing over this many rounding errors is forgiven, up to this part of the decrease.
_NARROWEST, _LARGEST_SMOOTHING = 400, 5e-5
# Curvature that has not been measured is taken to be this much flatter than any that has.
_UNSEEN_FLATNESS = 1e-2
# A loss has vanished if it is below this part of its value at the origin, even in float32.
_VANISHED = 1e-6
# The step that tries to refute an answer is so long that its slope promises this many tolerances.
_PROMISE = 4
# `tol` is met if this many times the estimated error is within it.
_TOLERANCE_MARGIN = 2


class Criteria(NamedTuple):
    start: Array
    """The objective at the start."""
    tol: float | None
    precise: Array = False
    """Whether to go on to half the digits of the parameters, as a derivative needs."""


class Verdict(NamedTuple):
    status: Array
    worse: Array
    """Whether the objective is above the start's by more than rounding."""
    gap: Array
    smoothing: Array
    """The part of the gap that is due to smoothing."""
    tolerance: Array
    vanished: Array = False
    """Whether the loss is about 0, and stays so when the coefficients are doubled."""
    runaway: Array = False
    """As in `Problem.has_run_away`. Such a local minimum of the factors does not pass."""


def scale(problem: Problem, criteria: Criteria, objective: Array) -> Array:
    """What a gap is measured against. It stays positive as a loss without noise falls to 0."""
    xp, decrease = problem.xp, abs(criteria.start - objective)
    noise = _NOISE_SHARE * problem.size / problem.loss.form.rows
    size = min(max(noise / RELATIVE_GAP, 1), _MOST_RELAXATION) * abs(objective)
    return xp.maximum(xp.minimum(decrease, size), problem.eps**1.5 * decrease)


def _tolerance(
    problem: Problem, criteria: Criteria, point: Point, diagonal: Array
) -> tuple[Array, Array]:
    """The gap that may pass, and whether the loss has vanished."""
    backend, xp, objective = problem.backend, problem.xp, problem.objective(point)
    ulps, decrease = _ROUNDING * problem.eps, abs(criteria.start - objective)
    found = xp.maximum(RELATIVE_GAP * scale(problem, criteria, objective), ulps * abs(objective))
    found = found + problem.eps**1.5 * decrease
    rounding = ulps**2 * (diagonal * point.x) @ point.x / 2
    rounding = rounding + problem.eps * abs(point.gradient) @ abs(point.x)
    small = isinstance(problem.term, Smooth) & (abs(objective) < _VANISHED * decrease)

    def along_ray(_: Array) -> Array:
        return backend.map(lambda t: problem.value_and_gradient(t * point.x)[0], xp.array([0.0, 2]))

    origin, doubled = backend.when((rounding > found) | small, along_ray, xp.full(2, np.nan))
    origin = xp.where(xp.isfinite(origin), origin, criteria.start)
    forgiven = xp.minimum(rounding, _LARGEST_ROUNDING * abs(origin - point.value))
    return xp.maximum(found, forgiven), small & (abs(doubled) < _VANISHED * origin)


def _evaluate(problem: Problem, point: Point) -> tuple[Point, Array]:
    """The rounded point under the smoothed loss, and the user's own objective there.

    Chunks hold other rows than the solver's did, so a loss that is not a mean cannot pass.
    """
    strided = problem.loss.form.chunk < problem.loss.form.rows
    own = point = problem.evaluate(problem.rounded(point.x), point.passes, strided)
    if len(problem.widths):
        own = problem.replace(widths=0 * problem.widths).evaluate(point.x, point.passes, strided)
    return point._replace(passes=own.passes), problem.objective(own)


def _distance(problem: Problem, x: Array, move: Array) -> Array:
    """The length of a move, in the user's coordinates."""
    return problem.xp.linalg.norm(problem.lift(x, move[None]))


def _is_within(problem: Problem, criteria: Criteria, x: Array, error: Array) -> Array:
    return _TOLERANCE_MARGIN * error <= criteria.tol * problem.xp.linalg.norm(problem.answer(x))


def _verdict(
    problem: Problem,
    criteria: Criteria,
    point: Point,
    objective: Array,
    decrement: Array,
    error: Array,
    diagonal: Array,
    tolerance: Array,
    vanished: Array,
) -> Verdict:
    xp, x = problem.xp, point.x
    smoothing = abs(problem.objective(point) - objective)
    gap = xp.where(decrement >= 0, decrement + smoothing, np.inf)
    # Large terms that cancel in the margins leave their rounding errors in the loss.
    rounding = problem.gradient_noise(point) * xp.sqrt((diagonal * x) @ x)
    worse = ~(objective <= criteria.start + tolerance + rounding)
    runaway = problem.has_run_away(x)
    sound = problem.term.contains(x, problem.eps) & ~worse & ~runaway
    # Kinks cannot be narrowed to less than a few hundred times the rounding error of the margins.
    narrowest = _NARROWEST**2 * problem.eps**2 * (diagonal * x) @ x
    excused = xp.minimum(narrowest, _LARGEST_SMOOTHING * abs(criteria.start - objective))
    near = gap - xp.minimum(smoothing, excused) <= tolerance
    # A loss that has vanished has no one minimiser to differentiate.
    passed = sound & xp.where(vanished, xp.logical_not(criteria.precise), near)
    status = xp.where(passed, int(Status.NOISE_FLOOR), int(Status.STALLED))
    if criteria.tol is not None:
        met = sound & _is_within(problem, criteria, x, error)
        met &= gap <= xp.maximum(criteria.tol**2 * scale(problem, criteria, objective), tolerance)
        status = xp.where(met, int(Status.TOLERANCE), status)
    unbounded = objective < -(1 + abs(criteria.start)) / problem.eps**2
    status = xp.where(unbounded, int(Status.DIVERGED), status)
    status = xp.where(problem.is_finite(point), status, int(Status.NOT_FINITE))
    return Verdict(status, worse, gap, smoothing, tolerance, vanished, runaway)


def _refute(
    problem: Problem, criteria: Criteria, point: Point, verdict: Verdict, diagonal: Array
) -> tuple[Point, Verdict]:
    """Withdraws a success, and moves to the better point, if a gradient step gains the tolerance.

    The Newton decrement understates the gap where the curvature falls away quickly, as that of
    x·log x does from 0. By convexity, the slope at the end of a step bounds its gain from below.
    """
    backend, xp, term, (x, _, gradient, _) = problem.backend, problem.xp, problem.term, point
    if not term.convex:
        return point, verdict
    steps, norm = 1 / term.pooled(diagonal), xp.linalg.norm
    residual = term.residual(x, gradient, steps, term.prox(x - steps * gradient, steps))
    loose = (criteria.tol or 0) ** 2 * scale(problem, criteria, problem.objective(point))
    allowed = xp.maximum(verdict.tolerance, (verdict.status == int(Status.TOLERANCE)) * loose)
    # A longer step than this would lose the digits of x in a projection.
    longest = xp.where(x.any(), norm(x) / norm(gradient), np.inf)
    step = xp.minimum(_PROMISE * allowed / (residual @ residual), longest)

    def attempt(state: tuple[Point, Array]) -> tuple[Point, Array]:
        z = term.prox(x - step * gradient, xp.full_like(x, step))
        new = problem.evaluate(z, point.passes)
        rise = xp.maximum(new.gradient @ (z - x), new.value - point.value) + term.change(x, z)
        same = point._replace(passes=new.passes), state[1]
        return backend.select(rise < -allowed, (new, xp.asarray(int(Status.STALLED))), same)

    wanted = (verdict.status < int(Status.STILL_CONVERGING)) & ~verdict.vanished & (step < np.inf)
    point, status = backend.when(wanted, attempt, (point, verdict.status))
    return point, verdict._replace(status=status)


def with_hessian(
    problem: Problem, criteria: Criteria, point: Point, hint: Curvature, diagonal: Array
) -> tuple[Point, Curvature, Verdict]:
    """With the Hessian on the hint's working set. `diagonal` is the curvature outside it."""
    backend, xp, term, index = problem.backend, problem.xp, problem.term, hint.index
    point, objective = _evaluate(problem, point)
    x, gradient = point.x, point.gradient
    curvature = measure_accurately(problem, x, hint._replace(accurate=xp.asarray(False)))
    face = Face.of(term.on(index), curvature.root, x[index], gradient[index], problem.eps)
    step, decrement = face.newton_step(backend, problem.gradient_noise(point))
    own = problem.spread(index, curvature.diagonal * ~curvature.flat)
    tolerance, vanished = _tolerance(problem, criteria, point, own)
    # Nothing bounds the gap along a free direction that has a slope and no curvature. The slope is
    # forgiven if a move as large as the answer would not gain the tolerance.
    flat = curvature.flat @ face.basis**2 > ~curvature.flat @ face.basis**2
    invisible = tolerance / xp.maximum(abs(x).max(), 1) * xp.linalg.norm(face.basis, axis=0)
    unbounded = (flat & (abs(face.residual) > invisible)).any()
    unbounded |= curvature.shift > problem.eps**0.5  # More than rounding: the loss is not convex.
    decrement = decrement / xp.where(curvature.accurate, 1, _UNSEEN_FLATNESS)
    decrement = xp.where(unbounded, np.inf, decrement + face.gain)
    if len(index) < problem.size:
        steps = 1 / term.pooled(diagonal)
        z = backend.put(term.prox(x - steps * gradient, steps), index, x[index])
        decrement += xp.maximum(gradient @ (x - z) - term.change(x, z), 0) / _UNSEEN_FLATNESS
    error = _distance(problem, x, problem.spread(index, step))
    verdict = _verdict(
        problem, criteria, point, objective, decrement, error, own, tolerance, vanished
    )
    diagonal = backend.put(diagonal, index, curvature.diagonal)
    point, verdict = _refute(problem, criteria, point, verdict, diagonal)
    return point, curvature, verdict


def with_further_gain(verdict: Verdict, gain: Array) -> Verdict:
    """The verdict on factors, given what a higher rank would gain. On the host only."""
    gap = verdict.gap + gain / _UNSEEN_FLATNESS**0.5
    fails = gap > verdict.tolerance and verdict.status < Status.STILL_CONVERGING
    return verdict._replace(gap=gap, status=np.asarray(Status.STALLED) if fails else verdict.status)


def with_products(
    problem: Problem,
    criteria: Criteria,
    point: Point,
    scaling: Scaling,
    precondition: Callable[[Array], Array],
    most: Array,
) -> tuple[Point, Verdict]:
    """With at most `most` steps of conjugate gradients, in the scaling's coordinates."""
    xp, term = problem.xp, problem.term
    point, objective = _evaluate(problem, point)
    x, gradient, steps = point.x, scaling.reduce(point.gradient), 1 / term.pooled(scaling.diagonal)
    u = x - steps * gradient
    z = term.prox(u, steps)
    project = term.jacobian(u, steps)
    residual = project(term.residual(x, gradient, steps, z))
    gain = gradient @ (x - z) - term.change(x, z) - (steps * residual) @ residual
    gain = xp.maximum(gain, 0)

    def product(vector: Array) -> Array:
        return problem.products(x, vector[None])[0]

    tolerance, vanished = _tolerance(problem, criteria, point, scaling.diagonal)
    allowed = xp.maximum(tolerance, (criteria.tol or 0) ** 2 * scale(problem, criteria, objective))

    def lifted(move: Array) -> Array:
        return move + scaling.correction(move)

    def unseen(state: conjugate_gradients.State) -> Array:
        return abs(state.square) / (2 * state.flattest)

    def error(state: conjugate_gradients.State, flatness: float) -> Array:
        """The distance to the optimum, if what is left is so much flatter than what was seen."""
        parts = project(state.solution), state.preconditioned / (flatness * state.flattest)
        return sum(_distance(problem, x, lifted(part)) for part in parts)

    def running(state: conjugate_gradients.State) -> Array:
        decrement = gain + state.decrement
        doubt = (decrement + unseen(state) / _UNSEEN_FLATNESS > allowed) | (state.steps == 0)
        if criteria.tol is not None:
            least, most_ = error(state, np.inf), error(state, _UNSEEN_FLATNESS**0.5)
            doubt |= _is_within(problem, criteria, x, least) & ~_is_within(
                problem, criteria, x, most_
            )
        return doubt & (decrement <= allowed) & (state.steps < most)

    system = conjugate_gradients.System(
        lambda move: scaling.reduce(product(lifted(move))), project, steps, precondition
    )
    state = system.solve(problem.backend, residual, running)
    # Narrow kinks leave many flat directions, which conjugate gradients are the last to see.
    flatness = xp.where(problem.widths.any(), _UNSEEN_FLATNESS, _UNSEEN_FLATNESS**0.5)
    decrement = gain + state.decrement + unseen(state) / flatness
    point, distance = point._replace(passes=point.passes + state.steps), 0.0
    if criteria.tol is not None:
        distance = error(state, _UNSEEN_FLATNESS**0.5)
    verdict = _verdict(
        problem,
        criteria,
        point,
        objective,
        decrement,
        distance,
        scaling.diagonal,
        tolerance,
        vanished,
    )
    return _refute(problem, criteria, point, verdict, scaling.diagonal)
