"""`partial_fit` and pickles. Run this file to write the fixtures of a new pickle format."""

import io
import pickle
import re
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.signal import lfilter
from sklearn.base import clone, is_classifier

from sdgrad.estimators import SparseClassifier, SparseRegressor, _pickles
from sdgrad.estimators._solvers.stream import block, buffer

FIXTURES = Path(__file__).parent / "fixtures"
COLUMNS, BUFFER = 40, 512
SUPPORT = [3, 4, 17, 30]
# The last is too weak to be seen in the buffer, so the stream has to find it.
VALUES = np.array([2.0, -1.5, 1.0, 0.05])

# scikit-learn warns when it opens a pickle from another version of itself.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
may_warn = pytest.mark.filterwarnings("ignore:partial_fit may be more than a standard error")


@pytest.fixture(autouse=True)
def small_buffer(monkeypatch):
    monkeypatch.setattr(buffer, "BUFFER_ROWS", BUFFER)
    monkeypatch.setattr(block, "NARROW", 0)


def rows(count, seed=0, noise=0.5):
    random = np.random.default_rng(seed)
    X = lfilter([0.44], [1, -0.9], random.normal(size=(count, COLUMNS)), axis=1)
    return X, X[:, SUPPORT] @ VALUES + 3 + noise * random.normal(size=count)


def feed(model, X, y, chunk, **by_row):
    classes = {"classes": np.unique(y)} if is_classifier(model) else {}
    for start in range(0, len(y), chunk):
        part = slice(start, start + chunk)
        shares = {name: values[part] for name, values in by_row.items()}
        model.partial_fit(X[part], y[part], **shares, **classes)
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


@pytest.mark.parametrize("columns", [COLUMNS, 300], ids=["all tracked", "some tracked"])
@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier])
def test_a_stream_with_the_default_buffer_ends_where_fit_does(kind, columns, monkeypatch):
    monkeypatch.undo()
    X, y = rows(3 * buffer.BUFFER_ROWS, noise=1.0)
    X = np.c_[X, np.random.default_rng(1).normal(size=(len(X), columns - COLUMNS))]
    if kind is SparseClassifier:
        y = X[:, SUPPORT] @ [2, -1.5, 1, 0.2] > np.random.default_rng(2).logistic(size=len(X))
    model, exact = feed(kind(random_state=0), X, y, 2000), kind().fit(X, y)
    assert list(model.support_) == list(exact.support_) == SUPPORT
    assert np.all(abs(model.coef_ - exact.coef_) <= exact.standard_errors_)
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.2)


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
    model = feed(
        SparseRegressor(4, random_state=0), sparse.csr_array(X), y, 700, sample_weight=weights
    )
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


def test_a_narrow_stream_is_least_squares_on_all_its_rows(monkeypatch):
    monkeypatch.setattr(block, "NARROW", 2 * COLUMNS)
    X, y = rows(5120)
    Y = np.column_stack([y, 1e3 * rows(5120, noise=2)[1]])
    model, exact = feed(SparseRegressor(3), X, Y, BUFFER), SparseRegressor(3).fit(X, Y)
    np.testing.assert_allclose(model.coef_, exact.coef_, rtol=1e-8)
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.05)


@pytest.mark.parametrize("loss", ["poisson", "gamma", "quantile"])
def test_other_losses_with_an_offset_and_constraints(loss):
    X, _ = rows(8192)
    random, values = np.random.default_rng(1), np.array([0.5, 0.4, 0.6, 0.15])
    offset = random.normal(size=len(X))
    y = X[:, SUPPORT] @ values + offset
    y = y + random.normal(size=len(X)) if loss == "quantile" else random.gamma(3, np.exp(y))
    model = SparseRegressor(3, loss=loss, quantile=0.8, always_keep=[3], positive=True)
    feed(model.set_params(random_state=0), X, y, BUFFER, offset=offset)
    exact = clone(model).fit(X, y, offset=offset)
    assert list(model.support_) == SUPPORT
    assert np.all(abs(model.coef_ - exact.coef_) <= 2 * exact.standard_errors_)
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.4)
    assert model.intercept_ == pytest.approx(exact.intercept_, abs=0.04)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_column_that_is_constant_at_first(form):
    X, _ = rows(6000)
    X[:3000, 17] = 7
    y = X[:, SUPPORT] @ VALUES + 0.1 * np.random.default_rng(1).normal(size=len(X))
    model = feed(SparseRegressor(4, random_state=0), form(X), y, 600)
    np.testing.assert_allclose(model.coef_[SUPPORT], VALUES, atol=0.015)
    assert model.intercept_ == pytest.approx(0, abs=0.03)


