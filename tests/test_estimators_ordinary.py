"""Ordinary data on which a careless fit goes quietly wrong."""

import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression

from sdgrad.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseCox,
    SparseRegressor,
    SparseRegressorCV,
)
from sdgrad.estimators._design import design

ROWS, SUPPORT = 400, [0, 1, 2]


def features(columns=60, seed=3):
    random = np.random.default_rng(seed)
    X = random.normal(size=(ROWS, columns))
    return X, X[:, SUPPORT] @ [1.0, -0.8, 0.7], random


@pytest.mark.parametrize(
    ("precise", "noise", "loss"),
    [(1, 1e-3, "squared"), (3, 0.1, "squared"), (20, 0.01, "squared")]
    + [(3, 1e-3, loss) for loss in ("huber", "quantile")],
)
def test_a_few_precise_rows_hide_no_feature(precise, noise, loss):
    X, signal, random = features()
    spread = 1.3 * np.where(np.arange(ROWS) < precise, noise, 1)
    model = SparseRegressor(loss=loss).fit(
        X, signal + spread * random.normal(size=ROWS), spread**-2
    )
    assert list(model.support_) == SUPPORT


@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier])
def test_whole_weights_warn_and_the_remedy_works(kind):
    X, signal, random = features()
    y, weights = 2 * signal + random.logistic(size=ROWS), random.integers(100, 900, ROWS)
    y = y > 0 if kind is SparseClassifier else y
    with pytest.warns(UserWarning, match=r"repeated rows.*sample_weight / sample_weight.sum\(\)"):
        kind().fit(X, y, weights)
    assert list(kind().fit(X, y, weights / weights.sum()).support_) == SUPPORT


def test_whole_weights_warn_in_a_stream_of_small_chunks():
    X, signal, random = features()
    y, weights = signal + random.normal(size=ROWS), random.integers(100, 900, ROWS)
    model = SparseRegressor()
    with pytest.warns(UserWarning, match="repeated rows"):
        for start in range(0, 80, 10):
            model.partial_fit(*(part[start : start + 10] for part in (X, y, weights)))


@pytest.mark.parametrize("n_nonzero", [3, "auto"])
@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier])
@pytest.mark.parametrize("minutes", [1, 60])
def test_start_and_end_times_among_many_columns(minutes, kind, n_nonzero):
    X, _, random = features(500)
    duration = random.exponential(1, ROWS)
    X[:, 0] = 1.6e9 + random.uniform(0, 3e7, ROWS)
    X[:, 1] = X[:, 0] + 60 * minutes * duration
    y = duration + X[:, 2] / 2 + random.normal(size=ROWS) / 5
    model = kind(n_nonzero).fit(X, y > 1 if kind is SparseClassifier else y)
    assert list(model.support_) == SUPPORT
    if kind is SparseRegressor:
        exact = LinearRegression().fit(np.column_stack([duration, X[:, 2], X[:, 0] / 1e7]), y)
        assert model.coef_[1] * 60 * minutes == pytest.approx(exact.coef_[0], rel=1e-6)


@pytest.mark.parametrize(
    "model",
    [SparseRegressor(3), SparseRegressor(), SparseRegressorCV(4), SparseClassifierCV(4)],
    ids=repr,
)
def test_start_and_end_times_in_large_data_and_in_cross_validation(model, monkeypatch):
    monkeypatch.setattr(design, "SMALL", 0)
    X, _, random = features(1000)
    duration = random.exponential(1, ROWS)
    X[:, 0] = 1.6e9 + random.uniform(0, 3e7, ROWS)
    X[:, 1] = X[:, 0] + 600 * duration
    y = duration + X[:, 2] / 2 + random.normal(size=ROWS) / 5
    y = y > 1 if isinstance(model, SparseClassifierCV) else y
    assert model.fit(X, y).score(X, y) > 0.88 and list(model.support_[:3]) == SUPPORT
    assert model.n_nonzero_ <= 4 and model.n_nonzero_ in getattr(model, "sizes_", [3])


@pytest.mark.parametrize("n_nonzero", [4, "auto"])
def test_a_strong_pair_of_twins_does_not_hide_a_weak_one(n_nonzero):
    X, _, random = features(400)
    gaps = X[:, [1, 3]].copy()
    X[:, [1, 3]] = X[:, [0, 2]] + 1e-4 * gaps
    y = gaps @ [30, 1] + random.normal(size=ROWS)
    assert list(SparseRegressor(n_nonzero).fit(X, y).support_) == [0, 1, 2, 3]


