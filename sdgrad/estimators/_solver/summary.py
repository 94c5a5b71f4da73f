"""What a stream remembers of its rows: their loss as a quadratic on the working set."""

from typing import NamedTuple

import numpy as np

from sdgrad.estimators._matrix.columns import INTERCEPT, Scales
from sdgrad.estimators._solver import algebra


class Summary(NamedTuple):
    """The quadratic with this gradient and these Hessians at `point`."""

    scales: Scales
    point: np.ndarray
    gradient: np.ndarray
    hessians: np.ndarray
    scatter: np.ndarray  # the covariance of the gradient, laid out like a Hessian
    observations: float

    def gradient_at(self, coef: np.ndarray) -> np.ndarray:
        return self.gradient + algebra.times(self.hessians, coef - self.point)

    def discounted(self, share: float) -> "Summary":
        """As if only a share of the rows had been seen."""
        sums = share * self.gradient, share * self.hessians, share * self.scatter
        return Summary(self.scales, self.point, *sums, share * self.observations)

    def restricted(self, position: np.ndarray) -> "Summary":
        """On some of the columns, with the others' coefficients at zero. This is exact."""
        point = np.zeros_like(self.point)
        point[position] = self.point[position]
        rows = algebra.spread(position, algebra.coupling(self.hessians, len(point)))
        return Summary(
            self.scales.at(position),
            point[position],
            self.gradient_at(point)[position],
            algebra.restricted(self.hessians, rows),
            algebra.restricted(self.scatter, rows),
            self.observations,
        )

    def widened(
        self, scales: Scales, hessians: np.ndarray, presence: np.ndarray, rest: np.ndarray
    ) -> "Summary":
        """On the columns of `scales`, which begin with its own.

        In the past, its own columns stood in for the newcomers as far as they resemble them.
        That is read from the `hessians` of new rows, and holds for the share `presence` of the
        past in which each newcomer varied. Before that it was constant, at `rest`.
        """
        old, width = len(self.point), scales.columns.size
        summary = self
        if algebra.coupling(hessians, width) == 1:
            summary = summary._replace(
                hessians=algebra.uncoupled(self.hessians, old),
                scatter=algebra.uncoupled(self.scatter, old),
            )
        if width == old:
            return summary
        coupled = algebra.coupling(hessians, width)
        edge = old * coupled
        likeness = algebra.Factor(hessians[:, :edge, :edge]).apply(hessians[:, :edge, edge:])
        likeness *= presence.repeat(coupled)
        if old and scales.columns[0] == INTERCEPT:
            absent = (1 - presence) * (rest - scales.offset[old:]) * scales.inverse_scale[old:]
            likeness[:, :coupled] += np.kron(absent, np.eye(coupled))

        def bordered(matrices: np.ndarray) -> np.ndarray:
            side = matrices @ likeness
            return np.block([[matrices, side], [side.mT, likeness.mT @ side]])

        zeros = np.zeros((width - old, self.point.shape[1]))
        pull = likeness.mT @ algebra.stacked(self.gradient, summary.hessians) if old else None
        return Summary(
            scales,
            np.vstack([self.point, zeros]),
            np.vstack([self.gradient, zeros if pull is None else algebra.unstacked(pull, zeros)]),
            bordered(summary.hessians),
            bordered(summary.scatter),
            self.observations,
        )
