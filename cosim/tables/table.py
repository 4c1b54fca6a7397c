"""The one reader of users' tables: CSV, TSV, workbooks, Parquet and DataFrames."""

import hashlib
import io
import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import SupportsIndex

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from cosim import limits
from cosim.arrays import Array, Floats, Ints
from cosim.errors import InputError, nearest, some
from cosim.options.types import TableSource
from cosim.tables.grid import (
    TEXT,
    Grid,
    cell_text,
    column_name,
    field_name,
    split_header,
    text_grid,
)
from cosim.tables.numbers import decimal_mark, parse_number
from cosim.tables.text import decode, read_bytes
from cosim.tables.times import TimeError, Times, looks_like_time, parse_times
from cosim.tables.workbooks import has_percent_cells, sheet_grids
from cosim.tables.writing import unguard


@dataclass(frozen=True)
class Table:
    """Columns under lower-case names. Every complaint names the file and the line."""

    name: str
    checksum: str
    columns: dict[str, Array]
    lines: Ints
    line_word: str = "line"
    decimal: str | None = "."
    notes: list[str] = field(default_factory=list)
    headings: dict[str, str] = field(default_factory=dict)
    """Each column's name as it was written."""
    units: dict[str, str] = field(default_factory=dict)
    """From a row of units under the headings."""
    margins: str = ""
    """The comments, titles and footer."""
    has_percent_cells: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: SupportsIndex) -> str:
        return f"{self.name}, {self.line_word} {self.lines[row]}"

    def error(self, row: SupportsIndex, reason: str) -> InputError:
        visible = "".join(c if c.isprintable() else repr(c)[1:-1] for c in reason)
        return InputError(f"{self.place(row)}: {visible}")

    def text(self, column: str) -> list[str]:
        """Lower-case cells; all empty when the column is absent."""
        if column not in self.columns:
            return [""] * len(self)
        return [unguard(cell).lower() for cell in self._cells(column).tolist()]

    def numbers(self, column: str) -> Floats:
        """Finite values, with NaN for an empty cell or an absent column."""
        cells = self.columns.get(column)
        if cells is None:
            return np.full(len(self), np.nan)
        if cells.dtype != TEXT:
            values = cells.astype(float)
        elif self.decimal != ".":
            values = self._parse_each(column)
        else:
            try:
                values = cells.astype(float)
            except ValueError:
                values = self._parse_each(column)
        if self.has_percent_cells and column.endswith("_pct") and (values < 1).any():
            reason = f"{column} may be formatted as a percentage, which stores 1 % as 0.01."
            raise self.error(np.argmax(values < 1), f"{reason} Use plain numbers on every sheet.")
        for row in np.flatnonzero(np.isinf(values)):
            raise self.error(row, f"{column} '{cells[row]}' is not a finite number.")
        return values

    def times(self, column: str) -> Times:
        cells = self._cells(column)
        try:
            return parse_times(cells)
        except TimeError as error:
            raise self.error(error.row, f"'{cells[error.row]}' {error}.") from None

    def holds_numbers(self, column: str) -> bool:
        """False for a column of remarks, or an empty one: no cell begins like a number."""
        cells = self.columns[column]
        if cells.dtype != TEXT:
            return not np.isnan(cells).all()
        filled = cells[cells != ""]
        return any(re.match(r"[-+−(]?[.,]?\d|nan$", cell) for cell in filled)

    def _cells(self, column: str) -> Array:
        cells = self.columns[column]
        return cells if cells.dtype == TEXT else _as_text(pd.Series(cells))

    def _parse_each(self, column: str) -> Floats:
        values = np.empty(len(self))
        suffix = "%" if column.endswith("_pct") else ""
        for row, cell in enumerate(self.columns[column].tolist()):
            try:
                values[row] = parse_number(cell.removesuffix(suffix), self.decimal)
            except ValueError as error:
                raise self.error(row, f"{column} '{cell}' {error}.") from None
        return values


