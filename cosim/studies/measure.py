"""Synthetic readings, and the truth behind them."""

from functools import partial

import pandas as pd

from cosim.feeder.feeder import Feeder
from cosim.metering.metered_day import Gaps, MeteredDay
from cosim.metering.meters import Meters
from cosim.options.docstrings import documented
from cosim.options.studies import Measure, MeasureCommand
from cosim.options.types import (
    Controllers,
    Correlation,
    GrossKind,
    Names,
    PathLike,
    Stamps,
    TableSource,
    TableSources,
)
from cosim.results.result import Result
from cosim.runtime.progress import shows_compilation
from cosim.studies.metered import MeteredStudy
from cosim.studies.run import Run

_LARGE_TABLES = ("readings", "truth", "gross_errors", "true_settings")


@shows_compilation
@documented(MeasureCommand)
def measure(
    feeder: Feeder | PathLike,
    *,
    meters: Meters | TableSource | None = None,
    case: PathLike | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    stamps: Stamps | None = None,
    unit: str | None = None,
    assign: TableSource | None = None,
    resolution: str = Measure.resolution,
    controllers: Controllers | None = None,
    days: int = Measure.days,
    correlation: Correlation = Measure.correlation,
    balanced: bool = False,
    droop: TableSource | None = None,
    rho: float = Measure.rho,
    gross_rate: float = Measure.gross_rate,
    gross_count: int = Measure.gross_count,
    gross_kind: GrossKind = Measure.gross_kind,
    gross_size: float = Measure.gross_size,
    dropout: float = Measure.dropout,
    stale_taps: float = Measure.stale_taps,
    fault: Names | None = None,
    seed: int = Measure.seed,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    parquet: bool = False,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Simulate what the meters would read, at each step of some sampled days.

    Returns
    -------
    Result
        You can give the table `readings` to `estimate`, and `truth` has the voltages that it should
        find. `gross_errors` lists the readings that were corrupted. `true_settings` has the true
        taps, banks and switches, whether or not they were reported. With `out`, these four tables
        are written during the run. A large table is then read from its file when you first use it.

    Examples
    --------
    >>> measured = cosim.measure("ieee13", gross_count=1)
    >>> measured.summary["snapshots"], len(measured.gross_errors)
    (24, 24)
    """
    options = MeasureCommand(**locals())
    run = Run(options)
    study = MeteredStudy(run, options)
    rows = study.snapshot_count * (len(study.network.nodes) + len(study.meters.channels))
    run.check_size(5 * rows, f"Metering this feeder for {study.span}")
    gaps, counts = [], {"readings": 0, "gross_errors": 0}
    with run.gathering(_LARGE_TABLES, "seconds") as gathering:
        for tables, gaps_of_day in study.each_day(partial(map, _measure_day), "Metered days"):
            gathering.add(tables)
            gaps.append(gaps_of_day)
            counts = {name: count + len(tables[name]) for name, count in counts.items()}
        return run.finish(study.figures(gaps) | counts, gathering.tables() | study.tables())


def _measure_day(day: MeteredDay) -> tuple[dict[str, pd.DataFrame], Gaps]:
    return day.tables(), day.gaps
