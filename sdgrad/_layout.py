"""Hashable descriptions of a pytree's parts: per-leaf settings, exempt leaves and groups.

They compare by value, so a geometry or structure that is built twice compiles once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _tree
from sdgrad._tree import Tree


class PerLeaf:
    """A value for each leaf, given as a pytree prefix of the parameters or a function of them."""

    def __init__(self, name: str, values: Tree | Callable[[Tree], Tree]) -> None:
        self.name, self.values = name, values
        leaves, structure = jax.tree.flatten(values)
        self._key = (structure, tuple(map(_fingerprint, leaves)))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PerLeaf) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.values)

    def over(self, params: Tree) -> Tree:
        values = self.values(params) if _is_function(self.values) else self.values
        try:
            return jax.tree.map(lambda v, part: jax.tree.map(lambda _: v, part), values, params)
        except ValueError as error:
            raise ValueError(
                f"{self.name} does not match params; pass one value, or a pytree with the "
                f"structure {jax.tree.structure(params)}."
            ) from error


def _is_function(values: Any) -> bool:
    """Whether this computes the values. An Equinox module that holds them is callable too."""
    leaves = jax.tree.leaves(values)
    partial = isinstance(values, jax.tree_util.Partial)
    return callable(values) and (partial or all(map(callable, leaves)))


def _fingerprint(value: Any) -> Any:
    if callable(value) or isinstance(value, jax.core.Tracer):
        return id(value)
    array = np.asarray(value)
    return array.shape, array.dtype.str, array.tobytes()


NOTHING_EXEMPT = PerLeaf("exempt", False)


def exempt_leaves(exempt: Any) -> PerLeaf:
    if exempt is None:
        return NOTHING_EXEMPT
    marks = jax.tree.leaves(exempt)
    if not _is_function(exempt) and not all(isinstance(mark, bool | np.bool_) for mark in marks):
        raise TypeError(
            f"exempt must hold one bool a leaf, got {exempt!r}; pass a mask as for optax.masked, "
            "e.g. {'weights': False, 'intercept': True}."
        )
    return PerLeaf("exempt", exempt)


def flags(exempt: PerLeaf, tree: Tree) -> np.ndarray:
    """Whether each coordinate of the flattened tree is exempt."""
    sizes = [_tree.size(leaf) for leaf in jax.tree.leaves(tree)]
    return np.repeat(np.array(jax.tree.leaves(exempt.over(tree)), bool), sizes)


def without(exempt: PerLeaf, tree: Tree) -> Tree:
    """The tree with its exempt leaves emptied."""
    return jax.tree.map(
        lambda skip, x: jnp.zeros(0, jnp.result_type(x)) if skip else x, exempt.over(tree), tree
    )


@dataclasses.dataclass(frozen=True)
class Groups:
    """A label for each coordinate, in the order of the flattened pytree."""

    packed: bytes = dataclasses.field(repr=False)
    exempt: PerLeaf = NOTHING_EXEMPT

    @staticmethod
    def of(groups: Tree, exempt: PerLeaf = NOTHING_EXEMPT) -> "Groups":
        parts = [np.ravel(leaf) for leaf in jax.tree.leaves(groups)]
        if not parts or not all(np.issubdtype(p.dtype, np.integer) or not p.size for p in parts):
            raise TypeError("groups must hold integers; pass one integer label a coordinate.")
        return Groups(np.concatenate(parts).astype(np.int64).tobytes(), exempt)

    def labels(self, tree: Tree) -> tuple[np.ndarray, int, int]:
        """Labels from 0, the number of the user's groups, and the number of all groups.

        Each exempt coordinate is a group of its own, numbered after the user's.
        """
        given = np.frombuffer(self.packed, np.int64)
        skipped = flags(self.exempt, tree)
        if given.size == skipped.size:
            given = given[~skipped]
        if given.size != np.sum(~skipped):
            raise ValueError(
                f"groups has {given.size} labels but params has {np.sum(~skipped)} coordinates "
                "to label; pass one integer label for each."
            )
        names, dense = np.unique(given, return_inverse=True)
        labels = np.empty(skipped.size, np.int32)
        labels[~skipped] = dense
        labels[skipped] = names.size + np.arange(np.sum(skipped))
        return labels, names.size, names.size + int(np.sum(skipped))

    def norms(self, tree: Tree) -> jax.Array:
        """The Euclidean norm of every group."""
        labels, _, count = self.labels(tree)
        flat = _tree.flatten(tree)
        flat = jnp.abs(flat) if _tree.is_complex(flat) else flat
        # Each group is scaled by its own largest entry, so small groups do not underflow.
        top = jax.lax.stop_gradient(jax.ops.segment_max(jnp.abs(flat), labels, count))
        unit = flat / _tree.nonzero(top)[labels]
        return top * _tree.root(jax.ops.segment_sum(unit * unit, labels, count))

    def spread(self, values: jax.Array, tree: Tree) -> Tree:
        """Gives each coordinate its group's value."""
        return _tree.split(values[self.labels(tree)[0]], tree)


def as_matrix(leaf: jax.Array) -> jax.Array:
    """The last axis as columns, as for a convolution kernel; a vector as one column."""
    leaf = _tree.gathered(leaf)
    if jnp.ndim(leaf) < 2 or not jnp.size(leaf):
        return jnp.reshape(leaf, (jnp.size(leaf), 1))
    return jnp.reshape(leaf, (-1, jnp.shape(leaf)[-1]))
