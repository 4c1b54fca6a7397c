"""The reports of `measure`, `estimate` and `validate`."""

from collections.abc import Iterator
from functools import partial

from cosim.errors import counted
from cosim.report import estimation_figures as drawn
from cosim.report.digests import Residuals, Settings, Voltages, beginning
from cosim.report.maps import FeederMap
from cosim.report.network_figures import along_the_feeder
from cosim.report.sections import MOST_ROWS, Page, Section, by_turns, map_section, table_section
from cosim.report.words import Summary, Tables, in_steps, large_file, node_names, number, percent

_READING = {"time": "Time", "kind": "Kind", "location": "Location", "terminal": "Terminal"}
_READING |= {"phase": "Phase", "value": "Value", "sigma": "Sigma"}
_PSEUDO = {
    "history": "the power that the history suggests for that hour",
    "ratings": "their ratings, each with an assumed accuracy of {error} %",
}


def measure(summary: Summary, tables: Tables) -> Page:
    steps = counted(summary["snapshots"], "snapshot" if in_steps(summary) else "hour")
    findings = [
        f"{counted(len(tables['meters']), 'meter')} read {counted(summary['channels'], 'channel')} "
        f"in each of {steps}{in_steps(summary)}.",
        f"You can give {large_file(summary, 'readings')} to the command estimate. "
        f"{large_file(summary, 'truth')} has the true voltages that it should find.",
    ]
    shown = FeederMap({"": tables["layout"]}, {}, meters=tables["meters"])
    where = map_section("The meters", "The map shows where each meter is.", "meters", shown)
    errors = table_section(
        "Gross errors",
        "These readings were corrupted on purpose.",
        beginning(tables, "gross_errors", MOST_ROWS),
        large_file(summary, "gross_errors"),
        _READING | {"true_value": "True value"},
        rows=summary["gross_errors"],
    )
    return Page(findings, [where, *errors])


def estimate(summary: Summary, tables: Tables) -> Page:
    voltages, residuals, layout = Voltages(summary, tables), Residuals(tables), tables["layout"]
    snapshot = voltages.lowest_snapshot
    lowest = snapshot.loc[snapshot["v_pu"].idxmin()]
    when = f", at {lowest['time']}" if summary["snapshots"] > 1 else ""
    live, node = " live" * bool(voltages.dead), node_names(snapshot)[lowest.name]
    findings = [f"The lowest{live} voltage is {lowest['v_pu']:.4f} pu, at node {node}{when}."]
    # A user's method has no degrees of freedom, and no normalised residuals.
    is_tested, has_deviations = bool(summary["freedom_mean"]), bool(voltages.vaguest_node)
    if is_tested:
        findings.append(
            f"The objective averages {number(summary['objective_mean'], 3)}. If every sigma were "
            f"right, it would average its degrees of freedom, which are "
            f"{number(summary['freedom_mean'], 3)}."
        )
    sections = [
        Section(
            "Voltage along the feeder",
            f"This is the snapshot with the lowest voltage{when}."
            + " Bars are 95 % intervals." * has_deviations,
            "voltage_along_feeder",
            partial(along_the_feeder, layout, snapshot, "v_pu", "Voltage, pu", (), "v_std_pu"),
        )
    ]
    if has_deviations:
        spread, vaguest = number(1.96 * voltages.vaguest_pu, 2), voltages.vaguest_node
        findings.insert(1, f"The widest 95 % interval is ±{spread} pu, at node {vaguest}.")
        deviations = {"": voltages.std_by_bus}
        shown = FeederMap({"": layout}, deviations, "Standard deviation, pu")
        caption = "The colour shows the largest standard deviation of each bus's voltage."
        sections.append(map_section("How well each bus is seen", caption, "uncertainty_map", shown))
    sections += _settings_and_lasting_errors(summary, tables)
    if summary["snapshots"] > 1 and is_tested:
        caption = "An objective above the grey range points to a bad reading, tap or sigma."
        draw = partial(drawn.fit_over_time, tables["snapshots"])
        sections.append(Section("Fit of each snapshot", caption, "fit", draw))
    if len(residuals.worst):
        caption = "A reading that no other can check has no normalised residual."
        draw = partial(drawn.residual_histogram, residuals.used, residuals.rejected)
        sections.append(Section("Residuals", caption, "residuals", draw))
    sections += table_section(
        "The readings that fit worst",
        "A normalised residual above about 4 is unlikely to be caused by noise alone.",
        residuals.worst,
        large_file(summary, "residuals"),
        _READING | {"estimate": "Estimate", "normalized": "Normalised", "rejected": "Rejected"},
    )
    return Page(findings, sections)


