"""Values along the length of the feeder."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cosim.report.style import colour, draw_limits, legend_above, panels


def distance(layout: pd.DataFrame) -> tuple[pd.Series, str]:
    """Each bus's distance from the source, and the axis label for it."""
    by_bus = layout.set_index("bus")
    if by_bus["distance_km"].notna().all():
        return by_bus["distance_km"], "Distance from the source, km"
    return by_bus["sections"], "Sections from the source"


def along_the_feeder(
    layout: pd.DataFrame,
    nodes: pd.DataFrame,
    column: str,
    axis_label: str,
    limits_pu: Sequence[float] = (),
    std_column: str | None = None,
) -> Figure:
    """One mark for each node, in the colour of its phase."""
    figure, [panel] = panels([""])
    distances, distance_label = distance(layout)
    size = float(np.clip(60 / len(nodes) ** 0.5, 1.5, 5))
    for index, (phase, rows) in enumerate(nodes.groupby("phase")):
        x, name = distances[rows["bus"]], f"phase {phase}" if phase else None
        panel.plot(x, rows[column], "o", markersize=size, color=colour(index), label=name, mew=0)
        if std_column:
            low, high = (rows[column] + sign * 1.96 * rows[std_column] for sign in (-1, 1))
            faint = float(np.clip(40 / len(nodes), 0.04, 0.7))
            panel.vlines(x, low, high, colour(index), linewidth=1, alpha=faint)
    draw_limits(panel, limits_pu)
    panel.set(xlabel=distance_label, ylabel=axis_label)
    legend_above(figure, [panel])
    return figure
