"""Oracles built on a user's sampler."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax

from sdgrad._tree import Scalar, Tree
from sdgrad.oracles._base import Loss, Oracle, static
from sdgrad.oracles._batched import Batched, ascent, check_function, check_microbatch, weighted_sum
from sdgrad.oracles._vetting import check_sampler


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampled(Batched):
    function: Callable[[Tree, Tree], Tree] = static()
    sample: Callable[[jax.Array, int], Tree] = static()
    is_loss: bool = static()

    def draw(self, key: jax.Array, rows: int) -> Tree:
        with jax.default_matmul_precision("highest"):  # Rounded responses would floor the error.
            return self.sample(key, rows)

    def evaluate(self, batch: Tree, points: Sequence[Tree], weights: Sequence[Scalar]) -> Tree:
        operator = ascent(self.function) if self.is_loss else self.function
        return weighted_sum(lambda point: operator(point, batch), points, weights)

    def _row_function(self) -> tuple[Callable[[Tree, Tree], Any], bool]:
        return self.function, self.is_loss

    def _with_loss(self, change: Callable[[Loss], Loss]) -> Oracle | None:
        return dataclasses.replace(self, function=change(self.function)) if self.is_loss else None


def from_loss(
    loss: Callable[[Tree, Tree], jax.Array],
    sample: Callable[[jax.Array, int], Tree],
    *,
    microbatch: int | None = None,
) -> Oracle:
    """An oracle for the minimum of E[loss].

    Args:
        loss: `loss(params, batch)`, a mean over the batch's rows.
        sample: `sample(key, size)`, a batch of independent rows drawn from `key`. `size` is a
            Python int. Newton's method leaves out a rare call whose rows all have outlying losses.
        microbatch: the most rows held at once. By default 8 MB of them on a CPU, and 256 MB on an
            accelerator.

    >>> import jax, jax.numpy as jnp
    >>> oracle = from_loss(
    ...     lambda x, batch: jnp.mean((batch - x) ** 2) / 2,
    ...     lambda key, size: 3 + jax.random.normal(key, (size,)),
    ... )
    >>> round(float(oracle.gradient(jax.random.key(0), [jnp.zeros(())], [1.0], 10_000)), 1)
    -3.0
    """
    check_function("loss", loss, "(params, batch)")
    check_function("sample", sample, "(key, size)")
    check_sampler(sample)
    return Sampled(loss, sample, True, microbatch=check_microbatch(microbatch))


def from_operator(
    operator: Callable[[Tree, Tree], Tree],
    sample: Callable[[jax.Array, int], Tree],
    *,
    microbatch: int | None = None,
) -> Oracle:
    """An oracle from the stochastic operator 𝒢 itself, which need not be continuous.

    Args:
        operator: `operator(params, batch)`, the mean of 𝒢 over the rows, shaped like `params`.
            If they are complex, it is the direction of ascent: the conjugate of `jax.grad`.
        sample, microbatch: as in `from_loss`.

    >>> import jax, jax.numpy as jnp
    >>> median = from_operator(
    ...     lambda x, batch: jnp.mean(jnp.sign(x - batch)),
    ...     lambda key, size: jax.random.uniform(key, (size,)),
    ... )
    >>> float(median.gradient(jax.random.key(0), [jnp.array(2.0)], [1.0], 8))
    1.0
    """
    check_function("operator", operator, "(params, batch)")
    check_function("sample", sample, "(key, size)")
    check_sampler(sample)
    return Sampled(operator, sample, False, microbatch=check_microbatch(microbatch))
