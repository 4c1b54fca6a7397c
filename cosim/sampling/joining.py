"""Build one history from users' tables, joined on time."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from cosim.errors import InputError, counted, nearest, some
from cosim.sampling.clock import split_clock, to_hours
from cosim.sampling.history import HOURS, Column, History
from cosim.sampling.units import Quantity, quantity_of
from cosim.sampling.zones import on_one_clock
from cosim.tables.table import Table

_DOWNLOADED = ("electricity", "p_kw")
"""The power among the weather of Renewables.ninja and of PVGIS."""


def build_history(
    tables: Sequence[Table],
    reactive: Sequence[Table] = (),
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
) -> tuple[History, list[str]]:
    """The days that every table covers, and a note for each liberty taken."""
    everything = [*tables, *reactive]
    frames, quantities = _hourly_frames(everything, start, step, timezone)
    notes = [note for table in everything for note in table.notes]
    headings, aliases = _name_columns(tables, frames, quantities[: len(tables)], notes)
    for index in range(len(tables), len(frames)):
        frames[index] = frames[index].rename(columns=lambda name: _series(name) + "_kvar")
    joined = pd.concat(frames, axis=1, join="inner")
    names = some([table.name for table in everything])
    if joined.columns.has_duplicates:
        raise InputError(f"{names}: '{joined.columns[joined.columns.duplicated()][0]}' is twice.")
    if joined.empty:
        spans = [
            f"{table.name} {frame.index[0]:%Y-%m-%d} to {frame.index[-1]:%Y-%m-%d}"
            for table, frame in zip(everything, frames, strict=True)
        ]
        raise InputError(f"The histories share no day: {'; '.join(spans)}.")
    if any(len(frame) > len(joined) for frame in frames):
        span = f"{joined.index[0]:%Y-%m-%d} to {joined.index[-1]:%Y-%m-%d}"
        notes.append(f"Only the days that all files share are used: {span}.")
    days = joined.index[::HOURS]
    whole = joined.notna().to_numpy().reshape(len(days), -1).all(axis=1)
    if not whole.any():
        raise InputError(f"{names}: no day has all its 24 hours in every column.")
    if not whole.all():
        listed = some(days[~whole].strftime("%Y-%m-%d"))
        count, columns = (
            counted(int((~whole).sum()), "day"),
            some(joined.columns[joined.isna().any()], 3),
        )
        notes.append(f"Left out for long gaps: {count} ({listed}), in {columns}.")
    history = _paired(joined[np.repeat(whole, HOURS)], names, headings)
    return replace(history, aliases=aliases), notes


def _hourly_frames(
    tables: Sequence[Table], start: str | None, step: str | None, timezone: str | None
) -> tuple[list[pd.DataFrame], list[dict[str, Quantity]]]:
    times, quantities = [], []
    for table in tables:
        stamps, names = split_clock(table, start, step)
        if remarks := [name for name in names if not table.holds_numbers(name)]:
            table.notes.append(f"{table.name}: these columns hold no numbers: {some(remarks)}.")
        if len(remarks) == len(names):
            raise InputError(f"{table.name} has times but no series.")
        times.append(stamps)
        quantities.append({name: quantity_of(table, name) for name in names if name not in remarks})
    clocks = on_one_clock(tables, times, timezone)
    frames = [
        to_hours(table, clock, found).set_axis([each.column for each in found.values()], axis=1)
        for table, clock, found in zip(tables, clocks, quantities, strict=True)
    ]
    return frames, quantities


def _name_columns(
    tables: Sequence[Table],
    frames: Sequence[pd.DataFrame],
    quantities: Sequence[Mapping[str, Quantity]],
    notes: list[str],
) -> tuple[dict[str, str], dict[str, str]]:
    """Put its file's label before a name that files share. Returns the headings and aliases."""
    uses = Counter(each.column for found in quantities for each in found.values())
    headings: dict[str, str] = {}
    aliases: dict[str, str] = {}
    for table, label, frame, found in zip(
        tables, _file_labels(tables), frames, quantities, strict=False
    ):
        is_alone = len(set(map(_series, frame.columns))) == 1
        shared = {name: f"{label}.{name}" for name in frame.columns if uses[name] > 1}
        frame.columns = [shared.get(name, name) for name in frame.columns]
        for (name, each), column in zip(found.items(), frame.columns, strict=True):
            if each.column not in shared and not each.is_converted:
                headings[column] = table.headings[name]
            others = [] if each.column in shared else [name]
            others += [f"{label}.{name}", f"{label}.{_series(each.column)}"]
            others += [label] * (is_alone or each.column in _DOWNLOADED)
            aliases |= dict.fromkeys(others, _series(column))
        if shared:
            listed = some([_series(name) for name in shared.values()])
            notes.append(f"{table.name} shares column names with another file: use {listed}.")
    return headings, aliases


def _file_labels(tables: Sequence[Table]) -> list[str]:
    """Each file's stem; its folder's name where the stems are alike."""
    paths = [PurePath(table.name.lower()) for table in tables]
    stems = Counter(path.stem for path in paths)
    return [path.stem if stems[path.stem] == 1 else path.parent.name or path.stem for path in paths]


def _series(column: str) -> str:
    return column.removesuffix("_kvar").removesuffix("_kw")


def _paired(frame: pd.DataFrame, files: str, headings: Mapping[str, str]) -> History:
    active: dict[str, str] = {}
    reactive: dict[str, str] = {}
    for column in frame.columns:
        part = reactive if column.endswith("_kvar") else active
        if part.setdefault(_series(column), column) != column:
            raise InputError(f"{files}: '{part[_series(column)]}' and '{column}' are one series.")
    for name in reactive.keys() - active.keys():
        raise InputError(f"{files}: '{name}' has kvar but no kW column.{nearest(name, active)}")
    days = frame.index[::HOURS]
    power = np.zeros((len(frame), len(active)), dtype=complex)
    is_paired = np.array([name in reactive for name in active])
    power.real = frame[list(active.values())].to_numpy()
    power.imag[:, is_paired] = frame[[reactive[n] for n in active if n in reactive]].to_numpy()
    place = {name: index for index, name in enumerate(active)}
    columns = tuple(
        Column(headings.get(column, column), place[_series(column)], column.endswith("_kvar"))
        for column in frame.columns
    )
    return History(days, tuple(active), power.reshape(len(days), HOURS, -1), is_paired, columns)
