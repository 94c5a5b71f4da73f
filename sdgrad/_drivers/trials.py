"""Monte Carlo trials."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from sdgrad import _checks, _compat, _control, _memory
from sdgrad._drivers import placement
from sdgrad._tree import Tree

# `vmap` pays until a chunk's largest array, and the one made from it, fill the device's chunk.
_ARRAYS_AT_ONCE = 2


class Deciles(NamedTuple):
    first: Tree
    median: Tree
    ninth: Tree


def _largest_array(jaxpr: jax.extend.core.Jaxpr) -> int:
    sizes = [_memory.footprint(var.aval) for step in jaxpr.eqns for var in step.outvars]
    return max([1, *sizes, *map(_largest_array, _compat.subjaxprs(jaxpr))])


def _stack(run: Callable[[jax.Array], Tree], keys: jax.Array) -> Tree:
    if len(keys) == 1:
        return jax.tree.map(lambda leaf: leaf[None], run(keys[0]))
    # Under `vmap` the `rbg` kinds draw for all trials from the first one's key.
    one_by_one = "rbg" in str(keys.dtype)
    return jax.lax.map(run, keys) if one_by_one else jax.vmap(run)(keys)


def _spread(run: Callable[[jax.Array], Tree], mesh: Any, keys: jax.Array) -> Tree:
    def share(keys: jax.Array) -> Tree:
        own = keys.reshape(mesh.size, -1)[jax.lax.axis_index(mesh.axis_names)]
        return jax.lax.all_gather(_stack(run, own), mesh.axis_names, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(keys)


@_control.allowing_transfers
def trials(
    run: Callable[[jax.Array], Tree],
    key: jax.Array,
    count: int,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Tree:
    """Stacks `run(jax.random.fold_in(key, i))` for i < count, under `vmap` in chunks.

    Args:
        run: one trial, from a key to any pytree.
        key: a JAX random key.
        count: the number of trials.
        chunk_size: the trials that a device runs at once; by default, as many as pay. It changes
            the results only by rounding.
        mesh: devices to spread the trials over.
        progress: show a bar.

    >>> import jax
    >>> trials(lambda key: jax.random.normal(key, (3,)), jax.random.key(0), 50).shape
    (50, 3)
    """
    count, typed = _checks.count("count", count), _checks.key(key)
    mesh = placement.choose(mesh, None, None)  # type: ignore[assignment]
    raw = typed is not key
    trial = jax.jit(lambda key: run(jax.random.key_data(key) if raw else key))
    if chunk_size is None:
        largest = _largest_array(trial.trace(typed).jaxpr.jaxpr)
        chunk_size = max(_memory.chunk_bytes() // (_ARRAYS_AT_ONCE * largest), 1)
    devices = mesh.size if mesh else 1
    chunks = -(-count // (_checks.count("chunk_size", chunk_size) * devices))
    width = -(-count // (chunks * devices))  # Even chunks waste the least on padding.
    indices = np.minimum(np.arange(chunks * devices * width, dtype=np.int32), count - 1)

    def run_all(mesh: Any, key: jax.Array) -> Tree:
        def chunk(key: jax.Array, part: jax.Array) -> Tree:
            keys = jax.lax.map(lambda index: jax.random.fold_in(key, index), part)
            return _spread(trial, mesh, keys) if mesh else _stack(trial, keys)

        parts = indices.reshape(chunks, -1)
        if _control.is_tracing():
            stacked = jax.lax.map(lambda part: chunk(key, part), parts)
            return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)
        results, compiled = [], jax.jit(chunk, compiler_options=_compat.QUICK_COMPILATION)
        with tqdm(total=count, unit=" trials", disable=not progress) as bar:
            for part in parts:
                results.append(jax.block_until_ready(compiled(key, part)))
                bar.update(min(len(part), count - bar.n))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *results)

    return placement.on_mesh(run_all, mesh, typed)


def deciles(values: Tree) -> Deciles:
    """The first decile, the median and the ninth decile of `values` over trials, its first axis.

    >>> import jax.numpy as jnp
    >>> [round(float(value), 3) for value in deciles(jnp.arange(11.0))]
    [1.0, 5.0, 9.0]
    """
    return Deciles(
        *(
            jax.tree.map(lambda leaf, level=level: jnp.quantile(leaf, level, axis=0), values)
            for level in (0.1, 0.5, 0.9)
        )
    )
