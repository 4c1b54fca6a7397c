"""Run each year of a hosting-capacity study without a plant, and then search its buses."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain, count, islice
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.errors import InputError, counted
from cosim.hosting.baseline import Baseline, run_baseline
from cosim.hosting.planning import HostingCase
from cosim.hosting.scenario import Scenario
from cosim.options.studies import HostingCapacity
from cosim.sampling.history import HOURS, History
from cosim.sampling.series import SeriesSampler
from cosim.sampling.strata import TooShortError
from cosim.simulation.segments import Segment
from cosim.studies.annual import AnnualStudy

_NODE_HOURS_HELD, _MOST_YEARS_HELD = 60_000_000, 16
"""So many are run without the plant at one time, and kept while their buses are searched."""


class Searched(NamedTuple):
    case: HostingCase
    scenario: Scenario
    baseline: Baseline
    rows: pd.DataFrame


def searched_years(
    study: AnnualStudy, cases: Sequence[HostingCase], history: History, options: HostingCapacity
) -> Iterator[Searched]:
    """Every case over the history, and then over each synthetic year."""
    years = _years(study, history, options)
    waiting = ((case, case.scenario(year)) for year in years for case in cases)
    hours = HOURS * max(len(history.days), len(history.year) * bool(options.samples))
    nodes = max(len(each.case.circuit.network.nodes) for each in cases)
    at_once = int(np.clip(_NODE_HOURS_HELD // (hours * nodes), 1, _MOST_YEARS_HELD))
    for number in count():
        if not (group := list(islice(waiting, at_once))):
            return
        yield from _search(study, group, number)


def _years(study: AnnualStudy, history: History, options: HostingCapacity) -> Iterable[Segment]:
    whole = replace(Segment.of_history(history), number=0)
    if not options.samples:
        return [whole]
    # Made now, so that a history that is too short is refused before any work is done.
    try:
        sampler = SeriesSampler(history, options.correlation, "year")
    except TooShortError:
        raise InputError(
            f"--samples draws whole years, and a history of {counted(len(history.days), 'day')} "
            f"is too short for that. It needs two workdays and two weekend days in each season."
        ) from None
    study.note(*sampler.notes)
    samples = (
        Segment(sampler.days, each.series, sampler.weights, each.series[0, :0], each.calendar, n)
        for n, each in enumerate(islice(sampler.draw(options.seed), options.samples), start=1)
    )
    return chain([whole], samples)


def _search(
    study: AnnualStudy, group: Sequence[tuple[HostingCase, Scenario]], number: int
) -> Iterator[Searched]:
    workers, baselines = study.run.workers, []
    scenarios, store = [each for _, each in group], study.checkpoints(f"baseline-{number}")
    with (
        study.progress("Years without a plant", len(group)) as advance,
        closing(workers.map(run_baseline, scenarios, len(group), store)) as results,
    ):
        for arrays in results:
            baselines.append(Baseline.from_arrays(arrays))
            advance(1)

    years = [(*each, baseline) for each, baseline in zip(group, baselines, strict=True)]
    units = (unit for case, year, baseline in years for unit in case.units(year, baseline))
    unit_count, store = (
        sum(len(case.parts) for case, _ in group),
        study.checkpoints(f"buses-{number}"),
    )
    with (
        study.progress("Buses", sum(len(case.buses) for case, _ in group)) as advance,
        closing(workers.map(methodcaller("run"), units, unit_count, store)) as results,
    ):
        for case, scenario, baseline in years:
            parts = []
            for arrays in islice(results, len(case.parts)):
                parts.append(pd.DataFrame(arrays))
                advance(len(parts[-1]))
            yield Searched(case, scenario, baseline, pd.concat(parts, ignore_index=True))
