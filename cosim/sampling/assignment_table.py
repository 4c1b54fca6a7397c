"""The table of `--assign`: its rows as they are read, and as a result writes them back."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import hypot, isnan, nan
from typing import NamedTuple

import pandas as pd

from cosim.errors import InputError, nearest, some
from cosim.network.equipment import Element
from cosim.sampling.assignment import OWN_SHAPE, ElementNames, Link, link_to, link_to_own_shape
from cosim.sampling.history import History
from cosim.tables.table import Table

REQUIRED = ("element", "series")
_ALWAYS_WRITTEN = ("scale", "q_scale", "case")
OPTIONAL = (*_ALWAYS_WRITTEN, "phase", "unit")
KW, KVA, AMPS = "kW", "kVA", "A"

_UNITS = {"": "", "kw": KW, "kva": KVA} | dict.fromkeys(("a", "amp", "amps", "amperes"), AMPS)
_NAMES_A_CURRENT = re.compile(r"(?<![a-z\d])i[ ._]?([abc]|l[123])(?![a-z\d])")
_PHASES = dict.fromkeys(("", "total", "all", "abc"), 0) | {
    spelling: number
    for number, letter in enumerate("abc", start=1)
    for spelling in (letter, f"{number}", f"{number}.0", f"l{number}")
}


@dataclass(frozen=True)
class Row:
    element: str
    series: str
    scale: float
    q_scale: float
    case: str = ""
    phase: str = ""
    unit: str = ""
    number: int = -1
    """Its place in the user's table."""


class Given(NamedTuple):
    """What the table says of one element in one case. With no link, it is kept as it is."""

    links: tuple[Link, ...]
    rows: tuple[Row, ...]
    """As they are written back."""


def read_rows(
    table: Table,
    history: History,
    known: ElementNames,
    heads: Mapping[str, Sequence[str]],
    cases: Collection[str],
) -> tuple[list[Row], list[Row]]:
    """For the cases that are run: the rows of loads and plants, and those of heads."""
    cells = zip(
        *map(table.text, REQUIRED),
        *(table.numbers(column).tolist() for column in ("scale", "q_scale")),
        *map(table.text, ("case", "phase", "unit")),
        strict=True,
    )
    of_elements, of_heads = [], []
    for number, (name, series, scale, q_scale, case, phase, unit) in enumerate(cells):
        if case and case not in cases:
            continue
        if not known.find(name) and name not in heads:
            hint = known.suggest(name, heads if "." in name else ["source"])
            reason = f"there is no load, generator, PV system, source, line or transformer '{name}'"
            raise table.error(number, f"{reason}.{hint}")
        if unit not in _UNITS:
            remedy = "Write any other unit in the heading of the series."
            raise table.error(number, f"the unit '{unit}' is not kW, kVA or A. {remedy}")
        series = history.find(series) or series.removesuffix("_kw")
        row = Row(name, series, scale, q_scale, case, phase, _UNITS[unit], number)
        if found := known.find(name):
            of_elements.append(row)
            if name == "source":
                table.notes.append(
                    f"{table.place(number)}: 'source' is taken as {found[0].name}. For the feeder "
                    f"head, write {heads[name][0]}."
                )
        elif series:
            of_heads.append(_head_row(table, row, history, heads[name]))
    if phased := [row.element for row in of_elements if row.phase]:
        table.notes.append(
            f"{table.name}: a phase applies only to a source or a branch, so it is not used for "
            f"{some(dict.fromkeys(phased), 3)}."
        )
    for row in (*of_elements, *of_heads):
        if row.unit and (stated := history.units.get(row.series, row.unit)) != row.unit:
            table.notes.append(
                f"{table.name}: '{row.series}' is taken as {row.unit}, though the history gives it "
                f"in {stated}."
            )
    return of_elements, of_heads


def given_in_case(
    table: Table, rows: Iterable[Row], case: str, elements: Sequence[Element], history: History
) -> dict[str, Given]:
    names = ElementNames(elements)
    grouped: dict[Element, dict[str, Row]] = defaultdict(dict)
    for row in rows:
        found = names.find(row.element) if row.case in ("", case) else []
        if len(found) > 1:
            reason = f"'{row.element}' could be {some([each.name for each in found])}."
            raise table.error(row.number, reason)
        for element in found:
            others = grouped[element]
            first = next(iter(others.values()), None)
            if first and (row.series in others or _is_kept(row) or _is_kept(first)):
                reason = "Rows are added only if each names a different series of the history."
                raise table.error(row.number, f"{element.name} is assigned a second time. {reason}")
            others[row.series] = row
    if mixed := [e.name for e, own in grouped.items() if len({r.case for r in own.values()}) > 1]:
        table.notes.append(
            f"{table.name}: for {some(mixed, 3)}, the rows for the case {case} are added to the "
            f"rows that name no case. An empty scale then means 1."
        )
    return {
        element.name: _given(table, list(own.values()), element, history)
        for element, own in grouped.items()
    }


