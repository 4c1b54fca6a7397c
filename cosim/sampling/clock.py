"""Put a table's rows on a regular hourly clock."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError, counted, some
from cosim.sampling.units import Quantity
from cosim.sampling.zones import read_times
from cosim.tables.grid import TEXT
from cosim.tables.table import Table
from cosim.tables.times import TimeError, Times, are_serial_dates, looks_like_time, parse_times

LONGEST_FILLED_GAP_HOURS = 3

_HOUR = pd.Timedelta(hours=1)
_COUNTERS = ("", "time", "hour", "hours", "index", "step", "timestep", "unnamed: 0", "sample")
_GAP_MARKERS = (-999, -999.9, -9999, -9999.9, -99999, -999999)
_TIME_NAMES = ("time", "date", "datetime", "timestamp")


def split_clock(table: Table, start: str | None, step: str | None) -> tuple[Times, list[str]]:
    """The table's times, and the names of its other columns."""
    whole = {name: table.columns[name][codes] for name, codes in table.codes.items()}
    table = replace(table, columns=table.columns | whole, codes={})
    stamped = [
        name
        for name, cells in table.columns.items()
        if cells.dtype == TEXT and _holds_stamps(name, cells[:5].tolist())
    ]
    others = [name for name in table.columns if name not in stamped and not _is_counter(name)]
    if not stamped:
        named = [name for name in _TIME_NAMES if name in table.columns]
        if named and start is None:
            return read_times(table, named[0]), [name for name in others if name != named[0]]
        if start is None:
            raise InputError(
                f"{table.name} has no time column. Give its first time with --start, such as "
                f"--start=2024-01-01, and --step if it is not hourly."
            )
        if len(set(np.diff(table.lines))) > 1:
            row = 1 + np.argmax(np.diff(table.lines) > np.diff(table.lines).min())
            reason = "a row before this is empty or a comment, which leaves its time in doubt."
            raise table.error(row, f"{reason} Remove that row, or mark its values as n/a.")
        clock = pd.date_range(_parse_start(start), periods=len(table), freq=_parse_step(step))
        return Times(clock), others
    if start or step:
        table.notes.append(f"{table.name} has its own times, so --start and --step do not apply.")
    column = "local_time" if "local_time" in stamped else stamped[0]
    of_day = [
        name for name in table.columns if name not in stamped and _is_time_of_day(table, name)
    ]
    if of_day and ":" not in table.columns[column][0]:
        both = np.strings.add(np.strings.add(table.columns[column], " "), table.text(of_day[0]))
        column = f"{column} {of_day[0]}"
        table = replace(table, columns=table.columns | {column: both})
    return read_times(table, column), [name for name in others if name not in of_day]


def to_hours(
    table: Table, clock: pd.DatetimeIndex, quantities: dict[str, Quantity]
) -> pd.DataFrame:
    """Mean kW and kvar by the hour. Hours with no rows are NaN. Adds to the table's notes."""
    values = pd.DataFrame({name: table.numbers(name) for name in quantities})
    values = _without_markers(table, values).set_axis(clock)
    _check_repeats(table, values)
    steps = pd.Series(clock.unique().sort_values()).diff().dropna()
    step = steps.mode().min() if len(steps) else _HOUR
    if step > _HOUR:
        raise InputError(f"{table.name} has a row every {step / _HOUR:g} hours, not every hour.")
    if step < _HOUR:
        minutes = step / pd.Timedelta(minutes=1)
        table.notes.append(f"{table.name}: {minutes:g}-minute values are averaged to hours.")
    _convert(table, values, quantities)
    hourly = values.groupby(clock.floor("h")).mean()
    first, last = hourly.index[0].normalize(), hourly.index[-1].normalize() + 23 * _HOUR
    if (last - first) / _HOUR > 100 * (len(hourly) + 24):
        raise InputError(
            f"{table.name} runs from {first:%Y-%m-%d} to {last:%Y-%m-%d} in {len(table):,} rows. "
            f"One of those dates must be wrong."
        )
    return _fill_short_gaps(table, hourly.reindex(pd.date_range(first, last, freq="h")))


def _holds_stamps(column: str, cells: list[str]) -> bool:
    is_named_so = any(word in column for word in _TIME_NAMES)
    return any(map(looks_like_time, cells)) or (is_named_so and are_serial_dates(cells))


def _is_time_of_day(table: Table, column: str) -> bool:
    if column == "hour":
        return set(table.text(column)) <= set(map(str, range(24))) or ":" in table.text(column)[0]
    cells = table.columns[column]
    return cells.dtype == TEXT and bool(
        re.fullmatch(r"\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?", cells[0])
    )


def _is_counter(column: str) -> bool:
    """LoadProfileGenerator calls its own `Electricity.Timestep`."""
    return column in _COUNTERS or column.endswith(".timestep")


