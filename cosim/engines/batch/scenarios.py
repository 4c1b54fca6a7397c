"""What differs from scenario to scenario."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.engines.batch.compiled_network import CompiledNetwork
from cosim.engines.batch.phasors import Phasors, in_every_scenario

# The columns of `Batch.inverters`
PANEL_KW, AVAILABLE_KW, KW, KVAR, ASKED_KVAR = range(5)
# The columns of `Batch.volt_vars`: as each control last acted
LAST_V, LAST_V_CHANGE, WANTED, GIVEN, DAMPING = range(5)


class Batch(NamedTuple):
    voltages: Phasors
    """Nodes in the order of elimination, then ground, by scenarios. A sweep's currents too."""
    across: Phasors
    nominal: Phasors
    drawn: Phasors
    """Ports by scenarios: the voltage, and this hour's admittance at the rated and at that one."""
    blocks: Phasors
    settings: Floats
    weights: Floats
    has_opened: Bools
    """Scenarios by devices, by weights, and by bank controls within this hour."""
    is_on: Bools
    inverters: Floats
    volt_vars: Floats
    sensed: Complexes
    wishes: Floats
    block: Complexes
    """Room for one scenario's control iteration."""


def start_batch(grid: CompiledNetwork, count: int, voltages: Complexes, settings: Floats) -> Batch:
    """All alike, at one solution."""
    ordered = np.zeros(len(voltages) + 1, dtype=complex)
    ordered[grid.place] = voltages
    across = ordered[grid.ports["first"]] - ordered[grid.ports["second"]]
    inverters = np.zeros((count, len(grid.inverters), 5))
    inverters[..., ASKED_KVAR] = grid.inverters["kvar"]
    volt_vars = np.zeros((count, len(grid.volt_vars), 5))
    volt_vars[..., DAMPING] = 0.5
    return Batch(
        in_every_scenario(ordered, count),
        in_every_scenario(across, count),
        in_every_scenario(0 * across, count),
        in_every_scenario(0 * across, count),
        in_every_scenario(grid.factors.block.ravel(), count),
        np.tile(settings, (count, 1)),
        np.ones((count, grid.weight_count)),
        np.zeros((count, len(grid.banks)), dtype=bool),
        np.tile(grid.inverters["is_on"], (count, 1)),
        inverters,
        volt_vars,
        np.zeros(grid.sensors[..., 1].sum(), dtype=complex),
        np.zeros((len(grid.sensors), 2)),
        grid.factors.block.copy(),
    )
