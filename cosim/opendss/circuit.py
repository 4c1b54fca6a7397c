"""A compiled feeder: its network, its devices, and its solution at the rated load."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import StudyError, counted, some
from cosim.network.equipment import Device, Element
from cosim.network.model import BASE_KVA, Network, across
from cosim.network.switching import SwitchedNetwork
from cosim.opendss.compiler import compile_script
from cosim.opendss.devices import controlled_devices, setting_reader, tap_device, write_setting
from cosim.opendss.elements import read_elements
from cosim.opendss.engine import as_complex, borrow_engine, element_activator, voltage_vector
from cosim.opendss.extract import extract, read_primitive
from cosim.opendss.script import Script

ASSESSMENT_TOLERANCE = 1e-6
TRUTH_TOLERANCE = 1e-9
"""An estimator is scored against voltages far more exact than anything it could reach."""

_WHOLE_MATRIX = 2


class Circuit:
    """Owns an engine context. Whatever steps the circuit, these attributes keep the base solve."""

    def __init__(self, script: Script, tolerance: float = TRUTH_TOLERANCE) -> None:
        self.script = script
        self.tolerance = tolerance
        self.engine = engine = borrow_engine(self)
        repairs = compile_script(engine, script, tolerance)
        self.activate = element_activator(engine)
        self._extraction = extract(engine, script.name, self.activate)
        self.network = self._extraction.network
        self.node_refs = self._extraction.node_refs
        self.dead_nodes = self._extraction.dead_nodes
        self.notes = [*script.notes, *repairs, *self._remarks()]

        self.voltages = self.per_unit(voltage_vector(engine))
        self.state = np.append(self.voltages, self.read_port_currents())
        self.loss_kw = self.solved_loss_kw()
        self.source_kva = -complex(*engine.Circuit.TotalPower())
        self.limits_pu = (float(engine.Settings.NormVminpu()), float(engine.Settings.NormVmaxpu()))
        self.element_counts = Counter(
            name.partition(".")[0].lower() for name in engine.Circuit.AllElementNames()
        )
        self.elements: tuple[Element, ...] = read_elements(engine, self.network, self.activate)
        self.devices = controlled_devices(engine, self.network)
        self.settings: Floats = np.array([setting_reader(engine, d)() for d in self.devices], float)
        self.switched = SwitchedNetwork(self.network, self.devices)
        self.remember_primitives(self.settings)
        self._check_against_the_engine()

    def recompile(self) -> None:
        compile_script(self.engine, self.script, self.tolerance)

    def solved_loss_kw(self) -> float:
        """Of the engine's present solution."""
        return float(self.engine.Circuit.Losses()[0]) / 1000

    def per_unit(self, engine_volts: Complexes) -> Complexes:
        """Node voltages from the engine's vector, or from one such vector a row."""
        return engine_volts[..., self.node_refs] / (1000 * self.network.nodes.base_kv)

    def read_port_currents(self) -> Complexes:
        """What the injectors inject in the engine's present solution, per unit."""
        currents = []
        for each, reader in zip(self.network.injectors, self._extraction.port_readers, strict=True):
            self.activate(each.name)
            currents.append(reader @ as_complex(self.engine.CktElement.Currents()))
        return np.concatenate(currents)

    def remember_primitives(self, settings: Floats | list[float]) -> None:
        """Keep the matrices of the devices, which the engine has just solved at `settings`."""
        for key in self.switched.unknown(settings):
            self.switched.primitives[key] = self._read_primitive(key[0])

    def network_with(self, settings: Mapping[Device, float]) -> Network:
        """The network with any devices set by hand, and the rest as the base solve left them."""
        readers = {device: setting_reader(self.engine, device) for device in settings}
        present = {device: read() for device, read in readers.items()}
        before = {device: value for device, value in present.items() if value != settings[device]}
        for device in before:
            write_setting(self.engine, device, settings[device])
        self.engine.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
        primitives = {device.branch: self._read_primitive(device.branch) for device in settings}
        for device, setting in before.items():
            write_setting(self.engine, device, setting)
        return self.network.with_primitives(primitives)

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
        return branches.items[branches.index[name]].per_unit(read_primitive(self.engine)[1])

    def _check_against_the_engine(self) -> None:
        """An element that we read wrongly must not pass as a result."""
        network, voltages = self.network, self.voltages
        currents = self.switched.currents(voltages[None], self.settings[None])
        loss_kw = self.switched.loss_kw(voltages[None], currents)[0]
        ports = self.state[len(voltages) :]
        mismatch = np.abs(network.y @ voltages - across(network.ports, len(voltages)).T @ ports)
        rounding = 1e-13 * abs(network.y).max() + 1e-6
        is_loss_off = abs(loss_kw - self.loss_kw) > 1e-3 * abs(self.loss_kw) + BASE_KVA * rounding
        if is_loss_off or mismatch.max() > 1e-3 * np.abs(ports).sum() + rounding:
            node = network.nodes.names[int(mismatch.argmax())]
            raise StudyError(
                f"{self.script.name}: cosim cannot reproduce OpenDSS's currents, first at node "
                f"{node}. An element is of a kind that it does not support, or the engine's "
                f"solution is inconsistent, as when loads are allocated after a Solve."
            )

    def _remarks(self) -> list[str]:
        remarks = []
        if dead := self.dead_nodes:
            remarks.append(f"Left out, with no path to a source: the nodes {some(dead)}.")
        if unfed := self._extraction.dead_injectors:
            remarks.append(f"{counted(len(unfed), 'element')} on dead nodes: {some(unfed)}.")
        solution = self.engine.Solution
        for setting, value, neutral, scaled in (
            ("LoadMult", solution.LoadMult(), (1,), "loads"),
            ("GenMult", solution.GenMult(), (1,), "generators"),
            ("Year", solution.Year(), (0, 1), "loads by their growth"),
        ):
            if value not in neutral:
                remarks.append(f"{setting}={value:g} scales the {scaled}, on top of any series.")
        return remarks
