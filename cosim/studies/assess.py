"""The Monte Carlo annual assessment."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from cosim.feeder.feeder import Feeder
from cosim.options.docstrings import documented
from cosim.options.studies import Assess
from cosim.options.types import (
    Controllers,
    Correlation,
    EngineName,
    OwnIndicators,
    PathLike,
    Period,
    Stamps,
    TableSource,
    TableSources,
)
from cosim.results.result import Result
from cosim.sampling.fidelity import rank_correlations
from cosim.sampling.series import SeriesSampler
from cosim.simulation.audit import audit_results
from cosim.simulation.monte_carlo import MonteCarloRun
from cosim.simulation.segments import Segment
from cosim.simulation.summaries import Summaries
from cosim.simulation.target import Target
from cosim.studies.annual import AnnualStudy
from cosim.studies.run import Run, stack

_FEWEST_SAMPLES = {"week": 30, "year": 10}
_MOST_SAMPLES = {"week": 300, "year": 30}
_FEWEST_REPLICATES = 5


@documented(Assess)
def assess(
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
    controllers: Controllers | None = None,
    indicators: OwnIndicators | None = None,
    samples: int | None = None,
    cv: float = Assess.cv,
    max_samples: int | None = None,
    violation_tolerance: float = Assess.violation_tolerance,
    period: Period = Assess.period,
    correlation: Correlation = Assess.correlation,
    stratified: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    engine: EngineName = Assess.engine,
    compare: bool = False,
    typical_days: int = Assess.typical_days,
    record: bool = False,
    resume: bool = False,
    seed: int = Assess.seed,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Estimate a year's losses, violations and device operations from sampled weeks or years.

    Every case runs through the same samples. Without `samples`, the run goes on until the mean loss
    and the mean violation both have a coefficient of variation below `cv`, or until `max_samples`.

    With `engine="batch"`, a faster power flow solves the samples. OpenDSS solves some of them
    again, to correct the means. If you give `controllers`, `indicators` or `record`, OpenDSS
    solves them all.

    Returns
    -------
    Result
        `summary["cases"][case][indicator]` has the annual `mean`, `std`, `ci95` and `cv`. A lowest,
        highest or peak value also has `expected_extreme`, which is the extreme to expect in a year.
        `summary["differences"]` compares each case with the first. The main tables are `samples`,
        `buses`, `hours`, `branches`, `regulators`, `capacitors`, `ders` and `worst_days`.

    Examples
    --------
    >>> def low_at_the_end(step):
    ...     return step.v_pu["23.1"] < 0.95
    >>> year = cosim.assess("bus23", case="base", samples=4, indicators={"low": low_at_the_end})
    >>> figures = year.summary["cases"]["base"]
    >>> figures["loss_mwh"]["mean"] > 1000, 0 < figures["low"]["mean"] <= 8784
    (True, True)
    """
    options = Assess(**locals())
    run = Run(options)
    study = AnnualStudy(run, options)
    sampler = study.sampler._series
    study.history = sampler.history
    if period == "week" or compare:
        study.note_batteries()
    typical = study.typical_days(min(typical_days, len(study.history.days))) if compare else {}
    if finished := study.finished_already():
        return finished

    size = sampler.replicate_size
    asked = samples or max_samples or _MOST_SAMPLES[period]
    cap = max(ceil(asked / size), 2) * size if stratified else asked
    if cap != asked:
        run.note(
            f"Stratified samples are drawn in at least two groups of {size}, so the run uses "
            f"{cap} samples in place of {asked}."
        )
    fewest = max(_FEWEST_SAMPLES[period], _FEWEST_REPLICATES * size)
    target = Target(cv, violation_tolerance, np.inf if samples else fewest)
    study.note_time_steps(study.cases)
    monte_carlo = MonteCarloRun(study.cases, options, study)
    accumulators = monte_carlo.draw("samples", sampler, cap, target, record)

    count = next(iter(accumulators.values())).count
    summaries = Summaries(sampler, seed, count, indicators or ())
    shortfalls = target.shortfalls(accumulators)
    figures = study.figures() | {
        "engine": monte_carlo.engine,
        "samples": count,
        "replicates": count // size,
        "converged": not shortfalls,
        "stopped_by": "samples" if samples else "max_samples" if shortfalls else "cv",
        "short_of_target": shortfalls,
        "cases": summaries.cases(accumulators),
        "differences": summaries.differences(accumulators),
        **summaries.sampling(),
    }
    run.note(*summaries.notes())
    audit = {}
    if monte_carlo.engine == "batch":
        figures["audit"], audit["audit"] = audit_results(accumulators)
    if compare:
        figures["comparison"] = _shortcuts(study, options, monte_carlo, count, typical)
    totals = {
        name: pd.DataFrame(
            {"sample": np.arange(1, count + 1), **accumulator.totals, "season": summaries.seasons}
        )
        for name, accumulator in accumulators.items()
    }
    tables = {"samples": stack("case", totals), **study.tables(accumulators, with_margins=True)}
    tables["correlations"] = rank_correlations(sampler, seed, study.assigned.importance().real)
    return run.finish(figures, tables | audit)


def _shortcuts(
    study: AnnualStudy,
    options: Assess,
    monte_carlo: MonteCarloRun,
    count: int,
    typical: dict[str, list[Segment]],
) -> dict[str, Any]:
    """The replayed history and two shortcuts, each scaled to a year."""
    history = study.history
    to_a_year = len(history.year) / len(history.days)
    found: dict[str, Any] = {}
    with study.progress("Replayed history", 2 * len(study.cases)) as advance:
        for stage, segments in (("replay", None), ("typical_days", typical)):
            found[stage] = {}
            for name, outcome in study.each_case(stage, segments):
                scale = dict.fromkeys(outcome.sums, to_a_year)
                found[stage][name] = {
                    key.removeprefix("total."): {"total": values[0] * scale.get(key, 1)}
                    for key, values in outcome.figures.items()
                    if key.startswith("total.")
                }
                advance(1)
    alone = SeriesSampler(history, "none", options.period, options.stratified)
    accumulators = monte_carlo.draw(
        "uncorrelated", alone, count, Target(0, options.violation_tolerance, np.inf)
    )
    found["uncorrelated"] = Summaries(alone, options.seed, count, options.indicators or ()).cases(
        accumulators
    )
    for stage, cases in found.items():
        if any(
            max(case["failed_hours"].get(key, 0) for key in ("total", "mean"))
            for case in cases.values()
        ):
            study.run.note(
                f"Some hours of the comparison '{stage}' failed. summary.json counts them in "
                f"its failed_hours."
            )
    return found
