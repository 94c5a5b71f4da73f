"""A round of refinement: hold a batch, audit the answer on it, fit it, renew the working set."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _tree
from sdgrad._drivers.result import Status
from sdgrad._solvers.feasible import Feasible, Kind
from sdgrad._solvers.record import Entry, Ledger, Phase, Report, resolution
from sdgrad._solvers.stream_terms import Constraint
from sdgrad._solvers.streaming_newton import certificate, newton, renewal, summary, working_set
from sdgrad._solvers.streaming_newton.certificate import Audit
from sdgrad._solvers.streaming_newton.renewal import Knowledge
from sdgrad._solvers.streaming_newton.summary import Summary, square
from sdgrad._solvers.streaming_newton.working_set import Dense, Masks, Tangents, WorkingSet
from sdgrad._tree import Tree
from sdgrad.oracles._base import Access, Oracle
from sdgrad.oracles._held import CHUNK_ROWS, PIECE, Held, Place, Request, Scores, Span
from sdgrad.oracles._margins import MOST_ENTRIES
from sdgrad.sparsity import Structure

# Past this many slots a matrix does not pay.
MOST_SLOTS = 2048
# Up to this many, one thread factors it in a few milliseconds.
SERIAL_SLOTS = 512
# A batch has about this many rows for each slot, so that it determines them all by itself.
ROWS_PER_SLOT, FEWEST_ROWS_PER_SLOT = 12, 4
# It may grow to this many rows, or bytes; for wide rows, to the last figure if it must.
USUAL_ROWS, USUAL_BYTES, MOST_BYTES = 16384, 2**26, 2**31
# A working set changes once a round, so a budget should allow at least this many.
ROUNDS = 8
# A run fails if over this share of its rows are not finite, beyond a few stray pieces.
UNREADABLE_SHARE, STRAY_PIECES = 0.02, 3


class Refinement(NamedTuple):
    known: Knowledge
    unit: jax.Array
    """The typical loss at the start, by which all sums are divided."""
    kinks: jax.Array
    """The noise level if the loss has kinks, and otherwise 0."""
    optimism: jax.Array
    """By how much the summed loss of the rows behind the answer flatters it."""
    unreadable: jax.Array
    report: Report


class Findings(NamedTuple):
    """What a round has from its batch."""

    fit: newton.Fit
    scores: Scores | None
    frame: jax.Array | None
    rise: jax.Array
    """The loss at the old point less that at the start, in units."""
    unit: jax.Array
    unreadable: jax.Array


@dataclasses.dataclass(frozen=True)
class Refiner:
    structure: Structure | None
    feasible: Feasible
    capacity: int
    population: int
    telling_rows: int
    in_order: bool
    tol: float | None

    @staticmethod
    def of(
        structure: Structure | None,
        feasible: Feasible,
        access: Access,
        params: Tree,
        tol: float | None,
    ) -> "Refiner | None":
        """None where Newton's method cannot serve."""
        space = working_set.for_structure(structure, params)
        if space is None or access.row_bytes is None or feasible.kind is Kind.OPAQUE:
            return None
        size, row_bytes = space.size, max(access.row_bytes, 1)
        lifts = (access.explicit and not access.factored) or isinstance(space, Tangents)
        if size > MOST_SLOTS or (lifts and size * _tree.size(params) > MOST_ENTRIES):
            return None
        rows = min(max(USUAL_ROWS, ROWS_PER_SLOT * size), USUAL_BYTES // row_bytes)
        rows = -(-max(rows, FEWEST_ROWS_PER_SLOT * size) // CHUNK_ROWS) * CHUNK_ROWS
        fits = rows * row_bytes <= MOST_BYTES
        sizes = rows, access.population, access.telling_rows, access.in_order
        return Refiner(structure, feasible, *sizes, tol) if fits else None

    def within(self, budget: int) -> "Refiner":
        """With no more room than a batch of this budget can need."""
        most = -(-budget // (2 * CHUNK_ROWS)) * CHUNK_ROWS
        return dataclasses.replace(self, capacity=min(self.capacity, most))

    @property
    def _grain(self) -> int:
        """Every batch is a multiple of this."""
        return 1 if self.in_order else PIECE

    def space(self, start: Tree) -> WorkingSet:
        space = working_set.for_structure(self.structure, start)
        assert space is not None
        return space

    def is_small(self, start: Tree) -> bool:
        """Whether no factorisation gains from threads. A low rank has many slots if it is large."""
        return self.space(start).size <= SERIAL_SLOTS

    def begin(self, start: Tree, point: jax.Array) -> Refinement:
        space, zero = self.space(start), jnp.zeros((), point.dtype)
        members, present, score = None, jnp.ones(space.room, bool), jnp.zeros_like(point)
        if isinstance(space, Masks):
            members, present = space.choose(point, space.standing(score))
        elif isinstance(space, Tangents):
            members, present, point = space.choose(point, present, score)
        past = Summary.empty(space.size, point.dtype)
        known = Knowledge(point, members, present, past, Audit(past.gradient, zero), score, score)
        return Refinement(known, zero, zero, zero, zero, Report.first(point))

    def _size(self, space: WorkingSet, state: Refinement, ledger: Ledger) -> jax.Array:
        """The next batch's rows."""
        budget, drawn = ledger.budget.approximate(), ledger.drawn.approximate()
        left, full = ledger.left(), ROWS_PER_SLOT * space.size
        if space.fixed:  # Nothing is lost by a large batch, so long as one is left for the audit.
            wish = jnp.clip(budget / ROUNDS, full, budget / 2)
        else:  # While each new atom makes the past worthless, batches stay small.
            wish = jnp.maximum(
                jnp.minimum(full, budget / ROUNDS), _tree.like(state.known.past.rows, drawn) / 2
            )
            wish = jnp.maximum(wish, jnp.maximum(drawn / ROUNDS, self.telling_rows))
        wish = jnp.clip(wish, PIECE, self.capacity).astype(jnp.int32) // self._grain
        # Even batches leave no small remainder to be judged by.
        grains = left // self._grain
        return self._grain * -(-grains // jnp.maximum(-(-grains // wish), 1))

    def running(self, state: Refinement, ledger: Ledger) -> jax.Array:
        return ~state.report.final & (ledger.left() >= self._grain)

    def _bounds(self, start: Tree) -> Tree:
        return self.feasible.bounds(start) if self.feasible.kind is Kind.BOX else None

    def _setting(self, state: Refinement, ledger: Ledger) -> newton.Setting:
        known, space, bounds = state.known, self.space(ledger.start), self._bounds(ledger.start)
        span, project, outstanding = space.span(known.members), None, known.present
        if bounds is not None:
            project = functools.partial(
                jnp.clip, min=span.reduce(bounds[0]), max=span.reduce(bounds[1])
            )
        elif self.feasible.kind is Kind.PROJECTED:
            project = functools.partial(self.feasible.project, model=ledger.start)
        if isinstance(space, Masks) and not space.fixed:
            outstanding = space.standing(known.evidence(bounds))[known.members] > 1
        return newton.Setting(
            past=known.past,
            origin=span.reduce(known.point),
            atoms=None if isinstance(space, Dense) else space.atoms(known.members),
            level=space.level,
            incumbent=known.present,
            outstanding=outstanding,
            constraint=Constraint(project, bounds is not None) if project else None,
            charge=ledger.charge,
            resolution=resolution(ledger.start),
        )

    def round(
        self, oracle: Oracle, old: Refinement, ledger: Ledger
    ) -> tuple[Refinement, Ledger, Entry]:
        known, space, start = old.known, self.space(ledger.start), _tree.flatten(ledger.start)
        span, size = space.span(known.members), self._size(space, old, ledger)
        setting, used = self._setting(old, ledger), span.index < start.size
        request = Request(ledger.key(), size, self.capacity, ledger.start, span, old.unit)
        found = oracle._hold(request, functools.partial(_fit, space, setting, old, start), Place())
        fit, unit = found.fit, found.unit
        ledger = ledger.spend(size, fit.questions + 2)  # Those two screened and compared.
        free = used & setting.free(fit.choice.present)
        drawn = _tree.like(ledger.drawn.approximate(), unit)
        total = known.past.weighted(fit.trust).moved(fit.point - setting.origin).plus(fit.batch)
        noise, optimism = certificate.whitener(total.noise, free), square(total.noise, fit.inverse)

        # The audit is of the point as it was before this batch.
        audit = known.audit.after(known.past, fit.first_gradient, fit.batch.rows)
        if setting.atoms is not None:
            audit = audit.of_slots(total.noise, used & setting.free(known.present))
        passed, doubt = audit.verdict(total, noise, fit.inverse, fit.rounding)
        passed &= (found.rise <= 1) & (fit.trust >= certificate.LEAST_SHARE)
        passed &= total.rows >= certificate.LEAST_SHARE * drawn
        trust = doubt * fit.trust
        known = Knowledge(
            span.lift(fit.point),
            known.members,
            fit.choice.present,
            total.weighted(doubt),
            audit.weighted(trust),
            trust * known.score,
            trust**2 * known.score_variance,
        )
        known, hidden = self._renew(ledger.start, known, setting, found)
        hidden &= optimism > fit.rounding

        converged = fit.excess <= 1
        if setting.smooth:  # Damping must not be all that has stopped the steps.
            residual, freedom = certificate.score_test(
                total.gradient, noise, fit.inverse, fit.rounding
            )
            converged &= residual <= freedom
        move = square(total.curvature, fit.point - setting.origin) - fit.rounding
        exact = (audit.rows > 0) & (move <= 0) & (optimism <= fit.rounding)
        exact &= setting.charge is None  # More rows may yet free a coefficient that it holds at 0.
        touched = jnp.all(
            ~free | (summary.widths(total.curvature) + summary.widths(total.noise) > 0)
        )
        # The audit has not seen the atoms of a swap, and one swap often opens the way to another.
        passed &= ~fit.choice.displaced
        sound = converged & ~hidden & (passed | exact) & touched
        # Rows that are read in turn may have no noise only because the others are yet to come.
        solved = exact & (jnp.sum(fit.choice.present) >= space.level) & (not self.in_order)
        final = sound & solved

        variances = certificate.variances(total, fit.inverse, span, free)
        met = sound & self._meets_tolerance(variances, setting, fit)
        if self.population:  # The data set is itself a sample.
            variances *= 1 + total.rows / self.population
        status = jnp.where(sound, int(Status.NOISE_FLOOR), int(Status.STILL_CONVERGING))
        status = jnp.where(met, int(Status.TOLERANCE), status).astype(jnp.int32)

        # A fit that gains no more on the start than its own optimism is no better than the start.
        idle = _gain(total, span, setting, found, start) < optimism
        worse = ~(found.rise <= 0) | ((old.known.past.rows == 0) & ~converged)
        answer = jnp.where(~met & jnp.where(sound, idle, worse), start, known.point)
        report = Report(answer, jnp.sqrt(variances), status, final | met)

        lost = old.unreadable + _tree.like(found.unreadable, unit)
        broken = (lost > UNREADABLE_SHARE * drawn + STRAY_PIECES * PIECE) | (fit.batch.rows == 0)
        failure = jnp.where(broken, int(Status.NOT_FINITE), int(Status.DIVERGED)).astype(jnp.int32)
        failed = broken | fit.concave
        new = Refinement(
            known=known,
            unit=unit,
            kinks=jnp.where(fit.kinked, fit.level, 0),
            optimism=doubt * optimism,
            unreadable=lost,
            report=_tree.where(failed, old.report.failed(failure), report),
        )
        rate, length = jnp.ones_like(unit), jnp.ones_like(size)
        return new, ledger, Entry(jnp.int32(Phase.REFINE), rate, size, length, ~failed)

    def _renew(
        self, start: Tree, known: Knowledge, setting: newton.Setting, found: Findings
    ) -> tuple[Knowledge, jax.Array]:
        """The next working set, and whether an atom outside the answer is beyond doubt."""
        space, (fit, scores, frame, *_) = self.space(start), found
        span, hidden = space.span(known.members), jnp.zeros((), bool)
        if scores is None or frame is None:
            return known, hidden
        used = span.index < known.point.size
        if isinstance(space, Tangents):
            known = renewal.add_scores(known, span, scores, frame, used)
            return renewal.turn(space, known, scores.cross, frame), hidden
        assert isinstance(space, Masks)
        free, bounds = used & setting.free(fit.choice.present), self._bounds(start)
        own, within = renewal.narrowed(scores, frame, fit.batch, free)
        known = renewal.add_scores(known, span, own, within, free)
        hidden = _hides_an_atom(space, known, bounds, setting, fit)
        kinship = renewal.kinship(space, own)
        return renewal.swap(space, known, scores.cross, frame, kinship, bounds), hidden

    def _meets_tolerance(
        self, variances: jax.Array, setting: newton.Setting, fit: newton.Fit
    ) -> jax.Array:
        if self.tol is None:
            return jnp.zeros((), bool)
        error = jnp.nansum(variances)
        if setting.atoms is not None:
            # Each atom that there is still room for could be just short of its bar.
            count = jnp.sum(fit.choice.present, dtype=error.dtype)
            unseen = (setting.level - count) * jnp.max(setting.atoms.bar)
            error *= 1 + unseen / jnp.maximum(count, 1)
        return certificate.TOLERANCE_MARGIN * jnp.sqrt(error) < self.tol * _tree.norm(fit.point)


def _fit(
    space: WorkingSet, setting: newton.Setting, old: Refinement, start: jax.Array, held: Held
) -> Findings:
    known, span = old.known, space.span(old.known.members)
    # A point that has doubled the loss may overflow, so Newton's method starts afresh.
    rise = held.rise(None, setting.origin) / held.count
    rise += setting.charged(start, known.point) / held.unit
    restart = jnp.where(setting.free(known.present), span.reduce(start), 0)
    fit = newton.settle(held, setting, jnp.where(rise <= 1, setting.origin, restart), old.kinks)
    scores = frame = None
    if not space.fixed:
        every = jnp.full_like(fit.choice.present, isinstance(space, Masks))
        frame = renewal.whitening(fit.batch, setting.free(every))
        scores = held.scores(fit.point, frame)
    return Findings(fit, scores, frame, rise, held.unit, held.unreadable)


def _gain(
    total: Summary, span: Span, setting: newton.Setting, found: Findings, start: jax.Array
) -> jax.Array:
    """By how much the fit beats the start; infinite if that is outside the span."""
    back, point = span.reduce(start), found.fit.point
    gain = total.rise(back - point) + total.rows / found.unit * setting.charged(point, back)
    return jnp.where(jnp.all(span.lift(back) == start), gain, jnp.inf)


def _hides_an_atom(
    space: Masks, known: Knowledge, bounds: Tree, setting: newton.Setting, fit: newton.Fit
) -> jax.Array:
    """Whether an atom outside the answer is beyond doubt, and would cost more than all the noise.

    Against a full answer it must also beat the weakest atom, as those with a slot have failed to.
    """
    assert setting.atoms is not None
    full = jnp.sum(known.present) >= space.level
    strengths = space.by_atom(known.evidence(bounds))
    strengths = strengths.at[known.members].multiply(_tree.like(~full, strengths))
    bar = 2 * jnp.max(setting.atoms.bar) + space.level + jnp.where(full, fit.choice.weakest, 0)
    return jnp.max(strengths) > bar
