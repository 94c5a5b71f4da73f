"""The replay buffer: a sample of the discarded rows, which checks and corrects the surrogate.

Row i is kept with probability πᵢ, together with the predictor ηᵢ at which the surrogate expanded
its loss, and the derivative dᵢ and curvature hᵢ there. At a new predictor η the surrogate's
gradient is wrong by the sum over the discarded rows of xᵢrᵢ, where

    rᵢ = d(η) - dᵢ - hᵢ (η - ηᵢ)

is the remainder of the expansion. Its sum over the sample, with weights 1/πᵢ, is unbiased for that
error, and precise while the remainders are small. This is the difference estimator of survey
sampling (Särndal, Swensson and Wretman, "Model Assisted Survey Sampling", 1992).

πᵢ is proportional to the row's influence on the estimate, or to the mean influence if that is more,
so rare events and the rows of rare features are all kept. See Fithian and Hastie, "Local
case-control sampling" (2014).
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdgrad.estimators._datafits.base import Loss, Rows
from sdgrad.estimators._design import tiles
from sdgrad.estimators._design.columns import INTERCEPT, Columns
from sdgrad.estimators._solvers import algebra
from sdgrad.estimators._solvers.algebra import TINY
from sdgrad.estimators._solvers.stream.sums import Sums, origin_of
from sdgrad.estimators._solvers.stream.surrogate import Newcomers, Surrogate
from sdgrad.estimators._solvers.task import Data

_SIGNIFICANT = 4.0  # standard errors, which one column in 16,000 exceeds by chance
COMMON = _SIGNIFICANT**2  # sampled rows; in fewer, no sum over a column can be significant
# A variance, over the squared standard error: at half a standard error, errors of one are rare.
TOLERATED = 1 / 4
_SEEN = 3  # sampled rows, which show if a column lies within another, as a day does in its month
_COVERED = 0.9  # the sample's estimate of the number of rows is within a tenth of the truth
_RIDGE = 1e-10  # for tracked columns that coincide in the sample
_EXPLAINED = 1e-6  # of a column's variance: a smaller residual may be float32's rounding


class Replay(NamedTuple):
    data: Data
    inclusion: np.ndarray  # πᵢ
    predictor: np.ndarray
    derivative: np.ndarray
    curvature: np.ndarray

    @classmethod
    def empty(cls, like: Data) -> "Replay":
        """One row without weight, which stands for nothing."""
        row = like.at([0])._replace(weights=np.zeros(1))
        return cls(row, np.ones(1), *np.zeros((3, *row.target.shape)))

    def at(self, rows: np.ndarray) -> "Replay":
        return Replay(self.data.at(rows), *(part[rows] for part in self[1:]))

    def thinned(
        self, capacity: int, influence: np.ndarray, random: np.random.Generator
    ) -> "Replay":
        """About `capacity` rows."""
        sizes = np.fmax(influence / np.average(influence, weights=1 / self.inclusion), 1.0)
        inclusion = capacity * sizes / np.sum(sizes / self.inclusion)
        for _ in range(2):  # no probability can rise, so the places that this frees are shared out
            inclusion *= capacity / np.sum(np.minimum(inclusion / self.inclusion, 1))
        inclusion = np.minimum(inclusion, self.inclusion)
        # A systematic sample leaves out no period by chance, and no row that is certain to stay.
        # Neighbours are shuffled first, in case the stream repeats at the sample's own interval.
        chances = inclusion / self.inclusion
        order = np.argsort(chances.cumsum() + 2 * random.random(chances.size), kind="stable")
        passed = np.floor(chances[order].cumsum() + random.random())
        return self._replace(inclusion=inclusion).at(np.sort(order[np.diff(passed, prepend=0) > 0]))


class Check(NamedTuple):
    """What the sample says of the surrogate, at one estimate."""

    correction: Any = 0.0  # to its gradient
    inflation: Any = 1.0  # of the variance of each column's score
    noise: Any = 1.0  # each output's sum of squared derivatives, over the discarded rows
    drift: float = 0.0  # the squared changes in those derivatives, relative to that
    doubt: Any = None  # each row's part in the variance of the correction, if one is needed
    useless: bool = False  # the remainders are so large that correcting would not converge

    def applied(self, surrogate: Surrogate) -> Surrogate:
        coupled = algebra.coupling(surrogate.hessians, len(surrogate.point))
        root = np.sqrt(np.broadcast_to(self.inflation, len(surrogate.point))).repeat(coupled)
        return surrogate._replace(
            gradient=surrogate.gradient + self.correction,
            score_covariance=surrogate.score_covariance * np.outer(root, root),
        )


class Past:
    """The discarded rows as the sample shows them. The weights in `rows` include 1/πᵢ."""

    def __init__(self, replay: Replay, rows: Rows, columns: Columns, coupled: bool) -> None:
        self.replay, self.rows, self.columns, self._coupled = replay, rows, columns, coupled
        self.curvature = rows.weights * replay.curvature.mean(axis=1)
        self._factors: dict[int, algebra.Factor] = {}

    def predictor(self, coef: np.ndarray) -> np.ndarray:
        return self.columns.times(coef) + self.rows.offset

    def shift(self, predictor: np.ndarray) -> np.ndarray:
        """How far each row's derivative has moved since it was expanded, to first order."""
        move = predictor - self.replay.predictor
        if not self._coupled:
            return self.replay.curvature * move
        return algebra.softmax_product(self.replay.derivative + self.rows.target, move)

    def _relative(self, values: np.ndarray, noise: np.ndarray) -> float:
        """The sum of the squared `values` over the noise, averaged over the outputs."""
        return float(np.mean(self.rows.squared_weights @ values**2 / noise))

    def check(
        self, loss: Loss, coef: np.ndarray, dispersion: np.ndarray, score_variance: np.ndarray
    ) -> Check:
        rows, replay, predictor = self.rows, self.replay, self.predictor(coef)
        derivative = loss.derivative(predictor, rows.target)
        # The dispersion has a floor, so rounding errors are never compared with each other.
        modelled = dispersion * (rows.weights @ replay.curvature)
        noise = np.fmax(rows.squared_weights @ derivative**2, modelled) + TINY
        # Residuals at the estimates of their day understate those at an estimate that has moved.
        now, then = (self._relative(part, noise) for part in (derivative, replay.derivative))
        growth = max(now / then, 1.0) if then else 1.0
        check = Check(0.0, growth, noise, self._relative(derivative - replay.derivative, noise))
        if loss.quadratic:
            return check
        remainder = derivative - replay.derivative - self.shift(predictor)
        weighted = rows.weights[:, None] * remainder
        error = self.columns.products(weighted)
        doubt = weighted**2 * self._unsampled
        signal, variance = error**2, self.columns.square_products(doubt)
        if needed := (signal > _SIGNIFICANT**2 * variance).any():
            if self._relative(remainder, noise) > TOLERATED:
                return check._replace(useless=True)
            share = 1.0
        else:  # James and Stein's shrinkage, doubled so that noise alone is seldom let through
            ratio = (variance / score_variance).sum() / ((signal / score_variance).sum() + TINY)
            share = np.fmax(1 - 2 * ratio, 0.0)
        return check._replace(
            correction=share * error,
            inflation=growth + share * (variance / score_variance).mean(axis=1),
            # After a large drift, even an error that the sample cannot show may be real.
            doubt=doubt if needed or check.drift > TOLERATED else None,
        )

    def proven_error(
        self, loss: Loss, coef: np.ndarray, gradient: np.ndarray, sums: Sums
    ) -> np.ndarray:
        """How far a `gradient` of the discarded rows' loss at `coef` is wrong, at the least.

        The running score, plus the sample's estimate of Σ xᵢ (d(η) - dᵢ), owes nothing to the
        surrogate. It is noisier, but it also holds for a column that was tracked late.
        """
        change = loss.derivative(self.predictor(coef), self.rows.target) - self.replay.derivative
        change *= self.rows.weights[:, None]
        gap = _standardised_score(sums, self.columns) + self.columns.products(change) - gradient
        noise = np.sqrt(self.columns.square_products(change**2 * self._unsampled))
        return (np.abs(gap) - _SIGNIFICANT * noise).clip(0)

    def covers(self, rows: int) -> bool:
        """Whether it is a sample of all the rows: not if an earlier release discarded some."""
        return bool(np.sum(1 / self.replay.inclusion) > _COVERED * rows)

    def omitted(self, coef: np.ndarray, old: int, noise: np.ndarray) -> float:
        """What only the columns after the first `old` explain here, relative to the noise."""
        if not coef[old:].any():
            return 0.0
        coef = np.vstack([0 * coef[:old], coef[old:]])
        shared = self.columns.products(self.curvature[:, None] * self.columns.times(coef))[:old]
        coef[:old] = -self.factor(old).solve(shared)
        return self._relative(self.replay.curvature * self.columns.times(coef), noise)

    @cached_property
    def _unsampled(self) -> np.ndarray:
        return (1 - self.replay.inclusion).clip(0)[:, None]

    @cached_property
    def counts(self) -> np.ndarray:
        """In how many sampled rows each column occurs."""
        index = self.columns.index
        features, counts = index != INTERCEPT, np.zeros(index.size)
        counts[features] = occurrences(tiles.gather(self.replay.data.X, index[features]))
        return counts

    @cached_property
    def gram(self) -> np.ndarray:
        return self.columns.gram(self.curvature)

    def factor(self, width: int) -> algebra.Factor:
        """Solves with the Gram matrix of the first columns."""
        if width not in self._factors:
            gram = self.gram[None, :width, :width].copy()
            algebra.diagonals(gram)[:] *= 1 + _RIDGE
            self._factors[width] = algebra.Factor(gram)
        return self._factors[width]

    def transport(
        self, surrogate: Surrogate, sums: Sums, coef: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Values whose products with a column carry its running score to the coefficients `coef`.

        They are the rows' shifts, calibrated to be exact for the surrogate's own columns. Also
        returns the sampling variance that they add to a score, relative to the score's own.
        """
        width = len(surrogate.point)
        padded = np.pad(coef, ((0, self.columns.index.size - width), (0, 0)))
        shift = self.rows.weights[:, None] * self.shift(self.predictor(padded))
        gap = surrogate.gradient_at(coef) - _standardised_score(sums, self.columns)[:width]
        gap -= self.columns.products(shift)[:width]
        padded[:width] = self.factor(width).solve(gap)
        shift += self.curvature[:, None] * self.columns.times(padded)
        noise = (shift**2 * self._unsampled).sum(axis=0) / (sums.variance + TINY)
        return shift, float(noise.mean())

    def newcomers(self, surrogate: Surrogate, sums: Sums, block: Columns) -> Newcomers:
        """What the discarded rows would have said of the columns beyond the surrogate's.

        Their means, variances and scores come from the running sums. The sample gives a
        column's regression on the tracked ones. One that it has barely seen is taken to be
        uncorrelated with them, and its past counts only as far as the `block` bears that out.
        """
        scales, old = self.columns.scales, len(surrogate.point)
        index, centre = scales.columns[old:], scales.columns[0] == INTERCEPT
        own, score = sums.at(index), _standardised_score(sums, self.columns)
        variance = own.squares(centre) * scales.inverse_scale[old:] ** 2
        regression, gradient = np.zeros((old, index.size)), score[old:].copy()

        cosines = np.tril(block.cosines(old), old - 1)[:, int(centre) :]
        weight = 1 - (cosines**2).max(axis=1, initial=0.0).clip(max=1)
        correlation = np.eye(index.size)
        common = np.flatnonzero((self.counts[old:] >= _SEEN) & (variance > 0))
        if common.size and self.columns.height > 2 * len(scales.columns):
            side = self.gram[:old, old + common]
            regression[:, common] = self.factor(old).solve(side)
            total = algebra.restricted(self.gram, old + common)
            residual = total - side.T @ regression[:, common]
            spread = total.diagonal() - centre * side[0] ** 2 / self.gram[0, 0] + TINY
            residual /= np.sqrt(spread[:, None] * spread)
            residual *= np.outer(*[residual.diagonal() > _EXPLAINED] * 2)
            correlation[np.ix_(common, common)] = residual
            shift, noise = self.transport(surrogate, sums, surrogate.point)
            gradient[common] += self.columns.products(shift)[old + common]
            gradient[common] -= regression[:, common].T @ surrogate.gradient
            weight[common] = 1 / (1 + noise)  # inverse-variance weighting
        hessian = algebra.uncoupled(surrogate.hessians, old).mean(axis=0)
        if centre:  # the exact mean replaces the sample's
            mean = (own.mean - scales.offset[old:]) * scales.inverse_scale[old:]
            lift = mean - hessian[0] @ regression / hessian[0, 0]
            regression[0] += lift
            gradient -= np.outer(lift, sums.derivative)
        root = np.sqrt(weight * variance / ((sums.curvature if centre else hessian[0, 0]) + TINY))
        gradient *= (weight * (root * correlation.diagonal() > 0))[:, None]
        dispersion = own.score_variance(centre) / (own.squares(centre) + TINY)
        scaled = root * np.sqrt(dispersion * sums.curvature / (sums.variance.mean() + TINY))
        curvature, covariance = (correlation * np.outer(part, part) for part in (root, scaled))
        exact = own.score_variance(centre) * scales.inverse_scale[old:] ** 2
        return Newcomers(regression, gradient, curvature, covariance, (1 - weight) * exact)


def occurrences(X: Any) -> np.ndarray:
    """In how many rows each column differs from its usual value."""
    if sparse.issparse(X):
        return np.bincount(X.indices, minlength=X.shape[1])
    return (origin_of(X).astype(X.dtype) != X).sum(axis=0)


def _standardised_score(sums: Sums, columns: Columns) -> np.ndarray:
    index, offset, inverse_scale, _ = columns.scales
    return (sums.at(index).score - np.outer(offset, sums.derivative)) * inverse_scale[:, None]
