"""`recover` and `minimize` on raw data, against exact fits by NumPy, SciPy and scikit-learn."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.datasets import load_diabetes

import sdgrad
from benchmarks import ordinary
from sdgrad import Status, geometry, oracles, sparsity

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY = jax.random.key(0)


def squares(w, batch):
    return jnp.mean(jnp.abs(batch[0] @ w - batch[1]) ** 2) / 2


@pytest.mark.parametrize(
    "combination",
    [
        ("dense", "squares", "uncentred"),
        ("dense", "logistic", "rare"),
        ("dense", "Poisson", "one-hot"),
        ("dense", "Huber", "collinear"),
        ("dense", "absolute", "scaled"),
        ("constrained", "squares", "scaled"),
        ("constrained", "absolute", "collinear"),
        ("sparse", "squares", "rare"),
        ("sparse", "logistic", "uncentred"),
        ("sparse", "absolute", "heavy-tailed"),
        ("sparse", "Huber", "collinear"),
        ("low rank", "squares", "scaled"),
        ("low rank", "squares", "uncentred"),
    ],
    ids=" ".join,
)
@pytest.mark.slow
def test_a_stream_ends_as_near_as_an_exact_fit(combination):
    case = ordinary.draw(*combination, seed=1)
    ratios, statuses, _ = zip(*(ordinary.run(case, seed) for seed in range(3)), strict=True)
    assert np.median(ratios) < 2 and max(ratios) < 4, ratios
    assert set(statuses) == {Status.NOISE_FLOOR}


@pytest.mark.parametrize("loss", ["squares", "logistic"])
@pytest.mark.slow
def test_a_streams_intervals_have_their_coverage(loss):
    case = ordinary.draw("dense", loss, "scaled", seed=1)
    covered = np.mean([ordinary.run(case, seed)[2] for seed in range(50)])
    assert covered == pytest.approx(0.95, abs=0.02)  # Three standard errors of 1,050 intervals.


@pytest.mark.slow
def test_secants_under_a_poor_preconditioner_do_not_freeze_a_rare_coefficient():
    ratio, status, _ = ordinary.run(ordinary.draw("sparse", "absolute", "rare", 40_000), 1860)
    assert ratio < 5 and status == Status.NOISE_FLOOR


@pytest.mark.slow
def test_neighbours_that_hide_each_other_are_both_found():
    case = ordinary.draw("sparse", "logistic", "collinear", seed=20_000)
    assert np.min(np.diff(case.active)) == 2

    def deviance(w):
        return 2 * ordinary.BUDGET * np.mean(np.logaddexp(0, case.X @ w) - case.y * (case.X @ w))

    fits = [ordinary.fit(case, seed)[0] for seed in range(11)]
    # An exact fit on the support loses 9 on average, and one that misses the pair about 100.
    assert np.median([deviance(w) for w in fits]) - deviance(case.optimum) < 50


def diabetes():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    return np.c_[np.ones(len(X)), X], y


def sandwich(X, residuals):
    inverse = np.linalg.pinv(X)
    return np.sqrt(inverse**2 @ residuals**2)


def test_a_finite_data_set_gives_its_own_fit_and_errors_and_stops():
    X, y = diabetes()
    oracle, exact = oracles.from_arrays(squares, (X, y)), np.linalg.lstsq(X, y)[0]
    result = sdgrad.minimize(oracle, jnp.zeros(11), key=KEY, budget=30 * len(y))
    errors = sandwich(X, y - X @ exact)
    np.testing.assert_allclose(result.standard_errors, errors, rtol=0.01)
    assert np.all(np.abs(result.params - exact) < 0.02 * errors)
    assert result.status == Status.NOISE_FLOOR and result.samples == len(y)

    # With a budget for only some of the rows, the errors also hold what the run left.
    short = sdgrad.minimize(oracle, jnp.zeros(11), key=KEY, budget=416)
    assert np.median(short.standard_errors / errors) == pytest.approx((1 + 442 / 416) ** 0.5, 0.15)

    params, _, _, status, _ = copy = pickle.loads(pickle.dumps(result))
    assert params is copy.params and status == result.status
    for same in (copy, jax.device_get(result), result._replace(samples=0)):
        np.testing.assert_array_equal(same.standard_errors, result.standard_errors)

    # A duplicate column leaves both of its coefficients open, and an empty one is left alone.
    X[:, 9], X[:, 10] = X[:, 3], 0
    result = sdgrad.minimize(
        oracles.from_arrays(squares, (X, y)), jnp.ones(11), key=KEY, budget=999
    )
    assert np.flatnonzero(np.isnan(result.standard_errors)).tolist() == [3, 9, 10]
    np.testing.assert_allclose(X @ result.params, X @ np.linalg.lstsq(X, y)[0], atol=0.1)
    assert result.params[10] == 1 and result.status == Status.NOISE_FLOOR


@jax.jit
def on_correlated(key, signal, frequency):
    """Ten features correlated at 0.99; the last is 0 in all but `frequency` of the rows."""

    def sample(key, size):
        draws = jax.random.normal(key, (size, 13))
        X = 0.1 * draws[:, :10] + draws[:, 10:11]
        X = X.at[:, 9].multiply(jax.scipy.special.ndtr(draws[:, 12]) < frequency)
        return X, signal * X.sum(1) + 0.1 * draws[:, 11]

    oracle = oracles.from_loss(squares, sample)
    return sdgrad.minimize(oracle, jnp.zeros(10), key=key, budget=40_000, tol=0.02)


@pytest.mark.slow
def test_tolerance_a_zero_solution_and_an_untouched_direction():
    for key in jax.random.split(KEY, 5):
        met, zero, unseen = (on_correlated(key, *x) for x in ((1.0, 1.0), (0.0, 1.0), (1.0, 0.0)))
        assert met.status == Status.TOLERANCE and met.samples < 30_000
        assert np.linalg.norm(met.params - 1) < 0.02 * 10**0.5
        assert zero.status == Status.NOISE_FLOOR and np.linalg.norm(zero.params) < 0.03
        assert unseen.status == Status.STILL_CONVERGING and unseen.params[9] == 0
        assert np.isnan(unseen.standard_errors[9])


def test_a_projection_gives_exact_zeros_on_unscaled_columns_and_a_vertex_is_a_success():
    random = np.random.default_rng(0)
    X = random.normal(size=(2000, 8)) * np.logspace(-1.5, 1.5, 8)
    simplex = geometry.euclidean(optax.projections.projection_simplex)
    for truth in ([0.5, 0.4, -0.3, 0.2, -0.1, 0.1, 0.05, -0.01], [0, 0, 0, 0, 0, 0, 0, 3.0]):
        y = X @ truth + 0.01 * random.normal(size=2000)
        exact = scipy.optimize.nnls(np.r_[X, np.full((1, 8), 1e6)], np.r_[y, 1e6])[0]
        oracle = oracles.from_arrays(squares, (X, y))
        result = sdgrad.minimize(oracle, jnp.zeros(8), simplex, key=KEY, budget=10_000)
        np.testing.assert_allclose(result.params, exact, atol=1e-3)
        np.testing.assert_array_equal(result.params == 0, exact == 0)
        assert result.status == Status.NOISE_FLOOR
        assert not np.any(result.standard_errors[exact == 0])


@pytest.mark.slow
def test_non_negative_recovery_passes_over_a_larger_negative_coefficient():
    random = np.random.default_rng(0)
    X = random.normal(size=(1000, 150)) * np.logspace(-1, 1, 150)
    y = X[:, [3, 70, 140]] @ [10, 2, -1] + 0.1 * random.normal(size=1000)
    oracle, positive = oracles.from_arrays(squares, (X, y)), geometry.l1(lower=0)
    result = sdgrad.recover(
        oracle, jnp.zeros(150), sparsity.top_k(2), key=KEY, budget=30_000, geometry=positive
    )
    assert np.flatnonzero(result.params).tolist() == [3, 70] and result.status == Status.NOISE_FLOOR
    exact = np.linalg.lstsq(X[:, [3, 70]], y)[0]
    np.testing.assert_allclose(np.asarray(result.params)[[3, 70]], exact, rtol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_complex_signal_is_recovered_from_fourier_samples(seed):
    random = np.random.default_rng(seed)
    truth = np.zeros(100, complex)
    truth[[7, 31, 32]] = 1 + 1j, -2j, 0.5
    rows = np.exp(2j * np.pi * np.outer(random.choice(100, 60, False), np.arange(100)) / 100)
    oracle = oracles.from_arrays(squares, (rows, rows @ truth))
    result = sdgrad.recover(
        oracle, jnp.zeros(100, complex), sparsity.top_k(3), key=KEY, budget=3000
    )
    np.testing.assert_allclose(result.params, truth, atol=1e-4)
    assert np.count_nonzero(result.params) == 3 and result.status == Status.NOISE_FLOOR


def test_assess_measures_the_gap_along_a_flat_direction_and_far_away():
    random = np.random.default_rng(0)
    X = np.c_[np.ones(3000), random.normal(2000, 10, 3000), random.normal(size=3000)]
    y = random.poisson(np.exp(0.03 * (X[:, 1] - 2000) + 0.3 * X[:, 2]))
    exact = ordinary.exact_fit("Poisson", X, y, np.ones(3000), np.zeros(3))

    def loss(w, batch):
        return (jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w)).mean()

    def value(w):
        return np.mean(np.exp(X @ w) - y * (X @ w))

    oracle = oracles.from_arrays(loss, (X, y))
    for shift in ([0, 0, 0], [-10, 0.005, 0], [2, 0, 0]):
        report = sdgrad.assess(oracle, jnp.asarray(exact + shift), key=KEY, budget=50_000)
        assert report.gap == pytest.approx(value(exact + shift) - value(exact), 0.1, 1e-6)
        assert report.optimal == (not any(shift))


def test_a_weighted_mean_is_not_taken_row_by_row():
    def loss(x, batch):
        return jnp.sum(batch[1] * (x - batch[0]) ** 2) / jnp.sum(batch[1])

    oracle = oracles.from_arrays(loss, (np.array([0.0, 1.0]), np.array([1.0, 3.0])))
    result = sdgrad.minimize(oracle, 0.0, key=KEY, budget=20_000)
    chex.assert_trees_all_close(result.params, 0.75, atol=0.03)
