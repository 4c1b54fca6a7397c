"""What every study does at its start and at its end."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim import limits
from cosim.engines.opendss.engine import engine_version
from cosim.errors import InputError
from cosim.feeder.feeder import Feeder
from cosim.metering.meters import Meters
from cosim.options.declaration import as_list, declared
from cosim.options.metering import Exported, Metered, MetersOptions
from cosim.options.placement import Installed
from cosim.options.runtime import LargeTables, Output, Parallel
from cosim.options.studies import STUDIES
from cosim.options.types import DataFrame, TableSource
from cosim.results.folder import ResultFolder
from cosim.results.gathering import Gathering
from cosim.results.result import FORMAT, Result, plain
from cosim.runtime.progress import progress_bar
from cosim.runtime.workers import Workers
from cosim.simulation.functions import name_of
from cosim.tables.inputs import Inputs
from cosim.tables.stored import TableFile
from cosim.tables.writing import PARQUET

# These change how a run goes, or name inputs that have checksums; not what it finds.
_INCIDENTAL_OPTIONS = (
    *("out", "jobs", "scheduler", "quiet", "report", "resume", "parquet"),
    *("feeder", "case", "history", "reactive", "assign"),
)
_COPIED_ROWS = 10_000
"""A small table may be a user's or an object's own. A large one is the run's, and dear to copy."""


class Run(Inputs):
    """Gathers the notes and input checksums of one call, and makes its result."""

    def __init__(self, options: Output) -> None:
        super().__init__()
        self.command = next(
            name for name, group in STUDIES.items() if issubclass(group, type(options))
        )
        self._options, self._described = options, _described(options)
        parallel = Parallel.of(options)
        self.workers = Workers(parallel.jobs, parallel.scheduler, options.quiet)
        self.watch = partial(progress_bar, quiet=options.quiet)
        self.folder = None if options.out is None else ResultFolder(Path(options.out))
        if self.folder:
            self.folder.claim(self.command)
            _protect_inputs(self.folder, options)

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides the result."""
        return identity_of(self._header())

    @property
    def suffix(self) -> str:
        """Of the large tables' files."""
        return PARQUET if LargeTables.of(self._options).parquet else ".csv"

    def check_size(self, cells: int, what: str) -> None:
        """Of a table that is gathered. On disk it may be larger than memory."""
        (limits.WRITTEN_CELLS if self.folder else limits.HELD_CELLS).check(cells, what)

    @contextmanager
    def gathering(self, large: Collection[str], timespec: str) -> Iterator[Gathering]:
        """Finish the run inside this. With a folder, the large tables are written as they come."""
        if not self.folder:
            yield Gathering()
            return
        with self.folder.drafting() as drafts:
            paths = {name: drafts / (name + self.suffix) for name in large}
            with closing(Gathering(paths, timespec, self.folder.path)) as gathering:
                yield gathering

    def finish(
        self, figures: Mapping[str, Any], tables: Mapping[str, pd.DataFrame | TableFile | Path]
    ) -> Result:
        result = Result(
            {**self._header(), "notes": self.notes, **figures},
            {name: _as_kept(table) for name, table in tables.items()},
        )
        if self.folder:
            result.save(self.folder.path, report=self._options.report)
        return result

    def _header(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "command": self.command,
            "versions": dict(_versions()),
            "options": self._described,
            "inputs": self.checksums,
        }


def _as_kept(table: pd.DataFrame | TableFile | Path) -> pd.DataFrame | TableFile | Path:
    if isinstance(table, Path | TableFile):
        return table
    is_numbered = table.index.identical(pd.RangeIndex(len(table)))
    return table if is_numbered and len(table) > _COPIED_ROWS else table.reset_index(drop=True)


@cache
def _versions() -> dict[str, str]:
    versions = {"cosim": version("dss-cosim"), "opendss": engine_version()}
    return versions | {name: version(name) for name in ("numpy", "scipy", "pandas")}


def identity_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    options = {k: v for k, v in summary["options"].items() if k not in _INCIDENTAL_OPTIONS}
    inputs = {**summary["inputs"], "the order of the inputs": list(summary["inputs"])}
    return {"versions": summary["versions"], "options": options, "inputs": inputs}


def stack(column: str, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table, with each part's name in a first column."""
    filled = [table for table in tables.values() if len(table)] or list(tables.values())[:1]
    stacked = pd.concat(filled, ignore_index=True)
    names = np.repeat(list(tables), [len(table) for table in tables.values()])
    stacked.insert(0, column, names)
    return stacked


def meter_plan(options: Metered | Installed | Exported) -> TableSource | None:
    """A study makes its own `Meters` from the plan, with its own options."""
    if not isinstance(meters := options.meters, Meters):
        return meters
    for name, value in vars(meters._options).items():
        if name != "meters" and value not in (
            getattr(MetersOptions, name),
            vars(options).get(name, value),
        ):
            raise InputError(
                f"A study uses only the plan of a Meters object, and not its options. Give "
                f"`{name}={value}` to the study too."
            )
    return meters.plan


def _described(options: Output) -> dict[str, Any]:
    """As the summary holds them."""

    def named(value: object) -> object:
        if isinstance(value, list | tuple):
            return list(map(named, value))
        if isinstance(value, Mapping):
            return {key: named(item) for key, item in value.items()}
        return (
            name_of(value) if callable(value) else "Meters" if isinstance(value, Meters) else value
        )

    values = {name: named(value) for name, value in vars(options).items()}
    if isinstance(feeder := values.get("feeder"), Feeder):
        values |= {"feeder": feeder._given, "case": values["case"] or feeder._case}
    described: dict[str, Any] = plain(values)
    return described


def _protect_inputs(folder: ResultFolder, options: Output) -> None:
    files = (folder.summary() or {}).get("files", ())
    for option in (each for each in declared(type(options)) if DataFrame in each.types):
        for source in as_list(getattr(options, option.name)):
            if isinstance(source, str | os.PathLike):
                path = Path(source).resolve()
                if path.parent == folder.path.resolve() and path.name in files:
                    raise InputError(
                        f"{source} would be replaced by this run. Choose another --out."
                    )
