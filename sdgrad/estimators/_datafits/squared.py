"""Least squares, and its analogue for a target that has passed through an activation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from sdgrad.estimators._datafits.base import Loss

Activation = Callable[[np.ndarray], np.ndarray]

_NODES, _NODE_WEIGHTS = special.roots_sh_legendre(4)  # exact for an activation of degree 7
_DIFFERENCE = 1e-5  # the cube root of rounding, which is the best step for a central difference
_LEAST_CURVATURE = 1e-9  # of the mean; keeps the Hessian invertible where the activation is flat


@dataclass(frozen=True, eq=False)
class Squared(Loss):
    """The loss whose derivative is the residual `activation(predictor) - y`."""

    activation: Activation | None = None

    @property
    def quadratic(self) -> bool:
        return self.activation is None

    @property
    def equivariant(self) -> bool:
        return self.activation is None

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor if self.activation is None else self.activation(predictor)

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        if self.activation is None:
            return np.ones_like(predictor)
        # Differences serve NumPy and JAX functions alike.
        step = _DIFFERENCE * (1 + np.abs(predictor))
        rise = self.activation(predictor + step) - self.activation(predictor - step)
        curvature = np.maximum(rise / (2 * step), 0.0)
        return curvature + _LEAST_CURVATURE * (curvature.mean() or 1.0)

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        move = after - before
        if self.activation is None:
            return move * (before - target + move / 2)
        # The activation's primitive is unknown, so integrate the derivative along the move.
        derivatives = (self.derivative(before + node * move, target) for node in _NODES)
        return move * sum(
            w * derivative for w, derivative in zip(_NODE_WEIGHTS, derivatives, strict=True)
        )
