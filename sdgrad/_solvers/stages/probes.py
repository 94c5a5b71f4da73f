"""Measuring a stage's constants before it, and its change of loss after it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _random, _tree
from sdgrad._solvers.record import Ledger
from sdgrad.geometry import Geometry
from sdgrad.oracles._base import Loss, Oracle, Size

# Two pairs give a usable L and 𝓛. The others are for finding the probes' length, in any units.
MOST_PAIRS, SOUND_PAIRS = 8, 2
# A probe should be within this factor of the distance over which the gradient vanishes, and its
# length changes by at most the second factor a pair.
RADIUS_RANGE, RADIUS_STRIDE = 8.0, 1000.0
# A few rows may carry the curvature and be missed, so a constant keeps this part of its last value.
INERTIA = 0.4
# The fewest batches from which a change of loss gets a rough standard error.
RISE_CALLS = 4
# Radau's rule on [0, 1]. It looks at the end itself, where a stage that exploded shows.
RISE_NODES, RISE_WEIGHTS = (1 / 3, 1.0), (0.75, 0.25)


class Constants(NamedTuple):
    smoothness: jax.Array
    """L, or 0 before it is known."""
    noise_growth: jax.Array
    """𝓛."""
    radius: jax.Array
    """The length of a probe."""
    bend: jax.Array
    """The change of slope along it: about the loss that one batch can gain or lose."""
    concave: jax.Array
    independent: jax.Array
    """Whether the oracle draws a batch for each point, as in the paper's black-box setting."""


def gradient(
    oracle: Oracle, ledger: Ledger, key: jax.Array, points: Any, weights: Any, size: Size
) -> jax.Array:
    """`oracle.gradient` on flat vectors."""
    found = oracle.gradient(key, [ledger.params(point) for point in points], list(weights), size)
    return _tree.like(_tree.flatten(found), points[0])


def _unit(vector: jax.Array) -> jax.Array:
    return vector / _tree.nonzero(_tree.norm(vector))


