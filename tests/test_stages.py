"""`minimize` and `recover` where Newton's method cannot serve: on gradients alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import sdgrad
from sdgrad import Phase, Status, geometry, oracles, penalties, problems, sparsity
from sdgrad._random import derive, normal
from sdgrad._solvers import stream_check

pytestmark = pytest.mark.usefixtures("quick_compile")
KEYS = jax.random.split(jax.random.key(40_000), 5)
BUDGET = 60_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gradients(oracles.Oracle):
    """If `apart`, each point gets a batch of its own, as in the paper's black-box setting."""

    inner: oracles.Oracle
    apart: jax.Array

    def gradient(self, key, points, weights, size):
        def term(index):
            point, weight = jnp.stack(points)[index], jnp.stack(weights)[index]
            return weight * self.inner.gradient(
                derive(key, index * self.apart), [point], [1.0], size
            )

        return jax.lax.map(term, jnp.arange(len(points))).sum(0)


@jax.jit
def sparse(key, apart):
    problem = problems.sparse_glr(key, 500, 10, noise=0.01, condition=30.0)
    return sdgrad.recover(
        Gradients(problem.oracle, apart),
        jnp.zeros(500),
        sparsity.top_k(10),
        key=key,
        budget=BUDGET,
        metric=lambda x: problem.error(x) / problem.known_support_error(BUDGET),
    )


@pytest.mark.parametrize(("apart", "target"), [(0, 1.7), (1, 5)])
@pytest.mark.slow
def test_averaged_stages_near_the_known_support_error(apart, target):
    results = [sparse(key, apart) for key in KEYS]
    assert np.median([result.history.metric[-1] for result in results]) < target
    assert sum(result.status == Status.NOISE_FLOOR for result in results) >= 4
    assert all(Phase.REFINE in x.history.phase and x.samples <= BUDGET for x in results)
    assert np.all(np.isnan(results[0].standard_errors))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cliff(oracles.Oracle):
    """A quadratic with its minimum at 1, noise of the given size, and a wall just beyond."""

    curvatures: jax.Array
    noise: jax.Array
    wall: jax.Array

    def gradient(self, key, points, weights, size):
        noise = self.noise * normal(derive(key, 0), (6,), jnp.float32) / size**0.5
        turn = jnp.eye(6) - 1 / 3  # A reflection, so that no coordinate is an eigenvector.
        slopes = [
            turn @ (self.curvatures * (turn @ (x - 1))) + self.wall * jnp.maximum(x - 1.02, 0)
            for x in points
        ]
        return sum(w * (slope + noise) for w, slope in zip(weights, slopes, strict=True))


def minimize(key, flattest=1.0, noise=0.1, wall=0.0):
    oracle = Cliff(flattest ** jnp.linspace(0, 1, 6), jnp.float32(noise), jnp.float32(wall))
    return sdgrad.minimize(oracle, jnp.zeros(6), key=key, budget=BUDGET, metric=jnp.asarray)


def test_a_flat_direction_is_not_certified_until_it_is_reached():
    for key in KEYS:
        easy, flat = minimize(key), minimize(key, flattest=1e-7, noise=1e-7)
        assert easy.status == Status.NOISE_FLOOR
        assert np.linalg.norm(easy.params - 1) < 3 * 0.1 * (6 / BUDGET) ** 0.5
        assert flat.status == Status.STILL_CONVERGING or np.linalg.norm(flat.params - 1) < 0.04


def test_a_wall_beside_the_optimum_is_survived():
    assert np.all(np.abs(minimize(KEYS[0], wall=1e6).params - 1) < 0.05)


def location(target):
    """Each row is the target plus unit noise."""
    return oracles.from_loss(
        lambda x, rows: jnp.mean(jnp.sum((x[None] - rows) ** 2, axis=1)) / 2,
        lambda key, size: target[None] + normal(key, (size, len(target)), jnp.float32),
    )


