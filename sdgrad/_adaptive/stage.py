"""One stage of SGE, with the statistics that the policy judges it by.

A stage has four legs of equal length. Comparing their means tells drift from noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from sdgrad import _tree
from sdgrad._adaptive.rules import LEGS, Plan
from sdgrad._drivers.solve import query
from sdgrad._drivers.tally import Tally
from sdgrad._methods.restart import restart
from sdgrad._methods.sge import sge
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.oracles import Oracle

# A batch is wild, and ignored, if its gradient's squared norm is this many times the usual one.
_WILD = 36.0


class Sums(NamedTuple):
    """Sums over the steps of a leg."""

    point: Tree
    gradient: Tree
    level: jax.Array
    """Of the gradient's squared norm, which under state-dependent noise tracks the error."""
    heeded: jax.Array
    """The number of batches that were not wild."""


class Run(NamedTuple):
    """A stage under way."""

    point: Tree
    opt_state: optax.OptState
    step: jax.Array
    usual: jax.Array
    """A running mean of the gradient's squared norm."""
    opening: jax.Array
    """That squared norm at the first batch heeded."""
    unreadable: jax.Array
    """The number of gradients that were not finite."""
    legs: Sums


def optimizer(plan: Plan, geometry: Geometry) -> optax.GradientTransformationExtraArgs:
    """Restarted SGE, its t stopping at `plan.ramp`: constant steps average best."""

    def t(count: jax.Array) -> jax.Array:
        return jnp.minimum(count.astype(plan.rate.dtype) + 1, plan.ramp)

    method = sge(
        lambda count: plan.rate * t(count) / (count.astype(plan.rate.dtype) + 1),
        geometry,
        same_batch=True,
        extrapolation=lambda count: 1 - 1 / t(count),
        averaging=lambda count: 3 / (t(count) + 2),
    )
    return restart(method, plan.length)


def begin(point: Tree, opt_state: optax.OptState, usual: jax.Array) -> Run:
    zero = jnp.zeros_like(usual)
    sums = Sums(_tree.zeros(point), _tree.zeros(point), zero, zero)
    legs = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], LEGS, 0), sums)
    return Run(point, opt_state, jnp.int32(0), usual, zero, jnp.int32(0), legs)


def advance(
    oracle: Oracle,
    geometry: Geometry,
    plan: Plan,
    origin: Tree,
    run: Run,
    key: jax.Array,
    drawn: Tally,
    stop: jax.Array,
) -> tuple[Run, Tally]:
    """Steps on until `run.step` is `stop`."""
    opt, leg_length = optimizer(plan, geometry), plan.length // LEGS

    def step(carry: tuple[Run, Tally]) -> tuple[Run, Tally]:
        run, drawn = carry  # Here `run.legs` holds the current leg alone.
        gradient = query(oracle, drawn.key(key), run.opt_state, run.point, plan.batch)
        level = _tree.dot(gradient, gradient)
        finite = jnp.isfinite(level)
        usual = jnp.where((run.usual == 0) & finite, level, run.usual)
        heed = level <= _WILD * usual
        # A rise that lasts is real, so each wild batch raises the bar.
        usual = jnp.where(heed, 0.75 * usual + 0.25 * level, jnp.where(finite, 4 * usual, usual))
        gradient, level = _tree.where(heed, (gradient, level), _tree.zeros((gradient, level)))

        updates, opt_state = opt.update(gradient, run.opt_state, run.point)
        point = optax.apply_updates(run.point, updates)
        # Summing offsets keeps their digits when the stage barely moves.
        sums = _tree.add(run.legs, Sums(_tree.subtract(point, origin), gradient, level, heed))
        opening = jnp.where(run.opening == 0, level, run.opening)
        run = Run(
            point,
            opt_state,
            run.step + 1,
            usual,
            opening,
            run.unreadable + (~finite).astype(jnp.int32),
            sums,
        )
        return run, drawn.plus(plan.batch)

    def leg(carry: tuple[Run, Tally]) -> tuple[Run, Tally]:
        whole, drawn = carry
        index = whole.step // leg_length
        end = jnp.minimum((index + 1) * leg_length, stop)
        run = whole._replace(legs=jax.tree.map(lambda leaf: leaf[index], whole.legs))
        run, drawn = jax.lax.while_loop(lambda inner: inner[0].step < end, step, (run, drawn))
        legs = jax.tree.map(lambda all_, one: all_.at[index].set(one), whole.legs, run.legs)
        return run._replace(legs=legs), drawn

    return jax.lax.while_loop(lambda carry: carry[0].step < stop, leg, (run, drawn))
