"""Learning from chunks in bounded memory.

While all the rows so far fit in a buffer, they are fitted exactly. Once it overflows, that fit
starts the adaptive policy, which searches for features, and a ledger, which estimates them.

A stream is a dictionary of numbers and NumPy arrays, because it is part of an estimator's pickle.
Nothing in it is changed in place, so a chunk that fails leaves no trace.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sdgrad.estimators import _ledger, _online
from sdgrad.estimators._design import Design, spans
from sdgrad.estimators._losses import Loss, Regression
from sdgrad.estimators._threads import serial
from sdgrad.estimators._whole import Solution, Task, fit_whole

Stream = dict[str, Any]
Block = tuple[Any, np.ndarray, np.ndarray]  # X, target and weights

BUFFER_ENTRIES = 2**23
BUFFER_ROWS = 2**14
_FEWEST_ROWS = 256
_REFIT_GROWTH = 1.125  # refitting after every small chunk would take quadratic time


def _settings(task: Task) -> dict[str, Any]:
    robust = isinstance(task.loss, Regression) and task.loss.robust
    return {
        "n_nonzero": task.size or 0,
        "groups": task.labels,
        "fit_intercept": task.intercept,
        "loss": robust,
    }


def begin(task: Task, seed: int) -> Stream:
    return {
        "settings": _settings(task),
        "seed": seed,
        "waiting": [],  # blocks of rows not yet used
        "rows": 0,  # in them
        "entries": 0,  # in them
        "seen": 0,
        "fitted": 0,  # the rows behind the last exact fit
        "support": None,  # of that fit
        "online": None,  # what the policy needs, once the buffer has overflowed
    }


def _pack(block: Block) -> tuple[Any, ...]:
    X, target, weights = block
    return ((X.data, X.indices, X.indptr) if sparse.issparse(X) else X), target, weights


def _waiting(stream: Stream, features: int) -> Block:
    parts, targets, weights = zip(*stream["waiting"], strict=True)
    if any(isinstance(part, tuple) for part in parts):
        shapes = [(len(target), features) for target in targets]
        X = sparse.vstack(list(map(sparse.csr_array, parts, shapes)), format="csr")
    else:
        X = np.concatenate(parts)
    return X, np.concatenate(targets), np.concatenate(weights)


def _entries(X: Any) -> int:
    return X.nnz if sparse.issparse(X) else X.size


def _hold(stream: Stream, block: Block) -> None:
    stream["waiting"] = [*stream["waiting"], _pack(block)]
    stream["rows"] += len(block[1])
    stream["entries"] += _entries(block[0])


def _is_full(stream: Stream) -> bool:
    crowded = stream["entries"] >= BUFFER_ENTRIES and stream["rows"] >= _FEWEST_ROWS
    return crowded or stream["rows"] >= BUFFER_ROWS


def extend(
    stream: Stream, task: Task, X: Any, target: np.ndarray, weights: np.ndarray
) -> tuple[Stream, Solution | None]:
    """The stream after one more chunk, and the new solution if there is one."""
    for name, value in _settings(task).items():
        if not np.array_equal(value, stream["settings"][name]):
            raise ValueError(f"{name} changed in mid-stream; start again with a new estimator.")
    stream, solution = dict(stream), None
    X = X.tocsr() if sparse.issparse(X) else X
    random = np.random.default_rng([stream["seed"], stream["seen"]])
    # A chunk may be sorted, and larger than the buffer.
    order = random.permutation(np.flatnonzero(weights))
    if order.size == 0 and stream["seen"] == 0:
        raise ValueError("sample_weight is zero in every row.")
    capacity = min(BUFFER_ROWS, BUFFER_ENTRIES * X.shape[0] // max(_entries(X), 1))
    for span in spans(order.size, max(capacity, _FEWEST_ROWS) // 4):
        rows = np.sort(order[span])
        _hold(stream, (X[rows], target[rows], weights[rows]))
        stream["seen"] += rows.size
        online = stream["online"]
        if online is None and _is_full(stream):
            solution = _go_online(stream, task)
        elif online is not None and (
            stream["rows"] >= max(online["demand"], online["max_batch"])
            or (_is_full(stream) and stream["rows"] >= online["demand"])
        ):
            solution = _learn(stream, task, random)
    if stream["online"] is None and stream["seen"] >= _REFIT_GROWTH * stream["fitted"]:
        solution = _fit_exactly(stream, task, _waiting(stream, X.shape[1]))
    return stream, solution


def _fit_exactly(stream: Stream, task: Task, block: Block) -> Solution:
    solution = fit_whole(task, *block, stream["seed"], stream["support"])
    stream["fitted"] = stream["seen"]
    stream["support"] = np.flatnonzero(solution.coef.any(axis=1))
    return solution


def _level(task: Task, point: np.ndarray, level: int = 8) -> int:
    """The policy's bound on the size, with room to propose more units than are kept.

    Powers of two let nearby sizes share a compiled policy.
    """
    size = task.size or np.unique(task.labels[point[:-1].any(axis=1)]).size
    while level < 1.5 * size:
        level *= 2
    return min(level, int(task.labels.max()) + 1)


def _go_online(stream: Stream, task: Task) -> Solution:
    X, _, weights = block = _waiting(stream, task.labels.size)
    solution = _fit_exactly(stream, task, block)
    design = Design(X, weights / weights.sum(), centre=task.intercept)
    spread = np.divide(
        1.0, design.inverse_scale, out=np.zeros(X.shape[1]), where=design.inverse_scale > 0
    )
    intercept = solution.intercept + design.mean @ solution.coef
    point = np.vstack([solution.coef * spread[:, None], intercept])
    stream["online"] = {
        "mean": design.mean,
        "inverse_scale": design.inverse_scale,
        "mean_weight": float(weights.mean()),
        "threshold": solution.threshold,
        # A power of two, so that streams of one width share a compiled policy.
        "max_batch": max(1 << (len(weights).bit_length() - 2), 32),
        "level": _level(task, point),
        "point": point,
        "policy": {},
        "demand": 0,
        "ledger": _ledger.begin(task, point),
        "recorded": 0,  # the waiting rows that the ledger has seen
    }
    return solution


def _wake_columns(online: dict[str, Any], X: Any, seen: int) -> None:
    """Give a scale to the columns that have been constant until these rows."""
    asleep = np.flatnonzero(online["inverse_scale"] == 0)
    if asleep.size == 0:
        return
    mean, part = online["mean"][asleep], X[:, asleep].astype(float)
    if sparse.issparse(part):
        part.sum_duplicates()
        stored = np.bincount(part.indices, minlength=asleep.size)
        squares = np.bincount(part.indices, (part.data - mean[part.indices]) ** 2, asleep.size)
        squares = squares + (X.shape[0] - stored) * mean**2
    else:
        squares = ((part - mean) ** 2).sum(axis=0)
    woken = squares > X.shape[0] * (1e-15 * mean) ** 2
    online["inverse_scale"] = online["inverse_scale"].copy()
    # Rare in the past, but perhaps common from now on: take the scale between the two.
    online["inverse_scale"][asleep[woken]] = (squares[woken] / np.sqrt(seen * X.shape[0])) ** -0.5


def _tabulated(loss: Loss, threshold: float) -> Loss:
    """The loss for the policy's callbacks, in which a user's JAX function must not run."""
    if not isinstance(loss, Regression):
        return loss
    if loss.activation is None:
        return replace(loss, threshold=threshold)
    grid = np.sinh(np.linspace(-20, 20, 2**17))
    values = loss.activation(grid)
    finite = np.isfinite(values)
    grid, values = grid[finite], values[finite]
    return replace(loss, activation=lambda x: np.interp(x, grid, values), threshold=threshold)


def _learn(stream: Stream, task: Task, random: np.random.Generator) -> Solution:
    online = stream["online"] = dict(stream["online"])
    old = online["recorded"]
    order = np.concatenate([np.arange(old), old + random.permutation(stream["rows"] - old)])
    X, target, weights = (part[order] for part in _waiting(stream, task.labels.size))
    stream.update(waiting=[], rows=0, entries=0)
    _wake_columns(online, X, stream["seen"])
    loss = _tabulated(task.loss, online["threshold"])
    scales = online["mean"], online["inverse_scale"]
    rows = _online.Rows(X, target, weights / online["mean_weight"], loss, *scales, task.intercept)
    if isinstance(loss, Regression) and loss.robust:
        predictor = rows.predictor(online["ledger"]["point"])
        rows.loss = loss = loss.rescaled(predictor, target, weights / weights.sum(), 1.0)
        online["threshold"] = loss.threshold

    fresh = replace(rows, X=X[old:], target=target[old:], weights=rows.weights[old:])
    with serial():
        ledger = _ledger.record(online["ledger"], task, fresh, online["point"], online["level"])
    progress = _online.learn(
        task,
        rows,
        online["point"],
        online["policy"],
        level=online["level"],
        max_batch=online["max_batch"],
        seed=stream["seed"],
    )
    if progress.state and rows.used < len(target):
        _hold(stream, tuple(part[rows.used :].copy() for part in (X, target, weights)))
    online.update(point=progress.point, policy=progress.state, demand=progress.demand)
    level = _level(task, ledger["point"], online["level"])
    online.update(ledger=ledger, recorded=stream["rows"], level=level)
    point = ledger["point"]
    if task.size is not None:  # without a summary, that is the policy's larger answer
        norms = np.bincount(task.labels, (point[:-1] ** 2).sum(axis=1))
        point = (
            point * np.append(np.isin(task.labels, np.argsort(-norms)[: task.size]), True)[:, None]
        )
    coef, intercept = _online.to_user(point, *scales)
    return Solution(coef, intercept, 1, not progress.failed, online["threshold"])
