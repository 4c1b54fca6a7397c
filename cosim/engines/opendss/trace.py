"""What is read from the engine as it steps: a run of steps in arrays, or one step by itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.feeding import panel_output
from cosim.network.equipment import Operation
from cosim.network.model import Network


class Trace:
    """The arrays of an `Operation`, filled step by step."""

    def __init__(
        self, circuit: Circuit, hours: int, steps_an_hour: int, with_port_currents: bool = False
    ) -> None:
        self._circuit, self._steps_an_hour = circuit, steps_an_hour
        self._der_names = [der.name for der in circuit.network.ders]
        self.failures: dict[int, str] = {}
        count, ports = hours * steps_an_hour, len(circuit.network.ports)
        self._volts = np.full((count, circuit.engine.Circuit.NumNodes() + 1), np.nan, complex)
        self._settings = np.full((count, len(circuit.devices)), np.nan)
        self._source = np.full((count, 2), np.nan)
        self._ders = np.full((count, len(self._der_names), 3), np.nan)
        self._ports = np.full((count, ports), np.nan, complex) if with_port_currents else None

    def keep(self, step: int, volts: Complexes, settings: list[float]) -> None:
        """The engine's present solution."""
        circuit = self._circuit
        if len(settings) > self._settings.shape[1]:
            self._settings = circuit.switched.widened(self._settings)
        self._volts[step] = volts
        self._settings[step] = settings
        self._source[step] = circuit.engine.Circuit.TotalPower()
        if self._der_names:
            self._ders[step] = [self._read_der(name) for name in self._der_names]
        if self._ports is not None:
            self._ports[step] = circuit.read_port_currents()

    def operation(self) -> Operation:
        settings = self._circuit.switched.widened(self._settings)
        settings[list(self.failures)] = np.nan
        return Operation(
            voltages=self._circuit.per_unit(self._volts),
            settings=settings,
            source_kva=-(self._source[:, 0] + 1j * self._source[:, 1]),
            der_kva=self._ders[..., 0] + 1j * self._ders[..., 1],
            der_available_kw=self._ders[..., 2],
            port_currents=self._ports,
            failures=self.failures,
            steps_an_hour=self._steps_an_hour,
        )

    def _read_der(self, name: str) -> tuple[float, float, float]:
        circuit = self._circuit
        circuit.activate(name)
        kw, kvar = circuit.engine.CktElement.TotalPowers()
        if not name.startswith("pvsystem."):
            return -kw, -kvar, -kw
        panel_kw, efficiency = panel_output(circuit)
        return -kw, -kvar, panel_kw * efficiency * circuit.network.power_scale


@dataclass(eq=False)
class Moment:
    """One solution. Its port currents are read only when they are needed."""

    voltages: Complexes
    settings: list[float]
    source_kva: complex
    ports: Complexes | Callable[[], Complexes]
    failure: str | None = None

    @classmethod
    def failed(cls, network: Network, devices: int, cause: str) -> "Moment":
        nothing = complex(np.nan, np.nan)
        voltages, ports = (np.full(len(each), nothing) for each in (network.nodes, network.ports))
        return cls(voltages, [np.nan] * devices, nothing, ports, cause)

    def detach(self) -> Complexes:
        """The port currents. Once they are read, the engine may move on."""
        if callable(self.ports):
            self.ports = self.ports()
        return self.ports
