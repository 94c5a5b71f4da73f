"""What the policy believes after each stage, and its verdict on the stage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._adaptive import estimate
from sdgrad._adaptive.refining import Refining
from sdgrad._adaptive.rules import LEGS, Plan, Verdict
from sdgrad._adaptive.stage import Run
from sdgrad._drivers.result import Status
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.sparsity import Structure

# Shares of the budget after which newcomers must be significant, and then must fit within s.
SIGNIFICANT_AFTER, CLOSING_AFTER = 0.45, 0.62


class Belief(NamedTuple):
    """All that a rolled-back stage leaves as it was."""

    answer: Tree
    origin: Tree
    """Where the next stage starts."""
    support: Tree
    """Where it may move, if it refines."""
    pool: estimate.Pool
    move: Tree
    """The last change of the answer."""
    radius: jax.Array
    """How far to probe: about as far as the iterates stray."""
    level: jax.Array
    """The mean squared gradient norm late in the last stage, or 0 before the first."""
    batch: jax.Array
    curvature: jax.Array
    status: jax.Array
    close_calls: jax.Array
    """Stages in a row that met the tolerance."""
    closing: jax.Array
    """Whether the support has shrunk to the structure's level for good."""


class Setting(NamedTuple):
    """The circumstances of a stage."""

    structure: Structure | None
    may_refine: bool
    refining: jax.Array
    curvature: jax.Array
    reach: jax.Array
    spent: jax.Array
    budget: jax.Array
    geometry: Geometry
    smoothness: jax.Array
    resolution: float
    tol: float | None


class Lesson(NamedTuple):
    belief: Belief
    """If the stage is accepted."""
    verdict: Verdict
    outcome: Tree
    """The point whose loss should be no higher than at the stage's start."""
    suspect: jax.Array
    """Whether it moved far enough for that to be worth checking."""
    finished: jax.Array
    """Whether more stages could add nothing."""


def _length(tree: Tree) -> jax.Array:
    return jnp.sqrt(_tree.dot(tree, tree))


def initial(point: Tree, structure: Structure | None, radius: jax.Array) -> Belief:
    answer, support = point, None
    if structure is not None:
        support = structure.support(point, 2 * structure.level, structure.level, -1.0)
        answer = structure.restrict(support, point)
    zero, empty = jnp.zeros_like(radius), _tree.zeros(point)
    pool = estimate.Pool(answer, empty, zero, zero + jnp.inf)
    status, count = jnp.int32(Status.STILL_CONVERGING), jnp.int32(0)
    return Belief(
        answer,
        point,
        support,
        pool,
        empty,
        radius,
        zero,
        zero,
        1 / radius,
        status,
        count,
        count > 0,
    )


def _locate(
    old: Belief, mean: Tree, summary: estimate.Summary, samples: jax.Array, setting: Setting
) -> tuple[Belief, jax.Array]:
    """The new pool, answer, origin and support; and how much the stage disagreed with the pool."""
    structure, refining = setting.structure, setting.refining
    guess, noise = mean, old.pool.noise
    if structure is not None and isinstance(setting.geometry, Refining):
        step = jnp.where(refining, -1 / setting.curvature, 0)
        guess = _tree.add(mean, setting.geometry.outside(summary.gradient), step)
        noise = _tree.scale(step, setting.geometry.outside(summary.gradient_noise))
    pool, surprise = estimate.pool(old.pool, guess, noise, summary, samples)
    new = old._replace(pool=pool._replace(samples=jnp.where(refining, pool.samples, 0)))

    if structure is None or not setting.may_refine:
        answer = pool.point if structure is None else structure.project(pool.point)
        return new._replace(answer=answer, origin=answer), surprise
    fitted = _tree.where(refining, structure.restrict(old.support, pool.point), pool.point)
    # The largest atom of pure noise: what is no larger cannot be told from zero.
    floor = structure.geometry.dual_norm(pool.noise)
    closing = old.closing | (setting.spent >= CLOSING_AFTER)
    late = closing | (setting.spent >= SIGNIFICANT_AFTER)
    answer, support = estimate.select(
        structure,
        fitted,
        pool.point,
        floor=jnp.where(late | ((surprise < 1) & (summary.jitter < setting.reach / 8)), floor, 0),
        entry_floor=jnp.where(closing, 0.9 * floor, 0),
        most=jnp.where(closing, 1, 2) * structure.level,
    )
    origin = structure.restrict(support, _tree.where(refining, fitted, answer))
    return new._replace(answer=answer, origin=origin, support=support), surprise


