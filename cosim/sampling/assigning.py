"""Decide what drives each element of each case: a history, its own shape, or its rating."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import Circuit
from cosim.errors import counted, require, some
from cosim.feeder.locating import Location
from cosim.network.shapes import Shape
from cosim.options.sampling import HistoryOptions
from cosim.options.types import TableSource
from cosim.sampling import assignment as links
from cosim.sampling import assignment_table
from cosim.sampling.allocation import Allocation, allocate
from cosim.sampling.allocation_notes import allocation_notes, require_in_scale
from cosim.sampling.assignment import Assignment, ElementNames, Link
from cosim.sampling.assignment_table import Given, Row, as_table, given_in_case, read_rows, row_of
from cosim.sampling.departures import departures, interpolation_notes
from cosim.sampling.detail import Detail
from cosim.sampling.downstream import head_names
from cosim.sampling.expectation import Expectation
from cosim.sampling.exports.reading import bundled_year, read_survey
from cosim.sampling.exports.survey import Survey
from cosim.sampling.head_detail import with_detail
from cosim.sampling.heads import group_loads, measured_case, read_meters
from cosim.sampling.history import HOURS, History
from cosim.sampling.plausibility import capacities_kw, check_plausibility, idle_ratings
from cosim.sampling.sums import add_up
from cosim.tables.inputs import Inputs
from cosim.tables.table import Table

_UNDATED_YEAR = pd.date_range("2018-01-01", "2018-12-31")  # it starts on a Monday


@dataclass(frozen=True, eq=False)
class CaseAssignments:
    history: History
    assignments: dict[str, Assignment]
    table: pd.DataFrame
    """The mapping, in the form that `--assign` reads. It names the user's own series, so a
    head has its rows, and the loads that share its series have none."""

    def expectation(self, case: str, circuit: Circuit) -> Expectation:
        elements = {element.name: element for element in circuit.elements}
        assignment = self.assignments[case]
        multipliers = [link.multiplier(elements[link.element]) for link in assignment.links]
        return Expectation.of(self.history, assignment, multipliers)

    def importance(self) -> Complexes:
        """How many kW and kvar one unit of each series moves, in the case that it moves most."""
        weights = np.zeros((len(self.assignments), len(self.history.names), 2))
        for case, assignment in enumerate(self.assignments.values()):
            scales = np.reshape([(each.scale, each.q_scale) for each in assignment.links], (-1, 2))
            np.add.at(weights[case], assignment.columns, np.abs(scales))
        importance: Complexes = weights.max(axis=0) @ np.array([1, 1j])
        return importance


def assign_cases(
    inputs: Inputs,
    feeder: Location,
    circuits: Mapping[str, Circuit],
    options: HistoryOptions,
    steps_an_hour: int = 1,
    also_used: Collection[str] = (),
) -> CaseAssignments:
    """`also_used` are series that the study wants for itself, though they drive no element."""
    survey, table = read_files(inputs, circuits.values(), options, steps_an_hour, also_used)
    history = survey.history if survey else None
    del survey  # it holds every series a second time
    source = "user"
    if history is None:
        history, source = _default_history(inputs, circuits.values(), table)
    if steps_an_hour > 1 and not history.detail:
        history = replace(history, detail=Detail.of(history.days, history.power))
    if table is None and source == "bundled":
        table = _read_assignment(inputs, feeder.default("assignment.csv"))
    history, given, heads, chosen, _ = _link(inputs, circuits, history, source, table, also_used)

    allocated: dict[str, set[str]] = {case: set() for case in circuits}
    if table and heads:
        # The bundled year is only a default, so it gives way to a head.
        taken = {
            case: {*given[case], *(name for name in each if each[name] and source == "user")}
            for case, each in chosen.items()
        }
        allocation = _allocate(inputs, table, heads, circuits, history, chosen, taken)
        history = history.joined(allocation.demand)
        for case, each in chosen.items():
            allocated[case] = (each.keys() & allocation.links.keys()) - taken[case]
            each |= {name: allocation.links[name] for name in allocated[case]}

    inputs.note(*idle_ratings(circuits, chosen))
    shapes = _fall_back_on_own_shapes(inputs, circuits, chosen, is_expected=source == "shapes")
    if shapes:
        history = history.joined(links.shapes_as_history(shapes, history))
    require(bool(history.names), f"{feeder.master} has no load or generator to vary.")
    assignments = {
        case: Assignment.of(filter(None, each.values()), history, circuits[case].shapes.drawable)
        for case, each in chosen.items()
    }
    for case, circuit in circuits.items():
        inputs.note(*departures(circuit, assignments[case], history))
        inputs.note(*interpolation_notes(history, assignments[case], steps_an_hour))
    written = {
        case: {
            name: (name in given[case] and given[case][name].rows) or (row_of(name, link),)
            for name, link in each.items()
            if name not in allocated[case]
        }
        for case, each in chosen.items()
    }
    return CaseAssignments(history, assignments, as_table(heads, written))


def read_files(
    inputs: Inputs,
    circuits: Iterable[Circuit],
    options: HistoryOptions,
    steps_an_hour: int = 1,
    also_used: Collection[str] = (),
) -> tuple[Survey | None, Table | None]:
    """The user's history and assignment, where they gave them."""
    table = _read_assignment(inputs, options.assign)
    elements = {
        name
        for circuit in circuits
        for each in circuit.elements
        for name in (each.name, each.name.partition(".")[2], each.bus)
    }
    assigned = {*also_used, *(table.text("series") if table else ())} - {""}
    return read_survey(inputs, options, elements, assigned, steps_an_hour=steps_an_hour), table