@pytest.mark.parametrize("gradients_only", [True, False])
@pytest.mark.slow
def test_a_penalty_and_bounds_both_hold(gradients_only):
    target = jnp.linspace(-1, 1, 10)
    oracle = Gradients(location(target), jnp.int32(0)) if gradients_only else location(target)
    options = {"penalty": penalties.l1(0.2), "key": KEYS[0], "budget": BUDGET}
    result = sdgrad.minimize(oracle, jnp.zeros(10), geometry.l1(lower=0), **options)
    np.testing.assert_allclose(result.params, np.maximum(target - 0.2, 0), atol=0.02)
    assert np.all(result.params[:6] == 0) and result.converged


def test_a_ridge_shrinks_a_few_coefficients_of_many():
    target, options = jnp.zeros(300).at[:3].set(2.0), {"key": KEYS[0], "budget": 10_000}
    result = sdgrad.recover(
        location(target), 0 * target, sparsity.top_k(3), penalty=penalties.l2(1.0), **options
    )
    np.testing.assert_allclose(result.params, target / 2, atol=0.03)


@pytest.mark.slow
def test_a_newsvendor_orders_each_products_quantile():
    medians, costs = np.geomspace(1, 100, 50), np.linspace(0.2, 0.8, 50)
    costs[0] = 1.1  # It never pays.

    def loss(orders, demands):
        return jnp.mean(jnp.sum((costs * orders)[None] - jnp.minimum(orders[None], demands), 1))

    oracle = oracles.from_loss(
        loss, lambda key, size: medians[None] * jnp.exp(normal(key, (size, 50), jnp.float32) / 2)
    )
    result = sdgrad.minimize(oracle, jnp.zeros(50), geometry.l1(lower=0), key=KEYS[0], budget=10**5)
    best = medians * np.exp(scipy.stats.norm.ppf(np.maximum(1 - costs, 0)) / 2)
    np.testing.assert_allclose(result.params, best, rtol=0.02)
    assert result.converged


@pytest.mark.slow
def test_a_start_at_the_optimum_is_kept():
    def loss(x, batch):
        return jnp.mean((x[batch[0]] - batch[1]) ** 2) / 2

    def sample(key, size):
        levels = jax.random.randint(derive(key, 0), (size,), 0, 3000)
        return levels, normal(derive(key, 1), (size,), jnp.float32)

    oracle = oracles.from_loss(loss, sample)
    for key in KEYS:
        found = sdgrad.minimize(oracle, jnp.zeros(3000), key=key, budget=60_000).params
        assert np.mean(found**2) < 0.005  # An exact fit to these rows has 0.05.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Misleading(Cliff):
    """Steps, which ask for one point, are led to 5. Comparisons and the check see the true loss."""

    def gradient(self, key, points, weights, size):
        return super().gradient(key, points, weights, size) - 4 * (len(points) == 1)


def test_stages_that_raise_the_loss_are_rejected_and_no_success():
    oracle = Misleading(jnp.ones(6), jnp.float32(0.1), jnp.float32(0))
    result = sdgrad.minimize(oracle, jnp.zeros(6), key=KEYS[0], budget=5000, metric=jnp.asarray)
    history = jax.device_get(result.history)
    rejected = (history.phase != Phase.NONE) & ~history.accepted
    assert rejected.any() and np.all(np.abs(result.params - 1) <= 1) and not result.converged
    np.testing.assert_array_equal(history.metric[rejected], np.roll(history.metric, 1, 0)[rejected])


def test_the_check_sees_an_error_along_the_move_and_knows_when_it_cannot_tell():
    """Pairs of columns, correlated at 0.995, so that their differences are flat directions."""
    flat = jnp.tile(jnp.array([1.0, -1.0]), 500)

    @jax.jit
    def passed(error, move, rows):
        def gradient(index, points, weights):
            noise = normal(derive(KEYS[0], index), (2, 500, 1), jnp.float32)
            noise = (noise[0] + 0.05 * noise[1] * flat.reshape(500, 2)).ravel()
            return sum(weights) * (noise + error * flat)

        objective = stream_check.Objective(gradient, 1e-7, move=move * flat, rows=rows)
        return stream_check.check(objective, 0 * flat, jnp.int32(64), 0.2, KEYS[1]).passed

    assert passed(0.0, 1.0, 1e5) and passed(0.02, 0.0, 1e5)
    assert not passed(0.02, 1.0, 1e5) and not passed(0.0, 1.0, 2000.0)


