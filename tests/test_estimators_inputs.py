"""Awkward data, the forms that data comes in, and what is refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.model_selection import KFold, cross_validate

from sdgrad.estimators import SparseClassifier, SparseRegressor
from sdgrad.estimators._design import columns, design, tiles
from sdgrad.estimators._solvers import screening

MODELS = [SparseRegressor(3), SparseRegressor(), SparseRegressor(3, loss="huber")]
MODELS += [SparseClassifier(3), SparseClassifier()]
SUPPORT = [2, 5, 11]
each_model = pytest.mark.parametrize("model", MODELS, ids=repr)


def data(model, rows=300, columns=40, counts=False):
    random = np.random.default_rng(0)
    X = random.poisson(0.7, (rows, columns)) if counts else random.normal(size=(rows, columns))
    y = X[:, SUPPORT] @ [2.0, -2.0, 1.5] + 0.5 * random.normal(size=rows)
    return X, y > np.median(y) if is_classifier(model) else y


def assert_same_fit(one, other, tolerance=1e-7):
    np.testing.assert_array_equal(one.support_, other.support_)
    np.testing.assert_allclose(one.coef_, other.coef_, rtol=tolerance)
    np.testing.assert_allclose(one.intercept_, other.intercept_, rtol=tolerance, atol=tolerance)


@pytest.fixture(params=["small", "large"])
def route(request, monkeypatch):
    """Sends small data down the paths of large data too: float32 tiles, samples, no caches."""
    if request.param == "large":
        monkeypatch.setattr(design, "SMALL", 0)
        monkeypatch.setattr(tiles, "TILE", 2**12)
        monkeypatch.setattr(screening, "CHEAP", 0)
        monkeypatch.setattr(columns, "LEAST_ALLOWANCE", 0)


@each_model
@pytest.mark.parametrize("form", [np.float64, np.float32, sparse.csr_array])
def test_zero_constant_and_repeated_columns(model, form, route):
    X, y = data(model)
    X[:, 0], X[:, 1], X[:, 3], X[:, 20] = 0, 0.1, -1e9, X[:, 2]
    assert list(clone(model).fit(form(X), y).support_) in ([2, 5, 11], [5, 11, 20])


@pytest.mark.parametrize("model", [SparseRegressor(2), SparseClassifier(), SparseRegressor()])
def test_nothing_but_constants(model):
    y = np.arange(12) % 3 == 0
    model.fit(np.ones((12, 3)), y)
    assert not model.coef_.any()
    assert model.intercept_ == pytest.approx(np.log(0.5) if is_classifier(model) else 1 / 3)


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_target(value, loss):
    model = SparseRegressor(loss=loss)
    X, _ = data(model)
    np.testing.assert_allclose(model.fit(X, np.full(300, value)).predict(X), value, atol=1e-10)


@each_model
def test_a_column_constant_inside_a_fold(model):
    X, y = data(model)
    X[60:, 0] = 1.0
    results = cross_validate(model, X, y, cv=KFold(5), return_estimator=True)
    assert results["estimator"][0].coef_.ravel()[0] == 0
    assert results["test_score"].min() > 0.85


@each_model
@pytest.mark.parametrize("form", [np.float64, np.float32, sparse.csc_array])
def test_units_do_not_matter(model, form, route):
    X, y = data(model)
    scale, shift = np.full(40, 0.01), np.zeros(40)
    scale[[2, 7, 8, 11]], shift[[2, 5, 9]] = [3000, 1e25, 1e-25, 1e-25], [5000, 100, 100]
    scaled = form(X * scale + shift)
    plain = clone(model).fit(
        ((scaled.toarray() if form is sparse.csc_array else scaled) - shift) / scale, y
    )
    other = clone(model).fit(scaled, y)
    np.testing.assert_array_equal(other.support_, SUPPORT)
    np.testing.assert_allclose(other.coef_ * scale, plain.coef_, rtol=1e-6)


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize(("mean", "spread"), [(1000, 0.3), (1e9, 1), (0, 1e-12), (0, 1e12)])
def test_the_targets_units_do_not_matter(mean, spread, loss):
    model = SparseRegressor(loss=loss)
    X, y = data(model)
    plain, other = clone(model).fit(X, y), model.fit(X, mean + spread * y)
    np.testing.assert_allclose(other.coef_ / spread, plain.coef_, rtol=1e-5)
    assert (other.intercept_ - mean) / spread == pytest.approx(plain.intercept_, abs=1e-5)


def with_repeated_entries(X):
    half = sparse.csr_array(X / 2)
    return sparse.csr_array((half.data.repeat(2), half.indices.repeat(2), 2 * half.indptr), X.shape)


FORMS = {
    "uint8": np.uint8,
    "float16": np.float16,
    "float32": np.float32,
    "longdouble": np.longdouble,
    "big-endian": lambda X: X.astype(">f4"),
    "fortran": lambda X: np.asfortranarray(X, np.float32),
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "lists": np.ndarray.tolist,
    "csr": sparse.csr_matrix,
    "csr uint8": lambda X: sparse.csr_array(X.astype(np.uint8)),
    "csc": sparse.csc_array,
    "coo": sparse.coo_array,
    "repeated entries": with_repeated_entries,
    "mixed frame": lambda X: pd.DataFrame(X).astype({2: "Int64", 5: "float32", 11: "uint8"}),
}


@pytest.mark.parametrize("model", [SparseRegressor(), SparseClassifier(3)], ids=repr)
def test_the_same_counts_in_any_form(model, route):
    X, y = data(model, columns=200, counts=True)
    X[:, 5] += 200  # its square overflows uint8
    plain = clone(model).fit(X.astype(float), y)
    for name, form in FORMS.items():
        print(name)  # shown if it fails
        other = clone(model).fit(form(X), y)
        assert_same_fit(other, plain)
        np.testing.assert_allclose(other.predict(form(X)), plain.predict(X), atol=1e-8)


def test_feature_names():
    model = SparseRegressor(3)
    X, y = data(model)
    frame = pd.DataFrame(X).add_prefix("x")
    model.fit(frame, pd.Series(y))
    assert list(model.feature_names_in_[model.support_]) == ["x2", "x5", "x11"]
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize("shape", [(6000, 6000), (120_000, 300)], ids=["square", "tall"])
def test_a_sorted_memory_map_is_not_copied(shape, tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "LEAST_ALLOWANCE", 0)
    random = np.random.default_rng(0)
    X = random.random(shape, dtype=np.float32)
    y = X[:, SUPPORT] @ [2.0, -2.0, 1.5] + 0.1 * random.normal(size=len(X))
    np.save(tmp_path / "X.npy", X[np.argsort(y)])
    X, y = np.load(tmp_path / "X.npy", mmap_mode="r"), np.sort(y)
    tracemalloc.start()
    model = SparseRegressor(3, random_state=0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 4
    exact = np.linalg.lstsq(np.column_stack([X[:, SUPPORT], np.ones(len(X))]), y)[0]
    np.testing.assert_allclose([*model.coef_[SUPPORT], model.intercept_], exact, atol=1e-10)
    (tmp_path / "X.npy").unlink()


def test_a_wide_sparse_matrix_is_not_densified_or_changed():
    random = np.random.default_rng(0)
    shape, entries = (20_000, 100_000), 10**6
    places = tuple(random.integers(length, size=entries) for length in shape)
    X = sparse.csr_array((random.normal(size=entries), places), shape)
    y = X[:, SUPPORT] @ [2.0, -2.0, 1.5] + 0.01 * random.normal(size=20_000)
    before = X.copy()
    tracemalloc.start()
    model = SparseRegressor().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8 and (before != X).nnz == 0
    np.testing.assert_array_equal(model.support_, SUPPORT)


def test_columns_of_a_very_wide_matrix_that_share_their_last_bits_are_told_apart():
    index = np.array([5, 5 + 2**20, 5 + 2**21, 7 + 2**22])
    X = sparse.csr_array(([1.0, 2, 3, 4], (np.arange(4), index)), (4, 2**23))
    for chosen in [1], [1, 0], [3, 2, 0]:
        expected = np.diag([1.0, 2, 3, 4])[:, chosen]
        np.testing.assert_array_equal(tiles.gather(X, index[chosen]).toarray(), expected)


@each_model
def test_weights(model):
    X, y = data(model)
    plain = clone(model).fit(X, y)
    assert_same_fit(clone(model).fit(X, y, sample_weight=np.ones(300)), plain)
    assert_same_fit(clone(model).fit(X, y, sample_weight=np.full(300, 1 / 300)), plain)
    assert_same_fit(clone(model).fit(X, y, sample_weight=np.full(300, 1e300)), plain)
    counts = np.random.default_rng(1).integers(4, size=300)
    repeated = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts))
    X[counts == 0] *= 1000
    assert_same_fit(clone(model).fit(X, y, sample_weight=counts), repeated)


def test_a_class_without_weight():
    X, _ = data(SparseRegressor())
    y = X[:, :3].argmax(axis=1)
    model = SparseClassifier(2).fit(X, y, sample_weight=y < 2)
    assert np.isfinite(model.intercept_).all() and set(model.predict(X)) == {0, 1}


@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier])
@pytest.mark.parametrize("n_nonzero", [1, "auto"])
@pytest.mark.parametrize("shape", [(20, 1), (60, 5000)])
def test_extreme_shapes_and_separable_classes(kind, n_nonzero, shape):
    X = np.random.default_rng(0).normal(size=shape)
    y = 3 * X[:, -1] + 1
    y = y > 1 if kind is SparseClassifier else y
    model = kind(n_nonzero).fit(X, y)
    assert list(model.support_) == [shape[1] - 1]
    assert model.score(X, y) >= 0.95 and np.abs(model.coef_).max() < 20


def test_three_separable_classes():
    X = np.random.default_rng(0).normal(size=(90, 30))
    y = np.arange(90) % 3
    X[:, 4] += 20 * y
    model = SparseClassifier().fit(X, y)
    assert list(model.support_) == [4] and model.score(X, y) == 1
    assert np.isfinite(model.predict_log_proba(1e6 * X)).all()


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("form", [np.float64, np.float32, sparse.csr_array])
def test_a_value_that_is_not_finite_is_named(value, form, route):
    model = SparseRegressor()
    X, y = data(model)
    X[17, 33] = value
    with pytest.raises(ValueError, match=r"NaN, infinity.*column 33"):
        model.fit(form(X), y, sample_weight=np.arange(300) != 17)


@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier])
@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({}, {"y": np.full(300, np.nan)}, "NaN"),
        ({}, {"y": np.arange(299) % 2}, "inconsistent numbers of samples"),
        ({}, {"sample_weight": np.ones(299)}, "sample_weight has shape"),
        ({}, {"sample_weight": np.arange(300) - 1}, "negative in row 0"),
        ({}, {"sample_weight": np.full(300, np.inf)}, "sample_weight contains infinity"),
        ({}, {"sample_weight": np.zeros(300)}, "zero in every row"),
        ({"n_nonzero": 41}, {}, "n_nonzero = 41 is above the number of features"),
        ({"n_nonzero": 5, "groups": np.arange(40) % 4}, {}, "above the number of groups, 4"),
        ({"n_nonzero": 0}, {}, "positive integer or 'auto'"),
        ({"n_nonzero": 2.5}, {}, "positive integer or 'auto'"),
        ({"groups": [0, 1]}, {}, "one label for each of the 40 features"),
        ({"max_iter": 0}, {}, "max_iter"),
        ({"fit_intercept": "no"}, {}, "fit_intercept"),
    ],
)
def test_refusals(kind, parameters, arguments, message):
    X, y = data(SparseClassifier())
    model = kind(**parameters)
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": X, "y": y, **arguments})
    assert not [name for name in vars(model) if name.endswith("_")]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (SparseClassifier(), "one class"),
        (SparseRegressor(loss="absolute"), "loss must be"),
        (SparseRegressor(activation=np.sin), "monotone"),
        (SparseRegressor(activation=np.log), "finite"),
        (SparseRegressor(activation=np.sum), "each entry"),
        (SparseRegressor(activation="tanh"), "function"),
    ],
)
def test_refusals_of_one_estimator(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(data(model)[0], np.ones(300))


@pytest.mark.parametrize("order", "CF")
def test_long_float32_sums_do_not_make_a_constant_vary(order, monkeypatch):
    monkeypatch.setattr(design, "SMALL", 0)
    X = np.full((10**6, 4), [0.1, 0.7, 1.3, 77.7], dtype=np.float32, order=order)
    assert not design.Design(X, np.ones(len(X)), True, np.random.default_rng(0)).inverse_scale.any()
