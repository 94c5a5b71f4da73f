"""Measure how an oracle's noise depends on the state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sdgrad.theory._arguments import count

_QUADRATURE_NODES = 8


class Noise(NamedTuple):
    """The constants of the state-dependent noise condition.

    Attributes:
        noise_growth: 𝓛.
        noise_floor: σ*.
    """

    noise_growth: float
    noise_floor: float


def estimate_noise(
    oracle: Any,
    reference: Any,
    points: Sequence[Any],
    *,
    key: jax.Array,
    samples: int = 1000,
    geometry: Any = None,
) -> Noise:
    """Estimate 𝓛 and σ* from gradients alone: neither f nor f* is needed.

    Let x̂ be ``reference`` and v(x) = E‖G(x, ξ) − ∇f(x)‖*². Then σ*² = v(x̂), and 𝓛 is the least
    number with v(x) ≤ 𝓛·B(x) + σ*² at all ``points``. The gap comes by quadrature::

        B(x) = f(x) − f(x̂) − ⟨∇f(x̂), x − x̂⟩ = ∫₀¹ ⟨∇f(x̂ + t(x − x̂)) − ∇f(x̂), x − x̂⟩ dt

    It assumes that f is convex and that x̂ is near x*; at a distant x̂, σ* includes the noise due
    to that distance. The result is an estimate, not a bound: the noise may grow faster in a
    direction that ``points`` leave out, and heavy tails make a sample variance run low. Choose
    points as far from x̂ as the run will be, such as its start.

    Args:
        oracle: Has ``gradient(key, points, weights, size)``, as those of ``sdgrad.oracles`` do.
        reference: x̂, a parameter pytree such as the answer of a pilot run.
        points: A list of parameter pytrees at which to measure the noise.
        key: A JAX random key.
        samples: The observations behind each mean. A point costs 18 times as many gradients.
        geometry: Supplies the dual norm; Euclidean by default.

    Examples:
        For G(x, ξ) = (1 + ξ₁)x + ξ₂/2 and f(x) = x²/2, v(x) = 2f(x) + 1/4:

        >>> import jax
        >>> from sdgrad import oracles, theory
        >>> oracle = oracles.from_operator(
        ...     lambda x, xi: ((1 + xi[:, 0]) * x + xi[:, 1] / 2).mean(),
        ...     lambda key, size: jax.random.normal(key, (size, 2)),
        ... )
        >>> noise = theory.estimate_noise(oracle, 0.0, [3.0], key=jax.random.key(0), samples=4000)
        >>> round(noise.noise_growth), round(noise.noise_floor, 1)
        (2, 0.5)
    """
    if not callable(getattr(oracle, "gradient", None)):
        raise TypeError("oracle has no gradient method; build one with sdgrad.oracles.from_loss.")
    if geometry is not None and not hasattr(geometry, "dual_norm"):
        raise TypeError("geometry has no dual_norm; pass one such as sdgrad.geometry.l1().")
    if not isinstance(points, list | tuple):
        raise TypeError("points must be a list of parameter pytrees; write [params] for one.")
    if not points:
        raise ValueError("points is empty; pass at least one point away from reference.")
    samples = count("samples", samples, 2)
    reference = _floats("reference", reference)
    points = [_floats(f"points[{index}]", point) for index, point in enumerate(points)]
    for index, point in enumerate(points):
        if _layout(point) != _layout(reference):
            raise ValueError(f"points[{index}] must have the structure and shapes of reference.")

    dual_norm = optax.tree.norm if geometry is None else geometry.dual_norm
    variance_key, gap_key = jax.random.split(key)
    variance = jax.jit(lambda x: _variance(oracle, x, variance_key, samples, dual_norm))
    gap = jax.jit(lambda x, origin: _gap(oracle, x, origin, gap_key, samples))

    floor, growth = float(variance(reference)), 0.0
    if not np.isfinite(floor):
        raise ValueError("The oracle's gradient at reference is not finite; check both.")
    for index, point in enumerate(points):
        excess, height = float(variance(point)) - floor, float(gap(point, reference))
        if not np.isfinite(excess + height):
            raise ValueError(f"The gradient is not finite up to points[{index}]; move it closer.")
        if height <= 0:
            raise ValueError(
                f"f does not curve upwards from reference to points[{index}]; move that point "
                "further away or raise samples, and check that f is convex."
            )
        growth = max(growth, excess / height)
    return Noise(growth, floor**0.5)


def _floats(name: str, params: Any) -> Any:
    params = jax.tree.map(jnp.asarray, params)
    if not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(params)):
        raise TypeError(f"{name} must hold floating-point arrays; cast it with astype(float).")
    return params


def _layout(params: Any) -> Any:
    return jax.tree.structure(params), [leaf.shape for leaf in jax.tree.leaves(params)]


def _variance(oracle: Any, point: Any, key: jax.Array, samples: int, dual_norm: Any) -> jax.Array:
    # Single observations, since only in a Hilbert norm does a batch's variance scale as 1/m.
    # Each is drawn twice rather than stored, and all points share them, so errors cancel.
    keys = jax.random.split(key, samples)

    def draw(key: jax.Array) -> Any:
        return oracle.gradient(key, (point,), (1.0,), 1)

    def add(mean: Any, key: jax.Array) -> tuple[Any, None]:
        return jax.tree.map(lambda m, g: (m + g / samples).astype(m.dtype), mean, draw(key)), None

    def wide_zeros(leaf: jax.Array) -> jax.Array:  # A half-precision sum would stall.
        return jnp.zeros(leaf.shape, jnp.promote_types(leaf.dtype, jnp.float32))

    mean, _ = jax.lax.scan(add, jax.tree.map(wide_zeros, point), keys)
    norms = jax.lax.map(lambda key: dual_norm(optax.tree.sub(draw(key), mean)), keys)
    return jnp.sum(norms**2) / (samples - 1)


def _gap(oracle: Any, point: Any, reference: Any, key: jax.Array, samples: int) -> jax.Array:
    move = optax.tree.sub(point, reference)
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)

    def slope(node: tuple[jax.Array, jax.Array]) -> jax.Array:
        key, t = node
        between = jax.tree.map(lambda x, h: x + t.astype(h.dtype) * h, reference, move)
        # On one batch, the noise common to both gradients cancels.
        change = oracle.gradient(key, (between, reference), (1.0, -1.0), samples)
        return jnp.real(optax.tree.vdot(change, move))

    keys = jax.random.split(key, _QUADRATURE_NODES)
    return jnp.sum(jax.lax.map(slope, (keys, jnp.asarray((nodes + 1) / 2))) * weights / 2)