def test_a_stream_of_groups_may_have_nothing_to_test():
    X, y = rows(2000)
    model = SparseRegressor(groups=np.arange(COLUMNS) // 2, random_state=0)
    assert feed(model, sparse.csr_array(0 * X), y, 600).intercept_ == pytest.approx(y.mean())


def test_a_sparse_stream_may_have_nothing_to_track():
    random = np.random.default_rng(0)
    X = sparse.csr_array(random.poisson(0.1, (2000, COLUMNS)))
    model = SparseClassifier(fit_intercept=False, random_state=0)
    assert feed(model, X, np.arange(2000) % 3, 600).n_nonzero_ == 0


@may_warn
def test_a_target_that_is_constant_at_first_does_not_deafen_the_stream():
    X, y = rows(6000)
    y[:600] = 3
    assert feed(SparseRegressor(random_state=0), X, y, 600).score(X, y) > 0.7


@may_warn
@pytest.mark.parametrize("alone", [False, True], ids=["among the others", "alone"])
def test_a_class_that_arrives_late(alone):
    X, _ = rows(6000)
    random = np.random.default_rng(1)
    y = (2 * X[:, [3, 17, 30]] + random.gumbel(size=(len(X), 3))).argmax(axis=1)
    order = np.argsort(random.uniform(0.5 * (y == 2), 0.5 + 0.5 * ((y == 2) | (not alone))))
    model = feed(SparseClassifier(3, random_state=0), X[order], y[order], 500)
    assert model.score(X, y) > SparseClassifier(3).fit(X, y).score(X, y) - 0.03


@pytest.mark.parametrize(("classes", "form"), [(2, np.asarray), (3, sparse.csr_array)])
def test_rare_events_are_fitted_as_if_all_rows_were_kept(classes, form):
    random = np.random.default_rng(2)
    X = random.normal(size=(12_000, 20))
    scores = np.column_stack([np.full(len(X), 6.0), *(1.3 * X[:, : classes - 1].T)])
    y = (scores + random.gumbel(size=scores.shape)).argmax(axis=1)
    model = feed(SparseClassifier(random_state=0), form(X), y, 300)
    exact = SparseClassifier(classes - 1).fit(X, y)
    assert list(model.support_) == list(exact.support_) == list(range(classes - 1))
    assert np.all(np.abs(model.coef_ - exact.coef_) <= exact.standard_errors_)
    np.testing.assert_allclose(model.predict_proba(X).mean(0), np.bincount(y) / len(y), rtol=0.15)


def test_rare_counts_are_fitted_as_if_all_rows_were_kept():
    random = np.random.default_rng(2)
    X = random.normal(size=(12_000, 5))
    y = random.poisson(np.exp(1.3 * X[:, 0] - 6))
    model = feed(SparseRegressor(1, loss="poisson", random_state=0), X, y, 300)
    exact = clone(model).fit(X, y)
    assert np.all(np.abs(model.coef_ - exact.coef_) <= exact.standard_errors_)


def test_a_first_block_that_spare_columns_separate_leaves_no_mark(monkeypatch):
    monkeypatch.setattr(block, "NARROW", 128)
    random = np.random.default_rng(3)
    X = random.normal(size=(20_000, 100))
    y = random.poisson(np.exp(X[:, 0] - 5))
    model = feed(SparseRegressor(loss="poisson", random_state=0), X, y, BUFFER)
    assert list(model.support_) == [0]
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.15)


