"""What was understood of a history: its days, its series with their gaps filled, and its facts."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Complexes, Floats
from cosim.errors import InputError, counted, some
from cosim.sampling.detail import Detail
from cosim.sampling.exports import gaps
from cosim.sampling.exports.joining import Joined, on_days
from cosim.sampling.exports.series import Part
from cosim.sampling.history import HOURS, Column, History, time_stamps
from cosim.tables.times import TIME_UNIT

_LONGEST_ABSENCE_HOURS = 14 * HOURS
_MUCH_FILLED = 0.1
_BLOCK = 64


@dataclass(frozen=True, eq=False)
class Series:
    active: Part
    reactive: Part | None
    is_used: bool
    is_filled: Bools | None
    """By hour, on the survey's whole span."""
    span: tuple[pd.Timestamp, pd.Timestamp]
    """Its own first and last hours that were read."""


@dataclass(frozen=True, eq=False)
class Survey:
    span: pd.DatetimeIndex
    is_kept: Bools
    """For each day of the span."""
    series: list[Series]
    order: list[Part]
    aliases: dict[str, str]

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        return self.span[self.is_kept].as_unit(TIME_UNIT)

    def kept(self, hourly: Floats | Bools) -> np.ndarray:
        """Days by hours."""
        by_day = hourly.reshape(-1, HOURS)
        return by_day if len(self.days) == len(self.span) else by_day[self.is_kept]

    @cached_property
    def history(self) -> History:
        power = np.zeros((len(self.days), HOURS, len(self.series)), dtype=complex)
        for first in range(0, len(self.series), _BLOCK):  # so that the cache holds the transpose
            block = self.series[first : first + _BLOCK]
            stacked = np.zeros((len(block), len(self.days), HOURS), dtype=complex)
            for row, each in zip(stacked, block, strict=True):
                row.real = self.kept(each.active.trace.values)
                if each.reactive:
                    row.imag = self.kept(each.reactive.trace.values)
            power[..., first : first + _BLOCK] = stacked.transpose(1, 2, 0)
        place = {each.active.name: index for index, each in enumerate(self.series)}
        questions = {
            each.active.name: part.question
            for each in self.series
            for part in (each.reactive, each.active)
            if part and part.question
        }
        return History(
            self.days,
            tuple(place),
            power,
            np.array([each.reactive is not None for each in self.series]),
            tuple(
                Column(_heading(each), place[each.name], each.is_reactive) for each in self.order
            ),
            {alias: name for alias, name in self.aliases.items() if name in place},
            {each.name: each.quantity for each in self.order if each.quantity in ("kVA", "A")},
            questions,
            self._detail(power),
        )

    def _detail(self, power: Complexes) -> Detail | None:
        is_kept = self.is_kept.repeat(HOURS)
        fine = {
            2 * series + side: part.trace.detail[is_kept]
            for series, each in enumerate(self.series)
            for side, part in enumerate((each.active, each.reactive))
            if part and part.trace.detail is not None
        }
        return Detail.of(self.days, power, fine) if fine else None


def _heading(part: Part) -> str:
    suffix = {"kW": "_kw", "kvar": "_kvar"}.get(part.quantity, "")
    return part.heading or part.name + suffix


def survey_of(
    joined: Joined, wanted: Collection[str], notes: list[str], keeps_spares: bool
) -> Survey:
    """The series that are `wanted` decide which days are kept. With none, all of power do."""
    names = {each.name for each in joined.parts}
    bare = {name.removesuffix("_kw") for name in wanted}.union(wanted)
    used = names & bare.union(name for alias, name in joined.aliases.items() if alias in bare)
    parts = [
        each for each in joined.parts if keeps_spares or not each.is_spare or each.name in used
    ]
    used = used or {each.name for each in parts if each.doubt != "no power"} or names
    read = {each: _read_span(each) for each in parts}
    span = _shared_days([each for each in parts if each.name in used], read, notes)
    spans = {each.name: read[each] for each in parts if not each.is_reactive}
    parts = [on_days(each, span) for each in parts]
    is_missing = {each: np.isnan(each.trace.values) for each in parts}
    known = {each: HOURS * len(span) - np.count_nonzero(is_missing[each]) for each in parts}
    fewest = min(HOURS, max(known.values()) / HOURS)
    if scarce := {each for each in parts if known[each] < fewest}:
        absent = {each.name for each in scarce if not each.is_reactive}
        listed = absent | {f"the kvar of {each.name}" for each in scarce if each.name not in absent}
        notes.append(
            f"These series are left out, because they have almost no values on the days in "
            f"use: {some(sorted(listed))}."
        )
        parts = [each for each in parts if each.name not in absent and each not in scarce]
    is_kept = _days_worth_filling(
        [each for each in parts if each.name in used], is_missing, span, notes
    )
    is_filled = _fill(parts, is_missing, span)
    reactive = {each.name: each for each in parts if each.is_reactive}
    series = [
        Series(
            each, reactive.get(each.name), each.name in used, is_filled.get(each), spans[each.name]
        )
        for each in parts
        if not each.is_reactive
    ]
    survey = Survey(span, is_kept, series, parts, joined.aliases)
    notes += _filling_notes(
        survey, {each: is_filled.get(each) for each in parts if each.name in used}
    )
    return survey


def _read_span(part: Part) -> tuple[pd.Timestamp, pd.Timestamp]:
    is_known = ~np.isnan(part.trace.values)
    hours = np.array([is_known.argmax(), len(is_known) - 1 - is_known[::-1].argmax()], "m8[h]")
    first, last = part.days.values[0] + hours
    return first, last


