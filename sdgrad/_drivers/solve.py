"""Running a given optimizer on an oracle, as one compiled loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from sdgrad import _checks, _compat, _control, _memory
from sdgrad._drivers import drive, forward_mode, optimizers, placement, sharding
from sdgrad._drivers.checkpoint import Saved
from sdgrad._drivers.loop import Loop, SolveState
from sdgrad._drivers.result import Result
from sdgrad._drivers.runner import Site
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._methods import restart
from sdgrad._tree import Tree
from sdgrad.oracles._base import Oracle

# A program holds up to a few hundred memory maps, and Linux ends a process at 65,530.
_MOST_PROGRAMS = 32
_programs: list[None] = []  # An entry for each that `_slice` has traced and may still hold.


def _begin(loop: Loop, *inputs: Any) -> SolveState:
    state = loop.start(*inputs)
    _memory.require("This run's state", 2 * _memory.footprint(state), "use fewer parameters")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


# An accelerator's default precision would floor the error.
_full_precision = functools.partial(jax.default_matmul_precision, "highest")


@functools.partial(jax.jit, static_argnums=0)
def _start(loop: Loop, oracle: Oracle, *inputs: Any) -> SolveState:
    with _full_precision():
        return sharding.apply(lambda _, *inputs: _begin(loop, *inputs), oracle, *inputs)


@functools.partial(jax.jit, static_argnums=0, compiler_options=_compat.QUICK_COMPILATION)
def _slice(loop: Loop, state: SolveState, oracle: Oracle, work: Any) -> tuple[Any, Any, Result]:
    def advance(oracle: Oracle, state: SolveState, work: jax.Array) -> tuple[Any, Any, Result]:
        state = loop.advance(state, oracle, work)
        return state, loop.running(state), loop.result(state)

    _programs.append(None)
    with _full_precision():
        return sharding.apply(advance, oracle, state, work)


_clear_slices = _slice.clear_cache  # type: ignore[attr-defined]
_reach, _extend = (jax.jit(method, static_argnums=0) for method in (Loop.reach, Loop.extend))


class _Slices:
    """A direct call. Every slice is the same program."""

    def __init__(self, loop: Loop, site: Site, params: Tree, key: jax.Array) -> None:
        if len(_programs) >= _MOST_PROGRAMS:
            _programs.clear()
            _clear_slices()
        self._loop, self._site, self._inputs = loop, site, (params, key)
        self._compiled: Any = None

    def start(self, budget: Tally) -> SolveState:
        return _start(self._loop, self._site.oracle, *self._inputs, budget)

    def advance(self, state: SolveState, work: int) -> tuple[Any, Any, Result]:
        oracle, mesh, serve = self._site
        arguments = state if mesh is None else placement.place(state, mesh), oracle, np.int32(work)
        if serve is None:
            return jax.block_until_ready(_slice(self._loop, *arguments))
        self._compiled = self._compiled or _slice.lower(self._loop, *arguments).compile()
        return serve(self._compiled, *arguments)

    def reach(self, state: SolveState) -> int:
        return int(_reach(self._loop, state))

    def extend(self, state: SolveState, budget: Tally) -> SolveState:
        return _extend(self._loop, state, budget)

    def migrate(self, fresh: SolveState, saved: Saved) -> SolveState:
        return self._loop.migrate(fresh, saved)


@dataclasses.dataclass(frozen=True)
class _Runner:
    loop: Loop

    def whole(self, oracle: Oracle, *inputs: Any) -> Result:
        with _full_precision():
            state = jax.lax.while_loop(
                lambda state: _control.any_trial(self.loop.running(state)),
                lambda state: self.loop.advance(state, oracle, jnp.int32(drive.UNLIMITED)),
                _begin(self.loop, *inputs),
            )
            return self.loop.result(state)

    def direct(self, site: Site, params: Tree, key: jax.Array) -> _Slices:
        return _Slices(self.loop, site, params, key)

    def settings(self, params: Tree) -> dict[str, Any]:
        return self.loop.settings(params)

    def first_gradient_size(self, run: Any, oracle: Oracle, params: Tree, budget: int) -> jax.Array:
        return run.advance(run.start(Tally.of(budget)), 1)[0].watch.opening


def _first_batch(opt: optax.GradientTransformationExtraArgs, params: Tree) -> int | None:
    """The first stage's batch size, unless it is traced."""
    with _control.eagerly():
        state = optimizers.init(opt, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), params))
        if not restart.stage_batch_sizes(state):
            raise ValueError(
                "batch_size is missing; pass it to solve, or by stage to restart, multistage_sge, "
                "sge_sr or smd_sr."
            )
        first = restart.batch_size(state)
    return None if isinstance(first, jax.core.Tracer) else int(first)


