"""Preconditioned L-BFGS, for a smooth objective with many coefficients.

With the last moves sᵢ and changes of the gradient yᵢ as the rows of S and Y, scaled so that
sᵢ·yᵢ = 1, and with T the part of S·Yᵀ in which the move is no newer than the change,

    α = T⁻¹·S·g,   r = γ·M⁻¹(g − Yᵀα),   direction = −r − Sᵀ·T⁻ᵀ(α − Y·r).

This is the two-loop recursion in the compact form of Byrd, Nocedal and Schnabel, "Representations
of quasi-Newton matrices and their use in limited memory methods", 1994. M is the preconditioner,
and γ = s·y / y·M⁻¹y for the newest pair.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch import line_search, preconditioner
from sdgrad._solvers.full_batch.preconditioner import Preconditioner
from sdgrad._solvers.full_batch.problem import Point, Problem

# The usual memory and c₂ (Nocedal and Wright, "Numerical optimization", chapter 7).
_MEMORY, _FLATTENING = 10, 0.9
# M is measured again each time that the steps have doubled, from the first of these if it comes
# from a design matrix, and otherwise from the second, since it then costs more passes.
_FIRST_REFRESH, _FIRST_EQUILIBRATION = 4, 16
# But not while three steps cut the predicted decrease to this part, since M then serves well.
_FAST_CONTRACTION = 0.05
# It has stalled after this many steps that lower neither the objective nor the predicted decrease.
_PATIENCE = 20


class _Memory(NamedTuple):
    moves: Array
    changes: Array
    products: Array
    """T, in the order in which the pairs are stored."""
    scale: Array
    """γ."""
    pairs: Array


class _State(NamedTuple):
    point: Point
    metric: Preconditioner
    memory: _Memory
    decreases: Array
    """What each of the last steps predicted."""
    idle: Array
    steps: Array
    refresh: Array
    """The step at which M is next measured."""


def minimize(
    problem: Problem, point: Point, goal: Callable[[Point], Array], most: Array
) -> tuple[Point, Preconditioner]:
    """Takes at most `most` steps, until the last ones together predict less than `goal(point)`."""
    backend, xp, dtype = problem.backend, problem.xp, problem.loss.form.layout.dtype
    block_cost = preconditioner.block_cost(problem)

    def direction(state: _State) -> Array:
        gradient, (moves, changes, products, scale, _) = state.point.gradient, state.memory
        weights = backend.linalg.solve(products, moves @ gradient.astype(dtype))
        reduced = gradient - weights.astype(dtype) @ changes
        found = scale * state.metric.solve(backend, reduced)
        weights = backend.linalg.solve(products.T, weights - changes @ found.astype(dtype))
        return -found - weights.astype(dtype) @ moves

    def remember(old: _Memory, move: Array, change: Array, scale: Array) -> _Memory:
        slot, root = old.pairs % _MEMORY, xp.sqrt(move @ change)
        moves = backend.overwrite(old.moves, slot, move / root)
        changes = backend.overwrite(old.changes, slot, change / root)
        products = backend.put(old.products, slot, xp.zeros(_MEMORY))
        products = backend.put(products, (slice(None), slot), moves @ changes[slot])
        return _Memory(moves, changes, products, scale, old.pairs + 1)

    def refresh(state: _State) -> _State:
        # As in renting skis, the blocks are bought once the steps have cost a part of their price.
        # But not if, at the recent rate, half that price in steps would end the run.
        earlier, recent = state.decreases[-6:].reshape(2, 3).sum(1)
        lasts = recent * (recent / earlier) ** (block_cost / 6) > goal(state.point)
        worthwhile = state.metric.correlated | (lasts & (4 * state.steps >= block_cost))
        metric = preconditioner.measure(problem, state.point.x, state.metric, worthwhile)
        return state._replace(metric=metric, refresh=2 * state.steps)

    def step(old: _State) -> _State:
        start, move = old.point, direction(old)
        point, length = line_search.search(problem, start, start.x + move, _FLATTENING)
        decrease = -xp.maximum(length, 1) * (start.gradient @ move) / 2
        rounding = line_search.VALUE_ROUNDING * problem.eps * abs(start.value)
        better = (point.value < start.value - rounding) | (decrease < old.decreases.min())
        new = old._replace(
            point=point,
            decreases=xp.append(old.decreases[1:], decrease),
            idle=xp.where(length > 0, xp.where(better, 0, old.idle + 1), _PATIENCE),
            steps=old.steps + 1,
        )
        slow = decrease > _FAST_CONTRACTION * new.decreases[-4]
        new = backend.when((new.steps >= new.refresh) & slow & running(new), refresh, new)
        move, change = point.x - start.x, point.gradient - start.gradient

        def learn(memory: _Memory) -> _Memory:
            scale = (move @ change) / (change @ new.metric.solve(backend, change))
            return remember(memory, move, change, scale)

        return new._replace(memory=backend.when(move @ change > 0, learn, new.memory))

    def running(state: _State) -> Array:
        # While the steps contract quickly, the last one says all. Otherwise a few must agree.
        last = state.decreases[-3:]
        left = xp.where(last[2] < last[1] / 100, last[2], last.sum())
        return (left > goal(state.point)) & (state.idle < _PATIENCE) & (state.steps < most)

    moves, changes = (xp.zeros((_MEMORY, problem.size), dtype) for _ in range(2))
    metric, unknown = preconditioner.measure(problem, point.x), xp.full(_MEMORY, np.inf)
    first = _FIRST_EQUILIBRATION if metric.moments is None else _FIRST_REFRESH
    memory = _Memory(moves, changes, xp.eye(_MEMORY), 1.0, 0)
    state = _State(point, metric, memory, unknown, 0, 0, first)
    state = problem.iterate(running, step, state)
    return state.point, state.metric
