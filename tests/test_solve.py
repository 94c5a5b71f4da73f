import time

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sdgrad
from sdgrad import Status, oracles, problems, sparsity
from sdgrad._drivers import solve as solve_module
from sdgrad._random import words

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY, TARGET = jax.random.key(0), np.array([1.0, -2.0, 0.5], "float32")


def distance(x, batch=None):
    return jnp.sum((x - TARGET) ** 2) / 2


def noisy(x, batch):
    return distance(x) + jnp.mean(batch @ x)


def normal_rows(key, size):
    return jax.random.normal(key, (size, 3))


EXACT = oracles.from_loss(distance, lambda key, size: jnp.zeros(size))
NOISY = oracles.from_loss(noisy, normal_rows)
SGD, SPARSE = optax.sgd(0.1), sdgrad.sge_sr(1.0, sparsity.top_k(1), 10)


def by_hand(opt, loss, params, steps):
    def step(carry, _):
        params, state = carry
        updates, state = opt.update(sdgrad.grad(loss)(params, None, state=state), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), sdgrad.eval_params(state, params)

    return jax.lax.scan(step, (params, opt.init(params)), length=steps)[1]


@pytest.mark.parametrize(
    "opt", [sdgrad.sagd(0.05), sdgrad.multistage_sge(0.05, 4), optax.adam(0.1)]
)
def test_solve_is_the_plain_loop(opt):
    result = sdgrad.solve(
        opt, EXACT, jnp.zeros(3), key=KEY, budget=107, batch_size=10, metric=distance
    )
    path = by_hand(opt, distance, jnp.zeros(3), 10)
    np.testing.assert_allclose(result.params, path[-1], rtol=1e-5)
    assert (result.samples, result.iterations, result.status) == (100, 10, Status.FINISHED)
    np.testing.assert_allclose(result.history.metric[1:11], jax.vmap(distance)(path), rtol=1e-4)
    np.testing.assert_array_equal(result.history.iterations, np.minimum(np.arange(101), 10))
    np.testing.assert_array_equal(result.history.samples, 10 * result.history.iterations)


def test_solve_extrapolates_only_the_leaves_that_sge_owns():
    def loss(params, batch):
        return distance(params["w"] + params["b"]) + params["b"] ** 2

    labels, params = {"w": "sge", "b": "sgd"}, {"w": jnp.zeros(3), "b": jnp.ones(())}
    opt = optax.partition({"sge": sdgrad.sge(0.05, same_batch=True), "sgd": optax.sgd(0.1)}, labels)
    result = sdgrad.solve(
        opt, oracles.from_loss(loss, EXACT.sample), params, key=KEY, budget=6, batch_size=1
    )
    last = jax.tree.map(lambda path: path[-1], by_hand(opt, loss, params, 6))
    chex.assert_trees_all_close(result.params, last, rtol=1e-5)


def test_growing_batches_draw_exactly_their_rows_in_one_program():
    drawn, traced = [], []

    def sample(key, size):
        traced.append(size)
        jax.debug.callback(lambda: drawn.append(size))
        return normal_rows(key, size)

    oracle = oracles.from_loss(noisy, sample, microbatch=32)
    opt = sdgrad.multistage_sge(0.1, 2, batch_size=[3, 7, 45, 301, 1000])
    result = sdgrad.solve(opt, oracle, jnp.zeros(3), key=KEY, budget=4000)
    jax.effects_barrier()
    assert sum(drawn) == result.samples == 2 * (3 + 7 + 45 + 301) + 3000
    assert max(drawn) <= 32 and len(traced) <= 5
    count = len(traced)
    sdgrad.solve(opt, oracle, jnp.ones(3), key=KEY, budget=9000)
    assert len(traced) == count


@pytest.mark.parametrize("traced", [False, True])
def test_microbatches_are_weighted_by_their_rows(traced):
    # Each row reports the size of its microbatch: 64 + 64 + 8 + 1 + 1 if traced, else 64 + 64 + 10.
    oracle = oracles.from_operator(
        lambda x, rows: jnp.mean(rows), lambda key, size: jnp.full(size, float(size)), microbatch=64
    )
    found = oracle.gradient(KEY, [jnp.zeros(())], [2.0], jnp.int32(138) if traced else 138)
    np.testing.assert_allclose(found, 2 * (2 * 64**2 + (66 if traced else 100)) / 138, rtol=1e-6)


