"""The rows that wait in a stream, and when they are absorbed.

Until the buffer first fills, every row is kept and the answer is that of `fit`. After that, each
full buffer is absorbed as one block. An answer includes the rows that are still waiting.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from sdgrad.estimators._design import tiles
from sdgrad.estimators._solvers.stream.block import Block, Track
from sdgrad.estimators._solvers.stream.replay import Replay
from sdgrad.estimators._solvers.stream.sums import Journal, Sums
from sdgrad.estimators._solvers.stream.update import Update
from sdgrad.estimators._solvers.task import Data, Scaling, Solution, Task, Weights, joined
from sdgrad.estimators._solvers.whole import fit_whole, quietly, search_support

BUFFER_ENTRIES, BUFFER_ROWS = 2**23, 2**14  # it is full at whichever comes first
# Later blocks need no search, so they may have so many times the rows. A sparse one also spreads
# the work on its many columns over them.
_LATER_DENSE, _LATER_SPARSE = 2, 4
_FEWEST_ROWS = 256  # in a block and in the replay buffer, however wide they are
_LEAST_HEIGHT = 3  # rows in each of those for every tracked column
# An answer stands until the rows have grown by this share, which moves it by about a third of a
# standard error, or until the new rows contradict it.
_GROWTH = 1 / 8
_TEST_SIZE = 0.05  # over all the columns; a false alarm costs only a fit
_RETEST = 3 / 2  # the growth in the new rows after which they are tested again


class Stream(NamedTuple):
    settings: dict[str, Any]  # the parameters that may not change
    seed: int
    weights: Weights = Weights()  # of all the rows so far
    waiting: tuple[Data, ...] = ()
    rows: int = 0  # in them
    entries: int = 0  # in them
    track: Track | None = None
    answered: int = 0  # the rows behind the last answer
    tested: int = 0  # the rows after those that were found to agree with it


class Health(NamedTuple):
    converged: bool = True
    faithful: bool = True


def extend(stream: Stream, task: Task, data: Data, journal: Journal) -> tuple[Stream, Health]:
    """The stream after one more chunk, and how the last block that it completed has gone."""
    if sparse.issparse(data.X) and not isinstance(data.X, sparse.csr_array):
        data = data._replace(X=sparse.csr_array(data.X))
    height, order, health = len(data.weights), np.flatnonzero(data.weights), Health()
    seed = stream.seed, stream.weights.rows
    stream = stream._replace(weights=stream.weights.plus(Weights.of(data.weights)))
    pieces = -(-order.size // _capacity(data.X))
    if pieces > 1:  # the chunk may be sorted
        order = np.random.default_rng(seed).permutation(order)
    for piece, rows in enumerate(np.array_split(order, pieces) if pieces else []):
        whole = rows.size == height  # the caller may reuse its arrays
        stream = _hold(
            stream, Data(*(part.copy() for part in data)) if whole else data.at(np.sort(rows))
        )
        if _is_full(stream):
            random = np.random.default_rng([*seed, piece + 1])
            stream, health = _make_room(stream, task, random, journal)
    return stream, health


def is_due(stream: Stream) -> bool:
    """Whether the last answer must be tested, or renewed, before it is read again."""
    new = stream.weights.rows - stream.answered
    return new >= min(_GROWTH * stream.answered, max(_FEWEST_ROWS, _RETEST * stream.tested))


def confirmed(stream: Stream, task: Task, predictor: Callable[[Any], np.ndarray]) -> Stream | None:
    """The stream, if the rows since its last answer are few and pass a score test of that answer.

    This spares a model that predicts every chunk before it learns from it a fit for each.
    """
    new = stream.weights.rows - stream.answered
    if new >= _GROWTH * stream.answered or new > stream.rows:
        return None
    heights = np.cumsum([len(part.weights) for part in reversed(stream.waiting)])
    data = joined(stream.waiting[-1 - int(heights.searchsorted(new)) :])
    with quietly():
        derivative = task.loss.derivative(predictor(data.X) + data.offset, data.target)
        derivative *= (data.weights / data.weights.max())[:, None]
        _, sums = Sums.of(data.X, derivative, derivative**2, derivative**2)
        squares = np.append((sums.score**2).mean(axis=1), np.mean(sums.derivative**2))
        variances = np.append(sums.table[-1], sums.variance.mean())
    agrees = np.all(squares <= special.chdtri(1, _TEST_SIZE / squares.size) * variances)
    return stream._replace(tested=new) if agrees else None


def answer(stream: Stream, task: Task) -> Solution:
    """The estimate from all the rows so far. The stream is left as it is."""
    if stream.track is None and _is_searchable(stream.waiting[-1].X, stream.rows):
        return fit_whole(task, joined(stream.waiting), stream.seed)
    with quietly():
        return _learnt(stream, task, last=True).solution()


def _hold(stream: Stream, data: Data) -> Stream:
    return stream._replace(
        waiting=(*stream.waiting, data),
        rows=stream.rows + len(data.weights),
        entries=stream.entries + tiles.entries(data.X),
    )


def _capacity(X: Any) -> int:
    """How many rows like these fill the first buffer."""
    rows = BUFFER_ENTRIES * X.shape[0] // max(tiles.entries(X), 1)
    return max(min(BUFFER_ROWS, rows), _FEWEST_ROWS)


def _least_rows(track: Track | None) -> int:
    width = len(track.surrogate.point) + track.nominees.size if track and track.surrogate else 0
    return max(_FEWEST_ROWS, _LEAST_HEIGHT * width)


def _is_full(stream: Stream) -> bool:
    # Blocks at most double the rows, so that few are expanded about a crude estimate.
    most = max(stream.track.rows if stream.track else 0, BUFFER_ROWS)
    later = _LATER_SPARSE if sparse.issparse(stream.waiting[-1].X) else _LATER_DENSE
    full = stream.rows >= min(most, later * BUFFER_ROWS)
    return (full or stream.entries >= BUFFER_ENTRIES) and stream.rows >= _least_rows(stream.track)


def _is_searchable(X: Any, rows: int) -> bool:
    """Whether the search of `fit` is quick enough: not if X is sparse and very wide."""
    return not sparse.issparse(X) or rows * X.shape[1] <= 2 * BUFFER_ENTRIES


def _make_room(
    stream: Stream, task: Task, random: np.random.Generator, journal: Journal
) -> tuple[Stream, Health]:
    """Absorb the waiting rows."""
    with quietly():
        update = _learnt(stream, task, last=False)
        capacity = max(_capacity(update.block.data.X) // 2, _least_rows(stream.track))
        track = update.folded(capacity, random, journal)
    stream = stream._replace(waiting=(), rows=0, entries=0, track=track)
    return stream, Health(update.converged, update.faithful)


def _learnt(stream: Stream, task: Task, last: bool) -> Update:
    track, waiting = stream.track, stream.waiting
    if track is None:
        waiting = (joined(waiting),)
        support = _searched(task, waiting[0], stream.seed)
        track = Track.fresh(Scaling.of(task, waiting[0]), waiting[0], support)
    elif track.incomplete:
        track = _completed(track, joined(waiting))
    elif track.replay and not waiting:
        waiting = (Replay.empty(track.replay.data).data,)
    if track.scaling.repeats and not stream.weights.whole:
        surrogate = track.surrogate and track.surrogate._replace(
            score_covariance=track.surrogate.score_covariance[-1:]
        )
        track = track._replace(scaling=track.scaling._replace(repeats=False), surrogate=surrogate)
    update = Update(block := Block(track, task, waiting), last)
    if (fresh := update.restarted()) is None:
        return update
    weights = block.population.rows.weights
    support = _searched(task, block.data._replace(weights=weights / weights.sum()), stream.seed)
    return Update(Block(fresh._replace(support=support, nominees=support), task, waiting), last)


def _completed(track: Track, data: Data) -> Track:
    """The track of a stream that an earlier release stored, with the new rows' means as its own."""
    sums, unknown = track.sums, np.isnan(track.sums.mean)
    mean = tiles.products(data.X, data.weights[:, None] / data.weights.sum())[unknown, 0]
    table = sums.table.copy()
    table[:, unknown] = sums.of_constants(mean)
    replay = track.replay or Replay.empty(data)
    return track._replace(sums=sums._replace(table=table), replay=replay, incomplete=False)


def _searched(task: Task, data: Data, seed: int) -> np.ndarray:
    """A support from which to start."""
    if _is_searchable(data.X, len(data.weights)):
        return search_support(task, data, seed)
    return np.zeros(0, np.intp)
