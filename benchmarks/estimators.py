"""Compares the estimators with skglm, scikit-learn, abess and skscope, in Markdown tables.

    pip install skglm abess skscope
    python benchmarks/estimators.py --data DIR [--sections dense scores] [--cache DIR]

`--data` holds riboflavin.npz, BASEHOCK.mat and heart_scale; missing files are skipped. With
`--cache`, finished measurements are kept and an interrupted run resumes. Each package runs in a
process of its own, under a time limit. It needs a POSIX system, 12 GB of memory and 2 GB of disk.
"""

import argparse
import itertools
import json
import re
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import estimator_peers as peers
import numpy as np
from scipy import io, sparse
from scipy.signal import lfilter

NOISE, SIZE, SEED = 0.1, 100, 2026
REAL_SIZES = {"diabetes": 6, "heart_scale": 6, "breast cancer": 5, "riboflavin": 10, "BASEHOCK": 50}
FILES = {"riboflavin": "riboflavin.npz", "heart_scale": "heart_scale", "BASEHOCK": "BASEHOCK.mat"}
CONTENDERS = ("sdgrad", 'sdgrad, "auto"', *peers.NAMES[1:])


# What the child processes do. Each prints its findings as it goes, since it may be cut short.


def report(**found):
    print("found", json.dumps(found), flush=True)


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def timed(limit, function, *arguments):
    signal.alarm(limit)  # unhandled, so that it ends compiled code too
    began = time.perf_counter()
    result = function(*arguments)
    signal.alarm(0)
    return result, time.perf_counter() - began


def correlated(random, rows, columns, rho):
    X = random.standard_normal((rows, columns), dtype=np.float32)
    for start in range(0, rows if rho else 0, 500):
        block = X[start : start + 500]
        block[:, 1:] *= np.sqrt(1 - rho**2)
        block[:] = lfilter([1], [1, -rho], block, axis=1)
    return X


def known_support_error(columns, y, values):
    design = np.column_stack([columns.astype(float), np.ones(len(y))])
    return np.linalg.norm(np.linalg.lstsq(design, y)[0][:-1] - values)


def make_problem(folder, rho, scale):
    """Writes a dense problem, or a sparse one if `rho` is None."""
    random = np.random.default_rng(SEED)
    if rho is None:
        shape = (int(100_000 * scale), int(1_000_000 * scale))
        X = sparse.random_array(
            shape, density=10 / shape[0], rng=random, data_sampler=random.standard_normal
        ).tocsr()
        sparse.save_npz(Path(folder, "X.npz"), X, compressed=False)
    else:
        X = correlated(random, int(20_000 * scale), int(20_000 * scale), rho)
        np.save(Path(folder, "X.npy"), X)
    support = random.choice(X.shape[1], SIZE, replace=False)
    truth = np.zeros(X.shape[1])
    truth[support] = random.standard_normal(SIZE)
    columns = X[:, support].toarray() if rho is None else X[:, support]
    y = columns @ truth[support] + NOISE * random.standard_normal(X.shape[0])
    yardstick = known_support_error(columns, y, truth[support])
    np.savez(Path(folder, "rest.npz"), y=y.astype(X.dtype), truth=truth, yardstick=yardstick)


def race(folder, name, is_sparse, limit):
    fit = peers.load(name)
    rest = dict(np.load(Path(folder, "rest.npz")))
    scales = 1.0
    if is_sparse:
        X = sparse.csr_matrix(sparse.load_npz(Path(folder, "X.npz")))
        if not name.startswith("sdgrad"):
            # Penalties and tolerances assume unit variance. Peers get it, and CSC, off the clock.
            squares = np.ravel(X.power(2).mean(axis=0))
            scales = np.where(squares > 0, squares, 1) ** -0.5
            X.data *= scales[X.indices]
            X = X.tocsc()
    else:
        X = np.load(Path(folder, "X.npy"))
    (rows, columns), y = X.shape, rest["y"]
    # The penalty that theory recommends, from the true noise level, which a user would not know.
    alpha = 1.1 * NOISE * np.sqrt(2 * np.log(columns) / rows)
    before = peak_megabytes()
    (coef, _), first = timed(limit, fit, X, y, SIZE, alpha)
    error = np.linalg.norm(coef * scales - rest["truth"]) / rest["yardstick"]
    report(first=first, error=error, kept=int(np.count_nonzero(coef)))
    report(extra=peak_megabytes() - before, peak=peak_megabytes())
    if is_sparse or error <= 1.5:
        report(second=timed(limit, fit, X, y, SIZE, alpha)[1])
    if not is_sparse and error <= 1.5 and name in ("sdgrad", "skglm MCP"):
        report(fortran=timed(limit, fit, np.asfortranarray(X), y, SIZE, alpha)[1])


