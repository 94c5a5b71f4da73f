"""Finding columns that are equal, or nearly so, from a few random projections of each."""

import numpy as np
from scipy.spatial import KDTree

_PROBES = 8  # so many projections of unrelated columns never agree by chance
_BYTE_SPREAD = 256 / np.sqrt(12)  # the standard deviation of a random byte
TWIN = 1e-3  # the mean square of the difference between nearly equal standardised columns


def probes(weights: np.ndarray, centre: bool) -> np.ndarray:
    """Vectors whose products with a standardised column make a sketch of about unit length."""
    shares = weights / weights.sum()
    # Random bytes cost next to nothing, and have too many values for rare columns to collide.
    noise = np.frombuffer(np.random.default_rng(0).bytes(weights.size * _PROBES), np.int8)
    vectors = noise.reshape(-1, _PROBES) * (np.sqrt(shares / _PROBES) / _BYTE_SPREAD)[:, None]
    if centre:
        vectors -= shares[:, None] * (np.ones(weights.size) @ vectors)
    return vectors


def twins(sketches: np.ndarray, signed: bool) -> tuple[np.ndarray, ...]:
    """Columns with a twin, the nearest twin of each, its relative sign, and their squared gap."""
    signs = np.ones(len(sketches)) if signed else np.where(sketches[:, 0] < 0, -1.0, 1.0)
    points = sketches * signs[:, None]
    gaps, nearest = KDTree(points, balanced_tree=False).query(
        points, k=2, distance_upper_bound=np.sqrt(TWIN)
    )
    own = np.flatnonzero(np.isfinite(gaps[:, 1]))
    other = np.where(nearest[own, 1] == own, nearest[own, 0], nearest[own, 1])
    return own, other, signs[own] * signs[other], gaps[own, 1] ** 2
