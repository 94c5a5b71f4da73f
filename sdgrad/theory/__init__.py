"""The paper's step rules, batch rules and bounds, as functions of the problem's constants.

Call these outside ``jit``: they return Python numbers. Norms are those of the geometry in use.

====================  ======  ==================================================================
``smoothness``        L       f(y) ≤ f(x) + ⟨∇f(x), y − x⟩ + (L/2)‖y − x‖²
``noise_growth``      𝓛       E‖G(x, ξ) − ∇f(x)‖*² ≤ 𝓛·[f(x) − f* − ⟨∇f(x*), x − x*⟩] + σ*²
``noise_floor``       σ*      the same inequality, for one observation ξ
``quadratic_growth``  μ       f(x) − f* ≥ (μ/2)‖x − x*‖²; κ̲ and the ℓ2 norm for sparse recovery
``radius``            R       ‖x₀ − x*‖ ≤ R
``omega``             Ω       ω(x) ≤ (Ω/2)‖x‖², from ``geometry.omega(params)``; 1 if Euclidean
====================  ======  ==================================================================

Reference: Ilandarideva, Juditsky, Lan and Li, "Accelerated stochastic approximation with
state-dependent noise", arXiv 2307.01497.
"""

from sdgrad.theory._conditions import Violation, check_sagd, check_sge
from sdgrad.theory._noise import Noise, estimate_noise
from sdgrad.theory._plans import (
    Bound,
    Plan,
    multistage_bound,
    multistage_plan,
    sge_sr_bound,
    sge_sr_plan,
)
from sdgrad.theory._regression import Constants, regression_constants
from sdgrad.theory._rules import Rule, sagd_rule, sge_rule

__all__ = [
    "Bound",
    "Constants",
    "Noise",
    "Plan",
    "Rule",
    "Violation",
    "check_sagd",
    "check_sge",
    "estimate_noise",
    "multistage_bound",
    "multistage_plan",
    "regression_constants",
    "sagd_rule",
    "sge_rule",
    "sge_sr_bound",
    "sge_sr_plan",
]
