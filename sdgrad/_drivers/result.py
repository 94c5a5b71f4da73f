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
    """Fresh rows cannot tell the answer from the optimum, or only rounding separates the two."""
    TOLERANCE = 2
    """The estimated error is within `tol`."""
    STILL_CONVERGING = 3
    """The budget ran out before the answer passed the test for `NOISE_FLOOR`."""
    DIVERGED = 4
    """The gradients or the loss grew. `params` is the last iterate before they did."""
    NOT_FINITE = 5
    """A NaN or an infinity appeared. `params` is the last finite iterate."""


_MESSAGES = {
    Status.FINISHED: "spent the budget",
    Status.NOISE_FLOOR: "reached the noise floor",
    Status.TOLERANCE: "reached the tolerance",
    Status.STILL_CONVERGING: "budget ran out while still converging; raise it for a better answer",
    Status.DIVERGED: "failed: diverged; check that the loss is convex and has a minimum",
    Status.NOT_FINITE: "failed: met a NaN or an infinity; check the loss and the data",
}
# Only `solve` has a rate and a batch to change.
_SOLVE_MESSAGES = _MESSAGES | {
    Status.DIVERGED: "failed: diverged; lower the rate, raise the batch, or check convexity"
}


class History(NamedTuple):
    """The course of `solve`. Rows that were not needed repeat the last."""

    samples: jax.Array
    iterations: jax.Array
    metric: Tree
    """`metric(answer)`, or None."""


class _Fields(NamedTuple):
    params: Tree
    samples: jax.Array
    """Observations drawn."""
    iterations: jax.Array
    """Questions put to the oracle, which on a mesh are rounds of communication."""
    status: jax.Array
    history: Any


class Result(_Fields):
    """The outcome of `solve`, `recover` or `minimize`. Under `vmap` each field gains an axis.

    It is a named tuple of `params`, `samples`, `iterations`, `status` and `history`.

    Attributes:
        standard_errors: sandwich estimates shaped like `params`, or None from `solve`. They take
            the chosen support and the active constraints as given, so a coefficient that those fix
            has 0. With `from_arrays` they count each row once, as HC0 does, plus what the run left.
            For a complex coefficient the two parts are the errors of its two parts.
            They are NaN for a coefficient that the data do not determine, as with collinear
            columns, after a failure, and wherever there was no Newton refinement to supply a
            Hessian: with `refine=False`, an oracle that offers only `gradient`, a geometry or
            structure of your own, or over 2,048 coefficients to fit.
    """

    standard_errors: Tree = None

    def _replace(self, **changes: Any) -> "Result":  # type: ignore[misc]
        errors = changes.pop("standard_errors", self.standard_errors)
        result = super()._replace(**changes)
        result.standard_errors = errors
        return result

    __replace__ = _replace  # type: ignore[assignment]

    @property
    def ok(self) -> jax.Array:
        """Whether the run did not fail."""
        return self.status < int(Status.DIVERGED)

    @property
    def message(self) -> Any:
        """The status in words: a string, or a list of them for several trials."""
        messages = _SOLVE_MESSAGES if isinstance(self.history, History) else _MESSAGES
        return np.array([messages[status] for status in Status])[np.asarray(self.status)].tolist()


def _flatten(result: Result) -> tuple[list[tuple[Any, Any]], None]:
    names = (*result._fields, "standard_errors")
    return [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names], None


def _unflatten(_: None, children: Any) -> Result:
    *fields, errors = children
    return Result(*fields)._replace(standard_errors=errors)


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)
