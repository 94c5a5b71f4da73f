"""Learning from one block of a stream: renewable estimation (Luo and Song, 2020) on a working set.

1. Choose a support among the tracked columns with the sweep operator, and minimise the block's
   objective on it by Newton's method. Repeat until the support stays.
2. Test every other column. Those that pass are tracked from the next block on, or at once if the
   block would be spoilt without them.
3. If the replay buffer shows the surrogate to be of no use, as in a stream that is sorted by class,
   drop it and start again from the buffer, weighted to stand for all the discarded rows.
4. Expand the block's loss about the estimate, add that to the surrogate, and discard the rows.
   While events are few the estimate is too crude for that, so only the buffer is kept.

In step 1 a unit stays if it gains its price: the increment of the extended BIC, or for a given size
s among p units, half the χ² quantile at level 0.05 s/p (Benjamini and Hochberg, 1995).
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
from sdgrad.estimators._solvers.stream.replay import COMMON, TOLERATED
from sdgrad.estimators._solvers.stream.sums import Journal, Sums
from sdgrad.estimators._solvers.sweep import Sweep
from sdgrad.estimators._solvers.task import KEPT, Solution

_SPARE = 16  # coefficients that are tracked beyond one and a half times the support
_MATERIAL = 0.01  # the share of a block's noise that nominees must explain for it to be redone
_FALSE_DISCOVERIES = 0.05  # their expected share of a support of a given size
_ATTESTED = 5  # a robust score statistic, which cannot exceed the number of rows that support it
_REFITS = 8  # each may change the support or a robust loss's scale, which seldom goes on for long
# Events are enough at this count, which gives the log-odds of a standard feature to 0.06, or once
# the replay buffer has so few other rows for each, beyond which it would lose information.
_ENOUGH_EVENTS, _CONTROLS = 256, 8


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
            nearby = algebra.is_nearby(curvature, block.curvature)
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
        thorough = model.size <= _SPARE or (block.narrow and self._last)
        model.descend(newton.ROUGH if block.narrow else INSIGNIFICANT, thorough)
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
        if not (past and track.surrogate and past.covers(track.rows)):
            return None
        omitted = past.omitted(block.coef, len(track.surrogate.point), block.check.noise)
        if not (block.check.useless or omitted > np.mean(1 / past.replay.inclusion)):
            return None
        return Track.fresh(track.scaling, block.data, track.support)._replace(replay=past.replay)

    @property
    def faithful(self) -> bool:
        """Whether the estimate should be within a standard error of a fit to all the rows.

        Only an answer is examined coefficient by coefficient, and only where the replay buffer has
        enough of a column's rows to judge it.
        """
        block, check, position = self.block, self.block.check, self._position
        # The running sums test a column at the estimates of the past, which must have held good.
        drifted = self._screens and check.drift > 2 * TOLERATED
        if check.useless or drifted or block.lost > TOLERATED * block.seen:
            return False
        if not (self._last and block.surrogate and block.past):
            return True
        judged = block.past.counts[position] >= COMMON
        # A column that was tracked late has an imputed past, which may be imprecise or wrong.
        if block.surrogate.forgone[position].any() and block.past.covers(block.track.rows):
            gradient = block.surrogate.gradient_at(block.coef) + check.correction
            arguments = block.objective.loss, block.coef, gradient, block.track.sums
            error = block.past.proven_error(*arguments) ** 2 + block.surrogate.forgone[:, None]
            if (error > 2 * TOLERATED * block.score_variance)[position][judged].any():
                return False
        if check.doubt is None:
            return True
        # The correction's variance C moves the estimate by H⁻¹ C H⁻¹, beside its own φ H⁻¹.
        hessians = block.objective.completed(self._hessians, block.own.scales)
        inverse = algebra.Factor(algebra.restricted(hessians, position)).inverse()
        noise = np.array([*map(block.past.columns.subset(position).gram, check.doubt.T)])
        added, own = (algebra.diagonals(part).T for part in (inverse @ noise @ inverse, inverse))
        return not (added > TOLERATED * block.dispersion * own)[judged].any()

    def solution(self) -> Solution:
        objective = self.block.objective.restricted(self._position)
        fit = newton.minimise(objective, self._fit, newton.NEGLIGIBLE)
        solution = standard_errors.solved(self.block.track.scaling, objective, fit)
        return solution._replace(converged=self.converged and fit.converged, faithful=self.faithful)

    def folded(self, capacity: int, random: np.random.Generator, journal: Journal) -> Track:
        """Step 4. The replay buffer keeps about `capacity` rows."""
        block, task, model = self.block, self.task, self._model
        replay = block.replay(capacity, random)
        track = block.track._replace(replay=replay, support=self.support, nominees=self._nominees)
        if not track.rows and task.loss.separable:
            events = (block.rows.weights @ block.curvature / block.dispersion).sum()
            if events < min(_ENOUGH_EVENTS, capacity / _CONTROLS):
                return track._replace(nominees=np.union1d(self.support, self._nominees))
        kept, critical_value = np.arange(len(block.coef)), 0.0
        if not block.narrow and model.labels.size >= self._room():
            gains = np.nan_to_num(model.gains())
            chosen = np.isin(model.labels, task.units_of(self.support))
            staying = np.argsort(np.where(chosen, -np.inf, -gains))[: self._room()]
            units = np.append(model.labels[staying], KEPT)
            kept = kept[np.isin(task.units_of(block.own.index), units)]
            critical_value = 2 * float(gains[staying].min())
        return track._replace(
            surrogate=block.expansion(kept, self._hessians),
            sums=track.sums.updated(*self._sums, journal),
            critical_value=critical_value,
            rows=block.seen,
            lost=block.lost,
        )
