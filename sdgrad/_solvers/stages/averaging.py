"""Averaged SGE in stages, for a stream on which Newton's method cannot serve.

With the per-coordinate steps η of distance over gradients (Ivgi, Hinder and Carmon, 2023), it runs

    z_t = prox(z_{t-1} − η·g_t),        x_t = (1 − β_t)·x_{t-1} + β_t·(z_t − α_t·η·g_t),

and averages the x_t; `_methods.adaptive` and `method` have the details. It never restarts.

After each stage its answer replaces the last one, unless fresh rows show that it is worse. At the
end the answer is compared with the start, and checked. Nothing else depends on the budget, so a run
may be cut short or extended.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _tree
from sdgrad._drivers.result import Status
from sdgrad._drivers.tally import Tally
from sdgrad._methods import adaptive
from sdgrad._solvers import algebra
from sdgrad._solvers.algebra import nonzero, norm
from sdgrad._solvers.backend import TRACED, Array
from sdgrad._solvers.feasible import Kind
from sdgrad._solvers.full_batch.terms import GroupNorms, Proximal
from sdgrad._solvers.history import Entry, Phase
from sdgrad._solvers.stages import checking, comparison, method, schedule
from sdgrad._solvers.stages.space import FlatStructure, Space
from sdgrad._solvers.stream import Problem, Report, Static, Stream, Usage, kernel
from sdgrad._solvers.stream_check import CRITICAL, FEWEST_BATCHES
from sdgrad.oracles import Oracle

# The first stage's steps, and each later one's samples as a share of all before it.
FIRST_LENGTH, GROWTH = 32, 0.4
# The batch is EARLY_BATCH·√samples up to the usual size, so that the early steps are many. On long
# streams it is LATE_BATCH·√samples, which keeps the cost of the updates down.
EARLY_BATCH, USUAL_BATCH, LATE_BATCH = 1 / 2, 64, 1 / 16
# The check's samples as a share of those drawn: at least, and at most if it wants more batches.
CHECK_SHARES = 0.03, 0.1
# The part of the check's samples that compares the answer with the start.
COMPARISON_SHARE = 0.2
# If the stages have shown no clear gain, as from a warm start, that comparison gets this share of
# all the samples. A fit of d coefficients then differs from the optimum by √(d/40) standard errors.
CLOSE_SHARE = 0.1
# A stage is rejected if its loss is higher by this many standard errors. With four batches the
# ratio is Student's t, so this rejects one neutral stage in a hundred. The bound is lower while
# the stages have gained less than it.
DEVIATIONS = 4.5
# A radius this far beyond the start's size means that the loss has no minimum.
RUNAWAY = 1e15


class State(NamedTuple):
    iterate: Any
    """A `method.Iterate`, which stays on the device."""
    answer: Array
    gain: Array
    """The objective at the start less that at the answer, summed over the stages' comparisons."""
    gain_error: Array
    """Its standard error."""
    batch: Array
    length: Array
    """The steps planned for the stage, or 0 between stages."""
    steps: Array
    over: Array
    status: Array
    final: Array

    @property
    def improved(self) -> Array:
        return self.gain > DEVIATIONS * self.gain_error


