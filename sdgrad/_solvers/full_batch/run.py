"""Running the full-batch solver: at once under a transformation, and otherwise from the host."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from sdgrad import _compat, _control, _threads, _tree
from sdgrad._drivers import checkpoint, drive, placement
from sdgrad._drivers.hosts import Hosts
from sdgrad._drivers.record import Record
from sdgrad._drivers.result import Deferred, Result, Status
from sdgrad._program import Program
from sdgrad._solvers.backend import TRACED, Backend, Host
from sdgrad._solvers.full_batch import kernels, reading, saving, solve
from sdgrad._solvers.full_batch.loss import Layout, Loss
from sdgrad._solvers.full_batch.problem import Problem
from sdgrad._solvers.full_batch.reading import Reading
from sdgrad._solvers.full_batch.solve import Solution, Task
from sdgrad._solvers.history import ROWS, Phase, Stages
from sdgrad._tree import Tree
from sdgrad.oracles import _host, _matrices
from sdgrad.oracles._arrays import Arrays

# Up to this part of the rows may be left out because their loss is not finite at the start.
_MOST_LEFT_OUT = 0.02


class Options(NamedTuple):
    metric: Callable[[Tree], Tree] | None = None
    mesh: Mesh | None = None
    checkpoint: Any = None
    progress: bool = False
    identity: saving.Identity | None = None


@_control.allowing_transfers
def run(oracle: Arrays, params: Tree, task: Task, options: Options) -> Result | None:
    """None if the rows are too many to evaluate at once, and the loss is not a mean."""
    path = drive.checkpoint_path(options.checkpoint)
    _host.check_integers(oracle)
    home = placement.choose(options.mesh, oracle, params)
    function = functools.partial(_on_devices, task=task, options=options._replace(checkpoint=path))
    # A trial step may overflow. A NaN that matters shows in the status.
    with jax.debug_nans(False):
        result = placement.on_automatic_mesh(function, home, oracle, _tree.gathered(params))
        if result is None:
            return None
        result = result._map(lambda tree: _tree.sharded_like(tree, params))
    drive.raise_if_debugging(result)
    return result


@contextlib.contextmanager
def algebra(backend: Backend) -> Iterator[None]:
    """The settings of a solver's own arithmetic. They do not reach the user's functions' traces."""
    if backend.traced:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield
    else:  # BLAS's idle threads would spin on the cores that the next kernel needs.
        with np.errstate(all="ignore"), _threads.serial():
            yield


def pose(backend: Backend, oracle: Arrays, found: Reading, task: Task) -> Problem:
    """`oracle` holds the data where the kernels read them."""
    form, (term, ridge) = found.form, solve.terms(backend, found.form.layout, task)
    loss, widths = Loss(found.programs, oracle.data, form), backend.xp.zeros(form.kinks)
    return Problem(backend, loss, term, ridge, widths, found.trace, found.has_hessian)


def _traced(
    function: Callable[[Problem, Any], Tree], found: Reading, task: Task
) -> Callable[..., Tree]:
    @jax.jit
    def whole(oracle: Arrays, params: Tree) -> Tree:
        with algebra(TRACED):
            return function(
                pose(TRACED, oracle, found, task), TRACED.receive(_tree.flatten(params))
            )

    return whole


def _on_host(params: Tree) -> np.ndarray:
    return np.concatenate(
        [np.ravel(x).astype(float) for x in jax.tree.leaves(jax.device_get(params))]
    )


@_control.allowing_transfers
def apply(
    function: Callable[[Problem, Any], Tree], oracle: Arrays, params: Tree, task: Task
) -> Tree:
    """`function(problem, flat params)` in the backend that suits the call. None as from `run`."""
    found = reading.read(oracle, Layout.of(params), on_mesh=False)
    if found is None:
        return None
    oracle = placement.on_default_device(oracle._resident())
    with jax.debug_nans(False):
        if _control.is_tracing():
            return _traced(function, found, task)(oracle, params)
        with algebra(Host()):
            return jax.device_put(function(pose(Host(), oracle, found, task), _on_host(params)))


def _on_devices(
    mesh: placement.AnyMesh | None, given: Arrays, params: Tree, *, task: Task, options: Options
) -> Result | None:
    layout = Layout.of(params)
    found = reading.read(given, layout, on_mesh=mesh is not None)
    if found is None:
        return None
    found = found._replace(form=found.form._replace(mesh=mesh))
    if mesh is None:
        oracle = placement.on_default_device(given._resident())
    else:
        oracle = placement.place(given, mesh, given._layout(mesh.axis_names))
    metric = options.metric and Program.of(options.metric, layout.shapes)
    if not _control.is_tracing():
        return _direct(given, oracle, params, found, task, options._replace(metric=metric))

    def whole(problem: Problem, x: Any) -> Result:
        return _result(problem.backend, layout, given.rows, metric, solve.solve(problem, task, x))

    return _traced(whole, found, task)(oracle, params)


