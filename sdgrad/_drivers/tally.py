"""Counts of observations, exact beyond 2^31 without 64-bit integers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _random

BASE = 2**30


def _namespace(*counts: Any) -> Any:
    """Counts that the host keeps stay there."""
    return jnp if any(isinstance(count, jax.Array) for count in counts) else np


class Tally(NamedTuple):
    """high·2^30 + low."""

    high: jax.Array
    low: jax.Array

    @staticmethod
    def of(count: int) -> "Tally":
        high, low = divmod(count, BASE)
        return Tally(np.int32(high), np.int32(low))  # type: ignore[arg-type]

    def plus(self, count: jax.Array | int) -> "Tally":
        """Adds at most 2^30."""
        low = self.low + _namespace(self.low, count).asarray(count, np.int32)
        return Tally(self.high + (low >> 30), low & (BASE - 1))

    def short_of(self, other: "Tally") -> jax.Array:
        """other − self, or 2^30 if that is less."""
        high, low = other.high - self.high, other.low - self.low
        xp = _namespace(low)
        return xp.where(high > 1, BASE, xp.minimum(xp.clip(high, -1, 1) * BASE + low, BASE))

    def approximate(self) -> jax.Array:
        return self.high.astype(jnp.float32) * BASE + self.low.astype(jnp.float32)

    def exact(self) -> int:
        return int(self.high) * BASE + int(self.low)

    def report(self, large: bool) -> jax.Array:
        """As one integer, or as a float if the count may be `large` and integers have 32 bits."""
        if large and not jax.config.read("jax_enable_x64"):
            return self.approximate()
        dtype = jnp.int64 if large else jnp.int32
        return self.high.astype(dtype) * BASE + self.low.astype(dtype)

    def key(self, words: jax.Array) -> jax.Array:
        """The key of the batch that starts at this count, from the run's raw key."""
        return _random.derive(_random.derive(_random.typed(words), self.high), self.low)
