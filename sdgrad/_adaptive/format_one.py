"""Reading a checkpoint of format 1, which an earlier policy wrote. Its rules are frozen here."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _random, _tree
from sdgrad._adaptive.record import Ledger, Report, Stages
from sdgrad._drivers.result import Status
from sdgrad._drivers.tally import Tally
from sdgrad._tree import Tree
from sdgrad.oracles import Oracle


def _unit(budget: int) -> int:
    """Its smallest batch."""
    return (1, 4, 16, 256)[np.searchsorted([4000, 20_000, 10**8], budget, "right")]


def first_gradient_size(oracle: Oracle, params: Tree, words: jax.Array, budget: int) -> jax.Array:
    """By which it told oracles apart: the median norm of three gradients at the start."""
    key, size = _random.derive(Tally.of(0).key(words), 0), _unit(budget)

    def norm(index: jax.Array) -> jax.Array:
        found = oracle.gradient(_random.derive(key, index), [params, params], [1.0, 0.0], size)
        return _tree.norm(found)

    return _tree.nonzero(jnp.median(jnp.nan_to_num(jax.lax.map(norm, jnp.arange(3)), nan=jnp.inf)))


def read(
    stored: dict[str, Any], ledger: Ledger, history: Stages
) -> tuple[Ledger, Report, jax.Array, Stages]:
    """Its accounts, its answer and status, and its history with the number of rows in use."""

    def leaves(prefix: str) -> list[np.ndarray]:
        return [x for name, x in stored.items() if name == prefix or name.startswith(prefix + "_")]

    answer = _tree.flatten(leaves("belief_answer"))
    for basis in leaves("coordinates_basis"):
        answer = _tree.matmul(jnp.asarray(basis), answer)
    if scales := leaves("coordinates_scales"):
        answer *= _tree.flatten(scales)
    history = jax.tree.unflatten(jax.tree.structure(history), map(jnp.asarray, leaves("history")))
    drawn, budget = (Tally(*map(jnp.asarray, leaves(name))) for name in ("drawn", "budget"))

    recorded, failures = jnp.asarray(stored["recorded"]), stored["failures"]
    last = int(history.batch_size[recorded] * history.length[recorded])
    worthwhile = budget.exact() - drawn.exact() >= max(32 * _unit(budget.exact()), last // 3)
    finished = bool(stored["stopped"]) or not (worthwhile or stored["plan_length"] > 0)
    status = stored["belief_status"] if finished else Status.STILL_CONVERGING
    if finished and (failures > 2 or (failures > 0 and not history.accepted.any())):
        readable = stored["run_unreadable"] < stored["run_step"] // 2
        finite = readable and _tree.is_finite(leaves("run_point"))
        status = Status.DIVERGED if finite else Status.NOT_FINITE
    # A larger budget takes a finished run further.
    final = jnp.asarray(finished and budget.exact() == ledger.budget.exact())
    report = Report.first(answer)._replace(status=jnp.int32(status), final=final)
    ledger = ledger._replace(drawn=drawn, iterations=jnp.asarray(stored["iterations"]))
    return ledger, report, recorded, history
