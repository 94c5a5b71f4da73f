"""The parts of streaming Newton, each in NumPy against a closed form or SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import sdgrad
from sdgrad import Status, oracles, sparsity
from sdgrad._random import normal
from sdgrad._solvers.algebra import HOST
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._solvers.full_batch.terms import Separable, Smooth
from sdgrad._solvers.streaming_newton import check, direction, line_search, roots, selection
from sdgrad._solvers.streaming_newton.check import Innovation, ScoreTest
from sdgrad._solvers.streaming_newton.line_search import Step
from sdgrad._solvers.streaming_newton.scores import Outside
from sdgrad._solvers.streaming_newton.selection import Candidates, Support
from sdgrad._solvers.streaming_newton.surrogate import Surrogate, discount
from sdgrad._solvers.streaming_newton.working_set import Subspace, for_structure
from sdgrad.oracles._cached import Scores

EPS, NO, YES = 1e-12, np.False_, np.True_


def regression(seed, truth, rows=400):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, len(truth))) + random.normal(size=(rows, 1))
    return X, X @ truth + random.normal(size=rows)


def expansion(X, y, point):
    """Of the summed squared loss."""
    scores = X * (X @ point - y)[:, None]
    return Surrogate(roots.add(X), roots.add(scores), scores.sum(0), *np.float64([len(y)] * 2))


def model(X, y, point):
    found = expansion(X, y, point)
    every = np.ones(len(point), bool)
    return direction.Model(
        found.hessian_root, found.gradient, found.covariance_root, every, 0.0, len(y)
    )


def layout(*shape):
    return Layout.of(np.zeros(shape, "f4"))


def test_a_surrogate_of_two_batches_has_the_weighted_least_squares_fit():
    (X, y), (Z, z) = regression(0, np.ones(5)), regression(1, np.zeros(5))
    first, second = np.arange(5.0), -np.ones(5)
    total = expansion(X, y, first).weighted(0.3).moved(second - first).plus(expansion(Z, z, second))
    inverse = roots.inverse(total.hessian_root, np.ones(5, bool))
    exact = np.linalg.lstsq(np.r_[0.3**0.5 * X, Z], np.r_[0.3**0.5 * y, z])[0]
    np.testing.assert_allclose(second - inverse @ inverse.T @ total.gradient, exact)

    def loss(w):
        return (0.3 * np.sum((X @ w - y) ** 2) + np.sum((Z @ w - z) ** 2)) / 2

    assert total.change(exact - second) == pytest.approx(loss(exact) - loss(second))


def test_the_past_is_discounted_only_by_a_move_that_noise_cannot_explain():
    batch = Surrogate(10 * np.eye(4), np.eye(4), np.zeros(4), 100.0, 100.0)
    past, along = batch._replace(rows=np.float64(300)), np.eye(4)[0]
    assert discount(past, batch, 0.2 * along, 1.0, 4) == 1
    usual = 2 * 4 * 100**2 / (300 * 400) + 10
    move = along * (2 + usual / 100) ** 0.5  # Each row's residual variance is then 1 + 2.
    assert discount(past, batch, move, 1.0, 4) == pytest.approx(1 / (3 + 300 * 2**2 / 4))


@pytest.mark.parametrize("matrix", [[[4.0, 1], [1, 1]], [[1.0, 2], [2, 1]], [[3.0, 0], [0, 0]]])
def test_a_root_is_that_of_the_matrixs_absolute_value(matrix):
    root, (values, vectors) = roots.of_matrix(np.array(matrix), 0, EPS), np.linalg.eigh(matrix)
    np.testing.assert_allclose(root.T @ root, vectors * abs(values) @ vectors.T, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    "derivative",
    [lambda t: t - 3, lambda t: np.exp(min(t, 700)) - 20, lambda t: np.sign(t - 3)],
    ids=["quadratic", "exponential", "kinked"],
)
def test_the_line_search_ends_near_the_minimum_in_any_units(derivative, unit):
    def evaluate(length):
        return np.float64(derivative(length * unit)), np.asarray(length)

    start = Step(np.zeros(()), *evaluate(0.0), 0)
    with np.errstate(all="ignore"):
        step, bounded = (line_search.search(evaluate, start, flag, NO) for flag in (NO, YES))
    assert step.length * unit == pytest.approx(3, rel=0.11) and step.gradient == step.length
    assert bounded.length == (1 if unit <= 1 else step.length)


def test_the_direction_is_least_squares_on_the_support_or_within_the_bounds():
    (X, y), start = regression(0, np.array([1, -1, 2, 0, -0.5])), np.array([1.0, 0, 1, 1, 0])
    smooth, support = Smooth(HOST), start != 0
    found = direction.solve(model(X, y, start), start, support, smooth, EPS)
    np.testing.assert_allclose(found.target[support], np.linalg.lstsq(X[:, support], y)[0])
    covariance = np.linalg.inv(X[:, support].T @ X[:, support])
    np.testing.assert_allclose((found.inverse @ found.inverse.T)[support][:, support], covariance)

    # From the minimum, dropping coefficients and making up for them gives the refit.
    best = np.linalg.lstsq(X, y)[0]
    dropped = direction.solve(model(X, y, best), best, support, smooth, EPS)
    np.testing.assert_allclose(dropped.target, found.target, atol=1e-12)
    assert dropped.drops and not found.drops

    positive = Separable(HOST, np.zeros(5), np.zeros(5), np.full(5, np.inf))
    found = direction.solve(model(X, y, start), start, None, positive, EPS)
    np.testing.assert_allclose(found.target, scipy.optimize.nnls(X, y)[0], atol=1e-10)
    np.testing.assert_allclose(found.subgradient, X.T @ (y - X @ found.target), atol=1e-8)
    assert not found.inverse[found.target == 0].any()


@pytest.mark.parametrize("labels", [np.arange(8), np.array([0, 1, 1, 2, 2, 2, 3, 4])])
@pytest.mark.parametrize(("level", "seed"), [*itertools.product((2, 5), range(3))])
def test_elimination_keeps_the_best_subset_of_the_significant_groups(labels, level, seed):
    X, y = regression(seed, np.array([0.7, 0, 0, 1.5, 0, 0, -1, 0]))
    working_set = for_structure(sparsity.top_groups(level, labels), layout(8))
    members = np.arange(labels.max() + 1)
    none, point = members < 0, np.linalg.lstsq(X, y)[0]
    candidates = Candidates(working_set.groups(members), level, none, none, None)
    found = selection.select(candidates, model(X, y, point), point, Support(none, NO, 0.0), EPS)

    def residual(groups):
        return np.linalg.lstsq(X[:, np.isin(labels, groups)], y)[1]

    best = min(itertools.combinations(members, min(level, 3)), key=residual)
    assert tuple(np.flatnonzero(found.active)) == best


def test_efficient_scores_are_those_of_the_residualised_columns():
    X, y = regression(0, np.array([1, 1, 0.2, 0]))
    inside, subspace = X[:, :2], Subspace(np.arange(2), None, layout(4))
    scores = X * (inside @ np.linalg.lstsq(inside, y)[0] - y)[:, None]
    whitening = roots.whitening(scores[:, :2], np.ones(2, bool), 0.0)
    sums = Scores(scores.sum(0), (scores**2).sum(0), scores.T @ scores[:, :2] @ whitening)
    found = Outside(np.zeros(4), np.zeros(4)).plus(subspace, sums, whitening, True, EPS)
    net = scores[:, 2:] - scores[:, :2] @ np.linalg.lstsq(scores[:, :2], scores[:, 2:])[0]
    np.testing.assert_allclose(found.statistics(None), [0, 0, *net.sum(0) ** 2 / (net**2).sum(0)])


def test_the_innovation_test_has_its_size_and_sees_a_drift():
    def verdict(seed, drift, weight=1.0):
        past, point, innovation = Surrogate.empty(3, np), np.zeros(3), Innovation(np.zeros(3), 0.0)
        for number in range(4):
            X, y = regression([seed, number], np.full(3, drift * number), 200)
            innovation = innovation.after(past, expansion(X, y, point).gradient, 200)
            if number == 2:
                past, innovation = past.weighted(weight), innovation.weighted(weight)
            total = past.plus(expansion(X, y, point))
            inverse = roots.inverse(total.hessian_root, np.ones(3, bool))
            move = -inverse @ inverse.T @ total.gradient
            past, point = past.moved(move).plus(expansion(X, y, point + move)), point + move
        test = ScoreTest.of(past, np.ones(3, bool), inverse, 0.0, EPS)
        statistic = test.statistic(innovation.total) * past.squared_weights / innovation.variance
        return statistic, test.accepts(innovation), test.discount(innovation)

    statistics, accepted, weights = np.array([verdict(seed, 0) for seed in range(300)]).T
    assert scipy.stats.kstest(statistics, "chi2", (3,)).pvalue > 0.01
    assert accepted.mean() > 0.98 and np.all(weights == 1)
    assert 2.3 < np.mean([verdict(seed, 0, 0.4)[0] for seed in range(300)]) < 3.3
    _, accepted, weight = verdict(0, 0.1)
    assert not accepted and weight < 0.1


def test_variances_are_the_sandwich_and_nan_for_a_duplicate():
    X, y = regression(0, np.ones(4))
    X[:, 3] = X[:, 2]
    fit, every = np.linalg.lstsq(X, y)[0], np.ones(4, bool)
    total = expansion(X, y, fit)
    inverse = roots.whitening(total.hessian_root, every, 1e-7**roots.FLAT)
    found = check.variances(total, inverse, Subspace(None, None, layout(4)), every, 1e-7)
    exact = np.linalg.pinv(X[:, :3]) ** 2 @ (X @ fit - y) ** 2
    np.testing.assert_allclose(found, [*exact[:2], np.nan, np.nan], rtol=1e-4)


def test_the_tangent_space_is_that_of_the_truncated_matrix():
    random, working_set = (
        np.random.default_rng(0),
        for_structure(sparsity.low_rank(2), layout(5, 4)),
    )
    matrix, other = random.normal(size=(2, 5, 4))
    members, active, point = working_set.choose(matrix.ravel(), np.ones(2, bool), np.zeros(20))
    left, values, right = np.linalg.svd(matrix)
    np.testing.assert_allclose(point, (left[:, :2] * values[:2] @ right[:2]).ravel())
    subspace, normal_part = working_set.subspace(members), left[:, 2:] @ left[:, 2:].T @ other
    projected = other - normal_part @ right[2:].T @ right[2:]
    np.testing.assert_allclose(subspace.lift(subspace.reduce(other.ravel())), projected.ravel())
    assert active.all()


@pytest.mark.usefixtures("quick_compile")
def test_a_loss_that_is_defined_again_compiles_nothing_and_sees_its_new_arrays(caplog):
    def fit(target):
        def loss(x, rows):
            return jnp.mean((x[None] - target[None] - rows) ** 2)

        oracle = oracles.from_loss(loss, lambda key, size: normal(key, (size, 2), "float32"))
        return sdgrad.minimize(oracle, start, key=key, budget=4000)

    start, key, targets = jnp.zeros(2), jax.random.key(0), np.float32([[1, 2], [-3, 5]])
    fit(targets[0])
    with jax.log_compiles():
        result = fit(targets[1])
    assert "Compiling" not in caplog.text and result.status == Status.NOISE_FLOOR
    np.testing.assert_allclose(result.params, targets[1], atol=0.07)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_tied_coefficients_do_not_swap_back_and_forth():
    """Six are equal, and there is room for three."""

    def sample(key, size):
        draws = normal(key, (size, 21), "float32")
        return draws[:, 1:], draws[:, :7].sum(1)

    oracle = oracles.from_loss(lambda x, rows: jnp.mean((rows[0] @ x - rows[1]) ** 2), sample)
    for key in map(jax.random.key, range(4)):
        result = sdgrad.recover(oracle, jnp.zeros(20), sparsity.top_k(3), key=key, budget=20_000)
        np.testing.assert_allclose(np.sort(result.params[:6]), [0, 0, 0, 1, 1, 1], atol=0.05)
        assert result.converged


@pytest.mark.usefixtures("quick_compile")
def test_calls_whose_rows_are_dependent_are_not_taken_for_corrupt():
    def sample(key, size):  # Every second call is shifted by 10.
        draws = normal(key, (size + 1,), "float32")
        return 0.1 * draws[1:] + 10 * (draws[0] > 0)

    oracle = oracles.from_loss(lambda x, rows: jnp.mean((x - rows) ** 2), sample)
    result = sdgrad.minimize(oracle, 0.0, key=jax.random.key(0), budget=30_000)
    assert 3 < result.params < 7


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("structure", [None, sparsity.low_rank(1)])
def test_a_loss_with_no_minimum_and_a_start_of_nan_are_failures(structure):
    oracle = oracles.from_loss(
        lambda x, rows: jnp.mean(rows @ x.ravel()),
        lambda key, size: 1 + normal(key, (size, 4), "float32"),
    )
    run = sdgrad.recover if structure else sdgrad.minimize
    for start, status in (0.0, Status.DIVERGED), (np.nan, Status.NOT_FINITE):
        result = run(oracle, jnp.full((2, 2), start), structure, key=jax.random.key(0), budget=5000)
        assert result.status == status and np.all(np.isnan(result.standard_errors))


@pytest.mark.usefixtures("quick_compile")
def test_rows_that_are_all_nan_are_a_failure_under_a_group_penalty():
    oracle = oracles.from_loss(
        lambda x, rows: jnp.mean((x[None] - rows) ** 2),
        lambda _, size: jnp.full((size, 2), jnp.nan),
    )
    options = {"penalty": sdgrad.penalties.group(1.0, [0, 0]), "key": jax.random.key(0)}
    assert sdgrad.minimize(oracle, jnp.ones(2), budget=500, **options).status == Status.NOT_FINITE


@pytest.mark.usefixtures("quick_compile")
def test_coefficients_that_the_data_do_not_determine_meet_no_tolerance():
    oracle = oracles.from_loss(
        lambda x, rows: jnp.mean((rows[:, 0] * x.sum() - rows.sum(1)) ** 2),
        lambda key, size: normal(key, (size, 2), "float32"),
    )
    result = sdgrad.minimize(oracle, jnp.zeros(2), key=jax.random.key(0), budget=9600, tol=1e-6)
    assert result.status == Status.NOISE_FLOOR and result.samples == 9600
