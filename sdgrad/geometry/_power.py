"""What the ℓ1, group and nuclear geometries share: ω = (Ω/2)‖magnitudes‖_p².

A point is a sum of n atoms: coordinates, groups or singular pairs. The norm adds up their
magnitudes. With 1/p + 1/q = 1 and q ≥ 2, Ω = (q − 1)·n^(2/q) makes ω 1-strongly convex in that
norm. At the paper's q = 1 + ln n this is its constant e·ln n·n^((p−1)(2−p)/p).
"""

import abc
import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from sdgrad import _checks, _tree
from sdgrad._tree import Tree
from sdgrad.geometry._base import Geometry


def power(base: jax.Array, exponent: float) -> jax.Array:
    """base^exponent for base ≥ 0, by the fastest route, and differentiable at zero."""
    if exponent == int(exponent):
        return jax.lax.integer_pow(base, int(exponent))
    return jnp.where(base == 0, 0.0, jnp.exp(exponent * jnp.log(_tree.nonzero(base))))


def _relative_powers(magnitudes: Tree, order: float) -> tuple[jax.Array, Tree, jax.Array]:
    """The largest magnitude, (a/largest)^(order−1) for each a, and Σ(a/largest)^order."""
    top = jax.lax.stop_gradient(_tree.largest(magnitudes))
    ratios = _tree.divide(magnitudes, top)
    powers = jax.tree.map(lambda ratio: power(ratio, order - 1), ratios)
    return top, powers, _tree.nonzero(_tree.dot(powers, ratios))


def power_norm(magnitudes: Tree, order: float) -> jax.Array:
    top, _, total = _relative_powers(magnitudes, order)
    return top * total ** (1 / order)


def check_exponent(dual_exponent: float | None) -> None:
    if dual_exponent is not None:
        remedy = "pass a number of at least 2, or None for the paper's 1 + ln n"
        _checks.number("dual_exponent", dual_exponent, remedy=remedy)
        if dual_exponent < 2:
            raise ValueError(f"dual_exponent must be at least 2, got {dual_exponent}; {remedy}.")


@dataclasses.dataclass(frozen=True)
class PowerGeometry(Geometry):
    dual_exponent: float | None

    @abc.abstractmethod
    def count_atoms(self, tree: Tree) -> int:
        """n."""

    @abc.abstractmethod
    def decompose(self, tree: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
        """The atoms' magnitudes, and a function that rebuilds the tree with other magnitudes."""

    def exponents(self, tree: Tree) -> tuple[float, float]:
        """p and q. For n ≤ 2 the paper's p exceeds 2 or is undefined, so both are 2."""
        q = self.dual_exponent or max(2.0, 1 + math.log(max(self.count_atoms(tree), 1)))
        return q / (q - 1), q

    def omega(self, params: Tree) -> float:
        _, q = self.exponents(params)
        return (q - 1) * max(self.count_atoms(params), 1) ** (2 / q)

    def _half_square_gradient(self, tree: Tree, order: float, factor: float) -> Tree:
        """factor·∇½‖·‖²_order. The maps for orders p and q are each other's inverse."""
        magnitudes, rebuild = self.decompose(tree)
        top, powers, total = _relative_powers(magnitudes, order)
        return rebuild(_tree.scale(factor * top * total ** (2 / order - 1), powers))

    def mirror(self, dual: Tree, center: Tree) -> tuple[Tree, Tree]:
        _, q = self.exponents(dual)
        return _tree.add(center, self._half_square_gradient(dual, q, 1 / self.omega(dual))), dual

    def to_dual(self, point: Tree, center: Tree) -> Tree:
        p, _ = self.exponents(point)
        return self._half_square_gradient(_tree.subtract(point, center), p, self.omega(point))

    def potential(self, point: Tree, center: Tree) -> jax.Array:
        p, _ = self.exponents(point)
        magnitudes, _ = self.decompose(_tree.subtract(point, center))
        return self.omega(point) / 2 * power_norm(magnitudes, p) ** 2

    def norm(self, point: Tree) -> jax.Array:
        return _tree.total(self.decompose(point)[0])

    def dual_norm(self, gradient: Tree) -> jax.Array:
        return _tree.largest(self.decompose(gradient)[0])

    def check(self, params: Tree) -> None:
        self.count_atoms(params)
