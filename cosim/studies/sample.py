"""Synthetic days from a history, for any tool."""

from itertools import islice

import numpy as np
import pandas as pd

from cosim import limits
from cosim.errors import require
from cosim.results.result import Result
from cosim.sampling.assigning import HistoryOptions, bundled_year, read_history
from cosim.sampling.fidelity import rank_correlations
from cosim.sampling.history import time_stamps
from cosim.sampling.series import SeriesSampler
from cosim.studies.annual import describe_history
from cosim.studies.run import PathLike, Run
from cosim.tables.table import TableSources


def sample(
    *,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    weeks: int | None = None,
    years: int | None = None,
    correlation: str = "space-time",
    stratified: bool = False,
    seed: int = 0,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Draw `weeks` synthetic weeks (10 unless told), or `years` whole years.

    They are the samples that `assess` runs for the same history, options and seed.
    """
    run = Run("sample", locals())
    require(None in (weeks, years), "Give --weeks or --years, not both.")
    known = read_history(
        run, HistoryOptions(history, reactive, start, step, timezone)
    ) or bundled_year(run)
    period, count = ("year", years) if years else ("week", weeks or 10)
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
