"""The taps and banks of a feeder, as an estimator may have to find them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.arrays import Floats
from cosim.network.equipment import Device
from cosim.network.relays import Relay


@dataclass(frozen=True, eq=False)
class Adjustable:
    devices: Sequence[Device]
    """One; or on a balanced network the single-phase regulators of a bank, which move as one."""
    is_automatic: bool = False
    relay: Relay | None = None

    @property
    def device(self) -> Device:
        return self.devices[0]

    @cached_property
    def grid(self) -> Floats:
        """Every setting that it can take."""
        device = self.device
        count = round((device.high - device.low) / device.step) if device.step else 0
        return np.round(device.low + device.step * np.arange(count + 1), 10)

    def among(self, settings: Mapping[Device, float]) -> float:
        """Its setting among these, or NaN."""
        given = [settings[device] for device in self.devices if device in settings]
        return round(sum(given) / len(given), 12) if given else np.nan
