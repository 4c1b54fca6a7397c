"""Build one history from users' tables, joined on time."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd

from cosim.errors import InputError, counted, nearest, some
from cosim.sampling.clock import split_clock, to_hours
from cosim.sampling.history import HOURS, Column, History
from cosim.tables.table import Table


def build_history(
    tables: Sequence[Table],
    reactive: Sequence[Table] = (),
    start: str | None = None,
    step: str | None = None,
) -> tuple[History, list[str]]:
    """The days that every table covers, and a note for each liberty taken."""
    everything = [*tables, *reactive]
    frames = _hourly_frames(everything, start, step)
    uses = Counter(name for frame in frames[: len(tables)] for name in frame.columns)
    notes = [note for table in everything for note in table.notes]
    for index, table in enumerate(tables):
        stem = PurePath(table.name).stem.lower()
        renamed = {name: f"{stem}.{name}" for name in frames[index].columns if uses[name] > 1}
        if renamed:
            frames[index] = frames[index].rename(columns=renamed)
            notes.append(
                f"{table.name} shares column names with another file: use {some(renamed.values())}."
            )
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
    headings = {_with_plain_unit(n): text for table in tables for n, text in table.headings.items()}
    return _paired(joined[np.repeat(whole, HOURS)], names, headings), notes


def _hourly_frames(
    tables: Sequence[Table], start: str | None, step: str | None
) -> list[pd.DataFrame]:
    frames = []
    unzoned = []
    zoned: pd.Series | None = None
    for table in tables:
        times, names = split_clock(table, start, step)
        if remarks := [name for name in names if not table.holds_numbers(name)]:
            table.notes.append(f"{table.name}: these columns hold no numbers: {some(remarks)}.")
            names = [name for name in names if name not in remarks]
        if not names:
            raise InputError(f"{table.name} has times but no series.")
        clock = times.clock
        if times.utc_offset is not None:
            # Stamps that state their zone are all read on the clock of the first such file.
            utc = clock - times.utc_offset
            if zoned is None:
                zoned = pd.Series(times.utc_offset, utc)[~utc.duplicated()].sort_index()
            clock = utc + pd.TimedeltaIndex(zoned.reindex(utc, method="nearest"))
        else:
            unzoned.append(table.name)
        values = pd.DataFrame({name: table.numbers(name) for name in names})
        frames.append(to_hours(table, clock, values).rename(columns=_with_plain_unit))
    if zoned is not None and unzoned:
        tables[0].notes.append(
            f"With no time zone of its own, {some(unzoned)} is read on the others' clock."
        )
    return frames


def _with_plain_unit(column: str) -> str:
    """'shop (kW)', 'shop kW' and 'shop-kW' are `shop_kw`."""
    return re.sub(r"(?<=\S)[ _-]*[ _(\[-](kw|kvar)[)\]]?$", r"_\1", column)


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
