"""What a driver gives the loop that runs it."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import jax

from sdgrad._drivers.checkpoint import Saved
from sdgrad._drivers.result import Result
from sdgrad._drivers.tally import Tally
from sdgrad._tree import Tree
from sdgrad.oracles._base import Oracle

#: From a state and the work to do: the next state, whether it runs on, and its result.
Advance: TypeAlias = Callable[[Any, int], tuple[Any, Any, Result]]


class Runner(Protocol):
    """A hashable description of a run. Its state has the tallies `drawn` and `budget`."""

    def start(self, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally, data: Tree) -> Any:
        """`data` holds any arrays that the driver needs besides."""

    def advance(self, state: Any, oracle: Oracle, work: jax.Array) -> Any:
        """Takes steps until about `work` observations are drawn: at least one, unless it is 0.

        How a run is cut into calls never changes its result.
        """

    def running(self, state: Any) -> jax.Array:
        """Whether `advance` has work to do. The answer must not hang on how XLA rounds."""

    def reach(self, state: Any) -> jax.Array:
        """About the most observations that the next step draws."""

    def result(self, state: Any) -> Result: ...

    def settings(self, params: Tree, data: Tree) -> dict[str, Any]:
        """What a checkpoint must have been saved with, by argument name, and the "driver".

        Lists of numbers are compared to rounding, and a `fingerprint.traced` by its own rule.
        """

    def extend(self, state: Any, budget: Tally) -> Any:
        """The state with another budget, which may be smaller but covers what has been drawn."""

    def migrate(self, fresh: Any, saved: Saved) -> Any:
        """The state for a checkpoint of an older format or layout. `fresh` is what `start` gave."""

    def first_gradient_size(
        self, state: Any, oracle: Oracle, params: Tree, budget: int
    ) -> jax.Array:
        """From the state after one step: the number by which format 1 told oracles apart."""
