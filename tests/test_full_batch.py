"""`minimize` and `recover` on arrays, against closed forms, SciPy, statsmodels and CVXPY."""

import pathlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse
import statsmodels.api as sm
from scipy import special, stats
from sklearn.datasets import load_iris
from sklearn.linear_model import Lasso, LogisticRegression

import sdgrad
from sdgrad import Status, _compat, _memory, penalties, sparsity
from sdgrad._program import Program
from sdgrad._solvers import backend, conjugate_gradients
from sdgrad._solvers.feasible import Feasible
from sdgrad._solvers.full_batch import low_rank, rounds, smoothing
from sdgrad.oracles import from_arrays

pytestmark = pytest.mark.usefixtures("quick_compile")
entropy = optax.sigmoid_binary_cross_entropy


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def logistic(w, batch):
    return jnp.mean(entropy(batch[0] @ w, batch[1]))


def weighted(w, batch):
    return jnp.average((batch[0] @ w - batch[1]) ** 2, weights=batch[2])


def entries(w, batch):
    return jnp.mean((w[batch[0], batch[1]] - batch[2]) ** 2) / 2


def regression(rows=1000, columns=5, seed=0):
    random = np.random.default_rng(seed)
    X = np.c_[np.ones(rows), random.normal(size=(rows, columns - 1))].astype("f4")
    return X, np.float32(X[:, :3] @ [1, 2, -1] + random.normal(size=rows))


X, Y = regression()
WEIGHTS = np.random.default_rng(1).lognormal(size=len(Y)).astype("f4")
EXACT, START = np.linalg.lstsq(np.float64(X), Y)[0], np.zeros(5, "f4")


def cox(w, batch):
    """Of rows in falling order of time."""
    margins = batch[0][:, 1:] @ w[1:]
    return jnp.mean(jnp.log(jnp.cumsum(jnp.exp(margins))) - margins) + w[0] ** 2


def pairwise(w, batch):
    margins = batch[0] @ w
    above = batch[1][:, None] > batch[1][None]
    return jnp.mean(above * jax.nn.softplus(margins[None] - margins[:, None])) + w[0] ** 2


def class_weighted(w, batch):
    labels = 1.0 * (batch[1] > 3)
    return jnp.average(entropy(batch[0] @ w, labels), weights=1 + 8 * labels)


def summed_with_a_ridge(w, batch):
    return jnp.sum((batch[0] @ w - batch[1]) ** 2) + 100 * jnp.sum(w**2)


@pytest.mark.parametrize("loss", [cox, pairwise, class_weighted, summed_with_a_ridge])
def test_the_objective_is_the_loss_on_all_the_rows(loss):
    order = np.argsort(Y[:300])
    data, both = (X[order], Y[order]), jax.jit(jax.value_and_grad(loss))
    result = sdgrad.minimize(from_arrays(loss, data), START)
    best = scipy.optimize.minimize(
        lambda w: [np.float64(x) for x in both(np.float32(w), data)], START, jac=True, tol=1e-9
    )
    assert result.converged and result.samples == 300
    np.testing.assert_allclose(result.params, best.x, atol=5e-3)


@pytest.mark.parametrize(
    "seed", [0, 2, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3, 4, 5))]
)
def test_generated_objectives_succeed_and_are_optimal(seed, monkeypatch):
    monkeypatch.syspath_prepend(pathlib.Path(__file__).parents[1] / "benchmarks")
    objectives = pytest.importorskip("objectives")
    case, status, gap = objectives.run(seed)
    assert status == Status.NOISE_FLOOR and gap <= objectives.ALLOWED_GAP, case


def test_a_lookup_gets_its_group_means_in_a_few_passes():
    random = np.random.default_rng(0)
    index = np.r_[np.arange(3000), np.int32(3000 * random.random(20_000) ** 4)]
    y = np.float32(random.normal(size=3000)[index] + random.normal(size=len(index)))
    oracle = from_arrays(lambda w, batch: jnp.mean((w[batch[0]] - batch[1]) ** 2), (index, y))
    result = sdgrad.minimize(oracle, np.zeros(3000, "f4"))
    assert result.converged and result.iterations < 15
    np.testing.assert_allclose(result.params, np.bincount(index, y) / np.bincount(index), atol=1e-3)


