"""Choosing the support within the working set, by backward elimination on the quadratic model.

Let b be the model's minimum and C = H⁻¹. Setting a group j of coefficients to zero and refitting
the others raises the model by half of the Wald statistic

    Wⱼ = bⱼᵀ·Cⱼⱼ⁻¹·bⱼ.

A group is significant if Wⱼ exceeds a χ² quantile times its dispersion, which is its sandwich
variance over Cⱼⱼ, and σ² in least squares. The weakest group is removed until all are significant
and few enough remain. Each removal updates b and C by the sweep operator (Goodnight, "A tutorial on
the SWEEP operator", 1979), here applied to a root B of C = B·Bᵀ.
"""

from typing import NamedTuple

import numpy as np

from sdgrad._solvers import algebra
from sdgrad._solvers.algebra import nonzero
from sdgrad._solvers.backend import Array
from sdgrad._solvers.streaming_newton import roots
from sdgrad._solvers.streaming_newton.direction import Model
from sdgrad._solvers.streaming_newton.working_set import Groups

# A new group's own dispersion is believed only within this factor of the average. It rests on few
# rows, and before the group is fitted those hold its signal too.
DISPERSION_RANGE = 4.0


class Support(NamedTuple):
    active: Array
    """For each group of the working set."""
    swapped: Array
    """Whether a significant group of the last answer has lost its place to a better one."""
    weakest: Array
    """The least χ² among the active groups."""


class Candidates(NamedTuple):
    groups: Groups
    sparsity: int
    previous: Array
    """The groups that are active in the last answer."""
    screened: Array
    """Those that were significant on earlier rows, and so face only a single test on these."""
    signs: tuple[Array, Array] | None
    """Whether the bounds allow each coefficient to be negative, and to be positive."""


def _wald(inverse: Array, optimum: Array, places: Array, eps: float) -> Array:
    xp, rows, values = algebra.namespace(optimum), inverse[places], optimum[places]
    variances = nonzero((rows**2).sum(2))
    if places.shape[1] == 1:
        return (values**2 / variances)[:, 0]
    # A group's columns may be collinear with the intercept, so its block needs a jitter.
    rows, values = rows / xp.sqrt(variances)[..., None], values / xp.sqrt(variances)
    blocks = rows @ rows.mT + places.shape[1] * eps * xp.eye(places.shape[1])
    solved = algebra.backend_of(optimum).linalg.solve(blocks, values[..., None])
    return (values * solved[..., 0]).sum(1)


def _dispersions(candidates: Candidates, inverse: Array, covariance: Array) -> Array:
    xp, places = algebra.namespace(inverse), candidates.groups.places
    whitened, variances = covariance @ inverse[:-1], (inverse**2).sum(1)
    average = (whitened**2).sum() / xp.maximum((variances > 0).sum(), 1)
    ratios = roots.diagonal(whitened @ inverse.T) / nonzero(variances)
    own = ratios[places].sum(1) / (places < len(ratios) - 1).sum(1)
    own = xp.where(candidates.previous, own, xp.maximum(own, average / DISPERSION_RANGE))
    return xp.minimum(own, average * DISPERSION_RANGE)


class _Elimination(NamedTuple):
    inverse: Array
    optimum: Array
    support: Support
    statistics: Array
    priorities: Array
    """Negative for the groups that are not significant, and infinite for those removed."""


def select(candidates: Candidates, model: Model, point: Array, old: Support, eps: float) -> Support:
    backend, places = algebra.backend_of(point), candidates.groups.places
    xp, inverse = backend.xp, roots.inverse(model.root, model.touched)
    optimum = xp.where(model.touched, point - inverse @ (model.gradient @ inverse), 0)
    # A last row of zeros stands for the padding of the smaller groups.
    inverse, optimum = xp.concatenate([inverse, 0 * inverse[:1]]), xp.append(optimum, 0)
    dispersions = _dispersions(candidates, inverse, model.covariance_root)
    once = candidates.previous | candidates.screened | old.active
    critical = xp.where(once, candidates.groups.critical_alone, candidates.groups.critical)
    critical = critical * dispersions + model.rounding
    signs = candidates.signs and [xp.append(allowed, False) for allowed in candidates.signs]

    def rank(inverse: Array, optimum: Array, support: Support) -> _Elimination:
        # Bounds are left to the Newton step, but a coefficient of a barred sign is of no use.
        useful = optimum * xp.where(optimum < 0, *signs) if signs else optimum
        statistics = _wald(inverse, useful, places, eps)
        priorities = xp.where(statistics > critical, statistics, statistics / nonzero(critical) - 2)
        priorities = xp.where(support.active, xp.nan_to_num(priorities), np.inf)
        return _Elimination(inverse, optimum, support, statistics, priorities)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        inverse, optimum, own, count = carry
        row = inverse[own[count]]
        change = inverse @ row / nonzero(row @ row)
        return (
            inverse - change[:, None] * row,
            optimum - change * optimum[own[count]],
            own,
            count + 1,
        )

    def remove(now: _Elimination) -> _Elimination:
        group, support = now.priorities.argmin(), now.support
        carry = now.inverse, now.optimum, places[group], 0
        carry = backend.while_loop(lambda x: x[3] < places.shape[1], sweep, carry)
        swapped = support.swapped | (candidates.previous[group] & (now.priorities[group] > 0))
        return rank(
            *carry[:2], Support(backend.put(support.active, group, False), swapped, support.weakest)
        )

    every = Support(xp.ones_like(old.active), xp.asarray(False), old.weakest)
    found = backend.while_loop(
        lambda now: (now.support.active.sum() > candidates.sparsity) | (now.priorities.min() < 0),
        remove,
        rank(inverse, optimum, every),
    )
    weakest = xp.where(found.support.active, found.statistics / nonzero(dispersions), np.inf).min()
    return backend.select(algebra.is_finite(optimum), found.support._replace(weakest=weakest), old)
