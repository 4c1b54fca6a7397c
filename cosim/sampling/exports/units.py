"""Units of power, energy and current, and where they stand in a piece of text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

Quantity: TypeAlias = Literal["kW", "kvar", "kVA", "A", "other"]


@dataclass(frozen=True)
class Unit:
    symbol: str
    quantity: Quantity = "other"
    factor: float = 1.0
    """To the quantity's own unit, or to that times an hour."""
    is_energy: bool = False

    @property
    def is_power(self) -> bool:
        return self.quantity in ("kW", "kvar")

    @property
    def is_converted(self) -> bool:
        return self.is_energy or self.factor != 1


class Mention(NamedTuple):
    unit: Unit
    start: int
    end: int


KW = Unit("kW", "kW")

_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6}
_BASES: dict[str, Quantity] = {"W": "kW", "var": "kvar", "VA": "kVA"}
_UNITS = {
    unit.symbol.lower(): unit
    for prefix, factor in _PREFIXES.items()
    for unit in (
        *(Unit(prefix + base, quantity, factor) for base, quantity in _BASES.items()),
        *(Unit(f"{prefix}{base}h", quantity, factor, True) for base, quantity in _BASES.items()),
        Unit(f"{prefix}J", "kW", factor / 3600, True),
    )
} | {"a": Unit("A", "A"), "ka": Unit("kA", "A", 1e3)}
_SPELLINGS = (
    (r"kilo", "k"),
    (r"mega", "m"),
    (r"watts?", "w"),
    (r"hours?|hrs?", "h"),
    (r"joules?", "j"),
    (r"amp(ere)?s?", "a"),
    (r"[ ·*.-]", ""),
    (r"h/h$", ""),
    (r"(?<=h)/.*(min|h|interval|step).*", ""),
)
_OTHER = re.compile(
    r"k?v|hz|%|p\.?u\.?|(°|deg ?)[cf]?|m/s|k?wh?/m.?[2²]|m[3³]|therms?|ccf|[$€£].*|eur.*|usd.*"
)
_BRACKETED = re.compile(r"[(\[]([^()\[\]]+)[)\]]")
# W, A, J and var need their brackets: `feeder_w` may be the feeder in the west.
_BARE = re.compile(
    r"(?:(?:kilo|mega)?watts?(?:[ -]?hours?)?|amp(?:ere)?s"
    r"|[km]varh?|[kmg]wh|k wh|[km]vah?|[km]w|wh|varh)"
    r"(?:/h\b|/m.?[2²])?",
    re.IGNORECASE,
)
_POWER_IN_WATTS = re.compile(r"(?<![a-z])(power|demand|value|max|avg|p)[ _-]w$", re.IGNORECASE)
_ENDS_IN_AN_AMOUNT = re.compile(r"kw[)\]]?\s*[\t:=]\s*[\d.]+\s*$", re.IGNORECASE)
_NO_PART_OF_A_WORD = re.compile(r"[km](wh|varh?)", re.IGNORECASE)


@lru_cache(256)
def unit_of(text: str) -> Unit | None:
    """The unit, if the text is one and nothing else."""
    written = text.strip("()[] ")
    symbol = written.lower()
    if _OTHER.fullmatch(symbol):
        return Unit(written)
    for spelling, short in _SPELLINGS:
        symbol = re.sub(spelling, short, symbol)
    return _UNITS.get(symbol)


def mentions(text: str) -> list[Mention]:
    """The likeliest first: power before anything else, and then one in brackets."""
    found = [*_in_brackets(text), *reversed(list(_bare(text)))]
    if not found and _POWER_IN_WATTS.search(text):
        return [Mention(_UNITS["w"], len(text) - 1, len(text))]
    return sorted(found, key=lambda each: each.unit.quantity in ("A", "other"))


@lru_cache(64)
def units_in_margins(margins: str, column: str, others: tuple[str, ...]) -> frozenset[Unit]:
    """What the titles and comments say of one column, or else of no column in particular."""
    names_a_unit = re.search(r"(?i)\b(unit[eés]?|uom|einheit|eenheid|unidad)\b", margins)
    own: set[Unit] = set()
    general: set[Unit] = set()
    amounts: set[Unit] = set()
    for clause in re.split(r"[\n,;]", margins):
        stated = {
            each.unit
            for each in mentions(clause)
            # `Contract: 9 kW` gives an amount, and not the table's unit.
            if not re.search(r"(^|\s)[\d.]+\s*$", clause[: each.start]) and each.unit.is_power
        }
        if stated == {KW} and _ENDS_IN_AN_AMOUNT.search(clause):
            amounts, stated = stated, set()
        if names_a_unit and (bare := re.search(r"(?:[\t:=]|\bin)\s*([WAJ])(?:\t|$)", clause)):
            stated.add(_UNITS[bare[1].lower()])
        named = {name for name in (column, *others) if _names(clause, name)}
        own |= stated if column in named else set()
        general |= set() if named else stated
    # `Contract (kW): 9` does not show that the table is in kW, but it casts doubt on another unit.
    return frozenset(own or (general and general | amounts))


def _names(clause: str, column: str) -> bool:
    return bool(column and re.search(rf"(?<!\w){re.escape(column)}\W*(:|\bin\b)", clause.lower()))


def _in_brackets(text: str) -> Iterator[Mention]:
    for match in reversed(list(_BRACKETED.finditer(text))):
        inner = match[1]
        unit = unit_of(inner) if inner not in ("a", "j", "v") else None
        unit = unit or next((each.unit for each in _bare(inner) if not each.start), None)
        if unit:
            yield Mention(unit, *match.span())


def _bare(text: str) -> Iterator[Mention]:
    for match in _BARE.finditer(text):
        before, written, after = text[: match.start()], match[0], text[match.end() :][:2]
        is_camel = before[-1:].islower() and not written.islower() and written[:2].lower() != "am"
        begins = is_camel or not before[-1:].isalpha() or _NO_PART_OF_A_WORD.fullmatch(written)
        ends = not after[:1].isalpha() or (len(after) == 2 and after.istitle())
        unit = None if after and written.lower() == "watt" else unit_of(written)  # Watt Street
        if unit and begins and ends:
            is_rating = re.search(r"(?<![^\W_])\d+$", before) and not unit.is_energy  # pv_2MW
            if not is_rating:
                yield Mention(unit, *match.span())
