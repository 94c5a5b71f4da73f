"""Samplers and losses that would give a wrong answer are refused, and sound ones are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sdgrad
from sdgrad import geometry, oracles, sparsity
from sdgrad._program import Program

KEY, TABLE = jax.random.key(0), np.random.default_rng(0).normal(size=(50, 3))


def mean_square(w, rows):
    return jnp.mean((rows @ w - 1) ** 2)


@pytest.mark.parametrize(
    "sample",
    [
        lambda key, size: np.random.default_rng().normal(size=(size, 3)),
        lambda key, size: jax.random.normal(KEY, (size, 3)),
        lambda key, size: TABLE[:size],
    ],
)
def test_a_sampler_that_ignores_its_key_is_refused(sample):
    with pytest.raises(ValueError, match=r"ignores its key.*; "):
        oracles.from_loss(mean_square, sample)


def test_a_sampler_of_one_fixed_set_gives_that_sets_gradient():
    oracle = oracles.from_loss(mean_square, lambda key, size: TABLE)
    found = oracle.gradient(KEY, [jnp.zeros(3)], [1.0], 8)
    np.testing.assert_allclose(found, -2 * TABLE.mean(0), rtol=1e-5)


def test_a_summed_loss_is_refused_even_if_it_closes_over_a_traced_value():
    def run(ridge):
        oracle = oracles.from_loss(
            lambda w, rows: jnp.sum((rows @ w) ** 2) + ridge * w @ w,
            lambda key, size: jax.random.normal(key, (size, 3)),
        )
        return sdgrad.minimize(oracle, jnp.zeros(3), key=KEY, budget=1000)

    for call in (run, jax.jit(run)):
        with pytest.raises(ValueError, match=r"loss sums over.*; return the mean"):
            call(0.5)


@pytest.mark.parametrize(
    ("cause", "space"),
    [("bound each coordinate", geometry.l1(radius=1.0)), ("exclude 0", geometry.l1(lower=1.0))],
)
def test_recover_refuses_a_set_that_thresholding_would_leave(cause, space):
    oracle, options = oracles.from_arrays(mean_square, TABLE), {"key": KEY, "budget": 1000}
    with pytest.raises(ValueError, match=f"{cause}.*; "):
        sdgrad.recover(oracle, jnp.zeros(3), sparsity.top_k(1), geometry=space, **options)


def test_a_loss_may_close_over_arrays_and_is_traced_alike_for_other_values():
    """JAX has changed how a trace holds its constants."""
    rows = np.float32(np.random.default_rng(0).normal(size=(50, 3)))

    def loss_with(scales):
        return lambda x, batch: jnp.mean((batch - (scales * x)[None]) ** 2)

    scales = jnp.array([1.0, 2.0, 4.0])
    result = sdgrad.minimize(sdgrad.oracles.from_arrays(loss_with(scales), rows), jnp.zeros(3))
    np.testing.assert_allclose(result.params, rows.mean(0) / scales, atol=1e-4)
    one, other = (Program.of(loss_with(x), scales, rows) for x in (scales, 2 * scales))
    assert one.operations == other.operations
