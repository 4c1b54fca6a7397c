"""The linear model of one bus: it says in which hours to look, and how the taps stand by then."""

from collections.abc import Collection
from math import log
from typing import NamedTuple

import numpy as np

from cosim.arrays import Array, Bools, Complexes, Floats, Ints
from cosim.engines.batch.compiled_network import ControlledDevice, records
from cosim.hosting.linear_year import SAME_SETTING, Model, Year, run_year, worst_cases
from cosim.hosting.shortlist import Shortlist
from cosim.hosting.trials import Finding, Trials
from cosim.network.behaviour import BankControl, Regulator
from cosim.network.plant import KVA_PER_KW, VOLT_VAR_CURVE

_FIRST_PROBE, _PROBE_RATIO = 0.2, 1.5
GRID_RATIO = 1.04
"""Sizes are scanned at the powers of this, so that each year of the model is run only once."""
_DOUBTED_POWERS = range(-2, 3)
"""The model's sensitivities are a few per cent off, which is like another size of plant."""
_BAND_DOUBT_TAPS = 0.3
_LONGEST_LEAD_HOURS, _FORGETTING_HOURS, _LONGEST_BANK_LEAD_HOURS = 24, 12, 168


class Outlook(NamedTuple):
    """What the model expects of one size."""

    year: Year
    feared: Floats
    """Each hour's excess, at its worst over slightly other sizes."""
    starts: Ints
    """For each hour, the latest hour from whose settings it can be solved with confidence."""

    def windows(self, hours: Ints, solved: Collection[int] = ()) -> Bools:
        """These hours and those that lead up to them, from the last that is `solved` already."""
        edges, after = np.zeros((2, len(self.starts) + 1), dtype=int)
        after[[hour + 1 for hour in solved]] = [hour + 1 for hour in solved]
        np.add.at(edges, np.maximum(self.starts[hours], np.maximum.accumulate(after)[hours]), 1)
        np.add.at(edges, hours + 1, -1)
        return np.cumsum(edges)[:-1] > 0

    def lasting_error(self, found: Finding) -> float:
        """By how much the model overstates this hour's excess at other sizes too.

        If its taps were wrong, they may be right at the next size, so that earns the hour no trust.
        """
        error = float(self.year.excess[found.hour]) - found.excess
        if not np.isfinite(error):
            return 0.0
        had_the_taps = _agree(self.year.settings[found.hour + 1], np.array(found.settings))
        return error if had_the_taps else min(error, 0)

    def long_windows(self, hours: Ints) -> Bools:
        """As `windows`, but so long that the model's starting settings no longer matter."""
        earlier = np.maximum(np.arange(len(self.starts)) - _FORGETTING_HOURS, 0)
        return self._replace(starts=np.minimum(self.starts, earlier)).windows(hours)


