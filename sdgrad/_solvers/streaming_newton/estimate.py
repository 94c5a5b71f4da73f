"""What streaming Newton carries from one round to the next."""

from typing import Any, NamedTuple

from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._solvers.streaming_newton.check import Innovation
from sdgrad._solvers.streaming_newton.scores import Outside
from sdgrad._solvers.streaming_newton.surrogate import Surrogate
from sdgrad._solvers.streaming_newton.working_set import Sparse, Tangent, WorkingSet
from sdgrad._tree import Tree


class Estimate(NamedTuple):
    point: Array
    """In all the coordinates."""
    members: Tree
    """Of the working set."""
    active: Array | None
    """Which of its groups the point is made of."""
    past: Surrogate
    innovation: Innovation
    outside: Outside | None
    """None if the working set never changes."""

    @staticmethod
    def first(working_set: WorkingSet, point: Array) -> "Estimate":
        xp, members, active = algebra.namespace(point), None, None
        zeros, past = xp.zeros_like(point), Surrogate.empty(working_set.size, xp)
        if isinstance(working_set, Sparse):
            members, active = working_set.choose(point, working_set.significance(zeros))
        elif isinstance(working_set, Tangent):
            every = xp.ones(working_set.room, bool)
            members, active, point = working_set.choose(point, every, zeros)
        outside = None if working_set.fixed else Outside(zeros, zeros)
        return Estimate(point, members, active, past, Innovation(past.gradient, past.rows), outside)

    def discounted(self, weight: Array) -> "Estimate":
        """As if each of the rows so far had this weight."""
        return self._replace(
            past=self.past.weighted(weight),
            innovation=self.innovation.weighted(weight),
            outside=self.outside and self.outside.weighted(weight),
        )

    def restored(self, stored: dict[str, Any]) -> "Estimate":
        """With the arrays of `checkpoints.surrogate`."""
        members, leaves = self.members, stored["members"]
        if isinstance(members, dict):
            members = {place: tuple(leaves[2 * i : 2 * i + 2]) for i, place in enumerate(members)}
        elif members is not None:
            (members,) = leaves
        return Estimate(
            stored["point"],
            members,
            None if members is None else stored["active"],
            Surrogate._make(stored[name] for name in Surrogate._fields),
            Innovation(stored["innovation"], stored["innovation_variance"]),
            self.outside and Outside(stored["score"], stored["score_variance"]),
        )
