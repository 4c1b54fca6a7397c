"""Step a circuit through time, with its controls acting."""

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.engines.opendss import switches
from cosim.engines.opendss.checks import HourCheck, check_edits
from cosim.engines.opendss.circuit import ASSESSMENT_TOLERANCE, Circuit
from cosim.engines.opendss.devices import setting_reader, write_setting
from cosim.engines.opendss.engine import each, voltage_vector
from cosim.engines.opendss.feeding import Feed, panel_output
from cosim.engines.opendss.memory import has_memory, uses_fuel
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.solving import OPENDSS_TOLERANCE, solve
from cosim.network.equipment import Feeds, Operation

_NEWTON = 1
_HOURS_BETWEEN_CHECKS = (24, 4 * 168)
"""From the first step to the second check, and from then on."""


class Stepper:
    """Whatever is not among the `feeds` is left to the engine, and follows its clock.

    It begins as OpenDSS's own run does. `restart` begins at the base solve instead.
    """

    def __init__(
        self, script: Script, feeds: Feeds, tolerance: float = ASSESSMENT_TOLERANCE
    ) -> None:
        self.circuit = circuit = Circuit(script, tolerance)
        self.steps_an_hour = circuit.shapes.steps_an_hour(set(feeds.elements), set(feeds.shapes))
        self._engine = circuit.engine
        self._ders = [der.name for der in circuit.network.ders]
        self._feed, self._check = Feed(circuit, feeds), HourCheck(circuit)
        self._has_memory = has_memory(circuit, feeds.elements)
        self.repeats_weekly = (
            not (self._has_memory or feeds.elements or feeds.shapes)
            and circuit.shapes.repeat_weekly
        )
        """Whether two weeks that begin with the same settings are the same throughout."""
        self._settings_met: set[tuple[float, ...]] = set()
        self._is_fresh, self._hours_to_check = True, 0
        self._enter_time_mode()
        self._last_good = self._start_volts, circuit.settings.tolist()

    @property
    def settings(self) -> Floats:
        """The devices as the last solved step left them."""
        return np.array(self._last_good[1], dtype=float)

    def restart(self) -> None:
        """Go back to the base solve, whatever ran before."""
        if self._has_memory and not self._is_fresh:
            self.circuit.recompile()
            self._enter_time_mode()
        self._is_fresh = False
        self._last_good = self._start_volts, self.circuit.settings.tolist()
        self._restore(*self._last_good)
        self._engine.Solution.DblHour(0)

    def settle(self, values: Complexes, clock: Ints) -> None:
        """Let the controls meet these hours, with no time passing: a battery keeps its charge."""
        solution = self._engine.Solution
        for point, hour in zip(self._feed.as_points(values), clock.tolist(), strict=True):
            self._feed.points[:] = point
            solution.DblHour(hour + 1)
            if solve(self._engine, solution.SolveSnap):
                self._restore(*self._last_good)
            else:
                settings = self._read_settings(self._last_good[1])
                self._last_good = voltage_vector(self._engine).copy(), settings

    def advance(
        self, values: Complexes, clock: Ints | None = None, *, with_port_currents: bool = False
    ) -> Operation:
        """Solve the next hours. `values` are hours by feeds, and hold throughout their hour.

        `clock` is each hour's place in the year, for the shapes and controls that follow it.
        """
        circuit, engine, steps = self.circuit, self._engine, self.steps_an_hour
        solution, count = engine.Solution, len(values) * steps
        points, fed = self._feed.as_points(values), self._feed.points
        present = voltage_vector(engine)
        volts = np.full((count, len(present)), np.nan, dtype=complex)
        settings = np.full((count, len(circuit.devices)), np.nan)
        source = np.full((count, 2), np.nan)
        ders = np.full((count, len(self._ders), 3), np.nan)
        ports = len(circuit.network.ports)
        port_currents = np.full((count, ports), np.nan, complex) if with_port_currents else None
        failures = {}
        good_volts, good_settings = self._last_good
        jumps = {} if clock is None else _jumps(clock, steps)
        may_have_moved = self._is_fresh  # entering a time mode resets the banks
        self._is_fresh = False
        self._hours_to_check -= len(values)
        checked = {count - 1} if self._hours_to_check <= 0 else set()
        if not self._check.count:
            checked.add(0)
        for step in range(count):
            if step in jumps:
                solution.DblHour(jumps[step])
            fed[:] = points[step // steps]
            failure = solve(engine, solution.Solve)
            may_have_moved = may_have_moved or bool(failure) or solution.ControlIterations() > 1
            if failure and (failure := self._retry(good_volts, good_settings)):
                failures[step] = failure
                checked.add(step + 1)
                continue
            if may_have_moved:
                good_settings, may_have_moved = self._read_settings(good_settings), False
            volts[step] = present
            good_volts = volts[step]
            settings[step] = good_settings
            source[step] = engine.Circuit.TotalPower()
            if self._ders:
                ders[step] = [self._read_der(name) for name in self._ders]
            if port_currents is not None:
                port_currents[step] = circuit.read_port_currents()
            if step in checked:
                self._check(circuit.per_unit(good_volts), settings[step])
                self._hours_to_check = _HOURS_BETWEEN_CHECKS[self._check.count > 1]
        self._last_good = good_volts.copy(), good_settings
        return Operation(
            voltages=circuit.per_unit(volts),
            settings=settings,
            source_kva=-(source[:, 0] + 1j * source[:, 1]),
            der_kva=ders[..., 0] + 1j * ders[..., 1],
            der_available_kw=ders[..., 2],
            port_currents=port_currents,
            failures=failures,
            steps_an_hour=steps,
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
        self.circuit.activate(name)
        kw, kvar = self._engine.CktElement.TotalPowers()
        if not name.startswith("pvsystem."):
            return -kw, -kvar, -kw
        panel_kw, efficiency = panel_output(self.circuit)
        return -kw, -kvar, panel_kw * efficiency * self.circuit.network.power_scale

    def _retry(self, volts: Complexes, settings: list[float]) -> str | None:
        """From the last good step: for longer, by Newton's method, and to OpenDSS's tolerance."""
        solution = self._engine.Solution
        limits = solution.MaxIterations(), solution.MaxControlIterations()
        usual = solution.Algorithm(), solution.Convergence()
        solution.MaxIterations(5 * limits[0])
        solution.MaxControlIterations(3 * limits[1])
        for algorithm, tolerance in (
            usual,
            (_NEWTON, usual[1]),
            (usual[0], max(usual[1], OPENDSS_TOLERANCE)),
        ):
            self._restore(volts, settings)
            solution.Algorithm(algorithm)
            solution.Convergence(tolerance)
            failure = solve(self._engine, solution.SolveSnap)
            if not failure:
                break
        else:
            self._restore(volts, settings)
        solution.MaxIterations(limits[0])
        solution.MaxControlIterations(limits[1])
        solution.Algorithm(usual[0])
        solution.Convergence(usual[1])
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

    def _enter_time_mode(self) -> None:
        circuit, engine = self.circuit, self._engine
        self._start_volts = voltage_vector(engine).copy()
        controlled = {control.Capacitor().lower() for control in engine.CapControls}
        self._readers = {
            column: setting_reader(engine, device)
            for column, device in enumerate(circuit.devices)
            if device.kind == "tap" or device.branch.partition(".")[2] in controlled
        }
        switches.hold(engine, "monitor")
        self._feed.attach()
        check_edits(circuit)
        control_mode = engine.Solution.ControlMode()
        # A generator burns its fuel when the meters are read.
        engine.Text.Command(
            f"set mode={circuit.shapes.mode} stepsize={3600 // self.steps_an_hour}s number=1 "
            f"sampleenergymeters={'yes' if uses_fuel(engine) else 'no'}"
        )
        engine.Solution.ControlMode(control_mode)
        # Starting afresh, beside a generator that holds its voltage, would leave a stale matrix.
        engine.YMatrix.SolutionInitialized(True)


def _jumps(clock: Ints, steps_an_hour: int) -> dict[int, int]:
    """By step: the hour to set, wherever it is not the one that comes next anyway."""
    hours = np.flatnonzero(np.diff(clock, prepend=-2) != 1)
    return dict(zip((steps_an_hour * hours).tolist(), clock[hours].tolist(), strict=True))
