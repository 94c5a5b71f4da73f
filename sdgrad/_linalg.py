"""JAX's matrix factorisations, made safe under `vmap` on a CPU.

In jaxlib 0.10.2, a batched LAPACK call holds one thread of XLA's pool while it waits for others to
do its work. On two cores, two such calls at once therefore wait for ever. These versions loop over
the batch instead, as LAPACK would have to anyway. That leaves a derivative of a factorisation, and
an explicit batch axis, as they are; the solvers take no such derivative.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """The result takes its arrays by position, and its options by name."""

    def call(*arrays: jax.Array, **options: Any) -> Any:
        def plain(*arrays: jax.Array) -> Any:
            return function(*arrays, **options)

        traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
        if not traced or jax.default_backend() != "cpu":
            return plain(*arrays)
        # A custom batching rule has no reverse derivative, so derivatives use the plain function.
        looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(plain))
        looped.defjvp(functools.partial(jax.jvp, plain))
        return looped(*arrays)

    return call


cholesky = _one_at_a_time(jnp.linalg.cholesky)
eigh = _one_at_a_time(jnp.linalg.eigh)
inv = _one_at_a_time(jnp.linalg.inv)
qr = _one_at_a_time(jnp.linalg.qr)
solve = _one_at_a_time(jnp.linalg.solve)
solve_triangular = _one_at_a_time(jax.scipy.linalg.solve_triangular)
svd = _one_at_a_time(jnp.linalg.svd)


def cho_solve(lower: jax.Array, values: jax.Array) -> jax.Array:
    """(lower·lowerᵀ)⁻¹·values."""
    return solve_triangular(lower, solve_triangular(lower, values, lower=True), lower=True, trans=1)
