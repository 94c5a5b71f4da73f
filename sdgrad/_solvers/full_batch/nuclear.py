"""A nuclear penalty on large matrices, through thin factors W = U·Vᵀ:

    λ‖W‖_* = the least λ(‖U‖² + ‖V‖²)/2 over such factors.

A stationary point of the factors is optimal exactly when the gradient G, projected off the spans of
U and V, has no singular value above λ. Between fits of the factors, each pair that has one joins
them, and each pair that soft thresholding would remove leaves (Journée, Bach, Absil and Sepulchre,
"Low-rank optimization on the cone of positive semidefinite matrices", 2010; Mishra, Meyer, Bach and
Sepulchre, "Low-rank optimization with trace norm penalty", 2013).

The rank changes from round to round, so this serves direct calls only.
"""

from typing import NamedTuple

import numpy as np

from sdgrad._drivers.result import Status
from sdgrad._solvers import check
from sdgrad._solvers.algebra import HOST
from sdgrad._solvers.backend import Array
from sdgrad._solvers.check import Criteria, Verdict
from sdgrad._solvers.full_batch import lbfgs, preconditioner, rounds
from sdgrad._solvers.full_batch.low_rank import OnFactors, leading_pairs, matrix_shape, on_factors
from sdgrad._solvers.full_batch.problem import Point, Problem
from sdgrad._solvers.standard_errors import at_bandwidth

# In a round the rank may double, and grow by this much more.
_RANK_GROWTH = 16
# While a higher rank would gain over this many tolerances, the factors get only this many steps.
_ROUGH_GAIN, _ROUGH_STEPS = 10, 15
_MOST_ROUNDS = 40


class _State(NamedTuple):
    point: Point
    ranks: Array
    widths: Array
    verdict: Verdict
    """On the factors alone, or a failure if they have had only a few steps."""
    done: Array
    rounds: Array


