"""A round of streaming Newton, on a working set. With q the quadratic surrogate of the earlier
batches, and ℓ the loss of a new one,

    x ← argmin ω·q + ℓ + penalty        (`newton`, within `safeguards`)
    q ← ω·q + the expansion of ℓ at x   (`surrogate`)

The answer is then tested (`check`, `status`), and the working set renewed (`renewal`). With ω = 1
and no penalty or structure, this is the estimator of Luo and Song, "Renewable estimation and
incremental inference in generalized linear models with streaming data sets", 2020.
"""

from typing import Any, NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array
from sdgrad._solvers.history import Entry, Phase
from sdgrad._solvers.stream import Report, Stream, Usage
from sdgrad._solvers.streaming_newton import renewal, safeguards, status
from sdgrad._solvers.streaming_newton.batch import Batch
from sdgrad._solvers.streaming_newton.check import ScoreTest
from sdgrad._solvers.streaming_newton.estimate import Estimate
from sdgrad._solvers.streaming_newton.newton import Fit
from sdgrad._solvers.streaming_newton.objective import Objective
from sdgrad._solvers.streaming_newton.plan import Plan


class State(NamedTuple):
    estimate: Estimate
    scale: Array
    """The typical loss of a row at the start, or 0 before it is known."""
    dispersion: Array
    """As in `Damping` if the loss has kinks, where it sets the secants' length. Otherwise 0."""
    optimism: Array
    """tr(H⁻¹S), by which the summed loss of the rows behind the answer flatters it."""
    left_out: Array
    """The rows whose loss was not finite."""
    report: Report


def _with_batch(old: Estimate, objective: Objective, fit: Fit, restarted: Array) -> Estimate:
    """The estimate at the new point, with the batch added to its surrogate and innovations."""
    innovation = old.innovation.after(old.past, fit.first_gradient, fit.batch.rows)
    discounted = old.discounted(fit.discount)
    total = discounted.past.moved(fit.point - objective.origin).plus(fit.batch)
    # The surrogate predicts nothing of a coefficient that the last answer lacked.
    innovation = innovation._replace(
        total=innovation.total * objective.free(objective.first_support())
    )
    # After a restart the first gradient was not taken at the last answer, so the test begins anew.
    innovation = objective.stream.backend.select(
        restarted, old.innovation.weighted(0.0), innovation
    )
    return discounted._replace(
        point=objective.batch.subspace.lift(fit.point),
        active=fit.support and fit.support.active,
        past=total,
        innovation=innovation,
    )


class Newton:
    def __init__(self, stream: Stream, plan: Plan) -> None:
        self.plan, self.working_set, self._stream = plan, plan.working_set, stream

    def begin(self, point: Array) -> State:
        zero, estimate = self._stream.xp.zeros(()), Estimate.first(self.working_set, point)
        return State(estimate, zero, zero, zero, zero, Report.unchecked(estimate.point))

    def resumed(self, state: State, stored: dict[str, Any] | None) -> State:
        """With the surrogate of an earlier release's checkpoint, if it had as many coefficients."""
        if stored is None or len(stored["gradient"]) != self.working_set.size:
            return state
        estimate, scale = state.estimate.restored(stored), stored["scale"]
        return state._replace(estimate=estimate, scale=scale, dispersion=stored["dispersion"])

    def running(self, state: State, usage: Usage) -> Array:
        return ~state.report.final & (usage.left() >= self.plan.grain)

    def advance(self, old: State, usage: Usage) -> tuple[State, Usage, Entry]:
        stream, xp, plan, working_set = self._stream, self._stream.xp, self.plan, self.working_set
        subspace = working_set.subspace(old.estimate.members)
        size = plan.batch(usage, old.estimate.past.rows)
        batch = Batch(stream, subspace, usage.drawn, size, plan.capacity, old.scale)
        objective = Objective.of(working_set, old.estimate, batch)
        fit, excess = safeguards.fit(objective, old.dispersion)
        usage = usage.spend(size, fit.passes + 1)  # Drawing the batch takes one more.

        estimate, free = (
            _with_batch(old.estimate, objective, fit, excess.restarted),
            objective.free(fit.support),
        )
        test = ScoreTest.of(
            estimate.past, free, fit.direction.inverse, fit.rounding, stream.kernel_eps
        )
        carried = estimate._replace(innovation=estimate.innovation.weighted(fit.discount))
        carried = carried.discounted(test.discount(estimate.innovation))
        carried, surplus = renewal.renew(working_set, carried, objective, fit)

        evidence = status.Evidence(objective, fit, estimate, test, excess, surplus)
        left_out = old.left_out + batch.left_out
        report = status.report(evidence, carried.point, usage.samples, plan.population)
        report, failed = status.or_failure(evidence, report, old.report, left_out, usage.samples)
        dispersion = xp.where(fit.damping.kinked, fit.damping.dispersion, 0)
        new = State(carried, batch.scale, dispersion, evidence.optimism, left_out, report)
        phase, length = xp.asarray(Phase.REFINE, np.int32), xp.ones_like(size)
        return new, usage, Entry(phase, xp.ones(()), size, length, ~failed)
