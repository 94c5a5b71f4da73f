"""`from_batches`, against loops and fits by NumPy."""

import itertools
import sqlite3

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import threadpoolctl

import sdgrad
from sdgrad import Status, oracles, sparsity

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY, START, SGD = jax.random.key(0), jnp.zeros(150), optax.sgd(0.01)
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(70_000, 150)).astype("float32")
SUPPORT = [3, 70, 149]
Y = X[:, SUPPORT] @ np.array([1, -2, 0.5]) + 0.1 * RANDOM.normal(size=len(X))
TRACES = []


def squares(w, batch):
    TRACES.append(1)
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def logistic(w, batch):
    return optax.sigmoid_binary_cross_entropy(batch[0] @ w[1:] + w[0], batch[1]).mean()


def loader(rows, sizes=(700, 1, 0, 33)):
    """Ragged batches, each written over the last."""
    first, buffer = 0, np.empty((max(sizes), X.shape[1]), "float32")
    for size in itertools.cycle(sizes):
        if first >= rows:
            return
        part = slice(first, first := min(first + size, rows))
        buffer[: len(X[part])] = X[part]
        yield buffer[: len(X[part])], Y[part]


def solve(oracle, opt=SGD, budget=10**9, **options):
    return sdgrad.solve(opt, oracle, START, key=KEY, budget=budget, batch_size=50, **options)


def descend(first, last, rate=lambda residuals, gradient: 0.01):
    w = np.zeros(X.shape[1])
    for part in np.arange(first, last).reshape(-1, 50):
        residuals = X[part] @ w - Y[part]
        gradient = X[part].T @ residuals / 50
        w -= rate(residuals, gradient) * gradient
    return w


def test_rows_are_used_once_and_in_order_however_they_come():
    first = solve(oracles.from_batches(squares, loader(30_020)))
    traces = len(TRACES)
    second = solve(oracles.from_batches(squares, loader(30_020, (4096, 5))))
    np.testing.assert_allclose(first.params, descend(0, 30_000), atol=1e-5)
    np.testing.assert_array_equal(first.params, second.params)
    assert first.samples == 30_000 and first.status == Status.FINISHED and len(TRACES) == traces


def test_an_iterator_goes_on_and_a_list_starts_again():
    read = []
    rows = (read.append(len(y)) or (x.copy(), y) for x, y in loader(3000, (70,)))
    oracle, again = (oracles.from_batches(squares, x) for x in (rows, [(X[:900], Y[:900])]))
    for first in (0, 500):
        found = solve(oracle, budget=500).params
        np.testing.assert_allclose(found, descend(first, first + 500), atol=1e-5)
        np.testing.assert_allclose(solve(again, budget=500).params, descend(0, 500), atol=1e-5)
        assert sum(read) < first + 570
    assert solve(oracle).samples == 2000
    with pytest.raises(ValueError, match="a generator serves once"):
        solve(oracle)


def test_a_mesh_shares_out_the_same_rows():
    oracle = oracles.from_batches(squares, loader(3020))
    found = solve(oracle, mesh=jax.make_mesh((3,), ("rows",), devices=jax.devices()[:3]))
    np.testing.assert_allclose(found.params, descend(0, 3000), atol=1e-5)


def test_a_step_that_runs_past_the_end_is_planned_again():
    opt = sdgrad.restart(optax.sgd(1.0), 1, batch_size=[10, 20, 60_000])
    oracle = oracles.from_batches(lambda w, rows: w * jnp.mean(rows), [np.arange(50_000.0)])
    result = sdgrad.solve(opt, oracle, 0.0, key=KEY, budget=10**6)
    assert result.samples == 30 and result.params == -(4.5 + 19.5)


