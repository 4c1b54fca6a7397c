"""A result's tables, joined from the parts that work units give."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import pandas as pd

from cosim.errors import writing
from cosim.tables.stored import TableFile
from cosim.tables.writing import PARQUET, TableWriter

_FEWEST_ROWS_WRITTEN = 20_000


class Gathering:
    """The tables that have a path are written there as they come, and the others are held."""

    def __init__(
        self, paths: Mapping[str, Path] | None = None, timespec: str = "", folder: Path = Path()
    ) -> None:
        self._paths, self._timespec, self._folder = paths or {}, timespec, folder
        self._held: dict[str, list[pd.DataFrame]] = {}
        self._held_rows: dict[str, int] = {}
        self._empty: dict[str, pd.DataFrame] = {}
        self._order: list[str] = []
        self._writers: dict[str, TableWriter] = {}
        self._open = ExitStack()

    def add(self, parts: Mapping[str, pd.DataFrame]) -> None:
        """A unit may lack some tables. The types of an empty part count only if all are empty."""
        self._order = max(self._order, list(parts), key=len)
        for name, part in parts.items():
            held = self._held.setdefault(name, [])
            if not len(part):
                self._empty.setdefault(name, part.copy())
                continue
            held.append(part)
            self._held_rows[name] = self._held_rows.get(name, 0) + len(part)
            if name in self._paths and self._held_rows[name] >= _FEWEST_ROWS_WRITTEN:
                self._write(name)

    def tables(self) -> dict[str, pd.DataFrame | TableFile]:
        """Once every part has been added."""
        return {name: self._table(name) for name in dict.fromkeys([*self._order, *self._held])}

    def close(self) -> None:
        with suppress(OSError):  # the run has failed already, and has its own error to give
            self._open.close()

    def _table(self, name: str) -> pd.DataFrame | TableFile:
        if name not in self._paths:
            return self._joined(name)
        if self._held[name] or name not in self._writers:
            self._write(name)
        writer, path = self._writers[name], self._paths[name]
        with writing(self._folder):
            writer.close()
        if path.suffix == PARQUET:
            return TableFile(path, rows=writer.rows)
        return TableFile(path, writer.types)

    def _joined(self, name: str) -> pd.DataFrame:
        parts = self._held[name] or [self._empty[name]]
        self._held[name], self._held_rows[name] = [], 0
        if len(parts) > 1:
            return pd.concat(parts, ignore_index=True)
        only = parts[0].copy(deep=False)
        only.index = pd.RangeIndex(len(only))
        return only

    def _write(self, name: str) -> None:
        with writing(self._folder):
            if name not in self._writers:
                writer = TableWriter(self._paths[name], {"time": self._timespec})
                self._writers[name] = self._open.enter_context(writer)
            self._writers[name].write(self._joined(name))
