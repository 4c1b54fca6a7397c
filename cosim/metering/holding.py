"""A value holds until its meter reports again, and grows less certain as it ages."""

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import counted
from cosim.metering.channels import SETTING_KINDS
from cosim.metering.places import PHASOR_KINDS
from cosim.metering.readings import Readings
from cosim.metering.reports import Reports
from cosim.metering.windows import SECOND, Windows

LONGEST_HOURS = 24
_HOUR = 3600 * SECOND
_FEWEST_CHANGES = 5
_HOURLY_DRIFT = {"v": 0.01, "f": 0.001}
_HOURLY_DRIFT_OF_LOAD = 0.2
"""As shares of the value, for a channel with too few reports to show its own."""


def held(reports: Reports, windows: Windows) -> tuple[Ints, Floats, list[str]]:
    """Snapshots by channels: the report in force, and its age in hours if it is of an earlier
    window. Also the notes on them."""
    rows = windows.latest(reports)
    hours, expired = np.zeros(rows.shape), 0
    for column, channel in enumerate(reports.channels):
        own = rows[:, column]
        stamps = reports.stamp[own]
        is_old = (own >= 0) & (stamps < windows.first_stamps) & ~np.isnan(reports.values[own])
        if channel.kind in SETTING_KINDS:  # listed once, for settings are carried forward later
            own[1:][own[1:] == own[:-1]] = -1
        elif channel.kind in PHASOR_KINDS:  # its angle means nothing at another instant
            own[is_old] = -1
        else:
            ages = is_old * (windows.instants[windows.moments] - windows.instants[stamps]) / _HOUR
            is_over = ages > LONGEST_HOURS
            own[is_over], hours[:, column] = -1, np.where(is_over, 0, ages)
            expired += int(is_over.sum())
    notes = []
    if count := np.count_nonzero(hours):
        notes.append(
            f"In {reports.name}, cosim held {counted(int(count), 'value')} from an earlier window, "
            f"for up to {_length(hours.max())}. The sigma of a held value grows with its age."
        )
    if expired:
        notes.append(
            f"In {reports.name}, cosim left {counted(expired, 'gap')} where a meter had not "
            f"reported for over {LONGEST_HOURS} hours."
        )
    return rows, hours, notes


def widen(readings: Readings, hours: Floats, reports: Reports, windows: Windows) -> None:
    """Each channel is taken to wander at random, as fast as it does between its own reports."""
    for column in np.flatnonzero(hours.any(axis=0)).tolist():
        own, kind = windows.by_channel[column], readings.channels[column].kind
        own = own[~np.isnan(reports.values[own])]
        changes = np.diff(reports.values[own])
        # An outage of the meter counts for no more than the longest hold.
        spans = np.minimum(np.diff(windows.instants[reports.stamp[own]]) / _HOUR, LONGEST_HOURS)
        rate = changes @ changes / spans.sum() if len(changes) else 0.0
        if len(changes) < _FEWEST_CHANGES:
            share = _HOURLY_DRIFT.get(kind, _HOURLY_DRIFT_OF_LOAD)
            rate = max(rate, (share * np.abs(reports.values[own]).max()) ** 2)
        readings.sigmas[:, column] = np.hypot(
            readings.sigmas[:, column], np.sqrt(rate * hours[:, column])
        )


def _length(hours: float) -> str:
    if hours >= 2:
        return f"{hours:.3g} hours"
    return f"{60 * hours:.3g} minutes" if hours >= 2 / 60 else f"{3600 * hours:.3g} seconds"
