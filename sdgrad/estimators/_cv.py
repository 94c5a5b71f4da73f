"""Choosing a size and a shrinkage for prediction, and showing the path."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import KFold, StratifiedKFold, check_cv
from sklearn.utils.validation import check_is_fitted

from sdgrad import _extras
from sdgrad.estimators import _inputs
from sdgrad.estimators._base import SparseModel
from sdgrad.estimators._solvers.path import cross_validate
from sdgrad.estimators._solvers.task import Data, Solution, Task

# Ridges and thresholds, mildest first. A threshold suits many weak features, and a heavy ridge
# correlated ones; cross-validation cannot tell finer steps apart.
_SHRINKAGES = (0, 0), (0.01, 0), (0.05, 0.7), (0.12, 0), (0.5, 0), (1.5, 0)
_NAMED = 8  # curves in a legend that is still easy to read


class Validated(SparseModel):
    """Replaces the search for one support by cross-validated paths."""

    n_nonzero = "auto"
    max_iter = 100  # rounds in the search that gives a robust loss its scale
    max_nonzero: int | None
    shrinkages: Any
    cv: Any

    @property
    def coef_path_(self) -> np.ndarray:
        """`coef_` at each of `sizes_`, with the chosen shrinkage."""
        check_is_fitted(self, "coef_")
        path = np.zeros((self.sizes_.size, *np.atleast_2d(self.coef_).shape))
        for coef, (support, values) in zip(path, self._path, strict=True):
            coef[:, support] = values.T
        return path.reshape(-1, *self.coef_.shape)

    def plot_path(self, axes: Any = None) -> Any:
        """Draw the held-out loss and the coefficients against the size, and return the two axes."""
        check_is_fitted(self, "coef_")
        if axes is None:
            pyplot = _extras.load("matplotlib.pyplot", "plot_path", "plot")
            _, axes = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
        left, right = axes
        for shrinkage, losses in zip(self.shrinkages_, self.cv_losses_.mean(axis=2), strict=True):
            width = 2.5 if tuple(shrinkage) == self.shrinkage_ else 1
            left.plot(
                self.sizes_, losses, ".-", linewidth=width, label="{:g}, {:g}".format(*shrinkage)
            )
        if (best := np.nanmin(self.cv_losses_.mean(axis=2))) < 0:  # an overfit curve may soar
            left.set_ylim(1.05 * best, 0)
        left.set_ylabel("held-out loss, less the empty model's")
        left.legend(title="ridge, threshold")

        features = np.unique(np.concatenate([support for support, _ in self._path]))
        curves = np.zeros((features.size, self.sizes_.size))
        for curve, (support, values) in zip(curves.T, self._path, strict=True):
            single = values.shape[1] == 1
            curve[features.searchsorted(support)] = (
                values[:, 0] if single else np.linalg.norm(values, axis=1)
            )
        curves *= self._spreads[:, None]
        strongest = np.argsort(-np.abs(curves[:, self.sizes_ == self._size][:, 0]))
        right.plot(self.sizes_, curves[strongest[_NAMED:]].T, color="0.8", linewidth=0.7)
        for place, name in zip(strongest, self._names(features[strongest[:_NAMED]]), strict=False):
            right.plot(self.sizes_, curves[place], ".-", label=name)
        right.set_ylabel(
            f"{'coefficient' if single else 'norm of coefficients'} × feature's spread"
        )
        if features.size:
            right.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        for axis in axes:
            axis.axvline(self._size, color="0.4", linestyle=":")
            axis.set_xscale("log" if self.sizes_[0] else "symlog")
            axis.set_xticks(self.sizes_, map(str, self.sizes_))
            axis.set_xticks([], minor=True)
            axis.set_xlabel("size")
        return axes

    def _solve(self, task: Task, data: Data) -> Solution:
        if not (self.max_nonzero is None or _inputs.is_count(self.max_nonzero)):
            raise ValueError(
                f"max_nonzero must be a positive integer or None, not {self.max_nonzero!r}."
            )
        shrinkages = _checked(_SHRINKAGES if self.shrinkages is None else self.shrinkages)
        seed = self._seed()
        splits = self._splits(data, seed)
        solution, path = cross_validate(task, data, seed, splits, shrinkages, self.max_nonzero)
        self.sizes_, self.shrinkages_, self.cv_losses_ = path.sizes, shrinkages, path.losses
        self.shrinkage_ = tuple(shrinkages[path.choice].tolist())
        self._size, self._spreads = path.size, path.spreads
        self._path = [(step.support, step.coef) for step in path.steps]
        return solution

    def _is_tested(self, task: Task) -> bool:
        return False

    def _splits(self, data: Data, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
        classify, cv, labels = is_classifier(self), self.cv, data.target[:, 0]
        if classify and data.target.shape[1] > 1:
            labels = data.target.argmax(axis=1)
        if _inputs.is_count(cv):
            # Rows are often sorted. Shuffling needs a seed, and a fit should not vary without one.
            seed = 0 if self.random_state is None else seed
            cv = (StratifiedKFold if classify else KFold)(cv, shuffle=True, random_state=seed)
        rows = np.arange(len(labels))
        splits = check_cv(cv, labels, classifier=classify).split(data.X, labels)
        splits = [(rows[train], rows[test]) for train, test in splits]
        splits = [split for split in splits if all(data.weights[part].any() for part in split)]
        if not splits:
            raise ValueError("cv gives no fold with weight in both its parts. Pass other folds.")
        return splits


def _checked(shrinkages: Any) -> np.ndarray:
    """A ridge and a threshold in each row, sorted."""
    try:
        pairs = np.array([item if np.ndim(item) else (item, 0) for item in shrinkages], float)
        ridges, thresholds = pairs.T
    except (TypeError, ValueError):
        ridges = thresholds = np.array([np.nan])
    if not np.all(
        np.isfinite(ridges) & (ridges >= 0) & (thresholds >= 0) & (thresholds <= (ridges > 0))
    ):
        raise ValueError(
            "shrinkages must list non-negative ridges, or pairs of a positive ridge and a "
            f"threshold from 0 to 1, not {shrinkages!r}."
        )
    return np.unique(pairs, axis=0)
