"""Refusing what cannot fit, before anything is allocated."""

import contextlib
import math
import os
import pathlib
from collections.abc import Iterator

import jax

from sdgrad._tree import Tree

_ROOT = pathlib.Path("/")
_CPU_CHUNK_BYTES = 2**23
# At about 1 TB/s this takes ten times as long as launching a kernel, yet is a small part of memory.
_ACCELERATOR_CHUNK_BYTES = 2**28
_ALWAYS_FITS = 2**28


def footprint(shapes: Tree) -> int:
    """The bytes in a pytree of arrays or of their shapes."""
    arrays = [leaf for leaf in jax.tree.leaves(shapes) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in arrays)


def _group_limits(root: pathlib.Path) -> Iterator[int]:
    """The limits of this process's control groups, of either version, and of all above them."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:  # Not Linux.
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        # A container may see its own group at the top, under the name that the host gave it.
        inner = pathlib.PurePosixPath(group.lstrip("/"))
        for level in (inner, *inner.parents):
            with contextlib.suppress(OSError, ValueError):  # No such group, or no limit.
                yield int((root / "sys/fs/cgroup" / controllers / level / name).read_text())


def capacity() -> float:
    """The bytes that the default device can hold, or infinity if that is unknown."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit or not hasattr(os, "sysconf"):
        return limit or math.inf
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits(_ROOT)])


def chunk_bytes() -> int:
    """How much to work on at once: what stays in a CPU's cache, or fills an accelerator."""
    return _CPU_CHUNK_BYTES if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_BYTES


def require(what: str, needed: int, remedy: str) -> None:
    if needed > _ALWAYS_FITS and needed > (available := capacity()):
        raise MemoryError(
            f"{what} would need {needed / 1e9:,.1f} GB, but the device has "
            f"{available / 1e9:,.1f} GB; {remedy}."
        )
