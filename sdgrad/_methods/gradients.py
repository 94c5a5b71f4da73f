"""Gradients that carry SGE's extrapolation."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from sdgrad import _tree
from sdgrad._methods import states
from sdgrad._tree import Tree


def extrapolate(gradient: Tree, earlier: Tree, lookbacks: list[tuple[jax.Array, Tree]]) -> Tree:
    """G + α·(G − G_earlier) on the leaves that an SGE owns, each with its owner's α."""
    leaves, structure = jax.tree.flatten(gradient)
    changes = jax.tree.leaves(_tree.subtract(gradient, earlier))
    for alpha, previous in lookbacks:
        for index, twin in enumerate(states.owned(previous, gradient)):
            if twin is not None:
                leaves[index] = _tree.add(leaves[index], changes[index], alpha)
    return jax.tree.unflatten(structure, leaves)


def value_and_grad(loss: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    """Like `jax.value_and_grad`, but the returned function also takes `state=`.

    For `sge(same_batch=True)` the gradient is G(x_{t-1}) + α_t·(G(x_{t-1}) − G(x_{t-2})), both on
    the batch given. For any other optimizer, and for leaves that SGE does not own, it is the plain
    one. The value and auxiliary data are those at `params`.

    Args:
        loss, has_aux: as in `jax.value_and_grad`.

    >>> import jax.numpy as jnp, sdgrad
    >>> state = sdgrad.sge(0.1, same_batch=True).init(jnp.array(3.0))
    >>> [float(x) for x in value_and_grad(jnp.square)(jnp.array(3.0), state=state)]
    [9.0, 6.0]
    """
    differentiate = jax.value_and_grad(loss, has_aux=has_aux)

    def evaluate(params: Tree, *args: Any, state: optax.OptState, **kwargs: Any) -> Any:
        value, gradient = differentiate(params, *args, **kwargs)
        lookbacks = states.lookbacks(state)
        if not lookbacks:
            return value, gradient
        earlier = differentiate(states.recall(lookbacks, params), *args, **kwargs)[1]
        return value, extrapolate(gradient, earlier, lookbacks)

    return evaluate


def grad(loss: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    """Like `jax.grad`, but the returned function also takes `state=`. See `value_and_grad`.

    Args:
        loss, has_aux: as in `jax.grad`.

    >>> import jax.numpy as jnp, sdgrad
    >>> params = jnp.array([1.0, 2.0])
    >>> state = sdgrad.sge(0.1, same_batch=True).init(params)
    >>> grad(lambda x: jnp.sum(x**2))(params, state=state).tolist()
    [2.0, 4.0]
    """
    both = value_and_grad(loss, has_aux)

    def evaluate(params: Tree, *args: Any, state: optax.OptState, **kwargs: Any) -> Any:
        value, gradient = both(params, *args, state=state, **kwargs)
        return (gradient, value[1]) if has_aux else gradient

    return evaluate
