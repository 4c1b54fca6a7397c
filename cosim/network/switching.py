"""The network at each hour's taps and capacitor steps, and the flows in it."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.equipment import Device
from cosim.network.model import BASE_KVA, GROUND, Network, selection

Key: TypeAlias = tuple[str, tuple[float, ...]]
"""A branch, and the settings of the devices on it."""


class SwitchedNetwork:
    """A base network, and the primitive matrix of each device at each setting met so far."""

    def __init__(self, base: Network, devices: Sequence[Device]) -> None:
        self.base = base
        self.primitives: dict[Key, Complexes] = {}
        self.devices = list(devices)
        self._added_at: list[float] = []
        self._columns: dict[str, list[int]] = {}
        for column, device in enumerate(devices):
            self._columns.setdefault(device.branch, []).append(column)
        branches = base.branches
        in_series = np.array([not branch.is_shunt for branch in branches.items])
        self._series_rows = selection(
            np.where(in_series[branches.row_branch], branches.row_node, GROUND), len(base.nodes)
        ).T.tocsr()

    def add(self, device: Device, setting: float) -> None:
        """Follow one more device, which has stood at this setting so far."""
        name = device.branch
        known = {key: matrix for (of, key), matrix in self.primitives.items() if of == name}
        known = known or {(): self.base.primitive(self.base.branches.index[name])}
        self.primitives |= {(name, (*key, setting)): matrix for key, matrix in known.items()}
        self._columns.setdefault(name, []).append(len(self.devices))
        self.devices.append(device)
        self._added_at.append(setting)

    def widened(self, settings: Floats) -> Floats:
        """Settings from before some devices were added, with those as they then stood."""
        if not (missing := len(self.devices) - settings.shape[-1]):
            return settings
        added = np.broadcast_to(self._added_at[-missing:], (*settings.shape[:-1], missing))
        return np.concatenate([settings, added], axis=-1)

    def at(self, settings: list[float]) -> Network:
        keys = self._keys(self.widened(np.array(settings)).tolist())
        return self.base.with_primitives({key[0]: self.primitives[key] for key in keys})

    def unknown(self, settings: Floats | list[float]) -> list[Key]:
        return [key for key in self._keys(settings) if key not in self.primitives]

    def currents(self, voltages: Complexes, settings: Floats) -> Complexes:
        """The per-unit current into each branch row: hours by nodes in, hours by rows out."""
        branches, settings = self.base.branches, self.widened(settings)
        currents: Complexes = (self.base.y_rows @ voltages.T).T
        for name, columns in self._columns.items():
            rows = branches.rows(name).ravel()
            nodes = branches.row_node[rows]
            distinct, which = _distinct_rows(settings[:, columns])
            unsolved = np.full((len(rows), len(rows)), np.nan)
            matrices = np.array(
                [
                    unsolved if np.isnan(s).any() else self.primitives[name, tuple(s)]
                    for s in distinct
                ]
            ).reshape(-1, len(rows), len(rows))
            live = nodes != GROUND
            by_hour = matrices[:, :, live].transpose(1, 2, 0).take(which, axis=2)
            currents.T[rows] = (by_hour * voltages.T[nodes[live]]).sum(axis=1)
        return currents

    def loss_kw(self, voltages: Complexes, currents: Complexes) -> Floats:
        """Each hour's losses. As in OpenDSS, shunt capacitors and reactors are left out."""
        drawn = (self._series_rows @ currents.T).T
        loss: Floats = np.einsum("hn,hn->h", voltages, drawn.conj()).real * BASE_KVA
        return loss * self.base.power_scale

    def _keys(self, settings: Floats | list[float]) -> Iterator[Key]:
        for name, columns in self._columns.items():
            yield name, tuple([settings[column] for column in columns])


def _distinct_rows(values: Floats) -> tuple[list[list[float]], Ints]:
    """The distinct rows, and which of them each row is."""
    if len(values) == 1:
        return values.tolist(), np.zeros(1, dtype=int)
    if values.shape[1] > 1:
        distinct, which = np.unique(values, axis=0, return_inverse=True)
    else:  # many times quicker
        distinct, which = np.unique(values[:, 0], return_inverse=True)
    return distinct.reshape(-1, values.shape[1]).tolist(), which.ravel()