def read_table(
    source: TableSource,
    role: str,
    required: Collection[str] = (),
    optional: Collection[str] = (),
) -> Table:
    """Read a table. `role` names it in messages when it is a DataFrame.

    With `required`, the columns are known fields. Without, they are the user's own names.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        table = _from_frame(pd.DataFrame(source), f"the {role} DataFrame")
    elif isinstance(source, str | os.PathLike):
        table = _from_file(Path(source), required)
    else:
        raise InputError(
            f"The {role} must be a path or a DataFrame, not a {type(source).__name__}."
        )
    if not len(table):
        raise InputError(f"{table.name} has no rows of data.")
    return _with_fields(table, required, optional) if required else table


def _from_file(path: Path, required: Collection[str]) -> Table:
    data, name = read_bytes(path), str(path)
    checksum = hashlib.sha256(data).hexdigest()
    if data.startswith(b"PAR1"):
        try:
            layout = pq.read_metadata(io.BytesIO(data))
            limits.TABLE_CELLS.check(layout.num_rows * layout.num_columns, name)
            return _from_frame(pd.read_parquet(io.BytesIO(data)), name, checksum)
        except (OSError, ValueError) as error:
            raise InputError(f"{name} is a damaged Parquet file ({error}).") from None
    if not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_grid(text_grid(decode(data), name), name, checksum, required)
    sheets = sheet_grids(data, name)
    tables = {
        title: grid
        for title, grid in sheets.items()
        if min(grid.cells.shape) > 1
        and set(required)
        <= {field_name(column_name(h)) for h in split_header(grid, required).headings}
    } or sheets
    if len(tables) != 1:
        raise InputError(f"{name} must hold the table on one sheet; it has [{some(tables)}].")
    [grid] = tables.values()
    table = _from_grid(grid, name, checksum, required)
    return replace(table, has_percent_cells=has_percent_cells(data))


def _from_grid(grid: Grid, name: str, checksum: str, required: Collection[str]) -> Table:
    if not len(grid.cells):
        raise InputError(f"{name} is empty.")
    parts = split_header(grid, required)
    written, body, footer = parts.headings, parts.body, parts.footer
    names = [column_name(heading) for heading in written]
    word = "line" if grid.delimiter else "row"
    if stamps := [heading for heading in written if looks_like_time(heading)]:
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
    notes = [f"{name}: read as a footer from {word} {line} on." for line in footer.lines[:1]]
    mark = decimal_mark(body.cells, grid.delimiter)
    headings = dict(zip(names, written, strict=True))
    units = dict(zip(names, parts.units, strict=False))
    return Table(
        name, checksum, columns, body.lines, word, mark, notes, headings, units, parts.margins
    )


def _from_frame(frame: pd.DataFrame, name: str, checksum: str = "") -> Table:
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        frame = frame.reset_index(names=[level or "time" for level in frame.index.names])
    names = _distinct([column_name(column) for column in frame.columns], name)
    columns = {
        column: values.to_numpy(dtype=float, na_value=np.nan)
        if pd.api.types.is_numeric_dtype(values)
        else _as_text(values)
        for column, (_, values) in zip(names, frame.items(), strict=True)
    }
    if not checksum:
        rows = pd.util.hash_pandas_object(frame, index=False).to_numpy()
        checksum = hashlib.sha256(repr(names).encode() + rows.tobytes()).hexdigest()
    headings = dict(zip(names, map(cell_text, frame.columns), strict=True))
    return Table(name, checksum, columns, np.arange(1, len(frame) + 1), "row", headings=headings)


def _as_text(values: pd.Series) -> Array:
    cells = values.astype(object).where(values.notna(), "")
    return np.array([cell_text(cell).strip() for cell in cells], dtype=TEXT)


def _distinct(names: list[str], file: str) -> list[str]:
    for column, count in Counter(names).items():
        if column and count > 1:
            raise InputError(f"{file} has {count} columns named '{column}'. Rename or remove one.")
    return names


def _with_fields(table: Table, required: Collection[str], optional: Collection[str]) -> Table:
    columns = {field_name(name): cells for name, cells in table.columns.items()}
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
    return replace(table, columns=columns, notes=notes)
