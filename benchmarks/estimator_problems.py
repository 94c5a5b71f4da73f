"""The data on which `estimators.py` measures. It needs only NumPy, SciPy and scikit-learn."""

from pathlib import Path

import numpy as np
from scipy import io, sparse
from scipy.signal import lfilter
from sklearn import datasets

SEED, NOISE, TARGETS = 2027, 0.1, 5
FOLD_SEED = 2026
REAL_SIZES = {"diabetes": 6, "heart_scale": 6, "breast cancer": 5, "riboflavin": 10, "BASEHOCK": 50}
FILES = {"riboflavin": "riboflavin.npz", "heart_scale": "heart_scale", "BASEHOCK": "BASEHOCK.mat"}
FLIGHTS = "flights.csv.zip"


def correlated(random, rows, columns, rho):
    X = random.standard_normal((rows, columns), dtype=np.float32)
    if rho:
        X[:, 1:] *= np.sqrt(1 - rho**2)
        X[:] = lfilter([1], [1, -rho], X, axis=1)
    return X


def coefficients(random, kind, size):
    """Standard normal for one least-squares target; otherwise large enough to be found at all."""
    if kind == "squared":
        return random.standard_normal(size)
    shape = (size, TARGETS) if kind == "targets" else size
    scale = {"logistic": 0.6, "poisson": 0.3, "cox": 0.5, "targets": 0.2}[kind]
    return scale * random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)


def outcomes(random, kind, signal):
    if kind == "logistic":
        return np.where(signal > random.logistic(size=len(signal)), 1.0, -1.0)
    if kind == "poisson":
        return random.poisson(np.exp(signal)).astype(float)
    if kind == "cox":
        life, limit = random.exponential(np.exp(-signal)), random.exponential(3, len(signal))
        return np.column_stack([life < limit, np.minimum(life, limit)])
    return signal + (NOISE if kind == "squared" else 1) * random.standard_normal(signal.shape)


def simulated(kind, rows, columns, size, rho):
    """X, y, the support and its coefficients. If `rho` is None, a column has ten entries."""
    random = np.random.default_rng(SEED)
    if rho is None:
        places = random.integers(rows, size=10 * columns), np.arange(columns).repeat(10)
        X = sparse.csr_array((random.standard_normal(10 * columns), places), (rows, columns))
    else:
        X = correlated(random, rows, columns, rho)
    support = np.sort(random.choice(columns, size, replace=False))
    values = coefficients(random, kind, size)
    return X, outcomes(random, kind, X[:, support] @ values), support, values


def many_features(kind, size):
    """10,000 x 1,000, where the signal has the same spread however many features share it."""
    random = np.random.default_rng(SEED)
    X = correlated(random, 10_000, 1000, 0)
    values = random.choice([-1, 1], size) * random.uniform(0.5, 1, size) * 3 / np.sqrt(size)
    return X, outcomes(random, kind, X[:, :size] @ values)


def flights(folder):
    """New York's flights of 2013 in calendar order: 30 columns, the day, and the delay."""
    import pandas as pd

    table = pd.read_csv(Path(folder, FLIGHTS)).dropna(subset="arr_delay")
    table = table.sort_values(["month", "day"], kind="stable")
    labels = table[["month", "carrier", "origin"]].astype("category")
    X = np.column_stack([table.hour, table.distance, pd.get_dummies(labels, drop_first=True)])
    return X.astype(float), table.groupby(["month", "day"]).ngroup().values, table.arr_delay.values


class Clicks:
    """Like hashed clicks or words: 40 draws a row from a Zipf law, of which 200 features matter."""

    SIZE, DRAWS, PIECE, TEST_ROWS = 200, 40, 10_000, 50_000

    def __init__(self, bits):
        random, self.width = np.random.default_rng(SEED), 2**bits
        self._shares = np.cumsum(1 / np.arange(1, self.width + 1))
        self._places = random.permutation(self.width).astype(np.int32)
        ranks = np.arange(10, 5000)
        self.support = self._places[
            random.choice(ranks, self.SIZE, False, 1 / ranks / sum(1 / ranks))
        ]
        self._values = random.choice([-1, 1], self.SIZE) * random.uniform(0.5, 2, self.SIZE)
        self._centre = np.mean(self._features(random)[:, self.support] @ self._values)

    def _features(self, random):
        draws = self._shares.searchsorted(self._shares[-1] * random.random(self.PIECE * self.DRAWS))
        pointers = np.arange(self.PIECE + 1, dtype=np.int32) * self.DRAWS
        parts = np.ones(draws.size, np.float32), self._places[draws], pointers
        X = sparse.csr_array(parts, (self.PIECE, self.width))
        X.sum_duplicates()
        X.data[:] = 1
        return X

    def chunks(self, rows, chunk=PIECE, seed=0):
        random, coef = np.random.default_rng([SEED, seed]), np.zeros(self.width)
        coef[self.support] = self._values
        for _ in range(rows // self.PIECE):
            X = self._features(random)
            y = outcomes(random, "logistic", X @ coef - self._centre)
            for start in range(0, self.PIECE, chunk):
                yield X[start : start + chunk], y[start : start + chunk]

    def whole(self, rows, seed=0):
        parts, labels = zip(*self.chunks(rows, seed=seed), strict=True)
        return sparse.vstack(parts, format="csr"), np.concatenate(labels)

    def log_loss(self, coef, intercept):
        X, y = self.whole(self.TEST_ROWS, seed=1)
        return float(np.logaddexp(0, -y * (X @ coef + intercept)).mean())


def real_data(name, folder):
    """X, y, and whether y holds labels, which are then -1 and 1."""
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
