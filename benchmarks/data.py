"""Loaders, sparse matrices and the lasso, against their targets.

    python benchmarks/data.py [loader|sparse|lasso ...] [--folder DIR]

Prints Markdown. `loader` writes a 4 GB file to the folder, and `lasso` needs JAXopt. Each sparse
size and the loader run in a process of their own, whose peak memory is then theirs.
"""

import argparse
import concurrent.futures
import multiprocessing
import pathlib
import re
import tempfile
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from sklearn.linear_model import Lasso

import sdgrad

SEED, ATOMS, NOISE = 30_000, 20, 0.1
KEY, SGD = jax.random.key(SEED), optax.sgd(0.1)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def timed(function):
    began = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - began


class Peak(threading.Thread):
    """The most memory in use, in GB, apart from mapped files. It needs Linux."""

    def __init__(self):
        super().__init__(daemon=True)
        self.most = 0.0
        self.start()

    def run(self):
        while True:
            status = pathlib.Path("/proc/self/status").read_text()
            self.most = max(self.most, int(re.search(r"RssAnon:\s*(\d+)", status)[1]) / 1e6)
            time.sleep(0.02)


def alone(function, *arguments):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def stream(folder, rows=1_000_000, columns=1000, size=1000):
    path, firsts = folder / "rows.npy", range(0, rows, size)
    if not path.exists():
        X, random = (
            np.lib.format.open_memmap(path, "w+", "f4", (rows, columns)),
            np.random.default_rng(SEED),
        )
        for first in firsts:
            X[first : first + size] = random.standard_normal((size, columns), "f4")
        X.flush()
    X, peak, ratios, times = np.load(path, mmap_mode="r"), Peak(), [], []
    for seed in range(SEED, SEED + 4):
        random, truth = np.random.default_rng(seed + 1), np.zeros(columns, "f4")
        support = random.choice(columns, ATOMS, replace=False)
        truth[support] = random.normal(size=ATOMS)
        y = X @ truth + NOISE * random.standard_normal(rows, "f4")

        def batches(y=y):
            return ((X[first : first + size], y[first : first + size]) for first in firsts)

        def ours():
            oracle, keep = (
                sdgrad.oracles.from_batches(squares, batches()),
                sdgrad.sparsity.top_k(ATOMS),
            )
            return sdgrad.recover(oracle, jnp.zeros(columns), keep, key=KEY, budget=rows)

        bare = timed(lambda w=truth: [(x @ w - y) @ x for x, y in batches()])[1]

        def descend():
            oracle, options = sdgrad.oracles.from_batches(squares, batches()), {"batch_size": size}
            return sdgrad.solve(SGD, oracle, jnp.zeros(columns), key=KEY, budget=rows, **options)

        steps = timed(descend)[1]
        (result, seconds), gram, pull = timed(ours), 0, 0
        for x, part in batches():
            known = x[:, support].astype(float)
            gram, pull = gram + known.T @ known, pull + part @ known
        limit = np.linalg.norm(np.linalg.solve(gram, pull) - truth[support])
        ratios.append(np.linalg.norm(result.params - truth) / limit)
        times.append((seconds, steps, bare))
    seconds, steps, bare = np.median(times[1:], axis=0)
    return (
        f"{np.median(ratios):.2f} times the known-support error (worst {max(ratios):.2f}); "
        f"{seconds:.1f} s against {bare:.2f} s, or {seconds / bare:.1f} times, and "
        f"{times[0][0]:.1f} s with compilation; {peak.most:.2f} GB; `solve` with SGD "
        f"{steps:.2f} s, or {steps / bare:.1f} times"
    )


def loader(folder):
    yield "`from_batches`, 1,000,000 x 1,000", alone(stream, folder)


