"""Scale the loads' pseudo-readings together, to the level that the meters show."""

from dataclasses import replace

import numpy as np

from cosim.estimation.problem import Problem
from cosim.estimation.wls import wls

_PLAUSIBLE = (0.05, 2.0)
_CLEAR_SIGMAS = 10


def at_measured_load_level(problem: Problem) -> Problem:
    """For methods that reject readings, when pseudo-readings are ratings or averages.

    At night every rating is too high at once. Taken as independent, they would outvote the meters.
    """
    model = problem.model
    if problem.is_load_level_known or not problem.is_pseudo.any():
        return problem
    guessed = wls(replace(problem.without(~problem.is_pseudo), known_source=True), limit=3)
    read, expected = problem.values, model.values(guessed.state)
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
    return replace(
        problem, values=problem.values * scale, sigmas=problem.sigmas * np.fmax(scale, 1)
    )
