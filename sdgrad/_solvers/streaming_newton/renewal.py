"""What is known between rounds, and carrying it over to the next working set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._solvers.streaming_newton import summary
from sdgrad._solvers.streaming_newton.certificate import Audit
from sdgrad._solvers.streaming_newton.selection import NOISE_RANGE
from sdgrad._solvers.streaming_newton.summary import Summary
from sdgrad._solvers.streaming_newton.working_set import Masks, Span, Tangents
from sdgrad._tree import Tree, matmul
from sdgrad.oracles._held import Scores

# A near twin of one of the answer's atoms could replace it on little evidence, which only a slot
# gathers. So it ranks as if it had this much more χ², times this power of its `kinship`.
TWIN_EVIDENCE, TWIN_POWER = 10.0, 8


class Knowledge(NamedTuple):
    point: jax.Array
    members: Tree
    present: jax.Array
    """Which of the working set's atoms the point is made of."""
    past: Summary
    audit: Audit
    score: jax.Array
    """Each other coordinate's summed gradient, once the point's own columns are projected out."""
    score_variance: jax.Array

    def evidence(self, bounds: Tree) -> jax.Array:
        """Each coordinate's squared score statistic, or 0 if a bound bars the way it points."""
        evidence = (self.score / jnp.sqrt(_tree.nonzero(self.score_variance))) ** 2
        if bounds is None:
            return evidence
        return jnp.where(jnp.where(self.score > 0, bounds[0] < 0, bounds[1] > 0), evidence, 0)


def whitening(batch: Summary, slots: jax.Array) -> jax.Array:
    """A frame in which the batch's gradients on these slots are orthonormal."""
    slots &= summary.widths(batch.noise) > 0
    return summary.inverse(summary.metric(slots, batch.noise), slots)


def narrowed(
    scores: Scores, frame: jax.Array, batch: Summary, slots: jax.Array
) -> tuple[Scores, jax.Array]:
    """The scores along the `whitening` of fewer slots than the frame's, and that whitening."""
    within = whitening(batch, slots)
    if scores.cross is None:
        return scores, within
    overlap = matmul(matmul(batch.noise, frame).T, matmul(batch.noise, within))
    return scores._replace(cross=matmul(scores.cross, overlap)), within


def add_scores(
    known: Knowledge, span: Span, scores: Scores, frame: jax.Array, inside: jax.Array
) -> Knowledge:
    """Adds a batch's scores, but for the slots `inside`. `frame` whitens the columns taken out."""
    score, variance = scores.gradient, scores.squares
    if scores.cross is not None:
        score -= matmul(scores.cross, matmul(span.reduce(score), frame))
        lost = summary.JITTER * float(jnp.finfo(score.dtype).eps) * variance
        variance = jnp.maximum(variance - jnp.sum(scores.cross**2, axis=1), lost)
    if scores.usual is not None:
        # A rare feature's few rows hold its signal too, so their own noise would hide it.
        variance *= jnp.minimum(NOISE_RANGE * scores.usual / _tree.nonzero(scores.squares), 1)
    score, variance = (
        x - span.lift(jnp.where(inside, span.reduce(x), 0))
        for x in (known.score + score, known.score_variance + variance)
    )
    return known._replace(score=score, score_variance=variance)


def kinship(space: Masks, scores: Scores) -> jax.Array:
    """Each coordinate's squared correlation with the answer's atoms, given the exempt ones."""
    if scores.cross is None:
        return jnp.zeros_like(scores.squares)
    exempt, atoms = (jnp.sum(x**2, axis=1) for x in jnp.split(scores.cross, [space.exempt.size], 1))
    lost = summary.JITTER * float(jnp.finfo(atoms.dtype).eps) * scores.squares
    return jnp.minimum(atoms / _tree.nonzero(jnp.maximum(scores.squares - exempt, lost)), 1)


def swap(
    space: Masks,
    known: Knowledge,
    cross: jax.Array | None,
    frame: jax.Array,
    kin: jax.Array,
    bounds: Tree,
) -> Knowledge:
    """Gives the spare slots to the atoms with the most evidence."""
    evidence = known.evidence(bounds) + TWIN_EVIDENCE * kin**TWIN_POWER
    members, present = space.choose(known.point, space.standing(evidence))
    old, new = space.span(known.members).index, space.span(members).index
    same = (old[:, None] == new[None, :]) & (new < known.point.size)[None, :]
    overlap = _tree.like(same, frame)
    audit = known.audit._replace(surprise=matmul(known.audit.surprise, overlap))
    if cross is not None:
        # The past never saw a newcomer, except through its regression on the columns that it did.
        regression = matmul(frame, cross.at[new].get(mode="fill", fill_value=0).T)
        overlap = jnp.where(jnp.any(same, axis=0)[None, :], overlap, regression)
    past = known.past.transported(overlap)
    return known._replace(members=members, present=present, past=past, audit=audit)


def turn(space: Tangents, known: Knowledge, cross: jax.Array | None, frame: jax.Array) -> Knowledge:
    """Cuts the point back to its rank, and turns the tangent space with it."""
    span = space.span(known.members)

    def as_seen(move: jax.Array) -> jax.Array:
        """To the past, a move off the tangent space is its regression on the intercepts."""
        within = span.reduce(move)
        if cross is None:
            return within
        return within + matmul(frame, matmul(move - span.lift(within), cross))

    gradient = known.score + span.lift(known.past.gradient)
    members, present, point = space.choose(known.point, known.present, gradient)
    point += span.lift(span.reduce(point - known.point) - as_seen(point - known.point))
    turned = space.span(members)
    overlap = jax.vmap(lambda unit: as_seen(turned.lift(unit)))(
        jnp.eye(space.size, dtype=point.dtype)
    ).T
    past = known.past.moved(as_seen(point - known.point)).transported(overlap)
    # Part of what was a pull off the tangent space now lies in it.
    pull = turned.reduce(known.score)
    return known._replace(
        point=point,
        members=members,
        present=present,
        past=past._replace(gradient=past.gradient + pull),
        audit=known.audit._replace(surprise=matmul(known.audit.surprise, overlap)),
        score=known.score - turned.lift(pull),
    )
