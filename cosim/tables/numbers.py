"""Numbers as people type them: decimal commas, grouped thousands, marks for a missing value."""

import re
from collections.abc import Iterable

import numpy as np

from cosim.arrays import Array

MISSING = frozenset({"", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"})
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
}
_NUMBER = re.compile(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?")
_NEAR_NUMBER = re.compile(r"[^\w\[#]*(\d|inf(inity)?$)|\w[\d.,]+$", re.IGNORECASE)
_SPACING = str.maketrans({"−": "-", " ": "", "\u00a0": "", "\u202f": "", "'": "", "’": ""})


def decimal_mark(cells: Array, delimiter: str) -> str | None:
    """The table's decimal mark, or None when every mark in it could also group thousands."""
    with_comma = _numbers_holding(cells, ",")
    if not with_comma:
        return None if delimiter not in ("", ",") and _may_group(cells, ".") else "."
    if any(not _GROUPED[","].fullmatch(cell) for cell in with_comma):
        return ","
    groups_thousands = any(cell.count(",") > 1 for cell in with_comma) or any(
        not _GROUPED["."].fullmatch(cell) for cell in _numbers_holding(cells, ".")
    )
    if groups_thousands:
        return "."
    return "," if delimiter == ";" and not _may_group(cells, ",") else None


def shows_decimal_point(cells: Iterable[str]) -> bool:
    """Whether any number has a point that cannot be grouping thousands."""
    numbers = (cell for cell in cells if re.fullmatch(r"-?\d+\.\d+", cell))
    return any(not _GROUPED["."].fullmatch(cell) for cell in numbers)


def parse_number(cell: str, mark: str | None) -> float:
    """One cell's value, NaN when it is missing. A ValueError says what is wrong with it."""
    if cell.lower() in MISSING:
        return np.nan
    text = cell.translate(_SPACING)
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a number")
    if mark is None and re.search("[.,]", text):
        raise ValueError("could hold a decimal mark or thousands; remove the thousands marks")
    grouping = "." if mark == "," else ","
    if grouping in text:
        if not _GROUPED[grouping].fullmatch(text):
            raise ValueError(f"does not use the decimal mark '{mark}' of the other numbers")
        text = text.replace(grouping, "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None


def are_floats(cells: Array) -> bool:
    try:
        cells.astype(float)
    except ValueError:
        return False
    return True


def looks_like_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(_SPACING).removesuffix(".")))


def is_status(cell: str) -> bool:
    """`Bad`, `I/O Timeout` or `[-11059] No Good Data`, but not a mistyped number such as `1O.5`."""
    return cell.lower() not in MISSING and not _NEAR_NUMBER.match(cell)


def _may_group(cells: Array, mark: str) -> bool:
    """Whether marks stand only before three digits, and beside whole hundreds: 780 and 1.250."""
    numbers = (cell for cell in cells[np.strings.find(cells, mark) >= 0] if not _is_date(cell))
    if not all(_GROUPED[mark].fullmatch(cell) for cell in numbers if _NUMBER.fullmatch(cell)):
        return False
    return any(
        _numbers_holding(column, mark) and any(re.fullmatch(r"-?[1-9]\d\d", c) for c in column)
        for column in cells.T
    )


def _numbers_holding(cells: Array, mark: str) -> list[str]:
    holding = (cell.translate(_SPACING) for cell in cells[np.strings.find(cells, mark) >= 0])
    return [cell for cell in holding if _NUMBER.fullmatch(cell) and not _is_date(cell)]


def _is_date(cell: str) -> bool:
    return re.fullmatch(r"\d\d?\.\d\d?\.\d{2,4}", cell) is not None
