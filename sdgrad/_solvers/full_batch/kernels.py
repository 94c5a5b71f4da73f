"""The compiled passes over the data: gradients, Hessians and score covariances.

Each takes the loss, the widths that smooth its kinks, and a flat point x. A `basis` has a row for
each of the coordinates `index`, and a column for each direction.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sdgrad import _memory, _tree
from sdgrad._program import Program
from sdgrad._solvers.full_batch import smoothing
from sdgrad._solvers.full_batch.loss import Batch, Loss, kernel
from sdgrad._tree import Tree, matmul
from sdgrad.oracles import _matrices

Array = jax.Array

# Hessian products are batched up to this many entries of their largest temporary array (64 MB).
_BATCH_ENTRIES = 2**24
# Distances from kinks only set a scale, for which this many rows of a sparse matrix are enough.
SCALE_ROWS = 1024


@kernel
def evaluate(loss: Loss, widths: Array, x: Array) -> tuple[Array, Array]:
    return loss.average(widths, lambda batch: jax.value_and_grad(batch.value)(x))


@kernel
def evaluate_strided(loss: Loss, widths: Array, x: Array) -> tuple[Array, Array]:
    return loss.average(widths, lambda batch: jax.value_and_grad(batch.value)(x), strided=True)


def _products(function: Callable[[Array], Array], x: Array, vectors: Array, entries: int) -> Array:
    """The Hessian times each row of `vectors`. Reverse mode serves custom derivatives too."""
    pull = jax.vjp(jax.grad(function), x)[1]
    count = len(vectors)
    batches = -(-count // max(_BATCH_ENTRIES // entries, 1))
    if batches == 1:
        return pull(vectors[0])[0][None] if count == 1 else jax.vmap(pull)(vectors)[0]
    padded = jnp.pad(vectors, ((0, -count % batches), (0, 0))).reshape(batches, -1, len(x))
    return jax.lax.map(jax.vmap(pull), padded)[0].reshape(-1, len(x))[:count]


def _entries(batch: Batch, x: Array, on_columns: bool = False) -> int:
    """About the largest temporary array in one Hessian product."""
    design = batch.form.design
    if design is None:
        return max(len(x), _tree.size(batch.data))
    matrix = batch.split()[0]
    sparse = isinstance(matrix, _matrices.Sparse) and not on_columns
    return max(len(x), (matrix.values.size if sparse else batch.rows) * design.outputs)


@kernel
def products(loss: Loss, widths: Array, x: Array, vectors: Array) -> Array:
    return loss.average(widths, lambda b: _products(b.value, x, vectors, _entries(b, x)))


@kernel
def hessian(loss: Loss, widths: Array, x: Array, index: Array, basis: Array) -> Array:
    """basisᵀ·H·basis. Multiplying by a whitening basis first keeps the flat directions' digits."""

    def on(batch: Batch) -> Array:
        body, head, data = batch.local(x, index)
        zero, entries = jnp.zeros(len(index), x.dtype), _entries(batch, x, on_columns=True)
        return matmul(_products(lambda m: head(body(m), data), zero, basis.T, entries), basis)

    return loss.average(widths, on)


@kernel
def row_scores(
    loss: Loss, widths: Array, x: Array, index: Array, basis: Array, single: Program
) -> tuple[Array, ...]:
    """Over single rows, the means of f, |f|, the gradient in the basis and its outer product."""

    def on(batch: Batch) -> tuple[Array, ...]:
        alone = Batch(single, widths, batch.data, batch.form)
        body, head, data = alone.local(x, index, rows=1)
        zero = jnp.zeros(len(index), x.dtype)
        here, push = jax.linearize(body, zero)
        directions = jax.vmap(lambda move: _tree.flatten(push(move)))(basis.T)
        most = _memory.chunk_bytes() // (x.dtype.itemsize * max(directions.shape))
        size = -(-batch.rows // -(-batch.rows // max(most, 1)))

        def add(number: Array, sums: Tree) -> Tree:
            rows = number * size + jnp.arange(size)
            singles = _tree.take_rows(data, rows[:, None])
            values, found = jax.vmap(jax.value_and_grad(head), (None, 0))(here, singles)
            real, scores = rows < batch.rows, matmul(jax.vmap(_tree.flatten)(found), directions.T)
            values, scores = jnp.where(real, values, 0), jnp.where(real[:, None], scores, 0)
            new = values.sum(), jnp.abs(values).sum(), scores.sum(0), matmul(scores.T, scores)
            return _tree.add(sums, new, 1 / batch.rows)

        count = basis.shape[1]
        sums = tuple(jnp.zeros(shape, x.dtype) for shape in ((), (), count, (count, count)))
        return jax.lax.fori_loop(0, -(-batch.rows // size), add, sums)

    return loss.average(widths, on)


@kernel
def gradient_on(loss: Loss, widths: Array, x: Array, rows: Array, program: Program) -> Array:
    """The gradient on some of the rows. `program` is the loss traced for that many."""
    if loss.form.chunk < loss.form.rows:
        return jax.grad(Batch(program, widths, _matrices.take(loss.data, rows), loss.form).value)(x)
    return jax.grad(loss.whole(widths, program).value)(x, rows)


@kernel
def kink_distances(loss: Loss, widths: Array, x: Array, program: Program, rows: Array) -> Array:
    data = _matrices.take(loss.data, rows)
    return smoothing.distances(program, widths, loss.form.layout.tree(x), data)


@kernel
def finite_rows(loss: Loss, widths: Array, x: Array, single: Program) -> Array:
    """Whether the loss of each row alone is finite."""
    params = loss.form.layout.tree(x)
    row_bytes = _memory.footprint(_matrices.shapes(loss.data, 1))
    size = min(max(_memory.chunk_bytes() // row_bytes, 1), loss.form.rows)

    def on(first: Array) -> Array:
        rows = _matrices.take(loss.data, first + jnp.arange(size, dtype=jnp.int32))
        singles = jax.tree.map(lambda column: column[:, None], rows)
        return jnp.isfinite(jax.vmap(lambda row: single(params, row))(singles))

    firsts = jnp.arange(0, loss.form.rows, size, dtype=jnp.int32)
    return jax.lax.map(on, firsts).ravel()[: loss.form.rows]
