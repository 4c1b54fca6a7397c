"""What can be set by hand on each element, and within what range."""

from collections.abc import Mapping
from math import inf, isfinite, isnan
from typing import NamedTuple, TypeAlias

from cosim.arrays import as_number
from cosim.engines.opendss.circuit import Circuit
from cosim.errors import InputError, nearest, require, some
from cosim.network.equipment import Device


class Power(NamedTuple):
    element: str
    quantity: str
    """kw or kvar."""
    resolution: float
    """A smaller change is no reason to solve a step again."""


Target: TypeAlias = Device | Power

_QUANTITIES = {
    **dict.fromkeys(("transformer", "autotrans"), ("tap",)),
    "capacitor": ("steps", "closed"),
    "line": ("closed",),
    **dict.fromkeys(("load", "generator", "pvsystem", "storage"), ("kw", "kvar")),
}
_SHARE_OF_RATING, _LEAST_KVA = 1e-4, 1e-3
_ROUNDING = 1e-9


class Targets:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        devices = dict(zip(circuit.devices, circuit.settings.tolist(), strict=True))
        self.base = devices | circuit.resting
        """Every device, as the base solve leaves it."""
        self.main: dict[str, Device] = {}
        """By element. Of a transformer it is the regulated winding, or else the second."""
        for device in self.base:
            if device not in circuit.resting or device.winding in (0, 2):
                self.main.setdefault(device.branch, device)
        self._windings = {(device.branch, device.winding): device for device in self.base}
        self._elements = {element.name: element for element in circuit.elements}
        self._ratings = {each.name: abs(each.rated_kva or 0) for each in circuit.network.injectors}
        self._names: dict[str, list[str]] = {}
        for name in (*circuit.network.branches.index, *self._ratings):
            kind, _, short_name = name.partition(".")
            for alias in (name, short_name) if kind in _QUANTITIES else ():
                self._names.setdefault(alias, []).append(name)

    def find(
        self, element: str, winding: int | None, values: Mapping[str, object]
    ) -> dict[Target, float]:
        """The targets of a call of `Step.set`, with their checked values."""
        require(bool(values), f"Give {element} a setting: tap, steps, closed, kw or kvar.")
        name = self._element(str(element).lower(), values)
        takes = _QUANTITIES[name.partition(".")[0]]
        require(winding is None or takes == ("tap",), f"{name} has no windings.")
        require(len(values) == 1 or "kw" in takes, f"Give {name} one setting at a time.")
        found: dict[Target, float] = {}
        for quantity, value in values.items():
            require(quantity in takes, f"{name} takes {' or '.join(takes)}, not {quantity}.")
            if isnan(number := as_number(value)):
                raise InputError(f"The {quantity} of {name} must be a number, not {value!r}.")
            if "kw" in takes:
                found[self._power(name, quantity, number)] = number
            else:
                device = self._device(name, winding)
                found[device] = _setting(device, quantity, number)
                if device.kind == "closed" and number > self.base.get(device, 1):
                    self._require_live_ends(name)
        return found

    def _element(self, name: str, values: Mapping[str, object]) -> str:
        named = self._names.get(name, [])
        fitting = [
            each for each in named if values.keys() <= {*_QUANTITIES[each.partition(".")[0]]}
        ]
        if len(found := fitting or named) == 1:
            return found[0]
        require(not found, f"'{name}' could be {some(found)}. Give the full name.")
        hint = nearest(name, self._names)
        if "control." in name:
            hint = " Name the transformer, capacitor or inverter, not its control."
        elif name.startswith("line."):
            hint += " To close a line later, use Open in the files instead of disabling it."
        raise InputError(f"The feeder has no energised element '{name}' that can be set.{hint}")

    def _device(self, name: str, winding: int | None) -> Device:
        if winding is None:
            return self.main.get(name) or Device("closed", name)
        require((name, winding) in self._windings, f"{name} has no winding {winding}.")
        return self._windings[name, winding]

    def _require_live_ends(self, line: str) -> None:
        branches = self._circuit.network.branches
        dead = {node.rpartition(".")[0] for node in self._circuit.dead_nodes}
        for bus in dead.intersection(branches.items[branches.index[line]].buses):
            raise InputError(
                f"{line} cannot be closed. The files leave bus {bus} without supply, so it is not "
                f"in the model. Close the line in the files, and open it with a controller."
            )

    def _power(self, name: str, quantity: str, value: float) -> Power:
        is_cap = name.startswith("pvsystem.") and quantity == "kw"
        require(
            isfinite(value) or (is_cap and value == inf), f"{name} cannot take {value} {quantity}."
        )
        require(
            value >= 0 or not is_cap,
            f"The kw of {name} is a limit on its output, so it cannot be negative ({value:g}).",
        )
        element = self._elements.get(name)
        if element and element.kind != "pvsystem":
            for is_barred, reason in (
                (self._circuit.is_frozen, "LoadModel=Admittance holds it at its rating"),
                (element.is_dispatched, "a GenDispatcher sets it"),
                (not element.series_multiplier, "LoadMult or GenMult is 0"),
                (element.sets_own_kvar and quantity == "kvar", "its OpenDSS model sets that"),
            ):
                message = (
                    f"The {quantity} of {name} cannot be set: {reason}. Change that in a case."
                )
                require(not is_barred, message)
        return Power(name, quantity, max(_SHARE_OF_RATING * self._ratings[name], _LEAST_KVA))


def _setting(device: Device, quantity: str, value: float) -> float:
    if quantity == "closed":
        require(
            value in (0, 1), f"{device.branch} cannot have closed={value:g}. Give True or False."
        )
        return value * device.high
    is_valid = device.low - _ROUNDING <= value <= device.high + _ROUNDING
    is_valid &= quantity == "tap" or value.is_integer()
    require(is_valid, f"{device.branch} cannot have {quantity}={value:g}. Give {device.rule}.")
    return round(value, 10)
