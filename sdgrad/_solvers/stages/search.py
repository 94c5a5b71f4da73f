"""The paper's stages of SGE, each kept only if the loss did not rise.

They find the neighbourhood and the large atoms for Newton's method, or with `refine=False` are the
whole run.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _control, _tree
from sdgrad._drivers.result import Status
from sdgrad._solvers.feasible import Feasible
from sdgrad._solvers.record import ROUNDING, Entry, Ledger, Phase, Report
from sdgrad._solvers.stages import probes, rules, stage
from sdgrad._solvers.stages.checking import Checker
from sdgrad._solvers.stages.rules import Effort, Plan
from sdgrad._solvers.stages.shaping import Shaped
from sdgrad._solvers.stages.stage import Run
from sdgrad._solvers.stream_check import BATCHES, CRITICAL
from sdgrad._solvers.streaming_newton import certificate
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.oracles import Oracle

# Shares of the budget: for a search that refinement follows, and for any one stage.
SEARCH_SHARE, STAGE_SHARE = 0.04, 0.25
# Shares of a stage's samples: for its check, and for each of its probes.
CHECK_SHARE, PROBE_SHARE = 0.1, 0.005
# A stage has progressed if its move, or its gradients from one half to the next, shrank to this
# part. Gradients that shrink to the second show that the noise floor is still some way off.
PROGRESS, SLOW_PROGRESS = 0.6, 0.9
# Two moves with a cosine above this are one drift: noise alone gives at most 0.
ALIGNED = 0.2
# Above this cosine, and what chance adds in few dimensions, a stage was too short to have mixed.
TRAVELLING = 0.5
# A change of loss is real at so many deviations. Four calls tell that deviation poorly, and an
# explosion inflates it, so the bound is held between these multiples of the loss that a probe
# changes. The first is about what one noisy step loses.
DEVIATIONS, BEARABLE = 2.5, (8.0, 64.0)
# Rolled-back stages in a row at which a run has failed, and at which it gives up.
FAILING, MOST_FAILURES = 3, 8
# Large batches are drawn this many units at a time.
LARGE_PIECE = 8


class Accepted(NamedTuple):
    """The last stage that was not rolled back."""

    point: jax.Array
    move: jax.Array
    samples: jax.Array
    rise: jax.Array
    """The loss at the point less that at the start."""
    travelling: jax.Array
    """Whether it went on in the last one's direction, as along one too flat to test."""


class Search(NamedTuple):
    accepted: Accepted
    scales: jax.Array | None
    constants: probes.Constants
    effort: Effort
    plan: Plan
    run: Run
    failures: jax.Array
    over: jax.Array
    status: jax.Array
    final: jax.Array


def _equalising(scales: jax.Array, variances: jax.Array) -> jax.Array:
    """Scales in which each entry of a gradient has the same variance, if it has any."""
    variances = variances * scales**2
    seen = (variances > 0) & jnp.isfinite(variances)
    typical = jnp.exp(jnp.mean(jnp.log(_tree.nonzero(variances)), where=seen))
    return scales * jnp.where(seen, jnp.sqrt(typical / variances), 1)


