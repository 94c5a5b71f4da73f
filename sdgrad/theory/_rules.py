"""Step, batch and bound of a single run: Corollaries 1 to 3."""

from collections.abc import Callable
from math import ceil, sqrt
from typing import NamedTuple

from sdgrad.theory._arguments import at_least, count, exactly_one, positive

_MOST_ITERATIONS = 2**62


class Rule(NamedTuple):
    """Settings for one run, and what they guarantee.

    Attributes:
        learning_rate: 1/η.
        batch_size: m, the observations drawn in each iteration.
        iterations: k.
        bound: An upper bound on E[f(x_k) − f*].
    """

    learning_rate: float
    batch_size: int
    iterations: int
    bound: float

    @property
    def samples(self) -> int:
        """The observations that the run draws: its ``budget``."""
        return self.iterations * self.batch_size


class _Problem(NamedTuple):
    smoothness: float
    growth: float
    floor: float
    distance: float  # D, where V(x₀, x*) ≤ D²

    def batch(self, k: int, state_dependent: float) -> int:
        """The batch rules differ only in their state-dependent term."""
        state_independent = k**3 * (self.floor / (self.distance * self.smoothness)) ** 2
        return max(1, ceil(state_dependent), ceil(state_independent))


def _problem(
    smoothness: float, noise_growth: float, noise_floor: float, radius: float, omega: float
) -> _Problem:
    return _Problem(
        positive("smoothness", smoothness),
        at_least("noise_growth", noise_growth, 0),
        at_least("noise_floor", noise_floor, 0),
        positive("radius", radius) * sqrt(at_least("omega", omega, 1) / 2),
    )


def _corollary_1(problem: _Problem, k: int, m: int | None) -> Rule:
    smoothness, growth, floor, distance = problem
    m = m or problem.batch(k, k**2 * growth / smoothness)
    coupling = sqrt(smoothness * growth / m)
    eta = max(
        4 * smoothness,
        6 * (k - 1) * growth / m,
        3 * (k + 1) * coupling,
        floor / distance * sqrt(2 * (k + 2) ** 3 / (3 * m)),
    )
    bound = distance**2 * (
        12 * smoothness / ((k + 1) * (k + 2))
        + 18 * growth / ((k + 2) * m)  # The statement prints 6; its proof gives 18.
        + 18 * coupling / (k + 1)
    ) + 4 * floor * distance * sqrt(2 / ((k + 1) * m))
    return Rule(1 / eta, m, k, bound)


def _corollary_2(problem: _Problem, moment: float, k: int, m: int | None) -> Rule:
    smoothness, growth, floor, distance = problem
    k_bar_squared = 3 * (moment**2 + smoothness**2)
    m = m or problem.batch(k, k * max(growth / smoothness, k_bar_squared / smoothness**2))
    # The proof drops a factor of 3 from K̄² (24·54 = 3·432); its induction needs it back.
    coupling = sqrt(3 * k_bar_squared / m)
    eta = max(
        4 * smoothness,
        18 * (k + 1) * growth / m,
        12 * sqrt(k) * coupling,
        floor / distance * sqrt(2 * (k + 2) ** 3 / m),
    )
    bound = distance**2 * (
        13 * smoothness / ((k + 1) * (k + 2))
        + 54 * growth / ((k + 2) * m)
        + 72 * coupling / ((k + 2) * sqrt(k + 1))
    ) + 4 * floor * distance * sqrt(6 / ((k + 1) * m))
    return Rule(1 / eta, m, k, bound)


def _corollary_3(problem: _Problem, k: int, m: int | None) -> Rule:
    smoothness, growth, floor, distance = problem
    m = m or problem.batch(k, k * growth / smoothness)
    eta = max(
        24 * smoothness,
        18 * (k + 2) * growth / m,
        floor / distance * sqrt(2 * (k + 1) ** 3 / m),
    )
    bound = distance**2 * (73 * smoothness / (k * (k + 2)) + 54 * growth / (m * k))
    bound += 6 * floor * distance * sqrt(2 / (m * k))
    return Rule(1 / eta, m, k, bound)


def _apply(
    corollary: Callable[[int, int | None], Rule],
    iterations: int | None,
    target_gap: float | None,
    batch_size: int | None,
) -> Rule:
    exactly_one(iterations=iterations, target_gap=target_gap)
    m = None if batch_size is None else count("batch_size", batch_size)
    if iterations is not None:
        return corollary(count("iterations", iterations, 2), m)
    target = positive("target_gap", target_gap)
    # The bound falls with k, whether the batch is fixed or follows its rule.
    too_few, enough = 1, 2
    while corollary(enough, m).bound > target:
        too_few, enough = enough, 2 * enough
        if enough > _MOST_ITERATIONS:
            raise ValueError(f"target_gap={target} needs over 2**62 iterations; raise it.")
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if corollary(middle, m).bound > target:
            too_few = middle
        else:
            enough = middle
    return corollary(enough, m)


