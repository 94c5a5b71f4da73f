"""An approximation M of the Hessian that is cheap to invert, for the first-order solvers.

For a loss of X·V, each column of V and its intercept get the block

    M = C + total·mean·meanᵀ,

which undoes the units and the means of X's columns. C is their weighted variances or, once that has
become worth its cost, their whole covariance. M is inverted by the Sherman–Morrison formula.

Any other loss gets a diagonal M from Hessian products with random signs s,

    M ← M·mean|M^(−½)·H·M^(−½)·s|,

which is exact for a table lookup (Bradley and Murray, "Matrix-free approximate equilibration",
2011). The update is shrunk towards a constant by the share of its spread that is only noise.
"""

from typing import NamedTuple

import numpy as np

from sdgrad._solvers.backend import Array, Backend
from sdgrad._solvers.full_batch import moments
from sdgrad._solvers.full_batch.problem import Problem

# A column's variance counts as at least this many eps of its mean square. Below that, rounding
# would move a constant column's coefficient against the intercept.
_LEAST_VARIANCE = 10
# A coordinate keeps this part of its last curvature, since its rows may have saturated for a while.
_INERTIA = 1e-2
# Two probes tell whether the curvatures differ. If they do, later passes take this many.
_PROBES = 8
# Curvatures whose logarithms vary less than this are not worth another pass.
_BALANCED = 0.5
# Each pass at least halves the logarithm of the imbalance, so these cover columns 10⁸ apart.
_MOST_PASSES = 5
# Whole blocks are kept for up to this many columns, and entries in all (128 MB).
_MOST_COLUMNS, _MOST_ENTRIES = 2048, 2**25
# Reading a number from memory takes about as long as this many operations in a matrix product.
_READ_COST = 64


class Preconditioner(NamedTuple):
    diagonal: Array
    """C's diagonal, for every parameter."""
    moments: moments.Moments | None
    inverses: Array | None
    """The inverse correlation matrices, where the loss allows them."""
    correlated: Array
    """Whether `inverses` have been measured."""
    pulls: Array | None
    """C⁻¹·mean."""

    def _inverse_scatter(self, backend: Backend, values: Array) -> Array:
        assert self.moments is not None
        xp, diagonal = backend.xp, _gather(backend, self.diagonal, self.moments.index, 1)
        if self.inverses is None:
            return values / diagonal
        roots, inverses = xp.sqrt(diagonal), self.inverses

        def decorrelate(scaled: Array) -> Array:
            turned = inverses @ scaled[:, :-1, None].astype(inverses.dtype)
            return xp.concatenate([turned[..., 0], scaled[:, -1:]], axis=1)

        return backend.when(self.correlated, decorrelate, values / roots) / roots

    def solve(self, backend: Backend, gradient: Array) -> Array:
        """M⁻¹·gradient."""
        if self.moments is None or self.pulls is None:
            return gradient / self.diagonal
        xp, (index, means, _, totals, other, invariant) = backend.xp, self.moments
        values = _gather(backend, gradient, index, 0)
        # A softmax has no curvature along a shift of all the classes, except for its ridge.
        shift = invariant * values.mean(0)
        found = self._inverse_scatter(backend, values - shift)
        shares = means * self.pulls
        along = (means * found).sum(1) / (1 + totals * shares.sum(1))
        found = found - (totals * along)[:, None] * self.pulls
        # That difference cancels at the intercept, which mean·found = along gives exactly.
        pivots = _pivots(backend, shares)
        rest = (along - (~pivots * means * found).sum(1))[:, None]
        found = xp.where(pivots, rest / xp.where(pivots, means, 1), found)
        ridge = _gather(backend, other, index, 1).mean(0)
        found = found - invariant * found.mean(0) + shift / ridge
        return _scatter(backend, gradient / self.diagonal, index, found)

    def uncentred_diagonal(self, backend: Backend) -> Array:
        """M's own diagonal."""
        return self.scaling(backend, False).diagonal

    def scaling(self, backend: Backend, unpenalized: Array) -> "Scaling":
        """A diagonal metric for proximal steps. It centres the columns if the intercept is free."""
        if self.moments is None or self.pulls is None:
            return Scaling(backend, self.diagonal, None, None, None)
        xp, (index, means, _, totals, *_) = backend.xp, self.moments
        free = _gather(backend, unpenalized & (self.diagonal > 0), index, False)
        variances, squares = _gather(backend, self.diagonal, index, 1), totals[:, None] * means**2
        pivots = _pivots(backend, free * squares / variances)
        pivot_mean = (pivots * means).sum(1, keepdims=True)
        explained = (pivots * squares / (squares + variances)).sum(1, keepdims=True)
        couplings = ~pivots * explained * means / xp.where(pivot_mean != 0, pivot_mean, 1)
        diagonal = variances + xp.where(pivots, 1, 1 - explained) * squares
        return Scaling(
            backend, _scatter(backend, self.diagonal, index, diagonal), index, pivots, couplings
        )


