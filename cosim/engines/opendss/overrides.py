"""Settings made by hand. Each holds until it is set again, and ends its OpenDSS control."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple, TypeAlias

from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.devices import write_setting
from cosim.engines.opendss.engine import Engine, each
from cosim.engines.opendss.feeding import Feed
from cosim.engines.opendss.properties import Properties, enabled, set_enabled
from cosim.engines.opendss.solving import TIME_CONTROL, no_time_passing
from cosim.engines.opendss.syntax import quote
from cosim.engines.opendss.targets import Power, Target, Targets
from cosim.network.equipment import Device

_FLEETS = {"invcontrol": "derlist", "expcontrol": "derlist", "storagecontroller": "elementlist"}
"""The controls of several elements, and the property that lists those."""


Undo: TypeAlias = Callable[[], object]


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
        self._undoing: dict[Target, list[Undo]] = {}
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
        for target in reversed([taken for taken in self._written if taken not in self._wanted]):
            if isinstance(target, Power):
                if target not in self._unset:
                    continue  # it stays on our shape, which is given its own values
                self._circuit.properties(target.element).set(*self._unset.pop(target))
            for undo in reversed(self._undoing.pop(target)):
                undo()
            del self._written[target]

    def apply(self, hour: float) -> Changes:
        """After the feed has been given the step that ends at this hour of the year."""
        devices, is_rewired, fed = [], False, dict[str, dict[str, float | None]]()
        for target in {**self._written, **self._wanted}:
            value, is_new = self._wanted.get(target), target not in self._written
            if is_new:
                self._undoing[target], is_rewired = list(self._take(target)), True
            if isinstance(target, Power) and target not in self._unset:
                fed.setdefault(target.element, {})[target.quantity] = value
            elif value is not None and (is_new or value != self._written[target]):
                if isinstance(target, Power):
                    self._write_power(target, value)
                else:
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

    def _take(self, target: Target) -> Iterator[Undo]:
        if isinstance(target, Device):
            if target not in self._circuit.devices:
                self._circuit.adopt(target)
            for control in list(_controls_of(self._engine, target)):
                if self._engine.Solution.ControlMode() == TIME_CONTROL:
                    _call_off(self._engine, control)
                yield _disable(self._engine, control)
        elif target.element.startswith(("pvsystem.", "storage.")):
            yield from self._take_inverter(target)

    def _take_inverter(self, target: Power) -> Iterator[Undo]:
        name, engine = target.element, self._engine
        if undoing := list(_leave_fleets(engine, name, "invcontrol", "expcontrol")):
            Properties.of(engine, name).set("kvar", 0)
        yield from undoing
        if name.startswith("storage.") and target.quantity == "kw":
            yield from _leave_fleets(engine, name, "storagecontroller")
            yield _edit(engine, name, {"dispmode": "external"})
        inverter = Properties.of(engine, name)
        if inverter.kind == "storage":
            self._unset[target] = target.quantity, 0.0
        elif target.quantity == "kw":
            self._unset[target] = "%pmpp", inverter.number("%pmpp")
        elif [p for p in ("pf", *inverter.written()) if p in ("pf", "kvar")][-1] == "pf":
            self._unset[target] = "pf", inverter.number("pf")
        else:
            self._unset[target] = "kvar", inverter.number("kvar")

    def _write_power(self, target: Power, value: float) -> None:
        inverter, unset = self._circuit.properties(target.element), self._unset[target]
        if unset[0] == "%pmpp":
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


def _leave_fleets(engine: Engine, element: str, *kinds: str) -> Iterator[Undo]:
    """Take an inverter out of the controls of these classes."""
    kind = element.partition(".")[0]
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
        lists = {listing: members}
        if name.startswith("storagecontroller."):
            weights = Properties.of(engine, name).words("weights") or ["1"] * len(members)
            lists = {
                listing: [each.removeprefix("storage.") for each in members],
                "weights": weights,
            }
        if any(is_kept):
            kept = {key: " ".join(compress(words, is_kept)) for key, words in lists.items()}
            yield _edit(engine, name, kept, {key: " ".join(words) for key, words in lists.items()})
        else:
            yield _disable(engine, name)


def _call_off(engine: Engine, control: str) -> None:
    """The action that it has in the queue would be carried out even once it is disabled."""
    kind, _, name = control.partition(".")
    controls = engine.RegControls if kind == "regcontrol" else engine.CapControls
    controls.Name(name)
    controls.Reset()


def _disable(engine: Engine, control: str) -> Undo:
    set_enabled(engine, control, False)
    return partial(set_enabled, engine, control, True)


def _edit(
    engine: Engine, name: str, values: Mapping[str, str], before: Mapping[str, str] | None = None
) -> Undo:
    element = Properties.of(engine, name)
    before = before or {key: element.text(key) for key in values}
    # In one command, for a control adds up its weights only when its list changes.
    engine.Text.Command(
        " ".join(["edit", quote(name), *(f"{k}={quote(v)}" for k, v in values.items())])
    )
    return partial(_edit, engine, name, before)
