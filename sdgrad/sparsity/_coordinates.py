"""Sparsity in coordinates and in groups of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from sdgrad import _checks, _layout, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.geometry import Geometry, l1
from sdgrad.geometry._group import Group
from sdgrad.sparsity._base import Structure


def _mark_largest(magnitudes: jax.Array, most: int, keep: Scalar, floor: Scalar) -> jax.Array:
    # Marking by index, not by threshold, keeps ties from exceeding the count. A NaN is kept in
    # sight rather than dropped.
    values, indices = jax.lax.top_k(magnitudes, min(most, magnitudes.size))
    wanted = (jnp.arange(values.size) < keep) & ~(values <= _tree.like(floor, values))
    return jnp.zeros(magnitudes.size, bool).at[indices].set(wanted)


class _Masking(Structure):
    """A structure whose supports are boolean masks."""

    scalable = True

    def restrict(self, support: Tree, vector: Tree) -> Tree:
        return jax.tree.map(lambda mask, leaf: jnp.where(mask, leaf, 0.0), support, vector)


@dataclasses.dataclass(frozen=True)
class TopK(_Masking):
    level: int
    exempt: _layout.PerLeaf

    @property
    def geometry(self) -> Geometry:
        return l1()

    def support(self, point: Tree, most: int, keep: Scalar, floor: Scalar) -> Tree:
        counted = _layout.without(self.exempt, point)
        marks = _mark_largest(jnp.abs(_tree.flatten(counted)), most, keep, floor)
        return jax.tree.map(
            lambda skip, leaf, mask: jnp.ones_like(leaf, bool) if skip else mask,
            self.exempt.over(point),
            point,
            _tree.split(marks, counted),
        )

    def check(self, params: Tree) -> None:
        _checks.count("s", self.level, most=_tree.size(_layout.without(self.exempt, params)))


@dataclasses.dataclass(frozen=True)
class TopGroups(_Masking):
    level: int
    groups: _layout.Groups

    @property
    def geometry(self) -> Geometry:
        return Group(None, self.groups)

    def support(self, point: Tree, most: int, keep: Scalar, floor: Scalar) -> Tree:
        _, counted, count = self.groups.labels(point)
        marks = _mark_largest(self.groups.norms(point)[:counted], most, keep, floor)
        return self.groups.spread(jnp.pad(marks, (0, count - counted), constant_values=True), point)

    def check(self, params: Tree) -> None:
        _checks.count("s", self.level, most=self.groups.labels(params)[1])


def top_k(s: int, *, exempt: Any = None) -> Structure:
    """Keeps the `s` entries of largest modulus in a whole pytree; on ties, the first.

    Args:
        s: the most non-zero entries.
        exempt: leaves that are neither counted nor zeroed, such as an intercept. As for
            `optax.masked`: a pytree prefix of bools, or a function that returns one.

    >>> import jax.numpy as jnp
    >>> top_k(2).project(jnp.array([1.0, -3.0, 0.5, 2.0])).tolist()
    [0.0, -3.0, 0.0, 2.0]
    """
    return TopK(_checks.count("s", s), _layout.exempt_leaves(exempt))


def top_groups(s: int, groups: Tree, *, exempt: Any = None) -> Structure:
    """Keeps the `s` groups of largest Euclidean norm.

    Args:
        s: the most non-zero groups.
        groups: an integer label for each coordinate. Exempt leaves need none.
        exempt: as in `top_k`.

    >>> import jax.numpy as jnp
    >>> top_groups(1, [0, 0, 1]).project(jnp.array([2.0, 2.0, 2.5])).tolist()
    [2.0, 2.0, 0.0]
    """
    labels = _layout.Groups.of(groups, _layout.exempt_leaves(exempt))
    return TopGroups(_checks.count("s", s), labels)
