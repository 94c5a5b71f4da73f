"""The line search and the conjugate gradients that every Newton method here uses.

Both work on a batch of independent problems. Coefficients have three axes: columns, problems and
outputs. See Nocedal and Wright, "Numerical Optimization" (2006), algorithms 3.1 and 5.3.
"""

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]

_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the gradient promises
_HALVINGS = 60  # these take a step below the rounding of the coefficients
_FLAT = 1e-10  # a curvature this far below the preconditioner's is rounding


def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Each problem's inner product, shaped to multiply its coefficients."""
    return np.einsum("ilk,ilk->l", one, other)[:, None]


def line_search(decrease: Operator, promised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's step length by Armijo's rule, or zero if none helps, and its `decrease`.

    `promised` is the decrease at unit length if the objective were linear.
    """
    length = np.ones_like(promised)
    for _ in range(_HALVINGS):
        found = decrease(length)
        if (enough := found >= _SUFFICIENT * length * promised).all():
            break
        length = np.where(enough, length, length / 2)
    return length * enough, np.where(enough, found, 0.0)


def conjugate_gradients(
    hessian: Operator, precondition: Operator, side: np.ndarray, tolerance: float, steps: int
) -> np.ndarray:
    """Solves `hessian(step) = side`, until each squared residual has fallen by `tolerance`."""
    step, direction = np.zeros_like(side), precondition(side)
    first = size = dot(side, direction)
    for _ in range(steps):
        product = hessian(direction)
        curvature = dot(direction, product)
        # A problem that is solved is left with rounding, which may lie where nothing curves.
        is_open = (size > tolerance**2 * first) & (curvature > _FLAT * size)
        length = np.where(is_open, size / curvature, 0.0)
        step += length * direction
        side = side - length * product
        guess, before = precondition(side), size
        size = dot(side, guess)
        if (size <= tolerance * first).all():
            break
        direction = guess + np.where(is_open, size / before, 0.0) * direction
    return step


def softmax_product(chances: np.ndarray, move: np.ndarray) -> np.ndarray:
    """(diag(p) - p pᵀ) move in each row, where the classes lie along the last axis."""
    return chances * (move - np.einsum("...k,...k->...", chances, move)[..., None])
