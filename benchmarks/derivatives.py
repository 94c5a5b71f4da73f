"""Derivatives through the answer, and paths over a penalty's weight, beside their peers.

    python benchmarks/derivatives.py [accuracy] [gradients] [paths]

Prints Markdown. Times are warm. `gradients` needs the packages jaxopt and optimistix, which are
given the loosest tolerance at which their gradient is within 1e-3 of the exact one.
"""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special
from arrays import SEED, warm
from sklearn.linear_model import lasso_path

import sdgrad
from sdgrad import geometry, penalties, sparsity
from sdgrad.oracles import from_arrays


def correlated(random, rows, columns):
    X = random.standard_normal((rows, columns), "f4")
    return X + 0.5 * np.roll(X, 1, axis=1)


def entropy(w, batch):
    return jnp.mean(optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]))


def ridged(w, weights, batch):
    return entropy(w, batch) + jnp.sum(weights * w**2) / 2


def exact_gradient(weights, train, held_out):
    """Of the held-out loss in each feature's ridge weight, by Newton's method in float64."""
    (X, y), (Z, z) = jax.tree.map(np.float64, (train, held_out))
    w = np.zeros(X.shape[1])
    for _ in range(8):
        chances = scipy.special.expit(X @ w)
        hessian = (X.T * chances * (1 - chances)) @ X / len(y) + np.diag(weights)
        w -= np.linalg.solve(hessian, X.T @ (chances - y) / len(y) + weights * w)
    return -w * np.linalg.solve(hessian, Z.T @ (scipy.special.expit(Z @ w) - z) / len(z))


def with_sdgrad(_, weights, train):
    oracle = from_arrays(lambda w, batch: ridged(w, weights, batch), train)
    return sdgrad.minimize(oracle, jnp.zeros(len(weights))).params


def with_jaxopt(tol, weights, train):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    linear = functools.partial(jaxopt.linear_solve.solve_cg, tol=1e-4)
    solver = jaxopt.LBFGS(ridged, tol=tol, maxiter=200, implicit_diff_solve=linear)
    return solver.run(jnp.zeros(len(weights)), weights, train).params


def with_optimistix(tol, weights, train):
    import lineax
    import optimistix

    adjoint = optimistix.ImplicitAdjoint(lineax.CG(1e-4, 1e-4))
    options = {"adjoint": adjoint, "tags": frozenset({lineax.positive_semidefinite_tag})}
    arguments = optimistix.LBFGS(tol, tol), jnp.zeros(len(weights)), (weights, train)
    return optimistix.minimise(lambda w, a: ridged(w, *a), *arguments, throw=False, **options).value


