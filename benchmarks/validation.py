"""An hour of `validate`, and a snapshot in a control loop, in hours of `replay`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import cosim
from benchmarks.common import fastest, public_feeder, verdict
from cosim.bundled import YEAR

YEAR_HOURS = 8760
METERS_123 = pd.DataFrame(
    [("voltage", bus, 1.0) for bus in ("150", "150r", "9r", "25r", "160r", "65", "83", "114")]
    + [("flow", f"line.{line}", 2.0) for line in ("l115", "l13", "l58", "l67", "l86")],
    columns=["type", "location", "error_pct"],
)
"""A voltage at the source, behind each regulator and at three ends, and five flows."""


def run() -> None:
    against_replay("bus23", cosim.Feeder("bus23", case="all"), {"wls": (10, {"days": 364})})
    if master := public_feeder("ieee123/IEEE123Master.dss"):
        ieee123(master)
    if master := public_feeder("ieee8500/Master.dss"):
        against_replay("IEEE 8500", cosim.Feeder(master), {"wls": (5, {"days": 24})}, 14)


def ieee123(master: Path) -> None:
    feeder, clean = cosim.Feeder(master), {"meters": METERS_123, "days": 40}
    faulty = clean | {"days": 8, "gross_rate": 0.05, "fault": "no-settings"}
    runs = {"wls": (10, clean | {"days": 364})}
    for method in ("mcc", "wls-lnr"):
        runs[method] = 40, clean | {"method": method}
        runs[f"{method}, 5 % gross errors and no taps"] = 100, faulty | {"method": method}
    hour = against_replay("IEEE 123", feeder, runs)

    meters = cosim.Meters(feeder, METERS_123)
    estimator = cosim.Estimator(feeder, meters, pseudo_from="history")
    week = [
        meters.read(step) for step in cosim.Simulation(feeder).run(cosim.Sampler(feeder).draw())
    ]
    loop, year = fastest(lambda: [estimator(each).v_pu for each in week], hour, rounds=3)
    ratio = loop / len(week) / (year / YEAR_HOURS)
    print(
        f"  IEEE 123, one snapshot through Estimator: {1000 * loop / len(week):.1f} ms, "
        f"{ratio:.1f} hours of replay {verdict(ratio <= 15, '15')}"
    )


def against_replay(
    label: str, feeder: cosim.Feeder, runs: dict[str, tuple[int, dict[str, Any]]], days: int = 365
) -> Callable[[], object]:
    """Each run has its target and options. Returns the replay, which is of so many days."""
    first = cosim.validate(feeder, pseudo_from="history", days=1, jobs=1)  # it compiles
    replay = partial(cosim.replay, feeder, jobs=1)
    if days < 365:
        history = pd.read_csv(YEAR, nrows=24 * days)
        replay = partial(replay, history=history, assign=first.assignment)
    for name, (target, options) in runs.items():
        validate = partial(cosim.validate, feeder, pseudo_from="history", jobs=1, **options)
        ours, theirs = fastest(validate, replay, rounds=1)
        ours, theirs = ours / (24 * options["days"]), theirs / (24 * days)
        print(
            f"  {label}, {name}, {options['days']} days: {1000 * ours:.1f} ms an hour, against "
            f"{1000 * theirs:.2f} for replay: {ours / theirs:.1f}× "
            f"{verdict(ours <= target * theirs, str(target))}",
            flush=True,
        )
    return replay
