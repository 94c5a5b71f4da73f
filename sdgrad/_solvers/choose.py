"""Which solver serves which call."""

from typing import Any

import jax
import jax.numpy as jnp

from sdgrad._drivers import drive
from sdgrad._drivers.result import Result, Status
from sdgrad._solvers.call import Call, streaming_policy
from sdgrad._solvers.feasible import FAR, Kind
from sdgrad._solvers.full_batch import run as full_batch
from sdgrad._solvers.full_batch.saving import Identity
from sdgrad._solvers.full_batch.solve import Task
from sdgrad._solvers.ordering import order
from sdgrad._threads import serial
from sdgrad.oracles._arrays import Arrays

# Arrays that must be sampled, and have no budget, get this many draws for each row.
SAMPLED_PASSES = 30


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
    feasible, params, bounds, projection = call.feasible, call.params, None, None
    if feasible.kind is Kind.BOX:
        lower, upper = feasible.bounds(params)
        bounds = jnp.where(lower > -FAR, lower, -jnp.inf), jnp.where(upper < FAR, upper, jnp.inf)
    elif feasible.kind is Kind.PROJECTED:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), params)

        def projection(x: jax.Array) -> jax.Array:
            return feasible.project(x, shapes)

    settings = call.settings
    return Task(call.penalty, bounds, projection, settings.structure, settings.tol, precise)


def _on_a_stream(call: Call, **options: Any) -> Result:
    oracle, params = call.oracle, call.params
    budget = call.budget or SAMPLED_PASSES * oracle.rows  # type: ignore[attr-defined]
    policy = streaming_policy(call._replace(budget=budget))
    options |= {"data": call.penalty, "observer": order.Audit.of(call, policy)}
    with serial(policy.refiner is not None and policy.refiner.is_small(params)):
        result = drive.drive(policy, oracle, params, call.key, budget, **options)
    if isinstance(oracle, Arrays):
        # A stream's test is of the expected loss on a batch, which is another loss unless a mean.
        doubted = result.converged & ~oracle._averages_rows(result.params)
        result = result._replace(status=jnp.where(doubted, int(Status.UNCONFIRMED), result.status))
    return result
