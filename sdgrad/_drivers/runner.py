"""What a solver gives the loop that runs it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax

from sdgrad._drivers.checkpoint import Saved
from sdgrad._drivers.placement import AnyMesh
from sdgrad._drivers.result import Result
from sdgrad._drivers.tally import Tally
from sdgrad._tree import Tree
from sdgrad.oracles._base import Oracle

#: From a state and the work to do: the next state, whether it runs on, and its result.
Advance: TypeAlias = Callable[[Any, int], tuple[Any, Any, Result]]


class Site(NamedTuple):
    """Where the compiled programs of a direct call run."""

    oracle: Oracle
    """It is `Sharded` on a mesh."""
    mesh: AnyMesh | None
    serve: Callable[..., Any] | None
    """If the oracle reads a loader, this must call any program that was compiled ahead of time."""


class Run(Protocol):
    """A direct call, as the host steers it. Its state has the tallies `drawn` and `budget`."""

    def start(self, budget: Tally) -> Any: ...

    def advance(self, state: Any, work: int) -> tuple[Any, Any, Result]:
        """Takes steps until about `work` observations are drawn: at least one, unless it is 0.

        How a run is cut into calls never changes its result.
        """

    def reach(self, state: Any) -> int:
        """About the most observations that the next step draws."""

    def extend(self, state: Any, budget: Tally) -> Any:
        """The state with another budget, which may be smaller but covers what has been drawn."""

    def migrate(self, fresh: Any, saved: Saved) -> Any:
        """The state for a checkpoint of an older format or layout. `fresh` is what `start` gave."""


class Runner(Protocol):
    def whole(self, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally) -> Result:
        """The run under a transformation."""

    def direct(self, site: Site, params: Tree, key: jax.Array) -> Any:
        """A `Run`."""

    def settings(self, params: Tree) -> dict[str, Any]:
        """What a checkpoint must have been saved with, by argument name, and the "driver".

        Lists of numbers are compared to rounding, and a `fingerprint.traced` by its own rule.
        """

    def first_gradient_size(self, run: Any, oracle: Oracle, params: Tree, budget: int) -> jax.Array:
        """The number by which checkpoints of format 1 told oracles apart."""
