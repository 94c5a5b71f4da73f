"""Low-rank answers on arrays, as products W = U·Vᵀ of thin factors (Burer and Monteiro, 2003).

A weak component cannot be seen beside the sampling noise of a strong one, and a wrong guess at it
leads to a poor local minimum. So components join in stages, by their size (Jain and Netrapalli,
"Fast exact matrix completion with finite samples", 2015). With diagonal R and C such that R_i²·C_j²
approximates the curvature of entry (i, j), and with k components fitted so far, a stage

1. takes a preconditioned gradient step, and the singular values σ of R·W·C;
2. keeps the components with σ_i ≥ σ_{k+1}/2;
3. takes a few L-BFGS steps on f(U·Vᵀ) + λ(‖R·U‖² + ‖C·V‖²)/2, with λ a share of the least σ kept.

That ridge stops a wrong component from growing without bound on entries that no row sees. At full
rank, f is minimised without it, under Gauss and Newton's Hessian. If the unseen entries then grow
all the same, the last stage is run again with more steps.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array, Backend
from sdgrad._solvers.check import Criteria
from sdgrad._solvers.full_batch import lbfgs, line_search, preconditioner, rounds
from sdgrad._solvers.full_batch.problem import Point, Problem
from sdgrad._solvers.standard_errors import at_bandwidth

# A basis of the factors' directions is written out in W's entries, up to this many (128 MB).
_MOST_BASIS_ENTRIES = 2**24
# A stage takes the new components down to this part of the largest, and fits them in so many steps.
_STAGE_RANGE, _STAGE_STEPS = 0.5, 15
# Its fit shrinks every singular value by this part of the least. At 0.1, some still ran away.
_STAGE_RIDGE = 0.3
# The fits that may run away. Before each, the last stage takes twice as many steps.
_MOST_FITS = 5
# The entries that are seen have about the same mean square as the others. This share is a runaway.
_LEAST_SEEN = 0.5


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    return math.prod(shape[:-1]), shape[-1]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class OnFactors(Problem):
    """The problem in coordinates where each leaf that has a rank is its U, and then its V."""

    inner: Problem
    ranks: tuple[int | None, ...]
    curvatures: Array
    """The diagonal of the Hessian in W."""
    seen: Array | None = None
    """Which entries of W the loss depends on, if those that it does not are free to run away."""

    @property
    def base(self) -> Problem:
        return self.inner.replace(widths=self.widths)

    @property
    def size(self) -> int:
        pairs = zip(self.ranks, self.loss.form.layout.leaves, strict=True)
        return sum(x.size if r is None else r * sum(matrix_shape(x.shape)) for r, x in pairs)

    def parts(self, x: Array) -> list[Array | tuple[Array, Array]]:
        """Along the last axis: each plain leaf, flat, and each pair of factors."""
        found, start = [], 0
        for rank, leaf in zip(self.ranks, self.loss.form.layout.leaves, strict=True):
            pieces = []
            for shape in (
                [(leaf.size,)] if rank is None else [(n, rank) for n in matrix_shape(leaf.shape)]
            ):
                pieces.append(
                    x[..., start : start + math.prod(shape)].reshape(x.shape[:-1] + shape)
                )
                start += math.prod(shape)
            found.append(pieces[0] if rank is None else tuple(pieces))
        return found

    def _join(self, pieces: list[Array], leading: tuple[int, ...]) -> Array:
        flat = [piece.reshape(*leading, math.prod(piece.shape[len(leading) :])) for piece in pieces]
        return flat[0] if len(flat) == 1 else self.xp.concatenate(flat, axis=-1)

    def answer(self, x: Array) -> Array:
        x = x.astype(self.loss.form.layout.dtype)
        return self._join([p[0] @ p[1].T if isinstance(p, tuple) else p for p in self.parts(x)], ())

    def lift(self, x: Array, moves: Array) -> Array:
        x, moves = (each.astype(self.loss.form.layout.dtype) for each in (x, moves))
        pieces = [
            move[0] @ part[1].T + part[0] @ move[1].mT if isinstance(part, tuple) else move
            for part, move in zip(self.parts(x), self.parts(moves), strict=True)
        ]
        return self._join(pieces, moves.shape[:1])

    def pull(self, x: Array, gradients: Array, power: int = 1) -> Array:
        pieces = []
        factors = self.parts((x**power).astype(gradients.dtype))
        for part, piece in zip(factors, self.loss.form.layout.pieces(gradients), strict=True):
            if isinstance(part, tuple):
                matrix = piece.reshape(len(piece), len(part[0]), len(part[1]))
                pieces += [matrix @ part[1], matrix.mT @ part[0]]
            else:
                pieces.append(piece)
        return self._join(pieces, gradients.shape[:1]).astype(x.dtype)

    @property
    def diagonal(self) -> Callable[[Array], Array]:
        return lambda x: self.pull(x, self.curvatures[None], power=2)[0]

    def rounded(self, x: Array) -> Array:
        return x  # `answer` rounds the product.

    def has_run_away(self, x: Array) -> Array:
        """Compares W² on the seen entries with its mean if their rows and columns were shuffled."""
        found, layout = np.False_, self.loss.form.layout
        if self.seen is None:
            return found
        for part, seen in zip(self.parts(x), layout.pieces(self.seen), strict=True):
            if isinstance(part, tuple):
                squares = (part[0] @ part[1].T) ** 2
                seen = seen.reshape(squares.shape).astype(squares.dtype)
                expected = seen.sum(1) @ squares @ seen.sum(0)
                found |= seen.sum() * (seen * squares).sum() < _LEAST_SEEN * expected
        return found

    def fits_basis(self, directions: int) -> bool:
        return directions * self.inner.size <= _MOST_BASIS_ENTRIES

    def embed(self, x: Array, index: Array, basis: Array) -> tuple[Array, Array, Array]:
        lifted = self.lift(x, self.spread(index, basis.T)).T
        return self.answer(x), self.xp.arange(self.inner.size), lifted

    def _evaluate(self, x: Array, strided: bool) -> tuple[Array, Array]:
        value, gradient = self.base.value_and_gradient(self.answer(x), strided)
        return value, self.pull(x, gradient[None])[0]

    def _products(self, x: Array, vectors: Array) -> Array:
        return self.pull(x, self.base.products(self.answer(x), self.lift(x, vectors)))

    def _hessian(self, x: Array, index: Array, basis: Array) -> Array:
        return self.base.hessian(*self.embed(x, index, basis))


def leading_pairs(backend: Backend, matrix: Array, count: int) -> tuple[Array, Array, Array]:
    """U, σ and V for the largest singular values, from the Gram matrix of the shorter side."""
    if matrix.shape[0] < matrix.shape[1]:
        return leading_pairs(backend, matrix.T, count)[::-1]
    right = backend.leading_eigenvectors(matrix.T @ matrix, count)
    left, values, turn = backend.linalg.svd(matrix @ right, full_matrices=False)
    return left, values, right @ turn.T


def project(problem: Problem, x: Array, level: int, factored: list[bool]) -> Array:
    """The nearest point with a rank of at most `level` in each leaf that is `factored`."""

    def truncated(piece: Array) -> Array:
        matrix = piece.reshape(matrix_shape(piece.shape))
        left, values, right = problem.backend.linalg.svd(matrix, full_matrices=False)
        return (left[:, :level] * values[:level]) @ right[:level]

    pairs = zip(problem.loss.form.layout.pieces(x), factored, strict=True)
    return problem.xp.concatenate([(truncated(p) if flag else p).ravel() for p, flag in pairs])


def on_factors(
    problem: Problem, pieces: list[Array | tuple[Array, Array]], curvatures: Array, weight: Array
) -> tuple[OnFactors, Array]:
    """The problem on these leaves and factors, and their flat coordinates."""
    xp = problem.xp
    ranks = tuple(p[0].shape[1] if isinstance(p, tuple) else None for p in pieces)
    flat = [xp.append(*p) if isinstance(p, tuple) else p.ravel() for p in pieces]
    ridge = [
        xp.full(len(x), 0.0 if r is None else weight) for x, r in zip(flat, ranks, strict=True)
    ]
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
    fields |= {"ridge": xp.concatenate(ridge), "inner": problem, "ranks": ranks}
    curvatures = curvatures.astype(problem.loss.form.layout.dtype)
    return OnFactors(**fields, curvatures=curvatures), xp.concatenate(flat)


class _State(NamedTuple):
    whole: Point
    """The last stage's answer, as W."""
    fitted: Array
    """Each leaf's components so far."""
    outcome: rounds.Outcome
    fits: Array


