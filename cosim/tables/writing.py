"""CSV files that read back exactly, and in which a spreadsheet finds no formula."""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

_FORMULA = re.compile(r"^('*[=+\-@\t\r])")
_GUARDED = re.compile(r"^'('*[=+\-@\t\r])")


def guard(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run."""
    return _FORMULA.sub(r"'\1", cell)


def unguard(cell: str) -> str:
    return _GUARDED.sub(r"\1", cell) if cell.startswith("'") else cell


def column_types(frame: pd.DataFrame) -> dict[str, str]:
    """What `read_csv` needs to know to give the frame back: bus `007` must stay text."""
    kinds = {"b": "bool", "i": "int64", "u": "int64", "f": "float64", "M": "time"}
    return {name: kinds.get(dtype.kind, "text") for name, dtype in frame.dtypes.items()}


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    text = [name for name, kind in column_types(frame).items() if kind == "text"]
    guarded = frame.assign(**{name: frame[name].map(guard) for name in text})
    guarded.rename(columns=guard).to_csv(path, index=False, lineterminator="\n")


def read_csv(path: Path, types: dict[str, str]) -> pd.DataFrame:
    cells = pd.read_csv(path, header=0, names=list(types), dtype=str, keep_default_na=False)
    return pd.DataFrame({name: _CONVERTERS[kind](cells[name]) for name, kind in types.items()})


_CONVERTERS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "text": lambda cells: cells.map(unguard),
    "time": lambda cells: pd.to_datetime(cells, format="ISO8601"),
    "bool": lambda cells: cells.str.lower() == "true",
    "int64": lambda cells: cells.astype("int64"),
    "float64": lambda cells: cells.map(lambda cell: float(cell or "nan")).astype(float),
}
