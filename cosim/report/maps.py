"""What a map of the feeder shows. `map_figure.py` and `map_data.py` draw it in two ways."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from cosim.arrays import Floats
from cosim.options.meter_types import METER_TYPES
from cosim.report.style import colour

FEW_BUSES = 45
"""So many buses can all have their names beside them."""
METER_MARKS = {name: each.symbol for name, each in METER_TYPES.items()} | {"generator": "h"}
METER_COLOURS = dict(zip(METER_MARKS, cycle((colour(0), "black", *map(colour, (2, 3, 5))))))

_HEAT = ListedColormap(colormaps["YlOrRd"](np.linspace(0.15, 1, 256)))


@dataclass(frozen=True, eq=False)
class FeederMap:
    """One view for each title, with its buses coloured by value.

    A bus with no value stays grey. So does a zero, unless `zero` says what it means.
    """

    layouts: Mapping[str, pd.DataFrame]
    values: Mapping[str, pd.Series]
    scale_label: str = ""
    meters: pd.DataFrame | None = None
    worst_is_lowest: bool = False
    limit: float | None = None
    zero: str = ""
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """By title: more to say of each bus when it is pointed at, under headings for people."""

    def coloured(self, title: str) -> pd.Series:
        """The worst come last, so that they are drawn on top."""
        values = self.values.get(title, pd.Series(dtype=float))
        return values[values != 0].dropna().sort_values(ascending=not self.worst_is_lowest)

    def crossed(self, title: str) -> pd.Index:
        values = self.values.get(title, pd.Series(dtype=float))
        return values.index[(values == 0) & bool(self.zero)]

    @property
    def has_scale(self) -> bool:
        return bool(self.scale_label) and any(len(self.coloured(title)) for title in self.values)

    @cached_property
    def scale(self) -> ScalarMappable:
        everything = np.concatenate([[], *map(self.coloured, self.values)])
        low, high = (everything.min(), everything.max()) if len(everything) else (0, 1)
        if self.limit:
            low, high = min(low, self.limit / 10), max(high, 4 * self.limit)
        is_wide = 0 < 30 * low < high
        norm = LogNorm(low, high) if is_wide else Normalize(low if low < high else 0, high)
        return ScalarMappable(norm, _HEAT.reversed() if self.worst_is_lowest else _HEAT)

    @property
    def true_aspect(self) -> float | None:
        """Height over width, if the feeder has coordinates that are worth drawing to scale."""
        first = next(iter(self.layouts.values()))
        width, height = np.ptp(first[["x", "y"]].to_numpy(), axis=0)
        return height / width if first["is_mapped"].iloc[0] and height > 0.2 * width > 0 else None


def positions(layout: pd.DataFrame) -> pd.DataFrame:
    return layout.set_index("bus")[["x", "y"]].fillna(0.0)


def branch_lines(layout: pd.DataFrame) -> list[Floats]:
    """The corners of each branch. On a tree layout, a branch has a right angle."""
    points, children = positions(layout), layout[layout["parent"] != ""]
    start, end = (points.loc[children[column]].to_numpy() for column in ("parent", "bus"))
    bend = [] if layout["is_mapped"].iloc[0] else [np.column_stack([start[:, 0], end[:, 1]])]
    lines = list(np.stack([start, *bend, end], axis=1))
    for bus, others in zip(layout["bus"], layout["loops_to"].str.split(), strict=True):
        lines += [points.loc[[bus, other]].to_numpy() for other in others if other in points.index]
    return lines


def is_new(meters: pd.DataFrame) -> pd.Series:
    return meters["new"].astype(bool) if "new" in meters else pd.Series(False, meters.index)
