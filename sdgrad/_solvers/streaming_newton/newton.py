"""Adding a held batch to the past: damped Newton steps on the summary plus the batch's loss."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _control, _tree
from sdgrad._solvers.record import ROUNDING
from sdgrad._solvers.stream_terms import Charge, Constraint
from sdgrad._solvers.streaming_newton import quadratic, selection, summary
from sdgrad._solvers.streaming_newton.summary import Summary, square
from sdgrad._solvers.streaming_newton.working_set import Atoms
from sdgrad._tree import matmul
from sdgrad.oracles._held import Held

# Newton's method stops at this part of the noise's decrement. The step is still taken, so the
# error is of second order.
ACCURACY = 0.2
# Far more than a sound fit takes from any start. What is left undone, the next round takes up.
MOST_PASSES = 50
# The atoms may change in this many passes, which is enough for the residuals to settle.
SELECTING_PASSES = 6
# A step is long enough once the slope has fallen to this part; its length changes by at most
# this factor a trial, which with this many trials spans any units.
FLATTENED, STRIDE, MOST_TRIALS = 0.1, 16.0, 24
# Damping is never below this part of the curvature, and falls by at most this factor a pass.
LEAST_DAMPING, RELAXATION = 1e-6, 30.0
# A loss has kinks if damping outweighs its Hessian threefold at rest, or after so many passes.
KINK_DAMPING, PATIENCE = 3.0, 12
# The past's frame is no guide to a batch that bends this many times more than it foretold.
MISFRAMED = 1e5
# A swap of atoms must gain this many deviations, or near ties would swap back and forth.
SWAP_DEVIATIONS = 2.0
# A move may be twice what noise explains, plus this χ², before the past is doubted.
USUAL_MOVE = 10.0


class Setting(NamedTuple):
    """What stays the same through a round."""

    past: Summary
    origin: jax.Array
    """The point that the past is expanded about."""
    atoms: Atoms | None
    level: int
    incumbent: jax.Array
    outstanding: jax.Array
    constraint: Constraint | None
    charge: Charge | None
    """The penalty on the mean loss."""
    resolution: float

    @property
    def smooth(self) -> bool:
        return self.constraint is None and self.charge is None

    def charged(self, start: jax.Array, end: jax.Array) -> jax.Array | float:
        """The penalty's rise."""
        return 0.0 if self.charge is None else self.charge.value(end) - self.charge.value(start)

    def free(self, present: jax.Array) -> jax.Array:
        """All slots but those of the atoms that are not present."""
        every = jnp.ones(len(self.origin), bool)
        if self.atoms is None:
            return every
        marks = jnp.broadcast_to(present[:, None], self.atoms.slots.shape)
        return every.at[self.atoms.slots].set(marks, mode="drop")


class Fit(NamedTuple):
    """The state between passes over the batch."""

    point: jax.Array
    choice: selection.Choice
    frame: jax.Array
    """The root of a row's curvature, as far as it is known."""
    known: jax.Array
    """The slots of which it is."""
    damping: jax.Array
    """The weight of the noise's matrix, which stands in for curvature that the Hessian misses."""
    kinked: jax.Array
    level: jax.Array
    """The variance of a row's gradient over its curvature: σ² in least squares."""
    frozen: jax.Array
    """Whether a swap has been tried and taken back."""
    passes: jax.Array
    questions: jax.Array
    done: jax.Array
    concave: jax.Array
    trust: jax.Array
    """The weight of the past."""
    batch: Summary
    first_gradient: jax.Array
    inverse: jax.Array
    """The inverse root of the total curvature, along the moves that the answer is free to make."""
    excess: jax.Array
    """The last decrement, as a part of what noise alone would give."""
    rounding: jax.Array
    """The squared move, in the total curvature, that rounding alone could cause."""


