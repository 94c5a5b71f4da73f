"""`recover` and `minimize` on streams, called directly and under `jit`."""

import functools

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import sdgrad
from sdgrad import Phase, Status, geometry, oracles, problems, sparsity
from sdgrad._random import derive, normal

KEYS = [jax.random.key(seed) for seed in range(30_000, 30_005)]


def over_seeds(run, **settings):
    results = [jax.device_get(run(key, **settings)) for key in KEYS]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def assert_near_limit(results, target):
    ratios = results.history.metric[:, -1]
    assert np.median(ratios) < target and ratios.max() < 3 * target, ratios


def on_glr(key, noise=0.001, activation=1.0, condition=1.0, tail_df=None, refine=True):
    problem = problems.sparse_glr(
        key, 2000, 20, noise=noise, activation=activation, condition=condition, tail_df=tail_df
    )
    limit = jnp.where(noise > 0, problem.known_support_error(80_000), 1)
    return sdgrad.recover(
        problem.oracle,
        jnp.zeros(2000),
        sparsity.top_k(20),
        key=key,
        budget=80_000,
        refine=refine,
        metric=lambda x: problem.error(x) / limit,
    )


def glr(**changes):
    return over_seeds(on_glr, **{"noise": 0.001, "activation": 1.0, "condition": 1.0} | changes)


@pytest.mark.parametrize(
    ("settings", "target"),
    [
        ({}, 1.3),
        ({"activation": 0.1, "condition": 100.0}, 1.3),
        ({"noise": 0.1, "activation": 0.5}, 1.3),
        pytest.param({"tail_df": 5.0}, 1.3, marks=pytest.mark.slow),
    ],
)
@pytest.mark.usefixtures("quick_compile")
def test_recover_nears_the_known_support_error(settings, target):
    results = glr(**settings)
    assert_near_limit(results, target)
    assert np.all(results.status == Status.NOISE_FLOOR) and np.all(results.samples <= 80_000)
    assert np.all(np.count_nonzero(results.params, axis=1) <= 20)


def test_history_accounts_for_each_stage():
    result = jax.tree.map(lambda leaf: leaf[0], glr())
    history, used = result.history, result.history.phase != Phase.NONE
    assert history.phase[1] == Phase.SEARCH and history.phase[used][-1] == Phase.REFINE
    assert np.all(history.learning_rate[used] > 0) and not used[-1]
    assert np.all(np.diff(history.samples) >= (history.batch_size * history.length)[1:])
    assert (history.samples[-1], history.iterations[-1]) == (result.samples, result.iterations)


def test_without_noise_the_error_falls_linearly_to_rounding():
    results = glr(noise=0.0)
    assert np.all(results.history.metric[:, -1] < 3e-6) and np.all(results.samples < 30_000)
    assert np.all(results.status == Status.NOISE_FLOOR)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_without_refinement_every_stage_is_sge_sr():
    results = glr(refine=False)
    assert set(results.history.phase.ravel()) == {Phase.NONE, Phase.SEARCH, Phase.GROW}
    assert_near_limit(results, 5)


N, S, BUDGET = 200, 8, 40_000
USUAL = {
    "loss_scale": 1.0,
    "feature_scale": 1.0,
    "solution_scale": 1.0,
    "noise": 0.01,
    "mean": 0.0,
    "chain": 0.0,
    "skew": 0.0,
    "kind": 0.0,
    "wild_chance": 0.0,
    "wild_size": 0.0,
    "smallest": 1.0,
    "start": 0.0,
    "atoms": 8.0,
}
SQUARED, HUBER, LOGISTIC, CONCAVE = 0.0, 1.0, 2.0, 3.0


