"""One measurement of `estimators.py`, in a process of its own: `estimator_trials.py JSON`.

Each trial prints its findings as it goes, since it may be cut short.
"""

import itertools
import json
import pickle
import resource
import signal
import sys
import tempfile
import time
import warnings

import estimator_peers as peers
import estimator_problems as problems
import numpy as np
from scipy import sparse
from sklearn import linear_model, model_selection
from sklearn.base import clone, is_classifier
from sklearn.metrics import r2_score
from threadpoolctl import threadpool_limits

LIMIT = 30  # seconds for one fit
REPEATS, PATIENCE = 5, 3  # a timing is the best of so many runs, or of those in so many seconds


def report(**found):
    print("found", json.dumps(found), flush=True)


def timed(function, *arguments):
    signal.alarm(LIMIT)  # unhandled, so that it ends compiled code too
    began = time.perf_counter()
    result = function(*arguments)
    signal.alarm(0)
    return result, time.perf_counter() - began


def cpu_timed(function, *arguments):
    """The result and the CPU seconds, which other work on the machine disturbs less."""
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def best_time(function, *arguments):
    times = []
    while len(times) < REPEATS and sum(times) < PATIENCE:
        result, seconds = timed(function, *arguments)
        times.append(seconds)
    return result, min(times)


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def prepare(path, kind, *shape):
    """Writes a simulated problem, with the error of an exact fit that is told the support."""
    X, y, support, values = problems.simulated(kind, *shape)
    told = peers.load("sdgrad", kind)(X[:, support], y, support.size, None)[0]
    parts = (X.data, X.indices, X.indptr) if sparse.issparse(X) else [X]
    np.savez(path, *parts, y=y, support=support, values=values, told=told, shape=X.shape)


def race(path, kind, name):
    stored, scales = np.load(path), 1.0
    X, y, support, values = (stored[key] for key in ("arr_0", "y", "support", "values"))
    if "arr_1" in stored:
        X = sparse.csr_matrix(
            (X, *(stored[f"arr_{k}"].astype("i4") for k in (1, 2))), stored["shape"]
        )
        if not name.startswith("sdgrad"):  # penalties assume unit variance
            scales = np.ravel(X.power(2).mean(axis=0)) ** -0.5
            X = (X @ sparse.diags(scales)).tocsc()
    elif not name.startswith("sdgrad") or "Fortran" in name:
        X = np.concatenate([X[:, j : j + 64].T.copy() for j in range(0, X.shape[1], 64)]).T
    fit = peers.load(name.removesuffix(", Fortran order"), kind)
    # The penalty that theory recommends, from the true noise level, which a user would not know.
    alpha = (
        1.1
        * (problems.NOISE if kind == "squared" else 0.4)
        * np.sqrt(2 * np.log(X.shape[1]) / len(y))
    )

    def error(coef):
        if name.startswith("adelie"):
            coef = peers.refitted(coef, X, y, support.size, kind)
        gaps = coef * scales
        gaps[support] -= values
        return np.linalg.norm(gaps) / np.linalg.norm(stored["told"] - values)

    if name == "adelie, 3 penalties":  # and of others near it, the largest that does as well
        errors = {f * alpha: error(fit(X, y, None, f * alpha)[0]) for f in (0.5, 1, 1.5, 2, 3)}
        alpha = max(key for key, value in errors.items() if value <= 1.01 * min(errors.values()))
    if name.startswith("skglm"):  # it compiles at first
        fit(X[:100, :100].copy(), y[:100], 1, alpha)
    (coef, _), seconds = best_time(fit, X, y, support.size, alpha)
    report(
        seconds=seconds,
        error=error(coef),
        kept=int(np.count_nonzero(coef.reshape(len(coef), -1)[:, 0])),
    )


