"""Spreading an oracle's batch over a mesh. All else in a run is replicated."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sdgrad import _checks, _control, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.oracles._base import Oracle, Size, static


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

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        axes = self.mesh.axis_names
        arrays, structure = jax.tree.flatten(self.inner)

        def on_device(arrays: list[jax.Array], question: tuple) -> Tree:
            key, points, weights, traced_size = question
            rows = size if traced_size is None else traced_size
            device = jax.lax.axis_index(axes)
            share = jax.tree.unflatten(structure, arrays)._share(
                key, points, weights, rows, device, self.mesh.size, self.unit
            )
            total = jax.lax.psum(_tree.flatten(share), axes)
            return _tree.cast_like(_tree.split(total, share), share)

        question = (key, points, weights, None if isinstance(size, int) else size)
        return jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(list(self.layout), PartitionSpec()),
            out_specs=PartitionSpec(),
            check_vma=False,  # With it, `jax.grad` would add an all-reduce of its own.
        )(arrays, question)
