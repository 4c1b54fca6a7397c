"""What best explains a misfit: a busy load, an unbalanced source, a wrong setting, or a bad meter.

Each explanation widens one row of a linear fit, and has a price: twice the log of the odds against
it. The one that saves most beyond its price is taken, until none does. The priors have Student's
tails, so their price grows only with the logarithm of the widening.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from cosim.arrays import Bools, Floats, Ints
from cosim.estimation.bad_data import threshold
from cosim.estimation.beliefs import Belief, Chances
from cosim.estimation.linear_fit import LinearFit, WidenedFit
from cosim.estimation.parameters import Hypothesis, Parametrized
from cosim.estimation.priors import About, Priors
from cosim.estimation.problem import Problem
from cosim.estimation.settings import Devices, band_sigma, vague
from cosim.estimation.uncertainty import CRITICAL_BELOW
from cosim.metering.adjustables import Adjustable

MISFIT_BELOW = 0.05

_TAILS = {About.UNBALANCE: 3.0, About.COMMON: 4.0, About.OWN: 3.0, About.RELAY: 4.0}
"""The degrees of freedom of Student's law."""
_VARIANCE_FACTORS = 2.0 ** np.arange(1, 25)
_WIDEST_LOAD = 256.0
_METERED_LOAD_PRICE = 6.0
_TURNING_PRICE = 24.0
_NO_WEIGHT = 1e4
_LEAST_GAIN = 1.0
_MOST_EXPLANATIONS = 200
_FAR_SIGMAS = 3.0


class _Explanation(NamedTuple):
    row: int
    widening: float
    price: float
    gain: float


@dataclass(frozen=True, eq=False)
class Review:
    hypothesis: Hypothesis
    suspects: Bools
    """The channels that are best explained as bad readings."""
    cost: float
    """The objective without them, and the price of every explanation."""
    price: float = 0.0
    """That of the widened priors alone."""
    chances: Mapping[Adjustable, Chances] = field(default_factory=dict)
    overruled: Bools | bool = False
    """The pseudo-readings whose loads were found far out."""
    log_determinant: float = 0.0
    """Of the fit before any explanation. Wider priors make it larger."""

    @property
    def explanations(self) -> int:
        widened = self.hypothesis.prior_sigmas, self.hypothesis.pseudo_sigmas
        return int(self.suspects.sum()) + sum(map(len, widened))


def is_misfit(objective: Floats | float, freedom: int, below: float = MISFIT_BELOW) -> Bools:
    """For one snapshot or for several."""
    found: Bools = ~(chdtrc(freedom, objective) >= below)
    return found


def is_strained(priors: Priors, spans: Floats) -> Bools:
    """By the priors' residuals in their sigmas. Among many readings, χ² misses one far out."""
    of_source, is_far = spans[..., priors.about == About.UNBALANCE], np.abs(spans) > _FAR_SIGMAS
    count = max(of_source.shape[-1], 1)
    found: Bools = is_misfit((of_source**2).sum(axis=-1), count, 0.01) | is_far.any(axis=-1)
    return found


def least_explained(problem: Problem) -> Floats:
    """For each reading and prior: a normalised residual below which no explanation is taken."""
    used, priors = problem.used, problem.priors
    limits = np.full(len(used) + len(priors.about), (_METERED_LOAD_PRICE + _LEAST_GAIN) ** 0.5)
    is_reading = ~problem.is_pseudo[used] | (problem.model.loadings is None)
    limits[: len(used)][is_reading] = threshold(len(used))
    limits[len(used) :][~np.isin(priors.about, list(_TAILS))] = np.inf
    return limits


