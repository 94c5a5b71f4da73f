"""Learning from one block of a stream.

1. Choose a support among the tracked columns with the sweep operator, and minimise the block's
   objective on it by Newton's method. Repeat until the support stays.
2. Test every other column. Those that pass are tracked from the next block on, or at once if the
   block would be spoilt without them.
3. If the replay buffer shows the surrogate to be of no use, as in a stream that is sorted by class,
   drop it and start again from the buffer, weighted to stand for all the discarded rows.
4. Expand the block's loss about the estimate, add that to the surrogate, and discard the rows.
"""

import numpy as np
from scipy import special

from sdgrad.estimators._design import tiles
from sdgrad.estimators._solvers import algebra, criterion, newton, standard_errors
from sdgrad.estimators._solvers.algebra import TINY
from sdgrad.estimators._solvers.objective import Fit
from sdgrad.estimators._solvers.search import INSIGNIFICANT, quadratic_model
from sdgrad.estimators._solvers.stream import score_test
from sdgrad.estimators._solvers.stream.block import Block, Track
from sdgrad.estimators._solvers.stream.replay import TOLERATED
from sdgrad.estimators._solvers.stream.sums import Journal, Sums
from sdgrad.estimators._solvers.sweep import Sweep
from sdgrad.estimators._solvers.task import KEPT, Solution

_SPARE = 16  # coefficients that are tracked beyond one and a half times the support
_MATERIAL = 0.01  # the share of a block's noise that nominees must explain for it to be redone
_FALSE_DISCOVERIES = 0.05  # their expected share of a support of a given size
_ATTESTED = 5  # a robust score statistic, which cannot exceed the number of rows that support it
_REFITS = 8  # each may change the support or a robust loss's scale, which seldom goes on for long


