"""Channels and their readings as the tables that users read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.arrays import Array
from cosim.metering.places import Channel


def channel_labels(channels: Sequence[Channel]) -> dict[str, Array]:
    labels = {
        "kind": [channel.kind for channel in channels],
        "location": [channel.location for channel in channels],
        "terminal": [str(channel.terminal or "") for channel in channels],
        "phase": [channel.phase for channel in channels],
    }
    return {name: np.array(cells, dtype=object) for name, cells in labels.items()}


def reading_table(times: pd.Index, channels: Sequence[Channel], **columns: Array) -> pd.DataFrame:
    """One row for each time and channel. Each column is given as times by channels."""
    return pd.DataFrame(
        {"time": times.repeat(len(channels))}
        | {name: np.tile(cells, len(times)) for name, cells in channel_labels(channels).items()}
        | {name: values.flatten() for name, values in columns.items()},
        copy=False,
    )