def review(
    posed: Parametrized,
    beliefs: Mapping[Adjustable, Belief],
    is_metered: Bools,
    doubted: Bools,
    may_overrule: bool,
) -> Review:
    """`is_metered` marks the pseudo-readings of loads that have meters of their own.

    The search begins with the `doubted` channels taken as bad.
    """
    problem, devices = posed.problem, Devices(posed, beliefs)
    fit, taken = LinearFit(problem, devices.outputs, devices.entries), dict[int, _Explanation]()
    held = [each for each, belief in beliefs.items() if may_overrule and belief.held is not None]
    priors = slice(problem.first_prior, problem.first_prior + len(problem.priors.sigmas))
    spans = fit.widened({}).solution[priors] * problem.priors.sigmas
    is_searched = is_misfit(fit.objective, problem.redundancy) or is_strained(problem.priors, spans)
    rows = _Rows(posed, is_metered) if is_searched else None
    if rows:
        seeds = rows.rejections(fit.widened({}), np.flatnonzero(doubted[problem.used]))
        taken = {each.row: each for each in seeds}
    widened, dropped = fit.widened({row: each.widening for row, each in taken.items()}), set[int]()
    while rows and len(taken) < _MOST_EXPLANATIONS:
        offers = [rows.best(widened, [*taken]), *rows.turning(widened)]
        best = max((each for each in offers if each.row not in taken), key=lambda each: each.gain)
        best = _or_overruling(
            best, devices, [e for e in held if devices.rows[e] not in taken], widened
        )
        if not best.gain > _LEAST_GAIN:
            break
        taken[best.row] = best
        widened = fit.widened({row: each.widening for row, each in taken.items()})
        # A later explanation can cover what an earlier one did. Each is given up only once.
        spare = {
            row: each.price - saving
            for (row, each), saving in zip(taken.items(), widened.savings.tolist(), strict=True)
            if row not in dropped and row != best.row and saving < each.price
        }
        if spare:
            dropped.add(row := max(spare, key=spare.__getitem__))
            del taken[row]
            widened = fit.widened({row: each.widening for row, each in taken.items()})
    found = _concluded(posed, devices, widened, taken)
    return (
        replace(found, log_determinant=fit.log_determinant)
        if taken or posed.hypothesis.scatter > 1
        else found
    )


def _or_overruling(
    best: _Explanation, devices: Devices, held: list[Adjustable], fit: WidenedFit
) -> _Explanation:
    """Or that one of these devices is elsewhere, if that gains more."""
    if not held:
        return best
    block = fit.block(np.array([devices.rows[each] for each in held]))
    squares, variances = (block.solution**2).tolist(), np.abs(block.matrix.diagonal()).tolist()
    for each, square, variance in zip(held, squares, variances, strict=True):
        widening = vague(each, 0).sigma ** 2
        saving = widening * square / (1 + widening * variance)
        most = square / max(variance, 1e-300) + devices.most_evidence_without_meters(each)
        if saving > _LEAST_GAIN and most > max(best.gain, _LEAST_GAIN):
            gain = devices.evidence_against(each, fit)
            if gain > best.gain:
                best = _Explanation(devices.rows[each], widening, max(saving - gain, 0), gain)
    return best


