"""A fit to all the rows at once, from validated input to coefficients in the user's units."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from sdgrad._threads import serial
from sdgrad.estimators._matrix import design, tiles
from sdgrad.estimators._solver import errors
from sdgrad.estimators._solver.objective import Fit, Objective
from sdgrad.estimators._solver.search import Search
from sdgrad.estimators._solver.selection import at_size, choose_size, finish, steady
from sdgrad.estimators._solver.task import Data, Frame, Solution, Task, repeats
from sdgrad.estimators._solver.threads import serial_for

_TALL_ENTRIES = 2**23  # below this, a pass over X costs less than a search on a sample
_SCOUT_SHARE, _SCOUT_BYTES = 1 / 16, 2**29  # the most of X that such a sample takes
_SCOUT_ROWS = 20  # times size·log(columns): ten times what a noiseless search needs
_USUAL_SIZE = 32  # stands in for a size that is yet to be chosen


@contextmanager
def quietly(small: bool = True) -> Iterator[None]:
    """The setting for a solve. Trial steps may overflow, and are then refused."""
    with np.errstate(all="ignore"), serial(small):
        yield


def readable(X: Any) -> Any:
    """X in the form that is quickest to search, which is nearly always X itself."""
    if not sparse.issparse(X):
        return tiles.thinned(X) if X.size <= design.SMALL else X
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def begin(task: Task, data: Data, seed: int) -> tuple[Frame, Search]:
    frame = Frame.of(task, data)
    objective = Objective.of(task, frame.rows(task, data))
    return frame, Search(task, readable(data.X), objective, np.random.default_rng(seed))


def is_constant(task: Task, data: Data) -> bool:
    """Whether the intercept explains everything."""
    weighed = data.weights > 0
    parts = data.target[weighed], data.offset[weighed]
    return task.intercept and all(
        (np.abs(part - part[0]) <= design.SAME * np.abs(part[0])).all() for part in parts
    )


def _scout(task: Task, data: Data, seed: int) -> np.ndarray | None:
    """The support found on a sample, if X is so tall that this saves passes over it."""
    height, width = data.X.shape
    if sparse.issparse(data.X) or data.X.size < _TALL_ENTRIES or not task.loss.rowwise:
        return None
    count = int(height * min(_SCOUT_SHARE, _SCOUT_BYTES / data.X.nbytes))
    if count < _SCOUT_ROWS * (task.size or _USUAL_SIZE) * np.log(width + 1):
        return None
    rows = np.sort(np.random.default_rng(seed).choice(height, count, replace=False))
    return fit_whole(task, data.at(rows), seed).support if data.weights[rows].any() else None


def fit_whole(task: Task, data: Data, seed: int, support: np.ndarray | None = None) -> Solution:
    """Search for a support, starting from `support` if given, and fit it exactly."""
    if support is None:
        support = _scout(task, data, seed)
    with quietly(sparse.issparse(data.X) or data.X.size <= design.SMALL):
        frame, search = begin(task, data, seed)
        if is_constant(task, data) or task.size == 0 or task.units == 0:
            fit = search.start()
            search.admit(fit, 0)  # reads X, and so checks it
        else:
            fit = search.start(support)
            if task.size is None:
                fit = steady(search, choose_size(search, fit))
            else:
                fit = at_size(search, fit, task.size)
        with serial_for(fit.columns):
            fit = finish(search, fit)
            solution = solved(frame, search.objective, fit)
    converged = search.settled and fit.converged
    return solution._replace(
        rounds=search.rounds, converged=converged, repeats=repeats(data.weights)
    )


def solved(frame: Frame, objective: Objective, fit: Fit) -> Solution:
    """A final fit and its standard errors, in the user's units."""
    scales, coef = fit.columns.scales, fit.coef
    bounded = objective.bounded(scales)
    hessians = objective.completed(errors.hessians_of(objective, fit), scales)
    if coef.size and not objective.prior:
        coef = objective.loss.polished(fit.columns, coef, objective.rows, bounded)
    free = (coef != 0) | ~bounded[:, None]
    covariance = errors.covariance(hessians, errors.scatter(objective, fit, hessians), free)
    return frame.solution(scales, coef, covariance)