def accuracy():
    """Reverse mode in a weight or a radius t, against central differences in float64."""
    ball = optax.projections.projection_l2_ball
    calls = {
        "Ridge": lambda t, n: {"penalty": penalties.l2(t)},
        "Elastic net": lambda t, n: {"penalty": penalties.elastic_net(t, t)},
        "Groups": lambda t, n: {"penalty": penalties.group(t, np.arange(n) // 2)},
        "Non-negative lasso": lambda t, n: {
            "penalty": penalties.l1(t),
            "geometry": geometry.l1(lower=0),
        },
        "A ball": lambda t, n: {"geometry": geometry.euclidean(lambda w: ball(w, 50 * t))},
        "`top_k` and a ridge": lambda t, n: {
            "structure": sparsity.top_k(3),
            "penalty": penalties.l2(t),
        },
    }

    def score(t, call, data):
        columns = data[0].shape[1]
        options, start = call(t, columns), np.zeros(columns, data[0].dtype)
        solver = sdgrad.recover if "structure" in options else sdgrad.minimize
        tol = 1e-11 if isinstance(t, float) else None
        return solver(from_arrays(entropy, data), start, tol=tol, **options).params[:3].sum()

    def errors(call, columns):
        random = np.random.default_rng(SEED)
        X = correlated(random, 1000, columns)
        data = X, np.float32(random.logistic(size=1000) < X[:, :3] @ [2, -1, 1])
        single = float(jax.grad(score)(0.01, call, data))
        with jax.enable_x64(True):
            data = jax.tree.map(np.float64, data)
            up, down = (float(score(0.01 + step, call, data)) for step in (1e-7, -1e-7))
            double = float(jax.grad(score)(0.01, call, data))
        return [abs(found / ((up - down) / 2e-7) - 1) for found in (single, double)]

    heads = (f"{count} features: float{bits}" for count in (20, 400) for bits in (32, 64))
    print(f"| Logistic loss | {' | '.join(heads)} |")
    print("|---|---|---|---|---|")
    for name, call in calls.items():
        cells = (f"{error:.0e}" for columns in (20, 400) for error in errors(call, columns))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def gradients():
    print("| Rows x features | Package | Solve | Gradient | Ratio | Error | Temporary memory |")
    print("|---|---|---|---|---|---|---|")
    for rows, columns in (2000, 50), (5000, 1000):
        random = np.random.default_rng(SEED)
        X = correlated(random, 2 * rows, columns)
        y = np.float32(random.logistic(size=2 * rows) < X[:, :20] @ random.normal(size=20) / 3)
        data = jax.device_put(((X[:rows], y[:rows]), (X[rows:], y[rows:])))
        weights = np.full(columns, 0.01, "f4")
        exact = exact_gradient(weights, *data)
        for name, fit in (
            ("sdgrad", with_sdgrad),
            ("JAXopt", with_jaxopt),
            ("Optimistix", with_optimistix),
        ):

            def score(tol, weights, train, held_out, fit=fit):
                return entropy(fit(tol, weights, train), held_out)

            for tol in [None] if name == "sdgrad" else [1e-3, 1e-4, 1e-5, 1e-6]:
                solve = jax.jit(functools.partial(score, tol))
                both = jax.jit(jax.value_and_grad(solve)).lower(weights, *data).compile()
                error = np.linalg.norm(both(weights, *data)[1] - exact) / np.linalg.norm(exact)
                if error < 1e-3:
                    break
            alone, together = (
                warm(functools.partial(f, weights, *data), 7)[1] for f in (solve, both)
            )
            memory = both.memory_analysis().temp_size_in_bytes / 1e6
            times = f"{1e3 * alone:.3g} ms | {1e3 * together:.3g} ms | {together / alone:.1f}"
            print(f"| {rows:,} x {columns:,} | {name} | {times} | {error:.0e} | {memory:.2g} MB |")


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def paths():
    random = np.random.default_rng(SEED)
    X = correlated(random, 10_000, 1000)
    y = np.float32(X[:, :50] @ random.normal(size=50) + 3 * random.normal(size=len(X)))
    weights = np.float32(np.abs(X.T @ y).max() / len(y) * np.geomspace(1, 1e-3, 20))
    oracle, start = from_arrays(squares, (X, y)), jnp.zeros(1000)

    def fit(weight, start=start):
        return sdgrad.minimize(oracle, start, penalty=sdgrad.penalties.l1(weight)).params

    def loop():
        path = [start]
        for weight in weights:
            path.append(fit(weight, path[-1]))
        return np.array(path[1:])

    def objectives(path):
        path = np.asarray(path, float)
        return np.mean((X @ path.T - y[:, None]) ** 2, 0) / 2 + weights * np.abs(path).sum(1)

    least = objectives(lasso_path(np.float64(X), y, alphas=weights, tol=1e-10)[1].T)
    print("| A lasso path of 20 weights, 10,000 x 1,000 | Time | Largest relative gap |")
    print("|---|---|---|")
    for name, work in (
        ("scikit-learn's `lasso_path`", lambda: lasso_path(X, y, alphas=weights)[1].T),
        ("A loop over `minimize`, each from the last answer", loop),
        ("`vmap` over the weights", lambda: jax.vmap(fit)(weights)),
    ):
        path, seconds = warm(work)
        print(
            f"| {name} | {seconds:.3g} s | {np.max(objectives(path) / least - 1):.0e} |", flush=True
        )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (accuracy, gradients, paths)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    for name in parser.parse_args().tables or tables:
        tables[name]()
