"""A DataFrame's columns as numbers or text. Text is made once for each distinct cell."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Array, Ints
from cosim.tables.grid import TEXT, cell_text

SHORT = 2000
"""Up to so many rows, labels are remembered: a control loop gives the same ones at each call."""

_SAMPLED_ROWS, _SORTED_ROWS, _BLOCK = 1 << 17, 1 << 18, 256
_HASH_OF_MISSING = np.array([np.iinfo(np.uint64).max])


class Column(NamedTuple):
    cells: Array
    """Floats or text. With `codes`, only the distinct cells, in the order of their first rows."""
    codes: Ints | None = None

    def by_row(self, of_cells: Array) -> Array:
        return of_cells if self.codes is None else of_cells[self.codes]

    @property
    def rows(self) -> int:
        return len(self.cells if self.codes is None else self.codes)

    def take(self, rows: Ints | slice) -> "Column":
        if self.codes is None:
            return Column(self.cells[rows])
        codes = numbered(taken := self.codes[rows])
        return Column(self.cells[taken[first_rows(codes)]], codes)

    def first_row(self, cell: int) -> int:
        return cell if self.codes is None else int(np.argmax(self.codes == cell))


class FrameChecksum:
    """SHA-256 of the names and of `hash_pandas_object`, which would sort out each column again."""

    def __init__(self, names: Sequence[str], rows: int) -> None:
        self._names, self._left = list(names), len(names)
        self._rows, self._factor = np.full(rows, 0x345678, np.uint64), 1000003

    def add(self, hashes: Array) -> None:
        self._rows ^= hashes
        self._rows *= np.uint64(self._factor)
        self._factor += 82520 + 2 * self._left
        self._left -= 1

    def __str__(self) -> str:
        digest = hashlib.sha256(repr(self._names).encode())
        digest.update((self._rows + np.uint64(97531)).data)
        return digest.hexdigest()


def columns_of(frame: pd.DataFrame, checksum: FrameChecksum | None = None) -> list[Column]:
    columns = []
    for cells in _arrays(frame):
        is_plain = isinstance(cells, np.ndarray)
        is_numeric = (
            cells.dtype.kind in "fiub" if is_plain else pd.api.types.is_numeric_dtype(cells.dtype)
        )
        if is_numeric and not _are_serials(cells):
            floats = (
                np.asarray(cells, float) if is_plain else cells.to_numpy(float, na_value=np.nan)
            )
            columns.append(Column(floats))
            if checksum:
                checksum.add(pd.util.hash_array(cells))
        else:
            column, hashes = _hashed_text(cells)
            columns.append(column)
            if checksum:
                checksum.add(column.by_row(hashes))
    return columns


def _are_serials(cells: Any) -> bool:
    """A meter's number of 18 digits would lose its last ones as a float."""
    return cells.dtype.kind in "iu" and bool((cells[:100] > 2**53).any())


def text_column(cells: Array) -> Column:
    return _hashed_text(cells)[0]


def _arrays(frame: pd.DataFrame) -> Iterator[Any]:
    """Making a Series of each column would take longer than all the reading of a short table."""
    if hasattr(frame, "_iter_column_arrays"):
        yield from frame._iter_column_arrays()
    else:
        yield from (c.to_numpy() if c.dtype == object else c.array for _, c in frame.items())


def _hashed_text(cells: Any) -> tuple[Column, Array]:
    """From an array of numpy's or pandas', with a hash of each distinct cell."""
    try:
        if len(cells) <= SHORT and cells.dtype.kind == "O" and not hasattr(cells, "categories"):
            return _remembered(tuple(cells.tolist()))
        return _factorized(cells)
    except TypeError:  # a list in a cell
        return _factorized(np.array(list(map(str, cells)), dtype=object))


@lru_cache(32)
def _remembered(cells: tuple[object, ...]) -> tuple[Column, Array]:
    return _factorized(np.fromiter(cells, object, len(cells)))


def _factorized(cells: Any) -> tuple[Column, Array]:
    is_dated = isinstance(cells, pd.arrays.DatetimeArray) and 0 < len(cells) <= SHORT
    if is_dated and (cells.asi8 == cells.asi8[0]).all() and (time := cells[0]) is not pd.NaT:
        column = Column(np.array([str(time)], dtype=TEXT), np.zeros(len(cells), np.int8))
        return column, pd.util.hash_array(cells.asi8[:1])
    codes, distinct = factorize(cells)
    texts = _texts(distinct)
    hashes = pd.util.hash_array(distinct, categorize=False)
    if codes.min(initial=0) < 0:  # a missing cell is empty
        codes, order = pd.factorize(codes)
        texts = np.array([*texts, ""], dtype=object)[order].tolist()
        hashes = np.append(hashes, _HASH_OF_MISSING)[order]
    return Column(np.array(texts, dtype=TEXT), narrowed(codes, len(texts))), hashes


