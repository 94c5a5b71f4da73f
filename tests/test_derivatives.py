"""Implicit derivatives of `minimize` and `recover`, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.linear_model import lasso_path

import sdgrad
from sdgrad import geometry, penalties, sparsity
from sdgrad.oracles import from_arrays, from_loss

pytestmark = pytest.mark.usefixtures("quick_compile")


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def logistic(w, batch):
    return jnp.mean(optax.sigmoid_binary_cross_entropy(batch[0] @ w, 1.0 * (batch[1] > 0)))


def regression(rows=200, columns=6, dtype="f4"):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, columns)) + 0.5 * random.normal(size=(rows, 1))
    return X.astype(dtype), (X[:, :3] @ [1, 2, -1] + random.normal(size=rows)).astype(dtype)


def on_support(X, ridge, support):
    """The inverse Hessian of least squares on some columns."""
    chosen = np.float64(X[:, support])
    return np.linalg.inv(chosen.T @ chosen / len(X) + ridge * np.eye(chosen.shape[1]))


def assert_close(found, exact, tolerance):
    assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


X, Y = regression()
START = np.zeros(6, "f4")


@pytest.mark.parametrize("columns", [6, 400])
@pytest.mark.parametrize("double", [False, True])
def test_an_elastic_net_has_its_closed_form(columns, double, request):
    if double:
        request.getfixturevalue("x64")
    Z, y = regression(300, columns, "f8" if double else "f4")
    probe = np.cos(np.arange(columns, dtype=Z.dtype))

    def fit(weights, y):
        penalty = penalties.elastic_net(weights[0], weights[1])
        found = sdgrad.minimize(from_arrays(squares, (Z, y)), 0 * probe, penalty=penalty).params
        return found @ probe, found

    (by_weight, by_y), w = jax.grad(fit, (0, 1), has_aux=True)(jnp.array([0.1, 0.2]), y)
    support, tolerance = np.flatnonzero(w), 1e-6 if double else 1e-3
    pull = on_support(Z, 0.2, support) @ probe[support]
    assert 3 <= len(support) < columns
    assert_close(by_weight, np.array([-pull @ np.sign(w[support]), -pull @ w[support]]), tolerance)
    assert_close(by_y, Z[:, support] @ pull / len(y), tolerance)


CALLS = {
    "closure": lambda t: {"loss": lambda w, b: logistic(w, b) + t * jnp.sum(jnp.cosh(w))},
    "huber": lambda t: {"loss": lambda w, b: optax.huber_loss(b[0] @ w, b[1], delta=9 * t).mean()},
    "group": lambda t: {"penalty": penalties.group(t, np.arange(6) // 2)},
    "bounds": lambda t: {"geometry": geometry.l1(lower=0), "penalty": penalties.l1(t)},
    "box": lambda t: {"geometry": geometry.euclidean(lambda w: jnp.clip(w, -t, 9 * t))},
    "ball": lambda t: {
        "geometry": geometry.euclidean(lambda w: optax.projections.projection_l2_ball(w, 9 * t))
    },
    "support": lambda t: {"structure": sparsity.top_k(3), "penalty": penalties.l2(t)},
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_forward_mode_matches_finite_differences(name):
    def fit(t, **options):
        options |= CALLS[name](t)
        oracle = from_arrays(options.pop("loss", logistic), regression(dtype="f8"))
        solver = sdgrad.recover if "structure" in options else sdgrad.minimize
        return solver(oracle, np.zeros(6), **options).params

    up, down = (fit(0.05 + step, tol=1e-11) for step in (1e-5, -1e-5))
    assert_close(jax.jacfwd(fit)(0.05), (up - down) / 2e-5, 1e-6)


def test_it_composes_with_jit_and_vmap_and_has_a_second_derivative():
    @jax.jit
    def fit(weight):
        oracle = from_arrays(squares, (X, Y))
        return sdgrad.minimize(oracle, START, penalty=penalties.l2(weight)).params[0]

    weights = np.float32([0.1, 1.0])
    first, second = jax.vmap(jax.value_and_grad(jax.grad(fit)))(weights)
    for index, weight in enumerate(weights):
        inverse = on_support(X, weight, np.arange(6))
        slope = -inverse @ inverse @ X.T @ Y / len(Y)
        assert first[index] == pytest.approx(slope[0], rel=1e-3)
        assert second[index] == pytest.approx(-2 * (inverse @ slope)[0], rel=1e-3)


@pytest.mark.slow
def test_a_sampler_is_differentiated_on_fresh_rows():
    def fit(scale):
        def sample(key, size):
            Z = jax.random.normal(key, (size, 3))
            return scale * Z[:, :2], Z @ jnp.array([1.0, -2, 1])

        options = {"key": jax.random.key(0), "budget": 20_000}
        return sdgrad.minimize(from_loss(squares, sample), jnp.zeros(2), **options).params

    np.testing.assert_allclose(jax.jacrev(fit)(2.0), [-1 / 4, 2 / 4], atol=0.02)


def test_a_run_that_does_not_converge_has_no_derivative():
    def fit(scale):
        oracle = from_arrays(lambda w, b: -scale * squares(w, b), (X, Y))
        return sdgrad.minimize(oracle, START).params.sum()

    assert np.isnan(jax.grad(fit)(1.0))


def test_what_has_no_derivative_is_refused_with_the_reason():
    def absolute(weight):
        oracle = from_arrays(lambda w, b: jnp.mean(jnp.abs(b[0] @ w - b[1])), (X, Y))
        return sdgrad.minimize(oracle, START, penalty=penalties.l2(weight)).params.sum()

    def low_rank(weight):
        oracle = from_arrays(lambda w, b: squares(w.ravel(), b), (X, Y))
        arguments = oracle, START.reshape(3, 2), sparsity.low_rank(1)
        return sdgrad.recover(*arguments, penalty=penalties.l2(weight)).params.sum()

    def loader(weight):
        oracle = sdgrad.oracles.from_batches(squares, [(X, Y)])
        options = {"key": jax.random.key(0), "budget": 200, "penalty": penalties.l2(weight)}
        return sdgrad.minimize(oracle, START, **options).params.sum()

    for function, reason in (absolute, "kinks"), (low_rank, "low rank"), (loader, "from_batches"):
        with pytest.raises((TypeError, ValueError), match=reason):
            jax.grad(function)(0.1)


def test_solve_has_a_forward_derivative_and_names_the_remedy_for_reverse_mode():
    def fit(target):
        oracle = from_arrays(lambda w, b: jnp.mean((w - target * b) ** 2) / 2, np.ones(4, "f4"))
        options = {"key": jax.random.key(0), "budget": 3, "batch_size": 1}
        return sdgrad.solve(optax.sgd(0.5), oracle, jnp.zeros(()), **options).params

    assert jax.jacfwd(fit)(1.0) == pytest.approx(1 - 0.5**3)
    with pytest.raises(TypeError, match=r"scan over opt\.update"):
        jax.grad(fit)(1.0)


def test_vmap_over_weights_gives_the_lasso_path():
    weights, exact, _ = lasso_path(np.float64(X), np.float64(Y), alphas=[1, 0.3, 0.01], tol=1e-10)
    oracle = from_arrays(squares, (X, Y))
    path = jax.vmap(lambda t: sdgrad.minimize(oracle, START, penalty=penalties.l1(t)))(weights)
    assert path.converged.all()
    np.testing.assert_allclose(path.params, exact.T, atol=1e-4)
    np.testing.assert_array_equal(path.standard_errors > 0, exact.T != 0)


def test_a_non_negative_lasso_matches_scipy():
    def objective(w):
        return np.mean((X @ w - Y) ** 2) / 2 + 0.1 * w.sum()

    exact = scipy.optimize.minimize(objective, np.zeros(6), bounds=[(0, None)] * 6, tol=1e-14).x
    oracle, positive = from_arrays(squares, (X, Y)), geometry.l1(lower=0)
    result = sdgrad.minimize(oracle, START, positive, penalty=penalties.l1(0.1))
    assert result.converged and (result.params == 0).tolist() == (exact == 0).tolist()
    np.testing.assert_allclose(result.params, exact, atol=1e-4)


def test_a_low_rank_with_a_ridge_shrinks_the_truncated_svd():
    target = np.float32(np.random.default_rng(0).normal(size=(30, 20)))
    oracle = from_arrays(lambda w, b: jnp.sum((w[b[0]] - b[1]) ** 2) / 2, (np.arange(30), target))
    result = sdgrad.recover(oracle, 0 * target, sparsity.low_rank(2), penalty=penalties.l2(0.5))
    assert result.converged
    np.testing.assert_allclose(result.params, sparsity.low_rank(2).project(target) / 1.5, atol=5e-3)


def test_what_cannot_be_combined_is_named():
    oracle = from_arrays(squares, (X, Y))
    with pytest.raises(TypeError, match=r"geometry.euclidean\(projection\)"):
        sdgrad.minimize(oracle, START, optax.projections.projection_non_negative)
    with pytest.raises(ValueError, match="only a ridge"):
        sdgrad.recover(oracle, START, sparsity.top_k(2), penalty=penalties.l1(0.1))
    with pytest.raises(ValueError, match="from_prox"):
        sdgrad.minimize(oracle, START, geometry.l1(radius=1.0), penalty=penalties.l1(0.1))
