"""Stages and bounds of the multi-stage methods: Algorithms 3 and 4, Corollaries 4 and 5."""

from collections.abc import Callable
from math import ceil, ldexp, sqrt
from typing import NamedTuple

from sdgrad.theory._arguments import at_least, count, exactly_one, positive

# These shrink the error by 2¹²⁸, far past any float's precision, and keep batch sizes finite.
_MOST_STAGES = 256


class Plan(NamedTuple):
    """Stage settings, named as ``sdgrad.multistage_sge`` and ``sdgrad.sge_sr`` take them.

    Attributes:
        learning_rate: 1/η for each stage.
        every: N, the iterations in a stage.
        batch_size: mᵏ for each stage.
    """

    learning_rate: tuple[float, ...]
    every: int
    batch_size: tuple[int, ...]

    @property
    def stages(self) -> int:
        """K, the number of stages."""
        return len(self.batch_size)

    @property
    def iterations(self) -> int:
        """The iterations of all stages together."""
        return self.every * self.stages

    @property
    def samples(self) -> int:
        """The observations that all stages draw: the run's ``budget``."""
        return self.every * sum(self.batch_size)


class Bound(NamedTuple):
    """What a number of stages guarantees.

    Attributes:
        gap: An upper bound on E[f(x) − f*].
        squared_error: An upper bound on E‖x − x*‖², in the geometry's norm.
    """

    gap: float
    squared_error: float


def multistage_bound(*, quadratic_growth: float, radius: float, stages: int) -> Bound:
    """Corollary 4: after K stages, E[f − f*] ≤ 2^(−K−1)·μR² and E‖x − x*‖² ≤ 2^(−K)·R².

    Args:
        quadratic_growth: μ.
        radius: R ≥ ‖x₀ − x*‖.
        stages: K, of ``multistage_plan``.

    Examples:
        >>> from sdgrad import theory
        >>> theory.multistage_bound(quadratic_growth=0.5, radius=4.0, stages=3)
        Bound(gap=0.5, squared_error=2.0)
    """
    squared_error = ldexp(positive("radius", radius) ** 2, -count("stages", stages))
    return Bound(positive("quadratic_growth", quadratic_growth) * squared_error / 2, squared_error)


def sge_sr_bound(*, quadratic_growth: float, sparsity: int, radius: float, stages: int) -> Bound:
    """Corollary 5: after K stages, E[f − f*] ≤ 2^(−K−4)·κ̲R²/s and E‖x − x*‖² ≤ 2^(−K)·R².

    The gap is that of the last stage's answer before it is sparsified, and the error that of the
    sparse answer. The paper prints 2^(−K+4); this is the exponent that its proof gives.

    Args:
        quadratic_growth: κ̲, in the ℓ2 norm.
        sparsity: s.
        radius: R ≥ ‖x₀ − x*‖, in the geometry's norm.
        stages: K, of ``sge_sr_plan``.

    Examples:
        >>> from sdgrad import theory
        >>> theory.sge_sr_bound(quadratic_growth=1.0, sparsity=2, radius=4.0, stages=3)
        Bound(gap=0.0625, squared_error=2.0)
    """
    growth = positive("quadratic_growth", quadratic_growth) / (8 * count("sparsity", sparsity))
    return multistage_bound(quadratic_growth=growth, radius=radius, stages=stages)


def _stages(
    bound: Callable[[int], Bound],
    stages: int | None,
    target_gap: float | None,
    target_error: float | None,
) -> int:
    exactly_one(stages=stages, target_gap=target_gap, target_error=target_error)
    if stages is not None:
        stages = count("stages", stages)
        if stages > _MOST_STAGES:
            raise ValueError(f"stages must be at most {_MOST_STAGES}, got {stages}.")
        return stages
    name = "target_error" if target_gap is None else "target_gap"
    target = positive(name, target_error if target_gap is None else target_gap)
    for stage in range(1, _MOST_STAGES + 1):
        gap, squared_error = bound(stage)
        if (sqrt(squared_error) if target_gap is None else gap) <= target:
            return stage
    raise ValueError(f"{name}={target} needs over {_MOST_STAGES} stages; raise it.")


def _plan(
    smoothness: float,
    noise_growth: float,
    noise_floor: float,
    radius: float,
    omega: float,
    every: int,
    stages: int,
) -> Plan:
    growth = at_least("noise_growth", noise_growth, 0)
    floor = at_least("noise_floor", noise_floor, 0) / positive("radius", radius)
    least = max(1, ceil(3 * growth * (every + 2) / smoothness))
    doubling = 8 * every * (every + 2) ** 2 * (floor / smoothness) ** 2 / (9 * omega)
    batches = tuple(max(least, ceil(ldexp(doubling, k))) for k in range(1, stages + 1))
    # These batches hold the two noise terms of the paper's η below 6L and 1.5L, so 24L decides.
    return Plan((1 / (24 * smoothness),) * stages, every, batches)


