"""Anybody's readings, sorted into snapshots and channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from cosim.arrays import Array, Floats, Ints
from cosim.errors import InputError, nearest
from cosim.metering.places import (
    CURRENT_KINDS,
    KINDS,
    VOLTAGE_KINDS,
    Channel,
    Places,
    parse_phase,
    parse_terminal,
)
from cosim.tables.bulk import Numeric
from cosim.tables.columns import SHORT, first_rows, narrowed, numbered
from cosim.tables.table import Table
from cosim.tables.times import are_serial_dates, looks_like_time

REQUIRED = ("kind", "location", Numeric("value"), Numeric("sigma"))
OPTIONAL = ("time", "terminal", "phase", "is_pseudo")
SETTING_KINDS = ("tap", "steps", "status")

_ALL_KINDS = (*KINDS, "f", *SETTING_KINDS)
_SET_CLASSES = {"tap": ("transformer", "autotrans"), "steps": ("capacitor",), "status": ("line",)}
_PLACE = ("kind", "location", "terminal", "phase")
_REGULATED_WINDING = 2
_ROWS_AT_ONCE = 1 << 18

_phase = lru_cache(256)(parse_phase)
_latest: WeakKeyDictionary[Places, tuple[object, tuple[Ints, list[Channel]]]] = WeakKeyDictionary()
"""A control loop names the same channels call after call."""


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
        is_one_run = kept and kept[-1] - kept[0] == len(kept) - 1
        columns = np.s_[:, slice(kept[0], kept[-1] + 1) if is_one_run else kept]
        channels = tuple(map(self.channels.__getitem__, kept))
        return Readings(self.times, self.clock, self.is_zoned, channels, *self._arrays(columns))

    def during(self, snapshots: slice) -> "Readings":
        times, clock = self.times[snapshots], self.clock[snapshots]
        return Readings(times, clock, self.is_zoned, self.channels, *self._arrays(snapshots))

    def _arrays(self, part: Any) -> tuple[Floats, Floats, Ints]:
        return self.values[part], self.sigmas[part], self.rows[part]


def read_readings(table: Table, places: Places) -> Readings:
    snapshot, times, clock, is_zoned = _snapshots(table)
    channel, channels = _remembered_channels(table, places)
    values, sigmas = table.shared_numbers("value"), table.shared_numbers("sigma")
    is_setting = np.array([each.kind in SETTING_KINDS for each in channels])
    unsure = np.flatnonzero(~(sigmas > 0))
    for row in unsure[~np.isnan(values[unsure]) & ~is_setting[channel[unsure]]]:
        found = "missing" if np.isnan(sigmas[row]) else f"{sigmas[row]:g}"
        raise table.error(row, f"sigma is {found}. It must be above 0, in the reading's own unit.")
    rows = _rows(snapshot, channel, (len(times), len(channels)))
    if np.count_nonzero(rows >= 0) < len(table):
        # Two meters may read the same quantity; each gets a channel of its own.
        places_read = pd.Series(snapshot.astype(np.int64) * len(channels) + channel)
        copy = places_read.groupby(places_read, sort=False).cumcount().to_numpy()
        for row in np.flatnonzero(is_setting[channel] & (copy > 0)):
            reason = f"{channels[channel[row]].location} is set twice in one snapshot."
            raise table.error(row, reason)
        column, distinct = pd.factorize(channel + copy * len(channels))
        channels = [channels[code % len(channels)] for code in distinct]
        rows = _rows(snapshot, column, (len(times), len(channels)))
    return Readings(
        times, clock, is_zoned, tuple(channels), _at(values, rows), _at(sigmas, rows), rows
    )


def _rows(snapshot: Ints, column: Ints, shape: tuple[int, int]) -> Ints:
    """The table's row for each snapshot and column, or -1."""
    rows = np.full(shape, -1, np.int32 if len(column) < 2**31 else np.int64)
    for first in range(0, len(column), _ROWS_AT_ONCE):
        part = slice(first, min(first + _ROWS_AT_ONCE, len(column)))
        rows[snapshot[part], column[part]] = np.arange(part.start, part.stop)
    return rows


def _at(cells: Floats, rows: Ints) -> Floats:
    found: Floats = cells[rows]
    found[rows < 0] = np.nan
    return found


def _snapshots(table: Table) -> tuple[Ints, pd.Index, pd.Index, bool]:
    """Times may be dates, or any labels that tell snapshots apart."""
    codes, labels = table.labels("time")
    if len(labels) > 1 and "" in labels:
        row = np.argmax(codes == labels.index(""))
        raise table.error(row, "the time is missing, though other rows have one.")
    if not (looks_like_time(labels[0]) or are_serial_dates(labels)):
        distinct = pd.Index(labels)
        return codes, distinct, distinct, False
    codes, times = table.coded_times("time")
    if len(times.clock) == 1:
        return codes, times.clock, times.clock, times.utc_offset is not None
    instants = times.clock if times.utc_offset is None else times.utc
    _, first, order = np.unique(instants.asi8, return_index=True, return_inverse=True)
    clock = times.clock[first]
    is_zoned = times.utc_offset is not None
    distinct = instants[first].tz_localize("UTC") if is_zoned and clock.has_duplicates else clock
    return narrowed(order, len(first))[codes], distinct, clock, is_zoned


def _remembered_channels(table: Table, places: Places) -> tuple[Ints, list[Channel]]:
    if len(table) > SHORT:
        return _channels(table, places)
    written = len(table), table.decimal, [table.content(name) for name in _PLACE]
    latest = _latest.get(places)
    if latest is None or latest[0] != written:
        latest = _latest[places] = written, _channels(table, places)
    return latest[1]


def _channels(table: Table, places: Places) -> tuple[Ints, list[Channel]]:
    """Each row's channel, and the channels in the order of their first rows."""
    columns = [table.labels(name) for name in _PLACE]
    spelling = _combined(columns)
    firsts = first_rows(spelling)
    kinds, locations, _, phases = (
        np.array(labels, dtype=object)[codes[firsts]].tolist() for codes, labels in columns
    )
    terminals = table.shared_numbers("terminal")[firsts].tolist()
    channels, numbers = dict[Channel, int](), []
    for row, *written in zip(firsts, kinds, locations, terminals, phases, strict=True):
        try:
            channel = _channel(places, *written)
        except ValueError as error:
            raise table.error(row, str(error)) from None
        numbers.append(channels.setdefault(channel, len(channels)))
    if not any(channel.kind in KINDS for channel in channels):
        raise InputError(f"{table.name} holds no reading of a voltage, a power or a current.")
    return narrowed(np.array(numbers), len(channels))[spelling], list(channels)


def _combined(columns: Sequence[tuple[Ints, list[str]]]) -> Ints:
    """One code for each set of the columns' codes, numbered in the order of their first rows."""
    key: Array = np.zeros(len(columns[0][0]), np.int64)
    count = 1
    for codes, labels in columns:
        if count * len(labels) >= 2**63:
            key, count = pd.factorize(key)[0], len(key)
        key *= len(labels)
        key += codes
        count *= len(labels)
    return numbered(key)


def _channel(places: Places, kind: str, name: str, terminal: float, phase: str) -> Channel:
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
    channel = Channel(kind, location, end, _phase(phase))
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
