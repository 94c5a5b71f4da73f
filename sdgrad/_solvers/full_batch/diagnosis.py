"""Why a direct call on arrays ended as it did, and the remedy."""

import numpy as np

from sdgrad._drivers.result import Status
from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch.rounds import Outcome


def cause(outcome: Outcome, status: Array) -> str | None:
    """None if the status's own message says all that is known."""
    point, verdict = outcome.point, outcome.verdict
    if status == Status.NOT_FINITE and np.isfinite(point.value):
        return (
            "failed: the loss is finite, but its gradient has a NaN or an infinity; start away "
            "from a root or a power of 0, and mask NaNs before they meet the parameters"
        )
    if status == Status.NOT_FINITE:
        return (
            "failed: the loss is a NaN or an infinity; remove those from the data, and start "
            "inside the loss's domain"
        )
    if verdict.vanished and status != Status.DIVERGED:
        return (
            "reached a loss of about 0 that larger coefficients keep, as when classes are "
            "separable; add a ridge to determine them"
        )
    if status == Status.STALLED and verdict.runaway:
        return (
            "stalled where the matrix has grown large on entries that no row sees; lower the "
            "rank, or add a ridge with penalty=sdgrad.penalties.l2(weight)"
        )
    if status == Status.STALLED and verdict.tolerance < verdict.gap < np.inf:
        return (
            f"stalled an estimated {verdict.gap:.1e} above the optimum, where "
            f"{verdict.tolerance:.1e} would pass; centre and scale the columns or use float64, and "
            "pass any nonsmooth function of the parameters as a penalty"
        )
    if status == Status.STALLED and verdict.tolerance < verdict.gap:
        return (
            "stalled where the loss has no positive curvature; check that it is convex, and write "
            "its kinks with abs, max, where or a norm"
        )
    return None
