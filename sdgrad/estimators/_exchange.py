"""Adding, dropping and swapping columns in a quadratic model of the objective."""

from collections.abc import Iterator
from copy import copy

import numpy as np

_JITTER = 1e-10  # keeps every pivot positive
_GROUP_JITTER = 1e-6  # a group brings its collinear columns along, as one-hot codes do
_COLLINEAR = 1e-8  # a column with less of its variance left adds nothing new
_PENDING = 32  # rank-one updates that are applied together, as one matrix product


def rounded(scores: np.ndarray) -> np.ndarray:
    """Scores cut to seven digits, so that ties go to the first column whatever the rounding."""
    mantissa, exponent = np.frexp(scores)
    return np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent)


class Exchange:
    """The sweep operator on each output's Hessian.

    With the support S swept, the matrix holds -H_SS⁻¹, the regression H_SS⁻¹ H_SN of the other
    columns on S, and their residual covariance. `values` holds the best coefficients on S and
    the residual correlations off it. Columns enter and leave by units, which are single columns
    or groups; the intercept's unit is -1 and never leaves.
    """

    def __init__(
        self,
        gradient: np.ndarray,
        hessians: np.ndarray,
        coef: np.ndarray,
        inside: np.ndarray,
        labels: np.ndarray,
    ) -> None:
        outputs, width, _ = hessians.shape
        every = np.arange(width)
        self._initial = np.maximum(hessians[:, every, every], 1e-290)
        free = np.flatnonzero(labels >= 0)
        free = free[np.argsort(labels[free], kind="stable")]
        _, starts, sizes = np.unique(labels[free], return_index=True, return_counts=True)
        self._free, self._starts, self._sizes = free, starts, sizes
        self._first = free[starts]
        self.grouped = bool((sizes > 1).any())

        self._jitter = _GROUP_JITTER if self.grouped else _JITTER
        hessians[:, every, every] = self._initial * (1 + self._jitter)
        swept = np.flatnonzero(inside)
        rows = hessians[:, swept]
        inverse = np.linalg.inv(rows[:, :, swept])
        regression = inverse @ rows
        hessians -= rows.mT @ regression
        regression[:, :, swept] = -inverse
        hessians[:, swept] = regression
        hessians[:, :, swept] = regression.mT
        self._matrix = hessians
        self._diagonal = hessians[:, every, every]
        self._left, self._right = np.zeros((2, outputs, _PENDING, width))
        self._pending = 0
        self.values = np.where(inside, coef.T, -gradient.T)
        self.inside = inside.copy()
        # How many times dearer than this model says it really is to drop each column.
        self.surcharge = np.ones(width)

    @property
    def size(self) -> int:
        """The number of units on the support."""
        return int(self.inside[self._first].sum())

    def copy(self) -> "Exchange":
        other = copy(self)
        for name in ("_matrix", "_diagonal", "_left", "_right", "values", "inside"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def members(self, unit: int) -> np.ndarray:
        return self._free[self._starts[unit] : self._starts[unit] + self._sizes[unit]]

    def active(self) -> np.ndarray:
        """The units on the support."""
        return np.flatnonzero(self.inside[self._first])

    def removal(self, unit: int) -> np.ndarray:
        """How the coefficients on the support change if a unit is dropped."""
        members = self.members(unit)
        columns = np.stack([self._column(member) for member in members], axis=2)
        shift = np.linalg.solve(columns[:, members], self.values[:, members, None])
        return -(columns @ shift)[:, self.inside, 0].T

    def worth(self) -> np.ndarray:
        """What the objective gains by adding each absent unit, or loses without a present one."""
        worth = self.values**2 / np.maximum(np.abs(self._diagonal), 1e-290)
        worth = (worth * self._usable()).sum(axis=0)[self._first]
        if self.grouped:
            self._flush()
            for size in np.unique(self._sizes[self._sizes > 1]):
                units = np.flatnonzero(self._sizes == size)
                members = self._free[self._starts[units, None] + np.arange(size)]
                blocks = self._matrix[:, members[:, :, None], members[:, None, :]]
                every = np.arange(size)
                blocks[:, :, every, every] = self._diagonal[:, members] * (1 + 1e-12)
                values = self.values[:, members, None]
                worth[units] = np.abs(values.mT @ np.linalg.solve(blocks, values)).sum(0)[:, 0, 0]
        return worth * np.where(self.inside, self.surcharge, 1.0)[self._first] / 2

    def toggle(self, unit: int) -> None:
        for member in self.members(unit):
            self._sweep(member)

    def add(self, count: int, least: float) -> float:
        """Add the best unit `count` times, while it gains more than `least`. Returns the gain."""
        total = 0.0
        for _ in range(min(count, self._first.size - self.size)):
            gains = np.where(self.inside[self._first], -1.0, self.worth())
            unit = int(rounded(gains).argmax())
            if gains[unit] <= least:
                break
            self.toggle(unit)
            total += gains[unit]
        return total

    def drop(self, count: int) -> float:
        """Drop the cheapest unit `count` times. Returns the cost."""
        total = 0.0
        for _ in range(min(count, self.size)):
            costs = np.where(self.inside[self._first], self.worth(), np.inf)
            unit = int(rounded(costs).argmin())
            self.toggle(unit)
            total += costs[unit]
        return total

    def swaps(self, count: int) -> Iterator[tuple[float, int, int]]:
        """The gain, entering unit and leaving unit of the best swaps, one per entering unit."""
        present = self.inside[self._first]
        if self.grouped or present.all() or not present.any():
            return
        self._flush()
        leaving, entering = np.flatnonzero(present), np.flatnonzero(~present)
        old, new = self._first[leaving], self._first[entering]
        usable = self._usable()[:, new]
        variance = np.where(usable, self._diagonal[:, new], np.inf)[:, None, :]
        regression = self._matrix[:, old][:, :, new]
        coef = self.values[:, None, new] / variance
        costs = (self.values[:, old, None] - regression * coef) ** 2
        costs /= np.maximum(regression**2 / variance - self._diagonal[:, old, None], 1e-290)
        costs = costs.sum(axis=0) * self.surcharge[old, None]
        gains = ((coef[:, 0] * self.values[:, new]).sum(axis=0) - costs.min(axis=0)) / 2
        for best in np.argsort(-rounded(gains), kind="stable")[:count]:
            yield gains[best], entering[best], leaving[rounded(costs[:, best]).argmin()]

    def descend(self, least: float) -> None:
        """Exchange units until no exchange gains more than `least`, keeping their number."""
        size = self.size
        for _ in range(4 * size + 16):  # rounding must not make it circle for ever
            swap = next(self.swaps(1), None)
            if swap is not None and swap[0] > least:
                self.toggle(swap[1])
                self.toggle(swap[2])
            elif not any(self._detour(depth, least) for depth in self.depths()):
                return

    def depths(self) -> list[int]:
        """How many units a detour adds and then drops; negative if it drops them first."""
        depth = min(max(self.size // 4, 3), 8)
        return [1, -1, depth, -depth] if self.grouped else [depth, -depth]

    def wander(self, depth: int, least: float) -> float:
        """Change the size by `depth` and come back. Returns the gain."""
        size = self.size
        if depth > 0:
            return self.add(depth, least) - self.drop(self.size - size)
        return -self.drop(-depth) + self.add(size - self.size, 0.0)

    def _detour(self, depth: int, least: float) -> bool:
        """Keep a detour only if it pays: some columns help only together."""
        before = self.inside[self._first]
        gain = self.wander(depth, least)
        changed = np.flatnonzero(before != self.inside[self._first])
        if changed.size and gain > least:
            return True
        for unit in sorted(changed, key=lambda unit: before[unit]):
            self.toggle(int(unit))
        return False

    def _usable(self) -> np.ndarray:
        return self.inside | (self._diagonal > _COLLINEAR * self._initial)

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
        smallest = 0.5 / initial if self.inside[index] else self._jitter * initial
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
