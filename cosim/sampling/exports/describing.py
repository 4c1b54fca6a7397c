"""Give each channel its series' name and its unit, from wherever the file states them."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from cosim.errors import some
from cosim.sampling.exports.headings import EXPORT, IMPORT, Meaning, meaning_of
from cosim.sampling.exports.layouts import LONG, WIDE, Channel, Export
from cosim.sampling.exports.units import Unit, unit_of, units_in_margins
from cosim.sampling.exports.zones import is_from_pvgis
from cosim.tables.grid import column_name

UNNAMED = "power"
_NAMED_IN_MARGINS = 50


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
    is_loose: bool = False
    """As in `Meaning`."""
    is_spare: bool = False
    """An import or an export by itself, which is kept only if it is asked for."""

    @property
    def is_reactive(self) -> bool:
        return self.unit is not None and self.unit.quantity == "kvar"

    @property
    def is_energy(self) -> bool:
        return self.unit is not None and self.unit.is_energy


def describe(export: Export, option: Unit | None, elements: Collection[str]) -> list[Described]:
    """`elements` are the feeder's names. Such a name is taken whole, whatever it ends in."""
    describer = _Describer(export, option, elements)
    channels = [each for each in export.channels if each.heading in describer.headings]
    if describer.is_by_heading:
        return list(_with_nets(list(map(describer.by_heading, channels))))
    return _with_signs(list(map(describer.by_meter, channels)))


class _Describer:
    def __init__(self, export: Export, option: Unit | None, elements: Collection[str]) -> None:
        self._export, self._option, self._elements = export, option, elements
        first = export.channels[0]
        self.is_by_heading = export.layout in (WIDE, LONG) and not any(
            each.keys or each.kinds or each.meter != first.meter for each in export.channels
        )
        """Whether the headings alone tell the series apart."""
        written = dict.fromkeys(channel.heading for channel in export.channels)
        self.headings = {
            heading: self._meaning(heading.lower() if _is_phase_a(heading, written) else heading)
            for heading in written
        }
        if not self.is_by_heading:
            self._drop_idle_columns()
        self._channel_counts = Counter(each.meter for each in export.channels)
        meanings = self.headings.values()
        self._is_one_series = len({each.name for each in meanings}) == 1
        self._has_owners = len({m.owner for m in meanings if not m.unit or m.unit.is_power}) > 1

    def by_heading(self, channel: Channel) -> Described:
        meaning, column = self.headings[channel.heading], column_name(channel.heading)
        unit, suggests = self._unit(channel)
        name = column if meaning.unit and not meaning.unit.is_power else meaning.name
        aliases = [column, meaning.name]
        if self._is_one_series or (unit and unit.is_power and not meaning.owner):
            aliases += [channel.meter, self._meaning(channel.meter).name]
        named = tuple(filter(None, aliases))
        return Described(
            channel, name or UNNAMED, unit, meaning.direction, suggests, meaning.is_register, named
        )

    def by_meter(self, channel: Channel) -> Described:
        """The meter, and then whatever tells its series apart: `m1`, `m1.solar`."""
        heading, labels = self.headings[channel.heading], _labels(channel)
        unit, suggests = self._unit(channel)
        tag = None if heading.unit or channel.unit else self._meaning(channel.meter)
        is_tag = tag is not None and unit is not None and unit.is_power and tag.unit == unit
        parts = [tag.name if tag and is_tag else channel.meter]
        parts += [label.name for label in labels if label.owner and not label.direction]
        parts += [heading.owner] * self._has_owners
        if unit and not unit.is_power:
            if len(self.headings) > 1:
                parts.append(heading.name or unit.symbol.lower())
            elif self._channel_counts[channel.meter] > 1:
                parts.append(unit.symbol.lower())
        meanings = [*labels, heading]
        flow = min(meanings, key=lambda each: (not each.direction, each.is_loose))
        return Described(
            channel,
            ".".join(filter(None, parts)) or heading.owner or UNNAMED,
            unit,
            flow.direction,
            suggests,
            any(each.is_register for each in meanings),
            (channel.meter,) * is_tag if channel.meter else (column_name(channel.heading),),
            flow.is_loose,
        )

    def _meaning(self, text: str) -> Meaning:
        name, meaning = column_name(text), meaning_of(text)
        if name in self._elements and meaning.name not in self._elements:
            return Meaning(name, suggests="energy" if meaning.suggests == "energy" else "")
        return meaning

    def _drop_idle_columns(self) -> None:
        """Beside each meter's energy, a long table may have its postcode, voltage and price."""
        has_power = any(each.unit and each.unit.is_power for each in self.headings.values())
        idle = [
            heading
            for heading, each in self.headings.items()
            if (
                each.unit.quantity == "other"
                if each.unit
                else has_power or each.suggests == "other"
            )
        ]
        if 0 < len(idle) < len(self.headings):
            table = self._export.table
            table.notes.append(
                f"{table.name}: these columns are not used, because they do not seem to hold power "
                f"or energy: {some(idle)}."
            )
            self.headings = {name: m for name, m in self.headings.items() if name not in idle}

    def _unit(self, channel: Channel) -> tuple[Unit | None, str]:
        """The unit, or what there is instead to suggest that it is not kW."""
        table, heading = self._export.table, self.headings[channel.heading]
        if unit := self._stated_unit(channel):
            return unit, ""
        if heading.suggests == "other":
            return self._option, "other"
        columns = column_name(channel.heading), tuple(islice(table.columns, _NAMED_IN_MARGINS))
        in_margins = [u for u in units_in_margins(table.margins, *columns) if u.quantity != "kvar"]
        if len(in_margins) == 1 or self._option:
            return in_margins[0] if len(in_margins) == 1 else self._option, ""
        if any(each.factor != 1 for each in in_margins):
            return None, "scale"
        is_metered = not self.is_by_heading or (channel.meter and not heading.owner)
        return None, "energy" if in_margins or is_metered or heading.suggests else ""

    def _stated_unit(self, channel: Channel) -> Unit | None:
        table, heading = self._export.table, self.headings[channel.heading]
        column, cell = column_name(channel.heading), unit_of(channel.unit)
        cell = cell or meaning_of(channel.unit).unit
        if channel.unit.strip("-") and not (cell or heading.unit):
            cell = Unit(channel.unit)
        if len(self.headings) > 1:  # then a column of units is not for each of them
            is_apart = heading.suggests == "other" and column not in table.units
            cell = heading.unit or (None if is_apart else cell)
        if column == "p" and is_from_pvgis(table):
            cell = cell or unit_of("W")
        stated = (cell, *(label.unit for label in _labels(channel)), heading.unit)
        return next(filter(None, stated), None) or self._meaning(channel.meter).unit


