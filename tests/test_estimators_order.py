"""Streams in the order of the calendar, of a feature or of the target, against `fit`."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning

from sdgrad.estimators import SparseClassifier, SparseRegressor
from sdgrad.estimators._solvers.stream import block, buffer, replay
from sdgrad.estimators._solvers.task import Data

ROWS, PERIODS = 14_000, 7
DRAWS = {
    "squared": lambda signal, random: signal + random.normal(size=len(signal)),
    "huber": lambda signal, random: signal + random.standard_t(3, len(signal)),
    "quantile": lambda signal, random: signal + random.normal(size=len(signal)),
    "poisson": lambda signal, random: random.poisson(np.exp(signal)),
    "gamma": lambda signal, random: random.gamma(2, np.exp(signal)),
    "logistic": lambda signal, random: signal > random.logistic(size=len(signal)),
    "softmax": lambda signal, random: np.argmax(
        np.outer(signal, [1, 0, -1]) + random.gumbel(size=(len(signal), 3)), axis=1
    ),
}


@pytest.fixture(autouse=True)
def small_buffer(monkeypatch):
    monkeypatch.setattr(buffer, "BUFFER_ROWS", 1500)


def calendar(loss, effects=(0, 0.9, -0.8, 1.1, -1, 0.7, -1.2), seed=0, rows=ROWS):
    """A model that keeps every column, a feature and a dummy for each later period, and y."""
    random, period = np.random.default_rng(seed), np.arange(rows) * PERIODS // rows
    X = np.column_stack([random.normal(size=rows), np.eye(PERIODS)[period, 1:]])
    model = SparseClassifier() if loss in ("logistic", "softmax") else SparseRegressor(loss=loss)
    model.set_params(n_nonzero=0, always_keep=np.arange(PERIODS), random_state=0)
    return model, X, DRAWS[loss](X[:, 0] / 2 + np.take(effects, period), random)


def fed(model, X, y, chunk=500, weights=None, read=False):
    classes = {"classes": np.unique(y)} if is_classifier(model) else {}
    for start in range(0, len(y), chunk):
        part = slice(start, start + chunk)
        weight = None if weights is None else weights[part]
        model.partial_fit(X[part], y[part], sample_weight=weight, **classes)
        assert not read or model.coef_.size
    return model


def distance(model, exact):
    """The largest gap between two models' coefficients, in standard errors."""
    assert list(model.support_) == list(exact.support_)
    gaps = abs(model.coef_ - exact.coef_)[..., exact.support_]
    return (gaps / exact.standard_errors_[..., exact.support_]).max()


@pytest.mark.parametrize("loss", DRAWS)
@pytest.mark.parametrize("order", ["calendar", "feature"])
def test_a_stream_in_order_ends_where_fit_does(order, loss):
    model, X, y = calendar(loss)
    exact = clone(model).fit(X, y)
    rows = np.arange(ROWS) if order == "calendar" else X[:, 0].argsort()
    assert distance(fed(model, X[rows], y[rows]), exact) < (1e-6 if loss == "squared" else 0.6)
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.15)


@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic"])
def test_a_calendar_with_the_default_buffer_ends_where_fit_does(loss, monkeypatch):
    monkeypatch.undo()
    model, X, y = calendar(loss, rows=4 * buffer.BUFFER_ROWS)
    assert distance(fed(model, X, y, 2000), clone(model).fit(X, y)) < 1


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic"])
@pytest.mark.parametrize("n_nonzero", [PERIODS, "auto"])
def test_a_wide_stream_finds_the_periods(n_nonzero, loss, form, monkeypatch):
    monkeypatch.setattr(block, "NARROW", 0)
    model, X, y = calendar(loss)
    X = form(np.hstack([X, np.random.default_rng(1).random((ROWS, 30)) < 0.1]))
    model.set_params(n_nonzero=n_nonzero, always_keep=None)
    assert distance(fed(model, X, y), clone(model).fit(X, y)) < 1


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_period_that_is_over_may_prove_to_be_the_odd_one(form, monkeypatch):
    monkeypatch.setattr(block, "NARROW", 0)
    _, X, y = calendar("squared", effects=[0.15, *[0] * 6])
    X = form(np.column_stack([X, 1 - X[:, 1:].sum(axis=1)]))
    model = SparseRegressor(2, random_state=0)
    assert distance(fed(model, X, y), exact := clone(model).fit(X, y)) < 1
    assert list(exact.support_) == [0, PERIODS]


@pytest.mark.parametrize("loss", ["poisson", "gamma", "quantile", "logistic"])
def test_a_stream_sorted_by_target_warns(loss):
    model, X, y = calendar(loss)
    with pytest.warns(UserWarning, match="more than a standard error"):
        text = fed(model, X[y.argsort()], np.sort(y)).summary()
    assert "more than a standard error" in text
    assert distance(model, clone(model).fit(X, y)) < 20


def test_the_replay_buffer_corrects_a_model_that_is_wrong_about_the_seasons():
    model, X, _ = calendar("logistic")
    slope = np.linspace(0.1, 1.3, ROWS)
    y = slope * X[:, 0] - 1 > np.random.default_rng(1).logistic(size=ROWS)
    assert distance(fed(model, X, y), clone(model).fit(X, y)) < 0.7


