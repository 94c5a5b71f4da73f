"""Reading a loss as outer(X·v(params), u(params), the rest of the batch), where X is wide.

Most losses have this form. Once it is known, X is only ever multiplied, so it may be sparse, and no
row's gradient need be written out in full. The loss is traced on shapes alone, as if X were dense.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from sdgrad import _tree
from sdgrad._tree import Tree

Var: TypeAlias = Any  # One of a traced program's.

# With one operand that depends on the parameters, and no more entries out than in, these move or
# scale each entry on its own.
_ENTRYWISE = {
    *("reshape", "transpose", "squeeze", "slice", "dynamic_slice", "broadcast_in_dim"),
    *("convert_element_type", "copy", "neg", "mul", "div"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Product:
    """An operation of the loss that multiplies X."""

    operand: Any
    axis: int
    """The operand's axis that meets X's columns."""
    result: Any
    rows_first: bool

    def matrix(self, value: jax.Array) -> jax.Array:
        value = _tree.widen(jnp.moveaxis(value, self.axis, 0))
        return value.reshape(len(value), -1)

    def shaped(self, margins: jax.Array) -> jax.Array:
        margins = margins if self.rows_first else margins.T
        return margins.reshape(self.result.aval.shape).astype(self.result.aval.dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class Factored:
    place: int
    """X's, among the batch's leaves."""
    inner: Callable[[Tree], tuple[list[jax.Array], jax.Array]]
    """From the parameters: the matrix v of each product, and u, flat."""
    outer: Callable[[Sequence[jax.Array], jax.Array, Sequence[jax.Array]], jax.Array]
    """From each product's margins X·v, u, and the batch's other leaves: the loss."""
    shared: int
    """The size of u."""
    selects: bool
    """Whether there is one product, and each entry of its v is a multiple of its own parameter."""

    def split(self, data: Sequence[Any]) -> tuple[Any, list[Any]]:
        """X, and the other leaves."""
        return data[self.place], [*data[: self.place], *data[self.place + 1 :]]

    def summed_gradient(self, point: Tree, batch: Callable[[jax.Array], Any], count: Any) -> Tree:
        """Over `count` microbatches. Only the last step costs as much as the parameters do.

        `batch(index)` gives one: its rows of X, as `_matrices.rows_of` does, and the other leaves.
        """
        (matrices, shared), pull = jax.vjp(self.inner, point)

        def add_microbatch(index: jax.Array, sums: Tree) -> Tree:
            rows, rest = batch(index)
            margins = [rows.times(each) for each in matrices]
            derivatives, direct = jax.grad(self.outer, (0, 1))(margins, shared, rest)
            return [*map(rows.add_transposed, sums[0], derivatives)], sums[1] + direct

        sums = jax.lax.fori_loop(0, count, add_microbatch, _tree.zeros((matrices, shared)))
        return _tree.conjugate(pull(sums)[0])


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _size(variable: Any) -> int:
    return math.prod(variable.aval.shape)


def _product(step: Any, views: dict[Var, int], by_row: set[Var]) -> Product | None:
    """`views` are the variables that hold X, each with the axis of its columns."""
    if step.primitive.name != "dot_general":
        return None
    contracted, batched = step.params["dimension_numbers"]
    side = int(isinstance(step.invars[0], Literal) or step.invars[0] not in views)
    matrix, operand = step.invars[side], step.invars[1 - side]
    if any(batched) or tuple(contracted[side]) != (views[matrix],):
        return None
    if isinstance(operand, Literal) or operand in by_row or _tree.is_complex(operand.aval.dtype):
        return None
    return Product(operand, contracted[1 - side][0], step.outvars[0], side == 0)


def _selects(variable: Var, steps: Sequence[Any], fitted: set[Var]) -> bool:
    makers = {made: step for step in steps for made in step.outvars}
    while variable in fitted and variable.aval.dtype.itemsize >= 4:
        if (step := makers.get(variable)) is None:
            return True
        operand, *others = (each for each in _variables(step.invars) if each in fitted)
        name = step.primitive.name
        if others or name not in _ENTRYWISE or _size(variable) > _size(operand):
            return False
        if name == "div" and operand is not step.invars[0]:
            return False
        variable = operand
    return False


def _evaluate_inline(closed: Any, *arguments: Any) -> list[Any]:
    """As `eval_jaxpr`, but runs the body of each jitted function in place of calling it."""
    program = closed.jaxpr
    known = dict(
        zip([*program.constvars, *program.invars], [*closed.consts, *arguments], strict=True)
    )

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for step in program.eqns:
        if step.primitive.name in ("jit", "pjit"):
            values = _evaluate_inline(step.params["jaxpr"], *map(read, step.invars))
        else:
            inputs = list(dict.fromkeys(_variables(step.invars)))
            alone = program.replace(constvars=[], invars=inputs, outvars=step.outvars, eqns=[step])
            values = jax.core.eval_jaxpr(alone, [], *map(read, inputs))
        known.update(zip(step.outvars, values, strict=True))
    return [*map(read, program.outvars)]


def trace(function: Callable[..., Any], *arguments: Tree) -> Any:
    """A function's closed jaxpr, with the jitted functions that it calls opened up."""
    with jax.default_matmul_precision("highest"):  # A product's precision is fixed by its trace.
        closed = jax.make_jaxpr(function)(*arguments)
    return jax.make_jaxpr(functools.partial(_evaluate_inline, closed))(*jax.tree.leaves(arguments))


