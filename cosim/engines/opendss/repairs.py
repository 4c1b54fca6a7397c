"""What OpenDSS accepts but cannot solve closely, and the least that mends it."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.engines.opendss.connectivity import energised, read_primitives
from cosim.engines.opendss.engine import Engine, as_complex, build_matrices, each, element_activator
from cosim.engines.opendss.properties import set_enabled
from cosim.engines.opendss.syntax import quote
from cosim.engines.opendss.voltage_bases import bus_bases
from cosim.network.model import BASE_KVA, LEAK

LEAST_IMPEDANCE_PU = 1e-10
"""Below this, the rounding of two voltages is a current that matters."""
_FLOATS_BELOW = 1e-6
"""A conductor's admittance to ground, over that along it."""


def lift_busbars(engine: Engine) -> list[str]:
    """Raise each line or reactor of next to no impedance to the least that can be solved."""
    build_matrices(engine)
    bases, lifted = bus_bases(engine), []
    lines, reactors, element = engine.Lines, engine.Reactors, engine.CktElement
    siemens_a_unit = BASE_KVA / 1000 / LEAST_IMPEDANCE_PU
    least_limit = siemens_a_unit / max(bases.values()) ** 2
    for kind, collection in (("line", lines), ("reactor", reactors)):
        for name in each(collection):
            siemens = np.abs(as_complex(element.YPrim())).max()
            if siemens <= least_limit:
                continue
            base_kv = bases[element.BusNames()[0].partition(".")[0].lower()]
            if (factor := siemens * base_kv**2 / siemens_a_unit) <= 1:
                continue
            if kind == "line":
                lines.Length(lines.Length() * factor)
                lines.CMatrix(np.array(lines.CMatrix()) / factor)
            else:
                reactors.Z(complex(reactors.R(), reactors.X()) * factor)
            lifted.append(f"{kind}.{name}")
    return lifted


def disable_strays(engine: Engine) -> tuple[list[str], list[str]]:
    """Disable what no source reaches, for a part with no ground makes the matrix singular.

    Returns the nodes that go with it, and the elements.
    """
    nodes = [name.lower() for name in engine.Circuit.YNodeOrder()]
    primitives = read_primitives(engine, element_activator(engine))
    live = energised(primitives, len(nodes))
    strays = [each.name for each in primitives if not live[each.refs].any()]
    if not live.any() or not strays:
        return [], []
    for name in strays:
        set_enabled(engine, name, False)
    return [node for node, is_live in zip(nodes, live[1:], strict=True) if not is_live], strays


def earth_floating(engine: Engine) -> list[str]:
    """Give a leak to each unfed conductor, whose voltage is rounding noise. Returns its nodes.

    Nothing is connected to it, so the leak carries no more than its stray capacitance does.
    """
    names = ["", *map(str.lower, engine.Circuit.YNodeOrder())]
    primitives = read_primitives(engine, element_activator(engine))
    lines = [each for each in primitives if each.kind == "line"]
    ends = np.hstack([np.zeros((2, 1), dtype=int), *(line.refs for line in lines)])
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), shape=(len(names),) * 2)
    conductor = connected_components(graph, directed=False)[1]
    stiffest, to_ground = np.zeros(len(names)), np.zeros(len(names))
    for line in lines:
        width = line.refs.shape[1]
        own = line.siemens.reshape(2, width, 2, width).diagonal(axis1=1, axis2=3)
        np.maximum.at(stiffest, conductor[line.refs[0]], np.abs(own).max(axis=(0, 1)))
        np.add.at(to_ground, conductor[line.refs[0]], np.abs(own.sum(axis=(0, 1))))
    floats = to_ground < _FLOATS_BELOW * stiffest
    floats[conductor[0]] = False
    for element in primitives:
        floats[conductor[element.refs]] &= element.kind == "line"
    nodes = np.flatnonzero(floats[conductor] & energised(primitives, len(names) - 1))
    for node in nodes[np.unique(conductor[nodes], return_index=True)[1]]:
        ohms = 1 / (100 * _FLOATS_BELOW * float(stiffest[conductor[node]]))
        engine.Text.Command(f"new {LEAK}{node} phases=1 bus1={quote(names[node])} r={ohms!r} x=0")
    return [names[node] for node in nodes]
