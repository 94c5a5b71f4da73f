"""A run of `recover` or `minimize`, as the drivers see it: the stages, and then any refinement."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control, _tree
from sdgrad._drivers.checkpoint import Saved, rebuild
from sdgrad._drivers.result import Result
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._migrations import checkpoints
from sdgrad._solvers.record import ROW_GROWTH, ROWS, Entry, Ledger, Phase, Report, Stages
from sdgrad._solvers.settings import Settings
from sdgrad._solvers.stages.averaging import Averager
from sdgrad._solvers.stages.search import Searcher
from sdgrad._solvers.streaming_newton.refinement import Refiner
from sdgrad._tree import Tree
from sdgrad.oracles import Oracle
from sdgrad.penalties import Penalty


class PolicyState(NamedTuple):
    ledger: Ledger
    search: Any
    """The searcher's state, or None if the working set holds every coordinate."""
    refinement: Any
    """A `Refinement`, or None where Newton's method cannot serve."""
    refining: jax.Array
    recorded: jax.Array
    history: Stages

    @property
    def drawn(self) -> Tally:
        return self.ledger.drawn

    @property
    def budget(self) -> Tally:
        return self.ledger.budget


@dataclasses.dataclass(frozen=True)
class Policy:
    """The static settings of a run. The budget is not among them, so another needs no compiling."""

    searcher: Searcher | Averager
    refiner: Refiner | None
    arguments: Settings
    large: bool

    def _measure(self, params: Tree) -> Tree:
        metric = self.arguments.metric
        return jax.tree.map(jnp.asarray, metric(params)) if metric else None

    def start(
        self, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally, penalty: Penalty | None
    ) -> PolicyState:
        count, false, structure = jnp.int32(0), jnp.zeros((), bool), self.arguments.structure
        term, point = (
            self.searcher.feasible.term(_tree.widen(params), penalty),
            _tree.flatten(params),
        )
        point = term.prox(point, jnp.zeros_like(point))
        start = _tree.split(point, params)
        start = _tree.cast_like(structure.project(start) if structure else start, params)
        ledger = Ledger(start, key, Tally(count, count), budget, count, penalty)
        search, refinement, point = None, None, _tree.flatten(start)
        if self.refiner and self.refiner.space(start).fixed:
            refinement = self.refiner.begin(start, point)
        else:
            search = self.searcher.begin(ledger, start)
        if self.refiner and search:
            shapes = jax.eval_shape(self.refiner.begin, start, point)
            refinement = jax.tree.map(jnp.zeros_like, shapes)
        counts = ledger.drawn.report(self.large), count, self._measure(start)
        row = Stages(*counts, count, 0 * point[0], count, count, false)
        history = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], ROWS, 0), row)
        return PolicyState(ledger, search, refinement, jnp.asarray(search is None), count, history)

    def _from_report(self, state: PolicyState, report: Report) -> PolicyState:
        """Begins the later phases at an answer, unless that is final."""
        ledger, search, refinement = state.ledger, None, None
        if state.search is not None:
            search = self.searcher.begin(ledger, ledger.params(report.answer))
            search = search._replace(status=report.status, final=report.final, over=report.final)
        if self.refiner is not None:
            refinement = self.refiner.begin(ledger.start, report.answer)._replace(report=report)
        refining = jnp.asarray(self.refiner is not None)
        return state._replace(search=search, refinement=refinement, refining=refining)

    def report(self, state: PolicyState) -> Report:
        if state.search is None:
            return state.refinement.report
        searched = self.searcher.report(state.search, state.ledger.start)
        if state.refinement is None:
            return searched
        return _tree.where(state.refining, state.refinement.report, searched)

    def _record(self, state: PolicyState, entry: Entry, report: Report) -> PolicyState:
        ledger, history, last = state.ledger, state.history, state.recorded
        samples = ledger.drawn.report(self.large)
        joins = state.refining & (history.phase[last] == int(Phase.REFINE))
        joins &= ledger.drawn.approximate() < ROW_GROWTH * history.samples[last - 1].astype(
            "float32"
        )
        entry = entry._replace(
            batch_size=jnp.minimum(
                entry.batch_size, jnp.where(joins, history.batch_size[last], entry.batch_size)
            ),
            length=entry.length + jnp.where(joins, history.length[last], 0),
        )
        row = Stages(
            samples, ledger.iterations, self._measure(ledger.params(report.answer)), *entry
        )
        place = jnp.minimum(last + (~joins).astype(jnp.int32), ROWS - 1)
        ended = entry.phase != int(Phase.NONE)
        marks = ended & (jnp.arange(ROWS) == place)

        def write(column: jax.Array, value: Any) -> jax.Array:
            value = jnp.broadcast_to(_tree.like(value, column), column.shape)
            return jnp.where(marks.reshape(-1, *[1] * (column.ndim - 1)), value, column)

        history = jax.tree.map(write, history, row)
        return state._replace(recorded=jnp.where(ended, place, last), history=history)

    def _searching(self, state: PolicyState) -> jax.Array:
        if state.search is None:
            return ~state.refining
        return ~state.refining & self.searcher.running(state.search, state.ledger)

    def running(self, state: PolicyState) -> jax.Array:
        running = self._searching(state)
        if self.refiner is not None:
            running |= self.refiner.running(state.refinement, state.ledger)
        return running

    def reach(self, state: PolicyState) -> jax.Array:
        if self.refiner is not None:
            return jnp.int32(self.refiner.capacity)
        return self.searcher.reach(state.search, state.ledger)

    def advance(self, state: PolicyState, oracle: Oracle, work: jax.Array | int) -> PolicyState:
        """Draws about `work` observations. Under `vmap`, trials keep in step by stages."""
        began, searcher, refiner, start = (
            state.drawn,
            self.searcher,
            self.refiner,
            state.ledger.start,
        )

        def left(state: PolicyState) -> jax.Array:
            return jnp.minimum(work, BASE) - began.short_of(state.drawn)

        def search(state: PolicyState) -> PolicyState:
            found, ledger, entry = searcher.advance(oracle, state.search, state.ledger, left(state))
            state = state._replace(search=found, ledger=ledger)
            return self._record(state, entry, searcher.report(found, ledger.start))

        if state.search is not None:
            searched = jax.lax.while_loop(
                lambda old: self._searching(old) & (left(old) > 0),
                search,
                state._replace(refinement=None),
            )
            state = searched._replace(refinement=state.refinement)
        if refiner is None:
            return state

        def refine(state: PolicyState) -> PolicyState:
            found, ledger, entry = refiner.round(oracle, state.refinement, state.ledger)
            return self._record(
                state._replace(refinement=found, ledger=ledger), entry, found.report
            )

        def refining(state: PolicyState) -> jax.Array:
            return (
                state.refining & refiner.running(state.refinement, state.ledger) & (left(state) > 0)
            )

        if state.search is not None:
            due, answer = ~state.refining & ~self._searching(state), self.report(state).answer
            refinement = _control.when(
                due, lambda _: refiner.begin(start, answer), state.refinement
            )
            state = state._replace(refinement=refinement, refining=state.refining | due)
        refined = jax.lax.while_loop(refining, refine, state._replace(search=None))
        return refined._replace(search=state.search)

    def result(self, state: PolicyState) -> Result:
        ledger, report = state.ledger, self.report(state)
        rows, samples = (
            jnp.minimum(jnp.arange(ROWS), state.recorded),
            ledger.drawn.report(self.large),
        )
        counts = jax.tree.map(lambda column: column[rows], state.history[:3])
        history = Stages._make([*counts, *state.history[3:]])
        result = Result(
            ledger.params(report.answer), samples, ledger.iterations, report.status, history
        )
        return result._replace(standard_errors=ledger.params(report.standard_errors))

    def extend(self, state: PolicyState, budget: Tally) -> PolicyState:
        """Lets a run go on, unless it has failed or no more rows could help."""
        ledger, search = state.ledger._replace(budget=budget), state.search
        if self.refiner is None:
            search = search._replace(over=search.final)
        if search is not None:
            shrank = budget.short_of(state.budget) > 0
            search = _tree.where(shrank, self.searcher.shortened(search, ledger), search)
        return state._replace(ledger=ledger, search=search)

    def settings(self, params: Tree, penalty: Penalty | None) -> dict[str, Any]:
        return self.arguments.describe(params, penalty)

    def first_gradient_size(
        self, state: PolicyState, oracle: Oracle, params: Tree, budget: int
    ) -> jax.Array:
        feasible = state.ledger.start if self.arguments.structure is None else params
        return checkpoints.first_gradient_size(oracle, feasible, state.ledger.words, budget)

    def migrate(self, fresh: PolicyState, saved: Saved) -> PolicyState:
        """Goes on from a checkpoint's record, or ends as that run had ended."""
        record = checkpoints.record(saved, self.refiner.population if self.refiner else 0)
        # A larger budget takes a finished run further.
        final = record.finished and saved.settings["budget"] == fresh.budget.exact()
        found = record.answer, record.standard_errors, np.int32(record.status), final
        counts = *Tally.of(record.samples), np.int32(record.iterations)
        high, low, iterations = map(jnp.asarray, counts)
        history = rebuild(record.history, fresh.history)
        state = fresh._replace(
            ledger=fresh.ledger._replace(drawn=Tally(high, low), iterations=iterations),
            recorded=jnp.sum(history.phase != int(Phase.NONE), dtype=jnp.int32),
            history=history,
        )
        state = self._from_report(state, Report(*map(jnp.asarray, found)))
        if not final and saved.arrays.get("refining") and state.refinement is not None:
            # The quadratic surrogate stands for the rows drawn so far, so keep it where it fits.
            state = state._replace(
                refinement=saved.part("refinement", state.refinement) or state.refinement
            )
        return state
