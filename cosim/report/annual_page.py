"""The report of an assessment or a replay."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from cosim.errors import counted
from cosim.report import operation_figures as drawn
from cosim.report import sampling_figures as draws
from cosim.report.annual_findings import findings, replay_command
from cosim.report.overviews import SHORTCUTS
from cosim.report.sections import Page, Section, by_turns, map_section, table_section
from cosim.report.words import (
    INDICATORS,
    Summary,
    Tables,
    hours_a_year,
    in_steps,
    indicator_table,
    stated,
)

_CASE = {"case": "Case"}


def page(summary: Summary, tables: Tables) -> Page:
    is_sampled = summary["command"] == "assess"
    sections = [
        *_indicators(summary, is_sampled),
        *([] if is_sampled else _timeline(summary, tables)),
        *_voltages(summary, tables),
        *_equipment(summary, tables),
        *_days(summary, tables, is_sampled),
        *(_sampling(summary, tables) if is_sampled else []),
    ]
    return Page(findings(summary, tables), sections, repeats_printed_table=False)


def _indicators(summary: Summary, is_sampled: bool) -> Iterator[Section]:
    caption = (
        "The violation is the distance of each bus's worst phase outside the limits, summed "
        "over all buses and hours. Rows that are zero in every case are left out."
    )
    if is_sampled:
        caption += _extremes(summary)
    yield Section("Indicators", caption, table=indicator_table(summary["cases"]))
    if summary.get("differences"):
        yield Section(
            f"Difference of each case from {next(iter(summary['cases']))}",
            "All cases ran through the same draws. The 95 % intervals are those of the "
            "differences between them.",
            table=indicator_table(summary["differences"]),
        )
    if "comparison" in summary:
        ways = {"These draws": summary["cases"]}
        ways |= {SHORTCUTS[name]: found for name, found in summary["comparison"].items()}
        rows = [
            [f"{case}: {INDICATORS[name]}", *(stated(found[case][name]) for found in ways.values())]
            for case in summary["cases"]
            for name in ("loss_mwh", "violation_pu_h", "tap_operations")
            if name != "tap_operations" or summary["cases"][case][name]["mean"]
        ]
        yield Section(
            "Comparison with simpler methods",
            f"This compares the draws with the history itself, "
            f"{summary['options']['typical_days']} typical days by k-means, and draws with no "
            f"correlation. Each is scaled to a year.",
            table=pd.DataFrame(rows, columns=["", *ways]),
        )


def _extremes(summary: Summary) -> str:
    opening = " Lowest, highest and peak values are"
    if "whole_years" not in summary:  # a folder of the first release
        return f"{opening} the mean of each {summary['options']['period']}'s own extreme."
    if not summary["whole_years"]:
        return f"{opening} those of all the samples, which are less than a year."
    return (
        f"{opening} those to expect in a year: the mean of each year's own extreme, over the "
        f"{counted(summary['whole_years'], 'year')} that the samples make up."
    )


def _timeline(summary: Summary, tables: Tables) -> Iterator[Section]:
    caption = (
        "The figure shows the supply from the source, the feeder's extreme voltages, and "
        "its losses."
    )
    if steps := in_steps(summary):
        caption += f" Each hour was solved{steps[1:]}, and shows its means and extremes."
    yield Section("Over time", caption, "timeline", partial(drawn.timeline, summary, tables))


def _voltages(summary: Summary, tables: Tables) -> Iterator[Section]:
    layout = (
        "the feeder's coordinates" if tables["layout"]["is_mapped"].iloc[0] else "a tree layout"
    )
    yield map_section(
        "Where voltage is at risk",
        f"The colour shows for how many hours a bus is outside the limits. Grey buses are always "
        f"within them. The map uses {layout}.",
        "risk_map",
        drawn.risk_map(tables),
    )
    yield Section(
        "Voltage along the feeder",
        "The bands span all the buses at each distance, from the lowest phase to the highest.",
        "voltage_along_feeder",
        partial(drawn.voltage_along_feeder, summary, tables),
    )
    yield Section(
        "Voltage by hour",
        "The bands span from the feeder's lowest voltage in each hour to its highest.",
        "voltage_by_hour",
        partial(drawn.voltage_by_hour, summary, tables),
    )
    buses = tables["buses"].query("violation_pu_h > 0")
    worst = by_turns(buses.sort_values("violation_pu_h", ascending=False), "case", summary["cases"])
    headings = _CASE | {"bus": "Bus", "undervoltage_pu_h": "Under, pu·h"}
    headings |= {"undervoltage_hours": "Under, hours", "overvoltage_pu_h": "Over, pu·h"}
    headings |= {"overvoltage_hours": "Over, hours", "v_min_pu": "Lowest", "v_max_pu": "Highest"}
    caption = "These buses leave the limits. bus_hours.csv shows at which hours of the day."
    yield from table_section(
        "The worst buses", caption, worst, "buses.csv", headings, hours_a_year(summary)
    )


def _equipment(summary: Summary, tables: Tables) -> Iterator[Section]:
    named = _CASE | {"element": "Element"}
    yield from table_section(
        "Overloads",
        "The loading is the highest current in any phase or winding, relative to the normal "
        "rating. Where the feeder states no rating, OpenDSS assumes 400 A for a line and 110 % "
        "for a transformer.",
        tables["branches"]
        .query("overload_hours > 0")
        .sort_values("overload_hours", ascending=False),
        "branches.csv",
        named | {"overload_hours": "Hours overloaded", "peak_loading_pct": "Highest loading, %"},
        hours_a_year(summary),
    )
    if len(regulators := tables["regulators"]):
        caption = (
            "Each box holds the middle half of the hours, and its whiskers reach the extremes."
        )
        caption += (
            " The figure shows up to six of the busiest regulators. tap_hours.csv has them all."
        )
        title = "Tap positions by hour and weekday"
        yield Section(title, caption, "taps", partial(drawn.tap_boxes, summary, tables))
    yield from table_section(
        "Regulators",
        "An operation is one step of the tap, counted from each time step to the next.",
        regulators,
        "regulators.csv",
        named | {"tap_operations": "Tap operations", "hours_at_limit": "Hours at the limit"},
        hours_a_year(summary),
    )
    if len(banks := tables["capacitors"]):
        caption = "The figure shows how often each bank has a step closed, by hour of the day."
        if len(banks) > drawn.MOST_BANKS:
            caption += f" These are the busiest of {len(banks)}."
        draw = partial(drawn.capacitor_duty, summary, tables)
        yield Section("When the capacitor banks are on", caption, "capacitor_duty", draw)
    yield from table_section(
        "Switched banks",
        "A switching is one step closing or opening.",
        banks.query("switchings > 0"),
        "capacitors.csv",
        named | {"switchings": "Switchings", "on_hours": "Hours on"},
        hours_a_year(summary),
    )
    headings = named | {"energy_mwh": "Energy, MWh", "curtailed_mwh": "Curtailed, MWh"}
    yield from table_section(
        "Generation and storage",
        "Curtailment is what a PV system's panels offered and its inverter did not deliver.",
        tables["ders"],
        "ders.csv",
        headings | {"injected_mvarh": "Injected, Mvarh", "absorbed_mvarh": "Absorbed, Mvarh"},
    )


def _days(summary: Summary, tables: Tables, is_sampled: bool) -> Iterator[Section]:
    when = _CASE | {"sample": "Sample", "day": "Day", "date": "Date"}
    days = by_turns(tables["worst_days"], "case", summary["cases"])
    caption = "The days are ranked by their failed hours, and then by violation, overload and loss."
    if is_sampled:
        first = days.iloc[0]
        caption += " Day 1 is a Monday." * (summary["options"]["period"] == "week")
        caption += (
            f" To see the first day hour by hour, use this: "
            f"{replay_command(summary, first['sample'], first['day'])}"
        )
    headings = {"violation_pu_h": "Violation, pu·h", "v_min_pu": "Lowest", "v_max_pu": "Highest"}
    headings |= {"peak_loading_pct": "Highest loading, %", "loss_kwh": "Loss, kWh"}
    yield from table_section("The worst days", caption, days, "worst_days.csv", when | headings)
    yield from table_section(
        "Hours that failed",
        "These hours had no solution, even on further attempts. They add nothing to any total.",
        tables["failures"],
        "failures.csv",
        when | {"hour": "Hour", "cause": "Cause"},
    )


def _sampling(summary: Summary, tables: Tables) -> Iterator[Section]:
    samples = tables["samples"]
    if summary["replicates"] > 2:
        yield Section(
            "Convergence",
            "The upper row shows how each mean and its 95 % interval changed as samples were "
            "added. The lower row shows the standard error relative to the mean.",
            "convergence",
            partial(draws.convergence, summary, samples),
        )
    spread = (
        "Each sample is one week scaled to a year. The mean is the annual mean, but the spread "
        "is a week's, not a year's. For the spread of years, give --period year."
        if summary["options"]["period"] == "week"
        else "Each sample is a whole year, so this is the spread of years like the history's."
    )
    spread += "" if "comparison" in summary else " Run with --compare to mark the real year."
    yield Section(
        "Spread of the samples", spread, "histograms", partial(draws.histograms, summary, samples)
    )
    yield from correlation_section(tables)


def correlation_section(tables: Tables) -> Iterator[Section]:
    if len(correlations := tables["correlations"]) > 1:
        yield Section(
            "Correlation between series",
            "The figure shows the rank correlation of the hourly active power of up to 30 "
            "series. It covers the whole year, and includes the daily pattern.",
            "correlation",
            partial(draws.correlation_matrices, correlations),
        )
