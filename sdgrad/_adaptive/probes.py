"""Measuring L and 𝓛 where a stage starts, in the stage's own geometry.

Two probes ΔG = G(x + Δ) − G(x) with the same Δ, on different batches, give the curvature along Δ
from their mean and the noise's growth from their difference. Feeding ΔG back as the next direction
is a power iteration, which seeks the direction that limits the step. The geometry enters only
through its mirror map, so its constant and its constraints are measured too.

Before a refining stage, single probes first find its `Shape`. One loop makes all the calls, since
each place that calls the oracle compiles it again.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _random, _tree
from sdgrad._adaptive.calibration import random_signs
from sdgrad._adaptive.refining import Refining, Shape
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.oracles import Oracle

# The calls, in order: five for the shape, then two pairs.
FLAT, SEEK_STIFF, STIFF, TYPICAL, SLOPE, PAIRS, CALLS = 0, 1, 2, 3, 4, 5, 9
LOSS_CALLS = 4


class Constants(NamedTuple):
    smoothness: jax.Array
    """L."""
    noise_growth: jax.Array
    """𝓛."""
    curvature: jax.Array
    """Along a random direction: about the mean of the Hessian's diagonal."""
    stiffest: jax.Array
    outward: jax.Array
    """The curvatures along the two directions of a `Shape`."""


class Findings(NamedTuple):
    constants: Constants
    shape: Shape
    newton: jax.Array
    """The step along the stiff direction that brings it to rest."""
    concave: jax.Array
    """Whether every probe for L found negative curvature."""
    calls: jax.Array


def _normalise(tree: Tree) -> Tree:
    return _tree.divide(tree, jnp.sqrt(_tree.dot(tree, tree)))


