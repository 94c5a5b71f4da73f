"""The stages for a stream on which Newton's method cannot serve.

One run of `_solvers.stages.method` goes on throughout. After each stage its answer replaces the
last one, unless fresh rows show that it is worse. At the end the answer is compared with the start,
and checked. Nothing else depends on the budget, so a run may be cut short or extended.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _control, _tree
from sdgrad._drivers.result import Status
from sdgrad._methods import adaptive
from sdgrad._solvers.feasible import Feasible, Kind
from sdgrad._solvers.record import Entry, Ledger, Phase, Report
from sdgrad._solvers.stages import method, probes, rules
from sdgrad._solvers.stages.checking import Checker
from sdgrad._solvers.stages.space import Space
from sdgrad._solvers.stream_check import CRITICAL
from sdgrad._tree import Tree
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
# ratio is Student's t, so a stage that is no better and no worse is rejected once in a hundred.
DEVIATIONS = 4.5
# A radius this far beyond the start's size means that the loss has no minimum.
RUNAWAY = 1e15


class Averaging(NamedTuple):
    iterate: method.Iterate
    answer: jax.Array
    gain: jax.Array
    """The loss at the start less that at the answer, summed over the stages' comparisons."""
    gain_error: jax.Array
    """Its standard error."""
    batch: jax.Array
    length: jax.Array
    """The steps planned for the stage, or 0 between stages."""
    steps: jax.Array
    over: jax.Array
    status: jax.Array
    final: jax.Array

    @property
    def improved(self) -> jax.Array:
        return self.gain > DEVIATIONS * self.gain_error


