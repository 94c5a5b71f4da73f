"""The subspace on which Newton's method works: the answer's atoms, and the likeliest others.

A working set has a fixed number of slots, one for each coefficient. Exempt coefficients, and all
those of a dense problem, have slots that belong to no atom.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from sdgrad import _layout, _tree
from sdgrad._tree import Tree, matmul
from sdgrad.sparsity import Structure
from sdgrad.sparsity._coordinates import TopGroups, TopK
from sdgrad.sparsity._low_rank import LowRank

# Beside the level's atoms there is room for this share more, and for this many coefficients.
SPARE_SHARE, SPARE_SLOTS = 0.125, 16
# Up to this size every coordinate has a slot, which also finds atoms that hide each other.
ALL_SLOTS = 128
# The chance that any atom of pure noise is significant among all. A stricter level would lose
# more in weak atoms than it saves in false ones.
FALSE_ATOMS = 0.1
# The chance that such an atom is significant again, on the rows drawn since it was given a slot.
FALSE_REPEAT = 0.01


class Atoms(NamedTuple):
    """The atoms in a working set."""

    slots: jax.Array
    """Each atom's slots, padded with the number of slots."""
    bar: jax.Array
    """The χ² at which it stands out among all atoms."""
    repeat_bar: jax.Array
    """The χ² that confirms an atom which has stood out before."""


@dataclasses.dataclass(frozen=True, eq=False)
class Span:
    """Some coordinates, after turning each matrix leaf by a pair of orthogonal matrices."""

    index: jax.Array
    """Each slot's coordinate, or the number of coordinates if it is not in use."""
    model: Tree
    turns: Tree = None

    @property
    def coordinates(self) -> int | None:
        return len(self.index) if self.turns is None else None

    def _turn(self, vector: jax.Array, back: bool) -> jax.Array:
        if self.turns is None:
            return vector
        leaves = jax.tree.leaves(_tree.split(vector, self.model))
        for place, (left, right) in self.turns.items():
            left, right = (left.T, right.T) if back else (left, right)
            leaves[place] = matmul(matmul(left, _layout.as_matrix(leaves[place])), right)
        return _tree.flatten(leaves)

    def lift(self, coefficients: jax.Array) -> jax.Array:
        empty = jnp.zeros(_tree.size(self.model), coefficients.dtype)
        return self._turn(empty.at[self.index].set(coefficients, mode="drop"), False)

    def reduce(self, vector: jax.Array) -> jax.Array:
        return self._turn(vector, True).at[self.index].get(mode="fill", fill_value=0)

    def gram(self, diagonal: jax.Array) -> jax.Array:
        if self.turns is None:
            return jnp.diag(self.reduce(diagonal))
        units = jnp.eye(len(self.index), dtype=diagonal.dtype)
        return jax.vmap(lambda unit: self.reduce(diagonal * self.lift(unit)))(units)


@dataclasses.dataclass(frozen=True, eq=False)
class Everything(Span):
    """Every coordinate in order, without the cost of indexing."""

    def lift(self, coefficients: jax.Array) -> jax.Array:
        return coefficients

    def reduce(self, vector: jax.Array) -> jax.Array:
        return vector


def _bars(sizes: np.ndarray, among: int) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.maximum(sizes, 1)
    return tuple(scipy.special.chdtri(sizes, p) for p in (FALSE_ATOMS / among, FALSE_REPEAT))


class Dense:
    """A working set of every coordinate, with no atoms. Its members are None."""

    room, level, fixed = 0, 0, True

    def __init__(self, model: Tree) -> None:
        self.model, self.size = model, _tree.size(model)

    def span(self, members: Tree) -> Span:
        return Everything(jnp.arange(self.size), self.model)


