"""Minimising f + h in rounds, each of which ends with the check.

A small problem gets Newton's method. A large one gets L-BFGS, or FISTA if it has a penalty or a
constraint. If those have cost as much as Newton's method would, and the free coefficients fit in a
matrix, Newton's method takes over. Between rounds, the accuracy is raised and kinks are narrowed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdgrad._drivers.result import Status
from sdgrad._solvers import check
from sdgrad._solvers.backend import Array
from sdgrad._solvers.check import Criteria, Verdict
from sdgrad._solvers.full_batch import continuation, fista, lbfgs, newton, preconditioner
from sdgrad._solvers.full_batch.curvature import Curvature
from sdgrad._solvers.full_batch.preconditioner import Scaling
from sdgrad._solvers.full_batch.problem import Point, Problem
from sdgrad._solvers.full_batch.terms import Proximal, Separable, Smooth

# Up to this many coefficients a Hessian costs a few dozen passes, so Newton's method goes first.
SMALL = 256
# Past this many, a matrix does not pay. A compiled run has one size for all its working sets.
MOST_SLOTS, _TRACED_SLOTS = 2048, 512
# Kinks take hundreds of Newton steps, and a penalty or a constraint many factorisations for each.
# Past this many free coefficients, the two together take over ten minutes.
_MOST_KINKED_SLOTS = 1024
# A solver aims this far below the check's tolerance. Newton's last steps gain digits cheaply.
_FIRST_ORDER_MARGIN, _NEWTON_MARGIN = 0.25, 1e-3
# After a failed check, they aim lower by this factor.
_TIGHTENING = 0.1
# The steps in a round: Newton's, and the fewest and the most of a first-order method.
_NEWTON_STEPS, _SHORTEST_ROUND, _LONGEST_ROUND = 50, 100, 5000
# Rounds that halve the gap can cover any range in this many. Two that gain nothing end the run.
_MOST_ROUNDS, _PATIENCE = 60, 2
# A precise run aims at a gap of eps, which the check may overstate by this factor.
_ROUGH = 10
# With kinks it aims lower by this factor, since one wrong zero changes the whole derivative.
_SETTLING = 1e-2


class Outcome(NamedTuple):
    point: Point
    verdict: Verdict
    widths: Array
    curvature: Curvature
    """On the last working set. It is accurate if the check has measured it at the point."""
    diagonal: Array
    """The curvature of every coordinate."""


class _State(NamedTuple):
    point: Point
    outcome: Outcome
    uses_newton: Array
    accuracy: Array
    least: Array
    """The least gap that the check has found."""
    idle: Array
    rounds: Array


def unsolved(problem: Problem, point: Point, slots: int | None = None) -> Outcome:
    """The outcome before any round. `slots` is as in `minimize`."""
    xp, fixed = problem.xp, problem.backend.traced or starts_with_newton(problem, slots)
    slots = (slots or most_slots(problem)) if fixed else 0
    status = xp.where(problem.is_finite(point), int(Status.STALLED), int(Status.NOT_FINITE))
    verdict = Verdict(status, xp.asarray(False), xp.asarray(np.inf), xp.zeros(()), xp.zeros(()))
    curvature = Curvature.guess(problem.backend, xp.arange(slots), xp.ones(slots))
    return Outcome(point, verdict, problem.widths, curvature, xp.ones(problem.size))


def most_slots(problem: Problem) -> int:
    """The largest working set, or 0 if Newton's method cannot serve."""
    term, size = problem.term, problem.size
    if isinstance(term, Smooth | Proximal):
        return size if term.convex and size <= MOST_SLOTS and problem.fits_basis(size) else 0
    return min(size, _TRACED_SLOTS if problem.backend.traced else MOST_SLOTS)


def starts_with_newton(problem: Problem, slots: int | None) -> bool:
    """If so, every round is Newton's. `slots` is as in `minimize`."""
    small = 0 < most_slots(problem) == problem.size <= SMALL
    return slots is not None or (small and problem.diagonal is None)