def multistage_plan(
    *,
    smoothness: float,
    noise_growth: float,
    noise_floor: float,
    quadratic_growth: float,
    radius: float,
    omega: float = 1.0,
    stages: int | None = None,
    target_gap: float | None = None,
    target_error: float | None = None,
) -> Plan:
    """Algorithm 3's settings, for ``sdgrad.multistage_sge(**plan._asdict())``.

    With R_k² = 2^(−k)·R² at stage k = 1, ..., K::

        N = ⌈10√(2ΩL/μ)⌉
        mᵏ = max{1, ⌈3𝓛(N+2)/L⌉, ⌈8N(N+2)²σ*²/(9ΩL²R_k²)⌉}
        η = max{24L, 18(N+2)𝓛/mᵏ, (σ*/R_k)√(2(N+1)³/(Ωmᵏ))} = 24L

    ``multistage_bound`` gives the guarantee.

    Args:
        smoothness: L.
        noise_growth: 𝓛.
        noise_floor: σ*.
        quadratic_growth: μ, in the geometry's norm.
        radius: R ≥ ‖x₀ − x*‖.
        omega: Ω.
        stages: K. Pass this or one of the two targets.
        target_gap: Chooses the fewest stages that guarantee E[f − f*] ≤ ε.
        target_error: Chooses the fewest stages that guarantee E‖x − x*‖² ≤ ε².

    Examples:
        >>> from sdgrad import theory
        >>> plan = theory.multistage_plan(
        ...     smoothness=1.0, noise_growth=1.0, noise_floor=0.05, quadratic_growth=0.5,
        ...     radius=1.0, target_error=0.25,
        ... )
        >>> plan.every, plan.batch_size, plan.samples
        (20, (66, 87, 173, 345), 13420)
    """
    smoothness, omega = positive("smoothness", smoothness), at_least("omega", omega, 1)
    growth = positive("quadratic_growth", quadratic_growth)
    stages = _stages(
        lambda k: multistage_bound(quadratic_growth=growth, radius=radius, stages=k),
        stages,
        target_gap,
        target_error,
    )
    every = ceil(10 * sqrt(2 * omega * _condition(smoothness, growth)))
    return _plan(smoothness, noise_growth, noise_floor, radius, omega, every, stages)


def sge_sr_plan(
    *,
    smoothness: float,
    noise_growth: float,
    noise_floor: float,
    quadratic_growth: float,
    sparsity: int,
    radius: float,
    omega: float,
    stages: int | None = None,
    target_gap: float | None = None,
    target_error: float | None = None,
) -> Plan:
    """Algorithm 4's settings, for ``sdgrad.sge_sr(structure=..., **plan._asdict())``.

    A stage has N = ⌈40√(sLΩ/κ̲)⌉ iterations; batches and steps follow ``multistage_plan``, and
    ``sge_sr_bound`` gives the guarantee. The constants are cautious: read ``plan.samples`` before
    running a large problem.

    Args:
        smoothness: L, in the geometry's norm (ℓ1 for plain sparsity).
        noise_growth: 𝓛, in its dual norm.
        noise_floor: σ*, in its dual norm.
        quadratic_growth: κ̲, in the ℓ2 norm.
        sparsity: s, the most nonzero entries, groups or singular values of x*.
        radius: R ≥ ‖x₀ − x*‖, in the geometry's norm.
        omega: Ω, from ``geometry.omega(params)``.
        stages: K. Pass this or one of the two targets.
        target_gap: Chooses the fewest stages that guarantee E[f − f*] ≤ ε before sparsifying.
        target_error: Chooses the fewest stages that guarantee E‖x − x*‖² ≤ ε².

    Examples:
        >>> from sdgrad import theory
        >>> plan = theory.sge_sr_plan(
        ...     smoothness=1.0, noise_growth=1.0, noise_floor=0.0, quadratic_growth=1.0,
        ...     sparsity=4, radius=1.0, omega=25.0, stages=2,
        ... )
        >>> plan.every, plan.batch_size
        (400, (1206, 1206))
    """
    smoothness, omega = positive("smoothness", smoothness), at_least("omega", omega, 1)
    growth, sparsity = positive("quadratic_growth", quadratic_growth), count("sparsity", sparsity)
    stages = _stages(
        lambda k: sge_sr_bound(quadratic_growth=growth, sparsity=sparsity, radius=radius, stages=k),
        stages,
        target_gap,
        target_error,
    )
    every = ceil(40 * sqrt(sparsity * omega * _condition(smoothness, growth)))
    return _plan(smoothness, noise_growth, noise_floor, radius, omega, every, stages)


def _condition(smoothness: float, quadratic_growth: float) -> float:
    if quadratic_growth > smoothness * (1 + 1e-6):
        raise ValueError(
            f"quadratic_growth={quadratic_growth} exceeds smoothness={smoothness}; pass the "
            "least curvature as quadratic_growth and the greatest as smoothness."
        )
    return smoothness / quadratic_growth
