"""NEM12, the Australian market's format for interval meters, as a long table."""

import numpy as np
import pandas as pd

from cosim.arrays import Array, Floats, Ints
from cosim.errors import InputError
from cosim.sampling.exports.periods import DAY_MINUTES
from cosim.sampling.exports.units import unit_of
from cosim.tables.columns import Column, text_column
from cosim.tables.grid import TEXT, Grid
from cosim.tables.numbers import are_floats
from cosim.tables.table import Table, table_of

_MARKET_TIME = "+10:00"
_HEADER, _DETAILS, _DAY, _EVENT = "100", "200", "300", "400"
_NMI, _SUFFIX, _UNIT, _MINUTES = 1, 4, 7, 8


def is_nem(grid: Grid) -> bool:
    """Some retailers leave out the header record."""
    first = grid.cells[:3]
    if first.shape[0] < 2 or first.shape[1] < 3:
        return False
    is_headed = first[0, 0] == _HEADER and first[0, 1].upper().startswith("NEM")
    return bool(is_headed or (first[:2, 0].tolist() == [_DETAILS, _DAY] and first.shape[1] > 24))


def read_nem12(grid: Grid, name: str) -> Table:
    """An interval that is marked null is a gap."""
    cells, kinds = grid.cells, grid.cells[:, 0]
    starts = np.flatnonzero(kinds == _DETAILS)
    if not len(starts) or _DAY not in kinds:
        raise InputError(
            f"{name} has no interval data (records 200 and 300). cosim reads NEM12, but not NEM13."
        )
    labels, values, dates, minutes, lines = [], [], [], [], []
    for start, end in zip(starts, [*starts[1:], len(cells)], strict=True):
        details, block = cells[start].tolist(), grid.rows(slice(start + 1, end))
        step = details[_MINUTES] if len(details) > _MINUTES else ""
        place = f"{name}, line {grid.lines[start]}"
        if step not in ("1", "5", "10", "15", "30", "60"):
            raise InputError(f"{place}: '{step}' is not an interval's length in minutes.")
        if not unit_of(details[_UNIT]) and details[_UNIT].lower() != "pf":
            raise InputError(f"{place}: '{details[_UNIT]}' is not a unit such as kWh.")
        days = block.rows(block.cells[:, 0] == _DAY)
        count = DAY_MINUTES // int(step)
        values.append(_readings(block, count, name).ravel())
        labels.append((details[_NMI], details[_SUFFIX], details[_UNIT]))
        dates.append(days.cells[:, 1].astype(object).repeat(count))
        minutes.append(np.tile(np.arange(count) * int(step), len(days.lines)))
        lines.append(days.lines.repeat(count))
    of_row = np.repeat(np.arange(len(labels)), list(map(len, values)))
    columns = {
        heading: text_column(np.array(each, dtype=object)).take(of_row)
        for heading, each in zip(("NMI", "suffix", "unit"), zip(*labels, strict=True), strict=True)
    }
    columns["start"] = _starts(np.concatenate(dates), np.concatenate(minutes))
    columns["interval value"] = Column(np.concatenate(values))
    table = table_of(name, columns, np.concatenate(lines), "line")
    table.notes.append(f"{name} is a NEM12 file, so its times are in UTC+10 all year.")
    return table


def _readings(block: Grid, count: int, name: str) -> Floats:
    is_day = block.cells[:, 0] == _DAY
    days = block.rows(is_day)
    padded = np.full((len(days.lines), max(count + 3, days.cells.shape[1])), "", dtype=TEXT)
    padded[:, : days.cells.shape[1]] = days.cells
    written, quality = padded[:, 2 : count + 2], padded[:, count + 2]
    written[written == ""] = "nan"
    written[:] = np.strings.replace(written, ",", ".")
    for row, flag in enumerate(quality.tolist()):
        if flag[:1].isdigit() or not are_floats(written[row]):
            raise InputError(
                f"{name}, line {days.lines[row]}: this record should have {count} numbers after "
                f"its date, and then their quality."
            )
    values: Floats = written.astype(float)
    values[quality == "N"] = np.nan
    day_of_row = np.cumsum(is_day) - 1
    for row in np.flatnonzero((block.cells[:, 0] == _EVENT) & (day_of_row >= 0)).tolist():
        first, last, flag = block.cells[row, 1:4].tolist()
        if flag == "N" and first.isdigit() and last.isdigit():
            values[day_of_row[row], int(first) - 1 : int(last)] = np.nan
    return values


def _starts(dates: Array, minutes: Ints) -> Column:
    of_date, days = pd.factorize(dates)
    codes, pairs = pd.factorize(of_date * DAY_MINUTES + minutes)
    stamps = [
        f"{days[day][:4]}-{days[day][4:6]}-{days[day][6:]} {at // 60:02}:{at % 60:02}{_MARKET_TIME}"
        for day, at in zip(*np.divmod(pairs, DAY_MINUTES), strict=True)
    ]
    return Column(np.array(stamps, dtype=TEXT), codes)
