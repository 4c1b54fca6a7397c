"""What a control senses, and which sensed values leave its device at rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.network import behaviour as b
from cosim.network.behaviour import Phasor, Sensors
from cosim.network.equipment import Device


class Tangent(NamedTuple):
    """A sensed value, which changes by the real part of the slopes times the entries' changes."""

    value: float
    entries: Ints
    slopes: Complexes


@dataclass(frozen=True, eq=False)
class Relay:
    device: Device
    control: b.Regulator | b.BankControl
    sensors: Sensors
    is_reversible: bool = False

    def through(self, convert: Callable[[Phasor], Phasor]) -> "Relay":
        """With each sensor moved to another network."""
        return replace(self, sensors=tuple(tuple(map(convert, each)) for each in self.sensors))

    @property
    def band(self) -> tuple[float, float]:
        control = self.control
        if isinstance(control, b.Regulator):
            return control.target - control.band / 2, control.target + control.band / 2
        return min(control.on, control.off), max(control.on, control.off)

    def resting_ranges(self, count: int) -> tuple[Floats, Floats]:
        """The lowest and highest sensed value at which each setting stays, from the lowest up.

        A device at the end of its range stays there however far the value goes.
        """
        low, high = (np.full(count, edge) for edge in self.band)
        control = self.control
        if isinstance(control, b.Regulator):
            rises_when_low = control.taps_per_volt > 0
        else:
            rises_when_low = control.kind == b.BY_VOLTAGE
        low[-1 if rises_when_low else 0], high[0 if rises_when_low else -1] = -np.inf, np.inf
        return low, high

    def sensed(self, extended: Complexes, first_row: int) -> Tangent | None:
        """At a state that is followed, from `first_row`, by the currents of the branch rows.

        None where the relay works by other settings than ours.
        """
        control = self.control
        sensors = [[_sum(each, extended, first_row) for each in group] for group in self.sensors]
        if isinstance(control, b.BankControl):
            if control.kind == b.BY_KVAR:
                return _kvar(sensors[2], sensors[3])
            by_voltage = control.kind == b.BY_VOLTAGE
            phases = sensors[0 if by_voltage else 1]
            picked = _picked(phases, control.v_pick if by_voltage else control.i_pick)
            return _added([(1 / len(picked), _size(phases[each])) for each in picked])
        [phase, *_] = _picked(sensors[0], control.pick)
        volts, amps = sensors[0][phase], sensors[2][phase]
        if self.is_reversible and (sensors[1][phase].value * np.conj(amps.value)).real > 0:
            return None
        if control.drop_size_per_amp:
            return _added([(1, _size(volts)), (-control.drop_size_per_amp, _size(amps))])
        return _size(_added([(1, volts), (control.drop_per_amp, amps)]))


def _sum(phasor: Phasor, extended: Complexes, first_row: int) -> Tangent:
    """Its value is complex until its size is taken."""
    terms = [*phasor.nodes, *((first_row + row, factor) for row, factor in phasor.rows)]
    entries = np.array([entry for entry, _ in terms], dtype=int)
    factors = np.array([factor for _, factor in terms], dtype=complex)
    return Tangent(factors @ extended[entries], entries, factors)


def _added(terms: Sequence[tuple[complex, Tangent]]) -> Tangent:
    return Tangent(
        np.add.reduce([factor * each.value for factor, each in terms]),
        np.concatenate([each.entries for _, each in terms]),
        np.concatenate([factor * each.slopes for factor, each in terms]),
    )


def _size(phasor: Tangent) -> Tangent:
    turn = abs(phasor.value) / complex(phasor.value) if phasor.value else 1.0
    return Tangent(abs(phasor.value), phasor.entries, turn * phasor.slopes)


def _kvar(volts: Sequence[Tangent], amps: Sequence[Tangent]) -> Tangent:
    pairs = list(zip(volts, amps, strict=True))
    terms = [(-1j * np.conj(i.value), v) for v, i in pairs]
    terms += [(1j * np.conj(v.value), i) for v, i in pairs]
    return _added(terms)._replace(value=sum((v.value * np.conj(i.value)).imag for v, i in pairs))


def _picked(phases: Sequence[Tangent], pick: int) -> list[int]:
    if pick == b.MEAN:
        return list(range(len(phases)))
    order = np.argsort([abs(each.value) for each in phases]).tolist()
    return [pick if pick >= 0 else order[-1 if pick == b.HIGHEST else 0]]