def line_search(
    slope: Callable[[jax.Array], jax.Array], first: jax.Array, bounded: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A step near the minimum of a convex function, the slope there, and the trials taken.

    Slopes keep their digits where differences of a loss do not, and operators have them too. If
    `bounded`, the step is at most 1.
    """

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        length, low, high, at_low, count, _ = carry
        found = slope(length)
        done = (jnp.abs(found) <= -FLATTENED * first) | (bounded & (length == 1) & (found < 0))
        short = done | (found < 0)
        low, at_low = jnp.where(short, length, low), jnp.where(short, found, at_low)
        high = jnp.where(short, high, length)
        secant = jnp.where(found > first, first / (first - found), jnp.where(short, STRIDE, 0))
        wish = length * jnp.where(
            short, jnp.clip(secant, 2, STRIDE), jnp.maximum(secant, 1 / STRIDE)
        )
        wish = jnp.where((low > 0) & (high < jnp.inf), jnp.sqrt(low) * jnp.sqrt(high), wish)
        return wish, low, high, at_low, count + 1, done | (high < (1 + FLATTENED / 2) * low)

    zero = jnp.zeros_like(first)
    _, length, _, last, count, _ = jax.lax.while_loop(
        lambda carry: ~carry[-1] & (carry[-2] < MOST_TRIALS),
        trial,
        (zero + 1, zero, zero + jnp.inf, first, jnp.int32(0), ~(first < 0)),
    )
    return length, last, count


def _trust(
    setting: Setting, batch: Summary, move: jax.Array, level: jax.Array, size: jax.Array
) -> jax.Array:
    """The weight for a past whose optimum is `move` from where this batch has taken the answer.

    A squared move of e noise levels a row means that the past's residuals were 1 + e times as
    large, and that its expansion is biased by about e in each row's gradient.
    """
    rows, past = batch.rows, jnp.maximum(setting.past.rows, 1)
    usual = 2 * size * rows**2 / (past * (past + rows)) + USUAL_MOVE
    surplus = jnp.maximum(square(batch.curvature, move) - usual * level, 0)
    stale = jnp.where(surplus > 0, surplus / (level * rows), 0)
    return 1 / (1 + stale + past * stale**2 / size)


def _pass(held: Held, setting: Setting, fit: Fit) -> Fit:
    """Expands the batch's loss at the point, and takes one step."""
    point, every = fit.point, jnp.ones(len(fit.point), bool)
    frame = summary.inverse(fit.frame, every)
    gradient, *framed = held.moments(point, frame, jnp.where(fit.kinked, fit.level, 0))
    bends, spreads = (jnp.diag(matrix) for matrix in framed)
    bend, spread = jnp.sum(jnp.abs(bends)), jnp.sum(spreads)
    typical = jnp.stack([bend, spread]) / jnp.maximum(bend / held.count, len(point))
    typical = jnp.where(fit.known[None, :], typical[:, None], 0)
    roots = jax.lax.map(lambda pair: summary.root_of(*pair), (jnp.stack(framed), typical))
    batch = Summary._make([*matmul(roots, fit.frame[None]), gradient, held.count])

    damping = _tree.nonzero(jnp.maximum(fit.damping, LEAST_DAMPING * bend / _tree.nonzero(spread)))
    digits = (ROUNDING * setting.resolution) ** 2 * point**2
    level = spread / _tree.nonzero(bend + damping * spread)
    level += _tree.dot(digits, summary.widths(batch.curvature) ** 2) / held.count
    size = jnp.maximum(jnp.sum(setting.free(fit.choice.present), dtype=point.dtype), 1)
    trust = _trust(setting, batch, point - setting.origin, level, size)
    past = setting.past.weighted(trust).moved(point - setting.origin)
    parts = past.curvature, batch.curvature, jnp.sqrt(damping) * batch.noise
    diagonal = summary.widths(jnp.concatenate(parts))
    touched, rounding = diagonal > 0, _tree.dot(digits, diagonal**2)
    whole_root = root = summary.metric(every, *parts)
    gradient, noise = past.gradient + batch.gradient, jnp.concatenate([past.noise, batch.noise])

    choice, free = fit.choice, touched
    if setting.atoms is not None:
        frame = summary.inverse(root, touched)
        optimum = jnp.where(touched, point - matmul(frame, matmul(gradient, frame)), 0)
        new = selection.select(
            setting.atoms,
            setting.level,
            frame,
            optimum,
            noise,
            rounding,
            setting.incumbent,
            setting.outstanding | choice.present,
            setting.constraint.project if setting.constraint else None,
        )
        selecting = (fit.passes < SELECTING_PASSES) & ~fit.frozen & _tree.is_finite(optimum)
        choice = _tree.where(selecting, new, choice)
        free &= setting.free(choice.present)
        root = summary.metric(free, root)

    # Dropped atoms go to zero at once, and the others make up for them as far as they can.
    dropped = jnp.where(setting.free(choice.present), 0, point)
    drops, inverse = jnp.any(dropped != 0), summary.inverse(root, free)
    pull = jnp.where(drops, -matmul(matmul(whole_root, dropped), whole_root), gradient)
    base, pull = point - dropped, jnp.where(free, pull, 0)
    target = base - matmul(inverse, matmul(pull, inverse))
    term = setting.charge or setting.constraint
    if isinstance(term, Charge):
        clip = setting.constraint.project if setting.constraint else None
        term = dataclasses.replace(term, weight=(held.count + past.rows) / held.unit, clip=clip)
    if term is not None:
        tolerance = FLATTENED**2 * ACCURACY * square(noise, inverse) + rounding
        target, stiff, loose = quadratic.minimum(root, pull, base, term, tolerance)
        inverse = summary.inverse(stiff, every) * _tree.like(free & loose, stiff)[:, None]
    step = target - point

    chance = square(noise, inverse)
    decrement = square(whole_root, step)
    excess = jnp.where(decrement <= rounding, 0, decrement / chance)
    at_rest = (excess <= ACCURACY) & ~drops
    past_slope, past_bend = _tree.dot(past.gradient, step), square(past.curvature, step)
    first = jnp.where(drops, 0, _tree.dot(gradient, step))
    if setting.charge is not None:
        # The subgradient at the target bounds the penalty's slope, and balances the model's there.
        past_slope, first = past_slope - decrement - first, -decrement
    length, last, trials = line_search(
        lambda t: held.slope(point + t * step, step) + past_slope + t * past_bend,
        first,
        bounded=at_rest | (not setting.smooth),
    )
    # What curvature the search met beyond the Hessian's is put down to the damping.
    met = (last - first) / length - past_bend - square(batch.curvature, step)
    wanted = jnp.where(length > 0, met / _tree.nonzero(square(batch.noise, step)), damping * STRIDE)
    wanted = jnp.where(length == 1, jnp.minimum(wanted, damping), wanted)
    # Steps that only damping has stopped call for secants, or for time to relax.
    damped = damping * spread > KINK_DAMPING * bend
    patient = (fit.passes < PATIENCE) & (bend > 0) & (excess > 0)
    # One whole step that noise explains is enough, if the past gave a frame that keeps the digits.
    routine = (length == 1) & (jnp.abs(last) <= -FLATTENED * first) & (excess <= 1)
    routine &= fit.passes == 0
    done = (at_rest | routine) & ((fit.passes > 0) | (setting.past.rows > 0))
    done &= ~damped | (fit.kinked & ~patient)

    # A last step under a constraint or a penalty is taken whole, which lands on its kinks exactly.
    arrives = drops | (length == 1) | (at_rest & (not setting.smooth))
    moved = jnp.where(arrives, target, point + length * step)
    sound = _tree.is_finite((moved, whole_root, gradient))
    new_fit = fit._replace(
        point=moved,
        choice=choice,
        frame=whole_root / jnp.sqrt(held.count + past.rows),
        known=touched,
        damping=jnp.maximum(jnp.where(first < 0, wanted, 0), damping / RELAXATION),
        kinked=fit.kinked | (damped & (at_rest | (fit.passes >= PATIENCE))),
        level=level,
        done=done,
        concave=(jnp.sum(bends) < 0) & ~fit.kinked,
        trust=trust,
        batch=batch.moved(moved - point),
        first_gradient=jnp.where(fit.passes == 0, batch.gradient, fit.first_gradient),
        inverse=inverse,
        excess=jnp.where(drops, jnp.inf, excess),
        rounding=rounding,
    )
    # The past only guesses at a newcomer's column. If the guess was singular, begin again.
    misframed = (
        (fit.passes == 0) & (setting.past.rows > 0) & (bend > MISFRAMED * held.count * len(point))
    )
    again = fit._replace(frame=new_fit.frame, known=touched, first_gradient=batch.gradient)
    new_fit = _tree.where(misframed, again, new_fit)
    fit = _tree.where(sound, new_fit, fit._replace(done=~sound, excess=fit.excess + jnp.inf))
    return fit._replace(passes=fit.passes + 1, questions=fit.questions + 2 + trials)


def settle(held: Held, setting: Setting, start: jax.Array, kinks: jax.Array) -> Fit:
    """Minimises the past's model plus the batch's loss, from `start`."""
    past, every = setting.past, jnp.ones(len(start), bool)
    zero, false, count = jnp.zeros((), start.dtype), jnp.zeros((), bool), jnp.int32(0)
    frame = summary.metric(every, past.curvature / jnp.sqrt(jnp.maximum(past.rows, 1)))
    nothing = Summary.empty(len(start), start.dtype)
    first = Fit(
        point=start,
        choice=selection.Choice(setting.incumbent, false, zero),
        frame=frame,
        known=summary.widths(past.curvature) > 0,
        damping=zero,
        kinked=kinks > 0,
        level=kinks,
        frozen=false,
        passes=count,
        questions=count,
        done=false,
        concave=false,
        trust=zero + 1,
        batch=nothing,
        first_gradient=nothing.gradient,
        inverse=nothing.curvature,
        excess=zero + jnp.inf,
        rounding=zero,
    )

    def review(fit: Fit) -> Fit:
        """Takes a swap back unless the loss itself, and not just its model, clearly gains."""
        move = fit.point - setting.origin
        rise = held.rise(setting.origin, fit.point) + past.rise(move)
        variance = square(fit.batch.noise, move) + square(past.noise, move)
        gains = rise < -SWAP_DEVIATIONS * jnp.sqrt(variance)
        again = first._replace(
            choice=first.choice._replace(weakest=fit.choice.weakest),
            frozen=~false,
            kinked=fit.kinked,
            level=fit.level,
            questions=fit.questions + 1,
        )
        return _tree.where(gains, fit, again)

    def advance(fit: Fit) -> Fit:
        fit = _pass(held, setting, fit)
        fit = fit._replace(done=fit.done | fit.concave | (fit.passes >= MOST_PASSES))
        if setting.atoms is None or setting.level >= len(setting.incumbent):
            return fit
        return _control.when(fit.done & fit.choice.displaced, review, fit)

    return jax.lax.while_loop(lambda fit: ~fit.done, advance, first)
