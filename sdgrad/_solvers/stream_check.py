"""The check of an answer on a stream, where there is no Hessian. Only it gives a success status.

It takes the user's own gradient at the returned point, on K batches that the answer has not seen.
The residual r is their mean plus a subgradient of the penalty or constraint. At the optimum r is
noise, so the answer passes if

    Σ_i r_i² / (var(r_i)·(1 + slack) + rounding_i²)

is within its χ² quantile, and no single coordinate or atom stands out. `slack` allows for the error
of a fit to the rows that were used. With a structure the sum is over the answer's support.

With few coordinates the whole covariance is used, which is Hotelling's T² test. Otherwise the
quantile has Satterthwaite's correction for correlation, and the answer fails where the noise is
strongly correlated, since a flat direction could hide behind it.

Flat directions also hide among small sets of correlated coordinates, so the residual is tested
along two directions d as well: the answer's recent move, and one from `flat_directions`. In any
units, the squared t ratio of ⟨r, d⟩ is at most Hotelling's statistic, to which an allowed error
adds `slack` for each degree of freedom.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _control, _linalg, _random, _tree
from sdgrad._solvers import algebra, flat_directions
from sdgrad._solvers.flat_directions import HELD_OUT, Gradient
from sdgrad._solvers.stages.space import largest_atom
from sdgrad.sparsity import Structure

# A sound answer fails each test once in a thousand runs: this is that normal quantile.
CRITICAL = 3.09
# Batches enough to tell each variance within a fifth, and the fewest that still make a test.
BATCHES, FEWEST_BATCHES = 64, 16
# Alternating sums of the batches give this many draws from the residual's null distribution.
_REPLICATES = FEWEST_BATCHES // 2
# The most coordinates for Hotelling's test, and the batches that it wants and needs for each.
_HOTELLING_SIZE, _WANTED, _NEEDED = 512, 3, 1.5
# tr(C²)/tr(C) of the noise's correlation matrix C may be this large. For white noise it is 1.
_CONCENTRATION = 3.0
# Where noise depends on the state, a bad point inflates its own variances: no error adds more than
# 1 to the statistic for each row. A test that allows over this share of that tells nothing.
_POWER = 0.1
# The answer may be off by this many units in the last place.
ROUNDING = 2.0
# The sum of a gradient and its opposite subgradient is wrong by up to this many such units.
_CANCELLATION = 8.0
# The effect of rounding is measured on a move this many times as long.
_MAGNIFICATION = 1000.0


class Objective(NamedTuple):
    gradient: Gradient
    resolution: float
    """The relative rounding error of the parameters."""
    structure: Structure | None = None
    subgradient: Callable[[jax.Array, jax.Array], jax.Array] | None = None
    """From a point and steps: the subgradient at the point's prox."""
    move: jax.Array | None = None
    """The point less an earlier answer."""
    rows: jax.Array | float = float("inf")
    """In all the batches."""


class Verdict(NamedTuple):
    passed: jax.Array
    """Whether the residual is within its noise."""
    rounded: jax.Array
    """Whether it is within noise and rounding. That suffices only if the iterates stand still."""
    variances: jax.Array
    """Of a batch's gradient."""


class _Moments(NamedTuple):
    mean: jax.Array
    scatter: jax.Array
    """The sums of squared deviations, or for Hotelling's test of their products."""
    replicates: jax.Array
    rounding: jax.Array
    move_scatter: jax.Array
    """The sum of squared deviations of the derivative along the move."""
    failures: jax.Array
    """The batches whose gradient was not finite. Each counts as the mean so far."""


def _uses_covariance(size: int, plain: bool) -> bool:
    return plain and 1 < size <= _HOTELLING_SIZE


def wanted_batches(size: int, plain: bool) -> int:
    """`plain` means that there is no structure, penalty or constraint."""
    return BATCHES + _WANTED * size * _uses_covariance(size, plain)


def chi_square_quantile(freedom: Any, deviations: float) -> Any:
    """By Wilson and Hilferty's cube."""
    freedom = algebra.namespace(freedom).maximum(freedom, 1)
    variance = 2 / (9 * freedom)
    return freedom * (1 - variance + deviations * variance**0.5) ** 3