def driven_elements(
    inputs: Inputs, circuit: Circuit, case: str, history: History, table: Table | None
) -> dict[str, list[str]]:
    """By the name of each series that drives any. It makes the checks of a run, but no solve."""
    linked = _link(inputs, {case: circuit}, history, "user", table)
    driven = defaultdict(list)
    for row in linked.heads:
        driven[row.series].append(row.element)
    for element, parts in linked.parts[case].items():
        for link in parts:
            driven[link.series].append(element)
    if not linked.heads:
        _fall_back_on_own_shapes(inputs, {case: circuit}, linked.chosen, is_expected=False)
    return driven


class _Linked(NamedTuple):
    history: History
    """With a series for each sum of meters."""
    given: dict[str, dict[str, Given]]
    heads: list[Row]
    chosen: dict[str, dict[str, Link | None]]
    parts: dict[str, dict[str, tuple[Link, ...]]]
    """By case and element, the links to the user's own series."""


def _link(
    inputs: Inputs,
    circuits: Mapping[str, Circuit],
    history: History,
    source: str,
    table: Table | None,
    also_used: Collection[str] = (),
) -> _Linked:
    given, heads = _read_rows(inputs, table, circuits, history)
    at_heads = {row.series for row in heads}
    found = _choose(circuits, history, source, given, at_heads)
    several = (parts for each in found.values() for parts in each.values() if len(parts) > 1)
    history, sums = add_up(history, several)
    chosen = {
        case: {name: sums.get(parts, parts[0]) if parts else None for name, parts in each.items()}
        for case, each in found.items()
    }
    if source == "user":
        summed = {link.series: [part.series for part in parts] for parts, link in sums.items()}
        others = {*at_heads, *filter(None, map(history.find, also_used))}
        inputs.note(*check_plausibility(history, chosen, circuits, table, summed, others))
    return _Linked(history, given, heads, chosen, found)


def _read_assignment(inputs: Inputs, source: TableSource | None) -> Table | None:
    if source is None:
        return None
    return inputs.read(source, "assignment", assignment_table.REQUIRED, assignment_table.OPTIONAL)


def _read_rows(
    inputs: Inputs, table: Table | None, circuits: Mapping[str, Circuit], history: History
) -> tuple[dict[str, dict[str, Given]], list[Row]]:
    """What the table gives the elements of each case, and its rows for heads."""
    if table is None:
        return {case: {} for case in circuits}, []
    cases = set(map(str.lower, circuits))
    if strays := set(table.text("case")) - {"", *cases}:
        inputs.note(
            f"{table.name}: these cases are not run, so their rows are not used: "
            f"{some(sorted(strays))}."
        )
    known = ElementNames({e.name: e for each in circuits.values() for e in each.elements}.values())
    heads: dict[str, list[str]] = {}
    for circuit in circuits.values():
        heads = head_names(circuit.network) | heads
    rows, head_rows = read_rows(table, history, known, heads, cases)
    given = {
        case: given_in_case(table, rows, case.lower(), circuit.elements, history)
        for case, circuit in circuits.items()
    }
    return given, head_rows


def _allocate(
    inputs: Inputs,
    table: Table,
    heads: Sequence[Row],
    circuits: Mapping[str, Circuit],
    history: History,
    chosen: Mapping[str, Mapping[str, Link | None]],
    taken: Mapping[str, Collection[str]],
) -> Allocation:
    case = measured_case(table, heads, circuits)
    circuit = circuits[case]
    require(
        not circuit.is_frozen,
        f"{circuit.script.name} sets LoadModel=Admittance, so its loads cannot follow a head's "
        f"series. Set LoadModel=PowerFlow; for constant impedances, give the loads model=2.",
    )
    meters = read_meters(table, heads, circuit, history)
    groups = group_loads(table, circuit, meters, taken[case])
    require_in_scale(circuit, meters, capacities_kw({case: circuit}))
    sharing = {load.name for group in groups for load in group.loads}
    others = {name: link for name, link in chosen[case].items() if link and name not in sharing}
    allocation = allocate(circuit, history, meters, groups, others.values(), inputs.watch)
    inputs.note(*allocation_notes(allocation, circuit, case if len(circuits) > 1 else None, others))
    return (
        with_detail(allocation, circuit, history, others.values()) if history.detail else allocation
    )


