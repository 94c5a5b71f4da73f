"""Reading a state wherever optax's combinators have nested it.

A state takes part if its class defines the method `answer` or `lookback`; wrappers ask their inner
state in turn. Another optimizer's field of such a name does not count.
"""

import types
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from sdgrad import _tree
from sdgrad._tree import Tree

# By method, the fields of the states that have it, by which to know one that has lost its class.
_FIELDS = {
    "answer": [
        {"center", "dual", "average"},
        {"inner", "shrinkage", "point"},
        {"point", "last_mean", "pace"},
    ],
    "lookback": [{"center", "dual", "previous_params"}],
}


def _outermost(state: optax.OptState, wanted: Callable[[Any], bool]) -> list[Any]:
    return [node for node in jax.tree.leaves(state, is_leaf=wanted) if wanted(node)]


def find(state: optax.OptState, kind: type | types.UnionType) -> list[Any]:
    """The outermost states of a class."""
    return _outermost(state, lambda node: isinstance(node, kind))


def _having(state: optax.OptState, method: str) -> list[Any]:
    def is_bare(node: Any) -> bool:
        present = (k for k in node if node[k] is not None) if isinstance(node, Mapping) else ()
        return any(map(set(present).issuperset, _FIELDS[method]))

    def has(node: Any) -> bool:
        return isinstance(node, tuple) and callable(getattr(type(node), method, None))

    found = _outermost(state, lambda node: has(node) or is_bare(node))
    if any(map(is_bare, found)):
        raise TypeError(
            "state holds dicts in place of the optimizer's states; restore it into the structure "
            "of opt.init(params), as flax.serialization.from_state_dict and Orbax's target do."
        )
    return found


def plain(scalar: Any) -> jax.Array:
    """A state's scalar, out of the variable that `nnx.Optimizer` wraps it in."""
    return jax.tree.leaves(scalar)[0]


def owned(copy: Tree, params: Tree) -> list[jax.Array | None]:
    """For each leaf of `params`, its twin in a state's copy, or None if it is masked out."""

    def masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    twins = jax.tree.leaves(copy, is_leaf=masked)
    leaves = jax.tree.leaves(params)
    try:
        if len(twins) != len(leaves):  # One mask may cover a whole subtree.
            spread = jax.tree.map(
                lambda twin, part: [twin] * len(jax.tree.leaves(part)), copy, params, is_leaf=masked
            )
            twins = jax.tree.leaves(spread, is_leaf=masked)
        for twin, leaf in zip(twins, leaves, strict=True):
            if not masked(twin) and jnp.shape(twin) != jnp.shape(leaf):
                raise ValueError(f"{jnp.shape(twin)} != {jnp.shape(leaf)}")
    except ValueError as error:
        raise ValueError(
            "params does not match state; pass the pytree that the optimizer was initialised with."
        ) from error
    return [None if masked(twin) else twin for twin in twins]


def overlay(copy: Tree, params: Tree) -> Tree:
    """`params`, with the leaves that a state owns taken from its copy."""
    leaves, structure = jax.tree.flatten(params)
    pairs = zip(owned(copy, params), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [x if twin is None else _tree.like(twin, x) for twin, x in pairs]
    )


def answer_unless(fresh: jax.Array, inner: optax.OptState, params: Tree) -> Tree:
    """The inner answer, unless a wrapper has just put its own into `params`."""
    answer = eval_params(inner, params)
    return params if answer is params else _tree.where(fresh, params, answer)


def lookbacks(state: optax.OptState) -> list[tuple[jax.Array, Tree]]:
    """α_t and x_{t-2} for each SGE that wants two gradients on one batch."""
    return [pair for node in _having(state, "lookback") for pair in node.lookback()]


def recall(pairs: list[tuple[jax.Array, Tree]], params: Tree) -> Tree:
    """The earlier of the two points. Leaves that no SGE owns stay where they are."""
    for alpha, previous in pairs:
        # With α = 0 the point is stale, and a zero weight would not cancel a NaN from it.
        params = _tree.where(alpha == 0, params, overlay(previous, params))
    return params


def eval_params(state: optax.OptState, params: Tree) -> Tree:
    """The method's current answer: SAGD's x_t, SMD's average, and otherwise `params`.

    `state` may be nested in any optax combinator.

    >>> import jax.numpy as jnp, sdgrad
    >>> eval_params(sdgrad.sagd(0.1).init(jnp.ones(2)), jnp.ones(2)).tolist()
    [1.0, 1.0]
    """
    for node in _having(state, "answer"):
        params = node.answer(params)
    return params
