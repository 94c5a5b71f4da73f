"""What a geometry provides."""

import abc

import jax

from sdgrad import _tree
from sdgrad._tree import Scalar, Tree


class Geometry(abc.ABC):
    """A function ω, 1-strongly convex in some norm, centred at the start x₀ of a stage.

    The methods need only `mirror`. Define `potential` too for `divergence` and `prox`, and the
    norms and `omega` for the theory. A geometry must not be callable: `optax.inject_hyperparams`
    would take it for a schedule.
    """

    @abc.abstractmethod
    def mirror(self, dual: Tree, center: Tree) -> tuple[Tree, Tree]:
        """The feasible z that minimises ω(z − center) − ⟨dual, z⟩, and ∇ω(z − center).

        Without constraints the second is `dual` itself. Methods keep it in their state, so a step
        maps one way only.
        """

    def potential(self, point: Tree, center: Tree) -> jax.Array:
        """ω(point − center)."""
        raise NotImplementedError(f"Define {type(self).__name__}.potential to use it.")

    def norm(self, point: Tree) -> jax.Array:
        """The norm in which ω is 1-strongly convex."""
        raise NotImplementedError(f"Define {type(self).__name__}.norm to use it.")

    def dual_norm(self, gradient: Tree) -> jax.Array:
        """The norm in which gradients and their noise are measured."""
        raise NotImplementedError(f"Define {type(self).__name__}.dual_norm to use it.")

    def omega(self, params: Tree) -> float:
        """Ω, such that ω(x) ≤ (Ω/2)‖x‖² for all x shaped like `params`."""
        raise NotImplementedError(f"Define {type(self).__name__}.omega to use it.")

    def to_dual(self, point: Tree, center: Tree) -> Tree:
        """∇ω(point − center)."""
        return _tree.conjugate(jax.grad(self.potential)(point, center))

    def divergence(self, start: Tree, end: Tree, center: Tree) -> jax.Array:
        """Bregman's divergence V_center(start, end)."""
        slope = _tree.dot(self.to_dual(start, center), _tree.subtract(end, start))
        return self.potential(end, center) - self.potential(start, center) - slope

    def prox(self, gradient: Tree, point: Tree, center: Tree, learning_rate: Scalar) -> Tree:
        """The feasible z that minimises learning_rate·⟨gradient, z⟩ + V_center(point, z)."""
        dual = _tree.add(self.to_dual(point, center), gradient, -learning_rate)
        return self.mirror(dual, center)[0]

    def check(self, params: Tree) -> None:  # noqa: B027
        """Raises if the geometry does not fit `params`. Called by each method's `init`."""
