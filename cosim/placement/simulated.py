"""A plan's check by simulation: a sampled day through OpenDSS, the meters and the estimator."""

import numpy as np

from cosim.arrays import Floats, Ints, Sparse
from cosim.estimation.estimator import Estimator
from cosim.metering.adjustables import Adjustable
from cosim.metering.metered_day import MeteredDay
from cosim.placement.accuracy import Accuracy
from cosim.placement.shifts import AngleShifts


def accurate_hours(estimator: Estimator, accuracy: Accuracy, day: MeteredDay) -> tuple[Ints, Ints]:
    """Hours by nodes: 1 where the estimate is accurate enough. For each hour: 1 if it failed."""
    metered = estimator._metered
    judged = np.flatnonzero(~metered.service.is_neutral)
    is_unbalanced = estimator._assumptions.unbalance_pct > 0
    passes, failed = np.zeros((len(day.truth), len(judged)), int), np.ones(len(day.truth), int)
    automatic = [each for each in metered.adjustables if each.is_automatic]
    # By the true settings, which hold for hours on end. Each costs several factorisations.
    known: dict[tuple[float, ...], tuple[AngleShifts, Sparse, dict[Adjustable, Floats]]] = {}
    for hour, answer in estimator._answers(day.snapshots):
        if answer.estimate:
            truth = day.scan.states[hour]
            true_settings = {device: float(at[hour]) for device, at in day.true_settings.items()}
            if (key := tuple(true_settings.values())) not in known:
                shifts = AngleShifts(metered, true_settings, is_unbalanced)
                slopes = {each: shifts.per_unit_of(each) for each in automatic}
                known[key] = shifts, shifts.of_no_load(len(truth), {}), slopes
            shifts, of_no_load, slopes = known[key]
            found = answer.estimate.state[: len(truth)]
            limits, error = shifts.limits(accuracy, truth), found - truth
            turn = of_no_load @ np.append(error.real, error.imag)
            found_at = {each.device: each.value for each in answer.findings.settings}
            for each, slope in slopes.items():
                setting = (answer.findings.means or {}).get(each, each.among(found_at))
                turn += slope * (setting - each.among(true_settings))
            angles = np.angle(found[judged] * truth[judged].conj()) - turn
            magnitudes = np.abs(found[judged]) - np.abs(truth[judged])
            passes[hour] = (np.abs(magnitudes) <= limits[0]) & (np.abs(angles) <= limits[1])
            failed[hour] = 0
    return passes, failed
