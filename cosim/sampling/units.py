"""The unit of each column of a history, from its heading or from who wrote the file."""

import re
from dataclasses import dataclass

from cosim.tables.table import Table

# A bare W or var needs its brackets: `feeder_w` may be the feeder in the west.
_UNIT = re.compile(
    r"(?:(?P<name>.*?\S)[ _-]*)??"
    r"(?:[(\[](?P<bracketed>[km]?(?:w|var)h?)[)\]]|(?<![^ _-])(?P<bare>[km](?:w|var)h?))"
)
_UNIT_WITHIN = re.compile(
    r"(?P<opening>[(\[])?(?<![a-z])(?P<unit>[km](?:w|var)h|(?(opening)(?:watts?|wh)|(?!)))(?![a-z]|/h\b)"
    r"(?(opening)[^)\]]*[)\]])"
)
_TO_KILO = {"k": 1.0, "m": 1e3}


@dataclass(frozen=True)
class Quantity:
    column: str
    """`NAME`, `NAME_kw` or `NAME_kvar`."""
    unit: str = "kW"
    factor: float = 1.0
    is_energy: bool = False

    @property
    def is_converted(self) -> bool:
        return self.is_energy or self.factor != 1


def is_from_pvgis(table: Table) -> bool:
    return {"h_sun", "t2m"} <= table.columns.keys() or "PVGIS (c)" in table.margins


def quantity_of(table: Table, column: str) -> Quantity:
    """'shop (kW)' and 'shop-kW' are `shop_kw`; so is 'Shop [Wh]', once it is converted."""
    stated = table.units.get(column, "").strip("[]()").lower()
    if column == "p" and is_from_pvgis(table):
        stated = stated or "w"
    column = re.sub(r"(?<=[(\[][km]) (?=w|var)", "", column)
    match = _UNIT.fullmatch(column) or _UNIT.fullmatch(f"{column} [{stated}]")
    if match is None and (within := _UNIT_WITHIN.search(column)):
        rest = (column[: within.start()].strip(" _-"), column[within.end() :].strip(" _-"))
        unit = re.sub("watts?", "w", within["unit"])
        match = _UNIT.fullmatch(f"{' '.join(filter(None, rest))}[{unit}]")
    if match is None:
        return Quantity(column)
    unit = match["bracketed"] or match["bare"]
    name = f"{match['name'] or 'power'}_{'kvar' if 'var' in unit else 'kw'}"
    return Quantity(
        name,
        unit.replace("w", "W").replace("m", "M"),
        _TO_KILO.get(unit[0], 1e-3),
        unit.endswith("h"),
    )
