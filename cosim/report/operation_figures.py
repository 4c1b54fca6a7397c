"""Figures of how the feeder ran: its voltages and its devices."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.report.maps import FeederMap
from cosim.report.network_figures import distance
from cosim.report.style import colour, draw_limits, grid, label, legend_above, name_axes, panels
from cosim.report.words import Summary, Tables

_MOST_REGULATORS = 6
MOST_BANKS = 30

_DISTANCE_BINS = 60
_ENVELOPE = {
    "v_min_pu": "min",
    "v_low_p5_pu": "min",
    "v_low_median_pu": "min",
    "v_high_median_pu": "max",
    "v_high_p95_pu": "max",
    "v_max_pu": "max",
}


def by_case(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return dict(iter(table.groupby("case", sort=False)))


def voltage_along_feeder(summary: Summary, tables: Tables) -> Figure:
    """Buses at about the same distance are drawn as one, so any number of them stays legible."""
    figure, axes = panels(list(summary["cases"]))
    layouts = by_case(tables["layout"])
    for panel, (case, buses) in zip(axes, by_case(tables["buses"]).items(), strict=True):
        distances, distance_label = distance(layouts[case])
        buses = buses.assign(x=distances[buses["bus"]].to_numpy())
        slots = np.round(buses["x"] / max(buses["x"].max(), 1e-9) * _DISTANCE_BINS)
        envelope = buses.groupby(slots.rename("slot")).agg(_ENVELOPE | {"x": "mean"})
        _draw_bands(panel, envelope["x"], envelope)
        draw_limits(panel, summary["limits_pu"][case])
    name_axes(figure, distance_label, "Voltage, pu")
    legend_above(figure, axes)
    return figure


def voltage_by_hour(summary: Summary, tables: Tables) -> Figure:
    figure, axes = panels(list(summary["cases"]))
    for panel, (case, hours) in zip(axes, by_case(tables["hours"]).items(), strict=True):
        _draw_bands(panel, hours["hour"], hours)
        draw_limits(panel, summary["limits_pu"][case])
        panel.set_xticks(range(0, 24, 3))
    name_axes(figure, "Hour of the day", "Voltage, pu")
    legend_above(figure, axes)
    return figure


def _draw_bands(panel: Axes, x: pd.Series, bands: pd.DataFrame) -> None:
    for low, high, name, strength in (
        ("v_min_pu", "v_max_pu", "extremes", 0.15),
        ("v_low_p5_pu", "v_high_p95_pu", "5th to 95th percentile", 0.3),
    ):
        panel.fill_between(
            x, bands[low], bands[high], color=colour(0), alpha=strength, lw=0, label=name
        )
    for column in ("v_low_median_pu", "v_high_median_pu"):
        panel.plot(x, bands[column], color=colour(0), lw=1.2, label="median of lowest and highest")


def risk_map(tables: Tables) -> FeederMap:
    cases = {case: buses.set_index("bus") for case, buses in by_case(tables["buses"]).items()}
    headings = {"v_min_pu": "Lowest voltage, pu", "v_max_pu": "Highest voltage, pu"}
    return FeederMap(
        by_case(tables["layout"]),
        {case: buses["violation_hours"] for case, buses in cases.items()},
        "Hours out of limits",
        details={
            case: buses[[*headings]].rename(columns=headings) for case, buses in cases.items()
        },
    )


def tap_boxes(summary: Summary, tables: Tables) -> Figure:
    """The busiest regulator of each case, then the next busiest, as far as there is room."""
    regulators = tables["regulators"].sort_values("tap_operations", ascending=False, kind="stable")
    regulators = regulators.drop_duplicates(["case", "tap_operations", "hours_at_limit"])
    rank = regulators.groupby("case").cumcount()
    chosen = regulators.loc[rank.sort_values(kind="stable").index[:_MOST_REGULATORS]].sort_index()
    figure, axes = grid(len(chosen), 2, 1.5, sharey="row", sharex="col", width_ratios=[3, 1])
    keys = ["case", "element", "winding"]
    for row, (_, regulator) in zip(axes, chosen.iterrows(), strict=True):
        for panel, period in zip(row, ("hour", "weekday"), strict=True):
            table = tables[f"tap_{period}s"]
            boxes = table[(table[keys] == regulator[keys]).all(axis=1)]
            x = np.arange(len(boxes))
            panel.vlines(x, boxes["tap_min"], boxes["tap_max"], colour(0), linewidth=0.9)
            height = boxes["tap_q3"] - boxes["tap_q1"]
            panel.bar(
                x, height, 0.6, boxes["tap_q1"], color="#a6cde4", edgecolor=colour(0), zorder=2
            )
            panel.hlines(boxes["tap_median"], x - 0.3, x + 0.3, "black", linewidth=1.4, zorder=3)
            panel.set_xticks(x, [str(tick)[:3].capitalize() for tick in boxes[period]])
            panel.set_ylim(boxes["tap_min"].min() - 1, boxes["tap_max"].max() + 1)
            panel.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        row[0].set_title(_device_name(summary, regulator), loc="left")
        row[0].set_ylabel("Tap")
    axes[-1, 0].set_xlabel("Hour of the day")
    return figure


def capacitor_duty(summary: Summary, tables: Tables) -> Figure:
    banks = tables["capacitors"].nlargest(MOST_BANKS, "switchings").sort_index()
    duty = tables["capacitor_hours"]["on_probability"].to_numpy().reshape(-1, 24)[banks.index]
    figure, [[panel]] = grid(1, 1, 0.6 + 0.24 * len(banks))
    image = panel.imshow(100 * duty, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    names = [_device_name(summary, bank) for _, bank in banks.iterrows()]
    panel.set_yticks(range(len(banks)), names)
    panel.set_yticks(np.arange(len(banks) - 1) + 0.5, minor=True)
    panel.tick_params(which="minor", length=0)
    panel.set(xticks=range(24), xlabel="Hour of the day")
    panel.grid(False)
    panel.grid(True, which="minor", axis="y", color="white", linewidth=2)
    figure.colorbar(image, label="On, %", aspect=12)
    return figure


def timeline(summary: Summary, tables: Tables) -> Figure:
    """Hour by hour, or by each day's extremes when there are many days."""
    figure, axes = grid(3, 1, 1.7, sharex=True)
    supply, voltage, loss = axes.flat
    is_typical = bool(summary["options"]["typical_days"])
    by_day = summary["days_solved"] > 31 and not is_typical
    for index, (case, hours) in enumerate(by_case(tables["hourly"]).items()):
        hours = hours.set_index(np.arange(len(hours)) / 24 + 1 if is_typical else "time")
        for panel, column, pick in (
            (supply, "source_kw", "max"),
            (voltage, "v_min_pu", "min"),
            (voltage, "v_max_pu", "max"),
            (loss, "loss_kw", "mean"),
        ):
            series = hours[column].resample("D").agg(pick) if by_day else hours[column]
            panel.plot(series, color=colour(index), linewidth=0.9, label=label(case))
        draw_limits(voltage, summary["limits_pu"][case])
    supply.set_ylabel("Day's peak supply, kW" if by_day else "Supply, kW")
    voltage.set_ylabel("Lowest and highest, pu")
    loss.set(
        ylabel="Day's mean loss, kW" if by_day else "Loss, kW", xlabel="Typical day" * is_typical
    )
    legend_above(figure, axes.flat)
    return figure


def _device_name(summary: Summary, row: pd.Series) -> str:
    name = label(row["element"].partition(".")[2])
    return f"{label(row['case'], 16)}: {name}" if len(summary["cases"]) > 1 else name
