"""What the phases of a run share: its accounts, its history, and the report on its answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._drivers.result import Status
from sdgrad._drivers.tally import Tally
from sdgrad._solvers.history import ROWS as ROWS
from sdgrad._solvers.history import Phase as Phase
from sdgrad._solvers.history import Stages as Stages
from sdgrad._solvers.stream_terms import Charge
from sdgrad._tree import Tree
from sdgrad.penalties import Penalty

# Rounds share a row of the history until the samples have grown by this factor.
ROW_GROWTH = 1.2
# Arithmetic on a row loses about this many units in the last place.
ROUNDING = 2.0


class Report(NamedTuple):
    """What the run would return if it ended now. Vectors are flat."""

    answer: jax.Array
    standard_errors: jax.Array
    status: jax.Array
    final: jax.Array
    """Whether more rows could add nothing that was asked for."""

    @staticmethod
    def first(point: jax.Array) -> "Report":
        unknown = jnp.full_like(point, jnp.nan)
        return Report(point, unknown, jnp.int32(Status.STILL_CONVERGING), jnp.zeros((), bool))

    def failed(self, status: jax.Array) -> "Report":
        return Report.first(self.answer)._replace(status=status, final=jnp.ones((), bool))


class Entry(NamedTuple):
    """A finished stage, as the history shows it."""

    phase: jax.Array
    learning_rate: jax.Array
    batch_size: jax.Array
    length: jax.Array
    accepted: jax.Array


class Ledger(NamedTuple):
    start: Tree
    """The caller's parameters, made feasible. They also give flat vectors their shape."""
    words: jax.Array
    drawn: Tally
    budget: Tally
    iterations: jax.Array
    penalty: Penalty | None
    """Its weights are among the state's arrays, so that other weights need no compiling."""

    @property
    def charge(self) -> Charge | None:
        return None if self.penalty is None else Charge(self.penalty, self.start)

    def key(self) -> jax.Array:
        return self.drawn.key(self.words)

    def left(self) -> jax.Array:
        return self.drawn.short_of(self.budget)

    def spent(self) -> jax.Array:
        """The share of the budget."""
        return self.drawn.approximate() / self.budget.approximate()

    def spend(self, samples: jax.Array | int, iterations: jax.Array | int) -> "Ledger":
        return self._replace(
            drawn=self.drawn.plus(samples), iterations=self.iterations + iterations
        )

    def params(self, point: jax.Array) -> Tree:
        return _tree.cast_like(_tree.split(point, self.start), self.start)


def resolution(params: Tree) -> float:
    """The relative rounding error of the parameters."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(params))
