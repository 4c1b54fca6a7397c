"""A text file or a worksheet as a rectangle of text cells, and the table inside that rectangle."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from cosim import limits
from cosim.arrays import Array, Ints
from cosim.errors import InputError
from cosim.tables.times import looks_like_time

TEXT = np.dtypes.StringDType()
PADDING = " \t\n\u00a0\u202f\u200b"
_DELIMITERS = "\t;|,"  # on a tie the comma loses, for it may be a decimal mark
_HEAD_ROWS, _METADATA_ROWS = 200, 8
_FOOTER = re.compile(
    r"(grand )?(totals?|sum|mean|average|max(?:imum)?|min(?:imum)?)\b|[^\d\s].*[\s:]", re.IGNORECASE
)
_BETWEEN_WORDS = re.compile(r"[ -]+")
_UNIT = re.compile(r"[\[(]?([km]?(wh?|varh?)|[km]va?|%|-|deg|pu|hz)[\])]?", re.IGNORECASE)
_UNIT_OR_NAME = re.compile(
    r"[\[(]?(volts?|amps?|watts?|ka|rad|degrees|120 ?v|position|steps?|taps?|state|status)[\])]?",
    re.IGNORECASE,
)
"""These could be headings too, so they are units only in a row that starts as a row of units."""
_START_OF_UNITS = re.compile(r"(units?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    """Trimmed cells, without empty rows, empty columns or comments."""

    cells: Array
    lines: Ints
    delimiter: str = ""
    comments: tuple[str, ...] = ()

    def rows(self, which: slice | Array) -> "Grid":
        return Grid(self.cells[which], self.lines[which], self.delimiter)


@dataclass(frozen=True)
class Parts:
    """The table within a grid."""

    headings: list[str]
    units: list[str]
    """From a row under the headings; empty if there is none."""
    body: Grid
    footer: Grid
    margins: str
    """The comments, titles and footer, which may say who wrote the file."""
    heading_line: int


def text_grid(text: str, name: str) -> Grid:
    """Split delimited text, finding the delimiter from the text itself."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    delimiter = declared[1] if declared else find_delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        return gather(((reader.line_num, row) for row in reader), delimiter, name)
    except csv.Error as error:
        reason = f"this cannot be read as a row of a table ({error})"
        raise InputError(f"{name}, line {reader.line_num}: {reason}.") from None


def cell_text(cell: object) -> str:
    """A typed cell as its author saw it: bus 671 is not '671.0'."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def column_name(cell: object) -> str:
    return " ".join(cell_text(cell).split()).lower()


def field_name(name: str) -> str:
    """'error pct' and 'error-pct' both mean the column `error_pct`."""
    return _BETWEEN_WORDS.sub("_", name)


def split_header(grid: Grid, required: Collection[str]) -> Parts:
    top = _find_header(grid.cells, required)
    body = grid.rows(slice(top + 1, None))
    units = []
    # In a table of known fields, `source,kW` is a row like any other.
    is_row = bool(required) and len(body.cells) and not _START_OF_UNITS.fullmatch(body.cells[0, 0])
    if len(body.cells) and _is_units(body.cells[0]) and not is_row:
        units, body = body.cells[0].tolist(), body.rows(slice(1, None))
    repeats_header = (body.cells[:, 0] == grid.cells[top, 0]) & (
        body.cells[:, -1] == grid.cells[top, -1]
    )
    repeats_header[repeats_header] = (body.cells[repeats_header] == grid.cells[top]).all(axis=1)
    if repeats_header.any():
        body = body.rows(~repeats_header)
    end = len(body.cells)
    fields = [n for n, c in enumerate(grid.cells[top]) if field_name(column_name(c)) in required]
    while end and _is_footer(body.cells[end - 1], fields):
        end -= 1
    footer = body.rows(slice(end, None))
    around = (
        "\t".join(filter(None, row)) for row in (*grid.cells[:top], *footer.cells[:_HEAD_ROWS])
    )
    margins = "\n".join([*grid.comments, *around])
    return Parts(
        grid.cells[top].tolist(),
        units,
        body.rows(slice(end)),
        footer,
        margins,
        int(grid.lines[top]),
    )


def find_delimiter(text: str) -> str:
    lines = [line for line in islice(io.StringIO(text), _HEAD_ROWS) if line.strip(' "\n')]
    lines = [line for line in lines if not line.lstrip(' "').startswith("#")]

    def score(delimiter: str) -> int:
        try:
            return sum(len(row) > 1 for row in csv.reader(lines, delimiter=delimiter))
        except csv.Error:
            return 0

    best = max(_DELIMITERS, key=score)
    # One column of decimal commas: the rows hold commas, but the header holds none.
    if best == "," and score(",") < len(lines) and _is_one_column(lines):
        return ";"
    return best


def _is_one_column(lines: list[str]) -> bool:
    return "," not in lines[0] and all(re.fullmatch(r"-?[\d.]+(,\d+)?\s*", x) for x in lines[1:])


def gather(rows: Iterable[tuple[int, list[str]]], delimiter: str, name: str) -> Grid:
    lines: list[int] = []
    kept: list[Array] = []
    comments: list[str] = []
    commented: tuple[int, list[str]] = 0, []
    width = 0
    for line, row in rows:
        first = next((cell for cell in row if cell.strip(PADDING)), "").strip(PADDING)
        if is_comment(first):
            comments.append(" ".join(row))
            commented = line, row
        elif first:
            # numpy writes its headings as a comment.
            if not kept and len(commented[1]) == len(row) and any(map(looks_like_time, row[:2])):
                lines.append(commented[0])
                kept.append(np.array([cell.lstrip("# ") for cell in commented[1]], dtype=TEXT))
            width = max(width, len(row))
            limits.TABLE_CELLS.check(width * (len(kept) + 1), name)
            lines.append(line)
            kept.append(np.array(row, dtype=TEXT))
    cells = np.full((len(kept), width), "", dtype=TEXT)
    for index, cells_of_row in enumerate(kept):
        cells[index, : len(cells_of_row)] = cells_of_row
    cells = np.strings.strip(cells, PADDING)
    filled = (cells != "").any(axis=0)
    return Grid(cells[:, filled], np.array(lines, dtype=int), delimiter, tuple(comments))


def is_comment(cell: str) -> bool:
    """A spreadsheet's #REF! is a value gone wrong."""
    return cell.startswith(("#", "//")) and not re.fullmatch(r"#[A-Z/0]+[!?]?", cell)


