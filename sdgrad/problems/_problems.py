"""Drawing a problem."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

from sdgrad import _checks, _linalg, _memory, _tree
from sdgrad._layout import Groups
from sdgrad._tree import Scalar
from sdgrad.oracles import Oracle
from sdgrad.problems._model import Explicit, Model
from sdgrad.problems._simulator import Simulator

# Vectors of length n that a run on a problem holds at once: its own, a row, and a method's state.
_VECTORS_HELD = 16


class Problem(NamedTuple):
    """A regression η = u_α(φᵀx*) + σζ whose answer is known."""

    oracle: Oracle
    solution: jax.Array
    """x*."""
    variances: jax.Array
    """The variance of each regressor, shaped like the solution."""
    difficulty: jax.Array
    """The known-support error of one observation."""

    def error(self, params: jax.Array) -> jax.Array:
        """‖params − x*‖₂."""
        return _tree.norm(params - self.solution)

    def known_support_error(self, budget: Scalar) -> jax.Array:
        """The ℓ2 error, for large N = `budget`, of the fit that is told the support.

        It is σ·sqrt(Σ_{i∈S} 1/(N·Var φ_i))/E[u′(φᵀx*)]. With groups, S is the active groups; at
        low rank, the sum runs over the tangent space at x*.
        """
        return self.difficulty / budget**0.5


def _check(n: int, noise: Any, alpha: Any, condition: Any, tail_df: Any) -> None:
    needed = _VECTORS_HELD * n * jnp.result_type(float).itemsize
    _memory.require(f"A problem with {n:,} coordinates", needed, "lower its size")
    _checks.number("noise", noise, zero=True)
    _checks.number("activation", alpha)
    _checks.number("condition", condition)
    if not isinstance(condition, jax.core.Tracer) and condition < 1:
        raise ValueError(f"condition must be at least 1, got {condition}; pass largest/smallest.")
    if tail_df is not None and not isinstance(tail_df, jax.core.Tracer):
        _checks.number("tail_df", tail_df)
        if tail_df <= 2:
            raise ValueError(
                f"tail_df must exceed 2 for a finite variance, got {tail_df}; pass None for "
                "Gaussian tails."
            )


def _mean_slope(model: Model) -> jax.Array:
    """E[w²·u′(φᵀx*)]/E[w²], the Hessian at x* over Cov φ off the direction of x*, by quadrature."""
    levels = (np.arange(2000) + 0.5) / 2000
    gaussian = jnp.asarray(scipy.stats.halfnorm.ppf(levels), model.solution.dtype)
    margins = _tree.norm(model.deviations * model.solution.ravel()) * gaussian[:, None]
    mass = jnp.ones((1, 1), margins.dtype)
    if model.tail_df is not None:
        # Weighting by w² = ν/χ²_ν turns χ²_ν into χ²_{ν−2}. The grid is even in its logarithm.
        freedom = model.tail_df - 2
        logs = jnp.linspace(-12, 4, 400, dtype=margins.dtype)[None, :] * jnp.sqrt(2 / freedom)
        mass = jnp.exp(freedom / 2 * (logs - jnp.expm1(logs)))
        margins *= jnp.sqrt(model.tail_df / freedom) * jnp.exp(-logs / 2)
    slopes = jnp.maximum(margins, 1) ** (model.alpha - 1)
    return jnp.mean(jnp.sum(slopes * mass, axis=1)) / jnp.sum(mass)


def _assemble(
    solution: jax.Array,
    support: jax.Array,
    settings: tuple[Any, ...],
    explicit: bool,
    inverse_trace: Any,
) -> Problem:
    """`inverse_trace(variances)` is the trace of Cov φ's inverse on the known support."""
    noise, alpha, condition, tail_df = (
        None if value is None else jnp.asarray(value, solution.dtype) for value in settings
    )
    assert noise is not None and alpha is not None and condition is not None
    deviations = condition ** jnp.linspace(-0.5, 0, solution.size, dtype=solution.dtype)
    model = Model(solution, deviations, noise, alpha, tail_df)
    variances = deviations**2 * (1 if tail_df is None else tail_df / (tail_df - 2))
    difficulty = noise * jnp.sqrt(inverse_trace(variances)) / _mean_slope(model)
    oracle = Explicit(model) if explicit else Simulator(model, support)
    return Problem(oracle, solution, variances.reshape(solution.shape), difficulty)


def _choose(key: jax.Array, among: int, count: int) -> jax.Array:
    # `jax.random.choice` would sort all of them.
    return jax.lax.top_k(jax.random.uniform(key, (among,)), count)[1]


