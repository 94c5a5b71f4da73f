"""The part of a checkpoint that does not depend on how a solver lays out its state."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sdgrad import _tree
from sdgrad._drivers.result import Result


class Record(NamedTuple):
    """What a run would return if it ended now. Any solver can go on from it.

    The names of these fields are part of the stored format.
    """

    answer: np.ndarray
    """The parameters, flat."""
    standard_errors: np.ndarray
    samples: int
    iterations: int
    status: int
    finished: bool
    history: tuple[np.ndarray, ...]
    """The leaves of `Result.history`."""

    @staticmethod
    def of(result: Result, samples: int, finished: Any) -> "Record":
        def flat(tree: Any) -> np.ndarray:
            leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(tree))]
            return np.concatenate(leaves, dtype=np.result_type(*map(_stored_dtype, leaves)))

        answer, errors = flat(result.params), result.standard_errors
        errors = np.full_like(answer, np.nan) if errors is None else flat(errors)
        history = tuple(map(np.asarray, jax.tree.leaves(result.history)))
        counts = samples, int(result.iterations), int(result.status)
        return Record(answer, errors, *counts, bool(finished), history)

    def arrays(self) -> dict[str, np.ndarray]:
        named = {name: np.asarray(getattr(self, name)) for name in self._fields[:-1]}
        return named | {f"history_{index}": leaf for index, leaf in enumerate(self.history)}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "Record":
        history = tuple(leaf for name, leaf in arrays.items() if name.startswith("history_"))
        counts = (arrays[name].item() for name in ("samples", "iterations", "status", "finished"))
        return Record(arrays["answer"], arrays["standard_errors"], *counts, history)  # type: ignore[call-arg]


def _stored_dtype(leaf: np.ndarray) -> np.dtype:
    return leaf.dtype if np.iscomplexobj(leaf) else _tree.wide_dtype(leaf)