def real_data(name, folder):
    from sklearn import datasets

    if name == "diabetes":
        return *datasets.load_diabetes(return_X_y=True, scaled=False), False
    if name == "riboflavin":
        stored = np.load(Path(folder, FILES[name]))
        return stored["X"], stored["y"], False
    if name == "breast cancer":
        X, y = datasets.load_breast_cancer(return_X_y=True)
    elif name == "heart_scale":
        X, y = datasets.load_svmlight_file(str(Path(folder, FILES[name])))
        X = X.toarray()
    else:
        stored = io.loadmat(Path(folder, FILES[name]))
        X, y = stored["X"].astype(float), stored["Y"].ravel()
    return X, np.where(y == y.max(), 1.0, -1.0), True


def cross_validate(name, sets, folder, limit):
    from sklearn.metrics import r2_score
    from sklearn.model_selection import RepeatedKFold, RepeatedStratifiedKFold
    from threadpoolctl import threadpool_limits

    def score(data, standardise):
        X, y, classify = real_data(data, folder)
        fit, size = peers.load(name, classify), REAL_SIZES[data]
        threadpool_limits(1)  # threads only slow fits this small
        kind = RepeatedStratifiedKFold if classify else RepeatedKFold
        scores, seconds = [], []
        for train, test in kind(n_splits=5, n_repeats=2, random_state=SEED).split(X, y):
            rows, began = X[train], time.perf_counter()
            if name.startswith("sdgrad"):
                coef, intercept = fit(rows, y[train], size, None)
            else:
                coef, intercept = peers.at_size(name, fit, rows, y[train], size, standardise)
            seconds.append(time.perf_counter() - began)
            values = X[test] @ coef + intercept
            right = np.mean(np.sign(values) == y[test])
            scores.append(right if classify else r2_score(y[test], values))
        return np.mean(scores), np.median(seconds)

    # A peer gets the better of raw and standardised features, as far as time allows.
    best = {}
    for data in sets:
        for standardise in (True,) if name.startswith("sdgrad") else (True, False):
            found = timed(4 * limit, score, data, standardise)[0]
            best[data] = max(found, best.get(data, found))
            report(**{data: best[data]})


def stream(rho, classify, scale):
    from sdgrad.estimators import SparseClassifier, SparseRegressor

    random, columns, size = np.random.default_rng(SEED), 2000, 20
    support, values = random.choice(columns, size, replace=False), random.standard_normal(size)
    kind = SparseClassifier if classify else SparseRegressor
    model, kept, targets, seconds = kind(size, random_state=0), [], [], 0.0
    for _ in range(int(200 * scale)):
        X = correlated(random, 1000, columns, rho)
        noise = random.logistic(size=1000) if classify else NOISE * random.standard_normal(1000)
        y = X[:, support] @ values + noise
        chunk = (X, y > 0, [False, True]) if classify else (X, y)
        seconds += timed(0, model.partial_fit, *chunk)[1]
        kept.append(X[:, support])
        targets.append(chunk[1])
    told = kind(size).fit(np.concatenate(kept), np.concatenate(targets)).coef_.ravel()
    errors = model.coef_.ravel().copy()
    errors[support] -= values
    report(error=np.linalg.norm(errors) / np.linalg.norm(told - values), seconds=seconds)


# What the parent does.


def child(function, *arguments):
    command = [sys.executable, __file__, "--child", json.dumps([function.__name__, *arguments])]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    found = {}
    for line in re.findall(r"^found (.*)$", done.stdout, re.MULTILINE):
        found |= json.loads(line)
    if done.returncode == -signal.SIGALRM:
        found["fault"] = "out of time"
    elif done.returncode:
        print(done.stderr[-600:], file=sys.stderr)
        errors = re.findall(r"\b\w*Error\b", done.stderr)
        found["fault"] = errors[-1] if errors else "crashed"
    return found


