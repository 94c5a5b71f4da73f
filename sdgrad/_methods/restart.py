"""Stages: running a transformation afresh every so many steps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sdgrad import _checks, _tree
from sdgrad._methods import common, states
from sdgrad._tree import Scalar, Tree

PerStage: TypeAlias = Scalar | Sequence[float] | np.ndarray | Callable[[jax.Array], Any]
LARGEST_COUNT = 2**30


class RestartState(NamedTuple):
    stage: jax.Array
    """The number of finished stages."""
    step: jax.Array
    """Steps taken in this stage. At 0, `inner` is stale and the next update replaces it."""
    batch_size: jax.Array | None
    inner: optax.OptState

    def answer(self, params: Tree) -> Tree:
        return states.answer_unless(states.plain(self.step) == 0, self.inner, params)

    def lookback(self) -> list[tuple[jax.Array, Tree]]:
        fresh = states.plain(self.step) == 0
        return [(jnp.where(fresh, 0, alpha), x) for alpha, x in states.lookbacks(self.inner)]


def stage_batch_sizes(state: optax.OptState) -> list[jax.Array]:
    return [
        size
        for node in states.find(state, RestartState)
        for size in jax.tree.leaves(node.batch_size) or stage_batch_sizes(node.inner)
    ]


def batch_size(state: optax.OptState) -> jax.Array:
    """The batch size that the current stage asks for; the largest, if there are several.

    `state` may be nested in any optax combinator.

    >>> import jax.numpy as jnp, optax
    >>> int(batch_size(restart(optax.sgd(0.1), 10, batch_size=32).init(jnp.zeros(2))))
    32
    """
    sizes = stage_batch_sizes(state)
    if not sizes:
        raise ValueError(
            "state holds no batch size; pass batch_size= to restart, multistage_sge, sge_sr or "
            "smd_sr, and restore a stored state into the structure of opt.init(params)."
        )
    return jnp.max(jnp.stack(sizes))


def per_stage(name: str, setting: PerStage, *, whole: bool) -> Callable[[jax.Array], jax.Array]:
    """A setting as a function of the stage. A sequence's last value holds from then on."""
    if not callable(setting):
        listed = isinstance(setting, Sequence) or np.ndim(setting) > 0
        values = list(setting) if listed else [setting]  # type: ignore[arg-type]
        if not values:
            raise ValueError(f"{name} is empty; pass a value, or one for each stage.")
        for value in values:
            if whole and not isinstance(value, jax.core.Tracer):
                _checks.count(name, value, most=LARGEST_COUNT)
            else:
                _checks.number(name, value)

    def lookup(stage: jax.Array) -> jax.Array:
        if callable(setting):
            value = jnp.asarray(setting(stage))
        else:
            table = jnp.asarray(values, jnp.int32 if whole else float)
            value = table[jnp.minimum(stage, len(values) - 1)]
        return jnp.clip(jnp.round(value), 1, LARGEST_COUNT).astype(jnp.int32) if whole else value

    return lookup


def check_transformation(opt: Any) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(opt, "init") and hasattr(opt, "update")):
        raise TypeError(
            f"opt must be an optax transformation, got {opt!r}; pass e.g. sdgrad.sge(0.1)."
        )
    if isinstance(opt, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(opt.init, opt.update)
    return optax.with_extra_args_support(opt)


def restart(
    opt: optax.GradientTransformation | Callable[[jax.Array], optax.GradientTransformation],
    every: PerStage,
    *,
    learning_rate: PerStage | None = None,
    batch_size: PerStage | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Runs any transformation in stages, each from a fresh state.

    A stage ends with `params` at its answer. The next opens from whatever `params` it is handed,
    so `sparsify`, or your own code, may change them in between. `update(..., end_stage=True)` ends
    a stage early; `solve` does so on its last step.

    Each setting is one value, a sequence whose last value then holds, or a schedule of the stage's
    number from 0.

    Args:
        opt: a transformation or, with `learning_rate`, a function from a rate to one.
        every: the stages' lengths.
        learning_rate: the stages' rates.
        batch_size: the stages' batch sizes, for `solve` and `sdgrad.batch_size` to read.

    >>> import jax.numpy as jnp, optax, sdgrad
    >>> opt = restart(optax.adam, every=[1, 20], learning_rate=[0.1, 0.01], batch_size=[8, 32])
    >>> params = jnp.zeros(2)
    >>> _, state = opt.update(jnp.ones(2), opt.init(params), params)
    >>> int(sdgrad.batch_size(state))
    32
    """
    length = per_stage("every", every, whole=True)
    batch = None if batch_size is None else per_stage("batch_size", batch_size, whole=True)
    rate = None if learning_rate is None else per_stage("learning_rate", learning_rate, whole=False)
    if callable(opt) != (rate is not None):
        raise TypeError(
            "opt must be a function of the rate when learning_rate is given, and a transformation "
            "otherwise; pass restart(optax.adam, every, learning_rate=...) or "
            "restart(optax.adam(0.1), every)."
        )
    if rate is None:
        check_transformation(opt)

    def method(stage: jax.Array, params: Tree) -> optax.GradientTransformationExtraArgs:
        if rate is None:
            return check_transformation(opt)
        return check_transformation(opt(rate(stage).astype(_tree.wide_dtype(params))))

    def init(params: Tree) -> RestartState:
        _checks.floating(params)
        stage, step = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)
        inner = method(stage, params).init(params)
        return RestartState(stage, step, batch(stage) if batch else None, inner)

    def update(
        updates: Tree, state: RestartState, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, RestartState]:
        _checks.given(params, "restart")
        current = method(state.stage, params)
        inner = jax.tree.map(
            lambda fresh, old: jnp.where(state.step == 0, fresh, old),
            current.init(params),
            state.inner,
        )
        updates, inner = current.update(updates, inner, params, **extra_args)

        ended = (state.step >= length(state.stage) - 1) | extra_args.get("end_stage", False)
        moved = _tree.add(params, updates)
        answer = states.eval_params(inner, moved)
        if answer is not moved:
            updates = _tree.where(ended, common.updates_to(answer, params), updates)
        stage = jnp.where(ended, optax.safe_increment(state.stage), state.stage)
        step = jnp.where(ended, 0, state.step + 1)
        return updates, RestartState(stage, step, batch(stage) if batch else None, inner)

    return optax.GradientTransformationExtraArgs(init, update)
