"""Hours of load and generation as a table for users, and such a table as an engine's feeds."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Complexes, Floats
from cosim.engines.opendss.circuit import Circuit
from cosim.errors import InputError, require, some
from cosim.network.equipment import Element, Feeds
from cosim.options.timing import STEP_COUNTS, step_length
from cosim.sampling.assignment import OWN_SHAPE, Assignment, ElementNames
from cosim.sampling.history import History


class Fed(NamedTuple):
    feeds: Feeds
    values: Complexes
    """Hours by feeds."""


def power_table(
    history: History, assignment: Assignment, series: Complexes, times: pd.DatetimeIndex
) -> pd.DataFrame:
    feeds, columns = assignment.feeds, {}
    values = iter(assignment.feed_values(series).T)
    for name, power in zip(feeds.elements, values, strict=False):
        columns[f"{name}_kw"] = power.real
        if not name.startswith("pvsystem."):
            columns[f"{name}_kvar"] = power.imag
    for (name, column), power in zip(assignment.shapes.items(), values, strict=True):
        columns[OWN_SHAPE + name] = power.real
        if history.is_paired[column]:
            columns[f"{OWN_SHAPE}{name}_q"] = power.imag
    return pd.DataFrame(columns, times.rename("time"))


def read_power_table(table: pd.DataFrame, circuit: Circuit) -> Fed:
    names = ElementNames(circuit.elements)
    shapes = {OWN_SHAPE + shape.name: shape for shape in circuit.shapes.followed.values()}
    drawable = {OWN_SHAPE + name for name in circuit.shapes.drawable.values()}
    parts: dict[Element | str, dict[bool, Floats]] = {}
    for heading, column in table.items():
        name = str(heading).strip().lower()
        if name in drawable or name.removesuffix("_q") in drawable:
            is_reactive = name not in drawable
            owner: Element | str = name.removesuffix("_q") if is_reactive else name
        else:
            owner, is_reactive = _element(name, names, circuit)
        require(
            is_reactive not in parts.setdefault(owner, {}), f"The column {heading} repeats another."
        )
        parts[owner][is_reactive] = _numbers(heading, column)
    powers = {}
    for owner, found in sorted(parts.items(), key=lambda part: isinstance(part[0], str)):
        name = owner if isinstance(owner, str) else owner.name
        require(False in found, f"The table has the reactive power of {name}, but not the active.")
        if isinstance(owner, str):
            is_whole = (True in found) == (shapes[name].reactive is not None)
            require(is_whole, f"Give {name}_q if the feeder's shape has a qmult, and only then.")
        kvar_per_kw = 0 if isinstance(owner, str) else owner.kvar_per_kw
        powers[name] = found[False] + 1j * found.get(True, found[False] * kvar_per_kw)
    feeds = Feeds(
        tuple(name for name in powers if name not in drawable),
        tuple(name.removeprefix(OWN_SHAPE) for name in powers if name in drawable),
    )
    return Fed(feeds, np.array([*powers.values()], complex).reshape(len(powers), len(table)).T)


def rows_an_hour(table: pd.DataFrame) -> int:
    """By the usual time between two rows. It checks all the times."""
    require(
        isinstance(table, pd.DataFrame) and isinstance(table.index, pd.DatetimeIndex),
        "Give a DataFrame that is indexed by time, such as `Sampler.draw` or `Sampler.history`.",
    )
    times, clock = table.index, table.index.tz_localize(None)
    require(not times.hasnans, "A row of the table has no time.")
    for time in times[1:][times[1:] <= times[:-1]]:
        raise InputError(
            f"The table's times must rise, but {time} comes after a later or equal one."
        )
    usual = pd.Series((times[1:] - times[:-1]).total_seconds()).mode().min()
    rows = int(3600 // usual) if 3600 / usual in STEP_COUNTS else 1
    for time in times[clock != clock.floor(f"{3600 // rows}s")]:
        steps = f"steps of {step_length(rows)}" if rows > 1 else "whole hours or equal parts of one"
        raise InputError(f"A simulation moves in {steps}, but the table has a row at {time}.")
    return rows


def _element(heading: str, names: ElementNames, circuit: Circuit) -> tuple[Element, bool]:
    name = heading if names.find(heading) else re.sub("_(kw|kvar)$", "", heading)
    found, is_reactive = names.find(name), heading == f"{name}_kvar"
    if not found:
        raise InputError(
            f"The column {heading} names no load, generator or PV system.{names.suggest(name)}"
        )
    element = found[0]
    for is_barred, reason in (
        (len(found) > 1, f"it could be {some([each.name for each in found])}"),
        (circuit.is_frozen, "LoadModel=Admittance holds every element at its rating"),
        (element.is_dispatched, "a GenDispatcher sets that power"),
        (is_reactive and element.kind == "pvsystem", "the inverter sets a PV system's kvar"),
    ):
        require(not is_barred, f"The column {heading} cannot be used: {reason}.")
    return element, is_reactive


def _numbers(heading: object, column: pd.Series) -> Floats:
    numbers: Floats = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    for time in column.index[~np.isfinite(numbers)]:
        raise InputError(f"The column {heading} has no number at {time}.")
    return numbers
