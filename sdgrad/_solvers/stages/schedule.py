"""The rate, batch and length of each stage of multi-stage SGE and SGE-SR.

For a stage of N steps with batches of m, Ilandarideva, Juditsky, Lan and Li (arXiv:2307.01497) take
the rates t/η, with

    η = max(24·L, 18·N·𝓛/m),

and a third term for the noise at the optimum, which their growing batches keep below these. L is
the loss's smoothness, and 𝓛 says how the noise grows with the distance from the optimum.

This has their form with smaller factors, and with L and 𝓛 as `constants` estimates them. A stage
that made little progress doubles the next one's samples, as their second phase does.
"""

from typing import NamedTuple

import numpy as np

from sdgrad._drivers.tally import BASE
from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.history import Phase
from sdgrad._solvers.stages.constants import Constants

# These replace 24 and 18. Thresholding removes most of a sparse stage's noise.
_SMOOTHNESS_FACTOR = 4.0
_SPARSE_NOISE_FACTOR, _DENSE_NOISE_FACTOR = 0.3, 1.0
# If the two gradients of 2·G(x) − G(x′) come from independent draws, their variances add.
_INDEPENDENT_NOISE = 2**2 + 1
# The first stage has SHORTEST + 3·√s steps, since those of Algorithm 4 grow as √s.
SHORTEST, _LENGTH_PER_ROOT = 8, 3.0
# A stage's samples, and so a batch, stay well within what a tally can add at once.
MOST_SAMPLES, _MOST_BATCH = BASE // 4, BASE // 64


class Plan(NamedTuple):
    rate: Array
    """1/η."""
    batch: Array
    length: Array
    """N, or 0 between stages."""

    @property
    def samples(self) -> Array:
        return (self.batch * self.length).astype(float)


class Schedule(NamedTuple):
    """What the earlier stages ask of the next."""

    phase: Array
    length: Array
    batch: Array
    """The least batch. Stability may call for more."""
    backoff: Array
    """The factor on L and 𝓛. It doubles with each rejected stage, and decays to 1."""

    @staticmethod
    def first(sparsity: int, xp: Array) -> "Schedule":
        numbers = SHORTEST + _LENGTH_PER_ROOT * sparsity**0.5, 0, 1
        return Schedule(
            xp.asarray(Phase.SEARCH, np.int32), *(xp.asarray(x, float) for x in numbers)
        )

    def plan(
        self, constants: Constants, most: Array, left: Array, unit: int, sparse: bool, last: bool
    ) -> Plan:
        """A stage of at most `most` samples. The `last` also takes a small remainder."""
        xp = algebra.namespace(self.length)
        rate = 1 / (_SMOOTHNESS_FACTOR * algebra.nonzero(constants.smoothness) * self.backoff)
        noise = self.backoff * constants.noise_growth
        noise = noise * (_SPARSE_NOISE_FACTOR if sparse else _DENSE_NOISE_FACTOR)
        noise = xp.where(constants.independent, _INDEPENDENT_NOISE * noise, noise)
        least = xp.maximum(xp.maximum(noise * (rate * self.length), self.batch), unit)
        samples = xp.minimum(self.length * least, xp.minimum(most, MOST_SAMPLES))
        samples = xp.where(left < (2 if last else 1) * samples, left, samples)

        # A stage that the budget cuts loses batch and length alike. One that grows gains batch.
        wanted = xp.sqrt(xp.maximum(samples, 0) * least / self.length)
        wanted = xp.maximum(wanted, samples / self.length)
        batch = whole_batch(xp.minimum(wanted + unit / 2, samples / SHORTEST), unit)
        length = xp.maximum(2 * xp.floor(samples / batch / 2), 0)
        stable = batch / noise / xp.maximum(length, 1)
        return Plan(xp.minimum(rate, stable), batch, algebra.integer(length))

    def after(self, done: Plan, rejected: Array, progressed: Array, biased: Array) -> "Schedule":
        """Twice the samples come as batch, or mostly as steps if the error is still `biased`."""
        backend = algebra.backend_of(self.length)
        xp = backend.xp
        longer = 2 ** xp.where(biased, 2 / 3, 0)
        phase = xp.where(biased, self.phase, int(Phase.GROW))
        grown = Schedule(phase, longer * done.length, 2 / longer * done.batch, self.backoff)
        backoff = xp.where(rejected, 2 * self.backoff, xp.maximum(self.backoff / 2**0.5, 1))
        return backend.select(progressed | rejected, self, grown)._replace(backoff=backoff)


def whole_batch(samples: Array, unit: int) -> Array:
    """The multiple of `unit` that is nearest below."""
    xp = algebra.namespace(samples)
    return unit * algebra.integer(xp.clip(samples / unit, 1, _MOST_BATCH // unit))
