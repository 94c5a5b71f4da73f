"""Seeded convex objectives on arrays, each judged by CVXPY in float64.

    python benchmarks/objectives.py [--runs 3000] [--first 10000] [--cache FOLDER]

A seed picks a loss, a design, a penalty or constraint, and a size. Sizes lie on both sides of 256,
512 and 2,048 coefficients, where the solver changes its method. The figure is the gap over the
first gap, both by CVXPY's own evaluation. A run that is cut off goes on from its cache.
"""

import argparse
import collections
import functools
import itertools
import json
import pathlib
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.signal
import scipy.sparse

import sdgrad

ALLOWED_GAP = 1e-4
# Rows, columns, and each size's share of the runs. The last two are sparse.
SIZES = {(300, 4): 26, (200, 40): 36, (40, 60): 24, (400, 250): 4, (400, 262): 4, (100, 520): 4}
SIZES |= {(3000, 2040): 1, (3000, 2100): 1}
DESIGNS = ("plain", "scaled", "uncentred", "duplicated", "collinear", "correlated", "one-hot")
PENALTIES = ("ridge", "lasso", "elastic net", "group", "non-negative lasso")
TERMS = ("none", *PENALTIES, "non-negative", "box", "simplex", "ball", "l1 ball")
# How X reaches the loss. An entrywise product hides the design matrix from the preconditioner.
ROUTES = ("dense", "entrywise", "chunked", "sparse")
# One run in this many is under `jit`, for which each compiles anew.
JITTED = 500
EXEMPT, GROUP, RIDGE, QUANTILE = {"b": True, "w": False}, 2, 3.0, 0.8
entropy = optax.sigmoid_binary_cross_entropy

# For each form: its response, the loss in JAX, and the same in CVXPY. z are the margins, y the
# responses, u the rows' weights and w the coefficients.
LOSSES = {
    "squares": (
        "real",
        lambda z, y, u, w: jnp.mean((z - y) ** 2) / 2,
        lambda z, y, u, w: cp.sum_squares(z - y) / (2 * len(y)),
    ),
    "weighted squares": (
        "real",
        lambda z, y, u, w: jnp.average((z - y) ** 2, weights=u),
        lambda z, y, u, w: cp.sum_squares(cp.multiply(np.sqrt(u / u.sum()), z - y)),
    ),
    "masked squares": (
        "real",
        lambda z, y, u, w: jnp.sum(jnp.where(u > 0.5, z - y, 0) ** 2) / jnp.sum(u > 0.5),
        lambda z, y, u, w: cp.sum_squares((z - y)[u > 0.5]) / np.sum(u > 0.5),
    ),
    "summed squares": (
        "real",
        lambda z, y, u, w: jnp.sum((z - y) ** 2),
        lambda z, y, u, w: cp.sum_squares(z - y),
    ),
    "Huber": (
        "real",
        lambda z, y, u, w: jnp.mean(optax.huber_loss(z, y)),
        lambda z, y, u, w: cp.sum(cp.huber(z - y)) / (2 * len(y)),
    ),
    "absolute": (
        "real",
        lambda z, y, u, w: jnp.mean(jnp.abs(z - y)),
        lambda z, y, u, w: cp.norm1(z - y) / len(y),
    ),
    "quantile": (
        "real",
        lambda z, y, u, w: jnp.mean((y - z) * (QUANTILE - (y - z < 0))),
        lambda z, y, u, w: (
            cp.sum(cp.maximum(QUANTILE * (y - z), (1 - QUANTILE) * (z - y))) / len(y)
        ),
    ),
    "logistic, ridge over rows": (
        "binary",
        lambda z, y, u, w: jnp.mean(entropy(z, y)) + RIDGE * jnp.sum(w**2) / len(y),
        lambda z, y, u, w: (cp.sum(cp.logistic(z)) - y @ z + RIDGE * cp.sum_squares(w)) / len(y),
    ),
    "class-weighted logistic": (
        "binary",
        lambda z, y, u, w: jnp.average(entropy(z, y), weights=1 + 4 * y),
        lambda z, y, u, w: (1 + 4 * y) @ (cp.logistic(z) - cp.multiply(y, z)) / np.sum(1 + 4 * y),
    ),
    "hinge": (
        "binary",
        lambda z, y, u, w: jnp.mean(jax.nn.relu(1 - (2 * y - 1) * z)),
        lambda z, y, u, w: cp.sum(cp.pos(1 - cp.multiply(2 * y - 1, z))) / len(y),
    ),
    "Poisson": (
        "count",
        lambda z, y, u, w: jnp.mean(jnp.exp(z) - y * z),
        lambda z, y, u, w: (cp.sum(cp.exp(z)) - y @ z) / len(y),
    ),
    "listwise ranking": (
        "count",
        lambda z, y, u, w: jax.nn.logsumexp(z) - y @ z / jnp.sum(y),
        lambda z, y, u, w: cp.log_sum_exp(z) - y @ z / y.sum(),
    ),
}


