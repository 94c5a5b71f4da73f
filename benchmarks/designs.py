"""Regressions given to sdgrad as a user would give them: a loss and a sampler.

A design's settings may be traced, so one compilation serves them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import sdgrad
from sdgrad._random import derive, normal

SQUARED, LOGISTIC, HUBER = range(3)


class Design(NamedTuple):
    loss: int = SQUARED
    noise: float = 0.1
    chain: float = 0.0  # AR(1) correlation of neighbouring features
    common: float = 0.0  # correlation of every pair
    mean: float = 0.0
    skewed: bool = False  # centred chi-squared features in place of Gaussian ones
    spread: float = 1.0  # ratio of the largest feature scale to the smallest
    signal: float = 1.0


def respond(design, key, margins):
    draws = normal(derive(key, 0), (2, len(margins)), margins.dtype)
    label = jax.scipy.special.ndtr(draws[0]) < jax.nn.sigmoid(margins)
    outlier = (design.loss == HUBER) & (draws[1] > 1.645)  # one row in twenty
    value = margins + design.noise * draws[0] * jnp.where(outlier, 30, 1)
    return jnp.where(design.loss == LOGISTIC, label, value)


def row_losses(design, margins, responses):
    smooth = jnp.where(
        design.loss == LOGISTIC,
        jax.nn.softplus(margins) - responses * margins,
        (margins - responses) ** 2 / 2,
    )
    huber = optax.huber_loss(margins, responses, delta=1.345 * design.noise)
    return jnp.where(design.loss == HUBER, huber, smooth)


def make_oracle(design, features, solution):
    def sample(key, size):
        rows = features(derive(key, 0), size)
        return rows, respond(design, derive(key, 1), rows @ solution)

    def loss(params, batch):
        return jnp.mean(row_losses(design, batch[0] @ params, batch[1]))

    return sdgrad.oracles.from_loss(loss, sample), sample


def sparse_problem(design, key, n, s):
    """An oracle, its solution, and the known-support error of one observation."""
    place_key, value_key, check_key = jax.random.split(key, 3)
    support = jax.lax.top_k(jax.random.uniform(place_key, (n,)), s)[1]
    scales = design.spread ** jnp.linspace(-1, 0, n)
    values = design.signal * jax.random.normal(value_key, (s,))
    solution = jnp.zeros(n).at[support].set(values / scales[support])

    def features(key, size):
        draws = normal(key, (size, n + 1), jnp.float32)
        draws = jnp.where(design.skewed, (draws**2 - 1) / 2**0.5, draws)

        def double_memory(power, rows):
            return rows + design.chain ** (2**power) * jnp.roll(rows, 2**power, axis=1)

        rows = jax.lax.fori_loop(0, jnp.where(design.chain > 0, 6, 0), double_memory, draws[:, 1:])
        rows *= jnp.sqrt((1 - design.chain**2) * (1 - design.common))
        return scales[None, :] * (rows + jnp.sqrt(design.common) * draws[:, :1] + design.mean)

    oracle, sample = make_oracle(design, features, solution)

    def moments(key):
        rows, responses = sample(key, 500)
        slope = jax.grad(lambda margins: jnp.sum(row_losses(design, margins, responses)))
        first, second = jax.jvp(slope, (rows @ solution,), (jnp.ones(500),))
        kept = rows[:, support]
        return jnp.einsum("ki,ia,ib->kab", jnp.stack([second, first**2]), kept, kept) / 500

    hessian, spread = jnp.mean(jax.lax.map(moments, jax.random.split(check_key, 20)), axis=0)
    sandwich = jnp.linalg.solve(hessian, jnp.linalg.solve(hessian, spread).T)
    return oracle, solution, jnp.sqrt(jnp.trace(sandwich))


def dense_problem(design, key, n, condition, rotated):
    """An oracle, and the gap f(x) − f* as a function of x. The spectrum is geometric."""
    turn_key, value_key = jax.random.split(key)
    rotation = jnp.where(rotated, jax.random.orthogonal(turn_key, n), jnp.eye(n))
    root = (condition ** jnp.linspace(-0.5, 0, n))[:, None] * rotation
    solution = jax.random.normal(value_key, (n,))
    solution *= design.signal / jnp.linalg.norm(root @ solution)

    def features(key, size):
        return normal(key, (size, n), jnp.float32) @ root

    def gap(params):
        # The true margin and the margin's error are jointly Gaussian: integrate on a grid.
        truth, error = root @ solution, root @ (params - solution)
        along = truth @ error / design.signal
        across = jnp.sqrt(jnp.maximum(error @ error - along**2, 0))
        grid = jnp.linspace(-5, 5, 201)
        mass = jnp.exp(-(grid[:, None] ** 2 + grid[None, :] ** 2) / 2)
        margin, shift = (
            design.signal * grid[:, None],
            along * grid[:, None] + across * grid[None, :],
        )
        chance = jax.nn.sigmoid(margin)
        far = jax.nn.softplus(margin + shift) - jax.nn.softplus(margin) - chance * shift
        near = chance * (1 - chance) * shift**2 / 2 * (1 + (1 - 2 * chance) * shift / 3)
        divergence = jnp.sum(mass * jnp.where(jnp.abs(shift) < 0.1, near, far)) / jnp.sum(mass)
        return jnp.where(design.loss == LOGISTIC, divergence, error @ error / 2)

    return make_oracle(design, features, solution)[0], gap
