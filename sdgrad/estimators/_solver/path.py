"""Choosing a size and a shrinkage by cross-validation, along paths of growing supports."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdgrad.estimators._matrix.columns import Columns, Scales
from sdgrad.estimators._matrix.tiles import spans
from sdgrad.estimators._solver.lanes import Lanes
from sdgrad.estimators._solver.newton import PRECISE, minimise
from sdgrad.estimators._solver.objective import Fit
from sdgrad.estimators._solver.screening import relax
from sdgrad.estimators._solver.search import Search
from sdgrad.estimators._solver.selection import choose_size
from sdgrad.estimators._solver.task import Data, Solution, Task
from sdgrad.estimators._solver.whole import begin, is_constant, quietly, solved

_GROWTH = 4 / 3  # from one size to the next
_PATIENCE = 5  # sizes in a row that bring nothing, after which the path ends
_SHORTEST = 25  # but not below this size, where the steps are short and one may be best by luck
_RENT = 0.03  # the held-out log-likelihood that a unit must earn: thousands may earn a trace each
_SURE = 2  # times luck, for twins that are put on the path without being cross-validated
_ENTRIES = 2**23  # in each array of the lanes that run together

Split = tuple[np.ndarray, np.ndarray]


class Path(NamedTuple):
    sizes: np.ndarray
    losses: np.ndarray  # shrinkages by sizes by folds
    choice: int  # of a shrinkage
    size: int
    steps: list[Solution]  # at each size, with the chosen shrinkage
    spreads: np.ndarray  # of the features in any of those


def _sizes(largest: int, lowest: int) -> Iterator[int]:
    size = lowest
    while size < largest:
        yield size
        size = max(size + 1, int(_GROWTH * size))
    yield largest


def _start(search: Search) -> Fit:
    """The fit without free features, once a robust loss has the scale of a good model's noise."""
    fit = search.start()
    relax(fit.columns, search.objective.rows.weights, search.task)
    if search.objective.rescaled(fit)[0] is not search.objective and search.task.units:
        choose_size(search, fit)
    return minimise(search.objective, fit)


def _shares(splits: list[Split], weights: np.ndarray) -> np.ndarray:
    """The rows' weights for training and for testing in each fold, and lastly on all."""
    train, test = both = np.zeros((2, weights.size, len(splits) + 1))
    train[:, -1] = weights
    for fold, split in enumerate(splits):
        for shares, rows in zip((train, test), split, strict=True):
            np.add.at(shares[:, fold], rows, weights[rows])
    return both


class _Step(NamedTuple):
    """The lanes at one size."""

    losses: np.ndarray  # by shrinkage and fold
    choice: int  # of a shrinkage
    criterion: float
    fits: list[tuple[Scales, np.ndarray]]  # to all the rows, for each shrinkage


def _judged(batches: list[Lanes], test: np.ndarray, shrinkages: np.ndarray, rent: float) -> _Step:
    by_row = np.zeros((len(shrinkages), len(test)))
    by_lane: list[float] = []
    fits = []
    for lanes in batches:
        folds, kinds = np.divmod(len(by_lane) + np.arange(len(lanes.noise)), len(shrinkages))
        for lane, losses in enumerate(lanes.losses(test[:, folds]).T):
            by_row[kinds[lane]] += losses
            by_lane.append(losses.sum())
            if folds[lane] == test.shape[1] - 1:
                fits.append(lanes.fit(lane))
    choice = _cautious(by_row, test.sum(axis=1))
    noise = np.median(np.concatenate([lanes.noise for lanes in batches]))
    means = np.reshape(by_lane, (-1, len(shrinkages)))[:-1].T / test.sum(axis=0)[:-1]
    return _Step(means, choice, by_row[choice].sum() / test.sum() + rent * noise, fits)


def cross_validate(
    task: Task,
    data: Data,
    seed: int,
    splits: list[Split],
    shrinkages: np.ndarray,
    most: int | None,
) -> tuple[Solution, Path]:
    """The best model for prediction with at most `most` units, and the path to it.

    `shrinkages` has a ridge and a threshold in each row, from the mildest to the most cautious.
    """
    with quietly():
        frame, search = begin(task, data, seed)
        null = _start(search)
        objective, count = search.objective, search.objective.count
        train, test = _shares(splits, objective.rows.weights)
        bend = objective.curvature(null).sum(axis=0).mean() / count
        priors = objective.prior + np.outer(train.sum(axis=0) * bend, shrinkages[:, 0]).ravel()
        folds = np.arange(train.shape[1]).repeat(len(shrinkages))
        shares = np.tile(shrinkages[:, 1], train.shape[1])
        together = _ENTRIES // max(len(train), search.design.index.size) // objective.outputs
        batches = [
            Lanes(search, null, train[:, folds[span]], priors[span], shares[span])
            for span in spans(folds.size, together)
        ]
        largest = min(task.units if most is None else most, task.units, int(count))
        largest *= not is_constant(task, data)
        sizes, steps = [], []
        for size in _sizes(largest, 0 if task.kept.size else 1):
            for lanes in batches:
                lanes.grow(size)
            sizes.append(size)
            steps.append(_judged(batches, test, shrinkages, _RENT * size / count))
            best = int(np.argmin([step.criterion for step in steps]))
            if len(steps) - best > _PATIENCE and size >= _SHORTEST:
                break

        choice = steps[best].choice
        scales, coef = steps[best].fits[choice]
        objective = replace(objective, prior=priors[choice - len(shrinkages)])
        columns = Columns(search.X, objective.rows.weights, task.centre, scales.columns, scales)
        fit = minimise(objective, objective.at(columns, coef), PRECISE)
        twins = search.screen.twins(objective, fit, largest // 2, _SURE * search.luck)
        if twins.size and task.count(twins) <= largest:
            # A path never adds nearly equal columns one at a time, so it starts again from them.
            held = task.count(twins)
            task = replace(task, kept=np.union1d(task.kept, twins), units=task.units - held)
            solution, path = cross_validate(task, data, seed, splits, shrinkages, largest - held)
            return solution, path._replace(sizes=path.sizes + held, size=path.size + held)
        solution = solved(frame, objective, fit)._replace(
            rounds=len(steps), converged=fit.converged
        )
        along = [frame.solution(*step.fits[choice]) for step in steps]
        losses = np.stack([step.losses for step in steps], axis=1)
        losses *= np.mean(frame.unit**objective.loss.degree)
    along[best] = solution
    _, places = search.screen.places(np.unique(np.concatenate([part.support for part in along])))
    spreads = 1 / search.design.inverse_scale[places]
    return solution, Path(np.array(sizes), losses, choice, sizes[best], along, spreads)


def _cautious(losses: np.ndarray, weights: np.ndarray) -> int:
    """The last shrinkage whose loss is within a standard error of the best.

    `losses` holds each row's weighted loss under each. Too little shrinkage costs far more than
    too much, and with few rows it often looks best by luck.
    """
    gaps = (losses - losses[losses.sum(axis=1).argmin()])[:, weights > 0]
    excess, weights = gaps.sum(axis=1), weights[weights > 0]
    noise = np.sqrt((gaps / weights - excess[:, None] / weights.sum()) ** 2 @ weights)
    return int(np.flatnonzero(np.isfinite(noise) & (excess <= noise)).max(initial=0))
