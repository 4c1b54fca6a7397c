"""A tag map: what each of a historian's tags reads."""

from typing import NamedTuple

import numpy as np

from cosim.errors import InputError
from cosim.metering.channels import SETTING_KINDS, parse_channel
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import KINDS, Channel
from cosim.metering.units import conversion, split_heading, unit_in_name
from cosim.tables.table import Table

REQUIRED = ("tag", "kind", "location")
OPTIONAL = ("terminal", "phase", "unit", "scale", "error_pct")


class Tag(NamedTuple):
    name: str
    channel: Channel
    unit: str
    scale: float
    """The historian's value times this is in `unit`."""
    error_pct: float
    named_unit: str = ""
    """What its name says, as 'fdr7.mw' and 'bus [kv]' do, if that fits its kind."""


def tag_name(label: str) -> str:
    return " ".join(label.split())


def read_tags(table: Table, metered: MeteredNetwork) -> tuple[list[Tag], set[str]]:
    """Also the tags that are listed with no kind and no location, to be passed over."""
    names, kinds, locations, phases, units = (
        table.text(column) for column in ("tag", "kind", "location", "phase", "unit")
    )
    terminals, errors = table.numbers("terminal"), table.numbers("error_pct")
    scales = np.nan_to_num(table.numbers("scale"), nan=1.0)
    tags, passed_over = list[Tag](), set[str]()
    first_use, reported = dict[str, Tag](), set[Channel]()
    for row, name in enumerate(map(tag_name, names)):
        if not (kinds[row] or locations[row]):
            passed_over.add(name)
            continue
        try:
            place = kinds[row], locations[row], terminals[row], phases[row]
            channel = parse_channel(metered.places, *place)
            conversion(channel, units[row], metered)
            tag = Tag(
                name,
                channel,
                units[row],
                scales[row],
                errors[row],
                _named_unit(name, channel, metered),
            )
            _check(tag, first_use.get(name), channel in reported)
        except ValueError as error:
            raise table.error(row, str(error)) from None
        tags.append(tag)
        first_use.setdefault(name, tag)
        reported.add(channel)
    if not any(tag.channel.kind in KINDS for tag in tags):
        raise InputError(f"{table.name} maps no tag to a voltage, a power or a current.")
    return tags, passed_over


def _named_unit(name: str, channel: Channel, metered: MeteredNetwork) -> str:
    unit = split_heading(name)[1]
    try:
        conversion(channel, unit, metered)
    except ValueError:
        unit = ""
    return unit or unit_in_name(name, channel.kind)


def _check(tag: Tag, namesake: Tag | None, is_reported: bool) -> None:
    kind = tag.channel.kind
    if not tag.name:
        raise ValueError("the tag is missing.")
    # One tap position may well serve three regulators that move together.
    if namesake and not (kind in SETTING_KINDS and kind == namesake.channel.kind):
        raise ValueError(f"the tag '{tag.name}' is mapped twice.")
    if is_reported and kind in SETTING_KINDS:
        raise ValueError(f"the {kind} of {tag.channel.location} has a tag already.")
    if tag.scale == 0 or (tag.scale < 0 and kind in ("v", "i", "f", "steps")):
        raise ValueError(f"the scale of {kind} cannot be {tag.scale:g}. Empty means 1.")
    if kind == "status" and tag.scale != 1:
        raise ValueError("a status takes no scale. It is 1 for closed and 0 for open.")
    if kind not in SETTING_KINDS and (tag.error_pct <= 0 or tag.error_pct > 100):
        raise ValueError("error_pct must be above 0 and at most 100, such as 1 for 1 %.")
