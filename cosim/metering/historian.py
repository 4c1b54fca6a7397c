"""A historian's export, read through a tag map."""

from collections.abc import Sequence
from dataclasses import replace
from math import isclose
from typing import NamedTuple, SupportsIndex

import numpy as np

from cosim.arrays import Ints
from cosim.errors import InputError, counted, notes_on, some
from cosim.metering.exports import Cells, Export, read_export
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import KINDS
from cosim.metering.quality import Words, screened
from cosim.metering.repeated_hour import RepeatedHours
from cosim.metering.reports import Reports
from cosim.metering.tags import Tag, read_tags
from cosim.metering.units import conversion, converted, spelt
from cosim.tables.columns import narrowed
from cosim.tables.table import Table


def tagged_reports(
    table: Table, tag_map: Table, metered: MeteredNetwork
) -> tuple[Reports, list[str]]:
    """The reports and their notes. Each row of the map that has values becomes a channel."""
    mapped, passed_over = read_tags(tag_map, metered)
    export = read_export(table, dict.fromkeys(tag.name for tag in mapped), passed_over)
    hours = RepeatedHours(export.timeline)
    given = {n: _second_pass(c, export, hours) for n, c in export.cells.items() if len(c.rows)}
    found = {name: _once(each, export) for name, each in given.items()}
    tags = [tag for tag in mapped if tag.name in found]
    absent = dict.fromkeys(tag.name for tag in mapped if tag.name not in found)
    if not any(tag.channel.kind in KINDS for tag in tags):
        others = f" Its own tags are {some(export.other_tags)}." if export.other_tags else ""
        raise InputError(
            f"{table.name} has no value for these tags of {tag_map.name}: {some(absent)}.{others}"
        )
    cells = [found[tag.name] for tag in tags]
    reports = _gathered(export, tags, cells)
    grades = np.concatenate([each.grades for each in cells])
    reports, notes = screened(reports, grades, _words(cells), metered)
    unit, units, overruled, named = _units(export, tags, cells, tag_map.name, metered)
    reports, on_units = converted(_scaled(reports, tags), unit, units, metered)
    if repeats := sum(len(given[name].rows) - len(found[name].rows) for name in found):
        if export.timeline.times.tolist() == [""]:
            raise InputError(f"{table.name} repeats its tags, so it needs a column 'time'.")
        notes.append(
            f"In {table.name}, cosim left out {counted(repeats, 'value')}, because a later row has "
            f"the same tag and time. If the clock went back an hour, give the times with their "
            f"time zone."
        )
    unmapped = [table.headings.get(n, n) for n in export.other_tags if n not in passed_over]
    data, listed = table.name, tag_map.name
    findings = {
        f"These tags of {data} are not in {listed}, so they are not used": unmapped,
        f"These columns of {data} are not used": export.other_columns,
        f"These tags of {listed} have no value in {data}": list(absent),
        f"These tags have another unit in {data}, but the unit in {listed} is used": overruled,
        f"These tags have no unit in {listed}, so the unit in their names is used": named,
    }
    return reports, [*notes_on(findings), *hours.notes(table.name), *notes, *on_units]


def _second_pass(cells: Cells, export: Export, hours: RepeatedHours) -> Cells:
    is_first = hours.first_pass(export.stamp[cells.rows])
    return cells.take(np.flatnonzero(~is_first)) if is_first.any() else cells


def _once(cells: Cells, export: Export) -> Cells:
    """A tag is one meter, so of its values at one time the last stands."""
    stamps = export.stamp[cells.rows]
    if (stamps[1:] > stamps[:-1]).all():
        return cells
    return cells.take(len(stamps) - 1 - np.unique(stamps[::-1], return_index=True)[1])


def _gathered(export: Export, tags: list[Tag], cells: list[Cells]) -> Reports:
    table = export.table
    rows = np.concatenate([narrowed(each.rows, len(table)) for each in cells])
    channel = narrowed(np.arange(len(tags)), len(tags)).repeat([len(each.rows) for each in cells])

    def error(report: SupportsIndex, reason: str) -> InputError:
        return table.error(rows[report], f"for the tag '{tags[channel[report]].name}', {reason}")

    return Reports(
        table.name,
        export.timeline,
        [tag.channel for tag in tags],
        export.stamp[rows],
        channel,
        np.concatenate([each.values for each in cells]),
        np.concatenate([each.sigmas for each in cells]),
        error,
        error_pct=np.array([tag.error_pct for tag in tags]),
    )


def _words(cells: list[Cells]) -> list[Words]:
    found, first = [], 0
    for each in cells:
        if len(places := np.flatnonzero(each.word >= 0)):
            found.append(Words(first + places, each.word[places], each.words))
        first += len(each.rows)
    return found


def _scaled(reports: Reports, tags: Sequence[Tag]) -> Reports:
    scales = np.array([tag.scale for tag in tags])
    if (scales == 1).all():
        return reports
    scale = scales[reports.channel]
    values, sigmas = reports.values * scale, reports.sigmas * np.abs(scale)
    return replace(reports, values=values, sigmas=sigmas, is_converted=scale != 1)


class _Units(NamedTuple):
    code: Ints
    """For each report."""
    units: list[str]
    overruled: list[str]
    """The tags on whose unit the two tables disagree."""
    named: list[str]
    """The tags whose unit is known from their names alone."""


def _units(
    export: Export, tags: list[Tag], cells: list[Cells], tag_map: str, metered: MeteredNetwork
) -> _Units:
    """The map's unit, else the export's, else that in the tag's name."""
    units, codes, overruled, named = list(export.units), [], [], []
    count = len(units) + len(tags)
    for tag, each in zip(tags, cells, strict=True):
        stated = {spelt(export.units[code]) for code in np.unique(each.unit)} - {""}
        own: str | None = tag.unit
        if unit := spelt(tag.unit):
            others = stated - {unit, "v" if unit == "120v" else ""}
            overruled += [tag.name] * bool(others and abs(tag.scale) == 1)
        elif abs(tag.scale) != 1:
            _require_plain_scale(tag, stated or {tag.named_unit}, tag_map, metered)
        elif stated:
            own = None
        elif own := tag.named_unit:
            named.append(tag.name)
        code = each.unit if own is None else np.full(len(each.rows), len(units))
        codes.append(narrowed(code, count))
        units.append(own or "")
    return _Units(np.concatenate(codes), units, overruled, named)


def _require_plain_scale(tag: Tag, stated: set[str], tag_map: str, metered: MeteredNetwork) -> None:
    """A scale with no unit may turn MW into kW, or be a transformer's ratio and leave them MW."""
    for unit in sorted(stated):
        try:
            factor = conversion(tag.channel, unit, metered)[0]
        except ValueError:
            continue  # such as counts, which only the scale gives a meaning
        if factor != 1 and not isclose(factor, abs(tag.scale), rel_tol=0.01):
            raise InputError(
                f"{tag_map}: the tag '{tag.name}' is in '{unit}', and has the scale {tag.scale:g} "
                f"but no unit. Is it still in '{unit}' once scaled? Give the unit of the scaled "
                f"value in the map's column 'unit'."
            )
