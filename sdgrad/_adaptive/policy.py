"""The loop over stages."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _random, _tree
from sdgrad._adaptive import belief, calibration, probes, rules, stage
from sdgrad._adaptive.coordinates import Coordinates, Transformed, resolution
from sdgrad._adaptive.refining import Refining, Shape
from sdgrad._drivers.checkpoint import pattern, rebuild, sketch
from sdgrad._drivers.result import Result, Status
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry, euclidean
from sdgrad.oracles import Oracle
from sdgrad.sparsity import Structure

ROWS = 96
MOST_FAILURES = 8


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


class PolicyState(NamedTuple):
    coordinates: Coordinates
    reach: jax.Array
    """The first radius, and the largest: a saturating loss looks flat from further away."""
    belief: belief.Belief
    constants: probes.Constants
    shape: Shape
    concave: jax.Array
    effort: rules.Effort
    plan: rules.Plan
    """Of length 0 between stages."""
    run: stage.Run
    failures: jax.Array
    """Stages rolled back in a row."""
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
        keys = [_random.derive(key, index) for index in range(3)]
        feasible = euclidean() if self.structure else self.geometry
        found = calibration.find_units(oracle, feasible, params, keys[0], self.unit)
        if self.scale_rounds:
            found = calibration.find_scales(
                oracle, params, found, keys[1], self.unit, self.scale_rounds
            )
        calls = found.calls
        if self.basis_batch:
            found = calibration.find_basis(oracle, params, found, keys[2], self.basis_batch)
        return found, calls * self.unit + (found.calls - calls) * self.basis_batch

    def start(self, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally) -> PolicyState:
        """Calibrates, which draws a few percent of the budget."""
        if self.structure is None:
            feasible = self.geometry.mirror(_tree.zeros(params), _tree.widen(params))[0]
            params = _tree.cast_like(feasible, params)
        count, false = jnp.int32(0), jnp.zeros((), bool)
        nothing = Tally(count, count)
        found, samples = self._calibrate(oracle, params, nothing.key(key))
        point, radius = found.coordinates.to_point(params), found.radius
        zero, empty = jnp.zeros_like(radius), _tree.zeros(point)
        first = belief.initial(point, self.structure, radius)
        plan = rules.Plan(zero, zero, count, count)
        opt_state = stage.optimizer(plan._replace(length=count + 1), euclidean()).init(point)
        metric = self._measure(found.coordinates.to_params(first.answer))
        row = Stages(nothing.report(self.large), count, metric, count, zero, count, count, false)
        return PolicyState(
            coordinates=found.coordinates,
            reach=radius,
            belief=first,
            constants=probes.Constants(*[1 / radius] * len(probes.Constants._fields)),
            shape=Shape(empty, zero + 1, empty, empty),
            effort=rules.first_effort(self.structure.level if self.structure else 1, zero.dtype),
            plan=plan,
            run=stage.begin(point, opt_state, zero),
            concave=false,
            failures=count,
            stopped=false,
            key=key,
            drawn=nothing.plus(samples),
            budget=budget,
            iterations=found.calls,
            recorded=count,
            history=jax.tree.map(lambda leaf: jnp.repeat(leaf[None], ROWS, 0), row),
        )

    def _measure(self, params: Tree) -> Tree:
        return jax.tree.map(jnp.asarray, self.metric(params)) if self.metric else None

    def _geometry(self, state: PolicyState) -> Geometry:
        if not self.refine or (self.structure is None and self.geometry != euclidean()):
            return self.geometry
        support, refining = state.belief.support, state.effort.refining
        return Refining(self.geometry, self.structure, support, state.shape, refining)

    def _probe_batch(self, state: PolicyState) -> jax.Array:
        size = jnp.clip(state.belief.batch.astype(jnp.int32) // 4, 4 * self.unit, 32 * self.unit)
        size = jnp.minimum(
            size, jnp.minimum(state.drawn.short_of(state.budget) // 64, self.max_batch)
        )
        return jnp.maximum(size // self.unit, 1) * self.unit

    def demand(self, state: PolicyState) -> jax.Array:
        """The most observations that the next step of `advance` draws."""
        calls = jnp.where(state.plan.length == 0, probes.CALLS, probes.LOSS_CALLS)
        stepping = state.run.step < state.plan.length
        return jnp.where(stepping, state.plan.batch, calls * self._probe_batch(state))

    def running(self, state: PolicyState) -> jax.Array:
        # A last stage much smaller than those before would add only noise.
        previous = state.history.batch_size[state.recorded] * state.history.length[state.recorded]
        worthwhile = state.drawn.short_of(state.budget) >= jnp.maximum(
            32 * self.unit, previous // 3
        )
        return ~state.stopped & (worthwhile | (state.plan.length > 0))

    def _open(self, oracle: Oracle, state: PolicyState) -> PolicyState:
        """Probes, and plans the next stage."""
        known, size = state.belief, self._probe_batch(state)
        hint = jax.tree.map(
            lambda legs: jnp.where(jnp.isfinite(legs[-1]), legs[-1], 0), state.run.legs.gradient
        )
        key, geometry = state.drawn.key(state.key), self._geometry(state)
        was_refining = state.history.phase[state.recorded] == int(rules.Phase.REFINE)
        comparable = (state.recorded > 0) & (was_refining == state.effort.refining)
        constants, shape, newton, concave, calls = probes.measure(
            oracle,
            geometry,
            known.origin,
            hint,
            known.radius,
            key,
            size,
            state.constants,
            jnp.where(comparable, 0.4, 0),
        )

        # Dropping atoms upsets the stiff direction, and the noise of that would spread to the rest.
        origin = _tree.add(known.origin, shape.stiff, jnp.clip(newton, -state.reach, state.reach))

        drawn, dtype = state.drawn.plus(calls * size), known.radius.dtype
        left = drawn.short_of(state.budget) - probes.LOSS_CALLS * size
        plan = rules.plan(
            state.effort,
            constants,
            state.budget.approximate().astype(dtype),
            left.astype(dtype) * (1 - 2 * jnp.finfo(dtype).eps),  # It must not round up.
            unit=self.unit,
            max_batch=self.max_batch,
            may_refine=self.refine,
            sparse=self.structure is not None,
        )
        usual = known.level * jnp.maximum(known.batch / plan.batch.astype(dtype), 1)
        return state._replace(
            constants=constants,
            shape=shape,
            concave=concave,
            plan=plan,
            run=stage.begin(origin, state.run.opt_state, usual),
            stopped=plan.length <= 0,
            drawn=drawn,
            iterations=state.iterations + calls,
        )

    def _close(self, oracle: Oracle, state: PolicyState) -> PolicyState:
        """Judges the stage, keeps it or rolls it back, and records it."""
        old, plan, size = state.belief, state.plan, self._probe_batch(state)
        spent = state.drawn.approximate() / state.budget.approximate()
        setting = belief.Setting(
            structure=self.structure,
            may_refine=self.refine,
            refining=state.effort.refining,
            curvature=state.constants.curvature,
            reach=state.reach,
            spent=spent,
            budget=_tree.like(state.budget.approximate(), state.reach),
            geometry=self._geometry(state),
            smoothness=state.constants.smoothness,
            resolution=resolution(state.coordinates.dtypes),
            tol=self.tol,
        )
        lesson = belief.learn(old, state.run, plan, setting)
        key = state.drawn.key(state.key)
        rose, calls = probes.loss_rose(
            oracle, old.origin, lesson.outcome, key, size, lesson.suspect
        )
        failed = lesson.verdict.failed | rose | state.concave
        verdict = lesson.verdict._replace(failed=failed)
        new = _tree.where(failed, old, lesson.belief)
        failures = jnp.where(failed, state.failures + 1, 0)

        drawn, iterations = state.drawn.plus(calls * size), state.iterations + calls
        row = Stages(
            samples=drawn.report(self.large),
            iterations=iterations,
            metric=self._measure(state.coordinates.to_params(new.answer)),
            phase=state.effort.phase,
            learning_rate=plan.rate / state.coordinates.unit,
            batch_size=plan.batch,
            length=plan.length,
            accepted=~failed,
        )
        recorded = jnp.minimum(state.recorded + 1, ROWS - 1)
        return state._replace(
            belief=new,
            effort=rules.revise(state.effort, plan, verdict, spent, may_refine=self.refine),
            plan=plan._replace(length=jnp.int32(0)),
            failures=failures,
            stopped=jnp.where(failed, failures >= MOST_FAILURES, lesson.finished),
            drawn=drawn,
            iterations=iterations,
            recorded=recorded,
            history=jax.tree.map(lambda all_, one: all_.at[recorded].set(one), state.history, row),
        )

    def advance(
        self, state: PolicyState, oracle: Oracle, steps: jax.Array | int, until: Tally | None = None
    ) -> PolicyState:
        """Draws about `steps` observations, and no more than `until`."""
        limit = state.budget if until is None else until
        probing = Transformed(oracle._in_pieces((self.unit,)), state.coordinates)
        stepping = Transformed(oracle._in_pieces((16 * self.unit, self.unit)), state.coordinates)

        def has_work(carry: tuple[PolicyState, jax.Array]) -> jax.Array:
            state, steps = carry
            affordable = self.demand(state) <= state.drawn.short_of(limit)
            return self.running(state) & (steps > 0) & affordable

        def work(carry: tuple[PolicyState, jax.Array]) -> tuple[PolicyState, jax.Array]:
            # One pass is one whole stage if it can be, so trials under `vmap` keep in step.
            state, steps = carry
            opens = state.plan.length == 0
            state = jax.lax.cond(
                opens, lambda old: self._open(probing, old), lambda old: old, state
            )
            plan, run, steps = state.plan, state.run, steps - opens.astype(jnp.int32)

            taken = jnp.minimum(plan.length - run.step, state.drawn.short_of(limit) // plan.batch)
            taken = jnp.clip(taken, 0, -(-steps // plan.batch))
            geometry, origin = self._geometry(state), state.belief.origin
            run, drawn = stage.advance(
                stepping, geometry, plan, origin, run, state.key, state.drawn, run.step + taken
            )
            state = state._replace(run=run, drawn=drawn, iterations=state.iterations + taken)

            steps -= taken * plan.batch
            closes = has_work((state, steps)) & (run.step == plan.length)
            state = jax.lax.cond(
                closes, lambda old: self._close(probing, old), lambda old: old, state
            )
            return state, steps - closes.astype(jnp.int32)

        return jax.lax.while_loop(has_work, work, (state, jnp.asarray(steps, jnp.int32)))[0]

    def result(self, state: PolicyState) -> Result:
        rows = jnp.minimum(jnp.arange(ROWS), state.recorded)
        samples, iterations, metric = jax.tree.map(lambda column: column[rows], state.history[:3])
        history = state.history._replace(samples=samples, iterations=iterations, metric=metric)
        # A bad stage or two at the end leave a sound answer; more, or no good one, do not.
        failed = (state.failures > 2) | ((state.failures > 0) & ~jnp.any(history.accepted))
        finite = _tree.is_finite(state.run.point) & (state.run.unreadable < state.run.step // 2)
        failure = jnp.where(finite, int(Status.DIVERGED), int(Status.NOT_FINITE))
        return Result(
            params=state.coordinates.to_params(state.belief.answer),
            samples=state.drawn.report(self.large),
            iterations=state.iterations,
            status=jnp.where(failed, failure, state.belief.status).astype(jnp.int32),
            history=history,
        )

    def settings(self, params: Tree) -> dict[str, Any]:
        probe = pattern(params)
        return {
            "driver": "recover" if self.structure else "minimize",
            "structure": self.structure and sketch(self.structure.project(probe)),
            "geometry": sketch(self.geometry.mirror(probe, _tree.widen(params))[0]),
            "tol": self.tol,
            "refine": self.refine,
            "rescale": self.scale_rounds > 0,
            "metric": self.metric and str(jax.tree.structure(jax.eval_shape(self.metric, params))),
        }

    def extend(self, state: PolicyState, budget: Tally) -> PolicyState:
        return state._replace(budget=budget)

    def migrate(self, fresh: Any, stored: dict[str, Any], oracle: Oracle, params: Tree) -> Any:
        return rebuild(stored.values(), fresh)

    def first_gradient_size(self, state: PolicyState, oracle: Oracle, params: Tree) -> jax.Array:
        return state.coordinates.unit
