"""Synthetic days from a history, for any tool."""

from itertools import islice

import numpy as np
import pandas as pd

from cosim import limits
from cosim.errors import require
from cosim.options.docstrings import documented
from cosim.options.studies import Sample
from cosim.options.types import (
    Correlation,
    PathLike,
    Period,
    Stamps,
    TableSources,
)
from cosim.results.result import Result
from cosim.sampling.exports.reading import bundled_year, read_survey
from cosim.sampling.fidelity import rank_correlations
from cosim.sampling.history import time_stamps
from cosim.sampling.series import SeriesSampler
from cosim.studies.annual import describe_history
from cosim.studies.run import Run


@documented(Sample)
def sample(
    *,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    stamps: Stamps | None = None,
    unit: str | None = None,
    weeks: int | None = None,
    years: int | None = None,
    correlation: Correlation = Sample.correlation,
    stratified: bool = False,
    seed: int = Sample.seed,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Draw synthetic weeks or whole years from a history, without any feeder.

    They are the samples that `assess` runs for the same history, options and seed.

    Returns
    -------
    Result
        The table `samples` has `sample`, `time` and the history's own columns. `series` and
        `correlations` compare the draws with the history.

    Examples
    --------
    >>> len(cosim.sample(weeks=2).samples)
    336
    """
    options = Sample(**locals())
    run = Run(options)
    survey = read_survey(run, options, keeps_spares=True)
    for part in survey.order if survey else ():
        require(part.doubt != "unit", part.question)
        if part.doubt == "apparent":
            run.note(f"{part.question} Here it is drawn in {part.quantity}.")
    known = survey.history if survey else bundled_year(run)
    period: Period = "year" if years else "week"
    count = years or weeks or 10
    sampler = SeriesSampler(known, correlation, period, stratified)
    known = sampler.history
    run.note(*sampler.notes)
    limits.RESULT_CELLS.check(
        count * 24 * len(sampler.days) * (len(known.columns) + 2), f"A draw of {count:,} {period}s"
    )
    drawn = known.as_columns(np.array(list(islice(sampler.samples(seed), count))))
    times = time_stamps(sampler.days)
    labels = {
        "sample": np.repeat(np.arange(1, count + 1), len(times)),
        "time": np.tile(times, count),
    }
    actual = known.as_columns(known.power)
    weights = np.tile(np.repeat(sampler.weights, 24), count)
    series = pd.DataFrame(
        {
            "column": list(drawn),
            "history_mean": [values.mean() for values in actual.values()],
            "sampled_mean": [np.average(values, weights=weights) for values in drawn.values()],
            "history_std": [values.std() for values in actual.values()],
            "sampled_std": [values.std() for values in drawn.values()],
        }
    )
    tables = {
        "samples": pd.DataFrame(labels | drawn),
        "series": series,
        "correlations": rank_correlations(sampler, seed, np.ones(len(known.names))),
    }
    return run.finish(
        {"samples": count, "period": period, "history": describe_history(known)}, tables
    )
