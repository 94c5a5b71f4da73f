"""Damped proximal Newton iterations on a round's objective, ω·q(x) + ℓ(x) + w·h(x):

    1. expand the batch's loss ℓ at x, and set the surrogate's discount ω (`surrogate`);
    2. choose the support on the quadratic model (`selection`);
    3. minimise the model plus w·h on that support, for the direction d (`direction`);
    4. x ← x + t·d, with t from `line_search`, which also sets the `damping`.

With H the model's Hessian and S its score covariance, they end once

    dᵀHd ≤ accuracy·tr(H⁻¹S),

that is, once the Newton decrement (Boyd and Vandenberghe, "Convex optimization", section 9.5) is
small beside what the gradient's noise alone would give.
"""

from typing import NamedTuple

import numpy as np

from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch.terms import Smooth
from sdgrad._solvers.stream import ROUNDING
from sdgrad._solvers.streaming_newton import direction, line_search, roots, selection, surrogate
from sdgrad._solvers.streaming_newton.batch import Expansion, Preconditioner
from sdgrad._solvers.streaming_newton.damping import Damping
from sdgrad._solvers.streaming_newton.direction import Direction, Model
from sdgrad._solvers.streaming_newton.line_search import Step
from sdgrad._solvers.streaming_newton.objective import Objective
from sdgrad._solvers.streaming_newton.selection import Support
from sdgrad._solvers.streaming_newton.surrogate import Surrogate

# The last step is still taken, so the error is of second order. If that step's line search finds
# the model exact, the accuracy may be 1.
_ACCURACY = 0.2
# Far more than a sound fit takes from any start. What is left undone, the next round takes up.
_MOST_ITERATIONS = 50
# The support may change in this many iterations, which is enough for the residuals to settle.
_SELECTING_ITERATIONS = 6
# Damping gets this many iterations to fade, before the loss is taken to have kinks.
_PATIENCE = 12
# The surrogate only guesses at a new column. If the batch has this many times the curvature that it
# predicts, a Hessian has lost its flat directions to rounding, and secants have the wrong lengths.
_POOR, _POOR_FOR_SECANTS = 1e5, 1e2


class Fit(NamedTuple):
    point: Array
    support: Support | None
    damping: Damping
    batch: Surrogate
    """ℓ about the point. Its gradient is the user's own there, and not a prediction."""
    first_gradient: Array
    """That of ℓ where the iterations began."""
    discount: Array
    direction: Direction
    """The last one."""
    rounding: Array
    """As in `Model`."""
    concave: Array
    converged: Array
    passes: Array
    """Over the batch."""

    @staticmethod
    def at(objective: Objective, point: Array, dispersion: Array) -> "Fit":
        """Before any iteration. `dispersion` is positive if the loss is known to have kinks."""
        xp = objective.stream.xp
        zero, false, nothing = xp.zeros(()), xp.asarray(False), Surrogate.empty(len(point), xp)
        return Fit(
            point=point,
            support=objective.first_support(),
            damping=Damping(zero, dispersion > 0, dispersion),
            batch=nothing,
            first_gradient=nothing.gradient,
            discount=zero + 1,
            direction=Direction(point, nothing.hessian_root, nothing.gradient, false),
            rounding=zero,
            concave=false,
            converged=false,
            passes=xp.zeros((), np.int32),
        )


class _Loop(NamedTuple):
    fit: Fit
    preconditioner: Preconditioner
    steps: Array
    done: Array


def _expanded(objective: Objective, old: Fit, expansion: Expansion) -> tuple[Fit, Model]:
    """The fit with a new expansion of ℓ, and the damped model of the whole objective."""
    stream, xp, batch = objective.stream, objective.stream.xp, expansion.surrogate
    move, errors = old.point - objective.origin, (ROUNDING * stream.eps * old.point) ** 2
    damping = old.damping.at(expansion, errors @ roots.diagonal(batch.hessian_root) / batch.rows)
    free = xp.maximum(objective.free(old.support).sum(), 1)
    discount = surrogate.discount(objective.past, batch, move, damping.dispersion, free)
    past = objective.past.weighted(discount).moved(move)

    tall = xp.concatenate(
        [past.hessian_root, batch.hessian_root, xp.sqrt(damping.weight) * batch.covariance_root]
    )
    sizes = roots.diagonal(tall)
    model = Model(
        root=roots.regularized(sizes > 0, tall, stream.kernel_eps**roots.FLAT),
        gradient=past.gradient + batch.gradient,
        covariance_root=xp.concatenate([past.covariance_root, batch.covariance_root]),
        touched=sizes > 0,
        rounding=errors @ sizes,
        weight=(past.rows + batch.rows) / objective.batch.scale,
    )
    fit = old._replace(
        damping=damping,
        batch=batch,
        first_gradient=xp.where(old.passes == 0, batch.gradient, old.first_gradient),
        discount=discount,
        rounding=model.rounding,
        concave=expansion.concave & ~damping.kinked,
        passes=old.passes + 2,
    )
    return fit, model


