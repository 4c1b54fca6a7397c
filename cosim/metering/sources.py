"""The tables that readings come in, and the stages that lead from them to snapshots."""

from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from cosim.errors import InputError
from cosim.metering import tags as tag_maps
from cosim.metering.accuracy import fill_sigmas
from cosim.metering.exports import looks_like_export
from cosim.metering.historian import tagged_reports
from cosim.metering.holding import held, widen
from cosim.metering.long_table import QUALITY_COLUMNS, TIME_COLUMNS, UNIT_COLUMNS, long_reports
from cosim.metering.network import MeteredNetwork
from cosim.metering.plan import MeterPlan, read_plan
from cosim.metering.readings import (
    OPTIONAL,
    REQUIRED,
    Readings,
    by_stamp,
    readings_at,
    with_second_meters,
)
from cosim.metering.reports import Reports
from cosim.metering.windows import Windows, check_stamps
from cosim.options.metering import window_seconds
from cosim.options.types import TableSource
from cosim.tables.inputs import Inputs
from cosim.tables.reader import read_table
from cosim.tables.table import Table

_OPTIONAL = (REQUIRED[-1], *OPTIONAL, *TIME_COLUMNS, *UNIT_COLUMNS, *QUALITY_COLUMNS)


@dataclass(frozen=True, eq=False)
class Source:
    """Read once, though it may have to be understood on more than one network."""

    table: Table
    tag_map: Table | None
    plan: Table | MeterPlan | None
    window_seconds: float | None

    @classmethod
    def open(
        cls,
        inputs: Inputs,
        readings: TableSource,
        tags: TableSource | None,
        plan: Table | MeterPlan | None,
        window: str | None,
    ) -> "Source":
        seconds = None if window is None else window_seconds(window)
        readings = _with_quality_as_text(readings)
        if tags is None:
            return cls(_long_table(inputs, readings), None, plan, seconds)
        tag_map = inputs.read(tags, "tags", tag_maps.REQUIRED, tag_maps.OPTIONAL)
        return cls(inputs.read(readings, "readings"), tag_map, plan, seconds)

    def locations(self) -> frozenset[str]:
        return frozenset((self.tag_map or self.table).labels("location")[1])

    def read(self, metered: MeteredNetwork) -> tuple[Reports, Readings, list[str]]:
        """The reports, the snapshots that they make, and the notes on both."""
        plan, seconds = self.plan, self.window_seconds
        if isinstance(plan, Table):
            plan = read_plan(plan, metered.places, metered.service)
        if self.tag_map is None:
            reports, notes = long_reports(self.table, metered, seconds is not None)
        else:
            reports, notes = tagged_reports(self.table, self.tag_map, metered)
        if seconds is None:
            notes += check_stamps(reports)
            reports, readings = by_stamp(reports)
            fill_sigmas(readings, reports, plan, metered.places)
            return reports, readings, notes
        reports = with_second_meters(reports)
        windows = Windows(reports, seconds)
        rows, hours, on_holding = held(reports, windows)
        readings = readings_at(reports, windows.timeline, rows)
        fill_sigmas(readings, reports, plan, metered.places)
        widen(readings, hours, reports, windows)
        return reports, readings, [*notes, *windows.notes, *on_holding]


def _long_table(inputs: Inputs, readings: TableSource) -> Table:
    try:
        return inputs.read(readings, "readings", REQUIRED[:-1], _OPTIONAL)
    except InputError:
        table = None
        with suppress(InputError):  # then the first error is the one to give
            table = read_table(readings, "readings")
        if table is None or not looks_like_export(table):
            raise
    raise InputError(
        f"{table.name} has no column 'kind' or 'location'. If it is a historian's export, give "
        f"--tags a map of its tags, with the columns tag, kind, location, terminal and phase."
    )


def _with_quality_as_text(source: TableSource) -> TableSource:
    """A table would hold True as 1, which is a code that has to be asked about."""
    if not isinstance(source, pd.DataFrame):
        return source
    named = (c for c in source.columns.tolist() if str(c).lower().endswith("quality"))
    flags = [column for column in named if pd.api.types.is_bool_dtype(source[column])]
    return source.astype(dict.fromkeys(flags, "string")) if flags else source
