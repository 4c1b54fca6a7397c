"""What the studies of a year share: the cases, their saved work, and their tables."""

import shutil
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from functools import reduce
from itertools import islice, starmap
from operator import methodcaller
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.engines.opendss.circuit import ASSESSMENT_TOLERANCE
from cosim.engines.opendss.ratings import rating_notes
from cosim.errors import ConvergenceError, counted, require, writing
from cosim.feeder.cases import open_cases
from cosim.network.equipment import remedy
from cosim.network.layout import lay_out
from cosim.options.simulation import AnnualOptions
from cosim.options.timing import Stepped
from cosim.report.words import INDICATORS
from cosim.results.result import REPORT, Result, load
from cosim.runtime.checkpoints import Checkpoints, require_unchanged
from cosim.runtime.markers import relaying_progress
from cosim.runtime.progress import progress_bar
from cosim.sampling.departures import note_time_steps, steps_solved
from cosim.sampling.history import History, days_into_year, describe_days
from cosim.sampling.sampler import Sampler
from cosim.sampling.typical import typical_days
from cosim.simulation.accumulator import Accumulator
from cosim.simulation.batch_units import BatchUnit
from cosim.simulation.functions import UserFunctions
from cosim.simulation.outcome import Outcome
from cosim.simulation.recording import join_parts, unpack_parts
from cosim.simulation.segments import Segment
from cosim.simulation.simulation import Simulation
from cosim.simulation.splitting import split
from cosim.simulation.units import Case, Unit
from cosim.studies.run import Run, identity_of, stack

# Keys of the summary, and columns of the samples.
_TAKEN_NAMES = (*INDICATORS, "against", "case", "sample", "season")


