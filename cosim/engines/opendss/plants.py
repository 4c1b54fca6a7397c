"""Step a feeder with a new plant at one of several buses, from any hour of its year."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.engine import each
from cosim.engines.opendss.memory import remembering
from cosim.engines.opendss.properties import enabled
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.solving import CONTROLS_OFF
from cosim.engines.opendss.stepping import Stepper
from cosim.engines.opendss.syntax import quote
from cosim.errors import require
from cosim.network.equipment import NEXT_TO_NOTHING, Feeds
from cosim.network.plant import KVA_PER_KW, VOLT_VAR_CURVE, Site

_NAME = "cosim_plant_"
_FIXED_POINT = 0
INVERTER_CONTROLS = ("invcontrol", "expcontrol")


class Solved(NamedTuple):
    voltages: Complexes
    settings: list[float]
    failure: str | None


class Injection(NamedTuple):
    """At one site, for some hours."""

    site: int
    kva: Complexes
    inverter_kw: float = 0.0
    """The plant's size, if its inverter follows the volt-var curve and so sets the kvar."""


def require_room_for_a_plant(circuit: Circuit, has_volt_var: bool) -> None:
    engine = circuit.engine
    for is_barred, reason in (
        (circuit.is_frozen, "LoadModel=Admittance would keep its power constant"),
        (not engine.Solution.GenMult(), "GenMult is 0"),
        (
            has_volt_var and engine.Solution.ControlMode() == CONTROLS_OFF,
            "ControlMode=Off would keep it from following its volt-var curve",
        ),
        (
            any(not one.words("genlist") for one in enabled(engine, "gendispatcher")),
            "a GenDispatcher with no GenList would control its power",
        ),
    ):
        message = f"{circuit.script.name} cannot be given a new plant: {reason}."
        require(not is_barred, f"{message} Change that in a case.")


class PlantStepper(Stepper):
    """Every site has a plant, and all but one of them are idle."""

    def __init__(
        self, script: Script, feeds: Feeds, sites: Sequence[Site] = (), has_volt_var: bool = False
    ) -> None:
        kinds = ("generator", "pvsystem")[: 1 + has_volt_var]
        plants = tuple(f"{kind}.{_NAME}{n}" for kind in kinds for n in range(len(sites)))
        script = script.then(_plants(sites, has_volt_var), "the new plant")
        super().__init__(script, replace(feeds, elements=plants + feeds.elements))
        self._plants, self._site_count, self._sizes = plants, len(sites), dict[str, float]()
        # Newton's method leaves the currents one iteration behind, which fails the hourly check.
        self._engine.Solution.Algorithm(_FIXED_POINT)
        self._multiplier = float(self._engine.Solution.GenMult())
        self._read_settings()  # entering a time mode resets the banks
        self._last_good = self._start_volts, self._settings

    @property
    def charges(self) -> list[float]:
        """Of the batteries, as shares."""
        batteries = self._engine.Storages
        return [batteries.puSOC() for _ in each(batteries)]

    @property
    def source_kw(self) -> float:
        return -float(self._engine.Circuit.TotalPower()[0])

    def stand_at(self, settings: Floats, charges: Floats) -> None:
        """Go on from these taps, banks and charges."""
        self._last_good = self._start_volts, settings.round(10).tolist()
        if self._failure or self._last_good[1] != self._settings:
            self._restore()
        self._may_have_moved, batteries = True, self._engine.Storages
        for _, charge in zip(each(batteries), charges.tolist(), strict=True):
            batteries.puSOC(charge)

    def solve(
        self, values: Complexes, clock: Ints, injection: Injection | None = None
    ) -> Iterator[Solved]:
        """Each step of these hours, with the controls acting."""
        for _ in self.steps(self._with_plants(values, injection), clock, None):
            yield Solved(self.circuit.per_unit(self._present), self._settings, self._failure)

    def solve_held(
        self, values: Complexes, hour: int, injection: Injection | None = None
    ) -> Solved:
        """One hour, with every control held where it stands and no time passing."""
        solution = self._engine.Solution
        solution.DblHour(hour + 1)
        self._give(self._feed.as_points(self._with_plants(values[None], injection))[0])
        solution.InitSnap()
        if failure := self._power_flow(solution.SolveNoControl):
            self._restore()
        elif self._may_have_moved:
            self._read_settings()
        return Solved(self.circuit.per_unit(self._present), self._settings, failure)

    def _with_plants(self, values: Complexes, injection: Injection | None) -> Complexes:
        plants = np.zeros((len(values), len(self._plants)), dtype=complex)
        # A positive-sequence model has one phase of three.
        copies = self.circuit.network.power_scale
        if injection and injection.inverter_kw:
            column = self._site_count + injection.site
            self._resize(self._plants[column], injection.inverter_kw / copies)
            plants[:, column] = injection.kva.real / injection.inverter_kw
        elif injection:
            plants[:, injection.site] = injection.kva / (self._multiplier * copies)
        return np.hstack([plants, values])

    def _resize(self, name: str, kw: float) -> None:
        if self._sizes.get(name) != kw:
            self._sizes[name], inverter = kw, self.circuit.properties(name)
            inverter.set("pmpp", kw)
            inverter.set("kva", KVA_PER_KW * kw)


def long_memory(circuit: Circuit, feeds: Feeds) -> list[str]:
    """The elements whose state outlasts an hour, other than taps and banks.

    An InvControl settles anew in each hour, but an ExpControl's set point drifts with the past.
    """
    names = remembering(circuit.engine, feeds.elements)
    return [name for name in names if not name.startswith("invcontrol.")]


def _plants(sites: Sequence[Site], has_volt_var: bool) -> Iterator[str]:
    if has_volt_var:
        volts, shares = (" ".join(map(str, points)) for points in VOLT_VAR_CURVE)
        count = len(VOLT_VAR_CURVE[0])
        yield f"new xycurve.{_NAME} npts={count} xarray=[{volts}] yarray=[{shares}]"
    for number, site in enumerate(sites):
        name, count = f"{_NAME}{number}", len(site.ports)
        nodes = site.phases if site.is_delta else (*site.phases, site.neutral)
        kv = site.base_kv * (sqrt(3) if site.is_delta or count > 1 else 1)
        # It keeps its power at any voltage that a study may allow.
        where = (
            f"bus1={quote('.'.join(map(str, (site.bus, *nodes))))} phases={count} kv={kv!r} "
            f"conn={'delta' if site.is_delta else 'wye'} vminpu=0.5 vmaxpu=1.5"
        )
        yield f"new generator.{name} {where} kw={NEXT_TO_NOTHING} kvar={NEXT_TO_NOTHING}"
        if has_volt_var:
            yield (
                f"new pvsystem.{name} {where} pmpp=1 kva=1 irradiance={NEXT_TO_NOTHING} "
                f"varfollowinverter=yes"
            )
            yield (
                f"new invcontrol.{name} derlist=[pvsystem.{name}] mode=voltvar vvc_curve1={_NAME} "
                f"refreactivepower=varmax varchangetolerance=0.001 voltagechangetolerance=0.0001 "
                f"eventlog=no"
            )
