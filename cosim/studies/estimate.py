"""The state of a feeder, from anybody's readings."""

from math import ceil

import numpy as np
import pandas as pd

from cosim import limits
from cosim.errors import counted, require, some
from cosim.estimation.methods import Method
from cosim.estimation.posing import Assumptions
from cosim.estimation.tables import ReadingsUnit, error_for, estimate_snapshots
from cosim.feeder.finding import find_feeder
from cosim.metering import readings as reader
from cosim.metering.network import MeteredNetwork, open_view
from cosim.metering.places import KINDS
from cosim.metering.readings import SETTING_KINDS, Readings
from cosim.network.equipment import Device
from cosim.network.layout import lay_out
from cosim.results.result import Result
from cosim.sampling.assigning import HistoryOptions, load_cases
from cosim.studies.run import PathLike, Run
from cosim.tables.table import Table, TableSource, TableSources

_MOST_SNAPSHOTS_A_UNIT = 96
_NODE_SNAPSHOTS_A_UNIT = 110_000


def estimate(
    feeder: PathLike,
    readings: TableSource,
    *,
    case: PathLike | None = None,
    method: str = "wls",
    balanced: bool = False,
    droop: TableSource | None = None,
    pseudo: bool = True,
    pseudo_error: float = 50.0,
    pseudo_from: str | None = None,
    pseudo_band: float | None = None,
    rho: float = 0.0,
    known_source: bool = False,
    linear_step: str = "hachtel",
    kernel: float | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    assign: TableSource | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Every voltage and flow, with its standard deviation, for each snapshot of the readings.

    Loads and generators with no reading get pseudo-readings: from `history` if there is one, else
    from their ratings. A snapshot that cannot be estimated is listed in `result.snapshots` and has
    no state; only when none can be is an error raised.
    """
    run = Run("estimate", locals())
    source = pseudo_from or ("ratings" if history is None else "history")
    require(source != "forecast", "Real readings have no forecast: use ratings or history.")
    require(
        history is None or source == "history", "--history is unused with --pseudo-from ratings."
    )
    assumptions = Assumptions(pseudo, pseudo_error, rho, known_source, source, pseudo_band)
    estimator = Method(method, linear_step, kernel)
    found = find_feeder(run, feeder)
    name, metered = open_view(run, found, case, balanced, droop)
    circuit = metered.circuit
    run.note(*estimator.remarks(metered.network, assumptions))
    table = run.read(readings, "readings", reader.REQUIRED, reader.OPTIONAL)
    everything = reader.read_readings(table, metered.places)
    measured = everything.of_kinds((*KINDS, "f") if metered.islanding else KINDS)
    settings = everything.of_kinds(SETTING_KINDS)
    reader.check_units(table, measured, metered.places, metered.solved)
    devices, refusals = _devices(table, settings, metered)
    if not metered.islanding and everything.of_kinds(["f"]).channels:
        run.note("Frequency readings are not used: on the grid, frequency is no part of the state.")

    expectation = None
    if source == "history":
        require(
            isinstance(measured.clock, pd.DatetimeIndex),
            f"{table.name} needs dates and times: pseudo-readings from a history go by the hour.",
        )
        options = HistoryOptions(history, reactive, start, step, timezone, assign)
        expectation = load_cases(run, found, {name: circuit}, options).expectation(name, circuit)
        if measured.is_zoned:
            run.note(f"{table.name}: its hours are matched to the history's as they are written.")

    rows = len(measured.times) * len(metered.network.branches.row_node)
    limits.RESULT_CELLS.check(10 * rows, f"{table.name}, with so many snapshots of this feeder,")
    size = int(
        np.clip(_NODE_SNAPSHOTS_A_UNIT // len(metered.network.nodes), 1, _MOST_SNAPSHOTS_A_UNIT)
    )
    count = ceil(len(measured.times) / size)
    units = (
        ReadingsUnit(
            circuit.script,
            balanced,
            metered.islanding,
            measured.during(snapshots),
            devices,
            settings.values[snapshots],
            refusals[snapshots],
            assumptions,
            expectation,
            estimator,
        )
        for snapshots in (slice(size * unit, size * (unit + 1)) for unit in range(count))
    )
    parts = list(run.workers.map_with_progress(estimate_snapshots, units, count, "Snapshot groups"))
    tables = {
        key: pd.concat([part[key] for part in parts if len(part.get(key, ()))] or [first])
        for key, first in max(parts, key=len).items()
    }
    figures = _review(run, tables, source if pseudo else None)
    tables["layout"] = lay_out(metered.network, circuit.coordinates)
    is_neutral = np.flatnonzero(metered.service.is_neutral)
    figures |= {"case": name, "neutrals": [metered.network.nodes.names[n] for n in is_neutral]}
    return run.finish(figures, tables)


def _devices(
    table: Table, settings: Readings, metered: MeteredNetwork
) -> tuple[list[Device], list[str]]:
    """The device behind each channel of settings, and for each snapshot any impossible setting."""
    banks = {device.branch: device for device in metered.circuit.devices if device.kind == "steps"}
    devices, refusals = [], [""] * len(settings.times)
    for column, (kind, name, winding, _) in enumerate(settings.channels):
        device = metered.circuit.tap(name, winding) if kind == "tap" else banks[name]
        values = settings.values[:, column]
        if kind == "tap":
            wrong = (values < min(device.low, 0.8)) | (values > max(device.high, 1.2))
            rule = f"a ratio in per unit, from {device.low:g} to {device.high:g}, not a tap number"
        else:
            wrong = ~np.isin(values, np.arange(device.high + 1)) & ~np.isnan(values)
            rule = f"the number of closed steps, from 0 to {device.high:g}"
        for snapshot in np.flatnonzero(wrong):
            reason = f"{name} cannot be at {values[snapshot]:g}. Its {kind} is {rule}."
            error = table.error(settings.rows[snapshot, column], reason)
            if 2 * wrong.sum() > np.count_nonzero(~np.isnan(values)):
                raise error
            refusals[snapshot] = str(error)
        devices.append(device)
    return devices, refusals


def _review(
    run: Run, tables: dict[str, pd.DataFrame], pseudo_from: str | None
) -> dict[str, object]:
    """Say what went wrong in which snapshots, and sum up the rest."""
    snapshots = tables["snapshots"]
    failed = snapshots[~snapshots["converged"]]

    def times(rows: pd.DataFrame) -> str:
        listed = some(rows["time"].astype(str).tolist(), 3)
        return f"{counted(len(rows), 'snapshot')} ({listed})" if listed else "the snapshot"

    if len(failed) == len(snapshots):
        raise error_for(failed.iloc[0])
    if len(failed):
        run.note(f"There is no estimate for {times(failed)}. {failed['problem'].iloc[0]}")
    if run.options["method"] == "dc":
        run.note(
            "The dc model's own error is not in the stated deviations, and swells the objective."
        )
    elif len(unlikely := snapshots[snapshots["p_value"] < 1e-4]):
        ratings = " Or the loads are far from their ratings: try --pseudo-from history."
        run.note(
            f"In {times(unlikely)} the readings disagree by more than their sigmas allow, so the "
            f"stated deviations are too small. See residuals.csv for a bad reading or tap."
            + ratings
            * (pseudo_from == "ratings")
        )
    if overruled := int(tables["pseudo_readings"]["rejected"].sum()):
        count = counted(overruled, "pseudo-reading")
        run.note(f"The meters overruled {count}; pseudo_readings.csv says which.")
    if len(freed := snapshots[snapshots["source_released"]]):
        run.note(f"In {times(freed)} the readings show a source that is unbalanced or turned.")
    return {
        "snapshots": len(snapshots),
        "failed": len(failed),
        "readings": len(tables["residuals"]),
        "rejected": int(tables["residuals"]["rejected"].sum()),
        "objective_mean": snapshots["objective"].mean(),
        "freedom_mean": snapshots.loc[snapshots["converged"], "freedom"].mean(),
        "v_std_max_pu": tables["state"]["v_std_pu"].max(),
    }
