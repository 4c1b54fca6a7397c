"""A feeder that differs from its files in its lines or its source, but has the same nodes."""

from collections.abc import Collection, Iterator
from copy import copy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.properties import Properties
from cosim.engines.opendss.syntax import quote
from cosim.errors import require
from cosim.feeder.feeder import Feeder
from cosim.network.model import BASE_KVA, GROUND, Network

_HIDDEN = "isource.cosim_unbalance_"
_OPEN_BELOW_SIEMENS = 1e-11


def true_feeder(
    feeder: Feeder, impedance_pct: float, unbalance_pct: float, tripped: Collection[str]
) -> Feeder:
    lines = [
        # At 0 V, OpenDSS finds no solution for a battery that still draws its idling losses.
        *(f"edit {quote(name)} %idlingkw=0" for name in tripped if name.startswith("storage.")),
        *(_scaled_lines(feeder._circuit, 1 + impedance_pct / 100) if impedance_pct else ()),
        *(_unbalanced_source(feeder._circuit, unbalance_pct / 100) if unbalance_pct else ()),
    ]
    if not lines:
        return feeder
    true, script = copy(feeder), feeder._script  # a copy has no engine yet
    true._script = replace(script.then(lines, "the faults"), name=f"{script.name} with its faults")
    require(
        outline_as_written(true._circuit.network) == feeder._circuit.network.outline,
        f"With this --fault, {script.name} is no longer connected as written. Give a smaller one.",
    )
    return true


@lru_cache(maxsize=4)
def outline_as_written(network: Network) -> int:
    if not _hidden_count(network):
        return network.outline
    return replace(network, injectors=network.injectors[: -_hidden_count(network)]).outline


def ports_as_written(network: Network, currents: Complexes) -> Complexes:
    """Port currents, with those of the hidden sources as part of the source's own."""
    if not (count := _hidden_count(network)):
        return currents
    return np.append(currents[:count] + currents[-count:], currents[count:-count])


def _hidden_count(network: Network) -> int:
    return 3 * network.injectors[-1].name.startswith(_HIDDEN)


def _scaled_lines(circuit: Circuit, factor: float) -> Iterator[str]:
    """Each line as the matrices of its whole length, however it was written, and as charged."""
    network, hz = circuit.network, circuit.frequency_hz
    for index, line in enumerate(network.branches.items):
        if line.kind != "line":
            continue
        width = line.nodes.shape[1]
        siemens = network.primitive(index) / line.per_unit(np.ones((2 * width,) * 2, complex))
        own, mutual = siemens[:width, :width], siemens[:width, width:]
        if np.abs(mutual.diagonal()).min() < _OPEN_BELOW_SIEMENS:
            # An open conductor hides its impedance, and a controller may yet close it.
            length = circuit.properties(line.name).number("length")
            yield f"edit {quote(line.name)} length={length * factor!r}"
            continue
        ohms = -factor * np.linalg.inv(mutual)
        nanofarads = 2e9 * (own + mutual).imag / (2 * np.pi * hz)
        yield (
            f"edit {quote(line.name)} rmatrix={_matrix(ohms.real)} xmatrix={_matrix(ohms.imag)} "
            f"cmatrix={_matrix(nanofarads)} length=1 units=none basefreq={hz!r}"
        )


def _matrix(values: Floats) -> str:
    rows = (" ".join(map(repr, row[: n + 1])) for n, row in enumerate(values.tolist()))
    return f"[{' | '.join(rows)}]"


def _unbalanced_source(circuit: Circuit, share: float) -> Iterator[str]:
    """The change of EMF as its Norton currents, which need no further bus or impedance."""
    nodes, source = circuit.network.nodes, circuit.network.source
    require(
        len(source.ports) == 3,
        f"The --fault 'unbalance' needs a source of three phases, which {source.name} is not.",
    )
    base_kv = nodes.base_kv[source.ports[0, 0]]
    change = source.emf * np.array([share, -share, 0])
    amps = np.linalg.solve(source.impedance, change) * BASE_KVA / base_kv
    follows = ""
    if shape := circuit.properties(source.name).text(circuit.shapes.mode):
        follows = f" {circuit.shapes.mode}={quote(shape)}"
        # A source's shape takes the place of its setting, in per unit or in kV to ground.
        in_kv = Properties.of(circuit.engine, f"loadshape.{shape}").flag("useactual")
        amps /= (
            abs(source.emf[0]) * base_kv if in_kv else circuit.properties(source.name).number("pu")
        )
    for phase, ((node, far), current) in enumerate(zip(source.ports, amps.tolist(), strict=True)):
        back = "" if far == GROUND else f" bus2={quote(nodes.names[far])}"
        yield (
            f"new {_HIDDEN}{phase + 1} phases=1 bus1={quote(nodes.names[node])}{back} "
            f"amps={abs(current)!r} angle={float(np.angle(current, deg=True))!r}{follows}"
        )
