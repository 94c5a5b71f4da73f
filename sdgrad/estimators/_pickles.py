"""The stored form of an estimator: NumPy data under a format number, and no private class."""

from typing import Any

import numpy as np
from scipy import sparse

from sdgrad.estimators._matrix.columns import INTERCEPT, Scales
from sdgrad.estimators._solver import algebra
from sdgrad.estimators._solver.evidence import Evidence
from sdgrad.estimators._solver.latecomers import Latecomers
from sdgrad.estimators._solver.stream import Stream, hold
from sdgrad.estimators._solver.summary import Summary
from sdgrad.estimators._solver.task import Data, Frame
from sdgrad.estimators._solver.tracking import Track

FORMAT = 3
_RECORDS = {
    kind.__name__: kind
    for kind in (Stream, Data, Track, Frame, Summary, Scales, Evidence, Latecomers)
}


def stored(state: dict[str, Any]) -> dict[str, Any]:
    state = {**state, "_sdgrad_format": FORMAT}
    if "_stream" in state:
        state["_stream"] = _packed(state["_stream"])
    return state


def restored(state: dict[str, Any], name: str) -> dict[str, Any]:
    state = dict(state)
    version = state.pop("_sdgrad_format", 1)
    if version > FORMAT:
        raise ValueError(
            f"This {name} was pickled in format {version}, but this sdgrad "
            f"reads formats up to {FORMAT}. Upgrade sdgrad to open it."
        )
    if version == 1:
        return _from_format_1(state)
    if "_stream" in state:
        state["_stream"] = _unpacked(state["_stream"])
    return state


def _packed(value: Any) -> Any:
    if sparse.issparse(value):
        return {
            "kind": "csr",
            "parts": (value.data, value.indices, value.indptr),
            "shape": value.shape,
        }
    if type(value) in _RECORDS.values():
        fields = {name: _packed(part) for name, part in value._asdict().items()}
        return {"kind": type(value).__name__, **fields}
    return tuple(map(_packed, value)) if isinstance(value, tuple) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, np.ndarray):  # joblib may hand back a read-only memory map
        return np.require(value, requirements="W")
    if isinstance(value, tuple):
        return tuple(map(_unpacked, value))
    if not (isinstance(value, dict) and "kind" in value):
        return value
    fields = {name: _unpacked(part) for name, part in value.items() if name != "kind"}
    if value["kind"] == "csr":
        return sparse.csr_array(fields["parts"], fields["shape"])
    return _RECORDS[value["kind"]](**fields)


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had fewer parameters, no standard errors, and a stream of another kind."""
    state = {"always_keep": None, "positive": False, **state}
    if "loss" in state:
        state["quantile"] = 0.5
    if "coef_" in state:
        outputs = np.size(state["intercept_"])
        state["_errors"] = np.full((state["support_"].size + 1, outputs), np.nan)
    if "_stream" not in state:
        return state
    old = state["_stream"]
    labels, online = old["settings"]["groups"], old["online"]
    settings = {
        "n_nonzero": old["settings"]["n_nonzero"] or "auto",
        "groups": None if state["groups"] is None else labels,
        "fit_intercept": old["settings"]["fit_intercept"],
        "always_keep": np.zeros(0, np.intp),
        "positive": False,
    }
    if "loss" in state:
        settings |= {"loss": "huber" if old["settings"]["loss"] else "squared", "quantile": 0.5}
    stream = Stream(settings, old["seed"], fitted=old["fitted"], support=old["support"])
    recorded = online["recorded"] if online else 0  # waiting rows that the summaries cover
    for X, target, weights in old["waiting"]:
        X = sparse.csr_array(X, (len(target), labels.size)) if isinstance(X, tuple) else X
        if recorded < len(target):
            data = Data(X, target, weights, np.zeros((len(target), 1)))
            stream = hold(stream, data.at(slice(recorded, None)))
        recorded = max(recorded - len(target), 0)
    if online:
        rows = old["seen"] - stream.rows
        stream = stream._replace(track=_track_from_format_1(state, online, rows))
    return {**state, "_stream": stream}


def _track_from_format_1(state: dict[str, Any], online: dict[str, Any], rows: int) -> Track:
    """The old summaries' curvature on the support, about the saved coefficients."""
    coef, support = np.atleast_2d(state["coef_"]).T, state["support_"]
    (features, outputs), intercept = coef.shape, bool(state["fit_intercept"])
    index = np.append(INTERCEPT, support) if intercept else support
    mean, inverse_scale = np.append(online["mean"], 0.0), np.append(online["inverse_scale"], 1.0)
    scales = Scales(index, mean[index], inverse_scale[index], np.ones(index.size))
    point = np.vstack([coef, state["intercept_"] + online["mean"] @ coef])[index]
    point /= scales.inverse_scale[:, None]
    hessians = np.zeros((1, point.size, point.size))
    for part in filter(None, (online["ledger"]["past"], online["ledger"]["epoch"])):
        _, here, there = np.intersect1d(index % (features + 1), part["index"], return_indices=True)
        here, there = algebra.spread(here, outputs), algebra.spread(there, outputs)
        hessians[0][np.ix_(here, here)] += part["hessian"][np.ix_(there, there)]
    noise, trace = 1.0, np.trace(hessians[0])
    if trace == 0:  # there were no summaries yet, or none at this size: trust the last buffer
        algebra.diagonals(hessians)[:] = online["max_batch"]
    elif "loss" in state:  # they were divided by the noise level, and each row adds about 1
        noise = rows * point.size / trace
    hessians *= noise
    summary = Summary(scales, point, np.zeros_like(point), hessians, noise * hessians, rows)
    frame = Frame(np.zeros(outputs), np.ones(outputs), online["mean_weight"])
    nominees = np.flatnonzero(online["point"][:-1].any(axis=1))
    evidence = Evidence.none(features, outputs)
    evidence.variance[:] = algebra.TINY * (online["inverse_scale"] > 0)  # they have varied
    after = np.zeros(index.size), evidence, nominees, support, 0.0, rows
    return Track(frame, summary if index.size else None, *after)
