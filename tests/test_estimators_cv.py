"""The estimators that choose a size and a shrinkage by cross-validation."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from sklearn import datasets
from sklearn.linear_model import LassoCV, Ridge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sdgrad.estimators import SparseClassifierCV, SparseRegressor, SparseRegressorCV
from sdgrad.estimators._solvers import path


def weak_features(rows, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, 10)) @ random.normal(size=(10, 150)) / 3
    X += random.normal(size=(rows, 150))
    signal = X[:, :60] @ random.normal(size=60)
    return X, signal + 0.7 * signal.std() * random.normal(size=rows)


def test_many_weak_features_are_predicted_nearly_as_well_as_by_the_lasso():
    scores = np.zeros(3)
    for seed in range(4):
        X, y = weak_features(2150, seed)
        models = SparseRegressorCV(), LassoCV(eps=0.05, cv=3), SparseRegressor()
        scores += [model.fit(X[:150], y[:150]).score(X[150:], y[150:]) / 4 for model in models]
    assert scores[0] > scores[1] - 0.04 and scores[0] > scores[2] + 0.05


def test_a_clean_sparse_signal_is_not_shrunk():
    X = np.random.default_rng(0).normal(size=(200, 500))
    model = SparseRegressorCV().fit(X, X[:, [3, 8, 400]] @ [1, -2, 3])
    assert model.shrinkage_ == (0, 0)
    np.testing.assert_allclose(model.coef_[[3, 8, 400]], [1, -2, 3], atol=1e-10)


def test_the_model_is_the_ridge_fit_on_its_support():
    X, y = weak_features(150)
    model = SparseRegressorCV(20, shrinkages=[0.3]).fit(X * np.arange(1, 151) + 5, y)
    exact = make_pipeline(StandardScaler(), Ridge(0.3 * 150)).fit(X[:, model.support_], y)
    predictions = model.predict(X * np.arange(1, 151) + 5)
    np.testing.assert_allclose(predictions, exact.predict(X[:, model.support_]), atol=1e-9)
    assert model.sizes_[-1] == 20 and "Shrinkage biases" in model.summary()


def test_the_held_out_losses_are_those_of_separate_fits():
    X, y = datasets.load_diabetes(return_X_y=True)
    X, folds = StandardScaler().fit_transform(X), KFold(3)
    model = SparseRegressorCV(shrinkages=[0.1, 1], cv=folds).fit(X, y)
    assert model.cv_losses_.shape == (2, model.sizes_.size, 3) and model.sizes_[-1] == 10
    for losses, (train, test) in zip(model.cv_losses_[1, -1], folds.split(X), strict=True):
        fitted = Ridge(train.size).fit(X[train], y[train]).predict(X[test])
        change = (y[test] - fitted) ** 2 - (y[test] - y[train].mean()) ** 2
        assert losses == pytest.approx(change.mean() / 2, rel=0.01)


@pytest.mark.parametrize(("load", "least"), [("breast_cancer", 0.955), ("wine", 0.96)])
def test_real_classes(load, least):
    X, y = getattr(datasets, f"load_{load}")(return_X_y=True)
    folds = KFold(3, shuffle=True, random_state=0)
    assert cross_val_score(SparseClassifierCV(), X, y, cv=folds).mean() > least


@pytest.mark.parametrize("loss", ["huber", "poisson", "gamma", "quantile"])
def test_other_losses_with_an_offset_groups_and_constraints(loss):
    random = np.random.default_rng(0)
    X, offset = random.normal(size=(600, 60)), random.normal(size=600)
    y = X[:, [4, 5, 20]] @ [0.5, 0.5, -0.3] + offset + 0.2 * random.normal(size=600)
    model = SparseRegressorCV(loss=loss, groups=np.arange(60) // 2, always_keep=[0], positive=True)
    model.fit(X, np.exp(y) if loss in ("poisson", "gamma") else y, offset=offset)
    np.testing.assert_allclose(model.coef_[[4, 5]], 0.5, atol=0.1)
    assert model.coef_.min() == model.coef_path_.min() == model.coef_[20] == 0


def test_sparse_input_and_smaller_batches_change_nothing(monkeypatch):
    random = np.random.default_rng(0)
    X = random.poisson(0.3, (300, 40))
    Y = X[:, :3] @ random.normal(size=(3, 2)) + random.normal(size=(300, 2))
    together = SparseRegressorCV().fit(X, Y)
    monkeypatch.setattr(path, "_ENTRIES", 300 * 2 * 7)
    apart = SparseRegressorCV().fit(sparse.csr_array(X), Y)
    np.testing.assert_allclose(apart.coef_, together.coef_, atol=1e-9)


def test_twins_that_only_the_held_out_rows_support_stay_out_of_that_fold():
    random = np.random.default_rng(0)
    X, gap = random.normal(size=(600, 40)), random.normal(size=600)
    X[:, 1] = X[:, 0] + 1e-4 * gap
    y = X[:, 2] + random.normal(size=600) / 2
    fold = [(np.arange(300), np.arange(300, 600))]
    model = SparseRegressorCV(3, shrinkages=[0], cv=fold).fit(
        X, y + 2 * gap * (np.arange(600) >= 300)
    )
    assert list(model.support_[:2]) == [0, 1]
    # The training rows show only column 2, and that gains 1/2 at every size.
    np.testing.assert_allclose(model.cv_losses_, -0.5, atol=0.2)


def test_the_path_is_exposed_plotted_and_pickled():
    X, y = datasets.load_diabetes(return_X_y=True, as_frame=True)
    model = pickle.loads(pickle.dumps(SparseRegressorCV().fit(X, y)))
    assert list(np.count_nonzero(model.coef_path_, axis=1)) == list(model.sizes_)
    np.testing.assert_array_equal(
        model.coef_path_[model.sizes_ == model.n_nonzero_][0], model.coef_
    )
    left, right = model.plot_path(Figure().subplots(1, 2))
    np.testing.assert_allclose(left.lines[0].get_ydata(), model.cv_losses_[0].mean(axis=1))
    assert {"bmi", "s5"} <= {text.get_text() for text in right.get_legend().get_texts()}


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"max_nonzero": 0}, "max_nonzero"),
        ({"shrinkages": [-1]}, "shrinkages"),
        ({"shrinkages": []}, "shrinkages"),
        ({"shrinkages": [(0.1, 2)]}, "threshold from 0 to 1"),
        ({"cv": 1}, "at least one"),
        ({"cv": []}, "no fold"),
    ],
)
def test_refusals(parameters, message):
    with pytest.raises(ValueError, match=message):
        SparseRegressorCV(**parameters).fit(*weak_features(50))