class Masks:
    """Coordinates or groups. The members are the atoms' numbers."""

    def __init__(self, structure: TopK | TopGroups, model: Tree) -> None:
        self.model, self.level, total = model, structure.level, _tree.size(model)
        self.labels = None
        if isinstance(structure, TopGroups):
            self.labels, self.count, _ = structure.groups.labels(model)
            self.exempt = np.flatnonzero(self.labels >= self.count)
            sizes = self.sizes = np.bincount(self.labels)[: self.count]
        else:
            self.exempt = np.flatnonzero(_layout.flags(structure.exempt, model))
            self.count = total - self.exempt.size
            sizes = np.ones(self.count, int)
        self.width = int(sizes.max())
        spare = int(SPARE_SHARE * self.level) + max(int(SPARE_SLOTS / sizes.mean()), 2)
        self.room = self.count if total <= ALL_SLOTS else min(self.level + spare, self.count)
        self.size = self.exempt.size + int(np.sort(sizes)[-self.room :].sum())
        self.fixed = self.room == self.count
        self.bars = _bars(np.arange(self.width + 1), self.count)

    def _sizes(self, members: jax.Array) -> jax.Array:
        return jnp.ones_like(members) if self.labels is None else jnp.asarray(self.sizes)[members]

    def atoms(self, members: jax.Array) -> Atoms:
        sizes, within = self._sizes(members), jnp.arange(self.width)[None, :]
        ends = jnp.arange(1, self.room + 1) if self.width == 1 else jnp.cumsum(sizes)
        slots = (self.exempt.size + ends - sizes)[:, None] + within
        bars = (jnp.asarray(bar, _tree.wide_dtype(self.model))[sizes] for bar in self.bars)
        return Atoms(jnp.where(within < sizes[:, None], slots, self.size), *bars)

    def span(self, members: jax.Array) -> Span:
        exempt = jnp.asarray(self.exempt, members.dtype)
        if self.labels is None:
            return Span(jnp.concatenate([exempt, members]), self.model)
        order, starts = np.argsort(self.labels, kind="stable"), np.cumsum(self.sizes) - self.sizes
        places = jnp.asarray(starts)[members][:, None] + jnp.arange(self.width)[None, :]
        coordinates = jnp.asarray(order, members.dtype).at[places].get(mode="clip")
        index = jnp.pad(exempt, (0, self.size - exempt.size), constant_values=order.size)
        return Span(index.at[self.atoms(members).slots].set(coordinates, mode="drop"), self.model)

    def by_atom(self, values: jax.Array) -> jax.Array:
        """Sums non-negative values. An exempt coordinate, which is no atom, gets −∞."""
        if self.labels is None:
            return values.at[self.exempt].set(-jnp.inf)
        return jax.ops.segment_sum(values, self.labels, self.count)

    def standing(self, squared_scores: jax.Array) -> jax.Array:
        """Each atom's evidence, from 0 for what noise gives on average to 1 at its bar."""
        sizes = np.ones((), int) if self.labels is None else self.sizes
        mean, bar = (_tree.like(x, squared_scores) for x in (sizes, self.bars[0][sizes]))
        return (self.by_atom(squared_scores) - mean) / (bar - mean)

    def choose(self, point: jax.Array, standing: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The members: the point's atoms, then the best of the rest. Also which are the point's."""
        present = self.by_atom(jnp.abs(point)) > 0
        priority = jnp.where(present, jnp.inf, standing).astype(jnp.float32)
        members = jax.lax.top_k(priority, self.room)[1]
        return members, present[members]


class Tangents:
    """Each matrix's tangent space. The members are full sets of singular vectors, by leaf.

    Atom a is row a and column a of the turned matrix, from the diagonal on.
    """

    fixed = False

    def __init__(self, structure: LowRank, model: Tree) -> None:
        self.model, self.shapes, owners = model, {}, []
        skipped = jax.tree.leaves(structure.exempt.over(model))
        self.ranks: dict[int, slice] = {}
        self.room = 0
        for place, (leaf, skip) in enumerate(zip(jax.tree.leaves(model), skipped, strict=True)):
            if skip or jnp.ndim(leaf) < 2 or not jnp.size(leaf):
                owners.append(np.full(jnp.size(leaf), -1))
                continue
            shape = self.shapes[place] = (jnp.size(leaf) // leaf.shape[-1], leaf.shape[-1])
            rank, depth = min(structure.level, *shape), np.minimum(*np.indices(shape, sparse=True))
            owners.append(np.where(depth < rank, self.room + depth, -2).ravel())
            self.ranks[place], self.room = slice(self.room, self.room + rank), self.room + rank
        owner = np.concatenate(owners)
        self.index = np.flatnonzero(owner > -2)
        self.owner, self.size, self.level = owner[self.index], self.index.size, self.room

    def atoms(self, members: Tree) -> Atoms:
        sizes = np.bincount(self.owner + 1)[1:]
        slots = np.full((self.room, sizes.max()), self.size)
        for atom, size in enumerate(sizes):
            slots[atom, :size] = np.flatnonzero(self.owner == atom)
        # Its directions were chosen on earlier rows, so each atom faces only one test.
        bar = jnp.asarray(_bars(sizes, 1)[1], _tree.wide_dtype(self.model))
        return Atoms(jnp.asarray(slots), bar, bar)

    def span(self, members: Tree) -> Span:
        return Span(jnp.asarray(self.index), self.model, members)

    def choose(
        self, point: jax.Array, present: jax.Array, gradient: jax.Array
    ) -> tuple[Tree, jax.Array, jax.Array]:
        """Cuts each matrix to as many atoms as are `present`; the gradient suggests the others.

        Returns the members, which atoms are the point's, and the point.
        """
        leaves, slopes = (jax.tree.leaves(_tree.split(x, self.model)) for x in (point, gradient))
        members = {}
        for place, shape in self.shapes.items():
            left, values, right = jnp.linalg.svd(leaves[place].reshape(shape), full_matrices=False)
            atoms = self.ranks[place]
            kept = (jnp.arange(values.size) < jnp.sum(present[atoms])) & (values > 0)
            left, right = (
                left * _tree.like(kept, left)[None, :],
                right * _tree.like(kept, left)[:, None],
            )
            leaves[place] = matmul(left * values[None, :], right)
            rest = slopes[place].reshape(shape)
            rest -= matmul(left, matmul(left.T, rest))
            rest -= matmul(matmul(rest, right.T), right)
            # Weights above 1 put the point's own atoms first, and in their order.
            weights = jnp.linspace(3, 2, values.size, dtype=values.dtype)
            guide = matmul(left * weights[None, :], right) + rest / _tree.nonzero(_tree.norm(rest))
            members[place] = jnp.linalg.svd(guide)[::2]
            present = present.at[atoms].set(kept[: atoms.stop - atoms.start])
        return members, present, _tree.flatten(leaves)


WorkingSet = Dense | Masks | Tangents


def for_structure(structure: Structure | None, model: Tree) -> WorkingSet | None:
    """None for a user's own structure, whose atoms are not known one by one."""
    if structure is None:
        return Dense(model)
    if isinstance(structure, TopK | TopGroups):
        return Masks(structure, model)
    return Tangents(structure, model) if isinstance(structure, LowRank) else None
