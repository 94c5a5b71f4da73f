"""Score tests of the coordinates outside the support.

For a coordinate j, with gⱼ the rows' gradients in it and Z their whitened gradients in the answer's
own coefficients, the efficient score and its variance are

    Uⱼ = Σ (gⱼ − Z·Zᵀgⱼ),        Vⱼ = ‖gⱼ‖² − ‖Zᵀgⱼ‖².

Both are summed over the batches, and Rao's statistic is U²/V. A group's is the sum of its
coordinates', which overstates it if they are correlated. Ranking by it is a form of forward
regression (Wang, "Forward regression for ultra-high dimensional variable screening", 2009). V is
capped at a few times what a generalized linear model would give it.
"""

from typing import NamedTuple

from sdgrad._solvers import algebra
from sdgrad._solvers.algebra import nonzero
from sdgrad._solvers.backend import Array
from sdgrad._solvers.streaming_newton import roots
from sdgrad._solvers.streaming_newton.selection import DISPERSION_RANGE
from sdgrad._solvers.streaming_newton.working_set import Subspace
from sdgrad.oracles._cached import Scores


class Outside(NamedTuple):
    """U and V, which are 0 on the answer's own coefficients."""

    score: Array
    variance: Array

    def weighted(self, weight: Array) -> "Outside":
        return Outside(weight * self.score, weight**2 * self.variance)

    def statistics(self, signs: tuple[Array, Array] | None) -> Array:
        """U²/V, or 0 where a bound bars the sign that the score asks for."""
        xp = algebra.namespace(self.score)
        found = (self.score / xp.sqrt(nonzero(self.variance))) ** 2
        return found if signs is None else found * xp.where(self.score > 0, *signs)

    def plus(
        self, subspace: Subspace, scores: Scores, whitening: Array, inside: Array, eps: float
    ) -> "Outside":
        """With a batch's scores, net of the columns that `whitening` covers, and 0 `inside`."""
        xp, cross = algebra.namespace(self.score), scores.cross
        score, variance = scores.gradient, scores.squares
        if cross is not None:
            score = score - cross @ (subspace.reduce(score) @ whitening).astype(cross.dtype)
            variance = xp.maximum(variance - (cross**2).sum(1), roots.JITTER * eps * variance)
        if scores.model_squares is not None:
            # A rare feature's few rows hold its signal too, so their own variance would hide it.
            most = DISPERSION_RANGE * scores.model_squares
            variance = variance * xp.minimum(most / nonzero(scores.squares), 1)
        sums = self.score + score, self.variance + variance
        return Outside._make(x - subspace.lift(inside * subspace.reduce(x)) for x in sums)
