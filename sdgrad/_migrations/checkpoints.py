"""The record of a `minimize` or `recover` checkpoint, whatever its format.

Formats 1 and 2 held only the solver's private state. The rules by which those releases read an
answer and a status from it are frozen here.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _random, _tree
from sdgrad._drivers.checkpoint import Saved
from sdgrad._drivers.record import Record
from sdgrad._drivers.result import Status
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._tree import Tree
from sdgrad.oracles import Oracle

Stored = dict[str, np.ndarray]

# In format 2, batches were multiples of this, and a stage with its probes took 28 of them.
_BATCH_MULTIPLE, _SHORTEST_STAGE = 32, 28
# Its names for the arrays of streaming Newton, and today's.
_SURROGATE = {
    "known_point": "point",
    "known_past_curvature": "hessian_root",
    "known_past_noise": "covariance_root",
    "known_past_gradient": "gradient",
    "known_past_rows": "rows",
    "known_audit_surprise": "innovation",
    "known_audit_rows": "innovation_variance",
    "known_score": "score",
    "known_score_variance": "score_variance",
    "unit": "scale",
    "kinks": "dispersion",
}


def record(saved: Saved, rows: int) -> Record:
    """`rows` is the size of the data set, or 0 for a stream."""
    if saved.record is not None:
        return saved.record
    return _format_one(saved.arrays) if saved.format == 1 else _format_two(saved.arrays, rows)


def surrogate(saved: Saved) -> dict[str, Any] | None:
    """What Newton's method knew of the rows so far, if a checkpoint of format 2 had begun it."""
    stored = saved.arrays
    if saved.format != 2 or not stored.get("refining") or "refinement_unit" not in stored:
        return None
    found: dict[str, Any] = {
        new: stored[f"refinement_{old}"].astype(float) for old, new in _SURROGATE.items()
    }
    found["squared_weights"] = found["rows"]  # That release took the two to be the same.
    members = _leaves(stored, "refinement_known_members")
    return found | {"members": members, "active": stored["refinement_known_present"]}


def first_gradient_size(oracle: Oracle, params: Tree, words: jax.Array, budget: int) -> jax.Array:
    """By which format 1 told oracles apart: the median norm of three gradients at the start."""
    key, size = _random.derive(Tally.of(0).key(words), 0), _smallest_batch(budget)

    def norm(index: jax.Array) -> jax.Array:
        found = oracle.gradient(_random.derive(key, index), [params, params], [1.0, 0.0], size)
        return _tree.norm(found)

    return _tree.nonzero(jnp.median(jnp.nan_to_num(jax.lax.map(norm, jnp.arange(3)), nan=jnp.inf)))


def _smallest_batch(budget: int) -> int:
    """In format 1."""
    return (1, 4, 16, 256)[np.searchsorted([4000, 20_000, 10**8], budget, "right")]


def _leaves(stored: Stored, prefix: str) -> list[np.ndarray]:
    return [x for name, x in stored.items() if name == prefix or name.startswith(prefix + "_")]


def _flat(stored: Stored, prefix: str) -> np.ndarray:
    return np.asarray(_tree.flatten(_leaves(stored, prefix)))


def _count(stored: Stored, name: str) -> int:
    return int(stored[f"{name}_high"]) * BASE + int(stored[f"{name}_low"])


def _format_one(stored: Stored) -> Record:
    answer = _flat(stored, "belief_answer")
    for basis in _leaves(stored, "coordinates_basis"):
        answer = np.asarray(_tree.matmul(jnp.asarray(basis), jnp.asarray(answer)))
    if _leaves(stored, "coordinates_scales"):
        answer = answer * _flat(stored, "coordinates_scales")

    drawn, budget, last = _count(stored, "drawn"), _count(stored, "budget"), stored["recorded"]
    stage = int(stored["history_batch_size"][last] * stored["history_length"][last])
    worthwhile = budget - drawn >= max(32 * _smallest_batch(budget), stage // 3)
    finished = bool(stored["stopped"]) or not (worthwhile or stored["plan_length"] > 0)
    status, failures = int(stored["belief_status"]), stored["failures"]
    if not finished:
        status = Status.STILL_CONVERGING
    elif failures > 2 or (failures > 0 and not stored["history_accepted"].any()):
        readable = stored["run_unreadable"] < stored["run_step"] // 2
        finite = readable and _tree.is_finite(_leaves(stored, "run_point"))
        status = Status.DIVERGED if finite else Status.NOT_FINITE
    counts, unknown = (drawn, int(stored["iterations"]), int(status)), np.full_like(answer, np.nan)
    return Record(answer, unknown, *counts, finished, tuple(_leaves(stored, "history")))


def _format_two(stored: Stored, rows: int) -> Record:
    drawn = _count(stored, "ledger_drawn")
    left = _count(stored, "ledger_budget") - drawn
    if stored["refining"]:
        answer, errors, status, final = _leaves(stored, "refinement_report")
        finished = final or left < (rows if stored["refinement_was_whole"] else _BATCH_MULTIPLE)
    else:
        answer, status = stored["search_belief_point"], stored["search_status"]
        if stored["search_belief_rise"] > 0 and status > Status.TOLERANCE:
            answer = stored.get("descent_report_answer", _flat(stored, "ledger_start"))
        errors = np.full_like(answer, np.nan)
        spent = stored["search_over"] or left < _SHORTEST_STAGE * _BATCH_MULTIPLE
        finished = spent and stored["search_plan_length"] == 0
        finished &= "refinement_unit" not in stored  # Otherwise Newton's method was still to come.
    if "descent_over" in stored:
        finished &= stored["descent_over"] or left < rows
    counts = drawn, int(stored["ledger_iterations"]), int(status)
    return Record(answer, errors, *counts, bool(finished), tuple(_leaves(stored, "history")))
