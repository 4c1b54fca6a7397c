"""Snapshot after snapshot: the network that each was taken on, and the problem to solve on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Complexes, Floats
from cosim.estimation.answer import Findings, Setting
from cosim.estimation.beliefs import Belief, Chances, chance_of_staying
from cosim.estimation.fitting import Fitter
from cosim.estimation.posing import Posed, ProblemBuilder
from cosim.estimation.problem import Problem
from cosim.estimation.silence import Silence
from cosim.estimation.source_rows import source_unbalance
from cosim.estimation.switches import Topology, TopologySearch
from cosim.metering.adjustables import Adjustable
from cosim.metering.snapshots import Snapshots
from cosim.network.equipment import Device
from cosim.network.model import Network

_USUAL_SHARE = 2 / 3
"""Of the largest unbalance. A source beyond this is worth a remark."""


@dataclass(frozen=True, eq=False)
class Memory:
    """What one snapshot hands on to the next."""

    time: object = None
    reports: Floats | None = None
    chances: Mapping[Adjustable, Chances] = field(default_factory=dict)
    changed_lines: Mapping[Device, float] = field(default_factory=dict)
    has_news: bool = False
    """Whether any device was in doubt, or was not as reported or written."""


@dataclass(frozen=True, eq=False)
class Inferred:
    topology: Topology
    findings: Findings
    memory: Memory


class PlainStart(NamedTuple):
    plain: Problem
    problem: Problem
    """With its parameters."""
    lines: list[Setting]
    """The switches, as they are found if it fits."""


class Inference:
    def __init__(self, builder: ProblemBuilder, devices: Sequence[Device]) -> None:
        """`devices` are those that the readings may report."""
        self.builder, self.devices, metered = builder, tuple(devices), builder.metered
        self.silence = Silence(builder)
        others = [d for d in devices if d.kind == "tap" and d not in metered.devices]
        self.adjustables = [*metered.adjustables, *map(Adjustable, metered.together(others))]
        self._as_written = [each.among(metered.as_written) for each in self.adjustables]

    def plain_start(self, snapshot: Posed) -> PlainStart | None:
        """Its first problem, if that is the same whatever came before and no setting is unknown."""
        reported, _, fitter, search = self._set_up(snapshot, Memory())
        if fitter.is_open:
            return None
        plain, posed = fitter.first(search.defaults, np.zeros(len(snapshot.problem.values), bool))
        if posed.hypothesis.is_turned or plain.model.network.dead_nodes:
            return None
        lines = _of_lines(search.defaults, search.prior_chances, search.defaults, reported)
        return (
            PlainStart(plain, posed.problem, lines) if self.builder.is_observable(plain) else None
        )

    def as_reported(
        self, snapshots: Snapshots, row: int, lines: list[Setting]
    ) -> tuple[Network, list[Setting]]:
        """What is found in a snapshot that fits its `plain_start`, given the lines of that."""
        reported, built = snapshots.reported(row), {each.device: each.value for each in lines}
        beliefs = self._beliefs(reported, {}, 0.0)
        for each, belief in beliefs.items():
            built |= dict.fromkeys(each.devices, belief.start)
        settings = _of_adjustables(beliefs, {}, built, reported)
        return self.builder.metered.network_with(built), settings + lines

    def _beliefs(
        self, reported: Mapping[Device, float], before: Mapping[Adjustable, Chances], staying: float
    ) -> dict[Adjustable, Belief]:
        return {
            each: Belief.of(each, each.among(reported), written, before.get(each), staying)
            for each, written in zip(self.adjustables, self._as_written, strict=True)
        }

    def __call__(self, snapshot: Posed, before: Memory) -> Inferred:
        """Raises UnobservableError."""
        reported, beliefs, _, search = self._set_up(snapshot, before)
        topology = search.best()
        review, posed, guide = topology.fit.review, topology.fit.posed, topology.fit.guide
        chances = {each: review.chances.get(each, belief.prior) for each, belief in beliefs.items()}
        settings = _of_adjustables(beliefs, chances, posed.hypothesis.settings, reported)
        settings += _of_lines(topology.switches, topology.chances, search.defaults, reported)
        is_off = posed.hypothesis.is_turned or self.is_source_off(
            posed.problem.model.network, guide.state
        )
        findings = Findings(
            settings,
            review.overruled,
            review.price,
            bool(is_off),
            topology.v_variance,
            posed.settings_in(guide.state),
        )
        has_news = bool(topology.changes) or any(
            each.value != each.expected or each.probability < 0.5 for each in settings
        )
        reports = snapshot.snapshots.settings[snapshot.row]
        memory = Memory(snapshot.time, reports, chances, topology.changes, has_news)
        return Inferred(topology, findings, memory)

    def is_source_off(self, network: Network, states: Complexes) -> Bools:
        """For one state or one a row."""
        usual = _USUAL_SHARE * self.builder.assumptions.unbalance_pct / 100
        return source_unbalance(network, states) > (usual or np.inf)

    def _set_up(
        self, snapshot: Posed, before: Memory
    ) -> tuple[dict[Device, float], dict[Adjustable, Belief], Fitter, TopologySearch]:
        snapshots = snapshot.snapshots
        reported = snapshots.reported(snapshot.row)
        staying = chance_of_staying(_hours(snapshot, before))
        if before.reports is not None:  # a new report outweighs what was found before it
            now = snapshots.settings[snapshot.row]
            is_new = (now != before.reports) & ~np.isnan(now)
            new = {device for device, each in zip(snapshots.devices, is_new, strict=True) if each}
            before = replace(
                before,
                chances={k: v for k, v in before.chances.items() if new.isdisjoint(k.devices)},
                changed_lines={k: v for k, v in before.changed_lines.items() if k not in new},
            )
        beliefs = self._beliefs(reported, before.chances, staying)
        fitter = Fitter(self.builder, snapshot, beliefs)
        search = TopologySearch(
            self.builder,
            self.silence,
            fitter,
            snapshot.problem,
            {device: state for device, state in reported.items() if device.kind == "closed"},
            {
                line: chance * staying / (1 - staying)
                for line, chance in before.changed_lines.items()
            },
        )
        return reported, beliefs, fitter, search


def _of_adjustables(
    beliefs: Mapping[Adjustable, Belief],
    chances: Mapping[Adjustable, Chances],
    built: Mapping[Device, float],
    reported: Mapping[Device, float],
) -> list[Setting]:
    settings = []
    for each, belief in beliefs.items():
        value, expected = each.among(built), np.nan if belief.held is None else belief.held
        chance = chances.get(each, belief.prior).of(value)
        settings += [
            Setting(d, value, reported.get(d, np.nan), chance, expected) for d in each.devices
        ]
    return settings


def _of_lines(
    states: Mapping[Device, float],
    chances: Mapping[Device, float],
    defaults: Mapping[Device, float],
    reported: Mapping[Device, float],
) -> list[Setting]:
    return [
        Setting(line, state, reported.get(line, np.nan), chances[line], defaults.get(line, 1.0))
        for line, state in states.items()
    ]


def _hours(snapshot: Posed, before: Memory) -> float:
    """Snapshots that have only labels are taken to be an hour apart."""
    now, then = snapshot.time, before.time
    if isinstance(now, pd.Timestamp) and isinstance(then, pd.Timestamp):
        return float((now - then).total_seconds()) / 3600
    return 1.0
