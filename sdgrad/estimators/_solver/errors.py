"""Sandwich estimates of the coefficients' covariance."""

import numpy as np

from sdgrad.estimators._matrix.tiles import dense
from sdgrad.estimators._solver import algebra
from sdgrad.estimators._solver.objective import Fit, Objective

MOST_COUPLED = 2048  # coefficients; beyond that, each class gets a Hessian of its own
_ALONE = 1e-6  # a row this close to a leverage of 1 decides a coefficient by itself


def hessians_of(objective: Objective, fit: Fit) -> np.ndarray:
    """The rows' Hessians in full, as far as that is affordable."""
    couple = fit.coef.size <= MOST_COUPLED
    if objective.past and len(objective.past.hessians) > 1:
        couple = False
    return objective.own_hessians(fit, couple)


def scatter(objective: Objective, fit: Fit, hessians: np.ndarray) -> np.ndarray:
    """The covariance of the rows' gradient, laid out like the objective's `hessians`.

    A fit absorbs a share of each residual, its row's leverage, and all of it if a feature occurs
    in that row alone. That share is made up from the noise level.
    """
    loss, rows, columns = objective.loss, objective.rows, fit.columns
    root = np.sqrt(rows.squared_weights)[:, None]
    if not loss.rowwise:
        influence = root * loss.influence(columns, fit.predictor, rows)
        return (influence.T @ influence)[None]
    slope = root * loss.slope(fit.predictor, rows.target)
    if hessians.shape[1] > len(fit.coef):
        return columns.outer(slope)[None]
    curvature = objective.curvature(fit)
    # Taking the columns as orthogonal costs one pass, and the leverages still have the right sum.
    reach = columns.squares_times(1 / np.maximum(algebra.diagonals(hessians).T, algebra.TINY))
    leverage = np.minimum(curvature * reach / rows.copies.clip(1)[:, None], 1.0)
    squares = slope**2 + leverage * curvature / objective.precision(fit)
    return np.array([columns.gram(part) for part in squares.T])


def covariance(hessians: np.ndarray, scatter: np.ndarray, free: np.ndarray) -> np.ndarray:
    """For each output, the covariance of the coefficients, of which only the `free` may vary."""
    width, outputs = free.shape
    if not free.all() and hessians.shape[1] == width:
        hessians = hessians * (free.T[:, :, None] & free.T[:, None, :])
    inverse = algebra.Factor(hessians).inverse()
    total = algebra.uncoupled(inverse @ scatter @ inverse, width)
    return np.broadcast_to(total, (outputs, width, width))


def jackknife(objective: Objective, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each coefficient under the model, and as rows are left out one by one."""
    rows, scales = objective.rows, fit.columns.scales
    inverses = algebra.Factor(objective.completed(objective.own_hessians(fit), scales)).inverse()
    slope = objective.loss.slope(fit.predictor, rows.target)
    curvature = objective.curvature(fit) / rows.copies.clip(1)[:, None]
    precision, spread = objective.precision(fit), np.zeros_like(fit.coef)
    for span, block in fit.columns.blocks():
        for output in range(objective.outputs):
            sway = block @ inverses[output % len(inverses)]
            left = 1 - curvature[span, output] * np.einsum("ij,ij->i", sway, dense(block))
            squares = rows.squared_weights[span] * slope[span, output] ** 2
            # A row that is fitted exactly says nothing of how far it could have been off.
            squares = np.where(left > _ALONE, squares, curvature[span, output] / precision[output])
            spread[:, output] += squares / np.maximum(left, _ALONE) ** 2 @ sway**2
    return algebra.diagonals(inverses).T / precision, spread
