"""Sparsity structures: the paper's `sparse(x)`, each with the geometry that suits it."""

from sdgrad.sparsity._base import Structure
from sdgrad.sparsity._coordinates import top_groups, top_k
from sdgrad.sparsity._low_rank import low_rank

__all__ = ["Structure", "low_rank", "top_groups", "top_k"]
