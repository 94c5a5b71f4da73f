"""`minimize` with a penalty, against scikit-learn and the conditions of optimality."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import ElasticNet, Lasso, MultiTaskLasso

import sdgrad
from sdgrad import Status, geometry, oracles, penalties

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY, EXEMPT = jax.random.key(0), {"b": True, "w": False}
EXACT = {"tol": 1e-12, "max_iter": 10**6}


def squares(params, batch):
    residuals = batch[0] @ params["w"] + params["b"][None] - batch[1]
    return jnp.sum(residuals**2) / (2 * len(residuals))


def fit(X, y, penalty, loss=squares, **options):
    start = {"b": jnp.zeros(y.shape[1:]), "w": jnp.zeros((X.shape[1], *y.shape[1:]))}
    oracle = oracles.from_arrays(loss, (X, y))
    return sdgrad.minimize(oracle, start, key=KEY, budget=30 * len(X), penalty=penalty, **options)


def assert_matches(result, model, X, ties=0):
    """`ties` coefficients may lie so near the edge of the support that rounding decides."""
    found, wanted = np.asarray(result.params["w"]).T, model.coef_
    assert np.sum((found != 0) != (wanted != 0)) <= ties
    scale = np.max(np.abs(wanted * X.std(0)), initial=1)
    np.testing.assert_allclose(found * X.std(0), wanted * X.std(0), atol=1e-3 * scale)
    assert result.status == Status.NOISE_FLOOR


def test_raw_data_gives_scikit_learns_fits_with_one_program(tmp_path, caplog):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    fit(X, y, penalties.elastic_net(1, 1, exempt=EXEMPT))
    for l1, l2 in ((0.01, 0), (3, 0), (100, 0), (1e4, 0), (10, 30)):
        with jax.log_compiles():  # A loss that is defined again has the same trace.
            result = fit(X, y, penalties.elastic_net(l1, l2, exempt=EXEMPT), lambda *x: squares(*x))
        assert_matches(result, ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), **EXACT).fit(X, y), X)
    assert "Compiling" not in caplog.text

    fit(X, y, penalties.l1(3.0, exempt=EXEMPT), checkpoint=tmp_path)
    for other in (penalties.l1(4.0, exempt=EXEMPT), None):
        with pytest.raises(ValueError, match=r"different (penalty|driver)"):
            fit(X, y, other, checkpoint=tmp_path)


def test_vmap_gives_a_path_of_logistic_fits_on_raw_units():
    (X, y), weights = load_breast_cancer(return_X_y=True), np.array([0.001, 0.03, 1.0])

    def logistic(params, batch):
        margins = batch[0] @ params["w"] + params["b"]
        return jnp.mean(optax.sigmoid_binary_cross_entropy(margins, batch[1]))

    path = jax.vmap(lambda weight: fit(X, y, penalties.l1(weight, exempt=EXEMPT), logistic))(
        weights
    )
    assert np.all(path.status == Status.NOISE_FLOOR)
    for weight, b, w in zip(weights, *jax.device_get(list(path.params.values())), strict=True):
        residuals = 1 / (1 + np.exp(-(X @ w + b))) - y
        slopes = (X - X.mean(0)).T @ residuals / len(X)
        rounding = 2 * np.finfo("f4").eps * X.std(0)  # The areas' deviations are in the hundreds.
        assert np.all((abs(slopes + weight * np.sign(w)) <= 0.01 * weight + rounding)[w != 0])
        assert np.all(np.abs(slopes[w == 0]) <= weight) and abs(residuals.mean()) < 1e-4


def test_groups_a_matrix_and_a_users_prox():
    random = np.random.default_rng(0)
    X = (1 + random.normal(size=(400, 6))) * np.logspace(-1, 1, 6)
    Y = X[:, 2:5] @ random.normal(size=(3, 1)) * [1, -1, 2] + random.normal(size=(400, 3))
    rows = penalties.group(0.5, {"b": None, "w": np.arange(18) // 3}, exempt=EXEMPT)
    assert_matches(fit(X, Y, rows), MultiTaskLasso(0.5, **EXACT).fit(X, Y), X)

    positive = penalties.from_prox(
        lambda x, step: x | {"w": jnp.maximum(x["w"] - 0.1 * step, 0)},
        lambda x: 0.1 * jnp.sum(x["w"]),
    )
    assert_matches(fit(X, Y[:, 1], positive), Lasso(0.1, positive=True, **EXACT).fit(X, Y[:, 1]), X)

    result = fit(X, Y, penalties.nuclear(1.0))
    w, b = (np.asarray(result.params[name], float) for name in "wb")
    pull, (left, values, right) = X.T @ (Y - X @ w - b) / 400, np.linalg.svd(w)
    assert values[1] < 1e-6 * values[0] and result.status == Status.NOISE_FLOOR
    np.testing.assert_allclose(pull @ right[0], left[:, 0], atol=2e-3)
    assert np.linalg.norm(pull, 2) < 1.002


def test_more_columns_than_rows_in_raw_units():
    random = np.random.default_rng(0)
    X = (20 + random.normal(size=(200, 2100))) * np.logspace(-1, 1, 2100)
    y = 3 + X[:, ::400] @ random.normal(size=6) + 0.1 * random.normal(size=200)
    exact = Lasso(0.3, **EXACT).fit(X, y)
    effects = np.abs(exact.coef_) * X.std(0)
    ties = np.sum((effects > 0) & (effects < 1e-3 * effects.max()))
    assert_matches(fit(X, y, penalties.l1(0.3, exempt=EXEMPT)), exact, X, ties)


@pytest.mark.parametrize("holds_rows", [True, False])
@pytest.mark.slow
def test_a_stream_ends_at_the_soft_thresholded_solution(holds_rows):
    @dataclasses.dataclass
    class Plain:
        gradient: object

    problem = sdgrad.problems.sparse_glr(KEY, n=20, s=8, noise=0.5, condition=4.0)
    oracle = problem.oracle if holds_rows else Plain(problem.oracle.gradient)
    options = {"key": KEY, "budget": 200_000, "penalty": penalties.l1(0.1)}
    result = sdgrad.minimize(oracle, jnp.zeros(20), **options)
    sizes = np.maximum(np.abs(problem.solution) - 0.1 / problem.variances, 0)
    np.testing.assert_allclose(result.params, np.sign(problem.solution) * sizes, atol=0.015)
    np.testing.assert_array_equal(result.params != 0, sizes > 0)
    assert result.status == Status.NOISE_FLOOR


def test_what_cannot_take_a_penalty_says_so():
    X, y, penalty = np.ones((9, 2)), np.ones(9), penalties.l1(1.0)
    with pytest.raises(ValueError, match="this geometry cannot take one"):
        fit(X, y, penalty, geometry=geometry.l1())
    with pytest.raises(ValueError, match=r"needs real params and refine=True"):
        fit(X, y, penalty, refine=False)
    with pytest.raises(TypeError, match=r"penalties\.l1"):
        fit(X, y, 0.1)
