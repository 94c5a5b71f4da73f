"""Running a compiled loop: at once under a transformation, and otherwise in short slices.

Between slices Python sees signals, moves the progress bar and saves checkpoints. Every slice is the
same program, so where they fall does not change the result.
"""

import contextlib
import functools
import os
import pathlib
import time
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from sdgrad import _checks, _compat, _control, _memory, _random, _tree
from sdgrad._drivers import feeding, folder, placement, resume, sharding, signals
from sdgrad._drivers.checkpoint import Store, describe
from sdgrad._drivers.hosts import Hosts
from sdgrad._drivers.record import Record
from sdgrad._drivers.result import Result, Status
from sdgrad._drivers.runner import Advance, Runner
from sdgrad._drivers.tally import Tally
from sdgrad._tree import Tree
from sdgrad.oracles import _host
from sdgrad.oracles._base import Oracle, as_oracle

Folder: TypeAlias = str | os.PathLike[str]
UNLIMITED = 2**31 - 1
_SLICE_SECONDS = 0.5
_SLICE_GROWTH = 16  # A short slice is timed badly, so the next is at most this much longer.
# A program of the policy holds about 900 memory maps, and Linux ends a process at 65,530.
_MOST_PROGRAMS = 32
_programs: list[type] = []  # An entry for each that `_slice` has traced and may still hold.


@_control.allowing_transfers
def check_run(params: Tree, key: Any, budget: int) -> tuple[Tree, jax.Array, int]:
    """The arguments that all drivers share, checked and in one form."""
    if params is None or not _tree.size(params):
        raise ValueError("params is missing or empty; pass the starting point, e.g. jnp.zeros(n).")
    _checks.floating(params)
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    return params, _random.words(_checks.key(key)), _checks.count("budget", budget, most=2**60)


def check_metric(metric: Any) -> None:
    if metric is not None and not callable(metric):
        raise TypeError(f"metric must be a function, got {metric!r}; pass metric(params).")


def _full_precision() -> contextlib.AbstractContextManager[Any]:
    """For every product that a run traces. An accelerator's default would floor the error."""
    return jax.default_matmul_precision("highest")


def _begin(runner: Runner, oracle: Oracle, *inputs: Any) -> Any:
    with _full_precision():
        state = runner.start(oracle, *inputs)
    _memory.require("This run's state", 2 * _memory.footprint(state), "use fewer parameters")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


@functools.partial(jax.jit, static_argnums=0)
def _start(runner: Runner, oracle: Oracle, *inputs: Any) -> Any:
    return sharding.apply(functools.partial(_begin, runner), oracle, *inputs)


@functools.partial(jax.jit, static_argnums=0, compiler_options=_compat.QUICK_COMPILATION)
def _slice(runner: Runner, state: Any, oracle: Oracle, work: Any) -> tuple[Any, Any, Result]:
    def advance(oracle: Oracle, state: Any, work: jax.Array) -> tuple[Any, Any, Result]:
        state = runner.advance(state, oracle, work)
        return state, runner.running(state), runner.result(state)

    _programs.append(type(runner))
    with _full_precision():
        return sharding.apply(advance, oracle, state, work)


_clear_slices = _slice.clear_cache  # type: ignore[attr-defined]


def _forget_programs() -> None:
    """Lets a session make any number of different runs."""
    if len(_programs) >= _MOST_PROGRAMS:
        _programs.clear()
        _clear_slices()


def _whole(runner: Runner, oracle: Oracle, *inputs: Any) -> Result:
    state = jax.lax.while_loop(
        lambda state: _control.any_trial(runner.running(state)),
        lambda state: runner.advance(state, oracle, jnp.int32(UNLIMITED)),
        _begin(runner, oracle, *inputs),
    )
    return runner.result(state)


def paced(done: int, began: float) -> int:
    """The work for the next slice, after one that began at that time and has done so much."""
    return int(done * min(_SLICE_SECONDS / max(time.monotonic() - began, 1e-6), _SLICE_GROWTH))


def _in_slices(
    advance: Advance, state: Any, hosts: Hosts, store: Store | None, progress: bool
) -> tuple[Any, Result]:
    state, running, result = advance(state, 0)
    work, drawn, held = 1, state.drawn.exact(), signals.Held()

    def save(store: Store) -> None:
        position = state.drawn.exact()
        store.save(state, Record.of(result, position, not running), position)

    bar = tqdm(
        total=state.budget.exact(),
        initial=drawn,
        unit=" samples",
        unit_scale=True,
        delay=1,
        disable=not progress,
    )
    with bar, held if store else contextlib.nullcontext():
        while running:
            try:
                began = time.monotonic()
                state, running, result = advance(state, work)
                done = state.drawn.exact() - drawn
                drawn += done
                bar.total = state.budget.exact()
                bar.update(done)
                # Hosts must agree on how many all-reduces a slice holds, and on when to stop.
                due = store is not None and hosts.is_first and store.is_due()
                votes = hosts.gather([paced(done, began), due, held.pending])
            except BaseException:
                if store is not None and hosts.is_first:
                    save(store)
                raise
            works, dues, numbers = zip(*votes, strict=True)
            work = min(max(min(works), 1), UNLIMITED)
            if store is not None and (any(dues) or any(numbers) or not running):
                hosts.lead(functools.partial(save, store))
            if any(numbers):
                held.release(max(numbers))
    return state, result


