"""`assess`: the certificate, for an answer from anywhere."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control, _tree
from sdgrad._drivers import drive, feeding
from sdgrad._drivers.result import Status
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._solvers import choose
from sdgrad._solvers.call import prepare, streaming_policy
from sdgrad._solvers.full_batch import assess as on_arrays
from sdgrad._solvers.full_batch import run as full_batch
from sdgrad._solvers.policy import Policy, PolicyState
from sdgrad._solvers.record import ROUNDING, resolution
from sdgrad._solvers.stages import probes
from sdgrad._solvers.streaming_newton import certificate
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.oracles._arrays import Arrays
from sdgrad.oracles._base import Oracle
from sdgrad.oracles._held import PIECE
from sdgrad.sparsity import Structure

# One part in this many of the budget compares the losses. Without a Hessian, the check of the
# gradient gets three parts.
PARTS = 8
# A difference of losses is real at this many standard errors, of which four calls tell little.
DEVIATIONS = 6.0


class Assessment(NamedTuple):
    """What `assess` found."""

    gap: jax.Array
    """An estimate of f(params) − f*. It is NaN if the loss is not finite, or not convex."""
    optimal: jax.Array
    """True if the rows drawn cannot tell `params` from the optimum."""


def _against_model(policy: Policy, state: PolicyState, point: jax.Array) -> tuple[jax.Array, ...]:
    """The gap on the summary's quadratic model, that of the fit itself, and the score test."""
    assert policy.refiner is not None and state.refinement is not None
    found, known = state.refinement, state.refinement.known
    span, past = policy.refiner.space(state.ledger.start).span(known.members), known.past
    move, per_row = span.reduce(point - known.point), found.unit / past.rows
    noise = past.noise
    pull = past.moved(move).gradient - past.gradient
    free = (move != 0) | (span.reduce(known.point) != 0)
    statistic, freedom = certificate.score_test(
        pull, certificate.whitener(noise, free), noise, -jnp.ones_like(per_row)
    )
    rounding = (ROUNDING * resolution(state.ledger.start)) * _tree.norm(point)
    passed = statistic <= certificate.quantile(freedom, certificate.CERTAIN)
    passed |= _tree.norm(move) <= rounding
    passed &= found.report.status == int(Status.NOISE_FLOOR)
    return per_row * (past.rise(move) - found.optimism / 2), per_row * found.optimism / 2, passed


def _begin(
    policy: Policy, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally, part: jax.Array
) -> tuple[PolicyState, jax.Array]:
    """The run's first state and, where there will be no model, the verdict on `params`."""
    state, passed = policy.start(oracle, params, key, budget, None), jnp.zeros((), bool)
    if policy.refiner is None:
        point = _tree.flatten(state.ledger.start)
        verdict, ledger = policy.searcher.checker.check(oracle, state.ledger, point, 3 * part, 0.0)
        passed = verdict.rounded
        state = state._replace(ledger=ledger)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state), passed


def _advance(
    policy: Policy, oracle: Oracle, state: PolicyState, work: jax.Array
) -> tuple[Any, Any]:
    state = policy.advance(state, oracle, work)
    return state, policy.running(state)


def _judge(
    policy: Policy,
    oracle: Oracle,
    params: Tree,
    state: PolicyState,
    passed: jax.Array,
    part: jax.Array,
) -> Assessment:
    point, unit = _tree.flatten(params), policy.searcher.checker.unit
    report = policy.report(state)
    best = report.answer if state.refinement is None else state.refinement.known.point
    size = part // (probes.RISE_CALLS * unit) * unit
    gap, error, _ = probes.rise(oracle._in_pieces((unit,)), state.ledger, best, point, size)
    if policy.refiner is not None:
        # The model has seen more rows, so it is believed unless the loss itself disagrees.
        modelled, own, passed = _against_model(policy, state, point)
        agrees = jnp.abs(gap + own - modelled) <= DEVIATIONS * error
        passed &= agrees | (gap <= 2 * (modelled + DEVIATIONS * own))
        gap = jnp.where(agrees, modelled, gap + own)
    failed = report.status >= int(Status.DIVERGED)
    allowed = _tree.norm(point - _tree.flatten(state.ledger.start)) <= (
        resolution(params) ** 0.5 * _tree.norm(point)
    )
    return Assessment(jnp.where(failed, jnp.nan, jnp.maximum(gap, 0)), passed & allowed & ~failed)


def _whole(
    policy: Policy, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally, part: jax.Array
) -> Assessment:
    state, passed = _begin(policy, oracle, params, key, budget, part)
    state = jax.lax.while_loop(
        lambda state: _control.any_trial(policy.running(state)),
        lambda state: policy.advance(state, oracle, BASE),
        state,
    )
    return _judge(policy, oracle, params, state, passed, part)


_COMPILED = {step: jax.jit(step, static_argnums=0) for step in (_begin, _advance, _judge)}


def _in_slices(policy: Policy, feed: Any, oracle: Oracle, params: Tree, *inputs: Any) -> Assessment:
    """As `_whole`, in short calls between which Python can see Ctrl-C."""

    def call(step: Any, *arguments: Any) -> Any:
        if feed is None:
            return jax.block_until_ready(_COMPILED[step](policy, oracle, *arguments))
        compiled = _COMPILED[step].lower(policy, oracle, *arguments).compile()
        return feeding.served(feed, compiled, oracle, *arguments)

    (state, passed), running, work = call(_begin, params, *inputs), True, 1
    while running:
        began, drawn = time.monotonic(), state.drawn.exact()
        state, running = call(_advance, state, np.int32(work))
        work = min(max(drive.paced(state.drawn.exact() - drawn, began), 1), BASE)
    return call(_judge, params, state, passed, inputs[-1])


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
    least = PARTS * probes.RISE_CALLS * PIECE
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
    policy, part = streaming_policy(call), min(budget // PARTS, BASE // PARTS)
    oracle, feed = oracle._resident()._detached()
    feeding.check(feed)
    arguments = oracle, params, key, Tally.of(budget - part), np.int32(part)
    if _control.is_tracing():  # The policy may close over tracers, which a cache must not hold.
        return jax.jit(functools.partial(_whole, policy))(*arguments)
    if feed is not None:
        feed.open()
    found = _in_slices(policy, feed, *arguments)
    if feed is not None and feed.starved:
        raise ValueError(f"iterable ended after {feed.buffer.end:,} rows; pass no larger a budget.")
    return found
