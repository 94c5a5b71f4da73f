"""Newton's method on given columns, which for a generalised linear model is IRLS.

With the gradient g and the Hessian H = Aᵀ diag(wᵢhᵢ) A + penalties, each iteration

1. solves H Δ = -g: by Cholesky, by bounded least squares if the coefficients must be positive, or
   by preconditioned conjugate gradients if H is too costly to form;
2. takes β ← β + t Δ, halving t until F(β) - F(β + t Δ) ≥ c t λ, which is Armijo's rule;
3. stops once the Newton decrement λ = -gᵀΔ is below the tolerance.

H is reused for as long as λ falls quickly. In a batch of independent fits, each has its own t and
λ. See McCullagh and Nelder, "Generalized Linear Models" (1989), section 2.5, and Nocedal and
Wright, "Numerical Optimization" (2006), algorithms 3.1 and 5.3.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdgrad.estimators._solvers import algebra
from sdgrad.estimators._solvers.objective import Fit, Objective

# Newton decrements, in log-likelihood. The step that shows so small a one is still taken. Below
# the second, the quadratic model is more precise than a difference of losses.
ROUGH, NEGLIGIBLE, PRECISE = 1e-2, 1e-6, 1e-16
_STEPS = 100  # far more iterations than any loop here takes if it has a finite answer
# A Hessian, or a large one, is kept while each decrement is below this share of the last. On the
# way to an optimum at infinity the share is 1/e.
_STALE = 0.05, 0.25
_ARMIJO = 1e-4  # c, at its usual value
_FLATTENING = 0.6  # of the decrement: a parabola gains 0.5, and an exponential tail 0.63
_LONGEST = 64  # times Newton's step
_STILL = 1e-14  # a move below this share of the predictor is rounding
_DIRECT = 4e6  # multiplications up to which a coupled Hessian beats conjugate gradients
_TRUNCATION = 1e-4, 50  # the tolerance and steps of conjugate gradients; Newton mends the rest
ROUGH_DRIFT, _PRECISE_DRIFT = 0.05, 1e-10  # in the scale of a robust loss

Stepper = Callable[[Fit, np.ndarray], np.ndarray]  # gives Δ at a fit, from the gradient there


def minimise(
    objective: Objective,
    fit: Fit,
    tolerance: float = ROUGH,
    steps: int = _STEPS,
    own: np.ndarray | None = None,
    stepper: Stepper | None = None,
) -> Fit:
    """At most so many Newton steps from `fit`.

    They begin under the rows' Hessians `own`, if given. A `stepper` replaces step 1 altogether.
    """
    if fit.coef.size == 0:
        return fit
    exact = objective.loss.quadratic and not stepper
    stale = np.inf if exact or stepper else _STALE[fit.columns.is_large]
    stepper, previous = stepper or _stepper(objective, fit, own), np.inf
    for _ in range(steps):
        gradient, precision = objective.gradient(fit), objective.precision(fit)
        step = stepper(fit, gradient)
        decrement = -algebra.dot(gradient * precision, step)
        if stale < np.inf and not decrement < stale * previous:
            step = (stepper := _stepper(objective, fit, None))(fit, gradient)
            decrement = -algebra.dot(gradient * precision, step)
        if not np.isfinite(largest := np.fmax.reduce(decrement, axis=None)):
            break
        if previous <= largest <= NEGLIGIBLE:  # only rounding is left
            return fit
        move = Fit(fit.columns, step, fit.columns.times(step))
        if exact and tolerance >= ROUGH:
            return fit.plus(move)
        length = _line_search(objective, fit, move, decrement, precision)
        if not length.any():
            return replace(fit, converged=bool(largest <= ROUGH))
        fit, previous = fit.plus(move, length), largest
        if largest <= tolerance or abs(move.predictor).max() <= _STILL * abs(fit.predictor).max():
            return fit
    return replace(fit, converged=False)


def _line_search(
    objective: Objective, fit: Fit, move: Fit, decrement: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """Step 2: the length t, which is zero if no part of the move helps."""

    def decrease(length: np.ndarray) -> np.ndarray:
        change = objective.change(fit, fit.plus(move, length))
        return -(change * precision).sum(axis=-1, keepdims=True)

    length, trusted = np.ones_like(decrement), ~(decrement > NEGLIGIBLE)
    if trusted.all():
        return length
    for _ in range(_STEPS):
        best = decrease(length)
        if (enough := trusted | (best > _ARMIJO * length * decrement)).all():
            break
        length = np.where(enough, length, length / 2)
    # In an exponential tail Newton's steps are too short, so they are doubled. But a longer step
    # could cross a bound, or run off to an optimum at infinity.
    short = (length == 1) & (best > _FLATTENING * decrement) & ~trusted
    short &= not (objective.positive or (objective.loss.separable and not objective.prior))
    while short.any() and length.max() < _LONGEST:
        short &= (further := decrease(2 * length)) > best
        length, best = np.where(short, 2 * length, length), further
    return length * enough


def _stepper(objective: Objective, start: Fit, own: np.ndarray | None) -> Stepper:
    """Step 1 under the Hessian at `start`, of which the rows' `own` part may be known."""
    scales, size = start.columns.scales, start.coef.size
    if own is None:
        own = objective.own_hessians(start, couple=len(start.predictor) * size**2 < _DIRECT)
    factor, bounded = algebra.Factor(objective.completed(own, scales)), objective.bounded(scales)
    if not objective.coupled or own.shape[1] == size:
        return lambda fit, gradient: factor.step(gradient, fit.coef, bounded)

    # Each class's own Hessian preconditions the coupled one. Adding one vector to every class
    # changes nothing, so the step stays where the classes sum to zero.
    def precondition(residual: np.ndarray) -> np.ndarray:
        return algebra.centred(factor.solve(algebra.centred(residual)))

    hessian = objective.hessian_product(start)
    return lambda _, gradient: algebra.conjugate_gradients(
        hessian, precondition, -algebra.centred(gradient), *_TRUNCATION
    )


def settle(objective: Objective, fit: Fit, tolerance: float = ROUGH) -> tuple[Objective, Fit]:
    """`minimise`, in turn with new estimates of a robust loss's scale, until that is steady."""
    for _ in range(_STEPS):
        fit = minimise(objective, fit, tolerance)
        objective, drift = objective.rescaled(fit)
        if drift <= (ROUGH_DRIFT if tolerance >= ROUGH else _PRECISE_DRIFT):
            break
    return objective, fit
