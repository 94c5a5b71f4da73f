"""sdgrad's estimators and their peers, each behind one signature, for `estimators.py`.

`load(name, kind)` does the imports and returns `fit(X, y, size, alpha)`, which gives the
coefficients and the intercept. Labels are -1 and 1. A penalised peer uses `alpha`, others `size`.
"""

import os
import re
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn import linear_model

PENALISED = ("skglm MCP", "skglm Lasso", "scikit-learn Lasso")
SIZED = (*PENALISED, "scikit-learn OMP", "abess", "skscope")
VALIDATED = ("scikit-learn l1 CV", "scikit-learn l1 CV, raw", "scikit-learn l2 CV")
ADELIE = {"adelie, 3 penalties": 3, "adelie, 20 penalties": 20}
WABBIT_CONSTANT = 11650396  # the hash of its intercept


def _fitting(make, transpose=True):
    def fit(X, y, size, alpha):
        model = make(size, alpha, len(y)).fit(X, y)
        coef = np.squeeze(model.coef_.T if transpose else model.coef_)
        return coef, np.squeeze(getattr(model, "intercept_", 0))

    return fit


def _sdgrad(kind, auto=False):
    from sdgrad.estimators import SparseClassifier, SparseCox, SparseRegressor

    make = {"logistic": SparseClassifier, "cox": SparseCox}.get(kind, SparseRegressor)
    options = {"loss": kind} if kind in ("poisson", "quantile") else {}
    return _fitting(lambda size, *_: make("auto" if auto else size, random_state=0, **options))


def _sdgrad_validated(classify):
    from sdgrad.estimators import SparseClassifierCV, SparseRegressorCV

    return _fitting(lambda *_: SparseClassifierCV() if classify else SparseRegressorCV())


def _validated(classify, lasso):
    if not classify:
        ridges = np.logspace(-3, 5, 17)
        return _fitting(
            lambda *_: linear_model.LassoCV() if lasso else linear_model.RidgeCV(ridges)
        )
    options = {"l1_ratios": [1], "solver": "liblinear"} if lasso else {}
    return _fitting(lambda *_: linear_model.LogisticRegressionCV(**options))


def _adelie(classify, penalties):
    import adelie

    def fit(X, y, size, alpha):
        y = (y > 0 if classify else y).astype(X.dtype)
        # A short path to a penalty that is known is far quicker than its default of 100.
        path = np.geomspace(max(0.2 * y.std(), 2 * alpha), alpha, penalties)
        state = adelie.grpnet(
            X,
            (adelie.glm.binomial if classify else adelie.glm.gaussian)(y),
            lmda_path=path,
            early_exit=False,
            progress_bar=False,
            n_threads=min(os.cpu_count(), int(os.getenv("OMP_NUM_THREADS", 64))),
        )
        return state.betas[-1].toarray()[0], state.intercepts[-1]

    return fit


def refitted(coef, X, y, size, kind):
    """An unpenalised fit on the largest `size` coefficients."""
    chosen = np.argsort(-np.abs(coef))[: np.clip(np.count_nonzero(coef), 1, size)]
    logistic = linear_model.LogisticRegression(C=np.inf, solver="newton-cholesky")
    model = logistic if kind == "logistic" else linear_model.LinearRegression()
    coef = np.zeros(coef.size)
    coef[chosen] = np.ravel(model.fit(X[:, chosen].astype(float), y).coef_)
    return coef


def wabbit(folder, chunks, bits, cached):
    """Writes the rows as text. Returns a pass of FTRL, which returns a reader of its model."""
    from vowpalwabbit import Workspace

    data, model = Path(folder, "rows.txt"), Path(folder, "model.txt")
    with data.open("w") as text:
        for X, y in chunks:
            for label, row in zip(y, np.split(X.indices, X.indptr[1:-1]), strict=True):
                print(int(label), "|", " ".join(map(str, row.tolist())), file=text)

    def read():
        coef, constant = np.zeros(2**bits), WABBIT_CONSTANT % 2**bits
        for index, value in re.findall(r"^(\d+):(\S+)", model.read_text(), re.MULTILINE):
            coef[int(index)] = float(value)
        intercept, coef[constant] = coef[constant], 0.0
        return coef, intercept

    def learn(alpha, l1):
        options = (
            f"--ftrl --ftrl_alpha {alpha} --l1 {l1} --loss_function logistic -b {bits} --quiet"
        )
        files = ["-d", str(data), "--readable_model", str(model), "--predict_only_model"]
        Workspace(arg_list=[*options.split(), *files, *["-c"] * cached]).finish()
        return read

    return learn