def real(folder, data, name, repeats):
    """The mean score, size and CPU time on 5 folds, so many times over."""
    X, y, classify = problems.real_data(data, folder)
    fit, size = peers.load(name, "logistic" if classify else "squared"), problems.REAL_SIZES[data]
    kind = model_selection.RepeatedStratifiedKFold if classify else model_selection.RepeatedKFold
    folds = list(kind(n_splits=5, n_repeats=repeats, random_state=problems.FOLD_SEED).split(X, y))
    threadpool_limits(1)  # threads only slow fits this small
    best = -np.inf
    # A peer that is told the size gets the better of raw and standardised features.
    for standardise in (True, False) if name in peers.SIZED else ("raw" not in name,):
        found = []
        for train, test in folds:
            arguments = X[train], y[train], size
            call = peers.at_size, name, fit, *arguments, standardise
            call = (fit, *arguments, None) if name.startswith("sdgrad") else call
            (coef, intercept), seconds = cpu_timed(*call)
            values = X[test] @ coef + intercept
            score = np.mean(np.sign(values) == y[test]) if classify else r2_score(y[test], values)
            found.append([score, np.count_nonzero(coef), seconds])
        score, kept, _ = np.mean(found, axis=0)
        if score > best:
            best = score
            report(score=score, kept=kept, seconds=np.median(found, axis=0)[2])


def _answered(model):
    """A stream computes its answer when that is read, which must be timed too."""
    assert model.coef_.size
    return model


def clicks_told(bits, rows):
    clicks = problems.Clicks(bits)
    X, y = clicks.whole(rows)
    told = linear_model.LogisticRegression(C=100, solver="newton-cholesky")
    coef = np.zeros(clicks.width)
    coef[clicks.support] = told.fit(X[:, clicks.support].astype(float), y).coef_[0]
    report(loss=clicks.log_loss(coef, told.intercept_[0]), kept=clicks.SIZE)


def clicks_ours(bits, rows, chunk, size):
    """A stream, or `fit` if `chunk` is None."""
    from sdgrad.estimators import SparseClassifier

    clicks = problems.Clicks(bits)
    pieces = list(clicks.chunks(rows, chunk)) if chunk else clicks.whole(rows)

    def learn():
        model = SparseClassifier(size, random_state=0)
        for X, y in pieces if chunk else []:
            model.partial_fit(X, y, classes=[-1, 1])
        return _answered(model if chunk else model.fit(*pieces))

    model, seconds = best_time(learn)
    loss = clicks.log_loss(model.coef_[0], model.intercept_[0])
    report(seconds=seconds, rate=rows / seconds, loss=loss, kept=model.n_nonzero_)


def clicks_long(bits, rows):
    """A stream that is made as it goes, so that its rows take no memory."""
    from sdgrad.estimators import SparseClassifier

    clicks = problems.Clicks(bits)
    model, seconds = SparseClassifier(clicks.SIZE, random_state=0), 0.0
    for X, y in clicks.chunks(rows):
        seconds += cpu_timed(model.partial_fit, X, y, [-1, 1])[1]
    seconds += cpu_timed(_answered, model)[1]
    report(seconds=seconds, rate=rows / seconds, peak=peak_megabytes())
    report(state=len(pickle.dumps(model)) / 1e6, kept=model.n_nonzero_)


def clicks_wabbit(bits, rows, settings, cached):
    """The log loss and size under each FTRL setting; or, if there is one, its speed too."""
    clicks = problems.Clicks(bits)
    with tempfile.TemporaryDirectory() as folder:
        learn = peers.wabbit(folder, clicks.chunks(rows), bits, cached)
        if len(settings) == 1:
            learn(*settings[0])  # writes the cache
            read, seconds = best_time(learn, *settings[0])
            coef, intercept = read()
            report(seconds=seconds, rate=rows / seconds, loss=clicks.log_loss(coef, intercept))
            return report(kept=int(np.count_nonzero(coef)))
        (X, y), found = clicks.whole(clicks.TEST_ROWS, seed=1), []
        for setting in settings:
            coef, intercept = learn(*setting)()
            loss = np.logaddexp(0, -y * (X @ coef + intercept)).mean()
            found.append([loss, int(np.count_nonzero(coef)), setting])
        report(found=found)


