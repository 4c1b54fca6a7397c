"""The meters that a placement may choose from, and what each costs."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cosim.errors import InputError, require, require_choice
from cosim.metering.installed import interpret, plan_of
from cosim.metering.network import MeteredNetwork
from cosim.metering.plan import OPTIONAL, REQUIRED, MeterPlan
from cosim.network.model import GROUND
from cosim.options.declaration import as_list
from cosim.options.meter_types import METER_TYPES
from cosim.options.placement import MeterSearchOptions
from cosim.tables.inputs import Inputs

_USUAL_TYPES = {"best": ("voltage", "flow", "injection", "pmu"), "ellipse": ("voltage", "flow")}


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


def candidate_meters(
    inputs: Inputs, metered: MeteredNetwork, installed: pd.DataFrame, options: MeterSearchOptions
) -> tuple[MeterPlan, pd.DataFrame]:
    """A site is a meter's own location, or the bus where it stands."""
    allowed = named_sites("--allow", options.allow, metered)
    barred = named_sites("--bar", options.bar, metered)
    if options.candidates is None:
        types = (
            (as_list(options.meter_type) or _USUAL_TYPES[options.search])
            if options.max_meters
            else ()
        )
        plan, listed = plan_of(
            [
                (kind, at, options.meter_error)
                for kind in types
                for at in _sites(METER_TYPES[kind].site, metered)
            ],
            metered,
        )
    else:
        table = inputs.read(options.candidates, "candidates", REQUIRED, OPTIONAL)
        plan, listed = interpret(table, metered)
        for row in np.flatnonzero(listed["cost"] <= 0):
            raise table.error(row, "the cost must be above 0, or empty.")
    listed["cost"] = (
        listed["cost"].astype(float).fillna(listed["type"].map(_costs(options.cost)).astype(float))
    )
    sites, place = listed[["location", "bus"]], ["type", "location", "terminal", "phase"]
    is_open = ~sites.isin(barred).any(axis=1) & (sites.isin(allowed).any(axis=1) | (not allowed))
    if options.meter_type:
        is_open &= listed["type"].isin(as_list(options.meter_type))
    # A second meter on the same spot is worth offering only if it is a better one.
    there = {
        tuple(row[:-1]): row[-1] for row in installed[[*place, "error_pct"]].to_numpy().tolist()
    }
    offered = listed[[*place, "error_pct"]].to_numpy().tolist()
    is_open &= np.array(
        [row[-1] < there.get(tuple(row[:-1]), np.inf) for row in offered], dtype=bool
    )
    return plan.only(np.flatnonzero(is_open).tolist()).renumbered(), listed[is_open]


def _sites(site: str, metered: MeteredNetwork) -> list[str]:
    network = metered.network
    if site == "bus":
        return list(metered.service.buses)
    if site == "injection":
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
    costs = {name: each.cost for name, each in METER_TYPES.items()}
    for kind, amount in pairs:
        require_choice("meter type in --cost", kind, METER_TYPES)
        costs[kind] = float(pd.to_numeric(amount, errors="coerce"))
        require(0 < costs[kind] < np.inf, f"--cost {kind}= needs a number above 0, such as pmu=5.")
    return costs
