"""The state of a feeder, from anybody's readings."""

from functools import partial

import numpy as np
import pandas as pd

from cosim.estimation import persistent
from cosim.estimation.answer import error_for
from cosim.estimation.estimator import Estimator
from cosim.estimation.methods import ALGORITHMS
from cosim.estimation.remarks import Remarks, on_persistent_errors, times
from cosim.estimation.tables import estimate_snapshots
from cosim.feeder.feeder import Feeder
from cosim.metering import plan as plans
from cosim.network.layout import lay_out
from cosim.options.docstrings import documented
from cosim.options.estimation import EstimatorOptions
from cosim.options.studies import Estimate
from cosim.options.types import (
    Function,
    LinearStepName,
    MethodName,
    PathLike,
    PseudoSource,
    Stamps,
    TableSource,
    TableSources,
)
from cosim.results.result import Result
from cosim.runtime.progress import shows_compilation
from cosim.runtime.workers import one_thread
from cosim.studies.metered import open_grid_or_island
from cosim.studies.run import Run, meter_plan
from cosim.tables.writing import timespec_of

_MOST_SNAPSHOTS_A_UNIT, _MOST_IN_BATCHES = 96, 1024
_NODE_SNAPSHOTS_A_UNIT, _WHOLE_BATCH = 450_000, 16
_LARGE_TABLES = ("state", "flows", "residuals", "pseudo_readings", "settings")


@shows_compilation
@documented(Estimate)
def estimate(
    feeder: Feeder | PathLike,
    readings: TableSource,
    *,
    case: PathLike | None = None,
    tags: TableSource | None = None,
    meters: TableSource | None = None,
    window: str | None = None,
    method: MethodName | Function = Estimate.method,
    balanced: bool = False,
    droop: TableSource | None = None,
    droop_error: float = Estimate.droop_error,
    pseudo: bool = True,
    pseudo_error: float = Estimate.pseudo_error,
    pseudo_from: PseudoSource | None = None,
    pseudo_band: float | None = None,
    rho: float = Estimate.rho,
    known_source: bool = False,
    source_unbalance: float | None = None,
    impedance_error: float = Estimate.impedance_error,
    linear_step: LinearStepName = Estimate.linear_step,
    kernel: float | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    stamps: Stamps | None = None,
    unit: str | None = None,
    assign: TableSource | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    parquet: bool = False,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Estimate every voltage and flow, with its standard deviation, in each snapshot of readings.

    Loads and generators that have no reading get pseudo-readings. These come from `history` if you
    give one, and from the ratings otherwise. Taps, banks and switches that are not reported are
    estimated too.

    Returns
    -------
    Result
        The tables are `state`, `flows`, `residuals`, `pseudo_readings`, `settings`,
        `persistent_errors` and `snapshots`. If a snapshot cannot be estimated, it has no state, and
        `snapshots` gives the reason. With `out`, the first five tables are written during the run.
        A large table is then read from its file when you first use it.

    Raises
    ------
    UnobservableError, ConvergenceError
        If no snapshot can be estimated.

    Examples
    --------
    >>> measured = cosim.measure("ieee13")
    >>> found = cosim.estimate("ieee13", measured.readings, pseudo_from="history")
    >>> bool((found.state["v_pu"] - measured.truth["v_pu"]).abs().max() < 0.005)
    True
    """
    options = Estimate(**locals())
    run = Run(options)
    opened = open_grid_or_island(run, options)
    estimator = Estimator(opened, **vars(EstimatorOptions.of(options)))
    run.include(estimator._inputs)
    plan = None
    if (listed := meter_plan(options)) is not None:
        plan = run.read(listed, "meters", plans.REQUIRED, plans.OPTIONAL)
    estimator, snapshots = estimator._read(run, readings, tags, window, plan)
    metered = estimator._metered
    rows = len(snapshots) * len(metered.network.branches.row_node)
    run.check_size(10 * rows, f"{snapshots.name}, with so many snapshots of this feeder,")

    batches = max(_NODE_SNAPSHOTS_A_UNIT // len(metered.network.nodes) // _WHOLE_BATCH, 1)
    most = _MOST_IN_BATCHES if estimator._can_batch(snapshots) else _MOST_SNAPSHOTS_A_UNIT
    size = min(batches * _WHOLE_BATCH, most)
    firsts, solve = range(0, len(snapshots), size), partial(estimate_snapshots, estimator)
    units = (snapshots.during(slice(first, first + size)) for first in firsts)
    remarks = Remarks(snapshots.readings.times, run.suffix)
    with run.gathering(_LARGE_TABLES, timespec_of(snapshots.readings.times)) as gathering:
        for part in run.workers.map_with_progress(solve, units, len(firsts), "Snapshot groups"):
            remarks.add(part)
            gathering.add(part | {"settings": part["settings"].drop(columns="expected")})
            part.clear()  # or it would be held while the next is made
        tables = gathering.tables()
        figures = _review(run, options, tables["snapshots"], remarks)
        errors = pd.DataFrame(columns=persistent.COLUMNS)
        is_searched = len(snapshots) >= persistent.FEWEST_SNAPSHOTS and droop is None
        if is_searched and not callable(method) and persistent.stands_out(remarks.some_residuals()):
            with one_thread():
                errors = estimator._persistent_errors(snapshots)
        run.note(*on_persistent_errors(errors))
        tables["persistent_errors"] = errors.astype(dict.fromkeys(errors, str) | {"size": float})
        tables["layout"] = lay_out(metered.network, metered.feeder._circuit.coordinates)
        is_neutral = np.flatnonzero(metered.service.is_neutral)
        neutrals = [metered.network.nodes.names[node] for node in is_neutral]
        return run.finish(figures | {"case": opened._case_name, "neutrals": neutrals}, tables)


def _review(
    run: Run, options: Estimate, snapshots: pd.DataFrame, remarks: Remarks
) -> dict[str, object]:
    """Say what went wrong in which snapshots, and sum up the rest."""
    failed = snapshots[~snapshots["converged"]]

    if len(failed) == len(snapshots):
        raise error_for(failed.iloc[0])
    if len(failed):
        run.note(f"There is no estimate for {times(failed)}. {failed['problem'].iloc[0]}")
    if not callable(options.method) and (caveat := ALGORITHMS[options.method].caveat):
        run.note(caveat)
    elif len(unlikely := snapshots[snapshots["p_value"] < 1e-4]):
        ratings = " If the loads are far from their ratings, give --history."
        run.note(
            f"In {times(unlikely)} the readings disagree by more than their sigmas allow, so the "
            f"stated standard deviations may be too small. Look for a bad reading in "
            f"residuals{run.suffix}, or allow for errors of the model with --impedance-error."
            + ratings
            * (options.pseudo and options.assumptions.pseudo_from == "ratings")
        )
    run.note(*remarks.on_pseudo_readings())
    if len(freed := snapshots[snapshots["source_released"]]):
        run.note(
            f"In {times(freed)} the readings show that the source is clearly unbalanced, or "
            f"that their angles have another reference."
        )
    run.note(*remarks.on_loads(), *remarks.on_settings(), *remarks.on_dead_places())
    return {
        "snapshots": len(snapshots),
        "failed": len(failed),
        "readings": remarks.readings,
        "rejected": remarks.rejected,
        "objective_mean": snapshots["objective"].mean(),
        "freedom_mean": snapshots.loc[snapshots["converged"], "freedom"].mean(),
        "v_std_max_pu": remarks.v_std_max_pu,
    }
