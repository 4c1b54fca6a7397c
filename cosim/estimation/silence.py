"""Meters that read nothing where they should read something, and the lines that could cause it."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from itertools import takewhile

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats, Ints
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.problem import Problem
from cosim.metering.places import CURRENT_KINDS, POWER_KINDS
from cosim.network.equipment import Device
from cosim.network.linear_flow import state_with_currents
from cosim.network.topology import SupplyTree, with_open_lines

SILENT_PU = 0.2
_SILENT_SIGMAS, _AUDIBLE_SIGMAS = 4.5, 15.0


class Silence:
    """Its arrays have an entry for each real channel."""

    def __init__(self, builder: ProblemBuilder) -> None:
        self._builder, self._channels = builder, builder.model.channels[: builder.real_count]
        kinds = builder.model.kinds[: builder.real_count]
        self.is_voltage, self._is_flow = kinds == "v", np.isin(kinds, POWER_KINDS + CURRENT_KINDS)
        self._is_angle = builder.model.is_angle[: builder.real_count]
        self.meter = _numbered([(c.location, c.terminal, c.kind[0] == "v") for c in self._channels])
        self._phasor = _numbered([(c.kind[0], *c[1:]) for c in self._channels])
        self._order = np.argsort(self.meter, kind="stable")
        self._firsts = np.unique(self.meter[self._order], return_index=True)[1]
        self._has_flows = self.of_meters(self._is_flow)
        self._tree = lru_cache(maxsize=4)(self._supply_tree)

    def __call__(self, values: Floats, sigmas: Floats) -> Bools:
        """For one snapshot or one a row. A flow is silent only with all the others of its meter."""
        sizes, sigmas = np.abs(values[..., : len(self.meter)]), sigmas[..., : len(self.meter)]
        of_voltage, of_load = self._expected
        found: Bools = (sizes < SILENT_PU) & (self.is_voltage & (of_voltage > 2 * SILENT_PU))
        is_loud = self.of_meters(self._loud(sizes, sigmas))
        if not is_loud[..., self._has_flows].all():
            is_due = self._is_flow & ~self._is_angle & (of_load > _AUDIBLE_SIGMAS * sigmas)
            found |= is_due & ~np.isnan(sizes) & ~is_loud.take(self.meter, axis=-1)
        return found

    def of_meters(self, channels: Bools) -> Bools:
        """For each meter: whether it has any of these."""
        found: Bools = np.logical_or.reduceat(channels.take(self._order, -1), self._firsts, -1)
        return found

    def with_the_rest(self, silent: Bools) -> Bools:
        """What fails with these channels: a voltage's angle, and all of a flow meter."""
        of_voltages = np.isin(self._phasor, self._phasor[silent & self.is_voltage])
        found: Bools = of_voltages | np.isin(self.meter, self.meter[silent & self._is_flow])
        return found

    def heard(self, problem: Problem) -> Bools:
        """The channels that clearly read a voltage or a flow."""
        sizes = self._sizes(problem)
        found: Bools = self.is_voltage & (sizes > 2 * SILENT_PU)
        return found | self._loud(sizes, problem.sigmas[: len(self.meter)])

    def lines_above(
        self, problem: Problem, channels: Bools, switches: Mapping[Device, float], phase: str = ""
    ) -> dict[int, list[str]]:
        """For each channel, from it upwards: the lines that feed no voltage that is read.

        Given a phase, they feed no voltage and no flow on that phase.
        """
        tree = self._tree(frozenset(switches.items()))
        counts = [c.phase == phase for c in self._channels] if phase else self.is_voltage
        is_heard = self.heard(problem) & counts
        fed = {
            line for each in np.flatnonzero(is_heard).tolist() for line in self._above(each, tree)
        }
        return {
            each: list(takewhile(lambda name: name not in fed, self._above(each, tree)))
            for each in np.flatnonzero(channels).tolist()
        }

    def behind_an_open_phase(
        self, problem: Problem, failed: Bools, switches: Mapping[Device, float]
    ) -> Bools:
        """The nodes that may be dead, if a meter reads nothing on one phase because a fuse blew."""
        network = self._builder.metered.network_with(switches)
        found, is_heard = np.zeros(len(network.nodes), bool), self._sizes(problem) > 2 * SILENT_PU
        is_partial = (
            failed & self.is_voltage & np.isin(self.meter, self.meter[is_heard & self.is_voltage])
        )
        for phase in {self._channels[each].phase for each in np.flatnonzero(is_partial)}:
            own = is_partial & [each.phase == phase for each in self._channels]
            for lines in filter(None, self.lines_above(problem, own, switches, phase).values()):
                dead = with_open_lines(network, lines[-1:]).is_dead[: len(found)]
                found |= dead & np.isin(network.nodes.phase.astype(str), list(phase))
        return found

    def _sizes(self, problem: Problem) -> Floats:
        return np.abs(problem.values[: len(self.meter)])

    def _loud(self, sizes: Floats, sigmas: Floats) -> Bools:
        found: Bools = (sizes > _SILENT_SIGMAS * sigmas) & (self._is_flow & ~self._is_angle)
        return found

    def _above(self, channel: int, tree: SupplyTree) -> list[str]:
        places, (_, location, terminal, phase) = self._builder.places, self._channels[channel]
        nodes = places.network.nodes.at[places.bus_of(location, terminal)]
        node = nodes.get(int(phase[0])) if phase[:1].isdigit() else None
        above = tree.branches_above(min(nodes.values()) if node is None else node)
        return [name for name in dict.fromkeys([location, *above]) if name.startswith("line.")]

    def _supply_tree(self, switches: frozenset[tuple[Device, float]]) -> SupplyTree:
        return SupplyTree(self._builder.metered.network_with(dict(switches)))

    @cached_property
    def _expected(self) -> tuple[Floats, Floats]:
        """What each channel reads at the rated load, and what the loads alone add to that."""
        model, solved, count = self._builder.model, self._builder.solved, len(self.meter)
        network = model.network
        currents = solved[len(network.nodes) :] * network.wiring.is_load
        loaded, idle = (model.values(state_with_currents(network, k * currents)) for k in (1, 0))
        return model.values(solved)[:count], np.abs(loaded - idle)[:count]


def _numbered(keys: list[tuple[object, ...]]) -> Ints:
    codes: Ints = pd.factorize(pd.Series(keys, dtype=object))[0]
    return codes