@dataclasses.dataclass(frozen=True)
class Searcher:
    geometry: Geometry
    feasible: Feasible
    checker: Checker
    hands_over: bool
    """Whether Newton refinement follows, which leaves only the first stages to run here."""
    rescales: bool

    @property
    def unit(self) -> int:
        return self.checker.unit

    def _shaped(self, state: Search, ledger: Ledger) -> Shaped:
        model = _tree.widen(ledger.start)
        return Shaped(self.geometry, self.feasible, model, state.scales, ledger.charge)

    def begin(self, ledger: Ledger, start: Tree) -> Search:
        point, count, false = _tree.flatten(start), jnp.int32(0), jnp.zeros((), bool)
        zero, structure = jnp.zeros((), point.dtype), self.checker.structure
        radius = _tree.nonzero(_tree.norm(point))
        return Search(
            accepted=Accepted(point, jnp.zeros_like(point), zero, zero, false),
            scales=jnp.ones_like(point) if self.rescales else None,
            constants=probes.Constants(zero, zero, radius, zero, false, false),
            effort=Effort.first(structure.level if structure else 1, point.dtype),
            plan=Plan(zero, count + 1, count),
            run=Run.begin(point),
            failures=count,
            over=false,
            status=jnp.int32(Status.STILL_CONVERGING),
            final=false,
        )

    def report(self, state: Search, start: Tree) -> Report:
        worse = (state.accepted.rise > 0) & (state.status > int(Status.TOLERANCE))
        answer = jnp.where(worse, _tree.flatten(start), state.accepted.point)
        return Report.first(answer)._replace(status=state.status, final=state.final)

    def reach(self, state: Search, ledger: Ledger) -> jax.Array:
        return BATCHES * state.plan.batch

    def _allowed(self, state: Search, ledger: Ledger) -> jax.Array:
        left = _tree.like(ledger.left(), state.plan.rate)
        left *= 1 - float(jnp.finfo(left.dtype).eps) * ROUNDING  # It must not round up.
        # Several loops ask `running`, and would spin if they disagreed. Without the floor, XLA may
        # fuse the product and the difference into one rounding for some of them.
        share = jnp.floor(SEARCH_SHARE * ledger.budget.approximate()) - ledger.drawn.approximate()
        return jnp.minimum(_tree.like(share, left), left) if self.hands_over else left

    def running(self, state: Search, ledger: Ledger) -> jax.Array:
        least = (2 * probes.MOST_PAIRS + rules.SHORTEST + probes.RISE_CALLS) * self.unit
        return (state.plan.length > 0) | (~state.over & (self._allowed(state, ledger) >= least))

    def _probe_batch(self, state: Search, ledger: Ledger) -> jax.Array:
        """In proportion to the stages, but so that probes take under a quarter of what is left."""
        share = jnp.maximum(PROBE_SHARE * _tree.like(state.plan.batch, state.plan.rate), 1)
        most = self._allowed(state, ledger) / (4 * 2 * probes.MOST_PAIRS)
        return rules.whole_batch(jnp.minimum(share * state.effort.length, most), self.unit)

    def _open(self, oracle: Oracle, state: Search, ledger: Ledger) -> tuple[Search, Ledger]:
        """Probes, and plans the next stage."""
        point, size = state.accepted.point, self._probe_batch(state, ledger)
        geometry = self._shaped(state, ledger)
        constants, ledger = probes.measure(
            oracle, ledger, geometry, point, state.constants, size, self.hands_over
        )
        left = self._allowed(state, ledger) - _tree.like(probes.RISE_CALLS * size, point)
        if not self.hands_over:  # The last stage leaves enough for its check.
            left = jnp.minimum(left / (1 + CHECK_SHARE), left - BATCHES * self.unit / 2)
        most = STAGE_SHARE * _tree.like(ledger.budget.approximate(), point)
        options = {"sparse": self.checker.structure is not None, "takes_rest": not self.hands_over}
        plan = rules.plan(state.effort, constants, most, left, unit=self.unit, **options)
        state = state._replace(constants=constants, plan=plan, run=Run.begin(point))
        return state._replace(over=plan.length == 0), ledger

    def _close(self, oracle: Oracle, state: Search, ledger: Ledger) -> tuple[Search, Ledger, Entry]:
        """Judges the stage, keeps it or rolls it back, and sets the next one's effort."""
        old, plan, run, constants = state.accepted, state.plan, state.run, state.constants
        geometry, point = self._shaped(state, ledger), run.point
        if (structure := self.checker.flat_structure(ledger)) is not None:
            level = structure.level
            support = structure.support(geometry.in_units(point), level, level, 0.0)
            point = structure.restrict(support, point)

        size = ledger.left() // (probes.RISE_CALLS * self.unit) * self.unit
        size = jnp.minimum(self._probe_batch(state, ledger), size)
        rise, error, ledger = probes.rise(oracle, ledger, old.point, point, size)
        bearable = jnp.clip(DEVIATIONS * error, *(x * constants.bend for x in BEARABLE))
        unreadable = 2 * run.unreadable > plan.length
        failed = ~(rise <= bearable) | unreadable | constants.concave | ~_tree.is_finite(point)

        move, before = geometry.in_units(point - old.point), _tree.norm(old.move)
        shrank = (_tree.norm(move) < PROGRESS * before) | (before == 0)
        progressed = shrank | (run.fall < PROGRESS)
        gaining = (rise < -jnp.maximum(bearable, DEVIATIONS * error)) | (run.fall < SLOW_PROGRESS)
        cosine = _tree.dot(*(_tree.divide(x, _tree.norm(x)) for x in (move, old.move)))
        effort = rules.revise(state.effort, plan, failed, progressed, (cosine > ALIGNED) | gaining)

        chance = jax.lax.rsqrt(jnp.maximum(jnp.sum(move != 0, dtype=move.dtype), 1))
        travelling = cosine > TRAVELLING + DEVIATIONS * chance
        accepted = Accepted(point, move, plan.samples, old.rise + rise, travelling)
        failures = jnp.where(failed, state.failures + 1, 0)
        broken = (failures >= FAILING) | unreadable | constants.concave
        status = jnp.where(unreadable, int(Status.NOT_FINITE), int(Status.DIVERGED))
        status = jnp.where(broken & (not self.hands_over), status, int(Status.STILL_CONVERGING))
        new = state._replace(
            accepted=_tree.where(failed, old, accepted),
            effort=effort,
            plan=plan._replace(length=0 * plan.length),
            failures=failures,
            over=(failures >= MOST_FAILURES) | (self.hands_over & (failed | ~progressed)),
            status=status.astype(jnp.int32),
        )
        return new, ledger, Entry(state.effort.phase, plan.rate, plan.batch, plan.length, ~failed)

    def _relative_move(self, state: Search, ledger: Ledger) -> jax.Array:
        accepted = state.accepted
        size = _tree.norm(self._shaped(state, ledger).in_units(accepted.point))
        return jnp.where(accepted.samples > 0, _tree.norm(accepted.move) / size, jnp.inf)

    def _examine(
        self, oracle: Oracle, state: Search, ledger: Ledger, samples: jax.Array
    ) -> tuple[Search, Ledger]:
        """Checks the answer, which also gives the next stage's scales."""
        accepted, move = state.accepted, self._relative_move(state, ledger)
        slack = CRITICAL * samples / jnp.maximum(accepted.samples, 1)
        rows = jnp.maximum(samples, BATCHES * self.unit / 2 + self.unit).astype(jnp.int32)
        verdict, ledger = self.checker.check(oracle, ledger, accepted.point, rows, slack)
        least = certificate.LEAST_SHARE / 2 * _tree.like(ledger.drawn.approximate(), slack)
        founded = (accepted.samples >= least) & ~accepted.travelling
        verdict = verdict._replace(passed=verdict.passed & founded)
        status, final = self.checker.status(verdict, ledger, move, move)
        scales = None if state.scales is None else _equalising(state.scales, verdict.variances)
        state = state._replace(scales=scales, status=status, final=final, over=state.over | final)
        return state, ledger

    def _conclude(
        self, oracle: Oracle, state: Search, ledger: Ledger
    ) -> tuple[Search, Ledger, Entry]:
        samples, least = CHECK_SHARE * state.plan.samples, BATCHES * self.unit
        state, ledger, entry = self._close(oracle, state, ledger)
        if self.hands_over:
            return state, ledger, entry
        left = _tree.like(ledger.left(), samples)
        last = left < 2 * (samples + least)
        useful = ((state.run.fall > PROGRESS) & self.rescales) | (self.checker.tol is not None)
        still = self.checker.is_still(ledger, self._relative_move(state, ledger))
        wanted = (last | (useful & (2 * samples >= least)) | still) & (4 * left >= least)
        state, ledger = _control.when(
            wanted & (state.status < int(Status.DIVERGED)),
            lambda pair: self._examine(oracle, pair[0], pair[1], jnp.where(last, left, samples)),
            (state._replace(over=state.over | last), ledger),
        )
        return state, ledger, entry

    def advance(
        self, oracle: Oracle, state: Search, ledger: Ledger, work: jax.Array
    ) -> tuple[Search, Ledger, Entry]:
        """Goes on with a stage for about `work` samples. The entry is empty unless it ends."""
        large = () if self.hands_over else (LARGE_PIECE * self.unit,)
        stepping, oracle = oracle._in_pieces((*large, self.unit)), oracle._in_pieces((self.unit,))
        if self.rescales:
            most = CHECK_SHARE * _tree.like(ledger.left(), state.plan.rate)
            samples = jnp.minimum((BATCHES + 1) * self.unit, most)
            state, ledger = _control.when(
                (ledger.iterations == 0) & (2 * samples >= BATCHES * self.unit),
                lambda pair: self._examine(oracle, pair[0], pair[1], samples),
                (state, ledger),
            )
        state, ledger = _control.when(
            state.plan.length == 0, lambda pair: self._open(oracle, *pair), (state, ledger)
        )
        plan, run, geometry = state.plan, state.run, self._shaped(state, ledger)
        stop = run.step + jnp.minimum(plan.length - run.step, (work - 1) // plan.batch + 1)
        run, ledger = stage.advance(stepping, ledger, geometry, plan, run, stop)
        empty = Entry(jnp.int32(Phase.NONE), plan.rate, plan.batch, plan.length, state.over)
        return _control.when(
            (plan.length > 0) & (stop == plan.length),
            lambda carry: self._conclude(oracle, *carry[:2]),
            (state._replace(run=run), ledger, empty),
        )

    def shortened(self, state: Search, ledger: Ledger) -> Search:
        """After the budget has shrunk, a stage under way leaves half of the rest for its tests."""
        plan, run = state.plan, state.run
        length = jnp.minimum(plan.length, run.step + ledger.left() // (2 * plan.batch))
        return state._replace(plan=plan._replace(length=length), run=run.cut(plan.length, length))
