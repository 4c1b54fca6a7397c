"""Where each tag's values stand in a historian's export: in a column, or in rows that name it."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import InputError
from cosim.metering.quality import FLAGS, GOOD, Words, read_grades, read_values
from cosim.metering.stamps import Timeline, bare, find_stamps
from cosim.metering.tags import tag_name
from cosim.metering.units import split_heading
from cosim.tables.table import Table

_TAG_NAMES = ("tag", "tagname", "tagpath", "tagid", "point", "pointname", "pointid", "name", "path")
_VALUE_NAMES = ("value", "val", "floatvalue", "reading")
_UNIT_NAMES = ("unit", "units", "uom", "engunits", "unitsabbreviation")
_MEANINGS = {
    **dict.fromkeys(("quality", "status", "statuscode", "opcquality", "dataintegrity"), "quality"),
    **{prefix + flag: flag for flag in FLAGS for prefix in ("", "is")},
}
_OF_A_TAG = re.compile(rf"(.+?)[\W_]+({'|'.join(_MEANINGS)})\W*")
_VALUE_SUFFIX = re.compile(r"[\W_]+value\W*$")


class Cells(NamedTuple):
    """One tag's, with an entry for each of its rows."""

    rows: Ints
    values: Floats
    sigmas: Floats
    grades: Ints
    word: Ints
    """Its place among `words`, or -1."""
    words: list[str]
    unit: Ints
    """Its place among the export's `units`."""

    def take(self, kept: Ints) -> "Cells":
        rows, values, sigmas, grades, word, words, unit = self
        return Cells(
            rows[kept], values[kept], sigmas[kept], grades[kept], word[kept], words, unit[kept]
        )


@dataclass(frozen=True, eq=False)
class Export:
    table: Table
    """Without the rows of tags that are not in the map."""
    stamp: Ints
    """For each row of the table."""
    timeline: Timeline
    cells: dict[str, Cells]
    units: list[str]
    other_tags: list[str]
    other_columns: list[str]


def read_export(table: Table, tags: Collection[str], passed_over: Collection[str]) -> Export:
    columns = _columns_of(table, [*tags, *filter(None, passed_over)])
    taken = set(columns.values())
    others = [column for column in table.columns if column not in taken]
    named = {bare(column): column for column in others}
    tag, value = (_first(named, names) for names in (_TAG_NAMES, _VALUE_NAMES))
    if value and not tag:
        tag = next((each for each in others if _names_tags(table, each, tags)), None)
    if tag is not None and value:
        return _long(table, tags, named, tag, value)
    if not any(name in tags for name in columns):
        raise InputError(
            f"{table.name} has no column named as a tag of the map, such as '{next(iter(tags))}', "
            f"and no columns 'tag' and 'value'."
        )
    return _wide(table, {name: c for name, c in columns.items() if name in tags}, others)


def looks_like_export(table: Table) -> bool:
    named = set(map(bare, table.columns))
    if named & {"kind", "location"}:
        return False
    return bool(named & set(_TAG_NAMES)) or any(map(table.holds_numbers, table.columns))


def _columns_of(table: Table, names: Collection[str]) -> dict[str, str]:
    """For each name that has one. A heading may add a unit in brackets, or 'Value'."""
    wanted, found = set(names), dict[str, list[str]]()
    for column in table.columns:
        if column not in wanted:
            found.setdefault(_VALUE_SUFFIX.sub("", split_heading(column)[0]), []).append(column)
    found |= {column: [column] for column in table.columns if column in wanted}
    return {name: each[0] for name, each in found.items() if name in wanted and len(each) == 1}


