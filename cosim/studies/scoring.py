"""The work unit of `validate`: one day's readings through each estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats
from cosim.errors import InputError, some
from cosim.estimation.methods import Method
from cosim.estimation.problem import Problem
from cosim.estimation.scores import Errors, Scores
from cosim.estimation.uncertainty import uncertainty
from cosim.studies.estimating import NO_ESTIMATE, attempt, goodness_of_fit
from cosim.studies.metered import DayUnit, MeteredDay
from cosim.studies.states import node_labels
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
    judged = ~day.view.service.is_neutral
    scores = {name: Scores(Errors.none(int(judged.sum()))) for name in methods}
    statuses = []
    for hour, time in enumerate(day.times):
        network = day.view.network_with(day.settings(hour))
        problem = day.snapshots.pose(network, day.values[hour], day.sigmas[hour])
        for name, method in methods.items():
            began = perf_counter()
            if isinstance(method, Method):
                answer, status = _ours(method, day, hour, problem, scores[name])
            else:
                answer, status = _theirs(name, method, day, hour, problem)
            scores[name].seconds += perf_counter() - began
            sizes = {"v_rmse_pu": np.nan, "v_max_error_pu": np.nan}
            if answer:
                errors = Errors.of(answer[0], day.truth[hour, judged], *answer[1:])
                scores[name].add_snapshot(time.hour, errors)
                figures = errors.pooled().figures()
                sizes = {key: float(figures[key]) for key in sizes}
            if "frequency_hz" in status:
                status["frequency_error_hz"] = status["frequency_hz"] - day.frequencies_hz[hour]
            statuses.append({"method": name, "time": time} | sizes | status)
    return ScoredDay(scores, statuses, day.failed)


def _ours(
    method: Method, day: MeteredDay, hour: int, problem: Problem, scores: Scores
) -> tuple[_Answer | None, dict[str, Any]]:
    estimate, status = attempt(method, day.snapshots, problem, day.view.generators)
    if estimate is None:
        return None, status
    spread, real, judged = uncertainty(estimate), ~problem.is_pseudo, ~day.view.service.is_neutral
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
    network = day.view.network
    nodes = _node_names(pd.DataFrame(node_labels(network)), network.is_balanced)
    nodes = nodes[~day.view.service.is_neutral]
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