def measure(
    oracle: Oracle,
    ledger: Ledger,
    geometry: Geometry,
    point: jax.Array,
    known: Constants,
    size: jax.Array,
    shared: bool,
) -> tuple[Constants, Ledger]:
    """L and 𝓛 at a point, from pairs of probes ΔG = G(x + Δ) − G(x) with one Δ and two batches.

    A pair's mean gives the curvature along Δ, and its difference the noise's growth. The first pair
    measures the gradient itself; after that, feeding ΔG back as the direction seeks the one that
    limits the step. Δ is about as long as a step that would undo one batch's gradient.

    Unless its batches are known to be `shared`, a run first asks for G(x) − G(x). If that is not
    zero, Δ must be longer, to stand out from a single row's noise.
    """

    def stride(direction: jax.Array, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A move of about this length, and ⟨∇ω(Δ), Δ⟩. In ℓ1, repeating leaves one atom."""

        def mirror(_: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            move, reach, _ = carry
            moved, dual = geometry.mirror(reach * _unit(move), point)
            growth = jnp.minimum(radius / _tree.norm(moved - point), RADIUS_STRIDE)
            return moved - point, reach * growth, _tree.dot(dual, moved - point)

        return jax.lax.fori_loop(0, 3, mirror, (direction, radius, radius))[::2]

    def pair(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, sound, direction, slope, found = carry
        move, divergence = stride(direction, found.radius)
        weights = jnp.where(count == 0, jnp.array([-1.0, 0.0]), jnp.array([-1.0, 1.0]))

        def call(index: jax.Array) -> jax.Array:
            key = _random.derive(ledger.key(), 2 * count + index)
            return gradient(oracle, ledger, key, [point, point + move], weights, size)

        changes = jax.lax.map(call, jnp.arange(2, dtype=jnp.int32))
        mean, scatter = jnp.mean(changes, axis=0), changes[0] - changes[1]
        bend, length = _tree.dot(mean, move), _tree.norm(move)
        if not shared:
            apart = (count == 0) & (slope > _tree.norm(scatter) / RADIUS_RANGE)
            found = found._replace(independent=found.independent | apart)
            slope = jnp.where(count < 0, _tree.norm(scatter), slope)
        stretch = jnp.where(found.independent, jnp.sqrt(size.astype(slope.dtype)), 1)
        slope = jnp.where(count == 1, stretch * jnp.abs(_tree.dot(direction, _unit(move))), slope)
        ratio = jnp.where(jnp.isnan(bend), jnp.inf, jnp.abs(bend) / _tree.nonzero(slope * length))
        near = (ratio > 1 / RADIUS_RANGE**2) & (ratio < RADIUS_RANGE / 2)
        good = (count > 0) & (bend > 0) & (divergence > 0) & (near | (count == MOST_PAIRS - 1))
        good &= jnp.isfinite(bend)

        # The mirror map's echo of the scatter gives its dual norm.
        reach = divergence / _tree.nonzero(length)
        echo = geometry.mirror(reach * _unit(scatter), point)[0] - point
        noise = (
            _tree.dot(echo, scatter)
            / bend
            * (_tree.norm(scatter) / reach)
            * size.astype(bend.dtype)
            / 2
        )
        before = sound.astype(bend.dtype)
        measured = found._replace(
            smoothness=jnp.maximum(found.smoothness, bend / divergence),
            noise_growth=(before * found.noise_growth + noise) / (before + 1),
            bend=bend / stretch**2,
        )
        found = _tree.where(good, measured, found)
        factor = jnp.clip(1 / (RADIUS_RANGE**0.5 * ratio), 1 / RADIUS_STRIDE, RADIUS_STRIDE)
        found = found._replace(
            radius=found.radius * jnp.where((count > 0) & (length != 0), factor, 1),
            concave=jnp.where(count > 0, found.concave & (bend < 0), True),
        )
        direction = jnp.where((good | (count == 0)) & _tree.is_finite(mean), mean, direction)
        # A move out of the feasible set is no move; the opposite one may be.
        direction = jnp.where((count > 0) & (length == 0), -direction, direction)
        return count + 1, sound + good.astype(jnp.int32), direction, slope, found

    count, zero = jnp.int32(0), jnp.zeros_like(known.radius)
    first = count if shared else -(known.smoothness == 0).astype(jnp.int32)
    most = jnp.minimum(MOST_PAIRS, ledger.left() // (2 * size) + first)
    count, sound, _, _, found = jax.lax.while_loop(
        lambda carry: (carry[0] < most) & (carry[1] < SOUND_PAIRS),
        pair,
        (first, count, 0 * point, zero, known._replace(smoothness=zero, noise_growth=zero)),
    )
    found = found._replace(
        smoothness=jnp.maximum(found.smoothness, INERTIA * known.smoothness),
        noise_growth=jnp.maximum(found.noise_growth, INERTIA * known.noise_growth),
    )
    unmeasured = known._replace(concave=found.concave & (count == MOST_PAIRS))
    calls = 2 * (count - first)
    return _tree.where(sound > 0, found, unmeasured), ledger.spend(calls * size, calls)


def rise(
    oracle: Oracle, ledger: Ledger, start: jax.Array, end: jax.Array, size: jax.Array
) -> tuple[jax.Array, jax.Array, Ledger]:
    """The loss at `end` less that at `start` on the same fresh rows, and its standard error."""

    def difference(loss: Loss) -> Callable[..., jax.Array]:
        # Its gradient in the factor is the difference, which any mesh can then add up.
        first, last = ledger.params(start), ledger.params(end)
        return lambda factor, batch: (
            factor * _tree.like(loss(last, batch) - loss(first, batch), factor)
        )

    by_values = oracle._with_loss(difference)

    def call(index: jax.Array) -> jax.Array:
        key = _random.derive(ledger.key(), index)
        if by_values is not None:
            return by_values.gradient(key, [jnp.ones((), start.dtype)], [1.0], size)
        nodes = [start + node * (end - start) for node in RISE_NODES]
        return _tree.dot(gradient(oracle, ledger, key, nodes, RISE_WEIGHTS, size), end - start)

    rises = jax.lax.map(call, jnp.arange(RISE_CALLS))
    error = _tree.norm(rises - jnp.mean(rises)) / (RISE_CALLS * (RISE_CALLS - 1)) ** 0.5
    if ledger.charge is not None:
        rises += ledger.charge.value(end) - ledger.charge.value(start)
    return jnp.mean(rises), error, ledger.spend(RISE_CALLS * size, RISE_CALLS)
