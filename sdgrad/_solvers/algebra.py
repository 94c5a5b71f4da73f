"""Small operations on arrays of either backend, which they tell by the array's type."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from sdgrad import _tree
from sdgrad._solvers.backend import TRACED, Array, Backend, Host

HOST = Host()


def backend_of(array: Array) -> Backend:
    return TRACED if isinstance(array, jax.Array) else HOST


def namespace(array: Array) -> Any:
    return backend_of(array).xp


def nonzero(value: Array) -> Array:
    """The value, or 1 in place of 0: a divisor for when the numerator vanishes with it."""
    return namespace(value).where(value == 0, 1, value)


def norm(vector: Array) -> Array:
    """The Euclidean norm, scaled so that no square overflows."""
    if isinstance(vector, jax.Array):
        return _tree.norm(vector)
    return np.float64(scipy.linalg.norm(vector, check_finite=False))


def normalized(vector: Array) -> Array:
    return vector / nonzero(norm(vector))


def dot(vector: Array, other: Array) -> Array:
    return _tree.dot(vector, other) if isinstance(vector, jax.Array) else vector @ other


def is_finite(*arrays: Array) -> Array:
    if isinstance(arrays[0], jax.Array):
        return _tree.is_finite(arrays)
    return np.all([np.isfinite(array).all() for array in arrays])


def integer(value: Array) -> Array:
    """The whole part, with 0 for NaN as XLA has it."""
    return (value if isinstance(value, jax.Array) else np.nan_to_num(value)).astype(np.int32)


def take(values: Array, index: Array) -> Array:
    """`values[..., index]`, with 0 for an index past the end."""
    if isinstance(values, jax.Array):
        return values.at[..., index].get(mode="fill", fill_value=0)
    return np.where(index < values.shape[-1], values.take(index, -1, mode="clip"), 0)


def scatter(values: Array, index: Array, size: int) -> Array:
    """The transpose of `take`, for distinct indices: zeros with `values` at `index`."""
    if isinstance(values, jax.Array):
        return (
            jnp.zeros((*values.shape[:-1], size), values.dtype)
            .at[..., index]
            .set(values, mode="drop")
        )
    padded = np.zeros((*values.shape[:-1], size + 1), values.dtype)
    padded[..., np.minimum(index, size)] = values
    return padded[..., :-1]
