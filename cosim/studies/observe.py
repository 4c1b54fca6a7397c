"""What a meter plan can see, and which of its readings cannot be spared."""

import numpy as np
import pandas as pd

from cosim.estimation.observability import blind_nodes, critical_readings, islands
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.problem import Problem
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.metering.meters import Meters
from cosim.metering.tables import channel_labels
from cosim.network.layout import lay_out
from cosim.network.tables import node_labels
from cosim.options.docstrings import documented
from cosim.options.estimation import Assumptions
from cosim.options.studies import Observe
from cosim.options.types import (
    PathLike,
    TableSource,
)
from cosim.results.result import Result
from cosim.runtime.progress import shows_compilation
from cosim.studies.run import Run, meter_plan


@shows_compilation
@documented(Observe)
def observe(
    feeder: Feeder | PathLike,
    *,
    meters: Meters | TableSource | None = None,
    case: PathLike | None = None,
    balanced: bool = False,
    pseudo: bool = False,
    known_source: bool = False,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Find the unobservable nodes, observable islands, critical readings and critical sets.

    The feeder is at its rated load. The study judges the meters alone, unless `pseudo` adds the
    pseudo-readings that `estimate` would use.

    Returns
    -------
    Result
        The summary has `observable`, and lists the unobservable nodes in `blind_nodes`. The table
        `nodes` gives each node's island, and `readings` marks the critical readings and their sets.

    Examples
    --------
    >>> cosim.observe("ieee13", pseudo=True).summary["observable"]
    True
    """
    options = Observe(**locals())
    run = Run(options)
    opened = open_feeder(run, feeder, case)
    placed = Meters(opened, meter_plan(options), balanced=balanced)
    run.include(placed._inputs)
    metered, assumptions = placed._metered, Assumptions(known_source=known_source)
    builder = ProblemBuilder(metered, placed._plan.channels, assumptions)
    values = builder.model.values(metered.solved)
    aided = builder.pose(metered.network, values, np.ones(len(values)))
    problem = aided if pseudo else aided.without(aided.is_pseudo)

    if not problem.has_voltage_level:
        run.note(
            "No voltage is read, so an estimate needs --known-source, even if every node is "
            "observable."
        )
    is_blind = blind_nodes(problem)
    nodes = pd.DataFrame(node_labels(metered.network) | {"observable": ~is_blind})
    nodes["island"] = _numbered_islands(problem)
    is_critical, sets = critical_readings(problem)
    findings = {"is_pseudo": problem.is_pseudo, "critical": is_critical, "critical_set": sets}
    readings = pd.DataFrame(channel_labels(problem.model.channels) | findings).iloc[problem.used]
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
        "case": opened._case_name,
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
        "meters": placed.plan,
        "layout": lay_out(metered.network, opened._circuit.coordinates),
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
