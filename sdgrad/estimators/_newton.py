"""The objective, and its exact minimiser on a given support."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sdgrad.estimators._columns import Columns
from sdgrad.estimators._design import spans
from sdgrad.estimators._losses import Loss


class Fit(NamedTuple):
    """Standardised coefficients on a support, a row per column and a column per output."""

    columns: Columns
    coef: np.ndarray
    predictor: np.ndarray
    converged: bool = True


@dataclass(frozen=True)
class Objective:
    """A weighted mean loss plus `ridge / 2` times the squared standardised coefficients."""

    loss: Loss
    target: np.ndarray
    weights: np.ndarray  # sum to 1
    count: float  # the number of observations that the weights stand for
    ridge: float = 0.0

    def slope(self, fit: Fit) -> np.ndarray:
        return self.weights[:, None] * self.loss.slope(fit.predictor, self.target)

    def curvature(self, fit: Fit) -> np.ndarray:
        return self.weights[:, None] * self.loss.curvature(fit.predictor, self.target)

    def derivatives(
        self, fit: Fit, columns: Columns, coef: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and each output's Hessian in `columns`, where `coef` spells `fit`."""
        ridge = self.ridge * columns.penalised
        gradient, grams = columns.derivatives(
            self.slope(fit), self.curvature(fit), self.loss.quadratic
        )
        return gradient + ridge[:, None] * coef, grams + np.diag(ridge)

    def change(self, before: Fit, after: Fit) -> float:
        """The objective at `after` less the objective at `before`."""
        with np.errstate(over="ignore", invalid="ignore"):
            change = self.weights @ self.loss.change(before.predictor, after.predictor, self.target)
        if self.ridge:
            old, new = (np.sum(fit.coef[fit.columns.penalised] ** 2) for fit in (before, after))
            change += self.ridge * (new - old) / 2
        return float(change) if np.isfinite(change) else np.inf

    def deviance(self, before: Fit, after: Fit) -> float:
        """Twice the log-likelihood lost from `before` to `after`, at each one's noise level."""
        old, new = self.dispersion(before), self.dispersion(after)
        # With the logarithmic mean, least squares gets its usual count * log(new / old).
        level = old if abs(new - old) < 1e-6 * old else (new - old) / np.log(new / old)
        return 2 * self.count * self.change(before, after) / level

    def dispersion(self, fit: Fit) -> float:
        return dispersion(self.loss, fit.predictor, self.target, self.weights)


def dispersion(loss: Loss, predictor: np.ndarray, target: np.ndarray, weights: np.ndarray) -> float:
    """The noise level: a useless column gains about this over twice the number of rows."""
    if loss.calibrated:
        return 1.0
    slope = loss.slope(predictor, target)[:, 0]
    curvature = weights @ loss.curvature(predictor, target)[:, 0]
    rounding = 1e-22 * curvature * (weights @ predictor[:, 0] ** 2)
    return float(max(weights @ slope**2 / curvature, rounding, 1e-200))


def invert(hessians: np.ndarray) -> np.ndarray:
    """Inverses, or pseudo-inverses where columns are collinear."""
    if hessians.size == 0:
        return hessians
    root = np.sqrt(np.maximum(np.diagonal(hessians, axis1=1, axis2=2), 1e-290))
    scale = root[:, :, None] * root[:, None, :]
    unit = hessians / scale
    try:
        inverse = np.linalg.inv(unit)
        if np.abs(inverse).max() < 1e11:
            return inverse / scale
    except np.linalg.LinAlgError:
        pass
    return np.linalg.pinv(unit, rcond=1e-14, hermitian=True) / scale


