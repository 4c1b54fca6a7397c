"""A compiled feeder: its network, its devices, and its solution at the rated load."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.arrays import Complexes, Floats, Sparse
from cosim.engines.opendss.compiler import compile_script
from cosim.engines.opendss.connectivity import INJECTOR_KINDS, read_matrix
from cosim.engines.opendss.devices import (
    controlled_devices,
    resting_devices,
    setting_reader,
    tap_device,
    write_setting,
)
from cosim.engines.opendss.elements import read_elements
from cosim.engines.opendss.engine import (
    WHOLE_MATRIX,
    borrow_engine,
    element_activator,
    voltage_vector,
)
from cosim.engines.opendss.extract import extract
from cosim.engines.opendss.ports import PortReader
from cosim.engines.opendss.properties import Properties, enabled
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.shapes import read_own_shapes
from cosim.engines.opendss.solving import CONTROLS_OFF, solve
from cosim.errors import StudyError, notes_on, some
from cosim.network.equipment import Device
from cosim.network.model import BASE_KVA, Network, across, selection
from cosim.network.switching import SwitchedNetwork

ASSESSMENT_TOLERANCE = 1e-6
TRUTH_TOLERANCE = 1e-9
"""An estimator is scored against voltages far more exact than anything it could reach."""

_ADMITTANCE = 2
_CONTROLS = ("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller")


class Circuit:
    """Owns an engine context. Whatever steps the circuit, these attributes keep the base solve."""

    def __init__(self, script: Script, tolerance: float = TRUTH_TOLERANCE) -> None:
        self.script = script
        self._asked_tolerance = tolerance
        self.engine = engine = borrow_engine(self)
        self.compiled = compile_script(engine, script, tolerance)
        self.tolerance = self.compiled.tolerance
        self.activate = element_activator(engine)
        self._extraction = extract(engine, script.name, self.activate)
        self.network = self._extraction.network
        self.node_refs = self._extraction.node_refs
        self._base_volts = 1000 * self.network.nodes.base_kv
        self.dead_nodes = tuple(
            dict.fromkeys([*self.compiled.stray_nodes, *self._extraction.dead_nodes])
        )
        self.is_frozen = engine.Solution.LoadModel() == _ADMITTANCE
        """Whether every load and generator is a fixed admittance, whatever its shape."""
        self.notes = [*script.notes, *self.compiled.notes, *self._remarks()]

        names = [injector.name for injector in self.network.injectors]
        self._ports = PortReader(engine, names, self._extraction.port_readers)
        self._ports.attach(self.activate)
        self.voltages = self.per_unit(voltage_vector(engine))
        self.state = np.append(self.voltages, self.read_port_currents())
        self.frequency_hz = float(engine.Solution.Frequency())
        self.loss_kw = self.solved_loss_kw()
        self.source_kva = -complex(*engine.Circuit.TotalPower())
        self.limits_pu = (float(engine.Settings.NormVminpu()), float(engine.Settings.NormVmaxpu()))
        self.element_counts = Counter(
            name.partition(".")[0].lower() for name in engine.Circuit.AllElementNames()
        )
        self.shapes = read_own_shapes(engine, script.duty_steps_an_hour)
        self.elements = read_elements(engine, self.network, self.shapes, self.activate)
        self.devices = controlled_devices(engine, self.network)
        self.settings: Floats = np.array([setting_reader(engine, d)() for d in self.devices], float)
        self.switched = SwitchedNetwork(self.network, self.devices)
        self._primitives: dict[frozenset[tuple[Device, float]], Complexes] = {}
        self.remember_primitives(self.settings)
        self._check_against_the_engine()

    def recompile(self) -> None:
        compile_script(self.engine, self.script, self._asked_tolerance)
        self._ports.attach(self.activate)

    def properties(self, element: str) -> Properties:
        self.activate(element)
        return Properties(self.engine)

    def solved_loss_kw(self) -> float:
        """Of the engine's present solution."""
        return float(self.engine.Circuit.Losses()[0]) / 1000

    def flows_at(self, voltages: Complexes, settings: Floats) -> tuple[Complexes, float]:
        """By our network: the current into each branch row, and the loss in kW."""
        currents = self.switched.currents(voltages[None], settings[None])
        return currents[0], float(self.switched.loss_kw(voltages[None], currents)[0])

    @cached_property
    def rounding_kw(self) -> float:
        """The error that rounded voltages can cause in the flow of the lowest-impedance branch."""
        return BASE_KVA * (1e-14 * float(abs(self.network.y).max()) + 1e-6)

    def per_unit(self, engine_volts: Complexes) -> Complexes:
        """Node voltages from the engine's vector, or from one such vector a row."""
        return engine_volts.take(self.node_refs, axis=-1) / self._base_volts

    def read_port_currents(self) -> Complexes:
        """What the injectors inject in the engine's present solution, per unit."""
        return self._ports()

    def remember_primitives(self, settings: Floats | list[float]) -> None:
        """Keep the matrices of the devices, which the engine has just solved at `settings`."""
        for key in self.switched.unknown(settings):
            self.switched.primitives[key] = self._read_primitive(key[0])

    def network_with(self, settings: Mapping[Device, float]) -> Network:
        """The network with any devices set by hand, and the rest as the base solve left them."""
        base = dict(zip(self.devices, self.settings.tolist(), strict=True))
        base |= self.resting if settings.keys() - base.keys() else {}
        moved: dict[str, dict[Device, float]] = {}
        for device, setting in settings.items():
            if setting != base.get(device, 1.0):  # any other line is closed
                moved.setdefault(device.branch, {})[device] = setting
        keys = {name: frozenset(each.items()) for name, each in moved.items()}
        if new := [name for name in moved if keys[name] not in self._primitives]:
            written = [device for name in new for device in moved[name]]
            for device in written:
                write_setting(self.engine, device, settings[device])
            self.engine.Solution.BuildYMatrix(WHOLE_MATRIX, False)
            self._primitives |= {keys[name]: self._read_primitive(name) for name in new}
            for device in written:
                write_setting(self.engine, device, base.get(device, 1.0))
        return self.network.with_primitives({name: self._primitives[keys[name]] for name in moved})

    @cached_property
    def resting(self) -> dict[Device, float]:
        """The taps and switches that no OpenDSS control moves, as the files leave them."""
        return resting_devices(self.engine, self.network, set(self.devices))

    def adopt(self, device: Device) -> None:
        """Add a tap or switch to `devices`, because the user is about to set it."""
        setting = self.resting.get(device, 1.0)  # any other line is closed
        self.devices += (device,)
        self.settings = np.append(self.settings, setting)
        self.switched.add(device, setting)

    def solve_with_emfs(self, emfs: Complexes) -> Complexes | None:
        """The state with each source at this EMF, or None if it does not converge."""
        engine = self.engine
        for source, emf in zip(self.network.sources, emfs, strict=True):
            engine.Vsources.Name(source.name.partition(".")[2])
            engine.Vsources.PU(abs(emf))
            engine.Vsources.AngleDeg(np.angle(emf, deg=True))
        if solve(engine, engine.Solution.SolveSnap):
            return None
        return np.append(self.per_unit(voltage_vector(engine)), self.read_port_currents())

    def tap(self, transformer: str, winding: int) -> Device:
        return tap_device(self.engine, transformer, winding)

    @cached_property
    def coordinates(self) -> dict[str, tuple[float, float]]:
        found = dict(self.script.coordinates)
        for bus in self.network.nodes.buses:
            self.engine.Circuit.SetActiveBus(bus)
            if self.engine.Bus.Coorddefined():
                found[bus] = (self.engine.Bus.X(), self.engine.Bus.Y())
        return found

    def _read_primitive(self, name: str) -> Complexes:
        self.activate(name)
        branches = self.network.branches
        return branches.items[branches.index[name]].per_unit(read_matrix(self.engine)[1])

    def imbalance(self, currents: Complexes, ports: Complexes, floor_pu: float) -> str:
        """Says where, if anywhere, the currents of branch rows and of ports do not add up."""
        network = self.network
        mismatch = np.abs(self._kirchhoff @ np.append(currents, ports))
        if mismatch.max() <= 1e-3 * np.abs(ports).sum() + floor_pu:
            return ""
        node = int(mismatch.argmax())
        there = some([each.name for each in network.injectors if node in each.ports])
        place = f"node {network.nodes.names[node]}" + f" ({there})" * bool(there)
        return f"OpenDSS's currents do not add up at {place}"

    @cached_property
    def _kirchhoff(self) -> Sparse:
        network, count = self.network, len(self.network.nodes)
        rows = selection(network.branches.row_node, count)
        return sparse.vstack([rows, -across(network.ports, count)]).T.tocsr()

    def _check_against_the_engine(self) -> None:
        """An element that we read wrongly must not pass as a result."""
        currents, loss_kw = self.flows_at(self.voltages, self.settings)
        floor_pu = 1e-13 * abs(self.network.y).max() + 1e-6
        finding = self.imbalance(currents, self.state[len(self.voltages) :], floor_pu)
        if (
            not finding
            and abs(loss_kw - self.loss_kw) > 1e-3 * abs(self.loss_kw) + BASE_KVA * floor_pu
        ):
            there = some(self._extraction.dead_injectors)
            finding = f"OpenDSS finds losses in a part that no Vsource reaches ({there})"
        if finding:
            raise StudyError(f"{self.script.name}: cosim cannot reproduce the solution: {finding}.")

    def _remarks(self) -> list[str]:
        strays = [name for name in self.compiled.strays if name.partition(".")[0] in INJECTOR_KINDS]
        unfed = [*strays, *self._extraction.dead_injectors]
        remarks = notes_on(
            {
                "These nodes have no path to a source, and are left out": self.dead_nodes,
                "These elements are left out, because they are on dead nodes": unfed,
            }
        )
        if self.network.power_scale != 1:
            remarks.append(
                "This is a positive-sequence model. As in OpenDSS, totals are three times the "
                "value of one phase. Ratings, series, readings and flows are those of one phase."
            )
        if self.is_frozen:
            remarks.append(
                "The files set LoadModel=Admittance, so every load and generator is a constant "
                "admittance. None of them follows a loadshape."
            )
        solution, unless = self.engine.Solution, "except those that are fixed or use UseActual"
        if solution.ControlMode() == CONTROLS_OFF and (
            idle := [control.name for control in enabled(self.engine, *_CONTROLS)]
        ):
            remarks.append(
                f"The files set ControlMode=Off, so these controls do not act: {some(idle)}. To "
                f"let them act, remove that command, or add 'Set ControlMode=Static' in a case."
            )
        for setting, value, neutral, scaled in (
            ("LoadMult", solution.LoadMult(), (1,), f"loads, {unless}"),
            ("GenMult", solution.GenMult(), (1,), f"generators, {unless}"),
            ("Year", solution.Year(), (0, 1), "loads by their growth"),
        ):
            if value not in neutral:
                remarks.append(
                    f"{setting}={value:g} scales the {scaled}. It also applies to their series."
                )
        return remarks
