"""The report of `island`."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from cosim.report.maps import FeederMap
from cosim.report.network_figures import along_the_feeder
from cosim.report.sections import Page, Section, map_section, table_section
from cosim.report.style import colour, grid, label, legend_above
from cosim.report.words import Summary, Tables, node_names


def page(summary: Summary, tables: Tables) -> Page:
    layout, generators, voltages = tables["layout"], tables["generators"], tables["voltages"]
    findings = [f"Voltages run from {summary['v_min_pu']:.4f} to {summary['v_max_pu']:.4f} pu."]
    phases = voltages[~node_names(voltages).isin(summary["neutrals"])]
    limits = summary["options"]["vmin"], summary["options"]["vmax"]
    lowest = {"": tables["buses"].set_index("bus")["v_min_pu"]}
    marks = generators.assign(type="generator")
    headings = {"bus": "Bus", "p_droop_pu": "P droop, pu", "q_droop_pu": "Q droop, pu"}
    sections = [
        map_section(
            "The island",
            "Each bus has the colour of its lowest phase. The source is disconnected.",
            "map",
            FeederMap({"": layout}, lowest, "Voltage, pu", marks, worst_is_lowest=True),
        ),
        Section(
            "Droop lines",
            "The lines are each generator's droop laws, and the dots are its operating point. A "
            "dot that is off its line is at a limit.",
            "droop",
            partial(_droop_lines, summary, tables),
        ),
        Section(
            "Voltage along the feeder",
            "Each dot is the voltage of one phase to ground.",
            "voltage_along_feeder",
            partial(along_the_feeder, layout, phases, "v_pu", "Voltage, pu", limits),
        ),
        *table_section(
            "Settings",
            "droop.csv has these settings with all their digits. You can give that file to "
            "--droop.",
            tables["droop"].assign(f0_hz=lambda t: t["f0_hz"].map("{:.4f}".format)),
            "droop.csv",
            headings | {"f0_hz": "No-load frequency, Hz", "v0_pu": "No-load voltage, pu"},
        ),
    ]
    return Page(findings, sections)


def _droop_lines(summary: Summary, tables: Tables) -> Figure:
    figure, [[active, reactive]] = grid(1, 2, 2.6)
    both = tables["generators"].merge(tables["droop"], on="bus")
    for index, row in enumerate(both.itertuples()):
        paint, hz_per_kw = colour(index), row.p_droop_pu * summary["nominal_hz"] / 1000
        kw, kvar = np.array([0, 1.2 * row.p_kw]), np.array([0, 1.2 * row.q_kvar])
        active.plot(kw, row.f0_hz - hz_per_kw * kw, color=paint, label=f"bus {label(row.bus)}")
        active.plot(row.p_kw, summary["frequency_hz"], "o", color=paint)
        reactive.plot(kvar, row.v0_pu - row.q_droop_pu * kvar / 1000, color=paint)
        reactive.plot(row.q_kvar, row.v_pu, "o", color=paint)
    active.set(xlabel="P, kW", ylabel="Frequency, Hz")
    reactive.set(xlabel="Q, kvar", ylabel="Voltage, pu")
    legend_above(figure, [active])
    return figure
