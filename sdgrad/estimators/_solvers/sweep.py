"""Adding, dropping and swapping columns in a quadratic model of the objective.

Sweeping the Hessian H on a support S, with the other columns N, gives

    [ -H_SS⁻¹       H_SS⁻¹ H_SN             ]
    [ H_NS H_SS⁻¹   H_NN - H_NS H_SS⁻¹ H_SN ]

and a vector v of the best coefficients on S and the remaining scores on N. Column j then gains, by
entering or by staying, vⱼ² / (2 |Hⱼⱼ|): its score statistic or its Wald statistic, halved. Moving
it in or out is a rank-one update. See Goodnight, "A tutorial on the SWEEP operator" (1979).
"""

from copy import copy

import numpy as np

from sdgrad.estimators._solvers.algebra import COLLINEAR, TINY, Factor, diagonals
from sdgrad.estimators._solvers.task import KEPT

_JITTER = COLLINEAR / 10  # keeps every pivot positive
_GROUP_JITTER = 1e-10  # a group brings its collinear columns along, as one-hot codes do
_PENDING = 32  # rank-one updates that are applied together, as one matrix product
_DEPTHS = 3, 8  # the least and most units in a batch; between those, a quarter of the support


def first_best(scores: np.ndarray) -> int:
    """The first position whose score is the largest, to seven digits."""
    best = scores.max()
    return int((scores >= best - abs(best) * np.finfo(np.float32).eps).argmax())


def most_moves(size: int) -> int:
    """Far more than an exchange needs: rounding must not make it circle for ever."""
    return 4 * size + 16


def _quadratic_forms(blocks: np.ndarray, sides: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """|sᵀ B⁻¹ s| for a stack of semidefinite blocks, where no pivot counts as below its floor."""
    blocks = blocks * np.sign(np.einsum("...ii", blocks))[..., None, None]
    scale = np.maximum(np.einsum("...ii->...i", blocks), floors) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(blocks * scale[..., None] * scale[..., None, :]))
    along = ((sides * scale)[..., None, :] @ vectors)[..., 0, :]
    least = (floors * scale**2).min(axis=-1, keepdims=True)
    return (along**2 / np.maximum(values, least)).sum(axis=-1)


