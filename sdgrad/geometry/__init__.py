"""Geometries: a norm, a distance-generating function ω, and a feasible set."""

from sdgrad.geometry._base import Geometry
from sdgrad.geometry._euclidean import euclidean
from sdgrad.geometry._group import group
from sdgrad.geometry._l1 import l1
from sdgrad.geometry._nuclear import nuclear

__all__ = ["Geometry", "euclidean", "group", "l1", "nuclear"]
