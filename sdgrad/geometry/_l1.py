"""The ℓ1 geometry, free or on a box or a ball."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _checks, _control, _tree
from sdgrad._layout import PerLeaf
from sdgrad._tree import Tree
from sdgrad.geometry._ball import within
from sdgrad.geometry._base import Geometry
from sdgrad.geometry._power import PowerGeometry, check_exponent, power, power_norm
from sdgrad.geometry._roots import decreasing_root

_NO_BOX = (PerLeaf("lower", -math.inf), PerLeaf("upper", math.inf))


@dataclasses.dataclass(frozen=True)
class L1(PowerGeometry):
    def count_atoms(self, tree: Tree) -> int:
        return _tree.size(tree)

    def decompose(self, tree: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
        def resize(x: jax.Array, size: jax.Array) -> jax.Array:
            if _tree.is_complex(x):
                return jnp.sign(x) * _tree.like(size, x)
            return jnp.where(x < 0, -size, size)

        return jax.tree.map(jnp.abs, tree), lambda sizes: jax.tree.map(resize, tree, sizes)


@dataclasses.dataclass(frozen=True)
class ConstrainedL1(L1):
    """Given N = ‖z − center‖_p and the ball's multiplier, the prox splits by coordinate.

    Both are found by monotone root searches, one inside the other.
    """

    lower: PerLeaf
    upper: PerLeaf
    radius: float | None

    def _box(self, params: Tree) -> tuple[jax.Array, jax.Array]:
        def flatten(bound: PerLeaf) -> jax.Array:
            try:
                return _tree.flatten(jax.tree.map(jnp.full_like, params, bound.over(params)))
            except (ValueError, TypeError) as error:
                raise ValueError(
                    f"{bound.name} does not match params; pass a number, or bounds of their shape."
                ) from error

        return flatten(self.lower), flatten(self.upper)

    def _refuse_a_complex_box(self) -> None:
        if (self.lower, self.upper) != _NO_BOX:
            raise TypeError(
                "lower and upper need real params, since complex numbers have no order; leave "
                "them out, or pass the real and imaginary parts as two leaves."
            )

    def check(self, params: Tree) -> None:
        if _tree.is_complex(params):
            return self._refuse_a_complex_box()
        with _control.eagerly():
            lower, upper = self._box(jax.tree.map(lambda x: np.zeros(jnp.shape(x)), params))
            if isinstance(lower <= upper, jax.core.Tracer):
                return
            if not jnp.all(lower <= upper):
                raise ValueError("lower exceeds upper, so the box is empty; swap or widen them.")
            if self.radius is not None and (jnp.any(lower > 0) or jnp.any(upper < 0)):
                raise ValueError("With a radius the box must hold 0; pass lower ≤ 0 ≤ upper.")

    def mirror(self, dual: Tree, center: Tree) -> tuple[Tree, Tree]:
        if _tree.is_complex(center):  # A complex entry does not move along one line.
            self._refuse_a_complex_box()
            return within(L1(self.dual_exponent), self.radius).mirror(dual, center)
        p, q = self.exponents(dual)
        omega = self.omega(dual)
        lower, upper = self._box(center)
        slope, origin = _tree.flatten(dual) / omega, _tree.flatten(center)
        tiny = jnp.finfo(slope.dtype).tiny

        def displace(pull: jax.Array, length: jax.Array) -> jax.Array:
            # No coordinate of the solution exceeds its length, so the cap only stops overflow.
            ratio = jnp.minimum(jnp.abs(pull), 2 * length) / length
            return jnp.sign(pull) * length * power(ratio, q - 1)

        def solve(length: jax.Array, penalty: jax.Array) -> tuple[jax.Array, ...]:
            """Each coordinate's displacement, its dual value, and whether nothing stops it."""
            pull, move = slope, displace(slope, length)
            stopped, moving = move, jnp.ones(move.shape, bool)
            if self.radius is not None:
                right, left = displace(slope - penalty, length), displace(slope + penalty, length)
                positive = jnp.where(origin == 0, slope > penalty, right > -origin)
                negative = jnp.where(origin == 0, slope < -penalty, left < -origin)
                pull = jnp.where(positive, slope - penalty, slope + penalty)
                move, moving = jnp.where(positive, right, left), positive | negative
                stopped = jnp.where(moving, move, -origin)
            stopped = jnp.clip(stopped, lower - origin, upper - origin)
            blocked = ((pull < 0) & (origin == lower)) | ((pull > 0) & (origin == upper))
            return stopped, pull, moving & (stopped == move) & ~blocked

        reach = power_norm(jnp.abs(origin), p) + power_norm(jnp.abs(jnp.clip(0, lower, upper)), p)
        longest = jax.lax.stop_gradient(2 * (power_norm(jnp.abs(slope), q) + reach) + tiny)

        def length_at(penalty: jax.Array) -> jax.Array:
            def excess(exponent: jax.Array) -> jax.Array:
                length = longest * jnp.exp(exponent) + tiny
                found = power_norm(jnp.abs(solve(length, penalty)[0]), p)
                return jnp.log(found / length + tiny)

            shortest = 2 * jnp.log(jnp.finfo(slope.dtype).eps)
            return longest * jnp.exp(decreasing_root(excess, shortest, 0 * shortest)) + tiny

        penalty = jnp.zeros((), slope.dtype)
        if self.radius is not None:
            radius = self.radius

            def outside(fraction: jax.Array) -> jax.Array:
                move = solve(length_at(fraction * longest), fraction * longest)[0]
                return jnp.sum(jnp.abs(origin + move)) - radius

            penalty = longest * decreasing_root(outside, penalty, penalty + 1)

        length = length_at(penalty)
        move, pull, free = solve(length, penalty)
        # A free coordinate keeps its dual value, which holds more digits than its tiny move.
        pull = jnp.where(free, pull, jnp.sign(move) * length * power(jnp.abs(move) / length, p - 1))
        point = jnp.clip(origin + move, lower, upper)
        if self.radius is not None:
            point *= jnp.minimum(1, self.radius / (jnp.sum(jnp.abs(point)) + tiny))
        point = jnp.where(jnp.isnan(slope), slope, point)
        return (
            _tree.cast_like(_tree.split(point, center), center),
            _tree.cast_like(_tree.split(omega * pull, dual), dual),
        )


def l1(
    *,
    lower: Tree = None,
    upper: Tree = None,
    radius: float | None = None,
    dual_exponent: float | None = None,
) -> Geometry:
    """The paper's ω(x) = ½·e·ln n·n^((p−1)(2−p)/p)·‖x‖_p², with p = 1 + 1/ln n.

    The whole pytree counts as one vector. The constant is Ω, about 80 at n = 500,000, so learning
    rates are that much larger than Euclidean ones. A complex entry counts by its modulus.

    Args:
        lower, upper: a box, as numbers or shaped like the parameters. `lower=0` gives x ≥ 0.
        radius: keeps ‖x‖₁ ≤ radius.
        dual_exponent: q = p/(p−1) ≥ 2 in place of 1 + ln n, with the constant (q−1)·n^(2/q). A
            nearby integer makes a step faster.

    >>> import jax.numpy as jnp
    >>> round(l1().omega(jnp.zeros(500_000)))
    84
    """
    check_exponent(dual_exponent)
    if lower is None and upper is None and radius is None:
        return L1(dual_exponent)
    if radius is not None:
        _checks.number("radius", radius, zero=True)
    return ConstrainedL1(
        dual_exponent,
        _NO_BOX[0] if lower is None else PerLeaf("lower", lower),
        _NO_BOX[1] if upper is None else PerLeaf("upper", upper),
        radius,
    )