def test_a_softmax_on_raw_columns_matches_scikit_learn():
    random = np.random.default_rng(0)
    Z = random.normal(size=(2000, 60)).cumsum(1)
    y = np.argmax(Z @ random.normal(size=(60, 6)) / 30 + random.gumbel(size=(2000, 6)), 1)
    Z = np.float32((Z + 5) * np.geomspace(0.03, 30, 60))

    def loss(params, batch):
        logits = batch[0] @ params[0] + params[1][None]
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch[1])
        return jnp.mean(losses) + jnp.sum(params[0] ** 2) / (2 * len(losses))

    result = sdgrad.minimize(from_arrays(loss, (Z, y)), (np.zeros((60, 6), "f4"), jnp.zeros(6)))
    exact = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(np.float64(Z), y)
    assert result.converged and result.iterations < 100
    assert loss(result.params, (Z, y)) < loss((exact.coef_.T, exact.intercept_), (Z, y)) + 2e-5


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_wide_sparse_lasso_matches_scikit_learn(traced):
    random = np.random.default_rng(0)
    Z = scipy.sparse.random_array((400, 3000), density=0.05, rng=random, format="csr", dtype="f4")
    y = np.float32(Z[:, :10] @ np.arange(10) + 0.1 * random.normal(size=400))
    oracle = from_arrays(squares, (Z, y))

    def fit(weight):
        return sdgrad.minimize(oracle, jnp.zeros(3000), penalty=penalties.l1(weight))

    result = (jax.jit(fit) if traced else fit)(0.003)
    exact = Lasso(0.003, fit_intercept=False, tol=1e-10).fit(np.float64(Z.toarray()), y)
    assert result.converged
    np.testing.assert_allclose(result.params, exact.coef_, atol=0.02)


def test_recover_finds_a_support_of_hundreds_through_an_operator():
    random, basis = np.random.default_rng(0), scipy.fft.dct(np.eye(64, dtype="f4"), norm="ortho")
    truth = np.zeros((64, 64), "f4")
    truth.flat[random.choice(4096, 270, replace=False)] = random.choice([-1, 1], 270)
    places = random.choice(4096, 2000, replace=False)

    def loss(w, batch):
        return jnp.mean(((basis @ w @ basis.T).ravel()[batch[0]] - batch[1]) ** 2)

    seen = np.float32((basis @ truth @ basis.T).flat[places] + 0.01 * random.normal(size=2000))
    result = sdgrad.recover(from_arrays(loss, (places, seen)), 0 * truth, sparsity.top_k(300))
    assert result.converged and np.count_nonzero(result.params) <= 300
    np.testing.assert_allclose(result.params, truth, atol=0.08)


def test_recover_fits_whole_groups_and_leaves_out_those_that_are_noise():
    structure, false = sparsity.top_groups(4, np.arange(600) // 3), 0
    for seed in range(20):
        Z, y = regression(400, 600, seed)
        result = sdgrad.recover(from_arrays(squares, (Z, y)), jnp.zeros(600), structure)
        support = np.flatnonzero(result.params)
        assert result.converged and support[:3].tolist() == [0, 1, 2] and len(support) % 3 == 0
        exact = np.linalg.lstsq(Z[:, support], y)[0]
        np.testing.assert_allclose(result.params[support], exact, atol=1e-3)
        false += len(support) > 3
    assert false <= 4  # One answer in ten may have a false group.


def completion(shape, rank, seen):
    random = np.random.default_rng(0)
    truth = random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))
    places = np.unravel_index(random.choice(truth.size, seen, replace=False), shape)
    return truth, (*places, np.float32(truth[places] + 0.1 * random.normal(size=seen)))


def test_completion_keeps_its_rank_and_reaches_the_noise():
    truth, data = completion((120, 80), 3, 4000)
    result = sdgrad.recover(from_arrays(entries, data), jnp.zeros((120, 80)), sparsity.low_rank(3))
    assert result.converged and np.linalg.matrix_rank(result.params, 1e-3) == 3
    floor = 0.1 * (3 * (120 + 80 - 3) / 4000) ** 0.5
    assert np.sqrt(np.mean((result.params - truth) ** 2)) < 1.2 * floor


def test_completion_finds_a_component_a_hundred_times_weaker_than_the_first():
    random, (_, (rows, columns, _)) = np.random.default_rng(0), completion((120, 80), 3, 4000)
    left, right = (np.linalg.qr(random.normal(size=(n, 3)))[0] for n in (120, 80))
    truth = left * [100, 10, 1] @ right.T
    oracle = from_arrays(
        entries, (rows, columns, truth[rows, columns] + 1e-3 * random.normal(size=4000))
    )
    result = sdgrad.recover(oracle, jnp.zeros((120, 80)), sparsity.low_rank(3))
    assert result.converged and np.sqrt(np.mean((result.params - truth) ** 2)) < 1e-3


