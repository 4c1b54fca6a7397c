"""Give each channel its series' name and its unit, from wherever the file states them."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from cosim.errors import some
from cosim.sampling.exports.headings import EXPORT, IMPORT, Meaning, meaning_of
from cosim.sampling.exports.layouts import LONG, WIDE, Channel, Export
from cosim.sampling.exports.units import Unit, unit_of, units_in_margins
from cosim.sampling.exports.zones import is_from_pvgis
from cosim.tables.grid import column_name

UNNAMED = "power"


@dataclass(frozen=True, eq=False)
class Described:
    channel: Channel
    name: str
    """Of its series. Channels of one name are its kW and kvar, or its import and export."""
    unit: Unit | None
    direction: int = 0
    suggests: str = ""
    """Where it has no unit: why it may not be in kW."""
    is_register: bool = False
    aliases: tuple[str, ...] = ()
    is_spare: bool = False
    """An import or an export by itself, which is kept only if it is asked for."""

    @property
    def is_reactive(self) -> bool:
        return self.unit is not None and self.unit.quantity == "kvar"


def describe(export: Export, option: Unit | None, elements: Collection[str]) -> list[Described]:
    """`elements` are the feeder's names. Such a name is taken whole, whatever it ends in."""
    is_plain = export.layout in (WIDE, LONG) and not any(
        each.keys or each.kinds or each.meter != export.channels[0].meter
        for each in export.channels
    )
    headings = _headings(export, elements)
    described = [
        (_by_heading if is_plain else _by_meter)(
            channel, headings, _unit(export, channel, headings, option, elements), elements
        )
        for channel in _measuring(export, headings, is_plain)
    ]
    return list(_with_nets(described) if is_plain else _with_signs(described))


def _meaning(text: str, elements: Collection[str]) -> Meaning:
    name, meaning = column_name(text), meaning_of(text)
    if name in elements and meaning.name not in elements:
        return Meaning(name, suggests=meaning.suggests if meaning.suggests == "energy" else "")
    return meaning


def _headings(export: Export, elements: Collection[str]) -> dict[str, Meaning]:
    written = dict.fromkeys(channel.heading for channel in export.channels)
    meanings = {heading: _meaning(heading, elements) for heading in written}
    for heading, meaning in meanings.items():
        if meaning.unit and meaning.unit.symbol == "A":
            phase_b = heading.replace("(A)", "(B)").replace("[A]", "[B]")
            if phase_b != heading and phase_b in written:
                meanings[heading] = _meaning(heading.lower(), elements)
    return meanings


def _measuring(export: Export, headings: dict[str, Meaning], is_plain: bool) -> list[Channel]:
    """Beside each meter's energy, a long table may have its postcode, its voltage and a price."""
    has_power = any(each.unit and each.unit.is_power for each in headings.values())
    idle = [
        heading
        for heading, each in headings.items()
        if (each.unit.quantity == "other" if each.unit else has_power or each.suggests == "other")
    ]
    if is_plain or len(idle) in (0, len(headings)):
        return export.channels
    table = export.table
    table.notes.append(f"{table.name}: these columns hold no power or energy: {some(idle)}.")
    for heading in idle:
        del headings[heading]
    return [channel for channel in export.channels if channel.heading in headings]


def _unit(
    export: Export,
    channel: Channel,
    headings: dict[str, Meaning],
    option: Unit | None,
    elements: Collection[str],
) -> tuple[Unit | None, str]:
    """The unit, or what there is instead to suggest that it is not kW."""
    table, heading = export.table, headings[channel.heading]
    column = column_name(channel.heading)
    cell = unit_of(channel.unit) or meaning_of(channel.unit).unit
    if channel.unit.strip("-") and not cell and not heading.unit:
        cell = Unit(channel.unit)
    labels = [meaning_of(label) for label in (*channel.kinds, *channel.keys)]
    stated = (
        heading.unit if len(headings) > 1 else None,
        cell
        if heading.suggests != "other" or len(headings) == 1 or column in table.units
        else None,
        *(label.unit for label in labels),
        heading.unit,
        None if heading.unit or cell else _meaning(channel.meter, elements).unit,
        unit_of("W") if column == "p" and is_from_pvgis(table) else None,
    )
    if unit := next(filter(None, stated), None):
        return unit, ""
    if heading.suggests == "other":
        return option, "other"
    in_margins = frozenset[Unit]()
    if table.margins:
        in_margins = units_in_margins(table.margins, column, tuple(table.columns)[:50])
        in_margins = frozenset(each for each in in_margins if each.quantity != "kvar")
    if len(in_margins) == 1 or option:
        return (next(iter(in_margins)) if len(in_margins) == 1 else option), ""
    if any(each.factor != 1 for each in in_margins):
        return None, "scale"
    is_metered = export.layout != WIDE and (channel.meter or not heading.owner)
    is_metered = is_metered and not (
        export.layout == LONG
        and heading.owner
        and len({each.meter for each in export.channels[: 2 * len(headings)]}) == 1
    )
    return None, "energy" if in_margins or is_metered or heading.suggests else ""