@jax.jit
def on_own_loss(key, settings):
    """The metric is the error over that of Newton's fit on the true support."""
    z = settings
    values = jnp.linspace(2, -1.5, S).at[3].multiply(z["smallest"]) * (jnp.arange(S) < z["atoms"])
    support = 5 + 23 * jnp.arange(S)
    truth = jnp.zeros(N).at[support].set(values) * z["solution_scale"]
    unit = z["feature_scale"] * z["solution_scale"]

    def sample(key, size):
        rows, extra = (
            normal(derive(key, 0), (size, N), jnp.float32),
            normal(derive(key, 1), (size + 1,), jnp.float32),
        )
        rows = jnp.where(z["skew"] > 0, (rows**2 - 1) / 2**0.5, rows)
        rows = (
            rows + z["chain"] * (jnp.roll(rows, 1, 1) + jnp.roll(rows, 2, 1) / 2) + z["mean"]
        ) * z["feature_scale"]
        chance = jax.scipy.special.ndtr(extra)
        wild = jnp.where(chance[-1] < z["wild_chance"] * size, z["wild_size"], 0)
        labels = chance[:-1] < jax.nn.sigmoid(rows @ truth)
        return rows, jnp.where(
            z["kind"] == LOGISTIC, labels, rows @ truth + z["noise"] * unit * extra[:-1] + wild
        )

    def total(margins, y):
        square = (margins - y) ** 2 / 2
        huber = optax.huber_loss(margins, y, delta=2 * z["noise"])
        choices = [square, huber, jax.nn.softplus(margins) - y * margins, -square]
        return jnp.sum(jax.lax.select_n(z["kind"].astype("int32"), *choices))

    def loss(x, batch):
        return z["loss_scale"] * total(batch[0] @ x, batch[1]) / len(batch[1])

    rows = sample(jax.random.key(0), 4000)[0]
    chance = jax.nn.sigmoid(rows @ truth)
    weights = jnp.where(z["kind"] == LOGISTIC, chance * (1 - chance), 1 / z["noise"] ** 2)
    kept = rows[:, support] / z["feature_scale"]
    limit = jnp.sqrt(jnp.trace(jnp.linalg.inv(kept.T @ (weights[:, None] * kept) / 4000)) / BUDGET)
    return sdgrad.recover(
        oracles.from_loss(loss, sample),
        z["start"] * truth,
        sparsity.top_k(S),
        key=key,
        budget=BUDGET,
        metric=lambda x: jnp.linalg.norm((x - truth) / z["solution_scale"]) / limit,
    )


def own(**changes):
    return over_seeds(on_own_loss, settings=USUAL | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"chain": 0.9},
        {"skew": 1.0},
        {"mean": 3.0},
        {"mean": 10.0},
        {"kind": HUBER, "noise": 0.1},
        {"kind": LOGISTIC},
        {"kind": LOGISTIC, "mean": 0.5, "chain": 0.5},
        {"start": 1.0},
        {"start": -100.0},
        {"atoms": 4.0},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_users_loss_is_as_well_served(changes):
    assert_near_limit(own(**changes), 1.5)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize(
    "names", [["loss"], ["feature"], ["solution"], ["loss", "feature", "solution"]]
)
@pytest.mark.slow
def test_rescaling_changes_nothing(names, factor):
    assert_near_limit(own(**{f"{name}_scale": factor for name in names}), 1.6)


@pytest.mark.parametrize("size", [1e3, 1e30, np.nan])
@pytest.mark.slow
def test_wild_batches_are_shrugged_off(size):
    results = own(wild_chance=1e-4, wild_size=size)
    assert_near_limit(results, 1.8)
    assert np.all(results.ok) and np.all(results.samples > 0.9 * BUDGET)


@pytest.mark.slow
def test_the_final_phase_admits_a_small_coefficient():
    # Nine standard errors: it cannot be seen until the others have settled.
    results = own(smallest=9 * 0.01 / BUDGET**0.5 / 0.5)
    assert np.all(results.params[:, 5 + 23 * 3] > 0)


@pytest.mark.slow
def test_failures_are_reported_with_a_finite_answer():
    broken, concave = own(wild_chance=1.0, wild_size=np.nan), own(kind=CONCAVE)
    assert np.all(broken.status == Status.NOT_FINITE) and np.all(concave.status == Status.DIVERGED)
    assert not np.any(broken.params) and not np.any(concave.params)
    assert np.all(np.isnan(broken.standard_errors))
    assert not any("rate" in message or "batch" in message for message in concave.message)