def test_microbatches_are_independent():
    oracle = oracles.from_loss(noisy, normal_rows, microbatch=4)
    draws = jax.vmap(lambda key: oracle.gradient(key, [TARGET], [1.0], 50))(
        jax.random.split(KEY, 2000)
    )
    np.testing.assert_allclose(np.var(draws, axis=0), 1 / 50, rtol=0.12)


def test_a_discontinuous_operator_finds_the_median():
    oracle = oracles.from_operator(
        lambda x, rows: jnp.mean(jnp.sign(x - rows)),
        lambda key, size: jax.random.exponential(key, (size,)),
    )
    result = sdgrad.solve(
        sdgrad.sge(0.02, same_batch=True), oracle, 0.0, key=KEY, budget=50_000, batch_size=1000
    )
    assert abs(result.params - np.log(2)) < 0.04


def test_arrays_reach_least_squares():
    random = np.random.default_rng(0)
    design, target = random.normal(size=(200, 3)), random.normal(size=200)
    oracle = oracles.from_arrays(
        lambda x, rows: jnp.mean((rows[0] @ x - rows[1]) ** 2), (design, target)
    )
    result = sdgrad.solve(
        sdgrad.smd(0.2), oracle, jnp.zeros(3), key=KEY, budget=100_000, batch_size=100
    )
    np.testing.assert_allclose(result.params, np.linalg.lstsq(design, target)[0], atol=0.015)


def test_an_oracle_of_ones_own_may_count_past_int32():
    class Exact(oracles.Oracle):
        def gradient(self, key, points, weights, size):
            return sum(weight * (x - TARGET) for x, weight in zip(points, weights, strict=True))

    batch = 2**30 - 1
    result = sdgrad.solve(
        optax.sgd(0.5), Exact(), jnp.zeros(3), key=KEY, budget=21 * batch - 1, batch_size=batch
    )
    assert int(result.samples) == 20 * batch and result.iterations == 20
    np.testing.assert_allclose(result.params, TARGET, atol=1e-5)


def test_a_run_cut_mid_stage_is_sparse():
    result = sdgrad.solve(SPARSE, NOISY, jnp.zeros(3), key=KEY, budget=1500, batch_size=100)
    assert np.flatnonzero(result.params).tolist() == [1]


@pytest.mark.parametrize("drops_arguments", [False, True])
def test_a_run_cut_amid_accumulated_gradients_is_sparse(drops_arguments):
    opt = optax.MultiSteps(SPARSE, 3)
    if drops_arguments:
        opt = optax.with_extra_args_support(opt.gradient_transformation())
    for steps in (2, 31, 36, 44):
        options = {"key": KEY, "budget": 100 * steps, "batch_size": 100}
        result = sdgrad.solve(opt, NOISY, jnp.zeros(3), **options)
        assert np.flatnonzero(result.params).tolist() == [1] and result.iterations == steps


def test_optimizers_get_the_loss_of_their_own_batch():
    def loss(x, rows):
        return jnp.mean(jnp.sum((x[None] - rows) ** 2, axis=1))

    def sample(key, size):  # A batch is one point, so its least loss is 0.
        return jnp.tile(normal_rows(key, 1), (size, 1))

    def one_step(opt):
        oracle = oracles.from_loss(loss, sample)
        return sdgrad.solve(opt, oracle, TARGET, key=KEY, budget=4, batch_size=4).params

    point = one_step(optax.sgd(0.5))
    # Polyak's step is the loss over the gradient's square, which is 1/4 here.
    np.testing.assert_allclose(one_step(optax.polyak_sgd()), (TARGET + point) / 2, atol=1e-6)
    search = optax.scale_by_backtracking_linesearch(9, decrease_factor=0.5, max_learning_rate=1.0)
    np.testing.assert_allclose(one_step(optax.chain(optax.sgd(4.0), search)), point, atol=1e-6)


def test_complex_coefficients_are_recovered_from_fourier_samples():
    truth = np.zeros(64, "complex64")
    truth[[3, 20, 41]] = 1 + 2j, -1j, 0.5
    waves = np.exp(-2j * np.pi * np.outer(np.arange(64), np.arange(64)) / 64)

    def loss(x, batch):
        misfits = batch[0] @ x - batch[1]
        return jnp.mean(jnp.real(misfits * jnp.conj(misfits))) / 2

    oracle, start = oracles.from_arrays(loss, (waves, waves @ truth)), np.zeros_like(truth)
    opt = sdgrad.sge_sr(3.0, sparsity.top_k(3), 15)
    result = sdgrad.solve(opt, oracle, start, key=KEY, budget=3000, batch_size=20)
    assert np.flatnonzero(result.params).tolist() == [3, 20, 41]
    np.testing.assert_allclose(result.params, truth, atol=1e-4)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_staged_batches_use_the_microbatch_asked_for_or_the_platforms(backend, monkeypatch):
    def sizes(microbatch):
        seen = []
        oracle = oracles.from_loss(
            noisy,
            lambda key, size: seen.append(size) or normal_rows(key, size),
            microbatch=microbatch,
        )
        opt = sdgrad.restart(optax.sgd(0.1), 5, batch_size=[50, 10**6])
        jax.eval_shape(lambda: sdgrad.solve(opt, oracle, TARGET, key=KEY, budget=10**8))
        return seen

    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert max(sizes(65_536)) == 65_536
    assert max(sizes(None)) == {"cpu": 250, "gpu": 2**17}[backend]


