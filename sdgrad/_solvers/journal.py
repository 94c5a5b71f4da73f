"""Saving and resuming a solver that is written as nested Python loops.

The journal lists the state of each loop that has been entered during the current step of the loops
around it. To resume, the solver is run again from its start, and each loop that it enters takes its
state from the list. A finished loop then ends at once, and the code between loops is deterministic,
so the run goes on exactly as it would have.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

State = TypeVar("State")


class Journal:
    def __init__(
        self, stored: Sequence[np.ndarray], after_step: Callable[[Callable[[], Any]], None]
    ) -> None:
        """`stored` are the leaves of `states`. `after_step` gets a function for the answer."""
        self.states: list[Any] = []
        self._stored, self._after_step = list(stored), after_step

    def loop(
        self,
        running: Callable[[State], Any],
        step: Callable[[State], State],
        state: State,
        answer: Callable[[State], Any],
    ) -> State:
        if self._stored:
            structure, place = jax.tree.structure(state), len(jax.tree.leaves(state))
            leaves, self._stored = self._stored[:place], self._stored[place:]
            state = jax.tree.unflatten(structure, [np.array(leaf)[()] for leaf in leaves])
        depth = len(self.states)
        self.states.append(state)
        while running(state):
            state = step(state)
            self.states[depth:] = [state]
            self._after_step(functools.partial(answer, state))
        return state