@pytest.mark.parametrize(
    ("draw", "structure"),
    [
        (
            lambda key: problems.group_sparse_glr(key, np.arange(300) ** 2 // 900, 4),
            sparsity.top_groups(4, np.arange(300) ** 2 // 900),
        ),
        (lambda key: problems.low_rank_glr(key, (16, 12), 2), sparsity.low_rank(2)),
    ],
    ids=["groups", "rank"],
)
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_structured_recovery(draw, structure):
    def run(key):
        problem = draw(key)
        return sdgrad.recover(
            problem.oracle,
            0 * problem.solution,
            structure,
            key=key,
            budget=BUDGET,
            metric=lambda x: problem.error(x) / problem.known_support_error(BUDGET),
        )

    assert_near_limit(over_seeds(run), 1.4)


@pytest.mark.usefixtures("quick_compile")
def test_budget_tolerance_and_status_on_a_pytree_with_an_intercept():
    drawn, truth = [], jnp.zeros(30).at[:3].set(1.0)

    def sample(key, size):
        jax.debug.callback(lambda: drawn.append(size))
        rows = normal(key, (size, 30), "float32")
        return rows, rows @ truth + 5

    def loss(params, batch):
        return jnp.mean((batch[0] @ params["w"] + params["b"] - batch[1]) ** 2)

    start, structure = (
        {"w": jnp.zeros(30), "b": 0.0},
        sparsity.top_k(3, exempt={"w": False, "b": True}),
    )
    run = functools.partial(
        sdgrad.recover, oracles.from_loss(loss, sample), start, structure, key=KEYS[0], tol=1e-3
    )
    for budget in (100, 3999):
        drawn.clear()
        result = run(budget=budget)
        jax.effects_barrier()
        assert sum(drawn) == result.samples <= budget and result.status == Status.TOLERANCE
    assert result.samples < 3000
    chex.assert_trees_all_close(result.params, {"w": truth, "b": 5.0}, atol=5e-3)


@pytest.mark.slow
def test_an_answer_of_zero_is_a_success():
    results = own(atoms=0.0)
    assert np.all(results.status == Status.NOISE_FLOOR) and not np.any(results.params)


@pytest.mark.usefixtures("x64", "quick_compile")
@pytest.mark.slow
def test_trials_under_vmap_are_independent_in_float64():
    def run(key, noise):
        problem = problems.sparse_glr(key, 50, 3, noise=noise)
        return sdgrad.recover(
            problem.oracle,
            jnp.zeros(50),
            sparsity.top_k(3),
            key=key,
            budget=15_000,
            metric=problem.error,
        )

    results = jax.jit(jax.vmap(run))(jnp.stack(KEYS[:3]), jnp.array([0.0, jnp.nan, 0.1]))
    assert results.status.tolist() == [Status.NOISE_FLOOR, Status.NOT_FINITE, Status.NOISE_FLOOR]
    assert results.history.metric[0, -1] < 1e-14 and results.history.metric[2, -1] < 5e-3


@pytest.mark.usefixtures("quick_compile")
def test_one_atom_of_a_dense_problem_ends_at_the_optimum_on_its_support():
    random = np.random.default_rng(0)
    design = random.normal(size=(50, 4)) + 1
    target = design @ np.array([3.0, 0.5, -0.4, 0.3])
    whole = oracles.from_loss(
        lambda x, _: jnp.mean((design @ x - target) ** 2), lambda key, size: jnp.zeros(size)
    )
    best, structure = design[:, 0] @ target / np.sum(design[:, 0] ** 2), sparsity.top_k(1)
    for key in KEYS:
        result = sdgrad.recover(whole, jnp.zeros(4), structure, key=key, budget=10**6, tol=1e-5)
        np.testing.assert_allclose(result.params, [best, 0, 0, 0], rtol=1e-4)
        assert result.ok


@jax.jit
def on_least_squares(key, condition, noise):
    turn = jax.random.orthogonal(key, 20)
    root, truth = condition ** jnp.linspace(-0.5, 0, 20)[:, None] * turn, jnp.ones(20)

    def sample(key, size):
        draws = normal(key, (size, 21), jnp.float32)
        return draws[:, 1:] @ root, draws[:, 1:] @ (root @ truth) + noise * draws[:, 0]

    oracle = oracles.from_loss(lambda x, batch: jnp.mean((batch[0] @ x - batch[1]) ** 2), sample)
    return sdgrad.minimize(
        oracle,
        jnp.zeros(20),
        key=key,
        budget=BUDGET,
        metric=lambda x: jnp.sum((root @ (x - truth)) ** 2) / (20 * noise**2 / BUDGET),
    )


@pytest.mark.parametrize("noise", [0.001, 1.0])
@pytest.mark.parametrize("condition", [10.0, 1e4])
@pytest.mark.usefixtures("quick_compile")
def test_minimize_nears_the_gap_of_least_squares_on_all_the_data(condition, noise):
    assert_near_limit(over_seeds(on_least_squares, condition=condition, noise=noise), 2)


@pytest.mark.usefixtures("quick_compile")
def test_minimize_keeps_to_a_geometrys_set():
    random = np.random.default_rng(0)
    design, target = random.normal(size=(100, 6)), random.normal(size=100)
    oracle = oracles.from_arrays(
        lambda x, rows: jnp.mean((rows[0] @ x - rows[1]) ** 2), (design, target)
    )
    space = geometry.euclidean(optax.projections.projection_non_negative)
    result = sdgrad.minimize(oracle, -jnp.ones(6), space, key=KEYS[0], budget=100_000)
    assert result.params.min() >= 0
    np.testing.assert_allclose(result.params, scipy.optimize.nnls(design, target)[0], atol=0.02)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "driver",
    [
        functools.partial(sdgrad.recover, structure=sparsity.top_k(2)),
        functools.partial(sdgrad.recover, structure=sparsity.low_rank(1)),
        sdgrad.minimize,
    ],
)
def test_odd_leaves_keep_their_dtypes(driver):
    def loss(params, batch):
        return sum(jnp.sum(x.astype("float32") ** 2) for x in jax.tree.leaves(params))

    params = {
        "none": None,
        "scalar": jnp.float32(1),
        "empty": jnp.zeros((0, 3), "float32"),
        "double": jnp.ones((3, 2), "float64"),
        "half": jnp.ones(2, "bfloat16"),
    }
    oracle = oracles.from_loss(loss, lambda key, size: jnp.zeros(size))
    result = jax.eval_shape(lambda: driver(oracle, params, key=KEYS[0], budget=10**10))
    chex.assert_trees_all_equal_shapes_and_dtypes(result.params, params)
    assert result.samples.dtype == "int64"


@pytest.mark.parametrize("source", [pytest.param("simulator", marks=pytest.mark.slow), "arrays"])
def test_trials_on_a_cpu_make_no_batched_lapack_call(source):
    """Two of those at once deadlock XLA's thread pool on two cores."""

    def run(key):
        problem = problems.low_rank_glr(key, (4, 3), 1)
        oracle, options = problem.oracle, {"key": key, "budget": 1000}
        if source == "arrays":
            rows = jax.random.normal(key, (20, 4, 3))
            oracle = oracles.from_arrays(lambda x, rows: jnp.mean((rows - x[None]) ** 2), rows)
        return sdgrad.recover(oracle, jnp.zeros((4, 3)), sparsity.low_rank(1), **options).params

    text = jax.jit(jax.vmap(run)).lower(jax.random.split(KEYS[0], 37)).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls and not [line for line in calls if "<37x" in line]


def test_the_policy_lowers_for_accelerators_under_strict_promotion():
    problem = problems.sparse_glr(KEYS[0], 10, 2)
    run = functools.partial(sdgrad.recover, problem.oracle, jnp.zeros(10), sparsity.top_k(2))
    with jax.numpy_dtype_promotion("strict"):
        program = jax.jit(lambda key: run(key=key, budget=10_000).params)
        exported = jax.export.export(program, platforms=["cuda", "tpu"])(KEYS[0])
    assert exported.platforms == ("cuda", "tpu")