def sparse_glr(
    key: jax.Array,
    n: int,
    s: int,
    *,
    noise: Scalar = 0.1,
    activation: Scalar = 1.0,
    condition: Scalar = 1.0,
    tail_df: Scalar | None = None,
    explicit: bool = False,
) -> Problem:
    """Section 7's model: η = u_α(φᵀx*) + σζ, where x* has `s` standard normal entries among `n`.

    Args:
        key: draws x*.
        n, s: the dimension and the number of non-zero entries.
        noise: σ.
        activation: α in `problems.activation`; 1 is linear regression.
        condition: κ. Σ is diagonal, rising geometrically from 1/κ to 1.
        tail_df: ν > 2 for regressors t_n(ν, 0, Σ) and Student noise of unit variance. By default
            both are Gaussian.
        explicit: draw every regressor, at O(nm) for a batch of m. The default oracle has exactly
            the same law at O(n + m).

    >>> import jax
    >>> problem = sparse_glr(jax.random.key(0), n=1000, s=4, noise=0.5)
    >>> round(float(problem.known_support_error(10_000)), 4)
    0.01
    """
    n = _checks.count("n", n)
    s = _checks.count("s", s, most=n)
    settings = (noise, activation, condition, tail_df)
    _check(n, *settings)
    place_key, value_key = jax.random.split(key)
    support = _choose(place_key, n, s)
    solution = jnp.zeros(n).at[support].set(jax.random.normal(value_key, (s,)))
    return _assemble(solution, support, settings, explicit, lambda v: jnp.sum(1 / v[support]))


def group_sparse_glr(
    key: jax.Array,
    groups: Any,
    s: int,
    *,
    noise: Scalar = 0.1,
    activation: Scalar = 1.0,
    condition: Scalar = 1.0,
    tail_df: Scalar | None = None,
    explicit: bool = False,
) -> Problem:
    """As `sparse_glr`, with `s` non-zero groups. `groups` labels each coordinate.

    >>> import jax
    >>> int((group_sparse_glr(jax.random.key(0), [0, 0, 1, 1], 1).solution != 0).sum())
    2
    """
    n = int(np.size(groups))
    settings = (noise, activation, condition, tail_df)
    _check(n, *settings)
    labels, count, _ = Groups.of(np.asarray(groups)).labels(np.empty(n))
    s = _checks.count("s", s, most=count)
    place_key, value_key = jax.random.split(key)
    active = jnp.zeros(count, bool).at[_choose(place_key, count, s)].set(True)[labels]
    solution = jnp.where(active, jax.random.normal(value_key, (n,)), 0)
    most = int(np.sort(np.bincount(labels))[-s:].sum())
    support = jax.lax.top_k(active.astype(jnp.float32), most)[1]
    return _assemble(solution, support, settings, explicit, lambda v: jnp.sum(1 / v, where=active))


def low_rank_glr(
    key: jax.Array,
    shape: tuple[int, int],
    r: int,
    *,
    noise: Scalar = 0.1,
    activation: Scalar = 1.0,
    condition: Scalar = 1.0,
    tail_df: Scalar | None = None,
    explicit: bool = False,
) -> Problem:
    """As `sparse_glr`, with a matrix x* of rank `r`: a product of two Gaussian factors.

    Its singular values are near 1. With `condition` > 1 the known-support error is an upper bound.

    >>> import jax
    >>> low_rank_glr(jax.random.key(0), shape=(4, 3), r=1).solution.shape
    (4, 3)
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must have two entries, got {shape}; pass (rows, columns).")
    rows, columns = (_checks.count("shape", side) for side in shape)
    r = _checks.count("r", r, most=min(rows, columns))
    settings = (noise, activation, condition, tail_df)
    _check(rows * columns, *settings)
    left_key, right_key = jax.random.split(key)
    left, right = jax.random.normal(left_key, (rows, r)), jax.random.normal(right_key, (columns, r))
    solution = _tree.matmul(left, right.T) / math.sqrt(rows * columns)

    def inverse_trace(variances: jax.Array) -> jax.Array:
        by_row, by_column = (jnp.sum(_linalg.qr(f)[0] ** 2, axis=1) for f in (left, right))
        leverage = 1 - (1 - by_row)[:, None] * (1 - by_column)[None, :]
        return jnp.sum(leverage.ravel() / variances)

    return _assemble(solution, jnp.arange(solution.size), settings, explicit, inverse_trace)
