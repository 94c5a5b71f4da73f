"""What a driver gives the loop that runs it."""

from typing import Any, Protocol

import jax
import numpy as np

from sdgrad._drivers.result import Result
from sdgrad._drivers.tally import Tally
from sdgrad._tree import Tree
from sdgrad.oracles._base import Oracle


class Runner(Protocol):
    """A hashable description of a run. Its state has the tallies `drawn` and `budget`."""

    def start(self, oracle: Oracle, params: Tree, key: jax.Array, budget: Tally) -> Any: ...

    def advance(self, state: Any, oracle: Oracle, work: jax.Array) -> Any:
        """Takes steps until about `work` observations are drawn: at least one, unless it is 0.

        How a run is cut into calls never changes its result.
        """

    def running(self, state: Any) -> jax.Array: ...

    def result(self, state: Any) -> Result: ...

    def settings(self, params: Tree) -> dict[str, Any]:
        """What a checkpoint must have been saved with, by argument name, and the "driver".

        Lists of numbers are compared to rounding, and a `fingerprint.traced` by its own rule.
        """

    def extend(self, state: Any, budget: Tally) -> Any:
        """The state of a resumed run, given a larger budget."""

    def migrate(
        self, fresh: Any, stored: dict[str, np.ndarray], oracle: Oracle, params: Tree
    ) -> Any:
        """The state that a checkpoint of format 1 stands for. `fresh` is what `start` gave."""

    def first_gradient_size(
        self, state: Any, oracle: Oracle, params: Tree, budget: int
    ) -> jax.Array:
        """From the state after one step: the number by which format 1 told oracles apart."""