def sagd_rule(
    *,
    smoothness: float,
    noise_growth: float,
    noise_floor: float,
    radius: float,
    omega: float = 1.0,
    lipschitz_moment: float | None = None,
    iterations: int | None = None,
    target_gap: float | None = None,
    batch_size: int | None = None,
) -> Rule:
    """Step, batch and bound for ``sdgrad.sagd``: Corollary 1, or 2 with ``lipschitz_moment``.

    With D² = ΩR²/2, Corollary 1 is::

        η = max{4L, 6(k−1)𝓛/m, 3(k+1)√(L𝓛/m), (σ*/D)√(2(k+2)³/(3m))}
        m = ⌈max{1, k²𝓛/L, k³σ*²/(DL)²}⌉
        E[f(x_k) − f*] ≤ 12LD²/((k+1)(k+2)) + 18𝓛D²/((k+2)m)
                         + 18D²√(L𝓛/m)/(k+1) + 4σ*D√(2/((k+1)m))

    and, with K̄² = 3(E[K²] + L²), Corollary 2 is::

        η = max{4L, 18(k+1)𝓛/m, 12K̄√(3k/m), (σ*/D)√(2(k+2)³/m)}
        m = ⌈max{1, k𝓛/L, kK̄²/L², k³σ*²/(DL)²}⌉
        E[f(x_k) − f*] ≤ 13LD²/((k+1)(k+2)) + 54𝓛D²/((k+2)m)
                         + 72K̄D²√(3/((k+1)m))/(k+2) + 4σ*D√(6/((k+1)m))

    The constants are those that the proofs support: the paper prints 6 for 18 in the first
    bound's second term, and omits the 3 under the root in both K̄ terms.

    Args:
        smoothness: L.
        noise_growth: 𝓛.
        noise_floor: σ*.
        radius: R ≥ ‖x₀ − x*‖. If you know D² ≥ V(x₀, x*) instead, pass √2·D and leave ``omega``.
        omega: Ω.
        lipschitz_moment: √E[K(ξ)²], where ‖G(x, ξ) − G(y, ξ)‖* ≤ K(ξ)‖x − y‖.
        iterations: k, at least 2. Pass this or ``target_gap``.
        target_gap: ε. Chooses the fewest iterations whose bound is at most ε.
        batch_size: m. By default the batch rule above, under which the bound falls as 1/k².

    Examples:
        >>> from sdgrad import theory
        >>> rule = theory.sagd_rule(
        ...     smoothness=1.0, noise_growth=2.0, noise_floor=0.0, radius=1.0, iterations=10
        ... )
        >>> rule.learning_rate, rule.batch_size, round(rule.bound, 3)
        (0.25, 200, 0.135)
    """
    problem = _problem(smoothness, noise_growth, noise_floor, radius, omega)
    if lipschitz_moment is None:
        return _apply(lambda k, m: _corollary_1(problem, k, m), iterations, target_gap, batch_size)
    moment = at_least("lipschitz_moment", lipschitz_moment, 0)
    return _apply(
        lambda k, m: _corollary_2(problem, moment, k, m), iterations, target_gap, batch_size
    )


def sge_rule(
    *,
    smoothness: float,
    noise_growth: float,
    noise_floor: float,
    radius: float,
    omega: float = 1.0,
    iterations: int | None = None,
    target_gap: float | None = None,
    batch_size: int | None = None,
) -> Rule:
    """Step, batch and bound for ``sdgrad.sge(..., same_batch=True)``: Corollary 3.

    With D² = ΩR²/2::

        η = max{24L, 18(k+2)𝓛/m, (σ*/D)√(2(k+1)³/m)}
        m = ⌈max{1, k𝓛/L, k³σ*²/(DL)²}⌉
        E[f(x_k) − f*] ≤ 73LD²/(k(k+2)) + 54𝓛D²/(mk) + 6σ*D√(2/(mk))

    Args:
        smoothness: L.
        noise_growth: 𝓛.
        noise_floor: σ*.
        radius: R ≥ ‖x₀ − x*‖. If you know D² ≥ V(x₀, x*) instead, pass √2·D and leave ``omega``.
        omega: Ω.
        iterations: k, at least 2, since Theorem 3 excludes one step. Pass this or ``target_gap``.
        target_gap: ε. Chooses the fewest iterations whose bound is at most ε.
        batch_size: m. By default the batch rule above, under which the bound falls as 1/k².

    Examples:
        The iterations and observations that guarantee a gap of 0.01:

        >>> from sdgrad import theory
        >>> rule = theory.sge_rule(
        ...     smoothness=1.0, noise_growth=2.0, noise_floor=0.0, radius=1.0, target_gap=0.01
        ... )
        >>> rule.iterations, rule.batch_size, rule.samples
        (80, 160, 12800)
    """
    problem = _problem(smoothness, noise_growth, noise_floor, radius, omega)
    return _apply(lambda k, m: _corollary_3(problem, k, m), iterations, target_gap, batch_size)
