"""What is in a feeder or a history, and anything suspicious."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.ratings import rating_notes
from cosim.errors import InputError, notes_on, some, with_flags
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.network.layout import lay_out
from cosim.network.ratings import Ratings
from cosim.network.service import service_voltages
from cosim.network.tables import voltage_table
from cosim.options.docstrings import documented
from cosim.options.studies import Inspect
from cosim.options.types import (
    PathLike,
    Stamps,
    TableSource,
    TableSources,
)
from cosim.results.result import Result
from cosim.sampling.assigning import driven_elements, read_files
from cosim.sampling.exports.facts import calendar_table, series_table
from cosim.sampling.exports.survey import Survey
from cosim.sampling.history import describe_days
from cosim.studies.run import Run
from cosim.tables.table import Table


@documented(Inspect)
def inspect(
    feeder: Feeder | PathLike | None = None,
    *,
    case: PathLike | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    stamps: Stamps | None = None,
    unit: str | None = None,
    assign: TableSource | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Describe a feeder, a history or both, and point out anything suspicious.

    The feeder is solved once, at its rated load and with its controls acting.

    Returns
    -------
    Result
        The summary has the counts of elements, the supply, `loss_kw`, `v_min_pu` and `v_max_pu`.
        The tables are `voltages`, `buses`, `branches`, `devices`, `elements` and `layout`. The
        notes name anything suspicious.

        With a history, the table `series` shows how each series was understood. `calendar`
        has the hourly values of the largest series. Without a feeder, there are no other tables.

    Examples
    --------
    >>> cosim.inspect("ieee13").summary["nodes"]
    38
    """
    options = Inspect(**locals())
    run = Run(options)
    opened = None if feeder is None else open_feeder(run, feeder, case)
    figures, tables = _of_feeder(run, opened) if opened else ({}, {})
    survey, table = read_files(run, [opened._circuit] if opened else [], options)
    if survey:
        run.note(*[each.question for each in survey.order if each.doubt == "unit"][:3])
        series = series_table(survey, _driven(run, opened, survey, table) if opened else {})
        tables |= {"series": series, "calendar": calendar_table(survey, series)}
        figures["history"] = describe_days(survey.days, len(series))
    return run.finish(figures, tables)


def _driven(run: Run, feeder: Feeder, survey: Survey, table: Table | None) -> dict[str, list[str]]:
    """The series are worth seeing even if they do not fit the feeder yet."""
    try:
        return driven_elements(run, feeder._circuit, feeder._case_name, survey.history, table)
    except InputError as error:
        run.note(f"A study with these inputs would stop with an error. {with_flags(error)}")
        return {}


def _of_feeder(run: Run, opened: Feeder) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    circuit = opened._circuit
    network = circuit.network
    ratings, service, voltages = Ratings(network), service_voltages(network), circuit.voltages[None]
    low, high = service.extremes(voltages)
    buses = pd.DataFrame({"bus": service.buses, "v_min_pu": low[0], "v_max_pu": high[0]})
    loading = ratings.loading(circuit.switched.currents(voltages, circuit.settings[None]))
    branches = pd.DataFrame({"element": ratings.branches, "loading_pct": 100 * loading[:, 0]})
    settings = list(zip(circuit.devices, circuit.settings, strict=True))
    devices = pd.DataFrame(
        [(d.branch, d.winding, setting, int(d.position(setting))) for d, setting in settings],
        columns=["element", "winding", "setting", "position"],
    )
    run.note(*_suspicions(circuit, buses, branches))
    run.note(
        *rating_notes(
            circuit.script, circuit.network, branches.query("loading_pct > 100")["element"]
        )
    )
    if not circuit.coordinates and (files := _coordinate_files(opened._location.master.parent)):
        run.note(
            f"The feeder has no bus coordinates, so its maps are drawn as a tree. To use the real "
            f"positions, add the line 'BusCoords {files[0]}' to the master file."
        )
    if service.ungrounded:
        run.note(
            f"These buses are ungrounded, so their voltages are judged line to line: "
            f"{some(service.ungrounded)}."
        )
    if neutrals := [network.nodes.names[node] for node in np.flatnonzero(service.is_neutral)]:
        run.note(
            f"These nodes are neutrals, so no voltage limit applies to them: {some(neutrals)}."
        )
    figures = {
        "case": opened._case_name,
        "buses": len(network.nodes.buses),
        "nodes": len(network.nodes),
        "neutrals": neutrals,
        "dead_nodes": circuit.dead_nodes,
        "counts": dict(sorted(circuit.element_counts.items())),
        "frequency_hz": circuit.frequency_hz,
        "levels_kv": sorted({float(f"{kv * 3**0.5:.4g}") for kv in network.nodes.base_kv})[::-1],
        "source_kw": circuit.source_kva.real,
        "source_kvar": circuit.source_kva.imag,
        "loss_kw": circuit.loss_kw,
        "v_min_pu": low.min(),
        "v_max_pu": high.max(),
        "limits_pu": circuit.limits_pu,
    }
    tables = {
        "voltages": voltage_table(network, circuit.voltages),
        "buses": buses,
        "branches": branches,
        "devices": devices,
        "elements": opened.elements.reset_index(),
        "layout": lay_out(network, circuit.coordinates),
    }
    return figures, tables


def _coordinate_files(folder: Path) -> list[str]:
    return sorted(file.name for file in folder.glob("*.*") if re.search("(?i)coord|xy", file.stem))


def _suspicions(circuit: Circuit, buses: pd.DataFrame, branches: pd.DataFrame) -> list[str]:
    low, high = circuit.limits_pu
    far_off = (buses["v_min_pu"] < 0.7) | (buses["v_max_pu"] > 1.3)
    at_limit = [
        device.branch
        for device, setting in zip(circuit.devices, circuit.settings, strict=True)
        if device.kind == "tap"
        and min(setting - device.low, device.high - setting) < device.step / 2
    ]
    findings = {
        f"these buses are below {low:g} pu": (
            buses.query("v_min_pu < @low").sort_values("v_min_pu")["bus"]
        ),
        f"these buses are above {high:g} pu": (
            buses.query("v_max_pu > @high").sort_values("v_max_pu")["bus"][::-1]
        ),
        "these buses are far from 1 pu, which suggests a wrong voltage base or kV rating": (
            buses["bus"][far_off]
        ),
        "these elements are overloaded": (
            branches.query("loading_pct > 100").sort_values("loading_pct")["element"][::-1]
        ),
        "these regulators are at the end of their tap range": at_limit,
    }
    return notes_on({f"At the rated load, {text}": list(names) for text, names in findings.items()})
