"""Sparse linear models with scikit-learn's interface. They need the `sklearn` extra."""

from sdgrad import _extras

_extras.load("sklearn", "sdgrad.estimators", "sklearn")

from sdgrad.estimators._classifier import SparseClassifier  # noqa: E402
from sdgrad.estimators._cox import SparseCox  # noqa: E402
from sdgrad.estimators._cv import SparseClassifierCV, SparseRegressorCV  # noqa: E402
from sdgrad.estimators._regressor import SparseRegressor  # noqa: E402

__all__ = [
    "SparseClassifier",
    "SparseClassifierCV",
    "SparseCox",
    "SparseRegressor",
    "SparseRegressorCV",
]

# Pickles name a class by its module, and only this one is promised to stay.
for _name in __all__:
    globals()[_name].__module__ = __name__
