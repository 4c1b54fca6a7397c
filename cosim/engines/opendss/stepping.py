"""Step a circuit through time, with its controls acting."""

import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.engines.opendss import switches
from cosim.engines.opendss.checks import HourCheck, check_edits
from cosim.engines.opendss.circuit import ASSESSMENT_TOLERANCE, Circuit
from cosim.engines.opendss.delays import is_time_driven
from cosim.engines.opendss.devices import setting_reader, write_setting
from cosim.engines.opendss.engine import each, voltage_vector
from cosim.engines.opendss.feeding import Feed
from cosim.engines.opendss.memory import (
    carried_over,
    follows_dispatch_signal,
    has_memory,
    uses_fuel,
)
from cosim.engines.opendss.overrides import Overrides
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.solving import (
    STATIC_CONTROL,
    TIME_CONTROL,
    harder_ways,
    no_time_passing,
    solve,
)
from cosim.engines.opendss.trace import Moment, Trace
from cosim.network.equipment import CONTROLLERS_NOT_SETTLED, Feeds, Operation

Control: TypeAlias = Callable[[int], bool]
"""Given a solved step's number, it may ask for settings, and says whether it changed any."""

MOST_ROUNDS = 100
_HOURS_BETWEEN_CHECKS = (24, 4 * 168)
"""From the first step to the second check, and from then on."""


