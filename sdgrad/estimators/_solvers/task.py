"""What the solver is asked, and what it answers.

It works on standardised columns, on the target (y - origin) / unit if the loss allows, and on
weights that count observations. Whole numbers are frequency weights. Any others are divided by
their mean or, for labels, scaled to Kish's effective sample size (Σw)² / Σw².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdgrad.estimators._datafits.base import Loss, Rows, quantiles
from sdgrad.estimators._design.columns import INTERCEPT, Scales

KEPT = -1  # the unit of the intercept and of the features that never leave
_COUNTABLE = 2.0**53  # from here on every float is whole, so that says nothing
_SPAN = 1e-100  # no target is scaled to beyond the inverse of this, so that its square is finite


@dataclass(frozen=True)
class Task:
    """An estimator's checked parameters. Columns enter and leave by units: singly, or in groups."""

    loss: Loss
    size: int | None  # in units; None if it is to be chosen from the data
    units: int  # how many there are to choose from
    groups: np.ndarray | None  # each column's group, numbered from 0
    kept: np.ndarray  # the columns that never leave
    intercept: bool
    positive: bool
    max_rounds: int

    @property
    def fixed(self) -> np.ndarray:
        """The columns of every fit."""
        return np.append(INTERCEPT, self.kept) if self.intercept else self.kept

    @property
    def centre(self) -> bool:
        """Whether a constant added to a column changes nothing."""
        return self.intercept or not self.loss.rowwise

    def units_of(self, index: np.ndarray) -> np.ndarray:
        labels = index if self.groups is None else np.where(index < 0, KEPT, self.groups[index])
        return np.where(np.isin(index, self.kept), KEPT, labels) if self.kept.size else labels

    def count(self, index: np.ndarray) -> int:
        """How many units the columns make up, not counting those that never leave."""
        labels = self.units_of(index)
        labels = labels[labels != KEPT]
        return labels.size if self.groups is None else np.unique(labels).size

    def members(self, units: np.ndarray) -> np.ndarray:
        """The units' columns, in order."""
        return np.sort(units) if self.groups is None else np.isin(self.groups, units).nonzero()[0]


class Data(NamedTuple):
    """Validated input. The target and the offset have a row per sample."""

    X: Any
    target: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    def at(self, rows: Any) -> "Data":
        return Data(*(part[rows] for part in self))


def joined(blocks: Sequence[Data]) -> Data:
    """The blocks' rows, one after another. If any block is sparse, all become so."""
    if len(blocks) == 1:
        return blocks[0]
    parts, targets, weights, offsets = zip(*blocks, strict=True)
    if any(map(sparse.issparse, parts)):
        X = sparse.vstack(list(map(sparse.csr_array, parts)), format="csr")
    else:
        X = np.concatenate(parts)
    offsets = tuple(map(np.broadcast_to, offsets, map(np.shape, targets)))
    return Data(X, *map(np.concatenate, (targets, weights, offsets)))


class Solution(NamedTuple):
    """A fit in the user's units, with a row for each of the columns `support`."""

    support: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    errors: np.ndarray
    intercept_errors: np.ndarray
    rounds: int = 1
    converged: bool = True
    faithful: bool = True  # False if a stream's answer may be far from a fit to all its rows
    notes: tuple[str, ...] = ()  # the keys of remarks for the summary


def are_repeats(weights: np.ndarray) -> bool:
    """Whole numbers count repeated rows; any other weights are relative."""
    return bool(weights.max() < _COUNTABLE and np.array_equal(weights, np.rint(weights)))


class Weights(NamedTuple):
    """A tally of sample weights. The sums are kept only while every weight is a whole number."""

    rows: int = 0  # with positive weight
    whole: bool = True
    total: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, weights: np.ndarray) -> "Weights":
        rows = int(np.count_nonzero(weights))
        if not are_repeats(weights):
            return cls(rows, False)
        return cls(rows, True, float(weights.sum()), float(weights @ weights))

    def plus(self, other: "Weights") -> "Weights":
        sums = self.total + other.total, self.squares + other.squares
        return Weights(self.rows + other.rows, self.whole and other.whole, *sums)

    @property
    def repeats(self) -> float:
        """How many times smaller the variances are than if the weights were relative."""
        return self.squares / self.total if self.whole and self.total else 1.0


class Scaling(NamedTuple):
    """The units in which the solver sees the target and the weights."""

    origin: np.ndarray
    unit: np.ndarray
    weight: float  # of one observation
    repeats: bool  # whether the weights count repeated rows

    @classmethod
    def of(cls, task: Task, data: Data) -> "Scaling":
        weights, outputs = data.weights, data.target.shape[1]
        relative = weights / weights.max()
        if repeats := are_repeats(weights):
            weight = 1.0
        elif task.loss.fixed_dispersion:  # labels are all as noisy, so unequal weights waste rows
            weight = weights.max() * (relative @ relative) / relative.sum()
        else:
            weight = weights.max() * (relative.sum() / np.count_nonzero(weights))
        origin, unit = np.zeros(outputs), np.ones(outputs)
        if task.loss.equivariant:
            target = data.target - data.offset
            if task.intercept:
                origin = quantiles(target, relative, 1 / 2)
            gaps = np.abs(target - origin)[weights > 0]
            usual, widest = np.median(gaps, axis=0), gaps.max(axis=0)
            usual = np.where(usual > 0, np.maximum(usual, _SPAN * widest), widest)
            unit = np.ldexp(1.0, np.frexp(usual)[1])  # a power of two rounds nothing
        return cls(origin, unit, float(weight), repeats)

    def rows(self, task: Task, data: Data) -> Rows:
        weights = squared = data.weights
        if not self.repeats:
            weights = weights / self.weight
            squared = weights**2
        if not task.loss.equivariant:
            return Rows(data.target, weights, squared, data.offset)
        target = (data.target - data.offset - self.origin) / self.unit
        target[weights == 0] = 0.0
        resolution = np.finfo(float).eps * np.abs(self.origin) / self.unit
        return Rows(target, weights, squared, np.broadcast_to(0.0, data.offset.shape), resolution)

    def contrasts(self, scales: Scales) -> np.ndarray:
        """The user's intercept as a combination of the standardised coefficients."""
        return np.where(scales.columns != INTERCEPT, -scales.offset * scales.inverse_scale, 1.0)

    def solution(self, scales: Scales, coef: np.ndarray, variances: Any = np.nan) -> Solution:
        """Standardised coefficients in the user's units.

        `variances` has a row for each of them, and a last one for the user's intercept.
        """
        factors = np.outer(scales.inverse_scale, self.unit)
        errors = np.sqrt(np.broadcast_to(variances, (len(coef) + 1, self.unit.size)).clip(0))
        chosen = np.flatnonzero((scales.columns != INTERCEPT) & (coef * factors).any(axis=1))
        chosen = chosen[scales.columns[chosen].argsort()]
        return Solution(
            scales.columns[chosen],
            (coef * factors)[chosen],
            self.contrasts(scales) @ coef * self.unit + self.origin,
            (errors[:-1] * factors)[chosen],
            errors[-1] * self.unit,
        )
