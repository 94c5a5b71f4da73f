"""A fit to all the rows at once, from validated input to coefficients in the user's units.

1. Select a support, starting from the one found on a sample of the rows if X is very tall.
2. Maximise the likelihood on it by Newton's method. If no maximum exists, as when classes separate,
   take the posterior mode under the weakly informative normal prior of `objective.py`. See Gelman,
   Jakulin, Pittau and Su, "A weakly informative default prior distribution" (2008).
3. Estimate the standard errors.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sdgrad._threads import serial
from sdgrad.estimators._design import design, tiles
from sdgrad.estimators._solvers.newton import PRECISE, minimise
from sdgrad.estimators._solvers.objective import Fit, Objective
from sdgrad.estimators._solvers.screening import relax
from sdgrad.estimators._solvers.search import Search, serial_for
from sdgrad.estimators._solvers.selection import at_size, choose_size
from sdgrad.estimators._solvers.standard_errors import solved
from sdgrad.estimators._solvers.task import Data, Scaling, Solution, Task

_TALL_ENTRIES = 2**23  # below this, a pass over X costs less than a search on a sample
_PILOT_SHARE, _PILOT_BYTES = 1 / 16, 2**29  # the most of X that such a sample takes
_PILOT_ROWS = 20  # times size·log(columns): ten times what a noiseless search needs
_USUAL_SIZE = 32  # stands in for a size that is yet to be chosen
_FREE_STEPS = 40  # Newton steps without the prior; a finite optimum takes half as many
_ARRIVED = 1e-6  # a step that moves the predictor less than this is not on its way to infinity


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


def begin(task: Task, data: Data, seed: int) -> tuple[Scaling, Search]:
    scaling = Scaling.of(task, data)
    objective = Objective.of(task, scaling.rows(task, data))
    return scaling, Search(task, readable(data.X), objective, np.random.default_rng(seed))


def is_constant(task: Task, data: Data) -> bool:
    """Whether the intercept explains everything."""
    weighed = data.weights > 0
    parts = data.target[weighed], data.offset[weighed]
    return task.intercept and all(
        (np.abs(part - part[0]) <= design.SAME * np.abs(part[0])).all() for part in parts
    )


def _pilot(task: Task, data: Data, seed: int) -> np.ndarray | None:
    """The support found on a sample, if X is so tall that this saves passes over it."""
    height, width = data.X.shape
    if sparse.issparse(data.X) or data.X.size < _TALL_ENTRIES or not task.loss.rowwise:
        return None
    count = int(height * min(_PILOT_SHARE, _PILOT_BYTES / data.X.nbytes))
    if count < _PILOT_ROWS * (task.size or _USUAL_SIZE) * np.log(width + 1):
        return None
    rows = np.sort(np.random.default_rng(seed).choice(height, count, replace=False))
    return search_support(task, data.at(rows), seed) if data.weights[rows].any() else None


def _searched(task: Task, data: Data, seed: int) -> tuple[Scaling, Search, Fit]:
    support = _pilot(task, data, seed)
    scaling, search = begin(task, data, seed)
    if is_constant(task, data) or task.size == 0 or task.units == 0:
        fit = search.start()
        search.admit(fit, 0)  # reads X, and so checks it
    elif task.size is None:
        fit = choose_size(search, search.start(support))
    else:
        fit = at_size(search, search.start(support), task.size)
    return scaling, search, fit


def _finished(search: Search, fit: Fit) -> Fit:
    """The optimum on the support to full precision, without the prior if one exists so."""
    objective = search.objective
    if objective.prior and (
        objective.positive or not objective.loss.separates(fit.columns, objective.rows)
    ):
        plain = replace(objective, prior=0.0)
        own = search.hessians(fit, fit.columns) if fit.columns.is_large else None
        free = minimise(plain, fit, PRECISE, _FREE_STEPS, own)
        # Where classes separate, Newton's steps never shorten.
        further = minimise(plain, free, tolerance=np.inf) if free.converged else fit
        moved = np.abs(further.predictor - free.predictor)[plain.rows.weights > 0].max()
        if free.converged and moved < _ARRIVED:
            search.objective = plain
            return further
    if objective.prior:  # a column needs a wider prior only beside those that resemble it
        np.minimum(fit.columns.scales.prior_variance, 1.0, out=fit.columns.scales.prior_variance)
        relax(fit.columns, objective.rows.weights, search.task)
    return search.refine(fit, PRECISE)


def _is_small(X: Any) -> bool:
    return sparse.issparse(X) or X.size <= design.SMALL


def search_support(task: Task, data: Data, seed: int) -> np.ndarray:
    """The support that `fit_whole` would fit."""
    with quietly(_is_small(data.X)):
        index = _searched(task, data, seed)[2].columns.index
    return np.sort(index[task.intercept :])


def fit_whole(task: Task, data: Data, seed: int) -> Solution:
    """Search for a support, and fit it exactly."""
    with quietly(_is_small(data.X)):
        scaling, search, fit = _searched(task, data, seed)
        with serial_for(fit.columns):
            fit = _finished(search, fit)
            solution = solved(scaling, search.objective, fit)
    return solution._replace(rounds=search.rounds, converged=search.settled and fit.converged)
