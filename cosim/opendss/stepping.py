"""Step a circuit hour by hour, with its controls acting."""

from collections.abc import Collection, Sequence

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.network.equipment import Element, Operation
from cosim.opendss.circuit import ASSESSMENT_TOLERANCE, Circuit
from cosim.opendss.compiler import solve
from cosim.opendss.devices import setting_reader, write_setting
from cosim.opendss.elements import COLLECTIONS
from cosim.opendss.engine import each, voltage_vector
from cosim.opendss.script import Script

# These keep state that only a fresh compile restores.
_KINDS_WITH_MEMORY = (
    *("storage", "storagecontroller", "invcontrol", "expcontrol", "gendispatcher"),
    *("swtcontrol", "upfccontrol", "espvlcontrol", "indmach012"),
)
_VOLTAGE_HOLDING_GENERATOR = 3
_PANEL_KW, _EFFICIENCY = 2, 4  # a PV system's state variables
_NEWTON = 1


class Stepper:
    """Drives elements through one-point loadshapes that read our memory, P and Q apart.

    `metered` names the elements whose series is their output as a meter saw it. A PV system among
    them loses its cut-in power and efficiency curves, for the series holds their effect already.
    """

    def __init__(
        self,
        script: Script,
        elements: Sequence[str],
        metered: Collection[str] = (),
        tolerance: float = ASSESSMENT_TOLERANCE,
    ) -> None:
        self.circuit = circuit = Circuit(script, tolerance)
        self._ders = [der.name for der in circuit.network.ders]
        known = {element.name: element for element in circuit.elements}
        self._elements = [known[name] for name in elements]
        self._metered = set(metered)
        self._ratings = np.array([(e.kw or 1.0, e.kvar or 1.0) for e in self._elements])
        self._feed = np.ones((len(elements), 2))
        self._engine = circuit.engine
        self._has_memory = self._find_memory()
        self._settings_met: set[tuple[float, ...]] = set()
        self._is_fresh = True
        self._attach()
        self._last_good = self._start_volts, circuit.settings.tolist()

    @property
    def settings(self) -> Floats:
        """The devices as the last solved hour left them."""
        return np.array(self._last_good[1], dtype=float)

    def restart(self) -> None:
        """Go back to the base solve, whatever ran before."""
        if self._has_memory and not self._is_fresh:
            self.circuit.recompile()
            self._attach()
        self._is_fresh = False
        self._last_good = self._start_volts, self.circuit.settings.tolist()
        self._restore(*self._last_good)
        self._engine.Solution.DblHour(0)

    def advance(
        self, power_kva: Complexes, clock: Ints | None = None, *, with_port_currents: bool = False
    ) -> Operation:
        """Solve the next hours. `power_kva` is what each load draws or each generator gives.

        `clock` is each hour's place in the year, for the shapes and controls that follow it.
        """
        circuit, engine = self.circuit, self._engine
        solution, count = engine.Solution, len(power_kva)
        multipliers = np.stack([power_kva.real, power_kva.imag], axis=-1)
        multipliers /= self._ratings.reshape(-1, 2)
        present = voltage_vector(engine)
        volts = np.full((count, len(present)), np.nan, dtype=complex)
        settings = np.full((count, len(circuit.devices)), np.nan)
        source = np.full((count, 2), np.nan)
        ders = np.full((count, len(self._ders), 3), np.nan)
        ports = len(circuit.network.ports)
        port_currents = np.full((count, ports), np.nan, complex) if with_port_currents else None
        failures = {}
        good_volts, good_settings = self._last_good
        jumps = [] if clock is None else np.flatnonzero(np.diff(clock, prepend=-2) != 1).tolist()
        for hour in range(count):
            if clock is not None and hour in jumps:
                solution.DblHour(clock[hour])
            self._feed[:] = multipliers[hour]
            failure = solve(engine, solution.Solve)
            may_have_moved = failure or solution.ControlIterations() > 1
            if failure and (failure := self._retry(good_volts, good_settings)):
                failures[hour] = failure
                continue
            if may_have_moved:
                good_settings = self._read_settings(good_settings)
            volts[hour] = present
            good_volts = volts[hour]
            settings[hour] = good_settings
            source[hour] = engine.Circuit.TotalPower()
            if self._ders:
                ders[hour] = [self._read_der(name) for name in self._ders]
            if port_currents is not None:
                port_currents[hour] = circuit.read_port_currents()
        self._last_good = good_volts, good_settings
        return Operation(
            voltages=circuit.per_unit(volts),
            settings=settings,
            source_kva=-(source[:, 0] + 1j * source[:, 1]),
            der_kva=ders[..., 0] + 1j * ders[..., 1],
            der_available_kw=ders[..., 2],
            port_currents=port_currents,
            failures=failures,
        )

    def _read_settings(self, before: list[float]) -> list[float]:
        settings = before.copy()
        for column, read in self._readers.items():
            settings[column] = read()
        if tuple(settings) not in self._settings_met:
            self._settings_met.add(tuple(settings))
            self.circuit.remember_primitives(settings)
        return settings

    def _read_der(self, name: str) -> tuple[float, float, float]:
        element = self._engine.CktElement
        self.circuit.activate(name)
        kw, kvar = element.TotalPowers()
        if not name.startswith("pvsystem."):
            return -kw, -kvar, -kw
        return -kw, -kvar, element.Variablei(_PANEL_KW) * element.Variablei(_EFFICIENCY)

    def _retry(self, volts: Complexes, settings: list[float]) -> str | None:
        """Try the hour again from the last good one: for longer, then by Newton's method."""
        solution = self._engine.Solution
        limits = solution.MaxIterations(), solution.MaxControlIterations(), solution.Algorithm()
        solution.MaxIterations(5 * limits[0])
        solution.MaxControlIterations(3 * limits[1])
        for algorithm in (limits[2], _NEWTON):
            self._restore(volts, settings)
            solution.Algorithm(algorithm)
            failure = solve(self._engine, solution.SolveSnap)
            if not failure:
                break
        else:
            self._restore(volts, settings)
        solution.MaxIterations(limits[0])
        solution.MaxControlIterations(limits[1])
        solution.Algorithm(limits[2])
        return failure

    def _restore(self, volts: Complexes, settings: list[float]) -> None:
        engine = self._engine
        for controls in (engine.RegControls, engine.CapControls):
            for _ in each(controls):
                controls.Reset()
        engine.CtrlQueue.ClearQueue()
        for column in self._readers:
            write_setting(engine, self.circuit.devices[column], settings[column])
        voltage_vector(engine)[:] = volts
        engine.YMatrix.SolutionInitialized(True)

    def _find_memory(self) -> bool:
        engine = self._engine
        return (
            any(self.circuit.element_counts[kind] for kind in _KINDS_WITH_MEMORY)
            or any(engine.RegControls.IsReversible() for _ in each(engine.RegControls))
            or any(
                engine.Generators.Model() == _VOLTAGE_HOLDING_GENERATOR
                for _ in each(engine.Generators)
            )
        )

    def _attach(self) -> None:
        engine = self._engine
        self._start_volts = voltage_vector(engine).copy()
        controlled = {control.Capacitor().lower() for control in engine.CapControls}
        self._readers = {
            column: setting_reader(engine, device)
            for column, device in enumerate(self.circuit.devices)
            if device.kind == "tap" or device.branch.partition(".")[2] in controlled
        }
        engine.Text.Command("new xycurve.cosim_flat npts=2 xarray=[0 100] yarray=[1 1]")
        for index, element in enumerate(self._elements):
            self._attach_shape(element, f"cosim_feed_{index}", self._feed[index])
        engine.Text.Command("batchedit monitor..* enabled=no")
        engine.Text.Command("set mode=yearly stepsize=1h number=1 sampleenergymeters=no")

    def _attach_shape(self, element: Element, name: str, point: Floats) -> None:
        engine = self._engine
        engine.LoadShape.New(name)
        active, reactive = (
            engine.dss_ffi.cast("void *", point[part:].ctypes.data) for part in (0, 1)
        )
        engine.dss_lib.LoadShapes_Set_Points(
            1, engine.dss_ffi.NULL, active, reactive, True, False, 1
        )
        self.circuit.activate(element.name)
        edit = engine.Properties.Value
        if element.kind == "pvsystem":
            if not element.kw:
                edit("irradiance", "1")
                edit("pmpp", "1")
            if element.name in self._metered:
                for curve in ("effcurve", "p-tcurve"):
                    edit(curve, "cosim_flat")
                for threshold in ("%cutin", "%cutout"):
                    edit(threshold, "0")
                if float(edit("%pmpp")) == 100:  # no limit of the user's own
                    edit("%pmpp", "1e6")
        else:
            # A multiplier needs something to multiply. Setting kW rescales kvar, so kvar follows.
            if not (element.kw and element.kvar):
                # A generator's limits would be reset along with its kvar.
                kept = ("maxkvar", "minkvar") if element.kind == "generator" else ()
                limits = {limit: edit(limit) for limit in kept}
                collection = getattr(engine, COLLECTIONS[element.kind])
                collection.Name(element.name.partition(".")[2])
                collection.kW(element.kw or 1.0)
                collection.kvar(element.kvar or 1.0)
                for limit, value in limits.items():
                    edit(limit, value)
            if element.is_fixed:
                edit("status", "variable")
        edit("yearly", name)
