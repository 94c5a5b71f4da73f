"""Rao's score test, over all the rows so far, of each column that a stream does not track.

The statistic is Σₖ Uₖ² / Vₖ over the outputs, where U is the column's gradient at the current
estimate and V is its variance. The running sums give both. For a column that is common in the
replay buffer, the buffer also brings U up to date and removes from V what the support explains.
Under the null hypothesis it is χ², with a degree of freedom for each output. See Rao, "Large sample
tests of statistical hypotheses concerning several parameters" (1948).
"""

from typing import Any

import numpy as np
from scipy import sparse, special

from sdgrad.estimators._design import tiles
from sdgrad.estimators._solvers.algebra import TINY, Factor, restricted
from sdgrad.estimators._solvers.screening import best, unit_means
from sdgrad.estimators._solvers.stream.block import Block
from sdgrad.estimators._solvers.stream.replay import COMMON, Past, occurrences
from sdgrad.estimators._solvers.stream.sums import Sums, moments
from sdgrad.estimators._solvers.task import Task

_FALSE_ALARMS = 4  # the fewest useless units that are expected to pass the test at any time
_LARGEST_TEST_SIZE = 0.01
_HOPELESS = 2.0  # a statistic that a column in one row cannot exceed
_RARE = 1e-3  # of the rows
_LEAST_RESIDUAL = 1e-3  # of a column's variance; the sample cannot judge a smaller share


def statistics(
    block: Block, index: np.ndarray, before: Sums, after: Sums, last: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The columns that may pass, and their statistics.

    The sums are those of the block's columns `index`, without the block and with it.
    """
    # Most columns of a wide stream are rare. Centring hardly changes their statistics, so a quick
    # look at the raw sums sets nearly all of them aside.
    task, (*_, first, second, variance) = block.task, after.table
    hopeful = np.einsum("kj,kj->j", after.table[:-3], after.table[:-3]) > _HOPELESS * variance
    places = np.flatnonzero(hopeful | (first**2 > _RARE * after.curvature * second))
    total = after.at(places)
    score = total.score
    if task.intercept and before.curvature:
        # The intercept's gradient is now zero, whatever its running sum says.
        score = score - before.at(places).mean[:, None] * total.derivative
    tested, values = index[places], _chi_squared(task, score, total)
    past, surrogate = block.past, block.surrogate
    if past is None or surrogate is None or past.columns.height <= 2 * len(block.coef):
        return tested, values
    if sparse.issparse(block.data.X) and not last:  # the sums lose nothing by waiting for an answer
        return tested, values

    X, used = tiles.compact(past.replay.data.X)
    columns, sums = np.flatnonzero(occurrences(X) >= COMMON), block.track.sums
    common = columns if used is None else used[columns]
    earlier, total = sums.at(common), after._replace(table=sums.at(common).table)
    places = index.searchsorted(common)
    found = places < index.searchsorted(common, side="right")
    total.table[:, found] = after.table[:, places[found]]
    shift, noise = past.transport(surrogate, sums, block.coef)
    carried, share = _regressed(past, X, columns, shift, block.coef, task.intercept)
    then, now = (part.score_variance(task.intercept) for part in (earlier, total))
    better = (
        _chi_squared(task, total.score + carried, total) / share / (1 + noise * then / (now + TINY))
    )
    rare = ~np.isin(tested, common)
    return np.append(tested[rare], common), np.append(values[rare], better)


def _regressed(
    past: Past, X: Any, index: np.ndarray, shift: np.ndarray, coef: np.ndarray, centre: bool
) -> tuple[np.ndarray, np.ndarray | float]:
    """Columns' products with `shift`, and the share of their variance that the support leaves."""
    position = np.flatnonzero(coef.any(axis=1))
    if sparse.issparse(X):  # such columns are seldom much alike, and the products would be slow
        return (X.T @ shift)[index], 1.0
    weights, outputs = past.curvature[:, None], shift.shape[1]
    support = weights * past.columns.subset(position).take(slice(None))
    origin, first, second = moments(X, np.hstack([shift, support, weights]).T, 1)
    first, second = first[:, index], second[0, index]
    carried = first[:outputs].T + np.outer(origin[index], shift.sum(axis=0))
    if not (centre and position.size):
        return carried, 1.0
    side, factor = first[outputs:-1], Factor(restricted(past.gram[None], position))
    left = second - (side * factor.solve(side)).sum(axis=0)
    return carried, (left / (second - first[-1] ** 2 / weights.sum() + TINY)).clip(
        _LEAST_RESIDUAL, 1
    )


def _chi_squared(task: Task, score: np.ndarray, total: Sums) -> np.ndarray:
    score = np.minimum(score, 0.0) if task.positive else score
    variance = total.score_variance(task.intercept)
    squares = score**2 @ (total.variance.mean() / (total.variance + TINY))
    return np.where(variance > 0, squares / variance, 0.0)


def nominate(
    task: Task,
    index: np.ndarray,
    values: np.ndarray,
    outputs: int,
    tracked: np.ndarray,
    count: int,
    least: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of up to `count` untracked units that pass the test, and their statistics.

    A unit's statistic must also exceed `least`.
    """
    # A false alarm costs only a spare place, so one is allowed for each unit that is wanted.
    alarms = max(task.size or tracked.size, _FALSE_ALARMS)
    test_size = min(alarms / max(task.units, 1), _LARGEST_TEST_SIZE)
    widths = 1 if task.groups is None else np.bincount(task.groups)[task.groups[index]]
    critical = np.maximum(special.chdtri(widths * outputs, test_size), least)
    if task.groups is not None:  # a group passes on the sum of its tested members' statistics
        critical = critical / np.bincount(task.groups[index])[task.groups[index]]
    places = np.flatnonzero(unit_means(task, index, values) > critical)
    places = places[~np.isin(task.units_of(index[places]), task.units_of(tracked))]
    places = places[best(task, index[places], values[places], count)]
    return task.members(np.unique(task.units_of(index[places]))), values[places]
