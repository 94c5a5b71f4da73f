"""Classes that first appear in mid-stream.

While a class is absent its probability is near zero, where the loss has no curvature, so the
summary does not record the absence. Blocks of the new class alone would then convince the model
that there is no other. A few rows of each earlier class are kept to speak for all of them.
"""

from typing import NamedTuple

import numpy as np

from sdgrad.estimators._solver.task import Data, joined

_WITNESSES = 2**12  # rows in all, or a block's worth if that is less


class Latecomers(NamedTuple):
    seen: np.ndarray  # the weight of each class so far
    owed: np.ndarray  # and that which came before the latest class and has not been replayed
    witnesses: tuple[Data, ...]


def _labels(data: Data) -> np.ndarray:
    return data.target.argmax(axis=1) if data.target.shape[1] > 1 else data.target[:, 0].astype(int)


def replayed(
    state: Latecomers | None, data: Data, random: np.random.Generator
) -> tuple[Latecomers, Data]:
    """The block, with witnesses for any class that it lacks and that is owed a hearing."""
    labels, classes = _labels(data), max(data.target.shape[1], 2)
    present = np.bincount(labels, data.weights, classes)
    seen, owed, witnesses = state or (np.zeros(classes), np.zeros(classes), ())
    arrivals = np.flatnonzero((present > 0) & (seen == 0))
    owed = seen if arrivals.size else owed
    due, blocks = (owed > 0) & (present == 0), [data]
    for rows in witnesses:
        if due[label := _labels(rows)[0]]:
            blocks.append(rows._replace(weights=rows.weights * owed[label] / rows.weights.sum()))
    for label in [] if (seen + present).all() else arrivals:
        places = random.permutation(np.flatnonzero(labels == label))
        witnesses += (data.at(places[: max(min(_WITNESSES, labels.size) // classes, 1)]),)
    return Latecomers(seen + present, owed * ~due, witnesses), joined(blocks)
