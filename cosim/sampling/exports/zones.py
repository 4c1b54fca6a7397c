"""Bring the times of several files onto one wall clock, the feeder's."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from cosim.arrays import Ints
from cosim.errors import InputError, nearest, some
from cosim.sampling.exports.periods import may_jump_forward
from cosim.tables.columns import combined, first_rows
from cosim.tables.table import Table
from cosim.tables.times import ZONE_HOURS, Times, parse_offset

_OFFSET = r"[+-]\d\d?(?::?\d\d)?"
_UTC = rf"(?:utc|gmt)(?:{_OFFSET})?(?![a-z])"
_ZONE_IN_MARGIN = re.compile(rf"\btime\w*(?: (?:are |is )?in| ?zone ?[:=]?) ?({_UTC})")
LOCAL_TIME = "local_time"
_HOUR = pd.Timedelta(hours=1)


def is_download(table: Table) -> bool:
    """Whether it is from PVGIS or Renewables.ninja, whose times are starts."""
    is_from_ninja = {"time", LOCAL_TIME} <= table.columns.keys() or "ninja" in table.margins
    return is_from_ninja or is_from_pvgis(table)


def is_from_pvgis(table: Table) -> bool:
    return {"h_sun", "t2m"} <= table.columns.keys() or "PVGIS (c)" in table.margins


def with_stated_zone(
    table: Table, columns: Sequence[str], codes: Ints, times: Times
) -> tuple[Ints, Times]:
    """With the zone that a column of zones, these columns' headings or the margins state."""
    if times.utc_offset is not None:
        return codes, times
    if LOCAL_TIME in columns:
        return np.arange(len(table)), _with_offsets_of_local_time(table, times.take(codes))
    for name in (name for name in table.columns if re.fullmatch(r"time[ _]?zone|tz", name)):
        of_rows, zones = table.labels(name)
        if all(zone in ZONE_HOURS for zone in zones):
            pairs = combined([codes, of_rows])
            rows, offsets = first_rows(pairs), [ZONE_HOURS[zone] * _HOUR for zone in zones]
            return pairs, Times(times.clock[codes[rows]], pd.TimedeltaIndex(offsets)[of_rows[rows]])
    headings = " ".join(f"{column} {table.units.get(column, '')}" for column in columns)
    heading, margins = (
        re.sub(r" *([+-]) *(?=\d)", r"\1", text.lower().replace("−", "-").replace("\t", " "))
        for text in (headings, table.margins)
    )
    stated = re.findall(_UTC, heading) or _ZONE_IN_MARGIN.findall(margins)
    if stated or is_from_pvgis(table):
        offset = parse_offset(stated[0] if stated else "utc")
        return codes, Times(times.clock, pd.TimedeltaIndex([offset]).repeat(len(times.clock)))
    return codes, times


def on_one_clock(
    tables: Sequence[Table], times: Sequence[Times], zone: str | None
) -> list[pd.DatetimeIndex]:
    """The clock is that of `zone`, else that of the first file in a stated local time.

    Files that state no zone are taken to be on it. Adds to the tables' notes.
    """
    zoned = [each for each in times if each.utc_offset is not None]
    unzoned = [t.name for t, each in zip(tables, times, strict=True) if each.utc_offset is None]
    in_utc = [t.name for t, each in zip(tables, times, strict=True) if _is_utc(t, each)]
    local = [each for t, each in zip(tables, times, strict=True) if t.name not in unzoned + in_utc]
    notes = tables[0].notes
    if zone is None and in_utc and not local:
        if unzoned:
            raise InputError(
                f"{some(in_utc)} is in UTC, but {some(unzoned)} states no time zone. Give its "
                f"zone with --timezone, such as Europe/Rome, UTC-5 or UTC."
            )
        notes.append("All times are in UTC. To use the feeder's local time, give --timezone.")
    elif zone is None and zoned and unzoned:
        notes.append(
            f"No time zone is stated in {some(unzoned)}, so the local time of the other files is "
            f"assumed. If that is wrong, give the right zone with --timezone."
        )
    target = _parse_zone(zone) if zone else _local_clock(local) if local else (zoned or times)[0]
    clocks = [each.clock if each.utc_offset is None else _moved(each, target) for each in times]
    _question_daylight_saving(tables, times, clocks)
    return clocks


