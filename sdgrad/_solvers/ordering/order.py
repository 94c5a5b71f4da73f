"""Catching a loader whose rows drift or are sorted, so that the answer fits only some of them.

A streaming solver takes each batch for a fair sample, and discounts earlier ones if it is not.
So the answer is tested on the whole stream, as `stability` describes. If the gradients are not
stable along the stream, a success stands only if the answer is optimal for all the rows together.

The rows are gone by the time the answer is known, so each segment of the stream keeps a sample. A
long one also keeps the gradient of all its rows at the answer of its time, which is its anchor.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _memory, _tree
from sdgrad._drivers.hosts import Hosts
from sdgrad._drivers.result import Result, Status
from sdgrad._solvers.call import Call
from sdgrad._solvers.feasible import Kind
from sdgrad._solvers.ordering.repeats import Repeats
from sdgrad._solvers.ordering.stability import Scores, Verdict, score_tests
from sdgrad._tree import Tree
from sdgrad.oracles import _host
from sdgrad.oracles._batches import Batches
from sdgrad.oracles._buffer import join
from sdgrad.oracles._feed import Feed

# A segment is this part of the rows before it, so a million rows make about 40.
_GROWTH = 0.25
# A segment's sample is cut into groups, whose mean gradients give the variance. It has at least 32
# of them, and no more than fit in a megabyte. Sparse rows come in fewer, larger groups, since each
# costs as much as the parameters do.
_FEWEST_GROUPS, _SAMPLE_BYTES = 32, 2**20
_DENSE_GROUPS, _SPARSE_GROUPS = (2048, 4), (64, 16)  # The most groups, and the rows in one.
# Of more coordinates than this, those that were ever largest in the answer are tested.
_COORDINATES = 4096
# A gradient counts as zero if moving the answer by so many units of rounding would make it.
_ROUNDING = 16
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, and fall in with no period of the data.


@dataclasses.dataclass
class _Segment:
    start: int
    stop: int
    """Where it will end, if the stream goes on."""
    sample: list[list[_host.Column]] = dataclasses.field(default_factory=list)
    anchor: Tree = None
    """The answer at which all rows' gradients are summed, if the sample is a small part of them."""
    total: Any = 0.0
    summed: Any = 0
    """The rows in `total`, which leaves out any chunk whose gradient is not finite."""
    visited: int = 0


@functools.partial(jax.jit, static_argnames="rows")
def _add_chunks(oracle: Batches, point: Tree, first: Any, chunks: Any, rows: int) -> Any:
    """The summed gradient of consecutive chunks, and the rows in it."""

    def add(index: jax.Array, sums: Any) -> Any:
        found = _tree.flatten(oracle.gradient_on(first + index * rows, rows, [point], [1.0]))
        sound = _tree.is_finite(found)
        return sums[0] + jnp.where(sound, found, 0), sums[1] + jnp.where(sound, rows, 0)

    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, chunks, add, (0 * _tree.flatten(point), jnp.int32(0)))


def _tested(gradient: Any, coordinates: Any, direction: Any) -> Any:
    """Some coordinates, and the derivative along the answer's move, to which all contribute."""
    space = gradient.__array_namespace__()
    return space.append(gradient[coordinates], space.sum(gradient * direction))


@functools.partial(jax.jit, static_argnames=("room", "rows"))
def _group_gradients(
    oracle: Batches, point: Tree, first: Any, groups: Any, view: Any, room: int, rows: int
) -> jax.Array:
    """The mean gradient of consecutive groups of rows, padded to `room` groups."""

    def sparse(index: jax.Array) -> jax.Array:
        start = first + jnp.minimum(index, groups - 1) * rows
        return _tested(_tree.flatten(oracle.gradient_on(start, rows, [point], [1 / rows])), *view)

    def dense(group: Tree) -> jax.Array:
        return _tested(_tree.flatten(oracle.evaluate(group, [point], [1.0])), *view)

    with jax.default_matmul_precision("highest"):
        if any(oracle.sparse):
            return jax.lax.map(sparse, jnp.arange(room, dtype=jnp.int32))
        batch = oracle.claimed(first, groups * rows, room * rows)
        return jax.vmap(dense)(jax.tree.map(lambda x: x.reshape(room, rows, *x.shape[1:]), batch))


@contextlib.contextmanager
def _on_this_host() -> Iterator[None]:
    """Each host reads its own rows, whatever mesh the caller has set."""
    with contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(jax.sharding.Mesh(jax.local_devices()[:1], "host")))
        yield