def test_the_check_finds_an_error_between_nearly_equal_columns():
    """Errors are in units of the statistical limit, for a run 33 times as long as its check."""
    size, batch, rho = 600, 60, 0.999
    limit = size / (33 * 64 * batch)

    @jax.jit
    def passed(pairs, error):
        paired = jnp.arange(size // 2) < pairs
        links = rho * paired[None]

        def gradient(index, points, weights):
            draws = normal(derive(KEYS[0], index), (batch, size + 1), jnp.float32)
            first, second = jnp.split(draws[:, :-1], 2, axis=1)
            X = jnp.hstack([first, links * first + (1 - links**2) ** 0.5 * second])
            errors = weights[0] * (points[0] - 1) + weights[1] * (points[1] - 1)
            return (X @ errors - sum(weights) * draws[:, -1]) @ X / batch

        flat = jnp.append(paired, -1.0 * paired) * (error * limit / (2 * pairs * (1 - rho))) ** 0.5
        point = 1 + flat + limit**0.5 * jax.random.normal(KEYS[2], (size,)) / size**0.5
        objective = stream_check.Objective(gradient, 1e-7, rows=64.0 * batch)
        return stream_check.check(objective, point, jnp.int32(64), 0.185, KEYS[1]).passed

    assert passed(1, 1.0) and passed(300, 1.0)
    assert not passed(1, 30.0) and not passed(300, 60.0)


def test_assess_needs_only_gradients():
    oracle = Cliff(jnp.ones(6), jnp.float32(0.1), jnp.float32(0))
    for shift in (0.0, 0.01):
        report = sdgrad.assess(oracle, jnp.ones(6) + shift, key=KEYS[0], budget=BUDGET)
        assert report.optimal == (shift == 0)
        assert report.gap == pytest.approx(3 * shift**2, 0.25, 1e-5)


class Entropy(geometry.Geometry):
    def mirror(self, dual, center):
        return jax.nn.softmax(jnp.log(center) + dual), dual


def test_a_users_geometry_keeps_its_set():
    oracle = Cliff(jnp.ones(6), jnp.float32(0.1), jnp.float32(0))
    result = sdgrad.minimize(oracle, jnp.arange(1.0, 7) / 21, Entropy(), key=KEYS[0], budget=BUDGET)
    np.testing.assert_allclose(result.params, 1 / 6, atol=3e-3)
    assert result.params.sum() == pytest.approx(1, 1e-5) and result.ok


class TopRows(sparsity.Structure):
    level, geometry = 1, sdgrad.geometry.group(np.arange(6) // 2)

    def support(self, point, most, keep, floor):
        norms = jnp.linalg.norm(point, axis=1)
        return (jnp.argsort(jnp.argsort(-norms)) < keep) & (norms > floor)

    def restrict(self, support, vector):
        return jnp.where(support[:, None], vector, 0)


@pytest.mark.slow
def test_a_users_structure_is_recovered():
    truth = jnp.array([[0, 0], [1.0, -2], [0, 0]])
    oracle = oracles.from_loss(
        lambda x, noise: jnp.mean((x[None] - truth[None] - noise) ** 2),
        lambda key, size: 0.1 * normal(key, (size, 3, 2), jnp.float32),
    )
    result = sdgrad.recover(oracle, jnp.zeros((3, 2)), TopRows(), key=KEYS[0], budget=BUDGET)
    np.testing.assert_allclose(result.params, truth, atol=2e-3)
    assert np.count_nonzero(result.params) == 2 and result.status == Status.NOISE_FLOOR
