"""Which support to keep: of a given size, or of the size that minimises the extended BIC.

Some features help only together, and a search that adds one at a time misses them. So both cases
make one move: add well beyond the size, then prune by backward elimination. This is the two-stage
method of Ing and Lai, "A stepwise regression method and consistent model selection for
high-dimensional sparse linear models" (2011). To choose the size,

1. search at a generous size, and prune to the minimum of the criterion in `criterion.py`;
2. double that size while few units are pruned, or they gain more together than useless ones would;
3. step to neighbouring sizes while the criterion falls;
4. drop units whose significance does not survive the jackknife.
"""

from dataclasses import replace

import numpy as np

from sdgrad.estimators._solvers import criterion, standard_errors
from sdgrad.estimators._solvers.criterion import search_cost
from sdgrad.estimators._solvers.objective import Fit
from sdgrad.estimators._solvers.screening import CHEAP
from sdgrad.estimators._solvers.search import INSIGNIFICANT, ROUGH_GAIN, Search, serial_for
from sdgrad.estimators._solvers.task import KEPT

_LOOKAHEAD = 64  # the generous size; if there are at most twice as many units, it takes them all
_NEWTON_COST = 10  # of a search with refits, relative to one on an exact model
_MARGIN = 1.25  # by which the first size tried exceeds one already found
_CROWDED = 0.9  # a pruned support this full suggests that the search was too small
_RECOVERABLE = 1.5  # size·log(e·units/size) per row, beyond which no search finds a support
_ROWS_PER_FEATURE = 25  # with more rows than this for each, features show one by one
_FIRST_STEPS, _LATER_STEPS = 8, 4  # into which a pass of backward elimination is cut
_FRAGILE = 3  # a jackknife variance so many times the model's is beyond its own sampling error
_SCARCE = 0.1, 30  # what a search gains by chance matters above this deviance a row, and in all
_UNMISTAKABLE = 3  # times the null maximum: if the weakest unit gains this, the support is right
_RIDGE = 0.5  # the ridge of the cautious search, relative to a column's own curvature


def at_size(search: Search, fit: Fit, size: int) -> Fit:
    """The fit of a given size."""
    fit = search.run(fit, size)
    larger = _lookahead(search) * search.design.small
    larger *= larger > size * (2 if search.is_costly(size) else 1)
    if not larger and _is_clear(search, fit):
        return fit
    other = search.with_twins(fit, _largest_size(search))
    if larger or other is not fit:
        other = search.add_then_prune(other, larger, size)
        if search.objective.gain(fit, other) > INSIGNIFICANT:
            fit = search.run(other, size)
    return _stabilised(search, fit)


def choose_size(search: Search, fit: Fit) -> Fit:
    """The fit that minimises the criterion."""
    largest, lowest = _largest_size(search), _lowest(search)
    fit = _overshoot(search, fit)
    if (other := search.with_twins(fit, largest)) is not fit:
        fit = _overshoot(search, other)
    for _ in range(search.task.max_rounds):
        fit = start = search.run(fit, max(search.size(fit), lowest))
        pool, _ = search.admit(fit, search.size(fit))
        for direction in (1, -1):
            while lowest <= (size := search.size(fit) + direction) <= largest:
                other = search.exchange(search.shrink(search.grow(fit, pool, size), size), pool)
                extra = _penalty(search, other) - _penalty(search, fit)
                if search.size(other) != size or 2 * search.objective.gain(fit, other) <= extra:
                    break
                fit = other
        if search.size(fit) == search.size(start):
            break
    else:
        search.settled = False
    while (fragile := _fragile(search, fit)).size:
        fit = search.refine(_prune(search, search.without(fit, fragile)))
    return _stabilised(search, fit)


def _overshoot(search: Search, fit: Fit) -> Fit:
    """Steps 1 and 2."""
    largest, affordable = _largest_size(search), 2 * _affordable(search)
    size = min(largest, max(_lookahead(search), int(_MARGIN * (search.size(fit) + 3))))
    while True:
        fit = search.run(search.rescaled(fit), size, np.inf)
        with serial_for(fit.columns):
            best = _prune(search, fit)
        kept = search.size(best)
        # Features that are left out inflate an estimated dispersion, and so hide each other.
        hidden = not search.objective.loss.fixed_dispersion and 2 * size <= affordable
        hidden = hidden and _beats_chance(search, best, fit, search.size(fit) - kept)
        if size == largest or not (hidden or kept > _CROWDED * size):
            break
        size = min(2 * size, largest)
    other = search.run(fit, size, _penalty(search, fit) / 2)
    if not np.array_equal(other.columns.index, fit.columns.index):
        with serial_for(other.columns):
            best = _prune(search, other)
    return search.refine(best)