def _shared_days(
    used: list[Part], read: dict[Part, tuple[pd.Timestamp, pd.Timestamp]], notes: list[str]
) -> pd.DatetimeIndex:
    by_file = pd.DataFrame([(each.file, id(each.days), *read[each]) for each in used])
    spans = (
        by_file.groupby([0, 1], sort=False)
        .agg({2: "min", 3: "max"})
        .apply(lambda c: c.dt.normalize())
    )
    first, last = spans[2].max(), spans[3].min()
    if first > last:
        listed = [f"{file} {a:%Y-%m-%d} to {b:%Y-%m-%d}" for (file, _), a, b in spans.itertuples()]
        raise InputError(f"The histories share no day: {'; '.join(listed)}.")
    if first > spans[2].min() or last < spans[3].max():
        notes.append(
            f"Only the days that all files share are used: {first:%Y-%m-%d} to {last:%Y-%m-%d}."
        )
    return pd.date_range(first, last).as_unit("s")


def _days_worth_filling(
    used: list[Part], is_missing: dict[Part, Bools], span: pd.DatetimeIndex, notes: list[str]
) -> Bools:
    """A day is dropped if for over half of it no series was read, or half are in very long gaps."""
    missing, away = np.zeros((2, HOURS * len(span)), dtype=np.int32)
    for each in used:
        if hours := np.count_nonzero(is_missing[each]):
            missing += is_missing[each]
            if hours > _LONGEST_ABSENCE_HOURS:
                away += gaps.longer_than(is_missing[each], _LONGEST_ABSENCE_HOURS)
    is_unread = gaps.longer_than(missing == len(used), gaps.LONGEST_SHORT_GAP_HOURS)
    is_kept: Bools = (is_unread | (2 * away >= len(used))).reshape(-1, HOURS).sum(
        axis=1
    ) <= HOURS / 2
    for edge in (0, -1):  # a file may begin or end within a day
        is_kept[edge] &= not is_unread[edge]
    if not is_kept.any():
        files = some(dict.fromkeys(each.file for each in used))
        raise InputError(
            f"{files}: no day has all its 24 hours, or enough of them to fill the rest."
        )
    if not is_kept.all():
        is_lost = np.repeat(~is_kept, HOURS)
        names = dict.fromkeys(each.name for each in used if is_missing[each][is_lost].any())
        count, listed = (
            counted(int((~is_kept).sum()), "day"),
            some(span[~is_kept].strftime("%Y-%m-%d")),
        )
        notes.append(f"cosim left out {count} ({listed}) because of long gaps in {some(names, 3)}.")
    return is_kept


def _fill(
    parts: list[Part], is_missing: dict[Part, Bools], span: pd.DatetimeIndex
) -> dict[Part, Bools]:
    """In place. Returns the hours that were filled, for the parts that have any."""
    long: dict[int, Bools] = {}
    is_filled, even = {}, {}
    for index, part in enumerate(parts):
        values, is_even, is_gap = part.trace.values, part.trace.is_even, is_missing[part]
        if is_even is not None and not (is_even | is_gap).all():
            even[part] = values.copy()
        elif not is_gap.any():
            continue
        is_long = gaps.longer_than(is_gap, gaps.LONGEST_SHORT_GAP_HOURS)
        gaps.interpolate(values, is_gap & ~is_long)
        if is_even is not None and part in even:
            values[is_even] = np.nan
            is_gap, is_long = is_gap | is_even, is_long | is_even
        is_filled[part] = is_gap
        if part.trace.detail is not None:
            part.trace.detail[is_gap] = np.nan
        long |= {index: is_long} if is_long.any() else {}
    if long:
        gaps.LikeDays([each.trace.values for each in parts], span).fill(long)
    for part, spread in even.items():
        assert part.trace.is_even is not None
        gaps.keep_sums(part.trace.values, spread, part.trace.is_even)
    return is_filled


def _filling_notes(survey: Survey, is_filled: dict[Part, Bools | None]) -> list[str]:
    kept = {part: survey.kept(each).ravel() for part, each in is_filled.items() if each is not None}
    counts = {part: count for part, each in kept.items() if (count := np.count_nonzero(each))}
    notes, hours = [], HOURS * len(survey.days)
    if counts:
        total, names = int(sum(counts.values())), dict.fromkeys(each.name for each in counts)
        share = 100 * total / hours / len(is_filled)
        first = min(int(kept[part].argmax()) for part in counts)
        notes.append(
            f"cosim filled {counted(total, 'missing hour')} in {some(names, 3)}, which is "
            f"{share:.2g} % of the history. The first gap is at "
            f"{time_stamps(survey.days)[first]:%Y-%m-%d %H:%M}. "
            f"Gaps of up to {gaps.LONGEST_SHORT_GAP_HOURS} hours are interpolated, and longer "
            f"ones are filled from similar days and from the other series."
        )
    worst = sorted(counts, key=lambda part: -counts[part])
    if much := {
        f"{p.name} ({counts[p] / hours:.0%})": 0 for p in worst if counts[p] > _MUCH_FILLED * hours
    }:
        notes.append(
            f"A large part of these series was filled, so their peaks may be too low: {some(much)}."
        )
    if partial := dict.fromkeys(p.name for p in is_filled if p.trace.hours_lacking > 0.05):
        notes.append(
            f"Some hours of {some(partial, 3)} lack a part of their readings. Each of these hours "
            f"is the mean of the readings that it has."
        )
    return notes
