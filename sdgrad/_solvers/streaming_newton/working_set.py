"""The working set: the subspace on which Newton's method runs, and its groups of coefficients.

A group enters or leaves the support as one. The working set has a fixed size, and is

    all the coordinates, for a dense answer;
    the answer's coordinates or groups and the likeliest others, for `top_k` and `top_groups`;
    the tangent space {U·A·Vᵀ : A[r:, r:] = 0}, for rank r.

Exempt coefficients are always in it, and belong to no group. For the tangent space, see
Vandereycken, "Low-rank matrix completion by Riemannian optimization", 2013.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from sdgrad import _layout
from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._tree import Tree
from sdgrad.oracles._base import static
from sdgrad.sparsity import Structure
from sdgrad.sparsity._coordinates import TopGroups, TopK
from sdgrad.sparsity._low_rank import LowRank

# Beside the answer's groups there is room for this share more, and for this many coefficients.
_SPARE_SHARE, _SPARE_COEFFICIENTS = 0.125, 16
# Up to this size every coordinate is in the set, which also finds those that hide each other.
_ALL_COORDINATES = 128
# The chance that any null group is significant among all, by Bonferroni's bound. A smaller test
# size would lose more in weak groups than it saves in false ones.
_FAMILYWISE_ERROR = 0.1
# The size of the test of one group that was chosen on other rows.
_SINGLE_SIZE = 0.01
# The chance that any null group denies an answer its success, as in the check's other tests.
_CHECK_SIZE = 0.001


class Groups(NamedTuple):
    places: Array
    """A row for each group, with its places in the working set, padded with that set's size."""
    owners: Array
    """The group at each place, or their number."""
    critical: Array
    """The χ² at which a group is significant among all."""
    critical_alone: Array

    def coefficients(self, active: Array) -> Array:
        return algebra.namespace(active).append(active, True)[self.owners]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Subspace:
    """Some coordinates, after each matrix has been rotated to Uᵀ·matrix·V."""

    index: Array
    """Each coefficient's coordinate, or their number if it is not in use. None stands for all."""
    rotations: dict[int, tuple[Array, Array]] | None
    """U and Vᵀ, by leaf."""
    layout: Layout = static()

    @property
    def coordinates(self) -> int | None:
        if self.rotations is not None:
            return None
        return sum(self.layout.sizes) if self.index is None else len(self.index)

    @property
    def used(self) -> Array:
        return True if self.index is None else self.index < sum(self.layout.sizes)

    def restrict(self, values: Array) -> Array:
        """Each coefficient's value, from the coordinates'. A matrix's entries must all have one."""
        if self.index is None:
            return values
        return values[algebra.namespace(values).minimum(self.index, len(values) - 1)]

    def _rotate(self, vectors: Array, back: bool) -> Array:
        if self.rotations is None:
            return vectors
        leaves, stack = self.layout.pieces(vectors), vectors.shape[:-1]
        for place, (left, right) in self.rotations.items():
            matrix = leaves[place].reshape(*stack, len(left), len(right))
            leaves[place] = left.T @ matrix @ right.T if back else left @ matrix @ right
        pairs = zip(leaves, self.layout.sizes, strict=True)
        return algebra.namespace(vectors).concatenate([x.reshape(*stack, n) for x, n in pairs], -1)

    def lift(self, coefficients: Array) -> Array:
        if self.index is None:
            return coefficients
        return self._rotate(
            algebra.scatter(coefficients, self.index, sum(self.layout.sizes)), False
        )

    def reduce(self, vectors: Array) -> Array:
        return (
            vectors if self.index is None else algebra.take(self._rotate(vectors, True), self.index)
        )

    def gram(self, diagonal: Array) -> Array:
        xp = algebra.namespace(diagonal)
        if self.rotations is None or self.index is None:
            return xp.diag(self.reduce(diagonal))
        return self.reduce(diagonal * self.lift(xp.eye(len(self.index), dtype=diagonal.dtype)))


def _critical(sizes: np.ndarray, test_size: float) -> np.ndarray:
    return scipy.special.chdtri(np.maximum(sizes, 1), test_size)


