"""The status of streaming Newton's answer after a round. It is a success only if the answer is

stationary    the iterations have converged, and the stationarity test of `check` passes;
confirmed     the innovation test of `check` passes, or the fit leaves no residual at all;
complete      no group outside the support is significant by enough to matter;
determined    some row has touched each free coefficient;
no worse      than the start, in the user's own objective on the last batch.
"""

from typing import NamedTuple

import numpy as np

from sdgrad._drivers.result import Status
from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.stream import LEAST_SHARE, TOLERANCE_MARGIN, Report
from sdgrad._solvers.stream_check import CRITICAL
from sdgrad._solvers.streaming_newton import check, roots
from sdgrad._solvers.streaming_newton.check import ScoreTest
from sdgrad._solvers.streaming_newton.estimate import Estimate
from sdgrad._solvers.streaming_newton.newton import Fit
from sdgrad._solvers.streaming_newton.objective import Objective
from sdgrad._solvers.streaming_newton.safeguards import Excess
from sdgrad.oracles._cached import PIECE

# A run fails if over this share of its rows are not finite, beyond a few stray sampler calls.
_MOST_LEFT_OUT, _STRAY_PIECES = 0.02, 3


class Evidence(NamedTuple):
    objective: Objective
    fit: Fit
    estimate: Estimate
    """With the batch, and before its working set is renewed."""
    test: ScoreTest
    excess: Excess
    surplus: Array
    """The largest χ² outside the support, less its critical value."""

    @property
    def optimism(self) -> Array:
        """tr(H⁻¹S), as in Takeuchi's information criterion."""
        return roots.square(self.estimate.past.covariance_root, self.fit.direction.inverse)

    @property
    def full(self) -> Array:
        """Whether the support is as large as it may be."""
        candidates = self.objective.candidates
        return candidates is None or self.estimate.active.sum() >= candidates.sparsity  # type: ignore[union-attr]

    def is_stationary(self) -> Array:
        residual = self.estimate.past.gradient + self.fit.direction.subgradient
        return self.fit.converged & (self.test.statistic(residual) <= self.test.freedom)

    def is_confirmed(self, drawn: Array) -> Array:
        # The test is of the last answer, and says little of one that has left it far behind.
        near = (self.fit.discount >= LEAST_SHARE) & (self.estimate.past.rows >= LEAST_SHARE * drawn)
        return near & self.test.accepts(self.estimate.innovation)

    def is_exact(self) -> Array:
        """Whether there is no noise, and fresh rows have not moved the answer."""
        move, rounding = self.fit.point - self.objective.origin, self.fit.rounding
        still = roots.square(self.estimate.past.hessian_root, move) <= rounding
        exact = (self.objective.past.rows > 0) & still & (self.optimism <= rounding)
        # More rows may yet free a coefficient that a penalty holds at 0.
        return exact & (self.objective.stream.problem.penalty is None)

    def is_complete(self) -> Array:
        candidates, support = self.objective.candidates, self.fit.support
        if candidates is None or support is None:
            return True
        # To matter, a group must cost more than all the noise does, and than the one it would oust.
        bound = candidates.sparsity + self.objective.stream.xp.where(self.full, support.weakest, 0)
        # No fresh row has seen the groups of a swap, and one swap often opens the way to another.
        return ((self.surplus <= bound) | (self.optimism <= self.fit.rounding)) & ~support.swapped

    def is_determined(self) -> Array:
        sizes = map(roots.diagonal, self.estimate.past[:2])
        return ((sum(sizes) > 0) | ~self.objective.free(self.fit.support)).all()

    def is_no_worse(self) -> Array:
        """Noise may favour an optimal start by about the optimism, but cannot double the loss."""
        allowed = CRITICAL**2 * (self.optimism + self.fit.rounding)
        return (self.excess.after <= allowed) & (self.excess.after <= self.fit.batch.rows)

    def beats_start(self) -> Array:
        """Whether the fit gains more on the start than its own optimism."""
        stream, batch, total = self.objective.stream, self.objective.batch, self.estimate.past
        start, point = batch.subspace.reduce(stream.start), self.fit.point
        penalty = total.rows / batch.scale * self.objective.term.change(point, start)
        comparable = (batch.subspace.lift(start) == stream.start).all()
        return ~(comparable & (total.change(start - point) + penalty < self.optimism))

    def meets_tolerance(self, variances: Array) -> Array:
        stream, candidates = self.objective.stream, self.objective.candidates
        if stream.tol is None:
            return False
        error = variances.sum()  # It is NaN, and meets nothing, if a coefficient is undetermined.
        if candidates is not None and self.estimate.active is not None:
            # Each group that there is still room for could be just short of its critical value.
            count = self.estimate.active.sum()
            unseen = (candidates.sparsity - count) * candidates.groups.critical.max()
            error = error * (1 + unseen / stream.xp.maximum(count, 1))
        return TOLERANCE_MARGIN * error**0.5 < stream.tol * algebra.norm(self.fit.point)


def report(found: Evidence, point: Array, drawn: Array, population: int) -> Report:
    """`population` is the size of the data set from which rows are drawn, or 0."""
    objective, total, stream = found.objective, found.estimate.past, found.objective.stream
    xp, exact, no_worse = stream.xp, found.is_exact(), found.is_no_worse()
    success = found.is_stationary() & (found.is_confirmed(drawn) | exact) & no_worse
    success &= found.is_complete() & found.is_determined()

    free, subspace = objective.free(found.fit.support), objective.batch.subspace
    variances = check.variances(total, found.test.inverse, subspace, free, stream.kernel_eps)
    met = success & found.meets_tolerance(variances)
    if population:  # The data set is itself a sample.
        variances = variances * (1 + total.rows**2 / total.squared_weights / population)
    status = xp.where(success, int(Status.NOISE_FLOOR), int(Status.STILL_CONVERGING))
    status = xp.where(met, int(Status.TOLERANCE), status).astype(np.int32)
    # A loader's rows may have had no noise only because the others are yet to come.
    final = met | (success & exact & found.full & (not stream.in_order))

    # The start is returned unless the rows show a better answer.
    answer = stream.backend.select(success & ~met & ~found.beats_start(), stream.start, point)
    better = success | ((found.excess.before <= 0) & no_worse)
    new = Report(answer, xp.sqrt(variances), status, final)
    return stream.backend.select(better, new, Report.unchecked(stream.start))


def or_failure(
    found: Evidence, new: Report, old: Report, left_out: Array, drawn: Array
) -> tuple[Report, Array]:
    """The old answer if the loss has no minimum or is too often not finite, and whether it is."""
    stream, rows = found.objective.stream, found.objective.batch.rows
    not_finite = (left_out > _MOST_LEFT_OUT * drawn + _STRAY_PIECES * PIECE) | (rows == 0)
    # A loss that has fallen this far beyond its size at the start has lost all that one's digits.
    unbounded = found.excess.after < -rows / stream.kernel_eps**2
    failed = not_finite | unbounded | found.fit.concave
    status = stream.xp.where(not_finite, int(Status.NOT_FINITE), int(Status.DIVERGED))
    failure = Report.unchecked(old.answer)._replace(status=status.astype(np.int32), final=failed)
    return stream.backend.select(failed, failure, new), failed
