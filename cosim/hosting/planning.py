"""The rules under which a case is searched, and its work units."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from cosim.engines.opendss.automation import tap_and_bank_controls
from cosim.engines.opendss.plants import INVERTER_CONTROLS, long_memory, require_room_for_a_plant
from cosim.errors import some
from cosim.hosting.baseline import Baseline
from cosim.hosting.places import Limits
from cosim.hosting.scenario import Aims, Scenario
from cosim.hosting.shortlist import Shortlister
from cosim.hosting.units import BusUnit
from cosim.network.model import BASE_KVA
from cosim.network.plant import Plant
from cosim.options.hosting import HostingOptions
from cosim.simulation.segments import Segment
from cosim.simulation.units import Case
from cosim.tables.inputs import Inputs

WORSE_PU, WORSE_AMONG_INVERTERS_PU = 1e-4, 1e-3
"""OpenDSS settles an inverter control only roughly, so two runs differ by more than the first."""
_TOP_FACTOR, _TOKEN_SHARE = 10, 0.01
_MOST_BUSES_A_UNIT, _FEWEST_UNITS = 12, 8


class HostingCase:
    aims: Aims
    """Known once the history has been run without a plant."""

    def __init__(
        self, inputs: Inputs, case: Case, buses: list[str], options: HostingOptions
    ) -> None:
        self.case, self.name, self.buses, self._options = case, case.name, buses, options
        require_room_for_a_plant(case.circuit, options.volt_var)
        self._plant = Plant(options.plant == "load", options.power_factor, options.volt_var)
        self._controls = tap_and_bank_controls(case.circuit)
        has_inverters = any(case.circuit.element_counts[kind] for kind in INVERTER_CONTROLS)
        worse_pu = WORSE_AMONG_INVERTERS_PU if has_inverters else WORSE_PU
        self._limits = Limits(*case.limits_pu, worse_pu)
        reason = self._why_no_hour_can_be_skipped()
        self._every_hour = bool(reason) or options.every_hour
        if reason and not options.every_hour:
            inputs.note(
                f"Each capacity of the case {case.name} is confirmed over the whole history, "
                f"because {reason}. This is slow, so name only the buses that you need with --bus."
            )
        # The units depend on the problem alone, so any number of workers gives the same result.
        size = min(ceil(len(buses) / _FEWEST_UNITS), _MOST_BUSES_A_UNIT)
        self.parts = [buses[first : first + size] for first in range(0, len(buses), size)]

    def scenario(self, segment: Segment) -> Scenario:
        """The segment's last series is the plant's."""
        output = segment.series[..., -1].real.ravel().clip(0, 1)
        return Scenario(self.case, segment, self._plant, output, self._limits, self._controls)

    def units(self, scenario: Scenario, baseline: Baseline) -> Iterator[BusUnit]:
        """The history comes first, and sets the aims for the samples too."""
        shortlister = Shortlister(scenario, self.case.circuit, baseline)
        if scenario.is_history:
            peak_kw = float(np.nanmax(np.abs(baseline.course.source_kw)))
            rating_kva = 3 * BASE_KVA * shortlister.places.high_rating_pu()
            top_kw = float(f"{_TOP_FACTOR * max(peak_kw, rating_kva, 1):.2g}")
            hours, token_kw = self._options.hours, _TOKEN_SHARE * peak_kw
            self.aims = Aims(hours, self._options.max_kw or top_kw, token_kw, self._every_hour)
        for buses in self.parts:
            shortlists = list(map(shortlister, buses))
            places = np.unique(np.concatenate([each.places for each in shortlists]))
            values = baseline.values(slice(None), places)
            yield BusUnit(scenario, baseline.course, self.aims, shortlists, places, values)

    def _why_no_hour_can_be_skipped(self) -> str:
        circuit, feeds = self.case.circuit, self.case.assignment.feeds
        if self._controls.unread:
            return f"cosim cannot predict what {some(self._controls.unread, 3)} will do"
        if remembering := long_memory(circuit, feeds):
            return f"the state of {some(remembering, 3)} depends on all the hours before"
        if circuit.shapes.steps_an_hour(set(feeds.elements), set(feeds.shapes)) > 1:
            return "the feeder has shapes that are finer than an hour"
        return ""