def dense_stream(kind, rho, seed):
    from sdgrad.estimators import SparseClassifier, SparseRegressor

    random, columns, size = np.random.default_rng(problems.SEED + seed), 2000, 20
    support, values = random.choice(columns, size, replace=False), random.standard_normal(size)
    make, extra = (SparseClassifier, [[-1, 1]]) if kind == "logistic" else (SparseRegressor, [])
    model, kept, targets, seconds = make(size, random_state=0), [], [], 0.0
    for _ in range(200):
        X = problems.correlated(random, 1000, columns, rho)
        kept.append(X[:, support])
        targets.append(problems.outcomes(random, kind, kept[-1] @ values))
        seconds += cpu_timed(model.partial_fit, X, targets[-1], *extra)[1]
    seconds += cpu_timed(_answered, model)[1]
    told = make(size).fit(np.concatenate(kept), np.concatenate(targets)).coef_.ravel()
    errors = model.coef_.ravel().copy()
    errors[support] -= values
    report(error=np.linalg.norm(errors) / np.linalg.norm(told - values), seconds=seconds)


def many_features(kind, size):
    X, y = problems.many_features(kind, size)
    (coef, _), seconds = best_time(peers.load("sdgrad", kind), X, y, size, None)
    report(seconds=seconds, found=int(np.count_nonzero(coef[:size])))


def two_rows():
    """The slowest of some quantile fits to far more columns than rows."""
    random, fit = np.random.default_rng(problems.SEED), peers.load("sdgrad", "quantile")
    X, y = random.normal(size=(2, 150)), random.normal(size=2)
    report(seconds=max(timed(fit, X, y, size, None)[1] for size in ("auto", 1, 2, 75, 150)))


def _fed(model, X, y, chunk=2000):
    classes = [np.unique(y)] * is_classifier(model)
    for start in range(0, len(y), chunk):
        model.partial_fit(X[start : start + chunk], y[start : start + chunk], *classes)
    return _answered(model)


def _gap(model, exact):
    """The largest difference on the support of `exact`, in its standard errors."""
    gaps = (model.coef_ - exact.coef_)[..., exact.support_]
    return float(np.nanmax(np.abs(gaps) / exact.standard_errors_[..., exact.support_]))


def many_classes():
    from sdgrad.estimators import SparseClassifier

    random = np.random.default_rng(problems.SEED)
    X = random.normal(size=(60_000, 100))
    scores = 0.4 * X[:, :20] @ random.normal(size=(20, 50))
    y = np.argmax(scores + random.gumbel(size=scores.shape), axis=1)
    exact, whole = cpu_timed(SparseClassifier(20, random_state=0).fit, X, y)
    model, seconds = cpu_timed(_fed, SparseClassifier(20, random_state=0), X, y)
    report(whole=whole, seconds=seconds, gap=_gap(model, exact))


def flights(folder, kind, width):
    """Streams against `fit`: on the 30 columns or, given a `width`, on 60 of those and the days."""
    from sdgrad.estimators import SparseClassifier, SparseRegressor

    X, day, delay = problems.flights(folder)
    y = {"logistic": delay > 15, "poisson": delay.clip(0)}.get(kind, delay)
    model = SparseClassifier() if kind == "logistic" else SparseRegressor(loss=kind)
    if width:
        days = sparse.eye_array(width - X.shape[1], format="csr")[day]
        X, model = sparse.hstack([sparse.csr_array(X), days], "csr"), model.set_params(n_nonzero=60)
    else:
        model.set_params(n_nonzero=0, always_keep=np.arange(X.shape[1]))
    exact, gaps, warned = clone(model).set_params(random_state=0).fit(X, y), [], 0
    for seed in range(10, 13):
        with warnings.catch_warnings(record=True, action="always") as caught:
            gaps.append(_gap(_fed(clone(model).set_params(random_state=seed), X, y), exact))
        warned += bool(caught)
    report(gap=max(gaps), warned=warned)


