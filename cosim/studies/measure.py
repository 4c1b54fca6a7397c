"""Synthetic readings, and the truth behind them."""

import pandas as pd

from cosim import limits
from cosim.estimation.posing import Assumptions
from cosim.metering.faults import Faults
from cosim.metering.metered_day import DayUnit, MeteredDay, MeteredStudy
from cosim.metering.tables import reading_table, voltage_table
from cosim.network.layout import lay_out
from cosim.results.result import Result
from cosim.sampling.assigning import HistoryOptions
from cosim.studies.run import PathLike, Run
from cosim.tables.table import TableSource, TableSources


def measure(
    feeder: PathLike,
    *,
    meters: TableSource | None = None,
    case: PathLike | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    assign: TableSource | None = None,
    days: int = 1,
    correlation: str = "space-time",
    balanced: bool = False,
    droop: TableSource | None = None,
    rho: float = 0.0,
    gross_rate: float = 0.0,
    gross_count: int = 0,
    gross_kind: str = "offset",
    gross_size: float = 20.0,
    dropout: float = 0.0,
    stale_taps: float = 0.0,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """What the meters would read, each hour of some sampled days.

    `result.readings` is what `estimate` takes, and `result.truth` is what it should find.
    """
    run = Run("measure", locals())
    faults = Faults(gross_rate, gross_count, gross_kind, gross_size, dropout, stale_taps)
    assumptions = Assumptions(pseudo=False, rho=rho)
    options = HistoryOptions(history, reactive, start, step, timezone, assign)
    study = MeteredStudy(run, feeder, case, meters, options, balanced, droop)
    rows = 24 * days * (len(study.metered.network.nodes) + len(study.plan.channels))
    limits.RESULT_CELLS.check(5 * rows, f"Metering this feeder for {days:,} days")
    units = study.units(days, assumptions, faults)
    parts = list(run.workers.map_with_progress(_measure_day, units, days, "Metered days"))
    tables = {name: pd.concat([part[name] for part, _ in parts]) for name in parts[0][0]}
    snapshots = tables["truth"]["time"].nunique()
    study.note_failures([time for _, failed in parts for time in failed], snapshots)
    metered = study.metered
    tables |= {
        "meters": study.meters,
        "assignment": study.loading.table,
        "layout": lay_out(metered.network, metered.circuit.coordinates),
    }
    figures = {
        "case": study.case,
        "snapshots": snapshots,
        "failed_hours": 24 * days - snapshots,
        "channels": len(study.plan.channels),
        "gross_errors": len(tables["gross_errors"]),
    }
    return run.finish(figures, tables)


def _measure_day(unit: DayUnit) -> tuple[dict[str, pd.DataFrame], list[str]]:
    day = MeteredDay(unit)
    model = day.snapshots.model
    in_units = {"value": day.values, "sigma": day.sigmas, "true_value": day.true_values}
    real = slice(day.snapshots.real_count)
    columns = {name: (pu * model.units)[:, real] for name, pu in in_units.items()}
    errors = reading_table(day.times, model.channels[real], **columns)
    tables = {
        "readings": day.readings(),
        "truth": voltage_table(day.metered.network, day.truth, day.times),
        "gross_errors": errors[day.is_corrupted[:, real].ravel()],
    }
    if unit.islanding:
        tables["frequencies"] = pd.DataFrame(
            {"time": day.times, "frequency_hz": day.frequencies_hz}
        )
    return tables, day.failed
