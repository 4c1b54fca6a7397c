"""The indicators of some samples, and how those of different hours and samples combine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from cosim.arrays import Array, Floats
from cosim.simulation import continuity


@dataclass(frozen=True, eq=False)
class Outcome:
    """Keys are `scope.name`, such as `total.loss_mwh` or `bus.v_min_pu`.

    Every array but the histograms has the samples along its first axis.
    """

    sums: dict[str, Floats]
    lows: dict[str, Floats]
    highs: dict[str, Floats]
    hourly: dict[str, Array]
    histograms: dict[str, Floats]
    sequence: dict[str, Array] = field(default_factory=dict)
    """Of a replay, which has one sample: see `continuity`."""

    def __len__(self) -> int:
        return len(self.sums["total.loss_mwh"])

    @property
    def figures(self) -> dict[str, Floats]:
        return self.sums | self.lows | self.highs

    def then(self, later: "Outcome") -> "Outcome":
        """The same samples, run on for more hours."""
        return Outcome(
            {key: value + later.sums[key] for key, value in self.sums.items()},
            {key: np.fmin(value, later.lows[key]) for key, value in self.lows.items()},
            {key: np.fmax(value, later.highs[key]) for key, value in self.highs.items()},
            {key: np.hstack([value, later.hourly[key]]) for key, value in self.hourly.items()},
            {key: value + later.histograms[key] for key, value in self.histograms.items()},
            continuity.joined(self.sequence, later.sequence),
        )

    @classmethod
    def side_by_side(cls, outcomes: Sequence["Outcome"]) -> "Outcome":
        def joined(parts: list[dict[str, Array]]) -> dict[str, Array]:
            return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

        return cls(
            joined([each.sums for each in outcomes]),
            joined([each.lows for each in outcomes]),
            joined([each.highs for each in outcomes]),
            joined([each.hourly for each in outcomes]),
            {
                key: np.sum([each.histograms[key] for each in outcomes], axis=0)
                for key in outcomes[0].histograms
            },
            outcomes[0].sequence,
        )

    def to_arrays(self) -> dict[str, Array]:
        return {
            f"{group.name}:{key}": value
            for group in fields(self)
            for key, value in getattr(self, group.name).items()
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Outcome":
        groups: dict[str, dict[str, Array]] = {group.name: {} for group in fields(cls)}
        for name, value in arrays.items():
            group, _, key = name.partition(":")
            groups[group][key] = value
        return cls(**groups)
