"""Counts, quantiles, many targets, survival, constraints and error bars, against exact fits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats
from sklearn import datasets, linear_model
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import cross_val_score

from sdgrad.estimators import SparseClassifier, SparseCox, SparseRegressor

SUPPORT, VALUES = [2, 5, 11], np.array([0.8, -0.6, 0.5])
NEWTON = {"alpha": 0, "solver": "newton-cholesky", "tol": 1e-12}


def features(rows=500, columns=200, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, columns))
    return X, X[:, SUPPORT] @ VALUES, random


def survival(rows=300, columns=200, grain=0.1):
    X, risk, random = features(rows, columns)
    life, limit = random.exponential(np.exp(-risk)), random.exponential(2, rows)
    times = np.ceil(np.minimum(life, limit) / grain) * grain
    return X, np.rec.fromarrays([life < limit, times], names="event,time")


@pytest.mark.parametrize("n_nonzero", [3, "auto"])
@pytest.mark.parametrize("loss", ["poisson", "gamma"])
def test_counts_and_amounts_over_an_exposure(loss, n_nonzero):
    X, signal, random = features(seed=1)
    X, exposure = 10 * X + 50, random.uniform(0.1, 30, 500)
    mean = exposure * np.exp(signal)
    y = random.poisson(mean) if loss == "poisson" else random.gamma(2, mean / 2)
    model = SparseRegressor(n_nonzero, loss=loss).fit(X, y, offset=np.log(exposure))
    assert list(model.support_) == SUPPORT
    kind = linear_model.PoissonRegressor if loss == "poisson" else linear_model.GammaRegressor
    exact = kind(**NEWTON).fit(X[:, SUPPORT], y / exposure, exposure ** (loss == "poisson"))
    np.testing.assert_allclose(model.coef_[SUPPORT], exact.coef_, rtol=1e-7)
    expected = exposure * exact.predict(X[:, SUPPORT])
    np.testing.assert_allclose(model.predict(X, offset=np.log(exposure)), expected, rtol=1e-7)
    assert model.score(X, y, offset=np.log(exposure)) > model.score(X, y) + 0.3


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_overdispersed_rates_in_any_unit(unit):
    X, signal, random = features(1000)
    y = random.poisson(20 * np.exp(signal) * random.gamma(2, 0.5, 1000))
    assert list(SparseRegressor(loss="poisson").fit(X, unit * y).support_) == SUPPORT


def test_a_feature_with_only_zero_counts_stays_finite():
    X, signal, random = features(columns=20)
    X[:, 0] = np.arange(500) < 40
    y = random.poisson(3 * np.exp(signal)) * (X[:, 0] == 0)
    assert -10 < SparseRegressor(loss="poisson").fit(X, y).coef_[0] < -2


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_quantiles(level):
    X, signal, random = features(800)
    y, weights = 100 + signal + 0.3 * random.standard_t(2, 800), random.uniform(1, 2, 800)
    model = SparseRegressor(loss="quantile", quantile=level).fit(X, y, weights)
    assert list(model.support_) == SUPPORT
    exact = linear_model.QuantileRegressor(quantile=level, alpha=0).fit(X[:, SUPPORT], y, weights)
    np.testing.assert_allclose(model.coef_[SUPPORT], exact.coef_, atol=1e-7)
    np.testing.assert_allclose(model.intercept_, exact.intercept_, atol=1e-7)


def test_a_quantile_of_counts_that_is_zero_everywhere_has_no_support():
    X, signal, random = features(columns=20)
    model = SparseRegressor(3, loss="quantile", quantile=0.1).fit(
        X, random.poisson(np.exp(signal - 1))
    )
    assert model.n_nonzero_ == 0 and model.intercept_ == pytest.approx(0, abs=1e-12)


def test_huber_solves_the_equations_of_his_second_proposal():
    X, signal, random = features()
    y = 5 + signal + 0.3 * random.standard_t(2, 500)
    model = SparseRegressor(loss="huber").fit(X, y)
    assert list(model.support_) == SUPPORT
    Z = np.column_stack([X[:, SUPPORT], np.ones(500)])
    usual = stats.norm.expect(lambda z: min(z**2, 1.345**2))
    coef, scale = np.zeros(4), 1.0
    for _ in range(200):  # reweighted least squares; the scale allows for four coefficients
        residuals = y - Z @ coef
        weights = np.minimum(1, 1.345 * scale / np.abs(residuals))
        coef = np.linalg.solve(Z.T * weights @ Z, Z.T * weights @ y)
        plain = optimize.brentq(
            lambda s, r: np.minimum((r / s) ** 2, 1.345**2).mean() - usual, 0.01, 100, residuals
        )
        scale = plain / np.sqrt(1 - 4 / 500)
    np.testing.assert_allclose([*model.coef_[SUPPORT], model.intercept_], coef, atol=1e-6)


def test_a_quantile_sees_a_feature_that_moves_only_the_spread():
    X, _, random = features(2000, 50)
    X[:, 7] = random.uniform(0, 3, 2000)
    y = X[:, 2] + X[:, 7] * random.normal(size=2000)
    model = SparseRegressor(loss="quantile", quantile=0.9).fit(X, y)
    assert list(model.support_) == [2, 7] and model.coef_[7] == pytest.approx(1.28, abs=0.15)


@pytest.mark.parametrize("n_nonzero", [3, "auto"])
def test_targets_in_any_units_share_a_support(n_nonzero):
    X, _, random = features()
    # Each target needs one feature, and they share most of their noise.
    noise = random.normal(size=(500, 1)) + 0.3 * random.normal(size=(500, 6))
    Y = (X[:, SUPPORT * 2] + noise) * np.logspace(-6, 6, 6)
    model = SparseRegressor(n_nonzero).fit(X, Y)
    assert list(model.support_) == SUPPORT and model.predict(X).shape == Y.shape
    exact = linear_model.LinearRegression().fit(X[:, SUPPORT], Y)
    np.testing.assert_allclose(model.coef_[:, SUPPORT], exact.coef_, rtol=1e-8)
    np.testing.assert_allclose(model.intercept_, exact.intercept_, rtol=1e-8)


@pytest.mark.parametrize("loss", ["huber", "poisson", "gamma", "quantile"])
def test_each_of_many_targets_gets_its_own_fit(loss):
    X, signal, random = features(columns=40)
    Y = random.gamma(5, np.exp(np.outer(signal, [0.5, -0.4])))
    model = SparseRegressor(3, loss=loss).fit(X, Y)
    for coef, errors, y in zip(model.coef_, model.standard_errors_, Y.T, strict=True):
        alone = clone(model).fit(X[:, SUPPORT], y)
        np.testing.assert_allclose(coef[SUPPORT], alone.coef_, atol=1e-6)
        np.testing.assert_allclose(errors[SUPPORT], alone.standard_errors_, rtol=1e-4)


def efron(coef, X, y, weights):
    """The partial likelihood's negative logarithm, term by term as in Therneau and Grambsch."""
    dead = y["event"] & (y["time"] == y["time"][y["event"], None])
    rank = np.tril(dead[:, y["event"]], -1).sum(axis=1) / dead.sum(axis=1)
    shares = (y["time"] >= y["time"][y["event"], None]) - rank[:, None] * dead
    sums = shares @ (weights * jnp.exp(X @ coef))
    return (dead @ weights / dead.sum(axis=1)) @ jnp.log(sums) - (weights * y["event"]) @ X @ coef


