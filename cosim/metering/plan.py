"""A meter plan: which channels each meter reads, and how well."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import nearest
from cosim.metering.places import Channel, Places, parse_phase, parse_terminal
from cosim.network.service import ServiceVoltages
from cosim.options.meter_types import METER_TYPES, MeterType
from cosim.tables.table import Table

REQUIRED = ("type", "location", "error_pct")
OPTIONAL = ("terminal", "phase", "angle_error_deg", "cost", "bus", "new")


@dataclass(frozen=True, eq=False)
class MeterPlan:
    """Errors are the largest, three sigmas, with one entry for each channel."""

    channels: tuple[Channel, ...]
    meter: Ints
    """The row of the plan that each channel comes from."""
    error: Floats
    """As a share of the reading."""
    angle_error_rad: Floats

    def then(self, other: "MeterPlan") -> "MeterPlan":
        return MeterPlan(
            self.channels + other.channels,
            np.append(self.meter, other.meter + self.meter.max(initial=-1) + 1),
            np.append(self.error, other.error),
            np.append(self.angle_error_rad, other.angle_error_rad),
        )

    def only(self, meters: Collection[int]) -> "MeterPlan":
        """Some of the meters, under their old numbers."""
        kept = np.flatnonzero(np.isin(self.meter, list(meters)))
        channels = tuple(self.channels[index] for index in kept.tolist())
        return MeterPlan(channels, self.meter[kept], self.error[kept], self.angle_error_rad[kept])

    def renumbered(self) -> "MeterPlan":
        return replace(self, meter=np.unique(self.meter, return_inverse=True)[1])


NO_METERS = MeterPlan((), np.empty(0, dtype=int), np.empty(0), np.empty(0))


def read_plan(table: Table, places: Places, service: ServiceVoltages) -> MeterPlan:
    errors, angle_errors = table.numbers("error_pct"), table.numbers("angle_error_deg")
    terminals = table.numbers("terminal")
    channels: list[Channel] = []
    rows = []
    meters = zip(table.text("type"), table.text("location"), table.text("phase"), strict=True)
    for row, (meter, location, phase) in enumerate(meters):
        if meter not in METER_TYPES:
            hint = nearest(meter, METER_TYPES) or f" Choose from {', '.join(METER_TYPES)}."
            raise table.error(row, f"there is no meter type '{meter}'.{hint}")
        if not 0 < errors[row] <= 100:
            raise table.error(row, "error_pct must be above 0 and at most 100, such as 1 for 1 %.")
        if angle_errors[row] <= 0:
            raise table.error(row, "angle_error_deg must be above 0, or empty.")
        try:
            read = list(
                _channels(METER_TYPES[meter], location, terminals[row], phase, places, service)
            )
            for channel in read:
                places.terms(channel)
        except ValueError as error:
            raise table.error(row, str(error)) from None
        if not read:
            raise table.error(row, f"{location} has no phase conductor here. Name the phase.")
        channels += read
        rows += [row] * len(read)
    # With no angle error given, a phasor is as uncertain across as it is along.
    angles = np.where(np.isnan(angle_errors), errors / 100, np.radians(angle_errors))
    return MeterPlan(tuple(channels), np.array(rows), errors[rows] / 100, angles[rows])


def _channels(
    meter: MeterType,
    name: str,
    terminal: float,
    phase: str,
    places: Places,
    service: ServiceVoltages,
) -> Iterator[Channel]:
    def phases(location: str, terminal: int) -> list[str]:
        if places.network.is_balanced:
            return [""]
        if phase:
            return [parse_phase(phase)]
        conductors = places.conductors(location, terminal).items()
        return [str(n) for n, (voltage, _) in conductors if not service.is_neutral[voltage[0][0]]]

    at_bus = meter.site != "branch"
    place = (places.bus(name), 0) if at_bus else (places.element(name), parse_terminal(terminal))
    read = phases(*place)
    if "v" in meter.kinds and len(read) > 1 and name in service.ungrounded:
        pairs = pairwise(read + read[:1] if len(read) > 2 else read)
        read = [parse_phase("-".join(pair)) for pair in pairs]
    yield from (Channel(kind, *place, each) for each in read for kind in meter.kinds)
    if meter.reads_frequency and places.network.island:
        yield Channel("f", name, 0, "")
    if meter.branch_kinds:
        for branch, end in places.branch_ends(name):
            present = places.conductors(branch, end)
            for each in phases(branch, end):
                if not each or (each.isdigit() and int(each) in present):
                    yield from (Channel(kind, branch, end, each) for kind in meter.branch_kinds)
