"""The simulator against explicit regressors and closed forms, and the draws beneath both."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import sdgrad
from sdgrad import _random, problems, sparsity

KEY, N, DRAWS = jax.random.key(0), 6, 20_000


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    # Small batches then span several blocks and end in a partial one, and cost little.
    monkeypatch.setattr(problems._simulator, "_ROWS_AT_ONCE", 2)


@functools.partial(jax.jit, static_argnames=("explicit", "size"))
def gradients(points, weights, alpha, tail_df, noise, *, explicit, size=3):
    problem = problems.sparse_glr(
        KEY, N, 3, noise=noise, activation=alpha, condition=4.0, tail_df=tail_df, explicit=explicit
    )
    keys = jax.random.split(jax.random.key(explicit + 1), DRAWS)
    return jax.vmap(lambda key: problem.oracle.gradient(key, points, weights, size))(keys)


def questions():
    truth = np.asarray(problems.sparse_glr(KEY, N, 3).solution)
    x, y = np.random.default_rng(0).normal(size=(2, N)).astype("float32")
    extrapolate, subtract = [1.9, -0.9], [-1.0, 1.0]
    return {
        "general": ([x, y], extrapolate, 0.5),
        "at zero": ([0 * x, 0 * x], extrapolate, 0.5),
        "equal points": ([x, x], extrapolate, 0.5),
        "at the solution": ([truth, truth], extrapolate, 0.5),
        "near the solution": ([truth + 1e-3 * x, truth + 1e-3 * y], extrapolate, 1e-3),
        "in line with it": ([truth / 2, 2 * truth], extrapolate, 0.0),
        "nearly equal points": ([x, x + 1e-3 * y], subtract, 0.5),
    }


@pytest.mark.parametrize("tail_df", [None, pytest.param(5.0, marks=pytest.mark.slow)])
@pytest.mark.parametrize("alpha", [1.0, 0.5, 0.1])
def test_simulator_has_the_law_of_explicit_regressors(alpha, tail_df):
    directions = np.vstack([np.eye(N), np.random.default_rng(1).normal(size=(3, N))]).T
    for name, (points, weights, noise) in questions().items():
        fast, slow = (
            np.asarray(gradients(points, weights, alpha, tail_df, noise, explicit=flag), float)
            for flag in (False, True)
        )
        scale = np.median(np.abs(slow))
        fast, slow = fast / scale, slow / scale

        def statistics(draws):
            # Squashing keeps the variances finite under heavy tails.
            squashed, sizes = np.arcsinh(draws), np.linalg.norm(draws, axis=1)
            products = np.einsum("ki,kj->kij", squashed, squashed).reshape(DRAWS, -1)
            tails = sizes[:, None] > np.array([5.0, 15.0, 40.0])[None, :]
            return np.hstack([draws, products, draws @ directions > 1, tails])

        ours, theirs = statistics(fast), statistics(slow)
        error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / DRAWS)
        assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4.8 * error), name


@pytest.mark.parametrize("explicit", [False, True])
def test_linear_gradients_have_the_closed_form_moments(explicit):
    problem = problems.sparse_glr(KEY, N, 3, condition=4.0)
    x, size = np.linspace(-1, 1, N, dtype="float32"), 21
    draws = np.asarray(gradients([x], [1.0], 1.0, None, 0.5, explicit=explicit, size=size), float)
    variances, error = np.asarray(problem.variances), x - np.asarray(problem.solution)
    mean = variances * error
    covariance = (np.diag(variances) * (error @ mean + 0.25) + np.outer(mean, mean)) / size
    np.testing.assert_allclose(variances, np.geomspace(0.25, 1, N), rtol=1e-6)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=4 * np.sqrt(covariance.max() / DRAWS))
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.04 * covariance.max())


@pytest.mark.slow
def test_whole_runs_spread_alike_on_both_oracles():
    def errors(explicit):
        def run(key):
            problem = problems.sparse_glr(KEY, 60, 4, activation=0.5, explicit=explicit)
            opt = sdgrad.sge_sr(4.0, sparsity.top_k(4), 15)
            found = sdgrad.solve(
                opt, problem.oracle, jnp.zeros(60), key=key, budget=1800, batch_size=30
            )
            return problem.error(found.params)

        return sdgrad.trials(run, jax.random.key(explicit + 5), 300)

    assert scipy.stats.ks_2samp(errors(False), errors(True)).pvalue > 0.01


def test_activation_is_monotone_and_continuous():
    x = jnp.linspace(-4, 4, 2001)
    for alpha in (1.0, 0.5, 0.1):
        slopes = np.diff(problems.activation(x, alpha)) / np.diff(x)
        assert slopes.min() > 0 and slopes.max() < 1.001


@pytest.mark.parametrize(("alpha", "tail_df"), [(1.0, None), (0.1, None), (0.5, 5.0)])
def test_known_support_error_is_that_of_the_fit_on_the_support(alpha, tail_df):
    s, rows, random = 30, 100_000, np.random.default_rng(2)
    problem = problems.sparse_glr(KEY, 100, s, activation=alpha, condition=10.0, tail_df=tail_df)
    support = np.flatnonzero(problem.solution)
    design = random.normal(size=(rows, s)) * np.geomspace(0.1, 1, 100)[support] ** 0.5
    if tail_df:
        design *= np.sqrt(tail_df / random.chisquare(tail_df, (rows, 1)))
    slopes = np.maximum(np.abs(design @ np.asarray(problem.solution)[support]), 1) ** (alpha - 1)
    influence = np.linalg.solve(design.T @ (slopes[:, None] * design), design.T)
    # The sandwich also counts the flatter direction of x* itself, which the formula leaves out.
    assert 0.97 < 0.1 * np.linalg.norm(influence) / problem.known_support_error(rows) < 1.12


@pytest.mark.slow
def test_structured_solutions_have_their_structure():
    groups = np.repeat(np.arange(6), [1, 2, 3, 4, 5, 6])
    grouped = problems.group_sparse_glr(KEY, groups, 2, noise=1.0)
    active = np.asarray(grouped.solution) != 0
    assert len(set(groups[active])) == 2 and not set(groups[active]) & set(groups[~active])
    np.testing.assert_allclose(grouped.known_support_error(1), active.sum() ** 0.5, rtol=1e-5)
    matrix = problems.low_rank_glr(KEY, (7, 5), 2, noise=1.0)
    assert np.linalg.matrix_rank(matrix.solution, 1e-5) == 2
    np.testing.assert_allclose(matrix.known_support_error(1), (2 * (7 + 5 - 2)) ** 0.5, rtol=1e-5)


def test_normal_draws_are_normal_and_independent():
    @jax.jit
    @jax.vmap
    def draw(seed, index):
        return _random.normal(_random.derive(jax.random.key(seed), index), (2**16,), jnp.float32)

    draws = np.asarray(draw(*np.divmod(np.arange(64), 8)), float)
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    for threshold in (3, 4, 4.5):
        chance = 2 * scipy.stats.norm.sf(threshold)
        assert (
            scipy.stats.binomtest(int(np.sum(np.abs(draws) > threshold)), draws.size, chance).pvalue
            > 0.001
        )
    for values in (draws, (draws**2 - 1) / 2**0.5):
        # Neighbouring seeds and indices, at every lag.
        spectra = np.fft.rfft(values[[0, 1, 2, 8, 9]])
        overlaps = np.fft.irfft(spectra[:, None] * spectra[None].conj()) / 2**8
        overlaps[range(5), range(5), 0] = 0
        assert np.abs(overlaps).max() < 5.8
