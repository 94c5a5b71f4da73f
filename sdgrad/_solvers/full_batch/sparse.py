"""Choosing the support of a sparse or group-sparse answer on arrays.

Each round adds the groups with the largest score statistics to the support, chooses the best s of
them by stepwise regression on the quadratic model, and refits. That is subspace pursuit for a
general loss (Bahmani, Raj and Boufounos, "Greedy sparsity-constrained optimization", 2013). A
support too large for a matrix is found by iterative hard thresholding (Blumensath and Davies).

Last, a group is dropped unless twice its gain exceeds the dispersion times the χ² quantile that
Bonferroni's correction gives. The dispersion is tr(H⁻¹Σ)/coefficients.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from sdgrad._solvers import check, standard_errors
from sdgrad._solvers.backend import Array
from sdgrad._solvers.check import Criteria
from sdgrad._solvers.full_batch import fista, newton, preconditioner, rounds
from sdgrad._solvers.full_batch.curvature import Curvature, measure_accurately, whiten
from sdgrad._solvers.full_batch.preconditioner import Scaling
from sdgrad._solvers.full_batch.problem import Point, Problem
from sdgrad._solvers.full_batch.stepwise import Quadratic
from sdgrad._solvers.full_batch.terms import Separable, Term

# Noise alone brings a false group into one answer in ten, at most.
_FALSE_GROUPS = 0.1
# Besides a candidate for each group of the answer, the working set has this many coordinates.
_SPARE_SLOTS = 64
# Hessian products that estimate how much of each column the support explains, and the most that is
# believed of so rough an estimate.
_SKETCHES, _MOST_EXPLAINED = 16, 0.98
_MOST_ROUNDS, _REFIT_STEPS, _THRESHOLDING_STEPS = 50, 20, 1000


class Groups(NamedTuple):
    """`top_k` has a group for each coordinate."""

    labels: np.ndarray
    """Each coordinate's group, or the number of groups if it is exempt."""
    sizes: np.ndarray
    level: int
    single: bool
    """Whether each coordinate is a group, in order."""

    @property
    def exempt(self) -> np.ndarray:
        return self.labels == len(self.sizes)

    @property
    def width(self) -> int:
        return int(self.sizes.max())

    def slots(self, groups: int) -> int:
        """Enough for so many groups and the exempt coordinates."""
        return min(groups * self.width + int(self.exempt.sum()), len(self.labels))

    def sums(self, problem: Problem, values: Array) -> Array:
        if self.single:
            return values
        return problem.backend.segment_sum(values, self.labels, len(self.sizes) + 1)[:-1]

    def coordinates(self, problem: Problem, chosen: Array) -> Array:
        return problem.xp.append(chosen, True)[self.labels]

    def critical_values(self) -> np.ndarray:
        sizes, places = np.unique(self.sizes, return_inverse=True)
        return scipy.special.chdtri(sizes, _FALSE_GROUPS / len(self.sizes))[places]


@dataclasses.dataclass(frozen=True, eq=False)
class _Thresholding(Term):
    """The constraint of at most `level` groups, within bounds that hold 0."""

    box: Separable
    groups: Groups
    sums: Callable[[Array], Array]

    def value(self, x: Array) -> Array:
        return 0.0

    def prox(self, u: Array, steps: Array) -> Array:
        backend, xp, z = self.backend, self.backend.xp, self.box.prox(u, steps)
        largest = backend.largest(self.sums(z * (2 * u - z) / steps), self.groups.level)
        chosen = backend.overwrite(xp.zeros(len(self.groups.sizes), bool), largest, True)
        return z * xp.append(chosen, True)[self.groups.labels]

    def jacobian(self, u: Array, steps: Array) -> Callable[[Array], Array]:
        raise NotImplementedError("The check is of the refit, whose support is fixed.")


class _Selection(NamedTuple):
    point: Point
    chosen: Array
    curvature: Curvature
    done: Array
    rounds: Array