def days_within_months(seed=0):
    """Dummies for 8 months and for their 96 days, all of which matter, and a target."""
    random, day = np.random.default_rng(seed), np.arange(ROWS) * 96 // ROWS
    X = sparse.csr_array(np.hstack([np.eye(8)[day // 12, 1:], np.eye(96)[day]]))
    signal = random.normal(size=8)[day // 12] + random.standard_t(3, 96)[day] / 2
    return X, signal + random.normal(size=ROWS)


@pytest.mark.parametrize("seed", [3, 10, 12])
def test_a_day_that_is_tracked_late_is_known_to_lie_in_its_month(seed, monkeypatch):
    monkeypatch.setattr(block, "NARROW", 0)
    X, y = days_within_months(seed)
    model = fed(SparseRegressor(random_state=0), X, y)
    assert distance(model, SparseRegressor(0, always_keep=model.support_).fit(X, y)) < 1


def test_a_wide_stream_warns_if_its_sample_is_too_small_to_impute_the_past(monkeypatch):
    monkeypatch.setattr(block, "NARROW", 0)
    monkeypatch.setattr(buffer, "BUFFER_ROWS", 300)
    X, y = days_within_months(5)
    with pytest.warns(UserWarning, match="more than a standard error"):
        assert fed(SparseRegressor(20, random_state=0), X, y).score(X, y) > 0.3


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_a_rare_feature_ends_where_fit_does(loss):
    """A uniform sample of the past would hold two of each feature's 35 rows."""
    model, X, _ = calendar(loss)
    random = np.random.default_rng(1)
    X[:, 1:] = random.integers(400, size=(ROWS, 1)) == np.arange(PERIODS - 1)
    y = DRAWS[loss](X @ [0.5, 1, -1, 1, -1, 1, -1], random)
    assert distance(fed(model, X, y), clone(model).fit(X, y)) < 0.3


def test_the_replay_buffer_keeps_influential_rows_and_stands_for_the_others():
    values = np.arange(10_000.0)[:, None]
    rows = replay.Replay(Data(values, values, values[:, 0], values), np.ones(10_000), *[values] * 3)
    influence = np.where(values[:, 0] % 500 == 0, 1e4, 1.0)
    for capacity in (5000, 4500, 1000):
        influence_now = influence[rows.data.weights.astype(int)]
        rows = rows.thinned(capacity, influence_now, np.random.default_rng(capacity))
        assert rows.inclusion.size == pytest.approx(capacity, rel=0.05)
        assert np.sum(rows.inclusion[rows.data.weights % 500 == 0] == 1) == 20
        assert rows.data.weights @ (1 / rows.inclusion) == pytest.approx(values.sum(), rel=0.01)
        assert np.mean(rows.data.weights % 2) == pytest.approx(0.5, abs=0.06)


def test_a_last_period_is_in_the_answer_however_often_that_is_read():
    model, X, y = calendar("squared")
    X, y = X[:12_300], y[:12_300]
    exact, often = clone(model).fit(X, y), fed(clone(model), X, y, 100, read=True)
    assert distance(fed(model, X, y, 100), exact) < 1e-6
    assert often.coef_[-1] == pytest.approx(exact.coef_[-1], abs=0.15)
    for one in (model, often):  # reading changes nothing that is learnt
        fed(one, X[:3000], y[:3000])
    np.testing.assert_array_equal(often.coef_, model.coef_)


@pytest.mark.parametrize("first", [0.5, 1, 2])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_weights_are_repeats_only_if_every_chunk_has_whole_numbers(loss, first):
    model, X, y = calendar(loss)
    weights = np.repeat([first, 2, 1, 3, 0.5, 8, 8], ROWS // PERIODS)
    exact = clone(model).fit(X, y, weights)
    assert distance(fed(model, X, y, weights=weights), exact) < 0.3
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=0.05)


def test_a_later_block_reports_that_it_did_not_converge(monkeypatch):
    monkeypatch.setattr(block, "NARROW", 0)
    _, X, y = calendar("squared")
    model = fed(SparseRegressor(random_state=0), X[:2000], y[:2000])
    with pytest.warns(ConvergenceWarning, match="max_iter = 1 "):
        fed(model.set_params(max_iter=1), X[2000:], y[2000:])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_chunk_that_is_interrupted_leaves_nothing_behind(form, monkeypatch):
    model, X, y = calendar("squared")
    before, blocks = pickle.dumps(fed(model, form(X[:2000]), y[:2000])), []

    def interrupted(*arguments, make_room=buffer._make_room):
        blocks.append(make_room(*arguments))
        if len(blocks) == 2:
            raise KeyboardInterrupt
        return blocks[-1]

    monkeypatch.setattr(buffer, "_make_room", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(form(X), y)
    assert pickle.dumps(model) == before


def test_the_activation_may_not_change_in_mid_stream():
    _, X, y = calendar("squared")
    model = fed(SparseRegressor(activation=np.arcsinh), X[:100], y[:100])
    with warnings.catch_warnings(action="error"):
        model.set_params(activation=lambda x: np.arcsinh(x)).partial_fit(X[:100], y[:100])
    for other in (None, np.sinh):
        with pytest.raises(ValueError, match="activation changed"):
            model.set_params(activation=other).partial_fit(X[:100], y[:100])
