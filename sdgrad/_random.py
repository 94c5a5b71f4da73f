"""Keys and normal draws for inner loops.

On a CPU each `jax.random` call is a loop of small kernels, slow both to compile and to run. These
are straight-line code, which XLA fuses and vectorises. They hash a counter with keyed rounds of
MurmurHash3's finaliser: fit for simulation, not for secrets.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np


def typed(words: jax.Array) -> jax.Array:
    """A key from the two raw words that states hold, so that they are plain arrays throughout."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def words(key: jax.Array) -> jax.Array:
    """Two raw words from a key of any kind."""
    data = jax.random.key_data(key)
    if data.shape == (2,):
        return data
    # Under a plain `vmap`, the `rbg` kinds would draw every trial's words from the first key.
    return jax.custom_batching.sequential_vmap(lambda key: jax.random.bits(key, (2,), "uint32"))(
        key
    )


def _scramble(word: jax.Array) -> jax.Array:
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def derive(key: jax.Array, index: jax.Array | int) -> jax.Array:
    """Serves as `jax.random.fold_in`: a Feistel network on the key, keyed by the index."""
    left, right = words(key)
    left += _scramble(right + _scramble(jnp.asarray(index).astype(jnp.uint32) + 1))
    return typed(jnp.where(jnp.arange(2) == 0, left, right + _scramble(left + 1)))


def bits(key: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """Two arrays of random words. The key must come from `derive`, since seeds lie close."""
    left, right = words(key)
    counter = _scramble(jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) + left)
    return _scramble(counter ^ right), _scramble(_scramble(counter + right) ^ left)


def _sine(angle: jax.Array) -> jax.Array:
    """Taylor's series, good to float32 on [−π/2, π/2]. XLA's own sine is not vectorised."""
    total = jnp.zeros_like(angle)
    for term in reversed(range(6)):
        total = total * angle**2 + (-1) ** term / math.factorial(2 * term + 1)
    return total * angle


def normal(key: jax.Array, shape: tuple[int, ...], dtype: jnp.dtype) -> jax.Array:
    """Serves as `jax.random.normal`, by Box and Muller's transform. The key is as for `bits`."""
    if dtype != jnp.float32 or math.prod(shape) >= 2**32:
        return jax.random.normal(key, shape, dtype)
    first, second = (jax.lax.bitcast_convert_type(word, jnp.int32) for word in bits(key, shape))
    uniform = jnp.abs(first.astype(dtype) + 0.5) * 2.0**-31
    square = jnp.maximum(-2 * jnp.log(uniform), 2.0**-24)
    # Ending on a division makes XLA store the result, rather than redo it for each reader.
    return _sine(second.astype(dtype) * (math.pi * 2.0**-32)) / (jax.lax.rsqrt(square) + 1e-30)
