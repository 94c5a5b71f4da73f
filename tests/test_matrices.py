"""Sparse matrices, memory maps, and losses that are read as functions of their margins."""

import tracemalloc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from sklearn.linear_model import Ridge

import sdgrad
from sdgrad import Status, oracles, sparsity
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._solvers.streaming_newton.working_set import Subspace
from sdgrad.oracles import _batched
from sdgrad.oracles._cached import Place, Request
from sdgrad.oracles._margins import factor_row

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY, WIDTH = jax.random.key(0), 12


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def ragged(rows=150):
    """Rows of every length, from empty to full."""
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, WIDTH)) * (
        random.random((rows, WIDTH)) < random.random((rows, 1))
    )
    X[3], X[4] = 0, 1
    return X.astype("float32"), random.integers(2, size=rows).astype("float32")


def with_ridge(w, batch):
    margins = w[0] + batch[0] @ (w[1:] * jnp.arange(1.0, WIDTH + 1) / 9) - jnp.mean(w)
    return jnp.mean(optax.sigmoid_binary_cross_entropy(margins, batch[1])) + jnp.sum(w**4) / 7


def classes(params, batch):
    logits = jax.vmap(jax.jit(lambda row: params["w"] @ row + params["b"]))(batch[0])
    return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits, batch[1].astype(int)))


def squared_features(w, batch):
    return squares(w, (batch[0] ** 2, batch[1]))


def point(*shape):
    return jnp.cos(jnp.arange(np.prod(shape), dtype="float32")).reshape(shape) / 3


