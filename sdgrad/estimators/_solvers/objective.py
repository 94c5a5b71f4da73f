"""What every fit minimises. With standardised columns A and the predictor η = Aβ + offset, it is

    F(β) = Σᵢ wᵢ ℓ(ηᵢ, yᵢ) + Σⱼ (ridge + prior / vⱼ) βⱼ² / 2 + Q(β).

vⱼ is column j's prior variance, and Q is the quadratic surrogate of the rows that a stream has
discarded. Divided by the dispersion, F is a negative log quasi-likelihood, in which tolerances and
tests are stated. See McCullagh and Nelder, "Generalized Linear Models" (1989), chapter 9.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sdgrad.estimators._datafits.base import Loss, Rows
from sdgrad.estimators._design.columns import INTERCEPT, Columns, Scales
from sdgrad.estimators._solvers import algebra
from sdgrad.estimators._solvers.stream.surrogate import Surrogate
from sdgrad.estimators._solvers.task import Task

PRIOR_SPREAD = 2.0  # of the log-odds or log-rate that a feature's usual value adds
_ROUNDING = 1e-11  # of the predictor: residuals below this are the arithmetic's, not the data's
_QUIETEST = 1e-200  # the dispersion of a target that is all zeros
_EQUAL = 1e-6  # dispersions this close need no logarithmic mean


class Dispersion(NamedTuple):
    """For each output. A useless column gains half the product of these, on average."""

    value: np.ndarray
    design_effect: np.ndarray  # Kish's, of weights that are not repeats


@dataclass(frozen=True, eq=False)
class Fit:
    """Standardised coefficients, a row per column and a column per output."""

    columns: Columns
    coef: np.ndarray
    predictor: np.ndarray
    converged: bool = True
    dispersions: dict[Loss, Dispersion] = field(default_factory=dict, init=False)

    def plus(self, move: "Fit", length: Any = 1.0) -> "Fit":
        coef, predictor = self.coef + length * move.coef, self.predictor + length * move.predictor
        return Fit(self.columns, coef, predictor)

    def on(self, pool: Columns) -> "Fit":
        """The same fit on more columns."""
        coef = np.zeros((pool.index.size, *self.coef.shape[1:]))
        coef[pool.locate(self.columns.index)] = self.coef
        return Fit(pool, coef, self.predictor)

    def subset(self, position: np.ndarray) -> "Fit":
        """The same fit on fewer columns. The others' coefficients must be zero."""
        columns, coef = self.columns.subset(position), self.coef[position]
        return Fit(columns, coef, self.predictor, self.converged)