def _direct(
    given: Arrays, oracle: Arrays, params: Tree, found: Reading, task: Task, options: Options
) -> Result:
    layout, mesh = found.form.layout, found.form.mesh
    x = _on_host(params)
    result = functools.partial(_result, Host(), layout, given.rows, options.metric)

    def unfinished(answer: np.ndarray, steps: int) -> Result:
        return result(Solution(x, answer, np.nan * x, Status.STILL_CONVERGING, steps))

    where = Hosts(mesh), options.checkpoint, options.progress
    assert options.identity is not None or options.checkpoint is None
    with saving.watch(given, oracle, params, options.identity, *where, unfinished) as monitor:  # type: ignore[arg-type]
        record = monitor.record
        if record is not None and record.finished:
            return _stored(record, unfinished(x, 0), layout)
        backend, start = Host(monitor.journal), x if record is None else record.answer.astype(float)
        with algebra(backend):
            problem = pose(backend, oracle, found, task)
            solution = solve.solve(problem, task, start)
            if solution.status == Status.NOT_FINITE and solution.passes <= 2 and mesh is None:
                kept = _finite_rows(problem, given, solution.start)
                again = kept and reading.read(kept, layout, on_mesh=False)
                if kept and again:
                    oracle = placement.on_default_device(kept._resident())
                    solution = solve.solve(pose(backend, oracle, again, task), task, start)
        finished = result(solution)
        monitor.save(finished, finished=True)
    return finished


def _finite_rows(problem: Problem, oracle: Arrays, x: np.ndarray) -> Arrays | None:
    """An oracle without the few rows whose loss is not finite, if that is what is wrong."""
    single = problem.trace(1)
    if single is None:
        return None
    kept = problem.run(kernels.finite_rows, x, single)
    lost = np.flatnonzero(~kept)
    if not 0 < len(lost) <= max(_MOST_LEFT_OUT * oracle.rows, 1) or not kept.any():
        return None
    warnings.warn(
        f"loss is not finite at the start on {len(lost):,} of {oracle.rows:,} rows, the first "
        f"being row {lost[0]:,}, so they are left out; remove them, or mask them in the loss.",
        stacklevel=2,
    )

    def subset(column: Any) -> Any:
        if not isinstance(column, _matrices.Sparse):
            return np.asarray(column)[kept].astype(_host.device_dtype(column))
        lengths = np.diff(column.starts)
        strips, starts = np.repeat(kept, lengths), np.r_[0, np.cumsum(lengths[kept])]
        parts = column.values[strips], column.columns[strips], jnp.asarray(starts, jnp.int32)
        return _matrices.Sparse(*parts, (int(kept.sum()), column.shape[1]))

    data = jax.tree.map(subset, oracle.data, is_leaf=_matrices.is_column)
    return dataclasses.replace(oracle, data=data, rows=int(kept.sum()))


@jax.jit
def _measure(metric: Program, params: Tree) -> Tree:
    return metric(params)


def _result(backend: Backend, layout: Layout, rows: int, metric: Any, solution: Solution) -> Result:
    """Its history has the start, and one row for the whole solve."""
    xp, passes = backend.xp, backend.xp.asarray(solution.passes, np.int32)
    start, answer, later = (
        layout.tree(solution.start),
        layout.tree(solution.answer),
        np.arange(ROWS) > 0,
    )

    def column(first: Any, last: Any) -> Any:
        first, last = xp.asarray(first), xp.asarray(last)
        return xp.where(later.reshape(-1, *[1] * first.ndim), last[None], first[None])

    def once(value: Any, dtype: Any) -> Any:
        return xp.where(np.arange(ROWS) == 1, value, 0).astype(dtype)

    samples, status = xp.asarray(rows, np.int32), xp.asarray(solution.status, np.int32)
    measured = metric and jax.tree.map(column, _measure(metric, start), _measure(metric, answer))
    counts = column(0 * samples, samples), column(0 * passes, passes), measured
    stage = once(int(Phase.REFINE), np.int32), once(1, layout.dtype), once(samples, np.int32)
    history = Stages(*counts, *stage, once(passes, np.int32), once(~solve.failed(status), bool))
    result, errors = (
        jax.device_put(Result(answer, samples, passes, status, history)),
        solution.standard_errors,
    )
    result._cause = solution.cause
    if not isinstance(errors, Deferred):
        return result._replace(standard_errors=jax.device_put(layout.tree(errors)))
    double = jax.config.read("jax_enable_x64")

    @_control.allowing_transfers
    def compute() -> Tree:
        with algebra(backend), jax.debug_nans(False), _compat.enable_x64(double):
            return jax.device_put(layout.tree(errors.compute()))

    return result._replace(standard_errors=Deferred(compute))


def _stored(record: Record, model: Result, layout: Layout) -> Result:
    """The result of a finished checkpoint. `model` is any result of the same call."""
    history = checkpoint.rebuild(record.history, model.history)
    counts = jnp.int32(record.samples), jnp.int32(record.iterations), jnp.int32(record.status)
    result = Result(layout.tree(record.answer), *counts, history)
    return jax.device_put(result._replace(standard_errors=layout.tree(record.standard_errors)))
