"""One file's channels as hourly series: cleaned, netted, and questioned if they may not be kW."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import reduce
from math import lcm
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from cosim.arrays import Bools, Floats
from cosim.errors import InputError, notes_on, some
from cosim.options.timing import step_length
from cosim.sampling.exports.cleaning import Cleaner, Trace
from cosim.sampling.exports.describing import Described, describe
from cosim.sampling.exports.headings import EXPORT, IMPORT, says
from cosim.sampling.exports.intervals import TooCoarseError
from cosim.sampling.exports.layouts import WIDE, Export
from cosim.sampling.exports.units import KW, Quantity, Unit
from cosim.tables.grid import column_name

Doubt: TypeAlias = Literal["", "unit", "apparent", "no power"]
"""It may be a power in an unknown unit; it is in kVA or amps; or it is something else."""

_UNSTATED = "none stated"
_LEFT_OUT = "these series are left out, because they have"
_LARGE_KW = 1000
_ONE_TARIFF = re.compile(r"(?<![\w.])[1-4]\.(8|29)\.[1-9]")
"""The OBIS registers 1.8.1 and 1.8.2 are parts of 1.8.0."""


@dataclass(frozen=True, eq=False)
class Part:
    """The active or the reactive part of a series."""

    name: str
    file: str
    days: pd.DatetimeIndex
    trace: Trace
    quantity: Quantity
    unit: str
    """As the file has it, in words."""
    heading: str = ""
    """As it was written, if the values are as they were written too."""
    meter: str = ""
    question: str = ""
    doubt: Doubt = ""
    aliases: tuple[str, ...] = ()
    is_spare: bool = False

    @property
    def is_reactive(self) -> bool:
        return self.quantity == "kvar"


def parts_of(
    export: Export, cleaner: Cleaner, option: Unit | None, elements: Collection[str]
) -> list[Part]:
    """It adds to the table's notes."""
    table, findings = export.table, cleaner.findings
    described = describe(export, option, elements)
    traced = _traces(cleaner, described)
    refusal = f"{table.name} has times but no series of numbers."
    by_series: dict[tuple[str, bool], list[Described]] = defaultdict(list)
    for each in described:
        by_series[each.name, each.is_reactive].append(each)
    converted: dict[str, None] = {}
    parts = []
    for (name, _), channels in by_series.items():
        traces = {each: found for each in channels if isinstance(found := traced[each], Trace)}
        for each in channels:
            if isinstance(error := traced[each], TooCoarseError):
                refusal = f"{table.name} has {error}, but a history needs at least one an hour."
                findings[f"{_LEFT_OUT} less than one reading an hour"].append(name)
        if not traces:
            findings[f"{_LEFT_OUT} no values"] += [name] * (traced[channels[0]] is None)
            continue
        traces = _of_one_kind(export, traces, findings)
        parts.append(part := _part(export, cleaner.days, traces))
        if len({each.direction for each in traces}) > 1:
            findings["these series are the import minus the export"].append(name)
        if any(each.unit and each.unit.is_converted for each in traces):
            each_step = " in each step" * part.unit.endswith(("h", "J"))
            heading = next(iter(traces)).channel.heading if export.layout == WIDE else name
            converted[f"{heading} ({part.unit}{each_step})"] = None
    if not parts:
        raise InputError(refusal)
    table.notes.extend(_notes(table.name, parts, converted, cleaner.steps_an_hour))
    distinct = {f"{table.name}: {said}": dict.fromkeys(names) for said, names in findings.items()}
    table.notes.extend(notes_on(distinct))
    return parts


def _traces(
    cleaner: Cleaner, described: list[Described]
) -> dict[Described, Trace | TooCoarseError | None]:
    """A vacant home's register stands still, and is known only by the others in its file."""

    def trace(each: Described, is_register: bool) -> Trace | TooCoarseError | None:
        try:
            return cleaner.trace(each.channel, each.name, each.unit, is_register)
        except TooCoarseError as error:
            return error

    found = {each: trace(each, each.is_register) for each in described}
    traces = {each: one for each, one in found.items() if isinstance(one, Trace)}
    still = [each for each, one in traces.items() if one.may_be_register]
    if any(each.is_register for each in traces.values()):
        return found | {each: trace(each, True) for each in still}
    cleaner.findings[
        "some series are large and hardly change, but are read as the energy of each interval. "
        "Put the word 'register' in the heading if these are cumulative meter readings"
    ] += [each.name for each in still if np.nanmean(traces[each].values) >= _LARGE_KW]
    return found