def _skglm(classify, concave):
    import skglm
    from skglm import datafits, penalties, solvers

    def make(size, alpha, rows):
        if not classify:
            return skglm.MCPRegression(alpha) if concave else skglm.Lasso(alpha)
        # The logistic loss has a quarter of the curvature, so MCP needs four times the gamma.
        penalty = penalties.MCPenalty(alpha, 12.0) if concave else penalties.L1(alpha)
        solver = solvers.AndersonCD(fit_intercept=True, max_iter=20, max_epochs=500)
        return skglm.GeneralizedLinearEstimator(datafits.Logistic(), penalty, solver)

    return _fitting(make)


def _lasso(classify):
    def make(size, alpha, rows):
        if not classify:
            return linear_model.Lasso(alpha)
        return linear_model.LogisticRegression(
            l1_ratio=1, C=1 / (alpha * rows), solver="liblinear", intercept_scaling=10
        )

    return _fitting(make)


def _omp():
    # For two classes this is least squares on the labels, a respectable classifier.
    return _fitting(lambda size, *_: linear_model.OrthogonalMatchingPursuit(n_nonzero_coefs=size))


def _abess(kind):
    import abess

    make = {
        "squared": abess.LinearRegression,
        "logistic": abess.LogisticRegression,
        "poisson": abess.PoissonRegression,
        "cox": abess.CoxPHSurvivalAnalysis,
        "targets": abess.MultiTaskRegression,
    }[kind]
    fit = _fitting(lambda size, *_: make(support_size=[size], thread=0), transpose=False)
    convert = {"logistic": lambda y: (y > 0).astype(int), "cox": lambda y: y[:, ::-1]}
    return lambda X, y, *rest: fit(X, convert.get(kind, np.asarray)(y), *rest)


def _skscope(classify):
    from scipy.special import expit
    from skscope import ScopeSolver

    def fit(X, y, size, alpha):
        # Its own gradient spares skscope the copy to the device and a compilation per fit.
        def predictor(params):
            support = np.flatnonzero(params[:-1])
            return X[:, support] @ params[support] + params[-1]

        def objective(params):
            values = predictor(np.asarray(params))
            return float(np.sum(np.logaddexp(0, -y * values) if classify else (values - y) ** 2))

        def gradient(params):
            values = predictor(np.asarray(params))
            slope = -y * expit(-y * values) if classify else 2 * (values - y)
            return np.append(X.T @ slope.astype(X.dtype), slope.sum())

        width = X.shape[1]
        solver = ScopeSolver(width + 1, size + 1, len(y), preselect=[width])
        params = np.asarray(solver.solve(objective, gradient=gradient))
        return params[:-1], params[-1]

    return fit


def load(name, kind):
    classify = kind == "logistic"
    if name in ADELIE:
        return _adelie(classify, ADELIE[name])
    if name in VALIDATED:
        return _validated(classify, lasso="l1" in name)
    return {
        "sdgrad": lambda: _sdgrad(kind),
        'sdgrad, "auto"': lambda: _sdgrad(kind, auto=True),
        "sdgrad CV": lambda: _sdgrad_validated(classify),
        "skglm MCP": lambda: _skglm(classify, concave=True),
        "skglm Lasso": lambda: _skglm(classify, concave=False),
        "scikit-learn Lasso": lambda: _lasso(classify),
        "scikit-learn OMP": _omp,
        "abess": lambda: _abess(kind),
        "skscope": lambda: _skscope(classify),
    }[name]()


def at_size(name, fit, X, y, size, standardise):
    """A peer's fit with at most `size` features, after dropping constant columns."""
    varying = np.flatnonzero(np.ptp(X, axis=0))
    mean = X[:, varying].mean(axis=0)
    scale = X[:, varying].std(axis=0) if standardise else np.ones(varying.size)
    if name in PENALISED + VALIDATED and np.count_nonzero(X) < X.size / 10:
        mean, prepared = 0 * mean, sparse.csc_matrix(X[:, varying] / scale)
    else:
        prepared = np.asfortranarray((X[:, varying] - mean) / scale)
    if name in PENALISED:
        high = np.abs(prepared.T @ (y - y.mean())).max() / len(y)
        low, found = None, (np.zeros(varying.size), y.mean())
        # Halve the penalty until too many features enter, then bisect.
        for _ in range(20):
            alpha = high / 2 if low is None else np.sqrt(low * high)
            trial = fit(prepared, y, size, alpha)
            if np.count_nonzero(trial[0]) > size:
                low = alpha
            else:
                high, found = alpha, trial
            if low is not None and high < 1.05 * low:
                break
    else:
        found = fit(prepared, y, size, None)
    coef = np.zeros(X.shape[1])
    coef[varying] = found[0] / scale
    return coef, found[1] - mean @ coef[varying]