def _find_header(cells: Array, required: Collection[str]) -> int:
    head = cells[:_HEAD_ROWS]
    if required:
        found = [len({field_name(column_name(c)) for c in row} & set(required)) for row in head]
        return int(np.argmax(found))
    widths = (head != "").sum(axis=1)
    usual = Counter(widths[::-1].tolist()).most_common(1)[0][0]
    # An index column may have no name, so a header can be one cell short.
    wide = (widths >= usual) | ((widths == usual - 1) & (head[:, 0] == ""))
    top = int(np.argmax(wide))
    while top + 2 < len(head) and wide[top + 1] and _is_names(head[top + 1]):
        top += 1
    return _under_metadata(head, wide, top)


def _under_metadata(head: Array, is_wide: Array, top: int) -> int:
    """A block of metadata may look like a table itself. The true one has more rows with a time."""
    is_dated = [any(map(looks_like_time, row[:12].tolist())) for row in head]

    def dated_rows_under(header: int) -> int:
        first = header + 1 + (header + 1 < len(head) and _is_units(head[header + 1]))
        return [*is_dated[first:], False].index(False)

    later = [
        row
        for row in range(top + 1, len(head))
        if is_wide[row] and not is_dated[row] and _is_names(head[row][head[row] != ""][:2])
    ]
    is_steady = dated_rows_under(top) > _METADATA_ROWS
    return top if is_steady else max([top, *later], key=dated_rows_under)


def _is_names(row: Array) -> bool:
    filled = [cell for cell in row if cell]
    return not _is_units(row) and all(re.match(r"[^\W\d]", cell) for cell in filled)


def _is_units(row: Array) -> bool:
    filled = [cell for cell in row[1:] if cell]
    if _START_OF_UNITS.fullmatch(row[0]):
        filled = ["-" if _UNIT_OR_NAME.fullmatch(cell) else cell for cell in filled]
    has_number = re.search(r"\d", row[0]) or any(re.match(r"[-+]?[.,]?\d", c) for c in filled)
    known = [bool(_UNIT.fullmatch(cell)) or cell in ("A", "V", "VA") for cell in filled]
    others = (cell for cell, is_known in zip(filled, known, strict=True) if not is_known)
    return any(known) and not has_number and all(re.search("[°/]", cell) for cell in others)


def _is_footer(row: Array, fields: list[int]) -> bool:
    """`fields` are the places of the required columns."""
    filled = [cell for cell in row if cell]
    match = _FOOTER.match(filled[0])
    if match is None:
        return False
    is_summary = match[2] is not None and match.end() == len(filled[0].rstrip(":"))
    if is_summary and fields and all(row[fields]) and any(c[0].isalpha() for c in filled[1:]):
        return False  # such as a reading of the snapshot 'max'
    is_prose = len(filled) == 1 or (len(filled) == 2 and not re.fullmatch(r"-?[\d.,]*", filled[1]))
    return is_summary or (is_prose and (len(filled) == 1 or len(row) > 3))