class Dense:
    fixed, sparsity = True, 0

    def __init__(self, layout: Layout) -> None:
        self.layout, self.size = layout, sum(layout.sizes)

    def subspace(self, members: None) -> Subspace:
        return Subspace(None, None, self.layout)


class Sparse:
    """Coordinates, or groups of them. The members are the groups' numbers."""

    def __init__(self, structure: TopK | TopGroups, layout: Layout) -> None:
        self.layout, self.sparsity, total = layout, structure.level, sum(layout.sizes)
        self._labels: np.ndarray | None = None
        if isinstance(structure, TopGroups):
            self._labels, count, _ = structure.groups.labels(layout.shapes)
            self.exempt = np.flatnonzero(self._labels >= count)
            self._sizes = np.bincount(self._labels)[:count]
        else:
            self.exempt = np.flatnonzero(_layout.flags(structure.exempt, layout.shapes))
            self._sizes = np.ones(total - self.exempt.size, np.int8)
        count, self._width = len(self._sizes), int(self._sizes.max())
        spare = int(_SPARE_SHARE * self.sparsity) + max(
            int(_SPARE_COEFFICIENTS / self._sizes.mean()), 2
        )
        self.room = count if total <= _ALL_COORDINATES else min(self.sparsity + spare, count)
        self.size = self.exempt.size + int(np.sort(self._sizes, kind="stable")[-self.room :].sum())
        self.critical_for_check = float(_critical(np.array(self._width), _CHECK_SIZE / count))
        self.fixed, widths = self.room == count, np.arange(self._width + 1)
        self._critical = (
            _critical(widths, _FAMILYWISE_ERROR / count),
            _critical(widths, _SINGLE_SIZE),
        )

    def groups(self, members: Array) -> Groups:
        xp = algebra.namespace(members)
        # Where all groups are single coordinates, this is the same for any members.
        source = np if self._width == 1 else xp
        sizes = np.ones(self.room, int) if self._width == 1 else xp.asarray(self._sizes)[members]
        ends, within = self.exempt.size + source.cumsum(sizes), np.arange(self._width)
        places = source.where(within < sizes[:, None], (ends - sizes)[:, None] + within, self.size)
        owners = (np.arange(self.size)[:, None] >= ends).sum(1)
        owners = source.where(np.arange(self.size) < self.exempt.size, self.room, owners)
        critical = (source.asarray(values)[sizes] for values in self._critical)
        return Groups._make(map(xp.asarray, (places, owners, *critical)))

    def subspace(self, members: Array) -> Subspace:
        xp, exempt = algebra.namespace(members), self.exempt.astype(np.int32)
        if self._labels is None:
            return Subspace(xp.concatenate([exempt, members]), None, self.layout)
        order, starts = (
            np.argsort(self._labels, kind="stable"),
            np.cumsum(self._sizes) - self._sizes,
        )
        groups, places = self.groups(members), np.arange(self.size)
        owners = xp.minimum(groups.owners, self.room - 1)
        ranks = xp.asarray(starts)[members[owners]] + places - groups.places[owners, 0]
        others = np.pad(exempt, (0, self.size - exempt.size), constant_values=order.size)
        index = xp.where(
            groups.owners < self.room, algebra.take(xp.asarray(order), abs(ranks)), others
        )
        return Subspace(index, None, self.layout)

    def by_group(self, values: Array) -> Array:
        """Sums non-negative values. An exempt coordinate gets −∞, if it has an entry."""
        backend = algebra.backend_of(values)
        if self._labels is None:
            return backend.put(values, self.exempt, -np.inf) if self.exempt.size else values
        count = len(self._sizes)
        return backend.segment_sum(values, np.minimum(self._labels, count), count + 1)[:count]

    def significance(self, statistics: Array) -> Array:
        """Each group's χ², rescaled so that its null mean is 0 and its critical value 1."""
        sizes = 1 if self._labels is None else self._sizes
        return (self.by_group(statistics) - sizes) / (self._critical[0][sizes] - sizes)

    def choose(self, point: Array, significance: Array) -> tuple[Array, Array]:
        """The members, which are the point's groups and the best others, and which are active."""
        backend, active = algebra.backend_of(point), self.by_group(abs(point)) > 0
        priorities = backend.xp.where(active, np.inf, significance).astype(np.float32)
        members = backend.largest(priorities, self.room)
        return members, active[members]


