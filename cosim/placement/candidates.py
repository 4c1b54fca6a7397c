"""The meters that a placement may choose from, and what each costs."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cosim.errors import InputError, require, require_choice
from cosim.metering.installed import interpret, plan_of
from cosim.metering.network import MeteredNetwork
from cosim.metering.plan import OPTIONAL, REQUIRED, MeterPlan
from cosim.network.model import GROUND
from cosim.studies.run import Run, as_list
from cosim.tables.table import TableSource

COSTS = {"voltage": 1.0, "flow": 1.0, "injection": 1.0, "current": 1.0, "pmu": 3.0}
DEFAULT_TYPES = ("voltage", "flow", "injection", "pmu")


def named_sites(
    option: str, names: object, metered: MeteredNetwork, buses_only: bool = False
) -> set[str]:
    """The buses and elements of a repeatable option, each of which may be a list with commas."""
    find = metered.places.bus if buses_only else metered.places.bus_or_element
    written = [name.strip().lower() for each in as_list(names) for name in str(each).split(",")]
    try:
        return {find(name) for name in written if name}
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def offer_meters(
    run: Run,
    metered: MeteredNetwork,
    installed: pd.DataFrame,
    candidates: TableSource | None,
    types: Sequence[str],
    error_pct: float,
    cost: Mapping[str, float] | Sequence[str] | str | None,
    allowed: set[str],
    barred: set[str],
) -> tuple[MeterPlan, pd.DataFrame]:
    """A site is a meter's own location, or the bus where it stands."""
    for each in types:
        require_choice("--meter-type", each, COSTS)
    require(0 < error_pct <= 100, "--meter-error must be above 0 and at most 100.")
    if candidates is None:
        plan, listed = plan_of(
            [(kind, at, error_pct) for kind in types for at in _sites(kind, metered)], metered
        )
    else:
        table = run.read(candidates, "candidates", REQUIRED, OPTIONAL)
        plan, listed = interpret(table, metered)
        for row in np.flatnonzero(listed["cost"] <= 0):
            raise table.error(row, "the cost must be above 0, or empty.")
    listed["cost"] = (
        listed["cost"].astype(float).fillna(listed["type"].map(_costs(cost)).astype(float))
    )
    sites, place = listed[["location", "bus"]], ["type", "location", "terminal", "phase"]
    is_open = ~sites.isin(barred).any(axis=1) & (sites.isin(allowed).any(axis=1) | (not allowed))
    # A second meter on the same spot is worth offering only if it is a better one.
    there = {
        tuple(row[:-1]): row[-1] for row in installed[[*place, "error_pct"]].to_numpy().tolist()
    }
    offered = listed[[*place, "error_pct"]].to_numpy().tolist()
    is_open &= np.array(
        [row[-1] < there.get(tuple(row[:-1]), np.inf) for row in offered], dtype=bool
    )
    return plan.only(np.flatnonzero(is_open).tolist()).renumbered(), listed[is_open]


def _sites(kind: str, metered: MeteredNetwork) -> list[str]:
    network = metered.network
    if kind in ("voltage", "pmu"):
        return list(metered.service.buses)
    if kind == "injection":
        attached = {injector.bus for injector in network.injectors}
        return [bus for bus in metered.service.buses if bus in attached]
    is_phase = np.append(~metered.service.is_neutral, False)
    return [
        branch.name
        for branch in network.branches.items
        if not branch.is_shunt and (is_phase[branch.nodes[0]] & (branch.nodes[0] != GROUND)).any()
    ]


def _costs(cost: Mapping[str, float] | Sequence[str] | str | None) -> dict[str, float]:
    pairs = (
        cost.items()
        if isinstance(cost, Mapping)
        else (each.partition("=")[::2] for each in as_list(cost))
    )
    costs = dict(COSTS)
    for kind, amount in pairs:
        require_choice("meter type in --cost", kind, COSTS)
        costs[kind] = float(pd.to_numeric(amount, errors="coerce"))
        require(0 < costs[kind] < np.inf, f"--cost {kind}= needs a number above 0, such as pmu=5.")
    return costs
