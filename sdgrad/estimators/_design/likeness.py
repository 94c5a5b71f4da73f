"""Finding columns that are equal, or nearly so, from a few random projections of each."""

import numpy as np
from scipy.spatial import KDTree

_PROBES = 8  # so many projections of unrelated columns never agree by chance
_BYTE_SPREAD = 256 / np.sqrt(12)  # the standard deviation of a random byte
_TWIN = 1e-3  # the mean square of the difference between nearly equal standardised columns


def probes(weights: np.ndarray, centre: bool) -> np.ndarray:
    """Vectors whose products with a standardised column make a sketch of about unit length."""
    shares = weights / weights.sum()
    # Random bytes cost next to nothing, and have too many values for rare columns to collide.
    noise = np.frombuffer(np.random.default_rng(0).bytes(weights.size * _PROBES), np.int8)
    vectors = noise.reshape(-1, _PROBES) * (np.sqrt(shares / _PROBES) / _BYTE_SPREAD)[:, None]
    if centre:
        vectors -= shares[:, None] * (np.ones(weights.size) @ vectors)
    return vectors


def _oriented(sketches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sketches turned so that a column and its negative agree, and the signs that did it."""
    signs = np.where(sketches[:, 0] < 0, -1.0, 1.0)
    return sketches * signs[:, None], signs


def originals(sketches: np.ndarray, signed: bool, tolerance: float) -> np.ndarray:
    """The first of each set of columns whose squared gaps are within the tolerance."""
    points = sketches if signed else _oriented(sketches)[0]
    order = points[:, 0].argsort()
    gaps = (np.diff(points[order], axis=0, prepend=np.inf) ** 2).sum(axis=1)
    return np.minimum.reduceat(order, np.flatnonzero(gaps > tolerance))


def twins(sketches: np.ndarray) -> tuple[np.ndarray, ...]:
    """Columns with a twin, the nearest twin of each, its relative sign, and their squared gap."""
    points, signs = _oriented(sketches)
    gaps, nearest = KDTree(points, balanced_tree=False).query(
        points, k=2, distance_upper_bound=np.sqrt(_TWIN)
    )
    own = np.flatnonzero(np.isfinite(gaps[:, 1]))
    other = np.where(nearest[own, 1] == own, nearest[own, 0], nearest[own, 1])
    return own, other, signs[own] * signs[other], gaps[own, 1] ** 2
