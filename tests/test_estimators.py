"""What `fit` finds, judged against independent solvers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.signal import lfilter
from sklearn import datasets
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from sdgrad.estimators import (
    SparseClassifier,
    SparseClassifierCV,
    SparseCox,
    SparseRegressor,
    SparseRegressorCV,
)
from sdgrad.estimators._design import columns as column_sets
from sdgrad.estimators._design import design as designs

DESIGNS = {
    "independent": lambda X, random: X,
    "chain": lambda X, random: lfilter([0.44], [1, -0.9], X, axis=1),
    "common": lambda X, random: 0.4 * X + random.normal(size=(len(X), 1)),
    "heavy": lambda X, random: random.standard_t(2.5, X.shape),
    "counts": lambda X, random: sparse.csr_array(random.poisson(0.1, X.shape)),
}


def problem(rows, columns, size, design="independent", seed=0):
    random = np.random.default_rng(seed)
    X = DESIGNS[design](random.normal(size=(rows, columns)), random)
    coef = np.zeros(columns)
    values = random.choice([-1, 1], size) * random.uniform(0.7, 2, size)
    coef[random.choice(columns, size, replace=False)] = values
    return X, coef, random


@pytest.mark.parametrize(
    "model",
    [
        *(
            SparseRegressor(loss=loss)
            for loss in ("squared", "huber", "poisson", "gamma", "quantile")
        ),
        SparseClassifier(),
        SparseCox(),
        SparseRegressorCV(),
        SparseClassifierCV(),
    ],
    ids=repr,
)
def test_scikit_learns_checks(model):
    check_estimator(model, on_skip=None)


@pytest.mark.parametrize("n_nonzero", [15, "auto"])
@pytest.mark.parametrize("design", DESIGNS)
def test_finds_the_support_and_its_least_squares_fit(design, n_nonzero):
    X, coef, random = problem(400, 1500, 15, design)
    y = X @ coef + 5 + 0.3 * random.normal(size=400)
    model = SparseRegressor(n_nonzero).fit(X, y)
    assert set(np.flatnonzero(coef)) <= set(model.support_)
    assert model.n_nonzero_ <= (16 if n_nonzero == "auto" else 15)
    exact = LinearRegression().fit(sparse.csr_array(X)[:, model.support_].toarray(), y)
    np.testing.assert_allclose(model.coef_[model.support_], exact.coef_, rtol=1e-10)
    np.testing.assert_allclose(model.intercept_, exact.intercept_, rtol=1e-10)


@pytest.mark.parametrize("kind", [SparseClassifier, SparseCox])
def test_rough_and_reused_hessians_change_no_answer(kind, monkeypatch):
    X, coef, random = problem(600, 200, 6)
    life = random.exponential(np.exp(-X @ coef / 2))
    y = life if kind is SparseCox else life < 1
    exact = kind(6).fit(X, y)
    monkeypatch.setattr(column_sets, "LARGE", 0)
    model = kind(6).fit(X, y)
    assert list(model.support_) == list(np.flatnonzero(coef))
    np.testing.assert_allclose(model.coef_, exact.coef_, rtol=1e-7)
    np.testing.assert_allclose(model.standard_errors_, exact.standard_errors_, rtol=1e-6)


def test_a_screen_on_sampled_rows_is_not_crowded_by_neighbours(monkeypatch):
    monkeypatch.setattr(designs, "SMALL", 0)
    X, coef, _ = problem(800, 1000, 12, "chain")
    model = SparseRegressor(12, random_state=0).fit(X, X @ coef)
    np.testing.assert_allclose(model.coef_, coef, atol=1e-10)
    assert model.n_iter_ <= 4


@pytest.mark.parametrize("size", range(1, 11))
def test_finds_the_best_subset_of_few_columns(size):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    X, y = X - X.mean(axis=0), y - y.mean()
    subsets = itertools.combinations(range(10), size)
    best = min(subsets, key=lambda subset: np.linalg.lstsq(X[:, subset], y)[1][0])
    assert tuple(SparseRegressor(size).fit(X, y).support_) == best


@pytest.mark.parametrize("n_nonzero", [5, 9, "auto"])
def test_float64_accuracy_without_a_global_setting(n_nonzero):
    X, coef, _ = problem(100, 300, 5, "chain")
    model = SparseRegressor(n_nonzero).fit(X, X @ coef + 2)
    np.testing.assert_allclose(model.coef_, coef, atol=1e-12)
    assert n_nonzero != "auto" or model.n_nonzero_ == 5
    assert not jax.config.jax_enable_x64


def test_auto_keeps_little_of_pure_noise():
    for seed in range(5):
        X, _, random = problem(60, 2000, 1, seed=seed)
        assert SparseRegressor().fit(X, random.normal(size=60)).n_nonzero_ == 1


def test_auto_goes_beyond_its_first_guess():
    X, coef, random = problem(1200, 1500, 90)
    model = SparseRegressor().fit(X, X @ coef + 0.3 * random.normal(size=1200))
    assert 90 <= model.n_nonzero_ <= 92


@pytest.mark.parametrize(("rows", "columns", "size"), [(1000, 2000, 170), (600, 400, 200)])
def test_auto_finds_many_equal_coefficients_that_hide_each_other(rows, columns, size):
    random = np.random.default_rng(11)
    X = random.normal(size=(rows, columns))
    support = SparseRegressor().fit(X, X[:, :size].sum(axis=1) + random.normal(size=rows)).support_
    assert set(range(size)) <= set(support) and len(support) <= size + 3


def test_few_rows_do_not_make_the_search_fit_noise():
    """The best subset itself scores 0.23 on these."""
    scores = []
    for seed in range(6):
        random = np.random.default_rng(seed)
        loadings = random.normal(size=(8, 1000)) * (random.random((8, 1000)) < 0.3)
        X = random.normal(size=(1000, 8)) @ loadings + random.normal(size=(1000, 1000))
        y = X[:, :60] @ (random.normal(size=60) / np.sqrt(np.arange(1, 61)))
        y += 0.5 * y.std() * random.normal(size=1000)
        scores.append(SparseRegressor(10).fit(X[:70], y[:70]).score(X[70:], y[70:]))
    assert np.mean(scores) > 0.38


def test_without_an_intercept_a_constant_column_is_a_feature():
    X, coef, _ = problem(100, 50, 3)
    X[:, 0], coef[0] = 2.0, 4.0
    model = SparseRegressor(np.count_nonzero(coef), fit_intercept=False).fit(X, X @ coef)
    assert model.intercept_ == 0
    np.testing.assert_allclose(model.coef_, coef, atol=1e-10)


@pytest.mark.parametrize("n_nonzero", [8, "auto"])
@pytest.mark.parametrize("design", ["independent", "chain"])
def test_huber_ignores_outliers(design, n_nonzero):
    X, coef, random = problem(400, 600, 8, design)
    y = X @ coef + 1000 + 0.1 * random.normal(size=400)
    y[:40] += 1e4 * random.standard_cauchy(40)
    model = SparseRegressor(n_nonzero, loss="huber").fit(X, y)
    assert np.linalg.norm(model.coef_ - coef) < 0.08
    assert abs(model.intercept_ - 1000) < 0.05


def test_huber_is_exact_when_only_outliers_are_noisy():
    X, coef, _ = problem(200, 50, 3)
    y = X @ coef + 50 * (np.arange(200) < 10)
    np.testing.assert_allclose(SparseRegressor(3, loss="huber").fit(X, y).coef_, coef, atol=1e-7)


def flattening(x):
    return np.where(abs(x) <= 1, x, np.sign(x) * (10 * np.maximum(abs(x), 1) ** 0.1 - 9))


@pytest.mark.parametrize("activation", [flattening, jax.nn.leaky_relu, jnp.arcsinh, np.exp])
def test_activation(activation):
    X, coef, random = problem(500, 300, 4)
    y = np.asarray(activation(X @ coef / 2 + 0.3), float) + 0.02 * random.normal(size=500)
    model = SparseRegressor(4, activation=activation).fit(X, y)
    assert np.linalg.norm(model.coef_ - coef / 2) < 0.03
    residual = model.predict(X) - y
    np.testing.assert_allclose(residual @ X[:, model.support_] / 500, 0, atol=1e-9)


def test_folds_do_not_recompile_a_jax_activation(caplog):
    X, coef, _ = problem(203, 20, 2)
    y = np.arcsinh(X @ coef)
    model = SparseRegressor(2, activation=jnp.arcsinh).fit(X, y)
    with jax.log_compiles():
        GridSearchCV(model, {"n_nonzero": [1, 2]}, cv=2).fit(X, y)
    assert not caplog.records


@pytest.mark.parametrize("n_nonzero", [3, "auto"])
@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier])
def test_groups_enter_whole(kind, n_nonzero):
    random = np.random.default_rng(0)
    groups = random.permutation(np.repeat(np.arange(80), np.arange(80) % 4 + 1)) * 3 - 7
    X = random.normal(size=(600, 200))
    wanted = np.isin(groups, [-7, 2, 11])
    y = X @ (wanted * random.choice([-1, 1], 200)) + 0.5 * random.normal(size=600)
    model = kind(n_nonzero, groups=groups).fit(X, y if kind is SparseRegressor else y > 0)
    np.testing.assert_array_equal(model.support_, np.flatnonzero(wanted))
    assert model.n_nonzero_ == 3


def test_one_hot_groups_are_collinear_with_the_intercept():
    random = np.random.default_rng(0)
    levels = random.integers(4, size=(300, 30))
    X = np.eye(4)[levels].reshape(300, -1)
    y = levels[:, 3] ** 2 - 2.0 * (levels[:, 20] == 1)
    model = SparseRegressor(2, groups=np.repeat(np.arange(30), 4)).fit(X, y)
    np.testing.assert_allclose(model.predict(X), y, atol=1e-8)
    assert np.abs(model.coef_).max() < 10


@pytest.mark.parametrize("classes", [2, 4])
def test_classifier_maximises_the_likelihood_on_its_support(classes):
    X, coef, random = problem(800, 300, 4, "chain")
    support = np.flatnonzero(coef)
    scores = 1.5 * X[:, support] @ (np.eye(4) - 0.3)[:, :classes] + random.gumbel(
        size=(800, classes)
    )
    y = np.array(["d", "c", "b", "a"])[scores.argmax(axis=1)]
    model = SparseClassifier(classes).fit(X, y)
    assert set(model.support_) == set(support[:classes])
    exact = LogisticRegression(solver="newton-cg", tol=1e-10)
    # scikit-learn 1.10 renamed the penalty.
    exact.set_params(**({"alpha": 0.0} if "alpha" in exact.get_params() else {"C": np.inf}))
    exact.fit(X[:, model.support_], y)
    np.testing.assert_allclose(model.coef_[:, model.support_], exact.coef_, atol=1e-6)
    expected = exact.predict_proba(X[:, model.support_])
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-7)


@pytest.mark.parametrize("design", ["independent", "common", "counts"])
def test_a_rare_class(design):
    X, coef, random = problem(3000, 400, 4, design)
    scores = 2 * (X @ coef) + random.logistic(size=3000)
    y = scores > np.quantile(scores, 0.95)
    model = SparseClassifier(4).fit(X, y)
    true = X[:, np.flatnonzero(coef)]
    told = SparseClassifier(4).fit(true, y).predict_proba(true)
    assert log_loss(y, model.predict_proba(X)) <= log_loss(y, told) + 1e-9
    assert model.predict_proba(X)[:, 1].mean() == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize(
    ("model", "data", "least"),
    [
        (SparseRegressor(6), datasets.load_diabetes(return_X_y=True, scaled=False), 0.47),
        (SparseClassifier(5), datasets.load_breast_cancer(return_X_y=True), 0.955),
        (SparseClassifier(), datasets.load_wine(return_X_y=True), 0.9),
    ],
)
def test_real_data(model, data, least):
    folds = KFold(5, shuffle=True, random_state=0)
    assert cross_val_score(model, *data, cv=folds).mean() > least


def test_pipeline_and_grid_search():
    X, coef, random = problem(150, 100, 3)
    pipeline = make_pipeline(StandardScaler(), SparseRegressor())
    search = GridSearchCV(pipeline, {"sparseregressor__n_nonzero": [1, 3, 20]})
    search.fit(X, X @ coef + 0.3 * random.normal(size=150))
    assert search.best_params_ == {"sparseregressor__n_nonzero": 3}


def test_a_fit_cut_short_warns():
    X, coef, _ = problem(300, 3000, 20, "chain")
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        SparseRegressor(20, max_iter=1).fit(X, X @ coef)


def test_a_target_out_of_the_activations_reach_warns():
    X, _, _ = problem(50, 1, 1)
    with pytest.warns(ConvergenceWarning, match="bounded activation"):
        model = SparseRegressor(1, activation=np.tanh).fit(X, X[:, 0] + 5)
    assert np.isfinite(model.coef_).all()


@pytest.mark.parametrize("model", [SparseRegressor(loss="huber"), SparseClassifier()], ids=repr)
def test_a_second_fit_forgets_the_first(model):
    first, second = problem(80, 20, 2)[0], problem(120, 30, 2, seed=1)[0]
    y = (second[:, 3] + second[:, 4] > 0).astype(int)
    used = clone(model).fit(first, first[:, :3].argmax(axis=1)).fit(second, y)
    np.testing.assert_array_equal(used.coef_, clone(model).fit(second, y).coef_)


def test_auto_seldom_keeps_a_useless_feature_beside_a_strong_signal():
    useless = 0
    for seed in range(100, 125):
        random = np.random.default_rng(seed)
        X = random.normal(size=(100, 300))
        y = X[:, :8].sum(axis=1) + 0.01 * random.normal(size=100)
        support = SparseRegressor().fit(X, y).support_
        assert set(range(8)) <= set(support)
        useless += len(support) - 8
    assert useless == 0
