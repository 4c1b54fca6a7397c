"""Arrow's columns as ours, and Parquet files through them."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cosim import limits
from cosim.errors import InputError
from cosim.tables.columns import Column, columns_of, in_order_of_rows, narrowed
from cosim.tables.watching import Advance

_BATCH_ROWS = 1 << 20


def parquet_columns(
    source: Path | bytes, name: str, advance: Advance = lambda count: None
) -> list[tuple[str, Column]]:
    """With their headings. An index of pandas' comes first, if it has a name or holds times."""
    opened = source if isinstance(source, Path) else pa.BufferReader(source)
    size = source.stat().st_size if isinstance(source, Path) else len(source)
    try:
        layout = pq.read_metadata(opened)
        limits.TABLE_CELLS.check(layout.num_rows * layout.num_columns, name)
        fields = layout.schema.to_arrow_schema()
        text = [each.name for each in fields if each.type in (pa.string(), pa.large_string())]
        with (
            pq.ParquetFile(opened, read_dictionary=text, pre_buffer=False) as file,
            ThreadPoolExecutor(1) as beside,
        ):
            headings, batches = _headings(file.schema_arrow), []
            for batch in file.iter_batches(_BATCH_ROWS):
                batches.append(beside.submit(_coded, [batch.column(at) for at in headings]))
                advance(size * len(batch) // layout.num_rows)
        by_column = zip(*(batch.result() for batch in batches), strict=True)
        chunked = [pa.chunked_array(chunks) for chunks in by_column]
        del batches, by_column
        return list(zip(headings.values(), as_columns(chunked), strict=False))
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}).") from None


def as_columns(chunked: list[pa.ChunkedArray]) -> list[Column]:
    """It empties the list as it goes. Arrow keeps what it frees until it is told to return it."""
    columns = []
    while chunked:
        columns.append(_as_column(chunked.pop(0)))
        if columns[-1].rows > _BATCH_ROWS // 8:
            pa.default_memory_pool().release_unused()
    return columns


def _headings(schema: pa.Schema) -> dict[int, str]:
    """By the place of each column."""
    levels = (schema.pandas_metadata or {}).get("index_columns", ())
    index, others = {}, {}
    for place, each in enumerate(schema):
        if each.name not in levels:
            others[place] = each.name
        elif not each.name.startswith("__index_level_"):
            index[place] = each.name
        elif pa.types.is_timestamp(each.type):
            index[place] = "time"
    return index | others


def _coded(chunks: list[pa.Array]) -> list[pa.Array]:
    return [
        each.dictionary_encode() if pa.types.is_temporal(each.type) else each for each in chunks
    ]


def _as_column(chunked: pa.ChunkedArray) -> Column:
    if pa.types.is_floating(chunked.type):
        chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in chunked.chunks]
        return Column(np.concatenate(chunks, dtype=float))
    if not pa.types.is_dictionary(chunked.type):
        return _through_pandas(chunked)
    # Each chunk has a dictionary of its own. A missing cell becomes its last entry.
    missing = pa.nulls(1, chunked.type.value_type)
    own = [
        pa.concat_arrays([chunk.dictionary, missing]) if chunk.null_count else chunk.dictionary
        for chunk in chunked.chunks
    ]
    merged = pa.concat_arrays(own).dictionary_encode(null_encoding="encode")
    cells, of_entries = _through_pandas(merged.dictionary)
    places = merged.indices.to_numpy()
    places = narrowed(places if of_entries is None else of_entries[places], len(cells))
    codes, row, entry = np.empty(len(chunked), places.dtype), 0, 0
    for chunk, dictionary in zip(chunked.chunks, own, strict=True):
        indices = chunk.indices
        if indices.null_count:
            indices = indices.cast(pa.int32()).fill_null(len(dictionary) - 1)
        places[entry:].take(indices.to_numpy(), out=codes[row : row + len(chunk)], mode="clip")
        row, entry = row + len(chunk), entry + len(dictionary)
    return Column(cells[codes]) if of_entries is None else in_order_of_rows(Column(cells, codes))


def _through_pandas(cells: pa.Array | pa.ChunkedArray) -> Column:
    return columns_of(pd.DataFrame({"": cells.to_pandas()}))[0]
