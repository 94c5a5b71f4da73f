"""sdgrad's estimators and their peers, each behind one signature, for `estimators.py`.

`load(name, classify)` does the imports and returns `fit(X, y, size, alpha)`, which gives the
coefficients and the intercept. Labels are -1 and 1. A penalised peer uses `alpha`, others `size`.
"""

import numpy as np
from scipy import sparse

PENALISED = ("skglm MCP", "skglm Lasso", "scikit-learn Lasso")
NAMES = ("sdgrad", *PENALISED, "scikit-learn OMP", "abess", "skscope")


def _fitting(make):
    def fit(X, y, size, alpha):
        model = make(size, alpha, len(y)).fit(X, y)
        return np.ravel(model.coef_), float(np.ravel(model.intercept_)[0])

    return fit


def _sdgrad(classify, auto=False):
    from sdgrad.estimators import SparseClassifier, SparseRegressor

    kind = SparseClassifier if classify else SparseRegressor
    return _fitting(lambda size, *_: kind("auto" if auto else size, random_state=0))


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
    from sklearn.linear_model import Lasso, LogisticRegression

    def make(size, alpha, rows):
        if not classify:
            return Lasso(alpha)
        return LogisticRegression(
            l1_ratio=1, C=1 / (alpha * rows), solver="liblinear", intercept_scaling=10
        )

    return _fitting(make)


def _omp():
    from sklearn.linear_model import OrthogonalMatchingPursuit

    # For two classes this is least squares on the labels, a respectable classifier.
    return _fitting(lambda size, *_: OrthogonalMatchingPursuit(n_nonzero_coefs=size))


def _abess(classify):
    import abess

    kind = abess.LogisticRegression if classify else abess.LinearRegression
    fit = _fitting(lambda size, *_: kind(support_size=[size], thread=0))
    return lambda X, y, *rest: fit(X, (y > 0).astype(int) if classify else y, *rest)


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


def load(name, classify=False):
    return {
        "sdgrad": lambda: _sdgrad(classify),
        'sdgrad, "auto"': lambda: _sdgrad(classify, auto=True),
        "skglm MCP": lambda: _skglm(classify, concave=True),
        "skglm Lasso": lambda: _skglm(classify, concave=False),
        "scikit-learn Lasso": lambda: _lasso(classify),
        "scikit-learn OMP": _omp,
        "abess": lambda: _abess(classify),
        "skscope": lambda: _skscope(classify),
    }[name]()


def at_size(name, fit, X, y, size, standardise):
    """A peer's fit with at most `size` features, after dropping constant columns."""
    varying = np.flatnonzero(np.ptp(X, axis=0))
    mean = X[:, varying].mean(axis=0)
    scale = X[:, varying].std(axis=0) if standardise else np.ones(varying.size)
    if name in PENALISED and np.count_nonzero(X) < X.size / 10:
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