def minimize(
    problem: Problem, point: Point, criteria: Criteria, groups: Groups
) -> tuple[Problem, rounds.Outcome]:
    """The problem on the chosen support, and its solution. `problem.term` is `Separable`."""
    xp, design = problem.xp, problem.loss.form.design
    slots = groups.slots(groups.level)
    stepwise, small = slots <= rounds.SMALL, problem.size <= rounds.SMALL
    scaling = Scaling(problem.backend, xp.ones(problem.size), None, None, None)
    wide = problem
    if not small:
        wide = standard_errors.at_bandwidth(problem, point, slots)
        point = wide.evaluate(point.x, point.passes) if len(problem.widths) else point
        free = groups.exempt & problem.term.untouched()
        scaling = preconditioner.measure(wide, point.x).scaling(problem.backend, free)
    # Without a design matrix a Hessian takes a pass for each column, so cheap steps come first.
    if not stepwise or (design is None and not small):
        point = _threshold(wide, point, criteria, groups, scaling)
    chosen = groups.sums(problem, 1.0 * (point.x != 0)) > 0
    if stepwise:
        point, chosen = _pursue(problem, point, chosen, criteria, groups, scaling)
    else:
        chosen &= _significant(wide, point, criteria, groups, scaling)
    problem = _restricted(problem, groups, chosen)
    point = problem.evaluate(problem.term.prox(point.x, 0 * point.x), point.passes)
    return problem, rounds.minimize(problem, point, criteria, slots if stepwise else None)


def on_support(box: Term, support: Array) -> Separable:
    """The bounds, with the coordinates outside the support held at zero."""
    assert isinstance(box, Separable)
    lower, upper = (box.backend.xp.where(support, bound, 0) for bound in (box.lower, box.upper))
    return Separable(box.backend, box.weights, lower, upper)


def _restricted(problem: Problem, groups: Groups, chosen: Array) -> Problem:
    return problem.replace(term=on_support(problem.term, groups.coordinates(problem, chosen)))


def _goal(problem: Problem, criteria: Criteria) -> Callable[[Point], Array]:
    return lambda at: check.RELATIVE_GAP / 10 * check.scale(problem, criteria, at.value)


def _threshold(
    problem: Problem, point: Point, criteria: Criteria, groups: Groups, scaling: Scaling
) -> Point:
    assert isinstance(problem.term, Separable)
    term = _Thresholding(problem.backend, problem.term, groups, lambda v: groups.sums(problem, v))
    goal = _goal(problem, criteria)
    return fista.minimize(problem.replace(term=term), point, scaling, goal, _THRESHOLDING_STEPS)


def _rounding(problem: Problem, x: Array, diagonal: Array) -> Array:
    """The gain that a coordinate could owe to the rounding of the others."""
    return (4 * problem.eps) ** 2 * (diagonal * x) @ x


def _significant(
    problem: Problem, point: Point, criteria: Criteria, groups: Groups, scaling: Scaling
) -> Array:
    """As `Quadratic.eliminate`, with the Hessian's diagonal, which seldom understates a gain."""
    x, diagonal = point.x, scaling.diagonal
    dispersion = standard_errors.rough_dispersion(problem, point, x != 0)
    costs = groups.sums(problem, diagonal * x**2)
    rows, quantiles = problem.loss.form.rows, groups.critical_values()
    dispersion = dispersion * rows / problem.xp.maximum(rows - (x != 0).sum(), 1)
    rounding = _rounding(problem, x, diagonal)

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """What the weak groups had explained belongs to the noise, which may make others weak."""
        removed = (state[0] * costs).sum()
        weak = costs < quantiles * (dispersion + removed / rows) + rounding
        return weak, weak.sum() > state[0].sum()

    weak = problem.backend.while_loop(lambda state: state[1], widen, (costs < 0, True))[0]
    return ~weak | (point.value + (weak * costs).sum() > criteria.start)


class _Model(NamedTuple):
    """The quadratic model on some groups, with the exempt coordinates profiled out."""

    quadratic: Quadratic
    members: Array
    """The groups."""
    curvature: Curvature
    point_of: Callable[[Array], Array]
    """The model's minimum, given which members are chosen."""


