"""Newton's method for a stream, on the few features that have been proposed.

Gradient steps find features but estimate correlated ones slowly. So each block of rows also
leaves a quadratic summary of its loss on the tracked features, and the answer minimises their sum.
Features join when an epoch opens; a summary of the earlier epochs does not cover them.

Summaries and ledgers are dictionaries of NumPy data, because they are pickled.
"""

from typing import Any

import numpy as np
from scipy import sparse

from sdgrad.estimators._design import TILE, spans
from sdgrad.estimators._exchange import Exchange
from sdgrad.estimators._newton import dispersion, invert
from sdgrad.estimators._online import Rows
from sdgrad.estimators._whole import PRIOR_SPREAD, Task

Summary = dict[str, Any]  # the quadratic θᵀ·hessian·θ/2 − moment·θ on rows `index` of a point
Ledger = dict[str, Any]

_EPOCH = 0.2  # its share of the rows so far
_MEMORY = 0.94  # per epoch: early summaries were taken far from the optimum
_SCALE_MEMORY = 0.8  # per epoch, of the common scale of logistic coefficients
_CHANCE = 4.0  # variances by which the past and an epoch may differ without alarm
_LARGEST = 2048  # coefficients; beyond that the policy's own answer is used


def _empty(index: np.ndarray, outputs: int) -> Summary:
    size = index.size * outputs
    return {"index": index, "hessian": np.zeros((size, size)), "moment": np.zeros(size), "rows": 0}


def _tracked(task: Task, point: np.ndarray) -> np.ndarray:
    """The rows of a point that hold its non-zero units, and the intercept."""
    used = point[:-1].any(axis=1)
    return np.flatnonzero(np.append(np.isin(task.labels, task.labels[used]), task.intercept))


def begin(task: Task, point: np.ndarray) -> Ledger:
    """A ledger that knows nothing but a good point."""
    outputs = point.shape[1]
    index = _tracked(task, point)
    epoch = _empty(index, outputs) if 0 < index.size * outputs <= _LARGEST else None
    pull = np.zeros_like(point[:-1])
    return {"point": point, "past": None, "epoch": epoch, "pull": pull}