@may_warn
@pytest.mark.parametrize("classes", [2, 4])
def test_a_stream_sorted_by_class(classes):
    X, _ = rows(4000)
    scores = 2 * X[:, [3, 17, 30, 39][:classes]]
    y = (scores + np.random.default_rng(1).gumbel(size=scores.shape)).argmax(axis=1)
    model = feed(SparseClassifier(classes, random_state=0), X[y.argsort()], np.sort(y), 500)
    assert model.score(X, y) > SparseClassifier(classes).fit(X, y).score(X, y) - 0.02
    np.testing.assert_allclose(
        model.predict_proba(X).mean(axis=0), np.bincount(y) / 4000, atol=0.06
    )


@pytest.mark.parametrize("loss", ["squared", "huber", "quantile"])
def test_outliers_make_no_case_for_a_rare_feature_in_a_narrow_stream(loss, monkeypatch):
    monkeypatch.setattr(block, "NARROW", 128)
    random = np.random.default_rng(0)
    X = np.hstack([random.normal(size=(2048, 2)), random.random((2048, 120)) < 0.001])
    y = X[:, :2].sum(axis=1) + random.lognormal(0, 1.2, 2048)
    assert list(feed(SparseRegressor(loss=loss, random_state=0), X, y, BUFFER).support_) == [0, 1]


def test_a_hashed_stream_costs_its_entries_and_not_its_columns(monkeypatch):
    monkeypatch.setattr(buffer, "BUFFER_ROWS", 4000)
    random, width, count = np.random.default_rng(0), 2**22, 40_000
    # Ranks follow Zipf's law, and an odd multiplier scatters them over the columns.
    ranks = (width ** random.random((count, 20))).astype(int)
    places = np.arange(count).repeat(20), ranks.ravel() * 1_000_003 % width
    X, support = (
        sparse.csr_array((np.ones(ranks.size), places), (count, width)),
        np.arange(5, 65, 3),
    )
    support, values = support * 1_000_003 % width, np.resize([1.0, -1.0], 20)
    y = X[:, support] @ values > random.logistic(size=count)
    model = feed(SparseClassifier(20, random_state=0), X[:-4000], y[:-4000], 4000)
    tracemalloc.start()
    model.partial_fit(X[-4000:], y[-4000:])
    assert model.n_nonzero_ == 20  # reading it computes the answer
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * model.coef_.nbytes
    told = SparseClassifier(20).fit(X[:, support], y)
    assert set(model.support_) == set(support)
    assert np.linalg.norm(model.coef_[0, support] - values) < 1.3 * np.linalg.norm(
        told.coef_ - values
    )


def test_memory_is_bounded_and_nothing_is_compiled(caplog):
    X, y = rows(12_000)
    with jax.log_compiles():
        model = feed(SparseRegressor(4, random_state=0), X, y, 333)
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
        assert not name.startswith("_") or module.startswith("numpy"), name
        assert module.partition(".")[0] == "numpy" or module == "sdgrad.estimators", module
        return super().find_class(module, name)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("seen", [100, 1000])
def test_a_pickle_is_plain_and_resumes_exactly(seen, form):
    X, y = rows(2000)
    model = feed(SparseRegressor(4, random_state=0), form(X[:seen]), y[:seen], 100)
    assert not re.search(rb"Stream|Track|Scales|Surrogate|Data", pickle.dumps(model))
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


def labels(y):
    return np.digitize(y, [2.5, 3.5])


def stored_models():
    """The earlier formats' files of these names were written by the same calls."""
    X, y = rows(1000)
    return {
        "regressor_mid_stream": feed(SparseRegressor(4, random_state=0), X, y, 100),
        "classes_mid_stream": feed(SparseClassifier(3, random_state=0), X, labels(y), 100),
        "sparse_short_stream": feed(SparseRegressor(3), sparse.csr_array(X[:30]), y[:30], 10),
        "classifier": SparseClassifier(3).fit(X, np.where(y > 3, "high", "low")),
    }