def _wide(table: Table, tags: dict[str, str], others: list[str]) -> Export:
    """`tags` gives the column of each."""
    stamp, timeline, used = find_stamps(table, others)
    stems = {_VALUE_SUFFIX.sub("", tag): tag for tag in tags} | {tag: tag for tag in tags}
    meanings, marks = {}, dict[str | None, list[str]]()
    for column in others:
        match = _OF_A_TAG.fullmatch(column)
        if match and match[1] in stems:
            meanings[column] = _MEANINGS[match[2]]
            marks.setdefault(stems[match[1]], []).append(column)
        elif bare(column) in _MEANINGS:
            meanings[column] = _MEANINGS[bare(column)]
            marks.setdefault(None, []).append(column)
    grades, cells = read_grades(table, meanings), {}
    for index, (tag, column) in enumerate(tags.items()):
        values, words = read_values(table, column)
        word = _word_of_rows(words, len(table))
        grade = _worst([grades[c] for c in (*marks.get(tag, ()), *marks.get(None, ()))], len(table))
        rows = np.flatnonzero(~np.isnan(values) | (word >= 0) | (grade != GOOD))
        sigmas, unit = np.broadcast_to(np.nan, len(rows)), np.broadcast_to(index, len(rows))
        labels = words.labels if words else []
        cells[tag] = Cells(rows, values[rows], sigmas, grade[rows], word[rows], labels, unit)
    units = [
        table.units.get(column, "").lower() or _of_heading(tag, column)
        for tag, column in tags.items()
    ]
    unmapped = [column for column in others if column and column not in (*used, *meanings)]
    return Export(table, stamp, timeline, cells, units, unmapped, [])


def _long(
    table: Table, tags: Collection[str], named: dict[str, str], tag: str, value: str
) -> Export:
    meanings = {column: _MEANINGS[name] for name, column in named.items() if name in _MEANINGS}
    # Of the other tags only the quality is read, for their codes may show what 0 means.
    grade = _worst(list(read_grades(table, meanings).values()), len(table))
    codes, names = table.labels(tag)
    unmapped = list(dict.fromkeys(name for name in map(tag_name, names) if name not in tags))
    is_mapped = np.array([tag_name(name) in tags for name in names])
    if unmapped and is_mapped.any():
        kept = np.flatnonzero(is_mapped[codes])
        table, grade = table.take(kept), grade[kept]
    stamp, timeline, used = find_stamps(table, [c for c in named.values() if c != tag])
    (values, words), sigmas = read_values(table, value), table.shared_numbers("sigma")
    word, labels = _word_of_rows(words, len(table)), words.labels if words else []
    unit_column = _first(named, _UNIT_NAMES) or "unit"
    (unit, units), (codes, names) = table.labels(unit_column), table.labels(tag)
    units = [each or table.units.get(value, "").lower() for each in units]
    order = np.argsort(codes, kind="stable")
    parts = dict[str, list[Ints]]()
    for name, rows in zip(names, np.split(order, np.bincount(codes).cumsum()[:-1]), strict=True):
        parts.setdefault(tag_name(name), []).append(rows)
    cells = {}
    for name in filter(tags.__contains__, parts):
        rows = np.concatenate(parts[name])
        cells[name] = Cells(
            rows, values[rows], sigmas[rows], grade[rows], word[rows], labels, unit[rows]
        )
    used += [tag, value, unit_column, "sigma", *meanings]
    unused = [column for column in table.columns if column and column not in used]
    return Export(table, stamp, timeline, cells, units, unmapped, unused)


def _of_heading(tag: str, column: str) -> str:
    """Brackets within the tag's own name may hold a phase, so `Tag.named_unit` judges those."""
    return "" if column == tag else split_heading(column)[1]


def _first(named: dict[str, str], names: tuple[str, ...]) -> str | None:
    return next((named[name] for name in names if name in named), None)


def _names_tags(table: Table, column: str, tags: Collection[str]) -> bool:
    return not table.holds_numbers(column) and any(n in tags for n in table.labels(column)[1])


def _word_of_rows(words: Words | None, count: int) -> Ints:
    word = np.full(count, -1, np.int32)
    if words:
        word[words.reports] = words.code
    return word


def _worst(grades: list[Ints], count: int) -> Ints:
    worst: Ints = np.maximum.reduce([np.full(count, GOOD, np.int8), *grades])
    return worst
