"""Readings as an estimator takes them: those of meters, and the settings of devices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import with_flags
from cosim.metering.channels import SETTING_KINDS
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import KINDS, Channel
from cosim.metering.readings import Readings
from cosim.metering.reports import Reports
from cosim.metering.sign_check import check_signs
from cosim.metering.sources import Source
from cosim.metering.tables import reading_table
from cosim.metering.unit_check import check_units
from cosim.network.equipment import Device
from cosim.tables.inputs import Inputs


@dataclass(frozen=True, eq=False)
class Snapshots:
    readings: Readings
    devices: Sequence[Device]
    settings: Floats
    """Snapshots by devices. NaN is no report."""
    refusals: list[str]
    """For each snapshot, why its settings are impossible, if they are."""
    name: str = "the readings"

    @classmethod
    def of(
        cls,
        times: pd.Index,
        channels: Sequence[Channel],
        values: Floats,
        sigmas: Floats,
        devices: Sequence[Device],
        settings: Floats,
    ) -> "Snapshots":
        rows = np.arange(values.size).reshape(values.shape)
        readings = Readings(times, times, False, tuple(channels), values, sigmas, rows)
        return cls(readings, devices, settings, [""] * len(times))

    @classmethod
    def joined(cls, parts: Sequence["Snapshots"]) -> "Snapshots":
        """Simulated ones, with the same channels and devices."""
        readings, settings = (
            [each.readings for each in parts],
            np.vstack([each.settings for each in parts]),
        )
        times = readings[0].times.append([each.times for each in readings[1:]])
        values, sigmas = (
            np.vstack([r.values for r in readings]),
            np.vstack([r.sigmas for r in readings]),
        )
        return cls.of(times, readings[0].channels, values, sigmas, parts[0].devices, settings)

    def __len__(self) -> int:
        return len(self.readings.times)

    def during(self, part: slice) -> "Snapshots":
        readings = self.readings.during(part)
        return Snapshots(
            readings, self.devices, self.settings[part], self.refusals[part], self.name
        )

    def reported(self, snapshot: int) -> dict[Device, float]:
        given = zip(self.devices, self.settings[snapshot].tolist(), strict=True)
        return {device: setting for device, setting in given if not np.isnan(setting)}

    def table(self) -> pd.DataFrame:
        """In the form that `read_snapshots` reads."""
        readings = self.readings
        values = np.hstack([readings.values, self.settings])
        table = reading_table(
            readings.times,
            [*readings.channels, *setting_channels(self.devices)],
            value=values,
            sigma=np.hstack([readings.sigmas, np.nan * self.settings]),
        )
        is_gap = np.isnan(values).ravel()
        return table.take(np.flatnonzero(~is_gap)) if is_gap.any() else table


def setting_channels(devices: Sequence[Device]) -> list[Channel]:
    return [Channel(device.reading_kind, device.branch, device.winding, "") for device in devices]


def carried_forward(settings: Floats) -> Floats:
    """A report holds until the next."""
    is_gap = np.isnan(settings)
    if not is_gap[1:].any():
        return np.array(settings, dtype=float)
    latest = np.maximum.accumulate(np.where(is_gap, 0, np.arange(len(settings))[:, None]))
    carried: Floats = np.take_along_axis(settings, latest, axis=0)
    return carried


def read_snapshots(inputs: Inputs, source: Source, metered: MeteredNetwork) -> Snapshots:
    (reports, everything, notes), is_island = source.read(metered), metered.network.island
    measured = everything.of_kinds((*KINDS, "f") if is_island else KINDS)
    settings = everything.of_kinds(SETTING_KINDS)
    check_units(reports, measured, metered)
    notes += check_signs(reports, measured, metered)
    devices, reported, refusals = _devices(reports, settings, metered)
    inputs.note(*notes)
    if not is_island and any(channel.kind == "f" for channel in everything.channels):
        inputs.note(
            "The frequency readings are not used, because only an island's frequency is estimated."
        )
    in_force = _until_bad(reported, settings, reports)
    return Snapshots(measured, devices, in_force, refusals, reports.name)


def _until_bad(reported: Floats, settings: Readings, reports: Reports) -> Floats:
    """Carried forward, but a report that is marked bad leaves the setting unknown."""
    if reports.is_bad is None:
        return carried_forward(reported)
    is_bad = reports.is_bad[settings.rows] & (settings.rows >= 0)
    carried = carried_forward(np.where(is_bad, np.inf, reported))
    return np.where(np.isinf(carried), np.nan, carried)


def _devices(
    reports: Reports, settings: Readings, metered: MeteredNetwork
) -> tuple[list[Device], Floats, list[str]]:
    """The devices, their settings without the impossible ones, and each snapshot's complaint."""
    devices, possible, refusals = [], settings.values.copy(), [""] * len(settings.times)
    for column, (_, name, winding, _) in enumerate(settings.channels):
        device, values = metered.device(name, winding), settings.values[:, column]
        wrong = device.cannot_be_reported(values)
        if device.kind == "closed" and not metered.can_close(device):
            for snapshot in np.flatnonzero(values == 1):
                reason = f"{name} is closed, but one of its ends is not in the model."
                raise reports.error(settings.rows[snapshot, column], reason)
        for snapshot in wrong.nonzero()[0]:
            rule = f"Its {device.reading_kind} is {device.rule}."
            rule += " For steps from neutral, give the unit 'position'." * (device.kind == "tap")
            reason = f"{name} cannot be at {values[snapshot]:g}. {rule}"
            error = reports.error(settings.rows[snapshot, column], reason)
            if 2 * wrong.sum() > np.count_nonzero(~np.isnan(values)):
                raise error
            possible[snapshot, column], refusals[snapshot] = np.nan, with_flags(error)
        devices.append(device)
    return devices, possible, refusals
