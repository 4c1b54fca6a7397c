"""The report of `hosting-capacity`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cosim.errors import counted
from cosim.hosting.places import KINDS, NO_LIMIT
from cosim.hosting.scenario import CURTAILED_PCT
from cosim.report.hosting_words import (
    FLEXIBLE,
    bus_listing,
    headline_table,
    kilowatts,
    largest_tried,
)
from cosim.report.maps import FeederMap
from cosim.report.network_figures import distance
from cosim.report.sections import MOST_ROWS, Page, Section, by_turns, map_section
from cosim.report.style import GREY, colour, label, legend_above, name_axes, panels
from cosim.report.words import Summary, Tables, number


def page(summary: Summary, tables: Tables) -> Page:
    buses = tables["buses"]
    sections = [
        map_section(
            "Where a plant fits",
            "The colour shows the capacity of each bus by itself. A black bus can take no plant. "
            "A bus that was not tried, or that nothing limits, stays grey.",
            "map",
            _map(summary, tables),
        ),
        Section("Capacity", _rule(summary), table=headline_table(summary, buses)),
        *_figures(tables),
        *_tables(summary, buses),
    ]
    return Page(list(_findings(summary, buses)), sections, repeats_printed_table=False)


def _rule(summary: Summary) -> str:
    hours = summary["options"]["hours"]
    low, high = next(iter(summary["limits_pu"].values()))
    allowed = f"in more than {counted(hours, 'hour')}" if hours else "in any hour"
    same = len({*map(tuple, summary["limits_pu"].values())}) == 1
    limits = f"{low:g} to {high:g} pu" if same else "each case's voltage limits"
    peak = "highest" if summary["options"]["plant"] == "load" else "lowest"
    return (
        f"The plant must not add or worsen a violation {allowed} of the "
        f"{counted(summary['history']['days'], 'day')}. The limits are {limits}, and the normal "
        f"rating of each line and transformer. The conventional figure is for full output in the "
        f"one hour of the {peak} demand."
    )


def _findings(summary: Summary, buses: pd.DataFrame) -> Iterator[str]:
    first, *others = summary["cases"]
    rows = buses[(buses["case"] == first) & (buses["limited_by"] != NO_LIMIT)]
    opening = f"In the case {first}, t" if others else "T"
    if len(rows) == 1:
        [only] = rows.itertuples()
        yield f"{opening}he capacity of bus {only.bus} is {kilowatts(only.capacity_kw)} kW."
    elif rows["capacity_kw"].any():
        low, high = (rows.loc[rows["capacity_kw"].agg(each)] for each in ("idxmin", "idxmax"))
        yield (
            f"{opening}he capacity runs from {kilowatts(low['capacity_kw'])} kW at bus "
            f"{low['bus']} to {kilowatts(high['capacity_kw'])} kW at bus {high['bus']}."
        )
    if len(firm := rows[rows["capacity_kw"] > 0]):
        growth = (firm["curtailed_5pct_kw"] / firm["capacity_kw"]).median()
        is_cut_short = (firm["curtailed_5pct_kw"] >= largest_tried(summary, firm)).mean() >= 0.5
        yield (
            f"A plant that gives up 5 % of its energy can be {'at least ' * bool(is_cut_short)}"
            f"{number(growth, 2)} times as large{', at the median bus' * (len(firm) > 1)}."
        )
    for case in others:
        if len(gains := buses.loc[buses["case"] == case, "gain_kw"].dropna()):
            gain, where = gains.median(), " at the median bus" * (len(gains) > 1)
            yield (
                f"Compared with {first}, the case {case} {'loses' if gain < 0 else 'gains'} "
                f"{kilowatts(abs(gain))} kW{where}."
            )


def _figures(tables: Tables) -> Iterator[Section]:
    limited = tables["buses"].query(f"limited_by != {NO_LIMIT!r}")
    if limited["bus"].nunique() > 1 and limited["capacity_kw"].any():
        yield Section(
            "Capacity along the feeder",
            "Each bus has the colour of the limit that stops its plant.",
            "capacity_along_feeder",
            partial(_along_the_feeder, limited, tables["layout"]),
        )
    if limited[list(FLEXIBLE)].any(axis=None):
        yield Section(
            "Capacity with curtailment",
            "The plant's output is lowered in each hour in which it would break a limit. The line "
            "is the median bus, and the band holds the middle half of the buses.",
            "flexible_capacity",
            partial(_growth, limited),
        )


def _tables(summary: Summary, buses: pd.DataFrame) -> Iterator[Section]:
    shown = by_turns(buses.sort_values("capacity_kw", kind="stable"), "case", summary["cases"])
    shown = shown.head(MOST_ROWS)
    caption = "Sizes are in kW. The hour is one in which a slightly larger plant breaks the limit."
    if len(buses) > len(shown):
        caption += (
            f" These are the {len(shown):,} lowest of {len(buses):,}. buses.csv has them all."
        )
    columns = {"capacity_kw": "Capacity", "gain_kw": "Gain", "limit": "Limited by", "when": "Hour"}
    columns |= {"conventional_kw": "Conventional", **FLEXIBLE}
    yield Section("The buses", caption, table=bus_listing(summary, shown, columns), is_list=True)
    if "sampled_mean_kw" in buses:
        columns = {"capacity_kw": "History", "sampled_min_kw": "Lowest", "sampled_mean_kw": "Mean"}
        columns |= {"sampled_max_kw": "Highest", "sampled_std_kw": "Standard deviation"}
        yield Section(
            "Spread over synthetic years",
            "These are the same buses' capacities, in kW. samples.csv has each year's figure.",
            table=bus_listing(summary, shown, columns),
            is_list=True,
        )


def _map(summary: Summary, tables: Tables) -> FeederMap:
    layouts = dict(iter(tables["layout"].groupby("case", sort=False)))
    limited = tables["buses"].query(f"limited_by != {NO_LIMIT!r}").set_index("bus")
    values = {case: rows["capacity_kw"] for case, rows in limited.groupby("case")}
    columns = {"capacity_kw": "Capacity, kW", "limit": "Limited by"}
    columns |= {"conventional_kw": "Conventional, kW", "curtailed_5pct_kw": "5 % curtailed, kW"}
    details = {
        case: bus_listing(summary, rows, columns).set_index("Bus")
        for case, rows in tables["buses"].groupby("case")
    }
    return FeederMap(
        layouts, values, "Capacity, kW", worst_is_lowest=True, zero="takes nothing", details=details
    )


def _along_the_feeder(buses: pd.DataFrame, layout: pd.DataFrame) -> Figure:
    cases = buses.groupby("case", sort=False)
    figure, axes = panels([str(case) for case, _ in cases])
    for panel, (case, rows) in zip(axes, cases, strict=True):
        distances, distance_label = distance(layout[layout["case"] == case])
        size = float(np.clip(60 / len(rows) ** 0.5, 2, 5))
        for kind, group in rows.groupby("limited_by"):
            paint = colour(KINDS.index(kind)) if kind in KINDS else GREY
            x, kw = distances[group["bus"]], group["capacity_kw"]
            panel.plot(x, kw, "o", markersize=size, color=paint, label=kind, mew=0, clip_on=False)
    axes[0].set_ylim(bottom=0)
    name_axes(figure, distance_label, "Capacity, kW")
    legend_above(figure, axes)
    return figure


def _growth(buses: pd.DataFrame) -> Figure:
    figure, [panel] = panels([""], row_height=2)
    shares = [0, *CURTAILED_PCT]
    for index, (case, rows) in enumerate(buses.groupby("case", sort=False)):
        low, median, high = rows[["capacity_kw", *FLEXIBLE]].quantile([0.25, 0.5, 0.75]).to_numpy()
        name = label(case) if buses["case"].nunique() > 1 else None
        panel.plot(shares, median, "o-", color=colour(index), label=name)
        panel.fill_between(shares, low, high, color=colour(index), alpha=0.1, linewidth=0)
    panel.set(xlabel="Energy curtailed, %", ylabel="Capacity, kW", xticks=shares)
    panel.set_ylim(0, 1.05 * panel.dataLim.ymax or None)
    legend_above(figure, [panel])
    return figure
