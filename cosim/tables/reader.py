"""The one reader of users' tables: CSV, TSV, workbooks, Parquet and DataFrames."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from cosim import limits
from cosim.errors import InputError, nearest, some
from cosim.options.types import TableSource
from cosim.tables.arrow import parquet_columns
from cosim.tables.bulk import Numeric, plain_csv
from cosim.tables.columns import (
    Column,
    FrameChecksum,
    columns_of,
)
from cosim.tables.grid import (
    Grid,
    cell_text,
    column_name,
    field_name,
    split_header,
    text_grid,
)
from cosim.tables.numbers import decimal_mark
from cosim.tables.table import Table, table_of
from cosim.tables.text import decode, is_ordinary, read_bytes, unpacked
from cosim.tables.times import looks_like_time
from cosim.tables.watching import Watch, reading, unwatched
from cosim.tables.workbooks import has_percent_cells, sheet_grids

BULK_BYTES = 1_000_000
FEWEST_TIMES_ACROSS = 24
"""A table with so many times among its headings has a row for each series."""

_PARQUET = b"PAR1"


Convert: TypeAlias = Callable[[str | Grid, str], Table | None]
"""From a file's text or its cells, and its name: the table, if it is in a format of its own."""


def read_table(
    source: TableSource,
    role: str,
    required: Collection[str] = (),
    optional: Collection[str] = (),
    convert: Convert = lambda content, name: None,
    watch: Watch = unwatched,
) -> Table:
    """Read a table. `role` names it in messages when it is a DataFrame.

    With `required`, the columns are known fields. Without, they are the user's own names.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        frame = source if isinstance(source, pd.DataFrame) else source.to_frame()
        table = _from_frame(frame, f"the {role} DataFrame")
    elif isinstance(source, str | os.PathLike):
        table = _in_bulk(Path(source), required, optional, watch) or _from_file(
            Path(source), required, convert
        )
    else:
        raise InputError(
            f"The {role} must be a path or a DataFrame, not a {type(source).__name__}."
        )
    if not len(table):
        raise InputError(f"{table.name} has no rows of data.")
    return _with_fields(table, required, optional) if required else table


def _from_file(path: Path, required: Collection[str], convert: Convert) -> Table:
    data, name = read_bytes(path), str(path)
    checksum = hashlib.sha256(data).hexdigest()
    data = unpacked(data, name)
    if data.startswith(_PARQUET):
        return _from_columns(parquet_columns(data, name), name, checksum)
    if not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        text = decode(data)
        if (table := convert(text, name)) is None:
            table = convert(grid := text_grid(text, name), name) or _from_grid(grid, name, required)
        return replace(table, checksum=checksum)
    sheets = sheet_grids(data, name)
    tables = {
        title: grid
        for title, grid in sheets.items()
        if min(grid.cells.shape) > 1
        and set(required)
        <= {field_name(column_name(h)) for h in split_header(grid, required).headings}
    } or sheets
    if len(tables) != 1:
        found = f"It has the sheets {some(tables)}." if tables else "All its sheets are empty."
        raise InputError(f"{name} must hold the table on one sheet. {found}")
    [grid] = tables.values()
    table = convert(grid, name) or _from_grid(grid, name, required)
    return replace(table, checksum=checksum, has_percent_cells=has_percent_cells(data))


def _in_bulk(
    path: Path, required: Collection[str], optional: Collection[str], watch: Watch
) -> Table | None:
    """Without holding the file's bytes, where its form allows that."""
    if not is_ordinary(path):
        return None
    name, size = str(path), path.stat().st_size
    with path.open("rb") as file:
        is_parquet = file.read(len(_PARQUET)) == _PARQUET
    if not (is_parquet or size > BULK_BYTES or any(isinstance(f, Numeric) for f in required)):
        return None
    with reading(path, watch) as advance, ThreadPoolExecutor(1) as beside:
        checksum = beside.submit(_checksum, path)
        if is_parquet:
            return _from_columns(parquet_columns(path, name, advance), name, checksum.result())
        found = plain_csv(path, required, optional, advance)
    if found is None:
        return None
    limits.TABLE_CELLS.check(len(found.columns) * (len(found.lines) + 1), name)
    table = table_of(name, found.columns, found.lines, "line")
    return replace(
        table,
        checksum=checksum.result(),
        decimal=found.decimal,
        notes=[_footer_note(name, "line", found.footer_line)] if found.footer_line else [],
        units=dict(zip(table.columns, found.units, strict=False)),
        margins=found.margins,
    )


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _footer_note(name: str, word: str, line: int) -> str:
    return f"In {name}, the {word}s from {line} on look like a footer, so they are left out."


def _from_grid(grid: Grid, name: str, required: Collection[str]) -> Table:
    if not len(grid.cells):
        raise InputError(f"{name} is empty.")
    parts = split_header(grid, required)
    written, body, footer = parts.headings, parts.body, parts.footer
    names = [column_name(heading) for heading in written]
    word = "line" if grid.delimiter else "row"
    stamps = [heading for heading in written if looks_like_time(heading)]
    if 0 < len(stamps) < FEWEST_TIMES_ACROSS or (stamps and required):
        raise InputError(f"{name} has the time {stamps[0]} where its headings should be. Add them.")
    columns = {}
    for index, column in enumerate(_distinct(names, name)):
        filled = np.flatnonzero(body.cells[:, index] != "")
        if column or (index == 0 and len(filled)):
            columns[column] = body.cells[:, index]
        elif len(filled):
            raise InputError(
                f"{name}, {word} {body.lines[filled[0]]}: '{body.cells[filled[0], index]}' is "
                f"under no column name. Name the column, or quote values that hold a comma."
            )
    notes = [_footer_note(name, word, line) for line in footer.lines[:1]]
    mark = decimal_mark(body.cells, grid.delimiter)
    headings = dict(zip(names, written, strict=True))
    units = dict(zip(names, parts.units, strict=False))
    return Table(name, "", columns, body.lines, word, mark, notes, headings, units, parts.margins)


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        frame = frame.reset_index(names=[level or "time" for level in frame.index.names])
    headings = list(map(cell_text, frame.columns.tolist()))
    checksum = FrameChecksum(list(map(column_name, headings)), len(frame))
    columns = list(zip(headings, columns_of(frame, checksum), strict=True))
    return _from_columns(columns, name, str(checksum))


def _from_columns(columns: list[tuple[str, Column]], name: str, checksum: str) -> Table:
    _distinct([column_name(heading) for heading, _ in columns], name)
    rows = columns[0][1].rows if columns else 0
    return table_of(name, dict(columns), range(1, rows + 1), "row", checksum)


def _distinct(names: list[str], file: str) -> list[str]:
    for column, count in Counter(names).items():
        if column and count > 1:
            raise InputError(f"{file} has {count} columns named '{column}'. Rename or remove one.")
    return names


def _with_fields(table: Table, required: Collection[str], optional: Collection[str]) -> Table:
    sources = {field_name(name): name for name in table.columns}
    columns = {field: table.columns[name] for field, name in sources.items()}
    others = [name for name in columns if name and name not in (*required, *optional)]
    for name in required:
        if name not in columns:
            raise InputError(
                f"{table.name} has no column '{name}'. It needs {', '.join(required)}, "
                f"and has {some(table.columns)}."
            )
    absent = [name for name in optional if name not in columns]
    notes = table.notes + [
        f"{table.name}: the column '{name}' is not used.{nearest(name, absent)}" for name in others
    ]
    codes = {field: table.codes[name] for field, name in sources.items() if name in table.codes}
    return replace(table, columns=columns, notes=notes, codes=codes)
