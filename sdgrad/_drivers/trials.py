"""Monte Carlo trials."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from sdgrad import _checks, _compat, _control, _memory
from sdgrad._drivers import sharding
from sdgrad._tree import Tree

# `vmap` pays while a chunk's largest array stays in cache, and only costs memory beyond that.
_CHUNK_BYTES = 2**22


class Deciles(NamedTuple):
    first: Tree
    median: Tree
    ninth: Tree


def _largest_array(jaxpr: jax.extend.core.Jaxpr) -> int:
    sizes = [_memory.footprint(var.aval) for step in jaxpr.eqns for var in step.outvars]
    return max([1, *sizes, *map(_largest_array, _compat.subjaxprs(jaxpr))])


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
    count = _checks.count("count", count)
    devices = 1 if mesh is None else sharding.automatic(mesh).size
    trial = jax.jit(lambda index: run(jax.random.fold_in(key, index)))
    if chunk_size is None:
        largest = _largest_array(trial.trace(np.int32(0)).jaxpr.jaxpr)
        chunk_size = max(_CHUNK_BYTES // largest, 1)
    chunks = -(-count // (_checks.count("chunk_size", chunk_size) * devices))
    width = -(-count // (chunks * devices))  # Even chunks waste the least on padding.

    def chunk(indices: jax.Array) -> Tree:
        if width > 1:
            return jax.vmap(trial)(indices)
        return jax.tree.map(lambda leaf: leaf[None], trial(indices[0]))

    if mesh is not None:
        mesh = sharding.automatic(mesh)
        spec = PartitionSpec(mesh.axis_names)
        chunk = jax.shard_map(chunk, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    compiled = jax.jit(chunk, out_shardings=mesh and NamedSharding(mesh, PartitionSpec()))
    indices = np.minimum(np.arange(chunks * devices * width, dtype=np.int32), count - 1)
    parts = indices.reshape(chunks, -1)
    if _control.is_tracing():
        stacked = jax.lax.map(compiled, parts)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)

    results = []
    with tqdm(total=count, unit=" trials", disable=not progress) as bar:
        for part in parts:
            results.append(jax.block_until_ready(compiled(part)))
            if mesh is not None and mesh.is_multi_process:
                results[-1] = jax.tree.map(lambda leaf: leaf.addressable_data(0), results[-1])
            bar.update(min(len(part), count - bar.n))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *results)


def deciles(values: Tree) -> Deciles:
    """The first decile, the median and the ninth decile over trials, which are the first axis.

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
