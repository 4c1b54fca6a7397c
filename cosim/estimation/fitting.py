"""One snapshot on one topology: weighted least squares and reviews of it, by turns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.estimation.beliefs import Belief
from cosim.estimation.correntropy import mcc
from cosim.estimation.linear import SingularError
from cosim.estimation.parameters import Hypothesis, Normal, Parametrized
from cosim.estimation.posing import Posed, ProblemBuilder
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.review import Review, is_misfit, is_strained, review
from cosim.estimation.settings import band_sigma, vague
from cosim.estimation.wls import TOLERANCE_PU, wls
from cosim.metering.adjustables import Adjustable
from cosim.network.equipment import Device

_MOST_REVIEWS = 3
_GUIDE_ITERATIONS = 20
_FEWEST_THAT_HIDE, _CLOSE_CALL = 3, 20.0
_SCATTERS, _SCATTER_TAIL = (2.0, 4.0, 8.0), 2.0
_ROUGHLY_PU = 2e-3
_LINEAR_WITHIN_STEPS = 2.5
_ASTRAY_PU = 0.35
ANOTHER_REFERENCE_RAD = 0.2


@dataclass(frozen=True, eq=False)
class Fit:
    plain: Problem
    """The snapshot on the network that was found, with no parameters."""
    posed: Parametrized
    review: Review
    guide: Estimate
    """By least squares, without the review's suspects."""
    is_contested: bool = False
    """Whether there are so many suspects that they may hide each other, and mcc has not checked."""


class _Reviewed(NamedTuple):
    review: Review
    state: Complexes
    """At which it was linearised."""
    holds: bool
    """Whether that state was free of the suspects, and near what the review found."""
    base: float
    """The log-determinant with the loads' scatter as expected."""


