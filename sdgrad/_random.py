"""Keys and normal draws for inner loops.

On a CPU each `jax.random` call is a loop of small kernels, slow both to compile and to run. These
are straight-line code, which XLA fuses and vectorises.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def typed(words: jax.Array) -> jax.Array:
    """A key from the two raw words that states hold, so that they are plain arrays throughout."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def words(key: jax.Array) -> jax.Array:
    """Two raw words from a key of any kind."""
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def _scramble(word: jax.Array) -> jax.Array:
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def derive(key: jax.Array, index: jax.Array | int) -> jax.Array:
    """Serves as `jax.random.fold_in`. Keys need only differ: drawing from one hashes it anyway."""
    left, right = words(key)
    left += _scramble(right + _scramble(jnp.asarray(index).astype(jnp.uint32) + 1))
    return typed(jnp.where(jnp.arange(2) == 0, left, right + _scramble(left + 1)))


def bits(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Two arrays of `count` random words."""
    counter = jax.lax.iota(jnp.uint32, count)
    return threefry(jax.lax.optimization_barrier(words(key)), counter, ~counter)


def threefry(key: jax.Array, left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32-20, JAX's own generator, with its rounds unrolled."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    left, right = left + schedule[0], right + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            left += right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left += schedule[group % 3]
        right += schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def _alternating_series(square: jax.Array, first: int) -> jax.Array:
    """Taylor's series of cos (first = 0) or sin x/x (first = 1), to float32 on [−π/2, π/2]."""
    total = jnp.zeros_like(square)
    for term in reversed(range(7)):
        total = total * square + (-1) ** term / math.factorial(2 * term + first)
    return total


def normal(key: jax.Array, shape: tuple[int, ...], dtype: jnp.dtype) -> jax.Array:
    """Serves as `jax.random.normal`, by Box and Muller's transform, at a third of the cost."""
    size = math.prod(shape)
    if dtype != jnp.float32 or size >= 2**32:
        return jax.random.normal(key, shape, dtype)
    first, second = bits(key, -(-size // 2))
    uniform = ((first >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    radius = jnp.sqrt(-2 * jnp.log(jnp.minimum(uniform, 1)))
    half_angle = jax.lax.bitcast_convert_type(second, jnp.int32).astype(dtype) * (
        math.pi * 2.0**-32
    )
    cosine = _alternating_series(half_angle**2, 0)
    sine = _alternating_series(half_angle**2, 1) * half_angle
    along, across = radius * (cosine**2 - sine**2), radius * 2 * sine * cosine
    # A select, because XLA does not vectorise a concatenation.
    both = jnp.where(jnp.arange(2)[:, None] == 0, along[None, :], across[None, :])
    return jax.lax.optimization_barrier(both).ravel()[:size].reshape(shape)
