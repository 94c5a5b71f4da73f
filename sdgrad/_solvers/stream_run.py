"""A run of `recover` or `minimize` on a stream: stages of SGE, and then any Newton rounds."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control
from sdgrad._drivers import checkpoint
from sdgrad._drivers.checkpoint import Saved
from sdgrad._drivers.drive import UNLIMITED
from sdgrad._drivers.result import Result
from sdgrad._drivers.runner import Site
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._migrations import checkpoints
from sdgrad._solvers import history
from sdgrad._solvers.algebra import HOST
from sdgrad._solvers.backend import TRACED, Array, Backend
from sdgrad._solvers.call import Call
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._solvers.history import Entry, Phase, Stages
from sdgrad._solvers.launcher import Launcher
from sdgrad._solvers.stream import Problem, Report, Static, Stream, Usage, kernel
from sdgrad._solvers.streaming_newton.plan import Plan
from sdgrad._solvers.streaming_newton.rounds import Newton
from sdgrad._tree import Tree
from sdgrad.oracles._base import Access, Oracle

# Without a sampler to compile, batches need no coarser grain than this.
_LEAST_UNIT = 4


class State(NamedTuple):
    usage: Usage
    stages: Any
    """None if Newton's working set holds every coordinate."""
    newton: Any
    """None where Newton's method cannot serve."""
    in_newton: Array
    last_row: Array
    history: Stages

    @property
    def drawn(self) -> Tally:
        return self.usage.drawn

    @property
    def budget(self) -> Tally:
        return self.usage.budget


@dataclasses.dataclass(frozen=True, eq=False)
class Runner:
    """A call on a stream, as `drive` takes it."""

    call: Call
    access: Access
    stages: Callable[[Stream], Any] | None
    """Makes the first-order solver, if one runs."""
    plan: Plan | None
    """For streaming Newton, if that runs."""

    def bind(self, backend: Backend, launch: Callable[..., Any], params: Tree, key: Array) -> "Run":
        call, unit, layout = self.call, max(self.access.piece, _LEAST_UNIT), Layout.of(params)
        leaves = (backend.xp.asarray(x, layout.dtype).ravel() for x in jax.tree.leaves(params))
        start, structure = backend.xp.concatenate([*leaves]), call.settings.structure
        problem = Problem(start, key, call.penalty, layout, call.feasible, structure, unit)
        facts = self.access.in_order, call.oracle._with_loss(lambda loss: loss) is not None
        with arithmetic(backend):
            return Run(self, Stream(backend, launch, problem, call.settings.tol, *facts))

    def traced(self, oracle: Oracle, params: Tree, key: jax.Array) -> "Run":
        return self.bind(TRACED, lambda function, *rest: function(oracle, *rest), params, key)

    def whole(self, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally) -> Result:
        run = self.traced(oracle, params, key)
        with arithmetic(TRACED):
            return run.result(run.finish(run.start(budget)))

    def direct(self, site: Site, params: Tree, key: jax.Array) -> "Run":
        return self.bind(HOST, Launcher(site), params, key)

    def settings(self, params: Tree) -> dict[str, Any]:
        return self.call.settings.describe(params, self.call.penalty)

    def first_gradient_size(self, run: "Run", oracle: Oracle, params: Tree, budget: int) -> Array:
        start = params if self.call.settings.structure else run.stream.layout.tree(run.stream.start)
        return checkpoints.first_gradient_size(oracle, start, run.stream.problem.words, budget)


def arithmetic(backend: Backend) -> contextlib.AbstractContextManager[Any]:
    """The settings of a solver's own arithmetic. A NaN that matters shows in the status."""
    if not backend.traced:
        return np.errstate(all="ignore")
    settings = contextlib.ExitStack()
    settings.enter_context(jax.default_matmul_precision("highest"))
    settings.enter_context(jax.numpy_rank_promotion("allow"))
    settings.enter_context(jax.numpy_dtype_promotion("standard"))
    return settings


@kernel
def _measure(_: Oracle, problem: Problem, metric: Static, point: jax.Array) -> Tree:
    return jax.tree.map(jnp.asarray, metric.value(problem.layout.tree(point)))


