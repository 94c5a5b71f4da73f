"""Telling whether a run's data and functions are the ones that a checkpoint was saved with.

Arrays are hashed whole. A function is hashed by the operations that its results depend on, so
its names and its debugging prints do not count. An upgrade can change those operations, and then
only the arrays that it holds are compared.
"""

import enum
import functools
import hashlib
import math
import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from sdgrad._drivers.hosts import Hosts
from sdgrad._tree import Tree

_BLOCK_ENTRIES = 2**18  # Hashed at once: small enough for the cache.
# Smaller arrays may be a library's own tables, which an upgrade is free to change.
_LEAST_DATA_ENTRIES = 16
# Operations that only call their one subprogram, and those that only move a value.
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}
_MOVES = {"reshard", "sharding_constraint", "mesh_cast", "device_put", "copy"}


def _hash(*parts: Any) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def _weights(axis: int, start: int, count: int) -> np.ndarray:
    """An odd pseudo-random word for each position along an axis, by SplitMix64's finaliser."""
    word = np.arange(start, start + count, dtype=np.uint64) + np.uint64((axis + 1) << 48)
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return (word ^ (word >> 31)) | 1


def _weighted_sum(part: np.ndarray, corner: Sequence[int]) -> int:
    """Σ entry·Π weights modulo 2^64, over the part of an array that starts at `corner`."""
    dtype = jax.dtypes.canonicalize_dtype(part.dtype)  # As a run will see it.
    # Words of at most half the sum's width, or pairs of flipped signs would cancel.
    word = np.dtype(f"uint{8 * min(dtype.itemsize, 4)}")
    rows, total = max(_BLOCK_ENTRIES // math.prod(part.shape[1:]), 1), 0
    for first in range(0, len(part), rows):
        block = np.ascontiguousarray(part[first : first + rows], dtype)
        sums = block.view(word).reshape(*block.shape, -1).astype(np.uint64)
        for axis, start in reversed(list(enumerate((corner[0] + first, *corner[1:], 0)))):
            sums = np.dot(sums, _weights(axis, start, sums.shape[-1]))
        total += int(sums)
    return total % 2**64


def digest(array: Any) -> str:
    """A hash of an array that is the same however it is laid out over devices and hosts."""
    if not isinstance(array, jax.Array):
        array = np.asarray(array)
        parts = [(array, [0] * array.ndim)]
    else:
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        shards = [s for s in array.addressable_shards if s.replica_id == 0]
        parts = [(s.data, [piece.start or 0 for piece in s.index]) for s in shards]
    total = sum(_weighted_sum(np.atleast_1d(x), corner or [0]) for x, corner in parts if x.size)
    if not getattr(array, "is_fully_addressable", True):
        total = sum(row[0] for row in Hosts(array.sharding.mesh).gather([total % 2**64]))
    return _hash(jax.dtypes.canonicalize_dtype(array.dtype).name, array.shape, total % 2**64)


class _Reader:
    """Hashes each value of a program from the operation and the operands that make it."""

    def __init__(self) -> None:
        self.data: set[str] = set()

    def array(self, value: Any) -> str:
        found = digest(value)
        if np.size(value) >= _LEAST_DATA_ENTRIES:
            self.data.add(found)
        return found

    def option(self, value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self.program(value, None)
        if isinstance(value, tuple | list):
            return [self.option(each) for each in value]
        if isinstance(value, np.ndarray | jax.Array):
            return self.array(value)
        plain = isinstance(value, int | float | complex | str | enum.Enum | np.dtype | np.generic)
        return str(value) if plain else None  # Other objects print with their addresses.

    def program(self, program: Any, inputs: Sequence[str] | None) -> list[str]:
        jaxpr = getattr(program, "jaxpr", program)
        inputs = [str(index) for index in range(len(jaxpr.invars))] if inputs is None else inputs
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        constants = map(self.array, getattr(program, "consts", ()))
        known.update(zip(jaxpr.constvars, constants, strict=False))

        def read(atom: Any) -> str:
            return self.array(atom.val) if isinstance(atom, Literal) else known.get(atom, "")

        for step in jaxpr.eqns:
            name, operands = step.primitive.name, [read(atom) for atom in step.invars]
            if name in _MOVES:
                results = operands
            elif name in _CALLS:
                inner = step.params.get("jaxpr") or step.params["call_jaxpr"]
                results = self.program(inner, operands)
            else:
                options = [(key, self.option(step.params[key])) for key in sorted(step.params)]
                results = [_hash(name, operands, options, i) for i in range(len(step.outvars))]
            known.update(zip(step.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]


def traced(function: Callable[..., Tree], *shapes: Tree, data: Tree = None) -> dict[str, Any]:
    """The fingerprint of a function of arrays like `shapes`, for a runner's `settings`.

    With `data`, a pytree whose values count too, the function takes that first.
    """
    reader, arguments = _Reader(), shapes if data is None else (data, *shapes)
    program = jax.make_jaxpr(function)(*jax.tree.map(_shape, arguments))
    held = [reader.array(leaf) for leaf in jax.tree.leaves(data)]
    return {"program": _hash(reader.program(program, None), held), "data": sorted(reader.data)}


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if isinstance(leaf, jax.Array) else jax.numpy.result_type(leaf)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)


def is_traced(setting: Any) -> bool:
    return isinstance(setting, dict) and setting.keys() == {"program", "data"}


def agree(saved: dict[str, Any], given: dict[str, Any], *, upgraded: bool) -> bool:
    if not upgraded:
        return saved["program"] == given["program"]
    # An upgrade may add an array or drop one, but changed data does both.
    old, new = set(saved["data"]), set(given["data"])
    return old <= new or new <= old


@functools.cache
def _own_source() -> str:
    files = sorted(pathlib.Path(__file__).parent.parent.rglob("*.py"))
    return _hash([path.read_bytes() for path in files])


def versions() -> dict[str, str]:
    """Whatever can change what an unchanged function traces to. A loss may call any package."""
    found = {
        name: getattr(module, "__dict__", {}).get("__version__")
        for name, module in list(sys.modules.items())
        if name.isidentifier() and not name.startswith("_")
    }
    packages = {name: version for name, version in found.items() if isinstance(version, str)}
    return packages | {"sdgrad source": _own_source(), "jax backend": jax.default_backend()}


def is_upgraded(saved: dict[str, str]) -> bool:
    return any(saved.get(name, version) != version for name, version in versions().items())