def _model(
    problem: Problem, point: Point, groups: Groups, members: Array, diagonal: Array
) -> _Model:
    backend, xp, width, box = problem.backend, problem.xp, groups.width, problem.term
    assert isinstance(box, Separable)
    count, exempt = len(members), int(groups.exempt.sum())
    places = backend.put(xp.full(len(groups.sizes) + 1, count), members, xp.arange(count))
    ranks = xp.where(groups.exempt, -1, places[groups.labels])
    index = backend.largest(-1.0 * ranks, groups.slots(count))
    index = index[xp.argsort(ranks[index])]
    curvature = Curvature.guess(backend, index, diagonal[index])
    curvature = measure_accurately(problem, point.x, curvature)
    root = curvature.root
    target = whiten(backend, root, point.gradient[index], problem.gradient_noise(point))
    target = root @ point.x[index] - target

    # Each group gets `width` slots, and those that it does not fill are left out of the model.
    sizes = xp.asarray(groups.sizes)[members]
    filled = (xp.arange(width) < sizes[:, None]).ravel()
    slots = ((exempt + xp.cumsum(sizes) - sizes)[:, None] + xp.arange(width)).ravel()
    slots = xp.where(filled, slots, 0)
    columns = root[exempt:, slots] * (filled & ~curvature.flat[slots])
    norms = xp.sqrt((columns**2).sum(0))
    columns = columns / xp.where(norms > 0, norms, 1)
    jitter = max(problem.eps, len(slots) ** 0.5 * float(xp.finfo(norms.dtype).eps))
    hessian = columns.T @ columns + xp.diag(xp.where(norms > 0, jitter, 1))
    signs = box.upper[index[slots]] > 0, box.lower[index[slots]] < 0
    quadratic = Quadratic(backend, hessian, target[exempt:] @ columns, width, *signs)

    def point_of(chosen: Array) -> Array:
        values = quadratic.swept(chosen)[-1, :-1] * (filled & xp.repeat(chosen, width))
        values = backend.segment_sum(values / xp.where(norms > 0, norms, 1), slots, len(index))
        if exempt:
            rest = target[:exempt] - root[:exempt] @ values
            solved = backend.solve_triangular(root[:exempt, :exempt], rest)
            values = backend.put(values, slice(exempt), solved)
        return problem.spread(index, values)

    return _Model(quadratic, members, curvature, point_of)


def _candidates(
    problem: Problem, state: _Selection, groups: Groups, scaling: Scaling, count: int
) -> Array:
    """The chosen groups, and those with the largest score statistics beside them."""
    backend, xp, point, (index, root, *_) = (
        problem.backend,
        problem.xp,
        state.point,
        state.curvature,
    )
    if count == len(groups.sizes):
        return xp.arange(count)
    # A column that the support nearly explains has a small score, but a small variance too.
    inside = groups.coordinates(problem, state.chosen)[index]
    factor = backend.restricted_root(root, inside, xp.zeros(len(index)))
    mixes = xp.eye(len(index))
    if len(index) > _SKETCHES:
        mixes = backend.signs((len(index), _SKETCHES)) / _SKETCHES**0.5
    directions = problem.spread(index, backend.solve_triangular(factor, mixes).T * inside)
    sketch = backend.map(scaling.reduce, problem.products(point.x, directions))
    explained = xp.minimum((sketch**2).sum(0) / scaling.diagonal, _MOST_EXPLAINED)
    assert isinstance(problem.term, Separable)
    slopes = problem.term.slopes(0 * point.x, scaling.reduce(point.gradient))
    scores = xp.minimum(xp.minimum(*slopes), 0) ** 2 / (scaling.diagonal * (1 - explained))
    scores = groups.sums(problem, scores) / groups.critical_values()
    return backend.largest(xp.where(state.chosen, np.inf, xp.where(scores > 0, scores, 0)), count)