def _flat(tree: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


class Observer:
    """Watches a loader's rows go by, and then judges the run's result by them.

    If the problem is `smooth`, the gradient must vanish in each coefficient that is not fixed, and
    that is tested whether or not the rows drift.
    """

    def __init__(self, oracle: Batches, feed: Feed, start: Tree, smooth: bool) -> None:
        self._oracle, self._feed, self._start, self._smooth = oracle, feed, start, smooth
        most, self._group = _SPARSE_GROUPS if any(feed.sparse) else _DENSE_GROUPS
        dense = [x for x, sparse in zip(feed.row, feed.sparse, strict=True) if not sparse]
        group_bytes = max(self._group * _memory.footprint(dense), 4 * _tree.size(start))
        self._groups = int(np.clip(_SAMPLE_BYTES // group_bytes, _FEWEST_GROUPS, most))
        self._chunk = max(feed.usual_rows // 8, self._groups * self._group)
        self._segments = [_Segment(0, _FEWEST_GROUPS * self._group)]
        self._seen, self._repeats, self._largest = 0, Repeats(), np.zeros(_tree.size(start))

    @staticmethod
    def of(call: Call, has_hessian: bool) -> "Observer | None":
        """None unless the oracle reads a loader."""
        (oracle, feed), structure = call.oracle._detached(), call.settings.structure
        if feed is None or not isinstance(oracle, Batches):
            return None
        plain = call.penalty is None and call.feasible.kind in (Kind.FREE, Kind.BOX)
        smooth = has_hessian and plain and (structure is None or structure.scalable)
        return Observer(oracle, feed, call.params, smooth)

    def _keep(self, rows: int) -> None:
        """Hashes and samples the rows up to this one."""
        while self._seen < rows:
            first, last = self._seen, min(self._seen + self._chunk, rows)
            columns = [self._feed.rows(x, first, last - first) for x in range(len(self._feed.row))]
            self._repeats.add(columns)
            while self._seen < last:
                if self._seen == (stop := self._segments[-1].stop):
                    length = max(int(_GROWTH * stop), self._segments[0].stop)
                    self._segments.append(_Segment(stop, stop + length))
                segment = self._segments[-1]
                numbers = np.arange(self._seen, min(last, segment.stop))
                share = self._groups * self._group / (segment.stop - segment.start)
                if (kept := numbers[numbers * _GOLDEN % 1 < share] - first).size:
                    segment.sample.append([column[kept] for column in columns])
                self._seen += len(numbers)

    def see(self, rows: int, answer: Tree) -> int:
        answer, open_from = jax.device_get(answer), len(self._segments) - 1
        self._largest = np.fmax(self._largest, np.abs(_flat(answer)))
        self._keep(rows)
        for segment in self._segments[open_from:]:
            if segment.stop - segment.start < 2 * self._chunk:
                continue
            first = segment.start + segment.visited
            if chunks := (min(rows, segment.stop) - first) // self._chunk:
                segment.anchor = answer if segment.anchor is None else segment.anchor
                numbers = np.array([first, chunks]).astype(np.int32)
                with _on_this_host():
                    found = _add_chunks(self._oracle, segment.anchor, *numbers, rows=self._chunk)
                segment.total += np.asarray(found[0])
                segment.summed += int(found[1])
                segment.visited += chunks * self._chunk
        return max(rows - self._chunk, 0)

    def _scores(self, answer: Tree, view: Any) -> list[Scores | None]:
        """For each segment, or None where too few groups have a finite gradient."""

        def nudge(leaf: np.ndarray) -> np.ndarray:
            signs = np.random.default_rng(0).choice([-1, 1], leaf.shape)
            return (leaf * (1 + signs * _ROUNDING * float(jnp.finfo(leaf.dtype).eps))).astype(
                leaf.dtype
            )

        nudged = jax.tree.map(nudge, answer)

        def scores(segment: _Segment) -> Scores | None:
            columns = [join(list(parts)) for parts in zip(*segment.sample, strict=True)]
            groups = min(columns[0].shape[0] // self._group, self._groups) if columns else 0
            if groups < 2:
                return None
            feed = Feed([jax.tree.unflatten(self._feed.structure, columns)])
            oracle = dataclasses.replace(self._oracle, ticket=np.uint32(feed.ticket))  # type: ignore[arg-type]

            def at(point: Tree) -> np.ndarray:
                numbers, sizes = (
                    np.array([0, groups], np.int32),
                    {"room": self._groups, "rows": self._group},
                )
                found = _group_gradients(oracle, point, *numbers, view, **sizes)  # type: ignore[misc]
                return np.asarray(found, float)[:groups]

            here, near = at(answer), at(nudged)
            before = at(segment.anchor) if segment.summed else here
            sound = np.isfinite(here + near + before).all(axis=1)
            if sound.sum() < 2:
                return None
            mean = _tested(segment.total / segment.summed, *view) if segment.summed else 0 * here[0]
            rows, arrays = (
                min(segment.stop, self._seen) - segment.start,
                (here, near - here, before),
            )
            return Scores._make(
                [rows, *(x[sound] for x in arrays), mean, segment.summed / self._group]
            )

        with _on_this_host():
            return [*map(scores, self._segments)]

    def _tests(self, result: Result, hosts: Hosts) -> Verdict:
        answer, errors = jax.device_get((result.params, result.standard_errors))
        point, ranking = _flat(answer), np.argsort(-self._largest, kind="stable")
        coordinates, move = ranking[:_COORDINATES].astype(np.int32), point - _flat(self._start)
        direction = (move / max(np.abs(move).max(), np.finfo(float).tiny)).astype(np.float32)
        scores = self._scores(answer, (coordinates, direction))
        # A coefficient that a bound or the support fixes has a standard error of 0.
        errors = np.append(_flat(errors)[coordinates], 0)
        active = np.append(point[coordinates] != 0, False) & (errors != 0)
        with np.errstate(all="ignore"):
            free = active & (errors > 0) & self._smooth
            return score_tests(scores, active, free, point.size, hosts)

    def judge(self, result: Result, hosts: Hosts) -> Result:
        verdict = self._tests(result, hosts)
        if times := functools.reduce(Repeats.merge, hosts.share(self._repeats)).times():
            _host.warn(
                f"The loader's rows repeat, about {times:.3g} times each. Each counts as new, so "
                "the standard errors are too small; pass one epoch, with a shard of its own for "
                "each host, or use from_arrays."
            )
        denied = result._replace(status=0 * result.status + int(Status.STILL_CONVERGING))
        if verdict.stable or (result.converged and verdict.optimal):
            refuted = int(result.status) == Status.NOISE_FLOOR and not verdict.stationary
            return denied if refuted else result
        _host.warn(
            "The loader's early and late rows disagree, and the answer may fit only some of them; "
            "shuffle the rows, or use from_arrays."
        )
        denied._cause = "the loader's rows drift or are sorted; shuffle them, or use from_arrays"
        return denied if result.ok else result
