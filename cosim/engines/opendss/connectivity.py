"""The engine's elements as matrices between its nodes, and which nodes a source reaches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.arrays import Bools, Complexes, Ints
from cosim.engines.opendss.engine import Engine, as_complex

BRANCH_KINDS = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
WYE_OR_DELTA_KINDS = ("load", "generator", "pvsystem", "storage", "indmach012")
INJECTOR_KINDS = (*WYE_OR_DELTA_KINDS, "vsource", "isource", "vccs")
_OPEN_BELOW_SIEMENS = 1e-11  # the engine leaves 1e-12 on an open conductor


@dataclass(frozen=True, eq=False)
class Primitive:
    name: str
    buses: tuple[str, ...]
    refs: Ints
    """The engine's nodes, terminals by conductors. Ground is 0."""
    phase_count: int
    rated_amps: float
    siemens: Complexes

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


def read_matrix(engine: Engine) -> tuple[Ints, Complexes]:
    """The active element's engine nodes, terminals by conductors, and its matrix in siemens."""
    element = engine.CktElement
    refs = np.reshape(element.NodeRef(), (element.NumTerminals(), -1))
    siemens = as_complex(element.YPrim()).reshape(refs.size, -1).T
    if element.Name().lower().startswith("autotrans."):
        # The series winding ends on the second terminal's bus, so its far ends belong there.
        phases, fold = element.NumPhases(), np.eye(refs.size)
        ends = phases + np.flatnonzero(refs[0, phases:] == refs[1, :phases])
        fold[ends + phases] += fold[ends]
        fold[ends], refs[0, ends] = 0, 0
        siemens = fold @ siemens @ fold.T
    return refs, siemens


def read_primitives(engine: Engine, activate: Callable[[str], None]) -> list[Primitive]:
    primitives = []
    element = engine.CktElement
    for name in map(str.lower, engine.Circuit.AllElementNames()):
        if name.partition(".")[0] not in BRANCH_KINDS + INJECTOR_KINDS:
            continue
        activate(name)
        if element.Enabled():
            buses = tuple(bus.partition(".")[0].lower() for bus in element.BusNames())
            refs, siemens = read_matrix(engine)
            phases, amps = element.NumPhases(), element.NormalAmps()
            primitives.append(Primitive(name, buses, refs, phases, amps, siemens))
    return primitives


def energised(primitives: Sequence[Primitive], count: int) -> Bools:
    """For ground and then each of `count` nodes: whether a source drives current through it."""
    joined = [
        each.refs.ravel()[np.argwhere(np.abs(each.siemens) > _OPEN_BELOW_SIEMENS)]
        for each in primitives
        if each.kind in BRANCH_KINDS
    ]
    pairs = np.concatenate([np.zeros((1, 2), dtype=int), *joined])
    pairs = pairs[(pairs != 0).all(axis=1)]
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(count + 1, count + 1))
    part = connected_components(graph, directed=False)[1]

    in_use = np.zeros(count + 1, dtype=bool)
    for each in primitives:
        in_use[each.refs] |= each.kind != "vsource"
    in_use[0] = False
    live = np.zeros(count + 1, dtype=bool)
    for each in primitives:
        if each.kind == "vsource" and in_use[each.refs].any():
            live |= np.isin(part, part[each.refs])
    live[0] = False
    for each in primitives:
        if each.kind in WYE_OR_DELTA_KINDS and not live[each.refs[each.refs > 0]].all():
            live |= np.isin(part, part[_fed_through(each, live)])
    return live


def _fed_through(injector: Primitive, live: Bools) -> list[int]:
    """Its unfed nodes that lie between two fed ones, as the star point of an ungrounded wye."""
    refs = injector.refs.ravel()
    is_joined = np.abs(injector.siemens) > 0
    return [
        int(ref)
        for ref, joins in zip(refs, is_joined, strict=True)
        if ref and not live[ref] and len(set(refs[joins & live[refs]])) > 1
    ]
