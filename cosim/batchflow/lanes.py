"""What differs from lane to lane."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.batchflow.phasors import Phasors, in_every_lane
from cosim.batchflow.plant import Plant

# The columns of `Lanes.inverters`
PANEL_KW, AVAILABLE_KW, KW, KVAR, ASKED_KVAR = range(5)
# The columns of `Lanes.volt_vars`: as each control last acted
LAST_V, LAST_V_CHANGE, WANTED, GIVEN, DAMPING = range(5)


class Lanes(NamedTuple):
    voltages: Phasors
    """Nodes in the order of elimination, then ground, by lanes. A sweep's currents pass through."""
    across: Phasors
    nominal: Phasors
    drawn: Phasors
    """Ports by lanes: the voltage, this hour's admittance at the rated voltage, and at that one."""
    blocks: Phasors
    settings: Floats
    weights: Floats
    has_opened: Bools
    """Lanes by devices, by weights, and by bank controls within this hour."""
    is_on: Bools
    inverters: Floats
    volt_vars: Floats
    sensed: Complexes
    wishes: Floats
    block: Complexes
    """Room for one lane's control iteration."""


def start_lanes(plant: Plant, count: int, voltages: Complexes, settings: Floats) -> Lanes:
    """All alike, at one solution."""
    ordered = np.zeros(len(voltages) + 1, dtype=complex)
    ordered[plant.place] = voltages
    across = ordered[plant.ports["first"]] - ordered[plant.ports["second"]]
    inverters = np.zeros((count, len(plant.inverters), 5))
    inverters[..., ASKED_KVAR] = plant.inverters["kvar"]
    volt_vars = np.zeros((count, len(plant.volt_vars), 5))
    volt_vars[..., DAMPING] = 0.5
    return Lanes(
        in_every_lane(ordered, count),
        in_every_lane(across, count),
        in_every_lane(0 * across, count),
        in_every_lane(0 * across, count),
        in_every_lane(plant.factors.block.ravel(), count),
        np.tile(settings, (count, 1)),
        np.ones((count, plant.weight_count)),
        np.zeros((count, len(plant.banks)), dtype=bool),
        np.tile(plant.inverters["is_on"], (count, 1)),
        inverters,
        volt_vars,
        np.zeros(plant.sensors[..., 1].sum(), dtype=complex),
        np.zeros((len(plant.sensors), 2)),
        plant.factors.block.copy(),
    )
