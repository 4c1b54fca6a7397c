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

    def add_snapshots(
        self,
        found: Sequence[Sequence[Setting]],
        written: Mapping[Device, float],
        true: Mapping[Device, Floats],
    ) -> None:
        """`true` holds the devices that can have moved, with a value for each snapshot."""
        if not found:
            return
        columns = {each.device: column for column, each in enumerate(found[0])}
        for device in true:
            columns.setdefault(device, len(columns))
        cells = [
            (row, columns.setdefault(device, len(columns)), value, probability, expected)
            for row, settings in enumerate(found)
            for device, value, _, probability, expected in settings
        ]
        given = np.array(cells, dtype=float).reshape(-1, 5).T
        at, shape = tuple(given[:2].astype(int)), (len(found), len(columns))
        standing = np.array([written.get(device, 1.0) for device in columns], dtype=float)
        # A device of which the estimator says nothing is taken to stand as written.
        truth, value, expected = np.tile(standing, (3, len(found), 1))
        probability, is_scored = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
        (value[at], probability[at], expected[at]), is_scored[at] = given[2:], True
        for device, settings in true.items():
            column = columns[device]
            truth[:, column], is_scored[:, column] = settings, True

        steps = np.array([device.step for device in columns])
        miss, surprise, claim = np.abs([value - truth, expected - truth, value - expected]) / steps
        is_near = miss < np.array([1.5 if device.kind == "tap" else 0.5 for device in columns])
        terms = np.where(is_scored, [is_scored, miss < 0.5, is_near, probability], 0)
        for device, sums in zip(columns, terms.sum(axis=1).T, strict=True):
            self._add(device, sums)
        is_surprise, is_claimed = surprise > 0.5, claim > 0.5
        self.surprises += [
            is_surprise.sum(),
            (is_surprise & is_claimed & is_near).sum(),
            is_scored.any(axis=1).sum(),
            (is_claimed & (surprise < 0.5)).any(axis=1).sum(),
        ]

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
