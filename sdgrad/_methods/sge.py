"""Algorithm 2: stochastic gradient extrapolation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from sdgrad import _checks, _tree
from sdgrad._methods import common, penalized, states
from sdgrad._methods.common import Coefficient
from sdgrad._tree import Tree
from sdgrad.geometry import Geometry
from sdgrad.penalties import Penalty


class SGEState(NamedTuple):
    """The state before step t, when `params` is x_{t-1}."""

    count: jax.Array  # type: ignore[assignment]
    """t − 1."""
    center: Tree
    """x_0."""
    dual: Tree
    """∇ω(z_{t-1} − x_0)."""
    extrapolation: jax.Array
    """α_t."""
    previous_params: Tree
    """x_{t-2} if `same_batch`, else None."""
    previous_gradient: Tree
    """None if `same_batch`, else the gradient that the last step was given."""

    def lookback(self) -> list[tuple[jax.Array, Tree]]:
        if self.previous_params is None:
            return []
        return [(states.plain(self.extrapolation), self.previous_params)]


def sge(
    learning_rate: Coefficient,
    geometry: Geometry | None = None,
    *,
    same_batch: bool = False,
    extrapolation: Coefficient | None = None,
    averaging: Coefficient | None = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic gradient extrapolation (Algorithm 2 of arXiv:2307.01497)::

        G̃_t = G(x_{t-1}) + α_t·(G(x_{t-1}) − G(x_{t-2}))
        z_t = argmin ⟨G̃_t, z⟩ + η_t·V(z_{t-1}, z)
        x_t = (1 − β_t)·x_{t-1} + β_t·z_t

    `params` is x_t, both the search point and the answer.

    Args:
        learning_rate: 1/η, where η_t = η/t. A schedule gives η_t = 1/(t·schedule(t − 1)).
        geometry: V and the feasible set; Euclidean by default.
        same_batch: if true, this is Algorithm 2 exactly, and `update` must be given G̃_t by
            `sdgrad.grad`. If false, it takes ordinary gradients and extrapolates from the last
            one, which tolerates smaller steps only when they are noisy.
        extrapolation: α_t, by default (t − 1)/t.
        averaging: β_t, by default 3/(t + 2).
        penalty: h, from `sdgrad.penalties`, added to what z_t minimises. Read the answer, which
            has exact zeros, with `eval_params`.

    >>> import jax.numpy as jnp, optax, sdgrad
    >>> loss = lambda x: jnp.sum((x - 1) ** 2)
    >>> opt, params = sge(0.1, same_batch=True), jnp.zeros(2)
    >>> state = opt.init(params)
    >>> for _ in range(20):
    ...     updates, state = opt.update(sdgrad.grad(loss)(params, state=state), state, params)
    ...     params = optax.apply_updates(params, updates)
    >>> bool(loss(params) < 1e-6)
    True
    """
    _checks.rate("learning_rate", learning_rate)
    space = common.check_geometry(geometry)
    common.check_averaging(averaging)
    if extrapolation is not None and not callable(extrapolation):
        _checks.number("extrapolation", extrapolation, zero=True)

    def init(params: Tree) -> SGEState:
        common.check_start(params, space)
        return SGEState(
            count=jnp.zeros((), jnp.int32),
            center=_tree.widen(params),
            dual=_tree.zeros(params),
            extrapolation=jnp.zeros((), _tree.wide_dtype(params)),  # x_{-1} = x_0
            previous_params=_tree.widen(params) if same_batch else None,
            previous_gradient=None if same_batch else _tree.zeros(params),
        )

    def step(updates: Tree, state: SGEState, params: Tree) -> penalized.Step:
        _checks.given(params, "sge")
        t = common.step_number(state.count)
        rate = common.evaluate(learning_rate, state.count)  # 1/η
        beta = common.evaluate(averaging, state.count, 3 / (t + 2))

        extrapolated = gradient = _tree.cast_like(updates, state.dual)
        if not same_batch:
            change = _tree.subtract(gradient, state.previous_gradient)
            extrapolated = _tree.add(gradient, change, state.extrapolation)
        z, dual, subgradient = common.prox_step(space, penalty, extrapolated, rate * t, state)
        move = _tree.scale(beta, _tree.subtract(z, params))  # x_t − x_{t-1}

        # Tying the stored gradient to the dual orders their writes, which spares XLA two copies.
        gradient = jax.tree.map(lambda g, d: jnp.where(jnp.isnan(d), d, g), gradient, dual)
        count = optax.safe_increment(state.count)
        alpha = common.evaluate(extrapolation, count, t / (t + 1))  # α_{t+1}
        state = SGEState(
            count=count,
            center=state.center,
            dual=dual,
            extrapolation=_tree.like(alpha, state.extrapolation),
            previous_params=_tree.cast_like(params, dual) if same_batch else None,
            previous_gradient=None if same_batch else gradient,
        )
        x = _tree.add(move, params)
        return penalized.Step(_tree.cast_like(move, params), state, x, beta, rate, subgradient)

    return penalized.transformation(init, step, space, penalty)
