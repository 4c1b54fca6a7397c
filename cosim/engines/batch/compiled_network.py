"""A feeder as the arrays that the compiled loops read."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple, get_type_hints

import numpy as np
from scipy import sparse

from cosim.arrays import Array, Complexes, Floats, Ints, Sparse
from cosim.engines.batch.factors import Factors, factorize
from cosim.network.behaviour import (
    BankControl,
    Behaviour,
    Inverter,
    Phasor,
    Regulator,
    Sensors,
    VoltageLaw,
    VoltVar,
)
from cosim.network.equipment import Device
from cosim.network.model import BASE_KVA, GROUND, Network, across


class Drive(NamedTuple):
    """An element's kW and kvar from a series. The last series is always 1."""

    series: int
    kw_per_kw: float
    kvar_per_kw: float
    kvar_per_kvar: float


class Port(NamedTuple):
    first: int
    second: int
    """Places in the order of elimination. Ground is one past the last."""
    der: int
    inverter: int
    """Its element's place among these, or -1."""
    per_kw: float
    """The per-unit admittance that draws the port's share of 1 kW at its rated voltage."""


class ControlledDevice(NamedTuple):
    """A device's range, and its first *weight*: a number that its matrix is linear in."""

    low: float
    high: float
    step: float
    is_tap: bool
    weight: int


class Entry(NamedTuple):
    """Of a matrix that depends on the devices: `value` times a weight. Weight 0 is always 1."""

    row: int
    column: int
    weight: int
    value: complex


class CompiledNetwork(NamedTuple):
    factors: Factors
    norton: Complexes
    place: Ints
    """Of each node, in the order of elimination."""
    ports: Array
    drives: Array
    limits: Floats
    shares: Floats
    """By port: the scalars of its `VoltageLaw`, and its shares of P and Q in each zone."""
    inverters: Array
    inverter_ports: Ints
    """The first port of each, and one past its last."""
    controlled: Array
    moving_entries: Array
    """What the devices add to the last block of the matrix."""
    weight_count: int
    regulators: Array
    banks: Array
    volt_vars: Array
    sensor_entries: Array
    sensors: Ints
    """Regulators, banks and volt-var controls, by their inputs: the first row, and how many."""
    curves: Floats
    curve_starts: Ints
    """Each inverter's efficiency, then each volt-var curve."""
    most_control_iterations: int


def compile_network(
    network: Network,
    devices: Sequence[Device],
    behaviour: Behaviour,
    drives: Mapping[str, Drive],
) -> CompiledNetwork:
    count, branches, laws = len(network.nodes), network.branches, behaviour.laws
    ders = {each.name: index for index, each in enumerate(network.ders)}
    panels = {name: index for index, name in enumerate(behaviour.inverters)}
    owned = [(e, pair) for e in network.injectors if e.name in laws for pair in e.ports.tolist()]
    names, pairs = [each.name for each, _ in owned], np.array([pair for _, pair in owned])
    per_kw = np.array([1 / (BASE_KVA * laws[n].port_count * laws[n].rated_pu ** 2) for n in names])
    per_kw[[name in ders for name in names]] *= -1

    controlled, terms = _controlled_devices(network, devices, behaviour)
    y, norton = _admittances(network)
    rows = {row for _, of_branch, _ in terms for row in of_branch}
    last = np.setdiff1d(branches.row_node[sorted(rows)], GROUND)
    factors, place = factorize(y, last)
    place = np.append(place, count)  # so that ground, at -1, has one too

    by_row: dict[int, list[Entry]] = {}
    for weight, of_branch, matrix in terms:
        for (i, j), value in np.ndenumerate(matrix):
            if value and (node := branches.row_node[of_branch[j]]) != GROUND:
                entry = Entry(
                    place[branches.row_node[of_branch[i]]], place[node], weight, complex(value)
                )
                by_row.setdefault(of_branch[i], []).append(entry)
    inputs = [sensors for _, sensors in behaviour.regulators]
    inputs += [sensors for _, sensors in behaviour.banks]
    inputs += [sensors for _, _, sensors in behaviour.volt_vars]
    sensor_entries, sensors = _sensors(network, inputs, by_row, place)
    curves = [curve for _, curve in behaviour.inverters.values()]
    curves += [curve for _, curve, _ in behaviour.volt_vars]
    ports = (
        Port(first, second, ders.get(name, -1), panels.get(name, -1), admittance)
        for name, (first, second), admittance in zip(names, place[pairs], per_kw, strict=True)
    )
    port_names = np.array(names)
    return CompiledNetwork(
        factors=factors,
        norton=norton[np.argsort(place[:-1])],
        place=place[:-1],
        ports=records(Port, ports),
        drives=records(Drive, (drives[name] for name in names)),
        limits=np.array([_scalars(laws[name]) for name in names]),
        shares=np.array([(laws[name].p, laws[name].q) for name in names], dtype=float),
        inverters=records(Inverter, (inverter for inverter, _ in behaviour.inverters.values())),
        inverter_ports=np.array(
            [np.flatnonzero(port_names == name)[[0, -1]] + [0, 1] for name in panels], dtype=int
        ).reshape(-1, 2),
        controlled=records(ControlledDevice, controlled),
        moving_entries=records(Entry, (e for e in chain(*by_row.values()) if e.row < count)),
        weight_count=1 + max((weight for weight, _, _ in terms), default=0),
        regulators=records(Regulator, (each[0] for each in behaviour.regulators)),
        banks=records(BankControl, (each[0] for each in behaviour.banks)),
        volt_vars=records(VoltVar, (each[0] for each in behaviour.volt_vars)),
        sensor_entries=records(Entry, sensor_entries),
        sensors=sensors,
        curves=np.hstack([np.zeros((2, 0)), *curves]),
        curve_starts=np.cumsum([0, *(len(curve[0]) for curve in curves)]),
        most_control_iterations=behaviour.most_control_iterations,
    )


