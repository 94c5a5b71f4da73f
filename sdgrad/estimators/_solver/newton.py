"""The minimiser of the objective on given columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sdgrad.estimators._solver import algebra
from sdgrad.estimators._solver.objective import Fit, Objective

# Newton's decrements, in log-likelihood. The step that shows so small a one is still taken.
ROUGH, PRECISE = 1e-2, 1e-16
_CLOSE = 1e-6  # below this the quadratic model is more precise than a difference of losses
_STEPS = 100  # far more than any problem with a finite optimum takes
_STALE = 0.05  # a Hessian is kept while each decrement is below this share of the last
_SUFFICIENT = 1e-4  # Armijo's share of the expected gain
_FLATTENING = 0.6  # of the expected gain: a parabola gives 0.5, and an exponential tail 0.63
_SHORTEST, _LONGEST = 1e-18, 64  # multiples of Newton's step
_STILL = 1e-14  # a move below this share of the predictor is rounding
_DIRECT = 4e6  # multiplications up to which a coupled Hessian beats conjugate gradients
_CONJUGATE_TOLERANCE, _CONJUGATE_STEPS = 1e-2, 50  # Newton's next step mends what they leave
_ROUGH_DRIFT, _PRECISE_DRIFT = 0.05, 1e-10  # in the scale of a robust loss
_RESCALINGS = 50  # each cuts the drift severalfold

Stepper = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from the gradient and the coefficients


def _stepper(objective: Objective, fit: Fit, own: np.ndarray | None) -> Stepper:
    """Newton's step under the Hessian at `fit`, of which the rows' `own` part may be known."""
    scales = fit.columns.scales
    if own is None:
        own = objective.own_hessians(fit, couple=len(fit.predictor) * fit.coef.size**2 < _DIRECT)
    factor = algebra.Factor(objective.completed(own, scales))
    if not objective.coupled or own.shape[1] > len(fit.coef):
        bounded = objective.bounded(scales)
        return lambda gradient, coef: factor.step(gradient, coef, bounded)

    probability, shape = objective.loss.mean(fit.predictor), fit.coef.shape
    weighted = objective.rows.weights[:, None] * probability
    penalties = objective.penalties(scales)[:, None]

    def curve(flat: np.ndarray) -> np.ndarray:
        step = flat.reshape(shape)
        move = fit.columns.times(step)
        move -= (probability * move).sum(axis=1, keepdims=True)
        bend = fit.columns.products(weighted * move) + penalties * step
        if objective.past:
            bend += algebra.times(objective.past.hessians, step)
        return bend.ravel()

    def precondition(flat: np.ndarray) -> np.ndarray:
        # Adding one vector to every class changes nothing, so stay where they sum to zero.
        return _centred(factor.solve(_centred(flat.reshape(shape)))).ravel()

    def solve(gradient: np.ndarray, coef: np.ndarray) -> np.ndarray:
        hessian, guess = (
            LinearOperator((coef.size,) * 2, act, dtype=float) for act in (curve, precondition)
        )
        side = -_centred(gradient).ravel()
        step, _ = cg(hessian, side, rtol=_CONJUGATE_TOLERANCE, maxiter=_CONJUGATE_STEPS, M=guess)
        return np.nan_to_num(step).reshape(shape)

    return solve


def _centred(coef: np.ndarray) -> np.ndarray:
    return coef - coef.mean(axis=1, keepdims=True)


def minimise(
    objective: Objective,
    fit: Fit,
    tolerance: float = ROUGH,
    steps: int = _STEPS,
    own: np.ndarray | None = None,
) -> Fit:
    """Damped Newton steps from `fit`, at first under the rows' Hessians `own` if they are given."""
    if fit.coef.size == 0:
        return fit
    stepper, previous, fresh = _stepper(objective, fit, own), np.inf, own is None
    for _ in range(steps):
        gradient, precision = objective.gradient(fit), objective.precision(fit)
        step = stepper(gradient, fit.coef)
        expected = -float((gradient * step).sum(axis=0) @ precision)
        if not (fresh or objective.loss.quadratic or expected < _STALE * previous):
            stepper = _stepper(objective, fit, None)
            step = stepper(gradient, fit.coef)
            expected = -float((gradient * step).sum(axis=0) @ precision)
        if not np.isfinite(expected):
            break
        if previous <= expected <= _CLOSE:  # only rounding is left
            return fit
        move = fit.columns.times(step)
        trial = Fit(fit.columns, fit.coef + step, fit.predictor + move)
        if objective.loss.quadratic and tolerance >= ROUGH:
            return trial
        previous, fresh = expected, False
        if expected > _CLOSE:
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

    def gain(length: float) -> float:
        trial = Fit(fit.columns, fit.coef + length * step, fit.predictor + length * move)
        return -float(objective.change(fit, trial) @ objective.precision(fit))

    length, best = 1.0, gain(1.0)
    # A longer step could cross a bound, or run off to an optimum at infinity.
    unbounded = objective.loss.separable and not objective.prior
    if best > _FLATTENING * expected and not (objective.positive or unbounded):
        while length < _LONGEST and (further := gain(2 * length)) > best:
            length, best = 2 * length, further
        return length
    while best < _SUFFICIENT * length * expected:
        length /= 2
        if length < _SHORTEST:
            return 0.0
        best = gain(length)
    return length


def settle(
    objective: Objective, fit: Fit, tolerance: float = ROUGH, own: np.ndarray | None = None
) -> tuple[Objective, Fit]:
    """`minimise`, with the scale of a robust loss settled too."""
    fit = minimise(objective, fit, tolerance, own=own)
    for _ in range(_RESCALINGS):
        objective, drift = objective.rescaled(fit)
        if drift <= (_ROUGH_DRIFT if tolerance >= ROUGH else _PRECISE_DRIFT):
            break
        fit = minimise(objective, fit, tolerance)
    return objective, fit
