"""Cases on the batch engine: how they are set up, run and audited by OpenDSS."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from cosim.arrays import Array
from cosim.engines.opendss.behaviour import read_behaviour
from cosim.engines.opendss.circuit import Circuit
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import HOURS
from cosim.simulation.indicators import Indicators
from cosim.simulation.outcome import Outcome
from cosim.simulation.segments import Segment

if TYPE_CHECKING:
    from cosim.engines.batch.stepping import BatchFlow

BATCH_SIZE = 32
"""Samples that are solved at once. OpenDSS audits one in as many."""
_NODE_DAYS_A_UNIT = 400_000
_NODE_HOURS_AT_ONCE = 4_000_000
_NODE_HOURS_MEASURED = 400_000


def batch_flow(circuit: Circuit, assignment: Assignment, series_count: int) -> "BatchFlow":
    """Raises `NotModelledError` for a feeder that only OpenDSS can solve."""
    from cosim.engines.batch.compiled_network import Drive  # these load numba
    from cosim.engines.batch.stepping import BatchFlow

    behaviour = read_behaviour(circuit, assignment.feeds)
    elements = {element.name: element for element in circuit.elements}
    drives = {}
    for name, element in elements.items():
        multiplier = element.series_multiplier
        drives[name] = Drive(series_count, multiplier * element.kw, multiplier * element.kvar, 0.0)
    for link, column, is_paired in zip(
        assignment.links, assignment.columns, assignment.is_paired, strict=True
    ):
        multiplier = link.multiplier(elements[link.element])
        kw, kvar = multiplier * link.scale, multiplier * link.q_scale
        drives[link.element] = Drive(column, kw, kvar * (not is_paired), kvar * is_paired)
    start = circuit.voltages, circuit.settings
    return BatchFlow(circuit.switched, circuit.devices, behaviour, drives, start)


def block_size(nodes: int, days: int, series: int) -> int:
    """How many samples make a work unit. A sample's series weigh as much as a node each."""
    return BATCH_SIZE * int(
        np.clip(_NODE_DAYS_A_UNIT // (BATCH_SIZE * days * max(nodes, series)), 1, 5)
    )


@dataclass(frozen=True, eq=False)
class BatchUnit:
    flow: "BatchFlow"
    indicators: Indicators
    samples: list[Segment]
    """All of the same days."""

    def run(self) -> dict[str, Array]:
        groups = (
            self.samples[first : first + BATCH_SIZE]
            for first in range(0, len(self.samples), BATCH_SIZE)
        )
        outcomes = [reduce(Outcome.then, self._batched(group)) for group in groups]
        return Outcome.side_by_side(outcomes).to_arrays()

    def _batched(self, samples: list[Segment]) -> Iterator[Outcome]:
        flow, count, nodes = self.flow, len(samples), len(self.flow.switched.base.nodes)
        batch, lead_in = flow.start(count), np.array([each.lead_in for each in samples])
        flow.advance(batch, lead_in, -lead_in.shape[1])
        weights, weekdays = samples[0].weights, samples[0].days.day_of_week.to_numpy()
        at_once = int(np.clip(_NODE_HOURS_AT_ONCE // (count * HOURS * nodes), 1, 7))
        for first in range(0, len(weights), at_once):
            days, before = slice(first, first + at_once), batch.settings.copy()
            series = np.array([each.series[days] for each in samples])
            hours = series.shape[1] * HOURS
            operation = flow.advance(batch, series.reshape(count, hours, -1))
            size = max(_NODE_HOURS_MEASURED // (hours * nodes), 7 // at_once)
            yield Outcome.side_by_side(
                [
                    self.indicators.measure(
                        operation.during(hours * scenario, hours * (scenario + size)),
                        weights[days],
                        weekdays[days],
                        before[scenario : scenario + size],
                    )
                    for scenario in range(0, count, size)
                ]
            )
