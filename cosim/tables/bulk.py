"""Files of millions of rows, read by Arrow with no Python for each row."""

import csv
import unicodedata
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from cosim import limits
from cosim.errors import InputError
from cosim.tables.columns import Column, columns_of
from cosim.tables.grid import (
    PADDING,
    TEXT,
    Grid,
    column_name,
    field_name,
    find_delimiter,
    is_comment,
    split_header,
)
from cosim.tables.numbers import MISSING, decimal_mark, shows_decimal_point

_HEAD_BYTES, _BLOCK_BYTES = 1 << 16, 1 << 22
_MANY_ROWS = 200_000
_LABELS = pa.dictionary(pa.int32(), pa.string())
_GAPS = sorted({spelt for gap in MISSING for spelt in (gap, gap.upper(), gap.title())})
_NOT_PLAIN = frozenset('"\n\r\ufeff\x1a\x00')


class Numeric(str):
    """The name of a field that is never wanted as text, so that its cells need not be kept."""


def parquet_frame(source: Path | bytes, name: str) -> pd.DataFrame:
    """With its text as categories."""
    opened = source if isinstance(source, Path) else pa.BufferReader(source)
    try:
        layout = pq.read_metadata(opened)
        limits.TABLE_CELLS.check(layout.num_rows * layout.num_columns, name)
        fields = layout.schema.to_arrow_schema()
        text = [each.name for each in fields if each.type in (pa.string(), pa.large_string())]
        with pq.ParquetFile(opened, read_dictionary=text, pre_buffer=False) as file:
            return _to_frame(file.read(use_threads=False))
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}).") from None


def plain_csv(path: Path, required: Collection[str]) -> dict[str, Column] | None:
    """The columns by heading, if the file is UTF-8 and holds nothing but headings and full rows.

    Any other file, and one with a fault to name, is for `text_grid`.
    """
    numeric = {field for field in required if isinstance(field, Numeric)}
    if not numeric:
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).rpartition(b"\n")[0]
    try:
        text = head.decode("utf-8-sig").replace("\r\n", "\n")
        delimiter = find_delimiter(text)
        top, *rows = csv.reader(text.split("\n"), delimiter=delimiter)
        fields = [field_name(column_name(heading)) for heading in top]
        if not (all(fields) and len(set(fields)) == len(fields) and set(required) <= set(fields)):
            return None
        if delimiter != "," and not shows_decimal_point(cell for row in rows for cell in row):
            return None
        types = {
            heading: pa.float64() if field in numeric else _LABELS
            for heading, field in zip(top, fields, strict=True)
        }
        frame = _read_csv(path, delimiter, types)
    except (ValueError, csv.Error, pa.ArrowException):
        return None
    limits.TABLE_CELLS.check(len(top) * (len(frame) + 1), str(path))
    columns = dict(zip((each.strip(PADDING) for each in top), columns_of(frame), strict=True))
    return columns if len(frame) and _is_plain(columns, required) else None


def _read_csv(path: Path, delimiter: str, types: dict[str, pa.DataType]) -> pd.DataFrame:
    with pa.OSFile(str(path)) as file:
        frame = _to_frame(
            arrow_csv.read_csv(
                file,
                arrow_csv.ReadOptions(
                    use_threads=False,
                    block_size=_BLOCK_BYTES,
                    column_names=list(types),
                    skip_rows=1,
                ),
                arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=types, null_values=_GAPS),
            )
        )
    labels = [frame[name] for name, kind in types.items() if kind == _LABELS]
    if any(_NOT_PLAIN.intersection("".join(each.cat.categories)) for each in labels):
        raise ValueError("a cell runs over lines, or is oddly quoted")
    is_filled = np.zeros(len(frame), dtype=bool)
    for name, kind in types.items():
        is_filled |= (frame[name] != "" if kind == _LABELS else frame[name].notna()).to_numpy()
    return frame.iloc[: len(frame) - np.argmax(is_filled[::-1])]


def _to_frame(table: pa.Table) -> pd.DataFrame:
    """In numpy's memory. Arrow keeps what it has freed until it is told to give it back."""
    frame = table.to_pandas(use_threads=False, split_blocks=True, self_destruct=True)
    pa.default_memory_pool().release_unused()
    if len(frame) > _MANY_ROWS:
        for column in range(frame.shape[1]):
            frame.isetitem(column, frame.iloc[:, column].copy())
            pa.default_memory_pool().release_unused()
    return frame


def _is_plain(columns: dict[str, Column], required: Collection[str]) -> bool:
    """Whether `text_grid` and `split_header` would leave every row and cell as it is."""
    headings, first = list(columns), next(iter(columns.values())).cells
    if first.dtype != TEXT or any(not cell or is_comment(cell) for cell in [*headings, *first]):
        return False
    ends = []
    for heading, (cells, codes) in columns.items():
        if codes is None:
            ends.append([heading, *("" if np.isnan(x) else str(x) for x in cells[[0, -1]])])
            if np.isinf(cells).any():
                return False
            continue
        ends.append([heading, *cells[codes[[0, -1]]]])
        if not (
            unicodedata.is_normalized("NFC", "\n".join([heading, *cells.tolist()]))
            and (np.strings.strip(cells, PADDING) == cells).all()
            and decimal_mark(cells[:, None], ",") == "."
        ):
            return False
    grid = Grid(np.array(ends, dtype=TEXT).T, np.arange(3))
    return len(split_header(grid, required).body.cells) == 2
