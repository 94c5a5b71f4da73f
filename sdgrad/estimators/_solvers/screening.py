"""Choosing, in one pass over X, the columns worth a closer look.

Column j is ranked by its score statistic gⱼ² / vⱼ, where g is the gradient at the current fit and
vⱼ is the curvature-weighted variance that the support leaves unexplained. That is its squared
partial correlation with the residual, as in orthogonal least squares (Chen, Billings and Luo,
1989). No such ranking finds twins, two nearly equal columns of which only the difference matters.
So they are tested as a pair, by (gⱼ - gₖ)² over the variance of that difference.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from sdgrad.estimators._design import likeness
from sdgrad.estimators._design.columns import INTERCEPT, Columns
from sdgrad.estimators._design.design import Design
from sdgrad.estimators._design.tiles import stored_bytes
from sdgrad.estimators._solvers.algebra import COLLINEAR, Factor, restricted
from sdgrad.estimators._solvers.objective import Fit, Objective
from sdgrad.estimators._solvers.sweep import first_best
from sdgrad.estimators._solvers.task import KEPT, Task

CHEAP = 3e8  # multiplications that take no noticeable time
_ROOMY = 2**21  # entries in a scratch array that takes no noticeable memory
_SPARE_ROWS = 192  # beyond twice the support: they judge a partial variance to within a tenth
_SAMPLE_COST = 64  # passes' worth of multiplications that a sample may take: BLAS hides so many
_SAMPLE_SHARE, _SAMPLE_BYTES = 1 / 12, 2**27  # a sample may take this much of X's space, or this
_SHORTLIST = 16  # columns compared with each other for every one that is picked
_BY_CHANCE = 4  # standard errors within which a sampled correlation is ignored
_BY_GRADIENT = 1 / 3  # the share of candidates that are ranked without a sample
_INFLATED = 100  # if others explain all but this part of a column, the usual prior hides the rest
_ROWS_TO_EXPLAIN = 4  # for each column; with fewer, many columns explain another by chance
_UNEXPLAINED = 1e-6  # of a column's variance: a smaller remainder may be float32's rounding


def unit_means(task: Task, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each of the columns `index`, the mean of the rows of `values` in its unit."""
    if task.groups is None or index.size == 0:
        return values
    _, places, widths = np.unique(task.units_of(index), return_inverse=True, return_counts=True)
    averaging = sparse.csr_array((1 / widths[places], (places, np.arange(places.size))))
    return (averaging @ values)[places]


