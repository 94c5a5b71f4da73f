"""Spreading an oracle's batch over a mesh. Each device runs all the rest for itself."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
from jax.sharding import PartitionSpec

from sdgrad import _tree
from sdgrad._drivers import placement
from sdgrad._drivers.placement import AnyMesh
from sdgrad._tree import Scalar, Tree
from sdgrad.oracles._base import Loss, Oracle, Size, static
from sdgrad.oracles._cached import CachedBatch, Place, Request, Totals


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Share(Oracle):
    """An oracle as one device sees it: it computes its share, and one all-reduce adds them up."""

    inner: Oracle
    axes: tuple[str, ...] = static()
    devices: int = static()
    holds_rows: bool = static()
    unit: int = static(default=1)

    def _place(self) -> Place:
        total = functools.partial(jax.lax.psum, axis_name=self.axes)
        return Place(jax.lax.axis_index(self.axes), self.devices, total)

    def _in_pieces(self, pieces: tuple[int, ...]) -> Oracle:
        if self.holds_rows:  # Then all devices follow the whole batch.
            return dataclasses.replace(self, inner=self.inner._in_pieces(pieces))
        unit = pieces[-1] // math.gcd(pieces[-1], self.devices)
        shares = [max(rows // self.devices // unit, 1) * unit for rows in pieces[:-1]]
        return dataclasses.replace(self, inner=self.inner._in_pieces((*shares, unit)), unit=unit)

    def _with_loss(self, change: Callable[[Loss], Loss]) -> Oracle | None:
        inner = self.inner._with_loss(change)
        return inner and dataclasses.replace(self, inner=inner)

    def _cache(self, request: Request, place: Place) -> tuple[Tree, Totals]:
        return self.inner._cache(request, self._place())

    def _open(self, request: Request, cache: Tree, place: Place) -> CachedBatch:
        return self.inner._open(request, cache, self._place())

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        device = jax.lax.axis_index(self.axes)
        share = self.inner._share(key, points, weights, size, device, self.devices, self.unit)
        total = jax.lax.psum(_tree.flatten(share), self.axes)
        return _tree.cast_like(_tree.split(total, share), share)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sharded(Oracle):
    """An oracle whose arrays lie on a mesh."""

    inner: Oracle
    mesh: AnyMesh = static()
    layout: tuple[PartitionSpec, ...] = static()

    @staticmethod
    def of(oracle: Oracle, mesh: AnyMesh) -> "Sharded":
        layout = oracle._layout(mesh.axis_names)
        return Sharded(placement.place(oracle, mesh, layout), mesh, tuple(jax.tree.leaves(layout)))

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        def ask(share: Oracle, key: jax.Array, points: Tree, weights: Tree, traced: Tree) -> Tree:
            return share.gradient(key, points, weights, size if traced is None else traced)

        return apply(ask, self, key, points, weights, None if isinstance(size, int) else size)


def apply(function: Callable[..., Tree], oracle: Oracle, *arguments: Tree) -> Tree:
    """`function(oracle, *arguments)`. On a mesh, each device runs it with its `Share`."""

    def without_cache(oracle: Oracle, _: None, *arguments: Tree) -> tuple[None, Tree]:
        return None, function(oracle, *arguments)

    return apply_with_cache(without_cache, oracle, None, *arguments)[1]


def apply_with_cache(
    function: Callable[..., tuple[Tree, Tree]], oracle: Oracle, cache: Tree, *arguments: Tree
) -> tuple[Tree, Tree]:
    """As `apply`, for a function that takes and returns arrays of which each device has its own."""
    if not isinstance(oracle, Sharded):
        return function(oracle, cache, *arguments)
    arrays, structure = jax.tree.flatten(oracle.inner)
    mesh, layout, own = oracle.mesh, list(oracle.layout), PartitionSpec(oracle.mesh.axis_names)

    def on_device(arrays: list[jax.Array], cache: Tree, arguments: Tree) -> Tree:
        share = Share(
            jax.tree.unflatten(structure, arrays), mesh.axis_names, mesh.size, any(layout)
        )
        cache, outputs = function(share, jax.tree.map(lambda x: x[0], cache), *arguments)
        return jax.tree.map(lambda x: x[None], cache), outputs

    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(layout, own, PartitionSpec()),
        out_specs=(own, PartitionSpec()),
        check_vma=False,  # With it, `jax.grad` would add an all-reduce of its own.
    )(arrays, cache, arguments)