def _settings_and_lasting_errors(summary: Summary, tables: Tables) -> list[Section]:
    if "settings" not in tables:
        return []
    settings, errors, sections = Settings(tables), tables["persistent_errors"], []
    if summary["snapshots"] > 1 and len(settings.taps):
        caption = (
            "The figure shows the most likely tap of each regulator that is not reported. "
            "Pale dots are uncertain."
        )
        caption += f" One snapshot in {settings.stride} is shown." * (settings.stride > 1)
        draw = partial(drawn.taps_over_time, settings.taps, tables["snapshots"]["time"])
        sections.append(Section("Estimated taps", caption, "taps", draw))
    sizes = errors["size"].round(4).astype(str).where(errors["size"].notna(), "")
    return [
        *sections,
        *table_section(
            "Devices that are open with no report, or are not as reported",
            "The probability is the mean over those snapshots.",
            settings.surprises,
            large_file(summary, "settings"),
            {"element": "Device", "kind": "Kind", "value": "Setting", "first": "First seen"}
            | {"count": "Snapshots", "p": "Probability"},
        ),
        *table_section(
            "Persistent errors",
            "The size of a tap error is the tap's ratio. Other sizes are in per cent.",
            errors.assign(size=sizes),
            "persistent_errors.csv",
            {"cause": "Cause", "location": "Location", "reading": "Reading", "phase": "Phase"}
            | {"size": "Size", "or_else": "Other possible cause"},
        ),
    ]


def validate(summary: Summary, tables: Tables) -> Page:
    nodes, layout = tables["nodes"], tables["layout"]
    errors = {
        method: rows.groupby("bus")["v_rmse_pu"].max()
        for method, rows in drawn.by_method(nodes).items()
    }
    layouts = dict.fromkeys(errors, layout)
    worst = nodes.assign(node=node_names(nodes)).sort_values("v_rmse_pu", ascending=False)
    headings = {"method": "Method", "node": "Node", "v_rmse_pu": "Error, rms pu"}
    headings |= {"v_max_error_pu": "Largest, pu", "v_std_pu": "Stated standard deviation, pu"}
    sections = [
        map_section(
            "Where the error lies",
            "The colour shows the rms voltage error of each bus's worst phase. The meters are "
            "marked.",
            "error_map",
            FeederMap(layouts, errors, "Voltage error, rms pu", tables["meters"]),
        ),
        Section(
            "Error by node",
            "The dots are the real errors, and the dashes are the standard deviations that the "
            "estimator states. They should be close together.",
            "error_by_node",
            partial(drawn.error_by_node, layout, nodes),
        ),
        Section(
            "Error by hour",
            "The errors of the nodes are correlated. With only a few days, the coverage "
            "therefore varies widely from hour to hour.",
            "error_by_hour",
            partial(drawn.error_by_hour, tables["hours"]),
        ),
        *table_section(
            "The least accurate nodes",
            "The nodes with the largest errors come first.",
            by_turns(worst, "method", summary["methods"]),
            "nodes.csv",
            headings,
        ),
        *table_section(
            "Settings that were not always found",
            "These are shares of the snapshots. The probability that the estimator states "
            "should be close to the share that it gets right.",
            tables["settings"].query("exact < 1") if "settings" in tables else nodes.iloc[:0],
            "settings.csv",
            {"method": "Method", "element": "Device", "exact": "Right"}
            | {"within_one_step": "Within one step", "probability": "Stated probability"},
        ),
        *table_section(
            "Snapshots that failed",
            "These snapshots are left out of the errors above.",
            tables["snapshots"]
            .query("not converged")
            .assign(problem=lambda t: t["problem"].str[:90]),
            "snapshots.csv",
            {"method": "Method", "time": "Time", "problem": "Cause"},
        ),
    ]
    return Page(list(_validation_findings(summary, tables)), sections)


