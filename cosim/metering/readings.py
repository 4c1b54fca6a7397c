"""Anybody's readings, sorted into snapshots and channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats, Ints
from cosim.errors import InputError, nearest
from cosim.metering.model import MeasurementModel
from cosim.metering.places import (
    ANGLE_KINDS,
    CURRENT_KINDS,
    KINDS,
    POWER_KINDS,
    VOLTAGE_KINDS,
    Channel,
    Places,
    parse_phase,
    parse_terminal,
)
from cosim.tables.table import Table
from cosim.tables.times import are_serial_dates, looks_like_time

REQUIRED = ("kind", "location", "value", "sigma")
OPTIONAL = ("time", "terminal", "phase", "is_pseudo")
SETTING_KINDS = ("tap", "steps", "status")

_ALL_KINDS = (*KINDS, "f", *SETTING_KINDS)
_SET_CLASSES = {"tap": ("transformer", "autotrans"), "steps": ("capacitor",), "status": ("line",)}
_REGULATED_WINDING = 2


@dataclass(frozen=True, eq=False)
class Readings:
    """Snapshots by channels, in the channels' own units. NaN is no reading."""

    times: pd.Index
    """Distinct. They are in UTC only where the clock as written repeats an hour."""
    clock: pd.Index
    is_zoned: bool
    channels: tuple[Channel, ...]
    values: Floats
    sigmas: Floats
    rows: Ints
    """Where each value stands in the table."""

    def of_kinds(self, kinds: Sequence[str]) -> "Readings":
        kept = [index for index, channel in enumerate(self.channels) if channel.kind in kinds]
        return replace(self._part(np.s_[:, kept]), channels=tuple(self.channels[k] for k in kept))

    def during(self, snapshots: slice) -> "Readings":
        return replace(
            self._part(snapshots), times=self.times[snapshots], clock=self.clock[snapshots]
        )

    def _part(self, part: Any) -> "Readings":
        return replace(
            self, values=self.values[part], sigmas=self.sigmas[part], rows=self.rows[part]
        )


def read_readings(table: Table, places: Places) -> Readings:
    snapshot, times, clock, is_zoned = _snapshots(table)
    channel, channels = _channels(table, places)
    values, sigmas = table.numbers("value"), table.numbers("sigma")
    is_setting = np.array([each.kind in SETTING_KINDS for each in channels])[channel]
    for row in np.flatnonzero(~np.isnan(values) & ~is_setting & ~(sigmas > 0)):
        found = "missing" if np.isnan(sigmas[row]) else f"{sigmas[row]:g}"
        raise table.error(row, f"sigma is {found}. It must be above 0, in the reading's own unit.")
    # Two meters may read the same quantity; each gets a channel of its own.
    copy = pd.DataFrame({"at": snapshot, "of": channel}).groupby(["at", "of"]).cumcount().to_numpy()
    for row in np.flatnonzero(is_setting & (copy > 0)):
        raise table.error(row, f"{channels[channel[row]].location} is set twice in one snapshot.")
    column, distinct = pd.factorize(channel + copy * len(channels))
    rows = np.full((len(times), len(distinct)), -1)
    rows[snapshot, column] = np.arange(len(table))
    return Readings(
        times,
        clock,
        is_zoned,
        tuple(channels[code % len(channels)] for code in distinct),
        np.append(values, np.nan)[rows],
        np.append(sigmas, np.nan)[rows],
        rows,
    )


