"""Python's own loop in place of `vmap`, for a function that needs concrete values.

It serves only where nothing is being compiled. `jax.custom_batching.sequential_vmap` would trace
the function.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching

from sdgrad._tree import Tree

_each = Primitive("sdgrad_each")
_each.multiple_results = True


def _on_values(*values: Any, function: Callable[..., list[Any]]) -> list[Any]:
    with jax.core.eval_context():
        return function(*values)


def _on_batches(values: Any, axes: Any, *, function: Any) -> tuple[list[Any], list[int]]:
    pairs = list(zip(values, axes, strict=True))
    count = next(value.shape[axis] for value, axis in pairs if axis is not None)

    def at(index: int) -> list[Any]:
        return [
            x if axis is None else jax.lax.index_in_dim(x, index, axis, False) for x, axis in pairs
        ]

    outputs = [_each.bind(*at(index), function=function) for index in range(count)]
    return [jnp.stack(column) for column in zip(*outputs, strict=True)], [0] * len(outputs[0])


_each.def_impl(_on_values)
batching.primitive_batchers[_each] = _on_batches


def call(function: Callable[[Tree], Tree], argument: Tree) -> Tree:
    """`function(argument)`, once for each element of any enclosing `vmap`, in order."""
    leaves, structure = jax.tree.flatten(argument)
    returned = []

    def flat(*values: Any) -> list[Any]:
        outputs, shape = jax.tree.flatten(function(jax.tree.unflatten(structure, values)))
        returned.append(shape)
        return outputs

    outputs = _each.bind(*leaves, function=flat)
    return jax.tree.unflatten(returned[0], outputs)