class Screening:
    def __init__(self, trials: Trials, shortlist: Shortlist, values: Array) -> None:
        """`values` are hours by the shortlist's places, without the plant."""
        self._trials, self._output, self.scale_kw = (
            trials,
            trials.scenario.output,
            shortlist.scale_kw,
        )
        course, controls, chosen = trials.course, trials.scenario.controls, shortlist.places
        places = trials.places
        self._rows = np.append(chosen, np.arange(len(places), course.steps.shape[1]))
        self._steps = np.ascontiguousarray(course.steps[:, self._rows])
        self._step_sizes = np.array([device.step for device in trials.devices])
        self._at_rest, self._has_collapsed = trials.probe(0j), False
        highs, lows = places.bounds(course.allowance, chosen)
        every = [*controls.regulators, *controls.banks]
        followed = [each.device for each, _ in controls.regulators]
        followed += [each.device for each, _ in controls.banks]
        curve, per_kvar = np.zeros((2, 0)), np.zeros(len(self._rows), dtype=complex)
        kvar = _FIRST_PROBE * self.scale_kw
        if trials.scenario.plant.has_volt_var and (found := self._response(-1j * kvar)) is not None:
            curve, per_kvar = (
                np.array(VOLT_VAR_CURVE) * [[1], [KVA_PER_KW]],
                found.mean(axis=0) / -kvar,
            )
        devices = (
            ControlledDevice(d.low, d.high, d.step, d.kind == "tap", -1) for d in trials.devices
        )
        self._model = Model(
            np.ascontiguousarray(values),
            highs,
            lows,
            places.weights[chosen],
            course.settings,
            np.where(np.isnan(course.sensed_before), course.sensed, course.sensed_before),
            course.sensed,
            course.is_solved,
            trials.scenario.clock,
            course.heaviness,
            np.zeros(1),
            np.zeros((1, 2, len(self._rows)), dtype=complex),
            self._steps,
            per_kvar,
            np.searchsorted(chosen, places.at(shortlist.site.bus)),
            curve,
            records(ControlledDevice, devices),
            np.isin(np.arange(len(trials.devices)), followed),
            records(Regulator, (control for control, _ in controls.regulators)),
            records(BankControl, (control for control, _ in controls.banks)),
            _spans([[len(phases) for phases in inputs] for _, inputs in every]),
        )
        self._outlooks: dict[float, Outlook] = {}
        self._years: dict[float, Year] = {}
        self._probe_up_to(1e-9)

    def year(self, size_kw: float) -> Year:
        if size_kw not in self._years:
            self._probe_up_to(size_kw)
            self._years[size_kw] = run_year(self._model, size_kw, size_kw * self._output, False)
        return self._years[size_kw]

    def curtailed_year(self, size_kw: float) -> Year:
        self._probe_up_to(size_kw)
        return run_year(self._model, size_kw, size_kw * self._output, True)

    def worst_cases(self, size_kw: float, count: int) -> Floats:
        """Each hour's excess. In the tightest `count`, the controls rest as badly as they can."""
        year, regulators = self.outlook(size_kw).year, self._model.regulators.copy()
        regulators["band"] += 2 * _BAND_DOUBT_TAPS / np.abs(regulators["taps_per_volt"])
        hours = np.argsort(-year.excess, kind="stable")[:count]
        hours = hours[np.isfinite(year.excess[hours])]
        excess, wider = year.excess.copy(), self._model._replace(regulators=regulators)
        excess[hours] = worst_cases(wider, year, size_kw, hours)
        return excess

    def excess_in(self, hour: int, size_kw: float) -> float:
        """At full output in this hour, from the settings that the feeder had without the plant."""
        self._probe_up_to(size_kw)
        by_hour = (
            "values",
            "highs",
            "lows",
            "settings",
            "sensed_before",
            "sensed",
            "is_solved",
            "clock",
            "heaviness",
        )
        model = self._model._replace(
            **{name: getattr(self._model, name)[hour : hour + 2] for name in by_hour}
        )
        return float(run_year(model, size_kw, np.array([size_kw]), False).excess[0])

    def outlook(self, size_kw: float) -> Outlook:
        size_kw = GRID_RATIO ** (round(4 * log(size_kw, GRID_RATIO)) / 4)  # the model is no finer
        if size_kw not in self._outlooks:
            year, power = self.year(size_kw), grid_power(size_kw)
            others = [self.year(GRID_RATIO ** (power + step)) for step in _DOUBTED_POWERS]
            agreed = (_agree(other.settings, year.settings) for other in others)
            is_sure = np.all(list(agreed), axis=0)[:-1]
            hours = np.arange(len(is_sure))
            starts = np.maximum(np.maximum.accumulate(hours * is_sure), hours - _LONGEST_LEAD_HOURS)
            feared = np.max([each.excess for each in (year, *others)], axis=0)
            self._outlooks[size_kw] = Outlook(year, feared, starts)
        return self._outlooks[size_kw]

    def surest_windows(self, size_kw: float, hours: Ints) -> Bools:
        """Long windows that go back to where the plant made a bank switch differently.

        A bank can stay for days where one close call has put it.
        """
        outlook, is_bank = self.outlook(size_kw), ~self._model.devices["is_tap"]
        is_run = outlook.long_windows(hours)
        on_course = _agree(outlook.year.settings[:, is_bank], self._model.settings[:, is_bank])
        latest = np.maximum.accumulate(np.arange(len(on_course)) * on_course)
        for hour in hours.tolist():
            is_run[max(latest[hour] - 1, hour - _LONGEST_BANK_LEAD_HOURS, 0) : hour] = True
        return is_run

    def _probe_up_to(self, output_kw: float) -> None:
        """OpenDSS gives the response at ever larger outputs, for it is not linear."""
        model, ratio = self._model, _PROBE_RATIO
        while model.outputs_kw[-1] < output_kw and not self._has_collapsed:
            kw = ratio * model.outputs_kw[-1] or _FIRST_PROBE * self.scale_kw
            found = self._response(kw * self._trials.scenario.plant.kva_per_kw)
            if found is None:
                ratio = ratio**0.5
                self._has_collapsed = ratio < 1.05
            else:
                outputs, responses = (
                    np.append(model.outputs_kw, kw),
                    np.vstack([model.responses, found[None]]),
                )
                self._model = model = model._replace(outputs_kw=outputs, responses=responses)

    def _response(self, kva: complex) -> Complexes | None:
        """What the plant changes by itself: the part of the taps and banks is taken out."""
        if not (self._at_rest and (found := self._trials.probe(kva))):
            return None
        moves = (found[1] - self._at_rest[1]) / self._step_sizes
        response: Complexes = (found[0] - self._at_rest[0])[:, self._rows] - moves @ self._steps
        return response


def grid_power(size_kw: float) -> int:
    return round(log(size_kw, GRID_RATIO))


def _agree(settings: Floats, others: Floats) -> Bools:
    return np.asarray((np.abs(settings - others) <= SAME_SETTING).all(axis=-1))


def _spans(counts: list[list[int]]) -> Ints:
    """Controls by their inputs: the first row of each, and how many rows it has."""
    sizes = np.array([each + [0] * (4 - len(each)) for each in counts], dtype=int).reshape(-1, 4)
    return np.stack([np.cumsum(sizes).reshape(sizes.shape) - sizes, sizes], axis=-1)
