"""Standard errors where the sandwich alone would mislead, and what weights do to them."""

import numpy as np
import pytest
from scipy import stats

from sdgrad.estimators import SparseClassifier, SparseCox, SparseRegressor


def keeping_all(X, kind=SparseRegressor, **options):
    return kind(0, always_keep=np.arange(X.shape[1]), **options)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("members", [3, 15])
@pytest.mark.parametrize("kind", ["logistic", "poisson", "cox"])
def test_a_group_without_events_by_chance_is_not_significant(kind, members, method):
    """With a rate of 0.1, fifteen rows have no event one time in five."""
    random = np.random.default_rng(members)
    X = np.column_stack([np.arange(600) < members, random.normal(size=600)])
    y = (random.random(600) < 0.1) & (X[:, 0] == 0)
    if kind == "cox":
        model = keeping_all(X, SparseCox).fit(X, np.column_stack([y, 1 + random.random(600) - y]))
    elif kind == "poisson":
        model = getattr(keeping_all(X, loss=kind), method)(X, y)
    else:
        classes = [[False, True]] * (method == "partial_fit")
        model = getattr(keeping_all(X, SparseClassifier), method)(X, y, *classes)
    assert -1.96 < (model.coef_ / model.standard_errors_).flat[0] < 0
    assert "prior" in model.summary()


def test_a_fit_without_the_prior_does_not_mention_it():
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 2))
    y = X[:, 0] > random.logistic(size=60)
    assert "prior" not in keeping_all(X, SparseClassifier).fit(X, y).summary()


@pytest.mark.parametrize("loss", ["squared", "poisson", "quantile"])
def test_a_full_set_of_dummies_has_no_standard_errors_and_spoils_no_other(loss):
    random = np.random.default_rng(0)
    X = np.column_stack([np.eye(3)[random.integers(3, size=300)], random.normal(size=300)])
    y = np.exp(X @ [0, 0.5, 1, 0.3] + random.normal(size=300) / 3)
    model = keeping_all(X, loss=loss).fit(X, y)
    assert np.isnan(model.standard_errors_[:3]).all() and "not identified" in model.summary()
    (line,) = (line for line in model.summary().splitlines() if line.startswith("intercept"))
    assert line.split()[2] == "-"
    reduced = keeping_all(X[:, 1:], loss=loss).fit(X[:, 1:], y)
    assert model.standard_errors_[3] == pytest.approx(reduced.standard_errors_[2], rel=0.1)


@pytest.mark.parametrize("quantile", [0.05, 0.99])
@pytest.mark.slow
def test_intervals_of_an_extreme_quantile_cover(quantile):
    covered = []
    for seed in range(5000, 5100):
        random = np.random.default_rng(seed)
        X = random.normal(size=(600, 3))
        model = keeping_all(X, loss="quantile", quantile=quantile)
        model.fit(X, X[:, 0] + random.normal(size=600))
        covered += list(abs(model.coef_ - [1, 0, 0]) < 1.96 * model.standard_errors_)
    assert 0.91 < np.mean(covered) < 0.99


def test_the_standard_error_of_a_median_is_the_textbook_one():
    X = np.random.default_rng(0).normal(size=(20_000, 2))
    model = keeping_all(X[:, :1], loss="quantile").fit(X[:, :1], X.sum(axis=1))
    expected = 0.5 / stats.norm.pdf(0) / np.sqrt(20_000)
    assert model.standard_errors_[0] == pytest.approx(expected, rel=0.1)


def test_a_quantile_beyond_the_rows_has_no_standard_errors():
    X = np.random.default_rng(0).normal(size=(100, 3))
    model = keeping_all(X[:, :2], loss="quantile", quantile=0.99).fit(X[:, :2], X.sum(axis=1))
    assert np.isnan(model.standard_errors_).all() and "beyond this quantile" in model.summary()


@pytest.mark.slow
def test_precision_weights_keep_no_more_false_features_than_equal_ones():
    false = 0
    for seed in range(40):
        random = np.random.default_rng(seed)
        X, weights = random.normal(size=(200, 50)), random.lognormal(0, 2, 200)
        y = X[:, :3].sum(axis=1) + random.normal(size=200) / np.sqrt(weights)
        false += SparseRegressor().fit(X, y, weights).support_.max() > 2
    assert false <= 3


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_whole_weights_warn_whenever_they_change_the_standard_errors(method):
    X = np.random.default_rng(0).normal(size=(100, 3))
    learn = lambda weights: getattr(SparseRegressor(1), method)(X[:, :2], X @ [3, 0, 1], weights)  # noqa: E731
    plain = learn(np.arange(100) > 0).standard_errors_[0]
    with pytest.warns(UserWarning, match="about 10 times smaller"):
        model = learn(np.full(100, 100))
    assert model.standard_errors_[0] == pytest.approx(plain / 10, rel=0.05)
    model = learn(np.full(100, 2))  # as small as a bootstrap's counts, so fitting is silent
    for read in (model.summary, lambda: model.standard_errors_):
        with pytest.warns(UserWarning, match="repeated rows"):
            read()
