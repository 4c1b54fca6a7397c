"""Figures drawn on the feeder itself: maps, and values along its length."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from cosim.arrays import Floats
from cosim.options.meter_types import METER_TYPES
from cosim.report.style import GREY, WIDTH, colour, draw_limits, label, legend_above, panels
from cosim.report.words import number

FEW_BUSES = 45
HEAT = ListedColormap(colormaps["YlOrRd"](np.linspace(0.15, 1, 256)))

_METER_MARKS = {name: each.symbol for name, each in METER_TYPES.items()} | {"generator": "h"}


def distance(layout: pd.DataFrame) -> tuple[pd.Series, str]:
    """Each bus's distance from the source, and the axis label for it."""
    by_bus = layout.set_index("bus")
    if by_bus["distance_km"].notna().all():
        return by_bus["distance_km"], "Distance from the source, km"
    return by_bus["sections"], "Sections from the source"


def network_map(
    layouts: Mapping[str, pd.DataFrame],
    values: Mapping[str, pd.Series],
    scale_label: str = "",
    meters: pd.DataFrame | None = None,
    worst_is_lowest: bool = False,
    limit: float | None = None,
    zero: str = "",
) -> Figure:
    """A map for each title, with its buses coloured by value.

    A bus with no value stays grey. So does a zero, unless `zero` says what it means.
    """
    first = next(iter(layouts.values()))
    spans = np.ptp(first[["x", "y"]].to_numpy(), axis=0)
    to_scale = bool(first["is_mapped"].iloc[0]) and spans[1] > 0.2 * spans[0] > 0
    columns = min(len(layouts), 2)
    shape = np.clip(spans[1] / spans[0], 0.3, 0.9) if to_scale else 0.3 if len(first) < 45 else 0.6
    height = min(WIDTH / columns * shape, 4.6) / (1.4 if len(layouts) == 1 else 1)
    figure, axes = panels(list(layouts), 2, height + 0.2, share=False)
    shown = {name: series[series != 0].dropna() for name, series in values.items()}
    everything = np.concatenate([[], *shown.values()])
    low, high = (everything.min(), everything.max()) if len(everything) else (0, 1)
    low, high = (min(low, limit / 10), max(high, 4 * limit)) if limit else (low, high)
    norm = LogNorm(low, high) if 0 < 30 * low < high else Normalize(low if low < high else 0, high)
    scale = ScalarMappable(norm, HEAT.reversed() if worst_is_lowest else HEAT)
    for panel, (name, layout) in zip(axes, layouts.items(), strict=True):
        points = _draw_feeder(panel, layout, to_scale)
        heat = shown.get(name, pd.Series(dtype=float)).sort_values(ascending=not worst_is_lowest)
        at = points.loc[heat.index]
        size = float(np.clip(2500 / len(points), 3, 50))
        panel.scatter(
            at["x"], at["y"], size, scale.to_rgba(heat.to_numpy()), linewidths=0, zorder=3
        )
        if zero and name in values and len(at := points.loc[values[name].index[values[name] == 0]]):
            panel.scatter(
                at["x"], at["y"], size, "black", marker="x", linewidths=0.8, zorder=3, label=zero
            )
        if meters is not None:
            _draw_meters(panel, points, meters)
        if len(points) > FEW_BUSES:
            new = meters.query("new")["bus"] if meters is not None and "new" in meters else []
            _name_buses(panel, points, [*list(new)[:12], *heat.index[::-1][:3]], offset=(8, 8))
    if len(everything) and scale_label:
        bar = figure.colorbar(scale, ax=axes, label=scale_label, shrink=0.85, aspect=30)
        if isinstance(norm, LogNorm) and high < 1e4 * low:
            bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            bar.ax.yaxis.set_major_formatter(lambda value, _: number(float(f"{value:.1g}"), 1))
            bar.minorticks_off()
        if limit:
            bar.ax.axhline(limit, color="black")
    legend_above(figure, axes)
    return figure


def _draw_feeder(panel: Axes, layout: pd.DataFrame, to_scale: bool) -> pd.DataFrame:
    points = layout.set_index("bus")[["x", "y"]].fillna(0.0)
    children = layout[layout["parent"] != ""]
    start, end = (points.loc[children[column]].to_numpy() for column in ("parent", "bus"))
    bend = end if layout["is_mapped"].iloc[0] else np.column_stack([start[:, 0], end[:, 1]])
    is_small = len(points) <= FEW_BUSES
    lines = list(np.stack([start, bend, end], axis=1))
    for bus, others in zip(layout["bus"], layout["loops_to"].str.split(), strict=True):
        lines += [points.loc[[bus, other]].to_numpy() for other in others if other in points.index]
    panel.add_collection(LineCollection(lines, colors=GREY, linewidths=1.4 if is_small else 0.6))
    panel.scatter(
        points["x"].iloc[0],
        points["y"].iloc[0],
        170,
        "black",
        marker="*",
        zorder=2.5,
        label="source",
    )
    if is_small:
        panel.scatter(points["x"], points["y"], 12, GREY, zorder=2)
        _name_buses(panel, points, points.index, offset=(3, 7))
    panel.margins(0.05, 0.25 if is_small and not to_scale else 0.06)
    panel.set_aspect("equal" if to_scale else "auto", adjustable="datalim")
    panel.set_axis_off()
    return points


def _name_buses(
    panel: Axes, points: pd.DataFrame, buses: Iterable[str], offset: tuple[int, int]
) -> None:
    """All but those that would be written over an earlier one."""
    spans = np.maximum(np.ptp(points.to_numpy(), axis=0), 1e-9)
    named: list[Floats] = []
    for bus in buses:
        point = points.loc[bus].to_numpy()
        if all(np.abs((point - other) / spans).max() > 0.025 for other in named):
            named.append(point)
            panel.annotate(
                label(bus, 12), point, offset, textcoords="offset points", fontsize=7, zorder=6
            )


def _draw_meters(panel: Axes, points: pd.DataFrame, meters: pd.DataFrame) -> None:
    size = float(np.clip(4000 / max(len(meters), 1), 14, 130))
    is_new = meters["new"].astype(bool) if "new" in meters else pd.Series(False, meters.index)
    edges = (colour(0), "black", colour(2), colour(3), colour(5), colour(0))
    for (kind, mark), edge in zip(_METER_MARKS.items(), cycle(edges)):
        for new, group in meters[meters["type"] == kind].groupby(is_new):
            at = points.loc[group["bus"].unique()]
            panel.scatter(
                at["x"],
                at["y"],
                size * (2 if new else 0.8 if "new" in meters else 1),
                "none",
                marker=mark,
                edgecolors=edge,
                linewidths=2.4 if new and size > 30 else 1,
                zorder=5,
                label="new " * new + kind,
            )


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
