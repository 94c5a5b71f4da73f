"""Preconditioned conjugate gradients for Newton's system on a face.

With J the Jacobian of the prox at steps t, the system S·y = r has

    S = J·H·J + J·(I − J)/t,

whose second part is the curvature of the penalty or the constraint. Each step is

    α = rᵀM⁻¹r / dᵀSd,   y ← y + α·d,   r ← r − α·S·d,   d ← M⁻¹r + β·d,

where β is the ratio of the new rᵀM⁻¹r to the old (Hestenes and Stiefel, 1952).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array, Backend

Operator = Callable[[Array], Array]


class State(NamedTuple):
    solution: Array
    residual: Array
    preconditioned: Array
    direction: Array
    square: Array
    """rᵀM⁻¹r."""
    decrement: Array
    """½·yᵀSy, or infinity once a direction has shown no positive curvature."""
    flattest: Array
    """The least preconditioned curvature along any direction so far, and at most 1.

    The preconditioned curvatures average about 1, so the least is no larger, even if the first
    directions are all steep."""
    steps: Array


class System(NamedTuple):
    hessian: Operator
    jacobian: Operator
    steps: Array
    precondition: Operator

    def solve(self, backend: Backend, residual: Array, running: Callable[[State], Array]) -> State:
        """`residual` is in the range of J."""
        xp = backend.xp

        def step(old: State) -> State:
            free = self.jacobian(old.direction)
            product = self.jacobian(self.hessian(free) + (old.direction - free) / self.steps)
            length = old.square / (old.direction @ product)
            residual = old.residual - length * product
            preconditioned = self.jacobian(self.precondition(residual))
            square = residual @ preconditioned
            return State(
                solution=old.solution + length * old.direction,
                residual=residual,
                preconditioned=preconditioned,
                direction=preconditioned + square / old.square * old.direction,
                square=square,
                decrement=xp.where(length > 0, old.decrement + length * old.square / 2, np.inf),
                flattest=xp.minimum(old.flattest, 1 / length),
                steps=old.steps + 1,
            )

        first = self.jacobian(self.precondition(residual))
        state = State(0 * residual, residual, first, first, residual @ first, 0.0, 1.0, 0)
        return backend.while_loop(lambda now: (now.square > 0) & running(now), step, state)