def _labels(channel: Channel) -> list[Meaning]:
    return [meaning_of(label) for label in (*channel.kinds, *channel.keys)]


def _is_phase_a(heading: str, headings: Collection[str]) -> bool:
    """`(A)` is no unit where there is a `(B)` too."""
    phase_b = heading.replace("(A)", "(B)").replace("[A]", "[B]")
    return phase_b != heading and phase_b in headings


def _with_signs(described: list[Described]) -> list[Described]:
    """In a file with no import at all, an export is a plant's output."""
    if any(each.direction != EXPORT for each in described):
        return described
    return [replace(each, direction=IMPORT) for each in described]


def _with_nets(described: list[Described]) -> Iterator[Described]:
    """Where one site has a column of each, its import and export make a further series."""
    owners = [meaning_of(each.channel.heading).owner for each in described]
    is_loose = [meaning_of(each.channel.heading).is_loose for each in described]
    pairs = list(zip(owners, (each.direction for each in described), strict=True))
    flows, plain = (
        Counter(pairs),
        {p for p, loose in zip(pairs, is_loose, strict=True) if not loose},
    )
    taken = {each.name for each in described if not each.direction}
    for owner, loose, each in zip(owners, is_loose, described, strict=True):
        is_netted = each.direction and flows[owner, IMPORT] and flows[owner, EXPORT]
        is_netted = is_netted and not (loose and (owner, IMPORT) in plain)
        if is_netted and (name := owner or "net") not in taken:
            meter = (each.channel.meter,) * bool(each.channel.meter and not owner)
            yield replace(each, name=name, aliases=meter)
            own = tuple(alias for alias in each.aliases if alias != each.channel.meter)
            yield replace(each, direction=0, aliases=own, is_spare=True)
        else:
            yield replace(each, direction=0)