def primitive_at(device: Device, known: list[tuple[float, Complexes]], setting: float) -> Complexes:
    """A device's matrix at any setting, from those that `Behaviour` holds."""
    if device.kind == "steps":
        return known[int(setting)][1]
    constant, linear, square = _quadratic(known)
    primitive: Complexes = constant + linear * (1 / setting - 1) + square * (1 / setting - 1) ** 2
    return primitive


def _quadratic(known: list[tuple[float, Complexes]]) -> Complexes:
    """A transformer's matrix is quadratic in the inverse of its tap. The weight is that less 1."""
    powers = np.vander([1 / tap - 1 for tap, _ in known], increasing=True)
    return np.tensordot(np.linalg.inv(powers), np.array([matrix for _, matrix in known]), axes=1)


def _controlled_devices(
    network: Network, devices: Sequence[Device], behaviour: Behaviour
) -> tuple[list[ControlledDevice], list[tuple[int, list[int], Complexes]]]:
    """Also each term by which a device differs from the network: its weight, rows and matrix."""
    controlled, terms, weight = [], [], 1
    for index, device in enumerate(devices):
        known, is_tap = behaviour.primitives.get(index), device.kind == "tap"
        controlled.append(
            ControlledDevice(device.low, device.high, device.step, is_tap, weight if known else -1)
        )
        if known:
            present = network.primitive(network.branches.index[device.branch])
            constant, *varying = (
                _quadratic(known) if is_tap else np.array([0 * present, *(m for _, m in known)])
            )
            rows = network.branches.rows(device.branch).ravel().tolist()
            terms += [(0, rows, constant - present)]
            terms += [(weight + offset, rows, matrix) for offset, matrix in enumerate(varying)]
            weight += len(varying)
    return controlled, terms


def _admittances(network: Network) -> tuple[Sparse, Complexes]:
    """The matrix with the sources in it, and the currents that they then inject."""
    count = len(network.nodes)
    y, norton = network.y, np.zeros(count, dtype=complex)
    for source in network.sources:
        ports, admittance = across(source.ports, count), np.linalg.inv(source.impedance)
        y = y + ports.T @ sparse.csr_array(admittance) @ ports
        norton += ports.T @ (admittance @ source.emf)
    return y, norton


def _sensors(
    network: Network, controls: list[Sensors], by_row: Mapping[int, list[Entry]], place: Ints
) -> tuple[list[Entry], Ints]:
    entries: list[Entry] = []
    spans, row = np.zeros((len(controls), 4, 2), dtype=int), 0
    y_rows = network.y_rows

    def entries_of(phasor: Phasor) -> Iterable[Entry]:
        yield from (Entry(row, place[node], 0, factor) for node, factor in phasor.nodes)
        for current, factor in phasor.rows:
            fixed = y_rows[[current]]
            for node, value in zip(fixed.indices, fixed.data, strict=True):
                yield Entry(row, place[node], 0, factor * value)
            yield from (
                e._replace(row=row, value=factor * e.value) for e in by_row.get(current, ())
            )

    for control, inputs in enumerate(controls):
        for number, phasors in enumerate(inputs):
            spans[control, number] = row, len(phasors)
            for phasor in phasors:
                entries += entries_of(phasor)
                row += 1
    summed: dict[tuple[int, int, int], complex] = {}
    for entry in entries:
        summed[entry[:3]] = summed.get(entry[:3], 0) + entry.value
    return [Entry(*key, value) for key, value in summed.items()], spans


def _scalars(law: VoltageLaw) -> tuple[float, ...]:
    return (
        law.rated_pu,
        law.v_low,
        law.v_min,
        law.v_max,
        law.p_exponent,
        law.q_exponent,
        law.v_cutoff,
    )


def records(kind: Any, items: Iterable[tuple[Any, ...]]) -> Array:
    """Named tuples as a structured array, whose fields numba reads by name."""
    fields = np.dtype(list(get_type_hints(kind).items()), align=True)
    return np.array([tuple(item) for item in items], dtype=fields)
