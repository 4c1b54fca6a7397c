"""Loads that are given as positive injections, told by buses that have nothing to generate with."""

from weakref import WeakKeyDictionary

import numpy as np

from cosim.errors import some
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import Channel
from cosim.metering.readings import Readings
from cosim.metering.reports import Reports
from cosim.metering.unit_check import medians, power_flow

_SIGMAS, _SHARE_OF_LOAD, _SHARE_OF_TIME = 3, 0.01, 0.1


class _LoadBuses:
    """The channels that read an injection which only loads make, and which should be negative."""

    def __init__(self, metered: MeteredNetwork, channels: tuple[Channel, ...]) -> None:
        flow, injectors = power_flow(metered, channels), metered.network.injectors
        generating = {
            each.bus for each in injectors if each.kind != "load" or (each.rated_kva or 0).real > 0
        }
        loaded = {each.bus for each in injectors} - generating
        self.channels, self.expected = channels, flow.expected * flow.units
        is_drawn = [not each.terminal and each.location in loaded for each in channels]
        self.p, self.q = (
            np.flatnonzero((flow.kinds == kind) & is_drawn & (self.expected < 0)) for kind in "pq"
        )


_latest: WeakKeyDictionary[MeteredNetwork, _LoadBuses] = WeakKeyDictionary()
"""A control loop reads the same channels call after call."""


def check_signs(reports: Reports, readings: Readings, metered: MeteredNetwork) -> list[str]:
    """Refuse loads that are positive as a rule. Note a few, which may be reversed meters or PV."""
    buses = _latest.get(metered)
    if buses is None or buses.channels != readings.channels:
        buses = _latest[metered] = _LoadBuses(metered, readings.channels)
    if not (readings.values[:, buses.p] > 0).any():
        return []
    of_p = _are_positive(readings, buses, buses.p.tolist())
    exporting = [bus for bus, is_positive in of_p.items() if is_positive]
    if not exporting:
        return []
    question = (
        f"p is positive at {some(exporting)}, where the feeder has only loads. At a bus, p and q "
        f"are injections, so a load is negative. If these values are consumption, change their "
        f"signs (with a scale of -1 in a tag map), or give the load itself as the location. If "
        f"they are export, add the generator to the feeder, or give the load a negative p."
    )
    # Generation that the feeder lacks turns p round, but leaves q as the loads draw it.
    of_q = _are_positive(readings, buses, buses.q.tolist())
    turned = [bus for bus in exporting if of_q.get(bus, True)]
    turned = [bus for bus in turned if not _draws_at_times(readings, buses, bus)]
    if len(turned) < 2 or 2 * len(turned) <= len(of_p):
        return [f"In {reports.name}, {question} The readings are used as you gave them."]
    columns = [c for c in buses.p if readings.channels[c].location == turned[0]]
    raise reports.error(readings.rows[:, columns][readings.values[:, columns] > 0][0], question)


def _draws_at_times(readings: Readings, buses: _LoadBuses, bus: str) -> bool:
    """Power of both signs shows generation there, whichever way it is counted."""
    columns = [c for c in buses.p if readings.channels[c].location == bus]
    values = readings.values[:, columns]
    highest = np.nansum(values + _SIGMAS * readings.sigmas[:, columns], axis=1)
    is_drawing = highest < _SHARE_OF_LOAD * buses.expected[columns].sum()
    return bool(is_drawing.sum() > _SHARE_OF_TIME * np.isfinite(values).any(axis=1).sum())


def _are_positive(readings: Readings, buses: _LoadBuses, columns: list[int]) -> dict[str, bool]:
    """For each bus that is read: whether its phases together are, as a rule, plainly above 0."""
    if not columns:
        return {}
    values, sigmas = (
        medians(each[:, columns], False) for each in (readings.values, readings.sigmas)
    )
    margins = values - _SIGMAS * sigmas + _SHARE_OF_LOAD * buses.expected[columns]
    totals: dict[str, float] = {}
    for column, margin in zip(columns, margins.tolist(), strict=True):
        if not np.isnan(margin):
            bus = readings.channels[column].location
            totals[bus] = totals.get(bus, 0.0) + margin
    return {bus: total > 0 for bus, total in totals.items()}
