"""What is read from the engine as it steps: a run of steps in arrays, or one step by itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.feeding import EFFICIENCY, PANEL_KW
from cosim.network.equipment import Operation
from cosim.network.model import Network

_BYTES = 16
"""Of a complex number."""


class Trace:
    """The arrays of an `Operation`, filled step by step. It does not outlast a compile."""

    def __init__(
        self, circuit: Circuit, hours: int, steps_an_hour: int, with_port_currents: bool = False
    ) -> None:
        self._circuit, self._steps_an_hour = circuit, steps_an_hour
        self.failures: dict[int, str] = {}
        count, ports = hours * steps_an_hour, len(circuit.network.ports)
        self._volts = np.full((count, circuit.engine.Circuit.NumNodes() + 1), np.nan, complex)
        self._settings = np.full((count, len(circuit.devices)), np.nan)
        self._powers = _Powers(circuit, count)
        self._ports = np.full((count, ports), np.nan, complex) if with_port_currents else None

    def keep(self, step: int, volts: Complexes, settings: list[float]) -> None:
        """The engine's present solution."""
        if len(settings) > self._settings.shape[1]:
            self._settings = self._circuit.switched.widened(self._settings)
        self._volts[step] = volts
        self._settings[step] = settings
        self._powers.keep(step)
        if self._ports is not None:
            self._ports[step] = self._circuit.read_port_currents()

    def operation(self) -> Operation:
        settings = self._circuit.switched.widened(self._settings)
        settings[list(self.failures)] = np.nan
        return Operation(
            voltages=self._circuit.per_unit(self._volts),
            settings=settings,
            source_kva=-self._powers.source,
            der_kva=-self._powers.ders,
            der_available_kw=self._powers.available_kw(),
            port_currents=self._ports,
            failures=self.failures,
            steps_an_hour=self._steps_an_hour,
        )


class _Powers:
    """What the source and the DERs draw, in kVA.

    It calls the C library itself, as the wrappers would cost a third of a small feeder's solve.
    """

    def __init__(self, circuit: Circuit, count: int) -> None:
        ffi, library = circuit.engine.dss_ffi, circuit.engine.dss_lib
        names, pointers = [der.name for der in circuit.network.ders], []
        for name in names:
            circuit.activate(name)
            pointers.append(library.CktElement_Get_Pointer())
        self._panel_columns = [n for n, name in enumerate(names) if name.startswith("pvsystem.")]
        self._panels = [pointers[column] for column in self._panel_columns]
        self._elements, self._scale = ffi.new("void *[]", pointers), circuit.network.power_scale
        self.source = np.full(count, complex(np.nan, np.nan))
        self.ders = np.full((count, len(names)), complex(np.nan, np.nan))
        self._offered_kw = np.full((count, len(self._panels)), np.nan)
        self._into = [ffi.from_buffer(each.reshape(-1)) for each in (self.source, self.ders)]
        self._found = ffi.gc(ffi.new("double **"), library.DSS_Dispose_PDouble)
        self._sizes, self._copy = ffi.new("int32_t[4]"), ffi.memmove
        self._of_source, self._of_ders = (
            library.Circuit_Get_TotalPower,
            library.Alt_CEBatch_Get_TotalPowers,
        )
        self._variable = library.Alt_PCE_Get_VariableValue

    def keep(self, step: int) -> None:
        if not 0 <= step < len(self.source):
            raise IndexError(step)
        found, sizes, count = self._found, self._sizes, len(self._elements)
        self._of_source(found, sizes)
        self._copy(self._into[0] + _BYTES * step, found[0], _BYTES)
        if count:
            self._of_ders(found, sizes, self._elements, count)
            assert sizes[0] == 2 * count
            self._copy(self._into[1] + _BYTES * count * step, found[0], _BYTES * count)
            variable, offered_kw = self._variable, self._offered_kw
            for column, panel in enumerate(self._panels):
                offered_kw[step, column] = variable(panel, PANEL_KW) * variable(panel, EFFICIENCY)

    def available_kw(self) -> Floats:
        available: Floats = -self.ders.real
        available[:, self._panel_columns] = self._offered_kw * self._scale
        return available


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
