"""The loop over stages."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._adaptive import calibration, estimate, probes, rules, stage
from sdgrad._adaptive.coordinates import Coordinates, Transformed
from sdgrad._adaptive.rules import LEGS, Phase
from sdgrad._drivers import drive
from sdgrad._drivers.result import Result, Status
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry, euclidean
from sdgrad.oracles import Oracle
from sdgrad.sparsity import Structure

ROWS = 96
MOST_FAILURES = 8
# Shares of the budget after which newcomers must be significant, and then must fit within s.
SIGNIFICANT_AFTER, CLOSING_AFTER = 0.4, 0.6


class Stages(NamedTuple):
    """The course of `recover` or `minimize`: the start, then a row a stage.

    Rows that were not needed have the phase `NONE` and repeat the last counts and metric.
    """

    samples: jax.Array
    iterations: jax.Array
    metric: Tree
    """`metric(answer)` after the stage, or None."""
    phase: jax.Array
    learning_rate: jax.Array
    """1/η, in the coordinates that the policy chose."""
    batch_size: jax.Array
    length: jax.Array
    accepted: jax.Array
    """False if the stage was rolled back."""


class Belief(NamedTuple):
    """All that a rolled-back stage leaves as it was."""

    answer: Tree
    origin: Tree
    """Where the next stage starts."""
    support: Tree
    pool: estimate.Pool
    move: Tree
    """The last change of the answer."""
    radius: jax.Array
    level: jax.Array
    """The last mean squared gradient norm, at the batch size `batch`."""
    batch: jax.Array
    status: jax.Array
    close_calls: jax.Array
    """Stages in a row that met `tol`."""


class PolicyState(NamedTuple):
    params: Tree
    coordinates: Coordinates
    belief: Belief
    constants: probes.Constants
    curvature: jax.Array
    effort: rules.Effort
    plan: rules.Plan
    run: stage.Run
    """Between stages, its step equals the plan's length."""
    failures: jax.Array
    stopped: jax.Array
    key: jax.Array
    drawn: Tally
    budget: Tally
    iterations: jax.Array
    recorded: jax.Array
    history: Stages


