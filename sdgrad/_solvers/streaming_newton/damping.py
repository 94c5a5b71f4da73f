"""Levenberg–Marquardt damping, with the score covariance S in place of the identity.

A batch's Hessian H is replaced by H + λ·S. For a likelihood S estimates H (Berndt, Hall, Hall and
Hausman, 1974), so λ·S has the right shape where H is flat or zero, as in the tails of a logistic
loss or for an absolute one. After a step d of length t, λ is set to the curvature that the line
search has met beyond H:

    λ = ((φ′(t) − φ′(0))/t − dᵀHd) / dᵀSd.

It does not rise after a whole step, and falls by a bounded factor.

If λ·S still outweighs H when the steps have ended, the loss has kinks, and H is taken from secants.
"""

from typing import NamedTuple

from sdgrad._solvers import algebra
from sdgrad._solvers.algebra import nonzero
from sdgrad._solvers.backend import Array
from sdgrad._solvers.streaming_newton.batch import Expansion
from sdgrad._solvers.streaming_newton.line_search import STRIDE, Step

# Damping is never below this part of the curvature, and falls by at most this factor a step.
_LEAST, _RELAXATION = 1e-6, 30.0
# It outweighs the Hessian once it is this many times as large.
_DOMINANT = 3.0


class Damping(NamedTuple):
    weight: Array
    """λ."""
    kinked: Array
    dispersion: Array
    """The variance of a row's gradient over its curvature, which is σ² in least squares."""

    def at(self, expansion: Expansion, rounding: Array) -> "Damping":
        """For a new expansion. `rounding` is the dispersion that is due to rounding alone."""
        xp, curvature, variance = (
            algebra.namespace(self.weight),
            expansion.curvature,
            expansion.variance,
        )
        weight = nonzero(xp.maximum(self.weight, _LEAST * curvature / nonzero(variance)))
        return Damping(
            weight, self.kinked, variance / nonzero(curvature + weight * variance) + rounding
        )

    def dominates(self, expansion: Expansion) -> Array:
        return self.weight * expansion.variance > _DOMINANT * expansion.curvature

    def after(self, step: Step, first: Array, curvature: Array, variance: Array) -> "Damping":
        """`first` is φ′(0), and the others are dᵀHd and dᵀSd."""
        xp = algebra.namespace(self.weight)
        met = ((step.derivative - first) / step.length - curvature) / nonzero(variance)
        wanted = xp.where(step.length > 0, met, STRIDE * self.weight)
        wanted = xp.where(step.length == 1, xp.fmin(wanted, self.weight), wanted)
        return self._replace(
            weight=xp.maximum(xp.where(first < 0, wanted, 0), self.weight / _RELAXATION)
        )