class Update:
    """Steps 1 and 2. If the block is the `last` so far, no nominee waits for another."""

    def __init__(self, block: Block, last: bool) -> None:
        self.block, self.task, self.support = block, block.task, block.track.support
        self._last = last
        self._screens = not (block.narrow or self.task.size == 0)
        self._choose()
        for _ in range(self.task.max_rounds if self._screens or not last else 0):
            needed = self._test()
            if not ((needed or last) and self._nominees.size and block.admit(self._nominees)):
                break
            self._choose()
            if not needed:
                break
        else:
            self.converged &= not self._screens

    def _choose(self) -> None:
        block, task, tried = self.block, self.task, set()
        labels = task.units_of(block.own.index)
        inside = np.isin(labels, np.append(task.units_of(self.support), KEPT))
        moved, position = True, np.flatnonzero(inside)
        block.move(block.coef)
        self._fit = Fit(block.own.subset(position), block.coef[position], block.fit.predictor)
        if not block.surrogate:  # there is no estimate yet about which to expand
            self._refit(inside, None)
        for _ in range(_REFITS):
            objective = block.objective
            self._hessians = objective.own_hessians(block.fit)
            self._model = quadratic_model(objective, task, self._fit, block.own, self._hessians)
            inside, curvature = self._selected(self._model, labels), block.curvature
            if inside.tobytes() in tried and not moved:
                return
            tried.add(inside.tobytes())
            moved = self._refit(inside, algebra.restricted(self._hessians, np.flatnonzero(inside)))
            # Only an answer needs the very best support. An expansion needs a nearby point.
            nearby = newton.is_nearby(curvature, block.curvature)
            if block.check.useless or (nearby and not (moved or self._last or not block.surrogate)):
                break
        self._hessians = block.objective.own_hessians(block.fit)

    def _refit(self, inside: np.ndarray, hessians: np.ndarray | None) -> bool:
        """Minimise on some columns. Returns whether that has changed the objective itself."""
        block, position = self.block, np.flatnonzero(inside)
        objective, before = block.objective.restricted(position), block.check.correction
        start = objective.at(block.own.subset(position), block.coef[position])
        fit = newton.minimise(objective, start, own=hessians)
        coef = np.zeros_like(block.coef)
        coef[position] = fit.coef
        drift = block.move(coef)
        self._fit, self._position, self.converged = fit, position, fit.converged
        self.support = np.sort(fit.columns.index[self.task.intercept :])
        # The correction is found afresh for every block, so only an answer needs it to settle.
        change = (block.check.correction - before) ** 2 / block.score_variance * self._last
        return drift > newton.ROUGH_DRIFT or bool((change[position] > TOLERATED**2).any())

    def _selected(self, model: Sweep, labels: np.ndarray) -> np.ndarray:
        """Which columns are left after adding, pruning and swapping units in the model."""
        block, task, objective = self.block, self.task, self.block.objective
        if task.size is None:
            price = criterion.prices(task, objective, block.own.scales, model.size)
        elif block.narrow:  # as in `fit`
            price = np.full(model.labels.size, newton.NEGLIGIBLE)
        else:  # Benjamini and Hochberg's threshold
            test_size = _FALSE_DISCOVERIES * max(task.size, 1) / max(task.units, 1)
            freedom = model.widths * (objective.outputs - objective.coupled)
            price = special.chdtri(freedom, test_size) / 2
        if task.size is None and not objective.loss.fixed_dispersion:  # no label is an outlier
            curvature = algebra.diagonals(objective.completed(self._hessians, block.own.scales)).T
            ratios = block.score_variance * objective.precision(self._fit) / (curvature + TINY)
            places = model.labels.searchsorted(labels[labels != KEPT])
            ratios = np.bincount(places, ratios.mean(axis=1)[labels != KEPT]) / model.widths
            model.bar(2 * model.gains() < _ATTESTED * ratios)
        model.add(model.labels.size if task.size is None else task.size - model.size, price)
        model.drop(model.size, price)
        model.descend(newton.ROUGH if block.narrow else INSIGNIFICANT, model.size <= _SPARE)
        return model.inside

    def _room(self) -> int:
        """How many units are tracked."""
        size = self.task.count(self.support) if self.task.size is None else self.task.size
        return size * 3 // 2 + max(_SPARE // self.block.objective.outputs, 2)

    def _test(self) -> bool:
        """Sum the block's columns, and nominate some. Returns whether this block needs them."""
        block, task, track = self.block, self.task, self.block.track
        weights, outputs = block.rows.weights[:, None], block.objective.outputs
        curvature = weights * block.curvature
        # Half observed and half modelled: neither one outlier nor a few lucky rows make a case.
        observed = block.rows.squared_weights[:, None] * block.derivative**2
        variance = (observed + curvature * block.dispersion) / 2
        X = tiles.band(block.data.X, slice(0, block.height))
        index, own = Sums.of(X, weights * block.derivative, curvature, variance)
        before, self._nominees = track.sums.at(index), index[:0]
        self._sums = index, before, own.add(before)
        if not self._screens or block.check.useless:
            return False
        tested, values = score_test.statistics(block, *self._sums, self._last)
        size, room = task.count(block.own.index), self._room()
        count = max(size, _SPARE) if task.size is None else min(room // 2 + 1, 2 * room - size)
        self._nominees, values = score_test.nominate(
            task, tested, values, outputs, block.own.index, count, track.critical_value
        )
        excess = (values - special.chdtri(outputs, 1 / (task.units + 1))).clip(0).sum()
        return bool(excess > _MATERIAL * block.height * (track.rows > 0))

    def restarted(self) -> Track | None:
        """Step 3: the track to start again from, if the replay buffer alone does better."""
        block, track, past = self.block, self.block.track, self.block.past
        if past is None or track.surrogate is None:
            return None
        inclusion = past.replay.inclusion
        if 2 * np.sum(1 / inclusion) < track.rows:  # the stream was stored before it had a buffer
            return None
        omitted = past.omitted(block.coef, len(track.surrogate.point), block.check.noise)
        if not (block.check.useless or omitted > np.mean(1 / inclusion)):
            return None
        lost = float(np.sum((1 - inclusion) / inclusion**2))
        fresh = Track.fresh(track.scaling, block.data, track.support)
        return fresh._replace(replay=past.replay, lost=lost)

    @property
    def faithful(self) -> bool:
        """Whether the estimate should be within a standard error of a fit to all the rows."""
        block, check = self.block, self.block.check
        # The running sums test a column at the estimates of the past, which must have held good.
        drifted = self._screens and check.drift > 2 * TOLERATED
        return not (drifted or max(check.doubt, block.track.lost / block.seen) > TOLERATED)

    def solution(self) -> Solution:
        objective = self.block.objective.restricted(self._position)
        fit = newton.minimise(objective, self._fit, newton.NEGLIGIBLE)
        solution = standard_errors.solved(self.block.track.scaling, objective, fit)
        return solution._replace(converged=self.converged and fit.converged, faithful=self.faithful)

    def folded(self, capacity: int, random: np.random.Generator, journal: Journal) -> Track:
        """Step 4. The replay buffer keeps about `capacity` rows."""
        block, task, model = self.block, self.task, self._model
        kept, critical_value = np.arange(len(block.coef)), 0.0
        if not block.narrow and model.labels.size >= self._room():
            gains = np.nan_to_num(model.gains())
            chosen = np.isin(model.labels, task.units_of(self.support))
            staying = np.argsort(np.where(chosen, -np.inf, -gains))[: self._room()]
            units = np.append(model.labels[staying], KEPT)
            kept = kept[np.isin(task.units_of(block.own.index), units)]
            critical_value = 2 * float(gains[staying].min())
        return block.track._replace(
            surrogate=block.expansion(kept, self._hessians),
            replay=block.replay().thinned(capacity, random),
            sums=block.track.sums.updated(*self._sums, journal),
            support=self.support,
            nominees=self._nominees,
            critical_value=critical_value,
            rows=block.seen,
        )