def _balanced(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The singular value decomposition of left·rightᵀ."""
    (left, first), (right, second) = np.linalg.qr(left), np.linalg.qr(right)
    turn, values, other = HOST.linalg.svd(first @ second.T)
    return left @ turn, values, right @ other.T


def _change_rank(
    outer: OnFactors, x: Array, weight: float
) -> tuple[list[Array], list[Array], float, bool]:
    """The factors without their idle pairs, the new pairs, what those gain, and if any left."""
    base, layout, answer = outer.base, outer.loss.form.layout, outer.answer(x)
    gradients = layout.pieces(base.value_and_gradient(answer)[1])
    added: list[Array] = []
    kept, moves, dropped, slope = [], [], False, 0.0
    for part, gradient, scales in zip(
        outer.parts(x), gradients, layout.pieces(outer.curvatures), strict=True
    ):
        if not isinstance(part, tuple):
            kept.append(part)
            added.append(None)
            moves.append(np.zeros(part.size, answer.dtype))
            continue
        gradient, scales = (each.reshape(len(part[0]), -1) for each in (gradient, scales))
        left, values, right = (each.astype(answer.dtype) for each in _balanced(*part))
        curvatures = (left**2 * (scales @ right**2)).sum(0)
        stays = values * curvatures > np.maximum(weight + (left * (gradient @ right)).sum(0), 0)
        dropped |= bool(np.any(~stays & (values > 0)))
        left, roots, right = left[:, stays], np.sqrt(values[stays]), right[:, stays]
        kept.append((left * roots, right * roots))

        normal = gradient - left @ (left.T @ gradient)
        normal -= (normal @ right) @ right.T
        count = min(len(roots) + _RANK_GROWTH, min(normal.shape) - len(roots))
        left, values, right = leading_pairs(base.backend, -normal, count)
        roots = np.sqrt(values[values > weight] - weight)
        added.append((left[:, : len(roots)] * roots, right[:, : len(roots)] * roots))
        moves.append((added[-1][0] @ added[-1][1].T).ravel().astype(answer.dtype))
        slope += float(np.sum(roots.astype(float) ** 4))
    if slope == 0:
        return kept, added, 0.0, dropped
    move = np.concatenate(moves)
    curvature = float(base.products(answer, move[None])[0] @ move)
    step = slope / (curvature if curvature > 0 else float((outer.curvatures * move) @ move))
    added = [pair and (pair[0] * step**0.5, pair[1] * step**0.5) for pair in added]
    return kept, added, step * slope / 2, dropped


def minimize(
    problem: Problem, point: Point, criteria: Criteria, weight: float, factored: list[bool]
) -> tuple[Problem, Criteria, rounds.Outcome]:
    """With `weight` times the nuclear norm of each leaf that is `factored`."""
    backend, layout = problem.backend, problem.loss.form.layout
    problem = at_bandwidth(problem, point, 1)
    curvatures = preconditioner.measure(problem, point.x).uncentred_diagonal(backend)

    def build(pieces: list[Array]) -> tuple[OnFactors, Array]:
        def padded(factor: Array) -> Array:  # A column of zeros stands for rank 0.
            return factor if factor.shape[1] else np.zeros((len(factor), 1))

        pieces = [tuple(map(padded, p)) if isinstance(p, tuple) else p for p in pieces]
        outer, x = on_factors(problem, pieces, curvatures, weight)
        return outer, x.astype(float)

    def at(state: _State) -> Problem:
        ranks = zip(layout.leaves, factored, state.ranks, strict=True)
        pieces = [
            tuple(np.zeros((n, rank)) for n in matrix_shape(x.shape)) if flag else np.zeros(x.size)
            for x, flag, rank in ranks
        ]
        return build(pieces)[0].replace(widths=state.widths)

    def round_(old: _State) -> _State:
        outer = at(old)
        assert isinstance(outer, OnFactors)
        kept, added, gain, dropped = _change_rank(outer, old.point.x, weight)
        verdict = check.with_further_gain(old.verdict, gain)
        passed = verdict.status < Status.STILL_CONVERGING
        # A fit that has failed for another cause than its rank would fail again.
        stuck = old.verdict.status > Status.STILL_CONVERGING and verdict.gap <= 2 * old.verdict.gap
        if (passed or stuck) and not dropped:
            return old._replace(verdict=verdict, done=True)

        def joined(share: float) -> list[Array]:
            return [
                part
                if new is None
                else tuple(np.c_[a, share * b] for a, b in zip(part, new, strict=True))
                for part, new in zip(kept, added, strict=True)
            ]

        outer, x = build(joined(1.0))
        point = outer.evaluate(x, old.point.passes + 2)
        # The new pairs' size came from a quadratic model, which a loss with tails may not follow.
        for share in 0.25 ** np.arange(1, 8):
            if point.value <= old.point.value * (1 + np.sign(old.point.value) * problem.eps**0.5):
                break
            point = outer.evaluate(build(joined(share))[1], point.passes)
        ranks = np.array([rank or 0 for rank in outer.ranks])
        tolerance = check.RELATIVE_GAP * check.scale(outer, criteria, point.value)
        if gain > _ROUGH_GAIN * tolerance:
            point = lbfgs.minimize(outer, point, lambda _: tolerance, _ROUGH_STEPS)[0]
            return _State(point, ranks, problem.widths, unchecked, False, old.rounds + 1)
        outcome = rounds.minimize(outer, point, criteria)
        return _State(outcome.point, ranks, outcome.widths, outcome.verdict, False, old.rounds + 1)

    def first(piece: Array) -> tuple[Array, Array]:
        matrix = piece.reshape(matrix_shape(piece.shape))
        left, values, right = leading_pairs(backend, matrix, min(matrix.shape) * matrix.any())
        roots = np.sqrt(values[values > problem.eps**0.5 * values.max(initial=0)])
        return left[:, : len(roots)] * roots, right[:, : len(roots)] * roots

    pairs = zip(layout.pieces(point.x), factored, strict=True)
    outer, x = build([first(piece) if flag else piece for piece, flag in pairs])
    point = outer.evaluate(x, point.passes)
    criteria = criteria._replace(start=point.value)
    unchecked = Verdict(np.asarray(Status.STILL_CONVERGING), np.False_, np.inf, 0.0, 0.0)
    state = _State(
        point, np.array([r or 0 for r in outer.ranks]), problem.widths, unchecked, False, 0
    )
    state = backend.iterate(
        lambda s: not s.done and s.rounds < _MOST_ROUNDS,
        round_,
        state,
        lambda s: at(s).answer(s.point.x),
    )
    verdict = state.verdict
    if not state.done or verdict.status == Status.STILL_CONVERGING:
        verdict = verdict._replace(status=np.asarray(Status.STALLED))
    outcome = rounds.unsolved(at(state), state.point)
    return at(state), criteria, outcome._replace(verdict=verdict)
