"""What the solver asks of a loss. Predictors have a row per sample and a column per output."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sdgrad.estimators._design.columns import Columns

POOLED = 0.1  # this share of a row's curvature is the mean's, where a rare feature could have none
TRACE = 1e-3  # observations lent to an outcome that never occurs, so its intercept is finite


class Rows(NamedTuple):
    """All that is known of the rows but their features."""

    target: np.ndarray
    weights: np.ndarray  # in observations
    squared_weights: np.ndarray  # by which each row's noise enters a sum: less if it is repeated
    offset: np.ndarray
    resolution: np.ndarray | float = 0.0  # the rounding error in each output's target

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    def at(self, rows: slice) -> "Rows":
        target, weights, squared_weights, offset, resolution = self
        return Rows(target[rows], weights[rows], squared_weights[rows], offset[rows], resolution)

    @property
    def copies(self) -> np.ndarray:
        """How many observations each row holds: one, if its weight is only relative."""
        squared = np.where(self.squared_weights > 0, self.squared_weights, np.inf)
        return np.maximum(self.weights**2 / squared, self.weights > 0)


@dataclass(frozen=True, eq=False)
class Loss:
    """A loss known by its derivatives and by its differences, which keep their precision."""

    fixed_dispersion: ClassVar[bool] = False  # the model fixes the noise level
    separable: ClassVar[bool] = False  # the optimum may lie at infinity
    degree: ClassVar[int] = 2  # it scales as this power of the target, if it is equivariant
    rowwise: ClassVar[bool] = True  # it is a sum over rows, so they may be sampled

    @property
    def quadratic(self) -> bool:
        return False

    @property
    def equivariant(self) -> bool:
        """Whether the fit follows a change in the target's origin and unit."""
        return False

    def prepared(self, rows: Rows) -> tuple[Self, Rows]:
        """This loss and the rows, made ready for each other."""
        return self, rows

    def baseline(self, rows: Rows) -> np.ndarray:
        """Intercepts from which Newton's method can start."""
        return np.zeros(rows.target.shape[1])

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """The prediction."""
        return predictor

    def derivative(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        """First derivatives."""
        return self.mean(predictor) - target

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The diagonal of each row's second derivatives."""
        raise NotImplementedError

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Each row's loss at `after` less its loss at `before`."""
        raise NotImplementedError

    def couples(self, outputs: int) -> bool:
        """Whether the outputs compete, so that a row's Hessian is diag(mean) - mean meanᵀ."""
        return False

    def separates(self, columns: Columns, rows: Rows) -> bool:
        """Whether one column alone shows that the optimum lies at infinity."""
        return False

    def hessians(
        self, columns: Columns, predictor: np.ndarray, rows: Rows, exact: bool = True
    ) -> np.ndarray:
        """Each output's own Hessian in the columns, or just one if they are all equal."""
        if self.quadratic:
            return columns.plain_gram[None].copy()
        gram = columns.gram if exact else columns.rough_gram
        return np.array([gram(rows.weights * h) for h in self.curvature(predictor, rows.target).T])

    def influence(self, columns: Columns, predictor: np.ndarray, rows: Rows) -> np.ndarray:
        """Each row's part in the gradient, for a loss that is not `rowwise`."""
        raise NotImplementedError

    def rescaled(self, predictor: np.ndarray, rows: Rows, size: int, count: float) -> Self:
        """This loss suited to the residuals of `size` coefficients fitted to `count` rows."""
        return self

    def drift(self, other: Self) -> float:
        """The relative change in scale from this loss to a rescaled one."""
        return 0.0

    def exact(
        self, columns: Columns, coef: np.ndarray, rows: Rows, bounded: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """If this loss stands in for one with kinks, that one's optimum near `coef`.

        It comes with the Hessians and the score covariances for its standard errors.
        """
        return None


def quantiles(values: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """Each column's weighted quantile, which is one of its values."""
    if weights.min() == weights.max():
        return np.quantile(values, share, axis=0, method="inverted_cdf")
    return np.quantile(values, share, axis=0, method="inverted_cdf", weights=weights)
