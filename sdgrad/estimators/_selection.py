"""How many units to keep, which support to trust, and the final fit on it."""

from dataclasses import replace

import numpy as np
from scipy import special

from sdgrad.estimators._newton import Fit, minimise
from sdgrad.estimators._pursuit import Pursuit, search_cost

_LOOKAHEAD = 64  # equal coefficients may all look insignificant until most of them are found
_PLENTY = 1e5  # with so many rows, they do not
_AFFORDABLE = 1e9  # rows times squared size, in a search that takes a second or two
_STEADYING = 0.5  # the ridge of the cautious search, relative to a column's own curvature


def _penalty(pursuit: Pursuit, size: int, columns: float) -> float:
    """The extended Bayesian information criterion's penalty, stiffer as the rows run out."""
    count, outputs = pursuit.objective.count, pursuit.objective.target.shape[1]
    penalty = columns * max(outputs - 1, 1) * np.log(max(count, 2))
    penalty += search_cost(pursuit.units, size)
    return penalty * count / max(count - columns - 1, 0.5)


def _penalty_of(pursuit: Pursuit, fit: Fit) -> float:
    objective, columns = pursuit.objective, fit.columns.penalised.sum()
    penalty = _penalty(pursuit, pursuit.size(fit), columns)
    if objective.loss.calibrated or columns == 0:
        return penalty
    # The criterion's prior expects coefficients about as large as the noise. Where they are far
    # larger, Bayes' rule widens the prior, and a barely significant one is likelier to be luck.
    predictor, curvature = fit.predictor[:, 0], objective.curvature(fit)[:, 0]
    signal = curvature @ (predictor - np.average(predictor, weights=curvature)) ** 2
    return penalty + columns * np.log(max(signal / columns / objective.dispersion(fit), 1))


def _largest_size(pursuit: Pursuit) -> int:
    """The size beyond which so few rows could not single out a support."""
    objective, units = pursuit.objective, pursuit.units
    width = pursuit.labels.size / units
    sizes = np.arange(1, min(units, int(objective.count / 2 / width)) + 1)
    largest = max(int((sizes * np.log(np.e * units / sizes) <= 1.5 * objective.count).sum()), 1)
    if objective.loss.calibrated:
        # Labels hold only so much information, and no model can explain more than all of it.
        shares = objective.weights @ objective.target
        entropy = special.entr(shares if shares.size > 1 else np.append(shares, 1 - shares)).sum()
        affordable = 1
        while affordable < largest and (
            _penalty(pursuit, affordable, affordable) < 2 * objective.count * entropy
        ):
            affordable += 1 + affordable // 16
        largest = min(largest, affordable)
    return largest


def _may_hide_more(pursuit: Pursuit, fit: Fit, size: int) -> bool:
    """Whether a search at `size` is worth trying for features that are only significant together.

    Each of many equal coefficients drowns in the others, but jointly they lift the mean squared
    score of the columns above 1, its value for noise.
    """
    objective, count = pursuit.objective, pursuit.objective.count
    # Fewer than about count / 25 features would have shown one by one.
    cost = count * max(size, count / 25) ** 2 * (1 if objective.loss.quadratic else 10)
    if objective.loss.calibrated or cost > _AFFORDABLE:
        return False
    slope = objective.loss.slope(fit.predictor, objective.target)
    scores = pursuit.design.products(objective.slope(fit))
    others = np.count_nonzero(pursuit.design.inverse_scale) - fit.columns.penalised.sum()
    by_chance = (others + 4 * np.sqrt(2 * others)) * (objective.weights @ slope[:, 0] ** 2)
    return bool(others and count * np.sum(scores**2) > by_chance)


