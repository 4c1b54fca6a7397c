"""Which columns of labels tell one series' rows from another's, in a long table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from cosim.arrays import Ints
from cosim.sampling.exports.clock import Clock
from cosim.sampling.exports.headings import meaning_of, says, words
from cosim.sampling.exports.intervals import DAY, HOUR
from cosim.sampling.exports.units import unit_of
from cosim.tables.columns import combined
from cosim.tables.grid import TEXT
from cosim.tables.table import Table

# The point of supply comes first, for it keeps its number when its meter is replaced.
_METER_HEADINGS = (
    r"nmi|mpan|mprn|esi ?id|cups|ean|pod|prm|pdl|icp|lcl ?id|service point|usage point|premise",
    r"meter|meter ?id|serial|data ?id|entity|tag|tag ?name|zahler|compteur|contador",
    r"customer|account|site|household|name|id|feeder|load ?id",
)
_NUMBERS_A_METER = rf"{_METER_HEADINGS[0]}|id|dataid|meterid|ptid|serial|number"
_CHANNEL = r"channel|register|direction|flow|type|suffix|obis|category|stream|reading"
_UNIT = r"units?|uom|unite|einheit|eenheid|unidad"
_QUALITY = r"quality|status|flags?|validity|qualite"
_SUFFIX = re.compile(r"([eq])\d|([bk])\d")
_SAMPLED_ROWS, _MOST_KINDS, _LEADING_COLUMNS = 200_000, 64, 8
_LEAST_GAIN = 0.03
"""A column is a key only if it separates this share of the rows. A daylight-saving flag is not."""


@dataclass(frozen=True)
class Labels:
    """The part that each column of labels plays. The other columns hold values or remarks."""

    meter: str | None
    keys: list[str]
    """Further columns that tell series apart."""
    kinds: list[str]
    """These say what is measured: import or export, active or reactive."""
    units: list[str]
    qualities: list[str]
    serials: list[str]
    """Numbers that name something, and are no values."""


def find_labels(table: Table, clock: Clock, columns: Sequence[str], numeric: set[str]) -> Labels:
    texts = [name for name in columns if name not in numeric and table.columns[name].dtype == TEXT]
    qualities = [name for name in columns if _holds_quality(table, name, name in numeric)]
    texts = [name for name in texts if name not in qualities]
    units = [name for name in texts if _holds_units(table, name)]
    texts = [name for name in texts if name not in units]
    whole = [
        name
        for name in columns[:_LEADING_COLUMNS]
        if name in numeric and len(numeric) > 1 and name not in qualities and _is_whole(table, name)
    ]
    serials = [name for name in whole if _holds_serials(table, clock, name)]
    serials += [name for name in numeric.intersection(columns) - set(whole) if says(name, "serial")]
    named = _by_heading(table, [*texts, *serials])
    kinds = [name for name in texts if name not in named[:1] and holds_kinds(table, name)]
    candidates = [name for name in texts + whole if name not in serials or name in named]
    keys = _keys(table, clock, named, candidates, kinds + units) if candidates else []
    telling = [name for name in columns if name in keys and name not in kinds]
    meter = next((name for name in named if name in keys), None)
    if meter is None and named and len(table.labels(named[0])[1]) == 1:
        meter = named[0]
    meter = meter or next(iter(_by_heading(table, telling) or telling), None)
    keys = [name for name in keys if name != meter]
    if meter in named and (others := [name for name in named if name not in (meter, *keys)]):
        table.notes.append(
            f"{table.name}: the series get their names from the column "
            f"'{table.headings[str(meter)]}', and not from '{table.headings[others[0]]}'."
        )
    return Labels(meter, keys, kinds, units, qualities, serials)


def kinds_in(table: Table, column: str) -> tuple[Ints, list[str]]:
    """As `Table.labels`, but `import by day` and `import by night` are one kind."""
    codes, cells = table.labels(column)
    cells = [spelt_out(table.headings[column], cell) for cell in cells]
    meanings = list(map(meaning_of, cells))
    kinds = [
        (each.direction, each.unit, each.is_register, each.is_loose) if each.direction else cell
        for cell, each in zip(cells, meanings, strict=True)
    ]
    distinct = list(dict.fromkeys(kinds))
    if len(distinct) < len(kinds):
        codes = np.array(list(map(distinct.index, kinds)), np.int8)[codes]
    return codes, [cells[kinds.index(kind)] for kind in distinct]


def spelt_out(heading: str, label: str) -> str:
    """The channels E1 and B1 are import and export, and Q1 and K1 their reactive parts."""
    if says(heading, _CHANNEL) and (match := _SUFFIX.fullmatch(label)):
        return f"{'import' if match[1] else 'export'} {label}"
    return label


def quality_columns(table: Table) -> list[str]:
    named = (name for name in table.columns if says(table.headings[name], _QUALITY))
    return [name for name in named if _holds_quality(table, name, table.holds_numbers(name))]


def is_named_after(heading: str, of_values: str) -> bool:
    """As `shop status` and `Unit shop` are after `shop (kW)`, and `shop kvar status` is not."""
    if not _subject(heading) or _subject(heading) != _subject(of_values):
        return False
    return meaning_of(heading).unit in (None, meaning_of(of_values).unit)


@lru_cache(1 << 14)
def _subject(heading: str) -> tuple[str, ...]:
    own = words(meaning_of(heading).name)
    return tuple(word for word in own if not re.fullmatch(f"{_QUALITY}|{_UNIT}", word))


def _holds_quality(table: Table, column: str, is_numeric: bool) -> bool:
    if not says(table.headings[column], _QUALITY):
        return False
    return not is_numeric or (column.endswith("quality") and _is_whole(table, column))


def _holds_units(table: Table, column: str) -> bool:
    if not any(map(unit_of, table.first_cells(column))) and not says(column, _UNIT):
        return False
    units = [unit_of(cell) for cell in table.labels(column)[1][:_MOST_KINDS] if cell]
    if says(table.headings[column], _UNIT):
        return bool(units) and (all(units) or any(unit and unit.is_power for unit in units))
    return all(units) and any(unit and unit.is_power for unit in units)


def holds_kinds(table: Table, column: str) -> bool:
    heading, cells = table.headings[column], table.labels(column)[1]
    meanings = [meaning_of(spelt_out(heading, cell)) for cell in cells[:_MOST_KINDS]]
    if len(cells) == 1 and meanings[0].is_loose and not meanings[0].unit:
        return False  # `Electric usage` says nothing
    tells = [bool(each.direction or each.unit) for each in meanings]
    return len(cells) <= _MOST_KINDS and (all(tells) or (any(tells) and says(heading, _CHANNEL)))


def _is_whole(table: Table, column: str) -> bool:
    return not any(re.search(r"[.,](?!0$)", cell) for cell in table.first_cells(column, 200))


def _holds_serials(table: Table, clock: Clock, column: str) -> bool:
    """A load may be called `meter` or `site`, so a plain heading is not enough."""
    heading = table.headings[column]
    if meaning_of(heading).unit:
        return False
    is_long = all(len(cell) > 5 for cell in table.first_cells(column))
    is_steady = len(set(table.first_cells(column, 48))) == 1
    if says(heading, _NUMBERS_A_METER) and not re.search(r"\d", heading):
        first = clock.codes[:200]
        return is_steady or len(set(first.tolist())) < 0.8 * len(first)
    return is_long and is_steady and says(heading, "|".join(_METER_HEADINGS))


def _by_heading(table: Table, columns: Sequence[str]) -> list[str]:
    found = (
        name
        for pattern in _METER_HEADINGS
        for name in columns
        if says(table.headings[name], pattern) and not says(table.headings[name], _CHANNEL)
    )
    return list(dict.fromkeys(found))


def _keys(
    table: Table, clock: Clock, named: list[str], candidates: list[str], kinds: list[str]
) -> list[str]:
    """The fewest columns that split the rows into series with at most one row for each step."""
    times = clock.times.clock if clock.times.utc_offset is None else clock.times.utc
    moments, codes = times.to_numpy().astype("M8[ms]").astype(np.int64), clock.codes
    if len(table) > _SAMPLED_ROWS:
        days = moments // DAY
        is_sampled = (days - np.sort(days)[len(days) // 2]) % (len(table) // _SAMPLED_ROWS) == 0
        rows = np.flatnonzero(is_sampled[codes])
        table, codes = table.take(rows), codes[rows]
    moments = moments[codes]
    step = _usual_step(moments)
    if not named and (np.diff(np.sort(moments)) >= step / 2).all():
        return []
    labels = {name: table.labels(name)[0] for name in dict.fromkeys([*named, *candidates])}
    labels = {name: codes for name, codes in labels.items() if codes.any()}
    keys = [name for name in named if name in labels and _overlap(labels[name], moments)][:1]
    certain = list(keys)
    of_kind = combined([np.zeros(len(table), np.int8), *(kinds_in(table, k)[0] for k in kinds)])

    def crowding(columns: list[str]) -> tuple[float, float]:
        """The share of rows that come too soon after another, and of those that follow none."""
        groups = combined([of_kind, *(labels[name] for name in columns)])
        order = np.lexsort((moments, groups))
        gaps = np.diff(moments[order])[np.diff(groups[order]) == 0]
        follows = (gaps >= step / 2) & (gaps <= 1.1 * max(step, HOUR))
        return (gaps < step / 2).sum() / len(moments), 1 - follows.sum() / len(moments)

    crowded, astray = crowding(keys)
    while crowded > _LEAST_GAIN:
        trials = {name: crowding([*keys, name]) for name in labels if name not in keys}
        best = min(trials, key=lambda name: trials[name][1], default=None)
        if best is None or trials[best][0] >= crowded or astray - trials[best][1] < _LEAST_GAIN:
            break
        keys.append(best)
        crowded, astray = trials[best]
    return keys if crowded <= 0.05 else certain


def _overlap(labels: Ints, moments: Ints) -> bool:
    """Meters that follow each other in time are one that was replaced."""
    spans = pd.Series(moments).groupby(labels).agg(["min", "max"]).sort_values("min")
    return bool(
        (spans["min"] < spans["max"].cummax().shift()).any() or spans["min"].duplicated().any()
    )


def _usual_step(moments: Ints) -> float:
    """The spacing that most of the time passes in: not the seconds between two meters' stamps."""
    gaps = np.sort(np.diff(np.unique(moments)))
    gaps = gaps[gaps <= HOUR] if len(gaps) and gaps[0] <= HOUR else gaps[:1]
    if not len(gaps):
        return DAY
    return float(gaps[np.searchsorted(gaps.cumsum(), gaps.sum() / 2)])
