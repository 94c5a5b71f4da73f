"""Complex parameters as pairs of real ones, along a new last axis."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _layout, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.geometry import Geometry, euclidean
from sdgrad.geometry._euclidean import Euclidean
from sdgrad.geometry._l1 import L1
from sdgrad.oracles._base import Oracle, Size, as_oracle, static
from sdgrad.sparsity import Structure
from sdgrad.sparsity._coordinates import TopGroups, TopK


@dataclasses.dataclass(frozen=True)
class Pairs:
    """Which leaves are complex. For real parameters every method returns what it is given."""

    flags: tuple[bool, ...]

    @staticmethod
    def of(params: Tree) -> "Pairs":
        return Pairs(tuple(map(jnp.iscomplexobj, jax.tree.leaves(params))))

    def _map(self, change: Callable[[jax.Array], jax.Array], tree: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(tree)
        pairs = zip(self.flags, leaves, strict=True)
        return jax.tree.unflatten(structure, [change(x) if flag else x for flag, x in pairs])

    def split(self, params: Tree) -> Tree:
        return self._map(lambda leaf: jnp.stack([leaf.real, leaf.imag], axis=-1), params)

    def join(self, params: Tree) -> Tree:
        return self._map(lambda leaf: jax.lax.complex(leaf[..., 0], leaf[..., 1]), params)

    def function(self, function: Any) -> Any:
        """A function of the parameters, made to take pairs."""
        return _OnPairs(function, self) if any(self.flags) and callable(function) else function

    def oracle(self, oracle: Oracle) -> Oracle:
        if not any(self.flags):
            return oracle
        oracle = as_oracle(oracle)
        return oracle._with_loss(self.function) or _Paired(oracle, self)

    def geometry(self, geometry: Geometry | None) -> Geometry | None:
        if not any(self.flags) or geometry is None:
            return geometry
        if isinstance(geometry, Euclidean) and geometry.projection is not None:
            return euclidean(_OnPairs(geometry.projection, self, returns_params=True))
        if type(geometry) not in (Euclidean, L1):
            raise ValueError(
                "geometry must be euclidean, or l1 without bounds, for complex params; pass their "
                "real and imaginary parts as two leaves."
            )
        return None

    def structure(self, structure: Structure | None, params: Tree) -> Structure | None:
        """An entry's two parts are one group, so that it counts once and by its modulus."""
        if not any(self.flags) or structure is None:
            return structure
        if not isinstance(structure, TopK | TopGroups):
            raise ValueError(
                "structure must be top_k or top_groups for complex params; pass their real and "
                "imaginary parts as two leaves."
            )
        structure.check(params)
        if isinstance(structure, TopK):
            labels, exempt = np.arange(_tree.size(params)), structure.exempt
        else:
            labels, exempt = structure.groups.labels(params)[0], structure.groups.exempt
        parts = np.repeat(1 + np.array(self.flags), [x.size for x in jax.tree.leaves(params)])
        mask = _layout.exempt_leaves(exempt.over(params))
        return TopGroups(structure.level, _layout.Groups.of(np.repeat(labels, parts), mask))


@dataclasses.dataclass(frozen=True)
class _OnPairs:
    """Compares by value, so that a second call with the same function does not compile again."""

    function: Callable[..., Any]
    pairs: Pairs
    returns_params: bool = False

    def __call__(self, params: Tree, *arguments: Any) -> Any:
        value = self.function(self.pairs.join(params), *arguments)
        return self.pairs.split(value) if self.returns_params else value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Paired(Oracle):
    """An oracle without a loss. Its gradient is the direction of ascent, as optax's updates are."""

    inner: Oracle
    pairs: Pairs = static()

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        joined = [self.pairs.join(point) for point in points]
        return self.pairs.split(self.inner.gradient(key, joined, weights, size))
