"""Sandwich estimates of the coefficients' covariance, H⁻¹ V H⁻¹.

H is the Hessian of the objective, and V is the covariance of its gradient, the score. See White,
"Maximum likelihood estimation of misspecified models" (1982). The rows must be independent.
"""

from dataclasses import replace

import numpy as np

from sdgrad.estimators._design.tiles import dense
from sdgrad.estimators._solvers import algebra
from sdgrad.estimators._solvers.objective import Fit, Objective
from sdgrad.estimators._solvers.task import Scaling, Solution

MOST_COUPLED = 2048  # coefficients; beyond that, each class gets a Hessian of its own
_ALONE = 1e-6  # a row this close to a leverage of 1 decides a coefficient by itself
_FELT = 0.01  # a prior with less of a coefficient's precision shrinks it by less than this share
_ALIASED = 1e-4  # a larger share of a contrast in the Hessian's null space is not rounding


def hessians_of(objective: Objective, fit: Fit) -> np.ndarray:
    """The rows' Hessians in full, as far as that is affordable."""
    couple = fit.coef.size <= MOST_COUPLED
    if objective.surrogate and len(objective.surrogate.hessians) > 1:
        couple = False
    return objective.own_hessians(fit, couple, exact=True)


def score_covariance(objective: Objective, fit: Fit, hessians: np.ndarray) -> np.ndarray:
    """V for the rows in hand, laid out like the objective's `hessians`.

    A fit absorbs a share of each residual, its row's leverage, and all of it if a feature occurs
    in that row alone. That share is made up from the dispersion.
    """
    loss, rows, columns = objective.loss, objective.rows, fit.columns
    root = np.sqrt(rows.squared_weights)[:, None]
    if not loss.rowwise:
        influence = root * loss.influence(columns, fit.predictor, rows)
        return (influence.T @ influence)[None]
    derivative = root * loss.derivative(fit.predictor, rows.target)
    if hessians.shape[1] > len(fit.coef):
        return columns.outer(derivative)[None]
    curvature = objective.curvature(fit)
    # Taking the columns as orthogonal costs one pass, and the leverages still have the right sum.
    reach = columns.squares_times(1 / np.maximum(algebra.diagonals(hessians).T, algebra.TINY))
    leverage = np.minimum(curvature * reach / rows.copies.clip(1)[:, None], 1.0)
    squares = derivative**2 + leverage * curvature / objective.precision(fit)
    return np.array([columns.gram(part) for part in squares.T])


def solved(scaling: Scaling, objective: Objective, fit: Fit) -> Solution:
    """A final fit and its standard errors, in the user's units."""
    scales, (width, outputs) = fit.columns.scales, fit.coef.shape
    own, surrogate = hessians_of(objective, fit), objective.surrogate
    coef, bounded = fit.coef, objective.bounded(scales)
    score, notes, is_plain = None, [], coef.size and not (objective.prior or surrogate)
    if is_plain and (exact := objective.loss.exact(fit.columns, coef, objective.rows, bounded)):
        coef, own, score = exact
        notes += ["extreme"] * bool(np.isnan(score).any())
    hessians = objective.completed(own, scales)
    if score is None:
        score = score_covariance(objective, fit, hessians)
    if surrogate:
        coupled = algebra.coupling(own, width) > 1
        score = score + (surrogate if coupled else surrogate.uncoupled()).score_covariance[0]
    free = (coef != 0) | ~bounded[:, None]
    mask = 1.0 if free.all() else free.T[:, :, None] & free.T[:, None, :]
    inverse = algebra.Factor(hessians * mask).inverse()
    contrasts = scaling.contrasts(scales)

    def variances(matrices: np.ndarray) -> np.ndarray:
        """Of each coefficient, and lastly of the user's intercept."""
        matrices = algebra.uncoupled(matrices, width)
        found = np.vstack([algebra.diagonals(matrices).T, contrasts @ matrices @ contrasts])
        return np.broadcast_to(found, (width + 1, outputs))

    sandwich = variances(inverse @ score @ inverse)
    if objective.loss.separable and objective.prior:
        # Where a prior holds a coefficient back, its rows are all on one side and their residuals
        # vanish. The sandwich then collapses, while the posterior variance does not.
        posterior = variances(inverse)
        felt = posterior[:-1] * objective.penalties(scales) > _FELT
        if felt.any():
            felt = np.vstack([felt, (felt * contrasts[:, None]).any(axis=0)])
            sandwich = np.maximum(sandwich, felt * posterior / objective.precision(fit))
            notes.append("prior")
    plain = replace(objective, prior=0.0).completed(own, scales)
    null = algebra.null_space(algebra.uncoupled(plain * mask, width).mean(axis=0))
    if null.size:
        reach = np.abs(np.vstack([null, contrasts @ null])).max(axis=1)
        sizes = np.append(np.ones(width), np.linalg.norm(contrasts))
        sandwich = np.where((reach > _ALIASED * sizes)[:, None], np.nan, sandwich)
        notes.append("aliased")
    return scaling.solution(scales, coef, sandwich)._replace(notes=tuple(notes))


def jackknife(objective: Objective, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each coefficient under the model, and as rows are left out one by one."""
    rows, scales = objective.rows, fit.columns.scales
    inverses = algebra.Factor(objective.completed(objective.own_hessians(fit), scales)).inverse()
    derivative = objective.loss.derivative(fit.predictor, rows.target)
    curvature = objective.curvature(fit) / rows.copies.clip(1)[:, None]
    precision, variance = objective.precision(fit), np.zeros_like(fit.coef)
    for span, block in fit.columns.blocks():
        for output in range(objective.outputs):
            influence = block @ inverses[output % len(inverses)]
            left = 1 - curvature[span, output] * np.einsum("ij,ij->i", influence, dense(block))
            squares = rows.squared_weights[span] * derivative[span, output] ** 2
            # A row that is fitted exactly says nothing of how far it could have been off.
            squares = np.where(left > _ALONE, squares, curvature[span, output] / precision[output])
            variance[:, output] += squares / np.maximum(left, _ALONE) ** 2 @ influence**2
    return algebra.diagonals(inverses).T / precision, variance
