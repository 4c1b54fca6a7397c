"""Which values are real measurements, by their quality marks and by words in place of numbers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.errors import counted, some
from cosim.metering.channels import SETTING_KINDS
from cosim.metering.network import MeteredNetwork
from cosim.metering.reports import Reports
from cosim.tables.table import Table

GOOD, ENTERED, BAD = range(3)
"""From best to worst. A value that an operator entered is no reading, but it is a setting."""
FLAGS = {
    "good": (BAD, GOOD),
    "bad": (GOOD, BAD),
    "questionable": (GOOD, BAD),
    "substituted": (GOOD, ENTERED),
}
"""Columns of yes or no, with the grade of no and that of yes."""

_WORDS = {
    BAD: r"\b(bad|uncertain|question|suspect|doubt|invalid|unreliable|stale|old|fail|error|fault|"
    r"time ?out|timed|off ?line|off ?scan|scan off|comm\b|missing|disabled|shutdown|frozen|"
    r"no (data|value)|no[nt]? ?(good|ok|valid|normal|connected)|out of|(over|under) ?range|"
    r"last (known )?(good|valid)|sub ?normal|false$)",
    ENTERED: r"subst|manual|overrid|forced|estimated|replaced|entered",
    GOOD: r"\b(good|ok\b|valid\b|normal\b|actual\b|true$)|^$",
}
_YES_OR_NO = dict.fromkeys(("true", "yes", "y", "t", "1"), 1) | dict.fromkeys(
    ("false", "no", "n", "f", "0"), 0
)
_STATES = dict.fromkeys(("closed", "close", "on", "true"), 1.0) | dict.fromkeys(
    ("open", "opened", "tripped", "trip", "off", "false"), 0.0
)
_NO_VALUE = (-9999, -99999, -999999)
_DA_GOOD, _DA_OVERRIDE, _UA_UNCERTAIN = range(192, 220), range(216, 220), 1 << 30
_DA_NOT_GOOD = (*range(4, 36), *range(64, 96), *range(256, 262), *range(512, 529), *range(768, 780))
"""With Ignition's own codes for uncertain, bad and error."""


@dataclass(frozen=True, eq=False)
class Words:
    """The cells that hold a word in place of a number."""

    reports: Ints
    code: Ints
    labels: list[str]


def read_values(table: Table, column: str) -> tuple[Floats, Words | None]:
    """The numbers, and the words among them. A logger's -9999 counts as a word."""
    values, words = table.numbers_among_words(column)
    distinct = list(dict.fromkeys(word.lower() for word in words))
    low = np.flatnonzero(values <= _NO_VALUE[0])
    marks = low[np.isin(values[low], _NO_VALUE)]
    if not (words or len(marks)):
        return values, None
    code = np.full(len(values), -1, np.int32)
    if words:
        codes, labels = table.labels(column)
        place = {word: index for index, word in enumerate(distinct)}
        code = np.array([place.get(label, -1) for label in labels], np.int32)[codes]
    numbers, which = np.unique(values[marks], return_inverse=True)
    code[marks] = len(distinct) + which
    distinct += [f"{number:.0f}" for number in numbers]
    rows = np.flatnonzero(code >= 0)
    return values, Words(rows, code[rows], distinct)


def read_grades(table: Table, columns: Mapping[str, str]) -> dict[str, Ints]:
    """Each row's grade in each column. A column has the meaning 'quality', or one of `FLAGS`."""
    cells = {column: table.labels(column) for column in columns}
    marks = (cells[column][1] for column, meaning in columns.items() if meaning == "quality")
    marked = {label for labels in marks for label in labels}
    zero = _grade_of_zero(set(map(_code, marked)))
    # One mark on every row cannot mean bad, or there would be nothing to estimate.
    lone = marked if len(marked) == 1 and _code(min(marked)) in (0, 1) else set()
    table.notes.extend(
        f"In {table.name}, every row has the quality {each}, so cosim takes {each} to mean good."
        for each in lone
    )
    found: dict[str, Ints] = {}
    for column, (codes, labels) in cells.items():
        meaning = columns[column]
        grades = [
            _flag(each, meaning) if meaning in FLAGS else GOOD if lone else _grade(each, zero)
            for each in labels
        ]
        if None in grades:
            code = grades.index(None)
            raise table.error(np.argmax(codes == code), _question(column, labels[code], meaning))
        found[column] = np.array(grades, np.int8)[codes]
    return found