@_control.allowing_transfers
def solve(
    opt: optax.GradientTransformation,
    oracle: Oracle,
    params: Tree,
    *,
    key: jax.Array,
    budget: int,
    batch_size: int | None = None,
    metric: Callable[[Tree], Tree] | None = None,
    records: int = 100,
    mesh: Mesh | None = None,
    checkpoint: drive.Folder | None = None,
    progress: bool = False,
) -> Result:
    """Runs an optax transformation on an oracle until no further batch fits in the budget.

    The run compiles once, however its batch grows, and works under `jit` and `vmap`. Its last step
    ends the current stage, so a sparse method returns a sparse answer.

    Args:
        opt: any optax transformation. One that needs `value` or `value_fn` gets the loss on the
            step's batch. The answer of `optax.lookahead` is its slow weights.
        oracle: from `sdgrad.oracles` or `sdgrad.problems`.
        params: the starting point.
        key: a JAX random key.
        budget: the most observations to draw.
        batch_size: observations a step. By default, what `opt`'s stages ask for.
        metric: a function of the answer, recorded in `result.history.metric`.
        records: the history's rows, besides the one for the start. Shorter runs record every step.
        mesh: devices to spread each batch over.
        checkpoint: a folder to save to and resume from, also with a larger budget.
        progress: show a bar if the run takes over a second (not under `jit` or `vmap`).

    Returns:
        A `Result`. After a NaN or a divergence its status says so, and it holds the last good
        iterate.

    >>> import jax, jax.numpy as jnp, sdgrad
    >>> problem = sdgrad.problems.sparse_glr(jax.random.key(0), n=1000, s=5, noise=0.01)
    >>> opt = sdgrad.sge_sr(10.0, sdgrad.sparsity.top_k(5), every=20)
    >>> result = solve(
    ...     opt, problem.oracle, jnp.zeros(1000),
    ...     key=jax.random.key(1), budget=10_000, batch_size=50,
    ... )
    >>> result.message, bool(problem.error(result.params) < 0.01)
    ('spent the budget', True)
    """
    method = restart.check_transformation(opt)
    if isinstance(params, optax.LookaheadParams):
        params = params.slow
    params, key, budget = drive.check_run(params, key, budget)
    if batch_size is not None:
        batch_size = _checks.count("batch_size", batch_size, most=BASE)
    first = batch_size or _first_batch(method, params) or 1
    if budget < first:
        raise ValueError(
            f"budget ({budget}) is less than one batch ({first}); raise budget or lower batch_size."
        )
    drive.check_metric(metric)
    # Later batches are usually multiples of the first; small pieces make up any other size.
    pieces = (first * max(256 // first, 1), first, min(first, 8), 1)
    records = _checks.count("records", records)
    runner = _Runner(Loop(method, batch_size, pieces, metric, records, budget > drive.UNLIMITED))
    result = drive.drive(
        runner, oracle, params, key, budget, mesh=mesh, checkpoint=checkpoint, progress=progress
    )
    return forward_mode.only(result) if _control.is_tracing() else result
