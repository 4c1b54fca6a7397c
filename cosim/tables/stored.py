"""The tables that cosim wrote, read back whole or part by part."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from cosim.errors import InputError
from cosim.tables.times import TIME_UNIT
from cosim.tables.writing import unguard

_SMALL_BYTES = 10_000_000
_ROWS_A_PART = 100_000
_LABELS = pa.dictionary(pa.int32(), pa.string())


class TableFile:
    """CSV with the `types` of its columns, or Parquet with its count of `rows`.

    A small one is read at once, so that it outlasts its file; a large one when first asked for.
    With neither, it is an hourly record, which can be larger than memory and is never kept.
    """

    def __init__(
        self, path: Path, types: dict[str, str] | None = None, rows: int | None = None
    ) -> None:
        self.types, self.rows, self.is_record = types, rows, types is None and rows is None
        self.frame: pd.DataFrame | None = None
        self.now_at(path)
        if not self.is_record and self._stamp[1] < _SMALL_BYTES:
            self.whole()

    def now_at(self, path: Path) -> None:
        with _reading(path):
            self.path, self._stamp = path.resolve(), _stamp(path)

    def unchanged_path(self) -> Path:
        if not self.path.exists() or _stamp(self.path) != self._stamp:
            raise InputError(
                f"{self.path} has been replaced or removed since this result was made."
            )
        return self.path

    def whole(self) -> pd.DataFrame:
        if self.is_record:
            return pd.read_parquet(self.unchanged_path())
        if self.frame is None:
            with _reading(self.unchanged_path()):
                self.frame = self._to_frame(self._read())
            pa.default_memory_pool().release_unused()
        return self.frame

    def parts(self, columns: Sequence[str] | None) -> Iterator[pd.DataFrame]:
        """At least one."""
        with _reading(self.unchanged_path()):
            if self.types is None:
                with self._parquet() as file:
                    batches = file.iter_batches(_ROWS_A_PART, columns=columns, use_threads=False)
                    empty = file.schema_arrow.empty_table()
                    yield from self._joined(batches, empty.select(columns or empty.column_names))
            else:
                options = _csv_options(self.types, columns, block_size=1 << 20)
                with pa.OSFile(str(self.path)) as file, arrow_csv.open_csv(file, **options) as read:
                    yield from self._joined(read, read.schema.empty_table())

    def _read(self) -> pa.Table:
        if self.types is None:
            with self._parquet() as file:
                return file.read(use_threads=False)
        with pa.OSFile(str(self.path)) as file:
            return arrow_csv.read_csv(file, **_csv_options(self.types, None, block_size=1 << 24))

    def _parquet(self) -> pq.ParquetFile:
        text = [each.name for each in pq.read_schema(self.path) if each.type == pa.string()]
        return pq.ParquetFile(self.path, read_dictionary=text, pre_buffer=False)

    def _joined(self, batches: Iterable[pa.RecordBatch], empty: pa.Table) -> Iterator[pd.DataFrame]:
        held: list[pa.RecordBatch] = []
        for batch in batches:
            if sum(map(len, held)) >= _ROWS_A_PART:
                yield self._to_frame(pa.Table.from_batches(held))
                held = []
            held.append(batch)
        yield self._to_frame(pa.Table.from_batches(held) if held else empty)

    def _to_frame(self, table: pa.Table) -> pd.DataFrame:
        columns = {name: self._to_column(name, table[name]) for name in table.column_names}
        return pd.DataFrame(columns, copy=False)

    def _to_column(self, name: str, cells: pa.ChunkedArray) -> Any:
        if pa.types.is_timestamp(cells.type):
            return cells.to_pandas().dt.as_unit(TIME_UNIT)
        if not pa.types.is_dictionary(cells.type):
            if cells.null_count and not pa.types.is_floating(cells.type):
                raise ValueError(f"a cell of {name} is empty")
            return np.require(cells.to_numpy(), requirements="W")
        coded = cells.unify_dictionaries().combine_chunks()
        labels, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
        if self.types and self.types[name] == "time":
            return pd.to_datetime(labels, format="ISO8601").as_unit(TIME_UNIT)[codes]
        return np.array(list(map(unguard, labels)) if self.types else labels, dtype=object)[codes]


class StoredTables(Mapping[str, pd.DataFrame]):
    """Tables by name, of which some may be in files. A bare path is an hourly record."""

    def __init__(self, sources: Mapping[str, pd.DataFrame | TableFile | Path]) -> None:
        self.sources = {n: TableFile(s) if isinstance(s, Path) else s for n, s in sources.items()}

    def __getitem__(self, name: str) -> pd.DataFrame:
        source = self.sources[name]
        return source.whole() if isinstance(source, TableFile) else source

    def __contains__(self, name: object) -> bool:
        return name in self.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)


def in_parts(
    tables: Mapping[str, pd.DataFrame], name: str, columns: Sequence[str] | None = None
) -> Generator[pd.DataFrame, None, None]:
    """A table's rows in order, never all at once from a large file. Other columns may be there."""
    source = tables.sources[name] if isinstance(tables, StoredTables) else None
    if isinstance(source, TableFile) and source.frame is None:
        yield from source.parts(columns)
    else:
        yield tables[name]


def _csv_options(
    types: dict[str, str], columns: Sequence[str] | None, block_size: int
) -> dict[str, Any]:
    kinds = {name: _LABELS if kind in ("text", "time") else kind for name, kind in types.items()}
    return {
        # The headings are a row to skip, since their guarded names are not the columns' own.
        "read_options": arrow_csv.ReadOptions(
            use_threads=False,
            block_size=block_size,
            column_names=list(types),
            skip_rows_after_names=1,
        ),
        "parse_options": arrow_csv.ParseOptions(newlines_in_values=True),
        "convert_options": arrow_csv.ConvertOptions(
            column_types=kinds, null_values=[""], include_columns=columns
        ),
    }


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_mtime_ns, path.stat().st_size


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{path} is missing or has been changed ({error}).") from None
