"""Hard thresholding at the end of each stage."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sdgrad import _checks, _control, _tree
from sdgrad._methods import common, states
from sdgrad._methods.restart import PerStage, RestartState, check_transformation, per_stage
from sdgrad._tree import Tree
from sdgrad.sparsity import Structure

_OVERDUE = 2**31 - 1  # Where a count of steps saturates.


class SparsifyState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    """The number of projections so far."""
    step: jax.Array
    """Steps since the last one."""
    inner: optax.OptState

    def answer(self, params: Tree) -> Tree:
        return states.answer_unless(states.plain(self.step) == 0, self.inner, params)


def hasten(state: optax.OptState, now: jax.Array) -> optax.OptState:
    """If `now`, has the next update project, even inside a wrapper that drops `end_stage`."""

    def mark(node: Any) -> Any:
        if not isinstance(node, SparsifyState):
            return node
        return node._replace(step=jnp.where(now, _OVERDUE, node.step))

    return jax.tree.map(mark, state, is_leaf=lambda node: isinstance(node, SparsifyState))


def check_structure(structure: Structure) -> None:
    _checks.instance("structure", structure, Structure, "sdgrad.sparsity.top_k(10)")


def sparsify(
    opt: optax.GradientTransformation, structure: Structure, every: PerStage | None = None
) -> optax.GradientTransformationExtraArgs:
    """Moves `params` to the sparse point nearest the answer of any transformation.

    It acts when a stage of a `restart` inside it ends, or at every step if there is none, which
    turns `optax.sgd` into iterative hard thresholding. It also acts on `update(...,
    end_stage=True)`. `sge`, `sagd` and `smd` keep their own prox-centre, which only a restart
    moves, so wrap them in one first.

    Args:
        opt: any transformation.
        structure: what sparse means, from `sdgrad.sparsity`.
        every: the steps between projections, in place of the rule above; given as in `restart`.

    >>> import jax.numpy as jnp, optax, sdgrad
    >>> opt, params = sparsify(optax.sgd(1.0), sdgrad.sparsity.top_k(1)), jnp.ones(3)
    >>> updates, _ = opt.update(jnp.array([0.5, -1.0, 2.0]), opt.init(params), params)
    >>> optax.apply_updates(params, updates).tolist()
    [0.0, 2.0, 0.0]
    """
    method = check_transformation(opt)
    check_structure(structure)
    length = per_stage("every", 1 if every is None else every, whole=True)

    def init(params: Tree) -> SparsifyState:
        _checks.floating(params)
        _checks.fits(structure.check, params)
        count, step = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)
        return SparsifyState(count, step, method.init(params))

    def update(
        updates: Tree, state: SparsifyState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, SparsifyState]:
        _checks.given(params, "sparsify")
        updates, inner = method.update(updates, state.inner, params, **extra_args)

        before, after = (states.find(each, RestartState) for each in (state.inner, inner))
        ended = [old.stage != new.stage for old, new in zip(before, after, strict=True)]
        if ended and every is None:
            due = jnp.any(jnp.stack(ended))
        else:
            due = state.step >= length(state.count) - 1
        due |= (state.step == _OVERDUE) | extra_args.get("end_stage", False)

        def project(updates: Tree) -> Tree:
            answer = states.eval_params(inner, _tree.add(params, updates))
            # x + (0 − x) is exactly zero, so zeros survive `optax.apply_updates`.
            return common.updates_to(structure.project(answer), params)

        updates = _control.when(due, project, _tree.cast_like(updates, params))
        count = jnp.where(due, optax.safe_increment(state.count), state.count)
        step = jnp.where(due, 0, optax.safe_increment(state.step))
        return updates, SparsifyState(count, step, inner)

    return optax.GradientTransformationExtraArgs(init, update)