def stored(name, version):
    model = pickle.loads((FIXTURES / f"{name}_{version}.pickle").read_bytes())
    return pickle.loads(pickle.dumps(model))


each_format = pytest.mark.parametrize("version", [1, 3, _pickles.FORMAT])


@each_format
def test_a_stored_classifier_predicts_and_refits(version):
    X, y = rows(1000)
    model, y = stored("classifier", version), np.where(y > 3, "high", "low")
    assert list(model.support_) == SUPPORT[:3] and model.score(X, y) > 0.85
    assert "x17" in model.summary() and np.isnan(model.standard_errors_).any() == (version == 1)
    np.testing.assert_allclose(clone(model).fit(X, y).coef_, model.coef_, atol=1e-8)


@each_format
def test_a_stored_stream_goes_on_from_what_it_had_learnt(version):
    model = stored("regressor_mid_stream", version)
    np.testing.assert_allclose(model.coef_[SUPPORT[:3]], VALUES[:3], atol=0.15)
    X, y = rows(400, seed=2)
    # A thousand rows had an intercept of 3, so four hundred at 4 cannot take it far.
    assert 3.1 < feed(stored("regressor_mid_stream", version), X, y + 1, 400).intercept_ < 3.4
    feed(model, *rows(20_000, seed=1), 1000)
    np.testing.assert_allclose(model.coef_[SUPPORT], VALUES, atol=0.02)


@each_format
def test_a_stored_stream_of_classes_goes_on(version):
    X, y = rows(1600, seed=1)
    model = feed(stored("classes_mid_stream", version), X, labels(y), 400)
    exact = SparseClassifier(3).fit(X, labels(y))
    assert list(model.support_) == SUPPORT[:3]
    assert np.all(abs(model.coef_ - exact.coef_) <= 3 * exact.standard_errors_)
    assert np.all(model.standard_errors_ <= exact.standard_errors_)


@each_format
def test_a_stored_short_stream_keeps_its_rows(version):
    X, y = rows(1000)
    model = feed(stored("sparse_short_stream", version), X[30:100], y[30:100], 70)
    np.testing.assert_allclose(model.coef_, SparseRegressor(3).fit(X[:100], y[:100]).coef_)


def test_format_3_remembers_that_a_column_had_been_zero():
    """The stored stream had 1,000 rows, in which column 0 was zero."""
    X, y = rows(1000, seed=1)
    X[:, 0] = 1
    model = feed(stored("constant_so_far", 3), X, y + 2, 100)
    assert (model.intercept_, model.coef_[0]) == pytest.approx((3, 2), abs=0.08)


@may_warn
def test_format_3_remembers_a_class_that_came_alone():
    """The stored stream had the rows of the lower class twice over."""
    X, y = rows(1000)
    model = stored("one_class_so_far", 3)
    for _ in range(2):
        model.partial_fit(X[y > 3], np.ones(np.sum(y > 3), bool))
    assert model.score(X, y > 3) > SparseClassifier(3).fit(X, y > 3).score(X, y > 3) - 0.02


def test_format_3_holds_paths_and_survival_curves():
    X, y = rows(1000)
    tuned, cox = stored("validated", 3), stored("cox", 3)
    np.testing.assert_allclose(tuned.coef_path_, clone(tuned).fit(X, y).coef_path_, atol=0.02)
    expected = clone(cox).fit(X[:200], np.exp(-y[:200])).predict_survival_function(X[:5])
    np.testing.assert_allclose(cox.predict_survival_function(X[:5]), expected, atol=1e-8)
    assert "x17" in tuned.summary() and "x17" in cox.summary()


if __name__ == "__main__":
    buffer.BUFFER_ROWS, block.NARROW = BUFFER, 0
    for name, model in stored_models().items():
        (FIXTURES / f"{name}_{_pickles.FORMAT}.pickle").write_bytes(pickle.dumps(model, protocol=5))
