"""Settings made by hand. Each holds until it is set again, and ends its OpenDSS control."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from math import isnan
from typing import NamedTuple

from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.devices import write_setting
from cosim.engines.opendss.engine import Engine, each
from cosim.engines.opendss.feeding import Feed
from cosim.engines.opendss.injectors import asked_kvar
from cosim.engines.opendss.properties import Properties, enabled, set_enabled
from cosim.engines.opendss.solving import no_time_passing
from cosim.engines.opendss.targets import Power, Target, Targets
from cosim.network.equipment import Device

_FLEETS = {"invcontrol": "derlist", "expcontrol": "derlist", "storagecontroller": "elementlist"}
"""The controls of several elements, and the property that lists those."""


class Changes(NamedTuple):
    devices: list[Device]
    is_rewired: bool
    """Whether a control was ended or a line switched, after which the circuit is checked."""


class Overrides:
    def __init__(self, circuit: Circuit, feed: Feed) -> None:
        self._circuit, self._engine, self._feed = circuit, circuit.engine, feed
        self.is_used = False
        self._wanted: dict[Target, float] = {}
        self._committed: dict[Target, float] = {}
        self._written: dict[Target, float | None] = {}
        self._unset: dict[Power, tuple[str, float]] = {}
        """For an inverter: the property and value that stand for no setting."""

    @cached_property
    def targets(self) -> Targets:
        return Targets(self._circuit)

    def ask(self, settings: Mapping[Target, float], solved: list[float]) -> bool:
        """Take these for the next solve. Returns whether any is a change from those solved."""
        is_changed = False
        for target, value in settings.items():
            before = self._wanted.get(target)
            if isinstance(target, Power):
                is_same = before is not None and (
                    value == before or abs(value - before) <= target.resolution
                )
            else:
                is_same = value == (self._standing(target, solved) if before is None else before)
            is_changed |= not is_same
            self._wanted[target], self.is_used = value, True
        return is_changed

    def commit(self) -> None:
        self._committed = self._wanted.copy()

    def revert(self) -> None:
        """Forget what was asked in a step that failed, for it may be the cause."""
        self._wanted = self._committed.copy()

    def apply(self, hour: float) -> Changes:
        """After the feed has been given the step that ends at this hour of the year."""
        devices, is_rewired, fed = [], False, dict[str, dict[str, float | None]]()
        for target in {**self._written, **self._wanted}:
            value, is_new = self._wanted.get(target), target not in self._written
            if is_new:
                self._take(target)
                is_rewired = True
            if isinstance(target, Power) and target not in self._unset:
                fed.setdefault(target.element, {})[target.quantity] = value
            elif is_new or value != self._written[target]:
                if isinstance(target, Power):
                    self._write_power(target, value)
                elif value is not None:
                    write_setting(self._engine, target, value)
                    devices.append(target)
                    is_rewired |= target.kind == "closed"
            self._written[target] = value
        for name, powers in fed.items():
            self._feed.hold(name, powers.get("kw"), powers.get("kvar"), hour)
        return Changes(devices, is_rewired)

    def rewrite_devices(self) -> bool:
        """After the devices were put back to an earlier step. Returns whether any is held."""
        held = {each: value for each, value in self._wanted.items() if isinstance(each, Device)}
        for device in held.keys() & self._written.keys():
            write_setting(self._engine, device, held[device])
        return bool(held)

    def _standing(self, device: Device, solved: list[float]) -> float:
        followed = dict(zip(self._circuit.devices, solved, strict=False))
        return followed.get(device, self.targets.base.get(device, 1.0))

    def _take(self, target: Target) -> None:
        if isinstance(target, Device):
            if target not in self._circuit.devices:
                self._circuit.adopt(target)
            for control in list(_controls_of(self._engine, target)):
                set_enabled(self._engine, control, False)
        elif target.element.startswith(("pvsystem.", "storage.")):
            self._take_inverter(target)

    def _take_inverter(self, target: Power) -> None:
        name, engine = target.element, self._engine
        if _leave_fleets(engine, name, "invcontrol", "expcontrol"):
            Properties.of(engine, name).set("kvar", 0)
        if name.startswith("storage.") and target.quantity == "kw":
            _leave_fleets(engine, name, "storagecontroller")
            Properties.of(engine, name).set("dispmode", "external")
        inverter = Properties.of(engine, name)
        if inverter.kind == "storage":
            self._unset[target] = target.quantity, 0.0
        elif target.quantity == "kw":
            self._unset[target] = "%pmpp", inverter.number("%pmpp")
        else:
            power_factor, kvar = inverter.number("pf"), asked_kvar(engine)
            self._unset[target] = ("pf", power_factor) if isnan(kvar) else ("kvar", kvar)

    def _write_power(self, target: Power, value: float | None) -> None:
        inverter, unset = self._circuit.properties(target.element), self._unset[target]
        if value is None:
            inverter.set(*unset)
        elif unset[0] == "%pmpp":
            inverter.set("%pmpp", min(100 * value / (inverter.number("pmpp") or 1), unset[1]))
        else:
            inverter.set(target.quantity, value)


def _controls_of(engine: Engine, device: Device) -> Iterator[str]:
    short_name, taps, banks = (
        device.branch.partition(".")[2],
        engine.RegControls,
        engine.CapControls,
    )
    if device.kind == "tap":
        for name in each(taps):
            if (taps.Transformer().lower(), taps.TapWinding()) == (short_name, device.winding):
                yield f"regcontrol.{name}"
    elif device.kind == "steps":
        yield from (
            f"capcontrol.{n}" for n in each(banks) if banks.Capacitor().lower() == short_name
        )


def _leave_fleets(engine: Engine, element: str, *kinds: str) -> bool:
    """Take an inverter out of the controls of these classes. Returns whether it was in any."""
    kind, was_in_any = element.partition(".")[0], False
    for name in [control.name for control in enabled(engine, *kinds)]:
        listing = _FLEETS[name.partition(".")[0]]
        members = Properties.of(engine, name).words(listing)
        members = members or [member.name for member in enabled(engine, kind)]
        is_kept = [element not in (member, f"{kind}.{member}") for member in members]
        if all(is_kept):
            continue
        if name.startswith("invcontrol."):
            with no_time_passing(engine):
                engine.Solution.Cleanup()  # without which its last volt-watt limit would stay
        was_in_any, control = True, Properties.of(engine, name)
        if not any(is_kept):
            set_enabled(engine, name, False)
            continue
        is_weighted = control.kind == "storagecontroller"
        weights = control.words("weights") if is_weighted else []
        if is_weighted:
            members = [member.removeprefix("storage.") for member in members]
        control.set(listing, _array(members, is_kept))
        if len(weights) == len(members):
            control.set("weights", _array(weights, is_kept))
    return was_in_any


def _array(words: list[str], is_kept: list[bool]) -> str:
    return "[" + " ".join(word for word, kept in zip(words, is_kept, strict=True) if kept) + "]"
