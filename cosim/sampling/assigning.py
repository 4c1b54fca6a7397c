"""Decide what drives each element of each case: a history, its own shape, or its rating."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from math import ceil

import numpy as np
import pandas as pd

from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import Circuit
from cosim.errors import counted, require, some
from cosim.feeder.locating import Location
from cosim.network.equipment import Element
from cosim.network.shapes import Shape
from cosim.options.sampling import HistoryFiles, HistoryOptions
from cosim.options.types import TableSource
from cosim.sampling import assignment as links
from cosim.sampling.assignment import Assignment, ElementNames, Link
from cosim.sampling.departures import departures
from cosim.sampling.expectation import Expectation
from cosim.sampling.exports.reading import bundled_year, read_survey
from cosim.sampling.history import HOURS, History
from cosim.sampling.plausibility import check_plausibility, idle_ratings
from cosim.tables.inputs import Inputs
from cosim.tables.table import Table

_UNDATED_YEAR = pd.date_range("2018-01-01", "2018-12-31")  # it starts on a Monday


@dataclass(frozen=True, eq=False)
class CaseAssignments:
    history: History
    assignments: dict[str, Assignment]
    table: pd.DataFrame
    """The mapping, in the form that `--assign` reads."""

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


def read_history(
    inputs: Inputs, options: HistoryFiles, wanted: Collection[str] = ()
) -> History | None:
    survey = read_survey(inputs, options, wanted)
    return survey.history if survey else None


def assign_cases(
    inputs: Inputs, feeder: Location, circuits: Mapping[str, Circuit], options: HistoryOptions
) -> CaseAssignments:
    everywhere = [element for circuit in circuits.values() for element in circuit.elements]
    history, source = read_history(inputs, options), "user"
    table = _read_assignment(inputs, options.assign)
    if history is None:
        history, source = _default_history(inputs, circuits.values(), table)
    if table is None and source == "bundled":
        table = _read_assignment(inputs, feeder.default("assignment.csv"))
    if table and (strays := set(table.text("case")) - {"", *map(str.lower, circuits)}):
        inputs.note(
            f"{table.name}: rows for cases that are not run are not used: {some(sorted(strays))}."
        )
    chosen = {
        case: _choose(case, circuit.elements, history, source, table, everywhere)
        for case, circuit in circuits.items()
    }
    if source == "user":
        inputs.note(*check_plausibility(history, chosen, circuits, table))

    inputs.note(*idle_ratings(circuits, chosen))
    shapes = _fall_back_on_own_shapes(inputs, circuits, chosen, is_expected=source == "shapes")
    if shapes:
        history = history.joined(links.shapes_as_history(shapes, history))
    require(bool(history.names), f"{feeder.master} has no load or generator to vary.")
    assignments = {
        case: Assignment.of(filter(None, found.values()), history, circuits[case].shapes.drawable)
        for case, found in chosen.items()
    }
    for case, circuit in circuits.items():
        inputs.note(*departures(circuit, assignments[case], history))
    return CaseAssignments(history, assignments, _as_table(chosen))


def _read_assignment(inputs: Inputs, source: TableSource | None) -> Table | None:
    if source is None:
        return None
    return inputs.read(source, "assignment", links.REQUIRED, links.OPTIONAL)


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
                f"The feeder's {' and '.join(sorted(short))} shapes are no year, so the bundled "
                f"series replace them. To keep a shape, give it as the element's yearly one."
            )
        history = bundled_year(inputs)
        if not is_assigned:
            inputs.note(
                "Loads peak at different hours, so the feeder stays below its rated demand."
            )
        return history, "bundled"
    inputs.note(
        f"With no --history, the feeder's own {' and '.join(sorted(modes))} shapes are used. They "
        "carry no dates, so their first day is taken as Monday 1 January."
    )
    if (longest := max(ceil(shape.span_h - 1e-3) for shape in shapes)) < 360 * HOURS:
        inputs.note(f"Those shapes last only {counted(longest, 'hour')}, and repeat all year.")
    nothing = np.zeros((len(_UNDATED_YEAR), HOURS, 0), dtype=complex)
    return History(_UNDATED_YEAR, (), nothing, np.zeros(0, dtype=bool)), "shapes"


def _choose(
    case: str,
    elements: Sequence[Element],
    history: History,
    source: str,
    table: Table | None,
    everywhere: Sequence[Element],
) -> dict[str, Link | None]:
    known = ElementNames({element.name: element for element in everywhere}.values())
    given = links.links_from_table(table, case.lower(), elements, known, history) if table else {}
    rest = [element for element in elements if element.name not in given]
    found: list[Link] = []
    if source == "bundled":
        found = links.links_to_bundled_year(rest, history, everywhere)
    elif source == "user":
        found = links.links_by_name(elements, history, given)
    chosen: dict[str, Link | None] = {link.element: link for link in found}
    chosen |= given
    return {element.name: chosen.get(element.name) for element in elements}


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
        inputs.note(f"At its rating a PV system gives full power day and night: {some(lit, 3)}.")
    return list(shapes.values())


def _as_table(chosen: Mapping[str, Mapping[str, Link | None]]) -> pd.DataFrame:
    """A row names its case only where the cases differ."""
    rows = []
    for element in dict.fromkeys(name for found in chosen.values() for name in found):
        by_case = {case: found[element] for case, found in chosen.items() if element in found}
        if len(by_case) == len(chosen) and len(set(by_case.values())) == 1:
            by_case = {"": next(iter(by_case.values()))}
        for case, link in by_case.items():
            rows.append(asdict(link or Link(element, "", np.nan, np.nan)) | {"case": case})
    return pd.DataFrame(rows, columns=[*links.REQUIRED, *links.OPTIONAL])
