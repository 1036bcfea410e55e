"""A sample is one stratum of a Cox model, whose partial likelihood uses Efron's rule for ties.

Write w for a row's relative hazard, exp(eta). At an event time, S0 and S1 are the sums of w and of
w·x over the risk set, and E0 and E1 those over its d events. Efron's rule gives the l-th of those
events, from l = 0, the denominator D = S0 - f·E0 with f = l/d, and the mean m = (S1 - f·E1) / D.
The log-likelihood is Σ (eta - log D) over the events, and the score is Σ (x - m).

Every sum over l is taken on scalars first, so nothing needs a matrix for each event.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from .arrays import Floats, Indices, Mask
from .linalg import matrix_root
from .risk_sets import RiskSets
from .sample import Sample

# Down to this, the square of a sum of relative hazards has an inverse.
_SMALLEST_SUM = 1e-130

# A trial step can be wild. Past this its loss is enormous anyway.
_LARGEST_EXPONENT = 10_000.0

# The information is a difference of two sums. Under this share of them, it is rounding.
_CANCELLED = 1e-11

# Under this share, its rounding can show as a negative eigenvalue.
_ROUGH = 1e-5


@dataclass(frozen=True)
class CoxSample(Sample):
    """A CoxSample has `y` 1 for an event and 0 for censoring, and martingale residuals."""

    risk_sets: RiskSets
    _latest: list["_Efron"] = field(default_factory=list, repr=False)

    flat_below = 10 * _CANCELLED

    @property
    def is_informative(self) -> bool:
        return bool(self.y.any() and self.risk_sets.over_rows(np.ones(self.rows)).max() > 1)

    def loss(self, eta: Floats) -> float:
        return self._at(eta).loss

    def residuals(self, eta: Floats) -> Floats:
        return self.y - self.weights(eta)

    def weights(self, eta: Floats) -> Floats:
        return self._at(eta).expected

    def curvatures(self, eta: Floats) -> Floats:
        """Return the Hessian's diagonal in `eta`: Σ p(1 - p), for a row's share p of each hazard.

        Unlike the `weights`, it is zero for a row that has nearly all the hazard of its risk sets.
        """
        efron = self._at(eta)
        return np.maximum(efron.expected - efron.squared_shares(), 0)

    def weight_ratios(self, eta: Floats) -> Floats:
        """Return each row's hazard, over that of a typical row with an event."""
        effect = eta - self.offset
        return np.exp(np.minimum(effect - np.median(effect[self.y > 0]), 700))

    def information(self, eta: Floats) -> Floats:
        efron = self._at(eta)
        weights = efron.expected
        x = _centred(self.x, weights)
        means = efron.products_of_means(x)
        x *= np.sqrt(weights)[:, None]
        information = x.T @ x - means
        varies = _varies(information.diagonal(), means.diagonal())
        information *= np.outer(varies, varies)
        if np.any(varies & (information.diagonal() < _ROUGH * means.diagonal())):
            root = matrix_root(information) * varies[:, None]
            information = root @ root.T
        return np.asarray(information)

    def information_over_time(self, eta: Floats, multipliers: Floats) -> Floats:
        """Return the information, with each event time's share weighted by its multiplier."""
        efron = self._at(eta)
        x = _centred(self.x, efron.expected)
        squares = x.T @ (efron.expected_events(multipliers)[:, None] * x)
        return np.asarray(squares - efron.products_of_means(x, multipliers))

    def score_over_time(self, eta: Floats, multipliers: Floats) -> Floats:
        """Return the score, with each time's Schoenfeld residuals weighted by its multiplier."""
        sets = self.risk_sets
        residuals = -self._at(eta).expected_events(multipliers)
        residuals[sets.events] += multipliers[sets.event_times]
        return np.asarray(self.x.T @ residuals)

    def cross_information(self, eta: Floats, columns: Indices) -> Floats:
        efron = self._at(eta)
        weights = efron.expected
        x = _centred(self.design.on(columns), weights)
        means = efron.expected_means(*efron.sums(x))
        deviations = weights[:, None] * x - means
        varies = _varies(np.vecdot(x.T, deviations.T), np.vecdot(x.T, means.T))
        information = self.design.transpose_times(deviations) * varies
        information[columns[~varies]] = 0
        return np.asarray(information)

    def row_scores(self, eta: Floats) -> Floats:
        return self.score_residuals(eta, self.x)

    def influences(self, eta: Floats, inverse: Floats) -> Floats:
        return self.score_residuals(eta, self.x @ inverse) / math.sqrt(1 - 1 / self.rows)

    def score_residuals(self, eta: Floats, x: Floats) -> Floats:
        """Return each row's share of these columns' score: its x - m, observed less expected."""
        sets, efron = self.risk_sets, self._at(eta)
        at_risk, tied = efron.sums(x)
        residuals = efron.expected_means(at_risk, tied)
        residuals += (self.y - efron.expected)[:, None] * x
        plain, by_share = (each / sets.ties for each in efron.hazards)
        means = plain[:, None] * at_risk - by_share[:, None] * tied
        residuals[sets.events] -= means[sets.event_times]
        return residuals

    def scores_times(self, eta: Floats, multipliers: Floats) -> Floats:
        # `score_residuals` is linear in x. Its transpose works on the multipliers, which are fewer.
        sets, efron = self.risk_sets, self._at(eta)
        weighted = efron.expected_means(*efron.sums(multipliers))
        weighted += (self.y - efron.expected)[:, None] * multipliers
        of_events = sets.over_ties(multipliers[sets.events]) / sets.ties[:, None]
        weighted -= efron.accrued(*(each[:, None] * of_events for each in efron.hazards))
        return self.design.transpose_times(weighted)

    def pearson(self, eta: Floats) -> float:
        return 0.0

    def residual_sd(self, eta: Floats) -> float:
        return math.sqrt(self.y.mean())

    def test_loss(self, is_test: Mask, training: Sample, coefficients: Floats) -> float:
        """Return what the test rows add to the rest's loss, since their own risk sets are small.

        This is the cross-validated partial likelihood of Verweij and van Houwelingen (1993).
        """
        eta = self.predict(coefficients)
        return self.loss(eta) - training.loss(eta[~is_test])

    def _at(self, eta: Floats) -> "_Efron":
        """Return the sums at `eta`, and keep them: a solver asks for several at one point."""
        if not (self._latest and np.array_equal(self._latest[0].eta, eta)):
            self._latest[:] = [_Efron(self.risk_sets, eta)]
        return self._latest[0]

    def _follow_up_of(self, rows: Mask | Indices) -> Indices:
        return self.risk_sets.follow_up[rows]


