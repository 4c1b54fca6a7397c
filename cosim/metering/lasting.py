"""Lasting faults, which the truth has and the estimator is not told of."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.engines.opendss.targets import Power, Targets
from cosim.errors import InputError, nearest, some, with_flags
from cosim.feeder.feeder import Feeder
from cosim.metering.meters import Meters
from cosim.metering.miswiring import Miswiring
from cosim.metering.outage import tripped_by
from cosim.metering.true_feeder import true_feeder
from cosim.network.equipment import Device
from cosim.options.metering import FAULT_FORMS
from cosim.options.types import Function
from cosim.simulation.functions import name_of
from cosim.simulation.simulation import Simulation
from cosim.simulation.step import Step

_CLASSES = {"open": ("line", "capacitor"), "tap": ("transformer", "autotrans")}
_PERCENTAGES = {"impedance": (-100, 1000), "unbalance": (-100, 100), "bias": (-100, 1000)}


@dataclass(frozen=True, eq=False)
class LastingFaults:
    feeder: Feeder
    """With its true lines and source."""
    held: Mapping[Device, float]
    tripped: Sequence[Power]
    """The generation that open lines cut off."""
    reports_settings: bool
    miswiring: Miswiring

    @classmethod
    def of(cls, written: Sequence[object], meters: Meters) -> "LastingFaults":
        feeder, miswiring = meters._metered.feeder, Miswiring.none(meters._model)
        network = meters._metered.network
        held, given = dict[Device, float](), dict[tuple[str, str], float]()
        for text in written:
            with _blaming(text):
                kind, name, number = fault = _parse(text)
                if kind in _CLASSES:
                    device, setting = _held(fault, feeder)
                    name, held[device] = device.branch, setting
                elif name:
                    name, miswiring = _miswired(fault, meters, miswiring)
                elif kind == "unbalance" and (network.is_balanced or network.island):
                    raise ValueError("it cannot be combined with --balanced or --droop.")
                if (kind, name) in given:
                    raise ValueError(f"'{kind}' is given twice{f' for {name}' * bool(name)}.")
                given[kind, name] = number
        tripped = tripped_by([d.branch for d in held if d.kind == "closed"], meters._metered)
        impedance, unbalance = (given.get((kind, ""), 0) for kind in ("impedance", "unbalance"))
        true = true_feeder(feeder, impedance, unbalance, dict.fromkeys(t.element for t in tripped))
        return cls(true, held, tripped, ("no-settings", "") not in given, miswiring)

    @property
    def opens_lines(self) -> bool:
        return any(device.kind == "closed" for device in self.held)

    def with_lines_closed(self) -> "LastingFaults":
        held = {device: at for device, at in self.held.items() if device.kind != "closed"}
        return replace(self, held=held, tripped=())

    def is_reported(self, device: Device) -> bool:
        return self.reports_settings and device not in self.held

    def simulation(self, controllers: Sequence[Function]) -> Simulation:
        """Of the truth."""
        if self.held:
            holding = partial(_Holding, self.held, self.tripped)
            controllers = [*map(holding, controllers)] or [holding(None)]
        return Simulation(self.feeder, controllers=controllers)


class _Holding:
    """Runs a controller, then resets the held devices. As two controllers they would not settle."""

    def __init__(
        self, held: Mapping[Device, float], tripped: Sequence[Power], controller: Function | None
    ) -> None:
        self._held, self._tripped, self._controller = held, tripped, controller
        self.__name__ = name_of(controller) if controller is not None else "of the faults"

    def __call__(self, step: Step) -> None:
        if self._controller is not None:
            self._controller(step)
        for device, setting in self._held.items():
            if device.kind == "tap":
                step.set(device.branch, tap=setting, winding=device.winding)
            else:
                step.set(device.branch, closed=False)
        for element, quantity, _ in self._tripped:
            step.set(element, **{quantity: 0})  # type: ignore[arg-type]


class _Fault(NamedTuple):
    kind: str
    name: str
    number: float


@contextmanager
def _blaming(text: object) -> Iterator[None]:
    try:
        yield
    except (ValueError, InputError) as error:
        reason = with_flags(error) if isinstance(error, InputError) else error
        raise InputError(f"The --fault {text!r} cannot be used: {reason}") from None


def _parse(text: object) -> _Fault:
    forms = f"The forms are {', '.join(FAULT_FORMS.values())}."
    if not isinstance(text, str):
        raise ValueError(f"it is not text. {forms}")
    head, equals, value = text.lower().partition("=")
    kind, colon, name = (part.strip() for part in head.partition(":"))
    if kind not in FAULT_FORMS:
        raise ValueError(f"there is no such fault.{nearest(kind, FAULT_FORMS)} {forms}")
    form = FAULT_FORMS[kind]
    if not (bool(colon) == bool(name) == (":" in form) and bool(equals) == ("=" in form)):
        raise ValueError(f"write it as {form}.")
    try:
        number = float(value.strip().removesuffix("%" * (kind in _PERCENTAGES))) if equals else 0.0
    except ValueError:
        raise ValueError(f"'{value}' is not a number. Write it as {form}.") from None
    if kind in _PERCENTAGES:
        low, high = _PERCENTAGES[kind]
        if not low < number < high:
            raise ValueError(f"the percentage must be above {low} and below {high}.")
    return _Fault(kind, name, number)


def _held(fault: _Fault, feeder: Feeder) -> tuple[Device, float]:
    circuit, classes = feeder._circuit, _CLASSES[fault.kind]
    known = [each.name for each in circuit.network.branches.items if each.kind in classes]
    what = "line or capacitor" if fault.kind == "open" else "transformer"
    name = _resolved(fault.name, known, f"the feeder has no energised {what}")
    setting = {"tap": fault.number} if fault.kind == "tap" else {"closed": False}
    [(device, value)] = Targets(circuit).find(name, None, setting).items()
    assert isinstance(device, Device)
    return device, value


def _miswired(fault: _Fault, meters: Meters, before: Miswiring) -> tuple[str, Miswiring]:
    """All the meters that the plan has at that location."""
    locations = meters._listed["location"].to_numpy()
    name = _resolved(fault.name, dict.fromkeys(locations), "the plan has no meter at")
    meter = np.asarray(locations[meters._plan.meter] == name)
    if fault.kind == "bias":
        return name, before.biased(meter, fault.number)
    if fault.kind == "reversed":
        return name, before.reversed(meter)
    return name, before.exchanged(meter, meters._metered.places)


def _resolved(name: str, known: Collection[str], missing: str) -> str:
    short = [each for each in known if each.partition(".")[2] == name]
    found = [name] if name in known else short
    if len(found) > 1:
        raise ValueError(f"'{name}' could be {some(found)}.")
    if not found:
        aliases = [*known, *filter(None, (each.partition(".")[2] for each in known))]
        hint = nearest(name, aliases) or f" Choose from {some(known)}." * bool(known)
        raise ValueError(f"{missing} '{name}'.{hint}")
    return found[0]