def complete_scarce_entries(seed):
    """With 2.3 entries for each degree of freedom. Returns the result and its error."""
    random = np.random.default_rng(seed)
    left, right = (
        np.stack([random.normal(size=120)[np.arange(120) // band] for band in (2, 5, 12, 30)])
        for _ in range(2)
    )
    truth, places = left.T @ right, np.divmod(random.choice(120**2, 2160, replace=False), 120)
    oracle = from_arrays(entries, (*places, truth[places] + 0.1 * random.normal(size=2160)))
    result = sdgrad.recover(oracle, jnp.zeros((120, 120)), sparsity.low_rank(4))
    return result, np.std(result.params - truth)


def test_no_component_runs_away_on_the_entries_that_are_not_seen():
    for result, error in map(complete_scarce_entries, range(8)):
        assert result.converged and error < 0.3


def test_a_fit_that_has_run_away_is_no_success(monkeypatch):
    """Without a ridge or a second fit, some of these runs end at a poor local minimum."""
    monkeypatch.setattr(low_rank, "_STAGE_RIDGE", 0.0)
    monkeypatch.setattr(low_rank, "_MOST_FITS", 1)
    failed = [result for result, error in map(complete_scarce_entries, range(5)) if error > 3]
    assert failed and all("no row sees" in x.message and not x.converged for x in failed)


def test_a_low_rank_start_that_is_not_finite_shows_in_the_status():
    oracle = from_arrays(entries, completion((120, 80), 3, 4000)[1])
    result = sdgrad.recover(oracle, jnp.full((120, 80), jnp.nan), sparsity.low_rank(3))
    assert result.status == sdgrad.Status.NOT_FINITE


def test_a_distant_point_is_projected_into_an_l1_ball():
    point = jnp.asarray(1000 + np.random.default_rng(0).random(2000), jnp.float32)
    feasible = Feasible.of(sdgrad.geometry.l1(radius=1.0), point)
    assert np.abs(np.float64(feasible.project(point, point))).sum() <= 1 + 1e-6
    assert np.abs(np.float64(feasible.project(0.999 * point, point))).sum() <= 1 + 1e-6


def test_a_nuclear_penalty_on_a_whole_matrix_soft_thresholds_its_singular_values():
    truth, data = completion((70, 40), 3, 2800)
    noisy = np.zeros_like(truth)
    noisy[data[:2]] = data[2]
    left, values, right = np.linalg.svd(noisy, full_matrices=False)
    oracle, penalty = from_arrays(entries, data), penalties.nuclear(1.2 / 2800)
    result = sdgrad.minimize(oracle, jnp.zeros((70, 40)), penalty=penalty)
    assert result.converged
    np.testing.assert_allclose(result.params, left * np.maximum(values - 1.2, 0) @ right, atol=5e-3)


def test_trials_under_vmap_match_least_squares_and_show_a_failure_in_their_status():
    targets = np.stack([Y, 3 * Y, np.where(np.arange(1000) == 7, np.nan, Y)])
    results = jax.vmap(lambda y: sdgrad.minimize(from_arrays(squares, (X, y)), START))(targets)
    assert results.status.tolist() == [Status.NOISE_FLOOR] * 2 + [Status.NOT_FINITE]
    np.testing.assert_allclose(results.params, [EXACT, 3 * EXACT, START], atol=1e-4)
    errors = sm.OLS(Y, X).fit(cov_type="HC0").bse
    np.testing.assert_allclose(results.standard_errors[0], errors, rtol=1e-2)


def test_a_memory_map_is_read_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(_memory, "chunk_bytes", lambda: 6000)
    np.save(tmp_path / "X.npy", X)
    oracle = from_arrays(squares, (np.load(tmp_path / "X.npy", mmap_mode="r"), Y))
    result = sdgrad.minimize(oracle, START)
    assert result.converged
    np.testing.assert_allclose(result.params, EXACT, atol=1e-4)


def test_chunks_do_not_change_a_loss_that_is_not_a_mean():
    result = sdgrad.minimize(from_arrays(weighted, (X, Y, WEIGHTS), microbatch=16), START)
    assert result.converged
    np.testing.assert_allclose(result.params, sm.WLS(Y, X, WEIGHTS).fit().params, atol=1e-4)


def test_chunks_do_not_change_a_mean_over_the_observed_targets():
    def masked(w, batch):
        seen = ~jnp.isnan(batch[1])
        return jnp.sum(seen * (batch[0] @ w - jnp.nan_to_num(batch[1])) ** 2) / seen.sum()

    y = np.where((np.arange(1000) < 500) & (WEIGHTS < 2), np.nan, Y)
    result = sdgrad.minimize(from_arrays(masked, (X, y), microbatch=100), START)
    assert result.converged
    np.testing.assert_allclose(result.params, sm.OLS(y, X, "drop").fit().params, atol=1e-4)


@pytest.mark.slow
def test_a_sampled_loss_that_is_not_a_mean_is_not_confirmed():
    Z, y = regression(40_000)
    weights = np.where(np.arange(len(y)) % 50 == 0, 100, 1).astype("f4")
    result = sdgrad.minimize(from_arrays(weighted, (Z, y, weights)), START, budget=30_000)
    assert result.ok and not result.converged


@pytest.mark.parametrize("traced", [False, True])
def test_a_mesh_gives_the_optimum_of_a_weighted_mean_of_uneven_shards(traced):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:3]), ("rows",))

    def fit(y):
        return sdgrad.minimize(from_arrays(weighted, (X, y, WEIGHTS)), START, mesh=mesh)

    result = (jax.jit(fit) if traced else fit)(Y)
    assert result.converged
    np.testing.assert_allclose(result.params, sm.WLS(Y, X, WEIGHTS).fit().params, atol=1e-4)


