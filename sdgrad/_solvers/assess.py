"""`assess`: the check, for an answer from anywhere.

On a stream it runs the solver from the given point x, to an answer x̂. With streaming Newton's
surrogate q of N rows, and its optimism tr(H⁻¹S), the gap is estimated as

    (q(x) − q(x̂) − tr(H⁻¹S)/2) / N,

and x is optimal if a score test cannot tell it from x̂. Fresh rows then compare the two losses.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from sdgrad import _control, _tree
from sdgrad._drivers import drive, feeding, placement
from sdgrad._drivers.result import Status
from sdgrad._drivers.runner import Site
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._solvers import algebra, choose
from sdgrad._solvers.backend import Array
from sdgrad._solvers.call import prepare
from sdgrad._solvers.full_batch import assess as on_arrays
from sdgrad._solvers.full_batch import run as full_batch
from sdgrad._solvers.stages import comparison
from sdgrad._solvers.stages.checking import Checker
from sdgrad._solvers.stream import ROUNDING
from sdgrad._solvers.stream_check import CRITICAL, chi_square_quantile
from sdgrad._solvers.stream_run import Run, State, arithmetic
from sdgrad._solvers.streaming_newton.check import ScoreTest
from sdgrad._threads import serial
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.oracles._arrays import Arrays
from sdgrad.oracles._base import Oracle
from sdgrad.oracles._cached import PIECE
from sdgrad.sparsity import Structure

# One part in this many of the budget compares the losses. Without a Hessian, the check of the
# gradient gets three parts.
_PARTS = 8
# A difference of losses is real at this many standard errors, of which four batches tell little.
_DEVIATIONS = 6.0


class Assessment(NamedTuple):
    """What `assess` found."""

    gap: jax.Array
    """An estimate of f(params) − f*. It is NaN if the loss is not finite, or not convex."""
    optimal: jax.Array
    """True if the rows drawn cannot tell `params` from the optimum."""


def _on_surrogate(run: Run, state: State, point: Array) -> tuple[Array, Array, Array]:
    """The point's gap, that of the solver's own answer, and whether the score test passes."""
    assert run.newton is not None
    stream, found, estimate = run.stream, state.newton, state.newton.estimate
    subspace, past = run.newton.working_set.subspace(estimate.members), estimate.past
    move, per_row = subspace.reduce(point - estimate.point), found.scale / past.rows
    free = (move != 0) | (subspace.reduce(estimate.point) != 0)
    test = ScoreTest.of(
        past, free, past.hessian_root, -1.0, stream.kernel_eps
    )  # Rounding comes below.
    statistic = test.statistic(past.moved(move).gradient - past.gradient)
    passed = statistic <= chi_square_quantile(test.freedom, CRITICAL)
    passed |= algebra.norm(move) <= ROUNDING * stream.eps * algebra.norm(point)
    passed &= found.report.status == int(Status.NOISE_FLOOR)
    return per_row * (past.change(move) - found.optimism / 2), per_row * found.optimism / 2, passed


def _on_a_stream(run: Run, params: Tree, budget: Tally, part: Array) -> Assessment:
    stream, xp, state = run.stream, run.stream.xp, run.start(budget)
    point = xp.concatenate([xp.asarray(x, float).ravel() for x in jax.tree.leaves(params)])
    if run.newton is None:
        verdict, usage = Checker(stream).check(state.usage, stream.start, 3 * part, 0.0)
        passed, state = verdict.rounded, state._replace(usage=usage)
    state = run.finish(state) if stream.backend.traced else drive.to_the_end(run, state)

    report, unit = run.report(state), stream.problem.unit
    best = report.answer if run.newton is None else state.newton.estimate.point
    size = part // (comparison.BATCHES * unit) * unit
    gap, error, _ = comparison.compare(stream, state.usage, best, point, size)
    if run.newton is not None:
        # The surrogate has seen more rows, so it is believed unless the loss itself disagrees.
        modelled, own, passed = _on_surrogate(run, state, point)
        agrees = abs(gap + own - modelled) <= _DEVIATIONS * error
        passed &= agrees | (gap <= 2 * (modelled + _DEVIATIONS * own))
        gap = xp.where(agrees, modelled, gap + own)
    failed = report.status >= int(Status.DIVERGED)
    feasible = algebra.norm(point - stream.start) <= stream.eps**0.5 * algebra.norm(point)
    gap = xp.where(failed, np.nan, xp.maximum(gap, 0)).astype(stream.layout.dtype)
    return Assessment(gap, passed & feasible & ~failed)


@_control.allowing_transfers
def assess(
    oracle: Oracle,
    params: Tree,
    *,
    key: jax.Array,
    budget: int,
    geometry: Geometry | None = None,
    structure: Structure | None = None,
) -> Assessment:
    """Tests any optimizer's answer on fresh rows, and estimates how far its loss is from the least.

    It runs `minimize` or `recover` from `params`, and compares. A larger budget tells smaller
    errors, so any inexact answer fails at some budget. On arrays whose rows the budget covers, the
    gap is exact. It works under `jit` and `vmap`.

    Args:
        oracle, key, budget: as in `recover`. The budget must be at least 1,024.
        params: the answer to test. It is not optimal if it lacks the constraints or the structure.
        geometry: the feasible set, as in `minimize`.
        structure: compare with the best answer of this structure, and not with the best of all.

    >>> import jax, jax.numpy as jnp, sdgrad
    >>> problem = sdgrad.problems.sparse_glr(jax.random.key(0), n=5, s=5)
    >>> off = assess(problem.oracle, problem.solution + 0.02, key=jax.random.key(1), budget=10**5)
    >>> round(float(off.gap), 4), bool(off.optimal)  # The true gap is 5·0.02²/2.
    (0.001, False)
    """
    call = prepare(oracle, params, key, budget, structure, geometry)
    oracle, params, key, budget = call.oracle, call.params, call.key, call.budget or budget
    least = _PARTS * comparison.BATCHES * PIECE
    if budget < least:
        raise ValueError(f"budget ({budget}) is too small to test anything; pass at least {least}.")
    if choose.takes_whole_arrays(call):
        task = choose.task(call)
        assert isinstance(oracle, Arrays)
        found = full_batch.apply(
            lambda problem, x: on_arrays.assess(problem, task, x, budget), oracle, params, task
        )
        if found is not None:
            return Assessment(found[0].astype(_tree.wide_dtype(params)), found[1])
    runner, part = choose.for_stream(call), min(budget // _PARTS, BASE // _PARTS)
    oracle, feed = placement.on_default_device(oracle._resident())._detached()
    feeding.check(feed)

    def whole(run: Run, *arguments: Any) -> Assessment:
        with arithmetic(run.backend):
            return _on_a_stream(run, *arguments)

    arguments = params, Tally.of(budget - part), np.int32(part)
    if _control.is_tracing():  # The runner may close over tracers, which a cache must not hold.
        traced = jax.jit(
            lambda oracle, key, *rest: whole(runner.traced(oracle, rest[0], key), *rest)
        )
        return traced(oracle, key, *arguments)
    if feed is not None:
        feed.open()
    site = Site(oracle, None, functools.partial(feeding.served, feed) if feed else None)
    with jax.debug_nans(False), serial():
        found = whole(runner.direct(site, params, key), *arguments)
    if feed is not None and feed.starved:
        raise ValueError(f"iterable ended after {feed.buffer.end:,} rows; pass no larger a budget.")
    return jax.device_put(found)
