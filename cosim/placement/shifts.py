"""Each node's angle against its angle at no load, which is what a placement judges."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Sparse
from cosim.estimation.source_rows import emf_rows
from cosim.metering.adjustables import Adjustable
from cosim.metering.network import MeteredNetwork
from cosim.network.equipment import Device
from cosim.network.linear_flow import no_load_voltages
from cosim.placement.accuracy import Accuracy
from cosim.triplets import Triplets

_NEGLIGIBLE, _LEAST_TURN = 1e-4, 0.02


class AngleShifts:
    """An unbalanced source and an open-delta regulator turn the no-load angles too.

    That is no error of a shift.
    """

    def __init__(
        self, metered: MeteredNetwork, settings: Mapping[Device, float], is_unbalanced: bool
    ) -> None:
        self._metered, self._settings = metered, settings
        network, judged = (
            metered.network_with(settings),
            np.flatnonzero(~metered.service.is_neutral),
        )
        self._judged, self._no_load = judged, no_load_voltages(network)[judged]
        self._is_source = np.isin(judged, network.source.ports)
        self._rows = Triplets.of(sparse.csr_array((len(judged), 2 * network.state_size)))
        if is_unbalanced and len(emf := network.source.emf) > 1:
            sources = (replace(network.source, emf=each) for each in np.diag(emf))
            by_phase = [
                no_load_voltages(replace(network, injectors=(each, *network.injectors[1:])))[judged]
                for each in sources
            ]
            shares = np.transpose(by_phase) / np.where(self._no_load, self._no_load, 1)[:, None]
            shares[np.abs(shares) < _NEGLIGIBLE] = 0
            turns = (sparse.csr_array(-1j * shares) @ sparse.csr_array(emf_rows(network))).tocoo()
            self._rows = Triplets.real(turns.data, turns.row, turns.col, turns.shape)

    def of_no_load(self, state_size: int, parts: Mapping[Adjustable, int]) -> Sparse:
        """From a change of the state's parts, of which these are settings, to each angle's."""
        rows = self._rows.widened(state_size).tocsr()
        for each, part in parts.items():
            column = sparse.csr_array(self.per_unit_of(each)[:, None])
            rows = rows + column @ sparse.eye_array(1, 2 * state_size, k=part)
        return rows.tocsr()

    def per_unit_of(self, adjustable: Adjustable) -> Floats:
        """How far a change of its setting turns each no-load angle."""
        if adjustable.device.kind != "tap":
            return np.zeros(len(self._judged))
        step = adjustable.device.step
        moved = dict.fromkeys(adjustable.devices, adjustable.among(self._settings) + step)
        voltages = no_load_voltages(self._metered.network_with({**self._settings, **moved}))
        slopes = np.angle(voltages[self._judged] * self._no_load.conj()) / step
        return np.where(np.abs(slopes) < _LEAST_TURN, 0, slopes)

    def limits(self, accuracy: Accuracy, state: Complexes) -> tuple[Floats, Floats]:
        voltages = state[self._judged]
        limits = accuracy.limits(np.abs(voltages), np.angle(voltages * self._no_load.conj()))
        limits[1][self._is_source] = np.pi  # the angle reference has no angle to get wrong
        return limits
