"""The next working set, and the surrogate on it.

A sparse answer gives its spare places to the groups with the largest score statistics (`scores`).
A low-rank answer moves its tangent space to the new point.

The earlier rows never saw a new column. The surrogate takes it for its regression on the columns
that they did see, as estimated on the last batch. With those regressions as the columns of A,

    H ← Aᵀ·H·A,        S ← Aᵀ·S·A,        g ← Aᵀ·g.
"""

from sdgrad._solvers.backend import Array
from sdgrad._solvers.streaming_newton import roots
from sdgrad._solvers.streaming_newton.estimate import Estimate
from sdgrad._solvers.streaming_newton.newton import Fit
from sdgrad._solvers.streaming_newton.objective import Objective
from sdgrad._solvers.streaming_newton.working_set import Sparse, Tangent, WorkingSet


def renew(
    working_set: WorkingSet, old: Estimate, objective: Objective, fit: Fit
) -> tuple[Estimate, Array]:
    """Also returns the largest χ² outside a sparse support, less the check's critical value."""
    if isinstance(working_set, Sparse) and not working_set.fixed:
        return _swap(working_set, old, objective, fit)
    if isinstance(working_set, Tangent):
        old = _rotate(working_set, old, objective, fit)
    return old, objective.stream.xp.zeros(())


def _swap(
    working_set: Sparse, old: Estimate, objective: Objective, fit: Fit
) -> tuple[Estimate, Array]:
    assert old.outside is not None and old.active is not None
    stream, subspace, covariance = (
        objective.stream,
        objective.batch.subspace,
        fit.batch.covariance_root,
    )
    xp, eps, size, free = stream.xp, stream.kernel_eps, old.point.size, objective.free(fit.support)

    # New columns are regressed on the whole working set, and scores only on the support.
    wide = narrow = roots.whitening(covariance, subspace.used, eps**roots.FLAT)
    scores = own = objective.batch.scores(fit.point, wide)
    if scores.cross is not None:
        narrow = roots.whitening(covariance, free, eps**roots.FLAT)
        # The gradients whitened by `narrow` are a rotation of some of those whitened by `wide`.
        change = (covariance @ wide).T @ (covariance @ narrow)
        own = scores._replace(cross=scores.cross @ change.astype(scores.cross.dtype))
    outside = old.outside.plus(subspace, own, narrow, free, eps)
    statistics = outside.statistics(stream.signs)

    # Against a full support, the groups in the working set have had their chance.
    rivals, full = working_set.by_group(statistics), old.active.sum() >= working_set.sparsity
    rivals = stream.backend.put(rivals, old.members, rivals[old.members] * ~full)
    surplus = rivals.max() - working_set.critical_for_check

    significance = working_set.significance(statistics)
    members, active = working_set.choose(old.point, significance)
    index = working_set.subspace(members).index
    overlap = kept = 1.0 * ((subspace.index[:, None] == index) & (index < size))
    if scores.cross is not None:
        regressions = wide @ (scores.cross[xp.minimum(index, size - 1)].T * (index < size))
        overlap = xp.where(kept.any(0), kept, regressions)
    past, innovation = old.past.transported(overlap), old.innovation.transported(kept)
    return Estimate(old.point, members, active, past, innovation, outside), surplus


def _rotate(working_set: Tangent, old: Estimate, objective: Objective, fit: Fit) -> Estimate:
    assert old.outside is not None and objective.candidates is not None
    xp, eps, before = objective.stream.xp, objective.stream.kernel_eps, objective.batch.subspace

    # The space turns only a little, so what leaves it is regressed on the intercepts alone.
    exempt = objective.candidates.groups.coefficients(xp.zeros_like(old.active))
    whitening = roots.whitening(fit.batch.covariance_root, exempt, eps**roots.FLAT)
    scores = objective.batch.scores(fit.point, whitening)
    outside = old.outside.plus(before, scores, whitening, True, eps)

    def as_seen(moves: Array) -> Array:
        within = before.reduce(moves)
        if scores.cross is None:
            return within
        return within + (moves - before.lift(within)) @ scores.cross @ whitening.T

    gradient = outside.score + before.lift(old.past.gradient)
    members, active, point = working_set.choose(old.point, old.active, gradient)
    # Truncation moves the point off the old space. The intercepts undo what the rows see of that.
    point = point + before.lift(before.reduce(point - old.point) - as_seen(point - old.point))
    after = working_set.subspace(members)
    overlap = as_seen(after.lift(xp.eye(working_set.size))).T
    past = old.past.moved(as_seen(point - old.point)).transported(overlap)

    # Part of the score that was outside the tangent space now lies in it.
    inside = after.reduce(outside.score)
    past = past._replace(gradient=past.gradient + inside)
    outside = outside._replace(score=outside.score - after.lift(inside))
    return Estimate(point, members, active, past, old.innovation.transported(overlap), outside)
