"""Arrow's columns as ours, and Parquet files through them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cosim import limits
from cosim.errors import InputError
from cosim.tables.columns import Column, columns_of, in_order_of_rows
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
        with pq.ParquetFile(opened, read_dictionary=text, pre_buffer=False) as file:
            headings, batches = _headings(file.schema_arrow), []
            for batch in file.iter_batches(_BATCH_ROWS):
                batches.append([_coded(batch.column(place)) for place in headings])
                advance(size * len(batch) // layout.num_rows)
        chunked = [pa.chunked_array(chunks) for chunks in zip(*batches, strict=True)]
        batches.clear()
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


def _coded(chunk: pa.Array) -> pa.Array:
    return chunk.dictionary_encode() if pa.types.is_temporal(chunk.type) else chunk


def _as_column(chunked: pa.ChunkedArray) -> Column:
    if pa.types.is_floating(chunked.type):
        chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in chunked.chunks]
        return Column(np.concatenate(chunks, dtype=float))
    if not pa.types.is_dictionary(chunked.type):
        return _through_pandas(chunked)
    unified = chunked.unify_dictionaries()
    distinct = unified.chunk(0).dictionary
    indices = [chunk.indices for chunk in unified.chunks]
    if chunked.null_count:
        indices = [each.cast(pa.int32()).fill_null(len(distinct)) for each in indices]
        distinct = pa.concat_arrays([distinct, pa.nulls(1, distinct.type)])
    narrow = np.min_scalar_type(-len(distinct) - 1)
    codes = np.concatenate([each.to_numpy() for each in indices], dtype=narrow, casting="unsafe")
    cells, of_cells = _through_pandas(distinct)
    if of_cells is None:
        return Column(cells[codes])
    return in_order_of_rows(
        Column(cells, codes if len(cells) == len(distinct) else of_cells[codes])
    )


def _through_pandas(cells: pa.Array | pa.ChunkedArray) -> Column:
    return columns_of(pd.DataFrame({"": cells.to_pandas()}))[0]
