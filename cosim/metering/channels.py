"""The channel that a row names by its kind, location, terminal and phase."""

from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from cosim.arrays import Ints
from cosim.errors import InputError, nearest
from cosim.metering.places import (
    CURRENT_KINDS,
    KINDS,
    VOLTAGE_KINDS,
    Channel,
    Places,
    parse_phase,
    parse_terminal,
)
from cosim.tables.columns import SHORT, combined, first_rows, narrowed
from cosim.tables.table import Table

SETTING_KINDS = ("tap", "steps", "status")

_ALL_KINDS = (*KINDS, "f", *SETTING_KINDS)
_SET_CLASSES = {"tap": ("transformer", "autotrans"), "steps": ("capacitor",), "status": ("line",)}
_PLACE = ("kind", "location", "terminal", "phase")
_REGULATED_WINDING = 2

_phase = lru_cache(256)(parse_phase)
_latest: WeakKeyDictionary[Places, tuple[object, tuple[Ints, list[Channel]]]] = WeakKeyDictionary()
"""A control loop names the same channels call after call."""


def channels_of_rows(table: Table, places: Places) -> tuple[Ints, list[Channel]]:
    """Each row's channel, and the channels in the order of their first rows."""
    if len(table) > SHORT:
        return _channels(table, places)
    written = len(table), table.decimal, [table.content(name) for name in _PLACE]
    latest = _latest.get(places)
    if latest is None or latest[0] != written:
        latest = _latest[places] = written, _channels(table, places)
    return latest[1]


def _channels(table: Table, places: Places) -> tuple[Ints, list[Channel]]:
    columns = [table.labels(name) for name in _PLACE]
    spelling = combined([codes for codes, _ in columns])
    firsts = first_rows(spelling)
    kinds, locations, _, phases = (
        np.array(labels, dtype=object)[codes[firsts]].tolist() for codes, labels in columns
    )
    terminals = table.shared_numbers("terminal")[firsts].tolist()
    channels, numbers = dict[Channel, int](), []
    for row, *written in zip(firsts, kinds, locations, terminals, phases, strict=True):
        try:
            channel = parse_channel(places, *written)
        except ValueError as error:
            raise table.error(row, str(error)) from None
        numbers.append(channels.setdefault(channel, len(channels)))
    if not any(channel.kind in KINDS for channel in channels):
        raise InputError(f"{table.name} holds no reading of a voltage, a power or a current.")
    return narrowed(np.array(numbers), len(channels))[spelling], list(channels)


def parse_channel(places: Places, kind: str, name: str, terminal: float, phase: str) -> Channel:
    """A ValueError says what is wrong with it."""
    if kind not in _ALL_KINDS:
        hint = nearest(kind, _ALL_KINDS) or f" Choose from {', '.join(_ALL_KINDS)}."
        raise ValueError(f"there is no kind of reading '{kind}'.{hint}")
    if kind == "f":
        return Channel(kind, places.bus(name), 0, "")
    if kind in SETTING_KINDS:
        return _setting(kind, name, terminal, places)
    if kind in VOLTAGE_KINDS:
        location = places.bus(name)
    else:
        location = places.element(name) if kind in CURRENT_KINDS else places.bus_or_element(name)
    end = 0 if places.is_bus(location) else parse_terminal(terminal)
    channel = Channel(kind, location, end, _phase(phase))
    places.terms(channel)
    return channel


def _setting(kind: str, name: str, terminal: float, places: Places) -> Channel:
    classes = _SET_CLASSES[kind]
    known = places.network.branches.index
    element = next((f"{c}.{name}" for c in classes if f"{c}.{name}" in known), None)
    element = element or places.element(name)
    if element.partition(".")[0] not in classes:
        raise ValueError(f"{element} is no {classes[0]}, so it has no {kind}.")
    if kind != "tap":
        return Channel(kind, element, 0, "")
    winding = _REGULATED_WINDING if np.isnan(terminal) else parse_terminal(terminal)
    places.bus_of(element, winding)
    return Channel(kind, element, winding, "")