class Case(NamedTuple):
    loss: str
    design: str
    term: str
    route: str
    jitted: bool
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    strength: float
    """The penalty's weight, or the constraint's radius."""

    def __str__(self):
        how = self.route + " under jit" * self.jitted
        return f"{self.loss}, {self.design} {self.X.shape}, {self.term}, {how}"


def features(design, random, rows, columns):
    X = random.normal(size=(rows, columns))
    if columns > 2000:
        X *= random.random(X.shape) < 0.002
    if design == "scaled":
        X *= 10 ** random.uniform(-2, 2, columns)
    elif design == "uncentred":
        X[:, :40] += random.choice([0, 3, 30], X[0, :40].size) * (columns < 2000 or X[:, :40] != 0)
    elif design == "duplicated":
        X[:, 1 : columns // 2 : 2] = X[:, : columns // 2 - 1 : 2]
    elif design == "collinear":  # Whole numbers keep the sum exact in float32.
        X[:, :2] = np.round(3 * X[:, :2])
        X[:, 2] = X[:, 0] - X[:, 1]
    elif design == "correlated":
        X[:, :400] = scipy.signal.lfilter([0.2], [1, -0.98], X[:, :400], axis=1)
        X *= np.abs(X) > (0.1 if columns > 2000 else 0)
    elif design == "one-hot":  # With the intercept, these are collinear.
        X[:, :4] = np.eye(4)[random.choice(4, rows, p=[0.5, 0.25, 0.15, 0.1])]
    return X.astype(np.float32)


def program(random):
    """The places of a size and a loss, which decide what is compiled."""
    shares = np.array(list(SIZES.values()))
    return random.choice(len(SIZES), p=shares / shares.sum()), random.integers(len(LOSSES))


def draw(seed):
    random = np.random.default_rng(seed)
    size, form = program(random)
    (rows, columns), loss = list(SIZES)[size], list(LOSSES)[form]
    design, term = (names[random.integers(len(names))] for names in (DESIGNS, TERMS))
    # As in a Latin square, every loss and every size meets every route, in few programs.
    route = "sparse" if columns > 2000 else ROUTES[(size + form) % len(ROUTES)]
    X = features(design, random, rows, columns)
    spreads = np.where(X.std(0) > 0, X.std(0), 1)
    truth = random.normal(size=columns) * (random.random(columns) < max(0.2, 3 / columns)) / spreads
    margins = (X - X.mean(0)) @ truth
    margins /= max(margins.std(), 1e-9)
    y = {
        "real": lambda: 2 + margins + 0.5 * random.standard_t(4, rows),
        "binary": lambda: random.logistic(size=rows) < margins - 0.3,
        "count": lambda: random.poisson(np.exp(1 + np.tanh(margins))),
    }[LOSSES[loss][0]]().astype(np.float32)
    weights = random.lognormal(size=rows).astype(np.float32)
    strength = 10 ** random.uniform(-0.5, 0.5)
    if term == "l1 ball":  # Each radius of this geometry is compiled anew.
        strength = 1.0
    if term in PENALTIES:
        typical = np.median(np.abs((X - X.mean(0)).T @ (y - y.mean()))) / rows
        strength = typical * 10 ** random.uniform(-1.5, 0.7) * (rows if "summed" in loss else 1)
    jitted = seed % JITTED == JITTED - 1
    return Case(loss, design, term, route, jitted, X, y, weights, float(np.float32(strength)))


def as_sparse(X):
    """A small matrix stores its zeros too, since each number of entries is compiled anew."""
    rows, columns = np.nonzero((X != 0) | (X.shape[1] < 2000))
    return scipy.sparse.csr_array((X[rows, columns], (rows, columns)), X.shape)


def fit(case):
    """sdgrad's result, and its start."""
    columns, strength, form = case.X.shape[1], case.strength, LOSSES[case.loss][1]

    def loss(params, batch):
        X, w = batch[0], params["w"]
        margins = jnp.sum(X * w[None], 1) if case.route == "entrywise" else X @ w
        return form(margins + params["b"], *batch[1:], w)

    def projected(projection):
        return sdgrad.geometry.euclidean(lambda x: x | {"w": projection(x["w"], radius)})

    radius, penalties = jnp.asarray(strength), sdgrad.penalties
    labels = {"b": None, "w": np.arange(columns) // GROUP}
    positive = {"geometry": sdgrad.geometry.l1(lower={"b": -np.inf, "w": 0})}
    options = {
        "none": lambda: {},
        "ridge": lambda: {"penalty": penalties.l2(strength, exempt=EXEMPT)},
        "lasso": lambda: {"penalty": penalties.l1(strength, exempt=EXEMPT)},
        "elastic net": lambda: {"penalty": penalties.elastic_net(strength, strength)},
        "group": lambda: {"penalty": penalties.group(strength, labels, exempt=EXEMPT)},
        "non-negative lasso": lambda: positive | {"penalty": penalties.l1(strength, exempt=EXEMPT)},
        "non-negative": lambda: positive,
        "box": lambda: {"geometry": sdgrad.geometry.l1(lower=-strength / 8, upper=strength / 4)},
        "simplex": lambda: {"geometry": projected(optax.projections.projection_simplex)},
        "ball": lambda: {"geometry": projected(optax.projections.projection_l2_ball)},
        "l1 ball": lambda: {"geometry": sdgrad.geometry.l1(radius=strength)},
    }[case.term]()
    # The simplex's start leaves the margins small enough for an exponential.
    start = {"b": np.float32(0), "w": np.zeros(columns, np.float32)}
    if case.term == "simplex":
        start["w"][np.argmin(np.abs(case.X).max(0))] = strength
        start["b"] = -np.mean(case.X @ start["w"])
    X = as_sparse(case.X) if case.route == "sparse" else case.X
    chunk = len(case.y) // 3 if case.route == "chunked" else None
    oracle = sdgrad.oracles.from_arrays(loss, (X, case.y, case.weights), microbatch=chunk)

    def solve(oracle, start):
        return sdgrad.minimize(oracle, start, **options)

    return (jax.jit(solve) if case.jitted else solve)(oracle, start), start


class Judge:
    """The objective in CVXPY, on centred and scaled columns so that its solver is accurate."""

    def __init__(self, case):
        X, y, weights = (np.asarray(x, float) for x in (case.X, case.y, case.weights))
        self.scales = np.where(X.std(0) > 0, X.std(0), 1)
        self.means, strength = X.mean(0) * (X.shape[1] < 2000), case.strength
        self.slopes, self.level = cp.Variable(X.shape[1]), cp.Variable()
        w = cp.multiply(1 / self.scales, self.slopes)
        b, design = self.level - self.means @ w, (X - self.means) / self.scales
        z = scipy.sparse.csr_array(design) @ self.slopes + self.level
        both, groups = cp.hstack([b, w]), cp.reshape(w, (-1, GROUP), "C")
        penalty = {
            "ridge": cp.sum_squares(w) / 2,
            "lasso": cp.norm1(w),
            "non-negative lasso": cp.norm1(w),
            "elastic net": cp.norm1(both) + cp.sum_squares(both) / 2,
            "group": cp.sum(cp.norm(groups, 2, axis=1)),
        }.get(case.term, 0)
        self.constraints = {
            "non-negative lasso": [self.slopes >= 0],
            "non-negative": [self.slopes >= 0],
            "box": [both >= -strength / 8, both <= strength / 4],
            "simplex": [self.slopes >= 0, cp.sum(w) == strength],
            "ball": [cp.norm2(w) <= strength],
            "l1 ball": [cp.norm1(both) <= strength],
        }.get(case.term, [])
        self.objective = LOSSES[case.loss][2](z, y, weights, w) + strength * penalty

    def at(self, params):
        """The objective, and the largest violation of a constraint."""
        b, w = (np.asarray(params[name], float) for name in "bw")
        self.slopes.value, self.level.value = w * self.scales, b + self.means @ w
        violations = [np.max(each.violation()) for each in self.constraints]
        return float(self.objective.value), max(violations, default=0)

    def least(self):
        """NaN if no solver reaches it."""
        problem = cp.Problem(cp.Minimize(self.objective), self.constraints)
        for options in {"solver": "CLARABEL"}, {"solver": "CLARABEL", "max_step_fraction": 0.7}:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    problem.solve(**options)
            except cp.SolverError:
                continue
            if problem.status in ("optimal", "optimal_inaccurate"):
                return float(self.objective.value)
        return np.nan


def remembered(path, compute):
    """`compute()`, kept as JSON at the path if there is one."""
    if path and path.exists():
        return json.loads(path.read_text())
    found = compute()
    if path:
        path.write_text(json.dumps(found))
    return found


def run(seed, cache=None):
    """The case, its status, and its gap over the first gap, or infinity if it is infeasible."""
    case = draw(seed)
    judge, (result, start) = Judge(case), fit(case)
    least = remembered(cache and cache / f"{seed}.optimum", judge.least)
    (first, _), (last, violation) = judge.at(start), judge.at(result.params)
    gap = (last - least) / max(first - least, 1e-6 * abs(first))
    return str(case), int(result.status), gap if violation <= 1e-5 * case.strength else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=3000)
    parser.add_argument("--first", type=int, default=30_000, help="the first seed")
    parser.add_argument("--cache", type=pathlib.Path, help="keeps the optima and the outcomes")
    arguments, counts, worst = parser.parse_args(), collections.Counter(), 0.0
    cache, seeds = arguments.cache, range(arguments.first, arguments.first + arguments.runs)
    if cache:
        cache.mkdir(exist_ok=True)
    programs = {seed: program(np.random.default_rng(seed)) for seed in seeds}
    for _, alike in itertools.groupby(sorted(seeds, key=programs.get), lambda s: programs[s][0]):
        jax.clear_caches()  # A process can hold only so many compiled programs.
        for seed in alike:
            path = cache and cache / f"{seed}.outcome"
            case, status, gap = remembered(path, functools.partial(run, seed, cache))
            success = status in (sdgrad.Status.NOISE_FLOOR, sdgrad.Status.TOLERANCE)
            wrong = success and gap > ALLOWED_GAP
            counts.update(runs=1, successes=success, wrong=wrong, unjudged=bool(np.isnan(gap)))
            worst = max(worst, gap) if success else worst
            if wrong or not success:
                print(f"{seed}: {case}: {sdgrad.Status(status).name}, {gap:.1e}", flush=True)
    print(dict(counts), f"largest gap of a success: {worst:.1e}")


if __name__ == "__main__":
    main()
