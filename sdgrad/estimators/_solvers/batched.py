"""Many ridge fits at once, each with its own rows, penalty and support.

Cross-validation needs hundreds of fits that are only roughly exact, with up to thousands of
features. In a batch they share every product with X, and none of them forms a Hessian. Each
support grows by hard thresholding pursuit (Foucart, 2011): with the gradient g and the Hessian's
diagonal Hⱼⱼ, keep the units with the largest

    (Hⱼⱼ βⱼ - gⱼ)² / Hⱼⱼ,

then refit them by truncated Newton steps. Arrays have three axes: rows or columns, fits, outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sdgrad.estimators._design.columns import Scales
from sdgrad.estimators._solvers import algebra, screening
from sdgrad.estimators._solvers.algebra import COLLINEAR, TINY
from sdgrad.estimators._solvers.newton import minimise
from sdgrad.estimators._solvers.objective import Fit, Objective
from sdgrad.estimators._solvers.search import Search
from sdgrad.estimators._solvers.task import KEPT

# The fits are rough, since the next size carries on from them.
_TRUNCATION = 1e-2, 12  # the tolerance and steps of conjugate gradients
_TOLERANCE = 2.0  # a Newton decrement that gains one unit of log-likelihood
_REFITS = 1, 2  # the Newton steps after each of the two thresholdings at one size
_EXTRA = 2  # times the new places: so many units are admitted, and then compete for them
_RETENTION = 1e6  # times its score: a unit leaves a shrunken fit only once it adds nothing
_FAINT = 1e-3  # of the threshold: what a chosen unit keeps if it only ties with an excluded one


@dataclass(frozen=True, eq=False)
class _Batch(Objective):
    """The objectives of all the fits."""

    shares: Any = None  # each row's weight in each fit and output
    ridges: Any = None  # each column's penalty in each fit and output
    dispersions: Any = 1.0  # of each fit

    @property
    def weights(self) -> np.ndarray:
        return self.shares

    def penalties(self, scales: Scales) -> np.ndarray:
        return self.ridges

    def precision(self, fit: Fit) -> np.ndarray:
        return 1 / self.dispersions

    def rowwise(self, function: Any, *predictors: np.ndarray) -> np.ndarray:
        target = self.rows.target
        flat = (predictor.reshape(target.shape) for predictor in predictors)
        return function(*flat, target).reshape(predictors[0].shape)

    def total(self, values: np.ndarray) -> np.ndarray:
        # A held-out row may overflow.
        return np.einsum("ilk,ilk->lk", self.shares, np.where(self._training, values, 0.0))

    @cached_property
    def _training(self) -> np.ndarray:
        return self.shares > 0


class BatchedFits:
    """Starts from `fit`, with a column of `weights`, a prior and a `thresholding` for each fit.

    The columns `twins` are in every fit, and count towards its size.
    """

    def __init__(
        self,
        search: Search,
        fit: Fit,
        weights: np.ndarray,
        priors: np.ndarray,
        thresholding: np.ndarray,
        twins: np.ndarray,
    ) -> None:
        self._search, self._priors, self._thresholding = search, priors, thresholding
        objective, task = search.objective, search.task
        self._size = self._held = task.count(twins)
        self._task = replace(task, kept=np.union1d(task.kept, twins))
        precision = objective.precision(fit)
        self._emphasis = precision / precision.mean()  # each target counts by its own spread
        rows = objective.rows._replace(target=objective.rows.target.repeat(priors.size, axis=0))
        self._objective = _Batch(
            objective.loss,
            rows,
            task.positive,
            objective.prior,
            shares=weights[:, :, None] * self._emphasis,
            dispersions=np.full((priors.size, 1), 1 / precision.mean()),
        )
        coef, predictor = (
            part[:, None].repeat(priors.size, 1) for part in (fit.coef, fit.predictor)
        )
        self._fit = Fit(fit.columns, coef, predictor)
        self._active: np.ndarray = np.ones(coef.shape[:2], bool)
        self._fix(fit.columns.index[:0])
        self._null = self._fit.predictor
        if twins.size:
            self._fix(twins)

    @property
    def dispersions(self) -> np.ndarray:
        return self._objective.dispersions

    def losses(self, weights: np.ndarray) -> np.ndarray:
        """Each row's weighted loss in each fit, less its loss without free features."""
        objective = self._objective
        change = objective.rowwise(objective.loss.change, self._null, self._fit.predictor)
        change = np.nan_to_num(change @ self._emphasis, nan=np.inf)
        return np.where(weights > 0, weights * change, 0.0)

    def fit(self, which: int) -> tuple[Scales, np.ndarray]:
        """One fit's columns, with the prior variances that give its penalty, and coefficients."""
        scales, active, prior = (
            self._fit.columns.scales,
            self._active[:, which],
            self._priors[which],
        )
        if prior:  # without one there is no threshold either
            variance = 1 / (1 / scales.prior_variance + self._soft[:, which] / prior)
            scales = scales._replace(prior_variance=variance)
        coef = self._fit.coef[active, which]
        return scales.at(active), algebra.centred(coef) if self._objective.coupled else coef

    def grow(self, size: int) -> None:
        """Bring every fit up to `size` units."""
        if size <= self._size:
            return
        self._extend(self._candidates(_EXTRA * (size - self._size) + 1))
        for steps in _REFITS:
            self._threshold(size - self._held)
            self._refit(steps)
        used = np.flatnonzero(self._active.any(axis=1))
        self._fit, self._size, self._active = self._fit.subset(used), size, self._active[used]
        self._penalise(self._soft[used])

    def _fix(self, index: np.ndarray) -> None:
        """Add columns that stay. They may be nearly equal, so their principal axes are kept."""
        self._extend(index)
        columns, self._active = self._fit.columns, np.ones(self._fit.coef.shape[:2], bool)
        screening.relax(columns, self._search.objective.rows.weights, self._task)
        values, axes = np.linalg.eigh(columns.plain_gram)
        self._axes = axes[:, values > COLLINEAR * values.max(initial=0.0)]
        self._along = columns.times(self._axes) ** 2
        self._penalise(np.zeros(self._active.shape))
        self._refit(sum(_REFITS))

    def _extend(self, index: np.ndarray) -> None:
        self._fit = self._fit.on(self._fit.columns.extended(index))
        self._active = np.pad(self._active, ((0, index.size), (0, 0)))

    def _candidates(self, count: int) -> np.ndarray:
        """The new columns among each fit's `count` absent units with the best score statistics."""
        design, screen, objective = self._search.design, self._search.screen, self._objective
        derivative = objective.derivative(self._fit)
        scores = design.products(derivative.reshape(len(derivative), -1))
        scores = scores.reshape(-1, *derivative.shape[1:])
        scores = np.minimum(scores, 0.0) if objective.positive else scores
        variance = objective.curvature(self._fit).sum(axis=0).mean(axis=1)
        variance = variance + self._priors / design.fullness[:, None]
        statistics = np.einsum("ilk,ilk->il", scores, scores) / (variance + TINY)
        statistics[~screen.distinct] = 0.0  # a ridge would spread an effect over the copies
        held, there = screen.places(self._fit.columns.index)
        statistics[there] *= ~self._active[held]
        chosen = screening.best(self._task, design.index, statistics, count)
        chosen[there] = False
        return design.index[chosen.any(axis=1)]

    def _threshold(self, size: int) -> None:
        """Keep the `size` units with the largest statistics, as each would have were it absent.

        The lasso subtracts the best excluded unit's score from each chosen unit's. A ridge on each
        chosen unit does the same with a share of it, and keeps the objective smooth.
        """
        self._penalise(np.zeros(self._active.shape))
        objective, fit, index = self._objective, self._fit, self._fit.columns.index
        fixed, diagonal = (
            self._task.units_of(index) == KEPT,
            self._diagonal(objective.curvature(fit)),
        )
        score = fit.coef * diagonal - objective.gradient(fit)
        score = np.maximum(score, 0.0) if objective.positive else score
        statistics = (score**2 / diagonal).sum(axis=2) * ~fixed[:, None]
        # Shrinkage is chosen when rows are scarce, and then swapping units only fits their noise.
        staying = self._active & (self._priors > objective.prior)
        ranked = np.where(staying, _RETENTION, 1) * statistics
        active = screening.best(self._task, index, ranked, size)
        strength = np.sqrt(screening.unit_means(self._task, index, statistics))
        cut = self._thresholding * np.where(active, 0.0, strength).max(axis=0, initial=0)
        excess = np.where(active, np.maximum(strength - cut, _FAINT * cut) + TINY, np.inf)
        self._penalise(diagonal.sum(axis=2) / self._emphasis.sum() * cut / excess)
        self._active = active | fixed[:, None]
        coef, offset = fit.coef * self._active[:, :, None], objective.rows.offset[:, None]
        self._fit = Fit(fit.columns, coef, fit.columns.times(coef) + offset)

    def _penalise(self, soft: np.ndarray) -> None:
        """Set each column's ridge in each fit: that of the prior, and `soft` for the threshold."""
        scales, self._soft = self._fit.columns.scales, soft
        ridges = np.outer((scales.columns >= 0) / scales.prior_variance, self._priors) + soft
        self._objective = replace(self._objective, ridges=ridges[:, :, None] * self._emphasis)

    def _diagonal(self, curvature: np.ndarray) -> np.ndarray:
        return self._fit.columns.square_products(curvature) + self._objective.ridges + TINY

    def _refit(self, steps: int) -> None:
        objective = self._objective
        self._fit = fit = minimise(objective, self._fit, _TOLERANCE, steps, stepper=self._step)
        if not objective.loss.fixed_dispersion:
            squares = objective.total(
                objective.rowwise(objective.loss.derivative, fit.predictor) ** 2
            )
            found = squares.sum(axis=1) / objective.curvature(fit).sum(axis=(0, 2))
            self._objective = replace(objective, dispersions=found[:, None] + TINY)

    def _step(self, fit: Fit, gradient: np.ndarray) -> np.ndarray:
        """Newton's step on each fit's support, by conjugate gradients, projected on any bounds."""
        objective, curvature = self._objective, self._objective.curvature(fit)
        bounded, free = (
            objective.bounded(fit.columns.scales)[:, None, None],
            self._active[..., None],
        )
        if objective.positive:
            free = free & ~(bounded & (fit.coef == 0) & (gradient > 0))
        hessian = objective.hessian_product(fit, curvature)
        precondition = self._preconditioner(curvature, free)
        step = algebra.conjugate_gradients(hessian, precondition, -gradient, *_TRUNCATION)
        return np.where(bounded, np.maximum(step, -fit.coef), step) if objective.positive else step

    def _preconditioner(self, curvature: np.ndarray, free: np.ndarray) -> Callable[[Any], Any]:
        """The inverse of the Hessian's diagonal, taken along the fixed columns' principal axes."""
        inverse, axes, fixed = free / self._diagonal(curvature), self._axes, len(self._axes)
        if fixed <= 1 + self._task.intercept:
            return lambda residual: inverse * residual
        curvatures = np.tensordot(self._along.T, curvature, 1) + TINY
        curvatures += np.tensordot(axes.T**2, self._objective.ridges[:fixed], 1)

        def apply(residual: np.ndarray) -> np.ndarray:
            guess, along = inverse * residual, np.tensordot(axes.T, (free * residual)[:fixed], 1)
            guess[:fixed] = free[:fixed] * np.tensordot(axes, along / curvatures, 1)
            return guess

        return apply
