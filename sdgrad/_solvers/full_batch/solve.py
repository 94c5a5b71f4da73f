"""From a call's penalty, constraint and structure to the solver for them, and its result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sdgrad import _layout, _tree
from sdgrad._drivers.result import Deferred, Status
from sdgrad._program import Program
from sdgrad._solvers import standard_errors
from sdgrad._solvers.backend import Array, Backend
from sdgrad._solvers.check import Criteria
from sdgrad._solvers.full_batch import diagnosis, low_rank, nuclear, rounds, sparse
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._solvers.full_batch.problem import Point, Problem
from sdgrad._solvers.full_batch.terms import GroupNorms, Proximal, Separable, Smooth, Term
from sdgrad._tree import Tree
from sdgrad.penalties import ElasticNet, GroupNorm, NuclearNorm, Penalty
from sdgrad.sparsity import Structure
from sdgrad.sparsity._coordinates import TopGroups, TopK
from sdgrad.sparsity._low_rank import LowRank

# A start is pulled towards the origin by this factor at a time, which covers 10²⁴ in so many steps.
_SHRINKAGE, _MOST_SHRINKINGS = 16, 20


class Task(NamedTuple):
    """What a call asks for besides its loss. Vectors are flat."""

    penalty: Penalty | None
    bounds: tuple[jax.Array, jax.Array] | None
    projection: Callable[[jax.Array], jax.Array] | None
    structure: Structure | None
    tol: float | None
    precise: Array
    """As in `Criteria`."""


class Solution(NamedTuple):
    start: Array
    """The caller's, made feasible."""
    answer: Array
    standard_errors: Array | Deferred
    status: Array
    passes: Array
    cause: str | None = None
    """A direct call's message, where more is known than its status says."""


def _matrices(exempt: _layout.PerLeaf, layout: Layout) -> list[bool]:
    pairs = zip(jax.tree.leaves(exempt.over(layout.shapes)), layout.leaves, strict=True)
    return [not skip and leaf.ndim >= 2 and leaf.size > 0 for skip, leaf in pairs]


def _proximal(
    backend: Backend,
    layout: Layout,
    prox: Callable[..., Any],
    value: Any = None,
    convex: bool = True,
) -> Proximal:
    flat = jax.ShapeDtypeStruct((sum(layout.sizes),), layout.dtype)
    step = jax.ShapeDtypeStruct((), layout.dtype)
    programs = Program.of(prox, flat, step), value and Program.of(value, flat)
    return Proximal(backend, *programs, layout.dtype, convex=convex)


def uses_factors(task: Task, layout: Layout, backend: Backend) -> bool:
    large = sum(layout.sizes) > rounds.MOST_SLOTS
    return isinstance(task.penalty, NuclearNorm) and large and not backend.traced


def terms(backend: Backend, layout: Layout, task: Task) -> tuple[Term, Array | None]:
    """h, and the ridge that is counted with f."""
    xp, size, shapes = backend.xp, sum(layout.sizes), layout.shapes
    penalty, structure = task.penalty, task.structure

    def tree(x: jax.Array) -> Tree:
        return jax.tree.unflatten(layout.structure, layout.pieces(x))

    def receive(value: Any) -> Array:
        return backend.receive(xp.asarray(value, layout.dtype))

    def may_be_positive(weight: Any) -> bool:
        return isinstance(weight, jax.core.Tracer) or bool(np.asarray(weight) > 0)

    if task.projection is not None:
        return _proximal(backend, layout, lambda x, _: task.projection(x)), None  # type: ignore[misc]
    if structure is not None and not isinstance(structure, TopK | TopGroups | LowRank):
        project = structure.project
        term = _proximal(
            backend, layout, lambda x, _: _tree.flatten(project(tree(x))), convex=False
        )
        return term, _ridge(backend, layout, penalty)
    if isinstance(penalty, GroupNorm):
        labels, counted, count = penalty.groups.labels(shapes)
        weights = (xp.arange(count) < counted) * receive(penalty.weight)
        return GroupNorms(backend, weights, xp.asarray(labels)), None
    if uses_factors(task, layout, backend):
        return Smooth(backend), None
    if penalty is not None and not isinstance(penalty, ElasticNet):

        def prox(x: jax.Array, step: jax.Array) -> jax.Array:
            return _tree.flatten(penalty.prox(tree(x), step)).astype(x.dtype)

        return _proximal(backend, layout, prox, lambda x: penalty.value(tree(x))), None

    sparse_, ridge = isinstance(structure, TopK | TopGroups), _ridge(backend, layout, penalty)
    kinked = penalty is not None and structure is None and may_be_positive(penalty.l1)
    if not (kinked or sparse_ or task.bounds is not None):
        return Smooth(backend), ridge
    weights, infinite = xp.zeros(size), xp.full(size, np.inf)
    if kinked and penalty is not None:
        weights = ~_layout.flags(penalty.exempt, shapes) * receive(penalty.l1)
    lower, upper = (-infinite, infinite) if task.bounds is None else map(receive, task.bounds)
    return Separable(backend, weights, lower, upper, task.bounds is not None), ridge