class _Efron:
    """This holds Efron's denominators at one linear predictor, and the sums built on them.

    Relative hazards are scaled by the largest. Under separation, a risk set without that row can
    then sum to less than a float holds. So event times go in bands, each with its own scale. As a
    rule there is one.
    """

    def __init__(self, sets: RiskSets, eta: Floats) -> None:
        self._sets, self.eta = sets, eta.copy()
        eta = np.clip(eta - eta.mean(), -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        self._bands: list[tuple[Floats, Mask]] = []
        at_risk, scales = np.zeros((2, len(sets.ties)))
        is_left, counts = np.ones(len(sets.ties), dtype=bool), sets.is_ever_at_risk
        while True:
            scale = eta.max(where=counts, initial=-np.inf)
            w = np.exp(eta - scale, where=counts, out=np.zeros(len(eta)))
            sums = sets.over_rows(w)
            times = is_left & ~(sums < _SMALLEST_SUM)
            self._bands.append((w, times))
            at_risk[times], scales[times], is_left = sums[times], scale, is_left & ~times
            if not is_left.any():
                break
            counts = sets.over_times(is_left.astype(float)) > 0
        self._log_of_events = eta[sets.events] - scales[sets.event_times]
        self._of_events = np.exp(self._log_of_events)
        tied = sets.over_ties(self._of_events)
        self._denominators = at_risk[sets.event_times] - sets.tie_shares * tied[sets.event_times]

    @property
    def loss(self) -> float:
        return float(np.sum(np.log(self._denominators) - self._log_of_events))

    @cached_property
    def hazards(self) -> tuple[Floats, Floats]:
        """These are Σ 1/D and Σ f/D at each event time. The first is the baseline hazard."""
        sets, inverse = self._sets, 1 / self._denominators
        return sets.over_ties(inverse), sets.over_ties(sets.tie_shares * inverse)

    @cached_property
    def expected(self) -> Floats:
        """Each row's expected events are its cumulative hazard over its follow-up."""
        return self.accrued(*self.hazards)

    def expected_events(self, multipliers: Floats) -> Floats:
        """Return each row's expected events, with each event time's hazard multiplied."""
        return self.accrued(*(multipliers * each for each in self.hazards))

    def sums(self, x: Floats) -> tuple[Floats, Floats]:
        """Return S1 and E1, each (event times, columns)."""
        sets, at_risk = self._sets, np.empty((len(self._sets.ties), x.shape[1]))
        for w, times in self._bands:
            at_risk[times] = sets.over_rows(np.multiply(w[:, None], x, order="C"))[times]
        return at_risk, sets.over_ties(self._of_events[:, None] * x[sets.events])

    def expected_means(self, at_risk: Floats, tied: Floats) -> Floats:
        """Return each row's hazard times m, summed over its follow-up, from the `sums`."""
        return self.accrued(*self._means_by_hazard(at_risk, tied))

    def products_of_means(self, x: Floats, multipliers: Floats | None = None) -> Floats:
        """Return Σ m m' over the events."""
        at_risk, tied = self.sums(x)
        plain, by_share = self._means_by_hazard(at_risk, tied)
        if multipliers is not None:
            plain, by_share = multipliers[:, None] * plain, multipliers[:, None] * by_share
        has_ties = self._sets.ties > 1
        products = at_risk.T @ plain - tied[has_ties].T @ by_share[has_ties]
        return np.asarray((products + products.T) / 2)

    def squared_shares(self) -> Floats:
        """Return for each row the sum over the events of its squared share of the hazard."""
        a, b, c = self._by_squared_hazard
        return self.accrued(a, 2 * b - c, power=2)

    def accrued(self, at_risk: Floats, tied: Floats, *, power: int = 1) -> Floats:
        """Return w times `at_risk` summed over each row's follow-up, less `tied` at its event."""
        sets = self._sets
        shares = (sets.over_times((at_risk.T * times).T).T * w**power for w, times in self._bands)
        sums = reduce(np.add, shares).T
        sums[sets.events] -= (tied[sets.event_times].T * self._of_events**power).T
        return np.asarray(sums)

    @cached_property
    def _by_squared_hazard(self) -> list[Floats]:
        """These are Σ 1/D², Σ f/D² and Σ f²/D² at each event time."""
        sets, inverse = self._sets, self._denominators**-2
        return [sets.over_ties(inverse * sets.tie_shares**k) for k in range(3)]

    def _means_by_hazard(self, at_risk: Floats, tied: Floats) -> tuple[Floats, Floats]:
        """Return Σ m/D and Σ f·m/D at each event time."""
        a, b, c = (each[:, None] for each in self._by_squared_hazard)
        return a * at_risk - b * tied, b * at_risk - c * tied


def _centred(x: Floats, weights: Floats) -> Floats:
    """Return a centred copy. The likelihood ignores a shift, and this one loses fewest digits."""
    return np.asarray(x - weights @ x / weights.sum())


def _varies(information: Floats, subtracted: Floats) -> Mask:
    """Say whether each column varies within some risk set. A function of time does not."""
    return information > _CANCELLED * subtracted
