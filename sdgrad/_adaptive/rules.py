"""The scalar rules of the policy: what to run next, given what has been measured."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad._adaptive.probes import Constants

LEGS = 4
# The paper's rule is η = max(24·L, 18·N·𝓛/m) for a stage of N steps. These replace its factors.
SMOOTHNESS_FACTOR = 4.0
SEARCH_NOISE_FACTOR = 0.3
REFINE_NOISE_FACTOR = 1.0
REFINE_LENGTH = 24.0
# Shares of the budget: the most for a stage, and the most for searching if refinement follows.
STAGE_SHARE = 0.2
SEARCH_SHARE = 0.1


class Phase(enum.IntEnum):
    """What a stage of `recover` or `minimize` did."""

    NONE = 0
    """The start, or a row of the history that was not needed."""
    SEARCH = 1
    """Multi-stage SGE or SGE-SR, while the error falls linearly."""
    GROW = 2
    """The same, after noise has made the batch grow."""
    REFINE = 3
    """Averaged SGE; for `recover`, Euclidean steps on the support."""


class Effort(NamedTuple):
    """What earlier stages ask of the next."""

    phase: jax.Array
    length: jax.Array
    batch: jax.Array
    """The least batch; stability may call for more."""
    caution: jax.Array
    """How much to distrust the measured constants, from 1."""


class Plan(NamedTuple):
    rate: jax.Array
    """1/η."""
    ramp: jax.Array
    """The t at which SGE's coefficients stop changing."""
    batch: jax.Array
    length: jax.Array


class Verdict(NamedTuple):
    """What a finished stage showed."""

    failed: jax.Array
    progressed: jax.Array
    """The error fell by a good factor."""
    drifting: jax.Array
    """The iterates were still travelling one way: the stage was too short."""


def plan(
    effort: Effort, constants: Constants, most: jax.Array, left: jax.Array, unit: int, cap: int
) -> Plan:
    """The next stage, of at most `most` samples unless it is to use up the `left` that remain."""
    refining = effort.phase == int(Phase.REFINE)
    rate = 1 / (SMOOTHNESS_FACTOR * constants.smoothness * effort.caution)
    factor = jnp.where(refining, REFINE_NOISE_FACTOR, SEARCH_NOISE_FACTOR)
    # The batch that keeps a step of 1/η_t stable is `need`/η_t.
    need = factor * constants.noise_growth * effort.caution

    length = effort.length
    batch = jnp.maximum(effort.batch, need * rate * jnp.where(refining, 1.5, length))
    batch = jnp.maximum(batch, unit)
    samples = jnp.minimum(length * batch, most)
    samples = jnp.where(left < 1.5 * samples, left, samples)
    # Too large a stage gives up batch first, if that was only to average noise.
    length = jnp.where(
        samples < length * batch,
        jnp.sqrt(
            length
            * jnp.minimum(
                length, samples / jnp.maximum(need * rate * jnp.where(refining, 1.5, length), unit)
            )
        ),
        length,
    )
    length = jnp.maximum(jnp.round(length / LEGS), 2) * LEGS
    batch = jnp.clip(jnp.round(samples / length / unit) * unit, unit, cap)
    batch = jnp.minimum(batch, jnp.maximum(left // (LEGS * unit), 1) * unit)
    length = jnp.maximum(jnp.round(samples / batch / LEGS), 1) * LEGS
    # Rounding must not overdraw the budget.
    batch = jnp.minimum(batch, jnp.maximum(jnp.floor(left / length / unit), 1) * unit)
    length = jnp.minimum(length, jnp.floor(left / batch / LEGS) * LEGS)

    stable = batch / need
    ramp = jnp.where(refining, jnp.clip(stable / rate, 1, length / LEGS), length)
    rate = jnp.minimum(rate, stable / ramp)
    return Plan(rate, ramp, batch.astype(jnp.int32), length.astype(jnp.int32))


def revise(
    effort: Effort, done: Plan, verdict: Verdict, may_refine: bool, spent: jax.Array
) -> Effort:
    """Unless a stage made good progress, the next gets twice its samples: as steps or as batch."""
    dtype = effort.length.dtype
    length, batch = done.length.astype(dtype), done.batch.astype(dtype)
    refining = effort.phase == int(Phase.REFINE)
    steady = verdict.progressed | verdict.failed
    noisy = ~steady & ~verdict.drifting

    longer = jnp.where(steady, 1.0, jnp.where(noisy, jnp.where(refining, 1.15, 1.0), 1.6))
    larger = jnp.where(steady, 1.0, jnp.where(noisy, 1.8, 1.25))
    phase = jnp.where(noisy & ~refining, int(Phase.GROW), effort.phase)
    batch = jnp.where(steady & ~refining, effort.batch, larger * batch)
    caution = jnp.where(verdict.failed, 2 * effort.caution, jnp.maximum(0.85 * effort.caution, 1))
    revised = Effort(phase, longer * length, batch, caution)
    if not may_refine:
        return revised
    switch = ~refining & ~verdict.failed & (noisy | (spent >= SEARCH_SHARE))
    first = Effort(jnp.int32(Phase.REFINE), jnp.asarray(REFINE_LENGTH, dtype), 0 * batch, caution)
    return jax.tree.map(lambda new, old: jnp.where(switch, new, old), first, revised)
