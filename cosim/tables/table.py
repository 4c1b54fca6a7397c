"""The one reader of users' tables: CSV, TSV, workbooks, Parquet and DataFrames."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import SupportsIndex, TypeAlias

import numpy as np
import pandas as pd

from cosim import limits
from cosim.arrays import Array, Floats, Ints
from cosim.errors import InputError, nearest, some
from cosim.options.types import TableSource
from cosim.tables.arrow import Advance, parquet_columns
from cosim.tables.bulk import Numeric, plain_csv
from cosim.tables.columns import (
    Column,
    FrameChecksum,
    columns_of,
    narrowed,
    text_column,
)
from cosim.tables.grid import (
    TEXT,
    Grid,
    cell_text,
    column_name,
    field_name,
    split_header,
    text_grid,
)
from cosim.tables.numbers import decimal_mark, is_status, looks_like_number, parse_number
from cosim.tables.text import decode, is_ordinary, read_bytes, unpacked
from cosim.tables.times import TimeError, Times, looks_like_time, parse_times
from cosim.tables.workbooks import has_percent_cells, sheet_grids
from cosim.tables.writing import unguard

BULK_BYTES = 1_000_000
FEWEST_TIMES_ACROSS = 24
"""A table with so many times among its headings has a row for each series."""

_PARQUET = b"PAR1"


@dataclass(frozen=True)
class Table:
    """Columns under lower-case names. Every complaint names the file and the line."""

    name: str
    checksum: str
    columns: dict[str, Array]
    """Floats or text. A column that has `codes` holds only its distinct cells."""
    lines: Ints | range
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
    codes: dict[str, Ints] = field(default_factory=dict)
    """For each row, which of the column's cells it has."""

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: SupportsIndex) -> str:
        return f"{self.name}, {self.line_word} {self.lines[row]}"

    def error(self, row: SupportsIndex, reason: str) -> InputError:
        visible = "".join(c if c.isprintable() else repr(c)[1:-1] for c in reason)
        return InputError(f"{self.place(row)}: {visible}")

    def text(self, column: str) -> list[str]:
        """Lower-case cells; all empty when the column is absent."""
        codes, labels = self.labels(column)
        cells: list[str] = np.array(labels, dtype=object)[codes].tolist()
        return cells

    def labels(self, column: str) -> tuple[Ints, list[str]]:
        """`text` as a code for each row, and the distinct cells in the order of their rows."""
        if column not in self.columns:
            return np.zeros(len(self), np.int8), [""]
        cells, codes = self._coded(column)
        assert codes is not None
        known: dict[str, int] = {}
        merged = [known.setdefault(unguard(cell).lower(), len(known)) for cell in cells.tolist()]
        if len(known) < len(cells):
            codes = narrowed(np.array(merged), len(known))[codes]
        return codes, list(known)

    def first_cells(self, column: str, count: int = 5) -> list[str]:
        """`text` of the first rows alone."""
        cells, codes = self.columns[column], self.codes.get(column)
        first = cells[:count] if codes is None else cells[codes[:count]]
        return [cell_text(cell).lower() if cell == cell else "" for cell in first.tolist()]

    def take(self, rows: Ints) -> "Table":
        """These rows alone. The two tables share their notes."""
        taken = {
            name: Column(cells, self.codes.get(name)).take(rows)
            for name, cells in self.columns.items()
        }
        columns = {name: each.cells for name, each in taken.items()}
        codes = {name: each.codes for name, each in taken.items() if each.codes is not None}
        lines = self.lines.start + rows if isinstance(self.lines, range) else self.lines[rows]
        return replace(self, columns=columns, codes=codes, lines=lines)

    def content(self, column: str) -> object:
        """Equal for two short tables whose columns are written alike."""
        cells, codes = self.columns.get(column), self.codes.get(column)
        if cells is None or cells.dtype != TEXT:
            return None if cells is None else cells.tobytes()
        return cells.tolist(), None if codes is None else codes.tobytes()

    def numbers(self, column: str) -> Floats:
        """Finite values, with NaN for an empty cell or an absent column."""
        values = self.shared_numbers(column)
        return values.copy() if values is self.columns.get(column) else values

    def shared_numbers(self, column: str) -> Floats:
        """As `numbers`, but not to be changed or kept: they may be the user's own array."""
        if column not in self.columns:
            return np.full(len(self), np.nan)
        found = Column(self.columns[column], self.codes.get(column))
        cells = values = found.cells
        if cells.dtype == TEXT:
            values = self._parsed(column, found)
        if self.has_percent_cells and column.endswith("_pct") and (values < 1).any():
            reason = f"{column} may be formatted as a percentage, which stores 1 % as 0.01."
            row = found.first_row(int(np.argmax(values < 1)))
            raise self.error(row, f"{reason} Use plain numbers on every sheet.")
        for cell in np.flatnonzero(np.isinf(values)).tolist():
            reason = f"{column} '{cells[cell]}' is not a finite number."
            raise self.error(found.first_row(cell), reason)
        return found.by_row(values)

    def numbers_among_words(self, column: str) -> tuple[Floats, list[str]]:
        """As `shared_numbers`, but a status such as `Bad` is a gap. Returns those words too."""
        cells = self.columns[column]
        if cells.dtype != TEXT or (self.decimal == "." and _are_floats(cells)):
            return self.shared_numbers(column), []
        cells, codes = self._coded(column)
        assert codes is not None
        is_word = np.array(list(map(is_status, cells.tolist())), dtype=bool)
        plain = replace(self, columns={column: np.where(is_word, "", cells)}, codes={column: codes})
        return plain.shared_numbers(column), cells[is_word].tolist()

    def times(self, column: str) -> Times:
        codes, times = self.coded_times(column)
        return times.take(codes)

    def coded_times(self, column: str) -> tuple[Ints, Times]:
        """A code for each row, and the time of each distinct cell in the order of their rows."""
        found = self._coded(column)
        assert found.codes is not None
        try:
            return found.codes, parse_times(found.cells)
        except TimeError as error:
            reason = f"'{found.cells[error.row]}' {error}."
            raise self.error(found.first_row(error.row), reason) from None

    def holds_numbers(self, column: str) -> bool:
        """False for a column of remarks or of serials, and for an empty one."""
        cells = self.columns[column]
        if cells.dtype != TEXT:
            return not np.isnan(cells).all()
        return any(map(looks_like_number, cells[cells != ""]))

    def _coded(self, column: str) -> Column:
        cells = self.columns[column]
        if column in self.codes:
            return Column(cells, self.codes[column])
        return text_column(cells.astype(object) if cells.dtype == TEXT else cells)

    def _parsed(self, column: str, found: Column) -> Floats:
        if self.decimal == ".":
            with suppress(ValueError):
                return found.cells.astype(float)
        values = np.empty(len(found.cells))
        suffix = "%" if column.endswith("_pct") else ""
        for index, cell in enumerate(found.cells.tolist()):
            try:
                values[index] = parse_number(cell.removesuffix(suffix), self.decimal)
            except ValueError as error:
                raise self.error(found.first_row(index), f"{column} '{cell}' {error}.") from None
        return values


