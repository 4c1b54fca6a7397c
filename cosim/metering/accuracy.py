"""Sigmas for readings that have none, from a tag map's or a meter plan's accuracies."""

from collections import Counter

import numpy as np

from cosim.arrays import Floats
from cosim.metering.channels import SETTING_KINDS
from cosim.metering.model import MeasurementModel
from cosim.metering.noise import MeterSigmas
from cosim.metering.places import Channel, Places
from cosim.metering.plan import MeterPlan
from cosim.metering.readings import Readings
from cosim.metering.reports import Reports

_VALUES_AT_ONCE = 1 << 15
_ALSO_READS = {"i_re": ("i", "i_angle")}
"""A PMU's currents may be given in polar form."""


def fill_sigmas(
    readings: Readings, reports: Reports, plan: MeterPlan | None, places: Places
) -> None:
    """Refuses a value that is left with no sigma above 0."""
    unsure = np.flatnonzero(~(reports.sigmas > 0))
    is_setting = reports.is_of(SETTING_KINDS)
    unsure = unsure[~np.isnan(reports.values[unsure]) & ~is_setting[reports.channel[unsure]]]
    if not len(unsure):
        return
    for report in unsure[~np.isnan(reports.sigmas[unsure])]:
        reason = "It must be above 0, in the reading's own unit."
        raise reports.error(report, f"sigma is {reports.sigmas[report]:g}. {reason}")
    errors, angle_errors = _accuracies(reports, plan)
    for report in unsure[np.isnan(errors)[reports.channel[unsure]]]:
        raise reports.error(report, _missing(reports, int(report), plan is not None))
    columns = np.flatnonzero(~is_setting)
    channels = tuple(reports.channels[column] for column in columns)
    model = MeasurementModel.of(places, channels)
    sigmas_of = MeterSigmas(
        model, MeterPlan(channels, columns, errors[columns], angle_errors[columns])
    )
    size = max(_VALUES_AT_ONCE // len(columns), 1)
    for first in range(0, len(readings.values), size):
        part = np.s_[first : first + size, columns]
        values, given = readings.values[part], readings.sigmas[part]
        planned = sigmas_of(np.nan_to_num(values) / model.units) * model.units
        readings.sigmas[part] = np.where(np.isnan(given) & ~np.isnan(values), planned, given)


def _accuracies(reports: Reports, plan: MeterPlan | None) -> tuple[Floats, Floats]:
    """For each channel, as in a plan. NaN where neither the map nor the plan has one."""
    errors = np.full((2, len(reports.channels)), np.nan)
    if plan is not None:
        meters = _meters(plan)
        seen: Counter[Channel] = Counter()
        for column, channel in enumerate(reports.channels):
            if found := meters.get(channel) or meters.get(channel._replace(phase="any")):
                index = found[min(seen[channel], len(found) - 1)]
                errors[:, column] = plan.error[index], plan.angle_error_rad[index]
            seen[channel] += 1
    if reports.error_pct is not None:
        errors = np.where(np.isnan(reports.error_pct), errors, reports.error_pct / 100)
    return errors[0], errors[1]


def _meters(plan: MeterPlan) -> dict[Channel, list[int]]:
    """The plan's channels that could have given each reading.

    A total, or a voltage between phases, goes by the least accurate meter at its place.
    """
    meters: dict[Channel, list[int]] = {}
    for index, channel in enumerate(plan.channels):
        meters.setdefault(channel, []).append(index)
    exact = set(meters)
    for index in np.argsort(plan.error, kind="stable").tolist():
        channel = plan.channels[index]
        for kind in (channel.kind, *_ALSO_READS.get(channel.kind, ())):
            for phase in (channel.phase, "any"):
                if (other := channel._replace(kind=kind, phase=phase)) not in exact:
                    meters[other] = [index]
    return meters


def _missing(reports: Reports, report: int, has_plan: bool) -> str:
    kind, location, terminal, _ = reports.channels[reports.channel[report]]
    own = "a sigma in its own unit" if reports.error_pct is None else "an error_pct in the tag map"
    if not has_plan:
        return f"sigma is missing. Give the reading {own}, or give a meter plan with --meters."
    place = f"terminal {terminal} of {location}" if terminal else location
    return (
        f"sigma is missing, and no meter of the plan reads {kind} at {place}. Add one, or give "
        f"the reading {own}."
    )
