"""Choosing a size and a shrinkage by cross-validation, along paths of growing supports.

Every fold and shrinkage has its own path, and so do all the rows together. At each size s the
shrinkage follows the one-standard-error rule (Breiman, Friedman, Olshen and Stone, 1984). With n
rows and the dispersion φ, the size then minimises

    mean held-out loss + 0.03 φ s / n.

Nothing on a fold's path is chosen with the targets of its held-out rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdgrad.estimators._design.columns import Columns, Scales
from sdgrad.estimators._design.tiles import spans
from sdgrad.estimators._solvers.batched import BatchedFits
from sdgrad.estimators._solvers.newton import PRECISE, minimise
from sdgrad.estimators._solvers.objective import Fit, Objective
from sdgrad.estimators._solvers.screening import relax
from sdgrad.estimators._solvers.search import Search
from sdgrad.estimators._solvers.selection import choose_size
from sdgrad.estimators._solvers.standard_errors import solved
from sdgrad.estimators._solvers.task import Data, Solution, Task
from sdgrad.estimators._solvers.whole import begin, is_constant, quietly

_GROWTH = 4 / 3  # from one size to the next
_PATIENCE = 5  # sizes in a row that bring nothing, after which the path ends
_SHORTEST = 25  # but not below this size, where the steps are short and one may be best by chance
_PENALTY = 0.03  # the held-out log-likelihood that a unit must gain: thousands may gain a trace
_SURE = 2  # times the expected null maximum: the gain for which a path begins with twins
_ENTRIES = 2**23  # in each array of the fits in one batch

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
    """All the paths at one size."""

    size: int
    losses: np.ndarray  # by shrinkage and fold
    choice: int  # of a shrinkage
    criterion: float
    by_shrinkage: list[tuple[Scales, np.ndarray]]  # the fits to all the rows
    by_fold: list[tuple[Scales, np.ndarray]]  # those with the chosen shrinkage


class _Paths:
    """A path for each shrinkage on each fold, and lastly on all the rows."""

    def __init__(self, search: Search, splits: list[Split], shrinkages: np.ndarray) -> None:
        self._search, self._null, self._shrinkages = search, _start(search), shrinkages
        self._objective = objective = search.objective
        self._train, self._test = _shares(splits, objective.rows.weights)
        curvature = objective.curvature(self._null).sum(axis=0).mean() / objective.count
        self._priors = objective.prior + np.outer(
            self._train.sum(axis=0) * curvature, shrinkages[:, 0]
        )

    def grown(self, largest: int, twins: list[np.ndarray]) -> list[_Step]:
        """The steps up to `largest` units, where each fold's path begins with its `twins`."""
        search, (folds, kinds) = self._search, self._priors.shape
        together = _ENTRIES // max(len(self._train), search.design.index.size)
        together //= self._objective.outputs
        batches, steps = [], []
        for group in np.split(np.arange(folds * kinds), folds if any(map(len, twins)) else 1):
            for span in spans(group.size, together):
                fold, kind = np.divmod(group[span], kinds)
                shrinkage = self._priors[fold, kind], self._shrinkages[kind, 1]
                weights, own = self._train[:, fold], twins[fold[0]]
                batches.append(BatchedFits(search, self._null, weights, *shrinkage, own))
        lowest = max(search.task.count(twins[-1]), not search.task.kept.size)
        for size in _sizes(largest, int(lowest)):
            for batch in batches:
                batch.grow(size)
            steps.append(self._judged(batches, size))
            if len(steps) - _best(steps) > _PATIENCE and size >= _SHORTEST:
                break
        return steps

    def _judged(self, batches: list[BatchedFits], size: int) -> _Step:
        test, kinds = self._test, len(self._shrinkages)
        by_row, totals = np.zeros((kinds, len(test))), []
        owners: list[tuple[BatchedFits, int]] = []
        for batch in batches:
            fold, kind = np.divmod(len(owners) + np.arange(len(batch.dispersions)), kinds)
            for which, losses in enumerate(batch.losses(test[:, fold]).T):
                by_row[kind[which]] += losses
                totals.append(losses.sum())
                owners.append((batch, which))
        choice = _cautious(by_row, test.sum(axis=1))
        dispersion = np.median(np.concatenate([batch.dispersions for batch in batches]))
        penalty = _PENALTY * size * dispersion / self._objective.count
        return _Step(
            size,
            np.reshape(totals, (-1, kinds))[:-1].T / test.sum(axis=0)[:-1],
            choice,
            by_row[choice].sum() / test.sum() + penalty,
            [batch.fit(which) for batch, which in owners[-kinds:]],
            [batch.fit(which) for batch, which in owners[choice::kinds]],
        )

    def fit(self, step: _Step, fold: int) -> tuple[Objective, Fit]:
        """The fit on a fold's training rows with the chosen shrinkage, and its objective."""
        rows, weights = self._objective.rows, self._train[:, fold]
        squared = rows.squared_weights * np.nan_to_num(weights / rows.weights)
        rows = rows._replace(weights=weights, squared_weights=squared)
        objective = replace(self._objective, rows=rows, prior=self._priors[fold, step.choice])
        scales, coef = step.by_fold[fold]
        columns = Columns(self._search.X, weights, self._search.task.centre, scales.columns, scales)
        return objective, objective.at(columns, coef)

    def twins(self, step: _Step, largest: int) -> list[np.ndarray]:
        """For each fold, the nearly equal columns whose difference its own fit leaves out."""
        search, found = self._search, []
        for fold in range(len(self._priors)):
            least = _SURE * search.null_maximum
            index = search.screen.twins(*self.fit(step, fold), largest // 2, least)
            found.append(index if search.task.count(index) <= largest else index[:0])
        return found


def _best(steps: list[_Step]) -> int:
    return int(np.argmin([step.criterion for step in steps]))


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
        scaling, search = begin(task, data, seed)
        paths = _Paths(search, splits, shrinkages)
        largest = min(task.units if most is None else most, task.units, int(search.objective.count))
        largest *= not is_constant(task, data)
        steps = paths.grown(largest, [task.kept[:0]] * (len(splits) + 1))
        # A path never adds nearly equal columns one at a time, so it starts again from them.
        twins = paths.twins(steps[_best(steps)], largest)
        if any(map(len, twins)):
            steps = paths.grown(largest, twins)
        best = steps[_best(steps)]
        objective, fit = paths.fit(best, -1)
        fit = minimise(objective, fit, PRECISE)
        solution = solved(scaling, objective, fit)._replace(
            rounds=len(steps), converged=fit.converged
        )
        along = [scaling.solution(*step.by_shrinkage[best.choice]) for step in steps]
        losses = np.stack([step.losses for step in steps], axis=1)
        losses *= np.mean(scaling.unit**objective.loss.degree)
    along[_best(steps)] = solution
    _, places = search.screen.places(np.unique(np.concatenate([part.support for part in along])))
    spreads = 1 / search.design.inverse_scale[places]
    sizes = np.array([step.size for step in steps])
    return solution, Path(sizes, losses, best.choice, best.size, along, spreads)


def _cautious(losses: np.ndarray, weights: np.ndarray) -> int:
    """The last shrinkage whose loss is within a standard error of the best.

    `losses` holds each row's weighted loss under each. Too little shrinkage costs far more than
    too much, and with few rows it often looks best by chance.
    """
    gaps = (losses - losses[losses.sum(axis=1).argmin()])[:, weights > 0]
    excess, weights = gaps.sum(axis=1), weights[weights > 0]
    noise = np.sqrt((gaps / weights - excess[:, None] / weights.sum()) ** 2 @ weights)
    return int(np.flatnonzero(np.isfinite(noise) & (excess <= noise)).max(initial=0))
