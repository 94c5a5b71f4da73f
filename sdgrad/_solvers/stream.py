"""A problem on a stream, as the streaming solvers see it: flat vectors, and kernels on the oracle.

A kernel is a function that touches the user's loss, sampler, geometry or structure. A direct call
compiles each on its own and does all else in NumPy. Under `jit` and `vmap` everything is traced.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sdgrad import _random, _tree
from sdgrad._drivers.result import Status
from sdgrad._drivers.tally import BASE, Tally
from sdgrad._solvers import algebra
from sdgrad._solvers.backend import TRACED, Array, Backend
from sdgrad._solvers.feasible import Feasible, Kind
from sdgrad._solvers.full_batch.loss import Layout
from sdgrad._solvers.full_batch.solve import Task, terms
from sdgrad._solvers.full_batch.terms import Separable, Term
from sdgrad._solvers.launcher import Kernel
from sdgrad._tree import Tree
from sdgrad.oracles._base import Oracle, Size, static
from sdgrad.penalties import Penalty
from sdgrad.sparsity import Structure

# Arithmetic on a row loses about this many units in the last place.
ROUNDING = 2.0
# `tol` must cover this many times the estimated root-mean-square error.
TOLERANCE_MARGIN = 2.0
# A success must rest on at least this share of the rows that were drawn.
LEAST_SHARE = 0.2


class Usage(NamedTuple):
    drawn: Tally
    budget: Tally
    iterations: Array

    @property
    def samples(self) -> Array:
        """Those drawn, as a float."""
        return _as_float(self.drawn)

    @property
    def allowed(self) -> Array:
        """The budget, as a float."""
        return _as_float(self.budget)

    def left(self) -> Array:
        """An integer, and at most 2³⁰."""
        return self.drawn.short_of(self.budget)

    def spend(self, samples: Array, iterations: Array) -> "Usage":
        return Usage(self.drawn.plus(samples), self.budget, self.iterations + iterations)


def _as_float(count: Tally) -> Array:
    return count.high.astype(float) * BASE + count.low


class Report(NamedTuple):
    """What a run would return if it ended now."""

    answer: Array
    standard_errors: Array
    status: Array
    final: Array
    """Whether more rows could add nothing that was asked for."""

    @staticmethod
    def unchecked(point: Array) -> "Report":
        xp = algebra.namespace(point)
        status = xp.asarray(Status.STILL_CONVERGING, np.int32)
        return Report(point, xp.full_like(point, np.nan), status, xp.asarray(False))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """What every kernel is told."""

    start: jax.Array
    """The caller's parameters, flat and made feasible."""
    words: jax.Array
    """The run's key."""
    penalty: Penalty | None
    layout: Layout = static()
    feasible: Feasible = static()
    structure: Structure | None = static()
    unit: int = static()
    """Every batch of the stages is a multiple of this."""

    @property
    def model(self) -> Tree:
        """The parameters' shapes, in the dtypes in which they are accumulated."""
        return _tree.widen(self.layout.shapes)

    @property
    def has_term(self) -> bool:
        return self.penalty is not None or self.feasible.kind in (Kind.BOX, Kind.PROJECTED)

    def key(self, drawn: Tally, number: Array | None = None) -> jax.Array:
        """For the batch that starts at this count, or for one of several that do."""
        key = drawn.key(self.words)
        return key if number is None else _random.derive(key, number)

    def gradient(
        self, oracle: Oracle, key: jax.Array, points: Sequence[Array], weights: Any, size: Size
    ) -> jax.Array:
        """`oracle.gradient` on flat vectors."""
        found = oracle.gradient(key, [*map(self.layout.tree, points)], list(weights), size)
        return _tree.like(_tree.flatten(found), points[0])

    def terms(self, backend: Backend) -> tuple[Term, Array | None]:
        """The nonsmooth part of the objective, and each coordinate's ridge weight."""
        constraints = self.feasible.constraints(self.layout.shapes)
        return terms(backend, self.layout, Task(self.penalty, *constraints, None, None, False))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """An argument that is compiled into a kernel."""

    value: Any


