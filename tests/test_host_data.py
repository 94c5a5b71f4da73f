"""Data arrive unchanged from every kind of source, or are refused by name."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse

import sdgrad
from sdgrad import _compat, oracles
from sdgrad.oracles import _factored, _host

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
ROWS, SOURCES = 64, ["arrays", "map", "loader"]
HOUR = 1.7e9 + np.linspace(0, 3600, ROWS)


def linear(w, batch):
    """Its gradient is the mean row."""
    return jnp.mean(batch["X"] @ w)


@pytest.fixture
def make(tmp_path):
    def oracle(source, X):
        if source == "map":
            np.save(tmp_path / "X.npy", X)
            X = np.load(tmp_path / "X.npy", mmap_mode="r")
        if source == "loader":
            return oracles.from_batches(linear, [{"X": X[i : i + 8]} for i in range(0, len(X), 8)])
        X = scipy.sparse.csr_array(X) if source == "sparse" else X
        return oracles.from_arrays(linear, {"X": X})

    return oracle


def mean_row(oracle):
    options = {"key": KEY, "budget": ROWS, "batch_size": ROWS}
    return -sdgrad.solve(optax.sgd(1.0), oracle, jnp.zeros(2), **options).params


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("value", "dtype"), [(2**31, "i8"), (-(2**31) - 1, ">i8"), (2**32, "u8"), (1e39, "f8")]
)
def test_a_value_that_does_not_fit_is_refused_with_its_column(make, source, value, dtype):
    X = np.ones((ROWS, 2), dtype)
    X[-1, 1] = value
    with pytest.raises(ValueError, match=r"\['X'\], column 1, holds .* does not fit .*x64"):
        mean_row(make(source, X))


@pytest.mark.parametrize("source", [*SOURCES, "sparse"])
def test_the_largest_integers_that_fit_are_kept(make, source):
    row = [2**31 - 1, 5 * 10**9 if source == "sparse" else -(2**31)]
    np.testing.assert_allclose(mean_row(make(source, np.tile(row, (ROWS, 1)))), row, rtol=1e-6)


def test_a_later_batch_does_not_wrap_into_the_type_of_the_first():
    batches = [{"X": np.ones((8, 2), "i1")}, {"X": np.full((56, 2), 300)}]
    with pytest.raises(ValueError, match="holds 300, which does not fit in int8"):
        mean_row(oracles.from_batches(linear, batches))


@pytest.mark.parametrize("source", [*SOURCES, "sparse"])
def test_lost_variation_gets_a_warning_at_the_callers_line(make, source):
    with pytest.warns(UserWarning, match="column 1, loses its variation.*Subtract") as caught:
        mean_row(make(source, np.c_[np.ones(ROWS), HOUR]))
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("source", ["arrays", "loader"])
@pytest.mark.parametrize(
    "column",
    [
        1.7e9 + np.repeat(np.arange(8) * 4e6, 8) + np.arange(ROWS),  # Each batch spans seconds.
        1e7 + np.arange(ROWS),  # These are exact in float32.
        np.sqrt(np.arange(1.0, ROWS + 1)) ** 2 / np.arange(1, ROWS + 1) / 3,  # A rounded constant.
    ],
)
def test_variation_that_survives_gets_none(make, source, column):
    assert np.isfinite(mean_row(make(source, np.c_[np.ones(ROWS), column]))).all()


def test_a_table_is_refused_by_its_own_column_names():
    with pytest.raises(ValueError, match="column 'cents', holds 3000000000"):
        oracles.from_arrays(linear, {"X": pd.DataFrame({"units": [1], "cents": [3 * 10**9]})})
    with pytest.warns(UserWarning, match="column 'mass', loses its variation"):
        oracles.from_arrays(linear, {"X": pd.DataFrame({"mass": [np.nan, 1e-50, 3e-50]})})
    for values in (["a"], np.zeros(1, "M8[s]"), np.zeros(1, "m8[s]")):
        with pytest.raises(TypeError, match=r"data\['X'\] holds values of type"):
            oracles.from_arrays(linear, {"X": pd.Series(values)})


@pytest.mark.parametrize("source", ["arrays", "loader"])
def test_masked_entries_are_refused(make, source):
    X = np.ma.masked_equal(np.full((ROWS, 2), 3.0), -9999)
    np.testing.assert_allclose(mean_row(make(source, X)), 3)
    X[-1, 1] = np.ma.masked
    with pytest.raises(ValueError, match="column 1, has masked entries"):
        mean_row(make(source, X))


@pytest.mark.parametrize("source", SOURCES)
def test_64_bits_arrive_whole_inside_enable_x64(make, source):
    row = np.array([2**40 + 1, -3])
    with _compat.enable_x64(True):
        np.testing.assert_array_equal(mean_row(make(source, np.tile(row, (ROWS, 1)))), row)


@pytest.mark.parametrize("source", ["arrays", "map"])
def test_64_bits_do_not_wrap_in_a_run_outside_enable_x64(make, source):
    with _compat.enable_x64(True):
        oracle = make(source, np.full((ROWS, 2), 2**40))
    with pytest.raises(ValueError, match=r"data\['X'\], column 0, holds 1099511627776"):
        mean_row(oracle)


@pytest.mark.parametrize("in_place", [True, False])
def test_a_callback_returns_64_bits_from_a_thread_without_the_flag(monkeypatch, in_place):
    if not in_place:  # As on an accelerator.
        monkeypatch.setattr(_compat, "buffer_callback", None)
    values = [np.array([2**40 + 1, -1]), np.array([1 + 1e-12]), np.array([[1e-12 + 1 - 2j]])]
    values += [np.array([True, False]), np.array([1.5], jnp.bfloat16), np.zeros((2, 0))]
    shapes, found = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in values], []
    with _compat.enable_x64(True):
        program = jax.jit(lambda x: _host.call(lambda _: values, shapes, x))
        program = program.lower(np.int32(0)).compile()
    thread = threading.Thread(target=lambda: found.extend(jax.device_get(program(np.int32(0)))))
    thread.start()
    thread.join()
    assert [x.tolist() for x in found] == [x.tolist() for x in values]


def test_a_jitted_helper_that_indexes_a_numpy_table_is_read():
    table, lookup = np.array([1.0, 3.0], "f4"), jax.jit(lambda table, labels: table[labels])
    predict = jax.jit(lambda w, X: jax.jit(jnp.dot)(X, w))

    def loss(w, batch):
        return jnp.mean(lookup(table, batch[1]) * predict(w, batch[0]) ** 2)

    w, X, labels = jnp.ones(3), np.float32(RANDOM.normal(size=(4, 3))), np.int32([0, 1, 1, 0])
    factored = _factored.factor(loss, w, (X, labels), 0)
    (matrix,), shared = factored.inner(w)
    found = factored.outer([X @ matrix], shared, [labels])
    np.testing.assert_allclose(found, np.mean(table[labels] * X.sum(1) ** 2), rtol=1e-5)


@pytest.mark.parametrize(
    ("driver", "budget"),
    [("solve", 1000), pytest.param("recover", 999, marks=pytest.mark.slow), ("recover", 1000)],
)
def test_every_product_is_at_full_precision_on_accelerators(driver, budget):
    """`recover` samples the rows unless its budget covers them."""
    X, basis = np.float32(RANDOM.normal(size=(1000, 200))), np.eye(200, dtype="f4") + 0.1

    def loss(w, batch):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2) + w @ jax.jit(jnp.dot)(basis, w)

    def run(key):
        oracle = oracles.from_arrays(loss, (scipy.sparse.csr_array(X), X[:, 0]))
        options = {"key": key, "budget": budget, "metric": lambda w: w @ (basis @ w)}
        if driver == "solve":
            return sdgrad.solve(optax.sgd(0.1), oracle, jnp.zeros(200), batch_size=9, **options)
        return sdgrad.recover(oracle, jnp.zeros(200), sdgrad.sparsity.top_k(2), **options)

    text = jax.jit(run).trace(KEY).lower(lowering_platforms=("cuda", "tpu")).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and not [line for line in products if "[HIGHEST, HIGHEST]" not in line]
