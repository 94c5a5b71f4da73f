"""Comparisons of the user's own loss around Newton's iterations, which see only a model of it.

Before: if the last answer has doubled the new batch's loss, the iterations go back to the start.

After: if they have swapped a group of the support for another by the move d, that stands only if

    q(x + d) + ℓ(x + d) − q(x) − ℓ(x) < −2·√(dᵀSd),

where q is the surrogate, ℓ the batch's loss and S the score covariance. This is a test of Vuong's
type ("Likelihood ratio tests for model selection and non-nested hypotheses", 1989). q counts in
full, since a swap must not win by discounting the rows that speak against it. If the swap fails,
the batch is fitted again on the old support.
"""

from typing import NamedTuple

from sdgrad._solvers.backend import Array
from sdgrad._solvers.streaming_newton import newton, roots
from sdgrad._solvers.streaming_newton.newton import Fit
from sdgrad._solvers.streaming_newton.objective import Objective

# A swap must gain this many standard errors, or near ties would swap back and forth.
_SWAP_DEVIATIONS = 2.0


class Excess(NamedTuple):
    """The objective on the batch, less that at the run's start."""

    before: Array
    """At the last answer, which had not seen these rows."""
    after: Array
    restarted: Array


def _gains(objective: Objective, fit: Fit, change: Array) -> Array:
    move, past = fit.point - objective.origin, objective.past
    variance = roots.square(fit.batch.covariance_root, move) + roots.square(
        past.covariance_root, move
    )
    return change + past.change(move) < -_SWAP_DEVIATIONS * variance**0.5


def fit(objective: Objective, dispersion: Array) -> tuple[Fit, Excess]:
    """`dispersion` is as for `Fit.at`."""
    stream, batch, origin = objective.stream, objective.batch, objective.origin
    backend, xp = stream.backend, stream.xp
    before = batch.differences(origin, origin)[0]
    restarted = ~(before <= batch.rows)
    restart = batch.subspace.reduce(stream.start) * objective.free(objective.first_support())
    first = Fit.at(objective, xp.where(restarted, restart, origin), dispersion)

    def attempt(carry: tuple[Fit, Array, Array, Array]) -> tuple[Fit, Array, Array, Array]:
        start, _, selects, _ = carry
        found = newton.minimize(objective, start, selects)
        after, change = batch.differences(origin, found.point)
        if found.support is None or first.support is None:
            return found, after, selects, selects
        refused = found.support.swapped & ~_gains(objective, found, change)
        again = first._replace(
            support=first.support._replace(weakest=found.support.weakest),
            damping=found.damping._replace(weight=first.damping.weight),
            first_gradient=found.first_gradient,
            passes=found.passes + 1,
        )
        return backend.select(refused, again, found), after, ~refused, ~refused

    carry = first, before, xp.asarray(True), xp.asarray(False)
    if objective.candidates is None:
        found, after, *_ = attempt(carry)
    else:
        found, after, *_ = backend.while_loop(lambda now: ~now[3], attempt, carry)
    return found._replace(passes=found.passes + 2), Excess(before, after, restarted)