@pytest.mark.parametrize("factored", [True, False])
def test_sparse_batches_give_the_steps_of_dense_ones(factored):
    def loss(w, batch):
        return squares(w, (batch[0] if factored else jnp.abs(batch[0]), batch[1]))

    # The first 100 rows have more entries than one block holds, and the next 100 have none.
    dense = np.abs(X[:500]) * (X[:500] > np.repeat([-9, 9, 1, 2, 1], 100)[:, None])
    kinds = itertools.cycle([scipy.sparse.csr_array, scipy.sparse.coo_matrix, np.asarray])
    batches = [(next(kinds)(dense[i : i + 70]), Y[:500][i : i + 70]) for i in range(0, 500, 70)]
    w = np.zeros(150)
    for rows in np.arange(500).reshape(-1, 50):
        w -= 0.01 * (dense[rows] @ w - Y[rows]) @ dense[rows] / 50
    np.testing.assert_allclose(solve(oracles.from_batches(loss, batches)).params, w, atol=1e-5)


@pytest.mark.slow
def test_sparse_batches_too_wide_to_be_made_dense_are_recovered():
    rows, width, random = 20_000, 100_000, np.random.default_rng(1)
    places = np.repeat(np.arange(rows), 8), (width * random.random(8 * rows) ** 3).astype(int)
    words = scipy.sparse.csr_array((random.normal(size=8 * rows), places), shape=(rows, width))
    y = words[:, [1, 4, 20]] @ [1, -2, 1.5] + 0.1 * random.normal(size=rows)
    batches = ((words[i : i + 999], y[i : i + 999]) for i in range(0, rows, 999))
    oracle, start = oracles.from_batches(squares, batches), jnp.zeros(width)
    result = sdgrad.recover(oracle, start, sparsity.top_k(3), key=KEY, budget=10**9)
    assert np.flatnonzero(result.params).tolist() == [1, 4, 20] and result.samples == rows
    exact = np.linalg.lstsq(words[:, [1, 4, 20]].toarray(), y)[0]
    np.testing.assert_allclose(result.params[np.array([1, 4, 20])], exact, atol=0.01)


def test_a_rare_feature_that_was_missed_is_no_success():
    rows, width, random = 6000, 3000, np.random.default_rng(0)
    shares = 1 / (np.arange(width) + 30)
    columns = random.choice(width, 20 * rows, p=shares / shares.sum())
    words = scipy.sparse.csr_array((np.ones(20 * rows), (np.repeat(np.arange(rows), 20), columns)))
    support = np.sort(random.choice(width, 8, replace=False))
    y = words[:, support] @ random.choice([-1.5, 1.5], 8) + 0.1 * random.normal(size=rows)
    oracle, start = oracles.from_batches(squares, [(words, y)]), jnp.zeros(words.shape[1])
    result = sdgrad.recover(oracle, start, sparsity.top_k(8), key=KEY, budget=rows)
    assert not result.converged or np.flatnonzero(result.params).tolist() == support.tolist()


def test_an_optimizer_gets_the_value_on_the_rows_of_its_gradient():
    found = solve(oracles.from_batches(squares, loader(500)), optax.polyak_sgd(1.0))
    wanted = descend(0, 500, lambda r, gradient: min(r @ r / 100 / (gradient @ gradient), 1))
    np.testing.assert_allclose(found.params, wanted, atol=1e-4)


@pytest.mark.parametrize("rows", [3001, 70_000])
def test_a_stream_that_ends_first_gives_the_fit_of_what_came(rows):
    oracle = oracles.from_batches(squares, loader(rows))
    result = sdgrad.recover(oracle, START, sparsity.top_k(3), key=KEY, budget=10**9)
    exact = np.linalg.lstsq(X[:rows, SUPPORT], Y[:rows])[0]
    assert np.flatnonzero(result.params).tolist() == SUPPORT
    np.testing.assert_allclose(result.params[np.array(SUPPORT)], exact, atol=0.1 / rows**0.5)
    np.testing.assert_allclose(result.standard_errors[70], 0.1 / rows**0.5, rtol=0.2)
    assert result.status == Status.NOISE_FLOOR and result.samples == rows


@pytest.mark.filterwarnings("ignore:The loader's early and late rows")
def test_too_few_rows_or_rows_that_drift_are_no_success():
    drifting = ((x, y + index / 9 * x[:, 3]) for index, (x, y) in enumerate(loader(9000, (99,))))
    for rows in (loader(20), drifting):
        oracle = oracles.from_batches(squares, rows)
        result = sdgrad.recover(oracle, START, sparsity.top_k(3), key=KEY, budget=10**9)
        assert result.status == Status.STILL_CONVERGING
    with pytest.raises(ValueError, match="ended after 20 rows, too few for one step"):
        solve(oracles.from_batches(squares, loader(20)))


