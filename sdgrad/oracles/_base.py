"""What an oracle provides."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from sdgrad import _random, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.oracles._cached import CachedBatch, Place, Request, Totals
from sdgrad.oracles._feed import Feed

Size: TypeAlias = int | jax.Array
Loss: TypeAlias = Callable[[Tree, Tree], jax.Array]


class Access(NamedTuple):
    """What an oracle offers beyond `gradient`."""

    row_bytes: int | None = None
    """What a cached row takes, or None if it cannot cache a batch."""
    population: int = 0
    """The rows of a finite data set, or 0 for a stream."""
    piece: int = 1
    """The fewest rows worth drawing at a time."""
    explicit: bool = True
    """Whether a cached row costs as much as the parameters do, however small the subspace."""
    factored: bool = False
    """Whether its cached batches are `Margins`, on any proper subset of the coordinates."""
    covering_rows: int = 0
    """The rows of a sparse matrix that have about one entry for each column."""
    in_order: bool = False
    """Whether rows are read in turn: any number can be cached, and later ones may differ."""
    kinked: bool = False
    """Whether the loss is piecewise linear, and has no product with a matrix of data."""


def static(**options: Any) -> Any:
    """A dataclass field that is compiled in rather than traced."""
    return dataclasses.field(metadata={"static": True}, **options)


class Oracle(abc.ABC):
    """A source of unbiased gradient estimates. A subclass needs only `gradient`.

    If it is a pytree, its arrays are arguments of a compiled run, so a run on other data of the
    same shape is not compiled again.
    """

    @abc.abstractmethod
    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        """Σ weights[i]·G(points[i]), where G averages over one fresh batch of `size` observations.

        There are one or two points. `size` may be traced. For complex points G is the direction of
        ascent, which is the conjugate of what `jax.grad` gives.
        """

    def _access(self, params: Tree) -> Access:
        """Also refuses a loss that `recover` and `minimize` would misread."""
        return Access()

    def _cache(self, request: Request, place: Place) -> tuple[Tree, Totals]:
        """Draws a batch, and returns the arrays that this device keeps of it. See `Access`."""
        raise NotImplementedError

    def _open(self, request: Request, cache: Tree, place: Place) -> CachedBatch:
        """The batch that `_cache` has drawn."""
        raise NotImplementedError

    def _with_loss(self, change: Callable[[Loss], Loss]) -> "Oracle | None":
        """An oracle for a changed loss on the same rows, if this one has a loss."""
        return None

    def _in_pieces(self, pieces: tuple[int, ...]) -> "Oracle":
        """Names the static sizes, largest first, to build a traced size from.

        The caller promises to ask only for multiples of the last.
        """
        return self

    def _detached(self) -> tuple["Oracle", Feed | None]:
        """Its loader's feed, if it has one, and an oracle that a compiled run may hold on to."""
        return self, None

    def _opening(self, rows: Tree) -> "Oracle":
        """An oracle on a loader's first rows, which stands for it in a checkpoint."""
        raise NotImplementedError

    def _resident(self) -> "Oracle":
        """Itself, with what must not move to a single device hidden from JAX."""
        return self

    def _layout(self, axes: tuple[str, ...]) -> Tree:
        """How its arrays lie on a mesh. Rows that are split are padded to go round evenly."""
        return jax.tree.map(lambda _: PartitionSpec(), self)

    def _share(
        self,
        key: jax.Array,
        points: Sequence[Tree],
        weights: Sequence[Scalar],
        size: Size,
        device: jax.Array,
        devices: int,
        unit: int,
    ) -> Tree:
        """One device's term of `gradient`. A traced size is shared out in multiples of `unit`."""

        def draw(rows: Size) -> Tree:
            if isinstance(rows, int) and rows == 0:
                return _tree.zeros(points[0])
            mean = self.gradient(_random.derive(key, device), points, weights, rows)
            return _tree.scale(
                jnp.asarray(rows, float) / jnp.asarray(size, float), _tree.widen(mean)
            )

        if not isinstance(size, int):
            units, extra = jnp.divmod(size // unit, devices)
            rows = unit * (units + (device < extra).astype(jnp.int32))
            return _tree.where(rows > 0, draw(rows), draw(0))
        even, odd = divmod(size, devices)
        if not odd:
            return draw(even)
        more, fewer = functools.partial(draw, even + 1), functools.partial(draw, even)
        return jax.lax.cond(device < odd, more, fewer)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Opaque(Oracle):
    """Carries an oracle that is not a pytree into a compiled run."""

    inner: Any

    def __hash__(self) -> int:
        return id(self.inner)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self.inner is other.inner

    def gradient(
        self, key: jax.Array, points: Sequence[Tree], weights: Sequence[Scalar], size: Size
    ) -> Tree:
        return self.inner.gradient(key, points, weights, size)


def as_oracle(oracle: Any) -> Oracle:
    if not callable(getattr(oracle, "gradient", None)):
        raise TypeError(
            f"oracle must be an Oracle, got a {type(oracle).__name__}; pass e.g. "
            "sdgrad.oracles.from_loss(loss, sample), or problem.oracle."
        )
    is_pytree = not jax.tree_util.all_leaves([oracle])
    return oracle if isinstance(oracle, Oracle) and is_pytree else Opaque(oracle)
