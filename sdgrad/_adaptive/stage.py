"""One stage of SGE, with the statistics that the policy judges it by.

A stage has four legs of equal length. Comparing their means tells drift from noise.
"""

import dataclasses
from typing import Any, NamedTuple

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
from sdgrad.sparsity import Structure

# A batch is wild, and ignored, if its gradient's squared norm is this many times the usual one.
_WILD = 36.0


@dataclasses.dataclass(frozen=True, eq=False)
class Switched(Geometry):
    """A structure's geometry while searching, and then the Euclidean one on a support."""

    searching: Geometry
    structure: Structure
    support: Tree
    refining: jax.Array

    def mirror(self, dual: Tree, center: Tree) -> tuple[Tree, Tree]:
        point = jax.lax.cond(
            self.refining,
            lambda: _tree.add(center, self.structure.restrict(self.support, dual)),
            lambda: self.searching.mirror(dual, center)[0],
        )
        return point, dual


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
    return Run(point, opt_state, jnp.zeros((), jnp.int32), usual, zero, legs)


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

    def step(_: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, opt_state, usual, opening, sums, drawn = carry
        gradient = query(oracle, drawn.key(key), opt_state, point, plan.batch)
        level = _tree.dot(gradient, gradient)
        heed = (level <= _WILD * usual) | ((usual == 0) & jnp.isfinite(level))
        gradient = _tree.where(heed, gradient, _tree.zeros(gradient))
        # A rise that lasts is real, so each wild batch raises the bar.
        raised = jnp.where(jnp.isfinite(level), 4 * usual, usual)
        usual = jnp.where(heed, jnp.where(usual == 0, level, 0.75 * usual + 0.25 * level), raised)
        level = jnp.where(heed, level, 0)

        updates, opt_state = opt.update(gradient, opt_state, point)
        point = optax.apply_updates(point, updates)
        # Summing offsets keeps their digits when the stage barely moves.
        terms = Sums(_tree.subtract(point, origin), gradient, level, heed)
        opening = jnp.where(opening == 0, level, opening)
        return point, opt_state, usual, opening, _tree.add(sums, terms), drawn.plus(plan.batch)

    def leg(carry: tuple[Run, Tally]) -> tuple[Run, Tally]:
        run, drawn = carry
        index = run.step // leg_length
        end = jnp.minimum((index + 1) * leg_length, stop)
        sums = jax.tree.map(lambda leaf: leaf[index], run.legs)
        point, opt_state, usual, opening, sums, drawn = jax.lax.fori_loop(
            run.step, end, step, (run.point, run.opt_state, run.usual, run.opening, sums, drawn)
        )
        legs = jax.tree.map(lambda all_, one: all_.at[index].set(one), run.legs, sums)
        return Run(point, opt_state, end, usual, opening, legs), drawn

    return jax.lax.while_loop(lambda carry: carry[0].step < stop, leg, (run, drawn))