class Scaling(NamedTuple):
    """A diagonal metric, in coordinates where each intercept b has become b + mean·w."""

    backend: Backend
    diagonal: Array
    index: Array | None  # type: ignore[assignment]
    pivots: Array | None
    couplings: Array | None

    def reduce(self, gradient: Array) -> Array:
        """A gradient in those coordinates."""
        if self.index is None:
            return gradient
        values = _gather(self.backend, gradient, self.index, 0)
        values = values - self.couplings * (self.pivots * values).sum(1, keepdims=True)
        return _scatter(self.backend, gradient, self.index, values)

    def correction(self, move: Array) -> Array:
        """What to add to a move in those coordinates, to make it a move of the parameters."""
        if self.index is None:
            return 0.0
        values = _gather(self.backend, move, self.index, 0)
        change = self.pivots * -(self.couplings * values).sum(1, keepdims=True)
        return _scatter(self.backend, 0 * move, self.index, change)


def _gather(backend: Backend, values: Array, index: Array, missing: Array) -> Array:
    return backend.xp.append(values, missing)[index]


def _scatter(backend: Backend, into: Array, index: Array, values: Array) -> Array:
    return backend.overwrite(backend.xp.append(into, 0), index, values)[:-1]


def _pivots(backend: Backend, shares: Array) -> Array:
    """Marks each row's largest share, if that is positive. It is the intercept if there is one."""
    return (backend.xp.arange(shares.shape[1]) == shares.argmax(1)[:, None]) & (shares > 0)


def block_cost(problem: Problem) -> float:
    """The time to measure the whole covariances, in passes over the data."""
    design, rows = problem.loss.form.design, problem.loss.form.rows
    if design is None or not design.selects or problem.diagonal is not None:
        return np.inf
    columns, outputs = design.columns, design.outputs
    if columns > _MOST_COLUMNS or outputs * columns**2 > _MOST_ENTRIES:
        return np.inf
    sampled = min(moments.ROWS_PER_COLUMN * columns, rows)
    return 2 * outputs * columns**2 * (sampled + columns) / (design.entries * _READ_COST)


