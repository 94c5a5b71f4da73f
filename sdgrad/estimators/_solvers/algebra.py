"""Hessians in blocks, and solving with them.

Coefficients have a row per column and a column per output. Their Hessian is a stack of matrices:
one for each output, or one that all the outputs share, or one that couples them. A batch of fits
has one more axis, between the columns and the outputs.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

TINY = 1e-290  # stands in for zero in a denominator
COLLINEAR = 1e-13  # with less of its variance left, a column is lost in a Gram matrix's rounding
_DISTINCT = 1e-2  # with more of it left, six digits of a Gram matrix are plenty
_BOUND_RIDGE = 1e-12  # makes the bounded problem's matrix definite
_FLAT = 1e-10  # a curvature this far below the preconditioner's is rounding
_NEARBY = 0.1  # the relative change in the rows' curvature over which a Hessian will still do

Operator = Callable[[np.ndarray], np.ndarray]


def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Each fit's inner product, shaped to multiply its coefficients."""
    return np.einsum("i...k,i...k->...", one, other)[..., None]


def centred(coef: np.ndarray) -> np.ndarray:
    """Coefficients that sum to zero over the classes, and give the same probabilities."""
    return coef - coef.mean(axis=-1, keepdims=True)


def softmax_product(chances: np.ndarray, move: np.ndarray) -> np.ndarray:
    """(diag(p) - p pᵀ) move in each row, where the classes lie along the last axis."""
    return chances * (move - np.einsum("...k,...k->...", chances, move)[..., None])


def is_nearby(curvature: np.ndarray, other: np.ndarray, share: float = _NEARBY) -> bool:
    return bool(np.abs(other - curvature).sum() < share * curvature.sum())


def coupling(hessians: np.ndarray, width: int) -> int:
    """How many outputs each matrix covers, given the number of columns."""
    return hessians.shape[1] // width if width else 1


def spread(position: np.ndarray, coupled: int) -> np.ndarray:
    """The rows of a matrix that belong to the columns at `position`."""
    return (position[:, None] * coupled + np.arange(coupled)).ravel()


