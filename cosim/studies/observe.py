"""What a meter plan can see, and which of its readings cannot be spared."""

import numpy as np
import pandas as pd

from cosim.estimation.observability import blind_nodes, critical_readings, islands
from cosim.estimation.posing import Assumptions, ProblemBuilder
from cosim.estimation.problem import Problem
from cosim.feeder.finding import find_feeder
from cosim.metering.installed import read_meters
from cosim.metering.network import open_view
from cosim.metering.tables import channel_labels, node_labels
from cosim.network.layout import lay_out
from cosim.results.result import Result
from cosim.studies.run import PathLike, Run
from cosim.tables.table import TableSource


def observe(
    feeder: PathLike,
    *,
    meters: TableSource | None = None,
    case: PathLike | None = None,
    balanced: bool = False,
    pseudo: bool = False,
    known_source: bool = False,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Blind nodes, observable islands, critical readings and critical sets, at the rated load.

    The verdict is on the meters alone, unless `pseudo` adds the pseudo-readings of `estimate`.
    """
    run = Run("observe", locals())
    found = find_feeder(run, feeder)
    name, metered = open_view(run, found, case, balanced)
    plan, listed = read_meters(run, found, metered, meters)
    assumptions = Assumptions(known_source=known_source)
    snapshots = ProblemBuilder(metered.places, metered.solved, plan.channels, assumptions)
    values = snapshots.model.values(metered.solved)
    aided = snapshots.pose(metered.network, values, np.ones(len(values)))
    problem = aided if pseudo else aided.without(aided.is_pseudo)

    if not problem.has_voltage_level:
        run.note("No voltage is read, so an estimate needs --known-source whatever the rank says.")
    is_blind = blind_nodes(problem)
    nodes = pd.DataFrame(node_labels(metered.network) | {"observable": ~is_blind})
    nodes["island"] = _numbered_islands(problem)
    is_critical, sets = critical_readings(problem)
    verdicts = {"is_pseudo": problem.is_pseudo, "critical": is_critical, "critical_set": sets}
    readings = pd.DataFrame(channel_labels(problem.model.channels) | verdicts).iloc[problem.used]
    summary = (
        nodes[nodes["island"] > 0]
        .groupby("island")
        .agg(
            first_bus=("bus", "first"),
            buses=("bus", "nunique"),
            nodes=("bus", "size"),
            observable=("observable", "all"),
        )
    )
    figures = {
        "case": name,
        "observable": not is_blind.any(),
        "nodes": len(nodes),
        "blind_nodes": [
            metered.network.node_names[node] for node in np.flatnonzero(is_blind).tolist()
        ],
        "blind_with_pseudo": int(blind_nodes(aided).sum()),
        "islands": len(summary),
        "critical_readings": int(is_critical.sum()),
        "critical_sets": int(sets.max()),
    }
    tables = {
        "nodes": nodes,
        "islands": summary.reset_index(),
        "readings": readings,
        "meters": listed,
        "layout": lay_out(metered.network, metered.circuit.coordinates),
    }
    return run.finish(figures, tables)


def _numbered_islands(problem: Problem) -> pd.Series:
    """From 1, starting at the source. A node that no known flow joins to another bus has 0."""
    network = problem.model.network
    labels = pd.Series(islands(problem))
    reaches = pd.Series(network.nodes.bus).groupby(labels).transform("nunique") > 1
    reaches |= labels == labels[network.source.ports[0, 0]]
    # The phases of one segment of feeder are one island, though each is known by itself.
    segments = pd.Series(network.nodes.bus).groupby(labels).transform("min").where(reaches)
    return pd.Series(pd.factorize(segments)[0] + 1)