def screened(
    reports: Reports, grades: Ints | None, words: Sequence[Words], metered: MeteredNetwork
) -> tuple[Reports, list[str]]:
    """With gaps for what is marked bad or is a status word, and notes that count them."""
    values, is_bad, notes = reports.values.copy(), np.zeros(len(reports), bool), []
    if words:
        closed, seen = _when_closed(reports, metered), set[str]()
        for each in words:
            states = np.array([_STATES.get(label, np.nan) for label in each.labels])
            values[each.reports] = states[each.code] * closed[reports.channel[each.reports]]
            is_bad[each.reports] = is_status = np.isnan(values[each.reports])
            seen.update(each.labels[code] for code in np.unique(each.code[is_status]))
        if seen:
            count = counted(int(is_bad.sum()), "value")
            notes.append(
                f"In {reports.name}, cosim left out {count} given as {some(sorted(seen))}."
            )
    if grades is not None:
        worst_taken = np.where(reports.is_of(SETTING_KINDS), ENTERED, GOOD).astype(np.int8)
        is_marked = (grades > worst_taken[reports.channel]) & ~is_bad
        if is_marked.any():
            read = np.unique(reports.channel[is_marked])
            places = dict.fromkeys(reports.channels[each].location for each in read)
            notes.append(
                f"In {reports.name}, cosim left out {counted(int(is_marked.sum()), 'value')} "
                f"marked as bad, questionable or substituted, at {some(places)}."
            )
        is_bad |= is_marked
    values[is_bad] = np.nan
    return replace(reports, values=values, is_bad=is_bad), notes


def _when_closed(reports: Reports, metered: MeteredNetwork) -> Floats:
    """For each channel, what 'closed' stands for: all of a bank's steps. NaN for a meter."""
    return np.array(
        [
            metered.device(name, 0).high if kind in ("steps", "status") else np.nan
            for kind, name, *_ in reports.channels
        ]
    )


def _code(label: str) -> int | None:
    if re.fullmatch(r"0x[\da-f]{1,8}", label):
        return int(label, 16)
    whole = re.fullmatch(r"(-?\d{1,10})([.,]0+)?", label)
    return int(whole[1]) % 2**32 if whole and not -(2**20) < int(whole[1]) < 0 else None


def _grade_of_zero(codes: set[int | None]) -> int | None:
    """It is bad in OPC DA and good in OPC UA, so the other codes must show which this is."""
    if any(code in _DA_GOOD for code in codes):
        return BAD
    return GOOD if any(code and code >= _UA_UNCERTAIN for code in codes) else None


def _grade(label: str, zero: int | None) -> int | None:
    code = _code(label)
    if code is None:
        text = re.sub(r"(?<=\w)-|_", " ", label)
        text = re.sub("no ?error|not ?(substituted|questionable)", "good", text)
        return next((grade for grade, words in _WORDS.items() if re.search(words, text)), None)
    if code in _DA_GOOD:
        return ENTERED if code in _DA_OVERRIDE else GOOD
    if code >= _UA_UNCERTAIN or (zero == BAD and code in _DA_NOT_GOOD):
        return BAD
    return None if code else zero


def _flag(label: str, meaning: str) -> int | None:
    if not label:
        return GOOD
    if meaning == "bad" and (number := re.fullmatch(r"-?\d+", label)):
        return BAD if int(number[0]) else GOOD
    answer = _YES_OR_NO.get(label.removesuffix(".0"))
    return None if answer is None else FLAGS[meaning][answer]


def _question(column: str, label: str, meaning: str) -> str:
    if meaning in FLAGS:
        return f"{column} '{label}' is neither true nor false."
    if re.fullmatch(r"-?[\d.,]+", label):
        return (
            f"is the quality {label} good or bad? SCADA systems use different codes. Write Good or "
            f"Bad in place of the codes. You can also name the column 'bad' if only 0 is good, or "
            f"'good' if 1 is good and 0 is bad."
        )
    return f"is the quality '{label}' good or bad? Write Good or Bad in its place."
