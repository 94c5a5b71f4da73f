"""The objective of one block of a stream: its rows' loss plus the corrected surrogate of the past.

The rows in hand are the block's, followed by the replay buffer's. With weights 1/πᵢ on the latter
they stand for all the rows so far, and give the dispersion and a robust loss's scale. With the
surrogate Q of `surrogate.py` and the correction c of `replay.py`, a block minimises

    Σ_block wᵢ ℓ(ηᵢ, yᵢ) + Q(β) + cᵀβ + penalties.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sdgrad.estimators._design.columns import Columns
from sdgrad.estimators._solvers import algebra, standard_errors
from sdgrad.estimators._solvers.algebra import TINY
from sdgrad.estimators._solvers.objective import Dispersion, Fit, Objective
from sdgrad.estimators._solvers.screening import sifted
from sdgrad.estimators._solvers.stream.replay import Check, Past, Replay
from sdgrad.estimators._solvers.stream.sums import Sums
from sdgrad.estimators._solvers.stream.surrogate import Surrogate
from sdgrad.estimators._solvers.task import Data, Scaling, Task, joined

NARROW = 256  # coefficients: so few are all tracked, and twice as many if X is sparse


class Track(NamedTuple):
    """What a stream has learnt from the `rows` that it has discarded.

    If it has a replay buffer but no rows, that buffer alone stands for the past.
    """

    scaling: Scaling
    surrogate: Surrogate | None
    sums: Sums
    replay: Replay | None
    support: np.ndarray
    nominees: np.ndarray  # the columns to track from the next block on
    critical_value: float = 0.0  # the statistic of the weakest tracked unit, if there is no room
    rows: int = 0
    lost: float = 0.0  # the variance that relying on the buffer alone has added, in rows
    incomplete: bool = False  # an earlier release stored it, without the columns' means

    @classmethod
    def fresh(cls, scaling: Scaling, data: Data, support: np.ndarray) -> "Track":
        sums = Sums.empty(data.X.shape[1], data.target.shape[1])
        return cls(scaling, None, sums, None, support, support)


class Block:
    """The `waiting` rows on the tracked columns. It changes nothing in `track`."""

    def __init__(self, track: Track, task: Task, waiting: Sequence[Data]) -> None:
        self.track, self.task, replay = track, task, track.replay
        self.data = data = joined([*waiting, replay.data] if replay else waiting)
        count = sum(len(part.weights) for part in waiting)
        self.inclusion = np.append(np.ones(count), replay.inclusion if replay else [])
        self.height = count if track.rows else self.inclusion.size
        self.seen = track.rows + round(np.sum(1 / self.inclusion[: self.height]))
        rows = track.scaling.rows(task, data)
        # Without a surrogate, the noise of a sampled row is multiplied along with its weight.
        squared = rows.squared_weights / self.inclusion ** (1 if track.rows else 2)
        rows = rows._replace(weights=rows.weights / self.inclusion, squared_weights=squared)
        self.population = Objective.of(task, rows)
        self.rows = self.population.rows.at(slice(self.height))
        most = NARROW * (2 if sparse.issparse(data.X) else 1)
        self.narrow = data.X.shape[1] * self.population.outputs <= most
        self.surrogate, self.check = track.surrogate, Check()
        self.past: Past | None = None
        baseline = self.population.loss.baseline(self.population.rows)
        self.coef = (
            self.surrogate.point if self.surrogate else np.tile(baseline, (task.intercept, 1))
        )
        known = self.surrogate.scales if self.surrogate else None
        self._track(Columns(data.X, rows.weights, task.centre, self._index(), known))

    def _index(self) -> np.ndarray:
        """The surrogate's columns, followed by the others that are to be tracked."""
        task, surrogate = self.task, self.surrogate
        held = surrogate.scales.columns if surrogate else task.fixed[:0]
        wanted = np.arange(self.data.X.shape[1]) if self.narrow else self.track.nominees
        if held.size + task.fixed.size + wanted.size == 0:  # a surrogate needs a column
            wanted = self.data.X.nonzero()[1][:1]
        if task.groups is not None:  # a member that was constant so far may have begun to vary
            wanted = task.members(task.units_of(np.append(held, wanted)))
        index = np.concatenate([held, np.setdiff1d(task.fixed, held)])
        return np.append(index, np.setdiff1d(wanted, index))

    def admit(self, index: np.ndarray) -> bool:
        """Track more columns. Returns whether any of them was of use."""
        old = len(self.coef)
        self._track(self.columns.extended(index))
        return len(self.coef) > old

    def _track(self, columns: Columns) -> None:
        track, weights, old = self.track, self.population.rows.weights, len(self.coef)
        # Comparing wide sparse columns with each other would double the cost of a block.
        compare = self.narrow or not sparse.issparse(self.data.X)
        self.columns = self.own = columns = sifted(columns, old, self.task, weights, compare)
        self.coef = np.pad(self.coef, ((0, columns.index.size - old), (0, 0)))
        if self.height < weights.size:
            self.own = columns.rows(slice(0, self.height))
        if not (self.surrogate and track.replay):
            return
        if self.coef.size > standard_errors.MOST_COUPLED:
            self.surrogate = self.surrogate.uncoupled()
        span = slice(self.height, weights.size)
        coupled = algebra.coupling(self.surrogate.hessians, old) > 1
        self.past = Past(track.replay, self.population.rows.at(span), columns.rows(span), coupled)
        if len(self.coef) > old:
            new = self.past.newcomers(self.surrogate, track.sums, self.own)
            self.surrogate = self.surrogate.widened(columns.scales, new)

    def move(self, coef: np.ndarray) -> float:
        """Suit `objective` to a new estimate. Returns the relative change in a robust scale."""
        everything, sums = self.population.at(self.columns, coef), self.track.sums
        population, drift = self.population.rescaled(everything)
        self.population, self.coef, rows = population, coef, self.rows
        self.fit = Fit(self.own, coef, everything.predictor[: self.height])
        self.derivative = population.loss.derivative(self.fit.predictor, rows.target)
        self.curvature = population.loss.curvature(self.fit.predictor, rows.target)
        self.dispersion = 1 / population.precision(everything)
        if population.loss.fixed_dispersion:  # the design effect of unequal weights
            squares = (self._in_hand().derivative ** 2).sum(axis=1) + TINY
            self.dispersion *= population.rows.squared_weights @ squares / population.total(squares)
        # The surrogate still holds the noise of earlier and poorer fits.
        earlier = sums.variance / (sums.curvature + rows.weights @ self.curvature + TINY)
        dispersion = np.fmax(self.dispersion, earlier.mean() if population.coupled else earlier)
        squares = rows.squared_weights[:, None] * self.derivative**2
        self.score_variance, surrogate = self.own.square_products(squares) + TINY, self.surrogate
        if surrogate and self.past:
            self.score_variance += surrogate.score_variance
            arguments = population.loss, coef, self.dispersion, self.score_variance
            self.check = self.past.check(*arguments)
            surrogate = self.check.applied(surrogate)
        known = Dispersion(dispersion, np.ones_like(dispersion))
        self.objective = replace(population, rows=rows, surrogate=surrogate, known_dispersion=known)
        return drift

    @property
    def lost(self) -> float:
        """The variance that sampled rows have added by standing for others, in rows."""
        if self.track.rows:
            return self.track.lost
        squares = self.rows.squared_weights * self.inclusion * (self.derivative**2).sum(axis=1)
        return self.seen * float(np.average(1 / self.inclusion - 1, weights=squares + TINY))

    def expansion(self, position: np.ndarray, hessians: np.ndarray) -> Surrogate | None:
        """The surrogate with this block added, on some columns. `hessians` are the block's."""
        if position.size == 0:
            return None
        objective = replace(self.objective, surrogate=self.surrogate).restricted(position)
        fit = Fit(self.own.subset(position), self.coef[position], self.fit.predictor)
        own, rows = algebra.restricted(hessians, position), self.rows
        if objective.coupled:
            own = standard_errors.hessians_of(objective, fit)
        total, readings = objective.completed(own, fit.columns.scales), [rows]
        if not np.array_equal(rows.weights**2, rows.squared_weights):
            readings.append(rows._replace(squared_weights=rows.weights**2))
        covariances = [
            standard_errors.score_covariance(replace(objective, rows=reading), fit, total)
            for reading in readings
        ]
        gradient = fit.columns.products(rows.weights[:, None] * self.derivative)
        parts = fit.coef, gradient, own, np.array(covariances), rows.total, np.zeros(position.size)
        surrogate = Surrogate(fit.columns.scales, *parts)
        return objective.surrogate.plus(surrogate) if objective.surrogate else surrogate

    def replay(self, capacity: int, random: np.random.Generator) -> Replay:
        """A sample of the rows in hand, by their influence Σⱼ Var(xⱼ d) / Var(score j)."""
        replay = self._in_hand()
        weights = (self.population.rows.weights * self.inclusion)[:, None]
        variance = (weights * replay.derivative) ** 2 + weights * replay.curvature * self.dispersion
        influence = variance * self.columns.squares_times(1 / self.score_variance)
        return replay.thinned(capacity, influence.sum(axis=1), random)

    def _in_hand(self) -> Replay:
        """All the rows in hand, each with the expansion that the new surrogate has of it."""
        parts = [self.fit.predictor, self.derivative, self.curvature]
        if self.track.replay and self.height < self.inclusion.size:
            parts = list(map(np.vstack, zip(parts, self.track.replay[2:], strict=True)))
        return Replay(self.data, self.inclusion, *parts)
