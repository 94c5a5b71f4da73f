"""The methods obey the paper's bounds on problems whose constants are known exactly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, stats

import sdgrad
from sdgrad import geometry, sparsity, theory

pytestmark = pytest.mark.usefixtures("x64")


class Quadratic:
    """f(x) = ½Σ λᵢ(xᵢ − x*ᵢ)² with Gaussian noise that meets the noise condition with equality.

    The mean of a batch is drawn directly, so the paper's large batches cost nothing.
    """

    def __init__(self, curvatures, solution, noise_growth, noise_floor, dual_order=2):
        self.curvatures, self.solution = np.asarray(curvatures), np.asarray(solution)
        n = self.solution.size
        self.start = jnp.zeros(n)
        self.constants = {
            "smoothness": self.curvatures.max(),
            "noise_growth": noise_growth,
            "noise_floor": noise_floor,
            "radius": np.linalg.norm(solution, 2 if dual_order == 2 else 1),
        }
        # E‖ξ‖*² for standard normal ξ.
        peak = integrate.quad(lambda t: 1 - stats.chi2.cdf(t, 1) ** n, 0, np.inf)[0]
        self.unit = n if dual_order == 2 else peak

    def gap(self, x):
        return jnp.sum(self.curvatures * (x - self.solution) ** 2) / 2

    def gaps(self, points):
        return (np.asarray(points) - self.solution) ** 2 @ self.curvatures / 2

    def gradient(self, key, points, weights, size):
        noise = jax.random.normal(key, self.solution.shape) / jnp.sqrt(self.unit * size)

        def at(x):
            variance = self.constants["noise_growth"] * self.gap(x)
            variance += self.constants["noise_floor"] ** 2
            return self.curvatures * (x - self.solution) + jnp.sqrt(variance) * noise

        return sum(weight * at(x) for weight, x in zip(weights, points, strict=True))


def answers(opt, problem, plan):
    def run(key):
        return sdgrad.solve(opt, problem, problem.start, key=key, budget=plan.samples)

    result = jax.vmap(run)(jax.random.split(jax.random.key(0), 32))
    assert np.all(result.iterations == plan.iterations)
    return result.params


def assert_mean_below(values, bound, initial):
    assert bound < initial / 5, "standing still would nearly meet this bound"
    assert np.mean(values) + 3 * stats.sem(values) <= bound


def sge(learning_rate, **options):
    return sdgrad.sge(learning_rate, same_batch=True, **options)


CURVATURES, SOLUTION = np.array([1.0, 0.5, 0.1, 1e-3]), np.array([2.0, -1.0, 0.5, 0.5])
INITIAL_GAP = np.sum(CURVATURES * SOLUTION**2) / 2
SHAPE = {"smoothness": 1.0, "radius": np.linalg.norm(SOLUTION)}


@functools.partial(jax.jit, static_argnums=0)
def final_gaps(method, rule, noise_growth, noise_floor):
    """Sixteen runs on the same kind of problem, compiled once for all rules and noise levels."""
    opt = method(rule.learning_rate)

    def gap(x):
        return jnp.sum(CURVATURES * (x - SOLUTION) ** 2) / 2

    def loss(x, noise):
        scale = jnp.sqrt((noise_growth * gap(x) + noise_floor**2) / (x.size * rule.batch_size))
        return gap(x) + jax.lax.stop_gradient(scale) * noise @ x

    def run(key):
        def step(t, carry):
            x, state = carry
            noise = jax.random.normal(jax.random.fold_in(key, t), x.shape)
            updates, state = opt.update(sdgrad.grad(loss)(x, noise, state=state), state, x)
            return optax.apply_updates(x, updates), state

        start = jnp.zeros(SOLUTION.size)
        x, state = jax.lax.fori_loop(0, rule.iterations, step, (start, opt.init(start)))
        return gap(sdgrad.eval_params(state, x))

    return jax.vmap(run)(jax.random.split(jax.random.key(0), 16))


@pytest.mark.parametrize(
    ("noise_growth", "noise_floor", "iterations", "batch_size"),
    [(20.0, 0.0, 6000, 2), (1.0, 2.0, 2000, 100), (5.0, 0.5, 100, None)],
    ids=["state-dependent", "floor", "batch-rule"],
)
@pytest.mark.parametrize("corollary", [1, 2, 3])
def test_single_run_bounds(corollary, noise_growth, noise_floor, iterations, batch_size):
    noise = {"noise_growth": noise_growth, "noise_floor": noise_floor}
    # √(𝓛f + σ*²) is √(𝓛L/2)-Lipschitz, and the noise it multiplies has unit second moment.
    extra = {"lipschitz_moment": 1 + (noise_growth / 2) ** 0.5} if corollary == 2 else {}
    make, method = (theory.sge_rule, sge) if corollary == 3 else (theory.sagd_rule, sdgrad.sagd)
    rule = make(**SHAPE, **noise, **extra, iterations=iterations, batch_size=batch_size)
    assert_mean_below(final_gaps(method, rule, **noise), rule.bound, INITIAL_GAP)


def test_a_step_that_ignores_the_noise_growth_misses_the_bound():
    noise = {"noise_growth": 20.0, "noise_floor": 0.0}
    rule = theory.sge_rule(**SHAPE, **noise, iterations=500, batch_size=2)
    gaps = final_gaps(sge, rule._replace(learning_rate=1 / 24), **noise)
    assert np.median(gaps) > 100 * rule.bound


def test_corollary_4():
    stages = 12
    problem = Quadratic([1.0, 0.3, 0.05], [0.3, -0.5, 2.0], noise_growth=5.0, noise_floor=0.05)
    plan = theory.multistage_plan(**problem.constants, quadratic_growth=0.05, stages=stages)
    radius = problem.constants["radius"]
    bound = theory.multistage_bound(quadratic_growth=0.05, radius=radius, stages=stages)
    points = answers(sdgrad.multistage_sge(**plan._asdict()), problem, plan)
    assert_mean_below(problem.gaps(points), bound.gap, problem.gaps(problem.start))
    errors = np.sum((np.asarray(points) - problem.solution) ** 2, axis=1)
    assert_mean_below(errors, bound.squared_error, radius**2)


def test_corollary_5():
    solution = np.zeros(20)
    solution[[1, 17]] = 2.0, -1.0
    problem = Quadratic(np.linspace(0.5, 1, 20), solution, 5.0, 0.1, dual_order=np.inf)
    shared = {"quadratic_growth": 0.5, "sparsity": 2, "stages": 8}
    omega = geometry.l1().omega(problem.start)
    plan = theory.sge_sr_plan(**problem.constants, **shared, omega=omega)
    bound = theory.sge_sr_bound(**shared, radius=3.0)
    opt = sdgrad.sge_sr(structure=sparsity.top_k(2), **plan._asdict())
    points = np.asarray(answers(opt, problem, plan))
    assert np.all(np.count_nonzero(points, axis=1) == 2)
    errors = np.abs(points - solution).sum(axis=1) ** 2
    assert_mean_below(errors, bound.squared_error, 9.0)
    # f is separable, so zeroing entries off the true support only lowers the bounded gap.
    assert_mean_below(problem.gaps(points), bound.gap, problem.gaps(problem.start))


def worst_gaps(opt, iterations):
    """The largest exact gap at each iteration over Huber functions with L = R = 1.

    Any one function is eventually easy; the rates belong to the worst width for each k.
    """

    def huber(x, width):
        return optax.huber_loss(x, delta=width)

    def run(width):
        def step(carry, _):
            x, state = carry
            updates, state = opt.update(sdgrad.grad(huber)(x, width, state=state), state, x)
            x = optax.apply_updates(x, updates)
            return (x, state), huber(sdgrad.eval_params(state, x), width)

        return jax.lax.scan(step, (jnp.ones(()), opt.init(jnp.ones(()))), length=iterations)[1]

    return np.asarray(jax.jit(jax.vmap(run))(np.logspace(-7, 0, 71))).max(axis=0)


def exact_bounds(make, iterations):
    exact = {"smoothness": 1, "noise_growth": 0, "noise_floor": 0, "radius": 1}
    return np.array([make(**exact, iterations=k).bound for k in iterations])


@pytest.mark.parametrize(
    ("method", "learning_rate", "make", "power"),
    [
        (sge, 1 / 24, theory.sge_rule, 2),
        (sdgrad.sagd, 1 / 4, theory.sagd_rule, 2),
        (sdgrad.smd, 1.0, None, 1),
    ],
)
def test_noise_free_rates(method, learning_rate, make, power):
    k = np.geomspace(50, 2000, 12).astype(int)
    gaps = worst_gaps(method(learning_rate), 2000)[k - 1]
    assert -np.polyfit(np.log(k), np.log(gaps), 1)[0] == pytest.approx(power, abs=0.05)
    if make:
        bounds = exact_bounds(make, k)
        assert np.all((bounds / 5 < gaps) & (gaps <= bounds))


def test_the_bound_needs_the_extrapolation():
    # Without it SGE is a heavy ball, which keeps rattling in a narrow Huber well.
    k = np.arange(40_000, 60_001, 100)
    bounds = exact_bounds(theory.sge_rule, k)
    assert np.all(worst_gaps(sge(1 / 24), 60_000)[k - 1] <= bounds)
    assert np.median(worst_gaps(sge(1 / 24, extrapolation=0.0), 60_000)[k - 1] / bounds) > 3