@pytest.mark.parametrize("n_nonzero", [3, "auto"])
@pytest.mark.parametrize("kind", [SparseClassifier, SparseCox])
def test_a_prior_does_not_hide_a_small_difference_of_totals(kind, n_nonzero):
    X, _, random = features(12)
    balance = random.normal(size=ROWS)
    X[:, 1:3] *= 300
    X[:, 0] = X[:, 1] + X[:, 2] + balance
    y = random.exponential(np.exp(2 * balance))
    assert list(kind(n_nonzero).fit(X, y if kind is SparseCox else y > 1).support_) == SUPPORT


@pytest.mark.parametrize("columns", [30, 60, 90, 120])
def test_a_given_size_finds_a_small_difference_of_totals_as_auto_does(columns):
    X, _, random = features(columns, seed=columns)
    balance = random.normal(size=ROWS)
    X[:, 1:4] *= 300
    X[:, 0] = X[:, 1:4].sum(axis=1) + balance
    y = balance + 0.3 * random.normal(size=ROWS)
    for n_nonzero in (4, "auto"):
        assert list(SparseRegressor(n_nonzero).fit(X, y).support_) == [0, 1, 2, 3]


@pytest.mark.parametrize("tie", [lambda y: np.round(y / 4), lambda y: np.maximum(y - 1.2, 0)])
def test_huber_with_mostly_tied_targets(tie):
    X, signal, random = features()
    y = tie(signal + 0.2 * random.normal(size=ROWS))
    robust, plain = SparseRegressor(loss="huber").fit(X, y), SparseRegressor(3).fit(X, y)
    assert list(robust.support_) == SUPPORT
    np.testing.assert_allclose(robust.coef_, plain.coef_, rtol=0.55)


@pytest.mark.parametrize("loss", ["squared", "huber", "quantile"])
def test_outliers_make_no_case_for_a_rare_feature(loss):
    X, signal, random = features(300)
    X[:, 3:] = random.random((ROWS, 297)) < 0.004
    y = 3 * signal + random.lognormal(0, 1.2, ROWS)
    assert list(SparseRegressor(loss=loss).fit(X, y).support_) == SUPPORT


def test_tiny_amounts_make_no_case_for_a_rare_feature():
    X, signal, random = features(300)
    X[:, 3:] = random.random((ROWS, 297)) < 0.004
    y = np.exp(signal) * random.exponential(size=ROWS) ** 2
    assert list(SparseRegressor(loss="gamma").fit(X, y).support_) == SUPPORT


def test_cross_validation_keeps_one_of_duplicate_columns():
    X, signal, _ = features(9)
    X[:, 3:] = np.hstack([X[:, :3], 32 - 1.8 * X[:, :3]])
    assert list(SparseClassifierCV(shrinkages=[0.1]).fit(X, signal > 0).support_) == SUPPORT