def as_table(
    heads: Iterable[Row], by_case: Mapping[str, Mapping[str, Sequence[Row]]]
) -> pd.DataFrame:
    """A row names its case only where the cases differ."""
    rows = list(heads)
    for element in dict.fromkeys(name for found in by_case.values() for name in found):
        own = {case: found[element] for case, found in by_case.items() if element in found}
        if len(own) == len(by_case) and len(set(map(repr, own.values()))) == 1:  # NaN is as NaN
            own = {"": next(iter(own.values()))}
        rows += [replace(row, case=case) for case, written in own.items() for row in written]
    frame = pd.DataFrame(map(vars, rows), columns=[*REQUIRED, *OPTIONAL])
    unused = [name for name in OPTIONAL if name not in _ALWAYS_WRITTEN and not any(frame[name])]
    return frame.drop(columns=unused)


def row_of(element: str, link: Link | None) -> Row:
    if link is None:
        return Row(element, "", nan, nan)
    return Row(element, link.series, link.scale, link.q_scale)


def _is_kept(row: Row) -> bool:
    return not row.series or row.series.startswith(OWN_SHAPE)


def _given(table: Table, rows: Sequence[Row], element: Element, history: History) -> Given:
    if _is_kept(rows[0]):
        _check_own(table, rows[0], element)
        return Given((), ())
    links, written = [], []
    for row in rows:
        _require_series(table, row, history)
        scale = 1.0 if len(rows) > 1 and isnan(row.scale) else row.scale
        if not isnan(scale):
            scale *= _kw_per_unit(table, row, element, history, len(rows) > 1 or scale == 1)
        link = link_to(element, history, row.series, scale, row.q_scale)
        # The scale that was found for a mere shape must not read back as a claim that it is kW.
        is_plain = row.unit == KW or not (row.unit or row.series in history.questions)
        links.append(link)
        scale = link.scale if is_plain else row.scale
        written.append(Row(element.name, row.series, scale, link.q_scale, unit=row.unit))
    return Given(tuple(links), tuple(written))


def _kw_per_unit(
    table: Table, row: Row, element: Element, history: History, is_at_face_value: bool
) -> float:
    if row.unit == KVA:
        if history.is_paired[history.index[row.series]]:
            raise table.error(row.number, f"'{row.series}' has kvar, so give its kW, not its kVA.")
        return 1 / hypot(1, element.kvar_per_kw)
    if row.unit == AMPS and (isnan(row.scale) or row.scale == 1):
        raise table.error(
            row.number,
            f"amps can be matched only at a source, line or transformer. For {element.name}, give "
            f"the kW per amp as the scale.",
        )
    if not row.unit and (question := history.questions.get(row.series)):
        if is_at_face_value:
            raise InputError(question)
        table.notes.append(question)
    return 1.0


def _head_row(table: Table, row: Row, history: History, found: Sequence[str]) -> Row:
    if len(found) > 1:
        raise table.error(row.number, f"'{row.element}' could be {some(found)}.")
    if row.phase not in _PHASES:
        reason = f"the phase '{row.phase}' is not 1, 2, 3, a, b or c. Leave it empty for a total."
        raise table.error(row.number, reason)
    _require_series(table, row, history)
    unit = row.unit or history.units.get(row.series, "")
    has_kvar = history.is_paired[history.index[row.series]]
    if not (unit or has_kvar) and _NAMES_A_CURRENT.search(row.series):
        reason = f"is '{row.series}' in amps, as its name suggests? Write A or kW under 'unit'."
        raise table.error(row.number, reason)
    if not unit and row.series in history.questions:
        raise InputError(history.questions[row.series])
    scale, q_scale = 1.0 if isnan(row.scale) else row.scale, row.q_scale
    if has_kvar:
        q_scale = scale if isnan(q_scale) else q_scale
    elif unit in (KVA, AMPS) and not isnan(q_scale):
        raise table.error(row.number, f"'{row.series}' has no kW or kvar for q_scale to multiply.")
    phase = str(_PHASES[row.phase] or "")
    return replace(row, element=found[0], scale=scale, q_scale=q_scale, phase=phase, unit=unit)


def _require_series(table: Table, row: Row, history: History) -> None:
    if row.series not in history.index:
        hint = nearest(row.series, history.names) or f" It has {some(history.names)}."
        raise table.error(row.number, f"the history has no series '{row.series}'.{hint}")


def _check_own(table: Table, row: Row, element: Element) -> None:
    shape, series = element.shape, row.series
    if not series:
        return
    if shape is None or series.partition("@")[0] != OWN_SHAPE + shape.name:
        reason = f"{series} is not the shape that the feeder gives {element.name}."
        raise table.error(row.number, reason)
    if abs(row.scale - link_to_own_shape(element, shape).scale) > 1e-6 * abs(row.scale):
        reason = "the feeder's own shapes cannot be scaled here. Change the rating in a case."
        raise table.error(row.number, reason)
