"""The constants of generalized linear regression: section 6.1."""

from math import log, sqrt
from typing import NamedTuple

from sdgrad.theory._arguments import at_least, count, positive


class Constants(NamedTuple):
    """A problem's constants, named as ``sge_sr_plan`` takes them.

    Attributes:
        smoothness: L, in the ℓ1 norm.
        noise_growth: 𝓛, in the ℓ∞ norm.
        noise_floor: σ*, in the ℓ∞ norm.
        quadratic_growth: κ̲, in the ℓ2 norm.
    """

    smoothness: float
    noise_growth: float
    noise_floor: float
    quadratic_growth: float


def regression_constants(
    *,
    dimension: int,
    noise: float,
    max_variance: float = 1.0,
    min_eigenvalue: float = 1.0,
    min_slope: float = 1.0,
    max_slope: float = 1.0,
    tail_df: float | None = None,
    max_entry: float | None = None,
) -> Constants:
    """Constants that hold for observations u(φᵀx*) + σζ, in the ℓ1 geometry.

    With Σ = E[φφᵀ], and any C such that E[‖φ‖∞²(φᵀh)²] ≤ C·hᵀΣh for all h::

        L = r̄ν      κ̲ = r̲κ      𝓛 = 6r̄²(C + ν)/r̲      σ*² = 3σ²·E‖φ‖∞²

    The paper leaves C and E‖φ‖∞² open. If ‖φ‖∞ ≤ B, both are at most B². For centred Gaussian
    regressors of any correlation, P(‖φ‖∞² > νt) ≤ n·exp(−t/2) gives E‖φ‖∞² ≤ 2ν(1 + ln n), and
    with Cauchy–Schwarz C = 2ν√(3(1 + ln n)² + 3). Student regressors of the same covariance
    multiply C by (d − 2)/(d − 4).

    Args:
        dimension: n.
        noise: σ, the standard deviation of the additive noise.
        max_variance: ν, the largest diagonal entry of Σ.
        min_eigenvalue: κ, the smallest eigenvalue of Σ.
        min_slope: r̲ > 0, the least slope of the activation u.
        max_slope: r̄, its greatest slope.
        tail_df: d > 4, for multivariate Student regressors. Σ is their covariance, which is
            d/(d − 2) times their scale matrix.
        max_entry: B, for bounded regressors. Without this or ``tail_df`` they are Gaussian.

    Examples:
        >>> from sdgrad import theory
        >>> theory.regression_constants(dimension=1000, noise=0.0, max_entry=1.0)
        Constants(smoothness=1.0, noise_growth=12.0, noise_floor=0.0, quadratic_growth=1.0)
    """
    logarithm = 1 + log(count("dimension", dimension))
    noise = at_least("noise", noise, 0)
    min_eigenvalue = positive("min_eigenvalue", min_eigenvalue)
    max_variance = positive("max_variance", max_variance)
    min_slope, max_slope = positive("min_slope", min_slope), positive("max_slope", max_slope)
    if min_eigenvalue > max_variance:
        raise ValueError(
            f"min_eigenvalue={min_eigenvalue} exceeds max_variance={max_variance}, which no "
            "covariance allows; pass both for your regressors."
        )
    if min_slope > max_slope:
        raise ValueError(
            f"min_slope={min_slope} exceeds max_slope={max_slope}; pass both for your activation."
        )

    if max_entry is None:
        peak = 2 * max_variance * logarithm
        weighted_peak = 2 * max_variance * sqrt(3 * (logarithm**2 + 1))
    elif tail_df is None:
        peak = weighted_peak = positive("max_entry", max_entry) ** 2
        if max_variance > peak * (1 + 1e-6):
            raise ValueError(
                f"max_variance={max_variance} exceeds the square of max_entry={max_entry}; "
                "pass max_variance and min_eigenvalue for your regressors."
            )
    else:
        raise TypeError("Student regressors are unbounded; pass tail_df or max_entry, not both.")
    if tail_df is not None:
        tail_df = positive("tail_df", tail_df)
        if tail_df <= 4:
            raise ValueError(
                f"tail_df must be greater than 4, got {tail_df}: without a fourth moment the "
                "gradient's variance is infinite."
            )
        weighted_peak *= (tail_df - 2) / (tail_df - 4)

    return Constants(
        smoothness=max_slope * max_variance,
        noise_growth=6 * max_slope**2 * (weighted_peak + max_variance) / min_slope,
        noise_floor=noise * sqrt(3 * peak),
        quadratic_growth=min_slope * min_eigenvalue,
    )