@pytest.mark.parametrize("share", [0.5, 0.97])
@pytest.mark.slow
def test_rows_sorted_by_class_are_no_success(share):
    labels = (Y + 3 * X[:, 0] > np.quantile(Y + 3 * X[:, 0], share)).astype("float32")

    def fit(order):
        oracle = oracles.from_batches(logistic, [(X[order, 1:5], labels[order])])
        return sdgrad.minimize(oracle, jnp.zeros(5), key=KEY, budget=10**9)

    with pytest.warns(UserWarning, match="shuffle the rows"):
        result = fit((-labels).argsort())
    assert result.status == Status.STILL_CONVERGING and result.samples == len(X)
    assert fit(slice(None)).status == fit(X[:, 3].argsort()).status == Status.NOISE_FLOOR


@pytest.mark.slow
def test_stages_are_cut_to_a_stream_that_ends():
    def weighted(w, batch):  # Not a plain mean, so Newton's method cannot serve.
        return jnp.average((batch[0] @ w - batch[1]) ** 2, weights=1 + batch[0][:, 0] ** 2) / 2

    oracle = oracles.from_batches(weighted, loader(70_000))
    result = sdgrad.minimize(oracle, START, key=KEY, budget=10**6)
    error = np.linalg.norm(result.params - np.linalg.lstsq(X, Y)[0])
    assert result.ok and result.samples <= 70_000 and error < 3 * 0.1 * (150 / 70_000) ** 0.5


def test_a_loader_runs_in_the_callers_thread_and_its_exception_is_its_own(tmp_path):
    class Unplugged(Exception):
        pass

    database = sqlite3.connect(":memory:")  # It refuses any other thread.

    def failing():
        for batch in loader(40_000):
            database.execute("select 1")
            yield batch
        raise Unplugged

    with pytest.raises(Unplugged):
        solve(oracles.from_batches(squares, failing()), checkpoint=tmp_path)
    database.close()
    with pytest.raises(ValueError, match="different oracle"):
        solve(oracles.from_batches(squares, [(X[9:], Y[9:])]), checkpoint=tmp_path)
    resumed = solve(oracles.from_batches(squares, loader(45_000)), checkpoint=tmp_path)
    whole = solve(oracles.from_batches(squares, loader(45_000)))
    np.testing.assert_array_equal(resumed.params, whole.params)


def test_blas_has_one_thread_for_a_small_run_and_gets_the_others_back():
    def threads():
        pools = threadpoolctl.threadpool_info()
        return {x["filepath"]: x["num_threads"] for x in pools if x["user_api"] == "blas"}

    def failing():
        yield X[:100], Y[:100]
        raise KeyError(min(threads()[library] for library in before if before[library] == 2))

    oracle = oracles.from_batches(squares, failing())
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()  # Some packages bring a BLAS that has only ever one thread.
        with pytest.raises(KeyError, match="1"):
            sdgrad.recover(oracle, START, sparsity.top_k(3), key=KEY, budget=10**9)
        assert threads() == before


def test_what_cannot_work_is_refused_by_name():
    oracle, first = oracles.from_batches(squares, loader(500)), (X[:9], Y[:9])
    with pytest.raises(ValueError, match="from_batches cannot be used under jit or vmap"):
        jax.vmap(lambda rate: solve(oracle, optax.sgd(rate)))(jnp.ones(2))
    for iterable, error, message in (
        (loader, TypeError, "call a generator function"),
        ([], ValueError, "gave no rows"),
        ([(X[:9], Y[:8])], ValueError, "one common first axis"),
        ([(X[:1], np.array(["a"]))], TypeError, "only numbers"),
        ([first, (X[:9, 1:], Y[:9])], ValueError, r"Batch 2 .*float32\[149\]"),
    ):
        with pytest.raises(error, match=message):
            solve(oracles.from_batches(squares, iterable))