def remembered(options, key, measure):
    if options.cache is None:
        return measure()
    path = Path(options.cache, re.sub(r"\W+", "-", f"{key} {options.scale}") + ".json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


def table(title, header, rows):
    print(f"### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(row), "|", flush=True)
    print(flush=True)


def cells(found, formats):
    """The figures found; the first that is missing says why, if the run was cut short."""
    fault = iter([found.get("fault", "")])
    return [f"{found[key]:{spec}}" if key in found else next(fault, "") for key, spec in formats]


def races(options, title, rho, extras):
    formats = [
        ("first", ".2f"),
        ("second", ".2f"),
        *extras.values(),
        ("error", ".2f"),
        ("kept", ""),
    ]
    header = ["", "First fit, s", "Second fit, s", *extras, "Error / known-support", "Features"]
    with tempfile.TemporaryDirectory() as folder:

        def measure(name):
            if not any(Path(folder).iterdir()):
                child(make_problem, folder, rho, options.scale)
            return child(race, folder, name, rho is None, options.limit)

        def row(name):
            found = remembered(options, f"race {rho} {name}", lambda: measure(name))
            return [name, *cells(found, formats)]

        table(title, header, map(row, CONTENDERS))


def dense_section(options):
    side = int(20_000 * options.scale)
    extras = {"In Fortran order, s": ("fortran", ".2f"), "Extra MB": ("extra", ".0f")}
    for rho, kind in ((0, "independent columns"), (0.9, "AR(1) columns, ρ = 0.9")):
        races(options, f"Dense {side:,} x {side:,} float32, {kind}", rho, extras)


def sparse_section(options):
    rows = int(100_000 * options.scale)
    title = f"Sparse {rows:,} x {10 * rows:,} with {100 * rows:,} non-zeros"
    races(options, title, None, {"Peak MB of the process": ("peak", ".0f")})


def scores_section(options):
    sets = [s for s in REAL_SIZES if s not in FILES or Path(options.data, FILES[s]).exists()]

    def row(name):
        found = remembered(
            options,
            f"scores {name} {len(sets)}",
            lambda: child(cross_validate, name, sets, options.data, options.limit),
        )
        shown = "{:.3f} ({:.2f} s)" if name.startswith("sdgrad") else "{:.3f}"
        return [name, *(shown.format(*found[s]) if s in found else found["fault"] for s in sets)]

    header = ["", *(f"{data}, s = {REAL_SIZES[data]}" for data in sets)]
    table("R² or accuracy on 2 x 5 folds, and the time of a fit", header, map(row, CONTENDERS))


def stream_section(options):
    def row(rho, classify):
        found = remembered(
            options, f"stream {rho} {classify}", lambda: child(stream, rho, classify, options.scale)
        )
        name = f"{'Logistic' if classify else 'Squared'}, ρ = {rho}"
        return [name, *cells(found, [("seconds", ".1f"), ("error", ".2f")])]

    title = f"A stream of {int(200 * options.scale)} chunks of 1,000 x 2,000, s = 20"
    header = ["", "Time in `partial_fit`, s", "Error / known-support"]
    table(title, header, [row(0.9, False), row(0, True)])


SECTIONS = {
    "dense": dense_section,
    "sparse": sparse_section,
    "scores": scores_section,
    "stream": stream_section,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", default=".", help="the folder of public data sets")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--cache", help="a folder in which to keep finished measurements")
    parser.add_argument("--scale", type=float, default=1.0, help="shrinks the simulated problems")
    parser.add_argument("--limit", type=int, default=30, help="seconds allowed for a fit")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        # A peer that densifies a sparse matrix must fail, not take the machine down.
        if sys.platform == "linux":
            resource.setrlimit(resource.RLIMIT_DATA, (16 * 2**30,) * 2)
        warnings.simplefilter("ignore")
        name, *arguments = json.loads(options.child)
        globals()[name](*arguments)
        return
    for section in options.sections:
        SECTIONS[section](options)


if __name__ == "__main__":
    main()
