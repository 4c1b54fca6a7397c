"""A plant that is not built yet, and how it would be connected to a bus."""

from dataclasses import dataclass
from math import copysign, sqrt
from typing import NamedTuple

import numpy as np

from cosim.arrays import Ints
from cosim.network.model import GROUND, Network
from cosim.network.service import ServiceVoltages

VOLT_VAR_CURVE = (0.0, 0.92, 0.98, 1.02, 1.08, 2.0), (0.44, 0.44, 0.0, 0.0, -0.44, -0.44)
"""The default of IEEE 1547-2018 for category B: per-unit voltages, and kvar as a share of kVA."""
KVA_PER_KW = 1 / 0.9
"""An inverter of this size follows that curve at full output."""


@dataclass(frozen=True)
class Plant:
    is_load: bool = False
    power_factor: float = 1.0
    """With OpenDSS's sign: a negative one sends the kvar the other way than the kW."""
    has_volt_var: bool = False

    @property
    def kva_per_kw(self) -> complex:
        """What it injects, for each kW that it gives or draws."""
        kvar = copysign(sqrt(1 / self.power_factor**2 - 1), self.power_factor)
        return complex(1, kvar) * (-1 if self.is_load else 1)


class Site(NamedTuple):
    bus: str
    ports: Ints
    """Node indices, ports by two. The plant's power is shared equally by them."""
    phases: tuple[int, ...]
    neutral: int
    """The node number that a wye returns to, which is 0 for ground."""
    is_delta: bool
    base_kv: float


def site_at(network: Network, service: ServiceVoltages, bus: str) -> Site:
    """On all the bus's phases: to its neutral or to ground, or between them if it has no ground."""
    at = dict(sorted(network.nodes.at[bus].items()))
    phases = {phase: node for phase, node in at.items() if not service.is_neutral[node]}
    nodes, neutral = list(phases.values()), next((n for n in at if n not in phases), 0)
    if is_delta := bus in service.ungrounded:
        ports = list(zip(nodes, np.roll(nodes, -1), strict=True))[: 1 if len(nodes) == 2 else None]
    else:
        ports = [(node, at.get(neutral, GROUND)) for node in nodes]
    base_kv = float(network.nodes.base_kv[nodes[0]])
    return Site(bus, np.array(ports), tuple(phases), neutral, is_delta, base_kv)
