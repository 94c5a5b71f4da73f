"""Spreading an oracle's batch over a mesh. All else in a run is replicated."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sdgrad import _checks, _control, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.oracles._base import Loss, Oracle, Size, static
from sdgrad.oracles._held import Held, Place, Request


def automatic(mesh: Mesh) -> Mesh:
    """The same devices with automatic axes, so that a user's loss needs no sharding annotations."""
    _checks.instance("mesh", mesh, Mesh, "jax.sharding.Mesh(jax.devices(), 'devices')")
    return Mesh(mesh.devices, mesh.axis_names)


def place(tree: Tree, mesh: Mesh, layout: Tree = None) -> Tree:
    """Puts a pytree on a mesh, by default replicated."""

    def put(leaf: jax.Array, spec: PartitionSpec) -> jax.Array:
        sharding = NamedSharding(mesh, spec)
        if _control.is_tracing() or not getattr(leaf, "is_fully_addressable", True):
            return jax.device_put(leaf, sharding)
        # Each process cuts its devices' parts from its own copy, without communication.
        whole = leaf if hasattr(leaf, "shape") else jnp.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])

    layout = jax.tree.map(lambda _: PartitionSpec(), tree) if layout is None else layout
    return jax.tree.map(put, tree, layout)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sharded(Oracle):
    """Each device computes its share of a gradient, and one all-reduce adds them up."""

    inner: Oracle
    mesh: Mesh = static()
    layout: tuple[PartitionSpec, ...] = static()
    unit: int = static(default=1)

    @staticmethod
    def of(oracle: Oracle, mesh: Mesh) -> "Sharded":
        oracle, layout = oracle._partition(mesh.size, mesh.axis_names)
        return Sharded(place(oracle, mesh, layout), mesh, tuple(jax.tree.leaves(layout)))

    def _in_pieces(self, pieces: tuple[int, ...]) -> Oracle:
        if any(self.layout):  # The devices hold rows, and all follow the whole batch.
            return dataclasses.replace(self, inner=self.inner._in_pieces(pieces))
        unit = pieces[-1] // math.gcd(pieces[-1], self.mesh.size)
        shares = [max(rows // self.mesh.size // unit, 1) * unit for rows in pieces[:-1]]
        return dataclasses.replace(self, inner=self.inner._in_pieces((*shares, unit)), unit=unit)

    def _with_loss(self, change: Callable[[Loss], Loss]) -> Oracle | None:
        inner = self.inner._with_loss(change)
        return inner and dataclasses.replace(self, inner=inner)

    def _on_devices(self, work: Callable[[Oracle, Place], Tree]) -> Tree:
        """Runs `work` on each device's part of the oracle. All must return the same."""
        axes = self.mesh.axis_names
        arrays, structure = jax.tree.flatten(self.inner)
        total = functools.partial(jax.lax.psum, axis_name=axes)

        def on_device(arrays: list[jax.Array]) -> Tree:
            place = Place(jax.lax.axis_index(axes), self.mesh.size, total)
            return work(jax.tree.unflatten(structure, arrays), place)

        return jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(list(self.layout),),
            out_specs=PartitionSpec(),
            check_vma=False,  # With it, `jax.grad` would add an all-reduce of its own.
        )(arrays)

    def _hold(self, request: Request, use: Callable[[Held], Tree], place: Place) -> Tree:
        return self._on_devices(lambda oracle, place: oracle._hold(request, use, place))

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        def work(oracle: Oracle, place: Place) -> Tree:
            device = jnp.asarray(place.device)
            share = oracle._share(key, points, weights, size, device, place.devices, self.unit)
            return _tree.cast_like(_tree.split(place.total(_tree.flatten(share)), share), share)

        return self._on_devices(work)
