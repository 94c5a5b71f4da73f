"""What a run returns."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from sdgrad._tree import Tree


class Status(enum.IntEnum):
    """How a run ended. `Result.status` holds one of these as an integer array."""

    FINISHED = 0
    """`solve` spent its budget."""
    NOISE_FLOOR = 1
    """What error is left comes from the noise, or from rounding."""
    TOLERANCE = 2
    """The answer settled to within `tol`."""
    STILL_CONVERGING = 3
    """The budget ran out while the answer was still improving faster than averaging would."""
    DIVERGED = 4
    """The gradients grew. `params` is the last iterate before they did."""
    NOT_FINITE = 5
    """A NaN or an infinity appeared. `params` is the last finite iterate."""


_MESSAGES = {
    Status.FINISHED: "spent the budget",
    Status.NOISE_FLOOR: "reached the noise floor",
    Status.TOLERANCE: "reached the tolerance",
    Status.STILL_CONVERGING: "budget ran out while still converging; raise it for a better answer",
    Status.DIVERGED: "failed: diverged; lower the rate, raise the batch, or check convexity",
    Status.NOT_FINITE: "failed: met a NaN or an infinity; check the loss and the data",
}


class History(NamedTuple):
    """The course of `solve`. Rows that were not needed repeat the last."""

    samples: jax.Array
    iterations: jax.Array
    metric: Tree
    """`metric(answer)`, or None."""


class Result(NamedTuple):
    """The outcome of `solve`, `recover` or `minimize`. Under `vmap` each field gains an axis."""

    params: Tree
    samples: jax.Array
    """Observations drawn."""
    iterations: jax.Array
    """Calls of the oracle, which on a mesh are rounds of communication."""
    status: jax.Array
    history: Any

    @property
    def ok(self) -> jax.Array:
        """Whether the run did not fail."""
        return self.status < int(Status.DIVERGED)

    @property
    def message(self) -> Any:
        """The status in words: a string, or a list of them for several trials."""
        words = np.array([_MESSAGES[status] for status in Status])
        return words[np.asarray(self.status)].tolist()
