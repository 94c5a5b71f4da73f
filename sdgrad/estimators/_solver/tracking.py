"""One block of a stream: admit features, fit, fold the rows into the summary, answer, evict."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sdgrad.estimators._matrix.columns import Columns
from sdgrad.estimators._solver import algebra, errors, evidence
from sdgrad.estimators._solver.evidence import Evidence
from sdgrad.estimators._solver.exchange import Exchange
from sdgrad.estimators._solver.newton import minimise, settle
from sdgrad.estimators._solver.objective import Fit, Objective
from sdgrad.estimators._solver.screening import sifted
from sdgrad.estimators._solver.search import INSIGNIFICANT, search_cost
from sdgrad.estimators._solver.summary import Summary
from sdgrad.estimators._solver.task import KEPT, Data, Frame, Solution, Task

NARROW = 128  # coefficients: so few are all tracked from the start
_COMMON = 10  # rows of a block, in which such a feature must occur
_ATTESTED = 5  # a feature in fewer rows may owe its significance to an outlier or two
_SPARE = 16  # units tracked beyond one and a half times the answer's
_MATERIAL = 0.01  # the share of a block's noise that newcomers must explain for it to be redone
_DOUBTS = 8  # rounds of discounting; the noise level that they use falls tenfold or more in each
_TRUSTED = 0.8  # a discount milder than this hardly changes the fit, so the rounds end
_UNMOVED = 0.1  # a Hessian whose rows have changed by less than this share still weighs them well
_REFOLDS = 4  # each may change the support, which seldom goes on for long
_LEVEL = 0.05  # of the test that a unit must pass to fill a place in a given size


class Track(NamedTuple):
    """What a stream has learnt from its first `rows` rows."""

    frame: Frame
    summary: Summary | None
    entered: np.ndarray  # for each of its columns, the rows that had passed when it was admitted
    evidence: Evidence
    nominees: np.ndarray  # the columns to admit with the next block
    support: np.ndarray  # of the answer
    bar: float  # the statistic of the weakest unit, if the working set is full
    rows: int
    weight: float = 0.0  # of the last block's evidence

    @classmethod
    def fresh(cls, task: Task, data: Data, support: np.ndarray) -> "Track":
        nothing = Evidence.none(data.X.shape[1], data.target.shape[1])
        return cls(Frame.of(task, data), None, np.zeros(0), nothing, support, support, 0.0, 0)


def absorb(
    track: Track, task: Task, data: Data, random: np.random.Generator
) -> tuple[Track, Solution]:
    """The track after a block of rows, and its answer."""
    objective = replace(Objective.of(task, track.frame.rows(task, data)), past=track.summary)
    weights = objective.rows.weights
    columns, coef = _working_set(track, task, data.X, objective)
    room = _room(task, task.count(track.support))
    for _ in range(task.max_rounds):
        objective, fit, own = _join(track, task, objective, columns, coef)
        # Evidence counts for more as the fit improves, but no lull may outweigh what follows it.
        weight = max(track.weight, objective.precision(fit).mean())
        reading = evidence.read(data.X, objective, fit, own, weight, random)
        total, size = track.evidence.plus(reading), task.count(columns.index)
        count = max(size, _SPARE) if task.size is None else min(room // 2, 2 * room - size)
        nominees, places = evidence.nominate(task, total, columns.index, count, track.bar)
        # Nominees wait for the next block, unless this one would be spoilt without them.
        local = evidence.Reading(places, reading.score[places], reading.variance[places])
        excess = local.statistics(task.positive) - _luck(task, objective)
        if excess.clip(0).sum() <= _MATERIAL * objective.rows.total * (track.rows > 0):
            break
        columns, coef = sifted(columns.extended(nominees), len(fit.coef), task, weights), fit.coef
        if columns.index.size == len(coef):
            break

    scatter = errors.scatter(objective, fit, objective.completed(own, fit.columns.scales))
    summary = _folded(objective, fit, own, scatter)
    columns = fit.columns
    entered = np.append(track.entered, [track.rows] * (columns.index.size - track.entered.size))
    rows = track.rows + len(weights)
    occurrences = columns.scales.latitude * (rows - entered)
    solution, exchange, point = _answer(task, track, objective, summary, occurrences)
    # The spare columns overfit, so the quadratic is taken again at the answer. If that lies far
    # off, as when these very rows picked them, the answer itself must follow.
    for _ in range(0 if objective.loss.quadratic else _REFOLDS):
        before, fit = fit, objective.at(columns, point)
        if not _has_moved(objective, before, fit):
            summary = _folded(objective, fit, own, scatter)
            break
        fit = _on_support(objective, fit)
        own = errors.hessians_of(objective, fit)
        scatter = errors.scatter(objective, fit, objective.completed(own, columns.scales))
        summary = _folded(objective, fit, own, scatter)
        solution, exchange, point = _answer(task, track, objective, summary, occurrences)
    kept, bar = _survivors(task, exchange, columns.index, rows / (rows - entered))
    if _is_narrow(data.X, objective):
        kept = np.arange(entered.size)
    track.evidence.record(total, track.rows, data.X)
    track.evidence.score[columns.index[task.intercept :]] = 0.0  # an evicted unit starts afresh
    summary = summary if kept.size == entered.size else summary.restricted(kept)
    after = summary if kept.size else None, entered[kept], track.evidence, nominees
    return Track(track.frame, *after, solution.support, bar, rows, weight), solution


def _working_set(
    track: Track, task: Task, X: Any, objective: Objective
) -> tuple[Columns, np.ndarray]:
    """The tracked columns followed by the nominees, and the coefficients of the former."""
    past, weights = track.summary, objective.rows.weights
    held, wanted = past.scales.columns if past else task.fixed[:0], track.nominees
    if _is_narrow(X, objective):  # a rare feature must still pass the test: outliers mimic it
        wanted = np.append(wanted, np.flatnonzero((X != 0).sum(axis=0) >= _COMMON))
    if task.groups is not None:  # a member that was constant so far may have woken
        wanted = task.members(task.units_of(np.append(held, wanted)))
    index = np.concatenate([held, np.setdiff1d(task.fixed, held)])
    index = np.append(index, np.setdiff1d(wanted, index))
    columns = Columns(X, weights, task.centre, index, past.scales if past else None)
    baseline = np.tile(objective.loss.baseline(objective.rows), (task.intercept, 1))
    coef = past.point if past else baseline
    return sifted(columns, len(coef), task, weights), coef


def _is_narrow(X: Any, objective: Objective) -> bool:
    return X.shape[1] * objective.outputs <= NARROW


def _room(task: Task, size: int) -> int:
    """How many units the working set keeps."""
    return (size if task.size is None else task.size) * 3 // 2 + _SPARE


def _luck(task: Task, objective: Objective) -> float:
    """The statistic of the best useless column."""
    return float(special.chdtri(objective.outputs, 1 / (task.units + 1)))


def _join(
    track: Track, task: Task, objective: Objective, columns: Columns, coef: np.ndarray
) -> tuple[Objective, Fit, np.ndarray]:
    """The fit to the block and the past, and the block's Hessians. Beyond `coef` are newcomers."""
    old, past = len(coef), objective.past
    start = objective.at(columns, np.pad(coef, ((0, columns.index.size - old), (0, 0))))
    objective, _ = objective.rescaled(start)
    if past is None:
        objective, fit = settle(objective, start)
        return objective, fit, errors.hessians_of(objective, fit)
    own, initial = errors.hessians_of(objective, start), objective
    presence = track.evidence.presence(columns.index[old:], track.rows)
    past = past.widened(columns.scales, own, presence, track.evidence.rest[columns.index[old:]])
    objective, fit = settle(replace(objective, past=past), start, own=own)
    share = 1.0
    for _ in range(_DOUBTS if presence.any() else 0):
        before, share = share, min(share, _trust(task, objective, past, fit, own, presence))
        objective = replace(objective, past=past.discounted(share))
        if share > _TRUSTED * before:
            break
        objective, fit = settle(objective, fit, own=own)
    stale = initial.loss.drift(objective.loss) > _UNMOVED
    stale = stale or _has_moved(objective, start, fit)
    return objective, fit, errors.hessians_of(objective, fit) if stale else own


