"""Join the series of several files: give them distinct names, and pair kW with kvar."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import PurePath
from typing import TypeAlias

import numpy as np
import pandas as pd

from cosim.arrays import Array
from cosim.errors import InputError, nearest, some
from cosim.sampling.exports.headings import partner_key
from cosim.sampling.exports.series import Part, coalesced
from cosim.sampling.history import HOURS

_Key: TypeAlias = tuple[str, str, bool]
_DOWNLOADED = ("electricity", "p")
"""The power among the weather of Renewables.ninja and of PVGIS."""


@dataclass(frozen=True, eq=False)
class Joined:
    parts: list[Part]
    """In the order of their columns. A kvar has the name of its kW."""
    aliases: dict[str, str]


def join(
    active: Sequence[list[Part]],
    reactive: Sequence[list[Part]],
    wanted: Collection[str],
    notes: list[str],
) -> Joined:
    """Each list has one file's parts."""
    labels = _file_labels([parts[0].file for parts in active])
    asked_for = {name.partition(".")[0] for name in wanted} if len(active) > 1 else set()
    files = _months_joined(active, [label in asked_for for label in labels], notes)
    parts, aliases = _named(list(files.values()), [labels[number] for number in files], notes)
    parts += [
        replace(each, quantity="kvar", heading="")
        for of_file in _months_joined(reactive, [False] * len(reactive), notes).values()
        for each in of_file
    ]
    return Joined(_paired(parts, notes), aliases)


def on_days(part: Part, days: pd.DatetimeIndex) -> Part:
    """Cut or lengthened to these days."""
    first = int((days.values[0] - part.days.values[0]) // np.timedelta64(1, "h"))

    def moved(values: Array, filler: float) -> Array:
        before, after = max(-first, 0), max(first + HOURS * len(days) - len(values), 0)
        if before or after:
            widths = [(before, after), (0, 0)][: values.ndim]
            values = np.pad(values, widths, constant_values=filler)
        return values[first + before :][: HOURS * len(days)]

    trace = part.trace
    is_even = None if trace.is_even is None else moved(trace.is_even, False)
    detail = None if trace.detail is None else moved(trace.detail, np.nan)
    trace = replace(trace, values=moved(trace.values, np.nan), is_even=is_even, detail=detail)
    return replace(part, days=days, trace=trace)


def _months_joined(
    files: Sequence[list[Part]], is_apart: Sequence[bool], notes: list[str]
) -> dict[int, list[Part]]:
    """By each file's number. Files that continue one another's series are joined to the first."""
    groups: list[tuple[list[int], set[_Key]]] = []
    for number, parts in enumerate(files):
        own = set() if is_apart[number] else set(map(_key, parts))
        linked = [group for group in groups if group[1] & own]
        groups = [group for group in groups if group not in linked]
        members = sorted([number, *(each for numbers, _ in linked for each in numbers)])
        groups.append((members, own.union(*(keys for _, keys in linked))))
    joined: dict[int, list[Part]] = {}
    for members, _ in groups:
        whole = _in_succession([files[number] for number in members], notes)
        joined |= {members[0]: whole} if whole else {number: files[number] for number in members}
    return dict(sorted(joined.items()))


def _key(part: Part) -> _Key:
    return part.name, part.meter, part.is_reactive


def _in_succession(files: Sequence[list[Part]], notes: list[str]) -> list[Part] | None:
    """Files of the same series for one month after another, as one."""
    if len(files) < 2:
        return None
    files = sorted(files, key=lambda parts: parts[0].days[0])
    by_series: dict[_Key, list[Part]] = defaultdict(list)
    for part in (part for parts in files for part in parts):
        by_series[_key(part)].append(part)
    spans = [parts[0].days for parts in files]
    # Each file's days have a spare one at either end.
    # pandas' `intersection` loses days of ranges that are not in nanoseconds.
    overlaps = (a.isin(b).sum() > 2 + min(len(a), len(b)) // 10 for a, b in pairwise(spans))
    if any(overlaps) or len(by_series) > 1.5 * max(map(len, files)):
        return None
    days = pd.date_range(spans[0][0], max(span[-1] for span in spans)).as_unit("s")
    names = [parts[0].file for parts in files]
    notes.append(f"These files follow each other in time, and are read as one: {some(names)}.")
    return [
        replace(
            max(parts, key=lambda each: bool(each.question)),
            file=some(names, 2),
            days=days,
            trace=coalesced([on_days(each, days).trace for each in parts]),
        )
        for parts in by_series.values()
    ]


def _named(
    files: Sequence[list[Part]], labels: Sequence[str], notes: list[str]
) -> tuple[list[Part], dict[str, str]]:
    """Put its file's label before a name that files share."""
    uses = Counter((each.name, each.is_reactive) for parts in files for each in parts)
    named: list[Part] = []
    aliases: dict[str, str] = {}
    for parts, label in zip(files, labels, strict=True):
        is_alone = len({each.name for each in parts if not each.is_spare}) == 1
        shared = {each.name for each in parts if uses[each.name, each.is_reactive] > 1}
        for each in parts:
            own = [each.name, *each.aliases]
            others = [f"{label}.{name}" for name in own]
            others += [each.meter] * (each.meter in own) if each.name in shared else own
            others += [label] * (not each.is_spare and (is_alone or each.name in _DOWNLOADED))
            if each.name in shared:
                each = replace(each, name=f"{label}.{each.name}", heading="")
            aliases |= dict.fromkeys(others, each.name)
            named.append(each)
        if shared:
            listed = some([f"{label}.{name}" for name in sorted(shared)])
            notes.append(
                f"{parts[0].file} has the same column names as another file, so its series are "
                f"called {listed}."
            )
    return named, aliases


def _file_labels(files: Sequence[str]) -> list[str]:
    """Each file's stem; its folder's name where the stems are alike."""
    paths = [PurePath(file.lower().removesuffix(".gz")) for file in files]
    stems = Counter(path.stem for path in paths)
    return [path.stem if stems[path.stem] == 1 else path.parent.name or path.stem for path in paths]


def _paired(parts: list[Part], notes: list[str]) -> list[Part]:
    for (name, _), count in Counter((each.name, each.is_reactive) for each in parts).items():
        if count > 1:
            files = dict.fromkeys(each.file for each in parts if each.name == name)
            raise InputError(
                f"{some(files)}: the series '{name}' appears twice. Rename or remove one of them."
            )
    active = {each.name: each for each in parts if not each.is_reactive}
    single = active.keys() - {each.name for each in parts if each.is_reactive}
    paired, lone = [], []
    for each in parts:
        if not each.is_reactive or each.name in active:
            paired.append(each)
            continue
        partners = [
            name
            for name in single
            if partner_key(name) == partner_key(each.name)
            and active[name].quantity == "kW"
            and active[name].is_spare == each.is_spare
        ]
        if len(partners) == 1:
            single.remove(partners[0])
            paired.append(replace(each, name=partners[0]))
        elif (
            not active
            or each.heading.lower().endswith("_kvar")
            or each.file not in {a.file for a in active.values()}
        ):
            hint = nearest(each.name, active)
            raise InputError(f"{each.file}: '{each.name}' has kvar but no kW column.{hint}")
        elif not each.is_spare:
            lone.append(each.name)
    if lone:
        notes.append(
            f"These series of kvar are not used, because no series of kW belongs to them: "
            f"{some(lone)}."
        )
    return paired