def working_set(
    problem: Problem, point: Point, diagonal: Array, old: Curvature | None, slots: int | None
) -> Curvature:
    """The free coordinates, and those most eager to be. It keeps `old` if that has them all."""
    backend, xp, size = problem.backend, problem.xp, problem.size
    priorities = problem.term.priorities(point.x, point.gradient, diagonal)
    slots = slots or _slots(problem, priorities)
    index = xp.arange(size) if slots == size else xp.sort(backend.largest(priorities, slots))
    new = Curvature.guess(backend, index, diagonal[index])
    if old is None or len(old.index) != slots:
        return new
    covered = (priorities[old.index] > 0).sum() == (priorities > 0).sum()
    return backend.select(covered & ~old.flat.all(), old._replace(accurate=new.accurate), new)


def _slots(problem: Problem, priorities: Array) -> int:
    most = most_slots(problem)
    if problem.backend.traced or most <= SMALL:
        return most
    free = int((priorities == np.inf).sum())
    wanted = min(int((priorities > 0).sum()), 2 * free + 1)
    return min(2 ** max(int(wanted * 1.25).bit_length(), 6), most)  # Few sizes, so few programs.


def _newton_cost(problem: Problem, slots: Array) -> Array:
    """A few Hessians, in passes. With a design matrix their columns share one reading of it."""
    design = problem.loss.form.design
    if design is None:
        return 2 * slots
    columns = problem.xp.minimum(slots, design.columns) if design.selects else design.columns
    rows, factorisations = problem.loss.form.rows, 1
    if isinstance(problem.term, Separable):  # Past the Hessian's rank, zeros are found singly.
        factorisations += problem.xp.maximum(slots - rows * design.outputs, 0)
    return slots * (columns / 4 * rows + factorisations * slots**2 / 8) / design.entries