def restricted(hessians: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return hessians.take(rows, axis=-2).take(rows, axis=-1)


def diagonals(hessians: np.ndarray) -> np.ndarray:
    """A writeable view of each matrix's diagonal."""
    return np.einsum("kii->ki", hessians)


def uncoupled(hessians: np.ndarray, width: int) -> np.ndarray:
    """Each output's own matrix."""
    outputs = coupling(hessians, width)
    if outputs == 1:
        return hessians
    return np.einsum("ikjk->kij", hessians[0].reshape(width, outputs, width, outputs)).copy()


def stacked(coef: np.ndarray, hessians: np.ndarray) -> np.ndarray:
    """Coefficients as a stack of right-hand sides for `hessians`."""
    if hessians.shape[1] > len(coef):
        return coef.reshape(1, -1, 1)
    return coef[None] if len(hessians) == 1 else coef.T[:, :, None]


def unstacked(stack: np.ndarray, like: np.ndarray) -> np.ndarray:
    return stack[0].reshape(like.shape) if len(stack) == 1 else stack[:, :, 0].T


def times(hessians: np.ndarray, coef: np.ndarray) -> np.ndarray:
    return unstacked(hessians @ stacked(coef, hessians), coef)


class Factor:
    """Solves with a stack of Hessians, taking the shortest solution where columns are collinear."""

    def __init__(self, hessians: np.ndarray) -> None:
        self.hessians = hessians
        diagonal = diagonals(hessians)
        self._scales = np.where(diagonal > 0, np.maximum(diagonal, TINY) ** -0.5, 0.0)[:, :, None]
        self._parts = [_factor(unit) for unit in self._scales * hessians * self._scales.mT]

    def solve(self, coef: np.ndarray) -> np.ndarray:
        return unstacked(self.apply(stacked(coef, self.hessians)), coef)

    def apply(self, stack: np.ndarray) -> np.ndarray:
        """Each inverse times its matrix in `stack`."""
        solved = self._scales * stack
        for (matrix, is_root), side in zip(self._parts, solved, strict=True):
            if side.size == 0:
                break
            side[:] = lapack.dpotrs(matrix, side)[0] if is_root else matrix @ side
        return self._scales * solved

    def inverse(self) -> np.ndarray:
        inverses = np.empty_like(self.hessians)
        for (matrix, is_root), inverse in zip(self._parts, inverses, strict=True):
            root = lapack.dtrtri(matrix)[0] if is_root else None
            inverse[:] = matrix if root is None else root @ root.T
        return self._scales * inverses * self._scales.mT

    def step(self, gradient: np.ndarray, coef: np.ndarray, bounded: np.ndarray) -> np.ndarray:
        """The best step in the quadratic model that leaves the `bounded` rows non-negative."""
        step = -self.solve(gradient)
        if not bounded.any():
            return step
        for output in np.flatnonzero(((coef + step)[bounded] < 0).any(axis=0)):
            block = output % len(self.hessians)
            scale = np.where(self._scales[block, :, 0] > 0, self._scales[block, :, 0], 1.0)
            unit = scale[:, None] * self.hessians[block] * scale
            values, vectors = np.linalg.eigh(unit)
            roots = np.sqrt(np.maximum(values, _BOUND_RIDGE))
            side = -(scale * gradient[:, output]) @ vectors / roots
            size = np.abs(side).max() or 1.0  # the solver's tolerance is absolute
            lowest = np.where(bounded, -coef[:, output] / scale / size, -np.inf)
            found = optimize.lsq_linear(
                (vectors * roots).T, side / size, (lowest, np.inf), method="bvls"
            )
            step[:, output] = np.where(found.active_mask, -coef[:, output], found.x * scale * size)
        return step


def conjugate_gradients(
    hessian: Operator, precondition: Operator, side: np.ndarray, tolerance: float, steps: int
) -> np.ndarray:
    """Solves `hessian(step) = side`, until each squared residual has fallen by `tolerance`."""
    step, direction = np.zeros_like(side), precondition(side)
    first = size = dot(side, direction)
    for _ in range(steps):
        product = hessian(direction)
        curvature = dot(direction, product)
        # A fit that is solved is left with rounding, which may lie where nothing curves.
        is_open = (size > tolerance**2 * first) & (curvature > _FLAT * size)
        length = np.where(is_open, size / curvature, 0.0)
        step += length * direction
        side = side - length * product
        guess, before = precondition(side), size
        size = dot(side, guess)
        if not (size > tolerance * first).any():
            break
        direction = guess + np.where(is_open, size / before, 0.0) * direction
    return np.nan_to_num(step, copy=False)


def is_well_conditioned(hessians: np.ndarray) -> bool:
    """Whether each column keeps a fair share of its variance beside those before it."""
    for hessian in hessians:
        root, failed = lapack.dpotrf(hessian)
        if failed or not np.all(root.diagonal() ** 2 > _DISTINCT * hessian.diagonal()):
            return False
    return True


def null_space(hessian: np.ndarray) -> np.ndarray:
    """Unit vectors that span the directions without curvature, of those columns that have any."""
    scale = np.where(hessian.diagonal() > 0, np.maximum(hessian.diagonal(), TINY) ** -0.5, 0.0)
    unit = scale[:, None] * hessian * scale
    if not (unit.size and np.isfinite(unit).all()) or _factor(unit)[1]:
        return np.zeros((len(unit), 0))
    values, vectors = np.linalg.eigh(unit)
    return np.linalg.qr(scale[:, None] * vectors[:, values <= COLLINEAR])[0]


def _factor(unit: np.ndarray) -> tuple[np.ndarray, bool]:
    """The Cholesky factor of a matrix with a unit diagonal, or else its pseudo-inverse."""
    if unit.size == 0 or not np.isfinite(unit).all():
        return np.full_like(unit, np.nan), False
    np.fill_diagonal(unit, 1.0)  # also for a column without curvature, whose scale is zero
    root, failed = lapack.dpotrf(unit)
    if not failed and root.diagonal().min() ** 2 > COLLINEAR:
        return root, True
    values, vectors = np.linalg.eigh(unit)
    kept = values > COLLINEAR
    return vectors[:, kept] / values[kept] @ vectors[:, kept].T, False
