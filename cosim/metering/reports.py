"""What every layout of readings is first turned into: one report for each value."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import SupportsIndex

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.errors import InputError
from cosim.metering.places import Channel
from cosim.metering.stamps import Timeline


@dataclass(frozen=True, eq=False)
class Reports:
    """Each array has an entry for each report. They may be the user's own: never change them."""

    name: str
    timeline: Timeline
    channels: list[Channel]
    stamp: Ints
    channel: Ints
    values: Floats
    sigmas: Floats
    """In kV, kW and so on, like the values. NaN is none."""
    error: Callable[[SupportsIndex, str], InputError]
    """Names the place of a report in its file."""
    is_bad: Bools | None = None
    """Marked bad, and so NaN. Unlike an empty cell, this ends the report before it."""
    is_converted: Bools | None = None
    error_pct: Floats | None = None
    """Of a tag map, for each channel."""

    def __len__(self) -> int:
        return len(self.values)

    def take(self, kept: Ints) -> "Reports":
        return replace(
            self,
            stamp=self.stamp[kept],
            channel=self.channel[kept],
            values=self.values[kept],
            sigmas=self.sigmas[kept],
            error=lambda report, reason: self.error(kept[report], reason),
            is_bad=None if self.is_bad is None else self.is_bad[kept],
            is_converted=None if self.is_converted is None else self.is_converted[kept],
        )

    def is_of(self, kinds: Collection[str]) -> Bools:
        """For each channel."""
        return np.array([channel.kind in kinds for channel in self.channels])
