"""Cox's partial likelihood, with Efron's treatment of ties. The target says who had the event.

With relative risks rᵢ = exp(ηᵢ), the d events D at one time, and the rows R then at risk, that
time adds Σₖ log(Σ_R rᵢ - (k/d) Σ_D rᵢ) - Σ_D ηᵢ to the loss, for k from 0 to d - 1. See Therneau
and Grambsch, "Modeling Survival Data" (2000), chapter 3.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from sdgrad.estimators._datafits.base import Loss, Rows
from sdgrad.estimators._design.columns import Columns

_MOST_REPEATS = 1000  # Efron's sum has by then become an integral, which more terms do not change
_STRETCHES = 32  # of time, within each of which a rough Hessian takes the mean at risk to be fixed
_WIDEST = 300  # log-risks further below the largest would underflow when squared


class _Risk(NamedTuple):
    """Efron's sum has a term for each event, in which a `fraction` of its ties has left."""

    weights: np.ndarray
    at_risk: Any  # event times by rows: a row's last time at risk
    dying: Any  # the same, for the rows with events
    last: np.ndarray  # for each row, the number of event times up to its own
    time: np.ndarray  # of each term
    fraction: np.ndarray
    share: np.ndarray  # each term's weight


@dataclass(frozen=True, eq=False)
class Cox(Loss):
    fixed_dispersion: ClassVar[bool] = True
    separable: ClassVar[bool] = True
    rowwise: ClassVar[bool] = False

    times: np.ndarray
    risk: Any = None

    def prepared(self, rows: Rows) -> tuple[Self, Rows]:
        deaths = rows.weights * rows.target[:, 0]
        dead = np.flatnonzero(deaths)
        moments = np.unique(self.times[dead])
        last = moments.searchsorted(self.times, side="right")

        def by_time(members: np.ndarray) -> Any:
            places = last[members] - 1, members
            return sparse.csr_array((np.ones(members.size), places), (moments.size, last.size))

        dying = by_time(dead)
        most = np.maximum(np.diff(dying.indptr), _MOST_REPEATS)
        ties = np.minimum(np.rint(dying @ rows.copies), most).astype(int)
        time = np.arange(moments.size).repeat(ties)
        fraction = (np.arange(time.size) - (ties.cumsum() - ties)[time]) / ties[time]
        share = (dying @ deaths / ties)[time]
        risk = _Risk(rows.weights, by_time(last.nonzero()[0]), dying, last, time, fraction, share)
        return replace(self, risk=risk), rows

    def derivative(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        return self.curvature(predictor, target) - target

    def curvature(self, predictor: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Each row's expected events, which bound the diagonal from above."""
        odds, totals = self._totals(predictor)
        return odds * self._accrued(1 / totals, target)

    def change(self, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> np.ndarray:
        ratios = self._totals(after)[1] / self._totals(before)[1]
        common = self.risk.share @ np.log(ratios) / self.risk.weights.sum()
        change = common - target * (after - after.max() - before + before.max())
        return change if np.ptp(after) < max(_WIDEST, np.ptp(before)) else change + np.inf

    def hessians(
        self, columns: Columns, predictor: np.ndarray, rows: Rows, exact: bool = True
    ) -> np.ndarray:
        if not exact and columns.is_large:
            return self._rough_hessians(columns, predictor, rows)
        odds, totals = self._totals(predictor)
        everyone, dying = self._sums(columns.take(slice(None)) * (rows.weights[:, None] * odds))
        # Each time's terms sum to a weighted square about their mean fraction, and a remainder.
        mass, first, second = (self._by_time(self.risk.fraction**k / totals**2) for k in range(3))
        centres = np.sqrt(mass) * (everyone - first / mass * dying)
        tied = np.flatnonzero(first)
        spreads = np.sqrt(np.maximum(second - first**2 / mass, 0)[tied]) * dying[tied]
        own = super().hessians(columns, predictor, rows)
        return own - centres.T @ centres - spreads.T @ spreads

    def _rough_hessians(self, columns: Columns, predictor: np.ndarray, rows: Rows) -> np.ndarray:
        """The Hessian is a sum of the risk sets' covariances. Here each stretch pools its own."""
        odds, totals = self._totals(predictor)
        hazard, accrued = self._by_time(1 / totals).cumsum(), self._accrued(1 / totals, rows.target)
        edges = np.unique(np.append(0, np.quantile(hazard, np.linspace(0, 1, _STRETCHES + 1)[1:])))
        expected = (accrued - edges[:-1]).clip(0, np.diff(edges)) * (rows.weights[:, None] * odds)
        centres = columns.products(expected) / np.sqrt(
            expected.sum(axis=0).clip(np.finfo(float).tiny)
        )
        return (columns.rough_gram(expected.sum(axis=1)) - centres @ centres.T)[None]

    def influence(self, columns: Columns, predictor: np.ndarray, rows: Rows) -> np.ndarray:
        """Lin and Wei's score residuals."""
        risk, features = self.risk, columns.take(slice(None))
        odds, totals = self._totals(predictor)
        everyone, dying = self._sums(features * (rows.weights[:, None] * odds))

        def means(factor: np.ndarray) -> np.ndarray:
            """Over each time's terms, the sum of `factor` times the mean features at risk."""
            factor = factor / totals
            return self._by_time(factor) * everyone - self._by_time(factor * risk.fraction) * dying

        ones = np.ones_like(totals)
        expected = _from_zero(means(1 / totals).cumsum(axis=0))[risk.last]
        expected -= risk.dying.T @ means(risk.fraction / totals)
        observed = risk.dying.T @ (means(ones) / self._by_time(ones))
        return self.derivative(predictor, rows.target) * features + observed - odds * expected

    def log_hazards(self, predictor: np.ndarray) -> np.ndarray:
        """The logarithm of the cumulative hazard at each event time, for a predictor of zero."""
        return np.log(self._by_time(1 / self._totals(predictor)[1]).cumsum()) - predictor.max()

    def _sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each event time, the sums over those at risk and over those who have the event."""
        return (self.risk.at_risk @ values)[::-1].cumsum(axis=0)[::-1], self.risk.dying @ values

    def _totals(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's relative risk, and each term's sum of them."""
        odds = np.exp(np.maximum(predictor - predictor.max(), -_WIDEST))
        everyone, dying = self._sums(self.risk.weights * odds[:, 0])
        return odds, everyone[self.risk.time] - self.risk.fraction * dying[self.risk.time]

    def _by_time(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.risk.time, self.risk.share * terms)[:, None]

    def _accrued(self, terms: np.ndarray, target: np.ndarray) -> np.ndarray:
        """For each row, the sum of the terms in which it is at risk."""
        whole = _from_zero(self._by_time(terms).cumsum(axis=0))[self.risk.last]
        spared = _from_zero(self._by_time(self.risk.fraction * terms))[self.risk.last]
        return whole - target * spared


def _from_zero(values: np.ndarray) -> np.ndarray:
    return np.vstack([np.zeros_like(values[:1]), values])