class Tangent:
    """Each matrix's tangent space. The members are the rotations, which hold all singular vectors.

    Group a is row a and column a of the rotated matrix, from the diagonal on.
    """

    fixed = False

    def __init__(self, structure: LowRank, layout: Layout) -> None:
        self.layout, self.room, owners = layout, 0, []
        self._shapes: dict[int, tuple[int, int]] = {}
        self._ranks: dict[int, slice] = {}
        skipped = jax.tree.leaves(structure.exempt.over(layout.shapes))
        for place, (leaf, skip) in enumerate(zip(layout.leaves, skipped, strict=True)):
            if skip or leaf.ndim < 2 or not leaf.size:
                owners.append(np.full(leaf.size, -1))
                continue
            shape = self._shapes[place] = (leaf.size // leaf.shape[-1], leaf.shape[-1])
            rank, depth = min(structure.level, *shape), np.minimum(*np.indices(shape, sparse=True))
            owners.append(np.where(depth < rank, self.room + depth, -2).ravel())
            self._ranks[place], self.room = slice(self.room, self.room + rank), self.room + rank
        owner = np.concatenate(owners)
        self._index = np.flatnonzero(owner > -2)
        self._owners = np.where(owner < 0, self.room, owner)[self._index]
        self.size, self.sparsity = self._index.size, self.room

    def groups(self, members: Tree) -> Groups:
        sizes = np.bincount(self._owners)[: self.room]
        places = np.full((self.room, sizes.max()), self.size)
        for group, size in enumerate(sizes):
            places[group, :size] = np.flatnonzero(self._owners == group)
        # Its directions were chosen on earlier rows, so each group faces only one test.
        xp, critical = (
            algebra.namespace(jax.tree.leaves(members)[0]),
            _critical(sizes, _SINGLE_SIZE),
        )
        return Groups._make(map(xp.asarray, (places, self._owners, critical, critical)))

    def subspace(self, members: Tree) -> Subspace:
        return Subspace(self._index, members, self.layout)

    def choose(self, point: Array, active: Array, gradient: Array) -> tuple[Tree, Array, Array]:
        """Truncates each matrix to its `active` rank. The gradient suggests the other directions.

        Returns the members, which groups are active, and the truncated point.
        """
        backend, members = algebra.backend_of(point), {}
        xp, svd = backend.xp, backend.linalg.svd
        leaves, gradients = self.layout.pieces(point), self.layout.pieces(gradient)
        for place, shape in self._shapes.items():
            left, values, right = svd(leaves[place].reshape(shape), full_matrices=False)
            ranks = self._ranks[place]
            kept = (xp.arange(values.size) < active[ranks].sum()) & (values > 0)
            left, right = left * kept, right * kept[:, None]
            leaves[place] = left * values @ right
            normal = gradients[place].reshape(shape)
            normal = normal - left @ (left.T @ normal)
            normal = normal - normal @ right.T @ right
            # Weights above 1 put the point's own singular vectors first, and in their order.
            guide = left * xp.linspace(3, 2, values.size) @ right
            members[place] = tuple(svd(guide + algebra.normalized(normal))[::2])
            active = backend.put(active, ranks, kept[: ranks.stop - ranks.start])
        return members, active, xp.concatenate([leaf.ravel() for leaf in leaves])


WorkingSet = Dense | Sparse | Tangent


def for_structure(structure: Structure | None, layout: Layout) -> WorkingSet | None:
    """None for a user's own structure, whose groups are not known one by one."""
    if structure is None:
        return Dense(layout)
    if isinstance(structure, TopK | TopGroups):
        return Sparse(structure, layout)
    return Tangent(structure, layout) if isinstance(structure, LowRank) else None
