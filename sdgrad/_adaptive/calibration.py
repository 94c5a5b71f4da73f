"""Finding a problem's units, and coordinates in which it is well conditioned.

A probe is ΔG = G(x + v) − G(x) on one small batch, for random signs v. Additive noise cancels in
it, and E[ΔG·ΔGᵀ] ∝ H² + b·H for the Hessian H: the first term from its mean and the second, which
dominates in a regression, from its noise. So its second moments give H's shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _random, _tree
from sdgrad._adaptive.coordinates import Coordinates, Transformed, resolution
from sdgrad._tree import Tree, matmul
from sdgrad.geometry import Geometry
from sdgrad.oracles import Oracle

RADIUS_CALLS = 16
SCALE_PROBES, SCALE_ROUNDS = 32, 4
BASIS_PROBES_EACH, BASIS_ROUNDS = 4, 3


class Calibration(NamedTuple):
    coordinates: Coordinates
    radius: jax.Array
    """A distance over which the gradient changes by a fair part of itself."""
    calls: jax.Array


def random_signs(key: jax.Array, model: Tree) -> Tree:
    """A unit vector of random signs."""
    size = _tree.size(model)
    heads = _random.bits(_random.derive(key, 0), (size,))[0] >> 31
    signs = (2 * heads.astype(_tree.wide_dtype(model)) - 1) / size**0.5
    return _tree.cast_like(_tree.split(signs, model), model)


def find_units(
    oracle: Oracle, geometry: Geometry, params: Tree, key: jax.Array, size: int
) -> Calibration:
    """Measures the gradient's size, then seeks the radius over which it changes by a third."""
    dtype, start = _tree.wide_dtype(params), _tree.widen(params)
    dtypes = jax.tree.map(lambda leaf: jnp.zeros((), leaf.dtype), params)
    signs = random_signs(key, start)
    nearest = jnp.maximum(_tree.norm(start) * resolution(dtypes) ** 0.5, 1e-20)

    def call(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        calls, sizes, radius, low, high, _, _ = carry
        other = geometry.mirror(_tree.scale(radius, signs), start)[0]
        measuring = calls < len(sizes)  # The median of three outvotes one wild batch.
        weights = jnp.where(measuring, jnp.array([1, 0], dtype), jnp.array([-1, 1], dtype))
        points = [params, _tree.cast_like(_tree.where(measuring, start, other), params)]
        found = _tree.norm(
            oracle.gradient(_random.derive(key, calls), points, list(weights), size)
        ).astype(dtype)
        found = jnp.where(jnp.isnan(found), jnp.inf, found)
        sizes = jnp.where(calls == jnp.arange(len(sizes)), found, sizes)
        typical = jnp.maximum(jnp.min(sizes[:2]), jnp.minimum(jnp.max(sizes[:2]), sizes[2]))

        ratio = jnp.where(found == 0, 0, found / typical)
        far, near = ~measuring & ~(ratio <= 0.6), ~measuring & (ratio < 0.1)
        low, high = jnp.where(near, radius, low), jnp.where(far, radius, high)
        # A bounded gradient, as in logistic regression, hides how much too far a probe went.
        wish = radius * jnp.clip(jnp.where(far, 0.1, 0.3) / ratio, 1e-3, 1e3)
        wish = jnp.where((low < wish) & (wish < high), wish, jnp.sqrt(low) * jnp.sqrt(high))
        done = ~measuring & (~(far | near) | (high < 3 * low))
        radius = jnp.where(measuring | done, radius, wish)
        return calls + 1, sizes, radius, low, high, jnp.where(typical > 0, typical, found), done

    first = jnp.where(_tree.largest(start) > 0, jnp.maximum(_tree.norm(start) / 10, nearest), 1e-2)
    carry = (
        jnp.int32(0),
        jnp.zeros(3, dtype),
        first,
        nearest,
        jnp.asarray(1e15, dtype),
        0 * first,
        False,
    )
    calls, _, radius, _, _, unit, _ = jax.lax.while_loop(
        lambda carry: ~carry[-1] & (carry[0] < RADIUS_CALLS), call, carry
    )
    return Calibration(Coordinates(dtypes, _tree.nonzero(unit)), radius, calls)


def _second_moments(
    oracle: Oracle,
    point: Tree,
    radius: jax.Array,
    key: jax.Array,
    size: int,
    probes: int,
    square: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """E square(ΔG) in units of (trace H)², from each half of the probes."""
    flat = _tree.flatten(point)

    def probe(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        other_half, half, total, usual = carry
        signs = random_signs(_random.derive(key, 2 * index), point)
        points = [point, _tree.add(point, signs, radius)]
        change = oracle.gradient(_random.derive(key, 2 * index + 1), points, [-1.0, 1.0], size)
        curvature = _tree.dot(change, signs)
        sound = (curvature > 0) & jnp.isfinite(curvature)
        # Dividing by its own curvature takes a heavy tail's common factor out of a probe, and
        # capping that keeps a wild one from outweighing the rest.
        usual = jnp.where((usual == 0) & sound, curvature, usual)
        weight = jnp.where(sound & (index > 0), jnp.minimum(curvature, 8 * usual), 0)
        scaled = jnp.where(sound, _tree.flatten(change) * (jnp.sqrt(weight) / curvature), 0)
        usual *= jnp.where(sound, jnp.sqrt(jnp.clip(curvature / usual, 0.25, 4)), 1)
        return half + square(scaled), other_half, total + weight, usual

    zero = jnp.zeros((), flat.dtype)
    empty = jnp.zeros_like(square(flat))
    *halves, total, _ = jax.lax.fori_loop(0, probes + 1, probe, (empty, empty, zero, zero))
    return jnp.stack(halves) * (2 / (_tree.nonzero(total) * flat.size))


def _curvatures(moments: jax.Array) -> jax.Array:
    """Solves h² + b·h = moments for h ≥ 0, with the b ≥ 0 at which h sums to 1."""

    def solve(b: jax.Array) -> jax.Array:
        return 2 * moments / _tree.nonzero(b + jnp.sqrt(b * b + 4 * moments))

    def improve(_: jax.Array, b: jax.Array) -> jax.Array:
        return b * jnp.sum(solve(b))

    return solve(jax.lax.fori_loop(0, 12, improve, jnp.sum(moments)))


def _shrink(logs: jax.Array, seen: jax.Array, noise: jax.Array) -> jax.Array:
    """Centres noisy logarithms and shrinks them by their reliability, but not the outliers."""
    count = jnp.maximum(jnp.sum(seen), 1).astype(logs.dtype)
    logs = jnp.where(seen, logs - jnp.sum(logs, where=seen) / count, 0)
    reliability = jnp.maximum(1 - noise / _tree.nonzero(jnp.sum(logs**2) / count), 0)
    outlying = logs**2 > noise * (4 * jnp.log(count) + 8)
    return jnp.where(outlying, logs, reliability * logs)


def _evening_factors(curvatures: jax.Array, logs: jax.Array) -> jax.Array:
    """Scales that undo `logs` and keep the Hessian's trace, and so the radius's meaning."""
    factors = jnp.exp(-logs / 2)
    return factors * jax.lax.rsqrt(_tree.nonzero(jnp.sum(curvatures * factors**2)))


def _repeat(
    improve: Callable[[Coordinates, jax.Array], tuple[Coordinates, jax.Array]],
    found: Calibration,
    rounds: int,
    calls_each: int,
) -> Calibration:
    """Improves the coordinates until a round changes little. The first rounds see only outlines."""

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        coordinates, done, _ = carry
        coordinates, logs = improve(coordinates, done)
        return coordinates, done + 1, (jnp.mean(logs**2) > 0.4) | (jnp.max(jnp.abs(logs)) > 3)

    coordinates, done, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[1] < rounds),
        one_round,
        (found.coordinates, jnp.int32(0), True),
    )
    return found._replace(coordinates=coordinates, calls=found.calls + done * calls_each)


def find_scales(
    oracle: Oracle, params: Tree, found: Calibration, key: jax.Array, size: int, rounds: int
) -> Calibration:
    """Rescales each coordinate so that the Hessian's diagonal is even."""

    def improve(old: Coordinates, index: jax.Array) -> tuple[Coordinates, jax.Array]:
        point, round_key = old.to_point(params), _random.derive(key, index)
        halves = _second_moments(
            Transformed(oracle, old), point, found.radius, round_key, size, SCALE_PROBES, jnp.square
        )
        moments, twice = jnp.mean(halves, axis=0), jnp.min(halves, axis=0) > 0
        gaps = jnp.where(twice, jnp.log(halves[0] / halves[1]), 0)
        noise = jnp.sum(gaps**2) / (4 * jnp.maximum(jnp.sum(twice), 1).astype(gaps.dtype))
        curvatures = _curvatures(moments)
        logs = _shrink(jnp.log(_tree.nonzero(curvatures)), twice & (curvatures > 0), noise)
        factors = _evening_factors(curvatures, logs)
        scales = jax.tree.map(_tree.scale, _tree.split(factors, point), old.scales)
        return old._replace(scales=scales), logs

    ones = jax.tree.map(jnp.ones_like, _tree.zeros(params))
    found = found._replace(coordinates=found.coordinates._replace(scales=ones))
    return _repeat(improve, found, rounds, SCALE_PROBES + 1)


def find_basis(
    oracle: Oracle, params: Tree, found: Calibration, key: jax.Array, size: int
) -> Calibration:
    """Chooses a basis in which the whole Hessian is near a multiple of the identity."""
    dimension = _tree.size(params)
    probes = basis_probes(dimension)

    def improve(old: Coordinates, index: jax.Array) -> tuple[Coordinates, jax.Array]:
        halves = _second_moments(
            Transformed(oracle, old),
            old.to_point(params),
            found.radius,
            _random.derive(key, index),
            size,
            probes,
            lambda change: jnp.outer(change, change),
        )
        values, vectors = jnp.linalg.eigh(jnp.mean(halves, axis=0))
        # Directions lost in rounding may be flat. They are stretched no more than those seen.
        seen = values > 30 * jnp.finfo(values.dtype).eps * values[-1]
        curvatures = _curvatures(jnp.where(seen, values, 0))
        weakest = jnp.min(curvatures, where=seen, initial=1.0)
        logs = jnp.log(jnp.maximum(curvatures, weakest))
        logs = _shrink(logs, jnp.ones_like(seen), jnp.asarray(1.3 * dimension / probes, logs.dtype))
        factors = _evening_factors(curvatures, logs)
        basis = matmul(old.basis, vectors * factors[None, :])
        inverse = matmul(vectors.T / factors[:, None], old.inverse)
        return old._replace(basis=basis, inverse=inverse), logs

    identity = jnp.eye(dimension, dtype=_tree.wide_dtype(params))
    found = found._replace(coordinates=found.coordinates._replace(basis=identity, inverse=identity))
    return _repeat(improve, found, BASIS_ROUNDS, probes + 1)


def basis_probes(dimension: int) -> int:
    return BASIS_PROBES_EACH * dimension + 16