@pytest.mark.usefixtures("x64")
def test_a_tolerance_is_met_in_float64():
    labels = np.float64(Y > 1)
    oracle = from_arrays(logistic, (np.float64(X), labels))
    result = sdgrad.minimize(oracle, np.zeros(5), tol=1e-10)
    exact = sm.Logit(labels, np.float64(X)).fit(disp=0, tol=1e-14).params
    assert result.status == Status.TOLERANCE
    assert np.linalg.norm(result.params - exact) < 1e-10 * np.linalg.norm(exact)


def test_a_loose_tolerance_saves_passes():
    Z, y = regression(600, 400)
    oracle = from_arrays(lambda w, b: squares(w, (jnp.tanh(b[0]), b[1])), (Z, y))
    exact = np.linalg.lstsq(np.tanh(Z), y)[0]
    loose, tight = (sdgrad.minimize(oracle, jnp.zeros(400), tol=tol) for tol in (0.2, 1e-3))
    assert loose.status == tight.status == Status.TOLERANCE and loose.iterations < tight.iterations
    for result, tol in (loose, 0.2), (tight, 1e-3):
        assert np.linalg.norm(result.params - exact) < tol * np.linalg.norm(exact)


def test_a_run_lowers_in_64_bits_after_one_in_32():
    def fit(weight):
        oracle, start = from_arrays(squares, (X, Y)), jnp.zeros(X.shape[1])
        return sdgrad.minimize(oracle, start, penalty=penalties.l1(weight)).params

    single = jax.jit(fit).trace(0.1)
    with _compat.enable_x64(True):
        double = jax.jit(fit).lower(0.1)
    assert (single.out_info.dtype, double.out_info.dtype) == (np.float32, np.float64)


def test_half_precision_parameters_keep_their_dtype():
    result = sdgrad.minimize(from_arrays(squares, (X, Y)), jnp.zeros(5, jnp.bfloat16))
    assert result.converged and result.params.dtype == jnp.bfloat16
    np.testing.assert_allclose(np.float32(result.params), EXACT, atol=0.02)


def test_a_loss_with_only_a_first_derivative_is_solved():
    @jax.custom_vjp
    def square(x):
        return x**2

    def doubled(x, cotangent):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return (
            cotangent * jax.pure_callback(lambda x: 2 * x, shape, x, vmap_method="expand_dims"),
        )

    square.defvjp(lambda x: (x**2, x), doubled)
    result = sdgrad.minimize(
        from_arrays(lambda w, b: square(b[0] @ w - b[1]).mean(), (X, Y)), START
    )
    assert result.converged
    np.testing.assert_allclose(result.params, EXACT, atol=2e-3)


def test_strict_settings_and_a_transfer_guard_do_not_trip_it():
    oracle, start = from_arrays(squares, jax.device_put((X, Y))), jnp.zeros(5)
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"), jax.debug_nans(True):
        result = sdgrad.minimize(oracle, start)
    np.testing.assert_allclose(result.params, EXACT, atol=1e-4)


