"""The scalar rules of the policy: what to run next, given what has been measured."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._adaptive.probes import Constants

LEGS = 4
# The paper's rule is η = max(24·L, 18·N·𝓛/m) for a stage of N steps. These replace its factors.
SMOOTHNESS_FACTOR = 4.0
SPARSE_NOISE_FACTOR, DENSE_NOISE_FACTOR, REFINE_NOISE_FACTOR = 0.3, 1.0, 1.5
# The first refining stage, and the ramp that its batch must allow.
REFINE_LENGTH, REFINE_RAMP = 24.0, 1.5
# Shares of the budget: the most for a stage, and the most for searching if refinement follows.
STAGE_SHARE, SEARCH_SHARE = 0.2, 0.05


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
    step: jax.Array
    """The largest 1/η_t while refining."""
    caution: jax.Array
    """How much to distrust the measured constants, from 1."""

    @property
    def refining(self) -> jax.Array:
        return self.phase == int(Phase.REFINE)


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
    quieter: jax.Array
    """The gradients shrank at all, so the noise floor is still some way off."""
    drifting: jax.Array
    """The iterates were still travelling one way: the stage was too short."""
    agreed: jax.Array
    """Its mean agreed with that of the stages before."""
    biased: jax.Array
    """They strayed far enough for the loss's third derivative to matter to their mean."""
    rattled: jax.Array
    """Noise threw the iterates further than the loss can be trusted to be quadratic."""


def first_effort(atoms: int, dtype: jnp.dtype) -> Effort:
    """Stages grow as the root of the sparsity, as Algorithm 4's do."""
    numbers = (jnp.asarray(value, dtype) for value in (8 + 3 * atoms**0.5, 0, jnp.inf, 1))
    return Effort(jnp.int32(Phase.SEARCH), *numbers)


def plan(
    effort: Effort,
    constants: Constants,
    budget: jax.Array,
    left: jax.Array,
    *,
    unit: int,
    max_batch: int,
    sparse: bool,
    may_refine: bool,
) -> Plan:
    """The next stage, within the samples `left`, at a batch that is a multiple of `unit`."""
    refining = effort.refining
    rate = 1 / (SMOOTHNESS_FACTOR * constants.smoothness * effort.caution)
    # A step of 1/η_t is stable with a batch of `need`/η_t.
    searching = SPARSE_NOISE_FACTOR if sparse else DENSE_NOISE_FACTOR
    need = jnp.where(refining, REFINE_NOISE_FACTOR, searching) * effort.caution
    need *= constants.noise_growth

    # Where even the least batch is more than enough, a longer stage puts it to use.
    useful = LEGS * jnp.minimum(jnp.minimum(unit / (2 * need), effort.step) / rate, 48)
    length = jnp.maximum(effort.length, jnp.where(refining, useful, 0))
    least = jnp.maximum(need * rate * jnp.where(refining, REFINE_RAMP, length), unit)
    share = jnp.where(refining | (not may_refine), STAGE_SHARE, SEARCH_SHARE)
    samples = jnp.minimum(length * jnp.maximum(effort.batch, least), share * budget)
    samples = jnp.minimum(samples, 2.0**28)
    last = left < 1.6 * samples
    samples = jnp.where(last, left, samples)

    # A stage that the budget cuts gives up batch and length alike. A refining one gives up spare
    # batch first, since its average gains as much from steps.
    least = jnp.where(refining, least, jnp.maximum(effort.batch, least))
    length *= jnp.sqrt(jnp.minimum(samples / (length * least), 1))
    batch = jnp.round(samples / jnp.maximum(length, 2 * LEGS) / unit + 0.2)
    batch = unit * jnp.clip(batch, 1, max_batch // unit)
    length = LEGS * jnp.maximum(jnp.round(samples / batch / LEGS), 2)
    fitting = unit * jnp.clip(jnp.floor(left / length / unit), 1, max_batch // unit)
    batch = jnp.where(last, fitting, jnp.minimum(batch, fitting))
    room = LEGS * jnp.floor(left / batch / LEGS)
    length = jnp.where(last, room, jnp.minimum(length, room))

    step = jnp.minimum(batch / need, jnp.where(refining, effort.step, jnp.inf))
    ramp = jnp.where(refining, jnp.clip(step / rate, 1, length / LEGS), length)
    rate = jnp.minimum(rate, step / ramp)
    return Plan(rate, ramp, batch.astype(jnp.int32), length.astype(jnp.int32))


def revise(
    effort: Effort, done: Plan, verdict: Verdict, spent: jax.Array, *, may_refine: bool
) -> Effort:
    """Unless a stage made good progress, the next gets twice its samples: as steps or as batch."""
    refining = effort.refining
    length, batch = (_tree.like(count, done.ramp) for count in (done.length, done.batch))
    steady = verdict.progressed | verdict.failed
    noisy = ~steady & (~verdict.drifting | (verdict.rattled & refining))

    # Length gains most while the ramp can lengthen with it.
    cramped = done.ramp * LEGS >= length
    longer = jnp.where(noisy, 1.0, jnp.where(refining, jnp.where(cramped, 2.0, 1.4), 1.6))
    # At the floor the step holds while the batch doubles, and shrinks if it biases the average.
    steeper = jnp.where(noisy, jnp.where(verdict.agreed, 1.0, 1.5), 2.0)
    steeper = jnp.where(verdict.biased, jnp.where(noisy, 0.5, 1.2), steeper)
    step = done.rate * jnp.maximum(steeper * done.ramp, jnp.where(verdict.rattled, 0.7, 1))
    step = jnp.where(steady | verdict.quieter, jnp.where(verdict.biased, 2, 4) * effort.step, step)
    revised = Effort(
        phase=jnp.where(noisy & ~refining, int(Phase.GROW), effort.phase),
        length=jnp.where(steady, effort.length, longer * length),
        batch=jnp.where(steady, effort.batch, 2 / longer * batch),
        step=jnp.where(
            verdict.failed, jnp.where(refining, done.rate * done.ramp / 2, jnp.inf), step
        ),
        caution=jnp.maximum(jnp.where(verdict.failed, 2.0, 0.75) * effort.caution, 1),
    )
    if not may_refine:
        return revised
    switch = ~refining & ~verdict.failed & (noisy | (spent >= SEARCH_SHARE))
    return _tree.where(
        switch, Effort._make((int(Phase.REFINE), REFINE_LENGTH, 0, jnp.inf, 1)), revised
    )
