"""The kernels of streaming Newton: drawing a batch, which stays on the device, and summing over it.

A batch of m rows stands for the function

    ℓ(x) = (Σᵢ loss(x, rowᵢ) + m·Σ ridge·x²/2) / scale,

where the scale is a row's typical loss, and x are coefficients in a subspace.
"""

import dataclasses
from typing import Any, NamedTuple

from sdgrad import _tree
from sdgrad._drivers.tally import Tally
from sdgrad._solvers.backend import Array
from sdgrad._solvers.stream import Problem, Static, Stream, batch_kernel
from sdgrad._solvers.streaming_newton import roots
from sdgrad._solvers.streaming_newton.surrogate import Surrogate
from sdgrad._solvers.streaming_newton.working_set import Subspace
from sdgrad._tree import Tree
from sdgrad.oracles._base import Oracle
from sdgrad.oracles._cached import Place, Request, Scores, Totals


@batch_kernel
def _draw(
    oracle: Oracle, _: None, problem: Problem, capacity: Static, drawn: Tally, *wanted: Tree
) -> tuple[Tree, Totals]:
    size, subspace, scale = wanted
    start = problem.layout.tree(problem.start)
    request = Request(problem.key(drawn), size, start, subspace, scale, capacity.value)
    cache, totals = oracle._cache(request, Place())
    return (dataclasses.replace(request, scale=_tree.like(totals.scale, scale)), cache), totals


@batch_kernel
def _read(oracle: Oracle, cache: Tree, _: Problem, method: Static, *arguments: Tree) -> Tree:
    """Calls one of the methods of `CachedBatch`."""
    request, arrays = cache
    return None, getattr(oracle._open(request, arrays, Place()), method.value)(*arguments)


class Preconditioner(NamedTuple):
    """About a row's Hessian. Measuring in coordinates that whiten it keeps the flat directions."""

    root: Array
    informed: Array
    """The coefficients of which it knows anything."""


class Expansion(NamedTuple):
    """ℓ to second order."""

    surrogate: Surrogate
    curvature: Array
    variance: Array
    """The traces of the whitened Hessian and score covariance."""
    concave: Array


class Batch:
    def __init__(
        self, stream: Stream, subspace: Subspace, drawn: Tally, size: Array, room: int, scale: Array
    ) -> None:
        """Draws `size` rows into arrays of `room`. A `scale` of 0 is measured on them."""
        self.stream, self.subspace = stream, subspace
        self._cache, totals = stream.launch(_draw, Static(room), drawn, size, subspace, scale)
        self.rows, self.left_out, self.scale = stream.receive(totals)
        ridge, self._ridge = stream.terms[1], None
        if ridge is not None:
            self._ridge = self.rows / self.scale * subspace.restrict(ridge) * subspace.used

    def _read(self, method: str, *arguments: Array) -> Any:
        return self.stream.run(_read, Static(method), *arguments, cache=self._cache)

    def gradient(self, point: Array) -> Array:
        found = self._read("gradient", point)
        return found if self._ridge is None else found + self._ridge * point

    def differences(self, origin: Array, point: Array) -> tuple[Array, Array]:
        """The whole objective on these rows less that at the start, and ℓ(point) − ℓ(origin)."""
        stream = self.stream
        excess, change = self._read("loss_differences", origin, point)
        if stream.problem.penalty is not None:
            penalty = stream.penalty_change(stream.start, self.subspace.lift(point))
            excess = excess + self.rows / self.scale * penalty
        if self._ridge is not None:
            change = change + self._ridge @ (point**2 - origin**2) / 2
        return excess, change

    def scores(self, point: Array, whitening: Array) -> Scores:
        stream = self.stream
        found = stream.launch(_read, Static("scores"), point, whitening, cache=self._cache)[1]
        cross = None if found.cross is None else stream.xp.asarray(found.cross)  # It is large.
        found = stream.receive(found._replace(cross=None))._replace(cross=cross)
        if self._ridge is None:
            return found
        return found._replace(gradient=found.gradient + self.subspace.lift(self._ridge * point))

    def expand(self, point: Array, preconditioner: Preconditioner, dispersion: Array) -> Expansion:
        """If `dispersion` is positive, the Hessian comes from secants."""
        backend, xp, eps = self.stream.backend, self.stream.xp, self.stream.kernel_eps
        whitening = roots.inverse(preconditioner.root, xp.ones(len(point), bool))
        if not (backend.traced or dispersion > 0):
            dispersion = None  # Secants are then not compiled.
        gradient, hessian, covariance = self._read("moments", point, whitening, dispersion)
        if self._ridge is not None:
            gradient = gradient + self._ridge * point
            hessian = hessian + whitening.T * self._ridge @ whitening
        curvature, variance = abs(xp.diag(hessian)).sum(), xp.trace(covariance)

        # Each matrix is stacked on its typical diagonal, so that one loop takes both roots.
        share = preconditioner.informed[None] / xp.maximum(curvature / self.rows, len(point))
        pairs = [[hessian, curvature * share], [covariance, variance * share]]
        stacked = xp.stack([xp.concatenate(pair) for pair in pairs])
        found = backend.map(lambda pair: roots.of_matrix(pair[:-1], pair[-1], eps), stacked)
        surrogate = Surrogate(
            found[0] @ preconditioner.root,
            found[1] @ preconditioner.root,
            gradient,
            self.rows,
            self.rows,
        )
        return Expansion(surrogate, curvature, variance, xp.trace(hessian) < 0)
