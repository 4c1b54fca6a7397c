"""Readings in the wrong unit, told by how far they lie from the feeder's own power flow."""

from weakref import WeakKeyDictionary

import numpy as np

from cosim.arrays import Floats
from cosim.metering.model import MeasurementModel
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import ANGLE_KINDS, POWER_KINDS, Channel
from cosim.metering.readings import Readings
from cosim.tables.table import Table

_VALUES_AT_ONCE = 1 << 18


class _PowerFlow:
    """What some channels read in the feeder's own power flow, per unit."""

    def __init__(self, metered: MeteredNetwork, channels: tuple[Channel, ...]) -> None:
        model = MeasurementModel.of(metered.places, channels)
        self.channels, self.kinds, self.units = channels, model.kinds, model.units
        self.expected = model.values(metered.solved)
        self.whole_feeder = max(np.abs(metered.solved[len(metered.network.nodes) :]).sum(), 1e-3)
        self.is_voltage, self.is_frequency = model.kinds == "v", model.kinds == "f"
        in_turn = model.kinds == "v_angle"
        self.in_turn = in_turn & (in_turn.any() and np.ptp(self.expected[in_turn]) > 1)
        """Angles that lie too far apart to be small in degrees."""
        self.is_angle = np.isin(model.kinds, ANGLE_KINDS)
        self.main_paths = [
            np.isin(model.kinds, kinds) & (np.abs(self.expected) > 0.01 * self.whole_feeder)
            for kinds in (POWER_KINDS, ("i", "i_re", "i_im"))
        ]


_latest: WeakKeyDictionary[MeteredNetwork, _PowerFlow] = WeakKeyDictionary()
"""A control loop reads the same channels call after call."""


def check_units(table: Table, readings: Readings, metered: MeteredNetwork) -> None:
    """Refuse a channel that is, as a rule, so far from any power flow that its unit is wrong."""
    flow = _latest.get(metered)
    if flow is None or flow.channels != readings.channels:
        flow = _latest[metered] = _PowerFlow(metered, readings.channels)
    expected, is_voltage = flow.expected, flow.is_voltage
    typical = _medians(readings.values, of_sizes=True) / flow.units
    ratio = typical / np.maximum(expected, 1e-9)
    # Volts, per unit, or line to line for line to ground. Any other misfit is just a bad reading.
    is_per_unit = (np.abs(typical * flow.units - 1) < 0.15) & (np.abs(ratio - 1) > 0.25)
    is_root_three = np.abs(np.abs(np.log(np.maximum(ratio, 1e-9))) - np.log(3) / 2) < 0.1
    is_off = (typical > 3) | ((is_per_unit | is_root_three) & (expected > 0.4))
    wrong = np.where(is_voltage, is_off, ~flow.is_angle & (typical > 30 * flow.whole_feeder))
    wrong = np.where(flow.is_frequency, np.abs(ratio - 1) > 0.1, wrong)
    is_out = (is_voltage & (ratio < 0.01)).any()
    for on_main_path in flow.main_paths:
        # One reading may be near zero, but not most of those on the main paths: that is MW or kA.
        large = on_main_path & (typical > 0)
        shares = typical[large] / np.abs(expected[large])
        if (shares < 0.003).any() and np.median(shares) < 0.003:
            # Behind an open switch they are smaller still, and of either sign.
            signed = _medians(readings.values, of_sizes=False) / flow.units
            wrong |= large & (not is_out and np.median(signed[large] / expected[large]) > 1e-4)
    if np.fmax.reduce(typical[flow.in_turn], initial=0) < np.radians(2 * np.pi):
        wrong |= flow.in_turn
    for column in np.flatnonzero(wrong & ~np.isnan(typical)):
        kind = flow.kinds[column]
        unit = {"v": "kV", "p": "kW", "q": "kvar", "v_angle": "degrees", "f": "Hz"}.get(kind, "A")
        if kind == "v" and is_root_three[column]:
            pair = metered.network.is_balanced or len(readings.channels[column].phase) > 1
            unit = (
                "kV line to line" if pair else "kV to ground (a phase such as 12 is line to line)"
            )
        snapshot = np.flatnonzero(~np.isnan(readings.values[:, column]))[0]
        raise table.error(
            readings.rows[snapshot, column],
            f"{kind} = {readings.values[snapshot, column]:g} is not in {unit}, it seems: the "
            f"feeder's own power flow gives {expected[column] * flow.units[column]:.5g} there.",
        )


def _medians(values: Floats, of_sizes: bool) -> Floats:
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
