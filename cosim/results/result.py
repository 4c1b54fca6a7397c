"""The object that every study returns."""

import json
import math
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosim.errors import InputError, nearest
from cosim.report import overview
from cosim.results.folder import SUMMARY, ResultFolder
from cosim.tables.stored import StoredTables, TableFile
from cosim.tables.writing import PARQUET, column_types, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
REPORT = "report.html"


class Result:
    """A study's headline figures and tables.

    `summary` is the content of summary.json. Each table is a DataFrame in `tables`, and also an
    attribute: `result.samples` is samples.csv. You get a result from a study or from `load`.

    Attributes
    ----------
    summary : dict
        The figures, with the options, the checksums of the inputs, and the versions used.

    Examples
    --------
    >>> result = cosim.inspect("ieee13")
    >>> result.summary["command"], list(result.voltages.columns)
    ('inspect', ['bus', 'phase', 'v_pu', 'angle_deg'])
    """

    def __init__(
        self, summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame | TableFile | Path]
    ) -> None:
        self.summary: dict[str, Any] = plain(summary)
        self._tables = StoredTables(tables)

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """The tables by name. A large table is read from its file when you first use it."""
        return self._tables

    @property
    def notes(self) -> list[str]:
        """What the run assumed, repaired or left out."""
        return list(self.summary["notes"])

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by name.

        Returns
        -------
        dict of Figure
            New Matplotlib figures, to show, change or save.

        Examples
        --------
        >>> name, figure = cosim.inspect("ieee13").figures().popitem()
        >>> figure.savefig(f"{name}.png")
        """
        from cosim.report.page import figures

        return figures(self.summary, self.tables)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> Path:
        """Write the result into a folder that is new, empty, or an earlier run of this study.

        Parameters
        ----------
        folder : str or path
            The folder to write. An earlier result in it is replaced, but files that you added
            are kept.
        report : bool, default True
            Whether to write report.html too.

        Returns
        -------
        Path
            The folder.

        Examples
        --------
        >>> folder = cosim.inspect("ieee13").save("inspected", report=False)
        >>> (folder / "voltages.csv").exists()
        True
        """
        target = ResultFolder(Path(folder))
        target.claim(self.summary["command"])
        sources = self._tables.sources
        layout = {name: _entry(name, source) for name, source in sources.items()}
        files = [SUMMARY, *[REPORT] * report, *(table["file"] for table in layout.values())]
        summary = self.summary | {"files": files, "tables": layout}
        with target.replacing() as staged:
            if report:
                from cosim.report.page import render

                (staged / REPORT).write_text(render(summary, self.tables), encoding="utf-8")
            for name, source in sources.items():
                _write(source, staged / layout[name]["file"], target)
            text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
            (staged / SUMMARY).write_text(text + "\n", encoding="utf-8")
        self.summary = summary
        for name, source in sources.items():
            if isinstance(source, TableFile):
                source.now_at(target.path / layout[name]["file"])
        return target.path

    def __getattr__(self, name: str) -> pd.DataFrame:
        tables = self.__dict__.get("_tables", {})
        if name not in tables:
            raise AttributeError(f"This result has no table '{name}'.{nearest(name, tables)}")
        return tables[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._tables]

    def __repr__(self) -> str:
        brief = overview(self.summary, self.tables)
        table = brief.table.to_string(index=False, header=brief.has_header)
        return "\n".join([brief.title, table, *brief.remarks])


def _entry(name: str, source: pd.DataFrame | TableFile) -> dict[str, Any]:
    """A table in summary.json. Every release takes one with no `columns` for Parquet."""
    frame = source.frame if isinstance(source, TableFile) else source
    if isinstance(source, TableFile) and source.path.suffix == PARQUET:
        rows = source.rows if frame is None else len(frame)
        return {"file": name + PARQUET} | ({} if source.is_record else {"rows": rows})
    return {
        "file": f"{name}.csv",
        "columns": source.types if frame is None else column_types(frame),
    }


def _write(source: pd.DataFrame | TableFile, path: Path, folder: ResultFolder) -> None:
    if not isinstance(source, TableFile):
        write_table(source, path)
    elif source.path.parent == folder.drafts.resolve():
        source.path.replace(path)
    elif source.frame is not None:
        write_table(source.frame, path)
    else:
        shutil.copyfile(source.unchanged_path(), path)


def load(folder: str | os.PathLike[str]) -> Result:
    """Reopen the folder that a study wrote, in this release or an earlier one.

    Parameters
    ----------
    folder : str or path
        The folder that you gave to a study as `out`, or to `Result.save`.

    Returns
    -------
    Result
        The result, with the same summary and tables as the study returned.

    Examples
    --------
    >>> _ = cosim.inspect("ieee13", out="inspected", report=False)
    >>> cosim.load("inspected").summary["nodes"]
    38
    """
    source = ResultFolder(Path(folder))
    summary = source.summary()
    if summary is None:
        unfinished = " Its run is unfinished: repeat the command with --resume."
        raise InputError(f"{folder} holds no cosim result.{unfinished * source.is_resumable}")
    if summary["format"] > FORMAT:
        raise InputError(f"{folder} was written by a newer cosim. Upgrade to open it.")
    tables = {
        name: TableFile(source.path / Path(t["file"]).name, t.get("columns"), t.get("rows"))
        for name, t in summary["tables"].items()
    }
    return Result(summary, tables)


def plain(value: Any) -> Any:
    """A value as strict JSON holds it. A figure that does not exist is null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, pd.DataFrame | pd.Series):
        return "DataFrame"
    if value is None or isinstance(value, str | int):
        return value
    return getattr(value, "__name__", None) or str(value)
