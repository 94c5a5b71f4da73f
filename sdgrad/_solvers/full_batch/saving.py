"""Progress, signals and checkpoints, between the iterations of a direct call."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from sdgrad._drivers import fingerprint, folder, resume, signals
from sdgrad._drivers.checkpoint import Saved, Store, describe
from sdgrad._drivers.hosts import Hosts
from sdgrad._drivers.record import Record
from sdgrad._drivers.result import Result
from sdgrad._migrations import checkpoints
from sdgrad._solvers.journal import Journal
from sdgrad._tree import Tree
from sdgrad.oracles._arrays import Arrays


class Identity(NamedTuple):
    """What tells one call's checkpoints from another's."""

    settings: Callable[[], dict[str, Any]]
    key: jax.Array
    budget: int | None


class Monitor:
    """Watches one run. `result` makes the result of a run that ends now at a flat answer."""

    def __init__(
        self, hosts: Hosts, store: Store | None, bar: tqdm, result: Callable[[Any, int], Result]
    ) -> None:
        self._hosts, self._store, self._bar, self._result = hosts, store, bar, result
        self.held = signals.Held()
        self.journal = Journal([], self._after_step)
        self.record: Record | None = None
        """Of a checkpoint that was finished, or that cannot be resumed exactly."""
        self._position = self._rows = 0

    def resume(self, saved: Saved | None, rows: int, budget: int | None) -> None:
        self._rows = rows
        if saved is None:
            return
        self._position = int(saved.path.name.rpartition("-")[2])
        record, earlier = checkpoints.record(saved, rows), saved.settings["budget"]
        whole = saved.settings.get("solver") == "full batch"
        # The loops' states belong to the code that saved them, and to a run from the call's start.
        same = whole and saved.settings.get("loops") == fingerprint.versions()["sdgrad source"]
        if same and not record.finished:
            self.journal = Journal(list(saved.arrays.values()), self._after_step)
        else:  # A larger budget takes a finished run on samples further.
            further = not whole and (earlier < rows if budget is None else earlier < budget)
            self.record = record._replace(finished=record.finished and not further)
            assert self._store is not None
            self._store.note({"loops": None})

    def _after_step(self, answer: Callable[[], Any]) -> None:
        self._position += self._rows
        self._bar.update()
        if self._store is None:
            return
        due = self._hosts.is_first and self._store.is_due()
        dues, numbers = zip(*self._hosts.gather([due, self.held.pending]), strict=True)
        if any(dues) or any(numbers):
            self.save(self._result(answer(), self._position // self._rows), finished=False)
        if any(numbers):
            self.held.release(max(numbers))

    def save(self, result: Result, finished: bool) -> None:
        if self._store is None:
            return
        record = Record.of(result, self._rows, finished)
        states = [] if finished else list(map(np.asarray, jax.tree.leaves(self.journal.states)))
        self._position += finished
        self._hosts.lead(functools.partial(self._store.save, states, record, self._position))


@contextlib.contextmanager
def watch(
    given: Arrays,
    placed: Any,
    params: Tree,
    identity: Identity,
    hosts: Hosts,
    path: Any,
    progress: bool,
    result: Callable[[Any, int], Result],
) -> Iterator[Monitor]:
    with contextlib.ExitStack() as stack:
        store = saved = None
        if path is not None:
            store = Store(path)
            hosts.lead(lambda: stack.enter_context(folder.locked(path)))
            own = identity.settings()  # These depend on `params`, so they come after.
            common = {"key": describe(identity.key), "params": describe(params)}
            hosts.lead(lambda: store.require({"driver": own["driver"]} | common | own))
            answers = resume.identify(given, placed, params)
            hosts.lead(lambda: store.require(answers))
            source = fingerprint.versions()["sdgrad source"]
            store.note({"budget": given.rows, "solver": "full batch", "loops": source})
            saved = hosts.lead(store.load)
            if saved is not None and saved.format == 1:
                budget = saved.settings["budget"]
                size = checkpoints.first_gradient_size(placed, params, identity.key, budget)
                saved.require_first_gradient(size)
        bar = stack.enter_context(tqdm(unit=" steps", delay=1, disable=not progress))
        monitor = Monitor(hosts, store, bar, result)
        monitor.resume(saved, given.rows, identity.budget)
        if store is not None:
            stack.enter_context(monitor.held)
        yield monitor