class AnnualStudy:
    def __init__(self, run: Run, options: AnnualOptions, also_used: Collection[str] = ()) -> None:
        self.run, self._options = run, options
        functions = UserFunctions.of(options.controllers, options.indicators, _TAKEN_NAMES)
        run.checksums |= functions.checksums()
        feeders = open_cases(
            run, options.feeder, options.case, ASSESSMENT_TOLERANCE, else_every_bundled=True
        )
        self._asked = asked = Stepped.of(options).steps_an_hour
        feeders = {name: feeder._for_steps(asked) for name, feeder in feeders.items()}
        self.sampler = Sampler._of_cases(run, feeders, options, asked, also_used)
        self.assigned = self.sampler._assigned
        self.history = self.assigned.history
        self.cases = [
            Case(
                name,
                Simulation(feeder)._with(functions),
                self.assigned.assignments[name],
                _limits((options.vmin, options.vmax), feeder._circuit.limits_pu),
                steps_solved(feeder._circuit, self.assigned.assignments[name], asked),
            )
            for name, feeder in feeders.items()
        ]
        self._recorded: list[Path] = []
        self._has_begun = False

    def note(self, *notes: str) -> None:
        self.run.note(*notes)

    def progress(self, label: str, total: int) -> AbstractContextManager[Callable[[int], None]]:
        return progress_bar(label, total, self._options.quiet)

    def finished_already(self) -> Result | None:
        """The result in the folder, when `--resume` finds nothing left to do."""
        folder = self.run.folder
        if not (folder and self._options.resume) or (summary := folder.summary()) is None:
            return None
        if folder.work.exists():
            return None
        require_unchanged(folder, identity_of(summary), self.run.identity)
        result = load(folder.path)
        if self._options.report and REPORT not in summary["files"]:
            result.save(folder.path)
        return result

    def note_batteries(self) -> None:
        if any(case.circuit.element_counts["storage"] for case in self.cases):
            self.run.note(
                "Each sampled week or typical day starts with the batteries' initial charge, "
                "although a real year has that charge only once. --period year and a full "
                "replay carry it over."
            )

    def note_time_steps(self, cases: Iterable[Case]) -> None:
        for case in cases:
            note_time_steps(self.run, case.circuit, case.assignment, self._asked)

    def checkpoints(self, stage: str) -> Checkpoints | None:
        """Where work is saved as it is done, if the run has a folder."""
        if not (run := self.run).folder:
            return None
        if not self._has_begun:
            run.folder.begin(run.command, keep_work=self._options.resume)
        self._has_begun = True
        return Checkpoints(run.folder, run.identity, stage)

    def outcomes(
        self, stage: str, units: Iterable[Unit | BatchUnit], count: int, record: bool = False
    ) -> Generator[Outcome, None, None]:
        """Run about `count` units, saving work as it is done."""
        run, store = self.run, self.checkpoints(stage)

        def prefix(index: int) -> Path:
            assert store is not None
            return store.path.resolve() / str(index)

        def recorded(index: int, unit: Unit | BatchUnit) -> Unit | BatchUnit:
            if not (record and isinstance(unit, Unit)):
                return unit
            if run.workers.scheduler:
                return replace(unit, sends_record=True)
            return replace(unit, record_to=prefix(index))

        tasks = starmap(recorded, enumerate(units))
        with closing(run.workers.map(methodcaller("run"), tasks, count, store)) as results:
            for index, arrays in enumerate(results):
                if record:
                    self._recorded.append(prefix(index))
                    with writing(prefix(index).parent):
                        unpack_parts(arrays, prefix(index))
                yield Outcome.from_arrays(arrays)

    def each_case(
        self, stage: str, segments: Mapping[str, list[Segment]] | None
    ) -> Iterator[tuple[str, Outcome]]:
        """One sample through every case. None is the history itself, on the engine's own clock."""
        units = [Unit(case, [each]) for case, each in self._runs(segments)]
        outcomes = self.outcomes(stage, units, len(units))
        return zip((case.name for case in self.cases), outcomes, strict=True)

    def replay(self, segments: Mapping[str, list[Segment]] | None) -> Iterator[tuple[str, Outcome]]:
        """As `each_case`, but a long run is spread over the workers, and its hours are shown."""
        by_case, hours = {}, 0
        for case, whole in self._runs(segments):
            pieces, note = split(case, whole)
            self.run.note(*filter(None, [note]))
            by_case[case.name] = [Unit(case, [each], is_replay=True) for each in pieces]
            hours += sum(len(each.counted_hours) for each in whole)
        with (
            self.progress("Replayed hours", hours) as advance,
            relaying_progress(advance, hours) as on_hours,
        ):
            # A cluster's workers cannot reach our disk, so their hours count once they are done.
            is_remote = bool(self.run.workers.scheduler)

            def shown(outcome: Outcome) -> Outcome:
                on_hours(outcome.hourly["failure"].size * is_remote)
                return outcome

            tell = None if is_remote else on_hours
            units = [replace(unit, on_hours=tell) for each in by_case.values() for unit in each]
            outcomes = self.outcomes("replay", units, len(units), self._options.record)
            with closing(outcomes):
                for name, own in by_case.items():
                    yield name, reduce(Outcome.then, map(shown, islice(outcomes, len(own))))

    def _runs(
        self, segments: Mapping[str, list[Segment]] | None
    ) -> list[tuple[Case, list[Segment]]]:
        cases = self.cases
        if segments is None:
            cases = list(map(_on_the_clock, cases))
            segments = self.in_every_case([Segment.of_history(self.history)])
        self.note_time_steps(cases)
        return [(case, segments[case.name]) for case in cases]

    def in_every_case(self, segments: list[Segment]) -> dict[str, list[Segment]]:
        return {case.name: segments for case in self.cases}

    def typical_days(self, count: int) -> dict[str, list[Segment]]:
        """Each stands for its cluster, and bears the date of the cluster's first day."""
        history, segments = self.history, []
        if self._options.controllers or self._options.indicators:
            self.note(
                "A typical day represents many dates, but your functions see only the first of "
                "them. Any logic that depends on the month or the weekday is therefore wrong."
            )
        means, labels = typical_days(history, count, self._options.seed, self.assigned.importance())
        for label, mean in enumerate(means):
            first, weight = history.days[labels == label][:1], (labels == label).sum(keepdims=True)
            day = Segment(first, mean[None], weight, mean[-1:], days_into_year(first), label + 1)
            segments.append(replace(day, detail=history.lend_detail(first, mean[None])))
        return self.in_every_case(segments)

    def tables(self, accumulators: Mapping[str, Accumulator], with_margins: bool) -> dict[str, Any]:
        by_case = {
            name: accumulator.tables(with_margins) for name, accumulator in accumulators.items()
        }
        for case in self.cases:
            name, circuit = case.name, case.circuit
            overloaded = by_case[name]["branches"].query("overload_hours > 0")["element"]
            self.run.note(*rating_notes(circuit.script, circuit.network, overloaded))
            by_case[name]["layout"] = lay_out(circuit.network, circuit.coordinates)
        tables: dict[str, Any] = {
            table: stack("case", {name: found[table] for name, found in by_case.items()})
            for table in next(iter(by_case.values()))
        }
        self._report_failures(accumulators, tables["failures"])
        self._question(accumulators)
        if self._recorded:
            with writing(self._recorded[0].parent):
                tables |= join_parts(self._recorded, self._recorded[0].parent)
        return tables | {"assignment": self.assigned.table}

    def figures(self) -> dict[str, Any]:
        return {
            "limits_pu": {case.name: case.limits_pu for case in self.cases},
            "history": describe_history(self.history),
        }

    def _question(self, accumulators: Mapping[str, Accumulator]) -> None:
        first_name, first = next(iter(accumulators.items()))
        for name, accumulator in accumulators.items():
            low, high = (
                float(accumulator.extremes[f"total.v_{side}_pu"]) for side in ("min", "max")
            )
            if low < 0.7 or high > 1.3:
                self.run.note(
                    f"In the case {name}, voltages run from {low:.2f} to {high:.2f} pu. Look for a "
                    f"wrong kV rating, voltage base or unit, or for an open switch."
                )
            if accumulator is not first and accumulator.totals == first.totals:
                self.run.note(
                    f"The case {name} gives exactly the same results as {first_name}. Check the "
                    f"names in its file, because OpenDSS ignores an edit of a misspelt element."
                )

    def _report_failures(
        self, accumulators: Mapping[str, Accumulator], failures: pd.DataFrame
    ) -> None:
        for name, accumulator in accumulators.items():
            causes = failures.loc[failures["case"] == name, "cause"]
            if not accumulator.statistics["hour.solved_hours"].mean.any():
                if self.run.folder:
                    shutil.rmtree(self.run.folder.work)  # resuming could not help
                cause = causes.iloc[0]
                raise ConvergenceError(
                    f"In the case {name}, no hour could be solved: {cause}. {remedy(cause)}"
                )
            if len(causes):
                hours = "Steps in " * (self._asked > 1) + counted(len(causes), "hour")
                self.run.note(
                    f"{hours} of the case {name} failed even on further attempts "
                    f"({'; '.join(causes.unique())}). They are listed in failures.csv. A step "
                    f"that failed adds nothing to any total, so losses and violations are "
                    f"understated."
                )


def describe_history(history: History) -> dict[str, Any]:
    return describe_days(history.days, len(history.names)) | {"days_a_year": len(history.year)}


def _on_the_clock(case: Case) -> Case:
    """With its own shapes left to the engine, but for those that are interpolated."""
    steps = case.steps_an_hour
    fed = case.circuit.shapes.to_interpolate(steps) if steps > 1 else ()
    return replace(case, assignment=case.assignment.on_the_clock(but=fed))


def _limits(
    given: tuple[float | None, float | None], own: tuple[float, float]
) -> tuple[float, float]:
    low, high = (
        default if value is None else value for value, default in zip(given, own, strict=True)
    )
    require(
        0 <= low < high <= 2,
        f"The voltage limits are {low:g} and {high:g}. Give --vmin below --vmax, both in per unit.",
    )
    return float(low), float(high)