@pytest.mark.parametrize("grain", [1e-9, 0.5], ids=["distinct", "tied"])
@pytest.mark.usefixtures("x64", "quick_compile")
def test_cox_maximises_efrons_likelihood(grain):
    X, y = survival(grain=grain)
    model = SparseCox().fit(X + 100, y)
    assert list(model.support_) == SUPPORT

    def derivatives(coef, weights):
        gradient = jax.grad(lambda coef, weights: efron(coef, X[:, SUPPORT], y, weights))
        return gradient(coef, weights), jax.jacrev(gradient, argnums=(0, 1))(coef, weights)

    gradient, (hessian, by_row) = jax.jit(derivatives)(model.coef_[SUPPORT], np.ones(300))
    np.testing.assert_allclose(np.linalg.solve(hessian, gradient), 0, atol=1e-8)
    influence = np.linalg.solve(hessian, by_row)
    errors = np.linalg.norm(influence, axis=1)
    np.testing.assert_allclose(model.standard_errors_[SUPPORT], errors, rtol=1e-6)


def test_cox_weights_count_repeats_and_outcomes_come_in_any_form():
    X, y = survival(columns=20)
    counts = np.random.default_rng(0).integers(3, size=300)
    weighted = SparseCox(3).fit(sparse.csr_array(X), pd.DataFrame(y), counts)
    pairs = np.column_stack([y.event, y.time]).repeat(counts, axis=0)
    repeated = SparseCox(3).fit(X.repeat(counts, axis=0), pairs)
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=1e-9)
    with pytest.warns(UserWarning, match="repeated rows"):
        np.testing.assert_allclose(weighted.standard_errors_, repeated.standard_errors_, atol=1e-9)
    curves = [model.predict_survival_function(X[:5]) for model in (weighted, repeated)]
    np.testing.assert_allclose(*curves, atol=1e-9)
    assert cross_val_score(SparseCox(3), X, y).mean() > 0.7