def _space(problem: Problem, rescale: Static) -> Space:
    model, (term, ridge) = problem.model, problem.terms(TRACED)
    space = Space(problem.structure and FlatStructure(problem.structure, model))

    def mirror(dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        center = _tree.split(problem.start, model)
        point, dual = problem.feasible.geometry.mirror(_tree.split(dual, model), center)
        return _tree.flatten(point), _tree.flatten(dual)

    def prox(point: jax.Array, steps: jax.Array) -> jax.Array:
        shrinkage = 1 if ridge is None else 1 + steps * ridge
        return _tree.like(term.prox(point / shrinkage, steps / shrinkage), point)

    def overall(values: jax.Array) -> jax.Array:
        return jnp.full_like(values, jnp.mean(values))

    if problem.feasible.kind is Kind.OPAQUE:
        return space._replace(mirror=mirror, pool=overall)
    space = space._replace(prox=prox if problem.has_term else None)
    if isinstance(term, Proximal) or not rescale.value:
        return space._replace(pool=overall)
    return space._replace(pool=term.pooled if isinstance(term, GroupNorms) else None)


def _check_samples(problem: Problem, usage: Usage) -> Array:
    xp, wanted = (
        algebra.namespace(usage.samples),
        (checking.wanted_batches(problem) + 1) * problem.unit,
    )
    samples = xp.clip(wanted, *(share * usage.samples for share in CHECK_SHARES))
    return algebra.integer(
        xp.clip(samples, (FEWEST_BATCHES + 1) * problem.unit, schedule.MOST_SAMPLES)
    )


def _last_batches(problem: Problem, usage: Usage, improved: Array) -> tuple[Array, Array]:
    """For the last comparisons: with the answer before, and with the start."""
    samples = COMPARISON_SHARE * _check_samples(problem, usage), CLOSE_SHARE * usage.samples
    usual, close = (schedule.whole_batch(x / comparison.BATCHES, problem.unit) for x in samples)
    return usual, algebra.namespace(usual).maximum(usual, close * ~improved)


def _reserve(problem: Problem, usage: Usage, improved: Array) -> Array:
    """The samples for the end of the run: two comparisons, and the check if they allow it."""
    samples = _check_samples(problem, usage)
    comparisons = comparison.BATCHES * sum(_last_batches(problem, usage, improved))
    return comparisons + samples * (usage.samples > 2 * samples)


@kernel
def _begin(_: Oracle, problem: Problem, rescale: Static, point: Array) -> method.Iterate:
    return jax.tree.map(
        lambda x: jnp.asarray(x, x.dtype), method.init(_space(problem, rescale), point)
    )


@kernel
def _steps(
    oracle: Oracle,
    problem: Problem,
    rescale: Static,
    iterate: method.Iterate,
    usage: Usage,
    batch: Array,
    length: Array,
    most: Array,
    improved: Array,
) -> tuple[method.Iterate, tuple[Array, Array]]:
    """Takes at most `most` of `length` steps. Returns their number, and whether more can follow."""
    unit, space = problem.unit, _space(problem, rescale)
    pieces = {max(size // unit, 1) * unit for size in (8 * USUAL_BATCH, USUAL_BATCH, unit)}
    oracle = oracle._in_pieces(tuple(sorted(pieces, reverse=True)))

    def unfinished(iterate: method.Iterate, usage: Usage, steps: jax.Array) -> jax.Array:
        room = usage.left() >= _reserve(problem, usage, improved) + batch
        return room & (steps < length) & (iterate.method.failures < adaptive.FAILED)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        iterate, usage, steps, _ = carry
        gradient = problem.gradient(oracle, problem.key(usage.drawn), [iterate.x], [1.0], batch)
        carry = method.step(space, iterate, gradient), usage.spend(batch, 0), steps + 1
        return *carry, unfinished(*carry)

    carry = iterate, usage, jnp.int32(0)
    iterate, _, steps, more = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[2] < most), step, (*carry, unfinished(*carry))
    )
    return iterate, (steps, more)


@kernel
def _answer(
    _: Oracle, problem: Problem, rescale: Static, iterate: method.Iterate, drawn: Tally
) -> jax.Array:
    found = method.answer(_space(problem, rescale), iterate, problem.key(drawn))
    return _tree.flatten(problem.layout.tree(found))


class Averager:
    def __init__(self, stream: Stream, rescale: bool) -> None:
        self._stream, self._xp, self._rescale = stream, stream.xp, Static(rescale)
        self._checker, self._problem = checking.Checker(stream), stream.problem

    def begin(self, point: Array) -> State:
        xp, iterate = self._xp, self._stream.launch(_begin, self._rescale, point)[1]
        count, false = xp.zeros((), np.int32), xp.asarray(False)
        batch, status = count + self._problem.unit, count + int(Status.STILL_CONVERGING)
        return State(
            iterate, point, xp.zeros(()), xp.zeros(()), batch, count, count, false, status, false
        )

    def report(self, state: State) -> Report:
        return Report.unchecked(state.answer)._replace(status=state.status, final=state.final)

    def reach(self, state: State, usage: Usage) -> Array:
        return _reserve(self._problem, usage, state.improved) + state.batch

    def running(self, state: State, usage: Usage) -> Array:
        least = (1 + 2 * comparison.BATCHES) * self._problem.unit
        return (state.length > 0) | (~state.over & (usage.left() >= least))

    def shortened(self, state: State, usage: Usage) -> State:
        return state

    def _open(self, state: State, usage: Usage) -> State:
        xp, drawn = self._xp, usage.samples
        early = xp.minimum(EARLY_BATCH * drawn**0.5, USUAL_BATCH)
        late = 2 ** xp.floor(xp.log2(xp.maximum(LATE_BATCH * drawn**0.5, 1)))
        batch = schedule.whole_batch(xp.maximum(early, late), self._problem.unit)
        length = algebra.integer(xp.minimum(GROWTH * drawn, schedule.MOST_SAMPLES)) // batch
        length, status = (
            xp.maximum(length, FIRST_LENGTH),
            0 * state.status + int(Status.STILL_CONVERGING),
        )
        return state._replace(batch=batch, length=length, steps=0 * length, status=status)

    def _compare(self, state: State, usage: Usage, last: Array) -> tuple[State, Usage, Array]:
        """Takes the new answer unless it is worse than the old, or at the end than the start."""
        stream, xp, unit, select = (
            self._stream,
            self._xp,
            self._problem.unit,
            self._stream.backend.select,
        )
        new = stream.run(_answer, self._rescale, state.iterate, usage.drawn)
        wanted = xp.where(last, xp.stack(_last_batches(self._problem, usage, state.improved)), unit)

        def compare(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            number, now, usage, accepted = carry
            with_start = number == 1
            old, point = select(with_start, (stream.start, now.answer), (now.answer, new))
            size = xp.minimum(wanted[number], usage.left() // (comparison.BATCHES * unit) * unit)
            change, error, usage = comparison.compare(stream, usage, old, point, size)
            change = change + stream.penalty_change(old, point)
            # An explosion inflates its own standard error, but it also undoes all the gain so far.
            allowed = xp.minimum(DEVIATIONS * error, xp.maximum(now.gain, error / 2))
            benefit = xp.where(state.improved, xp.clip(now.gain, 0, CRITICAL * error), 0)
            kept = change <= xp.where(with_start, benefit, allowed)
            kept &= (size > 0) & algebra.is_finite(point)
            counted = kept & ~with_start
            now = now._replace(
                answer=select(kept, point, old),
                gain=xp.where(with_start & ~kept, 0, now.gain - xp.where(counted, change, 0)),
                gain_error=xp.hypot(now.gain_error, xp.where(counted, error, 0)),
            )
            return number + 1, now, usage, accepted & kept

        carry = xp.zeros((), np.int32), state._replace(iterate=None), usage, xp.asarray(True)
        _, now, usage, accepted = stream.backend.while_loop(lambda x: x[0] <= last, compare, carry)
        return now._replace(iterate=state.iterate), usage, accepted

    def _close(self, state: State, usage: Usage) -> tuple[State, Usage, Entry]:
        stream, xp, checker, before = self._stream, self._xp, self._checker, state.answer
        run, rule = state.iterate.method, state.iterate.method.rule
        average, failures, radius, scale, total = stream.receive(
            (run.average, run.failures, rule.radius, rule.scale, rule.total)
        )
        runaway = radius > RUNAWAY * (1 + abs(stream.start).max())
        failed = (failures >= adaptive.FAILED) | runaway | ~algebra.is_finite(average)
        # Another stage needs room for this one's comparison, and for some steps of its own.
        last = failed | (
            usage.left()
            < _reserve(self._problem, usage, state.improved) + FIRST_LENGTH * state.batch // 4
        )
        state, usage, accepted = self._compare(state, usage, last)

        move = norm(stream.backend.select(accepted, state.answer, average) - before)
        move, drawn = move / nonzero(norm(state.answer)), usage.samples
        # An error that falls as 1/samples shrinks by the stage's share of them, or by more.
        error = move * drawn / xp.maximum(1.0 * state.steps * state.batch, 1)
        move = xp.where(state.steps < state.length, error, move)

        def check(carry: tuple[Array, Array, Usage]) -> tuple[Array, Array, Usage]:
            rows = xp.where(last, usage.left(), _check_samples(self._problem, usage))
            rows = xp.minimum(rows, schedule.MOST_SAMPLES)
            slack = xp.minimum(CRITICAL * rows / (drawn / 2), 1)
            drift = average - stream.receive(rule.anchor)
            verdict, spent = checker.check(usage, state.answer, rows, slack, drift)
            return *checker.status(verdict, move, error), spent

        settled = checker.is_still(move) | checker.meets_tol(error)
        room = (
            usage.left()
            > 2 * _reserve(self._problem, usage, state.improved) + FIRST_LENGTH * state.batch
        )
        due = ~failed & (last | (settled & room))
        status, final, usage = stream.backend.when(due, check, (state.status, state.final, usage))
        failure = xp.where((failures > 0) & ~runaway, int(Status.NOT_FINITE), int(Status.DIVERGED))
        status = xp.where(failed, failure, status)
        state = state._replace(
            status=status, final=final | failed, over=final | last, length=0 * state.length
        )
        rate = radius * scale / nonzero(xp.sqrt(total / before.size))
        return (
            state,
            usage,
            Entry(xp.asarray(Phase.REFINE, np.int32), rate, state.batch, state.steps, accepted),
        )

    def advance(self, state: State, usage: Usage, work: Array) -> tuple[State, Usage, Entry]:
        """Goes on with a stage for about `work` samples."""
        stream = self._stream
        state = stream.backend.when(state.length == 0, lambda old: self._open(old, usage), state)
        counts = (
            state.batch,
            state.length - state.steps,
            (work - 1) // state.batch + 1,
            state.improved,
        )
        iterate, outcome = stream.launch(_steps, self._rescale, state.iterate, usage, *counts)[1]
        steps, more = stream.receive(outcome)
        state, usage = (
            state._replace(iterate=iterate, steps=state.steps + steps),
            usage.spend(steps * state.batch, steps),
        )
        going = Entry(
            self._xp.asarray(Phase.NONE, np.int32), state.gain, state.batch, state.steps, more
        )
        return stream.backend.when(
            ~more, lambda carry: self._close(*carry[:2]), (state, usage, going)
        )
