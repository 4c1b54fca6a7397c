"""A feeder's cases, from a path, a bundled name or a `Feeder`."""

from collections.abc import Sequence
from copy import copy

from cosim.engines.opendss.circuit import TRUTH_TOLERANCE
from cosim.errors import require
from cosim.feeder.feeder import Feeder
from cosim.feeder.locating import BASE, find_case, find_feeder
from cosim.options.declaration import as_list
from cosim.options.types import PathLike
from cosim.tables.inputs import Inputs


def open_cases(
    inputs: Inputs,
    feeder: PathLike | Feeder,
    cases: PathLike | Sequence[PathLike] | None,
    tolerance: float = TRUTH_TOLERANCE,
    *,
    else_every_bundled: bool = False,
) -> dict[str, Feeder]:
    """By the cases' names."""
    compiled, wanted = feeder if isinstance(feeder, Feeder) else None, as_list(cases)
    if compiled and compiled._case is not None:
        require(
            not wanted, f"The Feeder already has the case {compiled._case_name}. Leave out --case."
        )
        inputs.include(compiled._inputs)
        return {compiled._case_name: _at(compiled, tolerance)}
    if isinstance(feeder, Feeder):
        given, location = feeder._given, feeder._location
    else:
        given, location = str(feeder), find_feeder(inputs, feeder)
    if not wanted and else_every_bundled and location.bundled:
        wanted = list(location.bundled.cases)
    opened: dict[str, Feeder] = {}
    for case in wanted or [BASE]:
        if compiled and (not wanted or find_case(location, case) is None):
            one = _at(compiled, tolerance)
        else:
            one = Feeder.__new__(Feeder)._open(Inputs(), given, location, case, tolerance)
        require(
            one._case_name not in opened,
            f"Two cases are named '{one._case_name}'. Rename one file.",
        )
        opened[one._case_name] = one
        inputs.include(one._inputs)
    return opened


def open_feeder(inputs: Inputs, feeder: PathLike | Feeder, case: PathLike | None = None) -> Feeder:
    require(len(as_list(case)) < 2, "This study takes one --case at a time.")
    tolerance = feeder._tolerance if isinstance(feeder, Feeder) else TRUTH_TOLERANCE
    [opened] = open_cases(inputs, feeder, case, tolerance).values()
    return opened


def _at(feeder: Feeder, tolerance: float) -> Feeder:
    if feeder._tolerance == tolerance:
        return feeder
    other = copy(feeder)
    other._tolerance = tolerance
    return other