def test_runs_pass_jaxs_guards(tmp_path):
    start, options = jnp.zeros(3), {"key": KEY, "batch_size": 100, "checkpoint": tmp_path}
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        for budget in (1000, 2000):
            result = sdgrad.solve(SPARSE, NOISY, start, budget=budget, **options)
        draws = sdgrad.trials(jax.random.normal, KEY, 3)
    with jax.debug_nans(True):
        sdgrad.sge(0.1, sdgrad.geometry.l1(radius=1.0)).init(start)
    assert np.flatnonzero(result.params).tolist() == [1] and result.samples == 2000
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="met a NaN"):
        sdgrad.solve(SPARSE, NOISY, np.float32([0, np.inf, 0]), key=KEY, budget=200, batch_size=100)
    assert len(set(draws.tolist())) == 3


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_every_kind_of_key_gives_the_same_trial_alone_and_among_others(impl):
    def run(key):
        result = sdgrad.solve(SGD, NOISY, TARGET, key=key, budget=20, batch_size=10)
        return result.params + jax.random.normal(key, (3,))

    with jax.default_prng_impl(impl):
        typed, raw = jax.random.key(0), jax.random.PRNGKey(0)
        alone = run(jax.random.fold_in(raw, 2))
        np.testing.assert_allclose(sdgrad.trials(run, typed, 3)[2], alone, atol=1e-6)
        keys = jax.random.split(typed, 2)
        np.testing.assert_array_equal(jax.vmap(words)(keys)[1], words(keys[1]))


def test_lookahead_returns_its_slow_weights():
    opt, pair = optax.lookahead(optax.sgd(0.1), 3, 0.5), optax.LookaheadParams(*np.zeros((2, 3)))
    # Each three steps take the fast weights 1 − 0.9³ of the way, and the slow ones half of that.
    for start in (jnp.zeros(3), pair):
        result = sdgrad.solve(opt, EXACT, start, key=KEY, budget=7, batch_size=1)
        np.testing.assert_allclose(result.params, TARGET * (1 - (0.5 + 0.9**3 / 2) ** 2), rtol=1e-5)


def test_failures_show_in_the_status_and_spare_other_trials():
    def run(rate, cliff):
        def loss(x, batch):
            return noisy(x, batch) * jnp.where(x[0] > cliff, jnp.nan, 1)

        oracle, opt = oracles.from_loss(loss, normal_rows), sdgrad.smd(rate, averaging=1.0)
        return sdgrad.solve(
            opt, oracle, jnp.zeros(3), key=KEY, budget=6000, batch_size=100, metric=distance
        )

    rates, cliffs = jnp.array([0.1, 0.1, 2.15, 50.0]), jnp.array([jnp.inf, 0.5, jnp.inf, jnp.inf])
    results = jax.jit(jax.vmap(run))(rates, cliffs)
    assert results.status.tolist() == [
        Status.FINISHED,
        Status.NOT_FINITE,
        Status.DIVERGED,
        Status.DIVERGED,
    ]
    assert results.ok.tolist() == [True, False, False, False] and "NaN" in results.message[1]
    chex.assert_tree_all_finite((results.params, results.history))
    assert 0.5 < results.params[1, 0] < 0.6 and np.abs(results.params[2:]).max() < 250
    for index in (0, 1):
        alone = run(float(rates[index]), float(cliffs[index]))
        chex.assert_trees_all_close(
            jax.tree.map(lambda x, i=index: x[i], results), alone, atol=1e-5
        )


