"""The search for a support of a given size, when all the rows are in hand."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdgrad.estimators._design.columns import Columns
from sdgrad.estimators._design.design import Design
from sdgrad.estimators._solvers import algebra
from sdgrad.estimators._solvers.criterion import search_cost
from sdgrad.estimators._solvers.newton import ROUGH, minimise, settle
from sdgrad.estimators._solvers.objective import Fit, Objective
from sdgrad.estimators._solvers.screening import Screen, sifted
from sdgrad.estimators._solvers.sweep import Sweep, most_moves
from sdgrad.estimators._solvers.task import KEPT, Task
from sdgrad.estimators._solvers.threads import serial_for

# Gains in log-likelihood: mere rounding, too small to move for, and too small to read X again for.
_NOTHING, _NEGLIGIBLE, INSIGNIFICANT = 1e-12, 1e-6, 0.5
_HASTY = 4.0  # the most that a move must gain, however impatient the search
_COSTLY = 2e6  # rows times the squared size, from which a refit takes noticeable time
_POOL_WORK = 2e7  # rows times the squared spare columns: a Gram matrix of about a millisecond
_SPARE = 12, 128  # the least and most spare columns that such work buys
_FEWEST_SPARE = 4  # units, however wide they are
_DROPS = 6  # a refit follows each such part of the support that is dropped
_SWAP_TRIALS = 4  # single swaps that are refitted when the model's best proposal fails
_DISLIKED = -2.0  # the model errs both ways, so a swap that gains this much still gets a trial
_SAFE = 10  # units worth so many times the weakest will not be dropped, whatever their true price
_SHORT_MOVE = 1e-2  # in standardised log-odds; the model is accurate for such a move
_STEADY_SCALE = 0.1  # the drift in a robust loss's scale at which a search may end


def quadratic_model(
    objective: Objective, task: Task, fit: Fit, pool: Columns
) -> tuple[Sweep, np.ndarray, np.ndarray]:
    """The objective's expansion on `pool` about a fit, its coefficients and the rows' Hessians."""
    position = pool.locate(fit.columns.index)
    inside = np.zeros(pool.index.size, dtype=bool)
    inside[position] = True
    coef = np.zeros((pool.index.size, objective.outputs))
    coef[position] = fit.coef
    wide = Fit(pool, coef, fit.predictor)
    own = objective.own_hessians(wide)
    held = (inside & objective.bounded(pool.scales))[:, None] & (coef == 0)  # at the bound
    sweep = Sweep(
        np.where(held, 0.0, objective.gradient(wide)),
        objective.completed(own, pool.scales),
        coef,
        inside,
        task.units_of(pool.index),
        objective.precision(fit),
        task.positive,
    )
    return sweep, coef, own


class _Model(NamedTuple):
    """A quadratic model of the objective on a pool of columns, taken at a fit among them."""

    exchange: Sweep
    pool: Columns
    coef: np.ndarray  # the fit's, on the pool
    own: np.ndarray  # the rows' Hessians


class Search:
    """Rounds that admit candidates from all of X, then exchange them with the support.

    A quadratic model proposes each move and an exact refit judges it. Sizes count units.
    """

    def __init__(
        self, task: Task, X: Any, objective: Objective, random: np.random.Generator
    ) -> None:
        self.task, self.objective, self.X = task, objective, X
        self.design = Design(X, objective.rows.weights, task.centre, random)
        self.screen = Screen(task, self.design, objective.rows.weights)
        self.null_maximum = search_cost(task.units, 1) / 2  # what the best useless unit gains
        self.rounds = 0
        self.settled = True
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

    def weakest(self, fit: Fit) -> float:
        """What the least useful unit gains, by the quadratic model."""
        with serial_for(fit.columns):
            return float(self._model(fit, fit.columns).exchange.gains().min(initial=np.inf))

    def is_costly(self, size: int) -> bool:
        """Whether refits at this size take so long that only worthwhile ones are made."""
        return self.X.shape[0] * self.objective.outputs * (size + _SPARE[0]) ** 2 > _COSTLY

    def run(self, fit: Fit, size: int, patience: float = INSIGNIFICANT) -> Fit:
        """The best fit of `size` units that can be reached from `fit`.

        It ends with the first round that gains less than `patience` in log-likelihood.
        """
        fit = self.shrink(fit, size)
        self.settled = True
        least = _NEGLIGIBLE if patience <= INSIGNIFICANT else min(patience / _HASTY, _HASTY)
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

    def widened(self, fit: Fit, size: int) -> Fit:
        """One hasty round at a larger size."""
        pool, _ = self.admit(fit, size)
        fit = self.grow(fit, pool, size)
        return self.exchange(fit, pool, _HASTY) if self._exact else fit

    def admit(self, fit: Fit, size: int) -> tuple[Columns, bool]:
        """The support with the most promising other units, and whether that is all of them."""
        self.rounds += 1
        height, width = self.X.shape
        # Where a wide pool costs next to nothing, it makes the search more thorough.
        spare = np.clip(np.sqrt(_POOL_WORK / height / self.objective.outputs), *_SPARE)
        spare = spare if self.design.small else _SPARE[0]  # gathering columns then costs more
        spare = int(spare) * (self.task.units + self.task.kept.size) // width
        count = max(size - self.size(fit), 0) + max(size // 2, spare, _FEWEST_SPARE)
        fresh, complete = self.screen.candidates(self.objective, fit, count, self.null_maximum)
        pool, settled = fit.columns.extended(fresh), fit.columns.index.size
        with serial_for(pool):
            return sifted(pool, settled, self.task, self.objective.rows.weights), complete

    def grow(self, fit: Fit, pool: Columns, size: int) -> Fit:
        """Add the best units of `pool`, up to `size`."""
        for _ in range(most_moves(size)):
            if (present := self.size(fit)) >= size:
                break
            model = self._model(fit, pool)
            # Any other loss strays from its model, so its steps are shorter.
            step = size if self.objective.loss.quadratic else max(present // 2, 1)
            if self.is_costly(size):
                model.exchange.add(size - present, self.null_maximum)
            model.exchange.add(min(present + step, size) - model.exchange.size, _NOTHING)
            if model.exchange.size == present:
                break
            before, fit = fit, self._realise(model, fit)
            if self.size(fit) <= present and self.objective.gain(before, fit) <= _NEGLIGIBLE:
                break
        return fit

    def shrink(self, fit: Fit, size: int) -> Fit:
        """Drop the least useful units, down to `size`."""
        while (present := self.size(fit)) > size:
            model = self._model(fit, fit.columns)
            if self.objective.loss.quadratic:
                model.exchange.drop(present - size)
            else:
                drop = partial(Sweep.drop, count=min(max(present // _DROPS, 1), present - size))
                model = model._replace(exchange=self._priced(model.exchange, fit, drop))
            fit = self._realise(model, fit)
        return fit

    def without(self, fit: Fit, units: np.ndarray) -> Fit:
        """The best fit without some units."""
        model = self._model(fit, fit.columns)
        for unit in np.flatnonzero(np.isin(model.exchange.labels, units)):
            model.exchange.toggle(int(unit))
        return self._realise(model, fit)

    def exchange(self, fit: Fit, pool: Columns, least: float = _NEGLIGIBLE) -> Fit:
        """Sweep units with `pool` until no proposal gains `least` in log-likelihood."""
        if pool.index.size == fit.columns.index.size:
            return fit
        for _ in range(most_moves(self.size(fit))):
            better = self._improve(fit, pool, least)
            if better is None:
                break
            fit = better
        return fit

    def _improve(self, fit: Fit, pool: Columns, least: float) -> Fit | None:
        model, size = self._model(fit, pool), self.size(fit)
        tried = {model.exchange.inside.tobytes()}
        for proposal in self._proposals(model.exchange, fit, least):
            if (support := proposal.inside.tobytes()) not in tried:
                tried.add(support)
                trial = self.grow(self._realise(model._replace(exchange=proposal), fit), pool, size)
                if self.objective.gain(fit, trial) > least:
                    return trial
        if self._exact or (self.is_costly(size) and not self._is_crowded(model.exchange)):
            return None
        # A long detour needs refits on the way. It frees a support built of stand-ins.
        trial = self.shrink(self.grow(fit, pool, size + max(size // 2, 2)), size)
        return trial if self.objective.gain(fit, trial) > least else None

    def _is_crowded(self, exchange: Sweep) -> bool:
        """Whether a significant unit is left outside."""
        outside = exchange.gains()[~exchange.present]
        return outside.max(initial=0.0) > 2 * (self.null_maximum + self.objective.outputs)

    def _proposals(self, exchange: Sweep, fit: Fit, least: float) -> Iterator[Sweep]:
        """Models on other supports, the boldest first."""
        costly = self.is_costly(exchange.size)
        if self._exact:
            exchange.descend(least, not costly or exchange.grouped or self._is_crowded(exchange))
            yield exchange
            return
        detours = not costly or exchange.grouped
        yield self._priced(exchange, fit, lambda trial: trial.descend(least, detours))
        for gain, entering, leaving in exchange.swaps(_SWAP_TRIALS):
            if gain > (least if costly else 2 * least + _DISLIKED):
                single = exchange.copy()
                single.toggle(entering)
                single.toggle(leaving)
                yield single
        for depth in [] if costly else exchange.depths():
            detour = exchange.copy()
            detour.wander(depth, least)
            yield detour

    def _model(self, fit: Fit, pool: Columns) -> _Model:
        exchange, coef, own = quadratic_model(self.objective, self.task, fit, pool)
        return _Model(exchange, pool, coef, own)

    def _priced(self, exchange: Sweep, fit: Fit, move: Callable[[Sweep], Any]) -> Sweep:
        """A copy of the model after a move, with the true price on the units that might leave.

        To the model, a feature that decides its rows outright looks worthless.
        """
        worth, unpriced = exchange.gains(), exchange.present
        weak = worth < _SAFE * (worth[unpriced].min(initial=np.inf) + 1)
        lazy = self.is_costly(exchange.size)
        suspects = unpriced & weak & (not lazy)
        while True:
            self._price(exchange, fit, np.flatnonzero(suspects))
            unpriced, moved = unpriced & ~suspects, exchange.copy()
            move(moved)
            if not (suspects := unpriced & weak & ~moved.present).any():
                return moved

    def _price(self, exchange: Sweep, fit: Fit, suspects: np.ndarray) -> None:
        worth, precision = exchange.gains(), self.objective.precision(fit)
        for suspect in suspects:
            step = exchange.removal(suspect)
            if np.abs(step).max() < _SHORT_MOVE and self.objective.loss.fixed_dispersion:
                continue
            without = Fit(fit.columns, fit.coef + step, fit.predictor + fit.columns.times(step))
            cost = self.objective.change(fit, without) @ precision
            exchange.surcharge[suspect] = min(
                max(cost / max(worth[suspect], ROUGH), 1), 1 / _NOTHING
            )

    def _realise(self, model: _Model, fit: Fit) -> Fit:
        """The exact fit on the model's support."""
        objective, position = self.objective, np.flatnonzero(model.exchange.inside)
        columns, coef = model.pool.subset(position), model.exchange.values.T[position]
        if objective.coupled:
            coef = coef - coef.mean(axis=1, keepdims=True)
        coef = np.where(objective.bounded(columns.scales)[:, None] & (coef < 0), 0.0, coef)
        start = objective.at(columns, coef)
        if not objective.loss.quadratic and objective.change(fit, start).sum() > 0:
            # The model overshot, perhaps to where the loss is flat: try the old values too.
            plain = objective.at(columns, model.coef[position])
            if not objective.change(plain, start).sum() <= 0:
                start = plain
        own = algebra.restricted(model.own, position)
        return self._without_idle(minimise(objective, start, own=own))

    def _without_idle(self, fit: Fit) -> Fit:
        """The fit, less the units that their bounds hold at zero."""
        if not self.task.positive:
            return fit
        labels = self.task.units_of(fit.columns.index)
        busy = np.flatnonzero(np.isin(labels, np.append(labels[fit.coef.any(axis=1)], KEPT)))
        return Fit(fit.columns.subset(busy), fit.coef[busy], fit.predictor, fit.converged)
