"""The best buses for PMUs."""

from functools import partial

import numpy as np
import pandas as pd

from cosim.arrays import Bools
from cosim.errors import StudyError, counted, require, some
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.metering.installed import old_and_new, plan_of, read_installed
from cosim.metering.meters import Meters
from cosim.metering.network import MeteredNetwork
from cosim.metering.tables import channel_labels
from cosim.network.layout import lay_out
from cosim.network.tables import node_labels
from cosim.options.docstrings import documented
from cosim.options.studies import PlacePmus
from cosim.options.types import Names, PathLike, PmuSearch, TableSource
from cosim.placement.candidates import named_sites
from cosim.placement.coverage import Coverage
from cosim.placement.exact import Sites, fewest, most_covered
from cosim.placement.genetic import evolve
from cosim.results.result import Result
from cosim.runtime.workers import working
from cosim.streams import Stream
from cosim.studies.run import Run, meter_plan


@documented(PlacePmus)
def place_pmus(
    feeder: Feeder | PathLike,
    *,
    count: int | None = None,
    meters: Meters | TableSource | None = None,
    case: PathLike | None = None,
    balanced: bool = False,
    survive_loss: bool = False,
    existing: Names | None = None,
    bar: Names | None = None,
    meter_error: float = PlacePmus.meter_error,
    search: PmuSearch = PlacePmus.search,
    runs: int = PlacePmus.runs,
    time_limit: float = PlacePmus.time_limit,
    seed: int = PlacePmus.seed,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Find the fewest PMUs that observe every bus, or the best buses for `count` new PMUs.

    With `count`, the PMUs are placed so that they can check as many SCADA readings as possible.
    The PMUs in `meters` and at the `existing` buses stay, and are not among the `count`.

    Returns
    -------
    Result
        `summary["buses"]` lists the buses with a PMU. The table `meters` is a plan with the
        installed and the new meters. `nodes` shows what is observed, and `readings` shows which
        SCADA readings are covered.

    Examples
    --------
    >>> cosim.place_pmus("ieee30").summary["added"]
    10
    """
    options = PlacePmus(**locals())
    run = Run(options)
    opened = open_feeder(run, feeder, case)
    metered = MeteredNetwork(opened, balanced)
    run.note(*metered.remarks())
    plan, installed = read_installed(run, metered, meter_plan(options))
    is_pmu = (installed["type"] == "pmu").to_numpy()
    scada = plan.only(np.flatnonzero(~is_pmu).tolist()).channels
    coverage = Coverage.of(metered.places, metered.service.is_neutral, scada)

    buses = np.array(metered.network.nodes.buses)
    listed = set(installed.loc[is_pmu, "bus"])
    unlisted = named_sites("--existing", existing, metered, buses_only=True) - listed
    barred = named_sites("--bar", bar, metered, buses_only=True)
    is_there = np.isin(buses, list(listed | unlisted))
    sites = Sites(
        is_there, np.isin(buses, metered.service.buses) & ~np.isin(buses, list(barred)) & ~is_there
    )

    genetic, gap = None, None
    if count is None:
        _require_sight(metered, coverage, sites, 1 + survive_loss)
        with working("Solving", quiet):
            has_pmu, gap = fewest(coverage, sites, 1 + survive_loss, time_limit)
    else:
        require(
            bool(scada),
            "--count places PMUs to check SCADA readings, and there are none. Give --meters.",
        )
        require(
            count <= sites.allowed.sum(),
            f"--count is more than the {sites.allowed.sum()} buses that can take a new PMU.",
        )
        if search == "milp":
            with working("Solving", quiet):
                has_pmu, gap = most_covered(coverage, sites, count, time_limit)
        else:
            one_run = partial(_genetic_run, coverage, sites, count, seed)
            bests = list(run.workers.map_with_progress(one_run, range(runs), runs, "Genetic runs"))
            scores = pd.Series(coverage.covered(np.transpose(bests)).sum(axis=0))
            has_pmu = bests[scores.idxmax()]
            genetic = {
                "runs": runs,
                "best": scores.max(),
                "mean": scores.mean(),
                "std": scores.std(),
            }

    order, steps = _in_order_of_gain(coverage, sites, has_pmu)
    _, there = plan_of([("pmu", bus, meter_error) for bus in sorted(unlisted)], metered)
    _, added = plan_of([("pmu", str(buses[bus]), meter_error) for bus in order], metered)
    sightings = coverage.sightings(has_pmu).astype(int)
    nodes = pd.DataFrame(node_labels(metered.network)).iloc[coverage.nodes]
    tables = {
        "meters": old_and_new(old_and_new(installed, there), added),
        "nodes": nodes.assign(sightings=sightings),
        "readings": pd.DataFrame(channel_labels(scada) | {"covered": coverage.covered(has_pmu)}),
        "steps": steps,
        "layout": lay_out(metered.network, opened._circuit.coordinates),
    }
    figures = {
        "case": opened._case_name,
        "buses": buses[has_pmu],
        "added": len(order),
        "covered": int(coverage.covered(has_pmu).sum()),
        "readings": len(scada),
        "buses_seen": int((tables["nodes"].groupby("bus")["sightings"].min() > 0).sum()),
        "bus_count": nodes["bus"].nunique(),
        "gap": gap,
        "genetic": genetic,
    }
    return run.finish(figures, tables)


def _genetic_run(coverage: Coverage, sites: Sites, count: int, seed: int, number: int) -> Bools:
    return evolve(coverage, sites, count, Stream.GENETIC_RUNS.rng(seed, number))


def _require_sight(
    metered: MeteredNetwork, coverage: Coverage, sites: Sites, sightings: int
) -> None:
    short = coverage.nodes[coverage.sightings(sites.existing | sites.allowed) < sightings]
    if names := dict.fromkeys(metered.network.nodes.bus_names[node] for node in short.tolist()):
        raise StudyError(
            f"Even with a PMU at every free bus, fewer than {counted(sightings, 'PMU')} would see "
            f"the buses {some(names)}. Name fewer buses in --bar."
        )


def _in_order_of_gain(
    coverage: Coverage, sites: Sites, has_pmu: Bools
) -> tuple[list[int], pd.DataFrame]:
    """The new PMUs, each the one that adds most nodes to those before it; and the totals so far."""
    placed, steps = sites.existing.copy(), []
    order: list[int] = []
    while True:
        is_seen = coverage.sightings(placed) > 0
        steps.append((len(order), int(is_seen.sum()), int(coverage.covered(placed).sum())))
        if (placed == has_pmu).all():
            return order, pd.DataFrame(steps, columns=["added", "nodes_seen", "covered"])
        gains = np.where(has_pmu & ~placed, coverage.sees.T @ ~is_seen, -1)
        order.append(int(gains.argmax()))
        placed[order[-1]] = True
