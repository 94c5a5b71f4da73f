"""SAGD against SGE as the batch grows, each by its corollary's rule and beside its bound."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sdgrad
from sdgrad import theory
from sdgrad._drivers.loop import query
from sdgrad._experiments.plots import Line, Panel, band

SETTINGS: dict[str, Any] = {"n": 20, "condition": 1000.0, "noise": 0.001, "iterations": 300}
BATCHES = 4 ** np.arange(8)


def panels(key: jax.Array, trials: int) -> list[list[Panel]]:
    n, iterations = SETTINGS["n"], SETTINGS["iterations"]
    problem_key, trial_key = jax.random.split(key)
    problem = sdgrad.problems.sparse_glr(
        problem_key, n, n, noise=SETTINGS["noise"], condition=SETTINGS["condition"]
    )
    # For Gaussian least squares with error e, E‖𝒢 − g‖² = (tr Σ)·(eᵀΣe + σ²) + eᵀΣ²e.
    trace = float(jnp.sum(problem.variances))
    constants: dict[str, Any] = {
        "smoothness": 1.0,
        "noise_growth": 2 * (trace + 1),
        "noise_floor": SETTINGS["noise"] * trace**0.5,
        "radius": float(jnp.linalg.norm(problem.solution)),
        "iterations": iterations,
    }

    def gap(opt: optax.GradientTransformation, batch: jax.Array, key: jax.Array) -> jax.Array:
        def step(t: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            params, state = carry
            gradient = query(problem.oracle, jax.random.fold_in(key, t), state, params, batch)
            updates, state = opt.update(gradient, state, params)
            return optax.apply_updates(params, updates), state

        start = jnp.zeros(n)
        params, state = jax.lax.fori_loop(0, iterations, step, (start, opt.init(start)))
        return (
            jnp.sum(problem.variances * (sdgrad.eval_params(state, params) - problem.solution) ** 2)
            / 2
        )

    def lines(name: str, method: Any, rule: Any, corollary: int) -> list[Line]:
        rules = [rule(batch_size=int(batch), **constants) for batch in BATCHES]
        settings = (jnp.array([each.learning_rate for each in rules]), jnp.asarray(BATCHES))

        def trial(key: jax.Array) -> jax.Array:
            return jax.lax.map(lambda pair: gap(method(pair[0]), pair[1], key), settings)

        gaps = np.asarray(sdgrad.trials(trial, trial_key, trials))
        bounds = np.array([each.bound for each in rules])
        return [
            band(f"{name}, {trials} trials", BATCHES, gaps),
            Line(f"Corollary {corollary}'s bound on the mean", BATCHES, bounds, bound=True),
        ]

    found = lines("SGE", lambda rate: sdgrad.sge(rate, same_batch=True), theory.sge_rule, 3)
    found += lines("SAGD", sdgrad.sagd, theory.sagd_rule, 1)
    title = f"Least squares after {iterations} iterations"
    return [[Panel(title, "batch size", "f(x) − f*", found, ("log", "log"))]]
