"""A step of `_methods.adaptive` under a constraint, a penalty h or a structure.

Under noise, a plain prox step keeps leaving the bounds and the zeros that hold at the optimum. So
the subgradients that it finds are summed, as in regularised dual averaging (Xiao, JMLR 2010). With
the forgetting factor ρ, the step sizes η and W = Σ ρ^k:

    v_t = z_{t-1} + η·(ρ·S_{t-1} − g_t)
    z_t = prox_{W·η·h}(v_t),    S_t = (v_t − z_t)/η

The extrapolated point is prox_{W·η·h}(v_t + α_t·(z_t − z_{t-1})), so every iterate is feasible. The
answer is prox_{W̄·η·h}(x̄ + η·S̄), which gives the average its exact zeros as in `_methods.penalized`.
A geometry that is known only by its mirror map takes mirror descent steps instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sdgrad import _control, _random, _tree
from sdgrad._methods import adaptive, dog, pursuit
from sdgrad._solvers.stages.space import Space, largest_atom
from sdgrad._tree import Tree

# The iterates only fluctuate once the ratio of `dog` is below this.
SETTLED = 0.75


class Dual(NamedTuple):
    subgradients: jax.Array
    """S, or with a mirror map the dual vector."""
    count: jax.Array  # type: ignore[assignment]
    """W."""


class Iterate(NamedTuple):
    x: jax.Array
    method: adaptive.State
    dual: Dual | None
    mean_dual: Dual | None
    """Averaged as the iterates are."""
    motion: jax.Array | None
    """G of the gradient mapping (z_{t-1} − z_t)/η, which leaves out what a constraint absorbs."""
    support: Tree
    scores: jax.Array | None


def init(space: Space, x: jax.Array) -> Iterate:
    zeros, state = jnp.zeros_like(x), Iterate(x, adaptive.init(x), None, None, None, None, None)
    if space.prox or space.mirror:
        dual = Dual(zeros, jnp.zeros((), x.dtype))
        state = state._replace(dual=dual, mean_dual=dual if space.prox else None, motion=zeros)
    if space.structure is not None:
        support = pursuit.support(space.structure, x, space.structure.level)
        state = state._replace(support=support, scores=zeros)
    return state


def step_sizes(rule: dog.State) -> jax.Array:
    """η. A coordinate that no row has touched gets a typical one's, since a penalty may move it."""
    typical = _tree.nonzero(rule.typical**2 * rule.window)
    squares = jnp.where(rule.squares > 0, rule.squares, typical)
    return dog.precondition(rule._replace(squares=squares), jnp.ones_like(squares))


def _feasible_scores(space: Space, scores: jax.Array) -> jax.Array:
    """Clears the scores that ask for a move from 0 past a bound."""
    if space.prox is None:
        return scores
    return jnp.where(space.prox(-scores, jnp.zeros_like(scores)) == 0, 0, scores)


def _review(space: Space, state: Iterate, gradient: jax.Array) -> Iterate:
    structure = space.structure

    def moving(squares: jax.Array) -> jax.Array:
        if state.motion is not None:
            squares = state.motion if space.pool is None else space.pool(state.motion)
        return pursuit.moving(structure, state.support)(squares) if structure else squares

    method = adaptive.review(state.method, gradient, state.x, moving, space.pool)
    if space.mirror is not None:  # No dual vector gives the average, so a rollback is to the start.
        lost = method.failures >= adaptive.ROLLBACK
        state = state._replace(dual=_tree.scale(~lost, state.dual))
    if structure is None:
        return state._replace(method=method)
    scores = _feasible_scores(space, pursuit.scores_so_far(method, state.scores, gradient))
    ranking = pursuit.ranking(structure, method, state.x, scores)
    support = pursuit.support(structure, ranking, 2 * structure.level)
    return state._replace(method=method, support=support)


def _constrained(
    space: Space, state: Iterate, gradient: jax.Array, discount: jax.Array
) -> tuple[Iterate, jax.Array, jax.Array]:
    """Also returns z_t and its extrapolation."""
    assert state.dual is not None and state.motion is not None
    method, old = state.method, state.method.z
    sizes, decay = step_sizes(method.rule), dog.forgetting(method.t)
    alpha, count = adaptive.extrapolation(method), decay * state.dual.count + 1
    if space.mirror is not None:
        z, subgradients = space.mirror(state.dual.subgradients - sizes * gradient)
        lead = space.mirror(subgradients - alpha * sizes * gradient)[0]
    else:
        assert space.prox is not None
        free = old + sizes * (decay * state.dual.subgradients - gradient)
        steps = count * method.rule.scale * sizes
        z = space.prox(free, steps)
        subgradients, lead = (free - z) / sizes, space.prox(free + alpha * (z - old), steps)
    # A step that was lost in rounding is no sign of a constraint, and the radii must grow past it.
    mapping = jnp.where(old - sizes * gradient == old, gradient, (z - old) / sizes)
    motion = dog.add_square(state.motion, decay * discount, mapping)
    return state._replace(dual=Dual(subgradients, count), motion=motion), z, lead


def step(space: Space, state: Iterate, gradient: jax.Array) -> Iterate:
    """From the gradient at `state.x`."""
    due = adaptive.is_due(state.method)
    state = _control.when(due, lambda old: _review(space, old, gradient), state)
    structure, discount, scores = space.structure, state.method.rule.discount, None
    if structure is None:
        method, gradient = adaptive.observe(state.method, gradient)
    else:
        method, scores, gradient = pursuit.observe(
            structure, state.support, state.method, state.scores, gradient
        )
    if space.pool is not None:
        method = method._replace(rule=method.rule._replace(squares=space.pool(method.rule.squares)))
    state = state._replace(method=method, scores=scores)

    if state.dual is None:
        z, lead = adaptive.descend(method, gradient)
    else:
        state, z, lead = _constrained(space, state, gradient, discount)
    if structure is None:
        method, move = adaptive.advance(method, state.x, z, lead)
    else:
        method, move = pursuit.advance(structure, state.support, method, state.x, z, lead)
    if state.mean_dual is not None:
        share = 1 / jnp.maximum(method.weight, 1)
        state = state._replace(mean_dual=_tree.mix(state.mean_dual, state.dual, share))
    return state._replace(x=state.x + move, method=method)


def _noise_floor(space: Space, method: adaptive.State, key: jax.Array) -> jax.Array:
    """The largest atom that noise alone leaves in the average, or 0 while the iterates drift.

    An iterate that fluctuates by d, in steps of size δ, has an autocorrelation time of 2·d²/δ².
    The mean of N of them therefore has the standard error 2·d²/(δ·√N).
    """
    assert space.structure is not None
    rule = method.rule
    spread = 2 * (rule.ratio / dog.COMMON_FACTOR) ** 2 * _tree.root(rule.window)
    errors = spread / _tree.root(jnp.maximum(method.weight, 1)) * rule.radius
    errors *= pursuit.noise_units(space.structure, method) * dog.units(rule, rule.squares)
    noise = errors * _random.normal(key, errors.shape, errors.dtype)
    return jnp.where(rule.ratio < SETTLED, largest_atom(space.structure, noise), 0)


def answer(space: Space, state: Iterate, key: jax.Array) -> jax.Array:
    method = state.method
    if space.prox is not None:
        assert state.mean_dual is not None
        sizes, (subgradients, count) = step_sizes(method.rule), state.mean_dual
        steps = count * method.rule.scale * sizes
        method = method._replace(average=space.prox(method.average + sizes * subgradients, steps))
    if space.structure is None:
        return method.average
    return pursuit.answer(space.structure, method, _noise_floor(space, method, key))
