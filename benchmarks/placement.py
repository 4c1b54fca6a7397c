"""The analytic risk against Monte Carlo, and a large placement against single estimates."""

from functools import partial
from pathlib import Path
from time import perf_counter

import cosim
from benchmarks.common import fastest, public_feeder, verdict
from benchmarks.deviations import rated_problem
from benchmarks.memory import peak_gb
from cosim.estimation.posing import Assumptions
from cosim.estimation.uncertainty import uncertainty
from cosim.estimation.wls import wls
from cosim.feeder.finding import compile_one, find_feeder
from cosim.metering.installed import read_installed
from cosim.metering.network import MeteredNetwork
from cosim.placement.accuracy import Accuracy
from cosim.placement.evaluator import Evaluator
from cosim.studies.run import Run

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
    study = Run("benchmark", {"seed": 0, "jobs": 1, "quiet": True})
    feeder = find_feeder(study, "uk95")
    metered = MeteredNetwork(compile_one(study, feeder, None)[1], balanced=True)
    accuracy = Accuracy(1, 5, 0, 0.95)
    evaluator = Evaluator(study, metered, Assumptions(rho=0.8), accuracy)
    plan, draws = read_installed(study, feeder, metered, None)[0], accuracy.draws_needed(0.05)
    risks = ("analytic", "linear-mc", "nonlinear-mc")
    analytic, linear, full = fastest(
        *(partial(evaluator.verdict, plan, r, draws) for r in risks), rounds=3
    )
    print(
        f"  uk95: analytic risk takes {1000 * analytic:.0f} ms; {draws:,} nonlinear draws "
        f"{full / analytic:.0f}× that {verdict(full >= 30 * analytic, '30')}, "
        f"linear ones {linear / analytic:.0f}×"
    )


def place(master: Path) -> None:
    """A target that twenty meters cannot reach, so that all are placed and then swapped."""
    result = cosim.place_meters(
        master, v_error=0.2, angle_error=1, max_meters=METERS, check_draws=0
    )
    assert result.summary["added"] == METERS