def minimize(
    problem: Problem, point: Point, criteria: Criteria, level: int, factored: list[bool]
) -> tuple[Problem, rounds.Outcome]:
    """With a rank of at most `level` in each leaf that is `factored`."""
    backend, xp, layout = problem.backend, problem.xp, problem.loss.form.layout
    wide = at_bandwidth(problem, point, 1)
    start = wide.evaluate(point.x, point.passes) if len(problem.widths) else point
    metric = preconditioner.measure(wide, start.x)
    scales, curvatures = layout.pieces(metric.diagonal), metric.uncentred_diagonal(backend)

    def stage_factors(piece: Array, scales: Array, fitted: Array) -> tuple[Any, Array, Array]:
        """Factors with the next stage's components, their number, and the ridge on each entry."""
        matrix, logs = (each.reshape(matrix_shape(piece.shape)) for each in (piece, xp.log(scales)))
        rows, columns = xp.exp(logs.mean(1) / 2), xp.exp((logs.mean(0) - logs.mean()) / 2)
        rank = min(level, *matrix.shape)
        scaled = (rows[:, None] * matrix * columns).astype(layout.dtype)
        left, values, right = leading_pairs(backend, scaled, rank)
        kept = ~(values < _STAGE_RANGE * xp.append(values, 0)[xp.minimum(fitted, rank)])
        roots = xp.sqrt(values) * kept
        pair = left * roots / rows[:, None], right * roots / columns[:, None]
        weight = _STAGE_RIDGE * values[kept.sum() - 1]
        ridge = weight * xp.repeat(xp.append(rows, columns) ** 2, rank)
        return pair, xp.where(kept.all(), level, kept.sum()), ridge

    def factors(x: Array, fitted: Array) -> tuple[Array, Array, Array]:
        leaves = zip(layout.pieces(x), scales, fitted, factored, strict=True)
        found = [stage_factors(*p) if flag else (p[0], level, 0 * p[0]) for *p, flag in leaves]
        pieces, counts, ridges = zip(*found, strict=True)
        x = on_factors(problem, list(pieces), curvatures, 0.0)[1]
        return x, xp.array(counts), xp.concatenate(ridges)

    def stage(old: _State) -> _State:
        """A preconditioned gradient step, truncated in the metric of its rows and columns."""
        target = old.whole.x - metric.solve(backend, old.whole.gradient)
        moved = line_search.search(wide, old.whole, target, 0.5)[0]
        x, fitted, ridge = factors(moved.x, old.fitted)
        shrunk = outer.replace(widths=wide.widths, ridge=ridge)
        found = shrunk.evaluate(x, moved.passes)
        found = lbfgs.minimize(shrunk, found, lambda _: 0.0, _STAGE_STEPS * 2**old.fits)[0]
        whole = wide.evaluate(backend.receive(outer.answer(found.x)), found.passes)
        new = old._replace(whole=whole, fitted=fitted)
        return backend.when((fitted == level).all(), lambda state: fit(state, found.x), new)

    def prefer_start(found: Point) -> Point:
        """Truncation can spoil a good start. But one of lower rank is a saddle of the factors."""
        own = outer.evaluate(factors(point.x, every)[0], found.passes)
        full = xp.all(outer.diagonal(own.x) > problem.eps * outer.diagonal(found.x))
        return backend.select(full & ~(found.value < own.value), own, found)

    def fit(old: _State, x: Array) -> _State:
        found = outer.evaluate(x, old.whole.passes)
        found = backend.when(point.x.any() & (old.fits == 0), prefer_start, found)
        outcome = rounds.minimize(outer, found, criteria)
        whole = old.whole._replace(passes=outcome.point.passes)
        return _State(whole, old.fitted, outcome, old.fits + 1)

    def running(state: _State) -> Array:
        return (state.fits == 0) | (state.outcome.verdict.runaway & (state.fits < _MOST_FITS))

    every = xp.full(len(factored), level)
    empty = [
        tuple(xp.zeros((n, min(level, *matrix_shape(x.shape)))) for n in matrix_shape(x.shape))
        if flag
        else x
        for x, flag in zip(layout.pieces(point.x), factored, strict=True)
    ]
    outer, x = on_factors(problem, empty, curvatures, 0.0)
    probe = wide.products(start.x, 1.0 + backend.signs((1, problem.size)) / 2)[0]
    outer = dataclasses.replace(outer, seen=(probe != 0) | (start.gradient != 0))
    unsolved = rounds.unsolved(outer, Point(x, start.value, x, 0))
    return outer, backend.while_loop(running, stage, _State(start, 0 * every, unsolved, 0)).outcome
