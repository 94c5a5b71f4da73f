"""The extended Bayesian information criterion, by which `"auto"` chooses the size of a model.

For s of p units, with k coefficients among them, and n observations,

    EBIC = deviance + k log n + 2 log C(p, s).

See Chen and Chen, "Extended Bayesian information criteria for model selection with large model
spaces" (2008). A search of all the rows compares whole penalties, and a stream their increments.
"""

import numpy as np
from scipy import special

from sdgrad.estimators._design.columns import Scales
from sdgrad.estimators._solvers.objective import Fit, Objective
from sdgrad.estimators._solvers.task import KEPT, Task


def search_cost(units: int, size: int) -> float:
    """2 log C(units, size): the deviance that the best `size` useless units gain by chance."""
    size = min(size, units // 2)
    return 2 * float(-np.log(units + 1) - special.betaln(size + 1, units - size + 1))


def _column_costs(objective: Objective, scales: Scales) -> np.ndarray:
    """Each column's part in k log n."""
    count = np.full(scales.columns.size, max(objective.count, 2))
    if objective.loss.fixed_dispersion and objective.loss.rowwise:
        # A rare feature is judged on fewer rows, under a prior that is already narrower for it.
        # Only labels get this discount, since they cannot be outliers.
        count = (count * scales.prior_variance.clip(max=1)).clip(1)
    return (objective.outputs - objective.coupled) * np.log(count)


def small_sample_factor(task: Task, objective: Objective, columns: int) -> float:
    """n / (n - k - 1), as in Hurvich and Tsai's correction of Akaike's criterion."""
    return objective.count / max(objective.count - columns - task.kept.size - 1, 1 / 2)


def penalty(task: Task, objective: Objective, fit: Fit) -> float:
    """What the criterion adds to the deviance of a fit."""
    free = task.units_of(fit.columns.index) != KEPT
    columns, overlap, widening = int(free.sum()), 1.0, 0.0
    if columns and not objective.loss.fixed_dispersion:
        if objective.outputs > 1:  # targets that share their noise share their chance gains too
            root = np.sqrt(objective.rows.weights.clip(np.finfo(float).tiny))[:, None]
            residuals = objective.derivative(fit) / root
            residuals = np.nan_to_num(residuals / np.linalg.norm(residuals, axis=0))
            overlap = float(np.linalg.norm(residuals, 2) ** 2)
        # log n comes from a prior under which coefficients are about as large as the noise. Where
        # they are far larger, the prior's variance is estimated from them (empirical Bayes).
        predictor, curvature = fit.predictor - objective.rows.offset, objective.curvature(fit)
        centred = predictor - np.average(predictor, axis=0, weights=curvature)
        signal = (curvature * centred**2).sum(axis=0) / objective.count / (columns + task.kept.size)
        widening = np.log(np.fmax(signal / objective.dispersion(fit).value, 1)).sum()
    cost = _column_costs(objective, fit.columns.scales)[free].sum()
    cost += overlap * search_cost(task.units, task.count(fit.columns.index))
    return cost * small_sample_factor(task, objective, columns) + columns * widening


def prices(task: Task, objective: Objective, scales: Scales, size: int) -> np.ndarray:
    """The log-likelihood that each unit, in order, must gain in a model of about `size` units."""
    labels, size = task.units_of(scales.columns), max(size, 1)
    _, places = np.unique(labels[labels != KEPT], return_inverse=True)
    costs = np.bincount(places, _column_costs(objective, scales)[labels != KEPT])
    return (costs + search_cost(task.units, size) - search_cost(task.units, size - 1)) / 2
