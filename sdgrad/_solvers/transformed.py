"""`minimize` and `recover` under `jit`, `vmap` and derivatives.

No derivative passes through a solver's iterations. The answer gets that of `implicit`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sdgrad import _control, _memory, _random, _tree
from sdgrad._drivers.result import Deferred, Result
from sdgrad._program import Program
from sdgrad._solvers import choose, implicit, sequential
from sdgrad._solvers.backend import TRACED
from sdgrad._solvers.call import Call
from sdgrad._solvers.feasible import Kind
from sdgrad._solvers.full_batch import reading, rounds, sparse
from sdgrad._solvers.full_batch import solve as full_batch
from sdgrad._solvers.full_batch.loss import Layout, Loss
from sdgrad._solvers.full_batch.run import algebra
from sdgrad._tree import Tree
from sdgrad.oracles import _matrices
from sdgrad.oracles._arrays import Arrays
from sdgrad.oracles._sampled import Sampled
from sdgrad.penalties import NuclearNorm
from sdgrad.sparsity._coordinates import TopGroups, TopK

# A sampler's derivative is taken on as many fresh rows as the budget has, or as fit in this.
_FRESH_BYTES = 2**28
# Their key is derived from the run's by this number, which a count of samples never reaches.
_FRESH_ROWS = 2**31 - 1


def solve(call: Call, **options: Any) -> Result:
    call = call._replace(params=jax.lax.stop_gradient(call.params))
    inputs, run = _on_values(call, options) or _staged(call, options)
    inputs = [each for each in inputs if jnp.issubdtype(each.dtype, jnp.inexact)]
    if not inputs:
        return run(False)
    objective = _objective(call)

    reason = objective if isinstance(objective, str) else None

    def check() -> None:
        if reason is not None:
            raise TypeError(f"The answer has no derivative here, since {reason}.")

    result = run(implicit.is_differentiated(check, inputs))
    if isinstance(objective, str):
        return result
    x, structure, layout = (
        _tree.flatten(result.params),
        call.settings.structure,
        Layout.of(call.params),
    )
    with algebra(TRACED):
        if isinstance(structure, TopK | TopGroups):
            support = (x != 0) | full_batch.groups(structure, layout).exempt
            objective = objective._replace(term=sparse.on_support(objective.term, support))
        x = implicit.with_derivative(objective, x, result.converged)
    return result._replace(params=layout.tree(x))


def _tracers(tree: Tree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]


def _staged(call: Call, options: dict[str, Any]) -> tuple[list[Any], Callable[[Any], Result]]:
    """The tracers that the run depends on, and the run as a function of whether to be precise."""
    trace = jax.make_jaxpr(
        lambda params, precise: choose.solve(call._replace(params=params), precise, **options),
        return_shape=True,
    )
    closed, shapes = trace(call.params, False)

    def run(precise: Any) -> Result:
        arguments = *jax.tree.leaves(call.params), precise
        outputs = jax.core.eval_jaxpr(closed.jaxpr, _held_fixed(closed.consts), *arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return _tracers(closed.consts), run


def _held_fixed(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if _tracers(x) else x, tree)


def _on_values(
    call: Call, options: dict[str, Any]
) -> tuple[list[Any], Callable[[Any], Result]] | None:
    """As `_staged`, by direct calls, which compile far less and can start from a neighbour.

    That serves arrays outside `jit`, under derivatives and under `vmap` over a penalty's weights.
    """
    oracle, settings, params = call.oracle, call.settings, call.params
    plain = not any(options.values()) and choose.takes_whole_arrays(call)
    if not plain or _control.is_staging() or _tracers(params):
        return None
    assert isinstance(oracle, Arrays)
    geometry, penalty, metric = (
        settings.geometry,
        jax.tree.map(lambda _: 1.0, call.penalty),
        settings.metric,
    )

    def others(x: Tree) -> Tree:
        return (
            geometry.mirror(x, x),
            penalty and (penalty.prox(x, 1.0), penalty.value(x)),
            metric and metric(x),
        )

    closure = _tracers(Program.of(oracle.loss, params, _matrices.shapes(oracle.data, oracle.rows)))
    values, data = _held_fixed((closure, oracle.data))
    if _tracers((values, data, jax.make_jaxpr(others)(params).consts)):
        return None
    inputs = _tracers((closure, oracle.data, call.penalty))
    if not inputs:
        return None
    known = dict(zip(map(id, closure), values, strict=True))

    def loss(params: Tree, batch: Tree) -> jax.Array:
        program = Program.of(oracle.loss, params, batch)
        return jax.tree.map(lambda leaf: known.get(id(leaf), leaf), program)(params, batch)

    fixed = dataclasses.replace(oracle, data=data, loss=loss if closure else oracle.loss)
    results: list[Result] = []

    def run_one(arguments: Tree) -> Tree:
        warm = results and results[-1].converged and settings.structure is None
        start = results[-1].params if warm else params
        one = call._replace(oracle=fixed, params=start, penalty=arguments[0])
        results.append(choose.solve(one, bool(arguments[1]), **options))
        return tuple(results[-1]), jnp.int32(len(results) - 1)

    def run(precise: Any) -> Result:
        fields, number = sequential.call(run_one, (_held_fixed(call.penalty), precise))
        errors = functools.partial(sequential.call, lambda n: results[n].standard_errors, number)
        return Result(*fields)._replace(standard_errors=Deferred(errors))

    return inputs, run


def _objective(call: Call) -> implicit.Objective | str:
    """What the answer minimises, or why that cannot be differentiated."""
    oracle, structure, layout = call.oracle, call.settings.structure, Layout.of(call.params)
    large = sum(layout.sizes) > rounds.MOST_SLOTS
    if not isinstance(structure, TopK | TopGroups | None) or (
        isinstance(call.penalty, NuclearNorm) and large
    ):
        return (
            "a low rank, a structure of your own and a nuclear penalty on over "
            f"{rounds.MOST_SLOTS:,} entries are not covered; use finite differences"
        )
    if call.feasible.kind is Kind.OPAQUE:
        return "the geometry has no Euclidean projection; pass geometry.euclidean(projection)"
    if isinstance(oracle, Sampled) and oracle.is_loss:
        oracle, data = _fresh_rows(call, oracle)
    elif isinstance(oracle, Arrays):
        data = oracle._resident().data  # type: ignore[attr-defined]
    else:
        return "the oracle offers no loss on rows; use from_arrays or from_loss"
    found = oracle and reading.read(oracle, layout, on_mesh=False)
    if not found:
        return "the loss cannot be evaluated on all the rows; make it a mean over independent rows"
    if found.kinked or not found.has_hessian:
        return (
            "the loss has kinks or no second derivative; use a smooth loss, such as Huber's or the "
            "squared hinge"
        )
    with algebra(TRACED):
        term, ridge = full_batch.terms(TRACED, layout, choose.task(call, False))
    return implicit.Objective(Loss(found.programs, data, found.form), term, ridge)


def _fresh_rows(call: Call, oracle: Sampled) -> tuple[Any, Program | None]:
    """Arrays in the shape of rows that the run has not seen, and a program that draws them."""
    key = _random.derive(_random.typed(call.key), _FRESH_ROWS)
    row = jax.eval_shape(functools.partial(oracle.draw, rows=1), key)
    rows = max(min(call.budget or 1, _FRESH_BYTES // max(_memory.footprint(row), 1)), 1)
    shapes = jax.eval_shape(functools.partial(oracle.draw, rows=rows), key)
    if {leaf.shape[:1] for leaf in jax.tree.leaves(shapes)} != {(rows,)}:
        return None, None
    return Arrays(shapes, oracle.function, rows), Program.of(lambda: oracle.draw(key, rows))
