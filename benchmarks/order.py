"""Loaders whose rows are in order, and loaders whose rows only look so.

    python benchmarks/order.py [ordered|shuffled ...] [--seed N]

Prints Markdown. An answer is judged by its distance from NumPy's fit to all the rows, in the
standard errors of that fit.
"""

import argparse
import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.special import expit

import sdgrad

TRUTH, SIZES = np.array([0.5, 1, -1, 0.3, 0.5]), (5000, 50_000, 500_000)
DRIFTS = (
    lambda time: time > 0.5,
    lambda time: time > 0.9,
    lambda time: time < 0.1,
    lambda time: abs(time - 0.4) < 0.1,
    lambda time: time,
    lambda time: np.sin(25 * time) > 0,
)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def logistic(w, batch):
    return jnp.mean(optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]))


class Outcome(NamedTuple):
    success: bool
    warned: bool
    distance: float


def run(loss, X, y):
    X, y = X.astype("f4"), y.astype("f4")
    batches = ((X[i : i + 1000], y[i : i + 1000]) for i in range(0, len(y), 1000))
    oracle, start = sdgrad.oracles.from_batches(loss, batches), jnp.zeros(X.shape[1])
    options = {"key": jax.random.key(0), "budget": 10**9}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if len(start) > len(TRUTH):
            result = sdgrad.recover(oracle, start, sdgrad.sparsity.top_k(len(TRUTH)), **options)
        else:
            result = sdgrad.minimize(oracle, start, **options)
    X, w = X[:, : len(TRUTH)].astype(float), np.zeros(len(TRUTH))
    for _ in range(2 if loss is squares else 15):
        mean = X @ w if loss is squares else expit(X @ w)
        inverse = np.linalg.inv(X.T * (1 if loss is squares else mean * (1 - mean)) @ X)
        w -= inverse @ ((mean - y) @ X)
    errors = np.sqrt(np.diag(inverse @ (X.T * (mean - y) ** 2 @ X) @ inverse))
    distance = np.max(np.abs(np.asarray(result.params)[: len(w)] - w) / errors)
    return Outcome(int(result.status) in (1, 2), bool(caught), distance)


def design(random, rows, columns=None):
    X = random.standard_normal((rows, columns or len(TRUTH)), "f4")
    X[:, 0] = 1
    return X


def drifting(random, X, shape, size):
    """One slope changes by `size` standard errors."""
    rows = len(X)
    change = size / rows**0.5 * shape(np.linspace(0, 1, rows)) * (X[:, 3] - X[:, 3].mean())
    return X[:, : len(TRUTH)] @ TRUTH + change + random.normal(size=rows)


def ordered(random):
    for rows in SIZES:
        for shape, size in itertools.product(DRIFTS, (12, 40, 150)):
            X = design(random, rows)
            X[:, 3] += random.choice([0, 30])
            yield run(squares, X, drifting(random, X, shape, size))
        X = design(random, rows)
        y = X @ TRUTH + random.normal(size=rows)
        yield run(squares, X[y.argsort()], np.sort(y))
        for shift in (-4, 0):
            y, files = random.random(rows) < expit(X @ TRUTH + shift), np.arange(rows) * 8 // rows
            for order in (y.argsort(), (~y).argsort(), np.lexsort((y, files))):
                yield run(logistic, X[order], y[order])
    X = design(random, 200_000, 500)
    for shape, size in itertools.product(DRIFTS, (25, 60)):
        yield run(squares, X, drifting(random, X, shape, size))


def shuffled(random):
    """Each has one optimum throughout, though some are sorted by a feature or grow noisier."""
    for rows in [500, *SIZES[:2]] * 10:
        X, noise = design(random, rows), random.normal(size=rows)
        rare = np.c_[X[:, :2], random.random((rows, 3)) < [10 / rows, 0.03, 0.3]]
        for each in (X, X + 300 * np.eye(5)[1], X[X[:, 1].argsort()], rare):
            yield run(squares, each, each @ TRUTH + noise)
        for other in (random.standard_t(2, rows), noise * np.linspace(0.3, 3, rows)):
            yield run(squares, X, X @ TRUTH + other)
        for each, shift in ((X, -4), (np.round(X), 0)):
            yield run(logistic, each, random.random(rows) < expit(each @ TRUTH + shift))


def main():
    tables = {table.__name__: table for table in (ordered, shuffled)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    parser.add_argument("--seed", type=int, default=30_000)
    options = parser.parse_args()
    print("| Streams | Runs | Successes | Over 4 errors off | Worst success | Warned |")
    print("|---" * 6 + "|")
    for name in options.tables or tables:
        outcomes = list(tables[name](np.random.default_rng(options.seed)))
        distances = np.array([each.distance for each in outcomes if each.success])
        figures = len(outcomes), len(distances), np.sum(distances > 4), f"{max(distances):.1f}"
        warned = sum(each.warned for each in outcomes)
        print("| " + " | ".join(map(str, (name, *figures, warned))) + " |", flush=True)


if __name__ == "__main__":
    main()
