"""Read the network out of a solved circuit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.engines.opendss.connectivity import (
    BRANCH_KINDS,
    WYE_OR_DELTA_KINDS,
    Primitive,
    energised,
    read_primitives,
)
from cosim.engines.opendss.engine import Engine, as_complex, each, voltage_vector
from cosim.engines.opendss.ratings import terminal_amps
from cosim.engines.opendss.voltage_bases import bus_bases
from cosim.errors import InputError, some
from cosim.network.model import (
    BASE_KVA,
    GROUND,
    Branch,
    Branches,
    Injector,
    Network,
    Nodes,
    Source,
)

_KM_PER_UNIT = (np.nan, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)


@dataclass(frozen=True, eq=False)
class Extraction:
    """The network, and how to read its quantities from the engine again."""

    network: Network
    node_refs: Ints
    """Each node's place in the engine's voltage vector."""
    port_readers: tuple[Floats, ...]
    """For each injector, the matrix from its conductors' amperes to its per-unit port currents."""
    dead_nodes: tuple[str, ...]
    dead_injectors: tuple[str, ...]


def extract(engine: Engine, name: str, activate: Callable[[str], None]) -> Extraction:
    raws = read_primitives(engine, activate)
    sources = [raw for raw in raws if raw.kind == "vsource"]
    raw_branches = [raw for raw in raws if raw.kind in BRANCH_KINDS]
    if not sources or not raw_branches:
        raise InputError(f"{name} needs an enabled Vsource and at least one line or transformer.")
    engine_names = [node.lower() for node in engine.Circuit.YNodeOrder()]
    live = energised(raws, len(engine_names))
    if not any(live[raw.refs].any() for raw in raw_branches):
        places = some([f"{raw.name} at the bus {raw.buses[0]}" for raw in sources])
        raise InputError(
            f"{name}: no closed line or transformer is connected to {places}. Put the source on "
            f"the feeder's first bus, as in 'New Circuit.name bus1={raw_branches[0].buses[0]}'."
        )
    base_kv = bus_bases(engine)
    nodes, node_refs = _nodes(engine_names, live, base_kv)
    index = np.full(len(live), GROUND)
    index[node_refs] = np.arange(len(nodes))

    shunts = {element for element in each(engine.PDElements) if engine.PDElements.IsShunt()}
    lengths = {f"line.{line}": _length_km(engine) for line in each(engine.Lines)}
    branches, entries = [], []
    for raw in raw_branches:
        if live[raw.refs].any():
            bases = np.array([base_kv[bus] for bus in raw.buses])
            is_shunt = raw.name in shunts or raw.kind == "fault"  # neither counts as loss
            branch = Branch(
                raw.name,
                raw.buses,
                index[raw.refs],
                bases,
                raw.phase_count,
                is_shunt,
                terminal_amps(engine, raw, activate),
                lengths.get(raw.name, 0.0),
            )
            branches.append(branch)
            entries.append(branch.per_unit(raw.siemens).ravel())

    injectors: list[Injector] = []
    readers, dead_injectors = [], []
    others = [raw for raw in raws if raw.kind not in BRANCH_KINDS and raw.kind != "vsource"]
    for raw in (*sources, *others):
        activate(raw.name)
        conductors = _port_conductors(engine, raw)
        refs = np.append(raw.refs, 0)[conductors]
        kept = (live[refs] | (refs == 0)).all(axis=1) & (refs[:, 0] != refs[:, 1])
        if not kept.any():
            dead_injectors.append(raw.name)
            continue
        # A port from ground to a node is the same port turned round.
        conductors = np.where(refs[:, :1] == 0, conductors[:, ::-1], conductors)[kept]
        ports = index[np.append(raw.refs, 0)[conductors]]
        if raw.kind == "vsource":
            injectors.append(_source(engine, raw, ports, base_kv[raw.buses[0]]))
        else:
            injectors.append(Injector(raw.name, raw.buses[0], ports, _rated_kva(engine, raw)))
        readers.append(_port_reader(conductors, raw.refs.size) * base_kv[raw.buses[0]] / BASE_KVA)

    network = Network(
        nodes,
        Branches(tuple(branches)),
        np.concatenate(entries),
        tuple(injectors),
        power_scale=3 if engine.Settings.CktModel() else 1,
    )
    dead_nodes = tuple(node for node, on in zip(engine_names, live[1:], strict=True) if not on)
    return Extraction(network, node_refs, tuple(readers), dead_nodes, tuple(dead_injectors))


