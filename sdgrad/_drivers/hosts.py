"""Agreement among the hosts of one mesh.

JAX's `multihost_utils` waits for every process, so it hangs on a mesh of only some of them.
"""

import functools
import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Outcome = TypeVar("Outcome")


@functools.partial(jax.jit, static_argnums=1)
def _add_rows(rows: jax.Array, everywhere: NamedSharding) -> jax.Array:
    return jax.lax.with_sharding_constraint(rows.sum(0, dtype=rows.dtype), everywhere)


class Hosts:
    """The processes that hold a mesh's devices. All must make the same calls, in one order."""

    def __init__(self, mesh: Mesh | None) -> None:
        me = jax.process_index()
        devices = jax.local_devices() if mesh is None else list(mesh.devices.flat)
        firsts = {device.process_index: device for device in reversed(devices)}
        if me not in firsts:
            raise ValueError(
                f"mesh has no device of this host, process {me}; make the call only on the hosts "
                f"that are in the mesh, which are {sorted(firsts)}."
            )
        self.count, self.rank = len(firsts), sorted(firsts).index(me)
        self._mesh = Mesh(np.array([firsts[process] for process in sorted(firsts)]), "hosts")

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def _total(self, own: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return own
        with jax.set_mesh(self._mesh):
            by_host = NamedSharding(self._mesh, PartitionSpec("hosts"))
            rows = jax.make_array_from_process_local_data(by_host, own[None])
            return np.asarray(_add_rows(rows, NamedSharding(self._mesh, PartitionSpec())))

    def gather(self, values: Sequence[int]) -> list[list[int]]:
        """Every host's values, which are whole numbers below 2^64."""
        table = np.zeros((self.count, len(values)), np.uint64)
        table[self.rank] = values
        return np.ascontiguousarray(self._total(table.view(np.uint32))).view(np.uint64).tolist()

    def share(self, value: Outcome) -> list[Outcome]:
        """Every host's value, which may be anything that pickles."""
        if self.count == 1:
            return [value]
        message = np.frombuffer(pickle.dumps(value), np.uint8)
        ends = np.cumsum([0, *(row[0] for row in self.gather([message.size]))])
        joined = np.zeros(1 << int(ends[-1]).bit_length(), np.uint8)  # Few sizes are compiled.
        joined[ends[self.rank] : ends[self.rank + 1]] = message
        return [pickle.loads(part.tobytes()) for part in np.split(self._total(joined), ends)[1:-1]]

    def lead(self, action: Callable[[], Outcome]) -> Outcome:
        """Runs `action` on the first host alone. All return what it returns, or raise its error."""
        if self.count == 1:
            return action()
        outcome: tuple[Any, Any] = (None, None)
        if self.is_first:
            try:
                outcome = (action(), None)
            except Exception as error:
                outcome = (None, error)
        sent = self.share(outcome)[0]
        value, failure = outcome if self.is_first else sent
        if failure is not None:
            raise failure
        return value

    def together(self, action: Callable[[], int]) -> list[int]:
        """Runs `action` on every host, and gathers the results. If it raises on any, all raise."""
        if self.count == 1:
            return [action()]
        value, failure = 0, None
        try:
            value = action()
        except BaseException as error:  # Ctrl-C on one host must not leave the others waiting.
            failure = error
        values, failed = zip(*self.gather([value, failure is not None]), strict=True)
        if not any(failed):
            return list(values)
        reasons = self.share((jax.process_index(), repr(failure)))
        if failure is not None:
            raise failure
        process, reason = reasons[failed.index(1)]
        raise RuntimeError(
            f"Process {process} failed with {reason}; mend that, and start all the hosts again."
        )
