"""Every voltage's deviation on IEEE 8500: from the LU factors, and by a solve for each reading."""

from pathlib import Path
from unittest.mock import patch

import numpy as np

import cosim
from benchmarks.common import fastest, public_feeder
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.problem import Problem
from cosim.estimation.uncertainty import uncertainty
from cosim.estimation.wls import wls
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import Channel
from cosim.options.estimation import Assumptions


def run() -> None:
    if (master := public_feeder("ieee8500/Master-unbal.dss")) is None:
        return
    problem = rated_problem(master)
    estimate = wls(problem)

    def by_solving() -> None:
        with patch("cosim.estimation.linear._WORK_WORTH_COMPILING", np.inf):
            uncertainty(estimate)

    one, ours, plain = fastest(
        lambda: wls(problem), lambda: uncertainty(estimate), by_solving, rounds=2
    )
    print(
        f"  the estimate {one:.2f} s; its deviations {ours:.2f} s, "
        f"{plain / ours:.0f}× faster than a solve for each reading"
    )


def rated_problem(master: Path) -> Problem:
    """The source's voltage, and a pseudo-reading on every load."""
    metered = MeteredNetwork(cosim.Feeder(master), False)
    voltage = Channel("v", metered.network.source.bus, 0, "1")
    snapshots = ProblemBuilder(metered, [voltage], Assumptions())
    values, sigmas, _ = snapshots.pseudo_readings(None)
    return snapshots.pose(metered.network, np.append(1.05, values), np.append(0.003, sigmas))
