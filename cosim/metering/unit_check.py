"""Readings in the wrong unit, told by how far they lie from the feeder's own power flow."""

from weakref import WeakKeyDictionary

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.metering.model import MeasurementModel
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import ANGLE_KINDS, POWER_KINDS, Channel
from cosim.metering.readings import Readings
from cosim.metering.reports import Reports

_VALUES_AT_ONCE = 1 << 18
_TO_GROUND = " to ground (a phase such as 12 is line to line)"
_STATE_IT = "Another unit can be given in a column 'unit'."


class PowerFlow:
    """What some channels read in the feeder's own power flow, per unit."""

    def __init__(self, metered: MeteredNetwork, channels: tuple[Channel, ...]) -> None:
        model = MeasurementModel.of(metered.places, channels)
        self.channels, self.kinds, self.units = channels, model.kinds, model.units
        self.expected = model.values(metered.solved)
        self.whole_feeder = max(np.abs(metered.solved[len(metered.network.nodes) :]).sum(), 1e-3)
        self.is_voltage, self.is_frequency = model.kinds == "v", model.kinds == "f"
        self.in_turn = self._if_of_several_phases(model.kinds == "v_angle")
        """Voltage angles of several phases. If all of them read below 2π, they are in radians."""
        self.is_angle = np.isin(model.kinds, ANGLE_KINDS)
        self.main_paths = [
            np.isin(model.kinds, kinds) & (np.abs(self.expected) > 0.01 * self.whole_feeder)
            for kinds in (POWER_KINDS, ("i", "i_re", "i_im"))
        ]

    def live_angles(self, is_dead: Bools) -> Bools:
        """`in_turn`, but for the buses with a dead voltage, whose angles mean nothing."""
        buses = np.array([channel.location for channel in self.channels])
        return self._if_of_several_phases(self.in_turn & ~np.isin(buses, buses[is_dead]))

    def _if_of_several_phases(self, angles: Bools) -> Bools:
        return angles & bool(angles.any() and np.ptp(self.expected[angles]) > 1)


_latest: WeakKeyDictionary[MeteredNetwork, PowerFlow] = WeakKeyDictionary()
"""A control loop reads the same channels call after call."""


def power_flow(metered: MeteredNetwork, channels: tuple[Channel, ...]) -> PowerFlow:
    flow = _latest.get(metered)
    if flow is None or flow.channels != channels:
        flow = _latest[metered] = PowerFlow(metered, channels)
    return flow


def check_units(reports: Reports, readings: Readings, metered: MeteredNetwork) -> None:
    """Refuse a channel that is, as a rule, so far from any power flow that its unit is wrong."""
    flow = power_flow(metered, readings.channels)
    expected, is_voltage = flow.expected, flow.is_voltage
    typical = medians(readings.values, of_sizes=True) / flow.units
    ratio = typical / np.maximum(expected, 1e-9)
    # Volts, per unit, or line to line for line to ground. Any other misfit is just a bad reading.
    is_per_unit = (np.abs(typical * flow.units - 1) < 0.15) & (np.abs(ratio - 1) > 0.25)
    is_root_three = np.abs(np.abs(np.log(np.maximum(ratio, 1e-9))) - np.log(3) / 2) < 0.1
    is_off = (typical > 3) | ((is_per_unit | is_root_three) & (expected > 0.4))
    if reports.is_converted is not None:
        # Stated as V, these would pass for dead meters: a 120 V base, and kV. Or 240 V on one leg.
        is_on_base = _is_near_120(1000 * typical * flow.units) & (ratio < 0.6)
        is_slip = is_on_base | (np.abs(1000 * ratio - 1) < 0.15) | (np.abs(ratio - 2) < 0.2)
        is_stated = (reports.is_converted[readings.rows] & (readings.rows >= 0)).any(axis=0)
        is_off |= is_slip & is_stated & (expected > 0.4)
    wrong = np.where(is_voltage, is_off, ~flow.is_angle & (typical > 30 * flow.whole_feeder))
    wrong = np.where(flow.is_frequency, np.abs(ratio - 1) > 0.1, wrong)
    is_dead = is_voltage & (ratio < 0.01)
    is_out = is_dead.any()
    for on_main_path in flow.main_paths:
        # One reading may be near zero, but not most of those on the main paths: that is MW or kA.
        large = on_main_path & (typical > 0)
        shares = typical[large] / np.abs(expected[large])
        if (shares < 0.003).any() and np.median(shares) < 0.003:
            # Behind an open switch they are smaller still, and of either sign.
            signed = medians(readings.values, of_sizes=False) / flow.units
            wrong |= large & (not is_out and np.median(signed[large] / expected[large]) > 1e-4)
    in_turn = flow.live_angles(is_dead) if is_out else flow.in_turn
    if np.fmax.reduce(typical[in_turn], initial=0) < np.radians(2 * np.pi):
        wrong |= in_turn
    for column in np.flatnonzero(wrong & ~np.isnan(typical)):
        kind, is_pair = flow.kinds[column], len(readings.channels[column].phase) > 1
        unit = {"v": "kV", "p": "kW", "q": "kvar", "v_angle": "degrees", "f": "Hz"}.get(kind, "A")
        wanted, usual = unit, expected[column] * flow.units[column]
        if kind == "v" and (is_root_three[column] or abs(ratio[column] - 2) < 0.2):
            is_across = metered.network.is_balanced or is_pair
            wanted += " line to line" if is_across else _TO_GROUND
        snapshot = np.flatnonzero(~np.isnan(readings.values[:, column]))[0]
        report, value = readings.rows[snapshot, column], readings.values[snapshot, column]
        if reports.is_converted is not None and reports.is_converted[report]:
            finding = f"with its unit and scale, {kind} comes to {value:g} {wanted}, but"
            remedy, volts = "", 1000 * value
        else:
            finding = f"{kind} = {value:g} is probably not in {wanted}, because"
            remedy, volts = "" if wanted != unit else f" {_STATE_IT}", value
        if kind == "v" and _is_near_120(volts):
            stated = "V" if _is_near_120(1000 * usual) else "120V"
            meaning = "volts" if stated == "V" else "volts on a 120 V base"
            remedy = f" If these are {meaning}, write {stated} in a column 'unit'."
        reason = f"{finding} the feeder's own power flow gives {usual:.5g} there.{remedy}"
        raise reports.error(report, reason)


def _is_near_120(volts: Floats) -> Bools:
    return np.abs(volts - 120) < 18


def medians(values: Floats, of_sizes: bool) -> Floats:
    """Of each column, without its gaps. `nanmedian` takes several times as long, and copies all."""
    if len(values) == 1:
        only: Floats = values[0]
        return np.abs(only) if of_sizes else only
    medians, width = np.empty(values.shape[1]), max(_VALUES_AT_ONCE // len(values), 1)
    for first in range(0, len(medians), width):
        block = values[:, first : first + width].T.copy()
        if of_sizes:
            np.abs(block, out=block)
        block.sort()
        counts, each = len(values) - np.isnan(block).sum(axis=1), np.arange(len(block))
        low, high = block[each, (counts - 1) // 2], block[each, counts // 2]
        medians[first : first + width] = low / 2 + high / 2
    return medians
