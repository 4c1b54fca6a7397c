"""Solved and estimated states as the tables that users read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.arrays import Array, Complexes
from cosim.metering.places import Channel
from cosim.network.model import Network


def node_labels(network: Network) -> dict[str, Array]:
    """The columns `bus` and `phase`. A balanced network has no phases."""
    nodes = network.nodes
    phases = np.full(len(nodes), "") if network.is_balanced else nodes.phase
    return {"bus": np.array(nodes.bus_names), "phase": phases}


def voltage_table(
    network: Network, voltages: Complexes, times: pd.Index | None = None
) -> pd.DataFrame:
    """One state, or with `times` one state a row."""
    count = 1 if times is None else len(times)
    return pd.DataFrame(
        ({} if times is None else {"time": times.repeat(len(network.nodes))})
        | {name: np.tile(labels, count) for name, labels in node_labels(network).items()}
        | {"v_pu": np.abs(voltages).ravel(), "angle_deg": np.angle(voltages, deg=True).ravel()}
    )


def channel_labels(channels: Sequence[Channel]) -> dict[str, Array]:
    labels = {
        "kind": [channel.kind for channel in channels],
        "location": [channel.location for channel in channels],
        "terminal": [str(channel.terminal or "") for channel in channels],
        "phase": [channel.phase for channel in channels],
    }
    return {name: np.array(cells, dtype=str) for name, cells in labels.items()}


def reading_table(times: pd.Index, channels: Sequence[Channel], **columns: Array) -> pd.DataFrame:
    """One row for each time and channel. Each column is given as times by channels."""
    return pd.DataFrame(
        {"time": times.repeat(len(channels))}
        | {name: np.tile(cells, len(times)) for name, cells in channel_labels(channels).items()}
        | {name: values.ravel() for name, values in columns.items()}
    )