def test_concordance_counts_every_comparable_pair():
    X, y = survival(101, 20, grain=0.5)
    model, X = SparseCox(2).fit(X, y), X.round()
    weights, risk = np.random.default_rng(0).random(101), model.predict(X)
    later = (y.time > y.time[:, None]) | ((y.time == y.time[:, None]) & ~y.event)
    pairs = y.event[:, None] * later * np.outer(weights, weights)
    expected = np.average((np.sign(risk[:, None] - risk) + 1) / 2, weights=pairs)
    assert model.score(X, y, weights) == pytest.approx(expected)


def test_survival_curves():
    X, y = survival(4000, 20, grain=1e-9)
    model, times = SparseCox(3).fit(X + 1000, y), np.array([0, 0.2, 1, 2])
    truth = np.exp(-np.outer(np.exp(X[:9, SUPPORT] @ VALUES), times))
    curves = model.predict_survival_function(X[:9] + 1000, times)
    np.testing.assert_allclose(curves, truth, atol=0.04)
    odds, first = np.exp(X @ model.coef_), model.event_times_[:3]
    breslow = np.cumsum([1 / odds[y.time >= time].sum() for time in first])
    hazards = model.predict_cumulative_hazard_function(X[:1] + 1000)
    np.testing.assert_allclose(hazards[0, :3], odds[0] * breslow, rtol=1e-9)


def test_a_feature_that_orders_the_events_stays_finite():
    X, _, _ = features(100, 20)
    model = SparseCox().fit(X, np.exp(-X[:, 3]))
    assert list(model.support_) == [3] and model.score(X, np.exp(-X[:, 3])) == 1


@pytest.mark.parametrize("n_nonzero", [2, "auto"])
@pytest.mark.parametrize("kept", [[0, 5], ["x5", "x0"], np.isin(np.arange(20), [0, 5])])
@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier, SparseCox])
def test_kept_features_stay_and_are_not_counted(kind, kept, n_nonzero):
    X, signal, random = features(columns=20)
    y = signal + 0.3 * random.normal(size=500)
    y = {SparseRegressor: y, SparseClassifier: y > 0, SparseCox: np.exp(-y)}[kind]
    model = kind(n_nonzero, always_keep=kept).fit(pd.DataFrame(X).add_prefix("x"), y)
    assert list(model.support_) == [0, *SUPPORT] and model.n_nonzero_ == 2
    exact = kind(4).fit(X[:, model.support_], y)
    np.testing.assert_allclose(model.coef_[..., model.support_], exact.coef_, atol=1e-7)


