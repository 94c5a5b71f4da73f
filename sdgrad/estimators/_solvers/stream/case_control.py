"""Making room for rare events in a stream's buffer.

A block is summarised about the answer of its day. With a handful of events that answer is crude,
and the summary would hold back every later one. So until there are enough, rows of the common
class give way, as in a case-control study, and each row's offset undoes that exactly.
"""

import numpy as np

from sdgrad.estimators._solvers.task import Data

# Events are enough at this count, which gives the log-odds of a standard feature to 0.06; or at
# this share of the buffer, beyond which thinning would lose information.
_ENOUGH, _ENOUGH_SHARE = 256, 1 / 16
_KEPT = 1 / 2  # of the buffer


def labels_of(data: Data) -> np.ndarray:
    return data.target.argmax(axis=1) if data.target.shape[1] > 1 else data.target[:, 0].astype(int)


def events(data: Data) -> int:
    """The rows outside the largest class."""
    return len(data.weights) - int(np.bincount(labels_of(data)).max())


def offset_for(chances: np.ndarray, data: Data) -> np.ndarray:
    """The offsets of rows that were sampled with these chances for each class."""
    logs = np.log(chances)
    return np.broadcast_to(
        logs if data.target.shape[1] > 1 else logs[..., 1:] - logs[..., :1], data.target.shape
    )


def chances_of(data: Data) -> np.ndarray:
    """For each row and class, the chance that it would have been kept."""
    logs = np.broadcast_to(data.offset, data.target.shape)
    logs = logs if logs.shape[1] > 1 else np.hstack([0 * logs, logs])
    return np.exp(logs - logs.max(axis=1, keepdims=True))


def sampled(data: Data, random: np.random.Generator) -> Data | None:
    """About half the rows, with all the rare ones; or None if they are not rare, or absent."""
    labels = labels_of(data)
    if not 0 < events(data) < min(_ENOUGH, _ENOUGH_SHARE * labels.size):
        return None
    common = labels == (largest := np.bincount(labels).argmax())
    chances = chances_of(data)
    before = chances[:, largest].copy()
    chances[:, largest] = before.clip(max=_KEPT * labels.size / np.sum(1 / before[common]))
    kept = ~common | (random.random(labels.size) * before < chances[:, largest])
    return data._replace(offset=offset_for(chances, data)).at(np.flatnonzero(kept))
