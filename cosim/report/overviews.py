"""The few lines that each study prints."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import PurePath

import pandas as pd

from cosim.errors import counted, some
from cosim.report import hosting_words, placement_words
from cosim.report.digests import Voltages, rejected_places
from cosim.report.words import (
    INDICATORS,
    Summary,
    Tables,
    history_listing,
    history_span,
    in_steps,
    indicator_table,
    large_file,
    listing,
    number,
    percent,
    stated,
)

_HEADLINE = (
    *("loss_mwh", "violation_pu_h", "violation_hours", "overload_hours", "reverse_flow_mwh"),
    *("tap_operations", "capacitor_switchings", "der_curtailed_mwh", "failed_hours"),
)
_EXTREMES = ("v_min_pu", "v_max_pu", "peak_demand_kw")
SHORTCUTS = {"replay": "Replayed", "typical_days": "Typical days", "uncorrelated": "Uncorrelated"}


@dataclass(frozen=True)
class Overview:
    title: str
    table: pd.DataFrame
    remarks: list[str] = field(default_factory=list)

    @property
    def has_header(self) -> bool:
        return bool("".join(self.table.columns).strip())


def overview(summary: Summary, tables: Tables) -> Overview:
    return _OVERVIEWS[summary["command"]](summary, tables)


def feeder_name(summary: Summary) -> str:
    name = "/".join(PurePath(summary["options"]["feeder"]).parts[-2:])
    case = summary.get("case", "base")
    return name if case == "base" else f"{name}, case {case}"


def audit(summary: Summary) -> list[str]:
    """How the batch engine compares with OpenDSS, if it was used."""
    if "audit" not in summary:
        return []
    cases = summary["audit"]["cases"]
    loss = max(
        abs(found["loss_mwh"]["correction"]) / (summary["cases"][case]["loss_mwh"]["mean"] or 1)
        for case, found in cases.items()
    )
    violation = max(abs(found["violation_pu_h"]["correction"]) for found in cases.values())
    return [
        f"The batch engine solved the samples, and OpenDSS solved "
        f"{len(summary['audit']['samples']):,} of them again. The means and intervals are "
        f"corrected for the differences. This moves the loss by "
        f"at most {max(100 * loss, 0.001):.2g} % and the violation by at most "
        f"{max(violation, 0.001):.2g} pu·h."
    ]


def stopping(summary: Summary) -> str:
    """Why the sampling stopped, and what that leaves unsettled."""
    options = summary["options"]
    drawn, target = counted(summary["samples"], options["period"]), f"{100 * options['cv']:g} %"
    goal = f"the target of {target} for the coefficient of variation (CV)"
    if summary["stopped_by"] == "cv":
        return f"The run converged after {drawn}. The mean loss and violation meet {goal}."
    is_capped = summary["stopped_by"] == "max_samples"
    opening = f"The run {'stopped at its limit of' if is_capped else 'drew'} {drawn}"
    if summary["converged"]:
        return f"{opening}, and its means meet {goal}."
    if summary["samples"] == 1:
        return f"{opening}, which gives no interval."
    shortfalls = []
    for indicator, word in (("loss_mwh", "loss"), ("violation_pu_h", "violation")):
        short = [case for case, names in summary["short_of_target"].items() if indicator in names]
        if short:
            worst = max(short, key=lambda case: summary["cases"][case][indicator]["cv"])
            where = f" in the case {worst}" * (len(summary["cases"]) > 1)
            shortfalls.append(
                f"{percent(summary['cases'][worst][indicator]['cv'], 2)} for the {word}{where}"
            )
    return (
        f"{opening}, and its means miss {goal}. The CV is {' and '.join(shortfalls)}. "
        f"More samples make the intervals narrower."
    )


def _pairs(rows: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame(rows.items(), columns=["", " "])


def _inspect(summary: Summary, tables: Tables) -> Overview:
    if "history" not in summary:
        return _feeder(summary)
    series, title = tables["series"], f"A history of {history_span(summary['history'])}"
    more = [f"series.csv lists all {len(series):,} series."] * (len(series) > 12)
    if "nodes" in summary:
        title += f", for {feeder_name(summary)}"
        more.append(
            f"At its rated load the feeder draws {number(summary['source_kw'])} kW, and its "
            f"voltages run from {summary['v_min_pu']:.4f} to {summary['v_max_pu']:.4f} pu."
        )
    return Overview(title, history_listing(summary, series.head(12), is_whole=False), more)


def _feeder(summary: Summary) -> Overview:
    kinds = ("line", "transformer", "load", "capacitor", "regcontrol", "generator", "pvsystem")
    names = (
        "Lines",
        "Transformers",
        "Loads",
        "Capacitors",
        "Regulators",
        "Generators",
        "PV systems",
    )
    counts = dict(zip((*kinds, "storage"), (*names, "Batteries"), strict=True))
    rows = {
        "Buses": number(summary["buses"]),
        "Nodes": number(summary["nodes"]),
        **{
            name: number(summary["counts"][k])
            for k, name in counts.items()
            if k in summary["counts"]
        },
        "Voltage levels, kV": ", ".join(f"{kv:g}" for kv in summary["levels_kv"]),
        "Frequency, Hz": number(summary["frequency_hz"]),
        "Supply, kW": number(summary["source_kw"]),
        "Supply, kvar": number(summary["source_kvar"]),
        "Losses, kW": number(summary["loss_kw"]),
        "Voltages, pu": f"{summary['v_min_pu']:.4f} to {summary['v_max_pu']:.4f}",
    }
    return Overview(f"{feeder_name(summary)} at its rated load", _pairs(rows))


def _sample(summary: Summary, tables: Tables) -> Overview:
    series = tables["series"]
    headings = {"column": "Column", "history_mean": "History mean", "sampled_mean": "Sampled mean"}
    headings |= {"history_std": "History std. dev.", "sampled_std": "Sampled std. dev."}
    drawn = counted(summary["samples"], f"synthetic {summary['period']}")
    title = f"{drawn} of {counted(summary['history']['series'], 'series')}"
    more = [f"series.csv lists all {len(series):,} columns."] * (len(series) > 8)
    return Overview(title, listing(series.head(8), headings), more)


def _assess(summary: Summary, tables: Tables) -> Overview:
    # The first release's folders hold only the mean of each sample's extremes.
    table = indicator_table(summary["cases"], _HEADLINE + _EXTREMES * ("whole_years" in summary))
    for shortcut, cases in summary.get("comparison", {}).items():
        for name in ("loss_mwh", "violation_pu_h"):
            label = f"{SHORTCUTS[shortcut]}: {INDICATORS[name].rpartition(' ')[2]}"
            table.loc[len(table)] = [label, *(stated(figures[name]) for figures in cases.values())]
    title = f"Annual assessment of {feeder_name(summary)}: a year's figures, with 95 % intervals"
    return Overview(title, table, [stopping(summary), *audit(summary)])


def _replay(summary: Summary, tables: Tables) -> Overview:
    options, history = summary["options"], summary["history"]
    span = f"{counted(history['days'], 'day')}, {history['first_day']} to {history['last_day']}"
    if options["sampled_day"]:
        span = f"the sampled day {options['sampled_day']}"
    elif options["typical_days"]:
        span += f", from {counted(summary['days_solved'], 'typical day')}"
    table = indicator_table(summary["cases"], _HEADLINE + _EXTREMES)
    return Overview(
        f"Replay of {feeder_name(summary)}: totals over {span}{in_steps(summary)}", table
    )


def _hosting_capacity(summary: Summary, tables: Tables) -> Overview:
    title = f"Hosting capacity of {feeder_name(summary)} for {hosting_words.plant(summary)}"
    table = hosting_words.headline_table(summary, tables["buses"])
    return Overview(title, table, list(hosting_words.remarks(summary, tables["buses"])))


def _measure(summary: Summary, tables: Tables) -> Overview:
    # Earlier releases left the count out of the summary.
    readings = summary["readings"] if "readings" in summary else len(tables["readings"])
    rows = {
        "Meters": len(tables["meters"]),
        "Channels": summary["channels"],
        "Snapshots": summary["snapshots"],
        f"Rows of {large_file(summary, 'readings')}": readings,
        "Gross errors": summary["gross_errors"],
    }
    table = _pairs({name: number(count) for name, count in rows.items()})
    return Overview(f"Synthetic readings of {feeder_name(summary)}", table)


def _estimate(summary: Summary, tables: Tables) -> Overview:
    voltages = Voltages(summary, tables)
    rows = {
        "Snapshots": number(summary["snapshots"]),
        "Not estimated": number(summary["failed"]),
        "Readings": number(summary["readings"]),
        "Rejected": number(summary["rejected"]),
        "Mean objective": number(summary["objective_mean"]),
        "Mean degrees of freedom": number(summary["freedom_mean"]),
        "Voltages, pu": f"{voltages.lowest_pu:.4f} to {voltages.highest_pu:.4f}",
        "Largest standard deviation, pu": number(voltages.vaguest_pu, 2),
    }
    if voltages.dead:
        rows["Nodes switched out, at 0 V"] = number(len(voltages.dead))
    if "frequency_hz" in tables["snapshots"]:
        frequencies = tables["snapshots"]["frequency_hz"]
        rows["Frequency, Hz"] = f"{frequencies.min():.3f} to {frequencies.max():.3f}"
    places = rejected_places(tables) if summary["rejected"] else []
    remarks = [f"These readings were rejected most often: {some(places, 4)}."] * bool(places)
    title = f"State of {feeder_name(summary)}, by {summary['options']['method']}"
    return Overview(title, _pairs(rows), remarks)


def _validate(summary: Summary, tables: Tables) -> Overview:
    methods = summary["methods"]
    rows: dict[str, Callable[[Summary], str]] = {
        "Voltage error, rms pu": lambda m: number(m["v_rmse_pu"], 3),
        "Voltage error, largest pu": lambda m: number(m["v_max_error_pu"], 3),
        "Angle error, rms degrees": lambda m: number(m["angle_rmse_deg"], 3),
        "Truth within 95 % interval": lambda m: percent(m["coverage95"]),
        "Snapshots failed": lambda m: number(m["failed"]),
    }
    if any("frequency_rmse_hz" in method for method in methods.values()):
        rows["Frequency error, rms Hz"] = lambda m: number(m.get("frequency_rmse_hz"), 2)
    if any(method["gross_errors"] for method in methods.values()):
        rows["Gross errors rejected"] = lambda m: percent(m["detection_rate"])
    if any(method["gross_errors"] or method["false_alarm_rate"] for method in methods.values()):
        rows["Good readings rejected"] = lambda m: percent(m["false_alarm_rate"], 2)
    if any((method.get("taps_exact") or 1) < 1 for method in methods.values()):
        rows["Taps within one step"] = lambda m: percent(m["taps_within_one_step"])
    if any(method.get("changes_found") is not None for method in methods.values()):
        rows["Unreported changes found"] = lambda m: percent(m["changes_found"])
    if any(method.get("false_changes") for method in methods.values()):
        rows["Snapshots with a false change"] = lambda m: percent(m["false_changes"], 1)
    cells = [[label, *map(text, methods.values())] for label, text in rows.items()]
    times = [number(1000 * seconds, 2) for seconds in summary["seconds_per_snapshot"].values()]
    table = pd.DataFrame([*cells, ["Time per snapshot, ms", *times]], columns=["", *methods])
    title = (
        f"Estimation on {feeder_name(summary)} against OpenDSS: "
        f"{counted(summary['snapshots'], 'snapshot')}, {counted(len(tables['meters']), 'meter')}"
    )
    options = summary["options"]
    error = options["pseudo_band"] or options["pseudo_error"]
    forecast = (
        f"This assumes that each unmetered load has a forecast that is accurate to {error:g} %. "
        f"If you have no such forecast, the errors are larger. To see them, give --pseudo-from "
        f"history."
    )
    has_forecast = options["pseudo"] and options["pseudo_from"] == "forecast"
    return Overview(title, table, [forecast] * has_forecast)


def _observe(summary: Summary, tables: Tables) -> Overview:
    blind, options = summary["blind_nodes"], summary["options"]
    rows = {
        "Nodes": summary["nodes"],
        "Unobservable nodes": len(blind),
        "Observable islands": summary["islands"],
        "Readings": len(tables["readings"]),
        "Critical readings": summary["critical_readings"],
        "Critical sets": summary["critical_sets"],
    }
    remarks = ["Every node is observable."]
    if blind:
        remarks = [f"The magnitude or angle is not observable at these nodes: {some(blind, 12)}."]
    if blind and not options["pseudo"]:
        left = summary["blind_with_pseudo"]
        verdict = f"{left:,} stay unobservable" if left else "every node is observable"
        remarks.append(f"With the pseudo-readings that an estimate adds, {verdict}.")
    basis = "meters and pseudo-readings" if options["pseudo"] else "meters alone"
    table = _pairs({name: number(count) for name, count in rows.items()})
    return Overview(f"Observability of {feeder_name(summary)}, from its {basis}", table, remarks)


def _place_meters(summary: Summary, tables: Tables) -> Overview:
    meters, check = tables["meters"], summary["check"]
    new = meters[meters["new"].astype(bool)]
    rows = {
        "Meters installed": number(len(meters) - len(new)),
        "Meters added": number(summary["added"]),
        "Cost": number(summary["cost"]),
        "Operating points": number(summary["points"]),
        "Nodes that fail": number(summary["failing_nodes"]),
        "Probability at the worst node": f"{summary['probability_min']:.3f}",
    }
    if check:
        rows[f"Probability in the check, from {check['draws']:,} estimates"] = (
            f"{check['probability_min']:.3f}"
        )
    remarks = list(placement_words.meter_remarks(summary, tables))
    return Overview(f"Meters for {feeder_name(summary)}", _pairs(rows), remarks)


def _place_pmus(summary: Summary, tables: Tables) -> Overview:
    rows = {
        "PMUs added": number(summary["added"]),
        "PMUs in total": number(len(summary["buses"])),
        "Buses observed": f"{summary['buses_seen']:,} of {summary['bus_count']:,}",
        "SCADA readings covered": f"{summary['covered']:,} of {summary['readings']:,}",
    }
    remarks = list(placement_words.pmu_remarks(summary))
    return Overview(f"PMUs for {feeder_name(summary)}", _pairs(rows), remarks)


def _island(summary: Summary, tables: Tables) -> Overview:
    generators = tables["generators"]
    at_limit = generators["p_at_limit"] | generators["q_at_limit"]
    headings = {
        "bus": "Generator at",
        "p_kw": "kW",
        "q_kvar": "kvar",
        "v_pu": "Voltage, pu",
        "held": "At a limit",
    }
    loss, before = number(summary["loss_kw"]), summary["loss_before_kw"]
    load, load_before = summary.get("load_kw"), summary.get("load_before_kw")  # not in old folders
    served = "" if load is None else f"serves {number(load)} kW of load and "
    remarks = [f"The island runs at {summary['frequency_hz']:.3f} Hz. It {served}loses {loss} kW."]
    if before is not None:
        served = "" if load_before is None else f"serve {number(load_before)} kW and "
        remarks.append(
            f"Your original settings {served}lose {number(before)} kW. The best settings are in "
            f"droop.csv."
        )
    if (difference := summary["opendss_difference_pu"]) is not None:
        remarks.append(
            f"With this generation, OpenDSS finds the same voltages to within {difference:.0e} pu."
        )
    table = listing(generators.assign(held=at_limit), headings)
    return Overview(f"{feeder_name(summary)} as an island", table, remarks)


_OVERVIEWS: dict[str, Callable[[Summary, Tables], Overview]] = {
    "inspect": _inspect,
    "sample": _sample,
    "assess": _assess,
    "replay": _replay,
    "hosting-capacity": _hosting_capacity,
    "measure": _measure,
    "estimate": _estimate,
    "validate": _validate,
    "observe": _observe,
    "island": _island,
    "place-meters": _place_meters,
    "place-pmus": _place_pmus,
}
