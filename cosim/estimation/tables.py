"""The work unit of `estimate`: some snapshots in, the rows of its tables out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cosim.arrays import Floats, alike
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.script import Script
from cosim.errors import ConvergenceError, StudyError, UnobservableError
from cosim.estimation.methods import Method
from cosim.estimation.posing import Assumptions, ProblemBuilder
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.uncertainty import Uncertainty, discrepancies, uncertainty
from cosim.metering.model import MeasurementModel
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import Channel, Places
from cosim.metering.readings import Readings
from cosim.metering.tables import reading_table, voltage_table
from cosim.microgrid.generators import Generators, OverloadError
from cosim.microgrid.islanding import Islanding
from cosim.network.equipment import Device
from cosim.network.model import Network
from cosim.sampling.expectation import Expectation

_FLOW_COLUMNS = {"p": ("p_kw", "p_std_kw"), "q": ("q_kvar", "q_std_kvar"), "i": ("i_a", "i_std_a")}
NO_ESTIMATE = {
    "converged": False,
    "iterations": 0,
    "objective": np.nan,
    "freedom": 0,
    "p_value": np.nan,
    "rejected": 0,
    "source_released": False,
    "observable": True,
    "problem": "",
}


@dataclass(frozen=True, eq=False)
class ReadingsUnit:
    script: Script
    balanced: bool
    islanding: Islanding | None
    readings: Readings
    devices: list[Device]
    settings: Floats
    refusals: list[str]
    """For each snapshot, why its settings are impossible, if they are."""
    assumptions: Assumptions
    expectation: Expectation | None
    method: Method


def estimate_snapshots(unit: ReadingsUnit) -> dict[str, pd.DataFrame]:
    metered, readings = (
        MeteredNetwork(Circuit(unit.script), unit.balanced, unit.islanding),
        unit.readings,
    )
    snapshots = ProblemBuilder(metered.places, metered.solved, readings.channels, unit.assumptions)
    flows = _flow_model(metered.places)
    units = snapshots.model.units[: snapshots.real_count]

    def pose(network: Network, index: int) -> Problem:
        expected = unit.expectation.at(readings.clock[index]) if unit.expectation else None
        guesses = snapshots.pseudo_readings(expected)
        values = np.append(readings.values[index] / units, guesses[0])
        return snapshots.pose(
            network, values, np.append(readings.sigmas[index] / units, guesses[1])
        )

    statuses = [NO_ESTIMATE | {"problem": refusal} for refusal in unit.refusals]
    parts: list[dict[str, pd.DataFrame]] = [{} for _ in statuses]
    for group in alike(unit.settings):
        if unit.refusals[group[0]]:
            continue
        given = zip(unit.devices, unit.settings[group[0]].tolist(), strict=True)
        network = metered.network_with(
            {device: value for device, value in given if not np.isnan(value)}
        )
        problems = [pose(network, index) for index in group]
        head_starts = unit.method.head_starts(snapshots, problems)
        for index, problem, head_start in zip(group, problems, head_starts, strict=True):
            when = readings.times[index : index + 1]
            estimate, statuses[index] = attempt(
                unit.method, snapshots, problem, metered.generators, head_start
            )
            spread = None
            if estimate:
                flows = flows.on(estimate.problem.model.network)
                spread = uncertainty(estimate, flows.jacobian(estimate.state))
                statuses[index] |= goodness_of_fit(estimate, spread)
                parts[index] = _state_tables(when, estimate, spread, flows)
            residuals = _residuals(when, problem, estimate, spread)
            is_real = ~problem.is_pseudo[problem.used]
            in_file_order = np.argsort(readings.rows[index, problem.used[is_real]])
            parts[index]["residuals"] = residuals[is_real].iloc[in_file_order]
            parts[index]["pseudo_readings"] = residuals[~is_real]
    names = dict.fromkeys(name for part in parts for name in part)
    tables = {name: pd.concat([part[name] for part in parts if name in part]) for name in names}
    rows = pd.DataFrame(statuses)
    rows.insert(0, "time", readings.times)
    return tables | {"snapshots": rows}


def attempt(
    method: Method,
    snapshots: ProblemBuilder,
    problem: Problem,
    generators: Generators | None,
    head_start: Estimate | None = None,
) -> tuple[Estimate | None, dict[str, Any]]:
    """An estimate if one can be had, and the snapshot's row of snapshots.csv either way."""
    try:
        if generators:
            estimate = generators.obeyed(
                lambda constraints: method(snapshots, replace(problem, constraints=(constraints,)))
            )
        else:
            estimate = method(snapshots, problem, head_start)
    except OverloadError as error:
        return None, NO_ESTIMATE | {"problem": str(error)}
    except UnobservableError as error:
        return None, NO_ESTIMATE | {"observable": False, "problem": str(error)}
    status = NO_ESTIMATE | {"converged": estimate.converged, "iterations": estimate.iterations}
    if not estimate.converged:
        return None, status | {"problem": f"The estimate did not converge. {method.remedy}"}
    return estimate, status | {
        "objective": estimate.objective,
        "rejected": int(estimate.rejected(problem)[~problem.is_pseudo].sum()),
        "source_released": estimate.problem.free_source,
    }


