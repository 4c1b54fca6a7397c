"""The reports of `place-meters` and `place-pmus`."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cosim.errors import counted
from cosim.report.maps import FeederMap
from cosim.report.sections import Page, Section, map_section, table_section
from cosim.report.style import LIMIT, colour, grid, legend_above
from cosim.report.words import Summary, Tables, node_names, percent


def place_meters(summary: Summary, tables: Tables) -> Page:
    options, nodes, steps = summary["options"], tables["nodes"], tables["steps"]
    findings = [
        f"A node passes if its voltage magnitude is estimated to within {options['v_error']:g} %, "
        f"with a probability of {percent(options['probability'])}."
    ]
    if options["angle_floor"] < 180:
        floor = f", or to within {options['angle_floor']:g}°" * bool(options["angle_floor"])
        findings[0] += (
            f" Its angle must also be estimated to within {options['angle_error']:g} % of its "
            f"shift from no load{floor}."
        )
    risks = {"": (100 * (1 - nodes.groupby("bus")["probability"].min())).clip(lower=0.01)}
    curves = {
        "probability_min": ("Probability at the worst node", options["probability"]),
        "failing_nodes": ("Nodes that fail", None),
    }
    headings = {"node": "Node", "v_std_pu": "Standard deviation, pu"}
    headings |= {"angle_std_deg": "Standard deviation, degrees"}
    sections = [
        map_section(
            "The meters, and the risk that is left",
            "Each bus has the colour of its worst phase. The black line on the scale is the limit "
            f"of {100 * (1 - options['probability']):.3g} %. New meters are drawn bold.",
            "map",
            FeederMap(
                {"": tables["layout"]},
                risks,
                "Risk of failing, %",
                tables["meters"],
                limit=100 * (1 - options["probability"]),
            ),
        ),
        Section(
            "Accuracy after each new meter",
            "The new meters are added in the order of meters.csv. The probabilities are found by "
            "the analytic method.",
            "steps",
            partial(_against_number, steps, curves, "New meters"),
        ),
        *_new_meters(tables),
        *table_section(
            "The least accurate nodes",
            "The check runs the full estimator many times, and compares it with the true state.",
            nodes.assign(node=node_names(nodes)).sort_values("probability", kind="stable"),
            "nodes.csv",
            headings | {"probability": "Probability", "probability_checked": "In the check"},
        ),
    ]
    return Page(findings, sections)


def place_pmus(summary: Summary, tables: Tables) -> Page:
    nodes, meters = tables["nodes"], tables["meters"]
    findings = [
        f"With {counted(len(summary['buses']), 'PMU')}, {summary['buses_seen']:,} of "
        f"{counted(summary['bus_count'], 'bus')} are observed. Each PMU observes its own bus and "
        f"the neighbouring buses."
    ]
    curves: dict[str, tuple[str, float | None]] = {"nodes_seen": ("Nodes observed", len(nodes))}
    if summary["readings"]:
        findings.append(
            f"With --method phase, the PMUs can check {summary['covered']:,} of the "
            f"{counted(summary['readings'], 'SCADA reading')}."
        )
        curves["covered"] = ("SCADA readings covered", summary["readings"])
    sightings = nodes.groupby("bus")["sightings"].min()
    sections = [
        map_section(
            "The PMUs",
            "No PMU observes the coloured buses. New PMUs are drawn bold.",
            "map",
            FeederMap(
                {"": tables["layout"]},
                {"": (sightings == 0).astype(float)},
                meters=meters[meters["type"] == "pmu"],
                details={"": sightings.to_frame("PMUs that observe it")},
            ),
        ),
        Section(
            "Coverage against the number of PMUs",
            "The PMUs are added in the order of meters.csv. The best plan with fewer PMUs may "
            "use other buses.",
            "steps",
            partial(_against_number, tables["steps"], curves, "New PMUs"),
        ),
        *_new_meters(tables),
    ]
    return Page(findings, sections)


def _new_meters(tables: Tables) -> list[Section]:
    meters = tables["meters"]
    new = meters[meters["new"].astype(bool)].replace("", None).dropna(axis=1, how="all").fillna("")
    headings = {"type": "Type", "location": "Location", "terminal": "Terminal"}
    return table_section(
        "The new meters",
        "meters.csv has both the installed and the new meters. You can give that file to --meters.",
        new,
        "meters.csv",
        headings | {"error_pct": "Error, %", "cost": "Cost"},
    )


def _against_number(
    steps: pd.DataFrame, curves: dict[str, tuple[str, float | None]], counted_things: str
) -> Figure:
    figure, [axes] = grid(1, len(curves), 2.4)
    for panel, (column, (name, goal)) in zip(axes, curves.items(), strict=True):
        panel.plot(steps["added"], steps[column], "o-" if len(steps) < 50 else "-", color=colour(0))
        if goal is not None:
            panel.axhline(goal, color=LIMIT, linestyle="--", linewidth=0.9, label="goal")
        top = max(steps[column].max(), goal or 0) or 1
        panel.set(xlabel=counted_things, ylabel=name, ylim=(-0.04 * top, 1.08 * top))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend_above(figure, axes)
    return figure
