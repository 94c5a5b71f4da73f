"""The nonsmooth part h of the objective f + h, on flat vectors: a penalty, a constraint or both.

With a step t for each coordinate, prox(u) minimises h(z) + Σ (z − u)²/2t. At a point x with
gradient g, the proximal gradient point is z = prox(x − t·g), and x is optimal when z = x. The
Jacobian J of the prox there projects onto the coordinates, or the face, in which x is free to move.
See Parikh and Boyd, "Proximal algorithms", 2014.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _program
from sdgrad._program import Program
from sdgrad._solvers.backend import Array, Backend

_STATIC = {"static": True}


@dataclasses.dataclass(frozen=True, eq=False)
class Term(abc.ABC):
    backend: Backend = dataclasses.field(metadata=_STATIC)
    convex: bool = dataclasses.field(default=True, kw_only=True, metadata=_STATIC)

    @abc.abstractmethod
    def value(self, x: Array) -> Array: ...

    def change(self, x: Array, z: Array) -> Array:
        """h(z) − h(x)."""
        return self.value(z) - self.value(x)

    @abc.abstractmethod
    def prox(self, u: Array, steps: Array) -> Array: ...

    @abc.abstractmethod
    def jacobian(self, u: Array, steps: Array) -> Callable[[Array], Array]:
        """J at u, as a function of a vector or of each row of a matrix."""

    def contains(self, x: Array, eps: float) -> Array:
        """Whether x meets the constraints."""
        return True

    def residual(self, x: Array, gradient: Array, steps: Array, z: Array) -> Array:
        """(x − z)/t, which is g plus a subgradient of h at z."""
        return (x - z) / steps

    def pooled(self, curvatures: Array) -> Array:
        """The curvatures, made equal among coordinates that must share their step."""
        return curvatures

    def untouched(self) -> Array:
        """Whether h ignores each coordinate."""
        return False

    def on(self, index: Array) -> "Term":
        """The term on some coordinates, while the others stay at their kinks or bounds."""
        return self

    def priorities(self, x: Array, gradient: Array, curvatures: Array) -> Array:
        """For a working set: infinite where x is free, and otherwise the urge to become free."""
        return self.backend.xp.full(len(x), np.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Smooth(Term):
    """h = 0."""

    def value(self, x: Array) -> Array:
        return 0.0

    def prox(self, u: Array, steps: Array) -> Array:
        return u

    def jacobian(self, u: Array, steps: Array) -> Callable[[Array], Array]:
        return lambda vectors: vectors

    def residual(self, x: Array, gradient: Array, steps: Array, z: Array) -> Array:
        return gradient

    def untouched(self) -> Array:
        return True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Separable(Term):
    """Σ weights·|x| within lower ≤ x ≤ upper."""

    weights: Array
    lower: Array
    upper: Array
    bounded: bool = dataclasses.field(default=True, metadata=_STATIC)

    def value(self, x: Array) -> Array:
        return self.weights @ abs(x)

    def change(self, x: Array, z: Array) -> Array:
        return self.weights @ (abs(z) - abs(x))

    def _clip(self, x: Array, lower: Array, upper: Array) -> Array:
        return self.backend.xp.minimum(self.backend.xp.maximum(x, lower), upper)

    def prox(self, u: Array, steps: Array) -> Array:
        thresholds = steps * self.weights
        shrunk = u - self._clip(u, -thresholds, thresholds)
        return self._clip(shrunk, self.lower, self.upper) if self.bounded else shrunk

    def free(self, z: Array) -> Array:
        return ((z != 0) | (self.weights == 0)) & (z > self.lower) & (z < self.upper)

    def jacobian(self, u: Array, steps: Array) -> Callable[[Array], Array]:
        free = self.free(self.prox(u, steps))
        return lambda vectors: free * vectors

    def contains(self, x: Array, eps: float) -> Array:
        return ((self.lower <= x) & (x <= self.upper)).all()

    def residual(self, x: Array, gradient: Array, steps: Array, z: Array) -> Array:
        xp = self.backend.xp  # The difference x − z would lose the digits of a short step.
        return xp.where(self.free(z), gradient + self.weights * xp.sign(z), (x - z) / steps)

    def slopes(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The objective's derivatives as each coordinate rises and as it falls."""
        xp = self.backend.xp
        up = gradient + xp.where(x < 0, -self.weights, self.weights)
        down = xp.where(x > 0, -self.weights, self.weights) - gradient
        return xp.where(x < self.upper, up, np.inf), xp.where(x > self.lower, down, np.inf)

    def untouched(self) -> Array:
        return (self.weights == 0) & (self.lower == -np.inf) & (self.upper == np.inf)

    def on(self, index: Array) -> "Separable":
        parts = (self.weights[index], self.lower[index], self.upper[index])
        return Separable(self.backend, *parts, self.bounded)

    def priorities(self, x: Array, gradient: Array, curvatures: Array) -> Array:
        xp = self.backend.xp
        urge = -xp.minimum(*self.slopes(x, gradient)) / xp.sqrt(curvatures)
        return xp.where(self.free(x), np.inf, urge)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GroupNorms(Term):
    """Σ weights[b]·‖x_b‖₂ over the groups b that `labels` define."""

    weights: Array
    labels: Array

    def _sums(self, values: Array) -> Array:
        return self.backend.segment_sum(values, self.labels, len(self.weights))

    def _norms(self, x: Array) -> Array:
        """Each coordinate's group's norm."""
        return self.backend.xp.sqrt(self._sums(x * x))[self.labels]

    def _directions(self, x: Array) -> Array:
        norms = self._norms(x)
        return x / self.backend.xp.where(norms > 0, norms, 1)

    def value(self, x: Array) -> Array:
        return self.weights @ self.backend.xp.sqrt(self._sums(x * x))

    def change(self, x: Array, z: Array) -> Array:
        norms = self._norms(x) + self._norms(z)
        shares = (z + x) / self.backend.xp.where(norms > 0, norms, 1)
        return (self.weights[self.labels] * shares) @ (z - x)

    def _shrinkage(self, u: Array, steps: Array) -> Array:
        xp, thresholds, norms = self.backend.xp, steps * self.weights[self.labels], self._norms(u)
        return xp.where(
            norms > thresholds, thresholds / xp.where(norms > 0, norms, 1), thresholds > 0
        )

    def prox(self, u: Array, steps: Array) -> Array:
        return (1 - self._shrinkage(u, steps)) * u

    def jacobian(self, u: Array, steps: Array) -> Callable[[Array], Array]:
        share, units = self._shrinkage(u, steps), self._directions(u)

        def apply(vectors: Array) -> Array:
            radial = units * self._sums(units * vectors)[..., self.labels]
            return (share < 1) * ((1 - share) * vectors + share * radial)

        return apply

    def residual(self, x: Array, gradient: Array, steps: Array, z: Array) -> Array:
        exact = gradient + self.weights[self.labels] * self._directions(z)
        return self.backend.xp.where(self._norms(z) > 0, exact, (x - z) / steps)

    def pooled(self, curvatures: Array) -> Array:
        counts = self._sums(self.backend.xp.ones_like(curvatures))
        return self._sums(curvatures)[self.labels] / counts[self.labels]

    def untouched(self) -> Array:
        return self.weights[self.labels] == 0

    def on(self, index: Array) -> "GroupNorms":
        return GroupNorms(self.backend, self.weights, self.labels[index])

    def priorities(self, x: Array, gradient: Array, curvatures: Array) -> Array:
        xp = self.backend.xp
        urge = (self._norms(gradient) - self.weights[self.labels]) / xp.sqrt(
            self.pooled(curvatures)
        )
        return xp.where((self._norms(x) > 0) | self.untouched(), np.inf, urge)