def _measure(
    objective: Objective,
    point: jax.Array,
    move: jax.Array,
    batches: jax.Array,
    key: jax.Array,
    full: bool,
) -> tuple[_Moments, jax.Array]:
    """Welford's sums, and the gradients' scale by which they were divided to stay in range."""
    signs = jnp.sign(_random.normal(key, point.shape, point.dtype))
    share = min(_MAGNIFICATION * objective.resolution, objective.resolution**0.5)
    moved = point * (1 + share * signs)

    def add(index: jax.Array, carry: tuple[_Moments, jax.Array]) -> tuple[_Moments, jax.Array]:
        (sums, scale), probing = carry, index == batches
        weights = _tree.like(jnp.where(probing, jnp.array([-1, 1]), jnp.array([1, 0])), point)
        found = objective.gradient(index, [point, jnp.where(probing, moved, point)], weights)
        finite = _tree.is_finite(found)
        scale = jnp.where((scale == 0) & finite, _tree.largest(found), scale)
        found = jnp.where(finite, found / _tree.nonzero(scale), jnp.where(probing, 0, sums.mean))
        change = found - sums.mean
        mean = sums.mean + change / _tree.like(index + 1, point)
        product = jnp.outer(change, found - mean) if full else change * (found - mean)
        sign = _tree.like(1 - 2 * (index % 2), point)
        replicates = sums.replicates.at[index // 2 % _REPLICATES].add(sign * found)
        added = _Moments(
            mean,
            sums.scatter + product,
            replicates,
            sums.rounding,
            sums.move_scatter + _tree.dot(change, move) * _tree.dot(found - mean, move),
            sums.failures + _tree.like(~finite, index),
        )
        rounding = jnp.abs(found) * (ROUNDING * objective.resolution / share)
        return _tree.where(probing, sums._replace(rounding=rounding), added), scale

    zeros = jnp.zeros_like(point)
    scatter = jnp.outer(zeros, zeros) if full else zeros
    replicates, zero = jnp.tile(zeros, (_REPLICATES, 1)), jnp.zeros((), point.dtype)
    empty = _Moments(zeros, scatter, replicates, zeros, zero, 0 * batches)
    return jax.lax.fori_loop(0, batches + 1, add, (empty, zero))


def _hotelling(residual: jax.Array, covariance: jax.Array, count: jax.Array) -> jax.Array:
    """Whether T² is within the χ² quantile that has its mean and variance."""
    size, deviations = len(residual), _tree.nonzero(_tree.root(jnp.diag(covariance)))
    jitter = size * jnp.finfo(residual.dtype).eps * jnp.eye(size, dtype=residual.dtype)
    root = _linalg.cholesky(covariance / jnp.outer(deviations, deviations) + jitter)
    white = _linalg.solve_triangular(root, residual / deviations, lower=True)
    inflation = (count - 3) / jnp.maximum(count - size - 4, 1)
    statistic = jnp.sum(white**2) * (count - size - 2) / (count - 1)
    return statistic <= inflation * chi_square_quantile(size / inflation, CRITICAL)


def _student_limit(count: Any) -> jax.Array:
    """The quantile of Student's t, for a mean of so many terms, that matches `CRITICAL`."""
    return _tree.root((count - 1) * jnp.expm1(CRITICAL**2 / (count - 1.5)))


def check(
    objective: Objective, point: jax.Array, batches: jax.Array, slack: jax.Array, key: jax.Array
) -> Verdict:
    """Draws `batches` + 1 batches. Their number is a multiple of `FEWEST_BATCHES`.

    Args:
        slack: the answer's own variance, as a multiple of that of a fit to the check's rows.
    """
    structure, subgradient = objective.structure, objective.subgradient
    full = _uses_covariance(point.size, structure is None and subgradient is None)
    keys, count = [_random.derive(key, index) for index in range(2)], _tree.like(batches, point)
    support = structure and structure.support(point, structure.level, structure.level, 0.0)

    def restrict(vector: jax.Array) -> jax.Array:
        return structure.restrict(support, vector) if structure else vector

    move = jnp.zeros_like(point) if objective.move is None else restrict(objective.move)
    move /= _tree.nonzero(_tree.largest(move))
    sums, scale = _measure(objective, point, move, batches, keys[0], full)
    mean, scatter, draws, rounding, move_scatter, failures = sums
    covariance = scatter * (1 + slack) / (count * (count - 1))
    variances = jnp.diag(covariance) if full else covariance
    deviations, draws = _tree.root(variances), draws * (_REPLICATES * (1 + slack)) ** 0.5 / count

    # The step is short enough that only the answer's own zeros and bounds act on it.
    reach = objective.resolution**0.5 * _tree.nonzero(_tree.largest(point))
    step = reach / _tree.nonzero(jnp.max(jnp.abs(mean) + deviations))

    def residual_of(gradient: jax.Array) -> jax.Array:
        if subgradient is None:
            return gradient
        steps = jnp.full_like(point, step / _tree.nonzero(scale))
        residual = gradient + subgradient(point - step * gradient, steps) / _tree.nonzero(scale)
        # A bound may absorb a gradient that has no noise, and then only rounding is left.
        lost = _CANCELLATION * jnp.finfo(point.dtype).eps * jnp.abs(gradient)
        return jnp.where(jnp.abs(residual) <= lost, 0, residual)

    residuals = jax.lax.map(residual_of, jnp.concatenate([mean[None], mean[None] + draws]))
    residual, units = residuals[0], _tree.nonzero(deviations)[None]
    nulls = jax.lax.map(restrict, (residuals[1:] - residuals[:1]) / units)
    products = _tree.matmul(nulls, nulls.T)
    trace, noisy = jnp.trace(products), jnp.sum(variances > 0, dtype=point.dtype)
    freedom = noisy * trace / _tree.nonzero(jnp.sum((draws / units) ** 2))
    signs = jnp.sign(_random.normal(keys[1], point.shape, point.dtype))
    if structure is not None:  # Too few draws fall in a small support to count it that way.
        freedom = jnp.sum(restrict(jnp.where(variances > 0, signs, 0)) ** 2)
    overlap = (jnp.sum(products**2) - jnp.sum(jnp.diag(products) ** 2)) / (_REPLICATES - 1)
    concentration = jnp.maximum(freedom * _REPLICATES * overlap / _tree.nonzero(trace**2), 1)
    noise = jnp.where(variances > 0, _random.normal(keys[1], point.shape, point.dtype), 0)
    outstanding = largest_atom(structure, noise) + CRITICAL
    # Nothing is known of a coordinate that no row has touched, unless the whole loss is flat.
    untouched = (mean == 0) & (variances == 0)
    informed = (structure is not None) | ~jnp.any(untouched) | jnp.all(untouched)
    informed &= failures * FEWEST_BATCHES <= batches

    uses_hotelling = full & (count >= _NEEDED * point.size + _REPLICATES)

    def passes(allowance: jax.Array) -> Any:
        errors = jnp.hypot(deviations, allowance)
        ratios = residual / jnp.maximum(errors, jnp.finfo(point.dtype).eps ** 2)
        # Student's ratios, brought to the normal scale.
        scores = jnp.sign(ratios) * jnp.sqrt((count - 1.5) * jnp.log1p(ratios**2 / (count - 1)))
        bound = concentration * chi_square_quantile(freedom / concentration, CRITICAL)
        passed = (jnp.sum(restrict(scores) ** 2) <= bound) & (concentration <= _CONCENTRATION)
        if full:
            exact = _hotelling(residual, covariance + jnp.diag(allowance**2), count)
            passed = jnp.where(uses_hotelling, exact, passed)
        error = _tree.root(move_scatter / (count * (count - 1))) + _tree.norm(allowance * move)
        limit = _student_limit(count) + _tree.root(slack * freedom)
        passed &= jnp.abs(_tree.dot(residual, move)) <= limit * error
        return passed & (largest_atom(structure, scores) <= outstanding) & informed

    # One probe may miss a coordinate's rounding by chance, so each gets at least the mean share.
    shared = jnp.sum(rounding * jnp.abs(point)) / _tree.nonzero(
        jnp.sum(deviations * jnp.abs(point))
    )
    rounding = jnp.maximum(rounding, shared * deviations)
    allowances = jnp.stack([0 * rounding, rounding])
    passed, rounded = jax.lax.map(passes, allowances)
    size = freedom if structure is None else jnp.sum(restrict(signs) ** 2)
    powerful = (1 + slack) * chi_square_quantile(size, CRITICAL) - size <= _POWER * objective.rows
    verdicts = jnp.stack([passed & powerful, passed | rounded])

    def along_flat_direction(verdicts: jax.Array) -> jax.Array:
        direction, slopes = flat_directions.derivatives(
            lambda *arguments: objective.gradient(*arguments) / _tree.nonzero(scale),
            point,
            residual - mean,
            deviations,
            lambda vector: restrict(jnp.where((residual != 0) & (variances > 0), vector, 0)),
            batches,
            objective.resolution,
        )
        errors = jnp.std(slopes, ddof=1) / HELD_OUT**0.5
        errors += jnp.linalg.norm(allowances * direction[None], axis=1)
        # An allowed error is at most this share of the residual that the direction came from.
        share = slack / (1 + slack)
        limit = _student_limit(HELD_OUT) + _tree.root(share * slack * freedom * HELD_OUT / count)
        return verdicts & (jnp.mean(slopes) <= limit * errors)

    wanted = verdicts.any() & (batches > HELD_OUT) & ~uses_hotelling
    passed, rounded = _control.when(wanted, along_flat_direction, verdicts)
    return Verdict(passed, rounded, variances * count / (1 + slack) * scale**2)
