"""The rules against worked numbers, the theorems they follow from, and known distributions."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

from sdgrad import theory

pytestmark = pytest.mark.usefixtures("x64")

PROBLEM = {"smoothness": 2.0, "noise_growth": 3.0, "noise_floor": 0.5, "radius": 4.0}
STAGED = {**PROBLEM, "quadratic_growth": 0.5, "omega": 2.0}
SPARSE = {**STAGED, "sparsity": 3}


def lipschitz_rule(**arguments):
    return theory.sagd_rule(lipschitz_moment=1.0, **arguments)


RULES = [theory.sagd_rule, lipschitz_rule, theory.sge_rule]


def regimes():
    """Constants under which each term of each step rule is the largest in turn; L = D = 1."""
    for growth, floor, k, m in itertools.product(
        [0.0, 0.1, 5.0, 1e4], [0.0, 0.3, 100.0], [2, 3, 4, 30, 400], [None, 1, 50, 10**6]
    ):
        yield {
            "smoothness": 1.0,
            "noise_growth": growth,
            "noise_floor": floor,
            "radius": math.sqrt(2),
            "iterations": k,
            "batch_size": m,
        }


def settings(rule, constants):
    return {
        "learning_rate": rule.learning_rate,
        "iterations": rule.iterations,
        "batch_size": rule.batch_size,
        "smoothness": constants["smoothness"],
        "noise_growth": constants["noise_growth"],
    }


def failures(violations):
    return {violation.condition: violation.t for violation in violations}


@pytest.mark.parametrize(
    ("rule", "growth", "floor", "k", "m", "eta", "bound"),
    [
        # L = 1, D = 2 and K̄² = 6 throughout.
        (theory.sagd_rule, 0, 0, 2, 1, 4, 4),
        (theory.sagd_rule, 4, 0, 2, 4, 9, 4 + 18 + 24),
        (theory.sagd_rule, 100, 0, 2, 1, 600, 4 + 1800 + 240),
        (theory.sagd_rule, 0, 4, 4, 1, 24, 1.6 + 32 * 0.4**0.5),
        (lipschitz_rule, 0, 0, 2, 1, 72, 13 / 3 + 72 * 6**0.5),
        (lipschitz_rule, 2, 0, 2, 1, 108, 13 / 3 + 108 + 72 * 6**0.5),
        (lipschitz_rule, 0, 20, 2, 2, 80, 13 / 3 + 72 * 3**0.5 + 160),
        (theory.sge_rule, 0, 0, 2, 1, 24, 36.5),
        (theory.sge_rule, 3, 0, 2, 2, 108, 36.5 + 162),
        (theory.sge_rule, 0, 10, 3, 2, 40, 292 / 15 + 120 / 3**0.5),
    ],
)
def test_worked_examples(rule, growth, floor, k, m, eta, bound):
    result = rule(
        smoothness=1,
        noise_growth=growth,
        noise_floor=floor,
        radius=1,
        omega=8,
        iterations=k,
        batch_size=m,
    )
    assert result == pytest.approx((1 / eta, m, k, bound))


@pytest.mark.parametrize("moment", [None, 0.0, 1.5])
@pytest.mark.parametrize("make", [theory.sagd_rule, theory.sge_rule])
def test_rules_follow_the_units_of_the_loss_and_of_x(make, moment):
    """The worked examples have L = 1, so this carries them to any L."""

    def rule(constants, loss=1.0, x=1.0):
        curvatures = {name: constants[name] for name in ("smoothness", "noise_growth")}
        if moment is not None and make is theory.sagd_rule:
            curvatures["lipschitz_moment"] = moment
        changed = {name: value * loss / x**2 for name, value in curvatures.items()}
        changed["noise_floor"] = constants["noise_floor"] * loss / x
        return make(**constants | changed | {"radius": constants["radius"] * x})

    for constants in regimes():
        rate, batch, k, bound = rule(constants)
        assert rule(constants, 8.0, 0.5) == pytest.approx((rate / 32, batch, k, 8 * bound))


def test_the_least_batch_and_the_least_run():
    easy = {"smoothness": 1.0, "noise_growth": 0.0, "noise_floor": 0.0, "radius": 1.0}
    assert theory.sge_rule(**easy, target_gap=1e9)[1:3] == (1, 2)
    assert theory.sagd_rule(**easy, lipschitz_moment=2.0, iterations=2).batch_size == 2 * 3 * 5
    assert theory.multistage_plan(**easy, quadratic_growth=0.5, stages=1)[1:] == (20, (1,))


def sagd_theorem(rule, constants, k_bar_squared=None):
    """Unroll Theorem 1 or 2: its bounds on the last gap and on the largest E V(z_t, x*)."""
    growth, floor = constants["noise_growth"], constants["noise_floor"]
    total, largest = 3 / rule.learning_rate, 1.0
    for t in range(1, rule.iterations + 1):
        theta, beta, eta = (t + 1) * (t + 2), 3 / (t + 2), 1 / (rule.learning_rate * (t + 1))
        r = beta / (2 * (eta - beta) * rule.batch_size)
        if k_bar_squared is None:
            total += theta * r * (beta * growth * largest + floor**2)
        else:
            spread = 3 * growth if t == 1 else beta**2 * k_bar_squared * 8 * largest
            total += theta * r * (spread + 3 * floor**2)
        largest = total / (theta * beta * eta)
    return total / theta, largest


@pytest.mark.parametrize(("make", "k_bar_squared"), [(theory.sagd_rule, None), (lipschitz_rule, 6)])
def test_sagd_corollaries_follow_from_their_theorems(make, k_bar_squared):
    for constants in regimes():
        rule = make(**constants)
        assert not theory.check_sagd(**settings(rule, constants), lipschitz=bool(k_bar_squared))
        gap, divergence = sagd_theorem(rule, constants, k_bar_squared)
        assert gap <= rule.bound * (1 + 1e-12) <= 6 * gap
        assert divergence <= 3


def test_corollary_3_follows_from_theorem_3():
    for constants in regimes():
        rule = theory.sge_rule(**constants)
        assert not theory.check_sge(**settings(rule, constants))
        k, t = rule.iterations, np.arange(1.0, rule.iterations + 2)
        alpha, eta = (t - 1) / t, 1 / (rule.learning_rate * t)
        q = (t * (1 + alpha**2) / eta)[:-1] + (t * alpha**2 / eta)[1:]
        epsilon = 2 * q / rule.batch_size
        total = eta[0] + constants["noise_growth"] * epsilon[0]
        total += constants["noise_floor"] ** 2 * epsilon.sum()
        gap = total * 3 / (k * (k + 2))
        assert gap <= rule.bound <= 4 * gap


def test_printed_constants_of_corollaries_1_and_2_do_not_follow():
    k, growth = 400, 1e4
    constants = {"smoothness": 1, "noise_growth": growth, "noise_floor": 0, "radius": 2**0.5}
    rule = theory.sagd_rule(**constants, iterations=k, batch_size=1)
    printed = 12 / ((k + 1) * (k + 2)) + 6 * growth / (k + 2) + 18 * growth**0.5 / (k + 1)
    assert sagd_theorem(rule, constants)[0] > 2 * printed

    # With the printed step, the proof's 24D² for E‖x − z‖² adds nearly 3D² to E V by itself.
    eta, t = 12 * math.sqrt(k * 6), np.arange(2, k + 1)
    r = 6 * (t + 1) / ((t + 2) * eta)
    assert np.sum((t + 1) * (t + 2) * r * (3 / (t + 2)) ** 2 * 6 * 24) / (3 * eta) > 2.8


@pytest.mark.parametrize(
    ("make", "floor", "batch"),
    [
        (theory.sagd_rule, 0.0, 150),
        (lipschitz_rule, 0.0, 38),
        (theory.sge_rule, 0.0, 15),
        *[(make, 3.0, 282) for make in RULES],
    ],
)
def test_batch_rules(make, floor, batch):
    constants = {**PROBLEM, "noise_floor": floor}
    assert make(**constants, iterations=10).batch_size == batch
    early, late = (make(**constants, iterations=k).bound for k in (10**5, 10**6))
    assert early / late == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("make", RULES)
@pytest.mark.parametrize("batch_size", [None, 7])
@pytest.mark.parametrize("target", [3.0, 1e-2, 1e-5])
def test_target_gap_takes_the_fewest_iterations(make, batch_size, target):
    rule = make(**PROBLEM, target_gap=target, batch_size=batch_size)
    shorter = make(**PROBLEM, iterations=rule.iterations - 1, batch_size=batch_size)
    assert rule.bound <= target < shorter.bound


@pytest.mark.parametrize(("make", "power"), list(zip(RULES, [1.5, 1, 1], strict=True)))
def test_sample_complexity_without_a_floor(make, power):
    coarse, fine = (make(**{**PROBLEM, "noise_floor": 0}, target_gap=e) for e in (1e-4, 1e-6))
    assert fine.samples / coarse.samples == pytest.approx(100**power, rel=0.01)


def test_array_scalars_do_not_overflow():
    narrow = {name: jnp.float32(value) for name, value in PROBLEM.items()}
    rule = theory.sge_rule(**narrow, iterations=np.int32(50_000))
    assert rule == theory.sge_rule(**PROBLEM, iterations=50_000)


@pytest.mark.parametrize(
    ("make", "bound", "constants", "every"),
    [
        (theory.multistage_plan, theory.multistage_bound, STAGED, 40),
        (theory.sge_sr_plan, theory.sge_sr_bound, SPARSE, 196),
    ],
)
def test_plans(make, bound, constants, every):
    def guarantee(stages):
        names = {"quadratic_growth", "radius", "sparsity"} & set(constants)
        return bound(**{name: constants[name] for name in names}, stages=stages)

    plan = make(**constants, stages=12)
    assert plan._fields == ("learning_rate", "every", "batch_size")
    assert (plan.every, plan.stages, plan.iterations) == (every, 12, 12 * every)
    assert plan.batch_size[-1] / plan.batch_size[-2] == pytest.approx(2, rel=1e-4)
    for stage, (rate, batch) in enumerate(zip(plan.learning_rate, plan.batch_size, strict=True)):
        # Each stage is Corollary 3 from the radius that the one before guarantees.
        start = {**PROBLEM, "radius": 4 * 2 ** (-stage / 2)}
        rule = theory.sge_rule(**start, omega=2, iterations=every, batch_size=batch)
        assert rate == pytest.approx(rule.learning_rate)
        assert 0.75 * guarantee(stage + 1).gap <= rule.bound <= guarantee(stage + 1).gap

    stages = make(**constants, target_gap=1e-3).stages
    assert guarantee(stages).gap <= 1e-3 < guarantee(stages - 1).gap
    assert make(**constants, target_error=0.25).stages == 8
    assert make(**constants, target_error=100).stages == 1


def test_plans_and_bounds_match_worked_numbers():
    # N = 40. The batch is the larger of 3·3·42/2 and 8·40·42²·0.5²·2^k/(9·2·2²·4²).
    assert theory.multistage_plan(**STAGED, stages=3) == ((1 / 48,) * 3, 40, (245, 490, 980))
    quiet = theory.multistage_plan(**STAGED | {"noise_floor": 0.25}, stages=4)
    assert (quiet.batch_size, quiet.samples) == ((189, 189, 245, 490), 40 * 1113)
    assert theory.sge_sr_plan(**SPARSE | {"omega": 1, "sparsity": 9}, stages=1).every == 40 * 6
    shared = {"quadratic_growth": 3.0, "radius": 8.0, "stages": 4}
    assert theory.multistage_bound(**shared) == (3 * 64 / 2**5, 4)
    assert theory.sge_sr_bound(**shared, sparsity=5) == pytest.approx((3 * 64 / 2**8 / 5, 4))


def sides(violations):
    return {each.condition: pytest.approx(each[1:]) for each in violations}


def test_each_side_of_each_condition_matches_worked_numbers():
    # η = (2, 3, 5), β = (0.95, 0.5, 0.25) and τ = (1/19, 1, 3).
    constants = {"smoothness": 17.0, "noise_growth": 7.0, "iterations": 3}
    constants["averaging"], etas = [0.95, 0.5, 0.25], np.array([2, 3, 5])
    found = theory.check_sge(1 / (etas * [1, 2, 3]), extrapolation=[0, 0.4, 0.7], **constants)
    assert sides(found) == {
        "start": (1, 1, 0.95),
        "telescoping": (2, 3, 0.4 * 2),
        "first_steps": (2, 16 * 17**2 * 0.4, 2 * 3),
        "smoothness": (3, 4 * 17 * 0.7, 5 * 1),
        "last_step": (3, 17, 5 * 3),
        "noise": (2, 1 + 14 * (1.16 / 3 + 0.7 / 5), 0.4 / 0.95),
    }
    # With L = 4, r₂ = 0.5/(2·(3 − 2)) = 0.25, and by default θ = (1/1.9, 1/1.5, ...).
    found = theory.check_sagd(1 / (etas * [2, 3, 4]), **constants | {"smoothness": 4.0})
    assert sides(found) == {
        "start": (1, 1, 0.95),
        "smoothness": (1, 4 * 0.95, 2),
        "noise": (2, 0.5 * (1 + 0.25 * 7) / 1.5, 1 / 1.9),
    }


CHECKED = {"smoothness": 1.0, "noise_growth": 0.0, "iterations": 20}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {}),
        ({"learning_rate": 1 / 23.9}, {"smoothness": 3}),  # The printed form allows η ≥ 12L.
        ({"learning_rate": 1 / 3.9, "iterations": 2}, {"first_steps": 2, "last_step": 2}),
        ({"iterations": 1}, {"last_step": 1}),
        ({"extrapolation": 0.0}, {"telescoping": 2, "noise": 2}),
        ({"learning_rate": [1 / 24] * 6 + [1 / 25] * 14}, {"telescoping": 7}),
        ({"averaging": lambda count: 3 / (count + 4)}, {"start": 1}),
        # (3t² − 2t + 1)/(t − 1) ≤ ηm/(6𝓛) = 32 up to t = 10.
        ({"noise_growth": 1.0, "batch_size": 8}, {"noise": 11}),
        # A small batch also spoils the step before it.
        ({"noise_growth": 1.0, "batch_size": [99] * 14 + [1] + [99] * 5}, {"noise": 14}),
        ({"extrapolation": lambda count: np.float32(count / (count + 1))}, {}),
    ],
)
def test_check_sge(changes, expected):
    assert failures(theory.check_sge(**{"learning_rate": 1 / 24, **CHECKED, **changes})) == expected


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {}),
        ({"learning_rate": 0.4}, {"smoothness": 4}),  # 3(t + 1)/(t + 2) reaches 2.5.
        ({"weights": lambda count: (count + 1) ** 3}, {"telescoping": 2, "noise": 2}),
        ({"averaging": 0.1}, {"start": 1, "noise": 2}),
        ({"averaging": 0.1, "weights": 1.0}, {"start": 1}),
        # r_t = 3(t + 1)/(2(t + 5)m); Theorem 1 needs r_t𝓛 ≤ 1/(t − 1), Theorem 2 1/(3t + 6).
        ({"noise_growth": 1.0, "batch_size": 13}, {"noise": 13}),
        ({"noise_growth": 1.0, "batch_size": 13, "lipschitz": True}, {"noise": 4}),
    ],
)
def test_check_sagd(changes, expected):
    assert failures(theory.check_sagd(**{"learning_rate": 1 / 4, **CHECKED, **changes})) == expected


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (lambda rng, shape: rng.normal(size=shape), {}),
        (lambda rng, shape: rng.choice([-1.0, 1.0], shape), {"max_entry": 2.0}),
        (
            lambda rng, shape: (
                rng.normal(size=shape) * np.sqrt(7 / rng.chisquare(9, (shape[0], 1)))
            ),
            {"tail_df": 9},
        ),
    ],
)
def test_regression_constants_cover_simulated_noise(draw, law):
    rng, n, rows = np.random.default_rng(0), 30, 20_000
    scales = np.linspace(1, 2, n)
    regressors = draw(rng, (rows, n)) * scales
    constants = theory.regression_constants(
        dimension=n, noise=0.5, max_variance=4, min_slope=3, max_slope=3, **law
    )
    assert (constants.smoothness, constants.quadratic_growth) == (12, 3)

    def variance(error, noise):
        residuals = 3 * regressors @ error + noise * rng.normal(size=rows)
        deviations = regressors * residuals[:, None] - 3 * scales**2 * error
        return np.mean(np.abs(deviations).max(axis=1) ** 2)

    assert 1 < constants.noise_floor**2 / variance(np.zeros(n), 0.5) < 15
    for error in (np.eye(n)[-1], rng.normal(size=n)):
        gap = 1.5 * np.sum((scales * error) ** 2)
        assert 1 < constants.noise_growth * gap / variance(error, 0.0) < 25


@pytest.mark.parametrize("tail_df", [None, 5.0, 9.0])
def test_regression_constants_are_the_integrals_of_their_tail_bound(tail_df):
    n, variance, least, slopes, noise = 37, 1.7, 0.3, (0.4, 1.9), 0.6

    def moment(power):  # Of ‖φ‖∞², were P(‖φ‖∞² > νt) as large as min(1, n·exp(−t/2)).
        def integrand(t):
            return power * t ** (power - 1) * min(1, n * math.exp(-t / 2))

        return (
            variance**power * scipy.integrate.quad(integrand, 0, 200, points=[2 * math.log(n)])[0]
        )

    # By Cauchy and Schwarz, with a Gaussian's kurtosis, which heavy tails then inflate.
    gaussian = scipy.stats.norm.moment(4)
    kurtosis = gaussian if tail_df is None else 3 + scipy.stats.t.stats(tail_df, moments="k")
    weighted_peak = math.sqrt(moment(2) * gaussian) * kurtosis / gaussian
    found = theory.regression_constants(
        dimension=n,
        noise=noise,
        max_variance=variance,
        min_eigenvalue=least,
        min_slope=slopes[0],
        max_slope=slopes[1],
        tail_df=tail_df,
    )
    # The noise is three terms, each counted thrice, and hᵀΣh is at most 2/r̲ times the gap.
    growth = 3 * slopes[1] ** 2 * (weighted_peak + variance) * 2 / slopes[0]
    floor = math.sqrt(3 * noise**2 * moment(1))
    assert found == pytest.approx((slopes[1] * variance, growth, floor, slopes[0] * least))


def test_regression_constants_of_bounded_and_of_standard_regressors():
    bounded = theory.regression_constants(dimension=5, noise=2.0, max_variance=4, max_entry=3)
    assert bounded == pytest.approx((4, 6 * (9 + 4), 2 * 27**0.5, 1))
    standard = theory.regression_constants(dimension=1, noise=1.0)
    assert standard == pytest.approx((1, 6 * (2 * 6**0.5 + 1), 6**0.5, 1))


class Oracle:
    """G(x, ξ) = ∇f(x) + noise(x)·ξ with Rademacher ξ, on a dictionary that holds one vector."""

    def __init__(self, exact, noise):
        self.exact, self.noise = exact, noise

    def gradient(self, key, points, weights, size):
        signs = jax.random.rademacher(key, (size, 3), float).mean(axis=0)
        values = [self.exact(point["x"]) + self.noise(point["x"]) * signs for point in points]
        return {"x": sum(w * value for w, value in zip(weights, values, strict=True))}


class MaxNorm:
    def dual_norm(self, gradient):
        return jnp.abs(gradient["x"]).max()


# f(x) = Σ cosh(x) + 5Σx: not quadratic, and with ∇f ≠ 0 at the reference, as at a boundary.
# Each coordinate's variance is 0.09 + 2B(x) where x₀ = 0, and less elsewhere.
ORACLE = Oracle(
    lambda x: jnp.sinh(x) + 5, lambda x: jnp.sqrt(0.09 + 2 * jnp.sum(jnp.cosh(x[1:]) - 1))
)


def point(*entries):
    return {"x": np.array(entries, float)}


def estimate(**changes):
    arguments = {"oracle": ORACLE, "reference": point(0, 0, 0), "points": [point(0, 1, 1)]}
    return theory.estimate_noise(**{**arguments, "key": jax.random.key(0), **changes})


@pytest.mark.parametrize(("geometry", "coordinates"), [(None, 3), (MaxNorm(), 1)])
def test_estimate_noise(geometry, coordinates):
    points = [point(2, 1, 0), point(0, 3, -2), point(1, 0, 0)]
    noise = estimate(points=points, samples=4000, geometry=geometry)
    assert noise == pytest.approx((2 * coordinates, 0.3 * coordinates**0.5), rel=0.04)


def test_estimate_noise_from_two_draws_of_opposite_sign():
    # Their unbiased variance is 2·(1 + ‖x‖²), and the gap is ‖x‖²/2.
    oracle = Oracle(lambda x: x + 5, lambda x: jnp.sqrt(1 + x @ x.conj()) * jnp.array([1, 0, 0]))
    where = {"reference": {"x": np.zeros(3, complex)}, "points": [{"x": np.array([0, 1, 2j])}]}
    found = estimate(oracle=oracle, samples=2, key=jax.random.key(1), **where)
    assert found == pytest.approx((4, 2**0.5))


def test_estimate_noise_of_additive_noise_has_no_growth():
    noise = estimate(oracle=Oracle(lambda x: x, lambda x: 2.0))
    assert noise == pytest.approx((0, 12**0.5), rel=0.01, abs=1e-9)


VALID = {
    theory.sge_rule: {**PROBLEM, "iterations": 5},
    theory.sagd_rule: {**PROBLEM, "target_gap": 0.1, "batch_size": 1},
    theory.multistage_plan: {**STAGED, "stages": 2},
    theory.sge_sr_plan: {**SPARSE, "target_error": 0.1},
    theory.check_sge: {**CHECKED, "learning_rate": 0.1},
    theory.check_sagd: {**CHECKED, "learning_rate": 0.1},
    theory.regression_constants: {"dimension": 10, "noise": 0.1},
    estimate: {},
}


@pytest.mark.parametrize(
    ("function", "name", "value", "error"),
    [
        (theory.sge_rule, "smoothness", 0, ValueError),
        (theory.sge_rule, "noise_growth", -1, ValueError),
        (theory.sge_rule, "noise_floor", math.nan, ValueError),
        (theory.sge_rule, "radius", math.inf, ValueError),
        (theory.sge_rule, "radius", [1.0], TypeError),
        (theory.sge_rule, "radius", "1", TypeError),
        (theory.sge_rule, "omega", 0.5, ValueError),
        (theory.sge_rule, "iterations", 1, ValueError),
        (theory.sge_rule, "iterations", 2.5, TypeError),
        (theory.sge_rule, "iterations", None, TypeError),
        (theory.sge_rule, "target_gap", 0.1, TypeError),
        (theory.sge_rule, "batch_size", 0, ValueError),
        (theory.sge_rule, "batch_size", True, TypeError),
        (theory.sagd_rule, "target_gap", 1e-300, ValueError),
        (theory.sagd_rule, "lipschitz_moment", -1, ValueError),
        (theory.multistage_plan, "stages", 0, ValueError),
        (theory.multistage_plan, "stages", 5000, ValueError),
        (theory.multistage_plan, "quadratic_growth", 3, ValueError),
        (theory.multistage_plan, "radius", 0, ValueError),
        (theory.multistage_plan, "omega", 0.5, ValueError),
        (theory.sge_sr_plan, "omega", 0.5, ValueError),
        (theory.sge_sr_plan, "sparsity", 0, ValueError),
        (theory.sge_sr_plan, "target_error", 1e-300, ValueError),
        (theory.check_sge, "learning_rate", [0.1, 0.1], ValueError),
        (theory.check_sge, "learning_rate", lambda count: 0.1 * count, ValueError),
        (theory.check_sge, "learning_rate", None, TypeError),
        (theory.check_sge, "extrapolation", -1, ValueError),
        (theory.check_sge, "averaging", 1.5, ValueError),
        (theory.check_sagd, "batch_size", 1.5, ValueError),
        (theory.check_sagd, "weights", 0, ValueError),
        (theory.regression_constants, "min_slope", 0, ValueError),
        (theory.regression_constants, "min_slope", 2, ValueError),
        (theory.regression_constants, "min_eigenvalue", 2, ValueError),
        (theory.regression_constants, "max_entry", 0.5, ValueError),
        (theory.regression_constants, "max_entry", 0.99, ValueError),
        (theory.regression_constants, "tail_df", 4, ValueError),
        (estimate, "oracle", jnp.sinh, TypeError),
        (estimate, "oracle", Oracle(jnp.log, jnp.abs), ValueError),
        (estimate, "geometry", "l1", TypeError),
        (estimate, "samples", 1, ValueError),
        (estimate, "reference", {"x": np.zeros(3, int)}, TypeError),
        (estimate, "points", point(1, 1, 1), TypeError),
        (estimate, "points", [], ValueError),
        (estimate, "points", [point(1, 1)], ValueError),
        (estimate, "points", [point(0, 0, 0)], ValueError),
    ],
)
def test_bad_input_names_the_argument(function, name, value, error):
    with pytest.raises(error, match=name):
        function(**{**VALID[function], name: value})


def test_traced_input_names_the_remedy():
    with pytest.raises(TypeError, match=r"radius is traced.*outside jit"):
        jax.jit(lambda radius: theory.sge_rule(**{**PROBLEM, "radius": radius}, iterations=5))(1.0)