def check_units(table: Table, readings: Readings, places: Places, solved: Complexes) -> None:
    """Refuse a channel that is, as a rule, so far from any power flow that its unit is wrong."""
    model = MeasurementModel.of(places, readings.channels)
    expected = model.values(solved)
    typical = pd.DataFrame(np.abs(readings.values)).median().to_numpy() / model.units
    ratio = typical / np.maximum(expected, 1e-9)
    whole_feeder = max(np.abs(solved[len(places.network.nodes) :]).sum(), 1e-3)
    is_voltage, is_angle = model.kinds == "v", np.isin(model.kinds, ANGLE_KINDS)
    # Volts, per unit, or line to line for line to ground. Any other misfit is just a bad reading.
    is_per_unit = (np.abs(typical * model.units - 1) < 0.15) & (np.abs(ratio - 1) > 0.25)
    is_root_three = np.abs(np.abs(np.log(np.maximum(ratio, 1e-9))) - np.log(3) / 2) < 0.1
    is_off = (typical > 3) | ((is_per_unit | is_root_three) & (expected > 0.4))
    wrong = np.where(is_voltage, is_off, ~is_angle & (typical > 30 * whole_feeder))
    wrong = np.where(model.kinds == "f", np.abs(ratio - 1) > 0.1, wrong)
    signed = pd.DataFrame(readings.values).median().to_numpy() / model.units
    is_out = (is_voltage & (ratio < 0.01)).any()
    for kinds in (POWER_KINDS, ("i", "i_re", "i_im")):
        # One reading may be near zero, but not most of those on the main paths: that is MW or kA.
        large = (
            np.isin(model.kinds, kinds) & (np.abs(expected) > 0.01 * whole_feeder) & (typical > 0)
        )
        if large.any() and np.median(typical[large] / np.abs(expected[large])) < 0.003:
            # Behind an open switch they are smaller still, and of either sign.
            wrong |= large & (not is_out and np.median(signed[large] / expected[large]) > 1e-4)
    in_turn = model.kinds == "v_angle"
    if in_turn.any() and np.ptp(expected[in_turn]) > 1:
        wrong |= in_turn & (np.nanmax(typical[in_turn], initial=0) < np.radians(2 * np.pi))
    for column in np.flatnonzero(wrong & ~np.isnan(typical)):
        kind = model.kinds[column]
        unit = {"v": "kV", "p": "kW", "q": "kvar", "v_angle": "degrees", "f": "Hz"}.get(kind, "A")
        if kind == "v" and is_root_three[column]:
            pair = places.network.is_balanced or len(readings.channels[column].phase) > 1
            unit = (
                "kV line to line" if pair else "kV to ground (a phase such as 12 is line to line)"
            )
        snapshot = np.flatnonzero(~np.isnan(readings.values[:, column]))[0]
        raise table.error(
            readings.rows[snapshot, column],
            f"{kind} = {readings.values[snapshot, column]:g} is not in {unit}, it seems: the "
            f"feeder's own power flow gives {expected[column] * model.units[column]:.5g} there.",
        )


def _snapshots(table: Table) -> tuple[Ints, pd.Index, pd.Index, bool]:
    """Times may be dates, or any labels that tell snapshots apart."""
    labels = table.text("time")
    if any(labels) and "" in labels:
        raise table.error(labels.index(""), "the time is missing, though other rows have one.")
    if not (looks_like_time(labels[0]) or are_serial_dates(labels)):
        codes, distinct = pd.factorize(pd.Index(labels))
        return codes, distinct, distinct, False
    times = table.times("time")
    instants = times.clock if times.utc_offset is None else times.clock - times.utc_offset
    _, first, codes = np.unique(instants, return_index=True, return_inverse=True)
    clock = times.clock[first]
    distinct = instants[first].tz_localize("UTC") if clock.has_duplicates else clock
    return codes, distinct, clock, times.utc_offset is not None


def _channels(table: Table, places: Places) -> tuple[Ints, list[Channel]]:
    terminals = table.numbers("terminal")
    written = zip(
        table.text("kind"),
        table.text("location"),
        np.nan_to_num(terminals, nan=-1).tolist(),
        table.text("phase"),
        strict=True,
    )
    codes: dict[tuple[str, str, float, str], int] = {}
    channels: dict[Channel, int] = {}
    of_rows = []
    for row, key in enumerate(written):
        if key not in codes:
            try:
                channel = _channel(key[0], key[1], terminals[row], key[3], places)
            except ValueError as error:
                raise table.error(row, str(error)) from None
            codes[key] = channels.setdefault(channel, len(channels))
        of_rows.append(codes[key])
    if not any(channel.kind in KINDS for channel in channels):
        raise InputError(f"{table.name} holds no reading of a voltage, a power or a current.")
    return np.array(of_rows), list(channels)


def _channel(kind: str, name: str, terminal: float, phase: str, places: Places) -> Channel:
    if kind not in _ALL_KINDS:
        hint = nearest(kind, _ALL_KINDS) or f" Choose from {', '.join(_ALL_KINDS)}."
        raise ValueError(f"there is no kind of reading '{kind}'.{hint}")
    if kind == "f":
        return Channel(kind, places.bus(name), 0, "")
    if kind in SETTING_KINDS:
        return _setting(kind, name, terminal, places)
    if kind in VOLTAGE_KINDS:
        location = places.bus(name)
    else:
        location = places.element(name) if kind in CURRENT_KINDS else places.bus_or_element(name)
    end = 0 if places.is_bus(location) else parse_terminal(terminal)
    channel = Channel(kind, location, end, parse_phase(phase))
    places.terms(channel)
    return channel


def _setting(kind: str, name: str, terminal: float, places: Places) -> Channel:
    classes = _SET_CLASSES[kind]
    known = places.network.branches.index
    element = next((f"{c}.{name}" for c in classes if f"{c}.{name}" in known), None)
    element = element or places.element(name)
    if element.partition(".")[0] not in classes:
        raise ValueError(f"{element} is no {classes[0]}, so it has no {kind}.")
    if kind != "tap":
        return Channel(kind, element, 0, "")
    winding = _REGULATED_WINDING if np.isnan(terminal) else parse_terminal(terminal)
    places.bus_of(element, winding)
    return Channel(kind, element, winding, "")
