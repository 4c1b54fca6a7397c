"""Which lines are open: the topologies that a snapshot's readings point to, each fitted and priced.

A cost is twice the negative log of a chance. Meters that read nothing point to the lines above
them, and a misfit that nothing else explains points to the switches of loops.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from cosim.arrays import Bools, Floats
from cosim.errors import UnobservableError
from cosim.estimation.beliefs import UNREPORTED_CHANGE
from cosim.estimation.fitting import Fit, Fitter
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.problem import Problem
from cosim.estimation.review import is_misfit
from cosim.estimation.silence import Silence
from cosim.estimation.uncertainty import normalized_residuals
from cosim.network.equipment import Device

_WRONG_STATUS = 1e-4
_BROKEN_LINE = 1.5e-3
"""The chance that a line which is no switch is open, as when a fuse blows."""
_DEAD_METER_PRICE, _DEAD_FLOW_METER_PRICE, _IDLE_LOAD_PRICE = 14.0, 18.0, 6.0
_OPEN_PHASE = 0.5
"""The chance that a voltage of zero on one phase is true."""
UNEXPLAINED_BELOW = 1e-3
_MOST_CHANGES, _MOST_TRIED = 6, 8
_NEGLIGIBLE = 0.02


@dataclass(frozen=True, eq=False)
class Topology:
    fit: Fit
    switches: Mapping[Device, float]
    chances: Mapping[Device, float]
    """The probability that each switch is in the state that was found."""
    changes: Mapping[Device, float]
    """The chance of each line that may be otherwise than reported or written."""
    v_variance: Floats | float = 0.0
    """The variance that other possible topologies add to each magnitude."""


@dataclass(frozen=True, eq=False)
class _Tried:
    switches: dict[Device, float]
    fit: Fit
    cost: float


def may_be_dead(silence: Silence, flows: Bools, normalized: Floats) -> Bools:
    """Whether silent flows fit so badly that their meters may have died. A row is a snapshot."""
    beyond_chance = np.nansum(np.where(flows, normalized**2 - 1, 0), axis=-1)
    meters = silence.of_meters(flows).sum(axis=-1)
    found: Bools = beyond_chance > (_DEAD_FLOW_METER_PRICE - _IDLE_LOAD_PRICE) * meters
    return found


class TopologySearch:
    def __init__(
        self,
        builder: ProblemBuilder,
        silence: Silence,
        fitter: Fitter,
        problem: Problem,
        reported: Mapping[Device, float],
        changed_before: Mapping[Device, float],
    ) -> None:
        """`changed_before` has what the last snapshot adds to the odds of each line's change."""
        self._builder, self._silence, self._fitter = builder, silence, fitter
        self._problem, self._reported, self._before = problem, reported, changed_before
        written = {each: builder.metered.as_written[each] for each in builder.metered.switches}
        self.defaults = written | dict(reported)
        self._silent = silence(problem.values, problem.sigmas)

    @property
    def is_plain(self) -> bool:
        return not self._silent.any()

    @property
    def prior_chances(self) -> dict[Device, float]:
        """That each switch is as reported or written, where nothing else has been tried."""
        return {line: 1 / (1 + self._odds_of_a_change(line)) for line in self.defaults}

    def best(self) -> Topology:
        tried, failure = [], None
        try:
            tried.append(self._try(self.defaults))
            if not self.is_plain and self._doubts_flows(tried[0].fit):
                tried.append(self._try(self.defaults, trusts_flows=False))
        except UnobservableError as error:
            failure = error
        current = self.defaults
        for _ in range(_MOST_CHANGES):
            best = min(tried, key=lambda each: each.cost, default=None)
            for line in islice(self._candidates(current, best), _MOST_TRIED):
                other = current | {line: 1.0 - current.get(line, 1.0)}
                if all(self._changes(other) != self._changes(each.switches) for each in tried):
                    with suppress(UnobservableError):
                        tried.append(self._try(other))
            if not tried:
                raise failure or AssertionError
            if (found := min(tried, key=lambda each: each.cost)) is best:
                break
            current = found.switches
        return self._weighed(found, tried)

    def _doubts_flows(self, trusting: Fit) -> bool:
        flows = self._unexplained(self.defaults) & ~self._silence.is_voltage
        if not flows.any() or trusting.review.explanations or not trusting.guide.converged:
            return bool(flows.any())
        normalized = normalized_residuals(trusting.guide)[0][: len(flows)]
        return bool(may_be_dead(self._silence, flows, normalized))

    def _try(
        self,
        switches: dict[Device, float],
        trusts_flows: bool = True,
    ) -> _Tried:
        """A silent flow on a live line is of idle loads if trusted, and else of a dead meter."""
        silence, left_out = self._silence, np.zeros(len(self._problem.values), dtype=bool)
        cost = sum(-2 * np.log(self._odds_of_a_change(line)) for line in self._changes(switches))
        if self._silent.any():
            unexplained = self._unexplained(switches)
            voltages, flows = unexplained & silence.is_voltage, unexplained & ~silence.is_voltage
            # No fit can bring a live node to nothing, so such a meter is left out by every method.
            left_out[: len(flows)] = silence.with_the_rest(
                voltages if trusts_flows else unexplained
            )
            of_a_flow = _IDLE_LOAD_PRICE if trusts_flows else _DEAD_FLOW_METER_PRICE
            cost += _DEAD_METER_PRICE * len(np.unique(silence.meter[voltages]))
            cost += of_a_flow * len(np.unique(silence.meter[flows]))
        fit = self._fitter.fit(switches, left_out)
        return _Tried(switches, fit, cost + (fit.review.cost if fit.guide.converged else 1e9))

    def _unexplained(self, switches: Mapping[Device, float]) -> Bools:
        return self._silent & ~self._dead_channels(switches)

    def _dead_channels(self, switches: Mapping[Device, float]) -> Bools:
        model = self._builder.model.on(self._builder.metered.network_with(switches))
        return model.is_dead[: len(self._silent)]

    def _changes(self, switches: Mapping[Device, float]) -> set[Device]:
        return {line for line, state in switches.items() if state != self.defaults.get(line, 1.0)}

    def _odds_of_a_change(self, line: Device) -> float:
        odds = UNREPORTED_CHANGE if line in self.defaults else _BROKEN_LINE
        return (_WRONG_STATUS if line in self._reported else odds) + self._before.get(line, 0.0)

    def _candidates(self, switches: dict[Device, float], best: _Tried | None) -> Iterator[Device]:
        metered, silence = self._builder.metered, self._silence
        if (self._silent & (silence.is_voltage | bool(self.defaults))).any():
            lines: dict[Device, float] = {}
            suspected = silence.lines_above(self._problem, self._unexplained(switches), switches)
            for channel, above in suspected.items():
                found = [metered.device(name, 0) for name in above]
                # Loads can all be idle, so a flow alone shows only a switch to be open.
                ends = (found[:1] + found[-1:]) * bool(silence.is_voltage[channel])
                for line in {*ends, *(each for each in found if each in self.defaults)}:
                    lines[line] = lines.get(line, 0) + 1 + 0.5 * (line in self.defaults)
            yield from sorted(lines, key=lambda line: (-lines[line], line.branch))
        if best and (not self._changes(switches) or self.is_plain):
            yield from (line for line in self._before if line not in self._changes(switches))
        if best and not is_misfit(
            best.fit.review.cost, best.fit.posed.problem.redundancy, UNEXPLAINED_BELOW
        ):
            return
        opened = (
            line for line, state in switches.items() if state == 0 and metered.can_close(line)
        )
        if best:
            yield from opened
            yield from metered.switches_in_loops(frozenset(switches.items()))
            return
        # No topology is observable so far. Any that is would win, so a meter must point to it.
        is_heard = silence.heard(self._problem)
        live = {self._builder.real[each].location for each in np.flatnonzero(is_heard)}
        has_supply = (is_heard & self._dead_channels(switches)).any()
        yield from (line for line in opened if has_supply or line.branch in live)

    def _weighed(self, best: _Tried, tried: list[_Tried]) -> Topology:
        if len(tried) == 1 and self.is_plain and best.switches is self.defaults:
            return Topology(best.fit, best.switches, self.prior_chances, {})
        weights = np.exp(np.array([best.cost - each.cost for each in tried]) / 2)
        weights /= weights.sum()
        chances, changed = {}, self._changes(best.switches)
        for line, state in best.switches.items():
            agrees = np.array([each.switches.get(line, 1.0) == state for each in tried])
            untried = (agrees.all() and line not in changed) * self._odds_of_a_change(line)
            chances[line] = float(weights @ agrees / (1 + untried))
        magnitudes = np.abs(best.fit.guide.voltages)
        variance = sum(
            weight * (np.abs(each.fit.guide.voltages) - magnitudes) ** 2
            for weight, each in zip(weights, tried, strict=True)
            if weight > _NEGLIGIBLE and each is not best and each.fit.guide.converged
        )
        if not self.is_plain:
            failed = self._unexplained(best.switches)
            in_doubt = self._silence.behind_an_open_phase(self._problem, failed, best.switches)
            variance = variance + _OPEN_PHASE * in_doubt * magnitudes**2
        changes: dict[Device, float] = {}
        for weight, each in zip(weights.tolist(), tried, strict=True):
            for line in (
                sorted(self._changes(each.switches), key=str) if weight > _NEGLIGIBLE else ()
            ):
                changes[line] = changes.get(line, 0.0) + weight
        return Topology(best.fit, best.switches, chances, changes, variance)
