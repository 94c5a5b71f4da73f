"""Runs `stream_check` on a run's oracle, and turns its verdict into a status."""

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _tree
from sdgrad._drivers.result import Status
from sdgrad._drivers.tally import Tally
from sdgrad._solvers import stream_check
from sdgrad._solvers.backend import TRACED, Array
from sdgrad._solvers.feasible import Kind
from sdgrad._solvers.stages import schedule
from sdgrad._solvers.stages.space import FlatStructure
from sdgrad._solvers.stream import ROUNDING, TOLERANCE_MARGIN, Problem, Stream, Usage, kernel
from sdgrad._solvers.stream_check import FEWEST_BATCHES, Verdict
from sdgrad.oracles import Oracle


def wanted_batches(problem: Problem) -> int:
    plain = problem.structure is None and not problem.has_term
    return stream_check.wanted_batches(sum(problem.layout.sizes), plain)


def _gradient_mapping(problem: Problem, point: jax.Array, gradient: jax.Array) -> jax.Array:
    """That of a short mirror descent step. It is 0 at the optimum."""
    step = problem.layout.eps ** (1 / 3) / _tree.nonzero(_tree.largest(gradient))
    dual, center = _tree.split(-step * gradient, problem.model), _tree.split(point, problem.model)
    return (point - _tree.flatten(problem.feasible.geometry.mirror(dual, center)[0])) / step


@kernel
def _check(
    oracle: Oracle,
    problem: Problem,
    drawn: Tally,
    point: Array,
    move: Array,
    size: Array,
    batches: Array,
    slack: Array,
) -> Verdict:
    oracle, (term, ridge) = oracle._in_pieces((problem.unit,)), problem.terms(TRACED)

    def gradient(index: jax.Array, points: list[jax.Array], weights: jax.Array) -> jax.Array:
        found = problem.gradient(oracle, problem.key(drawn, index + 1), points, weights, size)
        opaque = problem.feasible.kind is Kind.OPAQUE
        return _gradient_mapping(problem, point, found) if opaque else found

    def subgradient(free: jax.Array, steps: jax.Array) -> jax.Array:
        nearest = term.prox(free, steps)
        found = term.residual(free, jnp.zeros_like(free), steps, nearest)
        return _tree.like(found if ridge is None else found + ridge * nearest, free)

    structure = problem.structure and FlatStructure(problem.structure, problem.model)
    parts = structure, subgradient if problem.has_term else None
    objective = stream_check.Objective(gradient, problem.layout.eps, *parts, move, batches * size)
    return stream_check.check(objective, point, batches, slack, problem.key(drawn, 0))


class Checker:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def check(
        self, usage: Usage, point: Array, samples: Array, slack: Array, move: Array | None = None
    ) -> tuple[Verdict, Usage]:
        """On at most `samples` fresh rows. With too few the point fails.

        Args:
            move: the point less an earlier answer, if there is one.
        """
        stream, xp, problem = self._stream, self._stream.xp, self._stream.problem
        samples = xp.minimum(samples, usage.left())
        size = schedule.whole_batch(samples / (wanted_batches(problem) + 1), problem.unit)
        batches = (samples // size - 1) // FEWEST_BATCHES * FEWEST_BATCHES
        enough = batches > 0
        batches = xp.where(enough, batches, -1)
        move = xp.zeros_like(point) if move is None else move
        found = stream.run(_check, usage.drawn, point, move, size, batches, slack)
        found = found._replace(passed=found.passed & enough, rounded=found.rounded & enough)
        return found, usage.spend((batches + 1) * size, batches + 1)

    def is_still(self, error: Array) -> Array:
        """Whether an estimate of the relative error is within rounding."""
        return error < ROUNDING * self._stream.eps

    def meets_tol(self, error: Array) -> Array:
        return TOLERANCE_MARGIN * error < (self._stream.tol or 0)

    def status(self, verdict: Verdict, move: Array, error: Array) -> tuple[Array, Array]:
        """The status, and whether it is final.

        Args:
            move: how far the last stage moved the answer, over its norm.
            error: an estimate of the answer's error, over its norm.
        """
        xp, still = self._stream.xp, self.is_still(move)
        passed = verdict.passed | (verdict.rounded & still)
        met = passed & self.meets_tol(error)
        status = xp.where(passed, int(Status.NOISE_FLOOR), int(Status.STILL_CONVERGING))
        status = xp.where(met, int(Status.TOLERANCE), status).astype(np.int32)
        # A loader's rows may have had no noise only because the others are yet to come.
        return status, met | (passed & still & (not self._stream.in_order))
