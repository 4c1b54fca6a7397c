"""A plan's check by simulation: a sampled day through OpenDSS, the meters and the estimator."""

import numpy as np

from cosim.arrays import Ints
from cosim.estimation.estimator import Estimator
from cosim.metering.metered_day import DayUnit, MeteredDay
from cosim.placement.accuracy import Accuracy
from cosim.placement.shifts import AngleShifts


def accurate_hours(estimator: Estimator, accuracy: Accuracy, unit: DayUnit) -> tuple[Ints, Ints]:
    """Hours by nodes: 1 where the estimate is accurate enough. For each hour: 1 if it failed."""
    day, metered = MeteredDay(unit), estimator._metered
    judged = np.flatnonzero(~metered.service.is_neutral)
    shifts = AngleShifts(metered.network, judged, estimator._assumptions.unbalance_pct > 0)
    passes, failed = np.zeros((len(day.truth), len(judged)), int), np.ones(len(day.truth), int)
    for hour, answer in estimator._answers(day.snapshots):
        if answer.estimate:
            truth = day.scans[hour].state
            found = answer.estimate.state[: len(truth)]
            limits, error = shifts.limits(accuracy, truth), found - truth
            turn = shifts.of_no_load(len(truth)) @ np.append(error.real, error.imag)
            angles = np.angle(found[judged] * truth[judged].conj()) - turn
            magnitudes = np.abs(found[judged]) - np.abs(truth[judged])
            passes[hour] = (np.abs(magnitudes) <= limits[0]) & (np.abs(angles) <= limits[1])
            failed[hour] = 0
    return passes, failed
