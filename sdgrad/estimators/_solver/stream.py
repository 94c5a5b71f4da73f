"""Learning from chunks in bounded memory.

Rows wait in a buffer. Until it first fills they are all kept, and fitted afresh as they grow.
After that, each block of waiting rows is absorbed into a summary and forgotten.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdgrad.estimators._matrix import tiles
from sdgrad.estimators._solver.latecomers import Latecomers, replayed
from sdgrad.estimators._solver.task import Data, Solution, Task, joined, repeats
from sdgrad.estimators._solver.thinning import events, thinned
from sdgrad.estimators._solver.tracking import Track, absorb
from sdgrad.estimators._solver.whole import fit_whole, quietly

BUFFER_ENTRIES, BUFFER_ROWS = 2**23, 2**14  # it is full at whichever comes first
_WIDE_SHARE = 1 / 2  # of the buffer, for rows too wide to search: they gain little by waiting
_LATER_BUFFERS = 2  # later blocks are fitted just once, so they may have more rows
_FEWEST_ROWS = 256  # in a block, however wide they are
_LEAST_HEIGHT, _AMPLE_HEIGHT = 3, 192  # rows per tracked column: to fit them, to hide their algebra
_AMPLE_ROWS = 2**11  # enough to hide the fixed cost of a block
# Shares of the rows so far after which the answer is renewed: by a search of them all, by a
# block, and by a block of them all. A smaller share would cost much and change it little.
_GROWTH, _BLOCK_GROWTH, _WIDE_GROWTH = 1 / 8, 1 / 3, 2 / 3


class Stream(NamedTuple):
    settings: dict[str, Any]  # the parameters that may not change
    seed: int
    waiting: tuple[Data, ...] = ()
    rows: int = 0  # in them
    entries: int = 0  # in them
    fitted: int = 0  # the rows behind the last answer, until there is a track
    support: np.ndarray | None = None  # of the last answer
    track: Track | None = None
    latecomers: Latecomers | None = None


def extend(stream: Stream, task: Task, data: Data) -> tuple[Stream, Solution | None]:
    """The stream after one more chunk, and the new answer if there is one."""
    seen = stream.rows + (stream.track.rows if stream.track else 0)
    random, solution = np.random.default_rng([stream.seed, seen]), None
    if sparse.issparse(data.X):
        data = data._replace(X=sparse.csr_array(data.X))
    height, order = len(data.weights), np.flatnonzero(data.weights)
    capacity = min(BUFFER_ROWS, BUFFER_ENTRIES * height // max(tiles.entries(data.X), 1))
    pieces = -(-order.size // max(capacity, _FEWEST_ROWS))
    if pieces > 1:  # the chunk may be sorted
        order = random.permutation(order)
    for rows in np.array_split(order, pieces) if pieces else []:
        whole = rows.size == height  # the caller may reuse its arrays
        stream = hold(
            stream, Data(*(part.copy() for part in data)) if whole else data.at(np.sort(rows))
        )
        if _is_due(stream):
            stream, found = _make_room(stream, task, random)
            solution = found or solution
    growth = _GROWTH if _is_searchable(data.X, stream.rows) else _WIDE_GROWTH
    if stream.track is None and stream.rows >= (1 + growth) * stream.fitted:
        stream, solution = _refit(stream, task, random)
    return stream, solution


def _refit(stream: Stream, task: Task, random: np.random.Generator) -> tuple[Stream, Solution]:
    """The answer from the waiting rows, which go on waiting."""
    if _is_searchable(stream.waiting[-1].X, stream.rows):
        solution = fit_whole(task, joined(stream.waiting), stream.seed, stream.support)
    else:
        _, solution = _absorb(stream, task, random)
    return stream._replace(fitted=stream.rows, support=solution.support), solution


def _make_room(
    stream: Stream, task: Task, random: np.random.Generator
) -> tuple[Stream, Solution | None]:
    """Absorbs the waiting rows, or thins them while events are too few to be summarised."""
    if stream.track is not None or not task.loss.calibrated:
        return _absorb(stream, task, random)
    earlier, data, solution = stream.waiting[0], joined(stream.waiting), None
    stream = stream._replace(waiting=(data,), fitted=stream.rows)
    if (fewer := thinned(data, random)) is None:
        return _absorb(stream, task, random)
    # Now it is the events that must grow before a new answer is worth its cost.
    old, new = np.log1p([events(earlier), events(data)]) // np.log1p(_GROWTH)
    if new > old:
        stream, solution = _refit(stream, task, random)
    return hold(stream._replace(waiting=(), rows=0, entries=0), fewer), solution


def hold(stream: Stream, data: Data) -> Stream:
    return stream._replace(
        waiting=(*stream.waiting, data),
        rows=stream.rows + len(data.weights),
        entries=stream.entries + tiles.entries(data.X),
    )


def _is_due(stream: Stream) -> bool:
    track = stream.track
    width = track.entered.size + track.nominees.size if track else 0
    if stream.rows < max(_FEWEST_ROWS, _LEAST_HEIGHT * width):
        return False
    if stream.entries >= BUFFER_ENTRIES:
        return True
    if track is None:
        searchable = _is_searchable(stream.waiting[-1].X, stream.rows)
        return stream.rows >= BUFFER_ROWS * (1 if searchable else _WIDE_SHARE)
    ample = max(_AMPLE_HEIGHT * width, _AMPLE_ROWS)
    return stream.rows >= min(_BLOCK_GROWTH * track.rows, ample, _LATER_BUFFERS * BUFFER_ROWS)


def _is_searchable(X: Any, rows: int) -> bool:
    """Whether a thorough search is quick enough to repeat: not if X is sparse and very wide."""
    return not sparse.issparse(X) or rows * X.shape[1] <= 2 * BUFFER_ENTRIES


def _absorb(stream: Stream, task: Task, random: np.random.Generator) -> tuple[Stream, Solution]:
    data, latecomers, one_sided = joined(stream.waiting), stream.latecomers, False
    multiple, track = repeats(data.weights), stream.track
    with quietly():
        if task.loss.calibrated:
            latecomers, data, one_sided = replayed(latecomers, data, random)
        support = stream.support
        if track is None or one_sided:
            if _is_searchable(data.X, stream.rows):
                support = fit_whole(task, data, stream.seed, support).support
            track = Track.fresh(task, data, np.zeros(0, np.intp) if support is None else support)
        track, solution = absorb(track, task, data, random)
    stream = Stream(
        stream.settings,
        stream.seed,
        support=solution.support,
        track=stream.track if one_sided else track,
        latecomers=latecomers,
    )
    return stream, solution._replace(repeats=multiple)