def hard_interval(case):
    """How often the 95% intervals of a model that is told its features hold the truth."""
    from sdgrad.estimators import SparseClassifier, SparseRegressor

    covered = []
    for seed in range(300):
        random = np.random.default_rng([problems.SEED, seed])
        X, truth = random.normal(size=(500, 3)), np.array([0, 0.5, 0.5])
        if isinstance(case, float):
            model = SparseRegressor(loss="quantile", quantile=case)
            y = X @ truth + random.normal(size=500)
        else:  # a group of ten rows, which has no events about three times in ten
            X[:, 0] = np.arange(500) < 10
            model = SparseClassifier() if case == "logistic" else SparseRegressor(loss=case)
            y = problems.outcomes(random, case, X @ truth - 2.2)
        model.set_params(n_nonzero=0, always_keep=[0, 1, 2]).fit(X, y)
        inside = (abs(model.coef_ - truth) < 1.96 * model.standard_errors_).ravel()
        covered.append(inside.mean() if isinstance(case, float) else inside[0])
    report(covered=np.mean(covered))


def false_features(weighted):
    """The share of fits by "auto" that keep a useless feature, under precision weights or none."""
    from sdgrad.estimators import SparseRegressor

    false = []
    for seed in range(100):
        random = np.random.default_rng([problems.SEED, seed])
        X, weights = random.normal(size=(200, 50)), random.lognormal(0, 2 * weighted, 200)
        y = X[:, :3].sum(axis=1) + random.normal(size=200) / np.sqrt(weights)
        false.append(SparseRegressor().fit(X, y, weights).support_.max() > 2)
    report(false=np.mean(false))


def coverage(kind, streamed):
    """How often 95% intervals hold the truth, among the chosen of 200 features."""
    from sdgrad.estimators import SparseClassifier, SparseRegressor

    rows, trials = (40_000, 40) if streamed else (1000, 100)
    # Five coefficients are 10 standard errors, and ten are 3.5: near the threshold of "auto".
    truth = np.zeros(200)
    truth[:15] = np.repeat([10, 3.5], [5, 10]) * (2.4 if kind == "logistic" else 1) / np.sqrt(rows)
    chosen, covered = np.zeros((2, 200))
    for seed in range(trials):
        random = np.random.default_rng([problems.SEED, seed])
        X = problems.correlated(random, rows, 200, 0)
        y = problems.outcomes(random, kind, X @ truth)
        if kind == "squared":  # noise that grows with a feature, which the sandwich must allow for
            y = X @ truth + (y - X @ truth) / problems.NOISE * np.sqrt((1 + X[:, 0] ** 2) / 2)
        model = SparseClassifier() if kind == "logistic" else SparseRegressor(loss=kind)
        extra = [[-1, 1]] * (kind == "logistic")
        model.set_params(random_state=0)
        for start in range(0, rows, 10_000) if streamed else []:
            model.partial_fit(X[start : start + 10_000], y[start : start + 10_000], *extra)
        coef = (model if streamed else model.fit(X, y)).coef_.ravel()
        chosen += coef != 0
        covered += (coef != 0) & (abs(coef - truth) < 1.96 * model.standard_errors_.ravel())
    for name, (start, stop) in zip(
        ("strong", "marginal"), itertools.pairwise([0, 5, 15]), strict=True
    ):
        count = chosen[start:stop].sum()
        report(
            **{
                name: covered[start:stop].sum() / count,
                f"{name} chosen": count / trials / (stop - start),
            }
        )
    report(useless=chosen[15:].sum() / trials)


if __name__ == "__main__":
    # A peer that densifies a sparse matrix must fail, not take the machine down.
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_DATA, (12 * 2**30,) * 2)
    warnings.simplefilter("ignore")
    trial, *given = json.loads(sys.argv[1])
    globals()[trial](*given)