def _validation_findings(summary: Summary, tables: Tables) -> Iterator[str]:
    options = summary["options"]
    scored = {name: m for name, m in summary["methods"].items() if m["v_rmse_pu"] is not None}
    for name, scores in sorted(scored.items(), key=lambda item: item[1]["v_rmse_pu"]):
        nodes = tables["nodes"][tables["nodes"]["method"] == name]
        finding = (
            f"{name} has an rms voltage error of {number(scores['v_rmse_pu'], 2)} pu, and is "
            f"least "
            f"accurate at node {node_names(nodes)[nodes['v_rmse_pu'].idxmax()]}."
        )
        if (coverage := scores["coverage95"]) is not None:
            verdict = ", so they are too narrow here" * (coverage < 0.85)
            finding += (
                f" Its 95 % intervals held the truth {percent(coverage)} of the time{verdict}."
            )
        if scores["detection_rate"]:
            finding += (
                f" It rejected {percent(scores['detection_rate'])} of the gross errors and "
                f"{percent(scores['false_alarm_rate'], 2)} of the good readings."
            )
        yield finding
    if options["pseudo_band"]:
        yield f"Loads and generators with no meter were held within ±{options['pseudo_band']:g} %."
    elif options["pseudo"] and options["pseudo_from"] in _PSEUDO:  # a forecast has its own remark
        source = _PSEUDO[options["pseudo_from"]].format(error=number(options["pseudo_error"]))
        yield f"Loads and generators with no meter were given {source}."


def observe(summary: Summary, tables: Tables) -> Page:
    nodes, readings = tables["nodes"], tables["readings"]
    seen = summary["nodes"] - len(summary["blind_nodes"])
    findings = [f"The readings determine {seen:,} of {counted(summary['nodes'], 'node')}."]
    if critical := summary["critical_readings"]:
        findings.append(
            f"The plan has {counted(critical, 'critical reading')}. An error in such a reading "
            f"cannot be detected, and without it a part of the feeder is not observable."
        )
    if sets := summary["critical_sets"]:
        findings.append(
            f"In {counted(sets, 'critical set')} an error can be detected, but it cannot be "
            f"traced to one reading."
        )
    is_blind = (~nodes["observable"]).groupby(nodes["bus"]).any()
    shown = FeederMap(
        {"": tables["layout"]},
        {"": is_blind.astype(float)},
        meters=tables["meters"],
        details={"": is_blind.map({True: "no", False: "yes"}).to_frame("Observable")},
    )
    caption = "Each coloured bus has a phase that is not observable. Grey buses are observable."
    grouped = readings.query("critical_set > 0").sort_values("critical_set", kind="stable")
    sections = [
        map_section("Unobservable buses", caption, "observability_map", shown),
        *table_section(
            "Observable islands",
            "Within an island the flows are known, so the differences between its voltages are "
            "known too.",
            tables["islands"],
            "islands.csv",
            {
                "island": "Island",
                "first_bus": "First bus",
                "buses": "Buses",
                "observable": "Voltages known",
            },
        ),
        *table_section(
            "Critical readings",
            "No other reading checks these.",
            readings.query("critical"),
            "readings.csv",
            _READING,
        ),
        *table_section(
            "Critical sets",
            "If one reading of a set is lost, the others become critical.",
            grouped,
            "readings.csv",
            {"critical_set": "Set"} | _READING,
        ),
    ]
    return Page(findings, sections)
