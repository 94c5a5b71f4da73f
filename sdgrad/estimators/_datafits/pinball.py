"""The exact minimiser of the pinball loss, and the density that its standard errors need.

Minimising Σ wᵢ ρ(rᵢ - aᵢᵀs) over a step s is dual to the linear program

    maximise rᵀz  subject to  Aᵀz = 0  and  wᵢ(τ - 1) ≤ zᵢ ≤ wᵢτ.

It is solved by the Frisch–Newton interior-point method, on the rows near the current fit. See
Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise" (1997), and for the density,
Koenker, "Quantile Regression" (2005), section 3.4.
"""

import numpy as np
from scipy import linalg, special

from sdgrad.estimators._design.columns import Columns

_NEAR = 50  # rows for each coefficient that the linear program sees at first
_GAP, _FAILED = 1e-13, 1e-6  # mean duality gaps, in units of the usual residual
_ITERATIONS = 100  # the method takes 10 to 40
_TO_BOUNDARY = 0.9995  # the share of the longest feasible step that is taken
_RIDGE = 1e-14  # for collinear columns
_AT_BOUND = 1e-7  # of the usual residual
_POOLED = 2  # rows for each coefficient: the weight of the mean density against the window's
_Z = float(special.ndtri(0.975))


def exact_step(
    columns: Columns, residual: np.ndarray, weights: np.ndarray, quantile: float, room: np.ndarray
) -> np.ndarray:
    """The optimal change in the coefficients, of which number j may fall by at most `room[j]`."""
    order = np.flatnonzero(weights)
    order, count = order[np.argsort(np.abs(residual[order]))], _NEAR * room.size
    weights, bounded = weights / np.median(weights[order]), np.isfinite(room)
    # A bound is one more row, whose loss is too steep on one side for any gain to pay for it.
    steep = 2 * columns.magnitudes(weights)[bounded] + 1
    while True:
        near, far = order[:count], order[count:]
        unit = np.median(np.abs(residual[near])) or 1.0
        # The far rows on each side are merged into one, which is exact if none changes its side.
        sides = np.zeros((weights.size, 2))
        sides[far, (residual[far] < 0).astype(int)] = weights[far]
        sides = sides[:, sides.any(axis=0)]
        masses = np.append(weights[near], totals := sides.sum(axis=0))
        merged = columns.products(sides / totals).T
        step = unit * _interior_point(
            np.vstack([columns.take(near), merged, np.eye(room.size)[bounded]]),
            np.concatenate([residual[near], residual @ sides / totals, -room[bounded]]) / unit,
            np.append(masses * (quantile - 1), np.zeros(steep.size)),
            np.append(masses * quantile, steep),
        )
        step = np.where(step + room < _AT_BOUND * unit, -room, step)
        moved = residual - columns.times(step[:, None])[:, 0]
        if not np.any(np.where(residual < 0, -moved, moved)[far] < -_AT_BOUND * unit):
            return step
        count *= 2


def _interior_point(A: np.ndarray, r: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Mehrotra's predictor and corrector. The step is the multiplier of Aᵀz = 0."""
    step, z = np.zeros(A.shape[1]), np.where(low < 0, 0.0, 1 / 2)
    # The distances of z from its two bounds, and their multipliers, the residual's two parts.
    slack, part = np.array([z - low, high - z]), np.maximum([-r, r], 0.0) + 1
    signs = np.array([[1.0], [-1.0]])
    for _ in range(_ITERATIONS):
        if (gap := np.mean(slack * part)) < _GAP:
            break
        weights = 1 / (part / slack).sum(axis=0)
        scaled = A * np.sqrt(weights)[:, None]
        gram = scaled.T @ scaled
        gram[np.diag_indices_from(gram)] = gram.diagonal() * (1 + _RIDGE) + _RIDGE * weights.min()
        try:
            factor = linalg.cho_factor(gram)
        except (linalg.LinAlgError, ValueError):  # the weights now span more than float64 can hold
            break
        misfit, target = r - A @ step + part[0] - part[1], -slack * part
        for corrects in (False, True):
            side = misfit + (signs * target / slack).sum(axis=0)
            move = linalg.cho_solve(factor, A.T @ (weights * side + low + slack[0]))
            slack_move = signs * (weights * (side - A @ move))
            part_move = (target - part * slack_move) / slack
            primal, dual = _longest(slack, slack_move), _longest(part, part_move)
            if not corrects:
                left = np.mean((slack + primal * slack_move) * (part + dual * part_move))
                target = target + gap * (left / gap) ** 3 - slack_move * part_move
        step, slack, part = step + dual * move, slack + primal * slack_move, part + dual * part_move
    if not gap < _FAILED:
        raise ValueError("The quantile fit failed to converge. Try loss='huber'.")
    return step


def _longest(values: np.ndarray, move: np.ndarray) -> float:
    return _TO_BOUNDARY / max(float((-move / values).max()), _TO_BOUNDARY)


def densities(
    residual: np.ndarray, copies: np.ndarray, quantile: float, size: int
) -> np.ndarray | None:
    """Each row's density at its quantile, from the exact fit of `size` coefficients.

    It is Powell's estimate, in a window that holds the share of the residuals that Hall and
    Sheather recommend. Returns None if those residuals are tied.
    """
    count, normal = copies.sum(), special.ndtri(quantile)
    height = np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi)
    half = max((count * _Z) ** (2 / 3) * (1.5 * height**2 / (2 * normal**2 + 1)) ** (1 / 3), 1)
    # The fit passes through `size` rows, about half of which it has drawn into the window.
    order = np.flatnonzero(copies)
    order = order[np.argsort(np.abs(residual[order]), kind="stable")]
    inside, width = np.zeros(residual.size), 0.0
    free = order[size:]
    for side in (free[residual[free] > 0], free[residual[free] <= 0]):
        side = side[: copies[side].cumsum().searchsorted(half) + 1]
        inside[side] = 1.0
        width += np.abs(residual[side]).max(initial=0.0)
    if width <= _AT_BOUND * np.abs(residual[order]).mean():
        return None
    # Few rows cannot show how the density varies with the features, so it is shrunk to its mean.
    seen = copies @ inside
    pooled = _POOLED * size / (_POOLED * size + seen)
    density = ((1 - pooled) * inside + pooled * seen / count) * (1 + size / 2 / seen) / width
    # The width is itself an estimate, for which Student's quantile allows.
    return density * _Z / special.stdtrit(seen, 0.975)