def learn(old: Belief, run: Run, plan: Plan, setting: Setting) -> Lesson:
    refining, resolution = setting.refining, setting.resolution
    batch, length = (_tree.like(count, old.level) for count in (plan.batch, plan.length))

    def settle(offset: Tree, gradient: Tree) -> Tree:
        # A mean iterate is off by about H⁻¹ times the mean gradient; take that step, with care.
        if not isinstance(setting.geometry, Refining):
            return offset
        return _tree.add(offset, setting.geometry.precondition(gradient), -0.7 / setting.smoothness)

    summary = estimate.summarise(run, old.origin, plan.length // LEGS, settle)
    mean = _tree.where(refining, _tree.add(old.origin, summary.offset), run.point)
    new, surprise = _locate(old, mean, summary, batch * length, setting)

    # Noise falls with the batch and signal does not, so each comparison takes the safer of the two.
    levels, shrinkage = summary.levels, old.batch / batch
    entry = jnp.maximum(old.level * jnp.maximum(shrinkage, 1), run.opening)
    grew = (levels[3] > 5 * entry) & ((levels[2] > 2 * entry) | (levels[3] > 50 * entry))
    failed = grew | (jnp.sum(run.legs.heeded) < length / 2) | ~_tree.is_finite((run.point, levels))
    level = jnp.where(levels[2] < 3 * levels[3], (levels[2] + levels[3]) / 2, levels[3])
    gain = jnp.where(old.level > 0, old.level * jnp.minimum(shrinkage, 1), run.opening) / level

    move = _tree.subtract(new.answer, old.answer)
    moved, before, size = _length(move), _length(old.move), _length(new.answer)
    aligned = _tree.dot(move, old.move) > 0.3 * moved * before
    # While searching, slow but real progress means that the stage was too short.
    drifting = jnp.where(refining, summary.trending, aligned | (gain > 1.25))
    radius = jnp.minimum(jnp.maximum(moved / 8, summary.jitter / 2), setting.reach)
    radius = jnp.maximum(radius, resolution**0.5 * size)
    # Gradients that are bounded, as Huber's are, do not shrink with the error; the loss sharpens.
    sharpened = (radius < old.radius / 2) & (setting.curvature > 2 * old.curvature)
    progressed = (gain > 3) | jnp.where(refining, sharpened, old.level == 0)

    # A mean of iterates is biased by about jitter²/reach, where the loss stops being quadratic.
    attainable = jnp.sqrt(new.pool.unit_variance / setting.budget)
    biased = summary.jitter**2 > setting.reach * attainable / 2
    rattled = (summary.jitter > 0.7 * setting.reach) & (gain < 1.5)

    exact = (jnp.maximum(moved, summary.jitter) <= 2 * resolution * size) | (level == 0)
    calm = jnp.where(refining, surprise < 5, ~aligned) & ~progressed & (moved <= 0.3 * size)
    close = (moved < (setting.tol or 0) * size) & (progressed | ~drifting)
    close_calls = jnp.where(close, old.close_calls + 1, 0)
    # A fit that leans on atoms beyond the answer's must be redone without them before it stops.
    settled = exact | (close_calls >= 2)
    spare = _length(_tree.subtract(old.origin, old.answer))
    if setting.may_refine:
        spare = jnp.where(refining, spare, _length(_tree.subtract(mean, new.answer)))
    finished = settled & (spare <= max(setting.tol or 0, 10 * resolution) * size)
    status = jnp.where(calm | exact, int(Status.NOISE_FLOOR), int(Status.STILL_CONVERGING))
    new = new._replace(
        pool=new.pool._replace(samples=new.pool.samples * jnp.where(biased, 0.4, 1)),
        move=move,
        radius=jnp.where(radius > 0, radius, old.radius),
        level=level,
        batch=batch,
        curvature=setting.curvature,
        status=jnp.where(finished & ~exact, int(Status.TOLERANCE), status).astype(jnp.int32),
        close_calls=close_calls,
        closing=old.closing | settled,
    )
    return Lesson(
        belief=new,
        verdict=Verdict(
            failed, progressed, gain > 1.8, drifting, surprise < 1, biased | rattled, rattled
        ),
        outcome=_tree.where(refining, mean, new.answer),
        suspect=~failed & (gain < 3) & ((moved > 1.5 * before) | (moved > 0.2 * size)),
        finished=finished,
    )
