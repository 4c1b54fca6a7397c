"""Run samples through every case until the means are known well enough, on either engine."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from itertools import islice
from typing import NamedTuple, Protocol

from cosim.network.behaviour import NotModelledError
from cosim.options.simulation import MonteCarloOptions
from cosim.sampling.series import SeriesSampler
from cosim.simulation import audit, batch_units
from cosim.simulation.accumulator import Accumulator
from cosim.simulation.batch_units import BatchUnit
from cosim.simulation.outcome import Outcome
from cosim.simulation.segments import SampledSegments, Segment
from cosim.simulation.target import Target
from cosim.simulation.units import Case, Unit

_NODE_DAYS_A_UNIT = 20_000


class Runner(Protocol):
    """Whoever runs the units, and speaks to the user."""

    def outcomes(
        self, stage: str, units: Iterable[Unit | BatchUnit], count: int, record: bool
    ) -> Generator[Outcome, None, None]: ...

    def progress(self, label: str, total: int) -> AbstractContextManager[Callable[[int], None]]: ...

    def note(self, *notes: str) -> None: ...


class _Block(NamedTuple):
    by_case: list[list[Segment]]
    """Some samples, as each case runs them."""
    audited: list[int]
    """The places of those that OpenDSS solves again, on the batch engine."""


class _NeedsOpenDssError(Exception):
    """Why the batch engine cannot do this run."""


class MonteCarloRun:
    def __init__(self, cases: Sequence[Case], options: MonteCarloOptions, runner: Runner) -> None:
        self._cases, self._options, self._runner = cases, options, runner
        self.engine = options.engine
        """The one in use. It becomes OpenDSS when the batch engine gives way."""

    def draw(
        self, stage: str, sampler: SeriesSampler, cap: int, target: Target, record: bool = False
    ) -> dict[str, Accumulator]:
        """Up to the cap, or until the target is met."""
        if self.engine == "batch":
            try:
                if record:
                    raise _NeedsOpenDssError("--record works only with OpenDSS")
                if self._options.controllers or self._options.indicators:
                    raise _NeedsOpenDssError("controllers and indicators work only with OpenDSS")
                return self._draw(stage, sampler, cap, target, record)
            except _NeedsOpenDssError as reason:
                self._runner.note(f"This run used OpenDSS, not the batch engine: {reason}.")
                self.engine = "opendss"
        return self._draw(stage, sampler, cap, target, record)

    def _draw(
        self, stage: str, sampler: SeriesSampler, cap: int, target: Target, record: bool
    ) -> dict[str, Accumulator]:
        seed, is_batch, size = self._options.seed, self.engine == "batch", self._block_size(sampler)
        sizes = [min(size, cap - first) for first in range(0, cap, size)]
        audited = [
            audit.audited_places(seed, *each) if is_batch else [] for each in enumerate(sizes)
        ]
        blocks = map(_Block, self._segments(sampler, sizes), audited)
        units = self._batch_units(blocks, sampler) if is_batch else self._units(blocks)
        count, schedule = (
            len(sizes) * len(self._cases) * (1 + is_batch),
            sampler.schedule(seed, cap),
        )
        found = {
            case.name: case.accumulator(sampler.replicate_size, schedule) for case in self._cases
        }
        label = f"Sampled {self._options.period}s{'' if stage == 'samples' else ', ' + stage}"
        with (
            self._runner.progress(label, cap) as advance,
            closing(
                self._runner.outcomes(f"{stage}-{self.engine}", units, count, record)
            ) as outcomes,
        ):
            for places in audited:
                for name, accumulator in found.items():
                    accumulator.add(outcome := next(outcomes))
                    if is_batch:
                        accumulator.audit(outcome, places, next(outcomes))
                        if reason := audit.disagreement(
                            accumulator, outcome, target, len(sampler.days)
                        ):
                            raise _NeedsOpenDssError(f"in the case {name}, {reason}")
                advance(len(outcome))
                is_whole = not accumulator.count % sampler.replicate_size
                if (
                    is_whole
                    and accumulator.count >= target.fewest_samples
                    and not target.shortfalls(found)
                ):
                    break
        return found

    def _block_size(self, sampler: SeriesSampler) -> int:
        """It depends on the problem alone, so that any number of workers stops alike."""
        nodes = max(len(case.circuit.network.nodes) for case in self._cases)
        if self.engine == "batch":
            return batch_units.block_size(nodes, len(sampler.days), len(sampler.history.names))
        fitting = (n for n in (10, 5, 2) if n * nodes * len(sampler.days) <= _NODE_DAYS_A_UNIT)
        return next(fitting, 1)

    def _segments(self, sampler: SeriesSampler, sizes: list[int]) -> Iterator[list[list[Segment]]]:
        makers = [SampledSegments(sampler, case.assignment) for case in self._cases]
        draws = enumerate(sampler.draw(self._options.seed), start=1)
        for size in sizes:
            block = list(islice(draws, size))
            yield [[segment(sample, number) for number, sample in block] for segment in makers]

    def _units(self, blocks: Iterator[_Block]) -> Iterator[Unit]:
        for block in blocks:
            for case, samples in zip(self._cases, block.by_case, strict=True):
                yield Unit(case, [[sample] for sample in samples], first_sample=samples[0].number)

    def _batch_units(
        self, blocks: Iterator[_Block], sampler: SeriesSampler
    ) -> Iterator[Unit | BatchUnit]:
        """For each block and case: the batch engine's unit, and then that of its audit."""
        try:
            flows = [
                batch_units.batch_flow(case.circuit, case.assignment, len(sampler.history.names))
                for case in self._cases
            ]
        except NotModelledError as what:
            raise _NeedsOpenDssError(f"that engine does not model {what}") from None
        indicators = [case.indicators(case.circuit) for case in self._cases]

        def units() -> Iterator[Unit | BatchUnit]:
            for block in blocks:
                for case, flow, judged, samples in zip(
                    self._cases, flows, indicators, block.by_case, strict=True
                ):
                    yield BatchUnit(flow, judged, samples)
                    yield Unit(case, [[samples[place]] for place in block.audited])

        return units()
