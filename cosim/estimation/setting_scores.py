"""An estimator's taps, banks and switches against the true ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.estimation.answer import Setting
from cosim.network.equipment import Device


@dataclass
class SettingScores:
    by_device: dict[Device, Floats] = field(default_factory=dict)
    """Snapshots; those with the right setting, and within a step; the stated probabilities."""
    surprises: Floats = field(default_factory=lambda: np.zeros(4))
    """Devices that were not as reported or written, and how many were found so. Snapshots, and how
    many had a device falsely found so."""

    def add_snapshot(
        self,
        found: Sequence[Setting],
        written: Mapping[Device, float],
        true: Mapping[Device, float],
    ) -> None:
        """`true` holds the devices that can have moved."""
        by_device = {each.device: each for each in found}
        for device in (each for each in true if each not in by_device):
            standing = written.get(device, 1.0)
            by_device[device] = Setting(device, standing, np.nan, np.nan, standing)
        is_misled = False
        for device, each in by_device.items():
            truth = true.get(device, written.get(device, 1.0))
            miss, surprise, claim = (
                abs(one - other) / device.step
                for one, other in (
                    (each.value, truth),
                    (each.expected, truth),
                    (each.value, each.expected),
                )
            )
            near = miss < (1.5 if device.kind == "tap" else 0.5)
            self._add(device, np.array([1, miss < 0.5, near, each.probability]))
            self.surprises[:2] += surprise > 0.5, surprise > 0.5 and claim > 0.5 and near
            is_misled |= claim > 0.5 > surprise
        self.surprises[2:] += bool(by_device), is_misled

    def add(self, other: "SettingScores") -> None:
        for device, sums in other.by_device.items():
            self._add(device, sums)
        self.surprises += other.surprises

    def figures(self) -> dict[str, float]:
        of_taps = (sums for device, sums in self.by_device.items() if device.kind == "tap")
        count, exact, near, _ = sum(of_taps, np.zeros(4))
        surprises, found, snapshots, misled = self.surprises
        shares = {
            "taps_exact": (exact, count),
            "taps_within_one_step": (near, count),
            "changes_found": (found, surprises),
            "false_changes": (misled, snapshots),
        }
        return {name: part / whole if whole else np.nan for name, (part, whole) in shares.items()}

    def table(self) -> pd.DataFrame:
        count, *sums = np.reshape(list(self.by_device.values()), (-1, 4)).T
        labels = {
            "element": np.array([device.branch for device in self.by_device], dtype=str),
            "kind": np.array([device.reading_kind for device in self.by_device], dtype=str),
        }
        names = "exact", "within_one_step", "probability"
        return pd.DataFrame(labels | {n: each / count for n, each in zip(names, sums, strict=True)})

    def _add(self, device: Device, sums: Floats) -> None:
        self.by_device[device] = self.by_device.get(device, 0) + sums
