"""A plan's check by simulation: a sampled day through OpenDSS, the meters and the estimator."""

import numpy as np

from cosim.arrays import Ints
from cosim.estimation.estimator import Estimator
from cosim.metering.metered_day import MeteredDay
from cosim.placement.accuracy import Accuracy
from cosim.placement.shifts import AngleShifts


def accurate_hours(estimator: Estimator, accuracy: Accuracy, day: MeteredDay) -> tuple[Ints, Ints]:
    """Hours by nodes: 1 where the estimate is accurate enough. For each hour: 1 if it failed."""
    metered = estimator._metered
    judged = np.flatnonzero(~metered.service.is_neutral)
    is_unbalanced = estimator._assumptions.unbalance_pct > 0
    passes, failed = np.zeros((len(day.truth), len(judged)), int), np.ones(len(day.truth), int)
    for hour, answer in estimator._answers(day.snapshots):
        if answer.estimate:
            truth, true_settings = day.scans[hour].state, day.scans[hour].settings
            shifts = AngleShifts(metered, true_settings, is_unbalanced)
            found = answer.estimate.state[: len(truth)]
            limits, error = shifts.limits(accuracy, truth), found - truth
            turn = shifts.of_no_load(len(truth), {}) @ np.append(error.real, error.imag)
            found_at = {each.device: each.value for each in answer.findings.settings}
            for each in (each for each in metered.adjustables if each.is_automatic):
                setting = (answer.findings.means or {}).get(each, each.among(found_at))
                turn += shifts.per_unit_of(each) * (setting - each.among(true_settings))
            angles = np.angle(found[judged] * truth[judged].conj()) - turn
            magnitudes = np.abs(found[judged]) - np.abs(truth[judged])
            passes[hour] = (np.abs(magnitudes) <= limits[0]) & (np.abs(angles) <= limits[1])
            failed[hour] = 0
    return passes, failed
