"""Running a compiled loop: at once under a transformation, and otherwise in short slices.

Between slices Python sees Ctrl-C, moves the progress bar and saves checkpoints. Every slice is the
same program, so where they fall does not change the result.
"""

import functools
import os
import time
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from tqdm import tqdm

from sdgrad import _checks, _control, _memory, _random, _tree
from sdgrad._drivers import sharding
from sdgrad._drivers.checkpoint import Store, describe
from sdgrad._drivers.result import Result
from sdgrad._drivers.tally import Tally
from sdgrad._tree import Tree
from sdgrad.oracles._base import Oracle, as_oracle

Folder: TypeAlias = str | os.PathLike[str]
UNLIMITED = 2**31 - 1
_SLICE_SECONDS = 0.5


class Runner(Protocol):
    """A hashable description of a run. Its state has the tallies `drawn` and `budget`."""

    def start(self, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally) -> Any: ...

    def advance(self, state: Any, oracle: Oracle, steps: jax.Array | int) -> Any:
        """Takes about `steps` steps, or fewer if the run ends."""

    def running(self, state: Any) -> jax.Array: ...

    def result(self, state: Any) -> Result: ...

    def settings(self, params: Tree) -> dict[str, Any]:
        """What a checkpoint must have been saved with, by argument name."""

    def first_gradient_size(self, state: Any) -> jax.Array:
        """From the state after one step: a number that tells oracles apart."""


def check_run(params: Tree, key: Any, budget: int) -> tuple[Tree, jax.Array, int]:
    """The arguments that all drivers share, checked and in one form."""
    if params is None or not _tree.size(params):
        raise ValueError("params is missing or empty; pass the starting point, e.g. jnp.zeros(n).")
    _checks.floating(params)
    if jnp.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key) and key.shape == ():
        key = _random.words(key)
    if getattr(key, "shape", None) != (2,) or key.dtype != jnp.uint32:
        raise TypeError(
            f"key must be one JAX random key, got {key!r}; pass jax.random.key(seed), and use "
            "jax.vmap or sdgrad.trials for several."
        )
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    return params, key, _checks.count("budget", budget, most=2**60)


def check_metric(metric: Any) -> None:
    if metric is not None and not callable(metric):
        raise TypeError(f"metric must be a function, got {metric!r}; pass metric(params).")


def _begin(runner: Runner, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally) -> Any:
    state = runner.start(oracle, params, key, budget)
    _memory.require("This run's state", 2 * _memory.footprint(state), "use fewer parameters")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


_start = jax.jit(_begin, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _slice(runner: Runner, state: Any, oracle: Oracle, steps: Any) -> tuple[Any, Any, Result]:
    state = runner.advance(state, oracle, steps)
    return state, runner.running(state), runner.result(state)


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
) -> Result:
    tracing = _control.is_tracing()
    if tracing and checkpoint is not None:
        raise ValueError(
            "checkpoint= cannot be used under jit or vmap; call the driver directly, which "
            "compiles it all the same."
        )
    hosts = mesh is not None and sharding.automatic(mesh).is_multi_process
    store = None
    if checkpoint is not None:
        settings = {"budget": budget, "key": describe(key), "params": describe(params)}
        own = runner.settings(params)  # These depend on `params`, so they are compared after.
        store = Store(checkpoint, {"driver": own["driver"]} | settings | own, shared=hosts)

    oracle, inputs = as_oracle(oracle), (params, key, Tally.of(budget))
    if mesh is not None:
        mesh = sharding.automatic(mesh)
        oracle, inputs = sharding.Sharded.of(oracle, mesh), sharding.place(inputs, mesh)
    if tracing:
        # The runner may close over tracers, which a lasting cache must not hold.
        def whole(oracle: Oracle, *inputs: Any) -> Result:
            return runner.result(runner.advance(_begin(runner, oracle, *inputs), oracle, UNLIMITED))

        return jax.jit(whole)(oracle, *inputs)

    def advance(state: Any, steps: int) -> tuple[Any, Any, Result]:
        if mesh is not None:
            state = sharding.place(state, mesh)
        return jax.block_until_ready(_slice(runner, state, oracle, np.int32(steps)))

    state, running, result = advance(_start(runner, oracle, *inputs), 1)
    if store is not None:
        state, running, result = advance(store.resume(state, runner.first_gradient_size(state)), 0)

    steps = 4
    bar = tqdm(total=budget, unit=" samples", unit_scale=True, delay=1, disable=not progress)
    try:
        while running:
            began = time.monotonic()
            state, running, result = advance(state, steps)
            pace = _SLICE_SECONDS / max(time.monotonic() - began, 1e-6)
            steps = min(max(int(steps * min(pace, 16)), 1), UNLIMITED)
            if hosts:  # They must agree on how many all-reduces a slice holds.
                steps = int(multihost_utils.broadcast_one_to_all(np.int32(steps)))
            if progress:
                bar.update(state.drawn.exact() - bar.n)
            if store is not None and store.is_due():
                store.save(state)
    finally:
        bar.close()
        if store is not None:
            store.save(state)
    if budget > UNLIMITED:
        return result._replace(samples=np.int64(state.drawn.exact()))  # type: ignore[arg-type]
    return result
