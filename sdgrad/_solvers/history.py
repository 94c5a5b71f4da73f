"""The history of `recover` and `minimize`."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from sdgrad._solvers import algebra
from sdgrad._solvers.backend import Array
from sdgrad._tree import Tree

# The history's fixed length. Newton rounds share a row until the samples have grown by a fifth,
# so it covers over 10⁷ times the first batch.
ROWS, _ROW_GROWTH = 96, 1.2


class Phase(enum.IntEnum):
    """What a stage of `recover` or `minimize` did."""

    NONE = 0
    """The start, or a row of the history that was not needed."""
    SEARCH = 1
    """Multi-stage SGE or SGE-SR, while the error falls linearly."""
    GROW = 2
    """The same, after noise has made the batch grow."""
    REFINE = 3
    """A full-batch solve, Newton steps on a working set, or averaged SGE."""


class Stages(NamedTuple):
    """The course of `recover` or `minimize`: the start, then a row a stage.

    A row of Newton refinement has a rate of 1, and is `length` batches of at least `batch_size`.
    A full-batch solve is one such row, with a batch for each pass over the data.
    Rows that were not needed have the phase `NONE` and repeat the last counts and metric.
    """

    samples: jax.Array
    iterations: jax.Array
    metric: Tree
    """`metric(answer)` after the stage, or None."""
    phase: jax.Array
    learning_rate: jax.Array
    """1/η, in the coordinates that the solver chose."""
    batch_size: jax.Array
    length: jax.Array
    accepted: jax.Array
    """False if the stage was rolled back."""


class Entry(NamedTuple):
    """The last columns of a row. Its phase is `NONE` while the stage goes on."""

    phase: Array
    learning_rate: Array
    batch_size: Array
    length: Array
    accepted: Array


def begin(samples: Array, iterations: Array, metric: Tree, dtype: Any) -> Stages:
    """A history that holds only the start."""
    xp = algebra.namespace(samples)
    counts = jax.tree.map(
        lambda x: xp.repeat(xp.asarray(x)[None], ROWS, 0), (samples, iterations, metric)
    )
    return Stages(
        *counts, *(xp.zeros(ROWS, x) for x in (np.int32, dtype, np.int32, np.int32, bool))
    )


def add(table: Stages, last: Array, row: Stages, merges: Array) -> tuple[Stages, Array]:
    """The history with a new row, and that row's number. If it `merges`, it may join the last."""
    xp = algebra.namespace(table.phase)
    merges = merges & (table.phase[last] == int(Phase.REFINE))
    merges = merges & (row.samples < _ROW_GROWTH * table.samples[last - 1])
    row = row._replace(
        batch_size=xp.minimum(
            row.batch_size, xp.where(merges, table.batch_size[last], row.batch_size)
        ),
        length=row.length + merges * table.length[last],
    )
    place = xp.minimum(last + ~merges, ROWS - 1)

    def write(column: Array, value: Array) -> Array:
        marks = (xp.arange(ROWS) == place).reshape(-1, *[1] * (column.ndim - 1))
        return xp.where(marks, xp.asarray(value).astype(column.dtype), column)

    return jax.tree.map(write, table, row), place


def padded(table: Stages, last: Array) -> Stages:
    """With the last counts and metric repeated in the rows that were not needed."""
    xp = algebra.namespace(table.phase)
    rows = xp.minimum(xp.arange(ROWS), last)
    return Stages._make([*jax.tree.map(lambda column: column[rows], table[:3]), *table[3:]])
