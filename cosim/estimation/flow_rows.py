"""The flows that `estimate` lists: one for each phase at each terminal of each branch."""

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Sparse
from cosim.estimation.linear import Outputs
from cosim.metering.model import Phasors
from cosim.network.model import BASE_KVA, GROUND, Network, selection


class FlowRows:
    def __init__(self, network: Network) -> None:
        branches, count = network.branches, len(network.nodes)
        rows = np.flatnonzero(branches.row_node != GROUND)
        # Two conductors of a terminal may end on one node.
        terminals = branches.first_row[branches.row_branch] + branches.row_terminal
        keys = (terminals * count + branches.row_node)[rows]
        _, first, flow = np.unique(keys, return_index=True, return_inverse=True)
        first = rows[first]
        nodes = branches.row_node[first]
        phases = np.full(len(nodes), "") if network.is_balanced else network.nodes.phase[nodes]
        self.labels = {
            "element": np.array(list(branches.index), dtype=object)[branches.row_branch[first]],
            "terminal": branches.row_terminal[first],
            "phase": phases.astype(str).astype(object),
        }
        self.base_a = BASE_KVA / branches.row_base_kv[first] / (3 if network.is_balanced else 1)
        voltages = np.concatenate([np.arange(count), [network.state_size - 1], nodes])
        shape, self._first = (len(voltages), len(branches.row_node)), count + 1
        currents = sparse.csr_array((np.ones(len(rows)), (self._first + flow, rows)), shape)
        both = sparse.block_diag([selection(voltages, network.state_size), currents], format="csr")
        self.phasors = Phasors(both[np.arange(both.shape[0]).reshape(2, -1).T.ravel()], branches)
        """A voltage and a current: for each node, for the last port, and then for each flow."""

    def __len__(self) -> int:
        return len(self.base_a)

    def of(self, phasors: Sparse, states: Complexes) -> tuple[Complexes, Complexes]:
        """Each flow's voltage and current, in one state or in one a row."""
        found = (phasors @ states.T)[2 * self._first :].T
        return np.ascontiguousarray(found[..., ::2]), np.ascontiguousarray(found[..., 1::2])


def parts_of(phasors: Sparse) -> Outputs:
    """The real and imaginary parts of each two phasors."""
    starts, counts = phasors.indptr.astype(int), np.diff(phasors.indptr)
    first = 2 * (np.arange(starts[-1]) + starts[:-1].repeat(counts))
    second = first + 2 * counts.repeat(counts)
    columns, weights = np.empty(4 * starts[-1], int), np.empty(4 * starts[-1])
    for places, values in ((first, phasors.data), (second, -1j * phasors.data)):
        columns[places], columns[places + 1] = phasors.indices, phasors.indices + phasors.shape[1]
        weights[places], weights[places + 1] = values.real, -values.imag
    return Outputs(np.append(0, (2 * counts).repeat(2).cumsum()), columns, weights, 4)


def flow_stds(voltages: Complexes, currents: Complexes, covariances: Floats) -> Floats:
    """Of P, of Q and of the current's magnitude, from the covariances of `parts_of` the flows."""
    a, b, c, d = (np.ascontiguousarray(x) for z in (voltages, currents) for x in (z.real, z.imag))
    pairs = np.ascontiguousarray(np.moveaxis(covariances, (-2, -1), (0, 1)))

    def variance(first: int, *slopes: Floats) -> Floats:
        total = np.zeros(voltages.shape)
        for i, slope in enumerate(slopes, first):
            mixed = sum(pairs[i, j] * other for j, other in enumerate(slopes[: i - first], first))
            total += slope * (pairs[i, i] * slope + 2 * mixed)
        return np.abs(total)

    of_current = variance(2, c, d) / np.maximum(c * c + d * d, 1e-300)
    stds: Floats = np.sqrt([variance(0, c, d, a, b), variance(0, -d, c, b, -a), of_current])
    return stds