class Stepper:
    """Whatever is not among the `feeds` is left to the engine, and follows its clock.

    It begins as OpenDSS's own run does. `restart` begins at the base solve instead.
    It is given a *row* of values for each hour, or for each of `rows_an_hour` parts of one. The
    feeder's own shapes may divide a row into several steps.
    """

    _solves_again = False
    """Whether a step takes several solves even with no controller."""

    def __init__(
        self,
        script: Script,
        feeds: Feeds,
        tolerance: float = ASSESSMENT_TOLERANCE,
        rows_an_hour: int = 1,
    ) -> None:
        self.circuit = circuit = Circuit(script, tolerance)
        self.steps_an_hour = circuit.shapes.steps_an_hour(
            set(feeds.elements), set(feeds.shapes), rows_an_hour
        )
        self.rows_an_hour, self._engine = rows_an_hour, circuit.engine
        self._has_delays = rows_an_hour > 1 and is_time_driven(self._engine, self.steps_an_hour)
        self._feed, self._check = Feed(circuit, feeds), HourCheck(circuit)
        self._has_memory = has_memory(circuit, feeds.elements)
        self.repeats_weekly = (
            not (self._has_memory or feeds.elements or feeds.shapes)
            and circuit.shapes.repeat_weekly
            and not (self._has_delays and carried_over(circuit, ()))
        )
        """Whether two weeks that begin with the same settings are the same throughout."""
        self._settings_met: set[tuple[float, ...]] = set()
        self._is_fresh, self._hours_to_check = True, 0.0
        self._may_have_moved = self._is_rewired = False
        self._failure: str | None = None
        self._reached_s = 0
        self._moments: list[weakref.ref[Moment]] = []
        self._enter_time_mode()
        self._settings: list[float] = circuit.settings.tolist()
        self._last_good = self._start_volts, self._settings

    @property
    def settings(self) -> Floats:
        """The devices as the last solved step left them."""
        return np.array(self._last_good[1], dtype=float)

    def restart(self) -> None:
        """Go back to the base solve, whatever ran before."""
        self._release()
        if (self._has_memory and not self._is_fresh) or self.overrides.is_used:
            self.circuit.recompile()
            self._enter_time_mode()
        self._is_fresh = self._may_have_moved = False
        self._last_good = self._start_volts, self.circuit.settings.tolist()
        self._begin_again()
        self._engine.Solution.DblHour(0)

    def settle(self, values: Complexes, clock: Ints, control: Control | None = None) -> None:
        """Let the controls meet these hours, with no time passing: a battery keeps its charge.

        No control waits for its delay here, and the rows are hours at any resolution.
        """
        solution = self._engine.Solution
        if self._has_delays:
            solution.ControlMode(STATIC_CONTROL)
        points = self._feed.as_points(values)
        for step, hour in enumerate(clock.tolist()):
            solution.DblHour(hour + 1)
            self._give(points[step])
            if not (failure := self._power_flow(solution.SolveSnap)):
                self._read_settings()
                failure = self._obey(control, step, points[step]) if control else None
            if failure:
                self._give_up()
            else:
                self._last_good = self._present.copy(), self._settings
        if self._has_delays:
            solution.ControlMode(TIME_CONTROL)
            self._begin_again()

    def advance(
        self, values: Complexes, clock: Ints | None = None, *, with_port_currents: bool = False
    ) -> Operation:
        """Solve the next hours. `values` are rows by feeds, and hold throughout their row.

        `clock` is each row's place in the year, for the shapes and controls that follow it.
        """
        hours = len(values) // self.rows_an_hour
        trace = Trace(self.circuit, hours, self.steps_an_hour, with_port_currents)
        deque(self.steps(values, clock, trace), maxlen=0)
        return trace.operation()

    def steps(
        self,
        values: Complexes,
        clock: Ints | None,
        trace: Trace | None,
        control: Control | None = None,
    ) -> Iterator[int]:
        """As `advance`, but pausing after each step, for a look at its `moment`."""
        circuit, solution = self.circuit, self._engine.Solution
        steps, hours_ahead = self.steps_an_hour // self.rows_an_hour, 1 / self.steps_an_hour
        points, count = self._feed.as_points(values), len(values) * steps
        rows = (
            round(solution.DblHour() * self.rows_an_hour) + np.arange(len(values))
            if clock is None
            else clock
        )
        jumps = _jumps(rows, steps)
        # `Solve` would run the batteries down before a controller had changed their power.
        is_split = control is not None or self._solves_again
        self._may_have_moved |= self._is_fresh  # entering a time mode resets the banks
        self._is_fresh = False
        self._hours_to_check -= len(values) / self.rows_an_hour
        checked = {count - 1} if self._hours_to_check <= 0 else set()
        if not self._check.count:
            checked.add(0)
        for step in range(count):
            point = points[step // steps]
            if step in jumps:
                self._jump(*jumps[step])
            if is_split:
                failure = self._solve_in_turns(int(rows[step // steps]), step, point, control)
            else:
                self._give(point, hours_ahead)
                failure = self._solve(solution.Solve)
            self._failure = failure
            if failure:
                if trace:
                    trace.failures[step] = failure
                checked.add(step + 1)
            else:
                self._last_good = self._present.copy(), self._settings
                if trace:
                    trace.keep(step, self._present, self._settings)
                if step in checked or self._is_rewired:
                    self._check(circuit.per_unit(self._present), np.array(self._settings))
                    self._hours_to_check = _HOURS_BETWEEN_CHECKS[self._check.count > 1]
                    self._is_rewired = False
            yield step
            self._release()
            if is_split:
                self._end_step()
        if self.rows_an_hour > 1:
            self._engine.Text.Command("reset eventlog")  # inverter controls add to it at every step

    def moment(self) -> Moment:
        """The present solution."""
        circuit = self.circuit
        if self._failure:
            return Moment.failed(circuit.network, len(circuit.devices), self._failure)
        source_kva = -complex(*self._engine.Circuit.TotalPower())
        voltages = circuit.per_unit(self._present)
        moment = Moment(voltages, self._settings, source_kva, self._port_currents)
        self._moments.append(weakref.ref(moment))
        return moment

    def _port_currents(self) -> Complexes:
        return self.circuit.read_port_currents()

    def _release(self) -> None:
        """Before the engine moves on, read the port currents of each moment that is still held."""
        while self._moments:
            if moment := self._moments.pop()():
                moment.detach()

    def _give(self, point: Floats, hours_ahead: float = 0.0, is_new_step: bool = True) -> None:
        """Hand the engine a step's powers, and the settings that have been made by hand."""
        self._feed.points[:] = point
        self._failure = None
        if not self.overrides.is_used:
            return
        if is_new_step:
            self.overrides.commit()
        changes = self.overrides.apply(self._engine.Solution.DblHour() + hours_ahead)
        for device in changes.devices:
            if (column := self.circuit.devices.index(device)) not in self._readers:
                self._readers[column] = setting_reader(self._engine, device)
            self._may_have_moved = True
        self._is_rewired |= changes.is_rewired

    def _jump(self, first_row: int, end_row: int) -> None:
        """Move the clock to the start of a run of consecutive rows."""
        seconds = 3600 // self.rows_an_hour
        if self._has_delays and seconds * first_row < self._reached_s:
            self._begin_again()  # at New Year, a delay that is running would last for a year
        self._reached_s = seconds * end_row
        self._set_clock(seconds * first_row)

    def _set_clock(self, seconds: int) -> None:
        hours, rest = divmod(seconds, 3600)
        self._engine.Solution.Hour(hours)
        self._engine.Solution.Seconds(rest)

    def _solve_in_turns(
        self, row: int, step: int, point: Floats, control: Control | None
    ) -> str | None:
        solution, steps = self._engine.Solution, self.steps_an_hour // self.rows_an_hour
        self._set_clock(3600 // self.steps_an_hour * (steps * row + step % steps + 1))
        self._give(point)
        method = (
            self._solve_with_dispatch_signal
            if self._follows_dispatch_signal
            else solution.SolveSnap
        )
        failure = self._solve(method)
        if not failure and control and (failure := self._obey(control, step, point)):
            self._give_up()
        return failure

    def _solve_with_dispatch_signal(self) -> None:
        with no_time_passing(self._engine):
            self._engine.Solution.Solve()
        self._may_have_moved = True
        self._engine.Solution.SolveSnap()  # a battery's time to charge goes by the step's length

    def _obey(self, control: Control, step: int, point: Floats) -> str | None:
        for _ in range(MOST_ROUNDS):
            has_changed = control(step)
            self._release()
            if not has_changed:
                return None
            self._give(point, is_new_step=False)
            if failure := self._solve(self._engine.Solution.SolveSnap):
                return failure
        return CONTROLLERS_NOT_SETTLED

    def _give_up(self) -> None:
        self.overrides.revert()
        self._is_rewired |= self.overrides.is_used
        self._restore()

    def _end_step(self) -> None:
        if self._uses_fuel:
            self._engine.Meters.SampleAll()
        self._engine.Solution.Cleanup()

    def _solve(self, method: Callable[[], None]) -> str | None:
        failure = self._power_flow(method)
        if failure or self._engine.dss_lib.Solution_Get_ControlIterations() > 1:
            self._may_have_moved = True
        if failure and (failure := self._retry(failure)):
            return failure
        if self._may_have_moved:
            self._read_settings()
        return None

    def _power_flow(self, method: Callable[[], None]) -> str | None:
        failure = solve(self._engine, method)
        if self._is_rewired:  # the engine may have moved its vector
            self._present = voltage_vector(self._engine)
        return failure

    def _read_settings(self) -> None:
        settings = self.circuit.switched.widened(np.array(self._settings)).tolist()
        for column, read in self._readers.items():
            settings[column] = read()
        if tuple(settings) not in self._settings_met:
            self._settings_met.add(tuple(settings))
            self.circuit.remember_primitives(settings)
        self._settings, self._may_have_moved = settings, False

    def _retry(self, failure: str | None) -> str | None:
        """Solve again from the last good step, by slower and safer methods."""
        with closing(harder_ways(self._engine)) as ways:
            for _ in ways:
                # A delayed action that has been carried out would not come again in this step.
                (self._restore_voltages if self._has_delays else self._restore)()
                if not (failure := self._power_flow(self._engine.Solution.SolveSnap)):
                    return None
        self._restore()
        return failure

    def _begin_again(self) -> None:
        """Go back to the last good step, and cancel the delays that are running."""
        if self._has_delays:
            self._reset_controls()
            self._engine.CtrlQueue.DoAllQueue()  # they do nothing now, but free their controls
            self._reached_s = 0
        self._restore()

    def _restore(self) -> None:
        """Go back to the last good step, but keep the settings that the user has made."""
        engine = self._engine
        settings = self.circuit.switched.widened(self.settings).tolist()
        if engine.Solution.ControlMode() != TIME_CONTROL:  # else the delays run on
            self._reset_controls()
            engine.CtrlQueue.ClearQueue()
        for column in self._readers:
            write_setting(engine, self.circuit.devices[column], settings[column])
        self._settings = settings
        self._may_have_moved |= self.overrides.rewrite_devices()
        self._restore_voltages()

    def _restore_voltages(self) -> None:
        voltage_vector(self._engine)[:] = self._last_good[0]
        self._engine.YMatrix.SolutionInitialized(True)

    def _reset_controls(self) -> None:
        for controls in (self._engine.RegControls, self._engine.CapControls):
            for _ in each(controls):
                controls.Reset()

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
        self.overrides = Overrides(circuit, self._feed)
        self._uses_fuel = uses_fuel(engine)
        self._follows_dispatch_signal = follows_dispatch_signal(engine)
        check_edits(circuit)
        control_mode = TIME_CONTROL if self._has_delays else engine.Solution.ControlMode()
        # A generator burns its fuel when the meters are read.
        engine.Text.Command(
            f"set mode={circuit.shapes.mode} stepsize={3600 // self.steps_an_hour}s number=1 "
            f"sampleenergymeters={'yes' if self._uses_fuel else 'no'}"
        )
        engine.Solution.ControlMode(control_mode)
        # Starting afresh, beside a generator that holds its voltage, would leave a stale matrix.
        engine.YMatrix.SolutionInitialized(True)
        self._present = voltage_vector(engine)


def _jumps(clock: Ints, steps_a_row: int) -> dict[int, tuple[int, int]]:
    """For each run of consecutive rows, by its first step: its first row and one past its last."""
    rows = np.flatnonzero(np.diff(clock, prepend=-2) != 1)
    ends = clock[rows] + np.diff(rows, append=len(clock))
    runs = zip(clock[rows].tolist(), ends.tolist(), strict=True)
    return dict(zip((steps_a_row * rows).tolist(), runs, strict=True))
