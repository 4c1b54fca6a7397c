"""Each node's angle against its angle at no load, which is what a placement judges."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Ints, Sparse
from cosim.estimation.source_rows import emf_rows
from cosim.metering.model import real_rows, widened
from cosim.network.linear_flow import no_load_voltages
from cosim.network.model import Network
from cosim.placement.accuracy import Accuracy

_NEGLIGIBLE = 1e-4


class AngleShifts:
    """An unbalanced source turns the no-load angles too, and that is no error of a shift."""

    def __init__(self, network: Network, judged: Ints, is_unbalanced: bool) -> None:
        self._judged, self._no_load = judged, no_load_voltages(network)[judged]
        self._is_source = np.isin(judged, network.source.ports)
        self._rows = sparse.csr_array((len(judged), 2 * network.state_size))
        if is_unbalanced and len(emf := network.source.emf) > 1:
            sources = (replace(network.source, emf=each) for each in np.diag(emf))
            by_phase = [
                no_load_voltages(replace(network, injectors=(each, *network.injectors[1:])))[judged]
                for each in sources
            ]
            shares = np.transpose(by_phase) / np.where(self._no_load, self._no_load, 1)[:, None]
            shares[np.abs(shares) < _NEGLIGIBLE] = 0
            turns = (sparse.csr_array(-1j * shares) @ sparse.csr_array(emf_rows(network))).tocoo()
            self._rows = real_rows(turns.data, turns.row, turns.col, turns.shape)

    def of_no_load(self, state_size: int) -> Sparse:
        """From a change of the state's parts to the change of each no-load angle."""
        return widened(self._rows, state_size)

    def limits(self, accuracy: Accuracy, state: Complexes) -> tuple[Floats, Floats]:
        voltages = state[self._judged]
        limits = accuracy.limits(np.abs(voltages), np.angle(voltages * self._no_load.conj()))
        limits[1][self._is_source] = np.pi  # the angle reference has no angle to get wrong
        return limits
