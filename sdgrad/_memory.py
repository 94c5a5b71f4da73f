"""Refusing what cannot fit, before anything is allocated."""

import math
import os
import pathlib

import jax

from sdgrad._tree import Tree


def footprint(shapes: Tree) -> int:
    """The bytes in a pytree of arrays or of their shapes."""
    arrays = [leaf for leaf in jax.tree.leaves(shapes) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in arrays)


def capacity() -> float:
    """The bytes that the default device can hold, or infinity if that is unknown."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit or not hasattr(os, "sysconf"):
        return limit or math.inf
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # Not in a container, or one without a limit.
        return physical


def require(what: str, needed: int, remedy: str) -> None:
    if needed > 2**28 and needed > (available := capacity()):
        raise MemoryError(
            f"{what} would need {needed / 1e9:,.1f} GB, but the device has "
            f"{available / 1e9:,.1f} GB; {remedy}."
        )
