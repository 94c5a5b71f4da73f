"""Penalties against their definitions, and the penalised methods against scikit-learn."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import linear_model

import sdgrad
from sdgrad import penalties

pytestmark = pytest.mark.usefixtures("quick_compile")

RANDOM, LABELS, FREE = np.random.default_rng(0), np.arange(12) // 3, {"w": False, "b": True}
X = (RANDOM.normal(size=(200, 12)) + 0.4 * RANDOM.normal(size=(200, 1))).astype("float32")
Y = (X[:, :3] @ [1.5, -1, 0.3] + 0.7 + 0.5 * RANDOM.normal(size=200)).astype("float32")
START = {"w": np.zeros((4, 3), "float32"), "b": np.float32(0)}
DEFINITIONS = {
    "l1": (penalties.l1(0.7, exempt=FREE), lambda w: 0.7 * np.abs(w).sum()),
    "elastic net": (
        penalties.elastic_net(0.7, 0.4, exempt=FREE),
        lambda w: 0.7 * np.abs(w).sum() + 0.2 * np.sum(np.abs(w) ** 2),
    ),
    "group": (
        penalties.group(0.6, LABELS, exempt=FREE),
        lambda w: 0.6 * np.linalg.norm(w, axis=1).sum(),
    ),
    "nuclear": (penalties.nuclear(1.1), lambda w: 1.1 * np.linalg.norm(w, "nuc")),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize("name", DEFINITIONS)
def test_value_is_the_definition_and_prox_its_minimiser(name, unit):
    (penalty, definition), random = DEFINITIONS[name], np.random.default_rng(1)
    point, *moves = random.normal(size=(300, 4, 3)) + unit * random.normal(size=(300, 4, 3))
    both = jax.jit(lambda penalty, x: (penalty.value(x), penalty.prox(x, 1.5)))
    value, found = jax.device_get(both(penalty, {"w": point, "b": 0.2}))

    def objective(w):
        return 1.5 * definition(w) + np.sum(np.abs(w - point) ** 2) / 2

    assert value == pytest.approx(definition(point)) and found["b"] == 0.2
    nearby = [found["w"] + 1e-4 * move for move in (*moves, found["w"], -found["w"], point)]
    assert objective(found["w"]) < min(map(objective, nearby))


def margins(params, rows=X):
    return rows @ params["w"].ravel() + params["b"]


def squares(params, batch=(X, Y)):
    return jnp.mean((margins(params, batch[0]) - batch[1]) ** 2) / 2


def fit(opt, loss, steps=3000):
    def step(_, carry):
        params, state = carry
        updates, state = opt.update(sdgrad.grad(loss)(params, state=state), state, params)
        return optax.apply_updates(params, updates), state

    params, state = jax.lax.fori_loop(0, steps, step, (START, opt.init(START)))
    return sdgrad.eval_params(state, params)


def assert_matches(found, model, tolerance):
    weights, expected = np.ravel(found["w"]), model.coef_.ravel()
    assert 0 < np.count_nonzero(expected) < expected.size
    np.testing.assert_array_equal(weights == 0, expected == 0)
    np.testing.assert_allclose(weights, expected, atol=tolerance)
    np.testing.assert_allclose(found["b"], model.intercept_, atol=tolerance)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (functools.partial(sdgrad.sge, 0.05, same_batch=True), 2e-5),
        (functools.partial(sdgrad.sagd, 0.05), 2e-5),
        (functools.partial(sdgrad.smd, 0.3), 3e-3),  # Its average forgets the start only as 1/t.
    ],
)
def test_a_path_under_vmap_matches_lasso_and_elastic_net(method, tolerance):
    def at(l1, l2):
        return fit(method(penalty=penalties.elastic_net(l1, l2, exempt=FREE)), squares)

    l1, l2 = np.array([[0.02, 0.1, 0.5, 0.1], [0, 0, 0, 0.3]])
    path = jax.device_get(jax.jit(jax.vmap(at))(l1, l2))
    for index, alpha in enumerate(l1 + l2):
        model = linear_model.ElasticNet(alpha, l1_ratio=l1[index] / alpha, tol=1e-12)
        found = {name: values[index] for name, values in path.items()}
        assert_matches(found, model.fit(X.astype(float), Y), tolerance)


@pytest.mark.filterwarnings("ignore:.*penalty")  # scikit-learn 1.8 renamed the argument.
def test_l1_matches_penalised_logistic_regression():
    def loss(params):
        return jnp.mean(optax.sigmoid_binary_cross_entropy(margins(params), Y > 1))

    found = fit(sdgrad.sge(0.2, penalty=penalties.l1(0.03, exempt=FREE)), loss)
    options = {"penalty": "l1", "solver": "saga", "tol": 1e-9, "max_iter": 10_000}
    model = linear_model.LogisticRegression(C=1 / (0.03 * len(Y)), random_state=0, **options)
    assert_matches(found, model.fit(X.astype(float), Y > 1), 5e-5)


def test_solve_gives_exact_zeros_from_noisy_batches_and_a_rate_that_ends_at_zero():
    positive = penalties.from_prox(
        lambda x, step: x | {"w": jnp.maximum(x["w"] - 0.2 * step, 0)}, lambda x: 0.2 * x["w"].sum()
    )
    opt = sdgrad.sge(optax.linear_schedule(0.03, 0.0, 299), same_batch=True, penalty=positive)
    oracle = sdgrad.oracles.from_arrays(squares, (X, Y))
    result = sdgrad.solve(
        opt, oracle, START, key=jax.random.key(0), budget=1_200_000, batch_size=4000
    )
    model = linear_model.Lasso(0.2, positive=True).fit(X.astype(float), Y)
    assert_matches(result.params, model, 0.03)