def batch_kernel(function: Callable[..., tuple[Tree, Tree]]) -> Kernel:
    """Marks a function of an oracle, a cached batch and arrays, which returns a cache and more."""

    @functools.wraps(function)
    def run(*arguments: Any) -> tuple[Tree, Tree]:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments)

    return run


def kernel(function: Callable[..., Tree]) -> Kernel:
    """Marks a function of an oracle, the `Problem` and arrays."""

    @functools.wraps(function)
    def run(oracle: Oracle, _: None, *arguments: Any) -> tuple[None, Tree]:
        return None, function(oracle, *arguments)

    return batch_kernel(run)


@kernel
def _feasible_start(_: Oracle, problem: Problem) -> jax.Array:
    point = problem.start
    if problem.feasible.kind is Kind.OPAQUE:
        point = problem.feasible.project(point, problem.model)
    params = problem.layout.tree(problem.terms(TRACED)[0].prox(point, 0 * point))
    return _tree.flatten(problem.structure.project(params) if problem.structure else params)


@kernel
def _penalty_change(_: Oracle, problem: Problem, start: jax.Array, end: jax.Array) -> jax.Array:
    term, ridge = problem.terms(TRACED)
    return term.change(start, end) + (0.0 if ridge is None else ridge @ (end**2 - start**2) / 2)


class Stream:
    """The solvers' access to a problem.

    Attributes:
        eps: the relative rounding error of the parameters.
        kernel_eps: that of the kernels' sums, which have at least 32 bits.
        in_order: whether rows are read in turn, so that later ones may differ.
        has_values: whether the oracle knows the loss, and not only its gradient.
    """

    def __init__(
        self,
        backend: Backend,
        launch: Callable[..., tuple[Tree, Tree]],
        problem: Problem,
        tol: float | None,
        in_order: bool,
        has_values: bool,
    ) -> None:
        self.backend, self.xp, self.problem, self._launch = backend, backend.xp, problem, launch
        self.layout, self.eps, self.tol = problem.layout, problem.layout.eps, tol
        self.kernel_eps = float(np.finfo(self.layout.dtype).eps)
        self.in_order, self.has_values = in_order, has_values
        free = problem.feasible.kind is Kind.FREE and problem.penalty is None
        if not free or (problem.structure and (backend.traced or problem.start.any())):
            self.problem = dataclasses.replace(problem, start=self.launch(_feasible_start)[1])
        self.start = self.receive(self.problem.start)

    def send(self, tree: Tree) -> Tree:
        """The backend's numbers, in the types that kernels take."""

        def convert(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) and not self.backend.traced:
                return leaf  # It is a kernel's own output.
            leaf = self.xp.asarray(leaf)
            return leaf.astype(
                {"f": self.layout.dtype, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype)
            )

        return jax.tree.map(convert, tree)

    def receive(self, tree: Tree) -> Tree:
        return jax.tree.map(self.backend.receive, tree)

    def launch(self, function: Kernel, *arguments: Tree, cache: Tree = None) -> tuple[Tree, Tree]:
        """A kernel's cache and outputs, which stay on the device."""
        return self._launch(function, cache, self.problem, *self.send(arguments))

    def run(self, function: Kernel, *arguments: Tree, cache: Tree = None) -> Tree:
        return self.receive(self.launch(function, *arguments, cache=cache)[1])

    def rounded(self, values: Array) -> Array:
        """As a kernel sees them."""
        return values.astype(self.layout.dtype).astype(values.dtype)

    @functools.cached_property
    def terms(self) -> tuple[Term, Array | None]:
        return self.problem.terms(self.backend)

    @functools.cached_property
    def signs(self) -> tuple[Array, Array] | None:
        """Whether the bounds allow each coordinate to be negative, and to be positive."""
        term = self.terms[0]
        bounded = isinstance(term, Separable) and term.bounded
        return (term.lower < 0, term.upper > 0) if bounded else None  # type: ignore[attr-defined]

    def penalty_change(self, start: Array, end: Array) -> Array:
        """h(end) − h(start)."""
        if self.problem.penalty is None:
            return 0.0
        return self.run(_penalty_change, start, end)
