"""From each released pickle format to the next. Format 2 was never released.

A migration turns dictionaries into dictionaries, so it does not change with the solver.
"""

from typing import Any

import numpy as np
from scipy import sparse, special

Record = dict[str, Any]
_INTERCEPT = -1  # its index among the columns


def from_1_to_3(state: Record) -> Record:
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
    }
    if "loss" in state:
        settings["loss"] = "huber" if old["settings"]["loss"] else "squared"
    recorded, waiting = online["recorded"] if online else 0, []  # the summaries cover some rows
    for X, target, weights in old["waiting"]:
        X = sparse.csr_array(X, (len(target), labels.size)) if isinstance(X, tuple) else X
        if recorded < len(target):
            waiting.append(_rows(X[recorded:], target[recorded:], weights[recorded:]))
        recorded = max(recorded - len(target), 0)
    rows = old["seen"] - sum(len(part["weights"]) for part in waiting)
    track = _track_from_1(state, online, rows) if online else None
    stream = {"settings": settings, "seed": old["seed"], "waiting": waiting, "track": track}
    return {**state, "_stream": stream}


def _track_from_1(state: Record, online: Record, rows: int) -> Record:
    """The old summaries' curvature on the support, about the saved coefficients."""
    coef, support = np.atleast_2d(state["coef_"]).T, state["support_"]
    (features, outputs), intercept = coef.shape, bool(state["fit_intercept"])
    index = np.append(_INTERCEPT, support) if intercept else support
    mean, inverse_scale = np.append(online["mean"], 0.0), np.append(online["inverse_scale"], 1.0)
    point = np.vstack([coef, state["intercept_"] + online["mean"] @ coef])[index]
    point /= inverse_scale[index, None]
    hessian = np.zeros((point.size, point.size))
    for part in filter(None, (online["ledger"]["past"], online["ledger"]["epoch"])):
        shared = np.intersect1d(index % (features + 1), part["index"], return_indices=True)[1:]
        here, there = ((at[:, None] * outputs + np.arange(outputs)).ravel() for at in shared)
        hessian[np.ix_(here, here)] += part["hessian"][np.ix_(there, there)]
    dispersion, trace = 1.0, np.trace(hessian)
    if trace == 0:  # there were no summaries yet, or none at this size: trust the last buffer
        np.fill_diagonal(hessian, online["max_batch"])
    elif "loss" in state:  # they were divided by the dispersion, and each row adds about 1
        dispersion = rows * point.size / trace
    scales = {"columns": index, "offset": mean[index], "inverse_scale": inverse_scale[index]}
    summary = {
        "scales": {**scales, "latitude": np.ones(index.size)},
        "point": point,
        "gradient": np.zeros_like(point),
        "hessians": dispersion * hessian[None],
        "scatter": dispersion**2 * hessian[None],
        "observations": rows,
    }
    units = {"origin": np.zeros(outputs), "unit": np.ones(outputs)}
    return {
        "frame": {**units, "weight": online["mean_weight"]},
        "summary": summary if index.size else None,
        "evidence": {"variance": online["inverse_scale"], "rest": online["mean"]},
        "nominees": np.flatnonzero(online["point"][:-1].any(axis=1)),
        "support": support,
        "bar": 0.0,
        "rows": rows,
    }


def from_3_to_4(state: Record) -> Record:
    """Format 3 named private classes, and its streams had no running moments or replay buffer."""
    state = {"_time_unit": None, **state}
    if "coef_" in state:
        state |= {"_notes": (), "_repeats": 1.0, "_targets": np.size(state["intercept_"])}
    if "_stream" not in state:
        return state
    old = state["_stream"]
    track, waiting = old["track"], list(old["waiting"])
    weights = np.concatenate([np.zeros(0), *(part["weights"] for part in waiting)])
    whole = np.array_equal(weights, np.rint(weights))
    whole = whole and (track is None or track["frame"]["weight"] == 1)
    rows = weights.size + (track["rows"] if track else 0)
    sums = (float(weights.sum()), float(weights @ weights)) if whole else (0.0, 0.0)
    parts = [
        part["X"]["parts"][0] if isinstance(part["X"], dict) else part["X"] for part in waiting
    ]
    stream = {
        "settings": old["settings"],
        "seed": old["seed"],
        "tally": {"rows": rows, "whole": whole, "total": sums[0], "squares": sums[1]},
        "waiting": waiting,
        "rows": weights.size,
        "entries": sum(part.size for part in parts),
        "learnt": track and _track_from_3(track, old.get("latecomers")),
        "answered": rows,
        "tested": 0,
    }
    return {**state, "_stream": stream}


