"""`partial_fit` and pickles. Run this file to write the fixtures of a new pickle format."""

import io
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.signal import lfilter
from sklearn.base import clone, is_classifier

from sdgrad.estimators import SparseClassifier, SparseRegressor, _pickles
from sdgrad.estimators._solver import stream, tracking

FIXTURES = Path(__file__).parent / "fixtures"
COLUMNS, BUFFER = 40, 512
SUPPORT = [3, 4, 17, 30]
# The last is too weak to be seen in the buffer, so the policy has to find it.
VALUES = np.array([2.0, -1.5, 1.0, 0.05])

# scikit-learn warns when it opens a pickle from another version of itself.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(autouse=True)
def small_buffer(monkeypatch):
    monkeypatch.setattr(stream, "BUFFER_ROWS", BUFFER)
    monkeypatch.setattr(tracking, "NARROW", 0)


def rows(count, seed=0, noise=0.5):
    random = np.random.default_rng(seed)
    X = lfilter([0.44], [1, -0.9], random.normal(size=(count, COLUMNS)), axis=1)
    return X, X[:, SUPPORT] @ VALUES + 3 + noise * random.normal(size=count)


def feed(model, X, y, chunk, weights=None):
    classes = {"classes": np.unique(y)} if is_classifier(model) else {}
    for start in range(0, len(y), chunk):
        part = slice(start, start + chunk)
        share = None if weights is None else weights[part]
        model.partial_fit(X[part], y[part], sample_weight=share, **classes)
    return model


def error_ratio(model, X, y, truth):
    """The error over that of a fit to all the rows, told the support."""
    told = clone(model).set_params(n_nonzero=4, groups=None).fit(X[:, SUPPORT], y)
    errors = np.atleast_2d(model.coef_).copy()
    errors[:, SUPPORT] -= truth
    return np.linalg.norm(errors) / np.linalg.norm(told.coef_ - truth)


def test_a_short_stream_is_fitted_exactly():
    X, y = rows(200)
    model = feed(SparseRegressor(3), X, y, 50)
    np.testing.assert_allclose(model.coef_, SparseRegressor(3).fit(X, y).coef_, atol=1e-10)


@pytest.mark.parametrize("model", [SparseRegressor(), SparseClassifier(2)], ids=repr)
def test_one_row_at_a_time(model):
    X, y = rows(120)
    y = y > 3 if is_classifier(model) else y
    assert feed(model, X, y, 1).score(X, y) > 0.75


@pytest.mark.parametrize("chunk", [97, 30_000])
def test_a_long_stream_ends_near_the_known_support_error(chunk):
    X, y = rows(30_000)
    order = np.argsort(y) if chunk == len(y) else np.arange(len(y))
    scale = np.logspace(-3, 3, COLUMNS)
    model = feed(SparseRegressor(4, random_state=0), (X * scale + 50)[order], y[order], chunk)
    assert model.score(X * scale + 50, y) > 0.85
    model.coef_ = model.coef_ * scale
    assert error_ratio(model, X, y, VALUES) < 2
    assert not jax.config.jax_enable_x64


def test_auto_in_a_stream():
    X, y = rows(30_000)
    model = feed(SparseRegressor(random_state=0), X, y, 1000)
    assert list(model.support_) == SUPPORT and error_ratio(model, X, y, VALUES) < 2


def test_a_noiseless_stream_reaches_float64_accuracy():
    X, y = rows(4000, noise=0)
    model = feed(SparseRegressor(4, random_state=0), X, y, 500)
    np.testing.assert_allclose(model.coef_[SUPPORT], VALUES, atol=1e-10)


def test_huber_with_a_jax_activation():
    X, clean = rows(12_000, noise=0)
    random = np.random.default_rng(1)
    y = np.arcsinh(clean) + 0.05 * random.standard_cauchy(len(X))
    model = SparseRegressor(4, loss="huber", activation=jnp.arcsinh, random_state=0)
    assert error_ratio(feed(model, X, y, 1000), X, y, VALUES) < 2


def test_sparse_counts_with_weights_and_a_feature_that_appears_late():
    random = np.random.default_rng(0)
    X = random.poisson(0.2, (12_000, COLUMNS))
    X[:2000, 17] = 0
    y = X[:, SUPPORT] @ VALUES + 0.1 * random.normal(size=len(X))
    weights = random.integers(3, size=len(X))
    y[weights == 0] = 1e6
    model = feed(SparseRegressor(4, random_state=0), sparse.csr_array(X), y, 700, weights)
    np.testing.assert_allclose(model.coef_[SUPPORT], VALUES, atol=0.015)