def _ridge(backend: Backend, layout: Layout, penalty: Penalty | None) -> Array | None:
    if not isinstance(penalty, ElasticNet):
        return None
    if not isinstance(penalty.l2, jax.core.Tracer) and not np.asarray(penalty.l2):
        return None
    weight = backend.receive(backend.xp.asarray(penalty.l2, layout.dtype))
    return ~_layout.flags(penalty.exempt, layout.shapes) * weight


def groups(structure: TopK | TopGroups, layout: Layout) -> sparse.Groups:
    if isinstance(structure, TopK):
        exempt = _layout.flags(structure.exempt, layout.shapes)
        labels, count = np.cumsum(~exempt) - 1, int(np.sum(~exempt))
    else:
        exempt = _layout.flags(structure.groups.exempt, layout.shapes)
        labels, count, _ = structure.groups.labels(layout.shapes)
    labels = np.where(exempt, count, labels).astype(np.int32)
    single = isinstance(structure, TopK) and not exempt.any()
    return sparse.Groups(labels, np.bincount(labels)[:count], structure.level, single)


def feasible_start(problem: Problem, task: Task, x: Array) -> Array:
    backend, structure, layout = problem.backend, task.structure, problem.loss.form.layout
    x = problem.term.prox(x, 0 * x)
    if isinstance(structure, TopK | TopGroups):
        found = groups(structure, layout)
        largest = backend.largest(found.sums(problem, x**2), found.level)
        chosen = backend.put(problem.xp.zeros(len(found.sizes), bool), largest, True)
        return x * found.coordinates(problem, chosen)
    if isinstance(structure, LowRank):
        factored = _matrices(structure.exempt, layout)
        return backend.when(
            x.any(), lambda x: low_rank.project(problem, x, structure.level, factored), x
        )
    return x


