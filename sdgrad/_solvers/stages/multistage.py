"""Multi-stage SGE and SGE-SR (Algorithms 3 and 4 of arXiv:2307.01497), with measured constants.

SGE is stochastic gradient extrapolation, and SR stands for sparse recovery.
From the point y of the last accepted stage:

    1. estimate L and 𝓛 at y (`constants`), and choose a rate, batch and length (`schedule`);
    2. run SGE from y (`stage`), and with a structure threshold its answer to y′;
    3. accept y′ unless fresh rows show that f(y′) > f(y) (`comparison`).

As a warm start for Newton's method it ends once the error stops falling linearly. With
`refine=False` it is the whole run, and `checking` gives its status.
"""

from typing import NamedTuple

import numpy as np

from sdgrad._drivers.result import Status
from sdgrad._solvers import algebra
from sdgrad._solvers.algebra import norm
from sdgrad._solvers.backend import Array
from sdgrad._solvers.feasible import Kind
from sdgrad._solvers.history import Entry, Phase
from sdgrad._solvers.stages import comparison, constants, schedule, stage
from sdgrad._solvers.stages.checking import Checker
from sdgrad._solvers.stages.constants import MOST_PROBES, Constants
from sdgrad._solvers.stages.scaled import Scaled
from sdgrad._solvers.stages.schedule import Plan, Schedule
from sdgrad._solvers.stages.stage import Progress
from sdgrad._solvers.stream import LEAST_SHARE, ROUNDING, Report, Stream, Usage
from sdgrad._solvers.stream_check import BATCHES, CRITICAL
from sdgrad.geometry import euclidean
from sdgrad.sparsity._coordinates import TopK

# Shares of the budget: for a warm start, and for any one stage.
_WARM_START_SHARE, _STAGE_SHARE = 0.04, 0.25
# Shares of a stage's samples: for its check, and for each batch of its probes.
_CHECK_SHARE, _PROBE_SHARE = 0.1, 0.005
# A stage has progressed if its move, or its gradients from one half to the next, shrank to this
# part. Gradients that shrink to the second show that the noise floor is still some way off.
_PROGRESS, _SLOW_PROGRESS = 0.6, 0.9
# Noise alone gives two successive moves a cosine of at most 0. Above the first of these the error
# is still biased. Above the second, and what chance adds, the stage was too short to have mixed.
_ALIGNED, _TRANSIENT = 0.2, 0.5
# A loss difference is real at so many standard errors. Four batches tell that error poorly, and an
# explosion inflates it, so the bound is kept between these multiples of `Constants.loss_scale`.
_DEVIATIONS, _TOLERATED = 2.5, (8.0, 64.0)
# Rejected stages in a row at which a run has failed, and at which it gives up.
_FAILING, _MOST_FAILURES = 3, 8


class Accepted(NamedTuple):
    """The last stage that was not rejected."""

    point: Array
    move: Array
    samples: Array
    excess: Array
    """The loss at the point less that at the start."""
    transient: Array
    """Whether it went on in the last one's direction, as along one too flat to test."""


class State(NamedTuple):
    accepted: Accepted
    scales: Array | None
    constants: Constants
    schedule: Schedule
    plan: Plan
    progress: Progress
    failures: Array
    over: Array
    status: Array
    final: Array


def _equalising(scales: Array, variances: Array) -> Array:
    """Scales in which each entry of a gradient has the same variance, if it has any."""
    xp, variances = algebra.namespace(scales), variances * scales**2
    seen = (variances > 0) & xp.isfinite(variances)
    typical = xp.exp(xp.log(xp.where(seen, variances, 1)).sum() / xp.maximum(seen.sum(), 1))
    return scales * xp.where(seen, xp.sqrt(typical / variances), 1)


