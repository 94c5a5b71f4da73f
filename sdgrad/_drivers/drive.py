"""Running a solver: at once under a transformation, and otherwise in short slices.

Between slices Python sees signals, moves the progress bar and saves checkpoints. Where they fall
does not change the result.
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

from sdgrad import _checks, _control, _random, _tree
from sdgrad._drivers import feeding, folder, placement, resume, sharding, signals
from sdgrad._drivers.checkpoint import Store, describe
from sdgrad._drivers.hosts import Hosts
from sdgrad._drivers.record import Record
from sdgrad._drivers.result import Result, Status
from sdgrad._drivers.runner import Advance, Run, Runner, Site
from sdgrad._drivers.tally import Tally
from sdgrad._tree import Tree
from sdgrad.oracles import _host
from sdgrad.oracles._base import Oracle, as_oracle

Folder: TypeAlias = str | os.PathLike[str]
UNLIMITED = 2**31 - 1
_SLICE_SECONDS = 0.5
_SLICE_GROWTH = 16  # A short slice is timed badly, so the next is at most this much longer.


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


def _paced(done: int, began: float) -> int:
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
                votes = hosts.gather([_paced(done, began), due, held.pending])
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


def to_the_end(run: Run, state: Any) -> Any:
    """The last state of a run that is not saved or shown."""
    return _in_slices(run.advance, state, Hosts(None), None, False)[0]


def _run(
    mesh: placement.AnyMesh | None,
    given: Oracle,
    inputs: tuple[Tree, jax.Array, Tally],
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
        return jax.jit(lambda *arguments: sharding.apply(runner.whole, *arguments))(oracle, *inputs)

    feeder = None if feed is None else feeding.Feeder(feed, hosts, mesh, budget, observer)
    with contextlib.ExitStack() as stack:
        store = saved = None
        params, key, _ = inputs
        if path is not None:
            if feeder is not None:
                given = placed = given._opening(feeder.opening())
            store = Store(path)
            hosts.lead(lambda: stack.enter_context(folder.locked(path)))
            own = runner.settings(params)  # These depend on `params`, so they come after.
            common = {"budget": budget, "key": describe(key), "params": describe(params)}
            hosts.lead(lambda: store.require({"driver": own["driver"]} | common | own))
            identity = resume.identify(given, placed, params)
            hosts.lead(lambda: store.require(identity))
            saved = hosts.lead(store.load)
        run = runner.direct(Site(oracle, mesh, feeder.run if feeder else None), params, key)
        state = run.start(Tally.of(budget))
        if saved is not None:
            if saved.format == 1:
                size = runner.first_gradient_size(run, oracle, params, saved.settings["budget"])
                saved.require_first_gradient(size)
            state = resume.restore(saved, run, state)
        advance = run.advance if feeder is None else feeder.slices(run)
        state, result = _in_slices(advance, state, hosts, store, progress)
    result = jax.device_put(result) if mesh is None else placement.place(result, mesh)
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
    observer: feeding.Observer | None = None,
) -> Result:
    path = checkpoint_path(checkpoint)
    oracle, inputs = as_oracle(oracle), (_tree.gathered(params), key, Tally.of(budget))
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