def _moderate_start(problem: Problem, x: Array, coupled: Array) -> Point:
    """x, shrunk towards the origin for as long as that more than halves the objective.

    Tolerances are relative to the start, so a wild one would excuse a wild answer. And where a
    start saturates a loss, its curvature misleads the solvers. A coordinate that the loss ignores
    keeps its value, unless a rank or a penalty has `coupled` it to the others.
    """
    backend, xp = problem.backend, problem.xp

    def step(state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        old, least, trial, _ = state
        new = problem.evaluate(problem.rounded(trial), old.passes)
        objective = problem.objective(new)
        better = (old.passes == 0) | (problem.is_finite(new) & (objective + abs(objective) < least))
        goes_on = better & (objective > 0) & trial.any() & (new.passes < _MOST_SHRINKINGS)
        point = backend.select(better, new, old._replace(passes=new.passes))
        shrunk = xp.where((new.gradient != 0) | coupled, trial / _SHRINKAGE, trial)
        trial = backend.when(goes_on, lambda x: problem.term.prox(x, 0 * x), shrunk)
        return point, objective, trial, goes_on

    state = Point(x, xp.zeros(()), x, 0), xp.zeros(()), x, True
    return backend.while_loop(lambda state: state[3], step, state)[0]


class Optimum(NamedTuple):
    start: Array
    answer: Array
    status: Array
    problem: Problem
    """The one that was solved last: on the chosen support, or on the factors."""
    outcome: rounds.Outcome


def optimize(problem: Problem, task: Task, x: Array) -> Optimum:
    backend, xp, layout, structure = (
        problem.backend,
        problem.xp,
        problem.loss.form.layout,
        task.structure,
    )
    x = problem.rounded(feasible_start(problem, task, x))
    start = _moderate_start(problem, x, isinstance(structure, LowRank) or task.penalty is not None)
    criteria = Criteria(problem.objective(start), task.tol, task.precise)
    if not backend.traced and not problem.is_finite(start):
        solved, outcome = problem, rounds.unsolved(problem, start)
    elif uses_factors(task, layout, backend):
        assert isinstance(task.penalty, NuclearNorm)
        factored, weight = _matrices(task.penalty.exempt, layout), float(task.penalty.weight)
        solved, criteria, outcome = nuclear.minimize(problem, start, criteria, weight, factored)
    elif isinstance(structure, TopK | TopGroups):
        solved, outcome = sparse.minimize(problem, start, criteria, groups(structure, layout))
    elif isinstance(structure, LowRank):
        factored = _matrices(structure.exempt, layout)
        solved, outcome = low_rank.minimize(problem, start, criteria, structure.level, factored)
    else:
        solved, outcome = problem, rounds.minimize(problem, start, criteria)

    verdict = outcome.verdict
    status = xp.where(problem.is_finite(start), verdict.status, int(Status.NOT_FINITE))
    worse = failed(status) | verdict.worse
    answer = xp.where(worse, x, solved.answer(outcome.point.x))
    return Optimum(x, answer, status, solved.replace(widths=outcome.widths), outcome)


def solve(problem: Problem, task: Task, x: Array) -> Solution:
    found, layout, slots = optimize(problem, task, x), problem.loss.form.layout, None
    if isinstance(task.structure, TopK | TopGroups):
        slots = groups(task.structure, layout).slots(task.structure.level)
    errors = problem.xp.full(problem.size, np.nan)
    if not uses_factors(task, layout, problem.backend):
        errors = _standard_errors(found.problem, found.outcome, slots)
    passes = found.outcome.point.passes
    cause = None if problem.backend.traced else diagnosis.cause(found.outcome, found.status)
    return Solution(found.start, found.answer, errors, found.status, passes, cause)


def failed(status: Array) -> Array:
    return (status == int(Status.DIVERGED)) | (status == int(Status.NOT_FINITE))


def _standard_errors(
    problem: Problem, outcome: rounds.Outcome, slots: int | None
) -> Array | Deferred:
    backend, xp, point = problem.backend, problem.xp, outcome.point
    unknown, most = xp.full(problem.base.size, xp.nan), rounds.most_slots(problem)
    if slots is not None and slots <= rounds.MOST_SLOTS:
        most = slots
    if not most:
        return unknown
    free = (problem.term.priorities(point.x, point.gradient, outcome.diagonal) == np.inf).sum()
    possible = (outcome.verdict.status < int(Status.STILL_CONVERGING)) & (free <= most)

    measured = rounds.starts_with_newton(problem, slots if most <= rounds.SMALL else None)

    def estimate(_: Array) -> Array:
        old = new = outcome.curvature
        if not measured:
            size = most if most == slots else None
            new = rounds.working_set(problem, point, outcome.diagonal, old, size)
            if len(old.index) == len(new.index) or not backend.traced:
                new = backend.select(old.accurate, old, new)
        return standard_errors.estimate(problem, point, new, measured)

    if backend.traced or not possible or problem.base.size <= rounds.SMALL:
        return backend.when(possible, estimate, unknown)
    return Deferred(functools.partial(estimate, unknown))
