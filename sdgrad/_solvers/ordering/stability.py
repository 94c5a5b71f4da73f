"""Score tests of an answer on the segments of a stream.

With ḡⱼ the mean gradient at the answer w of the nⱼ rows in segment j, they are:

    stability   is ḡ the same before and after each cut, and in each segment as in the others?
    optimality  is Σ nⱼ·ḡⱼ zero?

The first holds for shuffled rows at any w, whatever the constraints. Each is a t-test on every
coordinate, with Bonferroni's correction. ḡⱼ comes from a sample of the segment's rows. Where the
mean gradient of all of them is known at another point a, that is a control variate, as in SVRG:

    ḡⱼ ≈ mean over the sample of (g(w) − g(a)) + mean over all rows of g(a).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from sdgrad._drivers.hosts import Hosts
from sdgrad._solvers.stream import LEAST_SHARE

# The tests' sizes. Shuffled rows fail the first as rarely as they fail the solver's own test. The
# second is made only once the rows are known to drift, so it gives less benefit of the doubt.
_STABILITY, _OPTIMALITY = 1e-3, 1e-2
# So many of the answer's are also tested net of each other, if each has 8 groups to estimate that.
_ADJUSTED, _GROUPS_PER_ADJUSTED = 256, 8
_RIDGE = 1e-6  # Keeps that from magnifying float32's rounding beyond a tenth of the noise.
# A variance is trusted for the rows outside the sample if it has so many degrees of freedom.
_TRUSTED = 30


class Scores(NamedTuple):
    """A segment's gradients, in the coordinates that are tested. Rows are the sample's groups."""

    rows: int
    at_answer: np.ndarray
    rounding: np.ndarray
    """Their change when the answer is moved by its rounding."""
    at_anchor: np.ndarray
    all_at_anchor: np.ndarray
    summed_groups: float
    """The rows behind that mean, in groups; 0 without an anchor."""

    def extended(self, columns: np.ndarray, matrix: np.ndarray) -> "Scores":
        """With linear combinations of some coordinates added."""
        arrays = (np.concatenate([x, x[..., columns] @ matrix], -1) for x in self[1:5])
        return Scores._make([self.rows, *arrays, self.summed_groups])


class Verdict(NamedTuple):
    stable: bool
    optimal: bool
    stationary: bool
    """Optimality in the free coordinates alone, for an answer that rests on part of the rows."""


def _summed(hosts: Hosts, *arrays: Any) -> list[Any]:
    return [sum(each) for each in zip(*hosts.share(arrays), strict=True)]


def _adjustment(
    groups: np.ndarray, columns: np.ndarray, hosts: Hosts
) -> tuple[np.ndarray, np.ndarray]:
    """Some of `columns`, and a matrix that takes each net of its regression on the others.

    Without it, a drifting slope hides behind the intercept if its column has a large mean.
    """
    (count,) = _summed(hosts, len(groups))
    columns = columns[: min(_ADJUSTED, count // _GROUPS_PER_ADJUSTED)]
    (gram,) = _summed(hosts, groups[:, columns].T @ groups[:, columns])
    scales = np.diag(gram) ** -0.5
    inverse = np.linalg.inv(scales[:, None] * gram * scales + _RIDGE * np.eye(len(columns)))
    return columns, scales[:, None] * inverse


def _freedom(groups: np.ndarray, hosts: Hosts) -> np.ndarray:
    """Satterthwaite's degrees of freedom for each coordinate's variance: few, if it is rare."""
    squares = groups**2
    second, fourth = _summed(hosts, squares.sum(0), (squares**2).sum(0))
    return np.nan_to_num(second**2 / fourth)


def _estimate(scores: Scores, pooled: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """A segment's summed gradient, its variance, and its squared rounding for each row."""
    here, before, count = scores.at_answer, scores.at_anchor, len(scores.at_answer)
    # A sample may by chance have no rare event, so its variance counts as at least the usual.
    mean, variance = here.mean(0), np.maximum(here.var(0, ddof=1), pooled) / count
    if scores.summed_groups:
        controlled = (here - before).var(0, ddof=1) / count
        controlled += np.maximum(before.var(0, ddof=1), pooled) / scores.summed_groups
        better = trusted & (controlled < variance)
        mean = np.where(better, (here - before).mean(0) + scores.all_at_anchor, mean)
        variance = np.where(better, controlled, variance)
    rounding = scores.rounding.mean(0) ** 2 + scores.rounding.var(0) / count
    return scores.rows * np.stack([np.ones_like(mean), mean, scores.rows * variance, rounding])


def score_tests(
    segments: list[Scores | None], active: np.ndarray, free: np.ndarray, size: int, hosts: Hosts
) -> Verdict:
    """Tests the segments of every host's shard, pooled by their place in the stream.

    Args:
        active: marks the coordinates that are part of the answer.
        free: marks those of them whose gradient must vanish.
        size: the number of coordinates from which those in `segments` were chosen.
    """
    found = {place: scores for place, scores in enumerate(segments) if scores is not None}

    def stacked(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(arrays) if arrays else np.zeros((0, len(active)))

    groups = stacked([scores.at_answer for scores in found.values()])
    groups -= groups.sum(0) / max(len(groups), 1)
    within = stacked([x.at_answer - x.at_answer.mean(0) for x in found.values()])
    freedom, (squares,) = _freedom(groups, hosts), _summed(hosts, (within**2).sum(0))
    usable = np.flatnonzero(active & (freedom >= _TRUSTED) & (squares > 0))
    columns, matrix = _adjustment(within, usable, hosts)
    free = np.append(free, np.full(len(columns), free[columns].all()))
    freedom = np.append(freedom, _freedom(groups[:, columns] @ matrix, hosts))
    squares = np.append((within**2).sum(0), ((within[:, columns] @ matrix) ** 2).sum(0))
    pooled = squares / max(len(within) - len(found), 1)

    table = np.zeros((max(hosts.share(len(segments))), 4, len(freedom)))
    for place, scores in found.items():
        table[place] = _estimate(scores.extended(columns, matrix), pooled, freedom >= _TRUSTED)
    (table,) = _summed(hosts, table)
    whole = table.sum(0)

    def passes(means: np.ndarray, variances: np.ndarray, level: float) -> bool:
        ratios = np.nan_to_num(np.abs(means) / np.sqrt(variances + whole[3] / whole[0]))
        chances = 2 * scipy.special.stdtr(np.maximum(freedom, 1), -ratios.max(0))
        return bool(chances.min() * len(means) * (size + 1 + len(columns)) > level)

    inside = np.concatenate([table, np.cumsum(table, 0)[1:-1]]).swapaxes(0, 1)
    outside = whole[:, None] - inside
    contrasts = inside[1] / inside[0] - outside[1] / outside[0]
    variances = inside[2] / inside[0] ** 2 + outside[2] / outside[0] ** 2
    stable = passes(np.where(inside[0] * outside[0] > 0, contrasts, 0), variances, _STABILITY)
    mean, variance = whole[1:2] / whole[0], whole[2:3] / whole[0] ** 2
    stationary = passes(np.where(free, mean, 0), variance / LEAST_SHARE, _STABILITY)
    return Verdict(stable, passes(mean, variance, _OPTIMALITY), stationary)
