"""Which lines are open: the topologies that a snapshot's readings point to, each fitted and priced.

A cost is twice the negative log of a chance. Meters that read nothing point to the lines above
them, and a misfit that nothing else explains points to the switches of loops.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice, takewhile

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats
from cosim.errors import UnobservableError
from cosim.estimation.beliefs import UNREPORTED_CHANGE
from cosim.estimation.fitting import Fit, Fitter
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.review import is_misfit
from cosim.metering.model import MeasurementModel
from cosim.network.equipment import Device
from cosim.network.linear_flow import state_with_currents
from cosim.network.topology import SupplyTree

_WRONG_STATUS = 1e-4
_BROKEN_LINE = 1.5e-3
"""The chance that a line which is no switch is open, as when a fuse blows."""
_DEAD_METER_PRICE = 14.0
_IDLE_LOAD_PRICE = 6.0
_SILENT_PU, _SILENT_SIGMAS, _AUDIBLE_SIGMAS = 0.2, 4.5, 15.0
_UNEXPLAINED_BELOW = 1e-3
_MOST_CHANGES, _MOST_TRIED = 6, 8
_NEGLIGIBLE = 0.02


@dataclass(frozen=True, eq=False)
class Topology:
    fit: Fit
    switches: Mapping[Device, float]
    chances: Mapping[Device, float]
    """That each is as found."""
    v_variance: Floats | float = 0.0
    """What the other topologies that may be true add to each magnitude's."""


class Silence:
    """The meters of some channels that read nothing, where they should read something."""

    def __init__(self, builder: ProblemBuilder) -> None:
        self._builder, model, count = builder, builder.model, builder.real_count
        places = [(c.location, c.terminal, c.kind == "v") for c in model.channels[:count]]
        self.place = pd.factorize(pd.Series(places, dtype=object))[0]
        self.is_voltage = model.kinds[:count] == "v"
        self._is_flow = np.isin(model.kinds[:count], ("p", "q", "i", "i_re", "i_im"))
        self.tree = lru_cache(maxsize=4)(self._tree)

    def __call__(self, problem: Problem) -> Bools:
        """For each real channel. A flow is silent only with all the others of its meter."""
        count = len(self.place)
        values, sigmas = np.abs(problem.values[:count]), problem.sigmas[:count]
        of_voltage, of_load = self._expected
        silent = self.is_voltage & (values < _SILENT_PU) & (of_voltage > 2 * _SILENT_PU)
        is_loud = np.bincount(self.place, self._is_flow & (values > _SILENT_SIGMAS * sigmas)) > 0
        is_due = self._is_flow & (of_load > _AUDIBLE_SIGMAS * sigmas) & ~np.isnan(values)
        found: Bools = silent | (is_due & ~is_loud[self.place])
        return found

    @cached_property
    def is_load(self) -> Bools:
        network = self._builder.model.network
        return np.array([each.kind == "load" for each in network.injectors])[network.port_injector]

    def lines_above(self, channel: int, switches: frozenset[tuple[Device, float]]) -> list[str]:
        places, (_, location, terminal, phase) = (
            self._builder.places,
            self._builder.model.channels[channel],
        )
        nodes = places.network.nodes.at[places.bus_of(location, terminal)]
        node = nodes.get(int(phase[0])) if phase[:1].isdigit() else None
        above = self.tree(switches).branches_above(min(nodes.values()) if node is None else node)
        return [name for name in dict.fromkeys([location, *above]) if name.startswith("line.")]

    def _tree(self, switches: frozenset[tuple[Device, float]]) -> SupplyTree:
        return SupplyTree(self._builder.metered.network_with(dict(switches)))

    @cached_property
    def _expected(self) -> tuple[Floats, Floats]:
        """What each channel reads at the rated load, and what the loads alone add to that."""
        model, solved = self._builder.model, self._builder.solved
        currents = solved[len(model.network.nodes) :]
        loaded, idle = (
            model.values(state_with_currents(model.network, currents * self.is_load * share))
            for share in (1, 0)
        )
        count = len(self.place)
        return model.values(solved)[:count], np.abs(loaded - idle)[:count]