def _sharpen(
    geometry: Geometry, point: Tree, direction: Tree, radius: jax.Array
) -> tuple[Tree, jax.Array]:
    """A move Δ about `radius` long, and ⟨∇ω(Δ), Δ⟩.

    In an ℓ1-like geometry, mirroring again and again leaves one atom, where L is attained.
    """

    def mirror(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        move, _, reach = carry
        length = jnp.sqrt(_tree.dot(move, move))
        reach *= jnp.where(index == 2, jnp.clip(radius / length, 1, 1e3), 1)
        mirrored, dual = geometry.mirror(_tree.scale(reach / _tree.nonzero(length), move), point)
        move = _tree.subtract(mirrored, point)
        return move, _tree.dot(dual, move), reach

    return jax.lax.fori_loop(0, 3, mirror, (direction, 0 * radius, radius))[:2]


def _squared_dual_norm(
    geometry: Geometry, point: Tree, vector: Tree, radius: jax.Array
) -> jax.Array:
    reach = radius * jax.lax.rsqrt(_tree.nonzero(_tree.dot(vector, vector)))
    echo = _tree.subtract(geometry.mirror(_tree.scale(reach, vector), point)[0], point)
    return _tree.dot(echo, vector) / reach


def measure(
    oracle: Oracle,
    geometry: Geometry,
    point: Tree,
    hint: Tree,
    radius: jax.Array,
    key: jax.Array,
    size: jax.Array,
    known: Constants,
    inertia: jax.Array,
) -> Findings:
    """New constants, or the `known` ones where probes say nothing; a new shape; the calls made.

    `hint` is a recent gradient, which leans towards the stiffest direction.
    """
    signs = random_signs(_random.derive(key, CALLS), point)
    start = _tree.add(_normalise(hint), signs, 0.3)
    first: Any = PAIRS
    outward = stiff = _tree.zeros(point)
    if isinstance(geometry, Refining):
        first = jnp.where(geometry.active, FLAT, PAIRS)
        outward = _normalise(geometry.restrict(point))

    def call(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        direction, stiff, response, move, divergence, last, found = carry
        space, paired = geometry, index >= PAIRS
        if isinstance(geometry, Refining):
            # The pairs measure what is left once the stiff direction is all but taken out.
            plain = Shape(stiff, jnp.full_like(radius, 1e-3), None, _tree.zeros(point))
            space = dataclasses.replace(geometry, shape=plain)

        def aim() -> tuple[Tree, jax.Array]:
            seeking = geometry.restrict(_tree.where(index == STIFF, last, start))  # type: ignore[attr-defined]
            overlap = _tree.dot(last, signs) / _tree.nonzero(_tree.dot(last, last))
            unit = _tree.where(index == TYPICAL, _tree.add(signs, last, -overlap), seeking)
            unit = _normalise(
                _tree.where(index == FLAT, outward, _tree.where(index == SLOPE, stiff, unit))
            )
            return _tree.scale(radius, unit), radius**2

        aims = [lambda: _sharpen(space, point, direction, radius), lambda: (move, divergence)]
        if isinstance(geometry, Refining):
            aims.append(aim)
        completes = paired & ((index - PAIRS) % 2 == 1)
        move, divergence = jax.lax.switch(jnp.where(completes, 1, jnp.where(paired, 0, 2)), aims)
        points = [point, _tree.add(point, move)]
        # The slope comes from the same batch as the curvature, so that their ratio is exact.
        sloping = (index == SLOPE).astype(radius.dtype)
        batch_key = _random.derive(key, jnp.where(index == SLOPE, STIFF, index))
        change = oracle.gradient(batch_key, points, [2 * sloping - 1, 1 - sloping], size)
        bend = _tree.dot(change, move)
        sound = (bend > 0) & (divergence > 0) & jnp.isfinite(bend)
        change = _tree.where(jnp.isfinite(bend), change, last)

        noise = jax.lax.cond(
            completes,
            lambda: _squared_dual_norm(space, point, _tree.subtract(change, last), radius),
            lambda: 0 * radius,
        )
        row = jnp.stack([jnp.where(sound, bend / divergence, jnp.nan), noise / divergence, bend])
        onward = _tree.where(sound, _tree.add(change, last), _tree.scale(-1.0, direction))
        stiff = _tree.where(index == STIFF, _tree.scale(1 / radius, move), stiff)
        response = _tree.where(
            index == STIFF, _tree.scale(jnp.where(sound, radius / bend, 0), change), response
        )
        direction = _tree.where(completes, onward, direction)
        return direction, stiff, response, move, divergence, change, found.at[index].set(row)

    unknown = jnp.full((CALLS, 3), jnp.nan, radius.dtype)
    carry = (start, stiff, stiff, stiff, radius, start, unknown)
    _, stiff, response, _, _, _, found = jax.lax.fori_loop(first, CALLS, call, carry)

    curvatures, noises = found[:, 0], found[PAIRS + 1 :: 2, 1]
    one, other = curvatures[PAIRS::2], curvatures[PAIRS + 1 :: 2]
    # Means of two, unless one of the two is wild.
    by_pair = jnp.fmin((one + other) / 2, 2 * jnp.fmin(one, other))
    growths = size.astype(radius.dtype) * noises / (2 * by_pair)
    growth = jnp.fmin(jnp.mean(growths), 2 * jnp.nanmin(growths))
    measured = Constants(
        jnp.nanmax(by_pair), growth, *curvatures[jnp.array([TYPICAL, STIFF, FLAT])]
    )
    # Few rows may carry the curvature and be missed, so a sharp fall is believed by degrees.
    constants = jax.tree.map(
        lambda new, old: jnp.where(jnp.isfinite(new), jnp.maximum(new, inertia * old), old),
        measured,
        known,
    )

    # Each correction brings its direction's curvature towards L, leaving a margin for error.
    ratio = jnp.minimum(constants.smoothness / constants.stiffest, 1)
    damping = ratio * (1 + 2 * ratio) / 3
    boost = jnp.clip(constants.smoothness / (3 * constants.outward) - 1, 0, 100)
    shape = Shape(
        stiff,
        damping,
        _tree.scale((1 - ratio) ** 2, response),
        _tree.scale(jnp.sqrt(boost), outward),
    )
    newton = (ratio - 1) * radius * found[SLOPE, 2] / found[STIFF, 2]
    newton = jnp.where(jnp.isfinite(newton) & (found[STIFF, 2] > 0), newton, 0)
    return Findings(
        constants, shape, newton, jnp.all(found[PAIRS:, 2] < 0), jnp.int32(CALLS - first)
    )


def loss_rose(
    oracle: Oracle, start: Tree, end: Tree, key: jax.Array, size: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """If `wanted`, whether the loss is clearly higher at `end` than at `start`; and the calls made.

    The difference is the gradient's integral along the segment, by Gauss's two-point rule, so no
    loss values are needed. This catches the runaways that a bounded gradient hides.
    """
    move = _tree.subtract(end, start)
    nodes = [_tree.add(start, move, 0.5 + side * 12**-0.5) for side in (-1, 1)]

    def call(index: jax.Array, rises: jax.Array) -> jax.Array:
        gradient = oracle.gradient(_random.derive(key, index), nodes, [0.5, 0.5], size)
        return rises.at[index].set(_tree.dot(gradient, move))

    calls = jnp.where(wanted, jnp.int32(LOSS_CALLS), 0)
    rises = jax.lax.fori_loop(0, calls, call, jnp.zeros(LOSS_CALLS, _tree.wide_dtype(start)))
    return jnp.mean(rises) > 2.5 * jnp.std(rises, ddof=1) / LOSS_CALLS**0.5, calls