def _by_heading(
    channel: Channel,
    headings: dict[str, Meaning],
    found: tuple[Unit | None, str],
    elements: Collection[str],
) -> Described:
    meaning, column, (unit, suggests) = (
        headings[channel.heading],
        column_name(channel.heading),
        found,
    )
    is_power = meaning.unit is None or meaning.unit.is_power
    name = (meaning.name if is_power else column) or UNNAMED
    is_alone = len({each.name for each in headings.values()}) == 1 if channel.meter else False
    is_principal = is_alone or (unit is not None and unit.is_power and not meaning.owner)
    meters = (channel.meter, _meaning(channel.meter, elements).name) if is_principal else ()
    aliases = tuple(filter(None, (column, meaning.name, *meters)))
    return Described(channel, name, unit, meaning.direction, suggests, meaning.is_register, aliases)


def _by_meter(
    channel: Channel,
    headings: dict[str, Meaning],
    found: tuple[Unit | None, str],
    elements: Collection[str],
) -> Described:
    heading, (unit, suggests) = headings[channel.heading], found
    is_tag = not (heading.unit or channel.unit) and unit is not None and unit.is_power
    is_tag = is_tag and _meaning(channel.meter, elements).unit == unit
    labels = [meaning_of(label) for label in (*channel.kinds, *channel.keys)]
    parts = [meaning_of(channel.meter).name if is_tag else channel.meter]
    parts += [label.name for label in labels if label.owner and not label.direction]
    if len({each.owner for each in headings.values() if not each.unit or each.unit.is_power}) > 1:
        parts.append(heading.owner)
    if unit and not unit.is_power and (len(headings) > 1 or channel.unit or channel.kinds):
        parts.append(heading.name if len(headings) > 1 and heading.name else unit.symbol.lower())
    name = ".".join(dict.fromkeys(filter(None, parts))) or heading.owner or UNNAMED
    directions = [each.direction for each in (*labels, heading)]
    is_register = any(each.is_register for each in (*labels, heading))
    aliases = (channel.meter,) if is_tag else (column_name(channel.heading),) * (not channel.meter)
    return Described(
        channel, name, unit, next(filter(None, directions), 0), suggests, is_register, aliases
    )


def _with_signs(described: list[Described]) -> list[Described]:
    """In a file with no import at all, an export is a plant's output."""
    if any(each.direction != EXPORT for each in described):
        return described
    return [replace(each, direction=IMPORT) for each in described]


def _with_nets(described: list[Described]) -> Iterator[Described]:
    """Where one site has a column of each, its import and export make a further series."""
    owners = [meaning_of(each.channel.heading).owner for each in described]
    flows = Counter(zip(owners, (each.direction for each in described), strict=True))
    taken = {each.name for each in described if not each.direction}
    for owner, each in zip(owners, described, strict=True):
        is_netted = each.direction and flows[owner, IMPORT] and flows[owner, EXPORT]
        if is_netted and (name := owner or "net") not in taken:
            meter = (each.channel.meter,) * bool(each.channel.meter and not owner)
            yield replace(each, name=name, aliases=meter)
            own = tuple(alias for alias in each.aliases if alias != each.channel.meter)
            yield replace(each, direction=0, aliases=own, is_spare=True)
        else:
            yield replace(each, direction=0)
