"""Taking a step of any optax optimizer, whatever it needs beyond a gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from sdgrad import _tree
from sdgrad._methods import states
from sdgrad._methods.restart import RestartState
from sdgrad._methods.sparsify import SparsifyState, hasten
from sdgrad._tree import Tree

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs
Loss: TypeAlias = Callable[[Tree], jax.Array]


class Lookahead(NamedTuple):
    """The state of `optax.lookahead` with its slow weights, so that `params` are the fast ones."""

    slow: Tree
    inner: optax.OptState

    def answer(self, params: Tree) -> Tree:
        return self.slow


def _is_lookahead(opt: Optimizer, params: Tree) -> bool:
    try:
        state = jax.eval_shape(opt.init, optax.LookaheadParams.init_synced(params))
    except Exception:  # Only lookahead need take such a pair, and `init` reports any other fault.
        return False
    found = states.find(state, optax.LookaheadState)
    if found and states.find(state, RestartState | SparsifyState):
        raise ValueError(
            "opt has optax.lookahead beside sdgrad's stages, whose answer its slow weights would "
            "blend; use one or the other."
        )
    return bool(found)


def init(opt: Optimizer, params: Tree) -> optax.OptState:
    if _is_lookahead(opt, params):
        return Lookahead(params, opt.init(optax.LookaheadParams.init_synced(params)))
    return opt.init(params)


def _apply(opt: Optimizer, gradient: Tree, state: Any, params: Tree, **extra: Any) -> Any:
    if not isinstance(state, Lookahead):
        return opt.update(gradient, state, params, **extra)
    pair = optax.LookaheadParams(params, state.slow)
    updates, inner = opt.update(gradient, state.inner, pair, **extra)
    return updates.fast, Lookahead(optax.apply_updates(state.slow, updates.slow), inner)


def _with_loss(loss: Loss, gradient: Tree, params: Tree) -> dict[str, Any]:
    def value_fn(params: Tree, end_stage: Any = None) -> jax.Array:
        return loss(params)  # A line search refuses any argument that this does not take.

    return {"value": loss(params), "grad": _tree.conjugate(gradient), "value_fn": value_fn}


def made_up_loss(params: Tree) -> jax.Array:
    return _tree.dot(params, params)


def update(
    opt: Optimizer, gradient: Tree, state: optax.OptState, params: Tree, loss: Loss, **extra: Any
) -> tuple[Tree, optax.OptState]:
    """`opt.update`, given the batch's `loss` too if it needs `value`, `grad` or `value_fn`."""
    try:
        return _apply(opt, gradient, state, params, **extra)
    except (TypeError, ValueError):  # An optimizer shows what it needs only by failing without it.
        made_up = extra | _with_loss(made_up_loss, gradient, params)
    try:
        jax.eval_shape(lambda: _apply(opt, gradient, state, params, **made_up))
    except (TypeError, ValueError) as error:
        error.add_note("solve gives opt the arguments value, grad and value_fn, and no others.")
        raise
    return _apply(opt, gradient, state, params, **extra | _with_loss(loss, gradient, params))


def _accumulated(state: optax.OptState) -> list[jax.Array]:
    """The gradients that each `optax.MultiSteps` around a `sparsify` is holding back."""
    return [
        count
        for node in states.find(state, optax.MultiStepsState)
        if states.find(node.inner_opt_state, SparsifyState)
        for count in (node.mini_step, *_accumulated(node.inner_opt_state))
    ]


def step(
    opt: Optimizer,
    gradient: Tree,
    state: optax.OptState,
    params: Tree,
    loss: Loss,
    last: jax.Array,
) -> tuple[Tree, optax.OptState]:
    """The next parameters and state. The `last` step ends the stage, for a sparse answer."""

    def take(gradient: Tree, params: Tree, state: optax.OptState) -> tuple[Tree, optax.OptState]:
        updates, state = update(opt, gradient, state, params, loss, end_stage=last)
        return optax.apply_updates(params, updates), state

    state = hasten(state, last)
    if not _accumulated(state):
        return take(gradient, params, state)

    # A stage can end only when the gradients are let through, so zeros fill up the last group.
    def fill(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        params, state = take(*carry[:3])
        before, after = (jnp.stack(_accumulated(each)) for each in (carry[2], state))
        again = last & jnp.any(after > 0) & jnp.any(after != before)
        return optax.tree.zeros_like(gradient), params, state, again

    start = (gradient, params, state, jnp.ones((), bool))
    return jax.lax.while_loop(lambda carry: carry[3], fill, start)[1:3]
