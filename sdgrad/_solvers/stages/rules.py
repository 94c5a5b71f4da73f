"""The scalar rules of the paper's stages: what to run next, given what has been measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._drivers.tally import BASE
from sdgrad._solvers.record import Phase
from sdgrad._solvers.stages.probes import Constants

# The paper's rule is η = max(24·L, 18·N·𝓛/m) for a stage of N steps. These replace its factors.
# Thresholding removes most of a sparse stage's noise.
SMOOTHNESS_FACTOR = 4.0
SPARSE_NOISE_FACTOR, DENSE_NOISE_FACTOR = 0.3, 1.0
# If the two gradients of 2·G(x) − G(x′) come from independent draws, their variances add.
INDEPENDENT_NOISE = 2**2 + 1
# The first stage has SHORTEST + LENGTH_PER_ROOT·√s steps: they grow as Algorithm 4's do.
SHORTEST, LENGTH_PER_ROOT = 8, 3.0
# A stage's samples, and so a batch, stay well within what a tally can add at once.
MOST_SAMPLES, MOST_BATCH = BASE // 4, BASE // 64


class Plan(NamedTuple):
    rate: jax.Array
    """1/η."""
    batch: jax.Array
    length: jax.Array
    """0 between stages."""

    @property
    def samples(self) -> jax.Array:
        return _tree.like(self.batch * self.length, self.rate)


class Effort(NamedTuple):
    """What earlier stages ask of the next."""

    phase: jax.Array
    length: jax.Array
    batch: jax.Array
    """The least batch; stability may call for more."""
    caution: jax.Array
    """How much to distrust the measured constants, from 1."""

    @staticmethod
    def first(atoms: int, dtype: jnp.dtype) -> "Effort":
        numbers = SHORTEST + LENGTH_PER_ROOT * atoms**0.5, 0, 1
        return Effort(jnp.int32(Phase.SEARCH), *(jnp.asarray(x, dtype) for x in numbers))


def whole_batch(samples: jax.Array, unit: int) -> jax.Array:
    """The multiple of `unit` that is nearest below."""
    return unit * jnp.clip(samples / unit, 1, MOST_BATCH // unit).astype(jnp.int32)


def plan(
    effort: Effort,
    constants: Constants,
    most: jax.Array,
    left: jax.Array,
    *,
    unit: int,
    sparse: bool,
    takes_rest: bool,
) -> Plan:
    """The next stage: of `most` samples at most, or of all those `left` if few would remain."""
    rate = 1 / (SMOOTHNESS_FACTOR * _tree.nonzero(constants.smoothness) * effort.caution)
    # A step of 1/η_t is stable with a batch of `need`/η_t.
    need = effort.caution * constants.noise_growth
    need *= SPARSE_NOISE_FACTOR if sparse else DENSE_NOISE_FACTOR
    need = jnp.where(constants.independent, INDEPENDENT_NOISE * need, need)
    least = jnp.maximum(jnp.maximum(need * (rate * effort.length), effort.batch), unit)
    samples = jnp.minimum(effort.length * least, jnp.minimum(most, MOST_SAMPLES))
    samples = jnp.where(left < (2 if takes_rest else 1) * samples, left, samples)

    # A stage that the budget cuts loses batch and length alike. One that it enlarges gains batch.
    wish = jnp.sqrt(jnp.maximum(samples, 0) * least / effort.length)
    wish = jnp.maximum(wish, samples / effort.length)
    batch = whole_batch(jnp.minimum(wish + unit / 2, samples / SHORTEST), unit)
    length = jnp.maximum(2 * jnp.floor(samples / _tree.like(batch, rate) / 2), 0)
    stable = _tree.like(batch, rate) / need / jnp.maximum(length, 1)
    return Plan(jnp.minimum(rate, stable), batch, length.astype(jnp.int32))


def revise(
    effort: Effort, done: Plan, failed: jax.Array, progressed: jax.Array, drifting: jax.Array
) -> Effort:
    """Unless a stage made good progress, the next has twice its samples.

    They come mostly as steps if it was too short, and otherwise as batch.
    """
    length, batch = (_tree.like(count, done.rate) for count in (done.length, done.batch))
    longer = 2 ** jnp.where(drifting, 2 / 3, 0 * done.rate)
    grown = effort._replace(
        phase=jnp.where(drifting, effort.phase, int(Phase.GROW)),
        length=longer * length,
        batch=2 / longer * batch,
    )
    effort = _tree.where(progressed | failed, effort, grown)
    return effort._replace(
        caution=jnp.where(failed, 2 * effort.caution, jnp.maximum(effort.caution / 2**0.5, 1))
    )
