"""Snapshots solved in batches, against power-grid-model on the same networks and readings."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import power_grid_model as pgm
from power_grid_model.errors import PowerGridError

import cosim
from benchmarks import generated
from benchmarks.common import Study, fastest, public_feeder, verdict
from benchmarks.generated import Tree
from cosim.arrays import Complexes, Floats
from cosim.engines.opendss.stepping import Stepper
from cosim.estimation import methods
from cosim.estimation.batched import BatchedWls
from cosim.estimation.posing import ProblemBuilder
from cosim.estimation.wls import wls
from cosim.metering.network import MeteredNetwork
from cosim.metering.places import VOLTAGE_KINDS, Channel
from cosim.options.estimation import Assumptions

METERED_EVERY = 20
V_SIGMA_PU, FLOW_SIGMA, LOAD_SIGMA = 0.003, 0.01, 0.1


def run() -> None:
    for nodes, weeks in ((102, 52), (1002, 12), (9000, 6)):
        with TemporaryDirectory() as folder:
            tree = Tree.of(nodes)
            against_power_grid_model(tree, Study(tree.write(Path(folder, "tree.dss"))), weeks)
    end_to_end("bus23", "bus23", case="all", days=7)
    if master := public_feeder("ieee123/IEEE123Master.dss"):
        end_to_end("IEEE 123", master, days=3)
    if master := public_feeder("ieee8500/Master.dss"):
        end_to_end("IEEE 8500", master, days=1)


def against_power_grid_model(tree: Tree, study: Study, weeks: int) -> None:
    """Every twentieth bus has its voltage phasor and a flow read, and each load is read vaguely.

    With magnitudes alone, that library's three-phase iteration does not converge on these feeders.
    """
    circuit, count = study.circuit, len(tree.parents)
    stepper = Stepper(circuit.script, study.assignment.feeds, tolerance=1e-9)
    hours = stepper.advance(
        study.assignment.feed_values(study.weeks(weeks)), with_port_currents=True
    )
    truth, metered = (
        np.hstack([hours.voltages, hours.port_currents]),
        np.arange(0, count, METERED_EVERY),
    )
    channels = [
        Channel(kind, f"b{bus}", 0, phase)
        for kind in VOLTAGE_KINDS
        for bus in metered
        for phase in "123"
    ]
    for kind in "pq":
        channels += [
            Channel(kind, f"line.l{line + 1}", 1, phase) for line in metered for phase in "123"
        ]
        channels += [
            Channel(kind, f"b{bus + 1}", 0, phase) for bus in range(count) for phase in "123"
        ]
    snapshots = ProblemBuilder(
        MeteredNetwork(study.feeder, False), channels, Assumptions(pseudo=False)
    )
    true_values, real = snapshots.model.values(truth), slice(len(channels))
    shares = [
        FLOW_SIGMA if channel.terminal else LOAD_SIGMA for channel in snapshots.model.channels
    ]
    sigmas = np.where(
        np.isin(snapshots.model.kinds, VOLTAGE_KINDS),
        V_SIGMA_PU,
        shares * np.abs(true_values).mean(axis=0),
    )
    values = true_values + sigmas * np.random.default_rng(0).standard_normal(true_values.shape)
    problem = snapshots.pose(circuit.network, values[0], sigmas)

    units = np.where(snapshots.model.kinds == "v_angle", 1, 1000 * snapshots.model.units)[real]
    theirs = their_estimator(tree, metered, values[:, real] * units, sigmas[real] * units)
    tasks = (
        lambda: BatchedWls(replace(problem), values).solve(values),
        partial(theirs, "iterative_linear"),
    )
    found, nodes = tasks[0](), len(circuit.network.nodes)
    alone = wls(snapshots.pose(circuit.network, values[-1], sigmas))
    assert found.converged.all()
    assert np.abs(found.states[-1] - alone.state)[:nodes].max() < 1e-7
    errors = [
        np.sqrt(np.mean((np.abs(each) - np.abs(hours.voltages)) ** 2))
        for each in (found.states[:, :nodes], tasks[1]())
    ]
    ours, linear = (1e6 * t / (nodes * len(values)) for t in fastest(*tasks, rounds=3))
    few = their_estimator(tree, metered, values[:16, real] * units, sigmas[real] * units)
    try:
        newton = 1e6 * fastest(partial(few, "newton_raphson"), rounds=1)[0] / (nodes * 16)
    except PowerGridError:
        newton = np.nan
    by_newton = "fails" if np.isnan(newton) else f"{newton:.1f}"
    ratio = np.fmin(linear, newton) / ours
    print(
        f"  {nodes:5,} nodes, {len(values):5,} snapshots: {ours:.2f} µs a node and snapshot; "
        f"power-grid-model {linear:.2f}, by Newton {by_newton}: "
        f"{ratio:.1f}× {verdict(ratio >= 3, '3')}; "
        f"rms errors {errors[0]:.1e} and {errors[1]:.1e} pu"
    )


def their_estimator(tree: Tree, metered: Any, values: Floats, sigmas: Floats) -> Any:
    """From a method's name to every snapshot's voltages. The readings are in V, rad, W and var."""

    def component(dataset: str, name: str, shape: Any, **columns: Any) -> Any:
        array = pgm.initialize_array(dataset, name, shape)
        for column, cells in columns.items():
            array[column] = cells
        return array

    count, z1, z0 = len(tree.parents), generated.Z1_OHM_PER_KM, generated.Z0_OHM_PER_KM
    buses, lines, loads, volts, powers = (10**6 * kind + np.arange(2 * count) for kind in range(5))
    buses, lines, loads = buses[: count + 1], lines[:count], loads[:count]
    volts, powers = volts[: len(metered)], powers[: len(metered) + count]
    ends = np.cumsum([len(volts), len(volts), len(powers)])
    v, angle, p, q = np.split(values.reshape(len(values), -1, 3), ends, axis=1)
    v_sigma, _, p_sigma, q_sigma = np.split(sigmas.reshape(-1, 3), ends)
    kinds = pgm.MeasuredTerminalType
    ohms = {"r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag, "c1": 0, "c0": 0}
    columns = {
        "node": {"id": buses, "u_rated": 1000 * generated.KV},
        "line": {"id": lines, "from_node": tree.parents, "to_node": buses[1:], "tan1": 0, "tan0": 0}
        | {"from_status": 1, "to_status": 1}
        | {name: per_km * tree.length_km for name, per_km in ohms.items()},
        "source": {"id": [9 * 10**6], "node": 0, "status": 1, "u_ref": generated.SOURCE_PU},
        "asym_load": {"id": loads, "node": buses[1:], "status": 1, "type": 0},
        "asym_voltage_sensor": {
            "id": volts,
            "measured_object": metered,
            "u_sigma": v_sigma[:, 0],
            "u_measured": v[0],
            "u_angle_measured": angle[0],
        },
        "asym_power_sensor": {"id": powers, "measured_object": np.append(lines[metered], buses[1:])}
        | {"measured_terminal_type": [kinds.branch_from] * len(metered) + [kinds.node] * count}
        | {"p_sigma": p_sigma, "q_sigma": q_sigma, "p_measured": p[0], "q_measured": q[0]},
    }
    model = pgm.PowerGridModel(
        {name: component("input", name, len(each["id"]), **each) for name, each in columns.items()}
    )
    updates = {
        "asym_voltage_sensor": {"id": volts, "u_measured": v, "u_angle_measured": angle},
        "asym_power_sensor": {"id": powers, "p_measured": p, "q_measured": q},
    }
    batch = {
        name: component("update", name, (len(values), len(each["id"])), **each)
        for name, each in updates.items()
    }

    def estimate(method: str) -> Complexes:
        found = model.calculate_state_estimation(
            symmetric=False,
            calculation_method=method,
            error_tolerance=1e-8,
            max_iterations=100,
            update_data=batch,
            threading=-1,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )
        return found["node"]["u_pu"].reshape(len(values), -1)

    return estimate


def end_to_end(label: str, feeder: str | Path, **options: Any) -> None:
    """Here taps move, and every snapshot also gets its deviations, on a matrix of its own."""
    validate = partial(cosim.validate, feeder, jobs=1, **options)

    def one_by_one() -> None:
        with patch.object(methods, "_FEWEST_BATCHED", np.inf):
            validate()

    batched, alone = fastest(validate, one_by_one, rounds=1 if "8500" in label else 2)
    print(
        f"  validate {label}: {1000 * batched / (24 * options['days']):.0f} ms a snapshot, "
        f"{alone / batched:.2f}× as fast as one by one"
    )
