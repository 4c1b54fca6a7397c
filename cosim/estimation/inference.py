"""Snapshot after snapshot: the network that each was taken on, and the problem to solve on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.estimation.answer import Findings, Setting
from cosim.estimation.beliefs import Belief, Chances, chance_of_staying
from cosim.estimation.fitting import Fitter
from cosim.estimation.posing import Posed, ProblemBuilder
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.silence import Silence
from cosim.estimation.source_rows import source_unbalance
from cosim.estimation.switches import Topology, TopologySearch
from cosim.metering.adjustables import Adjustable
from cosim.network.equipment import Device

_USUAL_SHARE = 2 / 3
"""Of the largest unbalance. A source beyond this is worth a remark."""


@dataclass(frozen=True, eq=False)
class Memory:
    """What one snapshot hands on to the next."""

    time: object = None
    reports: Floats | None = None
    chances: Mapping[Adjustable, Chances] = field(default_factory=dict)
    changed_lines: Mapping[Device, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Inferred:
    topology: Topology
    findings: Findings
    memory: Memory


class Inference:
    def __init__(self, builder: ProblemBuilder, devices: Sequence[Device]) -> None:
        """`devices` are those that the readings may report."""
        self._builder, self._silence, metered = builder, Silence(builder), builder.metered
        others = [d for d in devices if d.kind == "tap" and d not in metered.devices]
        self._adjustables = [*metered.adjustables, *map(Adjustable, metered.together(others))]

    def plain_start(self, snapshot: Posed) -> Problem | None:
        """Its first problem, if that is the same whatever came before and no setting is unknown."""
        *_, fitter, search = self._set_up(snapshot, Memory())
        if fitter.is_open or not search.is_plain:
            return None
        plain, posed = fitter.first(search.defaults, np.zeros(len(snapshot.problem.values), bool))
        is_plain = not (posed.hypothesis.is_turned or plain.model.network.dead_nodes)
        return posed.problem if is_plain and self._builder.is_observable(plain) else None

    def __call__(self, snapshot: Posed, before: Memory, guide: Estimate | None = None) -> Inferred:
        """`guide` is the estimate of `plain_start`. Raises UnobservableError."""
        reported, beliefs, _, search = self._set_up(snapshot, before)
        topology = search.best(guide)
        review, built = topology.fit.review, topology.fit.posed.hypothesis.settings
        chances = {each: review.chances.get(each, belief.prior) for each, belief in beliefs.items()}
        settings = []
        for each, found in chances.items():
            value, held = each.among(built), beliefs[each].held
            expected = np.nan if held is None else held
            settings += [
                Setting(device, value, reported.get(device, np.nan), found.of(value), expected)
                for device in each.devices
            ]
        for line, state in topology.switches.items():
            chance, expected = topology.chances[line], search.defaults.get(line, 1.0)
            settings.append(Setting(line, state, reported.get(line, np.nan), chance, expected))
        guide, usual = (
            topology.fit.guide,
            _USUAL_SHARE * self._builder.assumptions.unbalance_pct / 100,
        )
        is_off = topology.fit.posed.hypothesis.is_turned
        is_off |= 0 < usual < source_unbalance(guide.problem.model.network, guide.state)
        findings = Findings(
            settings,
            review.overruled,
            review.price,
            is_off,
            topology.v_variance,
            topology.fit.posed.settings_in(guide.state),
        )
        memory = Memory(
            snapshot.time, snapshot.snapshots.settings[snapshot.row], chances, topology.changes
        )
        return Inferred(topology, findings, memory)

    def _set_up(
        self, snapshot: Posed, before: Memory
    ) -> tuple[dict[Device, float], dict[Adjustable, Belief], Fitter, TopologySearch]:
        snapshots, metered = snapshot.snapshots, self._builder.metered
        reported, staying = (
            snapshots.reported(snapshot.row),
            chance_of_staying(_hours(snapshot, before)),
        )
        if before.reports is not None:  # a new report outweighs what was found before it
            now = snapshots.settings[snapshot.row]
            is_new = (now != before.reports) & ~np.isnan(now)
            new = {device for device, each in zip(snapshots.devices, is_new, strict=True) if each}
            before = replace(
                before,
                chances={k: v for k, v in before.chances.items() if new.isdisjoint(k.devices)},
                changed_lines={k: v for k, v in before.changed_lines.items() if k not in new},
            )
        beliefs = {
            each: Belief.of(
                each,
                each.among(reported),
                each.among(metered.as_written),
                before.chances.get(each),
                staying,
            )
            for each in self._adjustables
        }
        fitter = Fitter(self._builder, snapshot, beliefs)
        search = TopologySearch(
            self._builder,
            self._silence,
            fitter,
            snapshot.problem,
            {device: state for device, state in reported.items() if device.kind == "closed"},
            {
                line: chance * staying / (1 - staying)
                for line, chance in before.changed_lines.items()
            },
        )
        return reported, beliefs, fitter, search


def _hours(snapshot: Posed, before: Memory) -> float:
    """Snapshots that have only labels are taken to be an hour apart."""
    now, then = snapshot.time, before.time
    if isinstance(now, pd.Timestamp) and isinstance(then, pd.Timestamp):
        return float((now - then) / pd.Timedelta(hours=1))
    return 1.0