def _convert(table: Table, values: pd.DataFrame, quantities: dict[str, Quantity]) -> None:
    converted = {name: each for name, each in quantities.items() if each.is_converted}
    for name, each in converted.items():
        known = values[name].dropna()
        if each.is_energy and known.nunique() > 24 and known.is_monotonic_increasing:
            raise InputError(
                f"{table.name}: '{table.headings[name]}' only ever rises, as a meter's register "
                f"does. Give the energy of each step."
            )
        values[name] *= each.factor / (_hours_of_each_row(values.index) if each.is_energy else 1)
    if converted:
        listed = [
            f"{table.headings[name]} ({each.unit}{' in each step' * each.is_energy})"
            for name, each in converted.items()
        ]
        table.notes.append(f"{table.name}: converted to kW or kvar: {some(listed, 3)}.")


def _hours_of_each_row(clock: pd.DatetimeIndex) -> Floats:
    """Until the next time, unless that is further off than its neighbours are: then it is a gap."""
    times = clock.unique().sort_values()
    spans = np.pad(np.diff(times) / _HOUR, (1, 2), "edge") if len(times) > 1 else np.ones(3)
    by_time = np.minimum(spans[1:-1], np.maximum(spans[:-2], spans[2:])).clip(max=1)
    hours: Floats = by_time[times.get_indexer(clock)]
    return hours


def _without_markers(table: Table, values: pd.DataFrame) -> pd.DataFrame:
    """A logger's -9999 is a gap, where the column's other values are nothing like it."""
    is_marker = values.isin(_GAP_MARKERS)
    if is_marker.any(axis=None):
        is_marker &= values.abs().gt(2 * values.mask(is_marker).clip(upper=0).abs().max())
    if not is_marker.any(axis=None):
        return values
    row, column = np.argwhere(is_marker.to_numpy())[0]
    table.notes.append(f"{table.place(row)}: {values.iat[row, column]:g} is taken for a gap.")
    return values.mask(is_marker)


def _check_repeats(table: Table, values: pd.DataFrame) -> None:
    """A time may come twice when the clocks go back, at night and once a year."""
    if not values.index.has_duplicates:
        return
    rows = np.flatnonzero(values.index.duplicated(keep=False))
    repeated = values.iloc[rows]
    differs = ~repeated.reset_index().duplicated().to_numpy() & repeated.index.duplicated()
    hours = repeated.index[differs].floor("h")
    for hour, row in zip(hours, rows[differs], strict=True):
        if 3 < hour.hour < 23 or hours[hours.year == hour.year].nunique() > 1:
            raise table.error(
                row,
                f"{values.index[row]} is there twice, with different values. A history has one "
                f"row a time, with its date and hour together, and one column a series.",
            )
    if len(hours):
        listed = some(hours.unique().strftime("%Y-%m-%d %H:%M"))
        table.notes.append(f"{table.name}: the clock repeats {listed}; the values are averaged.")


def _fill_short_gaps(table: Table, hourly: pd.DataFrame) -> pd.DataFrame:
    values: Floats = hourly.to_numpy(copy=True)
    filled = np.zeros(len(values), dtype=bool)
    for column in np.flatnonzero(np.isnan(values).any(axis=0)):
        missing = np.isnan(values[:, column])
        if missing.all():
            raise InputError(f"{table.name}: the column '{hourly.columns[column]}' is empty.")
        gap = np.cumsum(~missing)
        short = missing & (np.bincount(gap, missing)[gap] <= LONGEST_FILLED_GAP_HOURS)
        known = np.flatnonzero(~missing)
        values[short, column] = np.interp(np.flatnonzero(short), known, values[known, column])
        filled |= short
    if filled.any():
        listed = some(hourly.index[filled].strftime("%Y-%m-%d %H:%M"), 3)
        count = counted(int(filled.sum()), "missing hour")
        table.notes.append(f"{table.name}: {count} filled by interpolation: {listed}.")
    return pd.DataFrame(values, hourly.index, hourly.columns, copy=False)


def _parse_start(start: str) -> pd.Timestamp:
    try:
        return parse_times(np.array([str(start)], dtype=TEXT)).clock[0]
    except TimeError as error:
        raise InputError(f"--start '{start}' {error}.") from None


def _parse_step(step: str | None) -> pd.Timedelta:
    match = re.fullmatch(r"(\d*\.?\d+) ?(s|sec|m|min|h)", str(step or "1h").strip().lower())
    if match is None or not float(match[1]):
        raise InputError(f"--step '{step}' is not a length of time such as 15min or 1h.")
    return pd.Timedelta(seconds=float(match[1]) * {"s": 1, "m": 60, "h": 3600}[match[2][0]])