def _has_moved(objective: Objective, before: Fit, after: Fit) -> bool:
    """Whether the block's Hessians at `before` will not do at `after`."""
    old, new = objective.curvature(before), objective.curvature(after)
    return bool(np.abs(new - old).sum() > _UNMOVED * old.sum())


def _on_support(objective: Objective, fit: Fit) -> Fit:
    """The optimum over the fit's non-zero coefficients."""
    position, coef = np.flatnonzero(fit.coef.any(axis=1)), np.zeros_like(fit.coef)
    if position.size == 0:
        return fit
    narrow = replace(objective, past=objective.past and objective.past.restricted(position))
    found = minimise(narrow, Fit(fit.columns.subset(position), fit.coef[position], fit.predictor))
    coef[position] = found.coef
    return Fit(fit.columns, coef, found.predictor)


def _trust(
    task: Task, objective: Objective, past: Summary, fit: Fit, own: np.ndarray, presence: np.ndarray
) -> float:
    """The weight that leaves the past no more bias than noise: it was fitted without newcomers."""
    old, precision, count = (
        len(fit.coef) - presence.size,
        objective.precision(fit),
        objective.rows.total,
    )
    effect = np.zeros_like(fit.coef)
    effect[old:] = fit.coef[old:] * np.sqrt(presence)[:, None]
    pull = algebra.times(own, effect)
    if ((effect * pull) @ precision).sum() <= _luck(task, objective):
        return 1.0
    edge = old * algebra.coupling(own, len(effect))
    shared = pull[:old] * algebra.Factor(own[:, :edge, :edge]).solve(pull[:old])
    statistic = ((effect * pull).sum(axis=0) - shared.sum(axis=0)) @ precision
    # The variance of what the past left out, relative to the noise.
    missing = max(statistic - presence.sum() * _luck(task, objective), 0.0) / count
    if missing == 0:
        return 1.0
    # How far the old columns stood in for it is known only from this block.
    bias = missing * (past.observations / count + 1) / objective.outputs
    # They may have stood in quite differently then, and the block will not agree with the past.
    gradient = fit.columns.products(objective.slope(fit))
    conflict = (gradient * algebra.Factor(own).solve(gradient)).sum(axis=0) @ precision
    conflict -= special.chdtri(gradient.size, 1 / (task.units + 1))
    bias += max(conflict, 0.0) / gradient.size * past.observations / count
    if not objective.loss.quadratic:  # Leaving it out also shrank the other coefficients
        signal = (past.point * algebra.times(past.hessians, past.point) @ precision).sum()
        bias += signal * min(missing, 1.0) ** 2 / past.point.size
    return float(1 / (1 + bias))


