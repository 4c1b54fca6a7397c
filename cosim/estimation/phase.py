"""PHASE (Zeba and others): PMUs and SCADA check each other.

The PMUs alone predict each SCADA reading in the area that they see. Prediction and reading are
independent, so an error does not smear onto its neighbours, and one pass finds them all.
"""

import numpy as np

from cosim.arrays import Bools
from cosim.errors import require
from cosim.estimation.bad_data import threshold, wls_lnr
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.uncertainty import discrepancies
from cosim.estimation.wls import wls
from cosim.metering.model import MeasurementModel
from cosim.metering.places import ANGLE_KINDS, PHASOR_KINDS, VOLTAGE_KINDS

_PARTIAL_ITERATIONS = 4
_VAGUEST_VOLTAGE_PU = 0.1


def phase(problem: Problem) -> Estimate:
    is_pmu = pmu_channels(problem.model)
    require(bool(is_pmu.any()), "--method=phase needs phasor readings, and there are none.")
    is_scada = ~is_pmu & ~problem.is_pseudo
    rejected = _contradicted(_from_pmus(problem, is_pmu), problem, is_scada)

    by_scada = wls_lnr(problem.without(is_pmu))
    doubted = _contradicted(by_scada, problem, is_pmu) if by_scada.converged else is_pmu & False
    if doubted.any():
        # A bad PMU makes good SCADA look bad, and the reverse. The shorter list is believed.
        others = _contradicted(_from_pmus(problem, is_pmu & ~doubted), problem, is_scada)
        if not rejected.any() or (doubted | others).sum() < rejected.sum():
            rejected = doubted | others
    return wls(problem.without(rejected))


def pmu_channels(model: MeasurementModel) -> Bools:
    """Angles and rectangular parts, and for each angle the magnitude listed nearest to it."""
    is_pmu = np.isin(model.kinds, PHASOR_KINDS)
    copies: dict[object, list[int]] = {}
    for index, channel in enumerate(model.channels):
        copies.setdefault(channel, []).append(index)
    for index in np.flatnonzero(np.isin(model.kinds, ANGLE_KINDS)).tolist():
        angle = model.channels[index]
        if magnitudes := copies.get(angle._replace(kind=angle.kind.removesuffix("_angle"))):
            is_pmu[magnitudes[np.abs(np.array(magnitudes) - index).argmin()]] = True
    return is_pmu


def _from_pmus(problem: Problem, is_pmu: Bools) -> Estimate:
    """Outside the PMUs' area this stays near the start, with a vast variance, and never settles."""
    return wls(problem.without(~is_pmu), limit=_PARTIAL_ITERATIONS)


def _contradicted(estimate: Estimate, problem: Problem, tested: Bools) -> Bools:
    channels = np.flatnonzero(tested & ~np.isnan(problem.values))
    sizes, sigmas = discrepancies(estimate, problem, channels)
    # A prediction as vague as the feeder's whole load says that the reading is outside the area.
    whole_load = (
        np.abs(problem.start[len(estimate.voltages) : problem.model.network.state_size]).sum() / 2
    )
    is_voltage = np.isin(problem.model.kinds[channels], VOLTAGE_KINDS)
    is_seen = sigmas < np.where(is_voltage, _VAGUEST_VOLTAGE_PU, whole_load)
    contradicted = np.zeros(len(tested), dtype=bool)
    contradicted[channels] = is_seen & (np.abs(sizes) > threshold(int(is_seen.sum())))
    return contradicted
