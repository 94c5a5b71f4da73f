"""The history of `recover` and `minimize`."""

import enum
from typing import NamedTuple

import jax

from sdgrad._tree import Tree

# The history's fixed length. Rows that grow by a fifth cover over 10⁷ times the first batch.
ROWS = 96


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
    """1/η, in the coordinates that the policy chose."""
    batch_size: jax.Array
    length: jax.Array
    accepted: jax.Array
    """False if the stage was rolled back."""