def _length_km(engine: Engine) -> float:
    lines = engine.Lines
    return 0.0 if lines.IsSwitch() else float(lines.Length() * _KM_PER_UNIT[lines.Units()])


def _nodes(names: list[str], live: Bools, base_kv: dict[str, float]) -> tuple[Nodes, Ints]:
    order = {bus: place for place, bus in enumerate(base_kv)}
    found = [(*name.rpartition(".")[::2], ref) for ref, name in enumerate(names, 1) if live[ref]]
    found.sort(key=lambda node: (order[node[0]], int(node[1])))
    buses = {bus: place for place, bus in enumerate(dict.fromkeys(node[0] for node in found))}
    nodes = Nodes(
        buses=tuple(buses),
        bus=np.array([buses[node[0]] for node in found]),
        phase=np.array([int(node[1]) for node in found]),
        base_kv=np.array([base_kv[node[0]] for node in found]),
    )
    return nodes, np.array([node[2] for node in found])


def _port_conductors(engine: Engine, raw: Primitive) -> Ints:
    """Of each port of the active element. One past the last conductor stands for ground."""
    phases, width = np.arange(raw.phase_count), raw.refs.shape[1]
    if raw.kind in ("vsource", "isource"):
        return np.column_stack([phases, phases + width])
    if raw.kind not in WYE_OR_DELTA_KINDS:
        return np.column_stack([np.arange(raw.refs.size), np.full(raw.refs.size, raw.refs.size)])
    is_delta = engine.Properties.Value("conn").lower() in ("delta", "ll")
    returns = (phases + 1) % width if is_delta else np.full(len(phases), width - 1)
    return np.column_stack([phases, returns])


def _port_reader(conductors: Ints, size: int) -> Floats:
    # Nothing outside a delta can see the current that circulates in it; this takes it as zero.
    identity = np.eye(size + 1)
    drawn = (identity[conductors[:, 1]] - identity[conductors[:, 0]])[:, :size]
    return np.linalg.pinv(drawn.T) if len(drawn) > 1 else drawn / np.sum(drawn**2)


def _rated_kva(engine: Engine, raw: Primitive) -> complex | None:
    """Of the active element."""
    if raw.kind == "load":
        kw, kvar, status = map(engine.Properties.Value, ("kw", "kvar", "status"))
        multiplier = float(engine.Solution.LoadMult()) if status.lower() == "variable" else 1.0
        return -complex(float(kw), float(kvar)) * multiplier
    if raw.kind in WYE_OR_DELTA_KINDS:
        volts = voltage_vector(engine)[raw.refs.ravel()]
        return -complex(volts @ as_complex(engine.CktElement.Currents()).conj()) / 1000
    return None


def _source(engine: Engine, raw: Primitive, ports: Ints, base_kv: float) -> Source:
    width = raw.refs.shape[1]
    siemens = raw.siemens[:width, :width]
    volts = voltage_vector(engine)[raw.refs]
    drawn = as_complex(engine.CktElement.Currents())[:width]
    emf = volts[0] - volts[1] - np.linalg.solve(siemens, drawn)
    impedance = np.linalg.inv(siemens * base_kv**2 * (1000 / BASE_KVA)).astype(complex)
    return Source(raw.name, raw.buses[0], ports, None, impedance, emf / (1000 * base_kv))
