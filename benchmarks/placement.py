"""The analytic risk against Monte Carlo, and a large placement against single estimates."""

from functools import partial
from pathlib import Path
from time import perf_counter

import cosim
from benchmarks.common import fastest, public_feeder, verdict
from benchmarks.memory import peak_gb

METERS, DRAWS = 20, 7600


def run() -> None:
    compare_risk_methods()
    if master := public_feeder("ieee8500/Master-unbal.dss"):
        feeder = cosim.Feeder(master)
        readings = cosim.measure(feeder, jobs=1).readings.query("time == time.min()")
        [single] = fastest(partial(cosim.Estimator(feeder), readings), rounds=3)
        began = perf_counter()
        size = peak_gb(partial(place, master))
        ratio = (perf_counter() - began) / single
        print(
            f"  IEEE 8500, {METERS} meters: {ratio:.0f} single estimates of {single:.2f} s "
            f"{verdict(ratio <= 200, '200')}, {size:.2f} GB {verdict(size <= 2, '2')}"
        )


def compare_risk_methods() -> None:
    """Whole calls that judge the installed meters, and add none."""
    options = {"balanced": True, "rho": 0.8, "angle_floor": 0, "pseudo_from": "forecast"}
    options |= {"max_meters": 0, "check_draws": 0, "jobs": 1}
    judge = partial(cosim.place_meters, cosim.Feeder("uk95"), **options)
    drawn = (partial(judge, risk=risk, draws=DRAWS) for risk in ("linear-mc", "nonlinear-mc"))
    analytic, linear, full = fastest(judge, *drawn, rounds=3)
    print(
        f"  uk95: with the analytic risk a call takes {1000 * analytic:.0f} ms; with {DRAWS:,} "
        f"nonlinear draws {full / analytic:.1f}× that, with linear ones {linear / analytic:.1f}×"
    )


def place(master: Path) -> None:
    """A target that twenty meters cannot reach, so that all are placed and then swapped."""
    result = cosim.place_meters(
        master, v_error=0.2, angle_error=1, max_meters=METERS, check_draws=0, pseudo_from="forecast"
    )
    assert result.summary["added"] == METERS
