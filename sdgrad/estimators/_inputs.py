"""Checks of what users pass, each refusal naming its cause."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from sdgrad import _compat
from sdgrad.estimators._datafits.base import Loss
from sdgrad.estimators._datafits.squared import Activation
from sdgrad.estimators._design import tiles
from sdgrad.estimators._design.design import NotFiniteError

_LARGEST = 1e150  # a value whose square, summed over rows, is still finite
_TRIED = np.linspace(-8, 8, 257)  # where an activation is checked
_ROUNDING = 1e-6  # of its range: float32 may make it seem to fall by this much
_SHORTEST_PADDED = 1024  # JAX compiles for each shape, so small arrays are padded to share one


def is_count(value: Any, least: int = 1) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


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


def check_offset(offset: Any, rows: int, outputs: int) -> np.ndarray:
    """The offset, with a column for each output."""
    if offset is None:
        return np.broadcast_to(0.0, (rows, 1))
    check_missing("offset", offset)
    values = np.asarray(offset, dtype=float)
    if values.shape not in ((), (rows,), (rows, 1), (rows, outputs)):
        raise ValueError(
            f"offset has shape {values.shape}, but X has {rows} rows. Pass one value for each."
        )
    values = np.broadcast_to(values[:, None] if values.ndim == 1 else values, (rows, outputs))
    if not (finite := np.isfinite(values).all(axis=1)).all():
        raise ValueError(
            f"offset is NaN or infinite in row {finite.argmin()}. "
            "If it is the logarithm of an exposure of zero, leave that row out."
        )
    return values


def check_missing(name: str, values: Any) -> None:
    """Refuse what NumPy would turn into a number: a missing date or duration, or a masked entry."""
    if hasattr(values, "columns") and hasattr(values, "iloc"):
        for place, dtype in enumerate(values.dtypes):
            if dtype.kind in "mMO":
                check_missing(f"Column {values.columns[place]!r} of {name}", values.iloc[:, place])
        return
    if isinstance(values, list | tuple) and len(values):
        values = values if np.asarray(values[0]).dtype.kind not in "mM" else np.asarray(values)
    if np.ma.is_masked(values):
        what, missing = "masked entry", values.mask
    elif getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M", "O"):
        values, what = np.asarray(values), "missing date or duration (NaT)"
        missing = np.isnat(values) if values.dtype.kind in "mM" else _is_nat(values)
    else:
        return
    if missing.any():
        raise ValueError(
            f"{name} has a {what} in row {np.argwhere(missing)[0, 0]}. "
            "Fill it in, or leave that row out."
        )


def _is_nat(values: np.ndarray) -> np.ndarray:
    """pandas has a type for it, and NumPy a value of two types."""
    found = [
        type(value).__name__ == "NaTType"
        or (isinstance(value, np.datetime64 | np.timedelta64) and np.isnat(value))
        for value in values.flat
    ]
    return np.reshape(found, values.shape)


def check_categories(X: Any) -> None:
    """Refuse a data frame's categorical column, whose labels may look like numbers."""
    if not (hasattr(X, "columns") and hasattr(X, "iloc")):
        return
    for name, dtype in X.dtypes.items():
        # Two labels that are 0 and 1 are already their own dummy.
        if dtype.name == "category" and not set(dtype.categories) <= {0, 1}:
            raise ValueError(
                f"Column {name!r} of X is categorical. Encode it, for example with "
                "pandas.get_dummies or OneHotEncoder; or, if its labels really are amounts, "
                "convert it with astype(float)."
            )


def check_frame(X: Any) -> None:
    """Name the column of a data frame, if any, for which it cannot be read as numbers."""
    if not (hasattr(X, "columns") and hasattr(X, "iloc")):
        return
    dates = all(dtype.kind in "mM" for dtype in X.dtypes)
    for name, column in X.items():
        if column.dtype.kind in "biuf" or dates:
            continue
        if column.dtype.kind in "mM":
            remedy = "Convert it to a number, such as days since a fixed date"
        elif column.dtype.kind == "c":
            remedy = "Split it into its real and imaginary parts"
        elif column.isna().any():
            remedy = "It has missing values: fill them in, and encode it if it is not numeric"
        else:
            try:
                np.asarray(column, dtype=float)
                continue
            except (TypeError, ValueError):
                remedy = "Encode it, for example with pandas.get_dummies or OneHotEncoder"
        raise ValueError(
            f"Column {name!r} of X holds {column.dtype}, not real numbers. {remedy}, or drop it."
        )


def is_plain(X: Any, y: Any) -> bool:
    """Whether X and y are a matrix and a finite vector that need no conversion."""
    return (
        type(X) in (np.ndarray, sparse.csr_array, sparse.csr_matrix)
        and type(y) is np.ndarray
        and X.dtype.kind in "biuf"
        and y.dtype.kind in "biuf"
        and X.ndim == 2
        and min(X.shape) > 0
        and y.shape == X.shape[:1]
        and bool(np.isfinite(y).all())
    )


