"""What a sparsity structure provides."""

import abc

from sdgrad._tree import Scalar, Tree
from sdgrad.geometry import Geometry


class Structure(abc.ABC):
    """Points made of at most `level` atoms: coordinates, groups or singular pairs.

    A *support* is a pytree of arrays that names some atoms, and so the subspace in which a point
    made of them can move.
    """

    level: int
    #: Whether rescaling single coordinates keeps a point's support.
    scalable: bool = False

    @property
    @abc.abstractmethod
    def geometry(self) -> Geometry:
        """The geometry whose norm adds up the atoms' magnitudes."""

    @abc.abstractmethod
    def support(self, point: Tree, most: int, keep: Scalar, floor: Scalar) -> Tree:
        """The `keep` largest atoms above `floor`. `most` ≥ `keep` is static, to fix shapes."""

    @abc.abstractmethod
    def restrict(self, support: Tree, vector: Tree) -> Tree:
        """The orthogonal projection onto a support's subspace."""

    def project(self, point: Tree) -> Tree:
        """The nearest point with this structure."""
        return self.restrict(self.support(point, self.level, self.level, -1.0), point)

    def check(self, params: Tree) -> None:  # noqa: B027
        """Raises if the structure does not fit `params`."""
