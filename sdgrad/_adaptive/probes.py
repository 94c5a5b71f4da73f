"""Measuring L and 𝓛 where a stage starts, in the stage's own geometry.

Two probes ΔG = G(x + Δ) − G(x) with the same Δ, on different batches, give the curvature along Δ
from their mean and the noise's growth from their difference. Feeding ΔG back as the next direction
is a power iteration, which seeks the direction that limits the step. The geometry enters only
through its mirror map, so its constant and its constraints are measured too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._adaptive.calibration import random_signs
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.oracles import Oracle

PAIRS = 3
CALLS = 2 * PAIRS


class Constants(NamedTuple):
    smoothness: jax.Array
    """L."""
    noise_growth: jax.Array
    """𝓛."""


def _normalise(tree: Tree) -> tuple[Tree, jax.Array]:
    length = jnp.sqrt(_tree.dot(tree, tree))
    return _tree.divide(tree, length), length


def measure(
    oracle: Oracle,
    geometry: Geometry,
    point: Tree,
    direction: Tree,
    radius: jax.Array,
    key: jax.Array,
    size: jax.Array,
    known: Constants,
) -> Constants:
    """New constants from `CALLS` batches, or the `known` ones where the probes say nothing."""
    zero = jnp.zeros_like(radius)

    def sharpen(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        # In an ℓ1-like geometry, mirroring again and again leaves one atom, where L is attained.
        move, _, reach = carry
        mirrored, dual = geometry.mirror(_tree.scale(reach, _normalise(move)[0]), point)
        move = _tree.subtract(mirrored, point)
        length = jnp.sqrt(_tree.dot(move, move))
        reach = jnp.where(index == 1, reach * jnp.clip(radius / length, 1, 1e3), reach)
        return move, _tree.dot(dual, move), reach

    def pair(direction: Tree, index: jax.Array) -> tuple[Tree, tuple[jax.Array, jax.Array]]:
        move, divergence, _ = jax.lax.fori_loop(0, 3, sharpen, (direction, zero, radius))
        points = [point, _tree.add(point, move)]

        def probe(which: jax.Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            batch_key = jax.random.fold_in(key, 2 * index + which)
            return oracle.gradient(batch_key, points, [-1.0, 1.0], size), carry[0]

        first, second = jax.lax.fori_loop(0, 2, probe, (_tree.zeros(point), _tree.zeros(point)))
        curvatures = jnp.stack([_tree.dot(first, move), _tree.dot(second, move)])
        # The mean, unless one of the two is wild.
        least = jnp.fmin(*curvatures)
        curvature = jnp.where(
            least > 0, jnp.fmin(jnp.mean(curvatures), 2 * least), jnp.mean(curvatures)
        )

        noise, spread = _normalise(_tree.subtract(first, second))
        echo = _tree.subtract(geometry.mirror(_tree.scale(radius, noise), point)[0], point)
        squared_dual_norm = spread**2 * _tree.dot(echo, noise) / radius
        growth = size.astype(zero.dtype) * squared_dual_norm / (2 * curvature)

        sound = (curvature > 0) & (divergence > 0)
        onward = _tree.where(
            sound & jnp.isfinite(spread), _tree.add(first, second), _tree.scale(-1.0, direction)
        )
        return onward, (
            jnp.where(sound, curvature / divergence, jnp.nan),
            jnp.where(sound, growth, jnp.nan),
        )

    direction = _tree.add(_normalise(direction)[0], random_signs(key, point), 0.3)
    smoothness, growth = jax.lax.scan(pair, direction, jnp.arange(PAIRS))[1]
    middle = jnp.fmax(jnp.fmin(*growth[:2]), jnp.fmin(jnp.fmax(*growth[:2]), growth[2]))
    found = Constants(jnp.nanmax(smoothness), middle)
    return jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new), new, old), found, known)


def typical_curvature(
    oracle: Oracle,
    point: Tree,
    radius: jax.Array,
    key: jax.Array,
    size: jax.Array,
    known: jax.Array,
) -> jax.Array:
    """The curvature along a random direction, from one batch."""
    signs = random_signs(key, point)
    change = oracle.gradient(key, [point, _tree.add(point, signs, radius)], [-1.0, 1.0], size)
    found = _tree.dot(change, signs) / radius
    return jnp.where((found > 0) & jnp.isfinite(found), found, known)
