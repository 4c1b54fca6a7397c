"""The long table, in which each row names its own channel."""

import numpy as np

from cosim.arrays import Ints
from cosim.errors import InputError
from cosim.metering.channels import channels_of_rows
from cosim.metering.network import MeteredNetwork
from cosim.metering.quality import FLAGS, read_grades, read_values, screened
from cosim.metering.readings import OPTIONAL, REQUIRED
from cosim.metering.repeated_hour import without_first_pass
from cosim.metering.reports import Reports
from cosim.metering.stamps import read_stamps, varying_times, with_dates
from cosim.metering.units import converted
from cosim.tables.columns import combined
from cosim.tables.table import Table

TIME_COLUMNS = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date")
UNIT_COLUMNS = ("unit", "units", "uom")
QUALITY_COLUMNS = ("quality", *FLAGS)


def long_reports(
    table: Table, metered: MeteredNetwork, takes_unix_time: bool
) -> tuple[Reports, list[str]]:
    """The reports and their notes."""
    time = next((name for name in TIME_COLUMNS if name in table.columns), "time")
    has_both = time != "date" and "date" in table.columns
    stamps = with_dates(table, "date", time) if has_both else None
    stamp, timeline = stamps or read_stamps(table, time, takes_unix_time)
    channel, channels = channels_of_rows(table, metered.places)
    notes = []
    if time == "date" or time not in table.columns:
        _refuse_unread_times(table, stamp, channel)
    if time not in table.columns and len(table) >= 2 * len(channels):
        notes.append(
            f"{table.name} has several rows for each meter, but no column 'time', so they all "
            f"form one snapshot. To estimate them separately, label them in a column 'time'."
        )
    (values, words), sigmas = read_values(table, "value"), table.shared_numbers("sigma")
    reports = Reports(table.name, timeline, channels, stamp, channel, values, sigmas, table.error)
    marks = {name: name for name in QUALITY_COLUMNS if name in table.columns}
    if marks or words:
        grades = np.maximum.reduce(list(read_grades(table, marks).values())) if marks else None
        reports, on_quality = screened(reports, grades, [words] if words else [], metered)
        notes += on_quality
    if column := next((name for name in UNIT_COLUMNS if name in table.columns), None):
        reports, on_units = converted(reports, *table.labels(column), metered)
        notes += on_units
    reports, on_clock = without_first_pass(reports)
    return reports, notes + on_clock


def _refuse_unread_times(table: Table, stamp: Ints, channel: Ints) -> None:
    """Readings of different times would pass for several meters in one snapshot."""
    others = [name for name in table.columns if name not in (*REQUIRED, *OPTIONAL, "date")]
    column = varying_times(table, others)
    if column is not None and int(combined([stamp, channel]).max()) + 1 < len(table):
        raise InputError(
            f"{table.name} has several rows for one meter, but no column 'time'. If the column "
            f"'{column}' holds the times, name it 'time'."
        )
