"""The ellipse rule of Raposo (2016): meter wherever the error ellipse is largest."""

from collections.abc import Callable, Sequence

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.placement.points import Evaluation, OperatingPoint
from cosim.placement.search import Candidates, Plan


def ellipse_search(
    points: Sequence[OperatingPoint],
    candidates: Candidates,
    check: Callable[[Plan], tuple[bool, bool]],
) -> Plan:
    """Voltage meters while magnitudes fail, then flow meters.

    `check` says whether a plan's magnitudes pass, and whether it passes altogether.
    """
    plan: Plan = ()
    while True:
        magnitudes_pass, passes = check(plan)
        meters = candidates.open_to(plan)
        wanted = meters[candidates.types[meters] == ("flow" if magnitudes_pass else "voltage")]
        if passes or not len(wanted):
            return plan
        evaluations = [point.estimated_by(candidates.with_installed(plan)) for point in points]
        areas = np.max([_areas(each, wanted, magnitudes_pass) for each in evaluations], axis=0)
        plan = (*plan, int(wanted[np.argmax(areas)]))


def _areas(evaluation: Evaluation, meters: Ints, of_flows: bool) -> Floats:
    """For each meter, the largest ellipse of its phases: of P and Q, or of magnitude and angle."""
    point = evaluation.point
    is_first = point.model.kinds[: len(point.plan.meter)] == ("p" if of_flows else "v")
    channels = np.flatnonzero(is_first & np.isin(point.plan.meter, meters))
    first = point.jacobian[channels]
    if of_flows:
        second = point.jacobian[point.model.partner[channels]]
    else:
        # A quarter turn of a magnitude's gradient is that of its angle.
        size = point.model.state_size
        second = first[:, np.roll(np.arange(2 * size), size)] * np.repeat([-1.0, 1.0], size)
    one, other, shared = evaluation.factorization.pair_covariances(first, second)
    areas = np.zeros(meters.max() + 1)
    np.maximum.at(areas, point.plan.meter[channels], np.sqrt(np.abs(one * other - shared**2)))
    return areas[meters]
