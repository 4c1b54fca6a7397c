"""The work unit of `validate`: one day's readings through each estimator."""

from collections.abc import Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from scipy.special import ndtr

from cosim.arrays import Floats
from cosim.estimation.answer import Answer
from cosim.estimation.estimator import Estimator
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.scores import Errors, Scores
from cosim.metering.metered_day import DEAD_BELOW_PU, DayUnit, Gaps, MeteredDay

_SIZES = ("v_rmse_pu", "v_max_error_pu")


@dataclass(frozen=True, eq=False)
class ScoredDay:
    scores: dict[str, Scores]
    supplied: dict[str, Errors]
    """By hour, over the nodes that have a voltage, and so an angle to judge."""
    statuses: list[dict[str, Any]]
    gaps: Gaps


def score_day(estimators: Mapping[str, Estimator], unit: DayUnit) -> ScoredDay:
    day = MeteredDay(unit)
    readings, judged = day.snapshots.readings, ~unit.meters._metered.service.is_neutral
    builder = next(iter(estimators.values()))._builder(readings.channels)
    forecasts = _forecasts(day, builder) if builder.assumptions.has_forecast else None
    scores = {name: Scores(Errors.none(int(judged.sum()))) for name in estimators}
    supplied, statuses = {name: Errors.none(24) for name in estimators}, {}
    for number, (name, estimator) in enumerate(estimators.items()):
        began = perf_counter()
        for hour, answer in estimator._answers(day.snapshots, forecasts):
            labels = {"method": name, "time": readings.times[hour]}
            statuses[hour, number] = labels | _score(
                day, hour, answer, scores[name], supplied[name]
            )
        scores[name].seconds = perf_counter() - began
    return ScoredDay(scores, supplied, [statuses[key] for key in sorted(statuses)], day.gaps)


def angle_figures(supplied: Errors) -> dict[str, Floats]:
    """They replace those over all nodes, which a section at 0 V would flatter."""
    return {name: value for name, value in supplied.figures().items() if name.startswith("angle")}


def _forecasts(day: MeteredDay, builder: ProblemBuilder) -> Floats:
    """The truth with an error: hours by values and sigmas by pseudo-readings."""
    assumptions, real, found = builder.assumptions, builder.real_count, []
    for scan, key in zip(day.foreseen(), day.keys, strict=True):
        true = builder.model.values(scan.state, scan.row_currents)[real:]
        errors = day.meters._errors(builder.model, key)[real:]
        if assumptions.pseudo_band is None:
            sigmas = builder.pseudo.sigmas(true, assumptions.pseudo_error)
            found.append((true + sigmas * errors, sigmas))
        else:  # the truth lies anywhere in the band around the forecast
            values = true / (1 + min(assumptions.pseudo_band / 100, 0.9) * (2 * ndtr(errors) - 1))
            found.append((values, builder.band_sigmas(values)))
    return np.array(found)


def _score(
    day: MeteredDay, hour: int, answer: Answer, scores: Scores, supplied: Errors
) -> dict[str, Any]:
    estimate, problem, spread = answer.estimate, answer.problem, answer.uncertainty()
    status = answer.status(spread)
    if not (estimate and problem and spread):
        return dict.fromkeys(_SIZES, np.nan) | status
    if answer.stated is None:  # a user's method does not say what it rejects
        real = ~problem.is_pseudo
        off = (problem.values[real] - day.true_values[hour]) / problem.sigmas[real]
        scores.add_rejections(off, day.is_corrupted[hour], estimate.rejected(problem)[real])
    judged = ~day.meters._metered.service.is_neutral
    found, truth = estimate.voltages[judged], day.truth[hour, judged]
    is_dead = np.abs(truth) < DEAD_BELOW_PU
    found, truth = (np.where(is_dead, np.abs(each), each) for each in (found, truth))
    angle_std = np.where(is_dead, 0, spread.angle_std_rad[judged])
    errors = Errors.of(found, truth, spread.v_std_pu[judged], angle_std)
    of_the_day = day.snapshots.readings.times[hour].hour
    scores.add_snapshot(of_the_day, errors)
    supplied.add(Errors(errors.sums * ~is_dead, errors.largest * ~is_dead).pooled(), at=of_the_day)
    if day.frequencies_hz is not None:
        status["frequency_error_hz"] = status["frequency_hz"] - day.frequencies_hz[hour]
    figures = errors.pooled().figures()
    return {size: float(figures[size]) for size in _SIZES} | status
