"""Which solver serves which call.

arrays, if the budget covers their rows          full batch
a stream, with few coefficients in play          streaming Newton, after SGE-SR if sparse
a stream, with many or with only gradients       averaged SGE
anything, with `refine=False`                    the paper's multi-stage SGE or SGE-SR
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from sdgrad import _control
from sdgrad._drivers import drive
from sdgrad._drivers.result import Result, Status
from sdgrad._solvers import launcher
from sdgrad._solvers.call import Call
from sdgrad._solvers.feasible import Kind
from sdgrad._solvers.full_batch import run as full_batch
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._solvers.full_batch.saving import Identity
from sdgrad._solvers.full_batch.solve import Task
from sdgrad._solvers.ordering import order
from sdgrad._solvers.stages.averaging import Averager
from sdgrad._solvers.stages.multistage import Multistage
from sdgrad._solvers.stream_run import Runner
from sdgrad._solvers.streaming_newton.plan import Plan
from sdgrad._threads import serial
from sdgrad.oracles._arrays import Arrays
from sdgrad.oracles._base import Access

# Arrays that must be sampled, and have no budget, get this many draws for each row.
SAMPLED_PASSES = 30
# Three calls of a sampler are the fewest that can be fitted, tested and fitted again.
_LEAST_BUDGET = 100
# One thread factors a matrix of this size in a few milliseconds.
_SERIAL_SIZE = 512


def solve(call: Call, precise: Any = False, **options: Any) -> Result:
    if takes_whole_arrays(call):
        identity = Identity(lambda: call.settings.describe(call.params, call.penalty), *call[2:4])
        settings = full_batch.Options(call.settings.metric, **options, identity=identity)
        result = full_batch.run(call.oracle, call.params, task(call, precise), settings)  # type: ignore[arg-type]
        if result is not None:
            return result
    return _on_a_stream(call, **options)


def takes_whole_arrays(call: Call) -> bool:
    """A geometry that is known only by its mirror map needs a first-order method."""
    covered = (
        isinstance(call.oracle, Arrays) and (call.budget or call.oracle.rows) >= call.oracle.rows
    )
    return covered and call.settings.refine and call.feasible.kind is not Kind.OPAQUE


def for_stream(call: Call) -> Runner:
    settings, access = call.settings, _access(call)
    if not settings.refine:
        whole = functools.partial(Multistage, warm_start=False, rescale=settings.rescale)
        return Runner(call, access, whole, None)
    plan = Plan.of(settings.structure, call.feasible, access, Layout.of(call.params))
    if plan is None:
        return Runner(call, access, functools.partial(Averager, rescale=settings.rescale), None)
    if access.row_bytes and call.budget and _control.is_tracing():
        plan = plan.within(call.budget)  # Trials under `vmap` each cache their own batch.
    warm_start = functools.partial(Multistage, warm_start=True, rescale=False)
    return Runner(call, access, None if plan.working_set.fixed else warm_start, plan)


def _access(call: Call) -> Access:
    if _control.is_tracing():  # A cache must not hold the tracers that a loss may close over.
        return call.oracle._access(call.params)
    arguments = call.oracle._resident()._detached()[0], call.params
    return launcher.once_per_shape(Access, lambda *_: call.oracle._access(call.params), *arguments)


def task(call: Call, precise: Any = False) -> Task:
    constraints, settings = call.feasible.constraints(Layout.of(call.params).shapes), call.settings
    return Task(call.penalty, *constraints, settings.structure, settings.tol, precise)


def _on_a_stream(call: Call, **options: Any) -> Result:
    oracle, budget = call.oracle, call.budget or SAMPLED_PASSES * call.oracle.rows  # type: ignore[attr-defined]
    if budget < _LEAST_BUDGET:
        raise ValueError(
            f"budget ({budget}) is too small to measure the problem; pass at least {_LEAST_BUDGET}."
        )
    runner = for_stream(call._replace(budget=budget))
    options["observer"] = order.Observer.of(call, runner.plan is not None)
    with serial(runner.plan is None or runner.plan.working_set.size <= _SERIAL_SIZE):
        result = drive.drive(runner, oracle, call.params, call.key, budget, **options)
    if isinstance(oracle, Arrays):
        # A stream's test is of the expected loss on a batch, which is another loss unless a mean.
        with jax.default_matmul_precision("highest"):
            doubted = result.converged & ~oracle._averages_rows(result.params)
        result = result._replace(status=jnp.where(doubted, int(Status.UNCONFIRMED), result.status))
    return result
