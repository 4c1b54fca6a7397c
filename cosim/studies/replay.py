"""The history itself through OpenDSS; or its typical days; or one day of an assessment."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.feeder.feeder import Feeder
from cosim.options.docstrings import documented
from cosim.options.studies import Replay
from cosim.options.types import (
    Controllers,
    Correlation,
    OwnIndicators,
    PathLike,
    Period,
    Stamps,
    TableSource,
    TableSources,
)
from cosim.results.result import Result
from cosim.sampling.history import time_stamps
from cosim.sampling.series import SeriesSampler
from cosim.simulation import continuity
from cosim.simulation.indicators import OWN
from cosim.simulation.outcome import Outcome
from cosim.simulation.segments import SampledSegments, Segment
from cosim.studies.annual import AnnualStudy
from cosim.studies.run import Run, stack


@documented(Replay)
def replay(
    feeder: Feeder | PathLike,
    *,
    case: PathLike | Sequence[PathLike] | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    stamps: Stamps | None = None,
    unit: str | None = None,
    assign: TableSource | None = None,
    resolution: str = Replay.resolution,
    controllers: Controllers | None = None,
    indicators: OwnIndicators | None = None,
    typical_days: int | None = None,
    sampled_day: str | None = None,
    period: Period = Replay.period,
    correlation: Correlation = Replay.correlation,
    stratified: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    record: bool = False,
    resume: bool = False,
    seed: int = Replay.seed,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Run the history through the feeder, step by step, and add up the results.

    With `typical_days`, the days are grouped into that many clusters, and only the mean day of each
    is solved. With `sampled_day`, one day of an assessment is solved again, after the days that
    came before it in its sample.

    Returns
    -------
    Result
        `summary["cases"][case][indicator]["total"]` holds each indicator over the replayed days.
        The indicators are those of `assess`, with `longest_violation_hours` and
        `largest_voltage_step_pu`. The table `hourly` has each hour's supply, losses and extreme
        voltages, and your own indicators. It has one row for each hour at any resolution. The other
        tables are those of `assess`, without the margins.

    Examples
    --------
    >>> def hold_the_bank_open(step):
    ...     step.set("capacitor.cap1", steps=0)
    >>> days = cosim.replay("ieee13", typical_days=2, controllers=[hold_the_bank_open])
    >>> days.capacitors.set_index("element")["on_hours"].to_dict()
    {'capacitor.cap1': 0.0, 'capacitor.cap2': 8784.0}
    """
    options = Replay(**locals())
    run = Run(options)
    study, by_case = AnnualStudy(run, options), None
    if sampled_day is not None:
        by_case = _sampled_day(study, study.sampler._series, seed, sampled_day)
    elif typical_days is not None:
        by_case = study.typical_days(typical_days)
        study.note_batteries()
    if finished := study.finished_already():
        return finished

    segments = next(iter(by_case.values())) if by_case else [Segment.of_history(study.history)]
    days = pd.DatetimeIndex(np.concatenate([segment.days[segment.counted] for segment in segments]))
    weights = np.concatenate([segment.weights[segment.counted] for segment in segments]).astype(
        float
    )
    accumulators, hourly = {case.name: case.accumulator() for case in study.cases}, {}
    cases = {}
    for name, outcome in study.replay(by_case):
        accumulators[name].add(outcome)
        hourly[name] = _hourly_table(outcome, days, weights)
        totals = {indicator: values[0] for indicator, values in accumulators[name].totals.items()}
        for indicator, total in continuity.totals(outcome.sequence).items():
            totals.setdefault(indicator, total)  # a user's indicator may have that name
        cases[name] = {indicator: {"total": total} for indicator, total in totals.items()}

    tables = {"hourly": stack("case", hourly), **study.tables(accumulators, with_margins=False)}
    for name in ("worst_days", "failures"):
        table = tables[name].drop(columns="sample")
        table.insert(1, "date", days[table.pop("day") - 1])
        tables[name] = table
    figures = {"days_solved": len(days), "days_counted": int(weights.sum()), "cases": cases}
    return run.finish(study.figures() | figures, tables)


def _hourly_table(outcome: Outcome, days: pd.DatetimeIndex, weights: Floats) -> pd.DataFrame:
    columns = {"time": time_stamps(days), "weight": np.repeat(weights, 24)}
    for key, values in outcome.hourly.items():
        name = key.removeprefix(OWN)
        if key != "failure":  # the user's come last, so a name that is taken is known
            columns[f"own_{name}" if name in columns else name] = values[0]
    return pd.DataFrame(columns)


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
        case.name: [SampledSegments(sampler, case.assignment)(sample, number + 1).one_day(day)]
        for case in study.cases
    }
