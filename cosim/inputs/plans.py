"""Meter plans as studies take and give them: parsed, and as a table with each meter's bus."""

import numpy as np
import pandas as pd

from cosim.inputs.feeders import Feeder
from cosim.inputs.view import View
from cosim.metering.plan import NO_METERS, OPTIONAL, REQUIRED, MeterPlan, read_plan
from cosim.running.run import Run
from cosim.tables.table import Table, TableSource, read_table

_COLUMNS = ["type", "location", "terminal", "phase", "error_pct", "angle_error_deg", "cost", "bus"]


def read_meters(
    run: Run, feeder: Feeder, view: View, meters: TableSource | None
) -> tuple[MeterPlan, pd.DataFrame]:
    """The plan given, else the feeder's own, else meters at the source."""
    plan, listed = read_installed(run, feeder, view, meters)
    if len(listed):
        return plan, listed
    run.note("With no --meters, only the source is metered: voltage at 1 % and flow at 2 %.")
    source = view.network.source
    return plan_of([("voltage", source.bus, 1.0), ("flow", source.name, 2.0)], view)


def read_installed(
    run: Run, feeder: Feeder, view: View, meters: TableSource | None
) -> tuple[MeterPlan, pd.DataFrame]:
    """The plan given, else the feeder's own, else none."""
    own = (view.islanding and feeder.default("island_meters.csv")) or feeder.default("meters.csv")
    source = own if meters is None else meters
    if source is None:
        return plan_of([], view)
    return interpret(run.read(source, "meters", REQUIRED, OPTIONAL), view)


def plan_of(meters: list[tuple[str, str, float]], view: View) -> tuple[MeterPlan, pd.DataFrame]:
    """From each meter's type, location and error."""
    if not meters:
        return NO_METERS, pd.DataFrame(columns=_COLUMNS)
    frame = pd.DataFrame(meters, columns=list(REQUIRED))
    return interpret(read_table(frame, "meters", REQUIRED, OPTIONAL), view)


def interpret(table: Table, view: View) -> tuple[MeterPlan, pd.DataFrame]:
    plan = read_plan(table, view.places, view.service)
    first = [plan.channels[index] for index in np.searchsorted(plan.meter, range(len(table)))]
    columns = (
        table.text("type"),
        [channel.location for channel in first],
        [str(channel.terminal or "") for channel in first],
        table.text("phase"),
        *(table.numbers(name) for name in ("error_pct", "angle_error_deg", "cost")),
        [view.places.bus_of(channel.location, channel.terminal) for channel in first],
    )
    return plan, pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))


def old_and_new(installed: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """A plan that `--meters` reads."""
    parts = [installed.assign(new=False), added.assign(new=True)]
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
