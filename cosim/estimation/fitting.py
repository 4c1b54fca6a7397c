"""One snapshot on one topology: weighted least squares and reviews of it, by turns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Bools, Complexes
from cosim.estimation.beliefs import Belief
from cosim.estimation.bordered import SingularError
from cosim.estimation.parameters import Hypothesis, Normal, Parametrized
from cosim.estimation.posing import Posed, ProblemBuilder
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.review import Review, is_misfit, review
from cosim.estimation.settings import band_sigma, vague
from cosim.estimation.wls import TOLERANCE_PU, wls
from cosim.metering.adjustables import Adjustable
from cosim.network.equipment import Device

_MOST_REVIEWS = 3
_GUIDE_ITERATIONS = 20
_ROUGHLY_PU = 2e-3
_LINEAR_WITHIN_STEPS = 2.5
_ASTRAY_PU = 0.35
_ANOTHER_REFERENCE_RAD = 0.2


@dataclass(frozen=True, eq=False)
class Fit:
    plain: Problem
    """The snapshot on the network that was found, with no parameters."""
    posed: Parametrized
    review: Review
    guide: Estimate
    """By least squares, without the review's suspects."""


class Fitter:
    def __init__(
        self, builder: ProblemBuilder, snapshot: Posed, beliefs: Mapping[Adjustable, Belief]
    ) -> None:
        self._builder, self._snapshot, self._beliefs = builder, snapshot, beliefs

    def first(
        self, switches: Mapping[Device, float], left_out: Bools
    ) -> tuple[Problem, Parametrized]:
        """With each device where it is believed to be."""
        settings = dict(switches)
        for each, belief in self._beliefs.items():
            settings |= dict.fromkeys(each.devices, belief.start)
        turn = _turn(self._snapshot.problem)
        hypothesis = self._asking(settings, turn != 1, of_all=False)
        return self._posed(hypothesis, None if turn == 1 else turn * self._builder.solved, left_out)

    def fit(
        self, switches: Mapping[Device, float], left_out: Bools, guide: Estimate | None = None
    ) -> Fit:
        """`guide` is the estimate of the first problem, for a caller who has it already."""
        plain, posed = self.first(switches, left_out)
        self._builder.require_observable(plain.without(left_out))
        is_bent = self._builder.parameters.follow_the_flows
        is_open = is_bent or any(belief.is_open for belief in self._beliefs.values())
        tolerance = _ROUGHLY_PU if is_open else TOLERANCE_PU
        guide = guide or wls(posed.problem, limit=_GUIDE_ITERATIONS, tolerance=tolerance)
        cost, nothing = (
            guide.objective if guide.converged else np.inf,
            np.zeros(len(left_out), bool),
        )
        found = Review(posed.hypothesis, nothing, cost, is_source_off=posed.hypothesis.is_turned)
        if not (is_open or is_misfit(cost, posed.problem.redundancy)):
            return Fit(plain, posed, found, guide)

        as_believed = vars(posed.hypothesis)
        for _ in range(_MOST_REVIEWS):
            before, (settings, state) = found, _reached(posed, guide)
            asked = self._asking(settings, posed.hypothesis.is_turned, of_all=True)
            reviewed = self._posed(asked, state, left_out)[1]
            try:
                found = review(reviewed, self._beliefs, np.isnan(plain.values) & plain.is_pseudo)
            except (SingularError, np.linalg.LinAlgError):
                guide = wls(posed.problem.without(found.suspects))
                break
            was_sound = guide.converged and (found.suspects == before.suspects).all()
            if is_open or vars(found.hypothesis) != vars(posed.hypothesis):
                plain, posed = self._posed(found.hypothesis, state, left_out)
            elif was_sound:
                break
            guide = wls(posed.problem.without(found.suspects), limit=_GUIDE_ITERATIONS)
            if was_sound and _is_near(found.hypothesis, asked):
                break
            if guide.converged and not is_open and vars(found.hypothesis) == as_believed:
                break  # bad readings are all that was found, and those are for the method
        return Fit(plain, posed, found, guide)

    def _asking(
        self, settings: Mapping[Device, float], is_turned: bool, of_all: bool
    ) -> Hypothesis:
        """The devices that controls move are unknown. `of_all` adds the held ones, to test."""
        unknowns, relays = {}, {}
        for each, belief in self._beliefs.items():
            if belief.held is None:
                unknowns[each] = vague(each, each.among(settings))
                if each.relay and each.device.kind == "tap":
                    relays[each] = band_sigma(each)
            elif of_all:
                unknowns[each] = Normal(belief.held, 0.0)
        return Hypothesis(settings, unknowns, relays, is_turned=is_turned)

    def _posed(
        self, hypothesis: Hypothesis, near: Complexes | None, left_out: Bools
    ) -> tuple[Problem, Parametrized]:
        builder, snapshot = self._builder, self._snapshot
        network = builder.metered.network_with(hypothesis.settings)
        plain = builder.moved(snapshot.problem, network, near)
        return plain, builder.parameters.added_to(
            plain.without(left_out), snapshot.spread, hypothesis
        )


def _turn(problem: Problem) -> complex:
    """What brings the start to the voltage angles read, if they are on quite another reference."""
    is_angle = (problem.model.kinds == "v_angle") & ~np.isnan(problem.values)
    if not is_angle.any():
        return 1
    offsets = problem.model.residuals(problem.values, problem.start)[
        is_angle & ~problem.model.is_dead
    ]
    mean = np.exp(1j * offsets).sum()
    apart = np.angle(np.exp(1j * offsets) * np.conj(mean))
    angle = np.angle(mean) + np.median(apart) if len(apart) else 0
    return (
        complex(np.exp(1j * angle))
        if abs(np.angle(np.exp(1j * angle))) > _ANOTHER_REFERENCE_RAD
        else 1
    )


def _reached(posed: Parametrized, guide: Estimate) -> tuple[dict[Device, float], Complexes]:
    """The settings and state to linearise at: those of the start, if the guide went astray."""
    problem, settings = posed.problem, dict(posed.hypothesis.settings)
    voltages = guide.voltages
    if not np.abs(voltages - problem.start[: len(voltages)]).max() < _ASTRAY_PU:
        return settings, problem.start
    for each, setting in posed.settings_in(guide.state).items():
        settings |= dict.fromkeys(
            each.devices, float(each.grid[np.abs(each.grid - setting).argmin()])
        )
    return settings, guide.state


def _is_near(found: Hypothesis, asked: Hypothesis) -> bool:
    """Whether the review's linear fit held as far as it went."""
    return found.is_turned == asked.is_turned and all(
        abs(setting - asked.settings[device]) < _LINEAR_WITHIN_STEPS * device.step
        for device, setting in found.settings.items()
        if device.kind == "tap"
    )
