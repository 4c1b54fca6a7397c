"""An island in an engine that has no frequency: each generator is a source that we set."""

from collections.abc import Mapping, Sequence

import numpy as np

from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.script import SOLVE, Script
from cosim.engines.opendss.syntax import quote
from cosim.network.model import BASE_KVA

_SOURCE_IMPEDANCE_PU = 1e-6
_ORIGIN = "the droop table"


def islanded(grid: Circuit, sources: Mapping[str, str]) -> Script:
    """The feeder cut off from the grid, with a source of each name at its bus.

    Taps and banks stay where the grid-connected solve leaves them.
    """
    nodes = grid.network.nodes
    lines = [SOLVE, "set controlmode=off", "batchedit vsource..* enabled=no"]
    for name, bus in sources.items():
        node = nodes.at[bus][1]
        kv, angle = float(nodes.base_kv[node]), float(np.angle(grid.voltages[node], deg=True))
        ohms = _SOURCE_IMPEDANCE_PU * kv**2 * 1000 / BASE_KVA
        lines.append(
            f"new {quote(name)} bus1={quote(bus)} basekv={kv * 3**0.5!r} angle={angle!r} "
            f"r1=0 x1={ohms!r} r0=0 x0={ohms!r}"
        )
    return grid.script.then(lines, _ORIGIN)


def with_generation(island: Circuit, emf: complex, powers: Sequence[Complexes]) -> Script:
    """The island with every source but the first as generators of these per-unit phase powers."""
    nodes, (first, *others) = island.network.nodes, island.network.sources
    lines = [f"edit {quote(first.name)} pu={abs(emf)!r} angle={float(np.angle(emf, deg=True))!r}"]
    for source, by_phase in zip(others, powers[1:], strict=True):
        lines.append(f"edit {quote(source.name)} enabled=no")
        for node, kva in zip(
            source.ports[:, 0].tolist(), (BASE_KVA * by_phase).tolist(), strict=True
        ):
            lines.append(
                f"new generator.cosim_{node} phases=1 bus1={quote(nodes.names[node])} "
                f"kv={float(nodes.base_kv[node])!r} kw={kva.real or 1e-9!r} kvar={kva.imag!r} "
                f"status=fixed vminpu=0.3 vmaxpu=2"
            )
    return island.script.then([*lines, "set maxiterations=2000"], _ORIGIN)