@pytest.mark.parametrize(
    "loss",
    [lambda w, b: -squares(w, b), lambda w, b: jnp.mean(b[0] @ w)],
    ids=["concave", "linear"],
)
def test_a_loss_without_a_minimum_fails(loss):
    result = sdgrad.minimize(from_arrays(loss, (X, Y)), START)
    assert result.status == Status.DIVERGED and np.isnan(result.standard_errors).all()


@pytest.mark.parametrize("columns", [5, 300])
def test_the_check_refuses_a_solver_that_stops_short(columns, monkeypatch):
    Z, y = regression(1000, columns)
    monkeypatch.setattr(rounds.newton, "minimize", lambda _, point, hint, *__: (point, hint))
    lbfgs = rounds.lbfgs.minimize
    monkeypatch.setattr(rounds.lbfgs, "minimize", lambda *given: lbfgs(*given[:3], 0))
    near = np.linalg.lstsq(Z, y)[0] + 0.02 * (np.arange(columns) == 1)
    result = sdgrad.minimize(from_arrays(squares, (Z, y)), near)
    assert result.status == Status.STALLED and "stalled" in result.message


def test_a_wild_start_does_not_excuse_a_wild_answer():
    def poisson(w, batch):
        return jnp.mean(jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w))

    counts = np.float32(np.random.default_rng(0).poisson(np.exp(X[:, 1] / 2)))
    result = sdgrad.minimize(from_arrays(poisson, (X, counts)), np.float32([0, 15, 15, 0, 0]))
    assert result.converged
    np.testing.assert_allclose(result.params, sm.Poisson(counts, X).fit(disp=0).params, atol=1e-3)


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_curvature_that_falls_away_from_a_bound_does_not_hide_the_gap(tol):
    oracle = from_arrays(lambda w, costs: jnp.mean(costs @ w) + w @ jnp.log(w), X)
    exact = np.exp(-1 - X.mean(0))
    start = np.where(np.arange(5) == 0, 1e-25, exact).astype("f4")
    result = sdgrad.minimize(oracle, start, sdgrad.geometry.l1(lower=1e-25), tol=tol)
    assert result.converged
    np.testing.assert_allclose(result.params, exact, rtol=1e-2)


def test_one_steep_direction_does_not_hide_the_flat_ones_from_conjugate_gradients():
    curvatures, residual = np.array([1e12, 1.0]), np.array([1e4, 1.0])
    system = conjugate_gradients.System(lambda v: curvatures * v, lambda v: v, 1.0, lambda v: v)
    state = system.solve(backend.Host(), residual, lambda now: now.steps < 1)
    estimate = state.decrement + state.square / (2 * state.flattest)
    assert estimate == pytest.approx(residual @ (residual / curvatures) / 2, rel=1e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda z: jnp.max(z),
        lambda z: -jnp.min(z.reshape(7, 2), 0).sum(),
        lambda z: jnp.linalg.norm(z.reshape(7, 2), axis=1).sum(),
        jax.checkpoint(lambda z: jnp.abs(z).sum()),
    ],
    ids=["max", "min", "norm", "checkpoint"],
)
def test_a_smoothed_kink_is_a_close_upper_bound_with_curvature(function):
    kink, other = jnp.zeros(14), jnp.asarray(Y[:14])
    loss = Program.of(lambda z, _: function(z), kink, ())
    assert smoothing.count_kinks(loss, kink, ())[0] == 1
    both = jax.jit(
        jax.value_and_grad(lambda z, width: smoothing.smoothed(loss, width[None], z, ()))
    )
    np.testing.assert_allclose(both(other, 0.0)[0], function(other), rtol=1e-6)
    assert 0 < both(kink, 0.01)[0] < 0.15 and np.isfinite(both(kink, 0.0)[1]).all()
    assert 0 < (both(1e-5 * other, 0.01)[1] - both(kink, 0.01)[1]) @ other < 0.2


def test_the_shift_in_a_softmax_is_not_a_kink():
    loss = Program.of(lambda z, _: jnp.log(jnp.exp(z - z.max()).sum()) + z.max(), START, ())
    assert smoothing.count_kinks(loss, START, ()) == (0, False)


def test_a_softmax_without_a_ridge_converges_though_one_class_is_separated():
    def loss(w, batch):
        return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1]).mean()

    Z, y = load_iris(return_X_y=True)
    Z, start = np.c_[np.ones(150), Z], np.random.default_rng(0).normal(size=(5, 3)).astype("f4")
    result = sdgrad.minimize(from_arrays(loss, (Z, y)), start)
    others = -sm.Logit(y[50:] == 2, Z[50:]).fit(disp=0).llf / 150
    assert result.converged and loss(result.params, (Z, y)) == pytest.approx(others, rel=1e-4)


