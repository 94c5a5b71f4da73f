"""The search for the best subset of a given size, when all the rows are in hand.

It is a working-set method, like the splicing of Zhu, Wen, Zhu, Zhang and Wang, "A polynomial
algorithm for best-subset selection problem" (2020). Each round

1. reads X once, and adds the most promising columns to the support to make a working set;
2. expands the objective on the working set to second order, where the sweep operator proposes
   swaps, and moves that add a few units and then prune as many;
3. refits the proposal by Newton's method, and keeps it if the likelihood has risen.

It ends when a round gains too little. Sizes count units, which are columns or groups of them.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdgrad._threads import serial
from sdgrad.estimators._design.columns import Columns
from sdgrad.estimators._design.design import Design
from sdgrad.estimators._solvers import algebra
from sdgrad.estimators._solvers.criterion import search_cost
from sdgrad.estimators._solvers.newton import NEGLIGIBLE, ROUGH, minimise, settle
from sdgrad.estimators._solvers.objective import Fit, Objective
from sdgrad.estimators._solvers.screening import Screen, sifted
from sdgrad.estimators._solvers.sweep import Sweep, most_moves
from sdgrad.estimators._solvers.task import KEPT, Task

# Gains in log-likelihood: mere rounding, and what a useless column gains on average.
_NOTHING, INSIGNIFICANT = 1e-12, 0.5
ROUGH_GAIN = 4.0  # the most that a move must gain, however impatient the search
_COSTLY = 2e6  # rows times the squared size, from which a refit takes noticeable time
_POOL_WORK = 2e7  # rows times the squared spare columns: a Gram matrix of about a millisecond
_SPARE = 12, 128  # the least and most spare columns that such work buys
_SPARE_GROWTH = 6  # times the root of a large size: the spare units, whose cost is quadratic
_FEWEST_SPARE = 4  # units, however wide they are
_DROPS = 6  # a refit follows each such part of the support that is dropped
_REUSED = 0.5  # a change in the rows' curvature that mostly averages out in a large Hessian
_STEADY_SCALE = 0.1  # the drift in a robust loss's scale at which a search may end
_SHAREABLE = 4e9  # multiplications in a Gram matrix, from which threads repay their overhead


def serial_for(columns: Columns) -> AbstractContextManager[None]:
    return serial(columns.height * columns.index.size**2 < _SHAREABLE)


def quadratic_model(
    objective: Objective, task: Task, fit: Fit, pool: Columns, own: np.ndarray
) -> Sweep:
    """The objective's expansion on `pool` about a fit, given the rows' `own` Hessians there."""
    wide, inside = fit.on(pool), np.isin(pool.index, fit.columns.index)
    held = (inside & objective.bounded(pool.scales))[:, None] & (wide.coef == 0)  # at the bound
    return Sweep(
        np.where(held, 0.0, objective.gradient(wide)),
        objective.completed(own, pool.scales),
        wide.coef,
        inside,
        task.units_of(pool.index),
        objective.precision(fit),
        task.positive,
    )


class _Model(NamedTuple):
    """A quadratic model of the objective on a pool of columns, taken at a fit among them."""

    sweep: Sweep
    pool: Columns
    own: np.ndarray  # the rows' Hessians


class Search:
    """The moves of a search on X. A quadratic model proposes each, and a refit judges it."""

    def __init__(
        self, task: Task, X: Any, objective: Objective, random: np.random.Generator
    ) -> None:
        self.task, self.objective, self.X = task, objective, X
        self.design = Design(X, objective.rows.weights, task.centre, random)
        self.screen = Screen(task, self.design, objective.rows.weights)
        self.null_maximum = search_cost(task.units, 1) / 2  # the gain of the best useless unit
        self.rounds = 0
        self.settled = True
        self._cached: tuple[np.ndarray, ...] = ()
        self._exact = objective.loss.quadratic and not task.positive  # the model needs no judge

    def start(self, support: np.ndarray | None = None) -> Fit:
        """The best fit on the fixed columns and those given."""
        task, rows = self.task, self.objective.rows
        index = task.fixed
        if support is not None:
            index = np.append(index, np.setdiff1d(support, index))
        columns = Columns(self.X, rows.weights, task.centre, index)
        columns = sifted(columns, int(task.intercept), task, rows.weights)
        coef = np.zeros((columns.index.size, self.objective.outputs))
        coef[: task.intercept] = self.objective.loss.baseline(rows)
        fit = self.objective.at(columns, coef)
        self.objective, _ = self.objective.rescaled(fit)
        with serial_for(columns):
            return self._without_idle(self.refine(fit))

    def minimise(self, fit: Fit) -> Fit:
        """The best fit on the same support."""
        own = self.hessians(fit, fit.columns) if fit.columns.is_large else None
        return minimise(self.objective, fit, own=own)

    def refine(self, fit: Fit, tolerance: float = ROUGH) -> Fit:
        """The best fit on the same support, with a robust loss's scale settled too."""
        self.objective, fit = settle(self.objective, fit, tolerance)
        return fit

    def rescaled(self, fit: Fit) -> Fit:
        """`refine`, for a fit that is already the best unless the scale moves."""
        self.objective, drift = self.objective.rescaled(fit)
        return self.refine(fit) if drift else fit

    def size(self, fit: Fit) -> int:
        return self.task.count(fit.columns.index)

    def is_costly(self, size: int) -> bool:
        """Whether refits at this size take so long that only worthwhile ones are made."""
        return self.X.shape[0] * self.objective.outputs * (size + _SPARE[0]) ** 2 > _COSTLY

    def run(self, fit: Fit, size: int, patience: float = INSIGNIFICANT) -> Fit:
        """The best fit of `size` units that can be reached from `fit`.

        It ends with the first round that gains less than `patience` in log-likelihood.
        """
        fit = self.shrink(fit, size)
        self.settled = True
        least = NEGLIGIBLE if patience <= INSIGNIFICANT else min(patience / ROUGH_GAIN, ROUGH_GAIN)
        if self.is_costly(size):
            least, patience = (
                max(least, INSIGNIFICANT * (not self._exact)),
                max(patience, self.null_maximum),
            )
        for _ in range(self.task.max_rounds):
            before = fit
            pool, complete = self.admit(fit, size)
            with serial_for(pool):
                fit = self.exchange(self.grow(fit, pool, size), pool, least)
            del pool
            changed = np.setdiff1d(fit.columns.index, before.columns.index)
            if changed.size == 0:
                return fit
            gain = self.objective.gain(before, fit)
            self.objective, drift = self.objective.rescaled(fit)
            if drift:
                fit = self.refine(fit)
            if drift < _STEADY_SCALE and (complete or gain < patience):
                return fit
        self.settled = False
        return fit

    def add_then_prune(self, fit: Fit, larger: int, size: int) -> Fit:
        """Grow to a larger size and prune to `size`, which finds units that help only together."""
        if larger > self.size(fit):
            pool, _ = self.admit(fit, larger)
            fit = self.grow(fit, pool, larger)
            if self._exact:  # swaps then need no refits
                fit = self.exchange(fit, pool, ROUGH_GAIN)
        return self.shrink(fit, size)

    def with_twins(self, fit: Fit, most: int) -> Fit:
        """The fit with any twins whose difference is significant, up to about `most` units."""
        while (room := most - self.size(fit)) >= 0:
            index = self.screen.twins(self.objective, fit, room // 2 + 1, self.null_maximum)
            if np.isin(index, fit.columns.index).all():
                break
            before, fit = fit, self.start(np.union1d(index, fit.columns.index))
            if self.size(fit) <= self.size(before):
                return before
        return fit

    def admit(self, fit: Fit, size: int) -> tuple[Columns, bool]:
        """The support with the most promising other units, and whether that is all of them."""
        self.rounds += 1
        height, width = self.X.shape
        # Where a wide pool costs next to nothing, it makes the search more thorough.
        spare = np.clip(np.sqrt(_POOL_WORK / height / self.objective.outputs), *_SPARE)
        spare = spare if self.design.small else _SPARE[0]  # gathering columns then costs more
        spare = int(spare) * (self.task.units + self.task.kept.size) // width
        spare = max(min(size // 2, int(_SPARE_GROWTH * size**0.5)), spare, _FEWEST_SPARE)
        count = max(size - self.size(fit), 0) + spare
        fresh, complete = self.screen.candidates(self.objective, fit, count, self.null_maximum)
        pool, settled = fit.columns.extended(fresh), fit.columns.index.size
        with serial_for(pool):
            # Large Hessians are needed next in any case, and they show that no column repeats.
            large = pool.is_large and self.objective.loss.separable
            compare = not (large and algebra.is_well_conditioned(self.hessians(fit, pool)))
            return sifted(pool, settled, self.task, self.objective.rows.weights, compare), complete

    def grow(self, fit: Fit, pool: Columns, size: int) -> Fit:
        """Add the best units of `pool`, up to `size`."""
        for _ in range(most_moves(size)):
            if (present := self.size(fit)) >= size:
                break
            model = self._model(fit, pool)
            # Any other loss strays from its model, so its steps are shorter.
            step = size if self.objective.loss.quadratic else max(present // 2, 1)
            if self.is_costly(size):
                model.sweep.add(size - present, self.null_maximum)
            model.sweep.add(min(present + step, size) - model.sweep.size, _NOTHING)
            if model.sweep.size == present:
                break
            before, fit = fit, self._realise(model, fit)
            if self.size(fit) <= present and self.objective.gain(before, fit) <= NEGLIGIBLE:
                break
        return fit

    def shrink(self, fit: Fit, size: int) -> Fit:
        """Drop the least useful units, down to `size`."""
        while (present := self.size(fit)) > size:
            model = self._model(fit, fit.columns)
            step = present if self.objective.loss.quadratic else max(present // _DROPS, 1)
            drop = partial(Sweep.drop, count=min(step, present - size))
            fit = self._realise(self._moved(model, fit, drop), fit)
        return fit

    def without(self, fit: Fit, units: np.ndarray) -> Fit:
        """The best fit without some units."""
        model = self._model(fit, fit.columns)
        for unit in np.flatnonzero(np.isin(model.sweep.labels, units)):
            model.sweep.toggle(int(unit))
        return self._realise(model, fit)

    def exchange(self, fit: Fit, pool: Columns, least: float = NEGLIGIBLE) -> Fit:
        """Swap units with `pool` until the model's proposal gains less than `least`."""
        size = self.size(fit)
        for _ in range(most_moves(size) if pool.index.size > fit.columns.index.size else 0):
            model = self._model(fit, pool)
            sweep, before = model.sweep, model.sweep.present
            # In a large model, batches are tried only if a significant unit is left outside.
            outside = sweep.gains()[~before].max(initial=0.0)
            left_out = self._exact and outside > 2 * (self.null_maximum + self.objective.outputs)
            in_batches = sweep.grouped or left_out or not self.is_costly(size)
            descend = partial(Sweep.descend, least=least, in_batches=in_batches)
            model = self._moved(model, fit, descend)
            if np.array_equal(model.sweep.present, before):
                break
            trial = self.grow(self._realise(model, fit), pool, size)
            if not self.objective.gain(fit, trial) > least:
                break
            fit = trial
        return fit

    def _model(self, fit: Fit, pool: Columns) -> _Model:
        own = self.hessians(fit, pool)
        return _Model(quadratic_model(self.objective, self.task, fit, pool, own), pool, own)

    def hessians(self, fit: Fit, pool: Columns) -> np.ndarray:
        """The rows' Hessians on `pool`. Large ones are rescaled and reused where they can be."""
        objective, wide = self.objective, Fit(pool, fit.coef, fit.predictor)
        if objective.loss.quadratic or not pool.is_large:
            return objective.own_hessians(wide)
        curvature = objective.curvature(fit)
        if self._cached:
            index, before, own = self._cached
            scale = curvature.sum(axis=0) / before.sum(axis=0)
            if (
                algebra.is_nearby(scale * before, curvature, _REUSED)
                and np.isin(pool.index, index).all()
            ):
                order = index.argsort()
                position = order[index.searchsorted(pool.index, sorter=order)]
                return scale[:, None, None] * algebra.restricted(own, position)
        self._cached = pool.index, curvature, objective.own_hessians(wide)
        return self._cached[2]

    def _moved(self, model: _Model, fit: Fit, move: Callable[[Sweep], Any]) -> _Model:
        """The model after a move, in which the units that leave have paid their true cost.

        The model's cost is Wald's statistic, which vanishes for a feature that decides its rows
        outright. This is the Hauck-Donner effect.
        """
        objective, sweep = self.objective, model.sweep
        if not objective.loss.separable:
            move(sweep)
            return model
        gains, unpriced = sweep.gains(), sweep.present
        while True:
            move(moved := sweep.copy())
            if not (leaving := unpriced & ~moved.present).any():
                return model._replace(sweep=moved)
            for unit in np.flatnonzero(leaving).tolist():
                other = objective.at(fit.columns, fit.coef + sweep.removal(unit))
                cost = objective.change(fit, other) @ objective.precision(fit)
                sweep.wald_correction[unit] = np.clip(
                    cost / max(gains[unit], ROUGH), 1, 1 / _NOTHING
                )
            unpriced = unpriced & ~leaving

    def _realise(self, model: _Model, fit: Fit) -> Fit:
        """The exact fit on the model's support."""
        objective, position = self.objective, np.flatnonzero(model.sweep.inside)
        columns, coef = model.pool.subset(position), model.sweep.values.T[position]
        coef = algebra.centred(coef) if objective.coupled else coef
        coef = np.where(objective.bounded(columns.scales)[:, None] & (coef < 0), 0.0, coef)
        start = objective.at(columns, coef)
        if not objective.loss.quadratic and objective.change(fit, start).sum() > 0:
            # The model overshot, perhaps to where the loss is flat: try the old values too.
            plain = objective.at(columns, fit.on(model.pool).coef[position])
            if not objective.change(plain, start).sum() <= 0:
                start = plain
        own = algebra.restricted(model.own, position)
        return self._without_idle(minimise(objective, start, own=own))

    def _without_idle(self, fit: Fit) -> Fit:
        """The fit, less the units that their bounds hold at zero."""
        if not self.task.positive:
            return fit
        labels = self.task.units_of(fit.columns.index)
        busy = np.append(labels[fit.coef.any(axis=1)], KEPT)
        return fit.subset(np.flatnonzero(np.isin(labels, busy)))