def _folded(objective: Objective, fit: Fit, own: np.ndarray, scatter: np.ndarray) -> Summary:
    """The summary with the block added, taken about the fit."""
    scales, past = fit.columns.scales, objective.past
    gradient = fit.columns.products(objective.slope(fit))
    if past is None:
        return Summary(scales, fit.coef, gradient, own, scatter, objective.count)
    gradient += past.gradient_at(fit.coef)
    return Summary(
        scales, fit.coef, gradient, own + past.hessians, scatter + past.scatter, objective.count
    )


def _answer(
    task: Task, track: Track, objective: Objective, summary: Summary, occurrences: np.ndarray
) -> tuple[Solution, Exchange, np.ndarray]:
    """The best significant units by the summary, the model that chose them, and its point."""
    scales, (width, outputs) = summary.scales, summary.point.shape
    coupled = algebra.coupling(summary.hessians, width)
    hessians = replace(objective, past=None).completed(summary.hessians, scales)
    gradient = summary.gradient_at(np.zeros_like(summary.point))
    precision = np.ones(outputs // coupled)
    if not objective.loss.calibrated:
        bend, noise = (np.trace(part, axis1=1, axis2=2) for part in summary[3:5])
        precision = (bend + algebra.TINY) / (noise + algebra.TINY)
    labels = task.units_of(scales.columns)
    inside = np.isin(labels, np.append(task.units_of(track.support), KEPT))
    flat = gradient.reshape(width * coupled, outputs // coupled)
    exchange = Exchange(
        flat,
        hessians.copy(),
        np.zeros_like(flat),
        inside.repeat(coupled),
        labels.repeat(coupled),
        precision,
        task.positive,
    )
    freedom = exchange.widths // coupled * (outputs - objective.coupled)
    price = special.chdtri(freedom, _LEVEL) / 2
    if task.size is None:
        size = max(exchange.size, 1)
        luck = search_cost(task.units, size) - search_cost(task.units, size - 1)
        price = (freedom * np.log(max(summary.observations, 2)) + max(luck, 0.0)) / 2
    most = width if task.size is None else task.size
    entry = price
    if task.size is None and not objective.loss.calibrated:
        entry = np.where(np.isin(exchange.labels, labels[occurrences >= _ATTESTED]), price, np.inf)
    exchange.add(most - exchange.size, entry)
    # A rival has fewer rows and many chances, so it must beat a chosen unit by more than luck.
    lucky = max(search_cost(task.units, 1) / 2, INSIGNIFICANT)
    exchange.add(width, entry + lucky)
    exchange.drop(width, price)
    exchange.drop(exchange.size - most)
    exchange.descend(lucky, detours=exchange.size <= _SPARE)

    position = np.flatnonzero(exchange.inside[::coupled])
    rows = algebra.spread(position, coupled)
    hessians, scales = algebra.restricted(hessians, rows), scales.at(position)
    bounded = objective.bounded(scales)
    coef = algebra.Factor(hessians).step(gradient[position], 0 * gradient[position], bounded)
    free = (coef != 0) | ~bounded[:, None]
    covariance = errors.covariance(hessians, algebra.restricted(summary.scatter, rows), free)
    point = np.zeros_like(summary.point)
    point[position] = coef
    return track.frame.solution(scales, coef, covariance), exchange, point


def _survivors(
    task: Task, exchange: Exchange, index: np.ndarray, youth: np.ndarray
) -> tuple[np.ndarray, float]:
    """The positions that stay in the working set, and the statistic that an outsider must beat.

    A unit is judged by the gain it would show had it been tracked all along, which protects it
    while it has few rows.
    """
    labels, room = task.units_of(index), _room(task, exchange.size)
    if exchange.labels.size < room:
        return np.arange(index.size), 0.0
    order = np.argsort(labels, kind="stable")
    youth = youth[order[labels.searchsorted(exchange.labels, sorter=order)]]
    worth = np.nan_to_num(exchange.worth())
    staying = np.argsort(np.where(exchange.present, -np.inf, -worth * youth))[:room]
    kept = np.isin(labels, np.append(exchange.labels[staying], KEPT))
    return np.flatnonzero(kept), 2 * float(worth[staying].min())