def _direct_step(objective: Objective, fit: Fit, gradient: np.ndarray) -> np.ndarray:
    """Newton's step for several classes, from the whole Hessian."""
    size, outputs = gradient.shape
    columns = fit.columns.take(np.arange(len(fit.predictor))) * np.sqrt(objective.weights)[:, None]
    probability = objective.loss.mean(fit.predictor)
    spread = (probability[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
    hessian = -spread.T @ spread
    # Adding one vector to every class changes nothing; this term holds that direction still.
    hessian += np.tile(columns.T @ columns, (outputs, outputs)) * 1e-4
    curvature = objective.loss.curvature(fit.predictor, objective.target)
    ridge = np.diag(objective.ridge * fit.columns.penalised)
    for output, span in enumerate(spans(gradient.size, size)):
        hessian[span, span] = (columns.T * (curvature[:, output] + 1e-4)) @ columns + ridge
    step = -(invert(hessian[None])[0] @ gradient.T.ravel()).reshape(outputs, size).T
    return step - step.mean(axis=1, keepdims=True)


def _coupled_step(
    objective: Objective, fit: Fit, gradient: np.ndarray, inverses: np.ndarray
) -> np.ndarray:
    """Newton's step for several classes, without forming the Hessian that couples them."""
    probability = objective.loss.mean(fit.predictor)
    weighted = objective.weights[:, None] * probability
    ridge = objective.ridge * fit.columns.penalised[:, None]

    def curve(flat: np.ndarray) -> np.ndarray:
        step = flat.reshape(gradient.shape)
        move = fit.columns.times(step)
        move -= (probability * move).sum(axis=1, keepdims=True)
        return (fit.columns.products(weighted * move) + ridge * step).ravel()

    def precondition(flat: np.ndarray) -> np.ndarray:
        # Adding one vector to every class changes nothing, so stay where they sum to zero.
        vector = flat.reshape(gradient.shape)
        step = np.einsum("kij,jk->ik", inverses, vector - vector.mean(axis=1, keepdims=True))
        return (step - step.mean(axis=1, keepdims=True)).ravel()

    hessian, guess = (
        LinearOperator((gradient.size,) * 2, matvec, dtype=float)
        for matvec in (curve, precondition)
    )
    with np.errstate(all="ignore"):
        step, _ = cg(hessian, -gradient.ravel(), rtol=1e-2, atol=1e-16, maxiter=50, M=guess)
    return np.nan_to_num(step).reshape(gradient.shape)


def minimise(objective: Objective, fit: Fit, tolerance: float = 1e-4, steps: int = 100) -> Fit:
    """Damped Newton steps from `fit`, until one gains under `tolerance` in log-likelihood."""
    columns = fit.columns
    if columns.index.size == 0:
        return fit
    previous = np.inf
    for _ in range(steps):
        gradient, hessians = objective.derivatives(fit, columns, fit.coef)
        if gradient.shape[1] == 1:
            step = -invert(hessians)[0] @ gradient
        elif len(fit.predictor) * gradient.size**2 < 4e6:
            step = _direct_step(objective, fit, gradient)
        else:
            step = _coupled_step(objective, fit, gradient, invert(hessians))
        expected = -float(np.vdot(gradient, step))
        move = columns.times(step)
        trial = Fit(columns, fit.coef + step, fit.predictor + move)
        if objective.loss.quadratic and tolerance >= 1e-4:
            return trial
        unit = objective.dispersion(fit) / objective.count
        # This close, the quadratic model is more precise than a difference of losses.
        close = expected <= 1e-6 * unit
        if close and expected >= previous:  # only rounding is left
            return fit
        length, previous = 1.0, expected
        while not close and objective.change(fit, trial) > -1e-4 * length * expected:
            length /= 2
            if length < 1e-18:
                return fit._replace(converged=expected <= 1e-2 * unit)
            trial = Fit(columns, fit.coef + length * step, fit.predictor + length * move)
        fit = trial
        if (
            expected <= tolerance * unit
            or np.abs(move).max() <= 1e-14 * np.abs(fit.predictor).max()
        ):
            return fit
    return fit._replace(converged=False)
