"""What the marks in a history's column of quality mean."""

import re
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools
from cosim.tables.table import Table

_BAD = re.compile(
    r"(?!good|ok|valid\b|estim|subst).*(?<![a-z])(?<!no[ _])(?<!not[ _])"
    r"(bad|invalid|missing|null|fail|error|time ?out|off ?line"
    r"|no[ _]?(good[ _])?(data|read)|gap\b"
    r"|not[ _]?(good|valid|connected)|ungültig|geen gegevens)|n$"
)
"""It finds `Comm Fail`, but not `No error` or `Estimated (missing read)`."""
_GOOD = re.compile(r"good|ok|valid|actual|estim|subst|normal|measured|no[ _]error|(a|e|s|192|)$")


class Marks(NamedTuple):
    is_bad: Bools
    """For each row."""
    bad: list[str]
    unknown: dict[str, int]
    """The marks that may or may not be bad, each with its number of rows."""


def read_marks(table: Table, column: str) -> Marks:
    codes, cells = table.labels(column)
    is_opc = "192" in cells  # where 192 is good, less than 64 is bad
    bad = [
        cell for cell in cells if _BAD.match(cell) or (is_opc and cell.isdigit() and int(cell) < 64)
    ]
    if "a" not in cells:  # N is null beside A for actual, and else normal or no
        bad = [cell for cell in bad if cell != "n"]
    unknown = {}
    if others := {cell for cell in cells if cell not in bad and not _GOOD.match(cell)}:
        counts = np.bincount(codes, minlength=len(cells)).tolist()
        # Whatever most of the rows say is the ordinary case.
        rare = (each for each in zip(cells, counts, strict=True) if 2 * each[1] <= len(codes))
        unknown = {cell: count for cell, count in rare if cell in others}
    return Marks(np.isin(cells, bad)[codes], bad, unknown)
