"""The analytic risk against Monte Carlo, and a large placement against single estimates."""

from functools import partial
from pathlib import Path
from time import perf_counter

import cosim
from benchmarks.common import fastest, public_feeder, verdict
from benchmarks.deviations import rated_problem
from benchmarks.memory import peak_gb
from cosim.estimation.uncertainty import uncertainty
from cosim.estimation.wls import wls
from cosim.options.placement import PlacementAssumptions
from cosim.placement.accuracy import Accuracy
from cosim.placement.evaluator import Evaluator
from cosim.runtime.workers import Workers

METERS = 20


def run() -> None:
    compare_risk_methods()
    if master := public_feeder("ieee8500/Master-unbal.dss"):
        problem = rated_problem(master)
        [single] = fastest(lambda: uncertainty(wls(problem)), rounds=3)
        began = perf_counter()
        size = peak_gb(partial(place, master))
        ratio = (perf_counter() - began) / single
        print(
            f"  IEEE 8500, {METERS} meters: {ratio:.0f} single estimates of {single:.2f} s "
            f"{verdict(ratio <= 200, '200')}, {size:.2f} GB {verdict(size <= 2, '2')}"
        )


def compare_risk_methods() -> None:
    meters, accuracy = cosim.Meters("uk95", balanced=True), Accuracy(angle_floor=0)
    mapper = Workers(jobs=1).map_with_progress
    evaluator = Evaluator(meters._metered, PlacementAssumptions(rho=0.8), accuracy, 0, mapper)
    plan, draws = meters._plan, accuracy.draws_needed(0.05)
    risks = ("analytic", "linear-mc", "nonlinear-mc")
    analytic, linear, full = fastest(
        *(partial(evaluator.evaluate, plan, r, draws) for r in risks), rounds=3
    )
    print(
        f"  uk95: analytic risk takes {1000 * analytic:.0f} ms; {draws:,} nonlinear draws "
        f"{full / analytic:.0f}× that {verdict(full >= 30 * analytic, '30')}, "
        f"linear ones {linear / analytic:.0f}×"
    )


def place(master: Path) -> None:
    """A target that twenty meters cannot reach, so that all are placed and then swapped."""
    result = cosim.place_meters(
        master, v_error=0.2, angle_error=1, max_meters=METERS, check_draws=0, pseudo_from="forecast"
    )
    assert result.summary["added"] == METERS
