"""The objective of one round, on the working set:

    ω·q(x) + ℓ(x) + w·h(x),

where q is the surrogate of the earlier batches, ω its discount, ℓ the new batch's loss, h the
penalty or constraint, and w the number of rows in all, in the units of ℓ.
"""

from typing import NamedTuple

from sdgrad._solvers.backend import Array
from sdgrad._solvers.full_batch.terms import Smooth, Term
from sdgrad._solvers.stream import Stream
from sdgrad._solvers.streaming_newton.batch import Batch
from sdgrad._solvers.streaming_newton.estimate import Estimate
from sdgrad._solvers.streaming_newton.selection import Candidates, Support
from sdgrad._solvers.streaming_newton.surrogate import Surrogate
from sdgrad._solvers.streaming_newton.working_set import Dense, Sparse, WorkingSet


class Objective(NamedTuple):
    past: Surrogate
    origin: Array
    """The last answer, about which q is expanded."""
    batch: Batch
    term: Term
    candidates: Candidates | None
    """None for a dense answer."""

    @staticmethod
    def of(working_set: WorkingSet, estimate: Estimate, batch: Batch) -> "Objective":
        stream, subspace = batch.stream, batch.subspace
        origin = stream.rounded(subspace.reduce(estimate.point))
        if isinstance(working_set, Dense):
            return Objective(estimate.past, origin, batch, stream.terms[0], None)

        # Beside a structure, h can only be bounds.
        term: Term = Smooth(stream.backend)
        signs = None
        if stream.signs is not None:
            term = stream.terms[0].on(subspace.restrict(stream.xp.arange(estimate.point.size)))
            signs = subspace.restrict(stream.signs[0]), subspace.restrict(stream.signs[1])
        screened = estimate.active
        if isinstance(working_set, Sparse) and estimate.outside is not None:
            significance = working_set.significance(estimate.outside.statistics(stream.signs))
            screened = significance[estimate.members] > 1
        groups = working_set.groups(estimate.members)
        candidates = Candidates(groups, working_set.sparsity, estimate.active, screened, signs)
        return Objective(estimate.past, origin, batch, term, candidates)

    @property
    def stream(self) -> Stream:
        return self.batch.stream

    def first_support(self) -> Support | None:
        """That of the last answer."""
        xp = self.stream.xp
        return self.candidates and Support(
            self.candidates.previous, xp.asarray(False), xp.zeros(())
        )

    def free(self, support: Support | None) -> Array:
        """Marks the coefficients that a support allows to be non-zero."""
        if self.candidates is None or support is None:
            return self.stream.xp.ones(len(self.origin), bool)
        return self.candidates.groups.coefficients(support.active) & self.batch.subspace.used
