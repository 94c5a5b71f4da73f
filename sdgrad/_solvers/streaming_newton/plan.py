"""Where streaming Newton can serve, and the size of each of its batches."""

from typing import NamedTuple

from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.feasible import Feasible, Kind
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._solvers.stream import Usage
from sdgrad._solvers.streaming_newton.working_set import Tangent, WorkingSet, for_structure
from sdgrad.oracles._base import Access
from sdgrad.oracles._cached import CHUNK_ROWS, PIECE
from sdgrad.oracles._margins import MOST_ENTRIES
from sdgrad.sparsity import Structure

# Past this many coefficients in the working set, a matrix does not pay.
_MOST_COEFFICIENTS = 2048
# A piecewise linear loss needs two passes for each coefficient to find its Hessian. Past this many,
# unless columns of data tie them together, averaged SGE is as accurate and far faster.
_MOST_KINKED = 32
# A batch has about this many rows for each of them, so that it determines them all by itself.
_ROWS_PER_COEFFICIENT, _FEWEST_ROWS_PER_COEFFICIENT = 12, 4
# It may grow to this many rows, or bytes. For wide rows it grows to the last figure if it must.
_USUAL_ROWS, _USUAL_BYTES, _MOST_BYTES = 16384, 2**26, 2**31
# A working set changes once a round, so a budget should allow at least this many.
_ROUNDS = 8


class Plan(NamedTuple):
    working_set: WorkingSet
    capacity: int
    """The most rows in a batch."""
    grain: int
    """Every batch is a multiple of this."""
    covering_rows: int
    population: int
    """As in `Access`."""

    @staticmethod
    def of(
        structure: Structure | None, feasible: Feasible, access: Access, layout: Layout
    ) -> "Plan | None":
        working_set = for_structure(structure, layout)
        if working_set is None or access.row_bytes is None or feasible.kind is Kind.OPAQUE:
            return None
        size, row_bytes = working_set.size, max(access.row_bytes, 1)
        lifts = (access.explicit and not access.factored) or isinstance(working_set, Tangent)
        if size > _MOST_COEFFICIENTS or (lifts and size * sum(layout.sizes) > MOST_ENTRIES):
            return None
        if access.kinked and structure is None and size > _MOST_KINKED:
            return None
        rows = min(max(_USUAL_ROWS, _ROWS_PER_COEFFICIENT * size), _USUAL_BYTES // row_bytes)
        rows = -(-max(rows, _FEWEST_ROWS_PER_COEFFICIENT * size) // CHUNK_ROWS) * CHUNK_ROWS
        plan = Plan(
            working_set,
            rows,
            1 if access.in_order else PIECE,
            access.covering_rows,
            access.population,
        )
        return plan if rows * row_bytes <= _MOST_BYTES else None

    def within(self, budget: int) -> "Plan":
        """With no more room than a batch of this budget can need."""
        return self._replace(
            capacity=min(self.capacity, -(-budget // (2 * CHUNK_ROWS)) * CHUNK_ROWS)
        )

    def batch(self, usage: Usage, past_rows: Array) -> Array:
        """The next batch's rows."""
        xp, budget, enough = (
            algebra.namespace(past_rows),
            usage.allowed,
            _ROWS_PER_COEFFICIENT * self.working_set.size,
        )
        if self.working_set.fixed:  # Nothing is lost by a large batch, so long as one follows it.
            wanted = xp.minimum(xp.maximum(budget / _ROUNDS, enough), budget / 2)
        else:  # While each new coefficient discounts the surrogate, batches stay small.
            wanted = xp.maximum(xp.minimum(enough, budget / _ROUNDS), past_rows / 2)
            wanted = xp.maximum(wanted, xp.maximum(usage.samples / _ROUNDS, self.covering_rows))
        wanted = algebra.integer(xp.clip(wanted, PIECE, self.capacity)) // self.grain
        # Even batches leave no small remainder to be judged by.
        grains = usage.left() // self.grain
        return self.grain * -(-grains // xp.maximum(-(-grains // wanted), 1))