def _step(objective: Objective, old: Fit, model: Model) -> tuple[Fit, Array]:
    """Steps 3 and 4. Also returns whether the step was within rounding."""
    stream, xp, point, batch = objective.stream, objective.stream.xp, old.point, old.batch
    support = None if old.support is None else objective.free(old.support)
    found = direction.solve(model, point, support, objective.term, stream.eps)
    move, smooth = found.target - point, isinstance(objective.term, Smooth)
    decrement = roots.square(model.root, move)
    noise = roots.square(model.covariance_root, found.inverse)
    negligible = decrement <= model.rounding
    small = negligible | (decrement <= _ACCURACY * noise)
    past_curvature = old.discount * roots.square(objective.past.hessian_root, move)

    def moved(length: Array) -> Array:
        return stream.rounded(xp.where(length == 1, found.target, point + length * move))

    def derivative(length: Array) -> tuple[Array, Array]:
        # With h replaced by its tangent at the target, the model's optimality gives φ′(0) = −dᵀHd.
        gradient = objective.batch.gradient(moved(length))
        return (gradient - batch.gradient) @ move + length * past_curvature - decrement, gradient

    # A last step is taken whole if it must land on the kinks of h.
    whole = found.drops | (small & (not smooth))
    start = Step(xp.zeros(()), -decrement, batch.gradient, 0 * old.passes)
    step = line_search.search(derivative, start, small | (not smooth), whole)
    exact = (step.length == 1) & (abs(step.derivative) <= line_search.WOLFE * decrement)
    curvature = past_curvature + roots.square(batch.hessian_root, move)
    variance = roots.square(batch.covariance_root, move)
    new = old._replace(
        point=moved(step.length),
        damping=old.damping.after(step, xp.where(found.drops, 0, -decrement), curvature, variance),
        batch=batch._replace(gradient=step.gradient),
        direction=found,
        converged=~found.drops & (small | (exact & (decrement <= noise))),
        passes=old.passes + step.trials,
    )
    return new, negligible


def minimize(objective: Objective, first: Fit, selects: Array) -> Fit:
    """Unless it `selects`, the support stays as it is."""
    stream, past, candidates = objective.stream, objective.past, objective.candidates
    backend, xp, eps = stream.backend, stream.xp, stream.kernel_eps

    def advance(old: _Loop, model: Model, expansion: Expansion) -> _Loop:
        fit = old.fit

        def select(support: Support | None) -> Support | None:
            assert candidates is not None and support is not None
            return selection.select(candidates, model, fit.point, support, eps)

        if candidates is not None:
            due = selects & (old.steps < _SELECTING_ITERATIONS)
            fit = fit._replace(support=backend.when(due, select, fit.support))
        new, negligible = _step(objective, fit, model)

        # Short steps prove nothing while damping outweighs the Hessian. The loss is then taken to
        # have kinks, and the steps go on with secants until the damping has had time to fade.
        damped, waited = fit.damping.dominates(expansion), old.steps >= _PATIENCE
        kinked = fit.damping.kinked | (damped & (new.converged | waited))
        settled = ~damped | (
            fit.damping.kinked & (waited | negligible | (expansion.curvature == 0))
        )
        new = new._replace(damping=new.damping._replace(kinked=kinked))
        finite = algebra.is_finite(new.point, new.batch.gradient)
        done = (new.converged & settled) | fit.concave | ~finite
        return _Loop(backend.select(finite, new, old.fit), old.preconditioner, old.steps + 1, done)

    def iterate(old: _Loop) -> _Loop:
        before = old.fit._replace(converged=xp.asarray(False))
        dispersion = xp.where(before.damping.kinked, before.damping.dispersion, 0)
        expansion = objective.batch.expand(before.point, old.preconditioner, dispersion)
        fit, model = _expanded(objective, before, expansion)
        finite = algebra.is_finite(model.root, model.gradient) & (fit.batch.rows > 0)
        preconditioner = Preconditioner(
            model.root / xp.sqrt(model.weight * objective.batch.scale), model.touched
        )
        new = _Loop(backend.select(finite, fit, before), preconditioner, old.steps, ~finite)
        # Under no preconditioner, or a poor one, the first expansion only preconditions the next.
        limit = xp.where(before.damping.kinked, _POOR_FOR_SECANTS, _POOR)
        poor = (past.rows == 0) | (expansion.curvature > limit * fit.batch.rows * len(fit.point))
        usable = finite & ~(poor & (before.passes == first.passes))
        return backend.when(usable, lambda now: advance(now, model, expansion), new)

    row = past.hessian_root / xp.sqrt(xp.maximum(past.rows, 1))
    informed = roots.diagonal(row) > 0
    preconditioner = Preconditioner(roots.regularized(informed, row, eps**roots.FLAT), informed)
    loop = _Loop(first, preconditioner, 0 * first.passes, xp.asarray(False))
    return backend.while_loop(lambda x: ~x.done & (x.steps < _MOST_ITERATIONS), iterate, loop).fit
