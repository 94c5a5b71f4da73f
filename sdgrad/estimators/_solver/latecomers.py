"""Classes that first appear in mid-stream.

While a class is absent its probability is near zero, where the loss has no curvature, so the
summary does not record the absence. Blocks of the new class alone would then convince the model
that there is no other. A few rows of each class are kept to speak for all of them.
"""

from typing import NamedTuple

import numpy as np

from sdgrad.estimators._solver.task import Data, joined
from sdgrad.estimators._solver.thinning import chances_of, labels_of, offset_for

_WITNESSES = 2**13  # rows in all, or a block's worth if that is less
# A block misses a class if it has under this part of its share, where so many rows were expected.
_SCANT, _EXPECTED = 0.4, 20


class Latecomers(NamedTuple):
    seen: np.ndarray  # the weight of each class so far
    owed: np.ndarray  # and that which came before the latest class and has yet to meet it
    witnesses: tuple[Data, ...]


def replayed(
    state: Latecomers | None, data: Data, random: np.random.Generator
) -> tuple[Latecomers, Data, bool]:
    """The block with any witnesses that it needs, and whether it is too one-sided to be absorbed.

    If so, as in a stream that is sorted by class, it comes back as a sample of all the rows.
    """
    labels, classes = labels_of(data), max(data.target.shape[1], 2)
    kept = chances_of(data)[np.arange(labels.size), labels]
    present = np.bincount(labels, data.weights / kept, classes)
    seen, owed, witnesses = state or (np.zeros(classes), np.zeros(classes), ())
    total = seen + present
    shares = total / total.sum()
    missed = (present < _SCANT * shares * present.sum()) & (shares * labels.size > _EXPECTED)
    owed = seen if ((present > 0) & (seen == 0)).any() else owed * missed
    due = owed * missed
    # Besides its largest class, the block must speak for more rows than it misses.
    one_sided = bool(due.sum() > np.sort(total * ~missed)[:-1].sum())
    if one_sided:
        block = _in_proportion(joined([data, *witnesses]), total)
    else:
        speakers = [rows for rows in witnesses if due[labels_of(rows)[0]]]
        block, owed = joined([data, *(_standing_for(rows, due) for rows in speakers)]), owed - due
    if owed.any() or not total.all():
        witnesses = _recruited(witnesses, data, random)
    return Latecomers(total, owed, witnesses), block, one_sided


def _standing_for(rows: Data, owed: np.ndarray) -> Data:
    return rows._replace(weights=rows.weights * owed[labels_of(rows)[0]] / rows.weights.sum())


def _in_proportion(sample: Data, total: np.ndarray) -> Data:
    """With offsets that undo the sampling by class, as in a case-control study.

    Weights would do that too, but would make the sample's luck look significant.
    """
    taken = np.bincount(labels_of(sample), sample.weights, total.size)
    return sample._replace(offset=offset_for(np.where(taken > 0, taken / total, 1.0), sample))


def _recruited(
    witnesses: tuple[Data, ...], data: Data, random: np.random.Generator
) -> tuple[Data, ...]:
    """The witnesses, with rows of the block for each class that has too few."""
    labels, data = labels_of(data), data._replace(offset=0 * data.offset)
    quota = max(min(_WITNESSES, labels.size) // max(data.target.shape[1], 2), 1)
    groups = {labels_of(rows)[0]: [rows] for rows in witnesses}
    for label in np.unique(labels):
        group = groups.setdefault(label, [])
        if (wanted := quota - sum(len(rows.weights) for rows in group)) > 0:
            group.append(data.at(random.permutation(np.flatnonzero(labels == label))[:wanted]))
    return tuple(map(joined, groups.values()))