def _summarised(epoch: Summary, rows: Rows, point: np.ndarray) -> tuple[Summary, np.ndarray]:
    """`epoch` plus the rows' loss about `point`, and its gradient in every feature.

    Both are divided by the noise level, so that rows count for less while the fit is poor.
    """
    index, outputs = epoch["index"], point.shape[1]
    features = index[index < rows.mean.size]
    predictor = rows.predictor(point)
    weights = rows.weights[:, None]
    slope = weights * rows.loss.slope(predictor, rows.target)
    curvature = weights * rows.loss.curvature(predictor, rows.target)
    probability = rows.loss.mean(predictor)
    hessian = np.zeros((index.size, outputs, index.size, outputs))
    gradient = np.zeros((index.size, outputs))
    for span in spans(len(predictor), TILE // index.size):
        raw = rows.X[span][:, features]
        block = np.ones((raw.shape[0], index.size))
        block[:, : features.size] = raw.toarray() if sparse.issparse(raw) else raw
        block[:, : features.size] -= rows.mean[features]
        block[:, : features.size] *= rows.inverse_scale[features]
        gradient += block.T @ slope[span]
        for one, other in zip(*np.triu_indices(outputs), strict=True):
            coupling = -weights[span, 0] * probability[span, one] * probability[span, other]
            part = (block.T * (curvature[span, one] if one == other else coupling)) @ block
            hessian[:, one, :, other] += part
            if one != other:
                hessian[:, other, :, one] += part
    noise = dispersion(rows.loss, predictor, rows.target, rows.weights / rows.weights.sum())
    flat = hessian.reshape(gradient.size, gradient.size) / noise
    summary = {
        "index": index,
        "hessian": epoch["hessian"] + flat,
        "moment": epoch["moment"] + flat @ point[index].ravel() - gradient.ravel() / noise,
        "rows": epoch["rows"] + len(predictor),
    }
    return summary, rows.products(slope) / noise


def _merged(past: Summary | None, epoch: Summary, outputs: int) -> Summary:
    """One summary of all the rows.

    In the past, the older features stood in for the newer as far as they resemble them.
    """
    if past is None:
        return epoch
    old = np.repeat(np.isin(epoch["index"], past["index"]), outputs)
    hessian = epoch["hessian"]
    seen_as = np.eye(old.size)[old]
    seen_as[:, ~old] = invert(hessian[np.ix_(old, old)][None])[0] @ hessian[np.ix_(old, ~old)]
    return {
        "index": epoch["index"],
        "hessian": hessian + _MEMORY * seen_as.T @ past["hessian"] @ seen_as,
        "moment": epoch["moment"] + _MEMORY * seen_as.T @ past["moment"],
        "rows": epoch["rows"] + past["rows"],
    }


def _eliminate(
    task: Task, summary: Summary, outputs: int, most: int, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the best `most` units worth over `least`, and which ones are kept."""
    hessian, moment = summary["hessian"], summary["moment"]
    if task.loss.calibrated:
        hessian = hessian + np.eye(moment.size) / PRIOR_SPREAD**2
    labels = np.repeat(np.append(task.labels, -1)[summary["index"]], outputs)
    # A column that has not varied yet has no curvature to invert.
    live = np.diag(hessian) > 0
    hessian, moment, labels = hessian[np.ix_(live, live)], moment[live], labels[live]
    mode = invert(hessian[None])[0] @ moment
    model = Exchange(
        np.zeros((mode.size, 1)),
        hessian[None].copy(),
        mode[:, None],
        np.ones_like(mode, bool),
        labels,
    )
    model.drop(max(model.size - most, 0))
    while model.size > 1:
        active = model.active()
        widths = np.array([model.members(unit).size for unit in active])
        worth = model.worth()[active] / widths
        if worth.min() > least:
            break
        model.toggle(active[worth.argmin()])
    inside = model.inside
    kept, coef = np.zeros_like(live), np.zeros(live.size)
    kept[live] = inside
    coef[kept] = invert(hessian[np.ix_(inside, inside)][None])[0] @ moment[inside]
    return coef.reshape(-1, outputs), np.asarray(kept.reshape(-1, outputs).any(axis=1))


def _loosened(past: Summary, epoch: Summary, point: np.ndarray) -> Summary:
    """A logistic `past` that says less about the coefficients' common scale.

    Summaries taken while features were missing shrink all coefficients alike. So that one
    direction is forgotten faster, and at once as far as the fresh rows contradict it.
    """
    rays = [point[summary["index"]].ravel() for summary in (past, epoch)]
    bends = [summary["hessian"] @ ray for summary, ray in zip((past, epoch), rays, strict=True)]
    old, new = (ray @ bend for ray, bend in zip(rays, bends, strict=True))
    if min(old, new) <= 0:
        return past
    scale = past["moment"] @ rays[0] / old
    gap = scale - epoch["moment"] @ rays[1] / new
    lost = 1 - _SCALE_MEMORY / (1 + old * max(gap**2 - _CHANCE * (1 / old + 1 / new), 0.0))
    hessian = past["hessian"] - lost * np.outer(bends[0], bends[0]) / old
    return {**past, "hessian": hessian, "moment": past["moment"] - lost * scale * bends[0]}


def _is_beaten(rows: Rows, point: np.ndarray, rival: np.ndarray) -> bool:
    """Whether `rival` is clearly the better on rows that neither has seen."""
    with np.errstate(all="ignore"):
        losses = rows.loss.change(rows.predictor(rival), rows.predictor(point), rows.target)
        losses *= rows.weights
        return not losses.sum() <= 4 * np.linalg.norm(losses - losses.mean())


def record(ledger: Ledger, task: Task, rows: Rows, proposal: np.ndarray, level: int) -> Ledger:
    """The ledger after fresh `rows`, given the policy's answer from before them."""
    if ledger["epoch"] is None or _is_beaten(rows, ledger["point"], proposal):
        ledger = begin(task, proposal)
    if ledger["epoch"] is None:
        return ledger
    point, past, outputs = ledger["point"], ledger["past"], proposal.shape[1]
    epoch, gradient = _summarised(ledger["epoch"], rows, point)
    pull = ledger["pull"] + gradient
    if epoch["rows"] < 4 * epoch["index"].size:
        return {**ledger, "epoch": epoch, "pull": pull}

    if past is not None and task.loss.calibrated:
        past = _loosened(past, epoch, point)
    whole = _merged(past, epoch, outputs)
    # Features were proposed on other rows, so the criterion charges only for the tracked ones.
    # Even a given size is not filled with noise: a newcomer's few rows would make it large.
    price = np.log(whole["index"].size)
    if task.size is None:
        price += max(outputs - 1, 1) * np.log(whole["rows"]) / 2
    least = price / outputs
    point = np.zeros_like(point)
    point[whole["index"]] = _eliminate(task, whole, outputs, task.size or level, least)[0]
    if epoch["rows"] < _EPOCH * whole["rows"]:
        return {**ledger, "point": point, "epoch": epoch, "pull": pull}

    kept = _eliminate(task, whole, outputs, 2 * level, 1e-4)[1] | point[whole["index"]].any(axis=1)
    flat = np.repeat(kept, outputs)
    past = {
        "index": whole["index"][kept],
        "hessian": whole["hessian"][np.ix_(flat, flat)],
        "moment": whole["moment"][flat],
        "rows": whole["rows"],
    }
    # The policy misses a weak feature beside a stand-in, so add those that pull the hardest.
    pull[whole["index"][whole["index"] < len(pull)]] = 0.0
    strength = np.append((pull**2).sum(axis=1), 0.0)
    pulling = np.zeros_like(proposal)
    hardest = np.argsort(-strength)[: max(level // 2, 8)]
    pulling[hardest, 0] = strength[hardest]
    index = np.union1d(past["index"], _tracked(task, np.abs(proposal) + pulling))
    if index.size * outputs > _LARGEST:
        index = past["index"]
    epoch = _empty(index, outputs)
    return {"point": point, "past": past, "epoch": epoch, "pull": 0.8 * pull}
