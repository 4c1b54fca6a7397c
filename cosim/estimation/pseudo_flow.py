"""The meters against what the pseudo-readings alone would have them read."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.estimation.problem import Problem
from cosim.estimation.wls import wls

_PLAUSIBLE = (0.05, 2.0)
_CLEAR_SIGMAS = 10


def at_measured_load_level(problem: Problem) -> Problem:
    """For methods that reject readings, when ratings or averages are taken as independent.

    At night every rating is too high at once. They would outvote the meters.
    """
    model = problem.model
    if problem.is_banded or not problem.is_pseudo.any():
        return problem
    read, expected = problem.values, _pseudo_flow_values(problem)
    is_phasor = model.kinds == "i_re"
    read, expected = (
        np.where(is_phasor, np.hypot(part, part[model.partner]), part) for part in (read, expected)
    )
    is_telling = (np.isin(model.kinds, ("p", "i")) | is_phasor) & ~problem.is_pseudo
    is_telling &= np.abs(expected) > _CLEAR_SIGMAS * problem.sigmas
    ratios = read[is_telling] / expected[is_telling]
    ratios = ratios[ratios > 0]
    level = float(np.median(ratios)) if len(ratios) else 1.0
    if not _PLAUSIBLE[0] < level < _PLAUSIBLE[1]:
        return problem
    is_load = np.array([channel.location.startswith("load.") for channel in model.channels])
    scale = np.where(problem.is_pseudo & is_load, level, 1)
    displaced = None if problem.displaced is None else problem.displaced * scale
    sigmas = problem.sigmas * np.fmax(scale, 1)
    return replace(problem, values=problem.values * scale, sigmas=sigmas, displaced=displaced)


def against_the_flow(problem: Problem) -> Bools:
    """The meters that read power or current against the pseudo-readings, as reversed ones do."""
    kinds, partner = problem.model.kinds, problem.model.partner
    agreement = np.nan_to_num(problem.values * _pseudo_flow_values(problem))
    # Capacitors turn Q round at light load, so a P–Q pair goes by its P.
    of_pair = np.select(
        [kinds == "p", kinds == "q", np.isin(kinds, ("i_re", "i_im"))],
        [agreement, agreement[partner], agreement + agreement[partner]],
    )
    return (of_pair < 0) & ~problem.is_pseudo


def _pseudo_flow_values(problem: Problem) -> Floats:
    alone = problem.with_displaced().without(~problem.is_pseudo)
    return problem.model.values(
        wls(replace(alone, known_source=not alone.model.network.island), limit=2).state
    )
