"""Newton's method on given columns, which for a generalised linear model is IRLS.

With the gradient g and the Hessian H = Aᵀ diag(wᵢhᵢ) A + penalties, each iteration

1. solves H Δ = -g: by Cholesky, by bounded least squares if the coefficients must be positive, or
   by conjugate gradients if H couples many classes;
2. takes β ← β + t Δ, with t from a line search;
3. stops once the Newton decrement -gᵀΔ is below the tolerance.

H is reused for as long as the decrement falls quickly. See McCullagh and Nelder, "Generalized
Linear Models" (1989), section 2.5, and Boyd and Vandenberghe, "Convex Optimization" (2004), 9.5.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdgrad.estimators._solvers import algebra, descent
from sdgrad.estimators._solvers.objective import Fit, Objective

# Newton decrements, in log-likelihood. The step that shows so small a one is still taken. Below
# the second, the quadratic model is more precise than a difference of losses.
ROUGH, NEGLIGIBLE, PRECISE = 1e-2, 1e-6, 1e-16
_STEPS = 100  # far more than any problem with a finite optimum takes
# A Hessian, or a large one, is kept while each decrement is below this share of the last. On the
# way to an optimum at infinity the share is 1/e.
_STALE = 0.05, 0.25
_FLATTENING = 0.6  # of the expected gain: a parabola gives 0.5, and an exponential tail 0.63
_LONGEST = 64  # times Newton's step
_STILL = 1e-14  # a move below this share of the predictor is rounding
_DIRECT = 4e6  # multiplications up to which a coupled Hessian beats conjugate gradients
_CONJUGATE_TOLERANCE, _CONJUGATE_STEPS = 1e-4, 50  # Newton's next step mends what they leave
ROUGH_DRIFT, _PRECISE_DRIFT = 0.05, 1e-10  # in the scale of a robust loss
_NEARBY = 0.1  # the relative change in the rows' curvature over which a Hessian will still do
_RESCALINGS = 50  # each cuts the drift severalfold

Stepper = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from the gradient and the coefficients


def is_nearby(curvature: np.ndarray, other: np.ndarray, share: float = _NEARBY) -> bool:
    return bool(np.abs(other - curvature).sum() < share * curvature.sum())


def _stepper(objective: Objective, fit: Fit, own: np.ndarray | None) -> Stepper:
    """Newton's step under the Hessian at `fit`, of which the rows' `own` part may be known."""
    scales = fit.columns.scales
    if own is None:
        own = objective.own_hessians(fit, couple=len(fit.predictor) * fit.coef.size**2 < _DIRECT)
    factor = algebra.Factor(objective.completed(own, scales))
    if not objective.coupled or own.shape[1] > len(fit.coef):
        bounded = objective.bounded(scales)
        return lambda gradient, coef: factor.step(gradient, coef, bounded)

    chances, weights = objective.loss.mean(fit.predictor), objective.rows.weights[:, None]
    penalties = objective.penalties(scales)[:, None]

    def hessian(batch: np.ndarray) -> np.ndarray:
        step = batch[:, 0]
        move = descent.softmax_product(chances, fit.columns.times(step))
        product = fit.columns.products(weights * move) + penalties * step
        if objective.surrogate:
            product += algebra.times(objective.surrogate.hessians, step)
        return product[:, None]

    def precondition(batch: np.ndarray) -> np.ndarray:
        # Adding one vector to every class changes nothing, so stay where they sum to zero.
        return _centred(factor.solve(_centred(batch[:, 0])))[:, None]

    def solve(gradient: np.ndarray, coef: np.ndarray) -> np.ndarray:
        side, limits = -_centred(gradient)[:, None], (_CONJUGATE_TOLERANCE, _CONJUGATE_STEPS)
        return np.nan_to_num(
            descent.conjugate_gradients(hessian, precondition, side, *limits)[:, 0]
        )

    return solve


def _centred(coef: np.ndarray) -> np.ndarray:
    return coef - coef.mean(axis=1, keepdims=True)


def minimise(
    objective: Objective,
    fit: Fit,
    tolerance: float = ROUGH,
    renewals: int = _STEPS,
    own: np.ndarray | None = None,
) -> Fit:
    """Damped Newton steps from `fit`, at first under the rows' Hessians `own` if they are given.

    It gives up once the Hessian has been renewed so many times.
    """
    if fit.coef.size == 0:
        return fit
    stepper, previous, fresh = _stepper(objective, fit, own), np.inf, own is None
    stale = _STALE[fit.columns.is_large]
    for _ in range(_STEPS):
        gradient, precision = objective.gradient(fit), objective.precision(fit)
        step = stepper(gradient, fit.coef)
        expected = -float((gradient * step).sum(axis=0) @ precision)
        if not (fresh or objective.loss.quadratic or expected < stale * previous):
            if (renewals := renewals - 1) < 0:
                break
            stepper = _stepper(objective, fit, None)
            step = stepper(gradient, fit.coef)
            expected = -float((gradient * step).sum(axis=0) @ precision)
        if not np.isfinite(expected):
            break
        if previous <= expected <= NEGLIGIBLE:  # only rounding is left
            return fit
        move = fit.columns.times(step)
        trial = Fit(fit.columns, fit.coef + step, fit.predictor + move)
        if objective.loss.quadratic and tolerance >= ROUGH:
            return trial
        previous, fresh = expected, False
        if expected > NEGLIGIBLE:
            length = _length(objective, fit, step, move, expected)
            if length == 0:
                return replace(fit, converged=expected <= ROUGH)
            if length != 1:
                trial = Fit(fit.columns, fit.coef + length * step, fit.predictor + length * move)
        fit = trial
        if expected <= tolerance or np.abs(move).max() <= _STILL * np.abs(fit.predictor).max():
            return fit
    return replace(fit, converged=False)


def _length(
    objective: Objective, fit: Fit, step: np.ndarray, move: np.ndarray, expected: float
) -> float:
    """How much of a step to take: zero if none of it helps."""

    def decrease(length: np.ndarray) -> np.ndarray:
        trial = Fit(fit.columns, fit.coef + length * step, fit.predictor + length * move)
        return -objective.change(fit, trial) @ objective.precision(fit)

    length, best = descent.line_search(decrease, np.asarray(expected))
    # In an exponential tail Newton's steps are too short, so they are doubled. But a longer step
    # could cross a bound, or run off to an optimum at infinity.
    unbounded = objective.loss.separable and not objective.prior
    if length == 1 and best > _FLATTENING * expected and not (objective.positive or unbounded):
        while length < _LONGEST and (further := decrease(2 * length)) > best:
            length, best = 2 * length, further
    return float(length)


def settle(
    objective: Objective, fit: Fit, tolerance: float = ROUGH, own: np.ndarray | None = None
) -> tuple[Objective, Fit]:
    """`minimise`, with the scale of a robust loss settled too."""
    fit = minimise(objective, fit, tolerance, own=own)
    for _ in range(_RESCALINGS):
        objective, drift = objective.rescaled(fit)
        if drift <= (ROUGH_DRIFT if tolerance >= ROUGH else _PRECISE_DRIFT):
            break
        fit = minimise(objective, fit, tolerance)
    return objective, fit
