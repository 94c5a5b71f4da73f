"""Choosing, in one pass over X, the columns worth a closer look."""

import numpy as np

from sdgrad.estimators._design import Design, stored_bytes
from sdgrad.estimators._exchange import rounded
from sdgrad.estimators._newton import Fit, Objective

_CHEAP = 3e8  # multiplications that take no noticeable time


def _sample(design: Design, size: int, random: np.random.Generator) -> np.ndarray | None:
    """Rows on which to compare every column with a support of `size`: all, some or none."""
    height, width = design.X.shape
    if design.entries * size <= _CHEAP and max(height, width) * size <= 2**21:
        return np.arange(height)
    count = min(64 * (size // 32 + 3), height)
    space = stored_bytes(design.X)
    copied = max(space * count // height, 8 * width * size)
    if design.sparse or count * size > 64 * height or copied > max(space // 12, 2**27):
        return None
    return design.sample(count, random)


def _basis(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns' span."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-12 * values.max(initial=0.0)
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def _diverse(columns: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """Greedy picks among sampled columns, each discounting those that it resembles.

    Otherwise the neighbours of a few strong features crowd out everything else.
    """
    norms = np.linalg.norm(columns, axis=0)
    units = np.ascontiguousarray((columns / np.where(norms > 0, norms, 1.0)).T, dtype=np.float32)
    chance = 4 / np.sqrt(columns.shape[0])
    scores, taken = scores.copy(), np.zeros(len(scores), dtype=bool)
    for _ in range(min(count, len(scores))):
        pick = rounded(np.where(taken, -1.0, (scores**2).sum(axis=1))).argmax()
        taken[pick] = True
        likeness = units @ units[pick]
        near = np.flatnonzero(np.abs(likeness) > chance)
        scores[near] -= likeness[near, None] * scores[pick]
    return taken


def _best(scores: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` largest scores that are not negative, ties to the first."""
    scores = rounded(scores)
    cut = np.partition(scores, -count)[-count] if count < scores.size else 0.0
    above = np.flatnonzero(scores >= max(cut, 0.0))
    return above[np.argsort(-scores[above], kind="stable")[:count]]


def candidates(
    design: Design,
    objective: Objective,
    fit: Fit,
    labels: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """The `count` units off the support that promise the most.

    A column that resembles the support has a small gradient however much it would gain, so most
    are ranked by partial correlation. That may rest on a sample of rows, which misjudges rare
    features, so the rest are ranked by their gradient alone.
    """
    support = fit.columns.index[fit.columns.penalised]
    closed = np.bincount(labels, design.inverse_scale > 0) == 0
    closed[labels[support]] = True
    if count >= closed.size - closed.sum():
        return np.flatnonzero(~closed)
    # A large group collects more by chance alone.
    root_sizes = np.sqrt(np.bincount(labels))

    def ranked(scores: np.ndarray, count: int) -> np.ndarray:
        totals = np.bincount(labels, np.einsum("ij,ij->i", scores, scores)) / root_sizes
        return _best(np.where(closed, -1.0, totals), count)

    curvature = objective.curvature(fit)
    scores = design.products(objective.slope(fit)) / np.sqrt(curvature.sum(axis=0))
    weights = curvature.mean(axis=1)
    rows = _sample(design, fit.columns.index.size + 1, random)
    if rows is None and (objective.loss.quadratic or not design.sparse or support.size == 0):
        return ranked(scores, count)
    if rows is None:
        variance = design.squares(weights)
    else:
        subset = None if rows.size == weights.size else rows
        weights = weights[rows] * weights.size / rows.size
        root = np.sqrt(weights)[:, None]
        basis = _basis(root * fit.columns.take(rows))
        variance = design.squares(weights, subset)
        if basis.size:
            explained = design.products(root * basis, subset)
            unexplained = variance - np.einsum("ij,ij->i", explained, explained)
            variance = np.maximum(unexplained, 1e-6 * variance)
    spread = np.sqrt(np.maximum(variance, 0.0) + objective.ridge)[:, None]
    partial = np.divide(scores, spread, out=np.zeros_like(scores), where=spread > 0)
    most = count - count // 3
    if rows is None or subset is None or closed.size < labels.size:
        chosen = ranked(partial, most)
    else:
        units = ranked(partial, min(16 * most, 2**22 // rows.size + most))
        shortlist = np.argsort(labels)[units]
        sampled = root * design.standardised(rows, shortlist)
        chosen = units[_diverse(sampled - basis @ (basis.T @ sampled), partial[shortlist], most)]
    closed[chosen] = True
    return np.concatenate([chosen, ranked(scores, count - most)])
