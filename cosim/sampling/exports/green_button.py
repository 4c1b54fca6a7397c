"""Green Button, the XML of the North American ESPI standard, as a long table."""

import re
from calendar import monthrange
from dataclasses import dataclass
from datetime import datetime, timedelta
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from cosim.arrays import Ints
from cosim.errors import InputError
from cosim.tables.columns import columns_of
from cosim.tables.table import Table, table_of

_UNITS = {38: "W", 61: "VA", 63: "var", 71: "VAh", 72: "Wh", 73: "varh", 5: "A"}
_DIRECTIONS = {1: "import", 19: "export"}
_REGISTERS = (1, 2, 3, 9)
"""The kinds of accumulation that count up: bulk, continuous, cumulative and summation."""
_NO_RULE = 0xFFFFFFFF


@dataclass(frozen=True)
class _Entry:
    address: str
    related: tuple[str, ...]
    title: str
    element: Element


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<(\?xml|[\w:]*feed\b|!--)", text[:200]))


def read_green_button(text: str, name: str) -> Table:
    entries = _entries(text, name)
    kinds, readings, points = (
        [each for each in entries if each.element.find(f"{{*}}content/{{*}}{tag}") is not None]
        for tag in ("ReadingType", "MeterReading", "UsagePoint")
    )
    titles = [each.title for each in points]
    frames = []
    for entry in entries:
        if not (rows := entry.element.findall(".//{*}IntervalReading")):
            continue
        reading, point = _above(entry, readings), _above(entry, points)
        linked = [kind for kind in kinds if reading and kind.address in reading.related]
        if len(linked or kinds) != 1:
            raise InputError(f"{name} does not say which ReadingType '{entry.address}' has.")
        frame = _frame(rows, (linked or kinds)[0].element, name)
        is_titled = point and point.title and titles.count(point.title) == 1
        meter = point and (point.title if is_titled else point.address.rpartition("/")[2])
        frames += [] if frame is None else [frame.assign(meter=meter or "")]
    if not frames:
        raise InputError(f"{name} is XML, but has no Green Button readings of electricity.")
    joined = pd.concat(frames, ignore_index=True)
    # A download may have daily or monthly totals beside the intervals.
    is_total = joined.pop("is_total")
    has_intervals = (~is_total).groupby([joined["meter"], joined["channel"]]).transform("any")
    joined = joined[~(is_total & has_intervals)].reset_index(drop=True)
    joined["start"] = _local_stamps(joined["start"].to_numpy(), entries)
    columns = dict(zip(joined.columns, columns_of(joined), strict=True))
    return table_of(name, columns, range(1, len(joined) + 1), "reading")


def _entries(text: str, name: str) -> list[_Entry]:
    if "<!ENTITY" in text:
        raise InputError(f"{name} declares XML entities, which cosim does not read for safety.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml [^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is damaged XML ({error}).") from None

    def links(entry: Element, *relations: str) -> tuple[str, ...]:
        found = (link for each in relations for link in entry.findall(f"{{*}}link[@rel='{each}']"))
        return tuple(link.get("href", "").rstrip("/") for link in found)

    return [
        _Entry(
            (*links(entry, "self", "up"), "")[0],
            links(entry, "related"),
            (entry.findtext("{*}title") or "").strip(),
            entry,
        )
        for entry in root.findall(".//{*}entry")
    ]


def _above(entry: _Entry, others: list[_Entry]) -> _Entry | None:
    """The one of `others` that the entry belongs to, by its address or by a related link."""
    for other in others:
        if any(
            f"{entry.address}/".startswith(f"{each}/") for each in (other.address, *other.related)
        ):
            return other
    return others[0] if len(others) == 1 else None


def _frame(rows: list[Element], kind: Element, name: str) -> pd.DataFrame | None:
    """None for gas and water."""
    try:
        unit = _UNITS.get(_number(kind, "uom", 72))
        scale = 10.0 ** _number(kind, "powerOfTenMultiplier", 0)
        flow, accumulation = (
            _number(kind, t, 0) for t in ("flowDirection", "accumulationBehaviour")
        )
        starts = np.array([int(row.findtext("{*}timePeriod/{*}start") or "") for row in rows])
        values = np.array([float(row.findtext("{*}value") or "nan") for row in rows])
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{name} has a reading without a proper start or value ({error})."
        ) from None
    if unit is None or _number(kind, "commodity", 1) not in (0, 1, 2):
        return None
    may_count_up = accumulation in _REGISTERS
    channel = f"{_DIRECTIONS.get(flow, 'net')} {unit}{'' if may_count_up else ' interval'}"
    is_total = [_number(row, "duration", 0) > 3600 for row in rows]
    return pd.DataFrame(
        {"start": starts, "channel": channel, "value": scale * values, "is_total": is_total}
    )


def _number(element: Element, tag: str, default: int, base: int = 10) -> int:
    text = (element.findtext(f".//{{*}}{tag}") or "").strip()
    return (
        int(text, base)
        if re.fullmatch(r"-?\d+" if base == 10 else r"[\dA-Fa-f]+", text)
        else default
    )


def _local_stamps(seconds: Ints, entries: list[_Entry]) -> list[str]:
    found = (each.element.find(".//{*}LocalTimeParameters") for each in entries)
    rules = next((each for each in found if each is not None), Element("none"))
    standard, saving = _number(rules, "tzOffset", 0), _number(rules, "dstOffset", 0)
    clock = pd.to_datetime(seconds + standard, unit="s", errors="coerce")
    is_summer = np.zeros(len(clock), dtype=bool)
    codes = [_number(rules, tag, _NO_RULE, 16) for tag in ("dstStartRule", "dstEndRule")]
    for year in (
        clock.year.dropna().unique() if saving and _NO_RULE not in codes and all(codes) else ()
    ):
        begin, end = (_moment(code, int(year)) for code in codes)
        since, until = clock >= begin, clock < end - timedelta(seconds=saving)
        is_summer |= (clock.year == year) & (since & until if begin < end else since | until)
    offsets = (standard + saving * is_summer) // 60
    local = (clock + pd.to_timedelta(saving * is_summer, unit="s")).strftime("%Y-%m-%d %H:%M:%S")
    return [
        f"{stamp}{'-' if offset < 0 else '+'}{abs(offset) // 60:02}:{abs(offset) % 60:02}"
        for stamp, offset in zip(local, offsets.tolist(), strict=True)
    ]


def _moment(rule: int, year: int) -> datetime:
    """ESPI packs a rule such as `the second Sunday of March, at 2:00` into the bits of a number."""
    seconds, hour, day_of_week = rule & 0xFFF, rule >> 12 & 0x1F, rule >> 17 & 0x7
    day, operator, month = rule >> 20 & 0x1F, rule >> 25 & 0x7, min(max(rule >> 28, 1), 12)
    first = datetime(year, month, 1)
    last_week = monthrange(year, month)[1] - 7
    date = first + timedelta(
        {0: day - 1, 1: day - 1, 7: last_week}.get(operator, 7 * (operator - 2))
    )
    to_its_weekday = (day_of_week - date.isoweekday()) % 7 if operator else 0
    return date + timedelta(days=to_its_weekday, hours=hour, seconds=seconds)