def minimize(
    problem: Problem, point: Point, criteria: Criteria, slots: int | None = None
) -> Outcome:
    """`slots` says that at most so many coordinates are free, and asks for Newton's method."""
    backend, xp, size = problem.backend, problem.xp, problem.size
    most = slots or most_slots(problem)
    direct = starts_with_newton(problem, slots)

    def goal(now: Problem, state: _State, margin: float) -> Callable[[Point], Array]:
        factor = margin * state.accuracy * check.RELATIVE_GAP
        return lambda at: factor * check.scale(now, criteria, now.objective(at))

    def first_order(now: Problem, state: _State) -> _State:
        start, aim = state.point, goal(now, state, _FIRST_ORDER_MARGIN)
        length = xp.clip(start.passes, _SHORTEST_ROUND, _LONGEST_ROUND)
        if isinstance(now.term, Smooth):
            # L-BFGS should keep its memory for as long as it is the best that there is. But
            # factors may run away, which only the check sees.
            if now.diagonal is None:
                length = xp.maximum(_newton_cost(now, most) if most else _LONGEST_ROUND, length)
            length = xp.where(len(now.widths) and ~now.widths.any(), _SHORTEST_ROUND, length)
            point, metric = lbfgs.minimize(now, start, aim, length)
            scaling = Scaling(backend, metric.uncentred_diagonal(backend), None, None, None)

            def precondition(residual: Array) -> Array:
                return metric.solve(backend, residual)
        else:
            scaling = preconditioner.measure(now, start.x).scaling(backend, now.term.untouched())
            point = fista.minimize(now, start, scaling, aim, length)
            pooled = now.term.pooled(scaling.diagonal)

            def precondition(residual: Array) -> Array:
                return residual / pooled

        products = xp.maximum(point.passes / 2, _SHORTEST_ROUND / 4)
        point, verdict = check.with_products(now, criteria, point, scaling, precondition, products)
        stale = state.outcome.curvature._replace(accurate=xp.asarray(False))
        outcome = Outcome(point, verdict, now.widths, stale, scaling.diagonal)
        return state._replace(point=point, outcome=outcome)

    def second_order(now: Problem, state: _State) -> _State:
        diagonal = state.outcome.diagonal
        curvature = working_set(now, state.point, diagonal, state.outcome.curvature, slots)
        aim = goal(now, state, _NEWTON_MARGIN)
        steps = xp.where(len(now.widths) and ~now.widths.any(), _NEWTON_STEPS / 5, _NEWTON_STEPS)
        point, curvature = newton.minimize(now, state.point, curvature, aim, steps)
        point, curvature, verdict = check.with_hessian(now, criteria, point, curvature, diagonal)
        return state._replace(
            point=point, outcome=Outcome(point, verdict, now.widths, curvature, diagonal)
        )

    def choose(state: _State) -> Array:
        """Whether Newton's method takes this round."""
        if direct or not most:
            return direct
        point = state.point
        free = (
            problem.term.priorities(point.x, point.gradient, state.outcome.diagonal) == np.inf
        ).sum()
        fits = (free < most) | (most == size)
        if not isinstance(problem.term, Smooth):
            fits &= (free <= _MOST_KINKED_SLOTS) | ~state.outcome.widths.any()
        due = (point.passes >= _newton_cost(problem, 1.0 * free)) | (state.idle > 0)
        return fits & (state.rounds > 0) & due

    def round_(old: _State) -> _State:
        state = old
        now = problem.replace(widths=_next_widths(problem, old))
        if len(now.widths):
            state = state._replace(point=now.evaluate(old.point.x, old.point.passes))
        before, uses_newton = now.objective(state.point), choose(state)
        state = backend.when(uses_newton, lambda s: second_order(now, s), state)
        other = not uses_newton if isinstance(uses_newton, bool) else ~uses_newton
        state = backend.when(other, lambda s: first_order(now, s), state)
        verdict = state.outcome.verdict
        gained = before - now.objective(state.point) > verdict.tolerance
        gained |= (verdict.gap < old.least / 2) | (uses_newton & ~old.uses_newton)
        solved = verdict.gap - verdict.smoothing <= verdict.smoothing
        return state._replace(
            uses_newton=old.uses_newton | uses_newton,
            accuracy=old.accuracy * xp.where(solved & (verdict.smoothing > 0), 1, _TIGHTENING),
            least=xp.minimum(old.least, verdict.gap),
            idle=xp.where(gained, 0, old.idle + 1),
            rounds=old.rounds + 1,
        )

    def running(state: _State) -> Array:
        verdict, objective = state.outcome.verdict, problem.objective(state.point)
        rough = verdict.gap > _ROUGH * problem.eps * check.scale(problem, criteria, objective)
        further = (criteria.precise & rough) | (criteria.tol is not None)
        wanted = verdict.status == int(Status.STALLED)
        wanted |= (verdict.status == int(Status.NOISE_FLOOR)) & further
        wanted &= xp.logical_not(verdict.runaway)
        return wanted & (state.idle < _PATIENCE) & (state.rounds < _MOST_ROUNDS)

    outcome = unsolved(problem, point, slots)
    accuracy = max((criteria.tol or 0) ** 2 / check.RELATIVE_GAP, 1.0)
    fine = problem.eps * (1 if isinstance(problem.term, Smooth) else _SETTLING)
    accuracy = xp.where(criteria.precise, min(fine / check.RELATIVE_GAP, 1), accuracy)
    state = _State(point, outcome, xp.asarray(direct), accuracy, np.inf, 0, 0)
    return problem.iterate(running, round_, state).outcome


def _next_widths(problem: Problem, state: _State) -> Array:
    xp, (point, verdict, widths, *_) = problem.xp, state.outcome
    if not len(widths):
        return widths

    def begin(_: Array) -> Array:
        first = continuation.first_widths(problem, point.x)
        # A run that has stalled may be at a kink that its gradient does not cross.
        return xp.where(state.idle > 0, first, continuation.if_kinked(problem, point, first))

    solved = verdict.gap - verdict.smoothing <= xp.maximum(verdict.smoothing, verdict.tolerance)
    narrows = (solved | (state.idle > 0)) & (2 * verdict.smoothing > verdict.tolerance)
    narrowed = xp.where(narrows, widths / continuation.NARROWING, widths)
    return problem.backend.when(~widths.any(), begin, narrowed)