def test_a_run_that_recovers_from_a_wild_batch_has_not_failed():
    def sample(key, size):
        return normal_rows(key, size) * jnp.where(jax.random.uniform(key) < 0.01, 1e4, 1)

    oracle = oracles.from_loss(noisy, sample)
    result = sdgrad.solve(
        optax.sgd(0.5),
        oracle,
        jnp.zeros(3),
        key=KEY,
        budget=5000,
        batch_size=20,
        metric=distance,
        records=250,
    )
    assert result.history.metric.max() > 1e4 and result.ok and distance(result.params) < 0.2


def sparse_run(key):
    problem = problems.sparse_glr(key, 40, 3)
    opt = sdgrad.sge_sr(3.0, sparsity.top_k(3), 10, batch_size=[20, 40])
    return sdgrad.solve(
        opt, problem.oracle, jnp.zeros(40), key=key, budget=1000, metric=problem.error
    )


def test_under_vmap_top_k_stays_behind_a_branch():
    def unguarded(jaxpr):
        for step in jaxpr.eqns:
            yield step.primitive.name
            for value in step.params.values() if step.primitive.name != "cond" else ():
                if hasattr(value, "jaxpr"):
                    yield from unguarded(value.jaxpr)

    def run(key):
        opt = sdgrad.sge_sr(1.0, sparsity.top_k(1), 10)
        return sdgrad.solve(opt, NOISY, jnp.zeros(3), key=key, budget=500, batch_size=10)

    program = jax.make_jaxpr(jax.vmap(run))(jax.random.split(KEY, 3))
    names = set(unguarded(program.jaxpr))
    assert "top_k" in str(program) and "cond" in names and "top_k" not in names


def explicit_run(key):
    problem = problems.sparse_glr(key, 40, 3, explicit=True)
    return sdgrad.solve(SGD, problem.oracle, jnp.zeros(40), key=key, budget=20, batch_size=10)


def sampled_run(key):
    oracle = oracles.from_loss(noisy, lambda key, size: normal_rows(key, size) @ jnp.ones((3, 3)))
    return sdgrad.solve(SGD, oracle, TARGET, key=key, budget=20, batch_size=10)


@pytest.mark.parametrize("run", [sparse_run, explicit_run, sampled_run])
def test_solve_lowers_for_accelerators_at_full_precision(run):
    program = jax.jit(lambda key: run(key).params)
    exported = jax.export.export(program, platforms=["cuda", "tpu"])(KEY)
    products = [
        line for line in exported.mlir_module().splitlines() if "stablehlo.dot_general" in line
    ]
    assert products and all("HIGHEST" in line for line in products)


def test_trials_do_not_depend_on_the_chunk_size():
    def run(key):
        return sdgrad.solve(
            sdgrad.sagd(0.01), NOISY, jnp.zeros(3), key=key, budget=200, batch_size=10
        )

    one, three, default = (sdgrad.trials(run, KEY, 7, chunk_size=size) for size in (1, 3, None))
    chex.assert_trees_all_close(one, three, default, atol=1e-6)
    np.testing.assert_allclose(one.params[5], run(jax.random.fold_in(KEY, 5)).params, atol=1e-6)
    assert len(np.unique(one.params[:, 0])) == 7
    expected = np.quantile(one.params, [0.1, 0.5, 0.9], axis=0)
    np.testing.assert_allclose(sdgrad.deciles(one.params), expected, rtol=1e-5)


def test_a_long_run_shows_progress_only_if_asked(capsys):
    def sample(key, size):
        jax.debug.callback(lambda: time.sleep(0.04))
        return jnp.zeros(size)

    oracle, opt = oracles.from_loss(distance, sample), optax.sgd(0.1)
    sdgrad.solve(opt, oracle, jnp.zeros(3), key=KEY, budget=35, batch_size=1)
    assert capsys.readouterr() == ("", "")
    sdgrad.solve(opt, oracle, jnp.zeros(3), key=KEY, budget=35, batch_size=1, progress=True)
    assert "100%" in capsys.readouterr().err


def test_compiled_runs_are_reused_but_not_kept_without_end(monkeypatch):
    traces = []
    oracle = oracles.from_loss(lambda x, batch: traces.append(1) or noisy(x, batch), normal_rows)

    def is_traced(oracle):
        traces.clear()
        sdgrad.solve(SGD, oracle, jnp.zeros(3), key=KEY, budget=40, batch_size=4)
        return bool(traces)

    monkeypatch.setattr(solve_module, "_MOST_PROGRAMS", 2)
    monkeypatch.setattr(solve_module, "_programs", [])
    assert is_traced(oracle) and not is_traced(oracle)
    is_traced(oracles.from_loss(lambda x, batch: noisy(x, batch), normal_rows))
    assert is_traced(oracle)
