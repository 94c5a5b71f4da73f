"""Which solver serves which call."""

from typing import Any

import jax
import jax.numpy as jnp

from sdgrad._drivers import drive
from sdgrad._drivers.result import Result, Status
from sdgrad._solvers.call import Call
from sdgrad._solvers.feasible import Kind
from sdgrad._solvers.full_batch import run as full_batch
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._solvers.full_batch.saving import Identity
from sdgrad._solvers.full_batch.solve import Task
from sdgrad._solvers.ordering import order
from sdgrad._solvers.stream_run import Runner
from sdgrad._threads import serial
from sdgrad.oracles._arrays import Arrays

# Arrays that must be sampled, and have no budget, get this many draws for each row.
SAMPLED_PASSES = 30
# One thread factors a matrix of this size in a few milliseconds.
_SERIAL_SIZE = 512


def solve(call: Call, precise: Any = False, **options: Any) -> Result:
    """Arrays are solved whole if the budget covers their rows. Anything else is a stream."""
    if takes_whole_arrays(call):
        identity = Identity(lambda: call.settings.describe(call.params, call.penalty), *call[2:4])
        settings = full_batch.Options(call.settings.metric, **options, identity=identity)
        result = full_batch.run(call.oracle, call.params, task(call, precise), settings)  # type: ignore[arg-type]
        if result is not None:
            return result
    return _on_a_stream(call, **options)


def takes_whole_arrays(call: Call) -> bool:
    """With `refine=False`, or a geometry known only by its mirror map, the paper's stages run."""
    covered = (
        isinstance(call.oracle, Arrays) and (call.budget or call.oracle.rows) >= call.oracle.rows
    )
    return covered and call.settings.refine and call.feasible.kind is not Kind.OPAQUE


def task(call: Call, precise: Any = False) -> Task:
    constraints, settings = call.feasible.constraints(Layout.of(call.params).shapes), call.settings
    return Task(call.penalty, *constraints, settings.structure, settings.tol, precise)


def _on_a_stream(call: Call, **options: Any) -> Result:
    oracle, budget = call.oracle, call.budget or SAMPLED_PASSES * call.oracle.rows  # type: ignore[attr-defined]
    runner = Runner.of(call._replace(budget=budget))
    observer = order.Observer.of(call, runner.plan is not None)
    with serial(runner.plan is None or runner.plan.working_set.size <= _SERIAL_SIZE):
        result = drive.drive(
            runner, oracle, call.params, call.key, budget, **options, observer=observer
        )
    if isinstance(oracle, Arrays):
        # A stream's test is of the expected loss on a batch, which is another loss unless a mean.
        with jax.default_matmul_precision("highest"):
            doubted = result.converged & ~oracle._averages_rows(result.params)
        result = result._replace(status=jnp.where(doubted, int(Status.UNCONFIRMED), result.status))
    return result
