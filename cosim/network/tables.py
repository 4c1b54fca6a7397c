"""Nodes and their voltages as the tables that users read."""

import numpy as np
import pandas as pd

from cosim.arrays import Array, Complexes
from cosim.network.model import Network


def node_labels(network: Network) -> dict[str, Array]:
    """The columns `bus` and `phase`. A balanced network has no phases."""
    nodes = network.nodes
    phases = np.full(len(nodes), "", dtype=object) if network.is_balanced else nodes.phase
    return {"bus": np.array(nodes.buses, dtype=object)[nodes.bus], "phase": phases}


def voltage_table(
    network: Network, voltages: Complexes, times: pd.Index | None = None
) -> pd.DataFrame:
    """One state, or with `times` one state a row."""
    count = 1 if times is None else len(times)
    return pd.DataFrame(
        ({} if times is None else {"time": times.repeat(len(network.nodes))})
        | {name: np.tile(labels, count) for name, labels in node_labels(network).items()}
        | {"v_pu": np.abs(voltages).ravel(), "angle_deg": np.angle(voltages, deg=True).ravel()},
        copy=False,
    )