def _local_clock(files: Sequence[Times]) -> Times:
    """The first file's offsets from UTC, and those of the files for other months."""
    spans = [(each.utc.min(), each.utc.max()) for each in files]

    def overlap(one: int, other: int) -> bool:
        (start, end), (its_start, its_end) = spans[one], spans[other]
        shared = min(end, its_end) - max(start, its_start)
        return bool(2 * shared > min(end - start, its_end - its_start))

    taken: list[int] = []
    for number in range(len(files)):
        if not any(overlap(number, other) for other in taken):
            taken.append(number)
    first, *others = (files[number] for number in taken)
    assert first.utc_offset is not None
    return Times(
        first.clock.append([each.clock for each in others]),
        first.utc_offset.append([each.utc_offset for each in others]),
    )


def _is_utc(table: Table, times: Times) -> bool:
    if times.utc_offset is None or LOCAL_TIME in table.columns:
        return False
    return bool((times.utc_offset == timedelta(0)).all())


def _with_offsets_of_local_time(table: Table, local: Times) -> Times:
    """Renewables.ninja gives UTC beside local time, and names the zone in a comment."""
    with suppress(InputError, KeyError):  # a spreadsheet may have mangled one column alone
        offsets = local.clock - table.times("time").clock
        if abs(offsets).max() <= 14 * _HOUR:
            return Times(local.clock, offsets)
    if named := re.search(r"local_time in ([\w/+-]+)", table.margins):
        with suppress(InputError):
            is_summer = ~local.clock.duplicated()
            zoned = local.clock.tz_localize(_parse_zone(named[1]), is_summer, _HOUR)
            return Times(local.clock, local.clock - zoned.tz_convert(None))
    return local


def _moved(times: Times, target: tzinfo | Times) -> pd.DatetimeIndex:
    if isinstance(target, tzinfo):
        return times.utc.tz_localize("UTC").tz_convert(target).tz_localize(None)
    offsets = pd.Series(target.utc_offset, target.utc)[~target.utc.duplicated()].sort_index()
    return times.utc + pd.TimedeltaIndex(offsets.reindex(times.utc, method="nearest"))


def _question_daylight_saving(
    tables: Sequence[Table], times: Sequence[Times], clocks: Sequence[pd.DatetimeIndex]
) -> None:
    """A file that has the hour which another skips may keep standard time all year."""
    hours = [clock.floor("h").unique().sort_values() for clock in clocks]
    for jumper, own in zip(tables, hours, strict=True):
        skipped = own[:-1][np.diff(own) == 2 * _HOUR] + _HOUR
        skipped = skipped[may_jump_forward(skipped) & (skipped.hour < 4)]
        for table, each, other in zip(tables, times, hours, strict=True):
            if each.utc_offset is None and len(both := skipped[skipped.isin(other)]):
                table.notes.append(
                    f"{table.name} has the time {both[0]:%Y-%m-%d %H:%M}, which daylight saving "
                    f"skips in {jumper.name}. If it uses standard time all year, the two files are "
                    f"an hour apart in summer. In that case, add UTC offsets to the times, or give "
                    f"--timezone a fixed offset such as UTC+1."
                )


def _parse_zone(name: str) -> tzinfo:
    text = name.strip().lower()
    if re.fullmatch(rf"z|utc|gmt|(?:utc|gmt)? ?{_OFFSET}", text):
        offset = parse_offset(text) or timedelta(0)
        if abs(offset) <= 14 * _HOUR:
            return timezone(offset)
    known = {zone.lower(): zone for zone in available_timezones()}
    if text not in known:
        hint = nearest(name, known.values()) or " Give one such as Europe/Rome or UTC-5."
        raise InputError(f"--timezone '{name}' is not a known time zone.{hint}")
    return ZoneInfo(known[text])
