"""Checks of what users pass, each refusal naming its cause."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from sklearn.utils.validation import check_array

from sdgrad import _compat
from sdgrad.estimators._losses import Activation


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def check_weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows.")
    if weights.min() < 0:
        raise ValueError(f"sample_weight is negative in row {weights.argmin()}.")
    return weights


def check_groups(groups: Any, features: int) -> np.ndarray:
    """Each column's group, numbered from 0; without groups, each column is its own."""
    if groups is None:
        return np.arange(features)
    groups = np.asarray(groups)
    if groups.shape != (features,):
        raise ValueError(
            f"groups needs one label for each of the {features} features, "
            f"but has shape {groups.shape}."
        )
    return np.unique(groups, return_inverse=True)[1]


def check_size(n_nonzero: Any, labels: np.ndarray, grouped: bool) -> int | None:
    if isinstance(n_nonzero, str) and n_nonzero == "auto":
        return None
    if not is_count(n_nonzero):
        raise ValueError(f"n_nonzero must be a positive integer or 'auto', not {n_nonzero!r}.")
    units = labels.max() + 1
    if n_nonzero > units:
        limit = f"groups, {units}" if grouped else f"features, n_features = {units}"
        raise ValueError(f"n_nonzero = {n_nonzero} is above the number of {limit}.")
    return int(n_nonzero)


def on_host(activation: Callable[[Any], Any]) -> Activation:
    """A NumPy or JAX function as one from NumPy to NumPy, in float64."""
    with _compat.enable_x64(True), np.errstate(all="ignore"):
        uses_jax = isinstance(activation(np.zeros(64)), jax.Array)

    def apply(values: np.ndarray) -> np.ndarray:
        flat = values.ravel()
        if uses_jax:  # JAX compiles for each shape, so folds are padded to share one
            flat = np.pad(flat, (0, max(1 << (flat.size - 1).bit_length(), 1024) - flat.size))
        with _compat.enable_x64(True), np.errstate(all="ignore"):
            result = np.asarray(activation(flat), dtype=float)
        if result.shape != flat.shape:
            raise ValueError("activation must act on each entry of an array, keeping its shape.")
        return result[: values.size].reshape(values.shape)

    return apply


def check_activation(activation: Any) -> Activation | None:
    if activation is None:
        return None
    if not callable(activation):
        raise ValueError(f"activation must be a function or None, not {activation!r}.")
    apply = on_host(activation)
    values = apply(np.linspace(-8, 8, 257))
    if not np.isfinite(values).all():
        raise ValueError("activation must be finite on the whole real line.")
    if np.diff(values).min() < -1e-6 * np.ptp(values) or values[-1] <= values[0]:
        raise ValueError("activation must be monotone increasing.")
    return apply
