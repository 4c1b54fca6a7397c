"""What `assess` and `replay` share: the cases, their saved work, and their tables."""

import shutil
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import starmap
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.engines.opendss.circuit import ASSESSMENT_TOLERANCE
from cosim.engines.opendss.ratings import rating_notes
from cosim.errors import ConvergenceError, counted, require, writing
from cosim.feeder.finding import compile_cases, find_feeder
from cosim.network.layout import lay_out
from cosim.results.result import REPORT, Result, load
from cosim.runtime.checkpoints import Checkpoints, require_unchanged
from cosim.sampling.assigning import HistoryOptions, load_cases
from cosim.sampling.departures import time_steps
from cosim.sampling.history import History, days_into_year
from cosim.sampling.seasons import Schedule
from cosim.sampling.typical import typical_days
from cosim.simulation.accumulator import Accumulator
from cosim.simulation.batch_units import BatchUnit
from cosim.simulation.indicators import Indicators
from cosim.simulation.outcome import Outcome
from cosim.simulation.recording import join_parts, unpack_parts
from cosim.simulation.units import Case, Segment, Unit
from cosim.studies.run import PathLike, Run, as_list, identity_of, stack


class AnnualStudy:
    def __init__(
        self,
        run: Run,
        feeder: PathLike,
        cases: PathLike | Sequence[PathLike] | None,
        history: HistoryOptions,
        limits_pu: tuple[float | None, float | None],
    ) -> None:
        for option in ("record", "resume"):
            require(
                bool(run.folder) or not run.options[option], f"{option}=True needs a folder: out=."
            )
        self.run = run
        found = find_feeder(run, feeder)
        names = as_list(cases) or (found.bundled.cases if found.bundled else None)
        self.circuits = compile_cases(run, found, names, ASSESSMENT_TOLERANCE)
        self.loading = load_cases(run, found, self.circuits, history)
        self.history = self.loading.history
        self.cases = [
            Case(name, c.script, self.loading.assignments[name], _limits(limits_pu, c.limits_pu))
            for name, c in self.circuits.items()
        ]
        self.indicators = {
            case.name: Indicators(circuit.switched, circuit.devices, case.limits_pu)
            for case, circuit in zip(self.cases, self.circuits.values(), strict=True)
        }
        self._recorded: list[Path] = []
        self._has_begun = False

    def finished_already(self) -> Result | None:
        """The result in the folder, when `--resume` finds nothing left to do."""
        folder = self.run.folder
        if not (folder and self.run.options["resume"]) or (summary := folder.summary()) is None:
            return None
        if folder.work.exists():
            return None
        require_unchanged(folder, identity_of(summary), self.run.identity)
        result = load(folder.path)
        if self.run.options["report"] and REPORT not in summary["files"]:
            result.save(folder.path)
        return result

    def note_batteries(self) -> None:
        if any(circuit.element_counts["storage"] for circuit in self.circuits.values()):
            self.run.note(
                "Each sampled week or typical day starts with the batteries' initial charge, "
                "which a year gives only once. --period year and a full replay carry it over."
            )

    def note_time_steps(self, cases: Iterable[Case]) -> None:
        for case in cases:
            self.run.note(*time_steps(self.circuits[case.name], case.assignment))

    def accumulators(
        self, replicate_size: int = 1, schedule: Schedule | None = None
    ) -> dict[str, Accumulator]:
        return {
            name: Accumulator(
                self.indicators[name],
                circuit.devices,
                [der.name for der in circuit.network.ders],
                replicate_size,
                schedule,
            )
            for name, circuit in self.circuits.items()
        }

    def outcomes(
        self, stage: str, units: Iterable[Unit | BatchUnit], count: int, record: bool = False
    ) -> Generator[Outcome, None, None]:
        """Run about `count` units, saving work as it is done."""
        run, store = self.run, None
        if run.folder:
            if not self._has_begun:
                run.folder.begin(run.command, keep_work=run.options["resume"])
            self._has_begun = True
            store = Checkpoints(run.folder, run.identity, stage)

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
        self, stage: str, segments: Mapping[str, list[Segment]], record: bool = False
    ) -> Iterator[tuple[str, Outcome]]:
        """One sample through every case."""
        cases = [
            # With no lead-in it is the history itself, to which the engine's clock keeps.
            case
            if len(segments[case.name][0].lead_in)
            else replace(case, assignment=case.assignment.on_the_clock())
            for case in self.cases
        ]
        self.note_time_steps(cases)
        units = [Unit(case, [segments[case.name]]) for case in cases]
        outcomes = self.outcomes(stage, units, len(units), record)
        return zip((case.name for case in self.cases), outcomes, strict=True)

    def whole_history(self) -> list[Segment]:
        history = self.history
        nothing = history.power[0, :0]
        return [
            Segment(
                history.days,
                history.power,
                np.ones(len(history.days)),
                nothing,
                days_into_year(history.days),
            )
        ]

    def typical_days(self, count: int, seed: int) -> list[Segment]:
        """Each stands for its cluster, and bears the date of the cluster's first day."""
        means, labels = typical_days(self.history, count, seed, self.loading.importance())
        return [
            Segment(first, mean[None], members.sum(keepdims=True), mean[-1:], days_into_year(first))
            for label, mean in enumerate(means)
            for members in [labels == label]
            for first in [self.history.days[members][:1]]
        ]

    def tables(self, accumulators: Mapping[str, Accumulator], with_margins: bool) -> dict[str, Any]:
        by_case = {
            name: accumulator.tables(with_margins) for name, accumulator in accumulators.items()
        }
        for name, circuit in self.circuits.items():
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
        return tables | {"assignment": self.loading.table}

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
                    f"wrong kV rating, voltage base or unit."
                )
            if accumulator is not first and accumulator.totals == first.totals:
                self.run.note(
                    f"The case {name} gives exactly what {first_name} does. OpenDSS ignores an "
                    f"edit of a misspelt element."
                )

    def _report_failures(
        self, accumulators: Mapping[str, Accumulator], failures: pd.DataFrame
    ) -> None:
        for name, accumulator in accumulators.items():
            causes = failures.loc[failures["case"] == name, "cause"]
            if not accumulator.statistics["hour.solved_hours"].mean.any():
                if self.run.folder:
                    shutil.rmtree(self.run.folder.work)  # resuming could not help
                raise ConvergenceError(
                    f"In the case {name}, no hour could be solved: {causes.iloc[0]}. Check that "
                    f"the series are in kW and of a size that the feeder can carry."
                )
            if len(causes):
                self.run.note(
                    f"{counted(len(causes), 'hour')} of the case {name} failed even on retrying "
                    f"({'; '.join(causes.unique())}). They are listed in failures.csv. A step "
                    f"that failed adds nothing to any total, so losses and violations are "
                    f"understated."
                )


def describe_history(history: History) -> dict[str, Any]:
    return {
        "first_day": f"{history.days[0]:%Y-%m-%d}",
        "last_day": f"{history.days[-1]:%Y-%m-%d}",
        "days": len(history.days),
        "days_a_year": len(history.year),
        "series": len(history.names),
    }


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