@jax.jit
def _derivatives(prox: Program, u: jax.Array, step: jax.Array, vectors: jax.Array) -> jax.Array:
    push = jax.linearize(lambda point: prox(point, step), u)[1]
    # A norm has no derivative at 0, where its prox is constant.
    return jnp.nan_to_num(push(vectors) if vectors.ndim == 1 else jax.vmap(push)(vectors))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Proximal(Term):
    """Any term, known by `given_prox(u, step)` and `given_value(x)`. It has one step for all."""

    given_prox: Program
    given_value: Program | None
    dtype: Any = dataclasses.field(metadata=_STATIC)

    def _run(self, function: Any, *arrays: Array) -> Array:
        return self.backend.receive(
            function(*(self.backend.xp.asarray(x, self.dtype) for x in arrays))
        )

    def value(self, x: Array) -> Array:
        if self.given_value is None:
            return 0.0
        return self._run(functools.partial(_program.call, self.given_value), x)

    def prox(self, u: Array, steps: Array) -> Array:
        return self._run(functools.partial(_program.call, self.given_prox), u, steps[0])

    def jacobian(self, u: Array, steps: Array) -> Callable[[Array], Array]:
        derivatives = functools.partial(_derivatives, self.given_prox)
        return lambda vectors: self._run(derivatives, u, steps[0], vectors)

    def residual(self, x: Array, gradient: Array, steps: Array, z: Array) -> Array:
        u = self.backend.xp.asarray(x - steps * gradient, self.dtype)  # As the prox saw it.
        return gradient + (u - z) / steps

    def contains(self, x: Array, eps: float) -> Array:
        norm = self.backend.xp.linalg.norm
        return norm(self.prox(x, 0 * x) - x) <= eps**0.5 * norm(x)

    def pooled(self, curvatures: Array) -> Array:
        # Under the geometric mean, a step in the flattest coordinate still shows in float32.
        xp = self.backend.xp
        return xp.full_like(curvatures, xp.exp(xp.mean(xp.log(curvatures))))