def _prune(pursuit: Pursuit, fit: Fit) -> Fit:
    """The best fit by the criterion along backward elimination, in ever finer steps."""
    size = pursuit.size(fit)
    step, lowest = max(size // 8, 1), 1
    while True:
        best = above = current = pursuit.rescaled(fit)
        least, deviance = _penalty_of(pursuit, fit), 0.0
        while (size := pursuit.size(current)) > lowest and deviance < least:
            smaller = pursuit.shrink(current, max(size - step, lowest))
            deviance += pursuit.objective.deviance(current, smaller)
            if (criterion := deviance + _penalty_of(pursuit, smaller)) < least:
                best, above, least = smaller, current, criterion
            current = pursuit.rescaled(smaller)
        if step == 1:
            return best
        fit, lowest, step = above, max(pursuit.size(best) - step + 1, 1), max(step // 4, 1)


def choose_size(pursuit: Pursuit, fit: Fit) -> Fit:
    """The fit that minimises the criterion: overshoot, prune, then try the sizes next to it."""
    largest = _largest_size(pursuit)
    lookahead = _LOOKAHEAD if pursuit.objective.count < _PLENTY else 0
    size = min(largest, max(lookahead, 5 * pursuit.size(fit) // 4 + 4))
    patience = np.inf  # one round is enough to show that a size is too small
    best, pruned = fit, None
    while True:
        fit = pursuit.search(pursuit.rescaled(fit), size, patience)
        if pruned is None or not np.array_equal(pruned, fit.columns.index):
            best, pruned = _prune(pursuit, fit), fit.columns.index
        larger = min(2 * size, largest)
        crowded = pursuit.size(best) > 0.9 * size
        if size < largest and (crowded or _may_hide_more(pursuit, best, larger)):
            size, patience = larger, np.inf
        elif patience == np.inf:
            patience = _penalty(pursuit, size, size) / 2
        else:
            break
    fit = pursuit.refine(best)
    for _ in range(pursuit.max_rounds):
        fit = start = pursuit.search(fit, max(pursuit.size(fit), 1))
        pool, _ = pursuit.admit(fit, pursuit.size(fit))
        for direction in (1, -1):
            while 1 <= (size := pursuit.size(fit) + direction) <= largest:
                other = pursuit.exchange(pursuit.shrink(pursuit.grow(fit, pool, size), size), pool)
                dearer = _penalty_of(pursuit, other) - _penalty_of(pursuit, fit)
                if pursuit.size(other) != size or pursuit.objective.deviance(fit, other) >= -dearer:
                    break
                fit = other
        if pursuit.size(fit) == pursuit.size(start):
            return fit
    pursuit.settled = False
    return fit


def steady(pursuit: Pursuit, fit: Fit) -> Fit:
    """A more cautious support of the same size, unless `fit` beats it by more than luck would.

    With few rows and many columns, the best subset fits the noise. A search under a ridge
    penalty prefers features that help one by one, and varies far less from sample to sample.
    """
    objective, size = pursuit.objective, pursuit.size(fit)
    units = pursuit.units
    if search_cost(units, size) < max(0.1 * objective.count, 30):
        return fit
    stiffening = objective.count / max(objective.count - size, 1)
    weakest = objective.deviance(fit, pursuit.shrink(fit, size - 1))
    if weakest > 3 * search_cost(units, 1) * stiffening:
        return fit
    # Where classes separate, the fit itself has no curvature left.
    curvature = objective.curvature(pursuit.start() if objective.loss.calibrated else fit)
    settled = pursuit.settled
    pursuit.objective = replace(objective, ridge=_STEADYING * curvature.sum(axis=0).mean())
    cautious = pursuit.search(minimise(pursuit.objective, fit), size, patience=2.0)
    pursuit.objective, pursuit.settled = objective, settled
    cautious = minimise(objective, cautious)
    mine, theirs = (pursuit.labels[f.columns.index[f.columns.penalised]] for f in (fit, cautious))
    luck = search_cost(units - size, np.setdiff1d(mine, theirs).size) * stiffening
    return cautious if objective.deviance(fit, cautious) < luck else fit


def finish(pursuit: Pursuit, fit: Fit) -> Fit:
    """The optimum on the support to full precision, without a penalty if one exists so."""
    fit = pursuit.refine(fit, precisely=True)
    if pursuit.objective.ridge == 0:
        return fit
    # Where classes separate, Newton's steps never shorten.
    plain = replace(pursuit.objective, ridge=0.0)
    free = minimise(plain, fit, tolerance=1e-16, steps=15)
    further = minimise(plain, free._replace(converged=True), tolerance=np.inf, steps=1)
    moved = np.abs(further.predictor - free.predictor)[plain.weights > 0].max()
    return further if free.converged and moved < 1e-6 else fit
