"""A fit to all the rows at once, from validated input to coefficients in the user's units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdgrad.estimators._design import Design
from sdgrad.estimators._losses import Loss, Regression
from sdgrad.estimators._newton import Objective
from sdgrad.estimators._pursuit import Pursuit
from sdgrad.estimators._selection import choose_size, finish, steady
from sdgrad.estimators._threads import serial

# A prior on standardised log-odds, which keeps them finite where classes separate.
PRIOR_SPREAD = 2.0
_TALL_ENTRIES = 2**23


@dataclass(frozen=True)
class Task:
    """An estimator's checked parameters."""

    loss: Loss
    size: int | None  # None: chosen from the data
    labels: np.ndarray  # each column's unit, numbered from 0
    intercept: bool
    max_rounds: int


class Solution(NamedTuple):
    coef: np.ndarray  # features by outputs
    intercept: np.ndarray
    rounds: int
    converged: bool
    threshold: float  # Huber's, and otherwise infinite


def effective_count(weights: np.ndarray) -> float:
    """Whole numbers count repeated rows; any other weights are relative."""
    if np.array_equal(weights, np.round(weights)):
        return float(weights.sum())
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ relative))


def _with_every_class(target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give a trace of probability to any class without rows, so that its intercept is finite."""
    full = target if target.shape[1] > 1 else np.hstack([target, 1 - target])
    absent = weights @ full == 0
    if not absent.any():
        return target
    return ((1 - 1e-6 * absent.sum()) * full + 1e-6 * absent)[:, : target.shape[1]]


def _scout(
    task: Task, X: Any, target: np.ndarray, weights: np.ndarray, seed: int
) -> np.ndarray | None:
    """The support found on a sample, if X is so tall that this saves passes over it."""
    height, width = X.shape
    if sparse.issparse(X) or X.size < _TALL_ENTRIES:
        return None
    count = min(height // 16, min(X.nbytes // 16, 2**29) * height // X.nbytes)
    if count < 20 * (task.size or 32) * np.log(width + 1):
        return None
    rows = np.sort(np.random.default_rng(seed).choice(height, count, replace=False))
    if not weights[rows].any():
        return None
    solution = fit_whole(task, X[rows], target[rows], weights[rows], seed)
    return np.flatnonzero(solution.coef.any(axis=1))


def fit_whole(
    task: Task,
    X: Any,
    target: np.ndarray,
    weights: np.ndarray,
    seed: int,
    support: np.ndarray | None = None,
) -> Solution:
    """Search for a support, starting from `support` if given, and fit it exactly."""
    if support is None:
        support = _scout(task, X, target, weights, seed)
    count = effective_count(weights)
    weights = weights / weights.sum()
    design = Design(X, weights, centre=task.intercept)
    ridge = 0.0
    if task.loss.calibrated:
        ridge, target = 1 / (count * PRIOR_SPREAD**2), _with_every_class(target, weights)
    objective = Objective(task.loss, target, weights, count, ridge)
    random = np.random.default_rng(seed)
    pursuit = Pursuit(design, objective, task.labels, task.intercept, task.max_rounds, random)
    with serial(design.small):
        fit = pursuit.start(None if support is None else support[design.inverse_scale[support] > 0])
        fit = choose_size(pursuit, fit) if task.size is None else pursuit.search(fit, task.size)
        fit = finish(pursuit, steady(pursuit, fit))

    features = fit.columns.index[fit.columns.penalised]
    coef = np.zeros((X.shape[1], target.shape[1]))
    coef[features] = fit.coef[fit.columns.penalised] * design.inverse_scale[features, None]
    intercept = fit.coef[~fit.columns.penalised].sum(axis=0) - design.offset @ coef
    loss = pursuit.objective.loss
    threshold = loss.threshold if isinstance(loss, Regression) else np.inf
    return Solution(coef, intercept, pursuit.rounds, pursuit.settled and fit.converged, threshold)
