"""Turn arguments into checked Python numbers, which neither wrap around nor lose precision."""

import math
from typing import Any

import jax
import numpy as np


def _scalar(name: str, value: Any, kinds: str, wanted: str) -> Any:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} is traced; call sdgrad.theory outside jit, vmap and grad.")
    if type(value) is int:  # Python's may be wider than any NumPy integer.
        return value
    if not np.isscalar(value) and getattr(value, "ndim", None) != 0:
        raise TypeError(f"{name} must be {wanted}, got a {type(value).__name__}; pass one number.")
    if np.asarray(value).dtype.kind not in kinds:
        raise TypeError(f"{name} must be {wanted}, got {value!r}.")
    return value


def at_least(name: str, value: Any, least: float) -> float:
    number = float(_scalar(name, value, "iuf", "a real number"))
    if not least <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least {least:g}, got {number}.")
    return number


def positive(name: str, value: Any) -> float:
    number = float(_scalar(name, value, "iuf", "a real number"))
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be finite and greater than 0, got {number}.")
    return number


def count(name: str, value: Any, least: int = 1) -> int:
    number = int(_scalar(name, value, "iu", "an integer"))
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    return number


def exactly_one(**options: Any) -> None:
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise TypeError(
            f"Pass exactly one of {', '.join(options)}; got {' and '.join(given) or 'none'}."
        )