def _track_from_3(track: Record, latecomers: Record | None) -> Record:
    summary, evidence, outputs = track["summary"], track["evidence"], track["frame"]["unit"].size
    surrogate, curvature, variance = None, float(track["rows"]), np.full(outputs, track["rows"])
    if summary:
        scales = {**summary["scales"], "prior_variance": summary["scales"]["latitude"]}
        surrogate = {**summary, "scales": scales, "score_covariance": summary["scatter"][None]}
        surrogate["forgone"] = np.zeros(len(summary["point"]))
        # The first column is the intercept's, or else one with a mean square of about 1.
        curvatures, variance = (
            np.resize(np.einsum("kii->ik", summary[name]), outputs)
            if len(summary[name]) > 1 or summary[name].shape[1] > len(summary["point"])
            else np.full(outputs, summary[name][0, 0, 0])
            for name in ("hessians", "scatter")
        )
        curvature = float(curvatures.mean())
    # Only a column that had never varied has a known mean. The next rows give the others'.
    mean = np.where(evidence["variance"] > 0, np.nan, evidence["rest"])
    moments = curvature * mean, curvature * mean**2, variance.mean() * mean**2
    table = np.vstack([np.zeros((outputs, mean.size)), *moments])
    totals = {"derivative": np.zeros(outputs), "curvature": curvature, "variance": 1.0 * variance}
    return {
        "scaling": {**track["frame"], "repeats": track["frame"]["weight"] == 1},
        "surrogate": surrogate,
        "sums": {"table": table, **totals},
        "replay": _replay_from_3(summary, latecomers) if summary and latecomers else None,
        "support": track["support"],
        "nominees": track["nominees"],
        "critical_value": track["bar"],
        "rows": track["rows"],
        "lost": 0.0,
        "incomplete": True,
    }


def _replay_from_3(summary: Record, latecomers: Record) -> Record | None:
    """While a class was still to come, some rows of each other class were kept."""
    groups = latecomers["witnesses"]
    if not groups or (latecomers["seen"].all() and not latecomers["owed"].any()):
        return None
    parts = [
        sparse.csr_array(X["parts"], X["shape"]) if isinstance(X := group["X"], dict) else X
        for group in groups
    ]
    if any(map(sparse.issparse, parts)):
        X = sparse.vstack(list(map(sparse.csr_array, parts)), format="csr")
    else:
        X = np.concatenate(parts)
    target, weights = (np.concatenate([g[name] for g in groups]) for name in ("target", "weights"))
    binary, scales = target.shape[1] == 1, summary["scales"]
    labels = target[:, 0].astype(int) if binary else target.argmax(axis=1)
    inclusion = (np.bincount(labels, weights)[labels] / latecomers["seen"][labels]).clip(max=1)
    columns = X[:, scales["columns"]]
    columns = columns.toarray() if sparse.issparse(columns) else columns
    columns = np.where(scales["columns"] == _INTERCEPT, 1.0, columns)
    predictor = (columns - scales["offset"]) * scales["inverse_scale"] @ summary["point"]
    chances = special.expit(predictor) if binary else special.softmax(predictor, axis=1)
    return {
        "sample": _rows(X, target, weights),
        "inclusion": inclusion,
        "predictor": predictor,
        "derivative": chances - target,
        "curvature": chances * (1 - chances),
    }


def _rows(X: Any, target: np.ndarray, weights: np.ndarray) -> Record:
    if sparse.issparse(X):
        X = {"parts": (X.data, X.indices, X.indptr), "shape": X.shape}
    return {"X": X, "target": target, "weights": weights, "offset": np.zeros((len(target), 1))}
