"""Whether rows that the answer had not seen can tell it from the optimum, and its error bars."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._solvers.stream_check import chi_square_quantile as quantile
from sdgrad._solvers.streaming_newton import summary
from sdgrad._solvers.streaming_newton.summary import Summary
from sdgrad._solvers.streaming_newton.working_set import Span
from sdgrad._tree import matmul

# Normal quantiles. A sound answer fails the certificate once in a thousand runs. The past is
# discounted on far stronger evidence, since it is tested after every batch.
CERTAIN, DAMNING = 3.09, 4.5
# A certified answer rests on at least this share of the rows drawn.
LEAST_SHARE = 0.2
# `tol` must cover this many times the estimated root-mean-square error.
TOLERANCE_MARGIN = 2.0
# The test sees directions down to eps^FLAT of their coordinates' variance: flatter than a step can
# follow, so that an answer which has stalled along one is not certified.
FLAT = 1.6
# A coefficient is not determined if damping, and not the data, sets this share of its variance.
UNDETERMINED = 0.1


class Audit(NamedTuple):
    """How each batch's gradient differed from what the past predicted, before it was fitted.

    If the past is sound these differences are uncorrelated with mean zero, under constraints too.
    Later batches weigh more, so their sum tests the recent answers with about half of all rows.
    """

    surprise: jax.Array
    rows: jax.Array
    """The variance of `surprise`, as a multiple of one row's."""

    def after(self, past: Summary, gradient: jax.Array, rows: jax.Array) -> "Audit":
        share, memory = rows / jnp.maximum(past.rows, 1), past.rows / (past.rows + rows)
        added = Audit(
            memory * self.surprise + gradient - share * past.gradient,
            memory**2 * self.rows + rows * (1 + share),
        )
        return _tree.where(past.rows > 0, added, _tree.zeros(self))

    def of_slots(self, noise: jax.Array, slots: jax.Array) -> "Audit":
        """Gives other slots their regression on these. A 0 would look odd beside a near twin."""
        frame, own = whitener(noise, slots), jnp.where(slots, self.surprise, 0)
        implied = matmul(matmul(matmul(noise, frame), matmul(own, frame)), noise)
        return self._replace(surprise=jnp.where(slots, own, implied))

    def weighted(self, weight: jax.Array) -> "Audit":
        return Audit(weight * self.surprise, weight**2 * self.rows)

    def verdict(
        self, total: Summary, noise: jax.Array, inverse: jax.Array, rounding: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Whether the test passes, and the past's due weight. `noise` is a `whitener`."""
        statistic, freedom = score_test(self.surprise, noise, inverse, rounding)
        statistic *= total.rows / _tree.nonzero(self.rows)
        bias = (statistic / freedom - 1) / _tree.nonzero(self.rows)
        weight = jnp.where(statistic > quantile(freedom, DAMNING), 1 / (1 + total.rows * bias), 1)
        return (self.rows > 0) & (statistic <= quantile(freedom, CERTAIN)), weight


def whitener(noise: jax.Array, free: jax.Array) -> jax.Array:
    """The inverse root of a covariance, on the `free` slots that have any."""
    free &= summary.widths(noise) > 0
    return summary.inverse(summary.metric(free, noise, flat=FLAT), free)


def score_test(
    gradient: jax.Array, noise: jax.Array, inverse: jax.Array, rounding: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A gradient's χ² against a `whitener`, and its degrees of freedom.

    It is 0 if the step that it calls for is within rounding, which repeats in every batch.
    """
    statistic = jnp.where(
        summary.square(inverse.T, gradient) <= rounding, 0, summary.square(noise.T, gradient)
    )
    return statistic, jnp.maximum(jnp.sum(jnp.diag(noise) != 0, dtype=noise.dtype), 1)


def variances(total: Summary, inverse: jax.Array, span: Span, free: jax.Array) -> jax.Array:
    """The sandwich for each coordinate: NaN if the data do not determine it."""
    diagonal, lift = summary.widths(total.curvature), jax.vmap(span.lift)
    covariance = matmul(inverse, inverse.T)

    def by_coordinate(root: jax.Array) -> jax.Array:
        if span.turns is None:
            return span.lift(jnp.sum(root**2, axis=0))
        return jnp.sum(lift(root) ** 2, axis=0)

    # Through the whitened noise, so that no product has the whole condition number.
    sandwich = by_coordinate(matmul(matmul(total.noise, inverse), inverse.T))
    damped = by_coordinate(summary.damping_floor(diagonal)[:, None] * covariance)
    untouched = span.lift(_tree.like(free & (diagonal == 0), diagonal)) != 0
    return jnp.where(
        untouched | (damped > UNDETERMINED * by_coordinate(inverse.T)), jnp.nan, sandwich
    )
