"""The loss of the rows in hand, plus a prior, plus a quadratic summary of the rows now gone."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdgrad.estimators._losses.base import Loss, Rows
from sdgrad.estimators._matrix.columns import INTERCEPT, Columns, Scales
from sdgrad.estimators._solver import algebra
from sdgrad.estimators._solver.summary import Summary
from sdgrad.estimators._solver.task import Task

PRIOR_SPREAD = 2.0  # of the log-odds or log-rate that a feature's usual value adds
_ROUNDING = 1e-11  # of the predictor: residuals below this are the arithmetic's, not the data's
_QUIETEST = 1e-200  # the noise level of a target that is all zeros
_EQUAL = 1e-6  # noise levels this close need no logarithmic mean


class Noise(NamedTuple):
    """For each output. A useless column gains half the product of these, on average."""

    level: np.ndarray
    design_effect: np.ndarray  # of weights that are not repeats


@dataclass(frozen=True, eq=False)
class Fit:
    """Standardised coefficients, a row per column and a column per output."""

    columns: Columns
    coef: np.ndarray
    predictor: np.ndarray
    converged: bool = True
    noises: dict[Loss, Noise] = field(default_factory=dict, init=False)


@dataclass(frozen=True, eq=False)
class Objective:
    loss: Loss
    rows: Rows
    positive: bool = False
    prior: float = 0.0  # the precision of a prior that keeps separating features finite
    ridge: float = 0.0  # the weight of a penalty on the squared standardised coefficients
    past: Summary | None = None  # on the same columns as the fits

    @classmethod
    def of(cls, task: Task, rows: Rows) -> "Objective":
        objective = cls(*task.loss.prepared(rows), task.positive)
        if not task.loss.separable:
            return objective
        predictor = objective.loss.baseline(objective.rows) + rows.offset
        # Rates may come in any unit, and their likelihood scales with it.
        level = min(objective._noise(predictor).level.min(), 1.0)
        return replace(objective, prior=level / PRIOR_SPREAD**2)

    @cached_property
    def count(self) -> float:
        """The number of observations."""
        return self.rows.total + (self.past.observations if self.past else 0.0)

    @property
    def outputs(self) -> int:
        return self.rows.target.shape[1]

    @property
    def coupled(self) -> bool:
        return self.loss.couples(self.outputs)

    def at(self, columns: Columns, coef: np.ndarray) -> Fit:
        return Fit(columns, coef, columns.times(coef) + self.rows.offset)

    def bounded(self, scales: Scales) -> np.ndarray:
        """Which columns' coefficients may not be negative."""
        return (scales.columns != INTERCEPT) & self.positive

    def penalties(self, scales: Scales) -> np.ndarray:
        """The curvature that the prior and the ridge add to each column."""
        return (scales.columns != INTERCEPT) * (self.ridge + self.prior / scales.latitude)

    def slope(self, fit: Fit) -> np.ndarray:
        return self.rows.weights[:, None] * self.loss.slope(fit.predictor, self.rows.target)

    def curvature(self, fit: Fit) -> np.ndarray:
        return self.rows.weights[:, None] * self.loss.curvature(fit.predictor, self.rows.target)

    def gradient(self, fit: Fit) -> np.ndarray:
        gradient = fit.columns.products(self.slope(fit))
        if self.prior or self.ridge:
            gradient += self.penalties(fit.columns.scales)[:, None] * fit.coef
        return gradient + self.past.gradient_at(fit.coef) if self.past else gradient

    def own_hessians(self, fit: Fit, couple: bool = False) -> np.ndarray:
        """Those of the rows in hand: for each output or, to `couple` classes, for all at once."""
        columns, rows = fit.columns, self.rows
        if not (couple and self.coupled):
            return self.loss.hessians(columns, fit.predictor, rows)
        width, outputs = fit.coef.shape
        whole = -columns.outer(np.sqrt(rows.weights)[:, None] * self.loss.mean(fit.predictor))
        blocks = whole.reshape(width, outputs, width, outputs)
        own = self.loss.hessians(columns, fit.predictor, rows)
        np.einsum("ikjk->kij", blocks)[:] = own
        # Adding one vector to every class changes nothing; this term holds that direction still.
        blocks += own.mean(axis=0)[:, None, :, None] / outputs
        return whole[None]

    def completed(self, own: np.ndarray, scales: Scales) -> np.ndarray:
        """The Hessians of the whole objective, given those of the rows in hand."""
        width = scales.columns.size
        coupled = algebra.coupling(own, width)
        total = own.copy()
        if self.past:
            past = self.past.hessians
            total += past if coupled > 1 else algebra.uncoupled(past, width)
        algebra.diagonals(total)[:] += self.penalties(scales).repeat(coupled)
        return total

    def change(self, before: Fit, after: Fit) -> np.ndarray:
        """For each output, the objective at `after` less the objective at `before`."""
        rows = self.rows
        change = rows.weights @ self.loss.change(before.predictor, after.predictor, rows.target)
        if self.prior or self.ridge:
            old, new = (self.penalties(fit.columns.scales) @ fit.coef**2 for fit in (before, after))
            change += (new - old) / 2
        if self.past:
            middle = self.past.gradient_at((before.coef + after.coef) / 2)
            change += ((after.coef - before.coef) * middle).sum(axis=0)
        return change if np.isfinite(change).all() else np.full_like(change, np.inf)

    def gain(self, before: Fit, after: Fit) -> float:
        """The log-likelihood won from `before` to `after`, at each one's noise level."""
        change = self.change(before, after)
        if self.loss.calibrated or not np.isfinite(change[0]):
            return -float(change.sum())
        (old, old_effect), (new, new_effect) = self.noise(before), self.noise(after)
        # With the logarithmic mean, least squares gets its usual count * log(old / new) / 2.
        level = np.where(np.abs(new - old) < _EQUAL * old, old, (new - old) / np.log(new / old))
        return -float((change / level / np.minimum(old_effect, new_effect)).sum())

    def precision(self, fit: Fit) -> np.ndarray:
        """The log-likelihood that a unit of each output's objective is worth."""
        level, design_effect = self.noise(fit)
        return 1 / (level * design_effect)

    def noise(self, fit: Fit) -> Noise:
        if self.loss not in fit.noises:
            fit.noises[self.loss] = self._noise(fit.predictor)
        return fit.noises[self.loss]

    def _noise(self, predictor: np.ndarray) -> Noise:
        rows, ones = self.rows, np.ones(self.outputs)
        if self.loss.calibrated:
            return Noise(ones, ones)
        squares = self.loss.slope(predictor, rows.target) ** 2
        curvature = rows.weights @ self.loss.curvature(predictor, rows.target)
        total = rows.weights @ squares
        size = 1 + rows.weights @ predictor**2 / rows.total
        rounding = curvature / rows.total * (_ROUNDING**2 * size + rows.resolution**2)
        level = np.fmax(np.fmax(total / curvature, rounding), _QUIETEST)
        return Noise(level, np.where(total > 0, rows.squared_weights @ squares / total, 1.0))

    def rescaled(self, fit: Fit) -> tuple["Objective", float]:
        """With a robust loss suited to the residuals, and the relative change in its scale."""
        loss = self.loss.rescaled(fit.predictor, self.rows, fit.columns.index.size, self.count)
        if loss is self.loss:
            return self, 0.0
        return replace(self, loss=loss), self.loss.drift(loss)
