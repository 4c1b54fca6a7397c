"""Meter plans as studies take and give them: parsed, and as a table with each meter's bus."""

import numpy as np
import pandas as pd

from cosim.metering.network import MeteredNetwork
from cosim.metering.plan import NO_METERS, OPTIONAL, REQUIRED, MeterPlan, read_plan
from cosim.options.types import TableSource
from cosim.tables.inputs import Inputs
from cosim.tables.reader import read_table
from cosim.tables.table import Table

_COLUMNS = ["type", "location", "terminal", "phase", "error_pct", "angle_error_deg", "cost", "bus"]


def read_meters(
    inputs: Inputs, metered: MeteredNetwork, meters: TableSource | None
) -> tuple[MeterPlan, pd.DataFrame]:
    """The plan given, else the feeder's own, else meters at the source."""
    plan, listed = read_installed(inputs, metered, meters)
    if len(listed):
        return plan, listed
    inputs.note(
        "No --meters were given, so only the source is metered. Its voltage meter has an error of "
        "1 %, and its flow meter has an error of 2 %."
    )
    source = metered.network.source
    return plan_of([("voltage", source.bus, 1.0), ("flow", source.name, 2.0)], metered)


def read_installed(
    inputs: Inputs, metered: MeteredNetwork, meters: TableSource | None
) -> tuple[MeterPlan, pd.DataFrame]:
    """The plan given, else the feeder's own, else none."""
    source = metered.feeder._own_plan() if meters is None else meters
    if source is None:
        return plan_of([], metered)
    return interpret(inputs.read(source, "meters", REQUIRED, OPTIONAL), metered)


def plan_of(
    meters: list[tuple[str, str, float]], metered: MeteredNetwork
) -> tuple[MeterPlan, pd.DataFrame]:
    """From each meter's type, location and error."""
    if not meters:
        return NO_METERS, pd.DataFrame(columns=_COLUMNS)
    frame = pd.DataFrame(meters, columns=list(REQUIRED))
    return interpret(read_table(frame, "meters", REQUIRED, OPTIONAL), metered)


def interpret(table: Table, metered: MeteredNetwork) -> tuple[MeterPlan, pd.DataFrame]:
    plan = read_plan(table, metered.places, metered.service)
    first = [plan.channels[index] for index in np.searchsorted(plan.meter, range(len(table)))]
    columns = (
        table.text("type"),
        [channel.location for channel in first],
        [str(channel.terminal or "") for channel in first],
        table.text("phase"),
        *(table.numbers(name) for name in ("error_pct", "angle_error_deg", "cost")),
        [metered.places.bus_of(channel.location, channel.terminal) for channel in first],
    )
    return plan, pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))


def old_and_new(installed: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """A plan that `--meters` reads."""
    parts = [installed.assign(new=False), added.assign(new=True)]
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
