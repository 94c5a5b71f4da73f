"""The replay buffer: a uniform sample of the discarded rows, which checks and mends the surrogate.

Row i is kept with probability πᵢ, together with the predictor ηᵢ at which the surrogate expanded
its loss, and the derivative dᵢ and curvature hᵢ there. At a new predictor η the surrogate's
gradient is wrong by the sum over the discarded rows of xᵢrᵢ, where

    rᵢ = d(η) - dᵢ - hᵢ (η - ηᵢ)

is the remainder of the expansion. Its sum over the sample, with weights 1/πᵢ, is unbiased for that
error, and precise while the remainders are small. This is the difference estimator of survey
sampling (Särndal, Swensson and Wretman, "Model Assisted Survey Sampling", 1992). The weights are
winsorised, or one sampled row of a rare feature would decide its coefficient.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdgrad.estimators._datafits.base import Loss, Rows
from sdgrad.estimators._design import tiles
from sdgrad.estimators._design.columns import INTERCEPT, Columns
from sdgrad.estimators._solvers import algebra, descent
from sdgrad.estimators._solvers.algebra import TINY
from sdgrad.estimators._solvers.stream.sums import Sums, origin_of
from sdgrad.estimators._solvers.stream.surrogate import Newcomers, Surrogate
from sdgrad.estimators._solvers.task import Data

_SIGNIFICANT = 4.0  # standard errors, which one column in 16,000 exceeds by chance
COMMON = _SIGNIFICANT**2  # sampled rows; in fewer, no sum over a column can be significant
# A variance, over the squared standard error: at half a standard error, errors of one are rare.
TOLERATED = 1 / 4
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

    def thinned(self, capacity: int, random: np.random.Generator) -> "Replay":
        """About `capacity` rows, each with the same probability as far as that is possible."""
        inclusion = self.inclusion.clip(max=capacity / np.sum(1 / self.inclusion))
        # One row is drawn from each stretch of the stream, so that no period is left out by chance.
        edges = np.cumsum(inclusion / self.inclusion)
        draws = np.arange(int(np.ceil(edges[-1]))) + random.random(int(np.ceil(edges[-1])))
        chosen = edges.searchsorted(draws[draws < edges[-1]], side="right")
        chosen, counts = np.unique(chosen, return_counts=True)
        kept = self._replace(inclusion=inclusion).at(chosen)
        return kept._replace(inclusion=kept.inclusion / counts)


class Check(NamedTuple):
    """What the sample says of the surrogate, at one estimate."""

    correction: Any = 0.0  # to its gradient
    inflation: Any = 1.0  # of the variance of each column's score
    noise: Any = 1.0  # each output's sum of squared derivatives, over the discarded rows
    drift: float = 0.0  # the squared changes in those derivatives, relative to that
    doubt: float = 0.0  # the variance of a correction that is needed, relative to the score's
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
        return descent.softmax_product(self.replay.derivative + self.rows.target, move)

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
        signal = error**2 / score_variance
        variance = self.columns.square_products(weighted**2 * self._unsampled) / score_variance
        if (significant := signal > _SIGNIFICANT**2 * variance).any():
            if self._relative(remainder, noise) > TOLERATED:
                return check._replace(doubt=np.inf, useless=True)
            share, check = 1.0, check._replace(doubt=float(variance[significant].max()))
        else:  # James and Stein's shrinkage, doubled so that noise alone is seldom let through
            share = np.fmax(1 - 2 * variance.sum() / (signal.sum() + TINY), 0.0)
        if check.drift > TOLERATED:  # then even an error that the sample cannot show may be real
            check = check._replace(doubt=max(check.doubt, float(variance.mean())))
        if not share:
            return check
        # No row may stand for so many that it moves the estimate by half a standard error.
        influence = (weighted**2 * self.columns.squares_times(1 / score_variance)).mean(axis=1)
        kept = np.sqrt(TOLERATED / (influence + TINY)).clip(replay.inclusion, 1)
        correction = self.columns.products(weighted * kept[:, None])
        bias = ((error - correction) ** 2 / score_variance)[significant].max(initial=0.0)
        return check._replace(
            correction=share * correction,
            inflation=growth + share * variance.mean(axis=1),
            doubt=max(check.doubt, float(bias)),
        )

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

        Their means, variances and scores come from the running sums. The sample gives a common
        column's regression on the tracked ones. A rare one is taken to be uncorrelated with them,
        and its past counts only as far as the current `block` bears that out.
        """
        scales, old = self.columns.scales, len(surrogate.point)
        index, centre = scales.columns[old:], scales.columns[0] == INTERCEPT
        own, score = sums.at(index), _standardised_score(sums, self.columns)
        variance = own.squares(centre) * scales.inverse_scale[old:] ** 2
        regression, gradient = np.zeros((old, index.size)), score[old:].copy()

        cosines = np.tril(block.cosines(old), old - 1)[:, int(centre) :]
        weight = 1 - (cosines**2).max(axis=1, initial=0.0).clip(max=1)
        correlation = np.eye(index.size)
        counts = occurrences(tiles.gather(self.replay.data.X, index))
        common = np.flatnonzero((counts >= COMMON) & (variance > 0))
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
        return Newcomers(
            regression,
            gradient,
            correlation * np.outer(root, root),
            correlation * np.outer(scaled, scaled),
        )


def occurrences(X: Any) -> np.ndarray:
    """In how many rows each column differs from its usual value."""
    if sparse.issparse(X):
        return np.bincount(X.indices, minlength=X.shape[1])
    return (origin_of(X).astype(X.dtype) != X).sum(axis=0)


def _standardised_score(sums: Sums, columns: Columns) -> np.ndarray:
    index, offset, inverse_scale, _ = columns.scales
    return (sums.at(index).score - np.outer(offset, sums.derivative)) * inverse_scale[:, None]
