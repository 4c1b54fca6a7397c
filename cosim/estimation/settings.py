"""Taps and bank steps as discrete values, from a linear fit in which they are continuous.

Each device in turn takes the others as normal, weighs its own settings by the meters and by what
its control would do there, and becomes the normal that matches. This is expectation propagation
(Minka 2001).
"""

from collections.abc import Mapping, Sequence
from math import hypot, log
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cosim.arrays import Complexes, Floats
from cosim.estimation.beliefs import Belief, Chances
from cosim.estimation.linear_fit import Block, WidenedFit
from cosim.estimation.parameters import Hypothesis, Normal, Parametrized
from cosim.estimation.priors import About
from cosim.metering.adjustables import Adjustable
from cosim.metering.model import MeasurementModel
from cosim.network.equipment import Device
from cosim.triplets import Triplets

_SWEEPS = 2
_HELD_ABOVE = 0.9
_VAGUE, _VAGUEST = 0.4, 1.5
"""Sigmas, as shares of a device's range: to begin with, and while it is being weighed."""
_SHARPEST_STEPS, _EXACT_STEPS = 0.05, 0.003
_EDGE = 0.08
"""The sigma of a band's edge, as a share of the band."""
_OFF_ITS_RULE = {"tap": 5e-4, "steps": 0.02}
_REPORT_OFF_ITS_RULE = 0.01
"""How likely a device is to stand where its control would not leave it."""
_NO_RELAY = 1e3


class Weighed(NamedTuple):
    chances: Chances
    normal: Normal
    """The prior that stands in for its being discrete. With no sigma, the setting is certain."""
    is_in_band: bool


def vague(adjustable: Adjustable, setting: float) -> Normal:
    return Normal(setting, _VAGUE * _range(adjustable))


def band_sigma(adjustable: Adjustable) -> float:
    """Of a regulator's relay, which is anywhere in its band."""
    assert adjustable.relay is not None
    return (adjustable.relay.band[1] - adjustable.relay.band[0]) * hypot(12**-0.5, _EDGE)


def as_controls_leave_them(
    adjustables: Sequence[Adjustable],
    settings: Mapping[Device, float],
    model: MeasurementModel,
    state: Complexes,
) -> Hypothesis:
    """What an estimator can know, with no meter, of devices that truly stand so in this state.

    One that its control drives to the end of its range is known to be there.
    """
    unknowns, relays, extended = {}, {}, model.extension @ state
    for each in (each for each in adjustables if each.is_automatic):
        setting, relay = each.among(settings), each.relay
        if relay and (sensed := relay.sensed(extended, len(state))):
            margin = np.ptp(relay.band) / 2
            is_at_an_end = setting <= each.grid[0] or setting >= each.grid[-1]
            if is_at_an_end and not relay.band[0] - margin < sensed.value < relay.band[1] + margin:
                continue
            if each.device.kind == "tap":
                relays[each] = band_sigma(each)
        unknowns[each] = vague(each, setting)
    return Hypothesis(settings, unknowns, relays)


