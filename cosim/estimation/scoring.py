"""The work of `validate`: one day's readings through each estimator."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from cosim.arrays import Floats
from cosim.compilation import work_clock
from cosim.estimation.answer import Answer, Setting
from cosim.estimation.estimator import Estimator
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.scores import Errors, Scores
from cosim.metering.metered_day import Gaps, MeteredDay
from cosim.metering.noise import correlated_partners

_SIZES = ("v_rmse_pu", "v_max_error_pu")


@dataclass(frozen=True, eq=False)
class ScoredDay:
    scores: dict[str, Scores]
    statuses: list[dict[str, Any]]
    """Hour by hour, and in each hour method by method."""
    gaps: Gaps


def score_day(estimators: Mapping[str, Estimator], day: MeteredDay) -> ScoredDay:
    readings = day.snapshots.readings
    builder = next(iter(estimators.values()))._builder(readings.channels)
    forecasts = _forecasts(day, builder) if builder.assumptions.has_forecast else None
    scores, statuses, times = {}, [], list(readings.times)
    for name, estimator in estimators.items():
        found, began = _Estimates(day), work_clock.seconds()
        for hour, answer in estimator._answers(day.snapshots, forecasts):
            found.keep(hour, answer)
        seconds = work_clock.seconds() - began
        scores[name], rows = found.scored()
        scores[name].seconds = seconds
        statuses.append(
            [{"method": name, "time": time} | row for time, row in zip(times, rows, strict=True)]
        )
    return ScoredDay(
        scores, [row for hour in zip(*statuses, strict=True) for row in hour], day.gaps
    )


def _forecasts(day: MeteredDay, builder: ProblemBuilder) -> Floats:
    """The truth with an error: hours by values and sigmas by pseudo-readings."""
    assumptions, real, found = builder.assumptions, builder.real_count, []
    drawn = day.meters._errors(correlated_partners(builder.model), day.keys)[:, real:]
    for (state, row_currents), errors in zip(day.foreseen(), drawn, strict=True):
        true = builder.model.values(state, row_currents)[real:]
        if assumptions.pseudo_band is None:
            sigmas = builder.pseudo.sigmas(true, assumptions.pseudo_error)
            found.append((true + sigmas * errors, sigmas))
        else:  # the truth lies anywhere in the band around the forecast
            values = true / (1 + min(assumptions.pseudo_band / 100, 0.9) * (2 * ndtr(errors) - 1))
            found.append((values, builder.band_sigmas(values)))
    return np.array(found)


class _Estimates:
    """One method's answers for a day, gathered into arrays and then scored at once."""

    def __init__(self, day: MeteredDay) -> None:
        self._day, nodes, channels = day, day.truth.shape, day.true_values.shape
        self._statuses: dict[int, dict[str, Any]] = {}
        self._is_estimated = np.zeros(len(day.truth), dtype=bool)
        self._voltages, self._stds = np.empty(nodes, complex), np.empty((2, *nodes))
        self._values, self._sigmas = np.empty(channels), np.empty(channels)
        self._rejected = np.empty(channels, dtype=bool)
        self._settings: dict[int, list[Setting]] = {}
        """For the hours in which the method says what it found beside the voltages."""

    def keep(self, hour: int, answer: Answer) -> None:
        estimate, problem, spread = answer.estimate, answer.problem, answer.uncertainty()
        self._statuses[hour] = answer.status(spread)
        if not (estimate and problem and spread):
            return
        self._is_estimated[hour], self._voltages[hour] = True, estimate.voltages
        self._stds[0, hour], self._stds[1, hour] = spread.v_std_pu, spread.angle_std_rad
        if answer.stated is None:  # a user's method does not say what it rejects
            real = ~problem.is_pseudo
            self._values[hour], self._sigmas[hour] = problem.values[real], problem.sigmas[real]
            self._rejected[hour] = estimate.rejected(problem)[real]
            self._settings[hour] = list(answer.findings.settings)

    def scored(self) -> tuple[Scores, list[dict[str, Any]]]:
        """And each hour's row of snapshots.csv."""
        day, metered = self._day, self._day.meters._metered
        hours, told = np.flatnonzero(self._is_estimated), list(self._settings)
        judged = np.flatnonzero(~metered.service.is_neutral)
        by_node, by_snapshot = Errors.of(
            *(each[hours].take(judged, axis=1) for each in (self._voltages, day.truth, *self._stds))
        )
        scores = Scores(by_node)
        scores.by_hour.add(by_snapshot, at=day.snapshots.readings.times.hour.to_numpy()[hours])
        off = (self._values[told] - day.true_values[told]) / self._sigmas[told]
        scores.add_rejections(off, day.is_corrupted[told], self._rejected[told])
        true = {device: each[told] for device, each in day.true_settings.items()}
        scores.settings.add_snapshots(list(self._settings.values()), metered.as_written, true)

        figures, sizes = by_snapshot.figures(), np.full((len(day.truth), len(_SIZES)), np.nan)
        sizes[hours] = np.transpose([figures[size] for size in _SIZES])
        rows = [
            dict(zip(_SIZES, each, strict=True)) | self._statuses[hour]
            for hour, each in enumerate(sizes.tolist())
        ]
        if day.frequencies_hz is not None:
            for hour in hours:
                error_hz = rows[hour]["frequency_hz"] - day.frequencies_hz[hour]
                rows[hour]["frequency_error_hz"] = error_hz
        return scores, rows