def words(rows, columns=1_000_000, entries=100):
    peak, random = Peak(), np.random.default_rng(SEED)
    places = np.sort(random.integers(columns, size=(rows, entries), dtype="i4")).ravel()
    values, starts = (
        random.standard_normal(places.size, "f4"),
        np.arange(rows + 1, dtype="i4") * entries,
    )
    X = scipy.sparse.csr_array((values, places, starts), shape=(rows, columns))
    X.sum_duplicates()
    support, truth = random.choice(columns, ATOMS, replace=False), np.zeros(columns, "f4")
    truth[support] = random.choice([-1, 1], ATOMS) * random.uniform(1, 2, ATOMS)
    y = X @ truth + NOISE * random.standard_normal(rows, "f4")

    def ours():
        oracle, keep = sdgrad.oracles.from_arrays(squares, (X, y)), sdgrad.sparsity.top_k(ATOMS)
        return sdgrad.recover(oracle, jnp.zeros(columns), keep, key=KEY, budget=30 * rows)

    (result, seconds), memory = timed(ours), peak.most
    exact = np.linalg.lstsq(X[:, support].toarray(), y)[0]
    ratio = np.linalg.norm(result.params - truth) / np.linalg.norm(exact - truth[support])
    return (
        f"{seconds:.0f} s with compilation; {memory:.2f} GB; {ratio:.2f} times the known-support "
        f"error; {result.samples / rows:.1f} passes; {result.message}"
    )


def sparse(folder):
    for rows in (100_000, 1_000_000):
        yield f"Sparse `from_arrays`, {rows:,} x 1,000,000", alone(words, rows)


def lasso(folder, rows=100_000, columns=1000, weight=0.02, gap=1e-6):
    import jaxopt

    random = np.random.default_rng(SEED)
    for name, chain in (("independent columns", 0.0), ("neighbours correlated 0.9", 0.9)):
        X = random.standard_normal((columns, rows), "f4")
        for column in range(1, columns if chain else 0):
            X[column] = chain * X[column - 1] + (1 - chain**2) ** 0.5 * X[column]
        X = np.ascontiguousarray(X.T)
        truth = random.normal(size=columns) * (random.random(columns) < 0.05)
        y = (X @ truth.astype("f4") + random.normal(size=rows)).astype("f4")
        wide = X.astype(float)
        model = Lasso(weight, fit_intercept=False, precompute=True, tol=1e-10, max_iter=10**5)

        def objective(w, wide=wide, y=y):
            w = np.asarray(w, float)
            return np.mean((wide @ w - y) ** 2) / 2 + weight * np.sum(np.abs(w))

        least, data = objective(model.fit(wide, y).coef_), (jnp.asarray(X), jnp.asarray(y))
        oracle, start = sdgrad.oracles.from_arrays(squares, data), jnp.zeros(columns)
        options = {"key": KEY, "budget": 30 * rows, "penalty": sdgrad.penalties.l1(weight)}

        def ours(oracle=oracle, start=start, options=options):
            return sdgrad.minimize(oracle, start, **options).params

        # JAXopt is stopped at its first iteration within the gap, which a user could not know.
        solver = jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso, tol=0)
        update, step, count = (
            jax.jit(solver.update),
            (start, solver.init_state(start, weight, data)),
            0,
        )
        while objective(step[0]) > (1 + gap) * least and count < 1000:
            step, count = update(*step, weight, data), count + 1
        run = jax.jit(
            jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso, tol=0, maxiter=count).run
        )
        calls = ours, lambda run=run, start=start, data=data: run(start, weight, data).params
        gaps = [objective(call()) / least - 1 for call in calls]
        mine, theirs = np.median([[timed(call)[1] for call in calls] for _ in range(3)], axis=0)
        yield (
            f"Lasso, 100,000 x 1,000, {name}",
            f"{mine:.2f} s to a gap of {gaps[0]:.0e}; JAXopt {theirs:.2f} s to {gaps[1]:.0e}, in "
            f"{count} iterations",
        )


def main():
    tables = {table.__name__: table for table in (loader, sparse, lasso)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    parser.add_argument("--folder", type=pathlib.Path)
    options = parser.parse_args()
    print("| What | Measured |\n|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.tables or tables:
            for row in tables[name](options.folder or pathlib.Path(temporary)):
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
