"""Many ridge fits at once, each with its own rows, penalty and support.

Cross-validation needs hundreds of fits that are only roughly exact, with up to thousands of
features. In a batch they share every product with X, and none of them forms a Hessian. Each
support grows by hard thresholding pursuit (Foucart, 2011): keep the units with the largest

    (Hⱼⱼ βⱼ - gⱼ)² / Hⱼⱼ,

then refit them by truncated Newton steps. Arrays have three axes: rows or columns, fits, outputs.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from sdgrad.estimators._design.columns import Scales
from sdgrad.estimators._solvers import descent
from sdgrad.estimators._solvers.algebra import COLLINEAR, TINY
from sdgrad.estimators._solvers.descent import dot
from sdgrad.estimators._solvers.objective import Fit
from sdgrad.estimators._solvers.screening import relax, rounded
from sdgrad.estimators._solvers.search import Search
from sdgrad.estimators._solvers.task import KEPT

_NEWTON_STEPS, _CONJUGATE_STEPS = 3, 12  # at most; the next size carries on from them
_SOLVED = 1e-2  # of the squared residual, at which conjugate gradients stop
_ARRIVED = 1.0  # a Newton step that gains less log-likelihood than this is the last
_TIE = 1e-9  # below the seven digits that are compared, so that ties go to the first unit
_EXTRA = 2  # times the new places: so many units are admitted, and then compete for them
_REFITS = 1, 2  # the Newton steps after each of the two thresholdings at one size
_RETENTION = 1e6  # times its score: a unit leaves a shrunken fit only once it adds nothing
_FAINT = (
    1e-3  # of the threshold: what a chosen unit keeps even if it only ties with an excluded one
)


def _each(function: Any, array: np.ndarray) -> np.ndarray:
    """A product with a matrix, for every fit and output."""
    return function(array.reshape(len(array), np.prod(array.shape[1:]))).reshape(
        -1, *array.shape[1:]
    )


class BatchedFits:
    """Starts from `fit`, with a column of `weights`, a prior and a `thresholding` for each fit."""

    def __init__(
        self,
        search: Search,
        fit: Fit,
        weights: np.ndarray,
        priors: np.ndarray,
        thresholding: np.ndarray,
    ) -> None:
        self._search, self._objective, self._priors = search, search.objective, priors
        self._task = search.task
        self.columns, self.coef = fit.columns, fit.coef[:, None].repeat(priors.size, axis=1)
        self.predictor = fit.predictor[:, None].repeat(priors.size, axis=1)
        self.active = np.ones(self.coef.shape[:2], bool)
        self._thresholding, self._soft = thresholding, np.zeros(self.active.shape)
        self._target = self._objective.rows.target.repeat(priors.size, axis=0)
        # Each target counts by its own spread.
        precision = self._objective.precision(fit)
        self._emphasis = precision / precision.mean()
        self._weights = weights[:, :, None] * self._emphasis
        self._size, self._held, self.dispersion = 0, 0, np.ones((priors.size, 1))
        self._fix()
        self._origin = self.predictor

    def _fix(self) -> None:
        """Fit the columns so far, which stay. They may be nearly equal, so their axes are kept."""
        values, axes = np.linalg.eigh(self.columns.plain_gram)
        self._axes = axes[:, values > COLLINEAR * values.max(initial=0.0)]
        self._along = self.columns.times(self._axes) ** 2
        self._refit()

    def keep(self, index: np.ndarray) -> None:
        """Put some columns in every fit, before any growth. They count towards the size."""
        self._size = self._held = self._task.count(index)
        self._task = replace(self._task, kept=np.union1d(self._task.kept, index))
        self.columns = self.columns.extended(index)
        relax(self.columns, self._objective.rows.weights, self._task)
        self.coef = np.pad(self.coef, ((0, index.size), (0, 0), (0, 0)))
        self.active, self._soft = np.ones(self.coef.shape[:2], bool), np.zeros(self.coef.shape[:2])
        self._fix()

    def _apply(self, function: Any, *predictors: np.ndarray) -> np.ndarray:
        """One of the loss's methods, in every fit."""
        flat = (predictor.reshape(self._target.shape) for predictor in predictors)
        return function(*flat, self._target).reshape(self.predictor.shape)

    def losses(self, weights: np.ndarray) -> np.ndarray:
        """Each row's weighted loss in each fit, less its loss without free features."""
        change = (
            self._apply(self._objective.loss.change, self._origin, self.predictor) @ self._emphasis
        )
        return np.where(weights > 0, weights * np.nan_to_num(change, nan=np.inf), 0.0)

    def grow(self, size: int) -> None:
        """Bring every fit up to `size` units."""
        if size <= self._size:
            return
        self._admit(_EXTRA * (size - self._size) + 1)
        for steps in _REFITS:
            self._threshold(size - self._held)
            self._refit(steps)
        used = np.flatnonzero(self.active.any(axis=1))
        self.columns, self._size = self.columns.subset(used), size
        self.coef, self.active, self._soft = self.coef[used], self.active[used], self._soft[used]

    def fit(self, which: int) -> tuple[Scales, np.ndarray]:
        """One fit's columns, with the prior variances that give its penalty, and coefficients."""
        scales, active, prior = self.columns.scales, self.active[:, which], self._priors[which]
        if prior:  # without one there is no threshold either
            scales = scales._replace(
                prior_variance=1 / (1 / scales.prior_variance + self._soft[:, which] / prior)
            )
        coef = self.coef[active, which]
        # Adding one vector to every class changes nothing.
        return scales.at(active), coef - self._objective.coupled * coef.mean(axis=1, keepdims=True)

    def _threshold(self, size: int) -> None:
        """Keep the `size` units with the largest scores, as each would score were it absent.

        The lasso subtracts the best excluded unit's score from each chosen unit's. A ridge on each
        chosen unit does the same with a share of it, and keeps the objective smooth.
        """
        labels = self._task.units_of(self.columns.index)
        self._soft = np.zeros(self.active.shape)
        diagonal = self._diagonal(self._curvature())
        gradient = _each(self.columns.products, self._derivative()) + self._penalties() * self.coef
        score = self.coef * diagonal - gradient
        score = np.maximum(score, 0.0) if self._objective.positive else score
        scores = self._by_unit(
            (score**2 / diagonal).sum(axis=2) * (labels != KEPT)[:, None], labels
        )
        # Shrinkage is chosen when rows are scarce, and then swapping units only fits their noise.
        staying = self.active & (self._priors > self._objective.prior)
        self.active = self._best(np.where(staying, _RETENTION, 1) * scores, labels, size)
        cut = self._thresholding * np.sqrt(
            np.where(self.active, 0.0, scores).max(axis=0, initial=0)
        )
        excess = np.where(
            self.active, np.maximum(np.sqrt(scores) - cut, _FAINT * cut) + TINY, np.inf
        )
        self._soft = diagonal.sum(axis=2) / self._emphasis.sum() * cut / excess
        self.active[labels == KEPT] = True
        self.coef = self.coef * self.active[:, :, None]
        self.predictor = _each(self.columns.times, self.coef) + self._objective.rows.offset[:, None]

    def _by_unit(self, scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """For each column, the mean of the scores in its unit."""
        if self._task.groups is None:
            return scores
        _, places, widths = np.unique(labels, return_inverse=True, return_counts=True)
        averaging = sparse.csr_array((1 / widths[places], (places, np.arange(places.size))))
        return (averaging @ scores)[places]

    def _best(self, scores: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        """In each fit, which columns belong to the `count` units with the best positive scores."""
        _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
        if count >= firsts.size:
            return scores > 0
        ranked = rounded(scores[firsts].T) * np.linspace(1, 1 - _TIE, firsts.size)
        cut = np.partition(ranked, -count, axis=1)[:, -count, None]
        return ((ranked >= cut) & (ranked > 0)).T[places]

    def _admit(self, count: int) -> None:
        design, task = self._search.design, self._task
        scores = _each(design.products, self._derivative())
        if task.positive:
            scores = np.minimum(scores, 0.0)
        curvatures = (
            self._curvature().sum(axis=0).mean(axis=1) + self._priors / design.fullness[:, None]
        )
        scores = np.einsum("ilk,ilk->il", scores, scores) / (curvatures + TINY)
        scores[~self._search.screen.distinct] = 0.0  # a ridge would spread an effect over copies
        held, there = self._search.screen.places(self.columns.index)
        scores[there] *= ~self.active[held]
        labels = task.units_of(design.index)
        chosen = self._best(self._by_unit(scores, labels), labels, count) & (scores > 0)
        chosen[there] = False
        fresh = np.flatnonzero(chosen.any(axis=1))
        self.columns = self.columns.extended(design.index[fresh])
        self.active = np.vstack([self.active, np.zeros_like(chosen[fresh])])
        self.coef = np.vstack([self.coef, np.zeros((fresh.size, *self.coef.shape[1:]))])

    def _derivative(self) -> np.ndarray:
        return self._weights * self._apply(self._objective.loss.derivative, self.predictor)

    def _curvature(self) -> np.ndarray:
        return self._weights * self._apply(self._objective.loss.curvature, self.predictor)

    def _penalties(self) -> np.ndarray:
        scales = self.columns.scales
        own = np.outer((scales.columns >= 0) / scales.prior_variance, self._priors) + self._soft
        return own[:, :, None] * self._emphasis

    def _diagonal(self, curvature: np.ndarray) -> np.ndarray:
        return _each(self.columns.square_products, curvature) + self._penalties() + TINY

    def _refit(self, steps: int = _NEWTON_STEPS) -> None:
        objective, penalties = self._objective, self._penalties()
        bounded = objective.bounded(self.columns.scales)[:, None, None]
        for _ in range(steps):
            derivative, curvature = self._derivative(), self._curvature()
            gradient = _each(self.columns.products, derivative) + penalties * self.coef
            free = self.active[:, :, None]
            if objective.positive:
                free = free & ~(bounded & (self.coef == 0) & (gradient > 0))
            step = self._direction(-gradient, curvature, penalties, free)
            if objective.positive:
                step = np.where(bounded, np.maximum(step, -self.coef), step)
            move = _each(self.columns.times, step)
            decrease = partial(self._decrease, step, move, penalties)
            length, gain = descent.line_search(decrease, -dot(gradient, step).clip(max=0))
            self.coef, self.predictor = self.coef + length * step, self.predictor + length * move
            if not objective.loss.fixed_dispersion:
                self.dispersion = (
                    dot(derivative, derivative / (self._weights + TINY))
                    / curvature.sum(axis=(0, 2))[:, None]
                )
            if not (gain > _ARRIVED * self.dispersion).any():
                return

    def _decrease(
        self, step: np.ndarray, move: np.ndarray, penalties: np.ndarray, length: np.ndarray
    ) -> np.ndarray:
        loss = self._objective.loss
        change = self._apply(loss.change, self.predictor, self.predictor + length * move)
        change = dot(self._weights, np.where(self._weights > 0, change, 0.0))
        return -change - length * dot(penalties * step, self.coef + length * step / 2)

    def _preconditioner(
        self, curvature: np.ndarray, penalties: np.ndarray, free: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        inverse, axes, fixed = free / self._diagonal(curvature), self._axes, len(self._axes)
        if fixed <= 1 + self._task.intercept:
            return lambda residual: inverse * residual
        curvatures = np.tensordot(self._along.T, curvature, 1) + TINY
        curvatures += np.tensordot(axes.T**2, penalties[:fixed], 1)

        def apply(residual: np.ndarray) -> np.ndarray:
            guess, along = inverse * residual, np.tensordot(axes.T, (free * residual)[:fixed], 1)
            guess[:fixed] = free[:fixed] * np.tensordot(axes, along / curvatures, 1)
            return guess

        return apply

    def _direction(
        self, residual: np.ndarray, curvature: np.ndarray, penalties: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        """Newton's step, by preconditioned conjugate gradients."""
        objective, columns = self._objective, self.columns
        if objective.coupled:
            chances = self._apply(lambda flat, _: objective.loss.mean(flat), self.predictor)

        def hessian(step: np.ndarray) -> np.ndarray:
            move = _each(columns.times, step)
            if objective.coupled:
                move = self._weights * descent.softmax_product(chances, move)
            else:
                move *= curvature
            return _each(columns.products, move) + penalties * step

        precondition = self._preconditioner(curvature, penalties, free)
        return descent.conjugate_gradients(
            hessian, precondition, residual, _SOLVED, _CONJUGATE_STEPS
        )
