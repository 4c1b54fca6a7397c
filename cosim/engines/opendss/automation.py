"""What the feeder's controls move by themselves, for an estimator that is not told of it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from cosim.engines.opendss.behaviour import read_bank_control, read_regulator
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.properties import Properties, enabled
from cosim.network.behaviour import (
    BY_CURRENT,
    BY_KVAR,
    BY_VOLTAGE,
    BankControl,
    NotModelledError,
    Regulator,
    Sensors,
)
from cosim.network.equipment import Device
from cosim.network.relays import Relay

_KVAR_PER_KVA = 0.44
"""The reactive power that IEEE 1547 asks of an inverter."""


def automatic_devices(circuit: Circuit) -> dict[Device, Relay | None]:
    """Each device that a control moves, with its relay if that is one we can follow."""
    banks = {device.branch: device for device in circuit.devices if device.kind == "steps"}
    taps = {d.branch.partition(".")[2]: d for d in circuit.devices if d.kind == "tap"}
    found: dict[Device, Relay | None] = {}
    for control in _acting(circuit, "regcontrol"):
        device = taps.get(control.text("transformer"))
        if device and control.number("maxtapchange"):
            found[device] = None
            is_reversible = control.flag("reversible") or control.flag("cogen")
            with suppress(NotModelledError):
                regulator, sensors = read_regulator(circuit, control)
                found[device] = Relay(device, regulator, sensors, is_reversible)
    for control in _acting(circuit, "capcontrol"):
        if device := banks.get("capacitor." + control.text("capacitor")):
            found[device] = None
            with suppress(NotModelledError, KeyError):
                bank, sensors = read_bank_control(circuit, control)
                if bank.kind in (BY_CURRENT, BY_VOLTAGE, BY_KVAR):
                    found[device] = Relay(device, bank, sensors)
    return found


class Controls(NamedTuple):
    regulators: list[tuple[Regulator, Sensors]]
    banks: list[tuple[BankControl, Sensors]]
    unread: list[str]
    """Those that work in a way that we have no description of."""


def tap_and_bank_controls(circuit: Circuit) -> Controls:
    found = Controls([], [], [])
    for control in _acting(circuit, "regcontrol", "capcontrol"):
        try:
            if control.kind == "regcontrol":
                found.regulators.append(read_regulator(circuit, control))
            else:
                found.banks.append(read_bank_control(circuit, control))
        except (NotModelledError, KeyError):
            found.unread.append(control.name)
    return found


def control_ranges(circuit: Circuit) -> dict[str, complex]:
    """The kW + j kvar by which a battery, an inverter or a generator may be moved either way."""
    ranges: dict[str, complex] = {}
    fleets = [c.words("derlist") for c in _acting(circuit, "invcontrol", "expcontrol")]
    for each in circuit.network.ders:
        element = circuit.properties(each.name)
        kw = element.number("kwrated") if each.kind == "storage" else 0.0
        if each.kind == "generator":
            is_free = element.number("model") == 3
        else:
            is_free = any(each.name in fleet or not fleet for fleet in fleets)
        if kw or is_free:
            ranges[each.name] = complex(kw, is_free * _KVAR_PER_KVA * element.number("kva"))
    return ranges


def _acting(circuit: Circuit, *kinds: str) -> Iterator[Properties]:
    is_on = circuit.engine.Solution.ControlMode() >= 0
    return enabled(circuit.engine, *kinds) if is_on else iter(())
