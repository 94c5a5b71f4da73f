"""`auto_sge` in a plain loop, against exact fits."""

import functools
import pathlib

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.datasets import load_diabetes

import sdgrad
from benchmarks import ordinary

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY, BATCH, STEPS = jax.random.key(0), 32, 2000


def loop(opt, gradient, params):
    def step(t, carry):
        updates, state = opt.update(gradient(carry[0], t), carry[1], carry[0], value=0.0)
        return optax.apply_updates(carry[0], updates), state

    params, state = jax.lax.fori_loop(0, STEPS, step, (params, opt.init(params)))
    return sdgrad.eval_params(state, params)


def losses(kind, z, y):
    choices = (z - y) ** 2 / 2, optax.sigmoid_binary_cross_entropy(z, y), jnp.abs(z - y)
    return jnp.where(
        kind == 3, jnp.exp(jnp.where(kind == 3, z, 0)) - y * z, jnp.stack(choices)[kind % 3]
    )


@jax.jit
def fit(kind, X, y, factor=1.0, spoilt=0.0):
    def gradient(w, t):
        rows = jax.random.randint(jax.random.fold_in(KEY, t), (BATCH,), 0, len(X))
        found = jax.grad(lambda w: factor * jnp.mean(losses(kind, X[rows] @ w, y[rows])))(w)
        return jnp.where(rows[0] < spoilt * len(X), jnp.nan, found)

    return loop(optax.chain(optax.identity(), sdgrad.auto_sge()), gradient, jnp.zeros(X.shape[1]))


@functools.cache
def diabetes():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X = np.c_[np.ones(len(X)), (X - X.mean(0))[:, [0, 1, 2, 3, 6, 8]]]
    return X, y, np.linalg.lstsq(X, y)[0]


def excess(w):
    """The gap, over that of an exact fit to as many rows."""
    X, y, best = diabetes()
    limit = np.mean((X @ best - y) ** 2) * len(best) / (BATCH * STEPS)
    return np.mean((X @ (w - best)) ** 2) / limit


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3, np.logspace(-3, 3, 7)], ids=str)
@pytest.mark.parametrize("factor", [1e-12, 1e9])
def test_raw_columns_in_any_units_near_the_error_of_an_exact_fit(unit, factor):
    X, y, _ = diabetes()
    assert excess(unit * fit(0, unit * X, y, factor)) < 4


@pytest.mark.parametrize(
    ("kind", "loss", "design"),
    [(1, "logistic", "one-hot"), (2, "absolute", "scaled"), (3, "Poisson", "rare")],
)
def test_other_losses_near_the_error_of_an_exact_fit(kind, loss, design):
    case = ordinary.draw("dense", loss, design, seed=1)
    assert case.error(np.asarray(fit(kind, case.X, case.y))) < 3 * case.limit


def test_stray_nans_are_skipped_and_lasting_ones_show():
    X, y, _ = diabetes()
    assert excess(fit(0, X, y, 1.0, 0.01)) < 4 and np.all(np.isnan(fit(0, X, y, 1.0, 1.0)))


def test_a_structure_gives_a_sparse_answer():
    @jax.jit
    def ratio(key, noise):
        problem = sdgrad.problems.sparse_glr(key, 1000, 5, noise=noise, condition=10.0)

        def gradient(w, t):
            return problem.oracle.gradient(jax.random.fold_in(key, t), [w], [1.0], 16)

        found = loop(sdgrad.auto_sge(sdgrad.sparsity.top_k(5)), gradient, jnp.zeros(1000))
        error = problem.error(found) / problem.known_support_error(16 * STEPS)
        return error, jnp.all((found != 0) == (problem.solution != 0))

    for seed, noise in enumerate((0.001, 0.1, 0.01)):
        error, same_support = ratio(jax.random.key(seed), noise)
        assert error < 3 and same_support


def test_a_huge_gradient_and_a_region_without_gradients_are_survived():
    target = jnp.array([0.1, 3.0, 20.0])

    @jax.jit
    def run(spike):
        def gradient(w, t):
            noise = 0.1 * jax.random.normal(jax.random.fold_in(KEY, t), (3,))
            found = jnp.where(w > 0, 1 + noise - target / w, jnp.nan)  # Of w − target·log(w).
            return jnp.where(t == 500, spike, 1) * found

        return loop(sdgrad.auto_sge(), gradient, jnp.ones(3))

    for spike in (1.0, 1e9):
        ratio = run(spike) / target
        assert target @ (ratio - 1 - np.log(ratio)) < 0.01  # The gap, which was 43 at the start.


