"""Oracles that draw real rows, a microbatch at a time."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from sdgrad import _checks, _control, _memory, _random, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.oracles import _matrices
from sdgrad.oracles._base import Access, Loss, Oracle, Size, static
from sdgrad.oracles._cached import (
    CHUNK_ROWS,
    PIECE,
    Place,
    Request,
    Totals,
    chunk_rows,
    stack_parts,
)
from sdgrad.oracles._margins import Margins, extract, factor_row
from sdgrad.oracles._rows import Cache, Rows
from sdgrad.oracles._vetting import Pooling, is_piecewise_linear, pooling

# A row counts as at least this, for what the loss makes of it.
_LEAST_ROW_BYTES = 2**11
# Between a large microbatch and the caller's pieces, each size is this much smaller than the last.
_PIECE_RATIO = 8
_LARGEST_BATCH = 2**30  # Sizes are 32-bit.


def check_microbatch(microbatch: int | None) -> int | None:
    return None if microbatch is None else _checks.count("microbatch", microbatch)


def check_function(name: str, function: Any, signature: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}; pass {name}{signature}.")


def ascent(loss: Callable[..., jax.Array]) -> Callable[..., Tree]:
    """`jax.grad`, conjugated as optax's updates expect."""
    return lambda *arguments: _tree.conjugate(jax.grad(loss)(*arguments))


def weighted_sum(
    operator: Callable[[Tree], Tree], points: Sequence[Tree], weights: Sequence[Scalar]
) -> Tree:
    total = _tree.zeros(points[0])
    with jax.default_matmul_precision("highest"):
        for point, weight in zip(points, weights, strict=True):
            value = operator(point)
            if jax.tree.map(jnp.shape, value) != jax.tree.map(jnp.shape, point):
                raise ValueError(
                    f"operator returned {jax.tree.map(jnp.shape, value)} for params "
                    f"{jax.tree.map(jnp.shape, point)}; return a mean over rows, like params."
                )
            total = _tree.add(total, value, weight)
    return total


