"""The loading of lines and transformers."""

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.model import BASE_KVA, GROUND, Branch, Network


class Ratings:
    def __init__(self, network: Network) -> None:
        rated = [
            branch
            for branch in network.branches.items
            if branch.kind in ("line", "transformer", "autotrans")
            and branch.rated_amps[0] > 0
            and (branch.nodes[0] != GROUND).any()
        ]
        self.branches = [branch.name for branch in rated]
        most = max((len(branch.buses) for branch in rated), default=0)
        self._terminals = [_at_terminal(network, rated, terminal) for terminal in range(most)]

    def loading(self, currents: Complexes) -> Floats:
        """Branches by hours: the worst phase of the worst winding, as a share of its rating."""
        loading = np.zeros((len(self.branches), len(currents)))
        for places, rows, per_rating in self._terminals:
            shares = np.abs(currents.T[rows]).max(axis=0) * per_rating[:, None]
            loading[places] = np.maximum(loading[places], shares)
        return loading

    def conductors(self) -> tuple[Ints, Ints, Floats]:
        """Of each rated conductor: its place in `branches`, its row, and 1 pu in ratings."""
        found = {
            row: (place, row, per_unit)
            for places, rows, per_rating in self._terminals
            for phase in rows.tolist()
            for place, row, per_unit in zip(places, phase, per_rating, strict=True)
        }
        places, rows, per_rating = np.reshape(list(found.values()), (-1, 3)).T
        return places.astype(int), rows.astype(int), per_rating


def _at_terminal(network: Network, rated: list[Branch], terminal: int) -> tuple[Ints, Ints, Floats]:
    """The branches that are rated there, the rows of their phases, and one per unit in ratings."""
    there = {
        place: b for place, b in enumerate(rated) if b.rated_amps[terminal : terminal + 1].any()
    }
    most = max((branch.phase_count for branch in there.values()), default=1)
    rows = [
        np.resize(network.branches.rows(b.name)[terminal, : b.phase_count], most)
        for b in there.values()
    ]
    per_rating = [BASE_KVA / b.base_kv[terminal] / b.rated_amps[terminal] for b in there.values()]
    places = np.array(list(there), dtype=int)
    return places, np.array(rows, dtype=int).reshape(-1, most).T, np.array(per_rating)