class Multistage:
    def __init__(self, stream: Stream, *, warm_start: bool, rescale: bool) -> None:
        problem, self._stream, self._warm_start = stream.problem, stream, warm_start
        self._checker, self._unit, self._xp = Checker(stream), problem.unit, stream.xp
        kind, structure, self._geometry = (
            problem.feasible.kind,
            problem.structure,
            problem.feasible.geometry,
        )
        self._rescales = (
            rescale and kind in (Kind.FREE, Kind.BOX) and (not structure or structure.scalable)
        )
        if kind is Kind.BOX and (warm_start or rescale or not isinstance(structure, TopK | None)):
            # Clipping a free step allows rescaling, and costs far less than the exact mirror map.
            self._geometry = structure.geometry if structure else euclidean()

    def _scaled(self, state: State) -> Scaled:
        return Scaled(
            state.scales, self._geometry, self._stream.problem.feasible, self._stream.layout
        )

    def begin(self, point: Array) -> State:
        xp, structure = self._xp, self._stream.problem.structure
        zero, count, false = xp.zeros(()), xp.zeros((), np.int32), xp.asarray(False)
        return State(
            accepted=Accepted(point, xp.zeros_like(point), zero, zero, false),
            scales=xp.ones_like(point) if self._rescales else None,
            constants=Constants.unknown(point),
            schedule=Schedule.first(structure.level if structure else 1, xp),
            plan=Plan(zero, count + 1, count),
            progress=Progress.begin(point),
            failures=count,
            over=false,
            status=count + int(Status.STILL_CONVERGING),
            final=false,
        )

    def report(self, state: State) -> Report:
        worse = (state.accepted.excess > 0) & (state.status > int(Status.TOLERANCE))
        answer = self._stream.backend.select(worse, self._stream.start, state.accepted.point)
        return Report.unchecked(answer)._replace(status=state.status, final=state.final)

    def reach(self, state: State, usage: Usage) -> Array:
        return BATCHES * state.plan.batch

    def _allowed(self, usage: Usage) -> Array:
        """The samples that the stages may still draw."""
        left = usage.left().astype(float)
        left = left * (1 - ROUNDING * float(np.finfo(np.float32).eps))  # It must not round up.
        share = self._xp.floor(_WARM_START_SHARE * usage.allowed) - usage.samples
        return self._xp.minimum(share, left) if self._warm_start else left

    def running(self, state: State, usage: Usage) -> Array:
        least = (2 * MOST_PROBES + schedule.SHORTEST + comparison.BATCHES) * self._unit
        return (state.plan.length > 0) | (~state.over & (self._allowed(usage) >= least))

    def _probe_batch(self, state: State, usage: Usage) -> Array:
        """In proportion to the stages, but so that probes take under a quarter of what is left."""
        wanted = self._xp.maximum(_PROBE_SHARE * state.plan.batch, 1) * state.schedule.length
        most = self._allowed(usage) / (4 * 2 * MOST_PROBES)
        return schedule.whole_batch(self._xp.minimum(wanted, most), self._unit)

    def _open(self, state: State, usage: Usage) -> tuple[State, Usage]:
        """Estimates the constants, and plans the next stage."""
        stream, point, size = self._stream, state.accepted.point, self._probe_batch(state, usage)
        found, usage = constants.estimate(
            stream, usage, self._scaled(state), point, state.constants, size, self._warm_start
        )
        left = self._allowed(usage) - comparison.BATCHES * size
        if not self._warm_start:  # The last stage leaves enough for its check.
            left = self._xp.minimum(left / (1 + _CHECK_SHARE), left - BATCHES * self._unit / 2)
        most, sparse = _STAGE_SHARE * usage.allowed, stream.problem.structure is not None
        plan = state.schedule.plan(found, most, left, self._unit, sparse, not self._warm_start)
        state = state._replace(constants=found, plan=plan, progress=Progress.begin(point))
        return state._replace(over=plan.length == 0), usage

    def _close(self, state: State, usage: Usage) -> tuple[State, Usage, Entry]:
        """Accepts the stage or rejects it, and revises the schedule."""
        stream, xp, geometry = self._stream, self._xp, self._scaled(state)
        old, plan, progress, point = (
            state.accepted,
            state.plan,
            state.progress,
            state.progress.point,
        )
        if stream.problem.structure is not None:
            point = stream.run(stage.threshold, geometry, point)

        size = usage.left() // (comparison.BATCHES * self._unit) * self._unit
        size = xp.minimum(self._probe_batch(state, usage), size)
        change, error, usage = comparison.compare(stream, usage, old.point, point, size)
        tolerated = xp.clip(
            _DEVIATIONS * error, *(x * state.constants.loss_scale for x in _TOLERATED)
        )
        not_finite = 2 * progress.not_finite > plan.length
        hopeless = not_finite | state.constants.concave
        rejected = ~(change <= tolerated) | hopeless | ~algebra.is_finite(point)

        move, before = geometry.in_units(point - old.point), norm(old.move)
        progressed = (norm(move) < _PROGRESS * before) | (before == 0)
        progressed |= progress.contraction < _PROGRESS
        cosine = algebra.dot(algebra.normalized(move), algebra.normalized(old.move))
        biased = (cosine > _ALIGNED) | (progress.contraction < _SLOW_PROGRESS)
        biased |= change < -xp.maximum(tolerated, _DEVIATIONS * error)
        transient = cosine > _TRANSIENT + _DEVIATIONS / xp.sqrt(xp.maximum((move != 0).sum(), 1))
        accepted = Accepted(point, move, plan.samples, old.excess + change, transient)

        failures = xp.where(rejected, state.failures + 1, 0)
        failed = ((failures >= _FAILING) | hopeless) & (not self._warm_start)
        status = xp.where(not_finite, int(Status.NOT_FINITE), int(Status.DIVERGED))
        new = state._replace(
            accepted=stream.backend.select(rejected, old, accepted),
            schedule=state.schedule.after(plan, rejected, progressed, biased),
            plan=plan._replace(length=0 * plan.length),
            failures=failures,
            over=(failures >= _MOST_FAILURES) | ((rejected | ~progressed) & self._warm_start),
            final=failed & (failures >= _MOST_FAILURES),
            status=xp.where(failed, status, int(Status.STILL_CONVERGING)),
        )
        return (
            new,
            usage,
            Entry(state.schedule.phase, plan.rate, plan.batch, plan.length, ~rejected),
        )

    def _relative_move(self, state: State) -> Array:
        accepted = state.accepted
        size = norm(self._scaled(state).in_units(accepted.point))
        return self._xp.where(accepted.samples > 0, norm(accepted.move) / size, np.inf)

    def _check(self, state: State, usage: Usage, samples: Array) -> tuple[State, Usage]:
        """Checks the answer, which also gives the next stage's scales."""
        xp, accepted, move = self._xp, state.accepted, self._relative_move(state)
        slack = CRITICAL * samples / xp.maximum(accepted.samples, 1)
        rows = algebra.integer(xp.maximum(samples, BATCHES * self._unit / 2 + self._unit))
        verdict, usage = self._checker.check(usage, accepted.point, rows, slack)
        supported = (accepted.samples >= LEAST_SHARE / 2 * usage.samples) & ~accepted.transient
        status, final = self._checker.status(
            verdict._replace(passed=verdict.passed & supported), move, move
        )
        scales = None if state.scales is None else _equalising(state.scales, verdict.variances)
        state = state._replace(scales=scales, status=status, final=final, over=state.over | final)
        return state, usage

    def _conclude(self, state: State, usage: Usage) -> tuple[State, Usage, Entry]:
        samples, least = _CHECK_SHARE * state.plan.samples, BATCHES * self._unit
        state, usage, entry = self._close(state, usage)
        if self._warm_start:
            return state, usage, entry
        left = usage.left().astype(float)
        last = left < 2 * (samples + least)
        useful = ((state.progress.contraction > _PROGRESS) & self._rescales) | (
            self._stream.tol is not None
        )
        wanted = (
            last
            | (useful & (2 * samples >= least))
            | self._checker.is_still(self._relative_move(state))
        )
        state, usage = self._stream.backend.when(
            wanted & (4 * left >= least) & (state.status < int(Status.DIVERGED)),
            lambda pair: self._check(*pair, self._xp.where(last, left, samples)),
            (state._replace(over=state.over | last), usage),
        )
        return state, usage, entry

    def advance(self, state: State, usage: Usage, work: Array) -> tuple[State, Usage, Entry]:
        """Goes on with a stage for about `work` samples."""
        stream, xp, when = self._stream, self._xp, self._stream.backend.when
        if self._rescales:  # A first check measures the scales.
            samples = xp.minimum((BATCHES + 1) * self._unit, _CHECK_SHARE * usage.left())
            due = (usage.iterations == 0) & (2 * samples >= BATCHES * self._unit)
            state, usage = when(due, lambda pair: self._check(*pair, samples), (state, usage))
        state, usage = when(state.plan.length == 0, lambda pair: self._open(*pair), (state, usage))
        plan, done = state.plan, state.progress.steps
        steps = xp.minimum(plan.length - done, (work - 1) // plan.batch + 1)
        advance = stage.advance if self._warm_start else stage.advance_in_large_batches
        progress = stream.run(
            advance, self._scaled(state), plan, state.progress, usage, done + steps
        )
        going = Entry(
            xp.asarray(Phase.NONE, np.int32), plan.rate, plan.batch, plan.length, state.over
        )
        return when(
            (plan.length > 0) & (done + steps == plan.length),
            lambda carry: self._conclude(*carry[:2]),
            (state._replace(progress=progress), usage.spend(steps * plan.batch, steps), going),
        )

    def shortened(self, state: State, usage: Usage) -> State:
        """After a loader has ended, a stage under way leaves half of the rest for its tests."""
        plan, progress = state.plan, state.progress
        length = min(plan.length, progress.steps + usage.left() // (2 * plan.batch))
        # Its second half now begins among the steps that were counted in the first.
        before, after = (min(2 * progress.steps, x) for x in (plan.length, length))
        moved = progress.sizes[0] * (1 - after / before) if before else 0
        progress = progress._replace(sizes=progress.sizes + np.array([-moved, moved]))
        return state._replace(plan=plan._replace(length=length), progress=progress)
