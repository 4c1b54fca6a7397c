"""What a heading or a label says: a name, a unit, a direction of flow."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from cosim.sampling.exports.units import Unit, mentions

IMPORT, EXPORT = 1, -1

_DIRECTIONS = {
    EXPORT: r"export(s|ed)?|received|rcvd|reverse|surplus generation|feed in|injectie|injection"
    r"|einspeisung|teruglevering|excedentes|vertida|immessa",
    IMPORT: r"import(s|ed)?|delivered|dlvd|forward|afname|bezug|soutirage|levering|prelevata",
}
_SHORT_DIRECTIONS = {EXPORT: "rec|as", IMPORT: "del|ae"}
"""These count only beside a unit of energy."""
_CONSUMPTION = r"consumption|consumed|usage|consumo|consommation|verbrauch|verbruik"
_CODED_DIRECTIONS = {
    EXPORT: r"(?i)(?<![\w.])([ar]-|-[ar]|[24]\.(8|29)\.\d)(?![\w.])",
    IMPORT: r"(?i)(?<![\w.])([ar]\+|\+[ar]|[13]\.(8|29)\.\d)(?![\w.])",
}
_GENERIC = re.compile(
    r"values?|val|valeur|valor|wert|waarde|read(ing)?s?|use|load|demand|power|energy|energi[ae]"
    r"|active|reactive|real|p|q|net|total|sum|mean|avg|average|volume|quantity|amount|state|meter"
    r"|electric(ity)?|interval|per|half|hour(ly)?|hh|min|in|register|cumulative|grid|from|to"
)
_ENERGY = re.compile(
    r"usage|consum(ption|ed|o)|consommation|energ(y|ia|ie)|verbra?u[ci][hk]|volume|readings?"
    r"|(im|ex)port(ed)?|delivered|received"
)
_OTHER = re.compile(
    r"current|volts?|voltage|temp|temperature|cost|price|frequency|pf|irradiance|i[abc]"
)
_REGISTER = re.compile(
    r"\b(regist(er|ro)|cumulative|accumulated|lifetime|today|daily"
    r"|index|zahlerstand|meterstand|[1-4] 8 \d)\b"
)


@dataclass(frozen=True)
class Meaning:
    name: str
    """In lower case, without its unit."""
    unit: Unit | None = None
    direction: int = 0
    owner: str = ""
    """The name without its direction. It is empty if all its words are such as `Read Value`."""
    suggests: Literal["energy", "other", ""] = ""
    is_register: bool = False
    is_loose: bool = False
    """Whether its direction is from a word such as `usage`, which gives way to a plainer one."""


def words(text: str) -> list[str]:
    """In lower case and without accents. `endTime` and `END_TIME` have the same words."""
    plain = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def says(text: str, pattern: str) -> bool:
    """Whether any of its words, or any run of them, fits the pattern."""
    return bool(re.search(rf"\b({pattern})\b", " ".join(words(text))))


@lru_cache(1024)
def meaning_of(heading: str) -> Meaning:
    """'shop (kW)', 'shop-kW' and 'Shop [Wh]' all have the name `shop`."""
    name, unit = " ".join(heading.split()), None
    if found := mentions(name):
        unit, start, end = found[0]
        name = " ".join(filter(None, (name[:start].strip(" _-."), name[end:].strip(" _-."))))
    direction, is_loose, rest = _direction(name, bool(unit and unit.is_energy))
    own = [word for word in words(rest) if not _GENERIC.fullmatch(word)]
    suggests: Literal["energy", "other", ""] = ""
    if any(map(_OTHER.fullmatch, words(name))):
        suggests = "other"
    elif any(map(_ENERGY.fullmatch, words(name))):
        suggests = "energy"
    is_register = bool(_REGISTER.search(" ".join(words(name))))
    owner = rest.lower() * bool(own)
    return Meaning(name.lower(), unit, direction, owner, suggests, is_register, is_loose)


def partner_key(name: str) -> str:
    """The same for `North active power` and `North reactive power`."""
    return " ".join(word for word in words(name) if not _GENERIC.fullmatch(word))


def _direction(name: str, is_energy: bool) -> tuple[int, bool, str]:
    """Also whether it is only a word for consumption, and the name without it."""
    worded = [*_DIRECTIONS.items(), *(_SHORT_DIRECTIONS.items() if is_energy else ())]
    patterns = [(direction, _as_word(pattern)) for direction, pattern in worded]
    patterns += [*_CODED_DIRECTIONS.items(), (IMPORT, loose := _as_word(_CONSUMPTION))]
    for direction, pattern in patterns:
        if match := re.search(pattern, name):
            parts = (name[: match.start()].strip(" _-.(["), name[match.end() :].strip(" _-.)]"))
            return direction, pattern == loose, " ".join(filter(None, parts))
    return 0, False, name


def _as_word(pattern: str) -> str:
    spaced = pattern.replace(" ", "[ _-]?")
    return rf"(?:(?<![^\W_])|(?<=[a-z])(?=[A-Z]))(?i:{spaced})(?![a-z0-9])"
