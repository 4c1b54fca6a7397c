"""Estimators on identical synthetic readings, scored against OpenDSS's truth."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from cosim.errors import counted, require
from cosim.estimation.methods import Method
from cosim.estimation.posing import Assumptions
from cosim.estimation.scores import Errors, Scores
from cosim.estimation.scoring import Estimator, score_day
from cosim.estimation.tables import error_for
from cosim.metering.faults import Faults
from cosim.metering.metered_day import MeteredStudy
from cosim.metering.tables import node_labels
from cosim.network.layout import lay_out
from cosim.results.result import Result
from cosim.sampling.assigning import HistoryOptions
from cosim.studies.run import PathLike, Run, as_list, stack
from cosim.tables.table import TableSource, TableSources


def validate(
    feeder: PathLike,
    *,
    meters: TableSource | None = None,
    method: str | Estimator | Sequence[str | Estimator] = "wls",
    case: PathLike | None = None,
    history: TableSources | None = None,
    reactive: TableSources | None = None,
    start: str | None = None,
    step: str | None = None,
    timezone: str | None = None,
    assign: TableSource | None = None,
    days: int = 7,
    correlation: str = "space-time",
    balanced: bool = False,
    droop: TableSource | None = None,
    pseudo: bool = True,
    pseudo_error: float = 50.0,
    pseudo_from: str = "forecast",
    pseudo_band: float | None = None,
    rho: float = 0.0,
    known_source: bool = False,
    linear_step: str = "hachtel",
    kernel: float | None = None,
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
    """Run sampled days through OpenDSS, read the meters each hour, and score the estimators.

    A method is a name, or a function of your own. That takes one snapshot's readings as a
    DataFrame, pseudo-readings and device settings included, and returns a DataFrame with `bus`,
    `phase`, `v_pu`, `angle_deg` and, if it can, `v_std_pu` and `angle_std_deg`.
    """
    run = Run("validate", locals())
    faults = Faults(gross_rate, gross_count, gross_kind, gross_size, dropout, stale_taps)
    assumptions = Assumptions(pseudo, pseudo_error, rho, known_source, pseudo_from, pseudo_band)
    methods: dict[str, Method | Estimator] = {}
    for each in as_list(method) or ["wls"]:
        name = each if isinstance(each, str) else getattr(each, "__name__", type(each).__name__)
        require(name not in methods, f"Two methods are named '{name}'.")
        methods[name] = each if callable(each) else Method(each, linear_step, kernel)
    options = HistoryOptions(history, reactive, start, step, timezone, assign)
    study = MeteredStudy(run, feeder, case, meters, options, balanced, droop)
    metered, judged = study.metered, ~study.metered.service.is_neutral
    for each in methods.values():
        run.note(*each.remarks(metered.network, assumptions) if isinstance(each, Method) else ())

    scores = {name: Scores(Errors.none(int(judged.sum()))) for name in methods}
    statuses, unsolved = [], []
    units = study.units(days, assumptions, faults)
    for day in run.workers.map_with_progress(
        partial(score_day, methods), units, days, "Validated days"
    ):
        for name, found in day.scores.items():
            scores[name].add(found)
        statuses += day.statuses
        unsolved += day.unsolved
    count = len(statuses) // len(methods)
    study.note_failures(unsolved, count)
    snapshots = pd.DataFrame(statuses)
    failed = _failures(run, snapshots)

    extras: dict[str, dict[str, float]] = {name: {"failed": failed[name]} for name in methods}
    if "frequency_error_hz" in snapshots:
        for name, errors in snapshots.groupby("method")["frequency_error_hz"]:
            extras[name]["frequency_rmse_hz"] = np.sqrt((errors**2).mean())

    nodes = pd.DataFrame(node_labels(metered.network))[judged]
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
        "snapshots": snapshots,
        "meters": study.meters,
        "assignment": study.loading.table,
        "layout": lay_out(metered.network, metered.circuit.coordinates),
    }
    figures = {
        "case": study.case,
        "snapshots": count,
        "failed_hours": len(unsolved),
        "channels": len(study.plan.channels),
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
            run.note(f"{name} failed on {count}, which its errors leave out. {problems.iloc[0]}")
    return counts
