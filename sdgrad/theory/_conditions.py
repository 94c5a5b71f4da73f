"""The conditions of Theorems 1 to 3, checked on any parameter sequences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sdgrad.theory._arguments import at_least, count, positive

Values = ArrayLike | Callable[[int], Any]

# The corollaries meet some conditions with equality, and schedules may round to float32.
_TOLERANCE = 1e-6


class Violation(NamedTuple):
    """A condition that fails.

    Attributes:
        condition: Its name, as listed by ``check_sagd`` or ``check_sge``.
        t: The first iteration at which it fails, counted from 1.
        left: The left side there, which should be the smaller.
        right: The right side there.
    """

    condition: str
    t: int
    left: float
    right: float


def _sequence(name: str, values: Values, k: int) -> np.ndarray:
    """The values for t = 1, ..., k."""
    array = np.asarray([values(step) for step in range(k)] if callable(values) else values)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, a sequence of numbers or a schedule.")
    if array.shape not in ((), (k,)):
        raise ValueError(f"{name} has shape {array.shape}; pass one value or iterations={k}.")
    return np.broadcast_to(array.astype(float), (k,))


def _demand(name: str, values: np.ndarray, valid: np.ndarray, wanted: str) -> None:
    invalid = np.flatnonzero(~(valid & np.isfinite(values)))
    if invalid.size:
        raise ValueError(
            f"{name} must be {wanted}, got {values[invalid[0]]} at t={invalid[0] + 1}."
        )


def _shared(
    learning_rate: Values, averaging: Values | None, batch_size: Values, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rate = _sequence("learning_rate", learning_rate, t.size)
    _demand("learning_rate", rate, rate > 0, "positive and finite")
    beta = _sequence("averaging", 3 / (t + 2) if averaging is None else averaging, t.size)
    _demand("averaging", beta, (beta > 0) & (beta <= 1), "in (0, 1]")
    batch = _sequence("batch_size", batch_size, t.size)
    _demand("batch_size", batch, (batch >= 1) & (batch == np.floor(batch)), "a positive integer")
    return rate, beta, batch


def _compare(
    condition: str, first: int, left: ArrayLike, right: ArrayLike, strict: bool = False
) -> list[Violation]:
    """The first failure, if any, of left ≤ right over t = first, first + 1, ..."""
    left, right = np.broadcast_arrays(np.atleast_1d(left), np.atleast_1d(right))
    holds = left < right if strict else left <= right * (1 + _TOLERANCE)
    return [
        Violation(condition, first + int(index), float(left[index]), float(right[index]))
        for index in np.flatnonzero(~holds)[:1]
    ]


def check_sagd(
    learning_rate: Values,
    *,
    smoothness: float,
    noise_growth: float,
    iterations: int,
    batch_size: Values = 1,
    averaging: Values | None = None,
    weights: Values | None = None,
    lipschitz: bool = False,
) -> list[Violation]:
    """The conditions of Theorem 1, or of Theorem 2, that a run of ``sdgrad.sagd`` would break.

    With r_t = β_t/(2(η_t − Lβ_t)m_t)::

        start        β₁ = 1
        telescoping  θ_t·β_t·η_t ≤ θ_{t−1}·β_{t−1}·η_{t−1}    t = 2, ..., k
        smoothness   Lβ_t < η_t                               t = 1, ..., k
        noise        θ_t(1 − β_t)(1 + r_t𝓛) ≤ θ_{t−1}         t = 2, ..., k   (Theorem 1)
                     θ_t(1 − β_t + 3r_t𝓛) ≤ θ_{t−1}           t = 2, ..., k   (Theorem 2)

    A sequence is a number, k numbers, or a schedule of the count t − 1.

    Args:
        learning_rate: As for ``sdgrad.sagd``: η_t = 1/((t + 1)·learning_rate).
        smoothness: L.
        noise_growth: 𝓛.
        iterations: k.
        batch_size: m_t.
        averaging: β_t; 3/(t + 2) by default.
        weights: θ_t, which only the analysis uses; its bound falls as 1/θ_k. By default
            1/(β_t·η_t), the fastest growth that ``telescoping`` allows and the corollaries' choice.
        lipschitz: Check Theorem 2, which assumes Lipschitz stochastic gradients.

    Returns:
        The first failure of each condition; an empty list if the theorem applies.

    Examples:
        >>> from sdgrad import theory
        >>> theory.check_sagd(0.25, smoothness=1.0, noise_growth=1.0, iterations=9, batch_size=12)
        []
        >>> theory.check_sagd(0.5, smoothness=1.0, noise_growth=0.0, iterations=9)
        [Violation(condition='smoothness', t=1, left=1.0, right=1.0)]
    """
    smoothness = positive("smoothness", smoothness)
    growth = at_least("noise_growth", noise_growth, 0)
    t = np.arange(1.0, count("iterations", iterations) + 1)
    rate, beta, batch = _shared(learning_rate, averaging, batch_size, t)
    eta = 1 / ((t + 1) * rate)
    theta = _sequence("weights", 1 / (beta * eta) if weights is None else weights, t.size)
    _demand("weights", theta, theta > 0, "positive and finite")

    # r_t is undefined where the smoothness condition fails, which is reported by itself.
    margin = eta - smoothness * beta
    r = beta / (2 * np.where(margin > 0, margin, np.inf) * batch)
    carried = 1 - beta + 3 * r * growth if lipschitz else (1 - beta) * (1 + r * growth)
    product = theta * beta * eta
    return [
        *_compare("start", 1, 1.0, beta[0]),
        *_compare("telescoping", 2, product[1:], product[:-1]),
        *_compare("smoothness", 1, smoothness * beta, eta, strict=True),
        *_compare("noise", 2, (theta * carried)[1:], theta[:-1]),
    ]


def check_sge(
    learning_rate: Values,
    *,
    smoothness: float,
    noise_growth: float,
    iterations: int,
    batch_size: Values = 1,
    extrapolation: Values | None = None,
    averaging: Values | None = None,
) -> list[Violation]:
    """The conditions of Theorem 3 that a run of ``sdgrad.sge(same_batch=True)`` would break.

    The weights θ_t = θ_{t−1}/α_t cancel. With τ_t = (1 − β_t)/β_t, and b_t the batch of step t
    (the paper's m_{t−1})::

        start        β₁ = 1
        telescoping  η_t ≤ α_t·η_{t−1}           t = 2, ..., k
        first_steps  16L²·α₂ ≤ η₁·η₂
        smoothness   4L·α_t ≤ η_t·τ_{t−1}        t = 3, ..., k
        last_step    L ≤ η_k·τ_k
        noise        τ_t + 2𝓛·[(1 + α_t²)/(η_t·b_t) + α_{t+1}/(η_{t+1}·b_{t+1})] ≤ α_t/β_{t−1}
                                                 t = 2, ..., k, without the term in t + 1 at k

    These are the forms that the proof uses; the theorem prints τ_t for τ_{t−1} and b_t for
    b_{t+1}. A sequence is a number, k numbers, or a schedule of the count t − 1.

    Args:
        learning_rate: As for ``sdgrad.sge``: η_t = 1/(t·learning_rate).
        smoothness: L.
        noise_growth: 𝓛.
        iterations: k.
        batch_size: b_t.
        extrapolation: α_t; (t − 1)/t by default.
        averaging: β_t; 3/(t + 2) by default.

    Returns:
        The first failure of each condition; an empty list if the theorem applies.

    Examples:
        >>> from sdgrad import theory
        >>> theory.check_sge(1 / 24, smoothness=1.0, noise_growth=1.0, iterations=50, batch_size=39)
        []
        >>> failures = theory.check_sge(
        ...     1 / 20, smoothness=1.0, noise_growth=1.0, iterations=50, batch_size=10
        ... )
        >>> [(failure.condition, failure.t) for failure in failures]
        [('smoothness', 3), ('noise', 11)]
    """
    smoothness = positive("smoothness", smoothness)
    growth = at_least("noise_growth", noise_growth, 0)
    t = np.arange(1.0, count("iterations", iterations) + 1)
    rate, beta, batch = _shared(learning_rate, averaging, batch_size, t)
    alpha = _sequence(
        "extrapolation", (t - 1) / t if extrapolation is None else extrapolation, t.size
    )
    _demand("extrapolation", alpha, alpha >= 0, "nonnegative and finite")
    eta, tau = 1 / (t * rate), (1 - beta) / beta

    following = np.append((alpha / (eta * batch))[1:], 0.0)
    carried = tau + 2 * growth * ((1 + alpha**2) / (eta * batch) + following)
    return [
        *_compare("start", 1, 1.0, beta[0]),
        *_compare("telescoping", 2, eta[1:], alpha[1:] * eta[:-1]),
        *_compare("first_steps", 2, 16 * smoothness**2 * alpha[1:2], eta[0] * eta[1:2]),
        *_compare("smoothness", 3, 4 * smoothness * alpha[2:], eta[2:] * tau[1:-1]),
        *_compare("last_step", t.size, smoothness, eta[-1] * tau[-1]),
        *_compare("noise", 2, carried[1:], alpha[1:] / beta[:-1]),
    ]
