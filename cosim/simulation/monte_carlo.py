"""Run samples through every case until the means are known well enough, on either engine."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from math import ceil
from typing import TypeAlias

from cosim.network.behaviour import NotModelledError
from cosim.runtime.progress import progress_bar
from cosim.sampling.series import SeriesSampler
from cosim.simulation import audit, batch_units
from cosim.simulation.accumulator import Accumulator
from cosim.simulation.units import Case, SampledSegments, Segment, Unit
from cosim.studies.annual import AnnualStudy

ENGINES = ("opendss", "batch")
_NODE_DAYS_A_UNIT = 20_000
_Block: TypeAlias = list[list[Segment]]
"""Some samples, as each case runs them."""


@dataclass(frozen=True)
class Target:
    """When the means are known well enough."""

    cv: float
    violation_tolerance: float
    fewest_samples: float

    def shortfalls(self, accumulators: Mapping[str, Accumulator]) -> dict[str, list[str]]:
        """By case, the indicators that are not there yet."""
        found: dict[str, list[str]] = {}
        for name, accumulator in accumulators.items():
            for indicator, tolerance in (
                ("loss_mwh", 0),
                ("violation_pu_h", self.violation_tolerance),
            ):
                running = accumulator.statistics[f"total.{indicator}"]
                if not running.standard_error <= max(self.cv * abs(float(running.mean)), tolerance):
                    found.setdefault(name, []).append(indicator)
        return found


class _NoHelpError(Exception):
    """The batch engine gives way to OpenDSS, for this reason."""


class MonteCarloRun:
    def __init__(self, study: AnnualStudy, engine: str) -> None:
        self._study, self._options = study, study.run.options
        self.engine = engine
        """The one in use. It becomes OpenDSS when the batch engine gives way."""

    def draw(
        self, stage: str, sampler: SeriesSampler, cap: int, target: Target, record: bool = False
    ) -> dict[str, Accumulator]:
        """Up to the cap, or until the target is met."""
        self._study.note_time_steps(self._study.cases)
        if self.engine == "batch":
            try:
                if record:
                    raise _NoHelpError("--record keeps OpenDSS's own hours")
                return self._draw(stage, sampler, cap, target, record)
            except _NoHelpError as reason:
                self._study.run.note(f"OpenDSS did the work, not the batch engine: {reason}.")
                self.engine = "opendss"
        return self._draw(stage, sampler, cap, target, record)

    def _draw(
        self, stage: str, sampler: SeriesSampler, cap: int, target: Target, record: bool
    ) -> dict[str, Accumulator]:
        study, seed, is_batch = self._study, self._options["seed"], self.engine == "batch"
        size = self._block_size(sampler)
        units = (self._batch_units if is_batch else self._units)(
            _blocks(sampler, study.cases, seed, cap, size), size
        )
        count = ceil(cap / size) * len(study.cases) * (1 + is_batch)
        accumulators = study.accumulators(sampler.replicate_size, sampler.schedule(seed, cap))
        label = f"Sampled {self._options['period']}s{'' if stage == 'samples' else ', ' + stage}"
        with (
            progress_bar(label, cap, self._options["quiet"]) as advance,
            closing(study.outcomes(f"{stage}-{self.engine}", units, count, record)) as outcomes,
        ):
            for block in range(ceil(cap / size)):
                for name, accumulator in accumulators.items():
                    accumulator.add(outcome := next(outcomes))
                    if is_batch:
                        places = audit.audited_places(seed, block, len(outcome))
                        accumulator.audit(outcome, places, next(outcomes))
                        if reason := audit.disagreement(
                            accumulator, outcome, target.violation_tolerance, len(sampler.days)
                        ):
                            raise _NoHelpError(f"in the case {name}, {reason}")
                advance(len(outcome))
                may_stop = accumulator.count >= target.fewest_samples
                if (
                    may_stop
                    and not accumulator.count % sampler.replicate_size
                    and not target.shortfalls(accumulators)
                ):
                    break
        return accumulators

    def _block_size(self, sampler: SeriesSampler) -> int:
        """It depends on the problem alone, so that any number of workers stops alike."""
        nodes = max(len(circuit.network.nodes) for circuit in self._study.circuits.values())
        if self.engine == "batch":
            return batch_units.block_size(nodes, len(sampler.days), len(sampler.history.names))
        fitting = (n for n in (10, 5, 2) if n * nodes * len(sampler.days) <= _NODE_DAYS_A_UNIT)
        return next(fitting, 1)

    def _units(self, blocks: Iterator[_Block], size: int) -> Iterator[Unit]:
        for number, block in enumerate(blocks):
            for case, samples in zip(self._study.cases, block, strict=True):
                yield Unit(case, [[sample] for sample in samples], first_sample=number * size + 1)

    def _batch_units(
        self, blocks: Iterator[_Block], size: int
    ) -> Iterator[Unit | batch_units.BatchUnit]:
        """For each block and case: the batch engine's unit, and then that of its audit."""
        study = self._study
        try:
            flows = [
                batch_units.batch_flow(
                    study.circuits[case.name], case.assignment, len(study.history.names)
                )
                for case in study.cases
            ]
        except NotModelledError as what:
            raise _NoHelpError(f"it does not model {what}") from None

        def units() -> Iterator[Unit | batch_units.BatchUnit]:
            for number, block in enumerate(blocks):
                places = audit.audited_places(self._options["seed"], number, len(block[0]))
                for case, flow, samples in zip(study.cases, flows, block, strict=True):
                    yield batch_units.BatchUnit(flow, study.indicators[case.name], samples)
                    yield Unit(case, [[samples[place]] for place in places])

        return units()


def _blocks(
    sampler: SeriesSampler, cases: list[Case], seed: int, cap: int, size: int
) -> Iterator[_Block]:
    makers = [SampledSegments(sampler, case.assignment) for case in cases]
    draws = islice(sampler.draw(seed), cap)
    while block := list(islice(draws, size)):
        yield [[segment(sample) for sample in block] for segment in makers]
