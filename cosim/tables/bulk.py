"""CSV files of millions of rows, read by Arrow with no Python for each row."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from cosim.arrays import Array, Bools, Ints
from cosim.errors import InputError
from cosim.tables.arrow import as_columns
from cosim.tables.columns import Column, narrowed, text_column
from cosim.tables.grid import (
    PADDING,
    TEXT,
    Parts,
    column_name,
    field_name,
    is_comment,
    split_header,
    text_grid,
)
from cosim.tables.numbers import MISSING, decimal_mark, looks_like_number, shows_decimal_point
from cosim.tables.text import decode
from cosim.tables.times import looks_like_time
from cosim.tables.watching import Advance

_HEAD_LINES, _TAIL_BYTES, _BLOCK_BYTES = 240, 1 << 14, 1 << 22
_LABELS = pa.dictionary(pa.int32(), pa.string())
_GAPS = sorted({spelt for gap in MISSING for spelt in (gap, gap.upper(), gap.title())})
_NOT_PLAIN = r'["\n\r\x{feff}\x1a\x00]'


class Numeric(str):
    """The name of a field that is never wanted as text, so that its cells need not be kept."""


class Plain(NamedTuple):
    columns: dict[str, Column]
    """By heading."""
    lines: Ints | range
    units: list[str]
    margins: str
    decimal: str
    footer_line: int | None


def plain_csv(
    path: Path,
    required: Collection[str],
    optional: Collection[str] = (),
    advance: Advance = lambda count: None,
) -> Plain | None:
    """The table, if all the lines between its headings and its footer are full rows in UTF-8.

    Any other file, and one with a fault to name, is for `text_grid`. That reads the two ends of
    this one too, so titles and footers are the same either way.
    """
    with path.open("rb") as file, suppress(ValueError, InputError, csv.Error, pa.ArrowException):
        if body := _find_body(file, required, optional):
            try:
                columns = _read_body(_Part(file, body, advance), body, body.floats)
            except pa.ArrowInvalid:
                if not body.floats:
                    raise
                columns = _read_body(_Part(file, body, advance), body, ())  # words among numbers
            return _as_plain(body, columns)
    return None


@dataclass(frozen=True)
class _Body:
    start: int
    end: int
    parts: Parts
    headings: list[str]
    """Of every column, also of those that are empty."""
    floats: list[int]
    decimal: str
    lines_before_footer: int


def _find_body(
    file: BinaryIO, required: Collection[str], optional: Collection[str]
) -> _Body | None:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    head = [line for _ in range(_HEAD_LINES) if (line := file.readline(_BLOCK_BYTES))]
    tail_start = size - max(_TAIL_BYTES, 20 * max(map(len, head), default=0))
    if tail_start > file.tell():
        file.seek(tail_start)
        file.readline(_BLOCK_BYTES)
    lines = head + file.readlines()
    sample = b"".join(lines)
    text = decode(sample)
    if re.search(rb"\0|\r(?!\n)", sample) or text.count("\n") != sample.count(b"\n"):
        return None
    parts = split_header(text_grid(text, ""), required) if text.strip() else None
    if parts is None or not len(parts.body.lines) or parts.body.lines[0] > len(head):
        return None
    rows, delimiter = parts.body, parts.body.delimiter
    heading_line = text.split("\n")[parts.heading_line - 1]
    [written] = csv.reader([heading_line], delimiter=delimiter, skipinitialspace=True)
    headings = [heading.strip(PADDING) for heading in written]
    named = list(filter(None, headings))
    mark = decimal_mark(rows.cells, delimiter)
    if mark is None or named != list(filter(None, parts.headings)) or not named:
        return None
    if len(set(map(field_name, map(column_name, named)))) < len(named):
        return None
    if looks_like_number(named[0]) or any(map(looks_like_time, named)):
        return None
    if mark == "." and delimiter != "," and not shows_decimal_point(rows.cells.ravel().tolist()):
        return None
    cells_under = dict(zip(parts.headings, rows.cells.T, strict=True))
    floats = [
        index
        for index, heading in enumerate(headings)
        if heading and _is_float(heading, cells_under[heading], mark, [*required, *optional])
    ]
    start = sum(map(len, lines[: rows.lines[0] - 1]))
    end = size - sum(map(len, lines[rows.lines[-1] :]))
    blank = int(parts.footer.lines[0] - rows.lines[-1]) if len(parts.footer.lines) else 0
    if rows.lines[-1] <= len(head) < len(lines):
        return None  # the footer may be longer than the tail
    return _Body(start, end, parts, headings, floats, mark, blank)


def _is_float(heading: str, cells: Array, mark: str, fields: Collection[str]) -> bool:
    """Whole numbers may be names, such as 007, so they are kept as text."""
    if fields:
        name = field_name(column_name(heading))
        return any(isinstance(field, Numeric) and field == name for field in fields)
    marked = cells[np.strings.find(cells, mark) >= 0].tolist()
    return bool(marked) and all(c.count(mark) == 1 and looks_like_number(c) for c in marked[:20])


class _Part(io.RawIOBase):
    """The rows of a file, as a file."""

    def __init__(self, file: BinaryIO, body: _Body, advance: Advance) -> None:
        self._file, self._end, self._advance = file, body.end, advance
        self._position = body.start

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        self._file.seek(self._position)
        left = self._end - self._position
        data = self._file.read(left if size < 0 else min(size, left))
        self._position += len(data)
        self._advance(len(data))
        return data


def _read_body(part: _Part, body: _Body, floats: Collection[int]) -> list[Column]:
    types = {str(index): _LABELS for index in range(len(body.headings))}
    types |= {str(index): pa.float64() for index in floats}
    table = arrow_csv.read_csv(
        part,
        arrow_csv.ReadOptions(block_size=_BLOCK_BYTES, column_names=list(types)),
        arrow_csv.ParseOptions(delimiter=body.parts.body.delimiter, ignore_empty_lines=False),
        arrow_csv.ConvertOptions(column_types=types, null_values=_GAPS, decimal_point=body.decimal),
    )
    chunked = table.columns
    del table
    for chunk in (chunk for each in chunked if each.type == _LABELS for chunk in each.chunks):
        if pc.any(pc.match_substring_regex(chunk.dictionary, _NOT_PLAIN)).as_py():
            raise ValueError("a cell runs over lines, or is oddly quoted")
    return as_columns(chunked)


def _as_plain(body: _Body, columns: list[Column]) -> Plain | None:
    """Trimmed, and without empty and repeated lines, as `text_grid` would leave it."""
    if any(codes is None and np.isinf(cells).any() for cells, codes in columns):
        return None
    columns = [each if each.codes is None else _trimmed(each) for each in columns]
    texts = [each.cells[:, None] for each in columns if each.codes is not None]
    if body.decimal == "." and any(decimal_mark(cells, ",") != "." for cells in texts):
        return None
    first, count = int(body.parts.body.lines[0]), columns[0].rows
    lines: Ints | range = range(first, first + count)
    if (is_spare := _spare_rows(body.headings, columns)) is not None:
        kept = np.flatnonzero(~is_spare)
        columns, lines = [each.take(kept) for each in columns], first + kept
    named: dict[str, Column] = {}
    for index, (heading, column) in enumerate(zip(body.headings, columns, strict=True)):
        is_filled = bool(heading) or (column.cells != "").any()
        if is_filled and index and not heading:
            return None
        named |= {heading: column} if is_filled else {}
    units = dict(zip(body.parts.headings, body.parts.units, strict=False))
    footer_line = first + count - 1 + body.lines_before_footer if body.lines_before_footer else None
    stated = [units.get(heading, "") for heading in named] if units else []
    return Plain(named, lines, stated, body.parts.margins, body.decimal, footer_line)


def _trimmed(column: Column) -> Column:
    texts = [unicodedata.normalize("NFC", cell).strip(PADDING) for cell in column.cells.tolist()]
    if len(set(texts)) == len(texts):
        return Column(np.array(texts, dtype=TEXT), column.codes)
    merged = text_column(np.array(texts, dtype=object))
    assert merged.codes is not None
    return Column(merged.cells, narrowed(merged.codes, len(merged.cells))[column.codes])


def _spare_rows(headings: list[str], columns: list[Column]) -> Bools | None:
    """Comments, empty rows and the headings again."""
    cells, codes = columns[0]
    if codes is None:
        if not np.isnan(cells).any():
            return None
        is_remark = np.zeros(len(cells), dtype=bool)
    else:
        remarks = np.array(list(map(is_comment, cells.tolist())))
        if not (remarks.any() or "" in cells or headings[0] in cells):
            return None
        is_remark = remarks[codes]
    is_empty, is_heading = np.ones((2, len(is_remark)), dtype=bool)
    for heading, each in zip(headings, columns, strict=True):
        is_empty &= np.isnan(each.cells) if each.codes is None else each.by_row(each.cells == "")
        is_heading &= each.codes is not None and each.by_row(each.cells == heading)
    is_spare: Bools = is_remark | is_empty | is_heading
    return is_spare
