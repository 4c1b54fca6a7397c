"""Tables written part by part: Parquet, or CSV in which a spreadsheet finds no formula."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cosim.arrays import Floats, Ints
from cosim.tables.columns import factorize

PARQUET = ".parquet"

_CELLS_AT_ONCE, _FEWEST_ROWS_AT_ONCE = 500_000, 1000
_TEXT = pa.large_string()
_STEPS = {"date": "D", "seconds": "s", "milliseconds": "ms", "microseconds": "us"}
_TIMESPECS = (*_STEPS, "nanoseconds")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_GUARDED = re.compile(r"^'('*[=+\-@\t\r])")


def guard(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run."""
    return "'" + cell if _FORMULA.match(cell) else cell


def unguard(cell: str) -> str:
    return _GUARDED.sub(r"\1", cell) if cell.startswith("'") else cell


def column_types(frame: pd.DataFrame) -> dict[str, str]:
    """What a reader needs to know to give the frame back: bus `007` must stay text."""
    kinds = {"b": "bool", "i": "int64", "u": "int64", "f": "float64", "M": "time"}
    return {name: kinds.get(dtype.kind, "text") for name, dtype in frame.dtypes.items()}


def timespec_of(times: pd.Index) -> str:
    """The coarsest way of writing these times that loses nothing."""
    if not isinstance(times, pd.DatetimeIndex):
        return _TIMESPECS[0]
    clock = times.dropna().tz_localize(None).to_numpy()
    exact = (name for name, step in _STEPS.items() if (clock.astype(f"M8[{step}]") == clock).all())
    found = next(exact, "nanoseconds")
    return "seconds" if found == "date" and times.tz else found


def write_table(frame: pd.DataFrame, path: Path) -> None:
    dated = (name for name, kind in column_types(frame).items() if kind == "time")
    with TableWriter(path, {name: timespec_of(pd.Index(frame[name])) for name in dated}) as writer:
        writer.write(frame)


class TableWriter(ExitStack):
    """The path's suffix gives the format, and the first part the columns. Both read back exactly.

    `timespecs` keep a column's times in one form, though a part may hold only midnights.
    """

    def __init__(self, path: Path, timespecs: dict[str, str]) -> None:
        super().__init__()
        self._path, self._timespecs = path, timespecs
        self._file = self.enter_context(path.open("wb"))
        self._parquet: pq.ParquetWriter | None = None
        self.types: dict[str, str] = {}
        self.rows = 0

    def write(self, frame: pd.DataFrame) -> None:
        is_first, self.types = not self.types, self.types or column_types(frame)
        self.rows += len(frame)
        if self._path.suffix == PARQUET:
            self._write_parquet(frame)
            return
        if is_first:
            self._file.write((",".join(map(_csv_text, self.types)) + "\n").encode())
        for part in _slices(frame):
            self._write_csv(part)

    def _write_parquet(self, frame: pd.DataFrame) -> None:
        for part in _slices(frame) if len(frame) else [frame]:
            table = pa.table({name: _typed(part[name], kind) for name, kind in self.types.items()})
            if self._parquet is None:
                repeated = [name for name, kind in self.types.items() if kind != "float64"]
                writer = pq.ParquetWriter(self._file, table.schema, use_dictionary=repeated)
                self._parquet = self.enter_context(writer)
            self._parquet.write_table(table)

    def _write_csv(self, frame: pd.DataFrame) -> None:
        """Arrow's own writer would quote all text, and write 2.0 as if it were a whole number."""
        cells = [
            _csv_cells(frame[name], kind, self._timespecs.get(name, "seconds"))
            for name, kind in self.types.items()
        ]
        if len(cells) == 1:  # an empty line is no row
            cells[0] = pc.if_else(pc.equal(cells[0], _text("")), _text('""'), cells[0])
        cells[-1] = pc.binary_join_element_wise(cells[-1], _text(""), _text("\n"))
        lines = pc.binary_join_element_wise(*cells, _text(","))
        _, offsets, content = lines.buffers()
        self._file.write(content[: int(np.frombuffer(offsets, np.int64)[len(lines)])])


def _slices(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    size = max(_CELLS_AT_ONCE // max(frame.shape[1], 1), _FEWEST_ROWS_AT_ONCE)
    return (frame.iloc[first : first + size] for first in range(0, len(frame), size))


def _coded(values: pd.Series) -> tuple[Ints, Any]:
    """A missing cell has the code after those of the distinct ones."""
    codes, distinct = factorize(values.to_numpy() if values.dtype == object else values)
    return np.where(codes < 0, len(distinct), codes), distinct


def _typed(values: pd.Series, kind: str) -> pa.Array:
    if kind == "text":
        codes, distinct = _coded(values)
        return pa.array([*map(str, distinct.tolist()), ""], pa.string()).take(codes)
    return pa.array(values) if kind == "time" else pa.array(values).cast(kind)


def _csv_cells(values: pd.Series, kind: str, timespec: str) -> pa.Array:
    if kind == "float64":
        return _csv_numbers(values.to_numpy(float, na_value=np.nan))
    if kind == "int64":
        return pa.array(values).cast(_TEXT).fill_null("")
    codes, distinct = _coded(values)
    if kind == "time":
        spec = max(timespec, timespec_of(distinct), key=_TIMESPECS.index)
        texts = [str(t.date()) if spec == "date" else t.isoformat(" ", spec) for t in distinct]
    else:
        texts = [_csv_text(str(cell)) for cell in distinct.tolist()]
    return pa.array([*texts, ""], _TEXT).take(codes)


def _csv_numbers(numbers: Floats) -> pa.Array:
    """With the fewest digits that give each back."""
    cells = pa.array(numbers, from_pandas=True).cast(_TEXT).fill_null("")
    is_whole = np.isfinite(numbers) & (numbers == np.floor(numbers))
    if not is_whole.any():
        return cells
    lacks_point = pc.and_not(pa.array(is_whole), pc.match_substring(cells, "e"))
    points = pc.if_else(lacks_point, _text(".0"), _text(""))
    return pc.binary_join_element_wise(cells, points, _text(""))


def _csv_text(cell: str) -> str:
    cell = guard(cell)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _text(text: str) -> pa.Scalar:
    return pa.scalar(text, _TEXT)
