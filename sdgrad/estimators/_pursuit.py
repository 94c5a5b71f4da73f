"""The search for a support when the batch is the whole data set."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from scipy import special

from sdgrad.estimators._columns import INTERCEPT, Columns
from sdgrad.estimators._design import Design
from sdgrad.estimators._exchange import Exchange
from sdgrad.estimators._losses import Regression
from sdgrad.estimators._newton import Fit, Objective, minimise
from sdgrad.estimators._screening import candidates
from sdgrad.estimators._threads import serial

# Gains in log-likelihood: too small to move for, and too small to read X again for.
_NEGLIGIBLE = 1e-6
_INSIGNIFICANT = 0.5
_DEAR = 2**19  # entries in a pool on which a refit takes noticeable time


def search_cost(units: int, size: int) -> float:
    """The deviance that choosing `size` of `units` useless units gains by luck."""
    size = min(size, units // 2)
    return 2 * float(-np.log(units + 1) - special.betaln(size + 1, units - size + 1))


def _serial_for(columns: Columns) -> AbstractContextManager[None]:
    return serial(columns.design.X.shape[0] * columns.index.size**2 < 4e9)


class Pursuit:
    """Rounds that admit candidates from all of X, then exchange them with the support.

    A quadratic model proposes each move and an exact refit judges it. `labels` numbers each
    column's unit from 0; sizes count units.
    """

    def __init__(
        self,
        design: Design,
        objective: Objective,
        labels: np.ndarray,
        intercept: bool,
        max_rounds: int,
        random: np.random.Generator,
    ) -> None:
        self.design = design
        self.objective = objective
        self.labels = labels
        self.units = int(labels.max()) + 1
        self.max_rounds = max_rounds
        self.rounds = 0
        self.settled = True
        self._fixed = np.array([INTERCEPT] if intercept else [], dtype=np.intp)
        self._random = random

    def start(self, support: np.ndarray | None = None) -> Fit:
        """The best fit on the given columns, or on none."""
        index = self._fixed if support is None else np.union1d(self._fixed, support)
        target = self.objective.target
        fit = Fit(
            Columns(self.design, index),
            np.zeros((index.size, target.shape[1])),
            np.zeros_like(target),
        )
        self.rescale(fit)
        return self.refine(fit)

    def refine(self, fit: Fit, precisely: bool = False) -> Fit:
        """The best fit on the same support, with a robust loss's threshold settled too."""
        tolerance, drift = (1e-16, 1e-10) if precisely else (1e-4, 0.05)
        with _serial_for(fit.columns):
            fit = minimise(self.objective, fit, tolerance)
            for _ in range(50):
                if self.rescale(fit) <= drift:
                    break
                fit = minimise(self.objective, fit, tolerance)
        return fit

    def rescaled(self, fit: Fit) -> Fit:
        """`refine`, for a fit that is already the best unless the threshold moves."""
        return self.refine(fit) if self.rescale(fit) else fit

    def rescale(self, fit: Fit) -> float:
        """Suit the loss to the residuals. Returns the relative change in its threshold."""
        old = self.objective
        freedom = max(1 - fit.columns.index.size / old.count, 0.5)
        loss = old.loss.rescaled(fit.predictor, old.target, old.weights, freedom)
        if loss is old.loss:
            return 0.0
        assert isinstance(loss, Regression) and isinstance(old.loss, Regression)
        self.objective = replace(old, loss=loss)
        return abs(loss.threshold / old.loss.threshold - 1)

    def size(self, fit: Fit) -> int:
        return np.unique(self.labels[fit.columns.index[fit.columns.penalised]]).size

    def search(self, fit: Fit, size: int, patience: float = _INSIGNIFICANT) -> Fit:
        """The best fit of `size` units that can be reached from `fit`.

        It ends with the first round that gains less than `patience` in log-likelihood.
        """
        fit = self.shrink(fit, size)
        self.settled = True
        least = _NEGLIGIBLE if patience <= _INSIGNIFICANT else min(patience / 4, 4.0)
        for _ in range(self.max_rounds):
            before = fit
            pool, complete = self.admit(fit, size)
            fit = self.exchange(self.grow(fit, pool, size), pool, least)
            del pool
            if np.array_equal(fit.columns.index, before.columns.index):
                return fit
            gain = -self.objective.change(before, fit) / self._unit(fit)
            drift = self.rescale(fit)
            if drift:
                fit = self.refine(fit)
            if drift < 0.1 and (complete or gain < patience):
                return fit
        self.settled = False
        return fit

    def admit(self, fit: Fit, size: int) -> tuple[Columns, bool]:
        """The support with the most promising other units, and whether that is all of them."""
        self.rounds += 1
        height, width = self.design.X.shape
        units = self.units
        # Where a wide pool costs next to nothing, it makes the search more thorough.
        spare = int(np.clip(np.sqrt(2e7 / height / fit.coef.shape[1]), 12, 128)) * units // width
        present = self.size(fit)
        count = max(size - present, 0) + max(size // 2, spare, 4)
        chosen = candidates(self.design, self.objective, fit, self.labels, count, self._random)
        wanted = np.zeros(units, dtype=bool)
        wanted[chosen] = True
        fresh = np.flatnonzero(wanted[self.labels] & (self.design.inverse_scale > 0))
        pool = Columns(self.design, np.union1d(fit.columns.index, fresh), fit.columns)
        return pool, chosen.size < count or present + count == units

    def grow(self, fit: Fit, pool: Columns, size: int) -> Fit:
        """Add the best units of `pool`, up to `size`."""
        while (present := self.size(fit)) < size:
            # Any other loss strays from its model, so its steps are shorter.
            step = size if self.objective.loss.quadratic else max(present // 2, 1)
            with _serial_for(pool):
                model = self._model(fit, pool)
                model.add(min(step, size - present), 1e-6 * _NEGLIGIBLE * self._unit(fit))
                if model.size == present:
                    break
                fit = self._realise(model, pool, fit)
        return fit

    def shrink(self, fit: Fit, size: int) -> Fit:
        """Drop the least useful units, down to `size`."""
        while (present := self.size(fit)) > size:
            step = present if self.objective.loss.quadratic else max(present // 6, 1)
            with _serial_for(fit.columns):
                model = self._model(fit, fit.columns)
                if not self.objective.loss.quadratic:
                    self._price_removals(model, fit)
                model.drop(min(step, present - size))
                fit = self._realise(model, fit.columns, fit)
        return fit

    def exchange(self, fit: Fit, pool: Columns, least: float = _NEGLIGIBLE) -> Fit:
        """Exchange units with `pool` until no proposal gains `least` in log-likelihood."""
        if pool.index.size == fit.columns.index.size:
            return fit
        with _serial_for(pool):
            for _ in range(4 * self.size(fit) + 16):
                better = self._improve(fit, pool, least * self._unit(fit))
                if better is None:
                    break
                fit = better
        return fit

    def _improve(self, fit: Fit, pool: Columns, least: float) -> Fit | None:
        first = self._model(fit, pool)
        if not self.objective.loss.quadratic and self._is_decided(first, fit, least):
            return None
        tried = {fit.columns.index.tobytes()}
        for model in self._proposals(first, fit, least):
            support = pool.index[model.inside].tobytes()
            if support not in tried:
                tried.add(support)
                trial = self._realise(model, pool, fit)
                if self.objective.change(fit, trial) < -least:
                    return trial
        if self.objective.loss.quadratic:
            return None
        # A long detour needs refits on the way. It frees a support built of stand-ins.
        size = self.size(fit)
        trial = self.shrink(self.grow(fit, pool, size + max(size // 2, 2)), size)
        return trial if self.objective.change(fit, trial) < -least else None

    def _is_decided(self, model: Exchange, fit: Fit, least: float) -> bool:
        """Whether trials would be dear, and no candidate is significant or worth a swap."""
        if fit.predictor.size * model.inside.size < _DEAR:
            return False
        gains = model.worth()
        gains[model.active()] = 0.0
        luck = (search_cost(self.units, 1) + 4 * fit.coef.shape[1]) * self._unit(fit)
        swap = next(model.swaps(1), None)
        return gains.max() < luck and swap is not None and swap[0] <= least

    def _proposals(self, model: Exchange, fit: Fit, least: float) -> Iterator[Exchange]:
        """Models on other supports, the boldest first."""
        if self.objective.loss.quadratic:
            model.descend(least)
            yield model
            return
        self._price_removals(model, fit)
        bold = model.copy()
        bold.descend(least)
        yield bold
        for gain, entering, leaving in model.swaps(4):
            # The model errs both ways, so a swap that it slightly dislikes deserves a trial.
            if gain > 2 * (least - self._unit(fit)):
                single = model.copy()
                single.toggle(entering)
                single.toggle(leaving)
                yield single
        for depth in model.depths():
            detour = model.copy()
            detour.wander(depth, least)
            yield detour

    def _unit(self, fit: Fit) -> float:
        """The change in the objective that is worth 1 in log-likelihood."""
        return self.objective.dispersion(fit) / self.objective.count

    def _model(self, fit: Fit, pool: Columns) -> Exchange:
        position = pool.locate(fit.columns.index)
        inside = np.zeros(pool.index.size, dtype=bool)
        inside[position] = True
        coef = np.zeros((pool.index.size, fit.coef.shape[1]))
        coef[position] = fit.coef
        labels = np.where(pool.penalised, self.labels[pool.index], -1)
        return Exchange(*self.objective.derivatives(fit, pool, coef), coef, inside, labels)

    def _price_removals(self, model: Exchange, fit: Fit) -> None:
        """Correct the model, to which a feature that decides its rows outright looks worthless."""
        worth, unit = model.worth(), self._unit(fit)
        active = model.active()
        # Units that even the model values far above the weakest will not be dropped anyway.
        for suspect in active[worth[active] < 10 * (worth[active].min(initial=np.inf) + unit)]:
            step = model.removal(suspect)
            if np.abs(step).max() < 1e-2 and self.objective.loss.calibrated:
                continue  # the model is accurate for so short a move
            without = Fit(fit.columns, fit.coef + step, fit.predictor + fit.columns.times(step))
            ratio = self.objective.change(fit, without) / max(worth[suspect], 1e-3 * unit)
            model.surcharge[model.members(suspect)] = np.clip(ratio, 1.0, 1e12)

    def _realise(self, model: Exchange, pool: Columns, fit: Fit) -> Fit:
        """The exact fit on the model's support."""
        columns = Columns(self.design, pool.index[model.inside], pool)
        coef = model.values.T[model.inside]
        if coef.shape[1] > 1:
            coef = coef - coef.mean(axis=1, keepdims=True)
        start = Fit(columns, coef, columns.times(coef))
        if not self.objective.loss.quadratic and self.objective.change(fit, start) > 0:
            # The model overshot, perhaps to where the loss is flat: try the old values too.
            shared = np.isin(columns.index, fit.columns.index)
            coef = np.zeros_like(coef)
            coef[shared] = fit.coef[fit.columns.locate(columns.index[shared])]
            plain = Fit(columns, coef, columns.times(coef))
            if self.objective.change(fit, plain) < self.objective.change(fit, start):
                start = plain
        return minimise(self.objective, start)
