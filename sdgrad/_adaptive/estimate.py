"""What to make of a finished stage: its verdict, the pooled estimate, and the next support."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._adaptive.stage import Run
from sdgrad._tree import Tree
from sdgrad.sparsity import Structure

# Contrasts between the four legs. The first cancels a steady drift and so measures noise.
_BEND = (1.0, -1.0, -1.0, 1.0)
_TREND = (-1.0, -1.0, 1.0, 1.0)
# The legs' weights when the iterates are clearly on the move.
_RECENT = (0.0, 0.05, 0.5, 1.0)
# Two estimates agree if their squared distance is at most this many times what noise explains.
_AGREEMENT = 3.0


class Summary(NamedTuple):
    """A stage's legs, averaged with the weights that their noise levels call for."""

    offset: Tree
    """The mean iterate, less the stage's start."""
    gradient: Tree
    gradient_noise: Tree
    """A draw of the noise in `gradient`."""
    variance: jax.Array
    """Of `offset`, summed over coordinates."""
    efficiency: jax.Array
    """The part of the stage's samples that such uneven weights are worth."""
    trending: jax.Array
    jitter: jax.Array
    """How far an iterate strays from the mean of its neighbours."""
    levels: jax.Array
    """Each leg's mean squared gradient norm."""


class Pool(NamedTuple):
    """The weighted mean of the refining stages that agree with each other."""

    point: Tree
    """On the support, the mean iterate; off it, one gradient step's guess."""
    noise: Tree
    """A draw of the noise in those guesses."""
    samples: jax.Array
    unit_variance: jax.Array
    """The variance of a stage's mean iterate, times its samples."""


def _combine(weights: jax.Array, legs: Tree) -> Tree:
    def combine(leaf: jax.Array) -> Tree:
        return sum(_tree.like(weight, leaf) * leaf[index] for index, weight in enumerate(weights))

    return jax.tree.map(combine, legs)


def _square(tree: Tree) -> jax.Array:
    return _tree.dot(tree, tree)


def summarise(
    run: Run,
    origin: Tree,
    leg_length: jax.Array,
    settle: Callable[[Tree, Tree], Tree],
) -> Summary:
    legs = run.legs
    levels = legs.level / _tree.nonzero(legs.heeded)
    bend_signs, trend_signs, recent = (
        jnp.asarray(x, levels.dtype) for x in (_BEND, _TREND, _RECENT)
    )
    trend, even_bend = (_square(_combine(signs, legs.point)) for signs in (trend_signs, bend_signs))

    # Legs of about the same level count alike: steps then telescope, which averaging relies on.
    lowest = jnp.maximum(2 * jnp.min(levels[1:]), jnp.finfo(levels.dtype).tiny)
    weights = (lowest / jnp.maximum(levels, lowest)) ** 2
    weights *= jnp.where(trend > 5 * even_bend, recent, 1)
    weights /= jnp.sum(weights)
    signed = bend_signs * weights
    per_step = 1 / leg_length.astype(weights.dtype)
    bend = (signed - jnp.sum(signed) * weights) * per_step
    last_leg = jax.tree.map(lambda leaf: leaf[-1], legs.point)
    offset, gradient = _combine(weights * per_step, (legs.point, legs.gradient))
    offset_noise, gradient_noise = _combine(bend, (legs.point, legs.gradient))
    return Summary(
        offset=settle(offset, gradient),
        gradient=gradient,
        gradient_noise=gradient_noise,
        variance=_square(settle(offset_noise, gradient_noise)),
        efficiency=1 / (len(weights) * jnp.sum(weights**2)),
        trending=trend > 2.5 * even_bend,
        jitter=jnp.sqrt(_square(_tree.add(_tree.subtract(run.point, origin), last_leg, -per_step))),
        levels=levels,
    )


def pool(
    old: Pool, point: Tree, noise: Tree, summary: Summary, samples: jax.Array
) -> tuple[Pool, jax.Array]:
    """Adds a stage that started from the pool. Also says how far it strayed: over 1 is too far."""
    samples *= summary.efficiency
    # One stage's variance is a poor estimate in few dimensions, so earlier ones are averaged in,
    # unless they are from a time of much more noise.
    fresh = summary.variance * samples
    unit_variance = (fresh + jnp.minimum(old.unit_variance, 4 * fresh)) / 2
    explained = unit_variance * (1 / samples + 1 / _tree.nonzero(old.samples))
    distance = _square(summary.offset)
    surprise = jnp.where(distance == 0, 0, distance / (_AGREEMENT * explained))
    surprise = jnp.where(old.samples > 0, surprise, jnp.inf)
    kept = old.samples / jnp.maximum(surprise, 1) ** 3
    point, noise = _tree.mix((point, noise), (old.point, old.noise), kept / (samples + kept))
    return Pool(point, noise, samples + kept, unit_variance), surprise


def select(
    structure: Structure,
    fitted: Tree,
    guessed: Tree,
    *,
    floor: jax.Array,
    entry_floor: jax.Array,
    most: jax.Array,
) -> tuple[Tree, Tree]:
    """The sparse answer, and the next support: the answer's atoms, then the best of the rest.

    `fitted` is `guessed` where the last stage could move. Its atoms up to `floor` count as noise,
    and others must exceed `entry_floor` to be among the support's `most`.
    """
    level = structure.level
    held = structure.support(fitted, level, level, floor)
    answer = structure.restrict(held, fitted)
    rest = _tree.subtract(guessed, structure.restrict(held, guessed))
    # Shrinking the rest ranks it below the answer's atoms: a guess must not displace a fit.
    shrink = 1e-3
    support = structure.support(
        _tree.add(answer, rest, shrink), 2 * level, most, shrink * entry_floor
    )
    return answer, support