@pytest.mark.parametrize("n_nonzero", [0, "auto"])
def test_kept_features_may_be_all_that_is_needed(n_nonzero):
    X, signal, random = features()
    model = SparseRegressor(n_nonzero, always_keep=[2, 5, 10], groups=np.arange(200) // 2)
    model.fit(X, signal + random.normal(size=500))
    assert list(model.support_) == [2, 3, 4, 5, 10, 11] and model.n_nonzero_ == 0


@pytest.mark.parametrize("size", [1, 2, 3, 5, 10])
def test_positive_finds_the_best_non_negative_subset(size):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    model = SparseRegressor(size, positive=True).fit(X, y)
    X, y = X - X.mean(axis=0), y - y.mean()
    subsets = map(list, itertools.combinations(range(10), size))
    best = min(subsets, key=lambda subset: optimize.nnls(X[:, subset], y)[1])
    expected = np.zeros(10)
    expected[best] = optimize.nnls(X[:, best], y)[0]
    np.testing.assert_allclose(model.coef_, expected, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"always_keep": [5]}, {"groups": np.arange(24) // 6}])
@pytest.mark.parametrize("loss", ["squared", "poisson", "quantile", "logistic"])
def test_positive_holds_a_negative_effect_at_zero(loss, options):
    X, signal, random = features(1000, 24)
    y = random.poisson(2 * np.exp(signal))
    model, y = (
        (SparseClassifier(), y > 1) if loss == "logistic" else (SparseRegressor(loss=loss), y)
    )
    model.set_params(positive=True, **options).fit(X, y)
    assert model.coef_.min() == 0 and {2, 11} <= set(model.support_) and 5 not in model.support_
    free = clone(model).set_params(
        n_nonzero=model.support_.size, positive=False, always_keep=None, groups=None
    )
    free.fit(X[:, model.support_], y)
    np.testing.assert_allclose(model.coef_[..., model.support_], free.coef_, atol=1e-6)


@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic"])
def test_standard_errors_are_the_sandwich(loss):
    X, signal, random = features(2000, 30)
    y = random.poisson(np.exp(signal) * random.gamma(2, 0.5, 2000))
    weights = random.uniform(1, 3, 2000)
    model, y = (
        (SparseClassifier(3), y > 0) if loss == "logistic" else (SparseRegressor(3, loss=loss), y)
    )
    model.fit(X + 7, y, weights)
    mean = model.predict_proba(X + 7)[:, 1] if loss == "logistic" else model.predict(X + 7)
    bend = {"squared": 1, "poisson": mean, "logistic": mean * (1 - mean)}[loss]
    Z = np.column_stack([X[:, SUPPORT] + 7, np.ones(2000)])
    influence = np.linalg.solve(Z.T * weights * bend @ Z, Z.T * weights * (y - mean))
    expected = np.linalg.norm(influence, axis=1)
    assert model.standard_errors_.shape == model.coef_.shape
    assert np.count_nonzero(model.standard_errors_) == 3
    np.testing.assert_allclose(model.standard_errors_.ravel()[SUPPORT], expected[:3], rtol=0.03)
    (line,) = (line for line in model.summary().splitlines() if line.startswith("intercept"))
    assert float(line.split()[2]) == pytest.approx(expected[3], rel=0.03)


@pytest.mark.parametrize("loss", ["huber", "quantile", "gamma", "classes"])
def test_standard_errors_match_the_spread_of_the_estimates(loss):
    scores = []
    for seed in range(40):
        X, signal, random = features(400, 12, seed)
        X, truth = X[:, SUPPORT], VALUES
        model, y = SparseRegressor(3, loss=loss), signal + random.standard_t(3, 400)
        if loss == "gamma":
            y = random.gamma(2, np.exp(signal))
        elif loss == "classes":
            y = (np.outer(signal, [1, 0, -1]) + random.gumbel(size=(400, 3))).argmax(axis=1)
            model, truth = SparseClassifier(3), np.outer([1, 0, -1], VALUES)
        scores.append((model.fit(X, y).coef_ - truth) / model.standard_errors_)
    assert 0.8 < np.std(scores) < 1.2


def test_a_feature_in_one_row_is_as_uncertain_as_the_noise():
    X, signal, random = features(columns=20)
    X[:, 0] = np.arange(500) == 9
    model = SparseRegressor(3, always_keep=[0]).fit(X, signal + random.normal(size=500))
    assert model.standard_errors_[0] == pytest.approx(1, rel=0.1)


def test_the_summary_names_features_and_its_condition():
    X, y = datasets.load_wine(return_X_y=True, as_frame=True)
    model = SparseClassifier(2).fit(X, y)
    text = model.summary()
    assert "conditional on the support" in text and repr(text) == text
    for feature in model.support_:
        rows = [line.split() for line in text.splitlines() if line.startswith(X.columns[feature])]
        np.testing.assert_allclose([float(row[1]) for row in rows], model.coef_[:, feature], 1e-4)


def test_a_selector_keeps_exactly_the_support_whatever_the_units():
    X, signal, _ = features()
    X[:, 2] *= 1e12
    selector = SelectFromModel(SparseRegressor(), threshold=1e-300).fit(X, signal)
    assert list(selector.get_support(indices=True)) == SUPPORT


ONES = np.ones(500)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (SparseRegressor(loss="poisson"), {"y": np.arange(500) - 1}, "negative in row 0"),
        (SparseRegressor(loss="gamma"), {"y": np.arange(500)}, "zero or negative in row 0"),
        (SparseRegressor(loss="quantile", quantile=1), {}, "strictly between"),
        (SparseRegressor(loss="poisson", activation=np.tanh), {}, "activation needs"),
        (SparseRegressor(), {"offset": ONES[1:]}, r"offset has shape \(499,\).*500 rows"),
        (SparseRegressor(), {"offset": -np.inf * ONES}, "exposure of zero"),
        (SparseRegressor(always_keep=[200]), {}, "always_keep holds 200"),
        (SparseRegressor(always_keep=["age"]), {}, "'age', but X has no column names"),
        (SparseRegressor(always_keep=[True, False]), {}, "mask of 2"),
        (SparseRegressor(200, always_keep=[0]), {}, "not counting those in always_keep"),
        (SparseRegressor(positive="yes"), {}, "positive must be"),
        (SparseClassifier(positive=True), {"y": np.arange(500) % 3}, "needs two classes"),
        (SparseClassifier(positive=np.True_), {"y": np.arange(500) % 3}, "needs two classes"),
        (SparseCox(), {"y": np.column_stack([0 * ONES, ONES])}, "no events"),
        (SparseCox(), {"y": np.column_stack([ONES, -ONES])}, "negative time"),
        (SparseCox(), {"y": np.column_stack([ONES, np.nan * ONES])}, "NaN"),
        (SparseCox(), {"y": np.rec.fromarrays([ONES, ONES > 0])}, "event first"),
        (SparseCox(), {"y": np.column_stack([2 * ONES, ONES])}, "event first"),
        (SparseCox(), {"y": ONES[1:]}, "inconsistent numbers"),
    ],
)
def test_refusals(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": features()[0], "y": ONES, **arguments})
    assert not [name for name in vars(model) if name.endswith("_")]
