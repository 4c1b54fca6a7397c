"""The work of `validate`: some days' readings through each estimator."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any

import numpy as np
from scipy.special import ndtr

from cosim.arrays import Floats, Ints
from cosim.compilation import work_clock
from cosim.estimation.estimates import Estimates
from cosim.estimation.estimator import Estimator
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.scores import Errors, Scores
from cosim.metering.metered_day import Gaps, MeteredDay
from cosim.metering.noise import correlated_partners
from cosim.metering.snapshots import Snapshots

_SIZES = ("v_rmse_pu", "v_max_error_pu")


@dataclass(frozen=True, eq=False)
class ScoredDay:
    scores: dict[str, Scores]
    statuses: list[dict[str, Any]]
    """Snapshot by snapshot, and in each method by method."""
    gaps: Gaps


def score_days(
    estimators: Mapping[str, Estimator], days: Iterable[MeteredDay]
) -> Iterator[ScoredDay]:
    for run in _runs(days):
        snapshots = Snapshots.joined([day.snapshots for day in run])
        builder = next(iter(estimators.values()))._builder(snapshots.readings.channels)
        forecasts = None
        if builder.assumptions.has_forecast:
            forecasts = np.concatenate([_forecasts(day, builder) for day in run])
        ends, scored = np.cumsum([len(day.truth) for day in run]), {}
        for name, estimator in estimators.items():
            began = work_clock.seconds()
            found = estimator._estimates(snapshots, True, forecasts=forecasts)
            seconds = (work_clock.seconds() - began) / len(run)
            is_own = callable(estimator._asked[0])
            scored[name] = [
                _scored(day, found, np.arange(end - len(day.truth), end), seconds, is_own)
                for day, end in zip(run, ends, strict=True)
            ]
        for day, *by_method in zip(run, *scored.values(), strict=True):
            scores, rows = zip(*by_method, strict=True)
            statuses = [
                {"method": name, "time": time} | row
                for time, *of_hour in zip(day.snapshots.readings.times, *rows, strict=True)
                for name, row in zip(scored, of_hour, strict=True)
            ]
            yield ScoredDay(dict(zip(scored, scores, strict=True)), statuses, day.gaps)


def _runs(days: Iterable[MeteredDay]) -> Iterator[list[MeteredDay]]:
    """Hourly days that report the same devices are estimated together, which fills the batches."""
    for (is_hourly, _), group in groupby(days, lambda day: (day.is_hourly, day.snapshots.devices)):
        runs = ([day] for day in group)
        yield from [list(chain(*runs))] if is_hourly else runs


def _forecasts(day: MeteredDay, builder: ProblemBuilder) -> Floats:
    """The truth with an error: hours by values and sigmas by pseudo-readings."""
    assumptions, real, foreseen = builder.assumptions, builder.real_count, day.foreseen()
    if not foreseen:
        return np.empty((0, 2, len(builder.pseudo.channels)))
    errors = day.meters._errors(correlated_partners(builder.model), day.keys)[:, real:]
    true = builder.model.values(*map(np.array, zip(*foreseen, strict=True)))[:, real:]
    if assumptions.pseudo_band is None:
        sigmas = builder.pseudo.sigmas(true, assumptions.pseudo_error)
        return np.stack([true + sigmas * errors, sigmas], axis=1)
    # The truth lies anywhere in the band around the forecast.
    values = true / (1 + min(assumptions.pseudo_band / 100, 0.9) * (2 * ndtr(errors) - 1))
    return np.stack([values, builder.band_sigmas(values)], axis=1)


def _scored(
    day: MeteredDay, found: Estimates, rows: Ints, seconds: float, is_own: bool
) -> tuple[Scores, list[dict[str, Any]]]:
    """For the day in these rows. And each hour's row of snapshots.csv."""
    assert found.stds is not None
    metered, readings = day.meters._metered, day.snapshots.readings
    statuses = {name: cells[rows] for name, cells in found.statuses.items()}
    hours = np.flatnonzero(statuses["converged"])
    judged = np.flatnonzero(~metered.service.is_neutral)
    rows = rows[hours]
    arrays = found.voltages[rows], day.truth[hours], *found.stds[:, rows]
    by_node, by_snapshot = Errors.of(*(each.take(judged, axis=1) for each in arrays))
    scores = Scores(by_node, seconds=seconds)
    scores.by_hour.add(by_snapshot, at=readings.times.hour.to_numpy()[hours])
    if not is_own:  # a user's method does not say what it rejects
        real, true = len(readings.channels), day.true_values[hours] * day.meters._model.units
        off = (readings.values[hours] - true) / readings.sigmas[hours]
        scores.add_rejections(off, day.is_corrupted[hours], found.is_rejected[rows, :real])
        settings = {device: each[hours] for device, each in day.true_settings.items()}
        scores.settings.add_snapshots(
            [found.settings[n] for n in rows], metered.as_written, settings
        )

    figures = by_snapshot.figures()
    columns = {size: np.full(len(day.truth), np.nan) for size in _SIZES}
    for size in _SIZES:
        columns[size][hours] = figures[size]
    columns |= statuses
    if day.frequencies_hz is not None and "frequency_hz" in columns:
        columns["frequency_error_hz"] = columns["frequency_hz"] - day.frequencies_hz
    cells = zip(*(each.tolist() for each in columns.values()), strict=True)
    return scores, [dict(zip(columns, row, strict=True)) for row in cells]
