"""What an objective has besides its loss, on flat vectors: a constraint, a penalty or both."""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sdgrad import _layout, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.penalties import ElasticNet, GroupNorm, Penalty

Projection = Callable[[jax.Array], jax.Array]

# A difference between a point and its prox is wrong by up to this many units in the last place.
_CANCELLATION = 8.0


class Term(abc.ABC):
    separable: bool
    """Whether it treats each coordinate on its own."""

    @abc.abstractmethod
    def prox(self, point: jax.Array, steps: jax.Array) -> jax.Array:
        """With a step for each coordinate, as far as `pooled` leaves them apart."""

    def pooled(self, values: jax.Array) -> jax.Array:
        """For each coordinate, the largest value among those that must share its step."""
        return values if self.separable else jnp.full_like(values, jnp.max(values))

    def averaged(self, values: jax.Array) -> jax.Array:
        """As `pooled`, with their mean."""
        return values if self.separable else jnp.full_like(values, jnp.mean(values))

    @abc.abstractmethod
    def slack(self, point: jax.Array, steps: jax.Array) -> jax.Array:
        """I less the prox's Jacobian: the diagonal, if the term is separable."""

    def force(self, point: jax.Array, steps: jax.Array) -> jax.Array:
        """The subgradient at the point's prox."""
        return (point - self.prox(point, steps)) / steps


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint(Term):
    project: Projection
    separable: bool

    def prox(self, point: jax.Array, steps: jax.Array) -> jax.Array:
        return self.project(point)

    def slack(self, point: jax.Array, steps: jax.Array) -> jax.Array:
        if self.separable:
            return (self.project(point) != point).astype(point.dtype)
        return jax.jacfwd(lambda x: x - self.project(x))(point)


@dataclasses.dataclass(frozen=True, eq=False)
class Charge(Term):
    """A multiple of a penalty."""

    penalty: Penalty
    model: Tree
    weight: Scalar = 1.0
    clip: Projection | None = None
    """Onto bounds on each coordinate. Within them, a separable prox is the free one, clipped."""

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return isinstance(self.penalty, ElasticNet)

    def value(self, point: jax.Array) -> jax.Array:
        return _tree.like(self.weight * self.penalty.value(_tree.split(point, self.model)), point)

    def _by_group(self, values: jax.Array) -> tuple[jax.Array, np.ndarray]:
        labels, _, count = self.penalty.groups.labels(self.model)  # type: ignore[attr-defined]
        return jax.ops.segment_max(values, labels, count), labels

    def pooled(self, values: jax.Array) -> jax.Array:
        if not isinstance(self.penalty, GroupNorm):
            return super().pooled(values)
        largest, labels = self._by_group(values)
        return largest[labels]

    def averaged(self, values: jax.Array) -> jax.Array:
        if not isinstance(self.penalty, GroupNorm):
            return super().averaged(values)
        labels, _, count = self.penalty.groups.labels(self.model)
        sizes = np.maximum(np.bincount(labels, minlength=count), 1)
        return (jax.ops.segment_sum(values, labels, count) / _tree.like(sizes, values))[labels]

    def prox(self, point: jax.Array, steps: jax.Array) -> jax.Array:
        penalty, steps = self.penalty, jnp.broadcast_to(self.weight * steps, point.shape)
        if isinstance(penalty, ElasticNet):
            plain = dataclasses.replace(penalty, exempt=_layout.NOTHING_EXEMPT)
            steps = jnp.where(_layout.flags(penalty.exempt, self.model), 0, steps)
            point = plain.prox(point, steps)
            return point if self.clip is None else self.clip(point)
        step = self._by_group(steps)[0] if isinstance(penalty, GroupNorm) else steps[0]
        return _tree.like(_tree.flatten(penalty.prox(_tree.split(point, self.model), step)), point)

    def _passed(self, point: jax.Array, steps: jax.Array, move: jax.Array) -> jax.Array:
        """The prox's Jacobian times a move. A norm has none at 0, where its prox is constant."""
        return jnp.nan_to_num(jax.jvp(lambda x: self.prox(x, steps), (point,), (move,))[1])

    def slack(self, point: jax.Array, steps: jax.Array) -> jax.Array:
        if self.separable:
            return 1 - self._passed(point, steps, jnp.ones_like(point))
        identity = jnp.eye(len(point), dtype=point.dtype)
        return identity - jax.vmap(lambda unit: self._passed(point, steps, unit))(identity)

    def force(self, point: jax.Array, steps: jax.Array) -> jax.Array:
        """Short steps cancel its digits, which the penalty's gradient restores where it exists."""
        rough = super().force(point, steps)
        smooth = jnp.nan_to_num(jax.grad(self.value)(self.prox(point, steps)))
        lost = _CANCELLATION * jnp.finfo(point.dtype).eps * self.pooled(jnp.abs(point)) / steps
        return rough - jnp.clip(self._passed(point, steps, rough - smooth), -lost, lost)