def test_rare_levels_beside_a_raw_column_near_the_error_of_an_exact_fit():
    random, count = np.random.default_rng(0), 1000
    chances, rows = 1 / np.arange(1, count + 1), BATCH * STEPS
    level = random.choice(count, rows, p=chances / chances.sum())
    X = scipy.sparse.hstack(
        [scipy.sparse.eye_array(count).tocsr()[level], random.normal(300, 100, (rows, 1))]
    ).tocsr()
    truth = np.r_[random.normal(size=count), 0.01]
    y = X @ truth + random.normal(size=rows)
    table = [jnp.asarray(x).reshape(STEPS, BATCH) for x in (level, X[:, [count]].toarray(), y)]

    def loss(w, t):
        level, column, y = (x[t] for x in table)
        return jnp.mean((w[level] + w[-1] * column - y) ** 2)

    found = jax.jit(lambda: loop(sdgrad.auto_sge(), jax.grad(loss), jnp.zeros(count + 1)))()
    exact = np.linalg.lstsq((X.T @ X).toarray(), X.T @ y)[0]
    errors = [np.mean((X @ (np.asarray(w) - truth)) ** 2) for w in (found, exact)]
    assert errors[0] < 2 * errors[1]


def test_a_table_whose_levels_are_all_rare_finds_its_scale():
    truth = jax.random.normal(KEY, (5000,))

    @jax.jit
    def error(key):
        def gradient(w, t):
            keys = jax.random.split(jax.random.fold_in(key, t))
            level = jax.random.randint(keys[0], (64,), 0, 5000)
            return (0 * w).at[level].add((w - truth)[level] - jax.random.normal(keys[1], (64,)))

        return jnp.mean((loop(sdgrad.auto_sge(), gradient, 0 * truth) - truth) ** 2)

    # The levels' own means have the error 5000/(64·STEPS).
    assert max(error(key) for key in jax.random.split(KEY, 4)) < 3 * 5000 / (64 * STEPS)


def test_convergence_is_linear_without_noise_at_the_optimum():
    X, _, best = diabetes()
    assert np.max(np.abs(fit(0, X, X @ best) / best - 1)) < 1e-4


@pytest.mark.parametrize("name", ["fresh", "early", "dense", "sparse"])
def test_a_version_1_state_keeps_its_answer_and_carries_on(name):
    random = np.random.default_rng(0)
    X = np.float32(random.normal(size=(4000, 6)) * [1, 30, 1, 0.1, 1, 1])
    y = np.float32(X @ [2, 0.1, 0, 0, -1, 0] + 0.5 + 0.1 * random.normal(size=4000))

    def excess(params):
        return np.mean(
            (X @ (params["w"] - np.array([2, 0.1, 0, 0, -1, 0])) + params["b"] - 0.5) ** 2
        )

    def loss(params, t):
        rows = (16 * t + jnp.arange(16)) % 4000
        return (
            jnp.mean((jnp.asarray(X)[rows] @ params["w"] + params["b"] - jnp.asarray(y)[rows]) ** 2)
            / 2
        )

    path = pathlib.Path(__file__).parent / "fixtures/auto_sge-1.msgpack"
    stored = flax.serialization.msgpack_restore(path.read_bytes())[name]
    opt = sdgrad.auto_sge(sdgrad.sparsity.top_k(4) if name == "sparse" else None)
    params, fresh = stored["params"], opt.init(stored["params"])
    state = flax.serialization.from_state_dict(fresh, stored["state"])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh)
    chex.assert_trees_all_equal(sdgrad.eval_params(state, params), stored["answer"])

    def step(carry, t):
        updates, state = opt.update(jax.grad(loss)(carry[0], t), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), sdgrad.eval_params(state, params)

    answers = jax.device_get(
        jax.lax.scan(step, (params, state), stored["steps"] + jnp.arange(800))[1]
    )
    errors = [excess({"w": w, "b": b}) for w, b in zip(answers["w"], answers["b"], strict=True)]
    exact = np.linalg.lstsq(np.c_[X, np.ones(4000)], y)[0]
    assert max(errors) < 3 * excess(stored["answer"])
    assert errors[-1] < 1.5 * excess({"w": exact[:6], "b": exact[6]})