LOSSES = {
    with_ridge: point(WIDTH + 1),
    classes: {"b": point(3), "w": point(3, WIDTH)},
    squared_features: point(WIDTH),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_sparse_matrix_gives_the_gradients_of_the_dense_one(loss):
    (X, y), here = ragged(), LOSSES[loss]

    @jax.jit
    def gradients(oracle, size):
        points, weights = [here, optax.tree.scale(2, here)], [1.5, -0.5]
        oracle = oracle._in_pieces((64, 3))
        return [oracle.gradient(KEY, points, weights, rows) for rows in (40, size)]

    found, wanted = (
        gradients(oracles.from_arrays(loss, (matrix, y)), 201)
        for matrix in (scipy.sparse.csr_array(X), X)
    )
    chex.assert_trees_all_close(found, wanted, rtol=1e-4, atol=1e-5)


def test_every_sparse_format_holds_the_same_rows():
    X = np.round(3 * ragged()[0])
    rows, columns = np.nonzero(X)
    halves = np.tile(X[rows, columns] / 2, 2), (np.tile(rows, 2), np.tile(columns, 2))
    formats = [
        scipy.sparse.csc_matrix(X.astype(int)),
        scipy.sparse.coo_array(halves, shape=X.shape),
        BCOO.fromdense(X, nse=X.size),
        BCOO.fromdense(X, n_batch=1),
        BCSR.fromdense(X),
    ]
    wanted = oracles.from_arrays(squares, X).draw(KEY, 400)
    for matrix in formats:
        np.testing.assert_array_equal(oracles.from_arrays(squares, matrix).draw(KEY, 400), wanted)
    with pytest.raises(ValueError, match="call from_arrays outside jit"):
        jax.jit(lambda matrix: oracles.from_arrays(squares, matrix))(formats[2])


@pytest.mark.parametrize("loss", [with_ridge, pytest.param(classes, marks=pytest.mark.slow)])
def test_margins_give_the_sums_of_whole_gradients(loss, monkeypatch):
    (X, y), start = ragged(), LOSSES[loss]
    X[7, 2] = np.nan
    index = jnp.array([0, 5, 9, 12, 17, 99][-4 - (loss is classes) :]).at[0].set(0)
    subspace = Subspace(index, None, Layout.of(start))
    at, whitening = point(len(index)) * subspace.used, point(5, 5)
    whitening = whitening[: len(at), : len(at)] + jnp.eye(len(at))

    @jax.jit
    @jax.numpy_rank_promotion("allow")
    def read(oracle):
        request = Request(KEY, jnp.int32(160), start, subspace, jnp.float32(2), 512)
        cache, totals = oracle._cache(request, Place())
        batch = oracle._open(request, cache, Place())
        sums = batch.moments(at, whitening, None), batch.scores(at, whitening)[:3]
        return sums, batch.gradient(at), batch.loss_differences(at / 2, at), totals

    def answers(matrix):
        return read(oracles.from_arrays(loss, (matrix, y)))

    found = [answers(X), answers(scipy.sparse.csr_array(X))]
    assert oracles.from_arrays(loss, (X, y))._access(start).factored
    monkeypatch.setattr(_batched, "factor_row", lambda *_: None)
    read.clear_cache()
    chex.assert_trees_all_close(answers(X), *found, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "loss",
    [
        squared_features,
        lambda w, batch: squares(jnp.cumsum(w), batch),
        lambda w, batch: squares(w**2, batch),
        lambda w, batch: squares(1 / w, batch),
        lambda w, batch: squares(w, batch) + squares(2 * w, batch),
        lambda w, batch: squares(w * batch[1][0], batch),
    ],
)
def test_other_losses_are_not_read_by_their_margins(loss):
    row = jnp.ones((1, WIDTH)), jnp.ones(1)
    assert factor_row(squares, point(WIDTH), row) and not factor_row(loss, point(WIDTH), row)


def words(rows, columns, entries):
    random = np.random.default_rng(1)
    places = np.repeat(np.arange(rows), entries), random.integers(columns, size=rows * entries)
    values = random.lognormal(size=columns)[places[1]] * (1 + random.poisson(1, rows * entries))
    return random, scipy.sparse.csr_array((values, places), shape=(rows, columns))


@pytest.mark.slow
def test_features_of_a_few_rows_each_are_recovered_at_their_exact_fit():
    random, X = words(4000, 20_000, 40)
    support = np.sort(random.choice(np.flatnonzero(X.count_nonzero(0) >= 4), 6, replace=False))
    known = X[:, support].toarray()
    y = known @ (random.choice([-1, 1], 6) / known.max(0)) + 0.01 * random.normal(size=4000)
    oracle, start = oracles.from_arrays(squares, (X, y)), jnp.zeros(20_000)
    result = sdgrad.recover(oracle, start, sparsity.top_k(6), key=KEY, budget=120_000)
    assert np.flatnonzero(result.params).tolist() == support.tolist()
    np.testing.assert_allclose(result.params[support], np.linalg.lstsq(known, y)[0], rtol=1e-4)
    assert result.status == Status.NOISE_FLOOR and result.samples < 60_000


def test_more_coefficients_than_suit_a_matrix_end_at_the_data_sets_optimum():
    random, X = words(3000, 2500, 10)
    y = 5 + X @ random.normal(size=2500) + random.normal(size=3000)

    def ridge(w, batch):
        return squares(w[1:], (batch[0], batch[1] - w[0])) + 0.01 * jnp.sum(w[1:] ** 2) / 2

    oracle = oracles.from_arrays(ridge, (X, y))
    result = sdgrad.minimize(oracle, jnp.zeros(2501), key=KEY, budget=90_000)
    exact = Ridge(0.01 * 3000, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(result.params, np.r_[exact.intercept_, exact.coef_], atol=5e-3)
    assert result.status == Status.NOISE_FLOOR and result.samples < 30_000


def test_a_memory_map_is_read_and_not_copied(tmp_path):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(100_000, 40)), random.normal(size=100_000)
    np.save(tmp_path / "X.npy", X)
    options = {"key": KEY, "budget": 500, "batch_size": 50}
    opt, start = optax.sgd(0.1), jnp.zeros(40)
    wanted = sdgrad.solve(opt, oracles.from_arrays(squares, (X, y)), start, **options)

    tracemalloc.start()
    oracle = oracles.from_arrays(squares, (np.load(tmp_path / "X.npy", mmap_mode="r"), y))
    found = sdgrad.solve(opt, oracle, start, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found.params, wanted.params, atol=1e-6)
    assert peak < X.nbytes / 4
    batches = jax.vmap(lambda key: oracle.draw(key, 3))(jax.random.split(KEY))
    np.testing.assert_array_equal(batches[0][1], oracle.draw(jax.random.split(KEY)[1], 3)[0])
