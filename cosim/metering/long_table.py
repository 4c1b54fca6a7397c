"""The long table, in which each row names its own channel."""

import numpy as np

from cosim.metering.channels import channels_of_rows
from cosim.metering.network import MeteredNetwork
from cosim.metering.quality import FLAGS, read_grades, read_values, screened
from cosim.metering.repeated_hour import without_first_pass
from cosim.metering.reports import Reports
from cosim.metering.stamps import read_stamps
from cosim.metering.units import converted
from cosim.tables.table import Table

TIME_COLUMNS = ("time", "timestamp", "time_stamp", "datetime", "date_time")
UNIT_COLUMNS = ("unit", "units", "uom")
QUALITY_COLUMNS = ("quality", *FLAGS)


def long_reports(
    table: Table, metered: MeteredNetwork, takes_unix_time: bool
) -> tuple[Reports, list[str]]:
    """The reports and their notes."""
    time = next((name for name in TIME_COLUMNS if name in table.columns), "time")
    stamp, timeline = read_stamps(table, time, takes_unix_time)
    channel, channels = channels_of_rows(table, metered.places)
    (values, words), sigmas = read_values(table, "value"), table.shared_numbers("sigma")
    reports = Reports(table.name, timeline, channels, stamp, channel, values, sigmas, table.error)
    notes: list[str] = []
    marks = {name: name for name in QUALITY_COLUMNS if name in table.columns}
    if marks or words:
        grades = np.maximum.reduce(list(read_grades(table, marks).values())) if marks else None
        reports, notes = screened(reports, grades, [words] if words else [], metered)
    if column := next((name for name in UNIT_COLUMNS if name in table.columns), None):
        reports, on_units = converted(reports, *table.labels(column), metered)
        notes += on_units
    reports, on_clock = without_first_pass(reports)
    return reports, notes + on_clock