def test_separable_classes_are_named_and_have_no_standard_errors_or_derivative():
    def fit(scale):
        return sdgrad.minimize(from_arrays(logistic, (scale * X, np.float32(X[:, 1] > 0))), START)

    result = fit(1.0)
    assert result.converged and "separable" in result.message
    assert np.isnan(result.standard_errors).all()
    assert np.isnan(jax.grad(lambda scale: fit(scale).params[1])(1.0))


def test_a_failure_names_its_cause():
    result = sdgrad.minimize(from_arrays(squares, (X, np.where(Y > 0, Y, np.nan))), START)
    assert result.status == Status.NOT_FINITE and "remove those from the data" in result.message
    masked = from_arrays(lambda w, b: squares(w, b) + jnp.where(w > 0, w**0.5, 0).sum(), (X, Y))
    assert "its gradient" in sdgrad.minimize(masked, START).message


def test_a_sum_has_the_standard_errors_of_its_mean():
    oracle = from_arrays(lambda w, batch: jnp.sum((batch[0] @ w - batch[1]) ** 2), (X, Y))
    exact = sm.OLS(Y, X).fit(cov_type="HC0").bse
    np.testing.assert_allclose(sdgrad.minimize(oracle, START).standard_errors, exact, rtol=0.15)


def test_a_weighted_mean_has_its_standard_errors():
    result = sdgrad.minimize(from_arrays(weighted, (X, Y, WEIGHTS)), START)
    exact = sm.WLS(Y, X, WEIGHTS).fit(cov_type="HC0").bse
    np.testing.assert_allclose(result.standard_errors, exact, rtol=0.2)


def test_a_quantile_loss_has_its_standard_errors():
    def pinball(w, batch):
        residuals = batch[1] - batch[0] @ w
        return jnp.mean(jnp.maximum(0.9 * residuals, -0.1 * residuals))

    result = sdgrad.minimize(from_arrays(pinball, regression(4000)), START)
    exact = np.sqrt(0.9 * 0.1 / 4000) / stats.norm.pdf(stats.norm.ppf(0.9))
    assert result.converged
    np.testing.assert_allclose(result.standard_errors, exact, rtol=0.3)


@pytest.mark.parametrize("baseline", [False, True])
def test_a_group_with_no_events_has_no_standard_error(baseline):
    eventless = np.arange(1000) < 5
    Z = np.c_[X[:, :4], eventless != baseline].astype("f4")
    y = np.float32(
        (np.random.default_rng(2).random(1000) < special.expit(Z[:, 1] - 2)) & ~eventless
    )
    errors = sdgrad.minimize(from_arrays(logistic, (Z, y)), START).standard_errors
    first, *others = sm.Logit(y[5:], Z[5:, :4]).fit(disp=0, cov_type="HC0").bse
    np.testing.assert_allclose(errors, [np.nan if baseline else first, *others, np.nan], rtol=0.02)


def test_a_loss_without_its_mean_and_a_broadcast_target_are_named():
    with pytest.raises(TypeError, match=r"not one real number.*jnp.mean"):
        sdgrad.minimize(from_arrays(lambda w, b: (b[0] @ w - b[1]) ** 2, (X, Y)), START)
    with warnings.catch_warnings(), jax.numpy_rank_promotion("allow"):
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"shape \(1000, 1\).*ravel"):
            sdgrad.minimize(from_arrays(squares, (X, Y[:, None])), START)


@pytest.mark.parametrize(
    "project",
    [optax.projections.projection_simplex, sparsity.low_rank(1).project, jax.nn.relu],
    ids=["optax", "sdgrad", "jax"],
)
def test_a_librarys_custom_derivative_does_not_make_a_trace_new(project):
    first, second = (Program.of(lambda x: project(x), jnp.ones((3, 2))) for _ in range(2))
    assert first.operations == second.operations


def test_a_loss_that_is_defined_again_compiles_nothing():
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def fit():
        oracle = from_arrays(lambda w, b: jnp.mean(jnp.cosh(b[0] @ w - b[1])), (X, Y))
        return sdgrad.minimize(oracle, START)

    jax.monitoring.register_event_duration_secs_listener(listen)
    fit()
    first = len(compiled)
    assert fit().converged and len(compiled) == first > 0