class Fitter:
    def __init__(
        self, builder: ProblemBuilder, snapshot: Posed, beliefs: Mapping[Adjustable, Belief]
    ) -> None:
        self._builder, self._snapshot, self._beliefs = builder, snapshot, beliefs
        self.is_open = builder.parameters.follow_the_flows or any(
            belief.is_open for belief in beliefs.values()
        )
        """Whether it needs a review however well the first problem fits."""

    def first(
        self, switches: Mapping[Device, float], left_out: Bools
    ) -> tuple[Problem, Parametrized]:
        """With each device where it is believed to be."""
        settings = dict(switches)
        for each, belief in self._beliefs.items():
            settings |= dict.fromkeys(each.devices, belief.start)
        turn, problem = 1 + 0j, self._snapshot.problem
        if problem.has_phasors:
            network = self._builder.metered.network_with(settings)
            moved = self._builder.moved(problem, network).without(left_out)
            if abs(angle := turn_of(moved, moved.values)) > ANOTHER_REFERENCE_RAD:
                turn = complex(np.exp(1j * angle))
        hypothesis = self._asking(settings, turn != 1, of_all=False)
        return self._posed(hypothesis, None if turn == 1 else turn * self._builder.solved, left_out)

    def fit(self, switches: Mapping[Device, float], left_out: Bools) -> Fit:
        plain, posed = self.first(switches, left_out)
        self._builder.require_observable(plain.without(left_out))
        tolerance = _ROUGHLY_PU if self.is_open else TOLERANCE_PU
        guide = wls(
            posed.problem,
            self._builder.at_expected_load(posed.problem),
            _GUIDE_ITERATIONS,
            tolerance,
        )
        cost = guide.objective if guide.converged else np.inf
        first = Fit(plain, posed, Review(posed.hypothesis, np.zeros_like(left_out), cost), guide)
        priors = posed.problem.priors
        is_odd = is_misfit(cost, posed.problem.redundancy)
        if not (self.is_open or is_odd or is_strained(priors, priors.spans(guide.state))):
            return first
        try:
            return self._improved(first, left_out)
        except (SingularError, np.linalg.LinAlgError):
            return replace(first, guide=wls(posed.problem))

    def _improved(self, first: Fit, left_out: Bools) -> Fit:
        reviewed = self._reviewed(first.posed, first.guide, left_out)
        if first.posed.problem.model.loadings is not None:
            reviewed = self._with_scatter(first, reviewed, left_out)
        is_crowded = reviewed.review.suspects.sum() >= _FEWEST_THAT_HIDE
        if is_crowded and self._changes(first, reviewed.review):
            # Bad readings that agree can pass for a wrong model. Correntropy is less easily misled.
            robust = mcc(replace(first.posed.problem, is_banded=False))
            rival = self._reviewed(first.posed, robust, left_out) if robust.converged else reviewed
            reviewed = rival if rival.review.cost < reviewed.review.cost + _CLOSE_CALL else reviewed
            reviewed, is_crowded = self._or_as_reported(first, reviewed, left_out), False
        for turns_left in reversed(range(_MOST_REVIEWS)):
            found, (plain, posed), guide = reviewed.review, (first.plain, first.posed), first.guide
            if is_changed := self._changes(first, found):
                plain, posed = self._posed(found.hypothesis, reviewed.state, left_out)
            if is_changed or found.suspects.any() or not guide.converged:
                guide = wls(posed.problem.without(found.suspects), None, _GUIDE_ITERATIONS)
            if not turns_left or (guide.converged and (reviewed.holds or not is_changed)):
                break
            scatter = found.hypothesis.scatter
            reviewed = self._reviewed(posed, guide, left_out, scatter, reviewed.base)
        return Fit(plain, posed, found, guide, bool(is_crowded))

    def _or_as_reported(self, first: Fit, reviewed: _Reviewed, left_out: Bools) -> _Reviewed:
        """Where many readings are bad, one more is likelier, and may do in place of a setting."""
        found, believed = reviewed.review, first.posed.hypothesis.settings
        held = (each.device for each, belief in self._beliefs.items() if belief.held is not None)
        if all(found.hypothesis.settings[device] == believed[device] for device in held):
            return reviewed
        guide = wls(first.posed.problem.without(found.suspects), None, _GUIDE_ITERATIONS)
        scatter, count = found.hypothesis.scatter, max(int(found.suspects.sum()), 1)
        other = self._reviewed(first.posed, guide, left_out, scatter, reviewed.base, False)
        allowance = 2 * np.log(count) * (other.review.suspects.sum() - count)
        return (
            other._replace(holds=True) if other.review.cost - allowance < found.cost else reviewed
        )

    def _with_scatter(self, first: Fit, best: _Reviewed, left_out: Bools) -> _Reviewed:
        """Where many things seem wrong, it may be that all loads stray more than was expected."""
        for scatter in _SCATTERS:
            if best.review.explanations < _FEWEST_THAT_HIDE:
                break
            wider = self._reviewed(first.posed, first.guide, left_out, scatter, best.base)
            if wider.review.cost > best.review.cost:
                break
            best = wider
        return best

    def _changes(self, first: Fit, found: Review) -> bool:
        return self.is_open or vars(found.hypothesis) != vars(first.posed.hypothesis)

    def _reviewed(
        self,
        posed: Parametrized,
        guide: Estimate,
        left_out: Bools,
        scatter: float = 1.0,
        base: float = 0.0,
        may_overrule: bool = True,
    ) -> _Reviewed:
        (settings, state), doubted = _reached(posed, guide), guide.rejected(posed.problem)
        asked = self._asking(settings, posed.hypothesis.is_turned, of_all=True)
        asked = replace(asked, scatter=scatter)
        plain, linearised = self._posed(asked, state, left_out)
        is_metered = np.isnan(plain.values) & plain.is_pseudo
        found = review(linearised, self._beliefs, is_metered, doubted, may_overrule)
        is_sound = guide.converged and bool((found.suspects == doubted).all())
        if scatter == 1:
            base = found.log_determinant
        else:
            price = _SCATTER_TAIL * np.log(scatter**2) + max(found.log_determinant - base, 0)
            found = replace(found, cost=found.cost + price, price=found.price + price)
        return _Reviewed(found, state, is_sound and _is_near(found.hypothesis, asked), base)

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


def turn_of(problem: Problem, values: Floats) -> Floats:
    """How far the voltage angles read are from the start's, for one snapshot or for one a row.

    `values` are those of the first channels, with the same gaps as the problem's.
    """
    model = problem.model
    angles = np.flatnonzero((model.kinds == "v_angle") & problem.is_used)
    if not len(angles := angles[~model.is_dead[angles]] if len(angles) else angles):
        return np.zeros(values.shape[:-1])
    offsets = np.exp(1j * (values[..., angles] - model.values(problem.start)[angles]))
    mean = offsets.sum(axis=-1, keepdims=True)
    apart = np.median(np.angle(offsets * mean.conj()), axis=-1)
    turn: Floats = np.angle(mean[..., 0] * np.exp(1j * apart))
    return turn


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
