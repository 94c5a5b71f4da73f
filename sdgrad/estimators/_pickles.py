"""The stored form of an estimator: dictionaries of NumPy data, under a format number.

The keys below are the format. They are matched to the records' fields by position, so private
classes and fields may be renamed freely. Any other change needs a new `FORMAT` and a migration.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sdgrad.estimators import _migrations
from sdgrad.estimators._design.columns import Scales
from sdgrad.estimators._solvers.stream.block import Track
from sdgrad.estimators._solvers.stream.buffer import Stream
from sdgrad.estimators._solvers.stream.replay import Replay
from sdgrad.estimators._solvers.stream.sums import Sums
from sdgrad.estimators._solvers.stream.surrogate import Surrogate
from sdgrad.estimators._solvers.task import Data, Scaling, Weights

FORMAT = 4


class _Layout(NamedTuple):
    record: Any
    keys: str


_ROWS = _Layout(Data, "X target weights offset")
# How the value under each key is laid out, if it is a record.
_LAYOUTS = {
    "stream": _Layout(Stream, "settings seed tally waiting rows entries learnt answered tested"),
    "tally": _Layout(Weights, "rows whole total squares"),
    "waiting": _ROWS,
    "sample": _ROWS,
    "learnt": _Layout(
        Track, "scaling surrogate sums replay support nominees critical_value rows lost incomplete"
    ),
    "scaling": _Layout(Scaling, "origin unit weight repeats"),
    "surrogate": _Layout(
        Surrogate, "scales point gradient hessians score_covariance observations forgone"
    ),
    "scales": _Layout(Scales, "columns offset inverse_scale prior_variance"),
    "sums": _Layout(Sums, "table derivative curvature variance"),
    "replay": _Layout(Replay, "sample inclusion predictor derivative curvature"),
}


def stored(state: dict[str, Any]) -> dict[str, Any]:
    state = {**state, "_sdgrad_format": FORMAT}
    if "_stream" in state:
        state["_stream"] = _packed("stream", state["_stream"])
    return state


def restored(state: dict[str, Any], name: str) -> dict[str, Any]:
    state = dict(state)
    version = state.pop("_sdgrad_format", 1)
    if version not in (1, 3, FORMAT):
        remedy = "Upgrade sdgrad to open it" if version > FORMAT else "Fit it again"
        raise ValueError(
            f"This {name} was pickled in format {version}, but this sdgrad "
            f"reads formats 1, 3 and {FORMAT}. {remedy}."
        )
    if version == 1:
        state = _migrations.from_1_to_3(state)
    if version <= 3:
        state = _migrations.from_3_to_4(state)
    if "_stream" in state:
        state["_stream"] = _unpacked("stream", state["_stream"])
    return state


def _packed(key: str, value: Any) -> Any:
    if sparse.issparse(value):
        return {"parts": (value.data, value.indices, value.indptr), "shape": value.shape}
    if key not in _LAYOUTS or value is None:
        return value
    record, keys = _LAYOUTS[key]
    if not isinstance(value, record):
        return [_packed(key, item) for item in value]
    return {name: _packed(name, part) for name, part in zip(keys.split(), value, strict=True)}


def _unpacked(key: str, value: Any) -> Any:
    if key == "table":  # it changes in place, so it may be neither shared nor a read-only map
        return np.array(value)
    if key == "X" and isinstance(value, dict):
        return sparse.csr_array(tuple(map(np.array, value["parts"])), value["shape"])
    if key not in _LAYOUTS or value is None:
        return np.require(value, requirements="W") if isinstance(value, np.ndarray) else value
    if isinstance(value, list):
        return tuple(_unpacked(key, item) for item in value)
    record, keys = _LAYOUTS[key]
    return record(*(_unpacked(name, value[name]) for name in keys.split()))