def measure(
    problem: Problem, x: Array, old: Preconditioner | None = None, correlated: Array = False
) -> Preconditioner:
    backend, xp, design = problem.backend, problem.xp, problem.loss.form.design
    ridge = 0.0 if problem.ridge is None else problem.ridge
    least = 0.0 if old is None else _INERTIA * old.diagonal
    if problem.diagonal is not None:
        diagonal = _positive(problem, xp.maximum(problem.diagonal(x) + ridge, least))
        return Preconditioner(diagonal, None, None, xp.asarray(False), None)
    if design is None or not design.selects or not problem.has_hessian:
        diagonal = _equilibrate(problem, x, xp.ones(problem.size) if old is None else old.diagonal)
        return Preconditioner(xp.maximum(diagonal, least), None, None, xp.asarray(False), None)

    found = problem.run(moments.moments, x)
    index, squares = found.index, found.totals[:, None] * found.means**2
    other, floor = found.other + ridge, _LEAST_VARIANCE * problem.eps * (squares + found.variances)
    if design.outputs == 1:
        # If all margins can shift together, means add no curvature, and an intercept's is rounding.
        centred = found.shift_invariant
        other = xp.maximum(
            other, _scatter(backend, centred * found.totals[0] + 0 * other, index, 0)
        )
        found = found._replace(totals=~centred * found.totals, shift_invariant=centred & False)
    variances = found.variances + _gather(backend, other, index, 0)
    # The intercept's own curvature is all in its mean, and `solve` needs no floor for it.
    squares = found.totals[:, None] * found.means**2
    pivots = _pivots(backend, squares / _positive(problem, xp.maximum(variances, floor)))
    variances = xp.maximum(variances, xp.where(pivots, problem.eps**0.5, 1) * floor)
    diagonal = _positive(problem, xp.maximum(_scatter(backend, other, index, variances), least))
    other = xp.maximum(other, _scatter(backend, other, index, floor))
    found = found._replace(other=xp.where(other > 0, other, diagonal))

    inverses = None
    if block_cost(problem) < np.inf:
        parts = found.means, found.variances, _gather(backend, diagonal, index, 1)
        shape = design.outputs, design.columns, design.columns

        def invert(_: Array) -> Array:
            columns = (part[:, :-1] for part in parts)
            return xp.asarray(problem.launch(moments.inverse_correlations, x, *columns))

        inverses = backend.when(correlated, invert, xp.zeros(shape, problem.loss.form.layout.dtype))
    new = Preconditioner(diagonal, found, inverses, xp.asarray(correlated), None)
    return new._replace(pulls=new._inverse_scatter(backend, found.means))


def _positive(problem: Problem, diagonal: Array) -> Array:
    """A coordinate that shows no curvature gets the geometric mean of the others."""
    xp = problem.xp
    seen = (diagonal > 0) & (diagonal < np.inf)
    usual = xp.exp(xp.log(xp.where(seen, diagonal, 1)).sum() / xp.maximum(seen.sum(), 1))
    return xp.where(seen, diagonal, usual)


def _equilibrate(problem: Problem, x: Array, diagonal: Array) -> Array:
    backend, xp, dtype = problem.backend, problem.xp, problem.loss.form.layout.dtype
    x = x.astype(dtype)

    def improve(state: tuple[Array, Array, Array], probes: int) -> tuple[Array, Array, Array]:
        count, diagonal, _ = state
        units = (diagonal**-0.5).astype(dtype)
        found = backend.map(
            lambda signs: abs(problem.products(x, (signs * units)[None])[0]),
            backend.signs((probes, problem.size)).astype(dtype),
        )
        first, second = (units * half.mean(0) for half in (found[::2], found[1::2]))
        seen = (first > 0) & (second > 0) & (first + second < np.inf)
        weights = seen.astype(dtype) / xp.maximum(seen.sum(), 1).astype(dtype)
        first, second = (xp.log(xp.where(seen, half, 1)) for half in (first, second))
        level = weights @ (first + second) / 2
        logs = seen * ((first + second) / 2 - level)
        noise = weights @ (first - second) ** 2 / 4
        signal = xp.maximum(weights @ logs**2 - noise, 0)
        share = signal / xp.where(signal > 0, signal + noise, 1)
        # With little noise H is nearly diagonal, and one pass is enough.
        settled = xp.minimum(signal, 10 * noise) < _BALANCED
        return count + 1, diagonal * xp.exp(level + share * logs), settled

    def running(state: tuple[Array, Array, Array]) -> Array:
        return ~state[2] & (state[0] < _MOST_PASSES)

    state = improve((0, diagonal, False), 2)
    return backend.while_loop(running, lambda now: improve(now, _PROBES), state)[1]
