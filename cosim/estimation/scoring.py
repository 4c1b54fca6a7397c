"""The work unit of `validate`: one day's readings through each estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats, alike
from cosim.errors import InputError, some
from cosim.estimation.methods import Method
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.scores import Errors, Scores
from cosim.estimation.tables import NO_ESTIMATE, attempt, goodness_of_fit
from cosim.estimation.uncertainty import uncertainty
from cosim.metering.metered_day import DayUnit, MeteredDay
from cosim.metering.tables import node_labels
from cosim.tables.grid import cell_text

Estimator: TypeAlias = Callable[[pd.DataFrame], pd.DataFrame]
_Answer: TypeAlias = tuple[Complexes, Floats, Floats]
"""The judged nodes' voltages, and the deviations of their magnitudes and angles."""


@dataclass(frozen=True, eq=False)
class ScoredDay:
    scores: dict[str, Scores]
    statuses: list[dict[str, Any]]
    unsolved: list[str]


def score_day(methods: Mapping[str, Method | Estimator], unit: DayUnit) -> ScoredDay:
    day = MeteredDay(unit)
    judged = ~day.metered.service.is_neutral
    scores = {name: Scores(Errors.none(int(judged.sum()))) for name in methods}
    statuses = {}
    for hours in alike(day.reported):
        network = day.metered.network_with(day.settings(hours[0]))
        problems = [day.snapshots.pose(network, day.values[h], day.sigmas[h]) for h in hours]
        for number, (name, method) in enumerate(methods.items()):
            began = perf_counter()
            if isinstance(method, Method):
                head_starts = method.head_starts(day.snapshots, problems)
                answers = [
                    _ours(method, day, *each, scores[name])
                    for each in zip(hours, problems, head_starts, strict=True)
                ]
            else:
                answers = [
                    _theirs(name, method, day, *each) for each in zip(hours, problems, strict=True)
                ]
            scores[name].seconds += perf_counter() - began
            for hour, (answer, status) in zip(hours, answers, strict=True):
                sizes = _errors(day, hour, answer, scores[name])
                if "frequency_hz" in status:
                    status["frequency_error_hz"] = status["frequency_hz"] - day.frequencies_hz[hour]
                statuses[hour, number] = {"method": name, "time": day.times[hour]} | sizes | status
    return ScoredDay(scores, [statuses[key] for key in sorted(statuses)], day.failed)


def _errors(day: MeteredDay, hour: int, answer: _Answer | None, scores: Scores) -> dict[str, float]:
    keys = ("v_rmse_pu", "v_max_error_pu")
    if answer is None:
        return dict.fromkeys(keys, np.nan)
    errors = Errors.of(answer[0], day.truth[hour, ~day.metered.service.is_neutral], *answer[1:])
    scores.add_snapshot(day.times[hour].hour, errors)
    figures = errors.pooled().figures()
    return {key: float(figures[key]) for key in keys}


def _ours(
    method: Method,
    day: MeteredDay,
    hour: int,
    problem: Problem,
    head_start: Estimate | None,
    scores: Scores,
) -> tuple[_Answer | None, dict[str, Any]]:
    estimate, status = attempt(method, day.snapshots, problem, day.metered.generators, head_start)
    if estimate is None:
        return None, status
    spread, real, judged = (
        uncertainty(estimate),
        ~problem.is_pseudo,
        ~day.metered.service.is_neutral,
    )
    errors = (problem.values - day.true_values[hour]) / problem.sigmas
    scores.add_verdicts(
        errors[real], day.is_corrupted[hour, real], estimate.rejected(problem)[real]
    )
    answer = estimate.voltages[judged], spread.v_std_pu[judged], spread.angle_std_rad[judged]
    return answer, status | goodness_of_fit(estimate, spread)


def _theirs(
    name: str, estimator: Estimator, day: MeteredDay, hour: int, problem: Problem
) -> tuple[_Answer | None, dict[str, Any]]:
    """A user's estimator fails a snapshot by raising. A malformed answer ends the study."""
    readings = day.readings(slice(hour, hour + 1), problem.used)
    readings["is_pseudo"] = np.isin(readings.index, np.flatnonzero(problem.is_pseudo[problem.used]))
    try:
        state = estimator(readings)
    except Exception as error:
        return None, NO_ESTIMATE | {"problem": f"It raised {type(error).__name__}: {error}"}
    wanted = ["bus", "phase", "v_pu", "angle_deg"]
    if not isinstance(state, pd.DataFrame) or not set(wanted) <= set(state.columns):
        raise InputError(f"The estimator {name} must return a DataFrame with {', '.join(wanted)}.")
    network = day.metered.network
    nodes = _node_names(pd.DataFrame(node_labels(network)), network.is_balanced)
    nodes = nodes[~day.metered.service.is_neutral]
    state = state.set_axis(_node_names(state, network.is_balanced))
    if len(astray := [*nodes.difference(state.index), *state.index[state.index.duplicated()]]):
        raise InputError(f"The estimator {name} must return one row for each of {some(astray)}.")
    columns = state.reindex(nodes, columns=[*wanted[2:], "v_std_pu", "angle_std_deg"])
    try:
        v_pu, angle_deg, v_std_pu, angle_std_deg = columns.to_numpy(dtype=float).T
    except (TypeError, ValueError) as error:
        raise InputError(f"The estimator {name} must return numbers: {error}.") from None
    if not np.isfinite([v_pu, angle_deg]).all():
        return None, NO_ESTIMATE | {"problem": "It left some voltages without a value."}
    answer = v_pu * np.exp(1j * np.radians(angle_deg)), v_std_pu, np.radians(angle_std_deg)
    return answer, NO_ESTIMATE | {"converged": True}


def _node_names(table: pd.DataFrame, is_balanced: bool) -> pd.Index:
    buses = table["bus"].map(cell_text).str.lower()
    return pd.Index(buses if is_balanced else buses + "." + table["phase"].map(cell_text))
