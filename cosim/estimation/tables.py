"""The work unit of `estimate`: some snapshots in, the rows of its tables out."""

from typing import Any

import numpy as np
import pandas as pd

from cosim.estimation.answer import Answer, settings_table
from cosim.estimation.estimator import Estimator
from cosim.estimation.problem import Estimate
from cosim.estimation.uncertainty import Uncertainty, discrepancies
from cosim.metering.model import MeasurementModel
from cosim.metering.places import Channel, Places
from cosim.metering.snapshots import Snapshots
from cosim.metering.tables import reading_table
from cosim.network.tables import voltage_table

_FLOW_COLUMNS = {"p": ("p_kw", "p_std_kw"), "q": ("q_kvar", "q_std_kvar"), "i": ("i_a", "i_std_a")}


def estimate_snapshots(estimator: Estimator, snapshots: Snapshots) -> dict[str, pd.DataFrame]:
    readings, flows = snapshots.readings, _flow_model(estimator._metered.places)
    statuses: list[dict[str, Any]] = [{}] * len(snapshots)
    parts: list[dict[str, pd.DataFrame]] = [{} for _ in statuses]
    settings = []
    for row, answer in estimator._answers(snapshots):
        when, problem, estimate = readings.times[row : row + 1], answer.problem, answer.estimate
        spread = None
        if estimate:
            flows = flows.like(estimate.problem.model)
            spread = answer.uncertainty(flows.jacobian(np.nan_to_num(estimate.state)))
        if estimate and spread:
            parts[row] = _state_tables(when, estimate, spread, flows)
        settings.append(answer.findings.settings)
        statuses[row] = answer.status(spread)
        if problem:
            residuals = _residuals(when, answer, spread)
            is_real = ~problem.is_pseudo[problem.used]
            in_file_order = np.argsort(readings.rows[row, problem.used[is_real]])
            parts[row]["residuals"] = residuals[is_real].iloc[in_file_order]
            parts[row]["pseudo_readings"] = residuals[~is_real]
    names = dict.fromkeys(name for part in parts for name in part)
    tables = {name: pd.concat([part[name] for part in parts if name in part]) for name in names}
    rows = pd.DataFrame(statuses)
    rows.insert(0, "time", readings.times)
    return tables | {"settings": settings_table(readings.times, settings), "snapshots": rows}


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


def _residuals(when: pd.Index, answer: Answer, spread: Uncertainty | None) -> pd.DataFrame:
    problem, estimate = answer.problem, answer.estimate
    assert problem is not None
    used, model = problem.used, problem.model
    fitted = normalized = np.full(len(problem.values), np.nan)
    rejected = np.zeros(len(problem.values), dtype=bool)
    if estimate and spread:
        residuals = model.like(estimate.problem.model).residuals(problem.values, estimate.state)
        is_modelled = np.array([estimate.models(kind) for kind in model.kinds])
        fitted = np.where(is_modelled, problem.values - residuals, np.nan)
        rejected, unused = answer.rejected, np.flatnonzero(estimate.rejected(problem))
        normalized = spread.normalized.copy()
        normalized[unused] = discrepancies(estimate, problem, unused)[0]
    return reading_table(
        when,
        [model.channels[index] for index in used],
        value=(problem.values * model.units)[used],
        sigma=(problem.sigmas * model.units)[used],
        estimate=(fitted * model.units)[used],
        normalized=normalized[used],
        rejected=rejected[used],
    )