def _notes(file: str, parts: list[Part], converted: Collection[str], steps: int) -> list[str]:
    notes = []
    finer = [each for each in parts if each.trace.step_s < 3600 and not each.trace.is_irregular]
    for step_s in sorted({each.trace.step_s for each in finer})[:1]:
        length = (
            f"{step_s:.3g}-second" if step_s < 60 and steps > 1 else f"{step_s / 60:.3g}-minute"
        )
        fate = (
            f"are averaged to steps of {step_length(steps)}"
            if steps > 1
            else "are averaged to hours"
        )
        note = f"{file}: {length} values {fate if step_s * steps < 3600 else 'are not averaged'}."
        if any(each.unit == _UNSTATED and not each.question for each in finer):
            note += " Values with no unit are taken as kW. If they are energy, give --unit=kWh."
        notes.append(note)
    if converted:
        notes.append(f"{file}: these series are converted to kW or kvar: {some(converted, 3)}.")
    return notes


def _of_one_kind(
    export: Export, traces: dict[Described, Trace], findings: dict[str, list[str]]
) -> dict[Described, Trace]:
    """Of several measures of one flow, the energy of each interval is the best."""

    if len(traces) == 1:
        return traces

    def rank(each: Described) -> tuple[bool, ...]:
        is_one_tariff = bool(_ONE_TARIFF.search(_as_written(each)))
        return each.is_loose, not each.is_energy, is_one_tariff, traces[each].is_register

    directions = {each.direction for each in traces}
    if {0, IMPORT} <= directions:
        # A column with no direction is the net, unless it is a demand in kW beside energies.
        is_demand = any(each.is_energy for each in traces if each.direction) and not any(
            each.is_energy or says(_as_written(each), "net")
            for each in traces
            if not each.direction
        )
        directions = directions - {0} if is_demand else {0}
    kept: set[Described] = set()
    for direction in directions:
        rivals = [each for each in traces if each.direction == direction]
        best = [each for each in rivals if rank(each) == min(map(rank, rivals))]
        if len(rivals) > 1 and _follow_each_other([traces[each] for each in rivals]):
            best = rivals
        elif len(best) > 1 and not direction:
            first, second = map(_as_written, best[:2])
            both = f"'{first}' and '{second}'" if first != second else "two rows"
            raise InputError(
                f"{export.table.name}: {both} are both read as the series '{best[0].name}'. "
                f"Rename or remove one of them."
            )
        kept.update(best)
    findings["these values are not used, because others measure the same flow"] += [
        _as_written(each) or each.name for each in traces if each not in kept
    ]
    return {each: traces[each] for each in traces if each in kept}


def _as_written(described: Described) -> str:
    channel = described.channel
    return " ".join(filter(None, (*channel.keys, *channel.kinds, channel.heading, channel.unit)))


def _follow_each_other(traces: list[Trace]) -> bool:
    counts = np.sum([~np.isnan(each.values) for each in traces], axis=0)
    return bool((counts > 1).sum() < 0.05 * min((~np.isnan(each.values)).sum() for each in traces))


def coalesced(traces: list[Trace]) -> Trace:
    """Each hour from the first that has it."""
    values = reduce(lambda a, b: np.where(np.isnan(a), b, a), (each.values for each in traces))
    is_known = np.array([~np.isnan(each.values) for each in traces])
    return _like(traces, values, is_known & (is_known.cumsum(axis=0) == 1))


def _like(traces: list[Trace], values: Floats, is_added: Bools) -> Trace:
    """`is_added` is traces by hours: those of which `values` are the sum."""
    evens = [each.is_even for each in traces if each.is_even is not None]
    lacking = max(each.hours_lacking for each in traces)
    is_even = np.any(evens, axis=0) & ~np.isnan(values) if evens else None
    detail = None
    if counts := [each.detail.shape[1] for each in traces if each.detail is not None]:
        detail, has_detail = np.zeros((len(values), lcm(*counts))), np.zeros(len(values), bool)
        for trace, hours in zip(traces, is_added, strict=True):
            detail[hours] += trace.by_step(lcm(*counts))[hours]
            has_detail |= hours & trace.has_detail
        detail[~has_detail | np.isnan(values)] = np.nan
    return replace(traces[0], values=values, is_even=is_even, hours_lacking=lacking, detail=detail)


