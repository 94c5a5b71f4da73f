"""The objective f + h as a solver sees it, in its backend's arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from sdgrad._program import Program
from sdgrad._solvers.backend import Array, Backend
from sdgrad._solvers.full_batch import kernels
from sdgrad._solvers.full_batch.loss import Loss
from sdgrad._solvers.full_batch.terms import Term

State = TypeVar("State", bound=Any)


class Point(NamedTuple):
    x: Array
    value: Array
    """f(x), without h."""
    gradient: Array
    passes: Array
    """Those made over the data so far."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """f is the user's loss, with its kinks smoothed over `widths`, plus Σ ridge·x²/2."""

    backend: Backend
    loss: Loss
    term: Term
    ridge: Array | None
    widths: Array
    trace: Callable[[int], Program | None]
    """The loss on another number of rows, or None if it takes no other."""
    has_hessian: bool

    @property
    def xp(self) -> Any:
        return self.backend.xp

    @property
    def size(self) -> int:
        return sum(self.loss.form.layout.sizes)

    @property
    def eps(self) -> float:
        """The relative rounding error of the parameters."""
        return self.loss.form.layout.eps

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def launch(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """A kernel's own outputs."""

        def send(value: Any) -> Any:
            if isinstance(value, Program):
                return value
            floating = value.dtype.kind == "f"
            return self.xp.asarray(value, self.loss.form.layout.dtype if floating else np.int32)

        return kernel(self.loss, *map(send, (self.widths, *arguments)))

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return jax.tree.map(self.backend.receive, self.launch(kernel, *arguments))

    # A subclass may work in other coordinates than the user's, and overrides the methods below.

    @property
    def base(self) -> "Problem":
        """The problem in the user's own coordinates."""
        return self

    @property
    def diagonal(self) -> Callable[[Array], Array] | None:
        """A function for the Hessian's diagonal, if that is known without measuring."""
        return None

    def answer(self, x: Array) -> Array:
        """The user's flat parameters."""
        return x

    def lift(self, x: Array, moves: Array) -> Array:
        """The change of `answer` along each row of `moves`."""
        return moves

    def pull(self, x: Array, gradients: Array) -> Array:
        """The transpose of `lift`."""
        return gradients

    def embed(self, x: Array, index: Array, basis: Array) -> tuple[Array, Array, Array]:
        """A point, a working set and a basis on it, in the user's coordinates."""
        return x, index, basis

    def has_run_away(self, x: Array) -> Array:
        """Whether the answer has grown large on entries that no row sees."""
        return np.False_

    def fits_basis(self, directions: int) -> bool:
        """Whether `embed` can write out so many directions."""
        return True

    def rounded(self, x: Array) -> Array:
        """x as the parameters' dtypes hold it."""
        leaves = jax.tree.leaves(self.loss.form.layout.tree(x))
        return self.xp.concatenate([leaf.ravel().astype(x.dtype) for leaf in leaves])

    def _evaluate(self, x: Array, strided: bool) -> tuple[Array, Array]:
        value, gradient = self.launch(kernels.evaluate_strided if strided else kernels.evaluate, x)
        return self.backend.receive(value), self.xp.asarray(gradient, x.dtype)

    def _products(self, x: Array, vectors: Array) -> Array:
        if not self.has_hessian:
            return self.backend.map(lambda vector: self._difference(x, vector), vectors)
        return self.xp.asarray(self.launch(kernels.products, x, vectors), vectors.dtype)

    def _hessian(self, x: Array, index: Array, basis: Array) -> Array:
        if not self.has_hessian:
            return self._products(x, self.spread(index, basis.T))[:, index] @ basis
        return self.run(kernels.hessian, x, index, basis)

    # These serve in any coordinates.

    def value_and_gradient(self, x: Array, strided: bool = False) -> tuple[Array, Array]:
        value, gradient = self._evaluate(x, strided)
        if self.ridge is None:
            return value, gradient
        pull = (self.ridge * x).astype(x.dtype)
        return value + pull @ x / 2, gradient + pull

    def evaluate(self, x: Array, passes: Array, strided: bool = False) -> Point:
        return Point(x, *self.value_and_gradient(x, strided), passes + 1)

    def objective(self, point: Point) -> Array:
        return point.value + self.term.value(point.x)

    def is_finite(self, point: Point) -> Array:
        return self.xp.isfinite(point.value + point.gradient.sum())

    def products(self, x: Array, vectors: Array) -> Array:
        """The Hessian of f times each row."""
        found = self._products(x, vectors)
        return found if self.ridge is None else found + self.ridge * vectors

    def _difference(self, x: Array, vector: Array) -> Array:
        """A Hessian product by central differences, whose error is least at a step of ∛eps."""
        norm = self.xp.linalg.norm
        step = self.eps ** (1 / 3) * self.xp.where(norm(x) > 0, norm(x), 1)
        step = step / self.xp.where(norm(vector) > 0, norm(vector), 1)
        up, down = (self.run(kernels.evaluate, x + side * vector)[1] for side in (step, -step))
        return (up - down) / (2 * step)

    def hessian(self, x: Array, index: Array, basis: Array) -> Array:
        """basisᵀ·H·basis, for a basis with a row for each of the coordinates `index`."""
        found = self._hessian(x, index, basis)
        return found if self.ridge is None else found + (basis.T * self.ridge[index]) @ basis

    def spread(self, index: Array, values: Array) -> Array:
        """Values on the coordinates `index`, along the last axis, with zeros on the others."""
        zeros = self.xp.zeros((*values.shape[:-1], self.size))
        return self.backend.overwrite(zeros, (..., index), values)

    def gradient_noise(self, point: Point) -> Array:
        """The rounding error of a gradient entry, over the root of that coordinate's curvature.

        For a squared loss the entry is a mean of x·r, and the root mean square of r is √(2f).
        """
        return self.eps * self.xp.sqrt(2 * abs(point.value))

    def iterate(
        self, running: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        """The loop of a solver whose state has a `point`."""
        return self.backend.iterate(running, step, state, lambda now: self.answer(now.point.x))
