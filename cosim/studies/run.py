"""What every study does at its start and at its end."""

import os
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cosim.engines.opendss.engine import engine_version
from cosim.errors import InputError, require
from cosim.results.folder import ResultFolder
from cosim.results.result import FORMAT, Result, plain
from cosim.runtime.workers import Workers
from cosim.tables.table import Table, TableSource, read_table

PathLike: TypeAlias = str | os.PathLike[str]

# These change how a run goes, or name inputs that have checksums; not what it finds.
_INCIDENTAL_OPTIONS = (
    *("out", "jobs", "scheduler", "quiet", "report", "resume"),
    *("feeder", "case", "history", "reactive", "assign"),
)
_COUNTS = {
    "seed": (0, 2**128),
    "jobs": (1, 4096),
    "samples": (1, 1_000_000),
    "max_samples": (2, 1_000_000),
    "days": (1, 100_000),
    "weeks": (1, 1_000_000),
    "years": (1, 10_000),
    "max_meters": (0, 100_000),
    "draws": (1, 100_000_000),
    "check_draws": (0, 100_000_000),
    "points": (0, 10_000),
    "count": (1, 1_000_000),
    "runs": (1, 100_000),
}


class Run:
    """Gathers the notes and input checksums of one call, and makes its result."""

    def __init__(self, command: str, options: Mapping[str, Any]) -> None:
        for name, (least, most) in _COUNTS.items():
            value, flag = options.get(name), "--" + name.replace("_", "-")
            if value is not None:
                is_valid = isinstance(value, Integral) and int(value) >= least
                require(is_valid, f"{flag} must be a whole number from {least} up.")
                require(value <= most, f"{flag} is beyond cosim's limit of {most:,}.")
        self.command = command
        self.options: dict[str, Any] = plain(options)
        self.workers = Workers(
            options.get("jobs"), options.get("scheduler"), options.get("quiet", True)
        )
        self.checksums: dict[str, str] = {}
        self._notes: list[Iterable[str]] = []
        out = options.get("out")
        self.folder = None if out is None else ResultFolder(Path(out))
        if self.folder:
            self.folder.claim(command)

    def note(self, *notes: str) -> None:
        self._notes.append(notes)

    def read(
        self,
        source: TableSource,
        role: str,
        required: Collection[str] = (),
        optional: Collection[str] = (),
    ) -> Table:
        if self.folder and isinstance(source, str | os.PathLike):
            path, summary = Path(source).resolve(), self.folder.summary()
            if (
                summary
                and path.parent == self.folder.path.resolve()
                and path.name in summary["files"]
            ):
                raise InputError(f"{source} would be replaced by this run. Choose another --out.")
        table = read_table(source, role, required, optional)
        self.checksums[role] = table.checksum
        self._notes.append(table.notes)  # a list that grows as the table is interpreted
        return table

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides the result."""
        return identity_of(self._header())

    def finish(
        self, figures: Mapping[str, Any], tables: Mapping[str, pd.DataFrame | Path]
    ) -> Result:
        notes = dict.fromkeys(note for notes in self._notes for note in notes)
        result = Result(
            {**self._header(), "notes": list(notes), **figures},
            {
                name: table if isinstance(table, Path) else table.reset_index(drop=True)
                for name, table in tables.items()
            },
        )
        if self.folder:
            result.save(self.folder.path, report=self.options["report"])
        return result

    def _header(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "command": self.command,
            "versions": dict(_versions()),
            "options": self.options,
            "inputs": self.checksums,
        }


@cache
def _versions() -> dict[str, str]:
    versions = {"cosim": version("dss-cosim"), "opendss": engine_version()}
    return versions | {name: version(name) for name in ("numpy", "scipy", "pandas")}


def identity_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    options = {k: v for k, v in summary["options"].items() if k not in _INCIDENTAL_OPTIONS}
    inputs = {**summary["inputs"], "the order of the inputs": list(summary["inputs"])}
    return {"versions": summary["versions"], "options": options, "inputs": inputs}


def as_list(value: object) -> list[Any]:
    """A repeatable option, given once or several times."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def stack(column: str, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table, with each part's name in a first column."""
    filled = [table for table in tables.values() if len(table)] or list(tables.values())[:1]
    stacked = pd.concat(filled, ignore_index=True)
    names = np.repeat(list(tables), [len(table) for table in tables.values()])
    stacked.insert(0, column, names)
    return stacked