def _texts(cells: Any) -> list[str]:
    """A history by the minute has too many times to make an object of each."""
    if isinstance(cells, pd.arrays.DatetimeArray) and cells.tz is None and len(cells) > SHORT:
        times = cells.to_numpy()
        if ((seconds := times.astype("M8[s]")) == times).all():
            return [text.replace("T", " ") for text in np.datetime_as_string(seconds).tolist()]
    return [cell_text(cell).strip() for cell in cells]


def factorize(cells: Any) -> tuple[Ints, Any]:
    """As pandas does it. Repeated labels are mostly one object, whose address is quick to hash."""
    if isinstance(cells, np.ndarray) and cells.dtype == object and len(cells) > SHORT:
        sample = np.frombuffer(cells[:_SAMPLED_ROWS].tobytes(), np.intp)
        if 4 * len(pd.unique(sample)) < len(sample):
            objects = numbered(np.frombuffer(cells.tobytes(), np.intp))
            codes, distinct = pd.factorize(cells[first_rows(objects)])
            return narrowed(codes, len(distinct))[objects], distinct
    codes, distinct = pd.factorize(cells)
    return codes, distinct


def numbered(keys: Ints) -> Ints:
    """A code for each key, counted in the order of their first rows."""
    # With no hint, pandas makes room for every row to differ.
    codes, distinct = pd.factorize(keys, size_hint=min(len(keys), 1 << 12))
    return narrowed(codes, len(distinct))


def combined(columns: Sequence[Ints]) -> Ints:
    """A code for each distinct combination of these codes, in the order of their first rows."""
    varying = [(codes, size) for codes in columns if (size := int(codes.max()) + 1) > 1]
    if len(varying) < 2:
        return varying[0][0] if varying else columns[0]
    key: Array = np.zeros(len(columns[0]), np.int64)
    count = 1
    for codes, size in varying:
        if count * size >= 2**63:
            key, count = pd.factorize(key)[0], len(key)
        key *= size
        key += codes
        count *= size
    return numbered(key)


def sorted_by(codes: Ints, arrays: Sequence[Array]) -> tuple[list[Array], list[slice]]:
    """The arrays' rows in the order of their codes, and where those of each code lie.

    It sorts a part at a time, within the cache, which one argsort of all would miss.
    """
    if (codes[1:] >= codes[:-1]).all():
        starts = first_rows(codes).tolist()
        return list(arrays), list(map(slice, starts, [*starts[1:], None]))
    parts = [slice(first, first + _SORTED_ROWS) for first in range(0, len(codes), _SORTED_ROWS)]
    count = int(codes.max()) + 1
    counts = np.array([np.bincount(codes[part], minlength=count) for part in parts])
    ends = counts.sum(axis=0).cumsum()
    free, found = ends - counts.sum(axis=0), [np.empty_like(each) for each in arrays]
    for part, sizes in zip(parts, counts, strict=True):
        order = np.argsort(codes[part], kind="stable")
        places = np.repeat(free - sizes.cumsum() + sizes, sizes) + np.arange(len(order))
        for source, target in zip(arrays, found, strict=True):
            target[places] = source[part][order]
        free += sizes
    return found, list(map(slice, [0, *ends.tolist()], ends.tolist()))


def in_order_of_rows(column: Column) -> Column:
    """With its cells in the order of their first rows, and without those that no row has."""
    assert column.codes is not None
    order = column.codes[first_rows(column.codes)]
    if order[-1] == len(order) - 1:
        return Column(column.cells[: len(order)], column.codes)
    return column.take(slice(None))


def narrowed(codes: Ints, count: int) -> Ints:
    """In the smallest type that tells so many things apart."""
    return codes.astype(np.min_scalar_type(-count - 1), copy=False)


def first_rows(codes: Ints) -> Ints:
    """Where each code first stands, if they are numbered in that order."""
    rows = np.arange(len(codes) // _BLOCK * _BLOCK, len(codes))
    if len(codes) >= _BLOCK:  # few blocks hold a new code
        highest = codes[: len(codes) - len(rows)].reshape(-1, _BLOCK).max(axis=1)
        rows = np.append(np.add.outer(_BLOCK * _new_highs(highest), np.arange(_BLOCK)), rows)
    first: Ints = rows[_new_highs(codes[rows])]
    return first


def _new_highs(values: Ints) -> Ints:
    return np.flatnonzero(np.diff(np.maximum.accumulate(values).astype(int), prepend=-1))
