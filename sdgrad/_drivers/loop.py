"""The loop of `solve`: an optimizer's steps, the history, and the watch for divergence."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sdgrad import _control, _tree
from sdgrad._drivers import fingerprint, optimizers
from sdgrad._drivers.checkpoint import Saved, pattern, rebuild, sketch
from sdgrad._drivers.result import History, Result, Status
from sdgrad._drivers.tally import Tally
from sdgrad._methods import restart, states
from sdgrad._methods.gradients import extrapolate
from sdgrad._tree import Tree
from sdgrad.oracles._base import Oracle, Size

# A run has diverged if its last few gradients are all this much larger than those it began with.
_GROWTH, _STREAK = 100.0, 3
# "Began with" spans this many observations, so that one lucky row cannot set the bar.
_OPENING_SAMPLES = 16
# Keeps a row of the history that falls on a batch's end from hanging on rounding.
_MARK_MARGIN = 1e-6
# Steps enough to pass through several stages of a typical schedule.
_REHEARSED_STEPS = 512


class Watch(NamedTuple):
    """What tells a failed run from a sound one."""

    good: Tree
    """The last answer that was finite and had no outsized gradient."""
    opening: jax.Array
    """The largest gradient entry at the start."""
    streak: jax.Array
    """Outsized gradients in a row."""
    broken_at: tuple[Tally, jax.Array]
    """The samples and iterations up to the last step that began from a finite answer."""
    broken: jax.Array


class SolveState(NamedTuple):
    params: Tree
    opt_state: optax.OptState
    key: jax.Array
    drawn: Tally
    budget: Tally
    iterations: jax.Array
    watch: Watch
    recorded: jax.Array
    history: History
    paced_batch: jax.Array
    """The largest batch since the last time that it fell below half of this."""


def query(
    oracle: Oracle, key: jax.Array, opt_state: optax.OptState, params: Tree, size: Size
) -> Tree:
    """What `sdgrad.grad` would give the optimizer, on a fresh batch."""
    lookbacks = states.lookbacks(opt_state)
    if not lookbacks:
        return oracle.gradient(key, [params], [1.0], size)
    points = [params, states.recall(lookbacks, params)]
    alpha, previous = lookbacks[0]
    if all(twin is not None for twin in states.owned(previous, params)):
        return oracle.gradient(key, points, [1 + alpha, -alpha], size)
    # Leaves differ in their weights. Mapping over the weights alone draws the batch only once.
    weigh = jax.vmap(lambda weights: oracle.gradient(key, points, list(weights), size))
    both = weigh(jnp.eye(2, dtype=alpha.dtype))
    now, earlier = (jax.tree.map(operator.itemgetter(index), both) for index in range(2))
    return extrapolate(now, earlier, lookbacks)


def _batch_loss(oracle: Oracle, key: jax.Array, size: Size, params: Tree) -> jax.Array:
    """The loss on the batch that `key` draws. It has a first derivative."""
    # The gradient of s·loss in s is the loss, so one question gives both.
    scaled = oracle._with_loss(lambda loss: lambda pair, batch: pair[0] * loss(pair[1], batch))
    if scaled is None:
        raise TypeError(
            "opt needs the loss's value, but this oracle gives only gradients; build it with "
            "from_loss or from_arrays, or choose an optimizer that needs no value."
        )

    def both(point: Tree) -> tuple[jax.Array, Tree]:
        return scaled.gradient(key, [(jnp.ones((), _tree.wide_dtype(point)), point)], [1.0], size)

    def with_derivative(points: tuple[Tree], tangents: tuple[Tree]) -> tuple[jax.Array, jax.Array]:
        value, gradient = both(*points)
        return value, _tree.dot(gradient, *tangents)

    loss = jax.custom_jvp(lambda point: both(point)[0])
    loss.defjvp(with_derivative)
    return loss(params)


@dataclasses.dataclass(frozen=True)
class Loop:
    opt: optax.GradientTransformationExtraArgs
    batch: int | None
    pieces: tuple[int, ...]
    metric: Callable[[Tree], Tree] | None
    records: int
    large: bool

    def _size(self, opt_state: optax.OptState) -> Size:
        return self.batch or restart.batch_size(opt_state)

    def _answer(self, state: SolveState) -> tuple[Tree, jax.Array]:
        answer, watch = states.eval_params(state.opt_state, state.params), state.watch
        broken = watch.broken | ~_tree.is_finite(answer)
        diverged = (watch.streak >= jnp.clip(state.iterations - 1, 1, _STREAK)) | (
            broken & (watch.streak > 0)
        )
        status = jnp.where(broken, int(Status.NOT_FINITE), int(Status.FINISHED))
        status = jnp.where(diverged, int(Status.DIVERGED), status).astype(jnp.int32)
        return _tree.where(broken | diverged, watch.good, answer), status

    def _row(self, state: SolveState) -> History:
        drawn, iterations = state.watch.broken_at
        metric = self.metric(self._answer(state)[0]) if self.metric else None
        return History(drawn.report(self.large), iterations, jax.tree.map(jnp.asarray, metric))

    def start(self, params: Tree, key: jax.Array, budget: Tally) -> SolveState:
        zero = jnp.zeros((), jnp.int32)
        drawn, opening = Tally(zero, zero), jnp.zeros((), _tree.wide_dtype(params))
        watch = Watch(params, opening, zero, (drawn, zero), jnp.zeros((), bool))
        opt_state = optimizers.init(self.opt, params)
        empty = History(zero, zero, None)
        state = SolveState(params, opt_state, key, drawn, budget, zero, watch, zero, empty, zero)
        history = jax.tree.map(lambda x: jnp.repeat(x[None], self.records + 1, 0), self._row(state))
        return state._replace(history=history)

    def reach(self, state: SolveState) -> jax.Array:
        return jnp.asarray(self._size(state.opt_state))

    def _affordable(self, state: SolveState) -> jax.Array:
        return state.drawn.short_of(state.budget) >= self._size(state.opt_state)

    def running(self, state: SolveState) -> jax.Array:
        # A failed trial runs on with the others, unseen. Stopping it alone would make each
        # trial's step count its own, and a batched count turns every branch into a select.
        return self._affordable(state) & _control.any_trial(~state.watch.broken)

    def _step(self, oracle: Oracle, state: SolveState) -> SolveState:
        size, watch = self._size(state.opt_state), state.watch
        key = state.drawn.key(state.key)
        gradient = _tree.cast_like(
            query(oracle, key, state.opt_state, state.params, size), state.params
        )
        drawn, iterations = state.drawn.plus(size), optax.safe_increment(state.iterations)

        answer = states.eval_params(state.opt_state, state.params)
        broken = watch.broken | ~_tree.is_finite(answer)
        peak = _tree.largest(gradient)
        early = (state.drawn.high == 0) & (state.drawn.low < _OPENING_SAMPLES)
        opens = (early | (watch.opening == 0)) & jnp.isfinite(peak)
        outsized = (peak > _GROWTH * watch.opening) & (watch.opening > 0)
        outsized |= jnp.isnan(peak) & (watch.streak > 0)
        watch = Watch(
            good=_tree.where(broken | outsized, watch.good, answer),
            opening=jnp.where(opens & ~outsized, jnp.maximum(watch.opening, peak), watch.opening),
            streak=jnp.where(broken, watch.streak, jnp.where(outsized, watch.streak + 1, 0)),
            broken_at=_tree.where(broken, watch.broken_at, (drawn, iterations)),
            broken=broken,
        )

        last = drawn.short_of(state.budget) < size
        loss = functools.partial(_batch_loss, oracle, key, size)
        params, opt_state = optimizers.step(
            self.opt, gradient, state.opt_state, state.params, loss, last
        )
        return state._replace(
            params=params,
            opt_state=opt_state,
            drawn=drawn,
            iterations=iterations,
            watch=watch,
            paced_batch=jnp.where(self._shrank(state), size, jnp.maximum(state.paced_batch, size)),
        )

    def _shrank(self, state: SolveState) -> jax.Array:
        """Whether the next batch is so much smaller that the same work would take far longer."""
        return self._size(state.opt_state) < state.paced_batch // 2

    def _mark(self, budget: Tally, row: jax.Array) -> jax.Array:
        """The samples at which a row of the history is due."""
        # Rows lie closer together early on, where small batches make many iterations.
        mark = budget.approximate() * (row.astype(jnp.float32) / self.records) ** 2
        return mark * (1 - _MARK_MARGIN)

    def advance(self, state: SolveState, oracle: Oracle, work: jax.Array) -> SolveState:
        oracle = oracle._in_pieces(self.pieces)

        def has_work(carry: tuple[SolveState, jax.Array]) -> jax.Array:
            return self.running(carry[0]) & (carry[1] > 0)

        def segment(carry: tuple[SolveState, jax.Array]) -> tuple[SolveState, jax.Array]:
            row = carry[0].recorded + 1
            mark = self._mark(carry[0].budget, row)

            def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                state = self._step(oracle, carry[0])
                left = carry[1] - self._size(carry[0].opt_state)
                due = (state.drawn.approximate() >= mark) & (row < self.records)
                return state, jnp.where(_control.any_trial(self._shrank(state)), 0, left), due

            state, left, due = jax.lax.while_loop(
                lambda inner: has_work(inner[:2]) & ~inner[2], step, (*carry, jnp.zeros((), bool))
            )
            history = jax.tree.map(
                lambda all_, x: all_.at[row].set(x), state.history, self._row(state)
            )
            return state._replace(
                history=history, recorded=jnp.where(due, row, state.recorded)
            ), left

        # The first small batch is a slice of its own, from which the next is paced afresh.
        work = jnp.where(_control.any_trial(self._shrank(state)), jnp.minimum(work, 1), work)
        return jax.lax.while_loop(has_work, segment, (state, work))[0]

    def result(self, state: SolveState) -> Result:
        answer, status = self._answer(state)
        rows = jnp.minimum(jnp.arange(self.records + 1), _last_row(state.history))
        drawn, iterations = state.watch.broken_at
        history = jax.tree.map(lambda column: column[rows], state.history)
        return Result(answer, drawn.report(self.large), iterations, status, history)

    def extend(self, state: SolveState, budget: Tally) -> SolveState:
        """Thins the history to the rows that the new budget would have recorded."""
        rows, old = jnp.arange(self.records + 1), state.history
        last = _last_row(old)
        samples = jnp.where(rows <= last, old.samples.astype(jnp.float32), jnp.inf)
        earliest = jnp.searchsorted(samples, self._mark(budget, rows))
        sources = rows + jax.lax.cummax(earliest - rows)  # No row serves twice.
        recorded = jnp.sum((sources <= last) & (rows < self.records), dtype=jnp.int32) - 1
        history = jax.tree.map(lambda column: column[jnp.minimum(sources, last)], old)
        iterations = jnp.where(rows <= recorded + 1, history.iterations, 0)
        history = history._replace(iterations=iterations)
        return state._replace(budget=budget, recorded=recorded, history=history)

    def settings(self, params: Tree) -> dict[str, Any]:
        rehearsal = (params, pattern(params))
        return {
            "driver": "solve",
            "batch_size": self.batch,
            "records": self.records,
            "metric": self.metric and str(jax.tree.structure(jax.eval_shape(self.metric, params))),
            "metric function": self.metric and fingerprint.traced(self.metric, params),
            "opt": [x for part in _rehearse(self.opt, *rehearsal) for x in sketch(part)],
            "opt function": fingerprint.traced(functools.partial(_rehearse, self.opt), *rehearsal),
        }

    def migrate(self, fresh: SolveState, saved: Saved) -> SolveState:
        added = [np.asarray(fresh.paced_batch)] if saved.format == 1 else []
        return rebuild([*saved.arrays.values(), *added], fresh)


def _last_row(history: History) -> jax.Array:
    return jnp.where(history.iterations > 0, jnp.arange(len(history.iterations)), 0).max()


@functools.partial(jax.jit, static_argnums=0)
def _rehearse(opt: optax.GradientTransformationExtraArgs, params: Tree, shape: Tree) -> Tree:
    """An optimizer's moves and batches on made-up gradients."""

    def step(carry: tuple[Tree, Any], t: jax.Array) -> tuple[tuple[Tree, Any], Any]:
        params, state = carry
        gradient = _tree.cast_like(_tree.scale(1.5 + jnp.sin(t), shape), params)
        updates, state = optimizers.update(opt, gradient, state, params, optimizers.made_up_loss)
        sizes = sum(size.astype(jnp.float32) for size in restart.stage_batch_sizes(state))
        moves = jnp.nan_to_num(_tree.norm(updates), nan=jnp.inf, posinf=jnp.inf)
        return (optax.apply_updates(params, updates), state), (moves, sizes)

    times = jnp.arange(_REHEARSED_STEPS, dtype=jnp.float32)
    return jax.lax.scan(step, (params, optimizers.init(opt, params)), times)[1]
