"""Convex penalties h, for the minimum of E[loss] + h. Weights may be traced, as for a path."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sdgrad import _checks, _layout, _tree
from sdgrad._tree import Scalar, Tree
from sdgrad.geometry._nuclear import Nuclear

__all__ = ["Penalty", "elastic_net", "from_prox", "group", "l1", "l2", "nuclear"]

_STATIC = {"static": True}


class Penalty(abc.ABC):
    """A convex function of the parameters with a Euclidean prox. It must not be callable."""

    @abc.abstractmethod
    def value(self, params: Tree) -> jax.Array:
        """h(params)."""

    @abc.abstractmethod
    def prox(self, point: Tree, step: Scalar) -> Tree:
        """The z that minimises step·h(z) + ½‖z − point‖₂²."""

    def check(self, params: Tree) -> None:
        """Raises if the penalty does not fit `params`."""
        shapes = jax.tree.map(jnp.shape, jax.eval_shape(lambda x: self.prox(x, 1.0), params))
        if shapes != jax.tree.map(jnp.shape, params):
            raise ValueError(
                f"The penalty's prox returned {shapes} for params "
                f"{jax.tree.map(jnp.shape, params)}; return a pytree like its point."
            )


def _shrink(magnitude: jax.Array, amount: Scalar) -> jax.Array:
    return jnp.maximum(magnitude - _tree.like(amount, magnitude), 0)


def _unless_exempt(exempt: _layout.PerLeaf, change: Callable[..., Any], tree: Tree) -> Tree:
    def apply(skip: bool, leaf: jax.Array) -> jax.Array:
        return leaf if skip else _tree.like(change(_tree.widen(leaf)), leaf)

    return jax.tree.map(apply, exempt.over(tree), tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ElasticNet(Penalty):
    l1: Scalar
    l2: Scalar
    exempt: _layout.PerLeaf = dataclasses.field(metadata=_STATIC)

    def value(self, params: Tree) -> jax.Array:
        counted = _tree.widen(_layout.without(self.exempt, params))
        absolute = _tree.total(jax.tree.map(jnp.abs, counted))
        return self.l1 * absolute + self.l2 / 2 * _tree.dot(counted, counted)

    def prox(self, point: Tree, step: Scalar) -> Tree:
        def change(x: jax.Array) -> jax.Array:
            size = _shrink(jnp.abs(x), step * self.l1)
            size /= _tree.like(1 + step * self.l2, size)
            return jnp.sign(x) * _tree.like(size, x)

        return _unless_exempt(self.exempt, change, point)

    def check(self, params: Tree) -> None:
        self.exempt.over(params)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GroupNorm(Penalty):
    weight: Scalar
    groups: _layout.Groups = dataclasses.field(metadata=_STATIC)

    def value(self, params: Tree) -> jax.Array:
        return self.weight * jnp.sum(self.groups.norms(params)[: self.groups.labels(params)[1]])

    def prox(self, point: Tree, step: Scalar) -> Tree:
        norms, counted = self.groups.norms(point), self.groups.labels(point)[1]
        factors = _shrink(norms, step * self.weight) / _tree.nonzero(norms)
        factors = factors.at[counted:].set(1)  # The exempt coordinates.
        return jax.tree.map(_tree.scale, self.groups.spread(factors, point), point)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class NuclearNorm(Penalty):
    weight: Scalar
    exempt: _layout.PerLeaf = dataclasses.field(metadata=_STATIC)

    def value(self, params: Tree) -> jax.Array:
        counted = jax.tree.leaves(_layout.without(self.exempt, params))
        return self.weight * Nuclear(None).norm([x for x in counted if jnp.ndim(x) >= 2])

    def prox(self, point: Tree, step: Scalar) -> Tree:
        def change(leaf: jax.Array) -> jax.Array:
            if leaf.ndim < 2:
                return leaf
            (values,), rebuild = Nuclear(None).decompose(leaf)
            return rebuild([_shrink(values, step * self.weight)])

        return _unless_exempt(self.exempt, change, point)

    def check(self, params: Tree) -> None:
        if all(jnp.ndim(x) < 2 for x in jax.tree.leaves(_layout.without(self.exempt, params))):
            raise ValueError("The nuclear penalty found no matrix in params; give a leaf two axes.")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Custom(Penalty):
    given_prox: Callable[[Tree, Scalar], Tree]
    given_value: Callable[[Tree], jax.Array]

    def value(self, params: Tree) -> jax.Array:
        return jnp.asarray(self.given_value(params))

    def prox(self, point: Tree, step: Scalar) -> Tree:
        return self.given_prox(point, step)


def l1(weight: Scalar, *, exempt: Any = None) -> Penalty:
    """weight·‖x‖₁: with half the mean squared error, scikit-learn's `Lasso(alpha=weight)`.

    Args:
        weight: a non-negative number.
        exempt: leaves that are not penalised, such as an intercept; as in `sparsity.top_k`.

    >>> import jax.numpy as jnp
    >>> l1(0.5).prox(jnp.array([3.0, 0.5, -2.0]), 2.0).tolist()
    [2.0, 0.0, -1.0]
    """
    _checks.number("weight", weight, zero=True)
    return ElasticNet(weight, 0.0, _layout.exempt_leaves(exempt))


def l2(weight: Scalar, exempt: Any = None) -> Penalty:
    """The ridge, (weight/2)·‖x‖₂². Arguments are as in `l1`.

    With half the mean squared error on n rows, it is scikit-learn's `Ridge(alpha=n·weight)`.

    >>> import jax.numpy as jnp
    >>> l2(0.5).prox(jnp.array([3.0, -2.0]), 2.0).tolist()
    [1.5, -1.0]
    """
    _checks.number("weight", weight, zero=True)
    return ElasticNet(0.0, weight, _layout.exempt_leaves(exempt))


def elastic_net(l1: Scalar, l2: Scalar, *, exempt: Any = None) -> Penalty:
    """l1·‖x‖₁ + (l2/2)·‖x‖₂². scikit-learn's `alpha` is l1 + l2, and its `l1_ratio` l1/alpha.

    `exempt` is as in `l1`.

    >>> import jax.numpy as jnp
    >>> elastic_net(1.0, 1.0).prox(jnp.array([3.0, 0.5]), 1.0).tolist()
    [1.0, 0.0]
    """
    _checks.number("l1", l1, zero=True)
    _checks.number("l2", l2, zero=True)
    return ElasticNet(l1, l2, _layout.exempt_leaves(exempt))


def group(weight: Scalar, groups: Tree, *, exempt: Any = None) -> Penalty:
    """weight·Σ_b ‖x_b‖₂, whatever the groups' sizes. `groups` is as in `sparsity.top_groups`.

    `exempt` is as in `l1`.

    >>> import jax.numpy as jnp
    >>> float(group(2.0, [0, 0, 1]).value(jnp.array([3.0, 4.0, -1.0])))
    12.0
    """
    _checks.number("weight", weight, zero=True)
    return GroupNorm(weight, _layout.Groups.of(groups, _layout.exempt_leaves(exempt)))


def nuclear(weight: Scalar, *, exempt: Any = None) -> Penalty:
    """weight times the sum of each matrix leaf's singular values. Vectors and scalars are free.

    `exempt` is as in `l1`.

    >>> import jax.numpy as jnp
    >>> round(float(nuclear(2.0).value(jnp.diag(jnp.array([3.0, -1.0])))), 4)
    8.0
    """
    _checks.number("weight", weight, zero=True)
    return NuclearNorm(weight, _layout.exempt_leaves(exempt))


def from_prox(prox: Callable[[Tree, Scalar], Tree], value: Callable[[Tree], jax.Array]) -> Penalty:
    """A penalty of your own. A constraint goes in the prox, and adds nothing to the value.

    Args:
        prox: `prox(point, step)`, the z that minimises step·h(z) + ½‖z − point‖₂².
        value: `value(params)`, which is h.

    >>> import jax.numpy as jnp
    >>> positive_l1 = from_prox(lambda x, step: jnp.maximum(x - step, 0), jnp.sum)
    >>> positive_l1.prox(jnp.array([3.0, -2.0]), 1.0).tolist()
    [2.0, 0.0]
    """
    for name, function, takes in (("prox", prox, "point, step"), ("value", value, "params")):
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}; pass {name}({takes}).")
    return Custom(prox, value)