class Run:
    def __init__(self, runner: Runner, stream: Stream) -> None:
        settings, self.stream, self.backend = runner.call.settings, stream, stream.backend
        self._metric, self._population = settings.metric, runner.access.population
        self._large = (runner.call.budget or 0) > UNLIMITED
        self.newton = runner.plan and Newton(stream, runner.plan)
        self.stages: Any = runner.stages and runner.stages(stream)

    def _counts(self, usage: Usage, answer: Array) -> tuple[Array, Array, Tree]:
        """The first columns of the history."""
        measured = None
        if self._metric is not None:
            measured = self.stream.launch(_measure, Static(self._metric), answer)[1]
        iterations = usage.iterations.astype(np.int32)
        return (
            usage.drawn.report(self._large),
            iterations,
            jax.tree.map(self.stream.xp.asarray, measured),
        )

    def _begin(self, usage: Usage, point: Array) -> State:
        xp, stages, newton = self.stream.xp, self.stages, self.newton
        table = history.begin(*self._counts(usage, point), self.stream.layout.dtype)
        parts = stages and stages.begin(point), newton and newton.begin(point)
        return State(usage, *parts, xp.asarray(stages is None), xp.zeros((), np.int32), table)

    def start(self, budget: Tally) -> State:
        zero = self.stream.xp.zeros((), np.int32)
        with arithmetic(self.backend):
            return _arrays(self._begin(Usage(Tally(zero, zero), budget, zero), self.stream.start))

    def report(self, state: State) -> Report:
        if self.stages is None:
            return state.newton.report
        staged = self.stages.report(state.stages)
        if self.newton is None:
            return staged
        return self.backend.select(state.in_newton, state.newton.report, staged)

    def _record(self, state: State, entry: Entry, report: Report) -> State:
        def add(pair: tuple[Stages, Array]) -> tuple[Stages, Array]:
            row = Stages(*self._counts(state.usage, report.answer), *entry)
            return history.add(*pair, row, merges=state.in_newton)

        table, last = self.backend.when(
            entry.phase != int(Phase.NONE), add, (state.history, state.last_row)
        )
        return state._replace(history=table, last_row=last)

    def _in_stages(self, state: State) -> Array:
        if self.stages is None:
            return ~state.in_newton
        return ~state.in_newton & self.stages.running(state.stages, state.usage)

    def running(self, state: State) -> Array:
        running = self._in_stages(state)
        if self.newton is not None:
            running = running | self.newton.running(state.newton, state.usage)
        return running

    def _advance(self, state: State, left: Callable[[State], Array]) -> State:
        """While `left` samples may be drawn. Under `vmap`, trials keep in step by stages."""
        backend, stages, newton = self.backend, self.stages, self.newton

        def stage(old: State) -> State:
            found, usage, entry = stages.advance(old.stages, old.usage, left(old))
            return self._record(
                old._replace(stages=found, usage=usage), entry, stages.report(found)
            )

        def round_(old: State) -> State:
            assert newton is not None
            found, usage, entry = newton.advance(old.newton, old.usage)
            return self._record(old._replace(newton=found, usage=usage), entry, found.report)

        # Each loop leaves out the other's state, which `vmap` would copy at every step.
        if stages is not None:
            state = backend.while_loop(
                lambda now: self._in_stages(now) & (left(now) > 0),
                stage,
                state._replace(newton=None),
            )._replace(newton=state.newton)
        if newton is None:
            return state
        # A traced run comes here once, when its stages are over.
        if stages is not None and (
            backend.traced or not (state.in_newton or self._in_stages(state))
        ):
            begun = newton.begin(stages.report(state.stages).answer)
            state = state._replace(newton=begun, in_newton=backend.xp.asarray(True))
        return backend.while_loop(
            lambda now: now.in_newton & newton.running(now.newton, now.usage) & (left(now) > 0),
            round_,
            state._replace(stages=None),
        )._replace(stages=state.stages)

    def finish(self, state: State) -> State:
        """A traced run, to its end."""
        return self._advance(state, lambda _: jnp.int32(BASE))

    def advance(self, state: State, work: int) -> tuple[State, Array, Result]:
        """A direct run, for about `work` samples."""
        began = state.drawn
        with arithmetic(self.backend):
            state = _arrays(
                self._advance(state, lambda now: min(work, BASE) - began.short_of(now.drawn))
            )
            return state, self.running(state), self.result(state)

    def reach(self, state: State) -> int:
        if self.newton is not None:
            return self.newton.plan.capacity
        return int(self.stages.reach(state.stages, state.usage))

    def result(self, state: State) -> Result:
        report, layout, usage = self.report(state), self.stream.layout, state.usage
        counts = usage.drawn.report(self._large), usage.iterations, report.status
        samples, iterations, status = map(self.stream.xp.asarray, counts)
        table = history.padded(state.history, state.last_row)
        result = Result(
            layout.tree(report.answer),
            samples,
            iterations.astype(np.int32),
            status.astype(np.int32),
            table,
        )
        return result._replace(standard_errors=layout.tree(report.standard_errors))

    def extend(self, state: State, budget: Tally) -> State:
        """Lets a run go on, unless it has failed or no more rows could help."""
        usage, stages = state.usage._replace(budget=budget), state.stages
        if self.newton is None:
            stages = stages._replace(over=stages.final)
        if self.stages is not None and budget.exact() < state.budget.exact():
            stages = self.stages.shortened(stages, usage)
        return _arrays(state._replace(usage=usage, stages=stages))

    def migrate(self, fresh: State, saved: Saved) -> State:
        """Goes on from a checkpoint's record, or ends as that run had ended."""
        record = checkpoints.record(saved, self._population if self.newton else 0)
        # A larger budget takes a finished run further.
        final = np.asarray(record.finished and saved.settings["budget"] == fresh.budget.exact())
        answer, errors = record.answer.astype(float), record.standard_errors.astype(float)
        report = Report(answer, errors, np.asarray(record.status), final)
        usage = Usage(Tally.of(record.samples), fresh.budget, np.asarray(record.iterations))
        with arithmetic(self.backend):
            state = self._begin(usage, answer)
            if self.stages is not None:
                ended = {"status": report.status, "final": final, "over": final}
                state = state._replace(stages=state.stages._replace(**ended))
            if self.newton is not None:
                newton = self.newton.resumed(state.newton, checkpoints.surrogate(saved))
                state = state._replace(newton=newton._replace(report=report), in_newton=np.True_)
        table = checkpoint.rebuild(record.history, fresh.history)
        return _arrays(state._replace(history=table, last_row=np.sum(table.phase != Phase.NONE)))


def _arrays(state: State) -> State:
    """With no Python numbers, so that it can be stored."""
    if _control.is_tracing():
        return state
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.asarray(x), state)