def _run(
    mesh: placement.AnyMesh | None,
    given: Oracle,
    inputs: tuple[Tree, jax.Array, Tally, Tree],
    *,
    runner: Runner,
    hosts: Hosts,
    budget: int,
    path: pathlib.Path | None,
    progress: bool,
    observer: feeding.Observer | None,
) -> Result:
    given, feed = given._detached()
    feeding.check(feed)
    if mesh is None:
        oracle = placed = placement.on_default_device(given._resident())
    else:
        oracle, inputs = sharding.Sharded.of(given, mesh), placement.place(inputs, mesh)
        placed = oracle.inner
    if _control.is_tracing():
        # The runner may close over tracers, which a lasting cache must not hold.
        whole = functools.partial(_whole, runner)
        with _full_precision():
            return jax.jit(lambda *arguments: sharding.apply(whole, *arguments))(oracle, *inputs)

    _forget_programs()
    feeder = None if feed is None else feeding.Feeder(feed, hosts, mesh, budget, observer)

    def advance(state: Any, work: int) -> tuple[Any, Any, Result]:
        if mesh is not None:
            state = placement.place(state, mesh)
        if feeder is not None:
            return feeder.run(compiled, state, oracle, np.int32(work))
        return jax.block_until_ready(_slice(runner, state, oracle, np.int32(work)))

    with contextlib.ExitStack() as stack:
        store = saved = None
        params, key, _, data = inputs
        if path is not None:
            if feeder is not None:
                given = placed = given._opening(feeder.opening())
            store = Store(path)
            hosts.lead(lambda: stack.enter_context(folder.locked(path)))
            own = runner.settings(params, data)  # These depend on `params`, so they come after.
            common = {"budget": budget, "key": describe(key), "params": describe(params)}
            hosts.lead(lambda: store.require({"driver": own["driver"]} | common | own))
            identity = resume.identify(given, placed, params)
            hosts.lead(lambda: store.require(identity))
            saved = hosts.lead(store.load)
        state = _start(runner, oracle, *inputs)
        if saved is not None:
            state = resume.restore(saved, runner, state, oracle, params, lambda s: advance(s, 1)[0])
        step: Advance = advance
        if feeder is not None:
            state = state if mesh is None else placement.place(state, mesh)
            compiled = _slice.lower(runner, state, oracle, np.int32(0)).compile()
            step = feeder.slices(runner, advance)
        state, result = _in_slices(step, state, hosts, store, progress)
    if feeder is not None:
        result = feeder.finish(result)
    if budget > UNLIMITED:
        return result._replace(samples=np.int64(state.drawn.exact()))  # type: ignore[arg-type]
    return result


def checkpoint_path(checkpoint: Folder | None) -> pathlib.Path | None:
    if _control.is_tracing() and checkpoint is not None:
        raise ValueError(
            "checkpoint= cannot be used under jit or vmap; call the driver directly, which "
            "compiles it all the same."
        )
    return None if checkpoint is None else folder.locate(checkpoint)


def raise_if_debugging(result: Result) -> None:
    debugging = jax.config.jax_debug_nans and not _control.is_tracing()  # type: ignore[attr-defined]
    if debugging and int(result.status) == Status.NOT_FINITE:
        raise FloatingPointError(
            f"The run met a NaN or an infinity within {int(result.samples):,} samples; call the "
            "loss on the data directly, where jax.debug_nans can name the operation."
        )


@_control.allowing_transfers
def drive(
    runner: Runner,
    oracle: Oracle,
    params: Tree,
    key: jax.Array,
    budget: int,
    *,
    mesh: Mesh | None,
    checkpoint: Folder | None,
    progress: bool,
    data: Tree = None,
    observer: feeding.Observer | None = None,
) -> Result:
    path = checkpoint_path(checkpoint)
    oracle, inputs = as_oracle(oracle), (_tree.gathered(params), key, Tally.of(budget), data)
    _host.check_integers(oracle)
    home = placement.choose(mesh, oracle, params)
    hosts = Hosts(home if isinstance(home, Mesh) else None)
    run = functools.partial(
        _run,
        runner=runner,
        hosts=hosts,
        budget=budget,
        path=path,
        progress=progress,
        observer=observer,
    )
    # A state may hold NaN for what is not yet known. A NaN that matters shows in the status.
    with jax.debug_nans(False):
        result = placement.on_mesh(run, home, oracle, inputs)
        answer, errors = _tree.sharded_like(result.params, params), result.standard_errors
        errors = None if errors is None else _tree.sharded_like(errors, params)
    raise_if_debugging(result)
    return result._replace(params=answer, standard_errors=errors)
