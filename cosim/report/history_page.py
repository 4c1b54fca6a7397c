"""What `inspect` shows of a history."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib import colormaps, rcParams
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cosim.errors import counted
from cosim.report.sections import MOST_ROWS, Page, Section, table_section
from cosim.report.style import GREY, LIMIT, grid, label
from cosim.report.words import Summary, Tables, history_listing, history_span, number


def page(summary: Summary, tables: Tables) -> Page:
    series = tables["series"]
    findings = [f"The history has {history_span(summary['history'])}."]
    if (filled := series["filled_pct"]).any():
        worst = series.loc[filled.idxmax()]
        findings.append(
            f"Gaps were filled in {counted(int((filled > 0).sum()), 'series')}. The largest share "
            f"is in {worst['series']}, where {number(worst['filled_pct'], 2)} % of the hours were "
            f"filled."
        )
    if "nodes" in summary:
        driving = counted(int(series["drives"].ne("").sum()), "series")
        findings.append(f"The feeder takes its load and generation from {driving}.")
    shown = history_listing(summary, series.head(MOST_ROWS), is_whole=True)
    sections = [
        Section(
            "The history, hour by hour",
            "Each column is a day. Look for a peak at the wrong hour, a jump in level, or a flat "
            "stretch.",
            "calendar",
            partial(calendar, tables["calendar"], series.set_index("series")["peak_unit"]),
        ),
        *table_section(
            "The series",
            "The energy and the peak are those of the hourly means, on the days that are used.",
            shown,
            "series.csv",
            {name: name for name in shown.columns},
            rows=len(series),
        ),
    ]
    return Page(findings, sections)


def calendar(hours: pd.DataFrame, units: pd.Series) -> Figure:
    """Days across and hours down. A strip over each panel shows how much of a day was filled."""
    groups = list(hours.groupby("series", sort=False))
    ratios = [1, 12] * len(groups)
    figure, axes = grid(2 * len(groups), 1, 0.85, sharex=True, height_ratios=ratios)
    days = pd.date_range(hours["time"].min().normalize(), hours["time"].max().normalize())
    numbers = (days - pd.Timestamp(rcParams["date.epoch"])).days.to_numpy()
    extent = (numbers[0], numbers[-1] + 1, 24, 0)
    for (strip, panel), (name, rows) in zip(axes.reshape(-1, 2), groups, strict=True):
        whole = rows.set_index("time").reindex(
            pd.date_range(days[0], periods=24 * len(days), freq="h")
        )
        values, filled = (
            whole[column].to_numpy().reshape(-1, 24).T for column in ("value", "filled_pct")
        )
        is_two_way = np.nanmin(values) < -0.02 * np.nanmax(values)
        colours = colormaps["RdBu_r" if is_two_way else "viridis"].with_extremes(bad=GREY)
        norm = CenteredNorm() if is_two_way else Normalize()
        drawn = panel.imshow(
            values, colours, norm, aspect="auto", extent=extent, interpolation="nearest"
        )
        figure.colorbar(drawn, ax=panel, label=units.get(name, "kW"), pad=0.01, aspect=12)
        panel.set(yticks=range(0, 25, 6), ylabel="Hour")
        panel.xaxis_date()
        panel.grid(False)
        shares = np.nan_to_num(filled).mean(axis=0)
        strip.bar(
            numbers[shares > 0],
            np.maximum(shares[shares > 0], 25),
            1,
            align="edge",
            color=LIMIT,
        )
        strip.set(ylim=(0, 100), xlim=extent[:2])
        strip.set_axis_off()
        strip.set_title(label(name, 80) if name else "The sum of all series", loc="left", pad=2)
    marks = [
        Patch(color=LIMIT, label="day with filled hours"),
        Patch(color=GREY, label="day left out"),
    ]
    figure.legend(handles=marks, loc="outside upper right", ncols=2)
    return figure
