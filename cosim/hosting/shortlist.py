"""The few places that can bind a plant at a bus. The linear model follows only these."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.engines.opendss.circuit import Circuit
from cosim.hosting.baseline import Baseline, in_parts
from cosim.hosting.scenario import Scenario
from cosim.network.linear_flow import impedance_of
from cosim.network.model import BASE_KVA, across
from cosim.network.plant import Site, site_at

_TELLING_PU = 0.03
"""A plant that moves a place this far is of about the size that matters."""
_SIZES = (0.02, 0.3, 1, 3)
_TIGHTEST_HOURS, _OTHER_HOURS = 3, 24


class Shortlist(NamedTuple):
    site: Site
    places: Ints
    scale_kw: float
    """About the size at which the plant comes to matter."""


class Shortlister:
    """In some telling hours and at a few sizes, it finds the tightest place of each zone.

    A zone is a kind of limit behind one set of regulators, which a tap moves as a whole.
    """

    def __init__(self, scenario: Scenario, circuit: Circuit, baseline: Baseline) -> None:
        self._plant, self._circuit, self._baseline = scenario.plant, circuit, baseline
        self.places = places = scenario.places(circuit)
        self._impedance = impedance_of(circuit.network)
        taps = np.array([device.step * (device.kind == "tap") for device in circuit.devices])
        moves = baseline.course.steps[taps > 0, : places.voltage_count].real / taps[taps > 0, None]
        behind = np.unique(moves.round().T + 0.0, axis=0, return_inverse=True)[1].ravel()
        zones = np.concatenate([behind, np.zeros(len(places) - len(behind)), behind])
        labels = 3 * zones + places.kinds
        self._zones = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        hours = self._telling_hours(scenario.output)
        self._values, self._allowance = baseline.values(hours), baseline.course.allowance[hours]

    def __call__(self, bus: str) -> Shortlist:
        places, voltages = self.places, self._circuit.voltages
        site = site_at(self._circuit.network, places.service, bus)
        ports = across(site.ports, len(voltages))
        power = self._plant.kva_per_kw / BASE_KVA / len(site.ports)
        change = places.change(
            voltages, self._impedance(ports.T @ np.conj(power / (ports @ voltages)))
        )
        scale_kw = _TELLING_PU / max(float(np.abs(change * places.weights).max()), 1e-12)
        chosen = [places.at(bus)]
        for size in _SIZES:
            excess = self._excess(self._values + (size * scale_kw * change).astype(np.complex64))
            chosen += [zone[excess[:, zone].argmax(axis=1)] % len(places) for zone in self._zones]
        return Shortlist(site, np.unique(np.concatenate(chosen)), scale_kw)

    def _excess(self, values: Complexes) -> Floats:
        excess: Floats = self.places.excess(values) - self._allowance
        return excess

    def _telling_hours(self, output: Floats) -> Ints:
        baseline, places = self._baseline, self.places
        hours = np.flatnonzero(baseline.course.is_solved & (output > 0))
        if not len(hours):
            hours = np.flatnonzero(baseline.course.is_solved)
        tightest = []
        for part in in_parts(hours, len(places)):
            excess = places.excess(baseline.values(part))
            tightest.append([excess[:, zone].max(axis=1) for zone in self._zones])
        by_zone = np.hstack(tightest)
        # With a large plant, the hours of high output are the tightest.
        ranked = [by_zone + weight * output[hours] for weight in (0, _TELLING_PU)]
        extreme = np.argsort(np.vstack(ranked), axis=1)[:, -_TIGHTEST_HOURS:]
        shares = np.cumsum(output[hours] + 1e-9)
        spread = np.searchsorted(
            shares, (np.arange(_OTHER_HOURS) + 0.5) / _OTHER_HOURS * shares[-1]
        )
        return hours[np.union1d(extreme, spread)]
