"""Tying a run to its checkpoints: what identifies it, and the state that it goes on from."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from sdgrad import _compat, _random, _tree
from sdgrad._drivers import checkpoint, fingerprint
from sdgrad._drivers.checkpoint import Saved
from sdgrad._drivers.runner import Run
from sdgrad._tree import Tree
from sdgrad.oracles._base import Oracle

# An oracle is tried on a few rows at the start and at these distances from it, since a penalty
# often vanishes at the start, and a robust loss differs from a plain one only far away.
_TRIAL_ROWS, _TRIAL_DISTANCES = 16, (0.0, 0.03, 1.0, 10.0)


def _trial_gradient(oracle: Oracle, point: Tree) -> Tree:
    key = _random.derive(_random.typed(jnp.zeros(2, jnp.uint32)), 0)
    return oracle.gradient(key, [point], [1.0], _TRIAL_ROWS)


@jax.jit
def _trial_answer(oracle: Oracle, params: Tree, direction: Tree, distance: float) -> Tree:
    gradient = _trial_gradient(oracle, _tree.add(params, direction, distance))
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), gradient)


def _reads_a_stream(jaxpr: Jaxpr) -> bool:
    here = any(step.primitive.name == "io_callback" for step in jaxpr.eqns)
    return here or any(map(_reads_a_stream, _compat.subjaxprs(jaxpr)))


def identify(oracle: Oracle, placed: Oracle, params: Tree) -> dict[str, Any]:
    """An oracle's settings, which do not depend on the devices. `placed` is its copy on them."""
    settings: dict[str, Any] = {
        "oracle (its data or its functions)": fingerprint.traced(
            _trial_gradient, params, data=oracle
        )
    }
    trial = (placed, params, checkpoint.pattern(params))
    # Answers show what a trace cannot: a callback's code, and a change made with an upgrade.
    if not _reads_a_stream(_trial_answer.trace(*trial, 0.0).jaxpr.jaxpr):
        first, near, *far = (_trial_answer(*trial, distance) for distance in _TRIAL_DISTANCES)
        # The start may be the optimum, where the answer alone would be all rounding.
        sketches = [x for part in ((first, near), *far) for x in checkpoint.signed_sketch(part)]
        settings["oracle (its answers)"] = sketches
    return settings


def restore(saved: Saved, run: Run, fresh: Any) -> Any:
    """The state to go on from. `fresh` is the run's start."""
    if saved.format == checkpoint.FORMAT and saved.fits(fresh):
        state = checkpoint.rebuild(saved.arrays.values(), fresh)
    else:
        state = run.migrate(fresh, saved)
    if saved.settings["budget"] < fresh.budget.exact():
        state = run.extend(state, fresh.budget)
    return state