@dataclasses.dataclass(frozen=True, kw_only=True)
class Batched(Oracle):
    microbatch: int | None = static(default=None)
    pieces: tuple[int, ...] = static(default=(512, 64, 8, 1))
    #: Whether rows come from separate calls of a sampler.
    sampled: ClassVar[bool] = True

    @abc.abstractmethod
    def draw(self, key: jax.Array, rows: int) -> Tree:
        """A batch."""

    @abc.abstractmethod
    def evaluate(self, batch: Tree, points: Sequence[Tree], weights: Sequence[Scalar]) -> Tree:
        """Σ weights[i]·G(points[i]) on a batch."""

    def _row_function(self) -> tuple[Callable[[Tree, Tree], Any], bool]:
        """A mean over a batch's rows, and whether it is of the loss rather than of its gradient."""
        return lambda point, batch: self.evaluate(batch, [point], [1.0]), False

    def _pooling(self, params: Tree, row: Tree) -> Pooling:
        return pooling(self._row_function()[0], params, row)

    @_control.allowing_transfers
    def _access(self, params: Tree) -> Access:
        one, two = (
            jax.eval_shape(functools.partial(self.draw, rows=rows), jax.random.key(0))
            for rows in (1, 2)
        )
        pairs = zip(jax.tree.leaves(one), jax.tree.leaves(two), strict=True)
        if not all(a.shape == (1, *b.shape[1:]) and len(b) == 2 for a, b in pairs):
            return Access(piece=PIECE)  # Its rows cannot be told apart.
        found, (function, is_loss) = self._pooling(params, one), self._row_function()
        if found is Pooling.SUM:
            raise ValueError(
                f"{'loss' if is_loss else 'operator'} sums over the batch's rows, so its size "
                "would depend on the batch's; return the mean over rows."
            )

        def hessian_product(params: Tree, row: Tree) -> Tree:
            gradient = jax.grad(function) if is_loss else function
            value, pull = jax.vjp(lambda point: gradient(point, row), params)
            return jax.vmap(pull)(jax.tree.map(lambda leaf: leaf[None], value))

        try:
            jax.eval_shape(hessian_product, params, one)
        except (ValueError, TypeError, NotImplementedError):
            # No second derivative, as with a callback. Any other fault shows in `gradient`.
            return Access(piece=PIECE)
        if found is not Pooling.MEAN:
            return Access(piece=PIECE)
        factored = is_loss and factor_row(function, params, one) is not None
        kinked = is_loss and not factored and is_piecewise_linear(function, params, one)
        return Access(_memory.footprint(one), piece=PIECE, factored=factored, kinked=kinked)

    def _gather(self, request: Request, place: Place) -> Cache:
        """This device's part of a batch."""
        # The pieces are dealt out in turn, so a mesh draws the batch that one device would.
        pieces = (request.size // PIECE - place.device + place.devices - 1) // place.devices
        room = -(-request.capacity // (place.devices * CHUNK_ROWS)) * CHUNK_ROWS

        def piece(first: jax.Array) -> Tree:
            number = first // PIECE * place.devices + place.device
            return self.draw(_random.derive(request.key, number), PIECE)

        drawn = stack_parts(piece, pieces * PIECE, room)
        return Cache(drawn, jnp.arange(room, dtype=jnp.int32), pieces * PIECE)

    def _data(self, request: Request, cache: Cache) -> Tree:
        """The columns whose rows the cache names."""
        return cache.drawn

    def _cache(self, request: Request, place: Place) -> tuple[Cache, Totals]:
        (function, is_loss), cache = self._row_function(), self._gather(request, place)
        data, coordinates = self._data(request, cache), request.subspace.coordinates
        few = coordinates is not None and coordinates < _tree.size(request.start)
        if is_loss and coordinates is not None and (few or _matrices.holds_sparse(data)):
            factored = factor_row(function, request.start, _matrices.shapes(data, 1))
            if factored is not None:
                cache = extract(factored, data, cache, request, self.microbatch)
        return self._open(request, cache, place).screen(self.sampled)

    def _open(self, request: Request, cache: Cache, place: Place) -> Rows:
        (function, is_loss), data = self._row_function(), self._data(request, cache)
        if cache.columns is not None:
            factored = factor_row(function, request.start, _matrices.shapes(data, 1))
            assert factored is not None
            return Margins.of(factored, data, cache, request, place, self.microbatch)
        read = functools.partial(_matrices.take, data)
        rows = chunk_rows(4 * _tree.size(request.start), self.microbatch)
        return Rows(function, is_loss, request.start, read, rows, cache, request, place)

    def _in_pieces(self, pieces: tuple[int, ...]) -> Oracle:
        return dataclasses.replace(self, pieces=pieces)

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        def piece(key: jax.Array, rows: int) -> Tree:
            return self.evaluate(self.draw(key, rows), points, weights)

        return self._mean(piece, key, size, _tree.zeros(points[0]))

    def _piece_sizes(self, most: int) -> set[int]:
        """The static sizes, up to `most`, from which any traced size is made."""
        last, wanted = self.pieces[-1], set(self.pieces)
        # On a CPU, larger pieces than the caller's cost compilation and gain little.
        if self.microbatch or jax.default_backend() != "cpu":
            rows = min(most, _LARGEST_BATCH)
            while rows > max(self.pieces):
                wanted.add(rows)
                rows //= _PIECE_RATIO
        divisor = next(rows for rows in range(min(last, most), 0, -1) if last % rows == 0)
        return {min(rows, most) // divisor * divisor for rows in wanted}

    def _microbatches(self, size: Size, row_bytes: int) -> Iterator[tuple[int, Size, Size]]:
        """Makes up exactly `size` rows: each microbatch's size, its first row, and how many."""
        fitting = max(_memory.chunk_bytes() // max(row_bytes, _LEAST_ROW_BYTES), 1)
        most = self.microbatch or 2 ** (fitting.bit_length() - 1)
        if isinstance(size, int):
            sizes = {min(size, most), size % most} - {0}
        else:
            sizes = self._piece_sizes(most)
        _memory.require("One microbatch", max(sizes) * row_bytes, "lower microbatch")
        drawn = 0 * size
        for rows in sorted(sizes, reverse=True):
            count = (size - drawn) // rows
            yield rows, drawn, count
            drawn += count * rows

    def _mean(
        self, piece: Callable[[jax.Array, int], Tree], key: jax.Array, size: Size, zero: Tree
    ) -> Tree:
        """Averages `piece` over microbatches."""

        def add_piece(rows: int, start: Size, index: jax.Array, total: Tree) -> Tree:
            mean = piece(_random.derive(key, start + index * rows), rows)
            return _tree.add(total, mean, rows / jnp.asarray(size, float))

        total, row_bytes = zero, _memory.footprint(jax.eval_shape(lambda: self.draw(key, 1)))
        for rows, start, count in self._microbatches(size, row_bytes):
            if isinstance(size, int) and rows == size:
                return piece(key, size)
            total = jax.lax.fori_loop(0, count, functools.partial(add_piece, rows, start), total)
        return total


class OnLoss(Batched):
    """An oracle for a loss on stored rows."""

    loss: Loss
    sampled = False

    def evaluate(self, batch: Tree, points: Sequence[Tree], weights: Sequence[Scalar]) -> Tree:
        return weighted_sum(lambda point: ascent(self.loss)(point, batch), points, weights)

    def _row_function(self) -> tuple[Callable[[Tree, Tree], Any], bool]:
        return self.loss, True

    def _with_loss(self, change: Callable[[Loss], Loss]) -> Oracle:
        return dataclasses.replace(self, loss=change(self.loss))  # type: ignore[call-arg]
