"""How many units to keep, which support to trust, and the final fit on it.

For a given size, `at_size` searches, adds and prunes once more from further above, and stabilises.
`choose_size` minimises the extended BIC of `criterion.py`:

1. search at a generous size, and prune by backward elimination;
2. double that size while the pruned fit nearly fills it, or a global score test finds signal left;
3. step to neighbouring sizes while the criterion falls;
4. drop units whose significance does not survive the jackknife.
"""

from dataclasses import replace

import numpy as np

from sdgrad.estimators._solvers import criterion, standard_errors
from sdgrad.estimators._solvers.criterion import search_cost
from sdgrad.estimators._solvers.newton import PRECISE, minimise
from sdgrad.estimators._solvers.objective import Fit
from sdgrad.estimators._solvers.screening import relax
from sdgrad.estimators._solvers.search import INSIGNIFICANT, Search
from sdgrad.estimators._solvers.task import KEPT
from sdgrad.estimators._solvers.threads import serial_for

_LOOKAHEAD = 64  # equal coefficients may all look insignificant until most of them are found
_SHORT_LOOKAHEAD = 16  # where rows are many and each step of the pruning needs a refit
_PLENTY = 1e5  # with so many rows, they do not
_MARGIN, _LEAST_MARGIN = 1.25, 4  # by which the first size tried exceeds one already found
_CROWDED = 0.9  # a pruned support this full suggests that the search was too small
_RECOVERABLE = 1.5  # size·log(e·units/size) per row, beyond which no search finds a support
_ROWS_PER_FEATURE = 25  # with more rows than this for each, features show one by one
_AFFORDABLE = 1e9  # rows times squared size, in a search that takes a second or two
_NEWTON_COST = 10  # of a search with refits, relative to one on an exact model
_BY_CHANCE = 4  # standard deviations
_FIRST_STEPS, _LATER_STEPS = 8, 4  # into which a pass of backward elimination is cut
_FRAGILE = 3  # a jackknife variance so many times the model's is beyond its own sampling error
_SCARCE = 0.1, 30  # what a search gains by chance matters above this deviance a row, and in all
_UNMISTAKABLE = 3  # times the null maximum: if the weakest unit gains this, the support is right
_RIDGE = 0.5  # the ridge of the cautious search, relative to a column's own curvature
_CAUTIOUS_PATIENCE = 2.0  # in log-likelihood: that search need not be fine
_FREE_STEPS = 20  # Hessians without the prior; a finite optimum takes half as many
_ARRIVED = 1e-6  # a step that moves the predictor less than this is not on its way to infinity


def _lowest(search: Search) -> int:
    return 0 if search.task.kept.size else 1


def _penalty_of(search: Search, fit: Fit) -> float:
    return criterion.penalty(search.task, search.objective, fit)


def _largest_size(search: Search) -> int:
    """The size beyond which so few rows could not single out a support."""
    objective, task = search.objective, search.task
    width = 1 if task.groups is None else task.groups.size / task.units
    sizes = np.arange(1, min(task.units, int(objective.count / 2 / width)) + 1)
    information = sizes * np.log(np.e * task.units / sizes)
    return max(int(np.sum(information <= _RECOVERABLE * objective.count)), 1)


def _has_dense_signal(search: Search, fit: Fit, size: int) -> bool:
    """Whether a search at `size` is worth trying for features that are only significant together.

    Each of many equal coefficients drowns in the others, but jointly they lift the mean squared
    score of the columns above 1, its value for noise. This is the global test of Goeman, van de
    Geer and van Houwelingen, "Testing against a high dimensional alternative" (2006).
    """
    objective, count = search.objective, search.objective.count
    cost = count * max(size, count / _ROWS_PER_FEATURE) ** 2 * objective.outputs
    if (
        objective.loss.fixed_dispersion
        or cost * _NEWTON_COST ** (not objective.loss.quadratic) > _AFFORDABLE
    ):
        return False
    scores = search.design.products(objective.derivative(fit))
    variance = objective.curvature(fit).sum(axis=0) / objective.precision(fit)
    others = max(int(np.sum(search.design.inverse_scale > 0)) - search.size(fit), 0)
    squares = np.mean((scores**2).sum(axis=0) / variance)
    return bool(others and squares > others + _BY_CHANCE * np.sqrt(2 * others))