def numeric(X: Any) -> Any:
    """X itself, unless pandas left it as objects, or it is of a type that BLAS cannot widen."""
    if X.dtype.kind in "biu" or (
        X.dtype.kind == "f" and X.dtype.itemsize <= np.dtype(float).itemsize
    ):
        return X
    return X.astype(float) if sparse.issparse(X) else np.asarray(X, dtype=float)


def check_finite(X: Any) -> None:
    values = X.data if sparse.issparse(X) else X
    if values.dtype.kind != "f" or values.size == 0:
        return
    if float(values.min()) >= -_LARGEST and float(values.max()) <= _LARGEST:
        return
    for _, columns, tile in tiles.tiles(X, np.float64):
        spoilt = (
            tiles.with_data(tile, ~(abs(tile.data) <= _LARGEST))
            if sparse.issparse(X)
            else ~(abs(tile) <= _LARGEST)
        )
        if (found := spoilt.nonzero()[1]).size:
            raise NotFiniteError((columns.start or 0) + int(found.min()))


def check_groups(groups: Any, features: int) -> np.ndarray | None:
    """Each column's group, numbered from 0."""
    if groups is None:
        return None
    if isinstance(groups, list | tuple) and any(map(_is_missing, np.array(groups, object).flat)):
        groups = np.array(groups, object)  # among text, NumPy would write NaN as "nan"
    groups = np.asarray(groups)
    if groups.shape != (features,):
        raise ValueError(
            f"groups needs one label for each of the {features} features, "
            f"but has shape {groups.shape}."
        )
    labels = groups.tolist() if groups.dtype.kind in "fmMO" else []
    if missing := [place for place, label in enumerate(labels) if _is_missing(label)]:
        raise ValueError(
            f"groups has a missing label for feature {missing[0]}. "
            "Give a feature that is in no group a label of its own."
        )
    return np.unique(groups, return_inverse=True)[1]


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ == "NAType" or label != label


def check_kept(always_keep: Any, features: int, names: np.ndarray | None) -> np.ndarray:
    """The sorted indices of features that are given by index, by name or as a mask."""
    if always_keep is None:
        return np.zeros(0, np.intp)
    listed: list[Any] = [always_keep] if np.isscalar(always_keep) else list(always_keep)
    if listed and all(isinstance(item, bool | np.bool_) for item in listed):
        if len(listed) != features:
            raise ValueError(
                f"always_keep is a mask of {len(listed)}, but X has {features} features."
            )
        return np.flatnonzero(listed)
    places = {} if names is None else {name: place for place, name in enumerate(names)}
    for item in listed:
        if isinstance(item, str) and item not in places:
            reason = "X has no column names" if names is None else "X has no such column"
            raise ValueError(f"always_keep names {item!r}, but {reason}. Pass its index instead.")
        if not (isinstance(item, str) or (is_count(item, -features) and item < features)):
            raise ValueError(
                f"always_keep holds {item!r}, but X has {features} features. Pass indices or names."
            )
    return np.unique(np.array([places.get(item, item) for item in listed], np.intp) % features)


def check_size(n_nonzero: Any, units: int, grouped: bool, keeps: bool) -> int | None:
    if isinstance(n_nonzero, str) and n_nonzero == "auto":
        return None
    if not is_count(n_nonzero, 0 if keeps else 1):
        raise ValueError(f"n_nonzero must be a positive integer or 'auto', not {n_nonzero!r}.")
    if n_nonzero > units:
        limit = f"groups, {units}" if grouped else f"features, n_features = {units}"
        aside = ", not counting those in always_keep" * keeps
        raise ValueError(f"n_nonzero = {n_nonzero} is above the number of {limit}{aside}.")
    return int(n_nonzero)


def on_host(activation: Callable[[Any], Any]) -> Activation:
    """A NumPy or JAX function as one from NumPy to NumPy, in float64."""
    with _compat.enable_x64(True), np.errstate(all="ignore"):
        uses_jax = isinstance(activation(np.zeros(_SHORTEST_PADDED)), jax.Array)

    def apply(values: np.ndarray) -> np.ndarray:
        flat = values.ravel()
        if uses_jax:
            length = max(1 << (flat.size - 1).bit_length(), _SHORTEST_PADDED)
            flat = np.pad(flat, (0, length - flat.size))
        with _compat.enable_x64(True), np.errstate(all="ignore"):
            result = np.asarray(activation(flat), dtype=float)
        if result.shape != flat.shape:
            raise ValueError("activation must act on each entry of an array, keeping its shape.")
        return result[: values.size].reshape(values.shape)

    return apply


def activation_values(loss: Loss) -> np.ndarray:
    """Values by which to know the same activation again, in another object or after a pickle."""
    activation = getattr(loss, "activation", None)
    return np.zeros(0) if activation is None else activation(_TRIED).astype(np.float32)


def check_activation(activation: Any) -> Activation | None:
    if activation is None:
        return None
    if not callable(activation):
        raise ValueError(f"activation must be a function or None, not {activation!r}.")
    apply = on_host(activation)
    values = apply(_TRIED)
    if not np.isfinite(values).all():
        raise ValueError("activation must be finite on the whole real line.")
    if np.diff(values).min() < -_ROUNDING * np.ptp(values) or values[-1] <= values[0]:
        raise ValueError("activation must be monotone increasing.")
    return apply
