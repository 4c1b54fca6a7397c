"""Step many samples through their hours at once, by the current-injection method.

Every sweep serves all scenarios, but each keeps its own pace: one that has converged lets its
controls act, or takes its next hour, while the others iterate on.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.arrays import Array, Complexes, Floats, Ints
from cosim.compiled import compiled, inner
from cosim.engines.batch.compiled_network import (
    CompiledNetwork,
    Drive,
    compile_network,
    primitive_at,
)
from cosim.engines.batch.controls import act, follow_settings
from cosim.engines.batch.factors import solve
from cosim.engines.batch.injections import follow_ports, inject, take_series
from cosim.engines.batch.phasors import get, square
from cosim.engines.batch.scenarios import AVAILABLE_KW, Batch, start_batch
from cosim.network.behaviour import Behaviour
from cosim.network.equipment import FAILURE_CAUSES, NOT_CONVERGED, NOT_SETTLED, Device, Operation
from cosim.network.model import BASE_KVA, GROUND
from cosim.network.switching import SwitchedNetwork

TOLERANCE_PU = 1e-6
_CONTROL_TOLERANCE_PU = 5e-5
"""Controls may act on a solution this rough, but only a finished one ends the hour."""
_MOST_SWEEPS = 300
_NOT_CONVERGED, _NOT_SETTLED = map(FAILURE_CAUSES.index, (NOT_CONVERGED, NOT_SETTLED))


class _Record(NamedTuple):
    """Each is scenarios by hours, and then by nodes, devices or generators."""

    voltages: Complexes
    settings: Floats
    der_kva: Complexes
    available_kw: Floats
    failures: Ints


class BatchFlow:
    """A feeder that is ready to be stepped. It holds no engine, and so can be sent to a worker."""

    def __init__(
        self,
        switched: SwitchedNetwork,
        devices: Sequence[Device],
        behaviour: Behaviour,
        drives: Mapping[str, Drive],
        start: tuple[Complexes, Floats],
    ) -> None:
        """`start` holds the voltages and settings of the base solve."""
        self.switched, self._devices, self._start = switched, devices, start
        self._primitives = behaviour.primitives
        self._grid = compile_network(switched.base, devices, behaviour, drives)

    def start(self, count: int) -> Batch:
        return start_batch(self._grid, count, *self._start)

    def advance(self, batch: Batch, series: Complexes, first_hour: int = 0) -> Operation:
        """Solve the next hours, scenarios by hours by series. The result has each one in turn."""
        network, shape = self.switched.base, series.shape[:2]
        record = _Record(
            np.empty((*shape, len(network.nodes)), dtype=complex),
            np.empty((*shape, len(self._devices))),
            np.zeros((*shape, len(network.ders)), dtype=complex),
            np.full((*shape, len(network.ders)), np.nan),
            np.zeros(shape, dtype=int),
        )
        _run(self._grid, batch, np.ascontiguousarray(series), first_hour, record)
        parts: list[Array] = [part.reshape(shape[0] * shape[1], *part.shape[2:]) for part in record]
        voltages, settings, der_kva, available_kw, failures = parts
        failed = np.flatnonzero(failures)
        voltages[failed] = settings[failed] = der_kva[failed] = np.nan
        settings = settings.round(10)
        self._remember_primitives(settings)
        return Operation(
            voltages=voltages,
            settings=settings,
            source_kva=self._source_kva(voltages),
            der_kva=der_kva,
            der_available_kw=np.where(np.isnan(available_kw), der_kva.real, available_kw),
            port_currents=None,
            failures={hour: FAILURE_CAUSES[failures[hour]] for hour in failed.tolist()},
        )

    def _source_kva(self, voltages: Complexes) -> Complexes:
        total = np.zeros(len(voltages), dtype=complex)
        for source in self.switched.base.sources:
            ends = np.where(source.ports == GROUND, 0, voltages[:, source.ports])
            volts = ends[..., 0] - ends[..., 1]
            currents = (source.emf - volts) @ np.linalg.inv(source.impedance).T
            total += BASE_KVA * (volts * currents.conj()).sum(axis=1)
        return total

    def _remember_primitives(self, settings: Floats) -> None:
        for index, known in self._primitives.items():
            device, met = self._devices[index], np.unique(settings[:, index])
            for setting in met[~np.isnan(met)].tolist():
                if (key := (device.branch, (setting,))) not in self.switched.primitives:
                    self.switched.primitives[key] = primitive_at(device, known, setting)


@compiled
def _run(
    grid: CompiledNetwork, batch: Batch, series: Complexes, first_hour: int, record: _Record
) -> None:
    progress, change = np.zeros((3, len(series)), np.int64), np.zeros(batch.voltages.shape[2])
    _sweep(grid, batch, series, first_hour, record, progress, change, batch.settings.copy())


@inner
def _sweep(
    grid: CompiledNetwork,
    batch: Batch,
    series: Complexes,
    first_hour: int,
    record: _Record,
    progress: Ints,
    change: Floats,
    good_settings: Floats,
) -> None:
    running, hours = series.shape[:2]
    hour, sweeps, rounds = progress[0], progress[1], progress[2]
    for scenario in range(len(series)):
        follow_settings(grid, batch, scenario)
        take_series(grid, batch, scenario, series[scenario, 0])
    while running:
        inject(grid, batch)
        solve(grid.factors, batch.blocks, batch.voltages)
        follow_ports(grid, batch, change)
        for scenario in range(len(series)):
            sweeps[scenario] += 1
            is_near = change[scenario] < _CONTROL_TOLERANCE_PU**2
            if hour[scenario] == hours or (not is_near and sweeps[scenario] < _MOST_SWEEPS):
                continue
            now, failure = hour[scenario], 0
            if sweeps[scenario] >= _MOST_SWEEPS:
                failure = _NOT_CONVERGED
            elif len(grid.sensors) and act(
                grid, batch, scenario, first_hour + now, not rounds[scenario]
            ):
                sweeps[scenario], rounds[scenario] = 0, rounds[scenario] + 1
                if rounds[scenario] < grid.most_control_iterations:
                    continue
                failure = _NOT_SETTLED
            elif not change[scenario] < TOLERANCE_PU**2:
                continue

            record.failures[scenario, now] = failure
            if failure:
                _copy(good_settings[scenario], batch.settings[scenario])
                follow_settings(grid, batch, scenario)
            else:
                _copy(batch.settings[scenario], good_settings[scenario])
                _keep(grid, batch, record, scenario, now)
            hour[scenario], sweeps[scenario], rounds[scenario] = now + 1, 0, 0
            for bank in range(len(grid.banks)):
                batch.has_opened[scenario, bank] = False
            if now + 1 < hours:
                take_series(grid, batch, scenario, series[scenario, now + 1])
            else:
                running -= 1


@inner
def _copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@inner
def _keep(grid: CompiledNetwork, batch: Batch, record: _Record, scenario: int, hour: int) -> None:
    for node in range(len(grid.place)):
        record.voltages[scenario, hour, node] = get(batch.voltages, grid.place[node], scenario)
    _copy(batch.settings[scenario], record.settings[scenario, hour])
    for index in range(len(grid.ports) if record.der_kva.shape[2] else 0):
        port = grid.ports[index]
        if port.der >= 0:
            drawn = get(batch.drawn, index, scenario).conjugate() * square(
                get(batch.across, index, scenario)
            )
            record.der_kva[scenario, hour, port.der] -= BASE_KVA * drawn
        if port.inverter >= 0:
            record.available_kw[scenario, hour, port.der] = batch.inverters[
                scenario, port.inverter, AVAILABLE_KW
            ]
