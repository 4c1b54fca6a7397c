"""The Monte Carlo annual assessment."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import require, require_choice
from cosim.results.result import Result
from cosim.runtime.progress import progress_bar
from cosim.sampling.assigning import HistoryOptions
from cosim.sampling.fidelity import rank_correlations
from cosim.sampling.series import SeriesSampler
from cosim.simulation.audit import audit_results
from cosim.simulation.monte_carlo import ENGINES, MonteCarloRun, Target
from cosim.simulation.summaries import Summaries
from cosim.simulation.units import Segment
from cosim.studies.annual import AnnualStudy
from cosim.studies.run import PathLike, Run, stack
from cosim.tables.table import TableSource, TableSources

_FEWEST_SAMPLES = {"week": 30, "year": 10}
_MOST_SAMPLES = {"week": 300, "year": 30}
_FEWEST_REPLICATES = 5


def assess(
    feeder: PathLike,
    *,
    case: PathLike | Sequence[PathLike] | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    assign: TableSource | None = None,
    samples: int | None = None,
    cv: float = 0.003,
    max_samples: int | None = None,
    violation_tolerance: float = 0.01,
    period: str = "week",
    correlation: str = "space-time",
    stratified: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    engine: str = "opendss",
    compare: bool = False,
    typical_days: int = 12,
    record: bool = False,
    resume: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Annual losses, violations and device duty, from synthetic weeks or years run in OpenDSS.

    Every case sees the same draws. Without `samples`, the run goes on until the mean loss and the
    mean violation both have a coefficient of variation under `cv`, or until `max_samples`: 300
    weeks or 30 years. A rare violation passes once its standard error is under
    `violation_tolerance`, in pu·h. With `engine="batch"` a quicker power flow solves the samples,
    and OpenDSS solves a share of them again to correct the means. A lowest, highest or peak value
    has `expected_extreme`, which is a year's, beside `mean`, which is a sample's.

    The options are those of `cosim assess --help`.
    """
    run = Run("assess", locals())
    require_choice("--engine", engine, ENGINES)
    require(cv > 0, "--cv must be above 0, such as 0.003 for 0.3 %.")
    require(violation_tolerance >= 0, "--violation-tolerance must not be negative.")
    require(not (samples and max_samples), "Give --samples or --max-samples, not both.")
    options = HistoryOptions(history, reactive, start, step, timezone, assign)
    study = AnnualStudy(run, feeder, case, options, (vmin, vmax))
    sampler = SeriesSampler(study.history, correlation, period, stratified)
    study.history = sampler.history
    run.note(*sampler.notes)
    if period == "week" or compare:
        study.note_batteries()
    typical = (
        study.typical_days(min(typical_days, len(study.history.days)), seed) if compare else []
    )
    if finished := study.finished_already():
        return finished

    size = sampler.replicate_size
    asked = samples or max_samples or _MOST_SAMPLES[period]
    cap = max(ceil(asked / size), 2) * size if stratified else asked
    if cap != asked:
        run.note(
            f"Stratified samples come in two or more replicates of {size}: {asked} becomes {cap}."
        )
    fewest = max(_FEWEST_SAMPLES[period], _FEWEST_REPLICATES * size)
    target = Target(cv, violation_tolerance, np.inf if samples else fewest)
    monte_carlo = MonteCarloRun(study, engine)
    accumulators = monte_carlo.draw("samples", sampler, cap, target, record)

    count = next(iter(accumulators.values())).count
    summaries = Summaries(sampler, seed, count)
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
        figures["comparison"] = _shortcuts(study, monte_carlo, count, typical)
    totals = {
        name: pd.DataFrame(
            {"sample": np.arange(1, count + 1), **accumulator.totals, "season": summaries.seasons}
        )
        for name, accumulator in accumulators.items()
    }
    tables = {"samples": stack("case", totals), **study.tables(accumulators, with_margins=True)}
    tables["correlations"] = rank_correlations(sampler, seed, study.loading.importance().real)
    return run.finish(figures, tables | audit)


def _shortcuts(
    study: AnnualStudy, monte_carlo: MonteCarloRun, count: int, typical: list[Segment]
) -> dict[str, Any]:
    """The replayed history and two shortcuts, each scaled to a year."""
    options, history = study.run.options, study.history
    to_a_year = len(history.year) / len(history.days)
    found: dict[str, Any] = {}
    with progress_bar("Replayed history", 2 * len(study.cases), options["quiet"]) as advance:
        for stage, segments in (("replay", study.whole_history()), ("typical_days", typical)):
            found[stage] = {}
            for name, outcome in study.each_case(stage, dict.fromkeys(study.circuits, segments)):
                scale = dict.fromkeys(outcome.sums, to_a_year)
                found[stage][name] = {
                    key.removeprefix("total."): {"total": values[0] * scale.get(key, 1)}
                    for key, values in outcome.figures.items()
                    if key.startswith("total.")
                }
                advance(1)
    alone = SeriesSampler(history, "none", options["period"], options["stratified"])
    accumulators = monte_carlo.draw(
        "uncorrelated", alone, count, Target(0, options["violation_tolerance"], np.inf)
    )
    found["uncorrelated"] = Summaries(alone, options["seed"], count).cases(accumulators)
    for stage, cases in found.items():
        if any(
            max(case["failed_hours"].get(key, 0) for key in ("total", "mean"))
            for case in cases.values()
        ):
            study.run.note(f"Some hours of the comparison '{stage}' failed; see its failed_hours.")
    return found