def _prune(search: Search, fit: Fit) -> Fit:
    """The best fit by the criterion along backward elimination, in ever finer steps."""
    step, lowest = max(search.size(fit) // _FIRST_STEPS, 1), _lowest(search)
    while True:
        best = above = current = search.rescaled(fit)
        least, deviance = _penalty(search, fit), 0.0
        while (size := search.size(current)) > lowest and deviance < least:
            smaller = search.shrink(current, max(size - step, lowest))
            deviance -= 2 * search.objective.gain(current, smaller)
            if (value := deviance + _penalty(search, smaller)) < least:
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
    objective, rows = search.objective, search.objective.rows
    if objective.loss.fixed_dispersion:  # a label cannot be an outlier
        return np.zeros(0, np.intp)
    modelled, robust = standard_errors.jackknife(objective, fit)
    claimed, shown = (np.nan_to_num(fit.coef**2 / v) for v in (modelled, np.fmax(modelled, robust)))
    # A few outliers may agree. No row adds more to a statistic than the largest residual would.
    squares = objective.loss.derivative(fit.predictor, rows.target) ** 2
    extreme = squares[rows.weights > 0].max(axis=0) * rows.total / objective.total(squares)
    shown = np.fmin(shown, np.outer(fit.columns.scales.prior_variance * objective.count, extreme))
    units, places = np.unique(search.task.units_of(fit.columns.index), return_inverse=True)
    claimed, shown = (np.bincount(places, part.sum(axis=1)) for part in (claimed, shown))
    price = 2 * search.null_maximum + np.bincount(places) * objective.outputs
    fragile = np.flatnonzero((units != KEPT) & (claimed > _FRAGILE * shown) & (shown < price))
    return units[fragile[np.argsort(shown[fragile])][: search.size(fit) - _lowest(search)]]


def _stabilised(search: Search, fit: Fit) -> Fit:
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
    cautious = search.run(search.minimise(fit), size, ROUGH_GAIN / 2)
    search.objective, search.settled = objective, settled
    cautious = search.minimise(cautious)
    differing = task.count(np.setdiff1d(fit.columns.index, cautious.columns.index))
    return fit if _beats_chance(search, cautious, fit, differing) else cautious


def _beats_chance(search: Search, before: Fit, after: Fit, count: int) -> bool:
    """Whether `after` gains more than the best `count` useless units would add to `before`."""
    objective = search.objective
    by_chance = search_cost(search.task.units - search.size(before), count)
    by_chance *= criterion.small_sample_factor(search.task, objective, search.size(after))
    return 2 * objective.gain(before, after) > by_chance


def _is_clear(search: Search, fit: Fit) -> bool:
    """Whether even the weakest unit gains far more than chance would."""
    size = search.size(fit)
    factor = criterion.small_sample_factor(search.task, search.objective, size)
    weakest = search.objective.gain(search.shrink(fit, max(size - 1, 0)), fit)
    return weakest > _UNMISTAKABLE * search.null_maximum * factor


def _penalty(search: Search, fit: Fit) -> float:
    return criterion.penalty(search.task, search.objective, fit)


def _lowest(search: Search) -> int:
    return 0 if search.task.kept.size else 1


def _largest_size(search: Search) -> int:
    """The size beyond which so few rows could not single out a support."""
    objective, task = search.objective, search.task
    width = 1 if task.groups is None else task.groups.size / task.units
    sizes = np.arange(1, min(task.units, int(objective.count / 2 / width)) + 1)
    information = sizes * np.log(np.e * task.units / sizes)
    return max(int(np.sum(information <= _RECOVERABLE * objective.count)), 1)


def _affordable(search: Search) -> int:
    """The size at which a search begins to take noticeable time."""
    objective = search.objective
    cost = search.X.shape[0] * objective.outputs * (1 if objective.loss.quadratic else _NEWTON_COST)
    return int(np.sqrt(CHEAP / cost))


def _lookahead(search: Search) -> int:
    """The size at which to look for features that help only together."""
    units = search.task.units
    size = min(units if units <= 2 * _LOOKAHEAD else _LOOKAHEAD, _largest_size(search))
    return size if search.design.sparse else min(size, _affordable(search))
