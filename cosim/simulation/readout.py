"""The labelled values of a solved moment."""

from functools import cached_property

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Sparse
from cosim.engines.opendss.targets import Targets
from cosim.engines.opendss.trace import Moment
from cosim.network.equipment import Device
from cosim.network.model import BASE_KVA, GROUND, Network, across, selection
from cosim.network.switching import SwitchedNetwork
from cosim.network.tables import node_labels

_FLOW_COLUMNS = pd.Index(["p_kw", "q_kvar", "i_a", "angle_deg"])
_POWER_COLUMNS = pd.Index(["p_kw", "q_kvar"])
_CONSUMERS = ("load", "indmach012")


class Flows:
    def __init__(self, network: Network) -> None:
        branches = network.branches
        rows = np.flatnonzero(branches.row_node != GROUND)
        labels = {
            "element": np.array(list(branches.index))[branches.row_branch[rows]],
            "terminal": branches.row_terminal[rows],
            "phase": node_labels(network)["phase"][branches.row_node[rows]],
        }
        ordered = pd.Series(rows, pd.MultiIndex.from_frame(pd.DataFrame(labels))).sort_index()
        self._rows, self._index = ordered.to_numpy(), ordered.index
        self._nodes = branches.row_node[self._rows]
        self._base_a = BASE_KVA / (
            branches.row_base_kv[self._rows] * (3 if network.is_balanced else 1)
        )

    def __call__(self, voltages: Complexes, row_currents: Complexes) -> pd.DataFrame:
        currents = row_currents[self._rows]
        kva = BASE_KVA * voltages[self._nodes] * currents.conj()
        columns = kva.real, kva.imag, np.abs(currents) * self._base_a, np.angle(currents, deg=True)
        return pd.DataFrame(np.column_stack(columns), self._index, _FLOW_COLUMNS)


class Readout:
    """What all the steps of a simulation share. It holds no engine."""

    def __init__(self, title: str, switched: SwitchedNetwork, targets: Targets) -> None:
        self.title, self.switched, self.network = title, switched, switched.base
        self.nodes = pd.Index(self.network.nodes.names, name="node")
        self._resting = {device: targets.base[device] for device in targets.main.values()}

    def currents(self, moment: Moment) -> Complexes:
        """Into each branch row."""
        currents: Complexes = self.network.y_rows @ moment.voltages
        if moment.failure:
            return np.full_like(currents, complex(np.nan, np.nan))
        # For one moment, this is many times quicker than sorting the hours by their settings.
        by_branch: dict[str, tuple[float, ...]] = {}
        for device, setting in zip(self.switched.devices, moment.settings, strict=False):
            by_branch[device.branch] = (*by_branch.get(device.branch, ()), setting)
        branches = self.network.branches
        at_rows = np.append(moment.voltages, 0)[branches.row_node]
        for key in by_branch.items():
            index = branches.index[key[0]]
            rows = slice(branches.first_row[index], branches.first_row[index + 1])
            currents[rows] = self.switched.primitives[key].dot(at_rows[rows])
        return currents

    def devices(self, moment: Moment) -> dict[Device, float]:
        """Those that a control moves, or that have been set by hand."""
        return dict(zip(self.switched.devices, moment.settings, strict=False))

    def settings(self, moment: Moment) -> pd.Series:
        by_name = {
            device.branch: setting
            for device, setting in (self._resting | self.devices(moment)).items()
            if device in self._resting or device.kind == "closed"
        }
        return pd.Series(by_name, dtype=float, name="setting").rename_axis("element")

    def powers(self, moment: Moment) -> pd.DataFrame:
        spans, sums, index = self._power_rows
        kva = sums @ ((spans @ moment.voltages) * moment.detach()[: spans.shape[0]].conj())
        return pd.DataFrame(np.column_stack([kva.real, kva.imag]), index, _POWER_COLUMNS)

    @cached_property
    def flows(self) -> Flows:
        return Flows(self.network)

    @cached_property
    def _power_rows(self) -> tuple[Sparse, Sparse, pd.Index]:
        network = self.network
        signs = np.array([-1 if each.kind in _CONSUMERS else 1 for each in network.injectors])
        sums = selection(network.port_injector, len(signs)).T * signs[:, None]
        index = pd.Index([each.name for each in network.injectors], name="element")
        return across(network.ports, len(network.nodes)), BASE_KVA * sums.tocsr(), index
