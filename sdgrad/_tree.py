"""Arithmetic on pytrees that keeps each leaf's dtype and survives zeros and extreme scales.

A complex entry counts as a pair of real ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Tree: TypeAlias = Any
Scalar: TypeAlias = jax.Array | float


def size(tree: Tree) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def is_complex(tree: Tree) -> bool:
    dtypes = map(jnp.result_type, jax.tree.leaves(tree))
    return any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes)


def wide_dtype(tree: Tree) -> jnp.dtype:
    """The dtype for real scalars drawn from a tree: its widest, and at least float32."""
    dtypes = map(jnp.result_type, jax.tree.leaves(tree))
    double = any(dtype in (jnp.float64, jnp.complex128) for dtype in dtypes)
    return jnp.dtype(jnp.float64 if double else jnp.float32)


def _holding(tree: Tree, real: jnp.dtype) -> jnp.dtype:
    """The dtype of this precision that can hold a tree's entries."""
    return np.promote_types(real, np.complex64) if is_complex(tree) else real


def like(value: Any, leaf: Any) -> jax.Array:
    value = jnp.asarray(value)
    if is_complex(value) and not is_complex(leaf):
        value = value.real
    return value.astype(jnp.result_type(leaf))


def cast_like(tree: Tree, model: Tree) -> Tree:
    return jax.tree.map(like, tree, model)


def _in_wide(make: Callable[..., jax.Array], tree: Tree, real: bool = False) -> Tree:
    def convert(leaf: Any) -> Any:
        dtype = wide_dtype(leaf) if real else _holding(leaf, wide_dtype(leaf))
        if isinstance(leaf, jax.ShapeDtypeStruct):  # Its values are unknown, and stay so.
            return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=leaf.sharding)
        return make(leaf, dtype=dtype)

    return jax.tree.map(convert, tree)


def widen(tree: Tree) -> Tree:
    """A strongly typed copy in at least float32, fit to accumulate in and to donate."""
    return _in_wide(functools.partial(jnp.array, copy=True), tree)


def zeros(tree: Tree, real: bool = False) -> Tree:
    return _in_wide(jnp.zeros_like, tree, real)


def conjugate(tree: Tree) -> Tree:
    """Turns what `jax.grad` gives into the direction of ascent, which optax's updates expect."""
    return jax.tree.map(lambda leaf: jnp.conj(leaf) if is_complex(leaf) else leaf, tree)


def _explicit_sharding(leaf: Any) -> Any:
    """How a leaf is split over a mesh's explicit axes, or None."""
    if not isinstance(leaf, jax.Array) or not any(jax.typeof(leaf).sharding.spec):
        return None
    return jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding


def gathered(tree: Tree) -> Tree:
    """Whole on every device. Under explicit sharding, sorting and factoring need that asked for."""

    def gather(leaf: Any) -> Any:
        split = _explicit_sharding(leaf)
        return jax.sharding.reshard(leaf, split.update(spec=jax.P())) if split else leaf

    return jax.tree.map(gather, tree)


def take_rows(tree: Tree, indices: jax.Array) -> Tree:
    """Rows of each leaf, whole on every device."""

    def take(leaf: Any) -> jax.Array:
        if split := _explicit_sharding(leaf):
            return leaf.at[indices].get(mode="clip", out_sharding=split.update(spec=jax.P()))
        return jnp.take(leaf, indices, 0, mode="clip")

    return jax.tree.map(take, tree)


def sharded_like(tree: Tree, model: Tree) -> Tree:
    """Undoes `gathered`."""

    def shard(leaf: Any, twin: Any) -> Any:
        split = _explicit_sharding(twin)
        return jax.sharding.reshard(leaf, split) if split else leaf

    return jax.tree.map(shard, tree, model)


def scale(factor: Scalar, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: like(factor, leaf) * leaf, tree)


def add(tree: Tree, other: Tree, factor: Scalar = 1.0) -> Tree:
    """tree + factor·other, in the dtypes of `tree`."""
    return jax.tree.map(lambda a, b: a + like(factor, a) * like(b, a), tree, other)


def subtract(tree: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a - like(b, a), tree, other)


def mix(start: Tree, end: Tree, weight: Scalar) -> Tree:
    """(1 - weight)·start + weight·end, exact where the two agree."""
    return add(start, subtract(cast_like(end, start), start), weight)


def where(condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, like(a, b), b), chosen, otherwise)


def _reduce(tree: Tree, within: Callable[..., jax.Array], across: Callable[..., Any]) -> jax.Array:
    dtype, leaves = wide_dtype(tree), jax.tree.leaves(tree)
    parts = [within(jnp.asarray(x, _holding(x, dtype))) for x in leaves if jnp.size(x)]
    return functools.reduce(across, parts) if parts else jnp.zeros((), dtype)


def total(tree: Tree) -> jax.Array:
    return _reduce(tree, jnp.sum, jnp.add)


def largest(tree: Tree) -> jax.Array:
    """The largest absolute entry."""
    return _reduce(tree, lambda leaf: jnp.max(jnp.abs(leaf)), jnp.maximum)


def dot(tree: Tree, other: Tree) -> jax.Array:
    def product(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.real(jnp.conj(a) * like(b, a)) if is_complex(a) else a * like(b, a)

    # A product and a sum: `vdot` is rounded on GPUs and TPUs, and slower on CPUs.
    return total(jax.tree.map(product, tree, other))


def is_finite(tree: Tree) -> jax.Array:
    # Zero times anything finite is zero; a float sum is much faster than a boolean reduction.
    return total(scale(0.0, tree)) == 0


def nonzero(value: jax.Array) -> jax.Array:
    """The value, or 1 in place of 0: a divisor for when the numerator vanishes with it."""
    return jnp.where(value == 0, jnp.ones_like(value), value)


def root(value: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(value == 0, jnp.zeros_like(value), jnp.sqrt(nonzero(value)))


def divide(tree: Tree, divisor: jax.Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf / nonzero(like(divisor, leaf)), tree)


def norm(tree: Tree) -> jax.Array:
    """The Euclidean norm, scaled so that no square overflows."""
    top = jax.lax.stop_gradient(largest(tree))
    unit = divide(tree, top)
    return top * root(dot(unit, unit))


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """A product at full precision: the default on GPUs and TPUs would floor the error."""
    return jnp.matmul(left, right, precision="highest")


def flatten(tree: Tree) -> jax.Array:
    dtype = _holding(tree, wide_dtype(tree))
    parts = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(gathered(tree))]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def split(vector: jax.Array, model: Tree) -> Tree:
    """Cuts a flat vector into the shapes of `model`, keeping the vector's dtype."""
    leaves, structure = jax.tree.flatten(model)
    parts, start = [], 0
    for leaf in leaves:
        parts.append(vector[start : start + size(leaf)].reshape(np.shape(leaf)))
        start += size(leaf)
    return sharded_like(jax.tree.unflatten(structure, parts), model)
