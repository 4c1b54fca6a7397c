"""The work of `validate`: one day's readings through each estimator."""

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
from cosim.metering.metered_day import Gaps, MeteredDay

_SIZES = ("v_rmse_pu", "v_max_error_pu")


@dataclass(frozen=True, eq=False)
class ScoredDay:
    scores: dict[str, Scores]
    statuses: list[dict[str, Any]]
    gaps: Gaps


def score_day(estimators: Mapping[str, Estimator], day: MeteredDay) -> ScoredDay:
    readings, judged = day.snapshots.readings, ~day.meters._metered.service.is_neutral
    builder = next(iter(estimators.values()))._builder(readings.channels)
    forecasts = _forecasts(day, builder) if builder.assumptions.has_forecast else None
    scores = {name: Scores(Errors.none(int(judged.sum()))) for name in estimators}
    statuses = {}
    for number, (name, estimator) in enumerate(estimators.items()):
        began = perf_counter()
        for hour, answer in estimator._answers(day.snapshots, forecasts):
            labels = {"method": name, "time": readings.times[hour]}
            statuses[hour, number] = labels | _score(day, hour, answer, scores[name])
        scores[name].seconds = perf_counter() - began
    return ScoredDay(scores, [statuses[key] for key in sorted(statuses)], day.gaps)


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


def _score(day: MeteredDay, hour: int, answer: Answer, scores: Scores) -> dict[str, Any]:
    estimate, problem, spread = answer.estimate, answer.problem, answer.uncertainty()
    status = answer.status(spread)
    if not (estimate and problem and spread):
        return dict.fromkeys(_SIZES, np.nan) | status
    if answer.stated is None:  # a user's method does not say what it rejects
        real = ~problem.is_pseudo
        off = (problem.values[real] - day.true_values[hour]) / problem.sigmas[real]
        scores.add_rejections(off, day.is_corrupted[hour], estimate.rejected(problem)[real])
        true = {device: float(each[hour]) for device, each in day.true_settings.items()}
        scores.settings.add_snapshot(answer.findings.settings, day.meters._metered.as_written, true)
    judged = ~day.meters._metered.service.is_neutral
    stds = spread.v_std_pu[judged], spread.angle_std_rad[judged]
    errors = Errors.of(estimate.voltages[judged], day.truth[hour, judged], *stds)
    scores.add_snapshot(day.snapshots.readings.times[hour].hour, errors)
    if day.frequencies_hz is not None:
        status["frequency_error_hz"] = status["frequency_hz"] - day.frequencies_hz[hour]
    figures = errors.pooled().figures()
    return {size: float(figures[size]) for size in _SIZES} | status
