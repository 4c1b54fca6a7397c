"""The reports of `inspect` and `sample`."""

from functools import partial

from cosim.errors import counted
from cosim.report import history_page
from cosim.report.annual_page import correlation_section
from cosim.report.maps import FeederMap
from cosim.report.network_figures import along_the_feeder
from cosim.report.sampling_figures import sampled_weeks
from cosim.report.sections import Page, Section, map_section, table_section
from cosim.report.words import Summary, Tables, node_names, number


def inspect(summary: Summary, tables: Tables) -> Page:
    pages = [history_page.page(summary, tables)] if "history" in summary else []
    pages += [_feeder(summary, tables)] if "nodes" in summary else []
    return Page(
        pages[0].findings,  # beside a history, the overview has a line on the feeder
        [section for page in pages for section in page.sections],
        repeats_printed_table="history" not in summary,
    )


def _feeder(summary: Summary, tables: Tables) -> Page:
    buses, layout, voltages = tables["buses"].set_index("bus"), tables["layout"], tables["voltages"]
    phases = voltages[~node_names(voltages).isin(summary["neutrals"])]
    findings = [
        f"At its rated load the feeder draws {number(summary['source_kw'])} kW and loses "
        f"{number(summary['loss_kw'])} kW.",
        f"The voltage runs from {summary['v_min_pu']:.4f} pu at bus {buses['v_min_pu'].idxmin()} "
        f"to {summary['v_max_pu']:.4f} pu at bus {buses['v_max_pu'].idxmax()}.",
    ]
    lowest = {"": buses["v_min_pu"]}
    sections = [
        map_section(
            "The feeder",
            "Each bus has the colour of its lowest phase.",
            "map",
            FeederMap({"": layout}, lowest, "Voltage, pu", worst_is_lowest=True),
        ),
        Section(
            "Voltage along the feeder",
            "Each dot is the voltage of one phase to ground.",
            "voltage_along_feeder",
            partial(along_the_feeder, layout, phases, "v_pu", "Voltage, pu", summary["limits_pu"]),
        ),
        *table_section(
            "The most loaded lines and transformers",
            "The loading is the highest phase current, relative to the normal rating.",
            tables["branches"].sort_values("loading_pct", ascending=False),
            "branches.csv",
            {"element": "Element", "loading_pct": "Loading, %"},
        ),
        *table_section(
            "Regulators and capacitors",
            "The position is the tap number of a regulator, or the number of closed steps of a "
            "bank.",
            tables["devices"],
            "devices.csv",
            {"element": "Element", "position": "Position"},
        ),
    ]
    return Page(findings, sections)


def sample(summary: Summary, tables: Tables) -> Page:
    history, series = summary["history"], tables["series"]
    varying = series[series["history_std"] > 0]
    gap = ((varying["sampled_mean"] - varying["history_mean"]).abs() / varying["history_std"]).max()
    findings = [
        f"The draws come from {counted(history['days'], 'day')}, {history['first_day']} to "
        f"{history['last_day']}, with the correlation {summary['options']['correlation']}.",
        f"Every column's mean is within {number(gap, 2)} standard deviations of the history's.",
    ]
    if summary["period"] == "week":
        findings.append(
            "All the weeks are written with the same dates. These show the weekday and the hour, "
            "but not the season that a week was drawn from."
        )
    active = [column for column in series["column"] if "kvar" not in column.lower()]
    shown = list(dict.fromkeys(active[:2] + active[-2:]))
    draw = partial(sampled_weeks, tables["samples"], shown)
    sections = [
        Section(
            "Some of the draws",
            "The figure shows one week of each of the first samples.",
            "weeks",
            draw,
        )
    ]
    return Page(findings, [*sections, *correlation_section(tables)])