def test_a_rounded_copy_does_not_lift_the_prior_on_a_separating_feature():
    X, _, _ = features(10)
    alone = SparseClassifier().fit(X, X[:, 2] > 0).coef_.max()
    X[:, 7] = X[:, 2].round(5)
    assert SparseClassifier().fit(X, X[:, 2] > 0).coef_.max() == pytest.approx(alone, rel=1e-3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("copy", [lambda x: x, lambda x: 32 - 1.8 * x])
@pytest.mark.parametrize("kind", [SparseClassifier, SparseCox])
def test_one_of_two_duplicate_columns_is_kept(kind, copy, form):
    X, _, _ = features(10)
    X[:, 7] = copy(X[:, 2])
    y = X[:, 2] > 0 if kind is SparseClassifier else np.exp(X[:, 2])
    assert np.isin([2, 7], kind(2).fit(form(X), y).support_).sum() == 1


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson", "gamma", "quantile"])
def test_a_constant_target_gets_no_support(loss):
    X, _, _ = features()
    model = SparseRegressor(3, loss=loss).fit(X, np.resize([0.3, 0.1 + 0.2], ROWS))
    assert model.n_nonzero_ == 0
    np.testing.assert_allclose(model.predict(X), 0.3)


@pytest.mark.parametrize(("mean", "unit"), [(1e14, 1), (0, 1e250), (0, 1e-250)])
def test_a_target_of_any_magnitude(mean, unit):
    X, signal, random = features()
    y = signal + 0.3 * random.normal(size=ROWS)
    model = SparseRegressor().fit(X, mean + unit * y)
    np.testing.assert_allclose(model.coef_ / unit, SparseRegressor().fit(X, y).coef_, atol=0.002)
    assert model.score(X, mean + unit * y) > 0.9
    assert SparseRegressorCV(3, cv=2).fit(X, mean + unit * y).n_nonzero_ == 3


DAYS = pd.Series(pd.date_range("2024-01-01", periods=ROWS))


@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict"])
@pytest.mark.parametrize(
    ("column", "remedy"),
    [
        (["a", "b"] * 200, "get_dummies"),
        (pd.Categorical(["a", "b"] * 200), "get_dummies"),
        (pd.Categorical([1, 2, 3, 4] * 100), "get_dummies"),
        (DAYS, "days since"),
        (DAYS.mask(DAYS.index == 5), "row 5. Fill it in"),
        ([np.inf] + [1.0] * 399, "Fill in"),
        (pd.array([None] + [1] * 399, "Int64"), "Fill in"),
        (np.full(ROWS, 1j), "real and imaginary"),
    ],
    ids=[
        "text",
        "categories",
        "numbered",
        "dates",
        "missing date",
        "infinity",
        "missing integer",
        "complex",
    ],
)
def test_a_refused_frame_names_the_column_and_the_remedy(column, remedy, method):
    X, y, _ = features(5)
    frame = pd.DataFrame(X).add_prefix("x")
    model = SparseRegressor(1).fit(frame, y)
    with pytest.raises(ValueError, match=f"'x3'.*{remedy}"):
        getattr(model, method)(frame.assign(x3=column), *[y] * (method != "predict"))


def test_a_missing_date_is_refused_where_dates_are_read_as_numbers():
    days, y = DAYS.to_numpy(copy=True)[:, None], np.arange(ROWS)
    assert SparseRegressor().fit(days, y).score(days, y) > 0.999
    days[7] = "NaT"
    for X in (days, pd.DataFrame(days), pd.DataFrame(days).astype("category"), list(days)):
        with pytest.raises(ValueError, match=r"missing date.*row 7"):
            SparseRegressor().fit(X, y)
    with pytest.raises(ValueError, match=r"offset has a missing date.*row 7"):
        SparseRegressor().fit(y[:, None], y, offset=days - days[0])


def test_dates_are_predicted_in_the_unit_in_which_they_were_fitted():
    days, y = DAYS.to_numpy()[:, None], np.arange(ROWS)
    assert SparseRegressor().fit(days.astype("M8[ns]"), y).score(days.astype("M8[s]"), y) > 0.999


def test_masked_entries_and_columns_labelled_by_numbers_are_named():
    X, y, _ = features(3)
    X[9, 1] = np.nan
    with pytest.raises(ValueError, match="masked entry in row 9"):
        SparseRegressor().fit(np.ma.array(np.nan_to_num(X), mask=np.isnan(X)), y)
    with pytest.raises(ValueError, match="column 2020"):
        SparseRegressor().fit(pd.DataFrame(X, columns=[2010, 2020, 2030]), y)


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA])
@pytest.mark.parametrize("label", [1, "a"])
def test_a_missing_group_label_is_refused(label, missing):
    X, y, _ = features(3)
    with pytest.raises(ValueError, match="missing label for feature 1"):
        SparseRegressor(groups=[label, missing, missing]).fit(X, y)


@pytest.mark.parametrize("loss", ["poisson", "gamma"])
def test_large_means_without_an_intercept(loss):
    random = np.random.default_rng(0)
    group = random.integers(3, size=ROWS)
    y = random.poisson(np.array([900, 4e4, 30])[group])
    model = SparseRegressor(3, loss=loss, fit_intercept=False).fit(np.eye(3)[group], y)
    np.testing.assert_allclose(np.exp(model.coef_), np.bincount(group, y) / np.bincount(group))


def test_groups_with_more_columns_than_there_are_rows():
    for seed in range(20):
        random = np.random.default_rng(seed)
        X, y = random.poisson(0.6, (4, 24)), random.normal(size=4)
        assert SparseRegressor(2, groups=np.arange(24) // 3).fit(X, y).score(X, y) > 0.999


@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifierCV, SparseCox])
def test_the_source_of_a_class_can_be_shown(kind):
    assert inspect.getsource(kind).startswith(f"class {kind.__name__}(")