class Sweep:
    """The sweep operator on each output's Hessian, or on one that they share.

    Columns enter and leave by the units in `labels`, and if `positive` they enter only upwards.
    `precision` turns each output's gains to log-likelihood.
    """

    def __init__(
        self,
        gradient: np.ndarray,
        hessians: np.ndarray,
        coef: np.ndarray,
        inside: np.ndarray,
        labels: np.ndarray,
        precision: np.ndarray,
        positive: bool,
    ) -> None:
        free = np.flatnonzero(labels != KEPT)
        free = free[np.argsort(labels[free], kind="stable")]
        self.labels, starts, self.widths = np.unique(
            labels[free], return_index=True, return_counts=True
        )
        self._free, self._starts, self._first = free, starts, free[starts]
        self.grouped = bool((self.widths > 1).any())
        self._halved, self._positive = precision / 2, positive

        self._initial = np.maximum(diagonals(hessians), TINY)
        self._jitter = _GROUP_JITTER if self.grouped else _JITTER
        diagonals(hessians)[:] = self._initial * (1 + self._jitter)
        swept, others = np.flatnonzero(inside), np.flatnonzero(~inside)
        rows = hessians.take(swept, axis=1)
        factor, side = Factor(rows.take(swept, axis=2)), rows.take(others, axis=2)
        rows[:, :, others], rows[:, :, swept] = (
            (regression := factor.apply(side)),
            -factor.inverse(),
        )
        hessians[:, others[:, None], others] -= side.mT @ regression
        hessians[:, swept], hessians[:, others[:, None], swept] = rows, regression.mT
        self._matrix, self._diagonal = hessians, diagonals(hessians).copy()
        self._left, self._right = np.zeros((2, len(hessians), _PENDING, inside.size))
        self._pending = 0
        slack = gradient[swept]
        self.values = np.where(inside, coef.T, -gradient.T) + (slack.T[:, None] @ rows)[:, 0]
        self.inside = inside.copy()
        self._barred = np.zeros(inside.size, bool)
        # The true cost of dropping each unit, over the cost in this model.
        self.wald_correction = np.ones(self.labels.size)

    @property
    def present(self) -> np.ndarray:
        """Whether each unit is on the support."""
        return self.inside[self._first]

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.present))

    def copy(self) -> "Sweep":
        other = copy(self)
        for name in ("_matrix", "_diagonal", "_left", "_right", "values", "inside"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def members(self, unit: int) -> np.ndarray:
        return self._free[self._starts[unit] : self._starts[unit] + self.widths[unit]]

    def removal(self, unit: int) -> np.ndarray:
        """How the coefficients on the support change if a unit is dropped."""
        members = self.members(unit)
        columns = np.stack([self._column(member) for member in members], axis=2)
        shift = Factor(-columns[:, members]).solve(self.values[:, members].T)
        return (columns @ shift.T[:, :, None])[:, self.inside, 0].T

    def gains(self) -> np.ndarray:
        """What the objective gains by adding each absent unit, or loses without a present one."""
        values = self._allowed() * (self.inside | ~self._barred)
        ratios = values**2 / np.where(self._usable(), np.abs(self._diagonal), np.inf)
        found = (self._halved @ ratios)[self._first]
        if self.grouped:
            self._flush()
            for width in np.unique(self.widths[self.widths > 1]):
                units = np.flatnonzero(self.widths == width)
                members = self._free[self._starts[units, None] + np.arange(width)]
                blocks = self._matrix[:, members[:, :, None], members[:, None, :]]
                every = np.arange(width)
                blocks[:, :, every, every] = self._diagonal[:, members]
                sides = values[:, members, None]
                gains = _quadratic_forms(blocks, sides[..., 0], self._floors(members))
                found[units] = self._halved @ gains
        return np.where(self.present, found * self.wald_correction, found)

    def bar(self, units: np.ndarray) -> None:
        """Let the units in a mask gain nothing by entering."""
        self._barred[self._free] = units.repeat(self.widths)

    def toggle(self, unit: int) -> None:
        for member in self.members(unit):
            self._sweep(member)

    def add(self, count: int, least: float | np.ndarray) -> float:
        """Add the best unit `count` times, while one gains more than `least`. Returns the gain."""
        total = 0.0
        for _ in range(min(count, self.labels.size - self.size)):
            gains = self.gains()
            gains = np.where(self.present | ~(gains > least), -1.0, gains)
            unit = first_best(gains)
            if gains[unit] < 0:
                break
            self.toggle(unit)
            total += gains[unit]
        return total

    def drop(self, count: int, most: float | np.ndarray = np.inf) -> float:
        """Drop the cheapest unit `count` times, while one costs under `most`. Returns the cost."""
        total = 0.0
        for _ in range(min(count, self.size)):
            costs = np.fmax(self.gains(), 0.0)
            open_ = np.flatnonzero(self.present & (costs < most))
            if open_.size == 0:
                break
            unit = open_[first_best(-costs[open_])]
            self.toggle(unit)
            total += costs[unit]
        return total

    def _swap(self, least: float) -> bool:
        """Make the best swap of one column for another, if it gains more than `least`."""
        present = self.present
        if self.grouped or present.all() or not present.any():
            return False
        self._flush()
        leaving, entering = np.flatnonzero(present), np.flatnonzero(~present)
        old, new = self._first[leaving], self._first[entering]
        variance = np.where(self._usable()[:, new], self._diagonal[:, new], np.inf)[:, None, :]
        regression = self._matrix[:, old][:, :, new]
        coef = self._allowed()[:, None, new] / variance
        costs = (self.values[:, old, None] - regression * coef) ** 2
        costs /= np.maximum(regression**2 / variance - self._diagonal[:, old, None], TINY)
        costs = np.einsum("k,kij,i->ij", self._halved, costs, self.wald_correction[leaving])
        gains = self._halved @ (coef[:, 0] * self.values[:, new]) - costs.min(axis=0)
        best = first_best(np.fmax(gains, 0.0))
        if not gains[best] > least:
            return False
        self.toggle(entering[best])
        self.toggle(leaving[first_best(-costs[:, best])])
        return True

    def descend(self, least: float, in_batches: bool = True) -> None:
        """Exchange units until no exchange gains more than `least`, keeping their number."""
        depth = int(np.clip(self.size // 4, *_DEPTHS))
        depths = [1, -1] * self.grouped + [depth, -depth] if in_batches else []
        for _ in range(most_moves(self.size)):
            if not (self._swap(least) or any(self._batch(depth, least) for depth in depths)):
                return

    def _batch(self, depth: int, least: float) -> bool:
        """Change the size by `depth` and come back, and keep that if it gains more than `least`."""
        before, size = self.present, self.size
        if depth < 0:
            gain = -self.drop(-depth) + self.add(size - self.size, 0.0)
        else:
            gain = self.add(depth, least) - self.drop(self.size - size)
        changed = np.flatnonzero(before != self.present)
        if changed.size and gain > least:
            return True
        for unit in sorted(changed, key=lambda unit: before[unit]):
            self.toggle(int(unit))
        return False

    def _floors(self, members: np.ndarray) -> np.ndarray:
        """The least size of these columns' pivots."""
        initial = self._initial[:, members]
        return np.where(self.inside[members], 1 / (2 * initial), self._jitter * initial)

    def _allowed(self) -> np.ndarray:
        return np.maximum(self.values, 0.0) if self._positive else self.values

    def _usable(self) -> np.ndarray:
        return self.inside | (self._diagonal > COLLINEAR * self._initial + TINY) & ~self._barred

    def _column(self, index: int) -> np.ndarray:
        left, right = self._left[:, : self._pending], self._right[:, : self._pending]
        column = self._matrix[:, index] - (left[:, None, :, index] @ right)[:, 0]
        column[:, index] = self._diagonal[:, index]
        return column

    def _sweep(self, index: int) -> None:
        if self._pending == _PENDING:
            self._flush()
        sign = -1.0 if self.inside[index] else 1.0
        column = self._column(index)
        initial = self._initial[:, index]
        smallest = 1 / (2 * initial) if self.inside[index] else self._jitter * initial
        pivot = sign * np.maximum(sign * column[:, index], smallest)
        column[:, index] = pivot - sign
        ratio = column / pivot[:, None]
        value = self.values[:, index].copy()
        self.values -= ratio * value[:, None]
        self.values[:, index] = sign * value / pivot
        self._diagonal -= ratio * column
        self._diagonal[:, index] = -1 / pivot
        self._left[:, self._pending], self._right[:, self._pending] = column, ratio
        self._pending += 1
        self.inside[index] ^= True

    def _flush(self) -> None:
        if self._pending:
            self._matrix -= self._left[:, : self._pending].mT @ self._right[:, : self._pending]
            self._pending = 0