class _Rows:
    """The explanations that widen a reading or a prior."""

    def __init__(self, posed: Parametrized, is_metered: Bools) -> None:
        problem, self._sigmas = posed.problem, posed.problem.row_sigmas
        used, loadings = problem.used, problem.model.loadings
        self._tails, self._most = np.zeros(len(self._sigmas)), np.full(len(self._sigmas), np.inf)
        for about, tail in _TAILS.items():
            self._tails[posed.rows_of(about)] = tail
        is_pseudo = problem.is_pseudo[used]
        self._prices = np.full(len(self._sigmas), np.inf)
        self._prices[: len(used)] = threshold(len(used)) ** 2 - 0.1 * is_pseudo
        if loadings is not None:
            ports = np.flatnonzero(is_pseudo)
            self._tails[ports], self._prices[ports] = _TAILS[About.OWN], np.inf
            # A meter on the load itself is believed before that load's history.
            sizes, of_priors = (
                m._replace(data=abs(m.data)) for m in (loadings, problem.priors.rows)
            )
            with_meter, without = (
                of_priors.times(sizes.transposed_times(1.0 * (problem.is_used & each))) > 0
                for each in (is_metered, ~is_metered)
            )
            is_covered = with_meter & ~without
            self._most[problem.first_prior + np.flatnonzero(is_covered)] = _METERED_LOAD_PRICE
            self._most[np.flatnonzero(is_metered[used])] = _METERED_LOAD_PRICE
        self._is_bounded = np.zeros(len(self._sigmas), dtype=bool)
        self._is_bounded[[*np.flatnonzero(is_pseudo), *posed.rows_of(About.OWN)]] = True
        self._is_bounded &= np.isinf(self._most)
        self._widest = _WIDEST_LOAD / posed.hypothesis.scatter**2
        can_turn = problem.has_phasors and not posed.hypothesis.is_turned
        self._reference = posed.rows_of(About.REFERENCE)[: int(can_turn)]

    def best(self, fit: WidenedFit, taken: list[int]) -> _Explanation:
        variances, multipliers = fit.variances, fit.solution[: len(self._sigmas)]
        is_open = (variances * self._sigmas**2 > CRITICAL_BELOW) & (multipliers**2 > 4 * variances)
        is_open[taken] = False
        offers = [_Explanation(-1, 0, 0, 0)]
        if len(rows := np.flatnonzero(is_open & np.isfinite(self._prices))):
            savings = multipliers[rows] ** 2 / variances[rows]
            gains = savings - self._prices[rows]
            [rejection] = self.rejections(fit, rows[[gains.argmax()]])
            offers.append(rejection._replace(gain=gains.max()))
        if len(rows := np.flatnonzero(is_open & (self._tails > 0))):
            widenings = np.outer(self._sigmas[rows] ** 2, _VARIANCE_FACTORS - 1)
            spreads = 1 + widenings * variances[rows, None]
            prices = np.log(spreads) + np.outer(self._tails[rows], np.log(_VARIANCE_FACTORS))
            prices = np.minimum(prices, self._most[rows, None] + 1e-3 * prices)
            # Without a meter of its own, a load can be several times its size, but no more.
            prices[self._is_bounded[rows, None] & (self._widest < _VARIANCE_FACTORS)] = np.inf
            gains = widenings * multipliers[rows, None] ** 2 / spreads - prices
            at = np.unravel_index(gains.argmax(), gains.shape)
            offers.append(
                _Explanation(
                    int(rows[at[0]]), *(float(each[at]) for each in (widenings, prices, gains))
                )
            )
        return max(offers, key=lambda each: each.gain)

    def rejections(self, fit: WidenedFit, rows: Ints) -> list[_Explanation]:
        """Of those rows that are readings which others can check."""
        rows = rows[np.isfinite(self._prices[rows])]
        rows = rows[fit.variances[rows] * self._sigmas[rows] ** 2 > CRITICAL_BELOW]
        widenings = _NO_WEIGHT * max(fit.objective, 1) / fit.variances[rows]
        return [
            _Explanation(*each, 0.0)
            for each in zip(rows.tolist(), widenings, self._prices[rows], strict=True)
        ]

    def turning(self, fit: WidenedFit) -> list[_Explanation]:
        if not len(self._reference):
            return []
        block = fit.block(self._reference)
        saving = block.solution[0] ** 2 / (1 + abs(block.matrix[0, 0]))
        return [_Explanation(int(self._reference[0]), 1.0, _TURNING_PRICE, saving - _TURNING_PRICE)]


def _concluded(
    posed: Parametrized, devices: Devices, fit: WidenedFit, taken: Mapping[int, _Explanation]
) -> Review:
    problem, before = posed.problem, posed.hypothesis
    suspects, overruled = np.zeros((2, len(problem.values)), dtype=bool)
    of_priors, of_pseudo, price, is_turned = {}, {}, 0.0, before.is_turned
    loadings = problem.model.loadings
    for row, each in taken.items():
        sigma = float(np.sqrt(problem.row_sigmas[row] ** 2 + each.widening))
        is_far = sigma > _FAR_SIGMAS * problem.row_sigmas[row]
        if row < len(problem.used):
            channel = int(problem.used[row])
            if loadings is None or not problem.is_pseudo[channel]:
                suspects[channel] = True
            else:
                of_pseudo[channel], price = sigma, price + each.price
                overruled[channel] |= is_far
            continue
        about = problem.priors.about[prior := row - problem.first_prior]
        is_turned |= about == About.REFERENCE
        if about in (About.UNBALANCE, About.COMMON, About.OWN):
            of_priors[prior], price = sigma, price + each.price
            if about == About.OWN and is_far and loadings is not None:
                part = problem.priors.rows.col[problem.priors.rows.row == prior]
                overruled[loadings.row[(loadings.col == part) & (loadings.data != 0)]] = True

    widenings = {row: each.widening for row, each in taken.items()}
    weighed = devices.weighed(fit, widenings) if before.unknowns else {}
    settings = dict(before.settings)
    for adjustable, found in weighed.items():
        setting = found.chances.likeliest if found.normal.sigma else found.normal.mean
        settings |= dict.fromkeys(adjustable.devices, setting)
    hypothesis = replace(
        before,
        settings=settings,
        unknowns={each: found.normal for each, found in weighed.items() if found.normal.sigma},
        relays={each: band_sigma(each) for each, found in weighed.items() if found.is_in_band},
        prior_sigmas=of_priors,
        pseudo_sigmas=of_pseudo,
        is_turned=bool(is_turned),
    )
    cost = fit.objective + sum(each.price for each in taken.values())
    chances = {each: found.chances for each, found in weighed.items()}
    return Review(hypothesis, suspects, cost, price, chances, overruled)