def _netted(traces: dict[Described, Trace]) -> Trace:
    flows = []
    for direction in (0, IMPORT, EXPORT):
        own = [trace for each, trace in traces.items() if each.direction == direction]
        for trace in [coalesced(own)] if len(own) > 1 and _follow_each_other(own) else own:
            is_export = direction == EXPORT and np.nansum(trace.values) > 0
            flows.append(trace.scaled(-1) if is_export else trace)
    if len(flows) == 1:
        return flows[0]
    total, is_read = np.zeros((2, len(flows[0].values)))
    for trace in flows:
        # A channel is 0 before it was fitted, and in its gaps if it never lists a 0.
        is_known = ~np.isnan(trace.values)
        is_fitted = np.maximum.accumulate(is_known) & np.maximum.accumulate(is_known[::-1])[::-1]
        is_sparse = not trace.has_zeros and is_known.sum() < 0.9 * is_fitted.sum()
        total += np.where(is_known | (is_fitted & (not is_sparse)), trace.values, 0)
        is_read += is_known
    is_added = np.array([~np.isnan(each.values) for each in flows])
    return _like(flows, np.where(is_read > 0, total, np.nan), is_added)


def _part(export: Export, days: pd.DatetimeIndex, traces: dict[Described, Trace]) -> Part:
    first = next(iter(traces))
    trace = traces[first] if len(traces) == 1 and first.direction != EXPORT else _netted(traces)
    unit, channel = first.unit or KW, first.channel
    is_as_written = len(traces) == 1 and not unit.is_converted and not first.direction
    is_as_written &= export.layout == WIDE or column_name(channel.heading) in first.aliases
    words = unit.symbol + " register" * trace.is_register
    question, doubt = _question(export, first, trace)
    return Part(
        first.name,
        export.table.name,
        days,
        trace,
        unit.quantity,
        words if first.unit else _UNSTATED,
        channel.heading if is_as_written else "",
        channel.meter,
        question,
        doubt,
        tuple(dict.fromkeys(alias for each in traces for alias in each.aliases)),
        first.is_spare,
    )


def _question(export: Export, described: Described, trace: Trace) -> tuple[str, Doubt]:
    """Why the values cannot be taken as kW."""
    unit, channel = described.unit, described.channel
    is_headed = channel.heading and column_name(channel.heading) in described.aliases
    subject = f"{export.table.name}: '{channel.heading if is_headed else described.name}'"
    if unit and unit.is_power:
        return "", ""
    if unit and unit.quantity != "other":
        held = "amps" if unit.quantity == "A" else "kVA"
        return (
            f"{subject} is in {held}, not kW. If it was measured at the head of a feeder, give it "
            f"to the source or to a line with --assign. If it is for one load, use --assign to "
            f"give a scale that converts it to kW."
        ), "apparent"
    if unit:
        return (
            f"{subject} is in {unit.symbol}, not kW. To use it, give it a scale with --assign.",
            "no power",
        )
    if trace.is_register:
        return (
            f"{subject} keeps rising, as a meter's register does, but states no unit. Give "
            f"--unit=kWh if it is a register, or --unit=kW if it is power."
        ), "unit"
    if described.suggests == "other":
        return (
            f"{subject} states no unit, and its name suggests that it is not power. If it is "
            f"power, give --unit=kW.",
            "no power",
        )
    if described.suggests == "scale":
        return (
            f"{subject} states no unit, and the file mentions several units. Give the right one "
            f"with --unit.",
            "unit",
        )
    if described.suggests and trace.step_s != 3600:
        layout = "" if export.layout == WIDE else f" The file has {export.layout}."
        return (
            f"{subject} states no unit.{layout} Is each value the energy of its "
            f"{trace.step_s / 60:.3g} minutes, or a power? Give --unit=kWh or --unit=kW."
        ), "unit"
    return "", ""