def _default_history(
    inputs: Inputs, circuits: Iterable[Circuit], table: Table | None
) -> tuple[History, str]:
    named = filter(None, table.text("series")) if table else ()
    is_assigned = any(not series.startswith(links.OWN_SHAPE) for series in named)
    shapes, modes, short = [], set(), set()
    for circuit in circuits:
        for each in circuit.elements:
            varies = each.shape and each.shape.varies
            if each.shape and varies and each.name not in circuit.shapes.daily:
                shapes.append(each.shape)
                modes.add(circuit.shapes.mode)
            elif varies or each.name in circuit.shapes.ignored:
                short |= {circuit.shapes.ignored.get(each.name, "daily"), *["daily"] * bool(varies)}
    if is_assigned or not shapes:
        if short:
            inputs.note(
                f"The feeder's {' and '.join(sorted(short))} shapes do not cover a year, so the "
                f"bundled series replace them. To keep a shape, give it to the element as yearly=."
            )
        history = bundled_year(inputs)
        if not is_assigned:
            inputs.note(
                "Each load peaks at its rating, but at a different hour, so the feeder stays below "
                "its rated demand."
            )
        return history, "bundled"
    inputs.note(
        f"No --history was given, so the feeder's own {' and '.join(sorted(modes))} shapes are "
        "used. They have no dates, so their first day is taken as Monday 1 January."
    )
    if (longest := max(ceil(shape.span_h - 1e-3) for shape in shapes)) < 360 * HOURS:
        inputs.note(f"Those shapes last only {counted(longest, 'hour')}, and repeat all year.")
    nothing = np.zeros((len(_UNDATED_YEAR), HOURS, 0), dtype=complex)
    return History(_UNDATED_YEAR, (), nothing, np.zeros(0, dtype=bool)), "shapes"


def _choose(
    circuits: Mapping[str, Circuit],
    history: History,
    source: str,
    given: Mapping[str, Mapping[str, Given]],
    at_heads: Collection[str],
) -> dict[str, dict[str, tuple[Link, ...]]]:
    """For every element of every case, the links that add up to its power."""
    everywhere = [element for circuit in circuits.values() for element in circuit.elements]
    chosen = {}
    for case, circuit in circuits.items():
        elements, parts = circuit.elements, {name: each.links for name, each in given[case].items()}
        found: list[Link] = []
        if source == "bundled":
            rest = [element for element in elements if element.name not in parts]
            found = links.links_to_bundled_year(rest, history, everywhere)
        elif source == "user":
            found = links.links_by_name(elements, history, parts, at_heads)
        parts |= {link.element: (link,) for link in found}
        chosen[case] = {element.name: parts.get(element.name, ()) for element in elements}
    return chosen


def _fall_back_on_own_shapes(
    inputs: Inputs,
    circuits: Mapping[str, Circuit],
    chosen: Mapping[str, dict[str, Link | None]],
    is_expected: bool,
) -> list[Shape]:
    """Link each element that has no series to its own shape, and say how many had none."""
    shapes: dict[str, Shape] = {}
    on_shapes, on_ratings = set(), set()
    for case, circuit in circuits.items():
        for element in circuit.elements:
            if chosen[case][element.name]:
                continue
            if shape := element.shape:
                # A case may give a shape new values under its old name.
                if not shapes.setdefault(shape.name, shape).is_like(shape):
                    shape = replace(shape, name=f"{shape.name}@{case.lower()}")
                    shapes[shape.name] = shape
                chosen[case][element.name] = links.link_to_own_shape(element, shape)
                on_shapes.add(element.name)
            else:
                on_ratings.add(element.name)
    for names, kept in ((() if is_expected else on_shapes, "own shape"), (on_ratings, "rating")):
        if names:
            count = counted(len(names), "element")
            inputs.note(
                f"With no series, {count} kept the feeder's {kept}: {some(sorted(names), 3)}."
            )
    if lit := sorted(name for name in on_ratings if name.startswith("pvsystem.")):
        inputs.note(
            f"These PV systems have no series or shape, so they generate their rated power day and "
            f"night: {some(lit, 3)}."
        )
    return list(shapes.values())
