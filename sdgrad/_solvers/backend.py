"""Array algebra and control flow, so that one source serves a direct call and a traced one.

A direct call runs a solver's algebra in NumPy, in float64, and compiles only the kernels that touch
the user's functions. Under `jit` and `vmap` the same source is traced.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from sdgrad import _control, _linalg
from sdgrad._solvers.journal import Journal

Array: TypeAlias = Any  # NumPy's or JAX's, as the backend has it.
State = TypeVar("State")


class _QuietLinalg:
    """`numpy.linalg`, but as in JAX a matrix that is singular or not finite gives NaN.

    The NaN reaches the run's status, where NumPy's error would lose the run.
    """

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = getattr(np.linalg, name)

        def quiet(matrix: Array, *arguments: Any, **options: Any) -> Any:
            if np.isfinite(matrix).all():
                with contextlib.suppress(np.linalg.LinAlgError):
                    return function(matrix, *arguments, **options)
            identity = np.zeros_like(matrix) + np.eye(*matrix.shape[-2:], dtype=matrix.dtype)
            return jax.tree.map(lambda x: np.nan * x, function(identity, *arguments, **options))

        return quiet


class Host:
    """NumPy, with Python's own loops. Shapes may change from one step to the next."""

    xp: Any = np
    linalg: Any = _QuietLinalg()
    traced = False

    def __init__(self, journal: Journal | None = None) -> None:
        self._journal = journal

    def receive(self, array: jax.Array) -> Array:
        """A kernel's output, as this backend's array."""
        found = np.asarray(array)
        return (found.astype(np.float64) if found.dtype.kind == "f" else found)[()]

    def while_loop(
        self, running: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        while running(state):
            state = step(state)
        return state

    def iterate(
        self,
        running: Callable[[State], Array],
        step: Callable[[State], State],
        state: State,
        answer: Callable[[State], Array],
    ) -> State:
        """A `while_loop` over a solver's iterations, between which a run can be saved."""
        if self._journal is None:
            return self.while_loop(running, step, state)
        return self._journal.loop(running, step, state, answer)

    def map(self, function: Callable[[Array], Array], rows: Array) -> Array:
        return np.stack([function(row) for row in rows])

    def when(self, flag: Array, change: Callable[[State], State], state: State) -> State:
        return change(state) if flag else state

    def select(self, flag: Array, chosen: State, otherwise: State) -> State:
        return chosen if flag else otherwise

    def put(self, array: Array, index: Any, values: Array) -> Array:
        """A copy with `array[index] = values`."""
        return self.overwrite(array.copy(), index, values)

    def overwrite(self, array: Array, index: Any, values: Array) -> Array:
        """As `put`, for a caller that has no more use for the old array."""
        array[index] = values
        return array

    def segment_sum(self, values: Array, labels: Array, count: int) -> Array:
        """Adds up the entries of the last axis that share a label."""
        if values.ndim > 1:
            return np.stack([self.segment_sum(row, labels, count) for row in values])
        return np.bincount(labels, values, count)

    def largest(self, values: Array, count: int) -> Array:
        """The places of the `count` largest values, in no particular order."""
        return np.argpartition(-values, count - 1)[:count]

    def places(self, mask: Array, count: int) -> Array:
        """Where the mask holds, which it does `count` times."""
        return np.flatnonzero(mask)

    def signs(self, shape: tuple[int, ...]) -> Array:
        """Pseudo-random signs that are the same in every run."""
        count = int(np.prod(shape))
        bits = np.unpackbits(
            np.frombuffer(np.random.default_rng(0).bytes(-(-count // 8)), np.uint8)
        )
        return (2 * bits[:count].view(np.int8) - 1).reshape(shape)

    def subtract_product(self, matrix: Array, left: Array, right: Array) -> Array:
        """matrix − leftᵀ·right, for a caller that has no more use for the old matrix."""
        return scipy.linalg.blas.dgemm(-1.0, right, left, 1.0, matrix.T, 1, overwrite_c=True).T

    def leading_eigenvectors(self, matrix: Array, count: int) -> Array:
        """Of a symmetric matrix, as columns."""
        wanted = len(matrix) - count, len(matrix) - 1
        if not count or not np.isfinite(matrix).all():
            return np.eye(len(matrix), count, dtype=matrix.dtype)
        return scipy.linalg.eigh(matrix, subset_by_index=wanted, check_finite=False)[1]

    def cholesky(self, matrix: Array) -> Array:
        """The upper triangular R with RᵀR = matrix, or NaN if there is none."""
        root, failed = scipy.linalg.lapack.dpotrf(matrix)
        return np.full_like(matrix, np.nan) if failed else root

    def solve_triangular(self, root: Array, values: Array, transposed: bool = False) -> Array:
        found, failed = scipy.linalg.lapack.dtrtrs(root, values, trans=transposed)
        return np.full_like(values, np.nan) if failed else found

    def restricted_root(self, root: Array, kept: Array, extra: Array) -> Array:
        """The Cholesky factor of rootᵀroot + diag(extra) on the kept columns; I on the others."""
        columns = root[:, kept]
        part = self.cholesky(columns.T @ columns + np.diag(extra[kept])) if kept.any() else columns
        if not np.isfinite(part).all():  # Forming the product has lost too many digits.
            part = np.linalg.qr(np.vstack([columns, np.diag(np.sqrt(extra[kept]))]), "r")
        return self.overwrite(np.eye(len(kept)), np.ix_(kept, kept), part[: kept.sum()])


class Traced(Host):
    """JAX, with compiled loops and fixed shapes."""

    xp, linalg = jnp, _linalg
    traced = True

    def receive(self, array: jax.Array) -> Array:
        return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array

    def while_loop(
        self, running: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        def like(new: Array, old: jax.Array) -> jax.Array:
            return jnp.asarray(new, old.dtype)

        return jax.lax.while_loop(
            running, lambda old: jax.tree.map(like, step(old), old), _strongly_typed(state)
        )

    def map(self, function: Callable[[Array], Array], rows: Array) -> Array:
        return jax.lax.map(function, rows)

    def when(self, flag: Array, change: Callable[[State], State], state: State) -> State:
        if isinstance(flag, bool):
            return change(state) if flag else state
        return _control.when(flag, change, _strongly_typed(state))

    def select(self, flag: Array, chosen: State, otherwise: State) -> State:
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)

    def put(self, array: Array, index: Any, values: Array) -> Array:
        return jnp.asarray(array).at[index].set(jnp.asarray(values, array.dtype))

    overwrite = put

    def segment_sum(self, values: Array, labels: Array, count: int) -> Array:
        return jax.ops.segment_sum(values.T, labels, count).T

    def largest(self, values: Array, count: int) -> Array:
        return jax.lax.top_k(values, count)[1]

    def places(self, mask: Array, count: int) -> Array:
        return jnp.flatnonzero(mask, size=count)

    def signs(self, shape: tuple[int, ...]) -> Array:
        return jax.random.rademacher(jax.random.key(0), shape, float)

    def subtract_product(self, matrix: Array, left: Array, right: Array) -> Array:
        return matrix - left.T @ right

    def leading_eigenvectors(self, matrix: Array, count: int) -> Array:
        return _linalg.eigh(matrix)[1][:, -count:]

    def cholesky(self, matrix: Array) -> Array:
        return _linalg.cholesky(matrix, upper=True)

    def solve_triangular(self, root: Array, values: Array, transposed: bool = False) -> Array:
        return _linalg.solve_triangular(root, values, trans=int(transposed))

    def restricted_root(self, root: Array, kept: Array, extra: Array) -> Array:
        # In float32 the product rootᵀroot would lose the flat directions, which QR keeps.
        below = jnp.diag(jnp.where(kept, jnp.sqrt(extra), 1))
        return _linalg.qr(jnp.vstack([jnp.where(kept, root, 0), below]), mode="r")


def _strongly_typed(state: State) -> State:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


Backend: TypeAlias = Host
TRACED = Traced()