def _pursue(
    problem: Problem,
    point: Point,
    chosen: Array,
    criteria: Criteria,
    groups: Groups,
    scaling: Scaling,
) -> tuple[Point, Array]:
    backend, xp, level, slots = (
        problem.backend,
        problem.xp,
        groups.level,
        groups.slots(groups.level),
    )
    count = len(groups.sizes)
    if problem.size > rounds.SMALL:
        count = min(2 * level + -(-_SPARE_SLOTS // groups.width), count)
    # Backward elimination finds groups that hide each other, while the rows determine them all.
    ceilings = xp.asarray(
        [level, max(min(count, problem.loss.form.rows // (2 * groups.width)), level)]
    )

    def propose(wide: Problem, state: _Selection) -> _Selection:
        members = _candidates(wide, state, groups, scaling, count)
        model = _model(wide, state.point, groups, members, scaling.diagonal)
        quadratic = model.quadratic
        found = backend.map(
            lambda top: quadratic.select(state.chosen[members], level, top), ceilings
        )
        best = found[backend.map(lambda each: quadratic.swept(each)[-1, -1], found).argmin()]
        chosen = backend.put(xp.zeros_like(state.chosen), members, best)
        # Far from the optimum the model's own minimum may be a worse start than the old point.
        term, passes = _restricted(wide, groups, chosen).term, state.point.passes + count
        starts = xp.stack([model.point_of(best), state.point.x])
        values = backend.map(lambda x: wide.evaluate(term.prox(x, 0 * x), 0).value, starts)
        start = starts[xp.where(values[0] < values[1], 0, 1)]
        return state._replace(
            point=wide.evaluate(term.prox(start, 0 * start), passes), chosen=chosen
        )

    def step(old: _Selection) -> _Selection:
        wide = standard_errors.at_bandwidth(problem, old.point, slots)
        if len(problem.widths):
            old = old._replace(point=wide.evaluate(old.point.x, old.point.passes))
        new = backend.when(old.rounds > 0, lambda state: propose(wide, state), old)
        fitted, goal = _restricted(wide, groups, new.chosen), _goal(problem, criteria)
        curvature = rounds.working_set(fitted, new.point, scaling.diagonal, old.curvature, slots)
        point, curvature = newton.minimize(fitted, new.point, curvature, goal, _REFIT_STEPS)
        better = (point.value < old.point.value - 10 * goal(point)) | (old.rounds == 0)
        new = _Selection(point, new.chosen, curvature, ~better, old.rounds + 1)
        kept = old._replace(point=old.point._replace(passes=point.passes), done=new.done)
        return backend.select(better, new, kept)

    first = Curvature.guess(backend, xp.arange(slots), xp.ones(slots))
    state = _Selection(point, chosen, first, ~problem.is_finite(point), 0)
    state = problem.iterate(lambda s: ~s.done & (s.rounds < _MOST_ROUNDS), step, state)
    return state.point, _eliminate(problem, state, criteria, groups, scaling)


def _eliminate(
    problem: Problem, state: _Selection, criteria: Criteria, groups: Groups, scaling: Scaling
) -> Array:
    backend, xp = problem.backend, problem.xp
    wide, point = problem, state.point
    if len(problem.widths):
        wide = standard_errors.at_bandwidth(problem, point, groups.slots(groups.level))
        point = wide.evaluate(point.x, point.passes)
    members = backend.largest(1.0 * state.chosen, groups.level)
    model = _model(wide, point, groups, members, scaling.diagonal)
    index, root = model.curvature[:2]
    inside = groups.coordinates(problem, state.chosen)[index] & ~model.curvature.flat
    factor = backend.restricted_root(root, inside, xp.zeros(len(index)))
    basis = backend.solve_triangular(factor, xp.diag(1.0 * inside))
    covariance = standard_errors.score_covariance(wide, point, index, basis)
    dispersion = xp.trace(covariance) / xp.maximum(inside.sum(), 1)
    rows = problem.loss.form.rows
    dispersion = xp.where(dispersion > 0, dispersion, 0) * rows / xp.maximum(rows - inside.sum(), 1)
    quantiles = xp.asarray(groups.critical_values())[members]
    rounding = _rounding(problem, point.x[index], model.curvature.diagonal)

    def critical(removed: Array) -> Array:
        """What a false group had explained belongs to the noise."""
        return quantiles * (dispersion + removed / rows) + rounding

    # The answer may not end worse than the start.
    allowance = 2 * (criteria.start - problem.evaluate(point.x, 0).value)
    kept = model.quadratic.eliminate(
        state.chosen[members], critical, allowance * (1 + problem.eps**0.5)
    )
    return backend.put(xp.zeros_like(state.chosen), members, kept)
