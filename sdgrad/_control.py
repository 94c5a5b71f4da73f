"""Control flow under JAX's transformations."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from sdgrad import _compat, _tree
from sdgrad._tree import Tree

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def allowing_transfers(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Exempts a function from `jax.transfer_guard`, which is for transfers made by accident.

    It is for host code whose job is to check arguments, steer a run or store its state.
    """

    @functools.wraps(function)
    def allowed(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return allowed


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Evaluates what is not traced at once, for a check, even inside `jit` or `shard_map`."""
    ambient = jax.sharding.get_abstract_mesh()
    outside = jax.sharding.AbstractMesh((), ()) if ambient.manual_axes else ambient
    with (
        jax.sharding.use_abstract_mesh(outside),
        jax.ensure_compile_time_eval(),
        jax.transfer_guard("allow"),
    ):
        yield


def is_tracing() -> bool:
    """Whether this runs under `jit`, `vmap` or the like, even if no argument is traced."""
    with jax.core.eval_context():
        outermost = _compat.get_opaque_trace_state(convention="nnx")
    return _compat.get_opaque_trace_state(convention="nnx") != outermost


def is_staging() -> bool:
    """Whether this is traced into a program, as under `jit`, and so cannot see any value."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return bool(manual) or isinstance(jax.lax.iota(int, 1), jax.core.Tracer)


@jax.custom_batching.custom_vmap
def _most(value: jax.Array) -> jax.Array:
    return jnp.max(value)


@_most.def_vmap
def _most_rule(size: int, batched: Any, value: jax.Array) -> tuple[jax.Array, bool]:
    return _most(jnp.max(value)), False


def any_trial(flag: jax.Array) -> jax.Array:
    """Whether the flag holds in any trial. The result is not batched, so it can steer a loop."""
    return _most(flag)


def cover(
    count: jax.Array, rows: int, step: Callable[[jax.Array, Tree], Tree], carry: Tree
) -> Tree:
    """Applies `step(first row, carry)` to chunks of `rows` that cover `count`, and perhaps more.

    Under `vmap` every trial takes as many as the longest needs. Stopping each on its own would copy
    the whole carry at every step.
    """
    return jax.lax.fori_loop(0, _most(-(-count // rows)), lambda i, x: step(i * rows, x), carry)


def when(flag: jax.Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`change(tree) if flag else tree`, paid for only if some trial needs it.

    A plain `cond` on a batched flag would run `change` every time.
    """
    return jax.lax.cond(
        any_trial(flag), lambda old: _tree.where(flag, change(old), old), lambda old: old, tree
    )


def choose(flag: jax.Array, rare: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """`rare() if flag else usual()`. Under `vmap`, each is paid for only if some trial needs it."""
    rare, usual = jax.jit(rare), jax.jit(usual)

    def wanted(needed: jax.Array, branch: Any) -> Tree:
        def skip() -> Tree:
            return jax.tree.map(jnp.zeros_like, usual.eval_shape())

        return jax.lax.cond(any_trial(needed), branch, skip)

    return _tree.where(flag, wanted(flag, rare), wanted(~flag, usual))
