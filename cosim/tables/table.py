"""A user's table, whatever file it came from."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import SupportsIndex

import numpy as np

from cosim.arrays import Array, Floats, Ints
from cosim.errors import InputError
from cosim.tables.columns import (
    Column,
    narrowed,
    text_column,
)
from cosim.tables.grid import (
    TEXT,
    cell_text,
    column_name,
)
from cosim.tables.numbers import are_floats, is_status, looks_like_number, parse_number
from cosim.tables.times import TimeError, Times, parse_times
from cosim.tables.writing import unguard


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
        texts = [(unguard(cell) if "'" in cell else cell).lower() for cell in cells.tolist()]
        if len(set(texts)) == len(texts):
            return codes, texts
        known: dict[str, int] = {}
        merged = [known.setdefault(text, len(known)) for text in texts]
        return narrowed(np.array(merged), len(known))[codes], list(known)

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
        if cells.dtype != TEXT or (self.decimal == "." and are_floats(cells)):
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