def test_two_classes():
    X, _ = rows(20_000)
    values = np.array([2.0, -1.5, 1.0, 0.4])
    y = X[:, SUPPORT] @ values + np.random.default_rng(1).logistic(size=len(X)) > 2.5
    assert error_ratio(feed(SparseClassifier(4, random_state=0), X, y, 1000), X, y, values) < 2


def test_three_classes_and_groups():
    X, _ = rows(12_000)
    values = np.array([[1, -1, 0.5, 0.3], [-1, 0, 0.5, 0], [0, 1, -1, -0.3]])
    y = (X[:, SUPPORT] @ values.T + np.random.default_rng(1).gumbel(size=(len(X), 3))).argmax(1)
    groups = np.where(np.arange(COLUMNS) == 4, 3, np.arange(COLUMNS))
    model = feed(SparseClassifier(3, groups=groups, random_state=0), X, y, 1000)
    assert error_ratio(model, X, y, values) < 2


def test_memory_is_bounded_and_chunks_do_not_recompile(caplog):
    X, y = rows(12_000)
    model = feed(SparseRegressor(4, random_state=0), X[:1000], y[:1000], 500)
    with jax.log_compiles():
        feed(model, X[1000:], y[1000:], 333)
    assert not caplog.records
    assert len(pickle.dumps(model)) < 2 * X[:BUFFER].nbytes


@pytest.mark.parametrize("seen", [100, 1000])
def test_a_refused_chunk_leaves_the_model_as_it_was(seen):
    X, y = rows(2000)
    model = feed(SparseClassifier(4, random_state=0), X[:seen], y[:seen] > 3, 100)
    before, spoilt = pickle.dumps(model), X.copy()
    spoilt[-1, -1] = np.nan
    for message, arguments in {
        "NaN": (spoilt, y > 3),
        "features": (X[:, 1:], y > 3),
        "inconsistent": (X, y[1:] > 3),
        "not in classes": (X, np.arange(2000) % 3),
        "at first": (X, y > 3, [0, 1, 2]),
        "negative": (X, y > 3, None, -np.ones(2000)),
    }.items():
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*arguments)
        assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="n_nonzero changed"):
        model.set_params(n_nonzero=2).partial_fit(X, y > 3)


def test_the_first_chunk_needs_the_classes():
    X, y = rows(50)
    with pytest.raises(ValueError, match="classes must be passed"):
        SparseClassifier().partial_fit(X, y > 3)


def test_chunks_may_reuse_one_array():
    X, y = rows(200)
    model, reused = SparseRegressor(3), np.empty((100, COLUMNS))
    for part in (slice(100), slice(100, 200)):
        reused[:] = X[part]
        model.partial_fit(reused, y[part])
    np.testing.assert_allclose(model.coef_, SparseRegressor(3).fit(X, y).coef_, atol=1e-10)


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.partition(".")[0] == "numpy" or module == "sdgrad.estimators", module
        return super().find_class(module, name)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("seen", [100, 1000])
def test_a_pickle_is_plain_and_resumes_exactly(seen, form):
    X, y = rows(2000)
    model = feed(SparseRegressor(4, random_state=0), form(X[:seen]), y[:seen], 100)
    copy = PlainUnpickler(io.BytesIO(pickle.dumps(model))).load()
    for one in (model, copy):
        feed(one, form(X[seen:]), y[seen:], 100)
    np.testing.assert_array_equal(copy.coef_, model.coef_)


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_pickles, "FORMAT", 99)
        stored = pickle.dumps(SparseRegressor())
    with pytest.raises(ValueError, match="format 99"):
        pickle.loads(stored)


def stored_models():
    X, y = rows(1000)
    return {
        "regressor_mid_stream_1.pickle": feed(SparseRegressor(4, random_state=0), X, y, 100),
        "classifier_1.pickle": SparseClassifier(3).fit(X, np.where(y > 3, "high", "low")),
    }


def test_a_stored_classifier_predicts():
    X, y = rows(1000)
    model = pickle.loads((FIXTURES / "classifier_1.pickle").read_bytes())
    assert list(model.support_) == SUPPORT[:3]
    assert model.score(X, np.where(y > 3, "high", "low")) > 0.85


def test_a_stored_stream_goes_on():
    model = pickle.loads((FIXTURES / "regressor_mid_stream_1.pickle").read_bytes())
    np.testing.assert_allclose(model.coef_[SUPPORT[:3]], VALUES[:3], atol=0.15)
    feed(model, *rows(20_000, seed=1), 1000)
    np.testing.assert_allclose(model.coef_[SUPPORT], VALUES, atol=0.02)


if __name__ == "__main__":
    stream.BUFFER_ROWS = BUFFER
    for name, stored in stored_models().items():
        (FIXTURES / name).write_bytes(pickle.dumps(stored, protocol=5))
