"""Seeded convex objectives on arrays, each judged by CVXPY in float64.

    python benchmarks/objectives.py [--runs 3000] [--first 10000] [--cache FOLDER]

A seed picks a loss, a design, a penalty or constraint, and a size. Sizes lie on both sides of 256
and 2,048 coefficients, where the solver changes its method. The figure is the gap over the first
gap, both by CVXPY's own evaluation of the objective.
"""

import argparse
import collections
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
SIZES = {(300, 4): 24, (500, 40): 36, (40, 60): 20, (700, 250): 6, (700, 262): 6, (120, 400): 6}
SIZES |= {(3000, 2040): 1, (3000, 2100): 1}
DESIGNS = ("plain", "scaled", "uncentred", "duplicated", "collinear", "correlated", "one-hot")
TERMS = ("none", "ridge", "lasso", "elastic net", "group", "non-negative", "box", "simplex", "ball")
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
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    strength: float
    """The penalty's weight, or the constraint's radius."""

    def __str__(self):
        return f"{self.loss}, {self.design} {self.X.shape}, {self.term}"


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


def draw(seed):
    random = np.random.default_rng(seed)
    loss, design, term = (
        list(names)[random.integers(len(names))] for names in (LOSSES, DESIGNS, TERMS)
    )
    shares = np.array(list(SIZES.values()))
    rows, columns = list(SIZES)[random.choice(len(SIZES), p=shares / shares.sum())]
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
    if term in ("ridge", "lasso", "elastic net", "group"):
        typical = np.median(np.abs((X - X.mean(0)).T @ (y - y.mean()))) / rows
        strength = typical * 10 ** random.uniform(-1.5, 0.7) * (rows if "summed" in loss else 1)
    return Case(loss, design, term, X, y, weights, float(np.float32(strength)))


def fit(case):
    """sdgrad's result, and its start."""
    columns, strength, form = case.X.shape[1], case.strength, LOSSES[case.loss][1]

    def loss(params, batch):
        return form(batch[0] @ params["w"] + params["b"], *batch[1:], params["w"])

    def projected(projection):
        return sdgrad.geometry.euclidean(lambda x: x | {"w": projection(x["w"], radius)})

    radius, penalties = jnp.asarray(strength), sdgrad.penalties
    labels = {"b": None, "w": np.arange(columns) // GROUP}
    options = {
        "none": lambda: {},
        "ridge": lambda: {"penalty": penalties.elastic_net(0.0, strength, exempt=EXEMPT)},
        "lasso": lambda: {"penalty": penalties.l1(strength, exempt=EXEMPT)},
        "elastic net": lambda: {"penalty": penalties.elastic_net(strength, strength)},
        "group": lambda: {"penalty": penalties.group(strength, labels, exempt=EXEMPT)},
        "non-negative": lambda: {"geometry": sdgrad.geometry.l1(lower={"b": -np.inf, "w": 0})},
        "box": lambda: {"geometry": sdgrad.geometry.l1(lower=-strength / 8, upper=strength / 4)},
        "simplex": lambda: {"geometry": projected(optax.projections.projection_simplex)},
        "ball": lambda: {"geometry": projected(optax.projections.projection_l2_ball)},
    }[case.term]()
    # The simplex's start leaves the margins small enough for an exponential.
    start = {"b": np.float32(0), "w": np.zeros(columns, np.float32)}
    if case.term == "simplex":
        start["w"][np.argmin(np.abs(case.X).max(0))] = strength
        start["b"] = -np.mean(case.X @ start["w"])
    X = scipy.sparse.csr_array(case.X) if columns > 2000 else case.X
    oracle = sdgrad.oracles.from_arrays(loss, (X, case.y, case.weights))
    return sdgrad.minimize(oracle, start, **options), start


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
            "elastic net": cp.norm1(both) + cp.sum_squares(both) / 2,
            "group": cp.sum(cp.norm(groups, 2, axis=1)),
        }.get(case.term, 0)
        self.constraints = {
            "non-negative": [self.slopes >= 0],
            "box": [both >= -strength / 8, both <= strength / 4],
            "simplex": [self.slopes >= 0, cp.sum(w) == strength],
            "ball": [cp.norm2(w) <= strength],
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


def run(seed, cache=None):
    """The case, the result, and its gap over the first gap, or infinity if it is infeasible."""
    case = draw(seed)
    judge, (result, start), path = Judge(case), fit(case), cache and cache / f"{seed}.txt"
    least = float(path.read_text()) if path and path.exists() else judge.least()
    if path:
        path.write_text(repr(least))
    (first, _), (last, violation) = judge.at(start), judge.at(result.params)
    feasible = violation <= 1e-5 * case.strength
    return (
        case,
        result,
        (last - least) / max(first - least, 1e-6 * abs(first)) if feasible else np.inf,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=3000)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    parser.add_argument("--cache", type=pathlib.Path, help="keeps CVXPY's optima between runs")
    arguments, counts, worst = parser.parse_args(), collections.Counter(), 0.0
    if arguments.cache:
        arguments.cache.mkdir(exist_ok=True)
    for seed in range(arguments.first, arguments.first + arguments.runs):
        case, result, gap = run(seed, arguments.cache)
        success = bool(result.converged)
        wrong = success and gap > ALLOWED_GAP
        counts.update(runs=1, successes=success, wrong=wrong, unjudged=bool(np.isnan(gap)))
        worst = max(worst, gap) if success else worst
        if wrong or not success:
            print(
                f"{seed}: {case}: {sdgrad.Status(int(result.status)).name}, {gap:.1e}", flush=True
            )
    print(dict(counts), f"largest gap of a success: {worst:.1e}")


if __name__ == "__main__":
    main()