def error_for(status: pd.Series) -> StudyError:
    return (ConvergenceError if status["observable"] else UnobservableError)(status["problem"])


def goodness_of_fit(estimate: Estimate, spread: Uncertainty) -> dict[str, Any]:
    """The chance of so large an objective, were every sigma right; and an island's frequency."""
    p_value = chdtrc(spread.freedom, estimate.objective) if spread.freedom else np.nan
    fit = {"freedom": spread.freedom, "p_value": p_value}
    if island := estimate.problem.model.network.island:
        fit["frequency_hz"] = estimate.state[-1].real * island.nominal_hz
        fit["frequency_std_hz"] = spread.frequency_std_pu * island.nominal_hz
    return fit


def _flow_model(places: Places) -> MeasurementModel:
    channels = [
        Channel(kind, branch.name, terminal, "" if places.network.is_balanced else str(phase))
        for branch in places.network.branches.items
        for terminal in range(1, len(branch.buses) + 1)
        for phase in places.conductors(branch.name, terminal)
        for kind in _FLOW_COLUMNS
    ]
    return MeasurementModel.of(places, channels)


def _state_tables(
    when: pd.Index, estimate: Estimate, spread: Uncertainty, flows: MeasurementModel
) -> dict[str, pd.DataFrame]:
    state = voltage_table(flows.network, estimate.voltages, when)
    state["v_std_pu"], state["angle_std_deg"] = spread.v_std_pu, np.degrees(spread.angle_std_rad)
    kinds = len(_FLOW_COLUMNS)
    values, stds = flows.values(estimate.state) * flows.units, spread.output_std * flows.units
    table = reading_table(when, flows.channels[::kinds]).drop(columns="kind")
    for part, columns in enumerate((values, stds)):
        for offset, (kind, names) in enumerate(_FLOW_COLUMNS.items()):
            table[names[part]] = columns[offset::kinds] if estimate.models(kind) else np.nan
    table = table.rename(columns={"location": "element"}).astype({"terminal": int})
    return {"state": state, "flows": table}


def _residuals(
    when: pd.Index, problem: Problem, estimate: Estimate | None, spread: Uncertainty | None
) -> pd.DataFrame:
    used, model = problem.used, problem.model
    fitted = normalized = np.full(len(problem.values), np.nan)
    rejected = np.zeros(len(problem.values), dtype=bool)
    if estimate and spread:
        residuals = estimate.problem.model.residuals(problem.values, estimate.state)
        is_modelled = np.array([estimate.models(kind) for kind in model.kinds])
        fitted = np.where(is_modelled, problem.values - residuals, np.nan)
        rejected = estimate.rejected(problem)
        normalized = spread.normalized.copy()
        normalized[rejected] = discrepancies(estimate, problem, np.flatnonzero(rejected))[0]
    return reading_table(
        when,
        [model.channels[index] for index in used],
        value=(problem.values * model.units)[used],
        sigma=(problem.sigmas * model.units)[used],
        estimate=(fitted * model.units)[used],
        normalized=normalized[used],
        rejected=rejected[used],
    )
