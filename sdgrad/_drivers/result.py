"""What a run returns."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sdgrad._tree import Tree


class Status(enum.IntEnum):
    """How a run ended. `Result.status` holds one of these as an integer array."""

    FINISHED = 0
    """`solve` spent its budget."""
    NOISE_FLOOR = 1
    """Fresh rows cannot tell the answer from the optimum. On arrays, its gap is negligible."""
    TOLERANCE = 2
    """The estimated error is within `tol`."""
    STILL_CONVERGING = 3
    """The budget ran out before the answer passed the test for `NOISE_FLOOR`."""
    DIVERGED = 4
    """The gradients or the loss grew. `params` is the last iterate before they did."""
    NOT_FINITE = 5
    """A NaN or an infinity appeared. `params` is the last finite iterate."""
    STALLED = 6
    """On arrays: the steps gain no more, but the answer does not pass the check."""
    UNCONFIRMED = 7
    """Arrays were sampled, but the loss is not a mean, so batches may have another optimum."""


_MESSAGES = {
    Status.FINISHED: "spent the budget",
    Status.NOISE_FLOOR: "reached the noise floor",
    Status.TOLERANCE: "reached the tolerance",
    Status.STILL_CONVERGING: "budget ran out while still converging; raise it for a better answer",
    Status.DIVERGED: "failed: diverged; check that the loss is convex and has a minimum",
    Status.NOT_FINITE: "failed: met a NaN or an infinity; check the loss and the data",
    Status.STALLED: (
        "stalled short of the optimum; centre and scale the columns or use float64, and check that "
        "the loss is convex"
    ),
    Status.UNCONFIRMED: (
        "minimised the loss on batches, but it is not a mean over rows and was not checked on all "
        "of them; leave out the budget, or make the loss a mean if the rows do not fit in memory"
    ),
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


class Deferred(NamedTuple):
    """Standard errors that cost more than the answer did, and may never be wanted."""

    compute: Callable[[], Tree]


class _Fields(NamedTuple):
    params: Tree
    samples: jax.Array
    """Observations drawn. A row of arrays that are solved whole counts once."""
    iterations: jax.Array
    """Questions put to the oracle, or passes over arrays. On a mesh each is one communication."""
    status: jax.Array
    history: Any


class Result(_Fields):
    """The outcome of `solve`, `recover` or `minimize`. Under `vmap` each field gains an axis.

    It is a named tuple of `params`, `samples`, `iterations`, `status` and `history`.

    Attributes:
        standard_errors: sandwich estimates shaped like `params`, or None from `solve`. They take
            the chosen support and the active constraints as given, so a coefficient that those fix
            has 0. On arrays they are HC0's for a mean over rows, and the grouped jackknife's for
            any other loss; past 256 coefficients, a direct call computes them when first read.
            For a complex coefficient the two parts are the errors of its two parts.

            All are NaN after a failure, with `refine=False`, with a geometry or structure of your
            own, and with over 2,048 free coefficients (512 under `jit` with a penalty or bounds).
            So they are on a stream that offers only `gradient` or is not a mean, and on arrays if
            the run stalled, if the loss takes no other number of rows, with a projection or a
            nuclear penalty on over 2,048 entries, and with a low rank whose factors' entries times
            the matrix's exceed 2²⁴. One is NaN where the data do not determine it, as with
            collinear columns, and on arrays where the loss falls for ever along it, as for a group
            with no events or separable classes.
    """

    _errors: Tree = None
    #: Replaces the status's message if the host knows a better one. It is no part of the pytree.
    _cause: str | None = None

    @property
    def standard_errors(self) -> Tree:
        if isinstance(self._errors, Deferred):
            self._errors = self._errors.compute()
        return self._errors

    @standard_errors.setter
    def standard_errors(self, errors: Tree) -> None:
        self._errors = errors

    def __getstate__(self) -> dict[str, Tree]:
        return {"standard_errors": self.standard_errors, "cause": self._cause}

    def __setstate__(self, state: dict[str, Tree]) -> None:
        self._errors, self._cause = state.get("standard_errors"), state.get("cause")

    def _replace(self, **changes: Any) -> "Result":  # type: ignore[misc]
        errors = changes.pop("standard_errors", self._errors)
        result = super()._replace(**changes)
        result.standard_errors = errors
        result._cause = None if "status" in changes else self._cause
        return result

    __replace__ = _replace  # type: ignore[assignment]

    def _map(self, change: Callable[[Tree], Tree]) -> "Result":
        """Changes the parameters and their standard errors alike."""
        errors = self._errors
        if isinstance(errors, Deferred):
            changed: Tree = Deferred(lambda: change(errors.compute()))
        else:
            changed = None if errors is None else change(errors)
        return self._replace(params=change(self.params), standard_errors=changed)

    @property
    def ok(self) -> jax.Array:
        """Whether the run did not fail."""
        return (self.status != int(Status.DIVERGED)) & (self.status != int(Status.NOT_FINITE))

    @property
    def converged(self) -> jax.Array:
        """Whether the answer passed the check: the status is `NOISE_FLOOR` or `TOLERANCE`."""
        return (self.status == int(Status.NOISE_FLOOR)) | (self.status == int(Status.TOLERANCE))

    @property
    def message(self) -> Any:
        """The status in words: a string, or a list of them for several trials."""
        if self._cause is not None:
            return self._cause
        messages = _SOLVE_MESSAGES if isinstance(self.history, History) else _MESSAGES
        return np.array([messages[status] for status in Status])[np.asarray(self.status)].tolist()


def _flatten(result: Result) -> tuple[list[tuple[Any, Any]], None]:
    names = (*result._fields, "standard_errors")
    return [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names], None


def _unflatten(_: None, children: Any) -> Result:
    *fields, errors = children
    return Result(*fields)._replace(standard_errors=errors)


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)
