"""Cases on the batch engine: how they are set up, run and audited by OpenDSS."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosim.arrays import Array
from cosim.network.equipment import FAILURE_CAUSES, NOT_CONVERGED
from cosim.opendss.behaviour import read_behaviour
from cosim.opendss.circuit import Circuit
from cosim.operation.indicators import Indicators
from cosim.operation.ledger import Ledger
from cosim.operation.outcome import Outcome
from cosim.sampling.assignment import Assignment
from cosim.sampling.history import HOURS
from cosim.work.opendss_days import Stretch

if TYPE_CHECKING:
    from cosim.batchflow.stepping import BatchFlow

LANES = 32
"""Samples that are solved abreast. OpenDSS audits one in as many."""
_FIRST_AUDITS = 3
_NODE_DAYS_A_UNIT = 400_000
_NODE_HOURS_AT_ONCE = 4_000_000
_NODE_HOURS_IN_CACHE = 100_000
_SHARE_OF_SPREAD, _SHARE_OF_MEAN = 0.25, 0.002


def batch_flow(circuit: Circuit, assignment: Assignment, series_count: int) -> "BatchFlow":
    """Raises `NotModelledError` for a feeder that only OpenDSS can solve."""
    from cosim.batchflow.plant import Drive  # these load numba
    from cosim.batchflow.stepping import BatchFlow

    behaviour = read_behaviour(circuit, assignment.metered)
    elements = {element.name: element for element in circuit.elements}
    drives = {}
    for name, element in elements.items():
        multiplier = 1.0 if element.is_fixed else element.series_multiplier
        drives[name] = Drive(series_count, multiplier * element.kw, multiplier * element.kvar, 0.0)
    for link, column, is_paired in zip(
        assignment.links, assignment.columns, assignment.is_paired, strict=True
    ):
        multiplier = elements[link.element].series_multiplier
        kw, kvar = multiplier * link.scale, multiplier * link.q_scale
        drives[link.element] = Drive(column, kw, kvar * (not is_paired), kvar * is_paired)
    start = circuit.voltages, circuit.settings
    return BatchFlow(circuit.switched, circuit.devices, behaviour, drives, start)


def block_size(nodes: int, days: int, series: int) -> int:
    """How many samples make a work unit. A sample's series weigh as much as a node each."""
    return LANES * int(np.clip(_NODE_DAYS_A_UNIT // (LANES * days * max(nodes, series)), 1, 5))


def audited_places(seed: int, block: int, size: int) -> list[int]:
    """Which samples of a block OpenDSS solves again. They are the same in every case."""
    count = min(max(round(size / LANES), 1 if block else _FIRST_AUDITS), size)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(6, block)))
    return sorted(rng.choice(size, count, replace=False).tolist())


@dataclass(frozen=True, eq=False)
class BatchUnit:
    flow: "BatchFlow"
    indicators: Indicators
    samples: list[Stretch]
    """All of the same days."""

    def run(self) -> dict[str, Array]:
        groups = (
            self.samples[first : first + LANES] for first in range(0, len(self.samples), LANES)
        )
        outcomes = [reduce(Outcome.then, self._abreast(group)) for group in groups]
        return Outcome.side_by_side(outcomes).to_arrays()

    def _abreast(self, samples: list[Stretch]) -> Iterator[Outcome]:
        flow, count, nodes = self.flow, len(samples), len(self.flow.switched.base.nodes)
        lanes, lead_in = flow.start(count), np.array([each.lead_in for each in samples])
        flow.advance(lanes, lead_in, -lead_in.shape[1])
        weights, weekdays = samples[0].weights, samples[0].days.day_of_week.to_numpy()
        at_once = int(np.clip(_NODE_HOURS_AT_ONCE // (count * HOURS * nodes), 1, 7))
        for first in range(0, len(weights), at_once):
            days, before = slice(first, first + at_once), lanes.settings.copy()
            series = np.array([each.series[days] for each in samples])
            hours = series.shape[1] * HOURS
            operation = flow.advance(lanes, series.reshape(count, hours, -1))
            size = max(_NODE_HOURS_IN_CACHE // (hours * nodes), 7 // at_once)
            yield Outcome.side_by_side(
                [
                    self.indicators.measure(
                        operation.during(hours * lane, hours * (lane + size)),
                        weights[days],
                        weekdays[days],
                        before[lane : lane + size],
                    )
                    for lane in range(0, count, size)
                ]
            )


def disagreement(ledger: Ledger, latest: Outcome, violation_tolerance: float) -> str:
    """Why the batch engine is no help, if it is none."""
    if (latest.hourly["failure"] == FAILURE_CAUSES.index(NOT_CONVERGED)).any():
        return "it does not converge in some hours"
    for name, tolerance in (("loss_mwh", 0.0), ("violation_pu_h", violation_tolerance)):
        tally = ledger.tallies[f"total.{name}"]
        size = float(np.hypot(*np.nan_to_num(tally.correction)))
        allowed = _SHARE_OF_SPREAD * np.nan_to_num(tally.std) + _SHARE_OF_MEAN * abs(tally.mean)
        if not size <= allowed + tolerance:
            return (
                f"its {name} is off by {size:.3g} in the audit, where the mean is {tally.mean:.3g}"
            )
    return ""


def audit_results(ledgers: Mapping[str, Ledger]) -> tuple[dict[str, Any], pd.DataFrame]:
    """The figures for the summary, and every pair of totals."""
    rows = [
        (case, sample, name, ledger.totals[name][sample - 1], value)
        for case, ledger in ledgers.items()
        for sample, totals in ledger.audited.items()
        for name, value in totals.items()
    ]
    figures = {
        "samples": list(next(iter(ledgers.values())).audited),
        "cases": {
            case: {
                name: dict(zip(("correction", "std"), map(float, tally.correction), strict=True))
                for name in ledger.totals
                for tally in [ledger.tallies[f"total.{name}"]]
            }
            for case, ledger in ledgers.items()
        },
    }
    return figures, pd.DataFrame(rows, columns=["case", "sample", "indicator", "batch", "opendss"])