def factor(
    loss: Callable[[Tree, Tree], Any], params: Tree, batch: Tree, place: int
) -> Factored | None:
    """None if the loss does anything with X but multiply it. Only the arguments' shapes count."""
    closed = trace(loss, params, batch)
    program, count = closed.jaxpr, len(jax.tree.leaves(params))
    unknowns, data = program.invars[:count], program.invars[count:]
    fitted, by_row, views = set(unknowns), set(data), {data[place]: 1}
    if len(program.outvars) != 1 or program.outvars[0].aval.shape:
        return None

    early, late, products = [], [], []
    for step in program.eqns:
        inputs, name = _variables(step.invars), step.primitive.name
        if fitted.intersection(inputs):
            fitted.update(step.outvars)
        if not by_row.intersection(inputs):
            early.append(step)
            continue
        if not any(each in views for each in inputs):
            late.append(step)
        elif name == "transpose":
            views[step.outvars[0]] = step.params["permutation"].index(views[inputs[0]])
        elif name == "convert_element_type" and jnp.issubdtype(
            step.params["new_dtype"], jnp.floating
        ):
            views[step.outvars[0]] = views[inputs[0]]
        elif (product := _product(step, views, by_row)) is not None:
            products.append(product)
        else:
            return None
        by_row.update(step.outvars)
    if not products:
        return None

    needed = [atom for step in late for atom in step.invars] + program.outvars
    shared = [x for x in dict.fromkeys(_variables(needed)) if x in fitted and x not in by_row]
    if not all(jnp.issubdtype(each.aval.dtype, jnp.floating) for each in shared):
        return None
    constant = [step for step in early if not fitted.intersection(step.outvars)]

    models = [np.broadcast_to(np.zeros((), x.aval.dtype), x.aval.shape) for x in shared]

    def run(steps: list[Any], inputs: list[Var], outputs: list[Any], values: Sequence[Any]) -> Any:
        part = program.replace(eqns=steps, invars=inputs, outvars=outputs)
        return jax.core.eval_jaxpr(part, closed.consts, *values)

    def inner(params: Tree) -> tuple[list[jax.Array], jax.Array]:
        outputs = [product.operand for product in products] + shared
        values = run(early, unknowns, outputs, jax.tree.leaves(params))
        matrices = [product.matrix(x) for product, x in zip(products, values, strict=False)]
        return matrices, _tree.flatten(values[len(products) :]).astype(matrices[0].dtype)

    def outer(
        margins: Sequence[jax.Array], flat: jax.Array, rest: Sequence[jax.Array]
    ) -> jax.Array:
        values = [product.shaped(x) for product, x in zip(products, margins, strict=True)]
        values += [*_tree.cast_like(_tree.split(flat, models), models), *rest]
        inputs = [product.result for product in products] + shared
        inputs += [each for each in data if each is not data[place]]
        return run(constant + late, inputs, program.outvars, values)[0]

    selects = len(products) == 1 and _selects(products[0].operand, early, fitted)
    return Factored(place, inner, outer, sum(map(_size, shared)), selects)


def widest(columns: Sequence[Any]) -> int | None:
    """The place of the matrix with the most columns."""
    places = [place for place, column in enumerate(columns) if len(column.shape) == 2]
    return max(places, key=lambda place: columns[place].shape[1], default=None)
