"""A map of the feeder as a figure, for print and for `Result.figures`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from cosim.arrays import Floats
from cosim.report.maps import (
    FEW_BUSES,
    METER_COLOURS,
    METER_MARKS,
    FeederMap,
    branch_lines,
    is_new,
    positions,
)
from cosim.report.style import GREY, WIDTH, label, legend_above, panels
from cosim.report.words import number


def map_figure(shown: FeederMap) -> Figure:
    layouts, meters, aspect = shown.layouts, shown.meters, shown.true_aspect
    is_small = len(next(iter(layouts.values()))) < FEW_BUSES
    shape = np.clip(aspect, 0.3, 0.9) if aspect else 0.3 if is_small else 0.6
    height = min(WIDTH / min(len(layouts), 2) * shape, 4.6) / (1.4 if len(layouts) == 1 else 1)
    figure, axes = panels(list(layouts), 2, height + 0.2, share=False)
    for panel, (title, layout) in zip(axes, layouts.items(), strict=True):
        points, heat = _draw_feeder(panel, layout, bool(aspect)), shown.coloured(title)
        at, size = points.loc[heat.index], float(np.clip(2500 / len(points), 3, 50))
        paints = shown.scale.to_rgba(heat.to_numpy())
        panel.scatter(at["x"], at["y"], size, paints, linewidths=0, zorder=3)
        if len(at := points.loc[shown.crossed(title)]):
            panel.scatter(
                at["x"], at["y"], size, "k", marker="x", linewidths=0.8, zorder=3, label=shown.zero
            )
        if meters is not None:
            _draw_meters(panel, points, meters)
        if len(points) > FEW_BUSES:
            new = [] if meters is None else list(meters.loc[is_new(meters), "bus"])
            _name_buses(panel, points, [*new[:12], *heat.index[::-1][:3]], offset=(8, 8))
    if shown.has_scale:
        _draw_scale(figure, axes, shown)
    legend_above(figure, axes)
    return figure


def _draw_scale(figure: Figure, axes: list[Axes], shown: FeederMap) -> None:
    bar = figure.colorbar(shown.scale, ax=axes, label=shown.scale_label, shrink=0.85, aspect=30)
    low, high = shown.scale.get_clim()
    if isinstance(shown.scale.norm, LogNorm) and high < 1e4 * low:
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1, 3)))
        bar.ax.yaxis.set_major_formatter(lambda value, _: number(float(f"{value:.1g}"), 1))
        bar.minorticks_off()
    if shown.limit:
        bar.ax.axhline(shown.limit, color="black")


def _draw_feeder(panel: Axes, layout: pd.DataFrame, to_scale: bool) -> pd.DataFrame:
    points, lines = positions(layout), branch_lines(layout)
    is_small = len(points) <= FEW_BUSES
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
    panel.margins(0.09, 0.25 if is_small and not to_scale else 0.06)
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
    for kind, mark in METER_MARKS.items():
        for new, group in meters[meters["type"] == kind].groupby(is_new(meters)):
            at = points.loc[group["bus"].unique()]
            panel.scatter(
                at["x"],
                at["y"],
                size * (2 if new else 0.8 if "new" in meters else 1),
                "none",
                marker=mark,
                edgecolors=METER_COLOURS[kind],
                linewidths=2.4 if new and size > 30 else 1,
                zorder=5,
                label="new " * new + kind,
            )