@dataclass(frozen=True, eq=False)
class _Tried:
    switches: dict[Device, float]
    fit: Fit
    cost: float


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
        """`changed_before` has the chance of each line that was last found against its default."""
        self._builder, self._silence, self._fitter, self._problem = (
            builder,
            silence,
            fitter,
            problem,
        )
        self._reported, self._before, metered = reported, changed_before, builder.metered
        self.defaults = {each: metered.as_written[each] for each in metered.switches} | dict(
            reported
        )
        self._silent = silence(problem)

    @property
    def is_plain(self) -> bool:
        return not self._silent.any()

    def best(self, guide: Estimate | None = None) -> Topology:
        tried, failure = [], None
        try:
            tried.append(self._try(self.defaults, guide))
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

    def _model(self, switches: Mapping[Device, float]) -> MeasurementModel:
        return self._builder.model.on(self._builder.metered.network_with(switches))

    def _try(self, switches: dict[Device, float], guide: Estimate | None = None) -> _Tried:
        silence, left_out = self._silence, np.zeros(len(self._problem.values), dtype=bool)
        cost = sum(-2 * np.log(self._odds_of_a_change(line)) for line in self._changes(switches))
        if self._silent.any():
            model = self._model(switches)
            is_dead = model.is_dead[: len(self._silent)]
            # No fit can bring a live node to nothing, so such a meter is left out by every method.
            failed = self._silent & silence.is_voltage & ~is_dead
            left_out[: len(failed)] = failed
            cost += _DEAD_METER_PRICE * len(np.unique(silence.place[failed]))
            explained = np.unique(silence.place[self._silent & ~silence.is_voltage & is_dead])
            ports = model.network.is_dead[len(model.network.nodes) :] & silence.is_load
            loads = len(np.unique(model.network.port_injector[ports])) or np.inf
            cost -= min(_DEAD_METER_PRICE * len(explained), _IDLE_LOAD_PRICE * loads)
        fit = self._fitter.fit(switches, left_out, guide)
        return _Tried(switches, fit, cost + (fit.review.cost if fit.guide.converged else 1e9))

    def _changes(self, switches: Mapping[Device, float]) -> set[Device]:
        return {line for line, state in switches.items() if state != self.defaults.get(line, 1.0)}

    def _odds_of_a_change(self, line: Device) -> float:
        odds = UNREPORTED_CHANGE if line in self.defaults else _BROKEN_LINE
        chance = self._before.get(line, 0.0)
        return (_WRONG_STATUS if line in self._reported else odds) + chance / (1 - chance)

    def _candidates(self, switches: dict[Device, float], best: _Tried | None) -> Iterator[Device]:
        metered, silence, key = self._builder.metered, self._silence, frozenset(switches.items())
        if self._silent.any():
            is_live = ~self._model(switches).is_dead[: len(self._silent)]
            values = self._problem.values[: len(is_live)]
            heard = np.flatnonzero(silence.is_voltage & (values > 2 * _SILENT_PU) & is_live)
            fed = {line for each in heard.tolist() for line in silence.lines_above(each, key)}
            lines: dict[Device, float] = {}
            for channel in np.flatnonzero(self._silent & is_live).tolist():
                above = takewhile(lambda name: name not in fed, silence.lines_above(channel, key))
                found = [metered.device(name, 0) for name in above]
                # Loads can all be idle, so a flow alone shows only a switch to be open.
                ends = (found[:1] + found[-1:]) * bool(silence.is_voltage[channel])
                for line in {*ends, *(each for each in found if each in self.defaults)}:
                    lines[line] = lines.get(line, 0) + 1 + 0.5 * (line in self.defaults)
            yield from sorted(lines, key=lambda line: (-lines[line], line.branch))
        yield from (line for line in self._before if line not in self._changes(switches))
        if best and not is_misfit(
            best.fit.review.cost, best.fit.posed.problem.redundancy, _UNEXPLAINED_BELOW
        ):
            return
        yield from (
            line for line, state in switches.items() if state == 0 and metered.can_close(line)
        )
        yield from metered.switches_in_loops(key)

    def _weighed(self, best: _Tried, tried: list[_Tried]) -> Topology:
        weights = np.exp(np.array([best.cost - each.cost for each in tried]) / 2)
        weights /= weights.sum()
        chances = {}
        for line, state in best.switches.items():
            agrees = np.array([each.switches.get(line, 1.0) == state for each in tried])
            untried = agrees.all() * self._odds_of_a_change(line)
            chances[line] = float(weights @ agrees / (1 + untried))
        magnitudes = np.abs(best.fit.guide.voltages)
        variance = sum(
            weight * (np.abs(each.fit.guide.voltages) - magnitudes) ** 2
            for weight, each in zip(weights, tried, strict=True)
            if weight > _NEGLIGIBLE and each is not best and each.fit.guide.converged
        )
        return Topology(best.fit, best.switches, chances, variance)
