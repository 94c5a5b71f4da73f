"""Reading a loss's form from its trace, and refusing the usual mistakes in it.

The form may make a run faster or leaner. It never changes what is minimised.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sdgrad import _compat, _control, _memory
from sdgrad._program import Operations, Program
from sdgrad._solvers.full_batch import smoothing
from sdgrad._solvers.full_batch.loss import Design, Form, Layout
from sdgrad._tree import Tree
from sdgrad.oracles import _factored, _matrices, _vetting
from sdgrad.oracles._arrays import Arrays
from sdgrad.oracles._cached import CHUNK_ROWS

# A gradient keeps several temporary arrays alive, so the largest may take this part of the memory.
_MEMORY_SHARE = 1 / 8
# A chunk has at least this many rows, or the work on the parameters would outweigh theirs.
_FEWEST_ROWS = 64


class Reading(NamedTuple):
    form: Form
    programs: tuple[Program, ...]
    trace: Callable[[int], Program | None]
    has_hessian: bool
    kinked: bool
    """Whether the trace alone shows that the gradient jumps."""


class _Facts(NamedTuple):
    design: Design | None
    kinks: int
    has_hessian: bool
    kinked: bool
    largest: int
    """The bytes of the largest array that the loss makes."""
    crosses_rows: bool


def read(oracle: Arrays, layout: Layout, on_mesh: bool) -> Reading | None:
    """None if the rows are too many to evaluate at once, and the loss is not a mean."""
    rows, data = oracle.rows, oracle.data

    def program(count: int) -> Program:
        return Program.of(oracle.loss, layout.shapes, _matrices.shapes(data, count))

    whole = program(rows)
    _require_a_number(whole)
    columns = jax.tree.leaves(data, _matrices.is_column)
    stored = [x.values.size if isinstance(x, _matrices.Sparse) else None for x in columns]
    facts = _facts(whole.operations, layout, *_flat(_matrices.shapes(data, rows)), tuple(stored))
    if facts.crosses_rows:
        warnings.warn(
            f"loss broadcasts a column of shape ({rows}, 1) against a row of shape ({rows},), "
            "which pairs every prediction with every target; flatten the column, as in y.ravel().",
            stacklevel=5,
        )

    @functools.cache
    def trace(count: int) -> Program | None:
        try:
            return whole if count == rows else program(count)
        except (TypeError, ValueError, IndexError):  # It closes over something with a row each.
            return None

    # A sparse matrix that is only multiplied is never written out, and other arrays are in place.
    mapped = [_matrices.is_mapped(x) and not on_mesh for x in columns]
    shapes = jax.tree.leaves(_matrices.shapes(data, rows))
    written = [
        shape
        for place, shape in enumerate(shapes)
        if mapped[place] or (stored[place] and place != (facts.design and facts.design.place))
    ]
    needed = max(_memory.footprint(written), facts.largest)
    fits = needed <= _MEMORY_SHARE * _memory.capacity()
    chunk = oracle.microbatch or max(rows * _memory.chunk_bytes() // max(needed, 1), _FEWEST_ROWS)
    wanted = not on_mesh and chunk < rows and (oracle.microbatch or written or not fits)
    if wanted and _is_mean(oracle, layout, trace, chunk):
        design = facts.design and facts.design._replace(entries=rows * facts.design.columns)
        form = Form(layout, rows, chunk, design, facts.kinks, None)
        programs = tuple(program(count) for count in (chunk, rows % chunk) if count)
        return Reading(form, programs, trace, facts.has_hessian, facts.kinked)
    if not (fits or on_mesh):
        return None
    form = Form(layout, rows, rows, facts.design, facts.kinks, None)
    return Reading(form, (whole,), trace, facts.has_hessian, facts.kinked)


def _is_mean(
    oracle: Arrays, layout: Layout, trace: Callable[[int], Program | None], chunk: int
) -> bool:
    """On made-up rows, and on real ones unless traced. The check confirms it at the answer."""
    count, kinds = min(max(chunk, _FEWEST_ROWS), CHUNK_ROWS, oracle.rows), _vetting.Pooling
    if not (trace(1) and trace(count)):
        return False
    traced, row = _control.is_tracing(), _matrices.shapes(oracle.data, 1)
    made_up = _vetting.pooling(
        oracle.loss, layout.shapes, row, kinds.OTHER if traced else kinds.MEAN
    )
    if traced or made_up is not kinds.MEAN:
        return made_up is kinds.MEAN
    point, batch = _vetting.small_point(layout.shapes), oracle._spaced_rows(count)
    return bool(_vetting.averages_rows(trace(1), trace(count), point, batch))


def _flat(tree: Tree) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(leaves)


def _require_a_number(loss: Program) -> None:
    outputs: list[Any] = [atom.aval for atom in loss.operations.jaxpr.outvars]
    if len(outputs) != 1 or outputs[0].shape or not jnp.issubdtype(outputs[0].dtype, jnp.floating):
        found = ", ".join(each.str_short() for each in outputs) or "nothing"
        raise TypeError(
            f"loss returned {found}, not one real number; return the mean over rows, as with "
            "jnp.mean."
        )


@functools.lru_cache(maxsize=64)
def _facts(
    operations: Operations, layout: Layout, structure: Any, columns: tuple[Any, ...], stored: tuple
) -> _Facts:
    """`stored` has the number of entries of each sparse column."""
    jaxpr: Any = operations.jaxpr
    found: list[_Facts] = []

    def inspect(constants: list[Any], params: Tree, batch: Tree) -> None:
        loss = Program(constants, operations)
        kinks, kinked = smoothing.count_kinks(loss, params, batch)
        function = functools.partial(smoothing.smoothed, loss, jnp.zeros(kinks))
        design = _design(function, params, batch, stored)
        # A sparse matrix and its transpose are in the trace, but are never written out.
        views = design and stored[design.place] and sorted(columns[design.place].shape)
        arrays = [each for each in _made(jaxpr) if sorted(each.shape) != views]
        largest = max((math.prod(each.shape) * each.dtype.itemsize for each in arrays), default=0)
        crosses = _crosses_rows(jaxpr, len(layout.leaves), columns[0].shape[0])
        has_hessian = _has_hessian(loss, params, batch)
        found.append(_Facts(design, kinks, has_hessian, kinked, largest, crosses))

    constants = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in jaxpr.constvars]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        jax.eval_shape(inspect, constants, layout.shapes, jax.tree.unflatten(structure, columns))
    return found[0]


def _design(loss: Callable[..., Any], params: Tree, batch: Tree, stored: tuple) -> Design | None:
    """That of the widest sparse matrix, or else of the widest dense one."""
    columns = jax.tree.leaves(batch)
    widths = [-1 if n is None else x.shape[1] for x, n in zip(columns, stored, strict=True)]
    place = widths.index(max(widths)) if max(widths) > 0 else _factored.widest(columns)
    factored = None if place is None else _factored.factor(loss, params, batch, place)
    if factored is None or place is None:
        return None
    shapes = [each.shape for each in jax.eval_shape(factored.inner, params)[0]]
    outputs, entries = sum(shape[1] for shape in shapes), stored[place] or columns[place].size
    return Design(place, shapes[0][0], outputs, factored.selects, entries)


def _has_hessian(loss: Program, params: Tree, batch: Tree) -> bool:
    try:
        jax.eval_shape(lambda x: jax.vjp(jax.grad(lambda x: loss(x, batch)), x)[1](x), params)
    except (ValueError, TypeError, NotImplementedError):  # As with a callback.
        return False
    return True


def _made(jaxpr: Any) -> Iterator[Any]:
    for step in jaxpr.eqns:
        yield from (each.aval for each in step.outvars if hasattr(each.aval, "dtype"))
    for inner in _compat.subjaxprs(jaxpr):
        yield from _made(inner)


def _crosses_rows(jaxpr: Any, parameters: int, rows: int) -> bool:
    """Whether predictions meet data with one of the two as a column that was not made so here.

    Ranking and Cox losses cross rows too, but write `[:, None]` for it.
    """
    fitted, columns = set(jaxpr.invars[:parameters]), set()
    for variable in jaxpr.invars[parameters:]:
        if variable.aval.shape == (rows, 1):
            columns.add(variable)
    for step in jaxpr.eqns:
        inputs = [atom for atom in step.invars if not isinstance(atom, Literal)]
        shapes = [getattr(each.aval, "shape", ()) for each in step.outvars]
        own = [each for each in inputs if each in columns]
        if own and rows > 1:
            across = [each for each in inputs if each.aval.shape in ((1, rows), (rows,))]
            made = (rows, rows) in shapes or any(
                each.shape == (rows, rows) for inner in _inner(step) for each in _made(inner)
            )
            if made and any((x in fitted) != (own[0] in fitted) for x in across):
                return True
        if fitted.intersection(inputs):
            fitted.update(step.outvars)
        if own or step.primitive.name == "dot_general":
            columns.update(
                x for x, shape in zip(step.outvars, shapes, strict=True) if shape == (rows, 1)
            )
    return False


def _inner(step: Any) -> list[Any]:
    return [step.params["jaxpr"].jaxpr] if step.primitive.name in ("jit", "pjit") else []
