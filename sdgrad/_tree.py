"""Arithmetic on pytrees that keeps each leaf's dtype and survives zeros and extreme scales."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

Tree: TypeAlias = Any
Scalar: TypeAlias = jax.Array | float


def size(tree: Tree) -> int:
    return sum(jnp.size(leaf) for leaf in jax.tree.leaves(tree))


def wide_dtype(tree: Tree) -> jnp.dtype:
    """The dtype for scalars drawn from a tree: its widest, and at least float32."""
    double = any(jnp.result_type(leaf) == jnp.float64 for leaf in jax.tree.leaves(tree))
    return jnp.dtype(jnp.float64 if double else jnp.float32)


def like(value: Any, leaf: Any) -> jax.Array:
    return jnp.asarray(value).astype(jnp.result_type(leaf))


def cast_like(tree: Tree, model: Tree) -> Tree:
    return jax.tree.map(like, tree, model)


def widen(tree: Tree) -> Tree:
    """A strongly typed copy in at least float32, fit to accumulate in and to donate."""
    return jax.tree.map(lambda leaf: jnp.array(leaf, dtype=wide_dtype(leaf), copy=True), tree)


def zeros(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, dtype=wide_dtype(leaf)), tree)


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
    dtype = wide_dtype(tree)
    parts = [within(jnp.asarray(x, dtype)) for x in jax.tree.leaves(tree) if jnp.size(x)]
    return functools.reduce(across, parts) if parts else jnp.zeros((), dtype)


def total(tree: Tree) -> jax.Array:
    return _reduce(tree, jnp.sum, jnp.add)


def largest(tree: Tree) -> jax.Array:
    """The largest absolute entry."""
    return _reduce(tree, lambda leaf: jnp.max(jnp.abs(leaf)), jnp.maximum)


def dot(tree: Tree, other: Tree) -> jax.Array:
    # A product and a sum: `vdot` is rounded on GPUs and TPUs, and slower on CPUs.
    return total(jax.tree.map(lambda a, b: a * like(b, a), tree, other))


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
    dtype = wide_dtype(tree)
    parts = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def split(vector: jax.Array, model: Tree) -> Tree:
    """Cuts a flat vector into the shapes of `model`, keeping the vector's dtype."""
    leaves, structure = jax.tree.flatten(model)
    parts, start = [], 0
    for leaf in leaves:
        parts.append(vector[start : start + jnp.size(leaf)].reshape(jnp.shape(leaf)))
        start += jnp.size(leaf)
    return jax.tree.unflatten(structure, parts)