def best(task: Task, index: np.ndarray, statistics: np.ndarray, count: int) -> np.ndarray:
    """Which of the columns `index` belong to the `count` units with the largest statistics.

    There is a column of statistics for each fit. Only positive ones count, and a unit has the sum
    of its members' over the root of their number, since a large group collects more by chance.
    """
    if task.groups is None or index.size == 0:
        return _largest(statistics, count)
    _, firsts, places, widths = np.unique(task.units_of(index), True, True, True)
    means = unit_means(task, index, statistics)[firsts]
    return _largest((means.T * np.sqrt(widths)).T, count)[places]


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Values that agree to seven digits are tied, and ties go to the first."""
    if not 0 < count < len(values):
        return (values > 0) & (count > 0)
    values = np.fmax(values.T, 0.0, order="C")
    cut, slack = np.partition(values, -count)[..., -count, None], np.finfo(np.float32).eps
    chosen = (values >= cut * (1 - slack)) & (values > 0)
    if (chosen.sum(axis=-1) > count).any():
        tied = chosen & (values <= cut * (1 + slack))
        room = count - (chosen & ~tied).sum(axis=-1, keepdims=True)
        chosen &= ~tied | (tied.cumsum(axis=-1) <= room)
    return chosen.T


def sifted(
    columns: Columns, settled: int, task: Task, weights: np.ndarray, compare: bool = True
) -> Columns:
    """The columns, less any after the first `settled` that is constant or repeats another."""
    if columns.index.size == settled:
        return columns
    useful = columns.scales.inverse_scale > 0
    if task.loss.separable and compare:  # without a prior, the algebra sees to both
        repeated = relax(columns, weights, task)
        useful[repeated] &= task.groups is not None
    useful[:settled] = True
    return columns if useful.all() else columns.subset(np.flatnonzero(useful))


def relax(columns: Columns, weights: np.ndarray, task: Task) -> np.ndarray:
    """Give a column that others nearly explain the prior variance that its remainder needs.

    Returns the positions of those that repeat an earlier column exactly.
    """
    features = np.flatnonzero((columns.scales.inverse_scale > 0) & (columns.index != INTERCEPT))
    if features.size < 2:
        return features[:0]
    alike = _correlations(columns, weights, task.centre)[np.ix_(features, features)]
    gaps = 1 - (alike if task.positive else np.abs(alike))
    distinct = np.flatnonzero(~np.tril(gaps <= COLLINEAR, -1).any(axis=1))
    if np.count_nonzero(weights) > _ROWS_TO_EXPLAIN * distinct.size:
        inflation = Factor(restricted(alike[None], distinct)).inverse()[0].diagonal()
    else:
        inflation = 1 / (2 * np.where(gaps > COLLINEAR, gaps, 1.0)[distinct].min(axis=1))
    close = inflation > _INFLATED
    np.maximum.at(columns.scales.prior_variance, features[distinct[close]], inflation[close])
    return np.delete(features, distinct)


def _correlations(columns: Columns, weights: np.ndarray, centre: bool) -> np.ndarray:
    """They are zero for a column that does not vary in these rows."""
    moments = columns.plain_gram
    if centre:
        sums = columns.products(weights[:, None])
        moments = moments - sums * (sums.T / weights.sum())
    variance = moments.diagonal()
    scale = np.where(variance > COLLINEAR * columns.plain_gram.diagonal(), variance, np.inf) ** -0.5
    return scale[:, None] * moments * scale


class Screen:
    """Ranks all the units of a design."""

    def __init__(self, task: Task, design: Design, weights: np.ndarray) -> None:
        self.task, self.design, self._weights = task, design, weights
        self._open = (design.inverse_scale > 0) & (task.units_of(design.index) != KEPT)

    def candidates(
        self, objective: Objective, fit: Fit, count: int, least: float
    ) -> tuple[np.ndarray, bool]:
        """The columns of the `count` absent units that promise most, and whether that is all.

        A column that resembles the support has a small gradient however much it would gain, so
        most are ranked by partial correlation. That may rest on a sample of rows, which misjudges
        rare features, so the rest are ranked by their gradient alone. A gain above `least` is
        significant.
        """
        design, task = self.design, self.task
        absent = self._open.copy()
        absent[self.places(fit.columns.index)[1]] = False
        scores, weights = self._scores(objective, fit)  # if only to check that X is finite
        if count >= task.count(design.index[absent]):
            return design.index[absent], True
        if task.positive:
            scores = np.minimum(scores, 0.0)
        most = count - int(_BY_GRADIENT * count)
        chosen = self._by_partial_correlation(objective, fit, scores, weights, absent, most, least)
        rest = self._ranked(scores, absent & ~chosen, count - task.count(design.index[chosen]))
        return design.index[absent & (chosen | rest)], False

    def twins(self, objective: Objective, fit: Fit, count: int, least: float) -> np.ndarray:
        """The columns of up to `count` pairs of twins whose difference gains over `least`."""
        (own, other, signs, gaps), index = self._twins, self.design.index
        if own.size == 0:
            return own
        scores, weights = self._scores(objective, fit)
        gains = ((scores[own] - signs[:, None] * scores[other]) ** 2).sum(axis=1) / gaps
        pairs = _largest(gains - 2 * least * weights.sum(), count)
        units = self.task.units_of(index[np.append(own[pairs], other[pairs])])
        return self.task.members(np.unique(units[units != KEPT]))

    def _scores(self, objective: Objective, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """Each column's gradient, with the outputs on one scale, and each row's curvature."""
        curvature = objective.curvature(fit)
        totals = curvature.sum(axis=0)
        scores = self.design.products(objective.derivative(fit))
        scores *= np.sqrt(objective.precision(fit) * totals.mean() / totals)
        return scores, curvature.mean(axis=1)

    def places(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some columns the design covers, and where."""
        places = self.design.index.searchsorted(index).clip(max=self.design.index.size - 1)
        covered = np.flatnonzero(self.design.index[places] == index)
        return covered, places[covered]

    def _ranked(self, scores: np.ndarray, absent: np.ndarray, count: int) -> np.ndarray:
        """Which columns belong to the `count` absent units with the largest scores."""
        statistics = np.einsum("ij,ij->i", scores, scores) * absent
        return absent & best(self.task, self.design.index, statistics, count)

    def _by_partial_correlation(
        self,
        objective: Objective,
        fit: Fit,
        scores: np.ndarray,
        weights: np.ndarray,
        absent: np.ndarray,
        count: int,
        least: float,
    ) -> np.ndarray:
        design = self.design
        rows = self._rows(fit.columns.index.size + 1)
        sampled = rows is not None and rows.size < weights.size
        if rows is not None:
            weights = weights[rows] * weights.size / rows.size
            root = np.sqrt(weights)[:, None]
            basis = _basis(root * fit.columns.take(rows))
            variance = design.squares(weights, sampled)
            if basis.size:
                explained = design.products(root * basis, sampled)
                left = variance - np.einsum("ij,ij->i", explained, explained)
                variance = np.maximum(left, _UNEXPLAINED * variance)
        elif design.sparse and not objective.loss.quadratic:
            variance = design.squares(weights)
        else:
            return np.zeros_like(absent)
        variance = np.maximum(variance, 0.0) + objective.ridge + objective.prior
        partial = scores / np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]
        # Only significant columns can crowd others out.
        significant = np.einsum("ij,ij->i", partial, partial) > 2 * least
        if not sampled or self.task.groups is not None or np.sum(significant & absent) <= count:
            return self._ranked(partial, absent, count)
        longest = min(_SHORTLIST * count, 2 * _ROOMY // len(root) + count)
        listed = np.flatnonzero(self._ranked(partial, absent, longest))
        columns = root * design.standardised(listed)
        chosen = np.zeros_like(absent)
        chosen[listed] = _diverse(columns - basis @ (basis.T @ columns), partial[listed], count)
        return chosen

    def _rows(self, size: int) -> np.ndarray | None:
        """Rows on which to compare every column with a support of `size`: all, some or none."""
        design = self.design
        height, width = design.X.shape
        count = 2 * size + _SPARE_ROWS
        cheap = design.small and design.entries * size <= CHEAP
        if cheap and max(height, width) * size <= _ROOMY:
            return None if design.sparse and size > _SAMPLE_COST // 4 else np.arange(height)
        space = stored_bytes(design.X)
        copied = max(space * count // height, np.dtype(float).itemsize * width * size)
        too_large = copied > max(_SAMPLE_SHARE * space, _SAMPLE_BYTES)
        if design.sparse or too_large or min(count, height) * size > _SAMPLE_COST * height:
            return None
        return design.sample(count) if count < height else np.arange(height)

    @cached_property
    def distinct(self) -> np.ndarray:
        """Which columns repeat no earlier one. In a group, all count."""
        distinct = np.full(self._open.size, self.task.groups is not None)
        distinct[likeness.originals(self._sketches, self.task.positive, COLLINEAR)] = True
        return distinct

    @cached_property
    def _sketches(self) -> np.ndarray:
        return self.design.products(likeness.probes(self._weights, self.task.centre))

    @cached_property
    def _twins(self) -> tuple[np.ndarray, ...]:
        design = self.design
        # Rare columns often coincide, and do not matter here.
        listed = np.flatnonzero(design.offset if design.sparse else design.inverse_scale)
        if design.binary or listed.size < 2:
            return tuple(np.zeros((4, 0), np.intp))
        own, other, signs, gaps = likeness.twins(self._sketches[listed])
        return tuple(part[gaps > COLLINEAR] for part in (listed[own], listed[other], signs, gaps))


def _basis(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns' span."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > COLLINEAR * values.max(initial=0.0)
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def _diverse(columns: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """Greedy picks among sampled columns, each discounting those that it resembles.

    Otherwise the neighbours of a few strong features crowd out everything else.
    """
    norms = np.linalg.norm(columns, axis=0)
    units = np.ascontiguousarray((columns / np.where(norms > 0, norms, 1.0)).T, dtype=np.float32)
    chance = _BY_CHANCE / np.sqrt(columns.shape[0])
    scores, taken = scores.copy(), np.zeros(len(scores), dtype=bool)
    for _ in range(min(count, len(scores))):
        pick = first_best(np.where(taken, -1.0, np.einsum("ij,ij->i", scores, scores)))
        taken[pick] = True
        similarity = units @ units[pick]
        near = np.flatnonzero(np.abs(similarity) > chance)
        scores[near] -= similarity[near, None] * scores[pick]
    return taken
