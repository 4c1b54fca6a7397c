"""How loads, inverters and controls behave, as plain numbers for an engine other than OpenDSS.

Powers are in kW and kvar. A control's voltages and currents are in the units of its own relay.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from cosim.arrays import Complexes

Zip: TypeAlias = tuple[float, float, float]
"""The shares of constant impedance, constant current and constant power."""
Curve: TypeAlias = tuple[tuple[float, ...], tuple[float, ...]]
"""Abscissas and ordinates. Its end segments go on for ever."""


class Phasor(NamedTuple):
    """A sum of per-unit node voltages and branch-row currents, each times a factor."""

    nodes: tuple[tuple[int, complex], ...] = ()
    rows: tuple[tuple[int, complex], ...] = ()


class VoltageLaw(NamedTuple):
    """The power of a load or generator over its nominal power, by its voltage over its rated one.

    P and Q each have shares for three zones: from `v_low` to `v_min`, on to `v_max`, and above.
    Below `v_low` it is a plain impedance.
    """

    rated_pu: float
    port_count: int
    v_low: float
    v_min: float
    v_max: float
    p: tuple[Zip, Zip, Zip]
    q: tuple[Zip, Zip, Zip]
    p_exponent: float = 0.0
    q_exponent: float = 0.0
    """In the middle zone, the power is also times the voltage to these."""
    v_cutoff: float = 0.0


class Inverter(NamedTuple):
    kva: float
    kw_most: float
    cut_in_kw: float
    cut_out_kw: float
    temperature_factor: float
    kvar_per_kw: float
    kvar: float
    """What it is asked for, where it holds no power factor. Else NaN."""
    kvar_most: float
    kvar_least: float
    has_watt_priority: bool
    vars_follow_watts: bool
    is_on: bool


class VoltVar(NamedTuple):
    inverter: int
    refers_to_kvar_most: bool
    """Else the curve is a share of what the active power leaves of the kVA."""
    damping: float
    """The share of the way to the curve that one control iteration goes. Negative: it adapts."""
    v_tolerance: float
    q_tolerance: float


class Regulator(NamedTuple):
    device: int
    target: float
    band: float
    v_limit: float
    taps_per_volt: float
    """Negative where the tap is on another winding than the relay."""
    most_taps: int
    delay: float
    is_inverse_time: bool
    drop_per_amp: complex
    drop_size_per_amp: float
    pick: int


class BankControl(NamedTuple):
    device: int
    kind: int
    on: float
    off: float
    v_min: float
    v_max: float
    """Beyond these the voltage overrides. They are 0 and infinity where it never does."""
    delay_on: float
    delay_off: float
    dead_time: float
    least_kvar: float
    step_kvar: float
    v_pick: int
    i_pick: int


# What a relay makes of several phases, where it does not take the one of this number.
MEAN, HIGHEST, LOWEST = -1, -2, -3
BY_CURRENT, BY_VOLTAGE, BY_KVAR, BY_TIME, BY_POWER_FACTOR = range(5)

Sensors: TypeAlias = tuple[tuple[Phasor, ...], ...]
"""A control's inputs, each with a phasor a phase."""


@dataclass(frozen=True, eq=False)
class Behaviour:
    laws: dict[str, VoltageLaw]
    inverters: dict[str, tuple[Inverter, Curve]]
    """With the efficiency by panel power over kVA."""
    volt_vars: list[tuple[VoltVar, Curve, Sensors]]
    """Each senses its inverter's voltages."""
    regulators: list[tuple[Regulator, Sensors]]
    """Each senses the regulated voltages, its own winding's, and its currents."""
    banks: list[tuple[BankControl, Sensors]]
    """Each senses voltages and currents, then the per-unit pairs that make up its power."""
    primitives: dict[int, list[tuple[float, Complexes]]]
    """For each controlled device: its matrix at every step, or at three taps."""
    most_control_iterations: int


class NotModelledError(Exception):
    """The feeder holds something that only OpenDSS can solve."""