@dataclasses.dataclass(frozen=True)
class Averager:
    checker: Checker
    rescale: bool

    @property
    def feasible(self) -> Feasible:
        return self.checker.feasible

    def _space(self, ledger: Ledger) -> Space:
        feasible, model = self.feasible, _tree.widen(ledger.start)
        space, term = (
            Space(self.checker.flat_structure(ledger)),
            feasible.term(model, ledger.penalty),
        )

        def mirror(dual: jax.Array) -> tuple[jax.Array, jax.Array]:
            point, dual = feasible.geometry.mirror(_tree.split(dual, model), model)
            return _tree.flatten(point), _tree.flatten(dual)

        def overall(values: jax.Array) -> jax.Array:
            return jnp.full_like(values, jnp.mean(values))

        if feasible.kind is Kind.OPAQUE:
            return space._replace(mirror=mirror, pool=overall)
        if feasible.kind is not Kind.FREE or ledger.penalty is not None:
            space = space._replace(prox=term.prox, pool=None if term.separable else term.averaged)
        return space if self.rescale else space._replace(pool=overall)

    def begin(self, ledger: Ledger, start: Tree) -> Averaging:
        point, count, false = _tree.flatten(start), jnp.int32(0), jnp.zeros((), bool)
        iterate, status = (
            method.init(self._space(ledger), point),
            jnp.int32(Status.STILL_CONVERGING),
        )
        gain, batch = jnp.zeros((), point.dtype), count + self.checker.unit
        return Averaging(iterate, point, gain, gain, batch, count, count, false, status, false)

    def report(self, state: Averaging, start: Tree) -> Report:
        return Report.first(state.answer)._replace(status=state.status, final=state.final)

    def _check_samples(self, ledger: Ledger) -> jax.Array:
        drawn, checker = ledger.drawn.approximate(), self.checker
        wanted = (checker.wanted_batches(ledger) + 1) * checker.unit
        samples = jnp.clip(wanted, *(share * drawn for share in CHECK_SHARES))
        return jnp.clip(samples, checker.fewest_samples, rules.MOST_SAMPLES).astype(jnp.int32)

    def _comparison_batch(self, samples: jax.Array) -> jax.Array:
        return rules.whole_batch(COMPARISON_SHARE * samples / probes.RISE_CALLS, self.checker.unit)

    def _last_batches(self, state: Averaging, ledger: Ledger) -> jax.Array:
        """For the last comparisons: with the answer before, and with the start."""
        usual = self._comparison_batch(self._check_samples(ledger))
        close = CLOSE_SHARE * ledger.drawn.approximate() / probes.RISE_CALLS
        close = rules.whole_batch(close, self.checker.unit)
        return jnp.stack([usual, jnp.where(state.improved, usual, jnp.maximum(close, usual))])

    def _reserve(self, state: Averaging, ledger: Ledger) -> jax.Array:
        """The samples for the end of the run: two comparisons, and the check if they allow it."""
        samples = self._check_samples(ledger)
        comparisons = probes.RISE_CALLS * sum(self._last_batches(state, ledger))
        return comparisons + jnp.where(ledger.drawn.approximate() > 2 * samples, samples, 0)

    def reach(self, state: Averaging, ledger: Ledger) -> jax.Array:
        return self._reserve(state, ledger) + state.batch

    def running(self, state: Averaging, ledger: Ledger) -> jax.Array:
        least = (1 + 2 * probes.RISE_CALLS) * self.checker.unit
        return (state.length > 0) | (~state.over & (ledger.left() >= least))

    def shortened(self, state: Averaging, ledger: Ledger) -> Averaging:
        return state

    def _open(self, state: Averaging, ledger: Ledger) -> Averaging:
        drawn, unit = ledger.drawn.approximate(), self.checker.unit
        wish = jnp.clip(EARLY_BATCH * drawn**0.5, max=USUAL_BATCH)
        late = 2 ** jnp.floor(jnp.log2(jnp.maximum(LATE_BATCH * drawn**0.5, 1)))
        batch = rules.whole_batch(jnp.maximum(wish, late), unit)
        length = jnp.minimum(GROWTH * drawn, rules.MOST_SAMPLES).astype(jnp.int32) // batch
        length = jnp.maximum(length, FIRST_LENGTH)
        status = jnp.int32(Status.STILL_CONVERGING)
        return state._replace(batch=batch, length=length, steps=0 * length, status=status)

    def _compare(
        self, oracle: Oracle, state: Averaging, ledger: Ledger, last: jax.Array
    ) -> tuple[Averaging, Ledger, jax.Array]:
        """Takes the new answer unless it is worse than the old, or at the end than the start."""
        new = method.answer(self._space(ledger), state.iterate, ledger.key())
        new, start = _tree.flatten(ledger.params(new)), _tree.flatten(ledger.start)
        unit, oracle = self.checker.unit, oracle._in_pieces((self.checker.unit,))
        wanted, improved = jnp.where(last, self._last_batches(state, ledger), unit), state.improved

        def compare(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, ledger, accepted = carry
            with_start = index == 1
            old, point = _tree.where(with_start, (start, state.answer), (state.answer, new))
            size = jnp.minimum(wanted[index], ledger.left() // (probes.RISE_CALLS * unit) * unit)
            rise, error, ledger = probes.rise(oracle, ledger, old, point, size)
            # An explosion inflates its own standard error, but it also undoes all the gain so far.
            allowed = jnp.minimum(DEVIATIONS * error, jnp.maximum(state.gain, error / 2))
            benefit = jnp.where(improved, jnp.clip(state.gain, 0, CRITICAL * error), 0)
            kept = rise <= jnp.where(with_start, benefit, allowed)
            kept &= (size > 0) & _tree.is_finite(point)
            gain = jnp.where(kept & ~with_start, state.gain - rise, state.gain)
            gain = jnp.where(with_start & ~kept, 0, gain)
            error = jnp.hypot(state.gain_error, jnp.where(kept & ~with_start, error, 0))
            state = state._replace(answer=jnp.where(kept, point, old), gain=gain, gain_error=error)
            return state, ledger, accepted & kept

        rounds = jnp.where(last, 2, 1).astype(jnp.int32)
        return jax.lax.fori_loop(0, rounds, compare, (state, ledger, jnp.ones((), bool)))

    def _close(
        self, oracle: Oracle, state: Averaging, ledger: Ledger
    ) -> tuple[Averaging, Ledger, Entry]:
        checker, run, before = self.checker, state.iterate.method, state.answer
        runaway = run.rule.radius > RUNAWAY * (1 + _tree.largest(ledger.start))
        failed = (run.failures >= adaptive.FAILED) | runaway | ~_tree.is_finite(run.average)
        # Another stage needs room for this one's comparison, and for some steps of its own.
        last = failed | (
            ledger.left() < self._reserve(state, ledger) + FIRST_LENGTH * state.batch // 4
        )
        state, ledger, accepted = self._compare(oracle, state, ledger, last)

        samples = _tree.like(state.steps, before) * _tree.like(state.batch, before)
        drawn = _tree.like(ledger.drawn.approximate(), before)
        move = _tree.norm(jnp.where(accepted, state.answer, run.average) - before)
        move /= _tree.nonzero(_tree.norm(state.answer))
        # An error that falls as 1/samples shrinks by the stage's share of them, or by more.
        error = move * drawn / jnp.maximum(samples, 1)
        move = jnp.where(state.steps < state.length, error, move)

        def check(carry: tuple[Averaging, Ledger]) -> tuple[Averaging, Ledger]:
            state, ledger = carry
            rows = jnp.where(last, ledger.left(), self._check_samples(ledger))
            rows = jnp.minimum(rows, rules.MOST_SAMPLES)
            slack = CRITICAL * _tree.like(rows, drawn) / (drawn / 2)
            verdict, ledger = checker.check(
                oracle, ledger, state.answer, rows, jnp.minimum(slack, 1)
            )
            status, final = checker.status(verdict, ledger, move, error)
            return state._replace(status=status, final=final), ledger

        settled = checker.is_still(ledger, move) | checker.meets_tol(error)
        room = ledger.left() > 2 * self._reserve(state, ledger) + FIRST_LENGTH * state.batch
        state, ledger = _control.when(~failed & (last | (settled & room)), check, (state, ledger))
        failure = jnp.where(run.failures > 0, int(Status.NOT_FINITE), int(Status.DIVERGED))
        failure = jnp.where(runaway, int(Status.DIVERGED), failure)
        state = state._replace(
            status=jnp.where(failed, failure, state.status).astype(jnp.int32),
            final=state.final | failed,
            over=state.final | last,
            length=0 * state.length,
        )
        rule = run.rule
        rate = rule.radius * rule.scale / _tree.nonzero(_tree.root(rule.total / before.size))
        return (
            state,
            ledger,
            Entry(jnp.int32(Phase.REFINE), rate, state.batch, state.steps, accepted),
        )

    def advance(
        self, oracle: Oracle, state: Averaging, ledger: Ledger, work: jax.Array
    ) -> tuple[Averaging, Ledger, Entry]:
        """Goes on with a stage for about `work` samples. The entry is empty unless it ends."""
        state = _tree.where(state.length == 0, self._open(state, ledger), state)
        unit, space, batch = self.checker.unit, self._space(ledger), state.batch
        pieces = {max(size // unit, 1) * unit for size in (8 * USUAL_BATCH, USUAL_BATCH, unit)}
        stepping = oracle._in_pieces(tuple(sorted(pieces, reverse=True)))
        stop = state.steps + (work - 1) // batch + 1

        def unfinished(iterate: method.Iterate, ledger: Ledger, steps: jax.Array) -> jax.Array:
            room = ledger.left() >= self._reserve(state, ledger) + batch
            return room & (steps < state.length) & (iterate.method.failures < adaptive.FAILED)

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            iterate, ledger, steps, _ = carry
            gradient = probes.gradient(stepping, ledger, ledger.key(), [iterate.x], [1.0], batch)
            carry = method.step(space, iterate, gradient), ledger.spend(batch, 1), steps + 1
            return *carry, unfinished(*carry)

        carry = state.iterate, ledger, state.steps
        iterate, ledger, steps, more = jax.lax.while_loop(
            lambda carry: carry[3] & (carry[2] < stop), step, (*carry, unfinished(*carry))
        )
        state = state._replace(iterate=iterate, steps=steps)
        empty = Entry(jnp.int32(Phase.NONE), state.gain, batch, steps, more)
        return _control.when(
            ~more, lambda carry: self._close(oracle, *carry[:2]), (state, ledger, empty)
        )
