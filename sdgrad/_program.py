"""A user's function as its trace, so that kernels are cached by what it computes.

`jax.jit` knows a function by its identity, and so compiles again when a notebook cell is run twice.
A `Program` compares by its operations, and the arrays that it closes over are its pytree leaves.
"""

import dataclasses
import hashlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from sdgrad import _compat, _control, _linalg
from sdgrad._tree import Tree

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_LIBRARIES = (*(f"{package.__path__[0]}{os.sep}" for package in (jax, optax)), _linalg.__file__)


class Operations:
    """A jaxpr and the structure of its output, compared by value."""

    def __init__(self, jaxpr: Jaxpr, output: Any, owner: Callable[..., Any]) -> None:
        self.jaxpr, self.output = jaxpr, output
        self._key = output, _describe(jaxpr, owner)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, Operations) or self._key != other._key:
            return False
        self._key = other._key  # Tuples compare their identical entries at once.
        return True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    constants: list[Any]
    operations: Operations = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(function: Callable[..., Tree], *shapes: Tree) -> "Program":
        # A new function is traced afresh, so a global that the old one reads cannot go stale.
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        with jax.default_matmul_precision("highest"):
            closed, output = trace(*shapes)
        operations = Operations(
            _compat.without_constants(closed), jax.tree.structure(output), function
        )
        return Program([_on_device(each) for each in closed.consts], operations)

    def __call__(self, *arguments: Tree) -> Tree:
        leaves = jax.tree.leaves(arguments)
        outputs = jax.core.eval_jaxpr(self.operations.jaxpr, self.constants, *leaves)
        return jax.tree.unflatten(self.operations.output, outputs)


@jax.jit
def call(program: Program, *arguments: Tree) -> Tree:
    """Compiled once for each trace."""
    return program(*arguments)


def _on_device(constant: Any) -> Any:
    if isinstance(constant, jax.Array):
        return constant
    with _control.eagerly():  # A program may outlive the branch or loop in which it was made.
        return jax.device_put(np.asarray(constant))


def _describe(value: Any, owner: Callable[..., Any]) -> Any:
    """A hashable value that is equal for equal programs."""
    if isinstance(value, ClosedJaxpr):
        return _describe_jaxpr(value.jaxpr, owner), tuple(map(_digest, value.consts))
    if isinstance(value, Jaxpr):
        return _describe_jaxpr(value, owner)
    if isinstance(value, tuple | list):
        return tuple(_describe(each, owner) for each in value)
    try:
        hash(value)
    except TypeError:
        return _digest(value)
    return value


def _describe_jaxpr(jaxpr: Jaxpr, owner: Callable[..., Any]) -> Any:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    made = [variable for step in jaxpr.eqns for variable in step.outvars]
    numbers = {variable: number for number, variable in enumerate([*inputs, *made])}

    def name(atom: Any) -> Any:
        return (atom.aval, _digest(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    def options(step: Any) -> Any:
        if step.primitive.name == "custom_vmap_call":  # Its rule must agree with its function.
            return _describe(step.params["call"], owner)
        if step.primitive.name not in _CUSTOM_RULES:
            return _describe(sorted(step.params.items()), owner)
        # A custom derivative is not in the trace. Those of the libraries do not change, and any
        # other is known to be the same only within the same function.
        body = step.params["call_jaxpr"]
        source = body.jaxpr.debug_info.func_src_info or ""
        stable = any(folder in source for folder in _LIBRARIES)
        return _describe(body, owner), source, None if stable else _Identity(owner)

    steps = tuple((x.primitive, tuple(map(name, x.invars)), options(x)) for x in jaxpr.eqns)
    return tuple(variable.aval for variable in inputs), steps, tuple(map(name, jaxpr.outvars))


class _Identity:
    """Holds an object, and compares by its identity."""

    def __init__(self, target: Any) -> None:
        self._target = target

    def __hash__(self) -> int:
        return id(self._target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._target is other._target


def _digest(value: Any) -> Any:
    try:
        array = np.asarray(value)
    except TypeError:  # A random key, or a tracer.
        return _Identity(value)
    if array.dtype == object:
        return _Identity(value)
    return array.shape, array.dtype.name, hashlib.blake2b(array.tobytes()).digest()