def _prune(search: Search, fit: Fit) -> Fit:
    """The best fit by the criterion along backward elimination, in ever finer steps."""
    step, lowest = max(search.size(fit) // _FIRST_STEPS, 1), _lowest(search)
    while True:
        best = above = current = search.rescaled(fit)
        least, deviance = _penalty_of(search, fit), 0.0
        while (size := search.size(current)) > lowest and deviance < least:
            smaller = search.shrink(current, max(size - step, lowest))
            deviance -= 2 * search.objective.gain(current, smaller)
            if (value := deviance + _penalty_of(search, smaller)) < least:
                best, above, least = smaller, current, value
            elif search.is_costly(size) and search.objective.count > _ROWS_PER_FEATURE * size:
                break  # the units that are left gain more still
            current = search.rescaled(smaller)
        if step == 1:
            return best
        lowest = max(search.size(best) - step + 1, _lowest(search))
        fit, step = above, max(step // _LATER_STEPS, 1)


def _fragile(search: Search, fit: Fit) -> np.ndarray:
    """The units whose significance rests on a few rows, or on noise that the model understates."""
    if search.objective.loss.fixed_dispersion:  # a label cannot be an outlier
        return np.zeros(0, np.intp)
    objective, rows = search.objective, search.objective.rows
    modelled, robust = standard_errors.jackknife(objective, fit)
    claimed, shown = (np.nan_to_num(fit.coef**2 / v) for v in (modelled, np.fmax(modelled, robust)))
    # A few outliers may agree. No row adds more to a statistic than the largest residual would.
    squares = objective.loss.derivative(fit.predictor, rows.target)[rows.weights > 0] ** 2
    extreme = squares.max(axis=0) / np.average(
        squares, axis=0, weights=rows.weights[rows.weights > 0]
    )
    shown = np.fmin(shown, np.outer(fit.columns.scales.prior_variance * objective.count, extreme))
    units, places = np.unique(search.task.units_of(fit.columns.index), return_inverse=True)
    claimed, shown = (np.bincount(places, part.sum(axis=1)) for part in (claimed, shown))
    price = 2 * search.null_maximum + np.bincount(places) * search.objective.outputs
    fragile = np.flatnonzero((units != KEPT) & (claimed > _FRAGILE * shown) & (shown < price))
    return units[fragile[np.argsort(shown[fragile])][: search.size(fit) - _lowest(search)]]


def _lookahead(search: Search) -> int:
    """The size at which to look for features that help only together. Rows make it less needed."""
    count = search.objective.count
    if search.design.sparse or count < _ROWS_PER_FEATURE * _LOOKAHEAD:
        return _LOOKAHEAD
    cheap = search.objective.loss.quadratic or search.task.units <= _LOOKAHEAD
    return 0 if count >= _PLENTY else _LOOKAHEAD if cheap else _SHORT_LOOKAHEAD


def _overshoot(search: Search, fit: Fit, largest: int) -> Fit:
    """Search at a generous size and prune, until the pruned fit leaves room to spare."""
    size = min(largest, max(_lookahead(search), int(_MARGIN * search.size(fit)) + _LEAST_MARGIN))
    patience = np.inf  # one round is enough to show that a size is too small
    best, pruned = fit, None
    while True:
        fit = search.run(search.rescaled(fit), size, patience)
        if pruned is None or not np.array_equal(pruned, fit.columns.index):
            with serial_for(fit.columns):
                best, pruned = _prune(search, fit), fit.columns.index
        larger = min(2 * size, largest)
        crowded = search.size(best) > _CROWDED * size
        if size < largest and (crowded or _has_dense_signal(search, best, larger)):
            size, patience = larger, np.inf
        elif patience == np.inf:
            patience = criterion.nominal_penalty(search.task, search.objective, size) / 2
        else:
            return search.refine(best)


def choose_size(search: Search, fit: Fit) -> Fit:
    """The fit that minimises the criterion: overshoot, prune, then try the sizes next to it."""
    largest = _largest_size(search)
    fit = _overshoot(search, fit, largest)
    for _ in range(search.task.max_rounds):
        fit = start = search.run(fit, max(search.size(fit), _lowest(search)))
        pool, _ = search.admit(fit, search.size(fit))
        for direction in (1, -1):
            while _lowest(search) <= (size := search.size(fit) + direction) <= largest:
                other = search.exchange(search.shrink(search.grow(fit, pool, size), size), pool)
                extra = _penalty_of(search, other) - _penalty_of(search, fit)
                if search.size(other) != size or 2 * search.objective.gain(fit, other) <= extra:
                    break
                fit = other
        if search.size(fit) == search.size(start):
            break
    else:
        search.settled = False
    while (fragile := _fragile(search, fit)).size:
        fit = search.refine(_prune(search, search.without(fit, fragile)))
    return fit


def at_size(search: Search, fit: Fit, size: int) -> Fit:
    """The fit of a given size."""
    cold = search.size(fit) == 0
    fit = search.run(fit, size)
    if not search.screen.sees_twins and search.weakest(fit) < _UNMISTAKABLE * search.null_maximum:
        search.screen.sees_twins = True
        if search.screen.twins(search.objective, fit, size, search.null_maximum).size:
            fit = search.run(fit, size)
    # Where it is cheap, prune from the size at which `choose_size` begins, to find what it would.
    larger = min(_lookahead(search), _largest_size(search))
    room = cold * larger // 2 if search.is_costly(size) else larger
    if 0 < search.size(fit) < room and search.design.small:
        other = search.add_then_prune(fit, larger)
        if search.objective.gain(fit, other) > INSIGNIFICANT:
            fit = search.run(other, size)
    return stabilised(search, fit)


def _small_sample_factor(search: Search, size: int) -> float:
    return search.objective.count / max(search.objective.count - size, 1)


def _is_clear(search: Search, fit: Fit) -> bool:
    """Whether even the weakest unit gains far more than chance would."""
    size = search.size(fit)
    weakest = search.objective.gain(search.shrink(fit, max(size - 1, 0)), fit)
    return weakest > _UNMISTAKABLE * search.null_maximum * _small_sample_factor(search, size)


def stabilised(search: Search, fit: Fit) -> Fit:
    """A more cautious support of the same size, unless `fit` beats it by more than chance would.

    With few rows and many columns, the best subset fits the noise. A search under a ridge
    penalty prefers features that help one by one, and varies far less from sample to sample. See
    Mazumder, Radchenko and Dedieu, "Subset selection with shrinkage" (2023).
    """
    objective, task, size = search.objective, search.task, search.size(fit)
    scarce = search_cost(task.units, size) >= max(_SCARCE[0] * objective.count, _SCARCE[1])
    if not scarce or _is_clear(search, fit):
        return fit
    # Where classes separate, the fit itself has no curvature left.
    curvature = objective.curvature(search.start() if objective.loss.fixed_dispersion else fit)
    settled = search.settled
    search.objective = replace(objective, ridge=_RIDGE * curvature.sum(axis=0).mean())
    cautious = search.run(search.minimise(fit), size, _CAUTIOUS_PATIENCE)
    search.objective, search.settled = objective, settled
    cautious = search.minimise(cautious)
    differing = task.count(np.setdiff1d(fit.columns.index, cautious.columns.index))
    by_chance = search_cost(task.units - size, differing) * _small_sample_factor(search, size)
    return cautious if 2 * objective.gain(cautious, fit) < by_chance else fit


def finish(search: Search, fit: Fit) -> Fit:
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
