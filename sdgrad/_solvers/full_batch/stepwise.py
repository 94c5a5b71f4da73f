"""Choosing at most s groups of coordinates that minimise a quadratic, by stepwise regression.

The quadratic is ½·βᵀHβ − cᵀβ. Sweeping the matrix A = [[H, c], [cᵀ, 0]] on a set S of groups gives

    A[S, S] = −H[S, S]⁻¹,   A[S, c] = the best β on S,   A[c, c] = twice the least value,

and the Schur complement elsewhere. A group g would gain, or if it is in S its removal would cost,
|A[g, c]ᵀ·A[g, g]⁻¹·A[g, c]|. See Goodnight, "A tutorial on the SWEEP operator", 1979, and Miller,
"Subset selection in regression", 2002, chapter 3.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array, Backend


class _Search(NamedTuple):
    matrix: Array
    chosen: Array
    ceiling: Array
    """Groups are added up to this many, and then removed down to s."""
    least: Array
    """A[c, c] when there were last s groups."""
    done: Array
    steps: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Quadratic:
    """Each group has `width` consecutive coordinates. β must have a sign that its bounds allow."""

    backend: Backend
    hessian: Array
    linear: Array
    width: int
    may_rise: Array
    may_fall: Array

    def swept(self, chosen: Array) -> Array:
        xp = self.backend.xp
        inside = xp.append(xp.repeat(chosen, self.width), False)
        matrix = xp.block([[self.hessian, self.linear[:, None]], [self.linear, xp.zeros(1)]])
        both = inside[:, None] & inside
        inverse = both * self.backend.linalg.inv(xp.where(both, matrix, xp.eye(len(inside))))
        slopes = inverse @ (matrix * ~inside)
        return (
            (~inside[:, None] & ~inside) * (matrix - matrix @ slopes) + slopes + slopes.T - inverse
        )

    def _toggle(self, matrix: Array, group: Array, entering: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        slots = group * self.width + xp.arange(self.width)
        rows = matrix[slots]
        inverse = backend.linalg.inv(rows[:, slots])
        slopes = inverse @ rows
        matrix = backend.subtract_product(matrix, rows, slopes)
        slopes = backend.put(xp.where(entering, slopes, -slopes), (slice(None), slots), -inverse)
        matrix = backend.overwrite(matrix, slots, slopes)
        return backend.overwrite(matrix, (slice(None), slots), slopes.T)

    def gains(self, matrix: Array, chosen: Array) -> Array:
        """Twice what each group's entry would gain, or its removal would cost."""
        xp, count = self.backend.xp, len(chosen)
        values = matrix[-1, :-1]
        values = xp.where(xp.where(values > 0, self.may_rise, self.may_fall), values, 0)
        if self.width == 1:
            found = values**2 / xp.diag(matrix)[:-1]
        else:
            slots = xp.arange(len(values)).reshape(count, self.width)
            blocks, values = matrix[slots[:, :, None], slots[:, None, :]], values[slots][..., None]
            found = (values * self.backend.linalg.solve(blocks, values)).sum((1, 2))
        found = xp.where(chosen, -found, found)
        return xp.where(found > 0, found, 0)

    def _best_exchange(self, matrix: Array, chosen: Array, gains: Array, level: int) -> Array:
        """For each coordinate outside, its gain less the least cost of a removal after it."""
        xp, members = self.backend.xp, self.backend.largest(1.0 * chosen, level)
        slopes, pivots, values = matrix[members, :-1], xp.diag(matrix)[:-1], matrix[-1, :-1]
        after = values[members, None] - slopes * (values / pivots)
        costs = after**2 / (slopes**2 / pivots - pivots[members, None])
        return xp.where(gains > 0, gains - costs.min(0), -np.inf)

    def select(self, chosen: Array, level: int, ceiling: Array) -> Array:
        """Adds groups up to the ceiling, removes them down to `level`, and then exchanges them."""
        backend, xp = self.backend, self.backend.xp

        def step(old: _Search) -> _Search:
            matrix, chosen, count = old.matrix, old.chosen, old.chosen.sum()
            gains = self.gains(matrix, chosen)
            urges, value = xp.where(chosen, 0, gains), matrix[-1, -1]
            exhausted = ~(urges.max() > 0)
            ceiling = xp.where((count >= old.ceiling) | exhausted, level, old.ceiling)
            exchanges, entering = (count == level) & (ceiling == level), count <= ceiling
            if self.width == 1:
                urges = backend.when(
                    exchanges, lambda now: self._best_exchange(matrix, chosen, now, level), urges
                )
            done = entering & (~(urges.max() > 0) | (exchanges & ~(value < old.least)))
            group = xp.where(entering, urges.argmax(), xp.where(chosen, gains, np.inf).argmin())
            return _Search(
                matrix=self._toggle(matrix, group, entering),
                chosen=backend.put(chosen, group, xp.where(done, chosen[group], entering)),
                ceiling=ceiling,
                least=xp.where(exchanges, value * (1 + 1e-6), old.least),
                done=done,
                steps=old.steps + 1,
            )

        def running(state: _Search) -> Array:
            return ~state.done & ((state.steps < 4 * len(chosen)) | (state.chosen.sum() > level))

        state = _Search(self.swept(chosen), chosen, ceiling, np.inf, xp.asarray(False), 0)
        return backend.while_loop(running, step, state).chosen

    def eliminate(
        self, chosen: Array, critical: Callable[[Array], Array], allowance: Array
    ) -> Array:
        """Removes the groups that cost less than `critical` of the cost of the removals so far.

        That stays within `allowance`.
        """
        backend, xp = self.backend, self.backend.xp

        def weakest(state: tuple[Array, ...]) -> tuple[Array, Array]:
            costs = self.gains(*state[:2])
            ratios = xp.where(
                state[1] & (costs <= state[2]), costs / critical(allowance - state[2]), np.inf
            )
            return ratios, costs

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            ratios, costs = weakest(state)
            group = ratios.argmin()
            matrix = self._toggle(state[0], group, xp.asarray(False))
            return matrix, backend.put(state[1], group, False), state[2] - costs[group]

        state: tuple[Array, ...] = self.swept(chosen), chosen, allowance
        return backend.while_loop(lambda s: weakest(s)[0].min() < 1, step, state)[1]