class Devices:
    """The unknown settings of a problem. Each has a row and an output, as its relay may."""

    def __init__(self, posed: Parametrized, beliefs: Mapping[Adjustable, Belief]) -> None:
        self._posed, self._beliefs = posed, beliefs
        unknowns, relays = posed.hypothesis.unknowns, posed.hypothesis.relays
        self.rows = dict(zip(unknowns, posed.rows_of(About.SETTING).tolist(), strict=True))
        self._relay_rows = dict(zip(relays, posed.rows_of(About.RELAY).tolist(), strict=True))
        size, first = 2 * posed.problem.model.state_size, len(posed.problem.row_sigmas)
        places = np.arange(count := len(unknowns))
        of_settings = Triplets(places, size - count + places, np.ones(count), (count, size))
        self.outputs = Triplets.stacked([of_settings, *(s.row for s in posed.sensed.values())])
        self._output = {each: first + place for place, each in enumerate(unknowns)}
        self._sensed = {each: first + len(unknowns) + n for n, each in enumerate(posed.sensed)}
        kinds = self.rows, self._relay_rows, self._output, self._sensed
        self.entries = np.array([entry for kind in kinds for entry in kind.values()], dtype=int)

    def most_evidence_without_meters(self, each: Adjustable) -> float:
        """What the prior and the control can add to `evidence_against` at the most."""
        held = float(self._beliefs[each].prior.chances[-1])
        return 2 * log(2 * max(1 - held, 1e-300) / held / min(_OFF_ITS_RULE.values()))

    def evidence_against(self, each: Adjustable, fit: WidenedFit) -> float:
        """Twice the log-odds that a held device is elsewhere."""
        entries = [self.rows[each], self._output[each], *self._sensed_entry(each)]
        block = fit.block(np.array(entries))
        widening = np.array([(_VAGUEST * _range(each)) ** 2])
        block = block.revised(np.array([0]), widening, np.zeros(1))
        log_odds = self._log_chances(each, Block(block.solution[1:], block.matrix[1:, 1:]))[0]
        return float(2 * (np.logaddexp.reduce(log_odds[:-1], initial=-np.inf) - log_odds[-1]))

    def weighed(self, fit: WidenedFit, widenings: Mapping[int, float]) -> dict[Adjustable, Weighed]:
        rows = [*self.rows.values(), *self._relay_rows.values()]
        entries = self.entries.tolist()
        place, whole = {entry: n for n, entry in enumerate(entries)}, fit.block(self.entries)
        posed = self._posed.problem.row_sigmas[rows] ** 2 + [widenings.get(row, 0) for row in rows]
        variances, shifts, found = posed.copy(), np.zeros(len(rows)), {}
        for each in [*self.rows] * (_SWEEPS if len(self.rows) > 1 else 1):
            own = place[self.rows[each]]
            relay = place[self._relay_rows[each]] if each in self._relay_rows else None
            variances[own], shifts[own] = (_VAGUEST * _range(each)) ** 2, 0
            if relay is not None:
                variances[relay] = (_NO_RELAY * band_sigma(each)) ** 2
            block = whole.revised(np.arange(len(rows)), variances - posed, shifts)
            outputs = [place[entry] for entry in (self._output[each], *self._sensed_entry(each))]
            alone = Block(block.solution[outputs], block.matrix[outputs][:, outputs])
            found[each] = weighed = self._weighed(each, alone)
            normal = weighed.normal
            if relay is None and weighed.is_in_band:  # it has no row here to share the work with
                normal = weighed.chances.moments
            elif relay is not None and weighed.is_in_band:
                variances[relay] = band_sigma(each) ** 2
            is_as_posed = not normal.sigma and not posed[own]
            sharpest = 0 if is_as_posed else _SHARPEST_STEPS * each.device.step
            variances[own] = max(normal.sigma, sharpest) ** 2
            shifts[own] = normal.mean - self._posed.hypothesis.unknowns[each].mean
        return found

    def _sensed_entry(self, each: Adjustable) -> list[int]:
        return [self._sensed[each]] if each in self._sensed else []

    def _weighed(self, each: Adjustable, alone: Block) -> Weighed:
        belief, step = self._beliefs[each], each.device.step
        logs, in_band = self._log_chances(each, alone)
        chances = Chances(belief.prior.settings, np.exp(logs - np.logaddexp.reduce(logs)))
        if belief.held is not None and chances.of(belief.held) >= _HELD_ABOVE:
            return Weighed(chances, Normal(belief.held, 0.0), False)
        mean, sigma = chances.moments
        if sigma < _EXACT_STEPS * step:
            return Weighed(chances, Normal(chances.likeliest, 0.0), False)
        before, variance = self._means(each, alone)[0], -alone.matrix[0, 0]
        is_in_band = each.device.kind == "tap" and float(chances.chances @ in_band) > 0.5
        if is_in_band:
            assert each.relay is not None
            gain = alone.matrix[0, 1] / (alone.matrix[1, 1] - band_sigma(each) ** 2)
            before += gain * (sum(each.relay.band) / 2 - self._means(each, alone)[1])
            variance += gain * alone.matrix[0, 1]
        precision = max(sigma**-2 - 1 / max(variance, 1e-300), vague(each, mean).sigma ** -2)
        pull = min(max((mean - before) / max(variance, 1e-300) / precision**0.5, -2), 2)
        return Weighed(chances, Normal(mean + pull / precision**0.5, precision**-0.5), is_in_band)

    def _means(self, each: Adjustable, alone: Block) -> Floats:
        starts = [each.among(self._posed.hypothesis.settings)]
        starts += [self._posed.sensed[each].value] if each in self._sensed else []
        means: Floats = alone.solution + starts
        return means

    def _log_chances(self, each: Adjustable, alone: Block) -> tuple[Floats, Floats]:
        """For each setting, up to a constant; and the chance that its relay is in its band then."""
        belief, means, covariance = self._beliefs[each], self._means(each, alone), -alone.matrix
        settings = belief.prior.settings
        variance = max(covariance[0, 0], (1e-4 * each.device.step) ** 2)
        vagueness = (
            (settings - self._posed.hypothesis.unknowns[each].mean) / _range(each) / _VAGUEST
        )
        logs = (
            np.log(belief.prior.chances)
            + (vagueness**2 - (settings - means[0]) ** 2 / variance) / 2
        )
        if each not in self._sensed:
            return logs, np.zeros(len(logs))
        assert each.relay is not None
        slope, band = covariance[0, 1] / variance, each.relay.band
        sensed = means[1] + slope * (settings - means[0])
        edge = _EDGE * (band[1] - band[0]) + 1e-6
        sigma = np.sqrt(max(covariance[1, 1] - slope * covariance[0, 1], 0) + edge**2)
        places = np.abs(settings[:, None] - each.grid).argmin(axis=1)
        low, high = (edges[places] for edges in each.relay.resting_ranges(len(each.grid)))
        at_rest = ndtr((high - sensed) / sigma) - ndtr((low - sensed) / sigma)
        anyway = np.full(len(logs), _OFF_ITS_RULE[each.device.kind])
        anyway[-1] = _REPORT_OFF_ITS_RULE if belief.is_reported else anyway[-1]
        in_band = at_rest / (at_rest + anyway) * np.isfinite(high - low)
        return logs + np.log(at_rest + anyway), in_band


def _range(adjustable: Adjustable) -> float:
    return max(adjustable.device.high - adjustable.device.low, 0.05)