@dataclass(frozen=True, eq=False)
class Objective:
    loss: Loss
    rows: Rows
    positive: bool = False
    prior: float = 0.0  # the precision of a prior that keeps separating features finite
    ridge: float = 0.0  # the weight of a penalty on the squared standardised coefficients
    surrogate: Surrogate | None = None  # on the same columns as the fits
    known_dispersion: Dispersion | None = None  # from more rows than those in hand

    @classmethod
    def of(cls, task: Task, rows: Rows) -> "Objective":
        objective = cls(*task.loss.prepared(rows), task.positive)
        if not task.loss.separable:
            return objective
        predictor = objective.loss.baseline(objective.rows) + rows.offset
        # Rates may come in any unit, and their likelihood scales with it.
        dispersion = min(objective._estimated(predictor).value.min(), 1.0)
        return replace(objective, prior=dispersion / PRIOR_SPREAD**2)

    @cached_property
    def count(self) -> float:
        """The number of observations."""
        return self.rows.total + (self.surrogate.observations if self.surrogate else 0.0)

    @property
    def outputs(self) -> int:
        return self.rows.target.shape[1]

    @property
    def coupled(self) -> bool:
        return self.loss.couples(self.outputs)

    def at(self, columns: Columns, coef: np.ndarray) -> Fit:
        return Fit(columns, coef, columns.times(coef) + self.rows.offset)

    def restricted(self, position: np.ndarray) -> "Objective":
        """For fits on some of the surrogate's columns."""
        return replace(self, surrogate=self.surrogate and self.surrogate.restricted(position))

    def bounded(self, scales: Scales) -> np.ndarray:
        """Which columns' coefficients may not be negative."""
        return (scales.columns != INTERCEPT) & self.positive

    @property
    def weights(self) -> np.ndarray:
        return self.rows.weights[:, None]

    def penalties(self, scales: Scales) -> np.ndarray:
        """The curvature that the prior and the ridge add, with a row for each column."""
        penalties = self.ridge + self.prior / scales.prior_variance
        return ((scales.columns != INTERCEPT) * penalties)[:, None]

    def rowwise(self, function: Any, *predictors: np.ndarray) -> np.ndarray:
        """One of the loss's methods, on these rows."""
        return function(*predictors, self.rows.target)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The weighted sum over the rows."""
        return self.rows.weights @ values

    def derivative(self, fit: Fit) -> np.ndarray:
        return self.weights * self.rowwise(self.loss.derivative, fit.predictor)

    def curvature(self, fit: Fit) -> np.ndarray:
        return self.weights * self.rowwise(self.loss.curvature, fit.predictor)

    def gradient(self, fit: Fit) -> np.ndarray:
        gradient = fit.columns.products(self.derivative(fit))
        gradient += self.penalties(fit.columns.scales) * fit.coef
        return gradient + self.surrogate.gradient_at(fit.coef) if self.surrogate else gradient

    def hessian_product(self, fit: Fit, curvature: Any = None) -> algebra.Operator:
        """Δ ↦ H Δ, without forming H. Outputs that do not compete need the rows' `curvature`."""
        penalties = self.penalties(fit.columns.scales)
        if self.coupled:
            chances = self.rowwise(lambda predictor, _: self.loss.mean(predictor), fit.predictor)

        def product(step: np.ndarray) -> np.ndarray:
            move = fit.columns.times(step)
            if self.coupled:
                move = algebra.softmax_product(chances, move)
            move *= self.weights if self.coupled else curvature
            past = algebra.times(self.surrogate.hessians, step) if self.surrogate else 0.0
            return fit.columns.products(move) + penalties * step + past

        return product

    def own_hessians(self, fit: Fit, couple: bool = False, exact: bool = False) -> np.ndarray:
        """Those of the rows in hand: for each output or, to `couple` classes, for all at once.

        Unless they must be `exact`, large ones are approximated if no column nearly repeats others.
        """
        columns, rows = fit.columns, self.rows
        if not (couple and self.coupled):
            if columns.is_large and not (exact or self.loss.quadratic):
                rough = self.loss.hessians(columns, fit.predictor, rows, exact=False)
                if algebra.is_well_conditioned(rough):
                    return rough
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
        if self.surrogate:
            past = self.surrogate.hessians
            total += past if coupled > 1 else algebra.uncoupled(past, width)
        algebra.diagonals(total)[:] += self.penalties(scales).repeat(coupled)
        return total

    def change(self, before: Fit, after: Fit) -> np.ndarray:
        """For each output, the objective at `after` less the objective at `before`."""
        change = self.total(self.rowwise(self.loss.change, before.predictor, after.predictor))
        old, new = ((self.penalties(f.columns.scales) * f.coef**2).sum(0) for f in (before, after))
        change += (new - old) / 2
        if self.surrogate:
            middle = self.surrogate.gradient_at((before.coef + after.coef) / 2)
            change += ((after.coef - before.coef) * middle).sum(axis=0)
        return np.where(np.isfinite(change).all(axis=-1, keepdims=True), change, np.inf)

    def gain(self, before: Fit, after: Fit) -> float:
        """The log-likelihood won from `before` to `after`, at each one's dispersion."""
        change = self.change(before, after)
        if self.loss.fixed_dispersion or not np.isfinite(change[0]):
            return -float(change.sum())
        (old, old_effect), (new, new_effect) = self.dispersion(before), self.dispersion(after)
        # With the logarithmic mean, least squares gets its usual count * log(old / new) / 2.
        dispersion = np.where(
            np.abs(new - old) < _EQUAL * old, old, (new - old) / np.log(new / old)
        )
        return -float((change / dispersion / np.minimum(old_effect, new_effect)).sum())

    def precision(self, fit: Fit) -> np.ndarray:
        """The log-likelihood that a unit of each output's objective is worth."""
        dispersion, design_effect = self.dispersion(fit)
        return 1 / (dispersion * design_effect)

    def dispersion(self, fit: Fit) -> Dispersion:
        if self.known_dispersion:
            return self.known_dispersion
        if self.loss not in fit.dispersions:
            fit.dispersions[self.loss] = self._estimated(fit.predictor)
        return fit.dispersions[self.loss]

    def _estimated(self, predictor: np.ndarray) -> Dispersion:
        rows, ones = self.rows, np.ones(self.outputs)
        if self.loss.fixed_dispersion:
            return Dispersion(ones, ones)
        squares = self.loss.derivative(predictor, rows.target) ** 2
        curvature = rows.weights @ self.loss.curvature(predictor, rows.target)
        total = rows.weights @ squares
        size = 1 + rows.weights @ predictor**2 / rows.total
        rounding = curvature / rows.total * (_ROUNDING**2 * size + rows.resolution**2)
        dispersion = np.fmax(np.fmax(total / curvature, rounding), _QUIETEST)
        # Heavy rows are fitted closely, so their residuals understate the design effect. It is 1
        # for precision weights, and more for any others.
        return Dispersion(dispersion, np.fmax(rows.squared_weights @ squares / total, 1.0))

    def rescaled(self, fit: Fit) -> tuple["Objective", float]:
        """With a robust loss suited to the residuals, and the relative change in its scale."""
        loss = self.loss.rescaled(fit.predictor, self.rows, fit.columns.index.size, self.count)
        if loss is self.loss:
            return self, 0.0
        return replace(self, loss=loss), self.loss.drift(loss)