@dataclasses.dataclass(frozen=True)
class Policy:
    """The static settings of a run. `start`, `advance` and `result` are pure, and can be jitted."""

    geometry: Geometry
    structure: Structure | None
    unit: int
    """Every batch is a multiple of this."""
    scale_rounds: int = 0
    basis_batch: int = 0
    """The batch for `calibration.find_basis`, or 0 to skip it."""
    refine: bool = True
    tol: float | None = None
    metric: Callable[[Tree], Tree] | None = None
    large: bool = False
    max_batch: int = BASE // 16

    def _calibrate(
        self, oracle: Oracle, params: Tree, key: jax.Array
    ) -> tuple[calibration.Calibration, jax.Array]:
        keys = jax.random.split(key, 3)
        feasible = euclidean() if self.structure else self.geometry
        found = calibration.find_units(oracle, feasible, params, keys[0], self.unit)
        if self.scale_rounds:
            found = calibration.find_scales(
                oracle, params, found, keys[1], self.unit, self.scale_rounds
            )
        calls, samples = found.calls, found.calls * self.unit
        if self.basis_batch:
            found = calibration.find_basis(oracle, params, found, keys[2], self.basis_batch)
        return found, samples + (found.calls - calls) * self.basis_batch

    def start(self, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally) -> PolicyState:
        """Calibrates, which draws a few percent of the budget at most."""
        if self.structure is None:
            feasible = self.geometry.mirror(_tree.zeros(params), _tree.widen(params))[0]
            params = _tree.cast_like(feasible, params)
        nothing = Tally(jnp.int32(0), jnp.int32(0))
        found, samples = self._calibrate(oracle, params, nothing.key(drive.typed(key)))
        point, radius = found.coordinates.to_point(params), found.radius
        zero, count, false = 0 * radius, jnp.int32(0), jnp.zeros((), bool)

        answer, support, atoms = point, None, 1
        if self.structure is not None:
            atoms = self.structure.level
            support = self.structure.support(point, 2 * atoms, atoms, -1.0)
            answer = self.structure.restrict(support, point)
        empty = _tree.zeros(point)
        pool = estimate.Pool(answer, empty, zero, zero + jnp.inf)
        status = jnp.int32(Status.STILL_CONVERGING)
        belief = Belief(
            answer, point, support, pool, empty, radius, zero, zero + self.unit, status, count
        )
        plan = rules.Plan(zero, zero, count, count)
        opt_state = stage.optimizer(plan._replace(length=count + LEGS), euclidean()).init(point)
        params = found.coordinates.to_params(answer)
        first = Stages(
            nothing.report(self.large),
            count,
            self._measure(params),
            count,
            zero,
            count,
            count,
            false,
        )
        return PolicyState(
            params=params,
            coordinates=found.coordinates,
            belief=belief,
            constants=probes.Constants(1 / radius, 1 / radius),
            curvature=1 / radius,
            effort=rules.Effort(
                jnp.int32(Phase.SEARCH), zero + 8 + 3 * math.sqrt(atoms), zero, zero + 1
            ),
            plan=plan,
            run=stage.begin(point, opt_state, zero),
            failures=count,
            stopped=false,
            key=key,
            drawn=nothing.plus(samples),
            budget=budget,
            iterations=found.calls,
            recorded=count,
            history=jax.tree.map(lambda leaf: jnp.repeat(leaf[None], ROWS, 0), first),
        )

    def _measure(self, params: Tree) -> Tree:
        return jax.tree.map(jnp.asarray, self.metric(params)) if self.metric else None

    def _geometry(self, state: PolicyState) -> Geometry:
        if self.structure is None or not self.refine:
            return self.geometry
        refining = state.effort.phase == int(Phase.REFINE)
        return stage.Switched(self.geometry, self.structure, state.belief.support, refining)

    def _probe_batch(self, state: PolicyState) -> jax.Array:
        left = state.drawn.short_of(state.budget)
        size = jnp.minimum(
            jnp.clip(state.plan.batch // 4, 4 * self.unit, 32 * self.unit), left // 64
        )
        return jnp.maximum(jnp.minimum(size, self.max_batch) // self.unit, 1) * self.unit

    def _between_stages(self, state: PolicyState) -> jax.Array:
        return state.run.step >= state.plan.length

    def demand(self, state: PolicyState) -> jax.Array:
        """The observations that the next step of `advance` draws."""
        probing = (probes.CALLS + 1) * self._probe_batch(state)
        return jnp.where(self._between_stages(state), probing, state.plan.batch)

    def running(self, state: PolicyState) -> jax.Array:
        least = jnp.maximum(
            32 * self.unit, (state.budget.approximate() / 200).clip(0, BASE // 2).astype(jnp.int32)
        )
        worthwhile = state.drawn.short_of(state.budget) >= least
        return ~state.stopped & (worthwhile | ~self._between_stages(state))

    def _open(self, oracle: Oracle, state: PolicyState) -> PolicyState:
        """Probes, and plans the next stage."""
        belief, size = state.belief, self._probe_batch(state)
        probe_key, curvature_key = jax.random.split(state.drawn.key(drive.typed(state.key)))
        oracle = Transformed(oracle._in_pieces((self.unit,)), state.coordinates)
        # The last stage's dual holds its noise, and its instability if it had one.
        direction = jax.tree.map(
            lambda leaf: jnp.where(jnp.isfinite(leaf[-1]), leaf[-1], 0), state.run.legs.gradient
        )
        constants = probes.measure(
            oracle,
            self._geometry(state),
            belief.origin,
            direction,
            belief.radius,
            probe_key,
            size,
            state.constants,
        )
        curvature, calls = state.curvature, probes.CALLS
        if self.structure is not None and self.refine:
            curvature = probes.typical_curvature(
                oracle, belief.origin, belief.radius, curvature_key, size, curvature
            )
            calls += 1
        drawn = state.drawn.plus(calls * size)

        dtype = curvature.dtype
        # A stage draws under 2^30, and a float must not round the remainder up.
        left = drawn.short_of(state.budget).astype(dtype) * (1 - 2 * jnp.finfo(dtype).eps)
        most = rules.STAGE_SHARE * state.budget.approximate().astype(dtype)
        plan = rules.plan(state.effort, constants, most, left, self.unit, self.max_batch)
        usual = belief.level * jnp.maximum(belief.batch / plan.batch.astype(dtype), 1)
        return state._replace(
            constants=constants,
            curvature=curvature,
            plan=plan,
            run=stage.begin(belief.origin, state.run.opt_state, usual),
            drawn=drawn,
            iterations=state.iterations + calls,
        )

    def _learn(self, state: PolicyState, spent: jax.Array) -> tuple[Belief, rules.Verdict]:
        """The belief if the stage is accepted, and the verdict on it."""
        old, run, plan, structure = state.belief, state.run, state.plan, self.structure
        batch, length = plan.batch.astype(spent.dtype), plan.length.astype(spent.dtype)
        refining = state.effort.phase == int(Phase.REFINE)
        summary = estimate.summarise(run, old.origin, plan.length // LEGS)
        levels = summary.levels
        entry = jnp.maximum(old.level * jnp.maximum(old.batch / batch, 1), run.opening)
        grew = (levels[3] > 5 * entry) & ((levels[2] > 2 * entry) | (levels[3] > 50 * entry))
        failed = (
            grew | (jnp.sum(run.legs.heeded) < length / 2) | ~_tree.is_finite((run.point, levels))
        )

        mean = _tree.where(refining, _tree.add(old.origin, summary.offset), run.point)
        guess, noise, shift = mean, old.pool.noise, _tree.subtract(mean, old.pool.point)
        if structure is not None and self.refine:

            def outside(vector: Tree) -> Tree:
                rest = _tree.subtract(vector, structure.restrict(old.support, vector))
                return _tree.scale(jnp.where(refining, -1 / state.curvature, 0), rest)

            guess, noise = (
                _tree.add(mean, outside(summary.gradient)),
                outside(summary.gradient_noise),
            )
            shift = structure.restrict(old.support, shift)
        distance = jnp.sqrt(_tree.dot(shift, shift))
        earlier = old.pool._replace(samples=jnp.where(refining, old.pool.samples, 0))
        pool, surprise = estimate.pool(
            earlier, guess, noise, distance, summary.variance, batch * length
        )
        pool = pool._replace(samples=jnp.where(refining, pool.samples, 0))

        answer, origin, support = pool.point, pool.point, old.support
        if structure is not None and not self.refine:
            answer = origin = structure.project(pool.point)
        elif structure is not None:
            fitted = _tree.where(refining, structure.restrict(old.support, pool.point), pool.point)
            floor = structure.geometry.dual_norm(pool.noise)
            late = spent >= SIGNIFICANT_AFTER
            room = jnp.where(spent >= CLOSING_AFTER, 1, 2) * structure.level
            answer, support = estimate.select(
                structure,
                fitted,
                pool.point,
                jnp.where(late | (surprise < 1), floor, 0),
                (room, jnp.where(late, 0.9 * floor, 0)),
            )
            origin = _tree.where(refining, structure.restrict(support, fitted), answer)

        move = _tree.subtract(answer, old.answer)
        moved, before, size = (jnp.sqrt(_tree.dot(v, v)) for v in (move, old.move, answer))
        aligned = _tree.dot(move, old.move) > 0.3 * moved * before
        # Noise falls with the batch and signal does not, so take the lesser of the two gains.
        gain = (
            jnp.where(old.level > 0, old.level * jnp.minimum(old.batch / batch, 1), run.opening)
            / levels[3]
        )
        progressed = (gain > 3) | (~refining & (old.level == 0))
        drifting = jnp.where(refining, summary.trending, aligned)

        resolution = state.coordinates.resolution()
        exact = (jnp.maximum(moved, summary.jitter) <= 2 * resolution * size) | (levels[3] == 0)
        calm = jnp.where(refining, surprise < 4, ~aligned) & (gain < 2) & (moved < 0.3 * size)
        close_calls = jnp.where(
            (moved <= (self.tol or -1) * size) & (progressed | ~drifting), old.close_calls + 1, 0
        )
        status = jnp.where(calm | exact, int(Status.NOISE_FLOOR), int(Status.STILL_CONVERGING))
        status = jnp.where(close_calls >= 2, int(Status.TOLERANCE), status).astype(jnp.int32)
        radius = jnp.maximum(jnp.maximum(moved / 4, 2 * summary.jitter), resolution**0.5 * size)
        radius = jnp.where(radius > 0, radius, old.radius)
        belief = Belief(
            answer, origin, support, pool, move, radius, levels[3], batch, status, close_calls
        )
        return belief, rules.Verdict(failed, progressed, drifting), exact

    def _close(self, state: PolicyState) -> PolicyState:
        """Judges the stage, keeps it or rolls it back, and records it."""
        spent = (state.drawn.approximate() / state.budget.approximate()).astype(
            state.curvature.dtype
        )
        belief, verdict, exact = self._learn(state, spent)
        belief = _tree.where(verdict.failed, state.belief, belief)
        failures = jnp.where(verdict.failed, state.failures + 1, 0)
        settled = ~verdict.failed & (exact | (belief.status == int(Status.TOLERANCE)))

        params, plan = state.coordinates.to_params(belief.answer), state.plan
        row = Stages(
            state.drawn.report(self.large),
            state.iterations,
            self._measure(params),
            state.effort.phase,
            plan.rate / state.coordinates.unit,
            plan.batch,
            plan.length,
            ~verdict.failed,
        )
        recorded = jnp.minimum(state.recorded + 1, ROWS - 1)
        return state._replace(
            params=params,
            belief=belief,
            effort=rules.revise(state.effort, plan, verdict, self.refine, spent),
            failures=failures,
            stopped=settled | (failures >= MOST_FAILURES),
            recorded=recorded,
            history=jax.tree.map(lambda all_, one: all_.at[recorded].set(one), state.history, row),
        )

    def advance(
        self, state: PolicyState, oracle: Oracle, steps: jax.Array | int, until: Tally | None = None
    ) -> PolicyState:
        """Takes `steps` steps, probing for a stage counting as one, drawing no more than `until`."""
        until = until or state.budget
        stepping = Transformed(oracle._in_pieces((16 * self.unit, self.unit)), state.coordinates)

        def has_work(carry: tuple[PolicyState, jax.Array]) -> jax.Array:
            state, steps = carry
            return (
                self.running(state)
                & (steps > 0)
                & (self.demand(state) <= state.drawn.short_of(until))
            )

        def work(carry: tuple[PolicyState, jax.Array]) -> tuple[PolicyState, jax.Array]:
            state, steps = carry
            opens = self._between_stages(state)
            state = jax.lax.cond(opens, lambda old: self._open(oracle, old), lambda old: old, state)
            plan, run = state.plan, state.run
            taken = jnp.minimum(plan.length - run.step, state.drawn.short_of(until) // plan.batch)
            taken = jnp.minimum(taken, steps - opens)
            run, drawn = stage.advance(
                stepping,
                self._geometry(state),
                plan,
                state.belief.origin,
                run,
                drive.typed(state.key),
                state.drawn,
                run.step + taken,
            )
            state = state._replace(run=run, drawn=drawn, iterations=state.iterations + taken)
            state = jax.lax.cond(self._between_stages(state), self._close, lambda old: old, state)
            return state, steps - opens - taken

        return jax.lax.while_loop(has_work, work, (state, jnp.asarray(steps, jnp.int32)))[0]

    def result(self, state: PolicyState) -> Result:
        unused = jnp.arange(ROWS) > state.recorded
        rows = jnp.minimum(jnp.arange(ROWS), state.recorded)
        history = state.history
        samples, iterations, metric = jax.tree.map(lambda column: column[rows], history[:3])
        history = history._replace(samples=samples, iterations=iterations, metric=metric)
        # One bad stage at the end leaves a sound answer; two in a row, or no good one, do not.
        failed = (state.failures >= 2) | ~jnp.any(history.accepted & ~unused)
        finite = _tree.is_finite((state.run.point, state.run.legs.level)) & (
            state.run.legs.heeded[-1] > 0
        )
        failure = jnp.where(finite, int(Status.DIVERGED), int(Status.NOT_FINITE))
        status = jnp.where(failed, failure, state.belief.status).astype(jnp.int32)
        return Result(
            state.params, state.drawn.report(self.large), state.iterations, status, history
        )

    def settings(self, params: Tree) -> dict[str, Any]:
        return {}
