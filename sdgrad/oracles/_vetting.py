"""Checks on a user's sampler and loss. None of them draws an observation."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from sdgrad import _compat, _control, _memory, _program, _tree
from sdgrad._program import Program
from sdgrad._tree import Tree

# A sampler that ignores its key is run to see what it returns, unless two rows take more than this.
_LARGEST_TRIAL_BYTES = 2**26
# Two ways to average rows differ by less than this many units in the last place.
MEAN_ULPS = 1000


def _calls_host(jaxpr: Any) -> bool:
    own = any("callback" in step.primitive.name for step in jaxpr.eqns if step.outvars)
    return own or any(map(_calls_host, _compat.subjaxprs(jaxpr)))


def _depends_on_input(jaxpr: Any) -> bool:
    def touches(variables: Any) -> bool:
        return any(isinstance(var, jax.extend.core.Var) and var in reached for var in variables)

    reached = set(jaxpr.invars)
    for step in jaxpr.eqns:
        if touches(step.invars):
            reached.update(step.outvars)
    return touches(jaxpr.outvars)


def is_piecewise_linear(loss: Callable[[Tree, Tree], jax.Array], params: Tree, row: Tree) -> bool:
    """Whether the trace shows that the loss's Hessian is zero wherever it exists."""
    curved = []

    def trace(params: Tree, row: Tree) -> None:
        product = jax.linearize(lambda point: jax.grad(loss)(point, row), params)[1]
        curved.append(_depends_on_input(jax.make_jaxpr(product)(params).jaxpr))

    try:
        jax.eval_shape(trace, params, row)
    except TypeError:  # A `custom_vjp` has no forward mode.
        return False
    return not any(curved)


def check_sampler(sample: Callable[[jax.Array, int], Tree]) -> None:
    """Refuses a sampler whose every batch would be the same few rows.

    Ignoring the key is sound for a loss that needs no data: when all rows are alike, or when the
    batch is one fixed set whatever its size.
    """
    with jax.core.eval_context():
        key = jax.eval_shape(jax.random.key, 0)
    try:
        traced = jax.make_jaxpr(lambda key: sample(key, 2))(key)
    except Exception:  # The run will raise it, with the size that it really asks for.
        return
    if _depends_on_input(traced.jaxpr) or _calls_host(traced.jaxpr):
        return
    if _memory.footprint(traced.out_avals) > _LARGEST_TRIAL_BYTES:
        return
    with _control.eagerly():
        batches = [jax.tree.leaves(sample(jax.random.key(0), size)) for size in (2, 2, 3)]
    for one, again, longer in zip(*batches, strict=True):
        if isinstance(one, jax.core.Tracer):
            continue
        one, again = np.asarray(one), np.asarray(again)
        by_row = one.shape != np.shape(longer) and one.shape[0] == 2
        if one.tobytes() != again.tobytes() or (by_row and one[0].tobytes() != one[1].tobytes()):
            raise ValueError(
                "sample ignores its key, so every batch would be the one drawn while tracing; "
                "draw with jax.random from the key given, or pass the data to from_arrays."
            )


class Pooling(enum.Enum):
    """How a function of a batch combines its rows."""

    MEAN = enum.auto()
    SUM = enum.auto()
    OTHER = enum.auto()
    """As a weighted mean or a variance does, so that rows cannot be evaluated one by one."""


def _made_up(like: Any, phase: int) -> np.ndarray:
    """Irregular values between 0.2 and 0.8, which most losses accept; for integers, `phase`."""
    if not jnp.issubdtype(like.dtype, jnp.inexact):
        return np.full(like.shape, phase, like.dtype)
    places = np.arange(1, like.size + 1, dtype=np.float32).reshape(like.shape)
    return np.asarray(0.5 + 0.3 * np.cos(places * (1 + phase) + phase), like.dtype)


def small_point(params: Tree) -> Tree:
    """An irregular point that keeps most losses in range."""
    return jax.tree.map(lambda x: _made_up(x, 0) / x.dtype.type(max(x.size, 1)), params)


def _pooling(
    function: Callable[[Tree, Tree], Tree], structure: Any, shapes: tuple
) -> Pooling | None:
    params, row = jax.tree.unflatten(structure, shapes)

    def trial(params: Tree, one: Tree, other: Tree) -> jax.Array:
        def joined(*rows: Tree) -> jax.Array:
            batch = jax.tree.map(lambda *parts: jnp.concatenate(parts), *rows)
            return _tree.flatten(function(params, batch))

        return jnp.stack([joined(one), joined(other), joined(one, one), joined(one, other)])

    # What the function closes over may be traced, so that is made up too.
    program = Program.of(trial, params, row, row)
    known = [_made_up(x, 1) if isinstance(x, jax.core.Tracer) else x for x in program.constants]
    small = jax.tree.leaves(small_point(params))
    rows = [_made_up(x, phase) for phase in (1, 0) for x in jax.tree.leaves(row)]
    with jax.core.eval_context(), jax.debug_nans(False), jax.transfer_guard("allow"):
        found = _program.call(Program(known, program.operations), *small, *rows)
        one, other, twice, both = np.asarray(found, float)

    precision = max(jnp.finfo(x.dtype).eps for x in shapes if jnp.issubdtype(x.dtype, jnp.inexact))

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        margin = max(float(precision), 1e-7) ** 0.5 * np.max(np.abs([one, both]))
        return bool(np.all(np.abs(first - second) <= margin))

    if not np.all(np.isfinite([one, both])):
        return None
    if agree(one, twice):
        return Pooling.MEAN if agree(both, (one + other) / 2) else Pooling.OTHER
    return Pooling.SUM if agree(both - twice, other - one) else Pooling.OTHER


_remembered_pooling = functools.lru_cache(maxsize=16)(_pooling)


def pooling(
    function: Callable[[Tree, Tree], Tree], params: Tree, row: Tree, unknown: Pooling = Pooling.MEAN
) -> Pooling:
    """Tries `function(params, batch)` on made-up batches of rows shaped like `row`.

    The result is `unknown` if those are outside its domain.
    """
    leaves, structure = jax.tree.flatten((params, row))
    if any(jnp.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in leaves):
        return Pooling.OTHER
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    # A traced function may close over tracers, which a lasting cache must not hold.
    find = _pooling if _control.is_tracing() else _remembered_pooling
    return find(function, structure, shapes) or unknown


@jax.jit
def averages_rows(on_one: Program, on_all: Program, params: Tree, batch: Tree) -> jax.Array:
    """Whether a loss, traced on one row and on the batch, is the mean of its rows' own."""
    singles = jax.tree.map(lambda column: column[:, None], batch)
    alone = jax.vmap(on_one, (None, 0))(params, singles)
    error = jnp.abs(jnp.mean(alone) - on_all(params, batch))
    return error <= MEAN_ULPS * jnp.finfo(alone.dtype).eps * jnp.mean(jnp.abs(alone))
