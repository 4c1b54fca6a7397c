"""The history itself through OpenDSS; or its typical days; or one day of an assessment."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.errors import InputError, counted, require
from cosim.results.result import Result
from cosim.runtime.progress import progress_bar
from cosim.sampling.assigning import HistoryOptions
from cosim.sampling.history import time_stamps
from cosim.sampling.series import SeriesSampler
from cosim.simulation.units import SampledSegments, Segment
from cosim.studies.annual import AnnualStudy
from cosim.studies.run import PathLike, Run, stack
from cosim.tables.table import TableSource, TableSources


def replay(
    feeder: PathLike,
    *,
    case: PathLike | Sequence[PathLike] | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    assign: TableSource | None = None,
    typical_days: int | None = None,
    sampled_day: str | None = None,
    period: str = "week",
    correlation: str = "space-time",
    stratified: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    record: bool = False,
    resume: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Totals over the history, hour after hour as it happened.

    `typical_days=K` solves only the means of K clusters of days. `sampled_day="17:3"` solves day 3
    of sample 17 of the assessment that has the same inputs, seed and sampling options.
    """
    run = Run("replay", locals())
    require(None in (typical_days, sampled_day), "Give --typical-days or --sampled-day, not both.")
    options = HistoryOptions(history, reactive, start, step, timezone, assign)
    study = AnnualStudy(run, feeder, case, options, (vmin, vmax))
    if sampled_day is not None:
        sampler = SeriesSampler(study.history, correlation, period, stratified)
        by_case = _sampled_day(study, sampler, seed, sampled_day)
    elif typical_days is not None:
        by_case = dict.fromkeys(study.circuits, study.typical_days(typical_days, seed))
        study.note_batteries()
    else:
        by_case = dict.fromkeys(study.circuits, study.whole_history())
    if finished := study.finished_already():
        return finished

    segments = next(iter(by_case.values()))
    days = pd.DatetimeIndex(np.concatenate([segment.days[segment.counted] for segment in segments]))
    weights = np.concatenate([segment.weights[segment.counted] for segment in segments]).astype(
        float
    )
    accumulators, hourly = study.accumulators(), {}
    with progress_bar(f"Cases of {counted(len(days), 'day')}", len(accumulators), quiet) as advance:
        for name, outcome in study.each_case("replay", by_case, record):
            accumulators[name].add(outcome)
            columns = {key: values[0] for key, values in outcome.hourly.items() if key != "failure"}
            when = {"time": time_stamps(days), "weight": np.repeat(weights, 24)}
            hourly[name] = pd.DataFrame(when | columns)
            advance(1)

    tables = {"hourly": stack("case", hourly), **study.tables(accumulators, with_margins=False)}
    for name in ("worst_days", "failures"):
        table = tables[name].drop(columns="sample")
        table.insert(1, "date", days[table.pop("day") - 1])
        tables[name] = table
    cases = {
        name: {indicator: {"total": values[0]} for indicator, values in accumulator.totals.items()}
        for name, accumulator in accumulators.items()
    }
    figures = {"days_solved": len(days), "days_counted": int(weights.sum()), "cases": cases}
    return run.finish(study.figures() | figures, tables)


def _sampled_day(
    study: AnnualStudy, sampler: SeriesSampler, seed: int, written: str
) -> dict[str, list[Segment]]:
    """One day of a sample, after the hours that led up to it there."""
    match = re.fullmatch(r"(\d+):(\d+)", str(written).strip())
    if match is None or int(match[1]) < 1 or not 1 <= int(match[2]) <= len(sampler.days):
        raise InputError(
            f"--sampled-day '{written}' must be SAMPLE:DAY as in worst_days.csv, such as 17:3, "
            f"with a day from 1 to {len(sampler.days)}."
        )
    number, day = int(match[1]) - 1, int(match[2]) - 1
    sample = next(sampler.draw(seed, number))
    return {
        case.name: [SampledSegments(sampler, case.assignment)(sample).one_day(day)]
        for case in study.cases
    }
