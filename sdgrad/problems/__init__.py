"""The paper's simulated regression, with sparse, group-sparse and low-rank solutions."""

from sdgrad.problems._model import activation
from sdgrad.problems._problems import Problem, group_sparse_glr, low_rank_glr, sparse_glr

__all__ = ["Problem", "activation", "group_sparse_glr", "low_rank_glr", "sparse_glr"]
