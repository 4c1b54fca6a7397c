"""Estimators on identical synthetic readings, scored against OpenDSS's truth."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from cosim import limits
from cosim.errors import counted, require
from cosim.estimation.answer import error_for
from cosim.estimation.estimator import Estimator
from cosim.estimation.scores import Errors, Scores
from cosim.estimation.scoring import score_days
from cosim.feeder.feeder import Feeder
from cosim.metering.meters import Meters
from cosim.network.tables import node_labels
from cosim.options.declaration import as_list
from cosim.options.docstrings import documented
from cosim.options.studies import Validate
from cosim.options.types import (
    Controllers,
    Correlation,
    Function,
    GrossKind,
    LinearStepName,
    MethodName,
    Names,
    PathLike,
    SimulatedPseudoSource,
    Stamps,
    TableSource,
    TableSources,
)
from cosim.results.result import Result
from cosim.runtime.progress import shows_compilation
from cosim.studies.metered import MeteredStudy
from cosim.studies.run import Run, stack

_SNAPSHOT_COLUMNS = 10


@shows_compilation
@documented(Validate)
def validate(
    feeder: Feeder | PathLike,
    *,
    meters: Meters | TableSource | None = None,
    method: MethodName | Function | Sequence[MethodName | Function] = Validate.method,
    case: PathLike | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    stamps: Stamps | None = None,
    unit: str | None = None,
    assign: TableSource | None = None,
    resolution: str = Validate.resolution,
    controllers: Controllers | None = None,
    days: int = Validate.days,
    hold_out: float = Validate.hold_out,
    correlation: Correlation = Validate.correlation,
    balanced: bool = False,
    droop: TableSource | None = None,
    droop_error: float = Validate.droop_error,
    pseudo: bool = True,
    pseudo_error: float = Validate.pseudo_error,
    pseudo_from: SimulatedPseudoSource = Validate.pseudo_from,
    pseudo_band: float | None = None,
    rho: float = Validate.rho,
    known_source: bool = False,
    source_unbalance: float | None = None,
    impedance_error: float = Validate.impedance_error,
    linear_step: LinearStepName = Validate.linear_step,
    kernel: float | None = None,
    gross_rate: float = Validate.gross_rate,
    gross_count: int = Validate.gross_count,
    gross_kind: GrossKind = Validate.gross_kind,
    gross_size: float = Validate.gross_size,
    dropout: float = Validate.dropout,
    stale_taps: float = Validate.stale_taps,
    fault: Names | None = None,
    seed: int = Validate.seed,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Run sampled days through OpenDSS, read the meters at each step, and score the estimators.

    Every method gets the same readings. If your own method raises an exception, that snapshot
    counts as failed.

    Returns
    -------
    Result
        `summary["methods"][name]` has `v_rmse_pu`, `v_max_error_pu`, `angle_rmse_deg`,
        `coverage95`, `detection_rate`, `false_alarm_rate`, `taps_within_one_step` and `failed`. The
        tables `nodes`, `hours`, `settings` and `snapshots` break the errors down.

    Examples
    --------
    >>> scores = cosim.validate("ieee13", days=1).summary["methods"]["wls"]
    >>> scores["failed"], scores["v_rmse_pu"] < 0.002
    (0, True)
    """
    options = Validate(**locals())
    run = Run(options)
    study, estimators = MeteredStudy(run, options, hold_out), {}
    expectation = study.expectation() if options.pseudo_from == "history" else None
    for each in as_list(method) or [Validate.method]:
        estimator = Estimator._simulated(run, study.meters, each, options, expectation)
        name = estimator._method.name
        require(name not in estimators, f"Two methods are named '{name}'.")
        estimators[name] = estimator

    judged = ~study.meters._metered.service.is_neutral
    scores = {name: Scores(Errors.none(int(judged.sum()))) for name in estimators}
    cells = _SNAPSHOT_COLUMNS * study.snapshot_count * len(estimators)
    limits.RESULT_CELLS.check(cells, f"Validating {study.span}")
    statuses, gaps, parts = [], [], []
    for day in study.each_day(partial(score_days, estimators), "Validated days"):
        for name, found in day.scores.items():
            scores[name].add(found)
        statuses += day.statuses
        gaps.append(day.gaps)
        if options.steps_an_hour > 1 and statuses:  # a table is many times smaller than its rows
            parts.append(pd.DataFrame(statuses))
            statuses = []
    figures = study.figures(gaps)
    snapshots = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(statuses)
    count = len(snapshots) // len(estimators)
    failed = _failures(run, snapshots)

    extras: dict[str, dict[str, float]] = {name: {"failed": failed[name]} for name in estimators}
    if "frequency_error_hz" in snapshots:
        for name, errors in snapshots.groupby("method")["frequency_error_hz"]:
            extras[name]["frequency_rmse_hz"] = np.sqrt((errors**2).mean())

    nodes = pd.DataFrame(node_labels(study.network))[judged]
    tables = {
        "nodes": stack(
            "method", {n: nodes.assign(**s.by_node.figures()) for n, s in scores.items()}
        ),
        "hours": stack(
            "method",
            {
                n: pd.DataFrame({"hour": np.arange(24)} | s.by_hour.figures())
                for n, s in scores.items()
            },
        ),
        "settings": stack("method", {n: s.settings.table() for n, s in scores.items()}),
        "snapshots": snapshots,
        **study.tables(),
    }
    figures |= {
        "held_out_weeks": study.hold_out.week_count if study.hold_out else 0,
        "methods": {name: each.figures() | extras[name] for name, each in scores.items()},
        "seconds_per_snapshot": {name: each.seconds / count for name, each in scores.items()},
    }
    return run.finish(figures, tables)


def _failures(run: Run, snapshots: pd.DataFrame) -> dict[str, int]:
    if not snapshots["converged"].any():
        raise error_for(snapshots.iloc[0])
    counts = {}
    for name, rows in snapshots.groupby("method", sort=False):
        problems = rows.loc[~rows["converged"], "problem"]
        counts[name] = len(problems)
        if len(problems):
            count = counted(len(problems), "snapshot")
            run.note(f"{name} failed on {count}. Its scores leave these out. {problems.iloc[0]}")
    return counts
