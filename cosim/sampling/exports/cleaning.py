"""From a channel's rows to its mean power in each hour."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim import limits
from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError, counted, some
from cosim.sampling.exports import registers
from cosim.sampling.exports.gaps import unlisted_zeros
from cosim.sampling.exports.intervals import (
    HOUR,
    Intervals,
    hourly_means,
    intervals_of,
    spread,
    step_means,
    steps_to_keep,
)
from cosim.sampling.exports.layouts import WIDE, Channel, Export
from cosim.sampling.exports.units import Unit

_GAP_MARKERS = (-999, -999.9, -9999, -9999.9, -99999, -999999)
_FULL_SCALE = (9999, 99999, 999999, 9999999, 32767, 65535, 2**31 - 1, 2**32 - 1)


@dataclass(eq=False)
class Trace:
    """Hourly means on a file's days, with NaN for a gap."""

    values: Floats
    step_s: float
    is_register: bool = False
    is_even: Bools | None = None
    """The hours within a register's dropouts. Their sum is known, but not their shape."""
    hours_lacking: float = 0.0
    """The total time without a reading, within the hours that have some readings."""
    has_zeros: bool = True
    is_irregular: bool = False
    may_be_register: bool = False
    detail: Floats | None = None
    """Hours by steps, if that was asked for. NaN for an hour of which only the mean is known."""

    def by_step(self, count: int) -> Floats:
        """Hours by a multiple of its own steps, with the hour's mean where no more is known."""
        means = self.values[:, None]
        known = (
            means if self.detail is None else np.where(np.isnan(self.detail), means, self.detail)
        )
        return known.repeat(count // known.shape[1], axis=1)

    @property
    def has_detail(self) -> Bools:
        """By hour."""
        return (
            np.zeros(len(self.values), bool)
            if self.detail is None
            else ~np.isnan(self.detail[:, 0])
        )

    def scaled(self, factor: float) -> "Trace":
        detail = None if self.detail is None else factor * self.detail
        return replace(self, values=factor * self.values, detail=detail)


class Cleaner:
    """It works on a clock without daylight saving, and then moves the hours to the wall clock."""

    def __init__(
        self, export: Export, wall_clock: pd.DatetimeIndex, are_ends: bool, steps_an_hour: int = 1
    ) -> None:
        self.steps_an_hour = steps_an_hour
        self._export, self._are_ends, self._wall_clock = export, are_ends, wall_clock
        table, times = export.table, export.clock.times
        first, last = (wall_clock.min() - pd.Timedelta(hours=4)).normalize(), wall_clock.max()
        count = (last + pd.Timedelta(hours=4) - first).days + 1
        if count > 100 * (len(wall_clock.floor("h").unique()) / 24 + 1) + 2:
            raise InputError(
                f"{table.name} runs from {wall_clock.min():%Y-%m-%d} to {last:%Y-%m-%d} in "
                f"{len(table):,} rows. One of those dates must be wrong."
            )
        limits.TABLE_CELLS.check(24 * count * len(export.channels), f"{table.name}, by the hour,")
        self.days = pd.date_range(first, periods=count).as_unit("s")
        self._times = wall = _milliseconds(wall_clock, first)
        self._steady_hours = self._wall_hours = None
        if times.utc_offset is not None:
            ahead = wall - _milliseconds(times.utc, first)
            if (summer := (ahead - ahead.min() + HOUR // 2) // HOUR).any():
                self._times = wall - HOUR * summer
                self._map_hours(summer)
        self.findings: dict[str, list[str]] = defaultdict(list)
        """For the notes: a sentence, and the series that are listed after it."""
        self._said: set[str] = set()

    def trace(
        self, channel: Channel, name: str, unit: Unit | None, is_named_register: bool
    ) -> Trace | None:
        """In the unit's own quantity. None if it has no value."""
        times, highest = self._times.take(channel.codes), np.fmax.reduce(channel.values)
        if np.isnan(highest):
            return None
        values = self._without_markers(channel, highest)
        is_energy = bool(unit and unit.is_energy)
        is_in_order = bool((times[1:] > times[:-1]).all())
        order = slice(None) if is_in_order else np.argsort(times, kind="stable")
        times, values = times[order], values[order]
        is_known = ~np.isnan(values)
        if not is_known.any():
            return None
        known = (times, values) if is_known.all() else (times[is_known], values[is_known])
        verdict = (is_energy or not unit) and registers.is_register(
            *known, is_energy, is_named_register
        )
        is_register = bool(verdict)
        if not isinstance(order, slice):
            times, values = self._once_each(channel, name, order, times, values, is_register)
        if is_register and is_energy:
            trace = self._of_register(name, times, values)
        else:
            trace = self._of_intervals(name, times, values, is_energy)
        if trace.detail is not None and self._wall_hours is not None:
            has_detail = self._on_the_wall(1.0 * trace.has_detail) > 0
            steps = map(self._on_the_wall, trace.by_step(trace.detail.shape[1]).T)
            trace.detail = np.where(has_detail[:, None], np.column_stack(list(steps)), np.nan)
        trace.values, trace.is_register = self._on_the_wall(trace.values), is_register
        trace.may_be_register = verdict is None
        if unit and unit.factor != 1:
            trace = trace.scaled(unit.factor)
        return None if np.isnan(trace.values).all() else trace

    def _of_intervals(self, name: str, times: Ints, values: Floats, is_energy: bool) -> Trace:
        found = intervals_of(times, values, is_energy, self._are_ends)
        if found.is_irregular:
            how = "is spread over its own interval" if is_energy else "holds until the next row"
            self.findings[f"these series have irregular times, so each value {how}"].append(name)
        if found.strays:
            finding = "readings that do not fit the time step are left out of these series"
            self.findings[finding].append(f"{name} ({counted(found.strays, 'reading')})")
        powers = found.as_power() if is_energy else found
        means, lacking = hourly_means(powers, 24 * len(self.days))
        unread = means
        if not found.is_irregular and (is_zero := unlisted_zeros(means, is_energy)) is not None:
            # In the hour in which the meter wakes or falls idle, the rest of the hour is 0 too.
            is_edge = ~np.isnan(means) & (np.roll(is_zero, 1) | np.roll(is_zero, -1))
            shares = np.broadcast_to(found.lengths / HOUR, found.starts.shape)
            covered = spread(found.starts, found.lengths, shares, len(means))[is_edge].clip(0, 1)
            means[is_zero] = 0
            means[is_edge] *= covered
            unread, lacking = np.where(is_edge, 0, means), max(lacking - (1 - covered).sum(), 0)
            finding = "these series seem to omit their zeros, so hours with no value are taken as 0"
            self.findings[finding].append(name)
        return Trace(
            means,
            found.step / 1000,
            hours_lacking=lacking,
            has_zeros=not found.values.all(),
            is_irregular=found.is_irregular,
            detail=self._detail(powers, unread),
        )

    def _of_register(self, name: str, times: Ints, values: Floats) -> Trace:
        is_known, hours = ~np.isnan(values), 24 * len(self.days)
        found, faults = registers.differences(times[is_known], values[is_known])
        if self._export.clock.were_ends:
            found = found._replace(starts=found.starts + found.step)
        finding = "these series are cumulative meter registers, so their differences are used"
        self.findings[finding].append(name)
        if faults:
            finding = "these registers have dropouts or restarts, which are treated as gaps"
            self.findings[finding].append(f"{name} ({counted(faults, 'reading')})")
        means, _ = hourly_means(found.as_power(), hours)
        long = np.where(np.asarray(found.lengths) > 1.5 * HOUR, found.lengths / HOUR, 0)
        is_even = self._on_the_wall(spread(found.starts, found.lengths, long, hours)) > 0.5
        detail = self._detail(found.as_power(), means)
        return Trace(
            means, found.step / 1000, is_even=is_even if is_even.any() else None, detail=detail
        )

    def _detail(self, powers: Intervals, hourly: Floats) -> Floats | None:
        """`hourly` is the value for the part of each hour that has no reading."""
        if self.steps_an_hour == 1 or not len(powers.values):
            return None
        if (count := steps_to_keep(powers, self.steps_an_hour)) == 1:
            return None
        cells = len(hourly) * count * len(self._export.channels)
        limits.TABLE_CELLS.check(cells, f"{self._export.table.name}, at this --resolution,")
        return step_means(powers, hourly, count)

    def _without_markers(self, channel: Channel, highest: float) -> Floats:
        """A logger's -9999 is a gap, where the other values are nothing like it."""
        values = channel.values
        if highest not in _FULL_SCALE and np.fmin.reduce(values) > max(_GAP_MARKERS):
            return values
        is_marker = np.isin(values, _GAP_MARKERS + _FULL_SCALE)
        others = values[~is_marker & ~np.isnan(values)]
        lowest, highest = others.min(initial=0), others.max(initial=0)
        is_marker &= (values < 2 * lowest) | ((values > 20 * highest) & (highest > 0))
        if is_marker.any():
            first, table = int(np.argmax(is_marker)), self._export.table
            if self._is_news(f"{values[first]}"):
                place = table.place(channel.row_of(first))
                table.notes.append(
                    f"{place}: {values[first]:.10g} looks like a code for a missing value, so it "
                    f"is treated as a gap."
                )
        return np.where(is_marker, np.nan, values)

    def _once_each(
        self,
        channel: Channel,
        name: str,
        order: Ints,
        times: Ints,
        values: Floats,
        is_register: bool,
    ) -> tuple[Ints, Floats]:
        """A time may come twice when the clocks go back, at night and once a year."""
        starts = np.flatnonzero(np.diff(times, prepend=times[0] - 1))
        if len(starts) == len(times):
            return times, values
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        differs = np.flatnonzero(low < high)
        once = (low + high) / 2
        if not len(differs):
            return times[starts], once
        seconds = order[starts[differs] + 1]
        is_autumn = self._explain_repeats(
            channel, name, times[starts[differs]], seconds, len(times)
        )
        if is_register and is_autumn:  # the second pass through that hour is cut out
            once[differs] = low[differs]
            for last in differs[np.diff(differs, append=-1) != 1]:
                once[last + 1 :] -= high[last] - low[last]
        return times[starts], once

    def _explain_repeats(
        self, channel: Channel, name: str, times: Ints, readings: Ints, count: int
    ) -> bool:
        """Returns whether daylight saving explains them."""
        export, table = self._export, self._export.table
        hours = self.days[0] + pd.to_timedelta((times - self._are_ends) // HOUR, unit="h")
        in_its_year = pd.Series(hours).groupby(hours.year).transform("nunique").to_numpy()
        is_doubtful = ((hours.hour > 3) & (hours.hour < 23)) | (in_its_year > 2)
        if not is_doubtful.any():
            listed = some(hours.unique().strftime("%Y-%m-%d %H:%M"))
            if self._is_news(listed):
                table.notes.append(
                    f"{table.name} repeats the hour that begins at {listed}, as at the end of "
                    f"daylight saving. The repeated values are averaged."
                )
        elif export.layout != WIDE and len(times) <= count / 100:
            finding = "these series have two different values for one time, which are averaged"
            self.findings[finding].append(f"{name} ({counted(len(times), 'time')})")
        else:
            reading = int(readings[np.argmax(is_doubtful)])
            time = self._wall_clock[channel.codes[reading]]
            raise table.error(
                channel.row_of(reading),
                f"{time} appears twice for '{name}', with different values. Check that each row "
                f"has a date and a time of day. If the rows are from several meters, name them in "
                f"a column 'meter'.",
            )
        return not is_doubtful.any()

    def _is_news(self, subject: str) -> bool:
        is_new = subject not in self._said
        self._said.add(subject)
        return is_new

    def _map_hours(self, summer: Ints) -> None:
        order, steady = np.argsort(self._times), np.arange(24 * len(self.days))
        latest = np.searchsorted(self._times[order], HOUR * (steady + 1)) - 1
        wall = steady + summer[order][latest.clip(0)]
        self._steady_hours, self._wall_hours = steady[wall < len(steady)], wall[wall < len(steady)]

    def _on_the_wall(self, steady: Floats) -> Floats:
        if self._steady_hours is None or self._wall_hours is None:
            return steady
        values, wall = steady[self._steady_hours], self._wall_hours
        is_known = ~np.isnan(values)
        totals, counts = (
            np.bincount(wall[is_known], each, len(steady)) for each in (values[is_known], None)
        )
        means: Floats = np.divide(
            totals, counts, out=np.full(len(steady), np.nan), where=counts > 0
        )
        return means


def _milliseconds(times: pd.DatetimeIndex, since: pd.Timestamp) -> Ints:
    elapsed: Ints = (times - since).to_numpy().astype("m8[ms]").astype(np.int64)
    return elapsed
