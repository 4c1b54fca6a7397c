"""PMU placement as mixed-integer linear programs, solved by HiGHS."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from cosim.arrays import Bools, Floats
from cosim.errors import StudyError
from cosim.placement.coverage import Coverage


class Sites(NamedTuple):
    existing: Bools
    allowed: Bools
    """Where a new PMU may go."""


class Solution(NamedTuple):
    has_pmu: Bools
    gap: float
    """How much better the optimum could be, as a share. Zero when this is proved to be it."""


def fewest(coverage: Coverage, sites: Sites, sightings: int, seconds: float) -> Solution:
    """The fewest PMUs by which every node is seen so many times."""
    buses = len(sites.existing)
    return _solve(np.ones(buses), [LinearConstraint(coverage.sees, sightings)], sites, seconds)


def most_covered(coverage: Coverage, sites: Sites, count: int, seconds: float) -> Solution:
    """The unknowns are a PMU at each bus, then each node seen, then each reading covered."""
    (readings, nodes), buses = coverage.needs.shape, len(sites.existing)
    reading, node = coverage.needs.nonzero()
    of_nodes, of_readings = (
        sparse.eye_array(nodes, format="csr"),
        sparse.eye_array(readings, format="csr"),
    )
    implications = sparse.block_array(
        [[-coverage.sees, of_nodes, None], [None, -of_nodes[node], of_readings[reading]]]
    )
    kind = np.repeat([0, 1, 2], [buses, nodes, readings])
    total = count + int(sites.existing.sum())
    rules = [LinearConstraint(implications, ub=0), LinearConstraint(kind == 0, total, total)]
    return _solve(-(kind == 2).astype(float), rules, sites, seconds)


def _solve(costs: Floats, rules: list[LinearConstraint], sites: Sites, seconds: float) -> Solution:
    buses, others = len(sites.existing), len(costs) - len(sites.existing)
    result = milp(
        costs,
        constraints=rules,
        integrality=np.arange(len(costs)) < buses,
        bounds=Bounds(
            np.append(sites.existing, np.zeros(others)),
            np.append(sites.existing | sites.allowed, np.ones(others)),
        ),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    if result.x is None:
        raise StudyError(f"No placement was found in {seconds:g} s. Raise --time-limit.")
    return Solution(result.x[:buses] > 0.5, 0.0 if result.status == 0 else float(result.mip_gap))
