"""Where a run's arrays lie: on a mesh that is given or implied, with axes of either type."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from sdgrad import _checks, _control, _memory, _tree
from sdgrad._tree import Tree

# Under `jit`, an array's mesh is known only by its shape.
AnyMesh: TypeAlias = Mesh | AbstractMesh


def _is_explicit(mesh: AnyMesh) -> bool:
    return not mesh.empty and AxisType.Explicit in mesh.axis_types


def _automatic(mesh: AnyMesh) -> AnyMesh:
    if not isinstance(mesh, Mesh):
        return mesh
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * mesh.devices.ndim)


def _shardings(tree: Tree) -> list[Any]:
    def of(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer)
        return jax.typeof(leaf).sharding if traced else getattr(leaf, "sharding", None)

    found = map(of, jax.tree.leaves(tree))
    return [each for each in found if isinstance(each, NamedSharding) and not each.mesh.empty]


def choose(mesh: Any, oracle: Tree, params: Tree) -> AnyMesh | None:
    """The mesh given, or else the one over which the oracle's data are split or the hosts reach."""
    if mesh is not None:
        _checks.instance("mesh", mesh, Mesh, "jax.make_mesh((jax.device_count(),), ('devices',))")
        return mesh
    split = [each.mesh for each in _shardings(oracle) if any(each.spec)]
    meshes = [each.mesh for each in _shardings((oracle, params))]
    shared = [each for each in meshes if isinstance(each, Mesh) and each.is_multi_process]
    return next(iter(split + shared), None)


def _padded(array: Any, rows: int) -> Any:
    widths = [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1)
    return array if rows == len(array) else array.__array_namespace__().pad(array, widths)


def place(tree: Tree, mesh: AnyMesh, layout: Tree = None) -> Tree:
    """Puts a pytree on a mesh, replicated or with its rows split, and then padded with zeros."""

    def put(leaf: Any, spec: PartitionSpec) -> jax.Array:
        sharding = NamedSharding(mesh, spec)
        leaf = leaf if hasattr(leaf, "shape") else np.asarray(leaf)
        shape = (len(leaf) + -len(leaf) % mesh.size, *leaf.shape[1:]) if spec else leaf.shape

        def part(index: Any) -> Any:
            if not spec:
                return leaf
            return _padded(leaf[index], sharding.shard_shape(shape)[0])

        local = isinstance(mesh, Mesh) and not _control.is_tracing()
        own = local and mesh.is_multi_process and getattr(leaf, "is_fully_addressable", True)
        if own or (local and not isinstance(leaf, jax.Array)):
            # Each host cuts its devices' parts from its own copy, so no device sees the whole.
            return jax.make_array_from_callback(shape, sharding, part)
        if shape != leaf.shape:
            leaf = jnp.pad(
                leaf, [(0, new - old) for new, old in zip(shape, leaf.shape, strict=True)]
            )
        if isinstance(mesh, Mesh):
            return jax.device_put(leaf, sharding)
        move = jax.sharding.reshard if _is_explicit(mesh) else jax.lax.with_sharding_constraint
        return move(leaf, sharding)

    layout = jax.tree.map(lambda _: PartitionSpec(), tree) if layout is None else layout
    return jax.tree.map(put, tree, layout)


def on_default_device(tree: Tree) -> Tree:
    """Moves host arrays once, where each slice of a run would move them again."""
    on_host = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray)]
    _memory.require("The data", _memory.footprint(on_host), "spread its rows with mesh=")
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, tree)


def _within(mesh: AnyMesh) -> contextlib.AbstractContextManager[Any]:
    if isinstance(mesh, Mesh) and not _control.is_tracing():
        return jax.set_mesh(mesh)
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh if isinstance(mesh, Mesh) else mesh)


def on_mesh(function: Callable[..., Tree], mesh: AnyMesh | None, *arguments: Tree) -> Tree:
    """`function(mesh, *arguments)`, with axes of the type that the caller works in."""
    ambient = jax.sharding.get_abstract_mesh()
    explicit = [each.mesh for each in _shardings(arguments) if _is_explicit(each.mesh)]
    # Arrays on explicit axes can be used freely only within `jax.set_mesh`.
    if mesh is None:
        with _within(explicit[0]) if explicit and ambient.empty else contextlib.nullcontext():
            return function(None, *arguments)
    mesh = mesh if explicit or _is_explicit(ambient) else _automatic(mesh)
    with _within(mesh) if explicit or not ambient.empty else contextlib.nullcontext():
        try:
            return function(mesh, *arguments)
        except NotImplementedError as error:
            if "Closing over inputs to shard_map" not in str(error):
                raise
        logging.getLogger("sdgrad").warning(
            "A function closes over an array on a mesh's explicit axes, which jax.shard_map "
            "refuses, so each device does all the work; make that array with NumPy, or before "
            "jax.set_mesh."
        )
        return function(None, *_tree.gathered(arguments))


def on_automatic_mesh(
    function: Callable[..., Tree], mesh: AnyMesh | None, *arguments: Tree
) -> Tree:
    """As `on_mesh`, but on axes along which XLA splits any function of the rows by itself."""

    def run(mesh: AnyMesh | None, *arguments: Tree) -> Tree:
        if mesh is None or not _is_explicit(mesh):
            return function(mesh, *arguments)
        if not _control.is_tracing():
            with _within(_automatic(mesh)):
                found = function(_automatic(mesh), *arguments)
            return found
        automatic = jax.sharding.auto_axes(
            lambda *inner: function(jax.sharding.get_abstract_mesh(), *inner),
            out_sharding=PartitionSpec(),
        )
        return automatic(*arguments)

    return on_mesh(run, mesh, *arguments)
