"""Numbers as people type them: decimal commas, grouped thousands, marks for a missing value."""

import re

import numpy as np

from cosim.arrays import Array

_MISSING = frozenset({"", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"})
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
}
_NUMBER = re.compile(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?")
_SPACING = str.maketrans({"−": "-", " ": "", "\u00a0": "", "\u202f": "", "'": "", "’": ""})


def decimal_mark(cells: Array, delimiter: str) -> str | None:
    """The table's decimal mark, or None when every comma in it could also group thousands."""
    with_comma = _numbers_holding(cells, ",")
    if not with_comma:
        return "."
    if any(not _GROUPED[","].fullmatch(cell) for cell in with_comma):
        return ","
    groups_thousands = any(cell.count(",") > 1 for cell in with_comma) or any(
        not _GROUPED["."].fullmatch(cell) for cell in _numbers_holding(cells, ".")
    )
    if groups_thousands:
        return "."
    return "," if delimiter == ";" else None


def parse_number(cell: str, mark: str | None) -> float:
    """One cell's value, NaN when it is missing. A ValueError says what is wrong with it."""
    if cell.lower() in _MISSING:
        return np.nan
    text = cell.translate(_SPACING)
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a number")
    if mark is None and "," in text:
        raise ValueError("could hold a decimal comma or thousands; remove the thousands marks")
    grouping = "." if mark == "," else ","
    if grouping in text:
        if not _GROUPED[grouping].fullmatch(text):
            raise ValueError(f"does not use the decimal mark '{mark}' of the other numbers")
        text = text.replace(grouping, "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None


def _numbers_holding(cells: Array, mark: str) -> list[str]:
    holding = (cell.translate(_SPACING) for cell in cells[np.strings.find(cells, mark) >= 0])
    return [cell for cell in holding if _NUMBER.fullmatch(cell) and not _is_date(cell)]


def _is_date(cell: str) -> bool:
    return re.fullmatch(r"\d\d?\.\d\d?\.\d{2,4}", cell) is not None
