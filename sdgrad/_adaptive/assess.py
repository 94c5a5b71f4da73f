"""`assess`: the certificate, for an answer from anywhere."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _control, _tree
from sdgrad._adaptive import certificate, probes
from sdgrad._adaptive.call import prepare
from sdgrad._adaptive.policy import Policy, PolicyState
from sdgrad._adaptive.record import ROUNDING, resolution
from sdgrad._drivers import feeding
from sdgrad._drivers.result import Status
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.oracles._base import Oracle
from sdgrad.oracles._held import PIECE
from sdgrad.sparsity import Structure

# One part in this many of the budget compares the losses. Without a Hessian, two surveys get one
# part and two: the first only whitens the noise for the second.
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
    budget = _tree.like(state.budget.approximate(), per_row)
    noise = past.noise * jnp.where(found.was_whole, jnp.sqrt(past.rows / budget), 1)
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


def _assess(
    policy: Policy, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally, part: jax.Array
) -> Assessment:
    state, point, searcher = (
        policy.start(oracle, params, key, budget, None),
        _tree.flatten(params),
        policy.searcher,
    )
    if policy.refiner is None:
        assert state.search is not None
        passed, ledger = searcher.test(oracle, state.search, state.ledger, part)
        state = state._replace(ledger=ledger)
    state = jax.lax.while_loop(
        lambda state: _control.any_trial(policy.running(state)),
        lambda state: policy.advance(state, oracle, BASE),
        state,
    )
    report = policy.report(state)
    best = report.answer if state.refinement is None else state.refinement.known.point
    size = part // (probes.RISE_CALLS * searcher.unit) * searcher.unit
    gap, error, _ = probes.rise(
        oracle._in_pieces((searcher.unit,)), state.ledger, best, point, size
    )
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


_compiled = jax.jit(_assess, static_argnums=0)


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
    errors, so any inexact answer fails at some budget. It works under `jit` and `vmap`.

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
    policy, oracle, params, key, budget, *_ = prepare(
        oracle, params, key, budget, structure, geometry
    )
    least = PARTS * probes.RISE_CALLS * PIECE
    if budget < least:
        raise ValueError(f"budget ({budget}) is too small to test anything; pass at least {least}.")
    part = min(budget // PARTS, BASE // PARTS)
    oracle, feed = oracle._resident()._detached()
    feeding.check(feed)
    arguments = oracle, params, key, Tally.of(budget - part), np.int32(part)
    if _control.is_tracing():  # The policy may close over tracers, which a cache must not hold.
        return jax.jit(functools.partial(_assess, policy))(*arguments)
    if feed is None:
        return _compiled(policy, *arguments)
    feed.open()
    found = feeding.served(feed, _compiled.lower(policy, *arguments).compile(), *arguments)
    if feed.starved:
        raise ValueError(f"iterable ended after {feed.buffer.end:,} rows; pass no larger a budget.")
    return found