Convert: TypeAlias = Callable[[str | Grid, str], Table | None]
"""From a file's text or its cells, and its name: the table, if it is in a format of its own."""
Watch: TypeAlias = Callable[[str, int], AbstractContextManager[Advance]]
"""From a file's name and its size in bytes: what is told how far the reading has come."""


def unwatched(name: str, size: int) -> AbstractContextManager[Advance]:
    return nullcontext(lambda count: None)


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
        raise InputError(f"{name} must hold the table on one sheet; it has [{some(tables)}].")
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
    with watch(name, size) as advance, ThreadPoolExecutor(1) as beside:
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
    return f"{name}: read as a footer from {word} {line} on."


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


def table_of(
    name: str, columns: Mapping[str, Column], lines: Ints | range, word: str, checksum: str = ""
) -> Table:
    """From columns by their headings. `word` is what its messages call a line."""
    named = {column_name(heading): each for heading, each in columns.items()}
    return Table(
        name,
        checksum,
        {column: each.cells for column, each in named.items()},
        lines,
        word,
        headings={column_name(heading): heading for heading in columns},
        codes={column: codes for column, (_, codes) in named.items() if codes is not None},
    )


def _are_floats(cells: Array) -> bool:
    try:
        cells.astype(float)
    except ValueError:
        return False
    return True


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
