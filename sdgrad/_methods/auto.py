"""`auto_sge`: the method of `adaptive`, or of `pursuit`, as an optax transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from sdgrad import _checks, _control, _tree
from sdgrad._methods import adaptive, auto_state, common, pursuit
from sdgrad._methods.auto_state import AutoSGEState, Working
from sdgrad._methods.sparsify import check_structure
from sdgrad._tree import Tree
from sdgrad.geometry import euclidean
from sdgrad.sparsity import Structure


def _support(structure: Structure, working: Working) -> Tree:
    return pursuit.support(structure, working.ranking, 2 * structure.level)


def _review(structure: Structure | None, working: Working, gradient: Tree, x: Tree) -> Working:
    if structure is None:
        return working._replace(method=adaptive.review(working.method, gradient, x))
    moving = pursuit.moving(structure, _support(structure, working))
    method = adaptive.review(working.method, gradient, x, moving)
    scores = pursuit.scores_so_far(method, working.scores, gradient)
    return Working(method, pursuit.ranking(structure, method, x, scores), working.scores)


def _step(
    structure: Structure | None, working: Working, gradient: Tree, x: Tree
) -> tuple[Working, Tree, Tree]:
    """Also returns the move and the answer."""
    if structure is None:
        method, gradient = adaptive.observe(working.method, gradient)
        method, move = adaptive.advance(method, x, *adaptive.descend(method, gradient))
        return working._replace(method=method), move, method.average
    support = _support(structure, working)
    method, scores, inside = pursuit.observe(
        structure, support, working.method, working.scores, gradient
    )
    method, move = pursuit.advance(structure, support, method, x, *adaptive.descend(method, inside))
    return Working(method, working.ranking, scores), move, pursuit.answer(structure, method)


def auto_sge(structure: Structure | None = None) -> optax.GradientTransformationExtraArgs:
    """SGE with no learning rate, for your own loop on a convex loss.

    It takes ordinary gradients of a fixed batch size, and needs no horizon. Each coordinate's step
    is the distance travelled over the root of its summed squared gradients, as in DoG
    (arXiv:2302.12022) and AdaGrad. **Read the answer with `eval_params`**: it is an average, and
    `params` stays noisy. A stray gradient that is not finite is skipped, but the answer is NaN
    while they persist. `update` accepts `value=`, and needs none.

    Where you can, prefer `minimize` or `recover`. They check their answer, and on small or sparse
    problems they undo the correlation between features, which slows this as it does Adam.

    Args:
        structure: from `sdgrad.sparsity`. Steps then move at most twice its level of atoms, and the
            answer is sparse.

    >>> import jax, jax.numpy as jnp, optax, sdgrad
    >>> loss = lambda x: jnp.sum((x - jnp.array([300.0, 0.0, -200.0])) ** 2)
    >>> opt, params = auto_sge(), jnp.zeros(3)
    >>> state, update = opt.init(params), jax.jit(opt.update)
    >>> for _ in range(200):
    ...     updates, state = update(jax.grad(loss)(params), state, params)
    ...     params = optax.apply_updates(params, updates)
    >>> sdgrad.eval_params(state, params).round().tolist()
    [300.0, 0.0, -200.0]
    """
    if structure is not None:
        check_structure(structure)

    def init(params: Tree) -> AutoSGEState:
        common.check_start(params, structure.geometry if structure else euclidean())
        if structure is not None:
            _checks.fits(structure.check, params)
        return auto_state.init(params)

    @jax.jit  # Called eagerly, its many small operations would each be dispatched.
    def advance(updates: Tree, state: AutoSGEState, params: Tree) -> tuple[Tree, AutoSGEState]:
        gradient, x = (_tree.cast_like(tree, state.average) for tree in (updates, params))

        working = _control.when(
            auto_state.is_old(state),
            lambda old: auto_state.migrated(old, state.pace, x),
            auto_state.unpack(state),
        )
        working = _control.when(
            adaptive.is_due(working.method),
            lambda old: _review(structure, old, gradient, x),
            working,
        )
        working, move, answer = _step(structure, working, gradient, x)
        answer = _tree.scale(
            jnp.where(working.method.failures < adaptive.FAILED, 1, jnp.nan), answer
        )
        return _tree.cast_like(move, params), auto_state.pack(working, state._replace(point=answer))

    def update(
        updates: Tree, state: AutoSGEState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, AutoSGEState]:
        _checks.given(params, "auto_sge")
        return advance(updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)
