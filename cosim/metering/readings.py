"""Anybody's readings, sorted into snapshots and channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Floats, Ints
from cosim.metering.channels import SETTING_KINDS
from cosim.metering.places import Channel
from cosim.metering.reports import Reports
from cosim.metering.stamps import Timeline
from cosim.tables.bulk import Numeric

REQUIRED = ("kind", "location", Numeric("value"), Numeric("sigma"))
OPTIONAL = ("time", "terminal", "phase", "is_pseudo", "unit", "quality")

_ROWS_AT_ONCE = 1 << 18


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
    """The report that each value comes from, or -1."""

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


def by_stamp(reports: Reports) -> tuple[Reports, Readings]:
    """A snapshot for each distinct time. The reports come back with a channel for each meter."""
    count = len(reports.timeline.times)
    rows = _rows(reports.stamp, reports.channel, (count, len(reports.channels)))
    if np.count_nonzero(rows >= 0) < len(reports):
        reports = with_second_meters(reports)
        rows = _rows(reports.stamp, reports.channel, (count, len(reports.channels)))
    return reports, readings_at(reports, reports.timeline, rows)


def with_second_meters(reports: Reports) -> Reports:
    """Two meters may read the same quantity at one time; each gets a channel of its own."""
    channel, channels = reports.channel, reports.channels
    places_read = pd.Series(reports.stamp.astype(np.int64) * len(channels) + channel)
    if places_read.is_unique:
        return reports
    copy = places_read.groupby(places_read, sort=False).cumcount().to_numpy()
    for row in np.flatnonzero(reports.is_of(SETTING_KINDS)[channel] & (copy > 0)):
        raise reports.error(row, f"{channels[channel[row]].location} is set twice in one snapshot.")
    column, distinct = pd.factorize(channel + copy * len(channels))
    channels = [channels[code % len(channels)] for code in distinct]
    return replace(reports, channel=column, channels=channels)


def readings_at(reports: Reports, timeline: Timeline, rows: Ints) -> Readings:
    values, sigmas = _at(reports.values, rows), _at(reports.sigmas, rows)
    times, clock, is_zoned, _ = timeline
    return Readings(times, clock, is_zoned, tuple(reports.channels), values, sigmas, rows)


def _rows(snapshot: Ints, column: Ints, shape: tuple[int, int]) -> Ints:
    """The report for each snapshot and column, or -1."""
    rows = np.full(shape, -1, np.int32 if len(column) < 2**31 else np.int64)
    for first in range(0, len(column), _ROWS_AT_ONCE):
        part = slice(first, min(first + _ROWS_AT_ONCE, len(column)))
        rows[snapshot[part], column[part]] = np.arange(part.start, part.stop)
    return rows


def _at(cells: Floats, rows: Ints) -> Floats:
    found: Floats = cells[rows]
    found[rows < 0] = np.nan
    return found
