"""`estimate` and `Estimator` against power-grid-model, on the same networks and readings."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import power_grid_model as pgm

import cosim
from benchmarks import generated
from benchmarks.common import fastest, verdict
from benchmarks.generated import Tree
from cosim.arrays import Floats, Ints

METERED_EVERY = 20
V_SIGMA_PU, FLOW_SIGMA, LOAD_SIGMA = 0.003, 0.01, 0.1
KV_TO_GROUND = generated.KV / 3**0.5


def run() -> None:
    for nodes, days in ((102, 21), (102, 364), (1002, 21), (1002, 84), (9000, 21)):
        with TemporaryDirectory() as folder:
            tree = Tree.of(nodes)
            case = Case.of(tree, cosim.Feeder(tree.write(Path(folder, "tree.dss"))), days)
            for follow_the_values in (False, True):
                compare(case, follow_the_values)


@dataclass(frozen=True)
class Case:
    """Every twentieth bus has its voltage phasor and a flow read, and each load is read vaguely.

    With magnitudes alone, that library's three-phase iteration does not converge on these feeders.
    """

    tree: Tree
    feeder: cosim.Feeder
    meters: cosim.Meters
    metered: Ints
    times: pd.DatetimeIndex
    true_values: Floats
    true_v_pu: Floats

    @classmethod
    def of(cls, tree: Tree, feeder: cosim.Feeder, days: int) -> "Case":
        count = len(tree.parents)
        metered = np.arange(0, count, METERED_EVERY)
        places = [("pmu", f"b{bus}") for bus in metered]
        places += [("flow", f"line.l{line + 1}") for line in metered]
        places += [("injection", f"b{bus + 1}") for bus in range(count)]
        plan = pd.DataFrame(places, columns=["type", "location"])
        exact = plan.assign(
            error_pct=1e-6, angle_error_deg=[1e-6 if t == "pmu" else None for t, _ in places]
        )
        found = cosim.measure(feeder, meters=exact, days=days, jobs=1)
        times = pd.DatetimeIndex(found.readings["time"].unique())
        values, v_pu = (
            cells.to_numpy().reshape(len(times), -1)
            for cells in (found.readings["value"], found.truth["v_pu"])
        )
        return cls(tree, feeder, cosim.Meters(feeder, exact), metered, times, values, v_pu)

    def readings(self, follow_the_values: bool) -> tuple[Floats, Floats]:
        """Values and sigmas. The PMUs' currents are left out."""
        channels, sizes = self.meters.channels, np.abs(self.true_values)
        kinds = channels["kind"].to_numpy()
        shares = np.where(channels["terminal"] == "", LOAD_SIGMA, FLOW_SIGMA)
        sigmas = shares * (
            sizes + 0.05 * sizes.mean(axis=0) if follow_the_values else sizes.mean(axis=0)
        )
        sigmas[..., kinds == "v"] = V_SIGMA_PU * KV_TO_GROUND
        sigmas[..., kinds == "v_angle"] = np.degrees(V_SIGMA_PU)
        values = self.true_values + sigmas * np.random.default_rng(0).standard_normal(sizes.shape)
        values[:, np.isin(kinds, ("i_re", "i_im"))] = np.nan
        return values, sigmas

    def table(self, values: Floats, sigmas: Floats) -> pd.DataFrame:
        channels = self.meters.channels
        table = pd.DataFrame(
            {name: np.tile(cells, len(values)) for name, cells in channels.items()}
        )
        table.insert(0, "time", self.times.repeat(len(channels)))
        table["value"], table["sigma"] = (
            values.ravel(),
            np.broadcast_to(sigmas, values.shape).ravel(),
        )
        return table.dropna(subset="value", ignore_index=True)


def compare(case: Case, follow_the_values: bool) -> None:
    values, sigmas = case.readings(follow_the_values)
    estimator, table = cosim.Estimator(case.feeder, case.meters), case.table(values, sigmas)
    errors: dict[str, float] = {}

    def scored(name: str, find: Callable[[], Any]) -> None:
        v_pu = np.reshape(find(), case.true_v_pu.shape)
        errors[name] = float(np.sqrt(np.mean((v_pu[::7] - case.true_v_pu[::7]) ** 2)))

    def on_arrays(deviations: bool) -> Floats:
        return estimator(values, sigmas=sigmas, deviations=deviations).v_pu.to_numpy()

    calls = {
        "theirs": their_estimator(case, values, sigmas),
        "bare": partial(on_arrays, False),
        "deviations": partial(on_arrays, True),
        "estimate": lambda: cosim.estimate(case.feeder, table, jobs=1).state["v_pu"].to_numpy(),
    }
    seconds = fastest(
        *(partial(scored, *call) for call in calls.items()), rounds=2 if values.size > 3e6 else 4
    )
    theirs, bare, deviations, whole = (1e6 * each / case.true_v_pu.size for each in seconds)
    print(
        f"  {case.true_v_pu.shape[1]:,} nodes, {len(values):,} snapshots, "
        f"{'sigmas that follow the values' if follow_the_values else 'fixed sigmas'}: "
        f"power-grid-model takes {theirs:.2f} µs a node and snapshot\n"
        f"    estimate takes {whole / theirs:.1f}× as long {verdict(whole <= 5 * theirs, '5')}; "
        f"Estimator is {theirs / bare:.1f}× as fast {verdict(theirs >= 3 * bare, '3')}, "
        f"with deviations {theirs / deviations:.1f}× {verdict(theirs >= deviations, '1')}; "
        f"rms errors {errors['estimate']:.1e} and {errors['bare']:.1e} pu, "
        f"theirs {errors['theirs']:.1e}",
        flush=True,
    )


def their_estimator(case: Case, values: Floats, sigmas: Floats) -> Callable[[], Floats]:
    """It gives every snapshot's voltages and nothing else, by its iterative linear method."""

    def component(dataset: str, name: str, shape: Any, **columns: Any) -> Any:
        array = pgm.initialize_array(dataset, name, shape)
        for column, cells in columns.items():
            array[column] = cells
        return array

    tree, metered = case.tree, case.metered
    count, z1, z0 = len(tree.parents), generated.Z1_OHM_PER_KM, generated.Z0_OHM_PER_KM
    buses, lines, loads, volts, powers = (10**6 * kind + np.arange(2 * count) for kind in range(5))
    buses, lines, loads = buses[: count + 1], lines[:count], loads[:count]
    volts, powers = volts[: len(metered)], powers[: len(metered) + count]
    read = case.meters.channels["kind"].to_numpy()
    units = {"v": 1000, "v_angle": np.radians(1), "p": 1000, "q": 1000}
    (v, angle, p, q), (v_sigma, _, p_sigma, q_sigma) = (
        [unit * cells[:, read == kind].reshape(len(cells), -1, 3) for kind, unit in units.items()]
        for cells in (values, np.atleast_2d(sigmas))
    )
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
            "u_sigma": v_sigma[0, :, 0],
            "u_measured": v[0],
            "u_angle_measured": angle[0],
        },
        "asym_power_sensor": {"id": powers, "measured_object": np.append(lines[metered], buses[1:])}
        | {"measured_terminal_type": [kinds.branch_from] * len(metered) + [kinds.node] * count}
        | {"p_sigma": p_sigma[0], "q_sigma": q_sigma[0], "p_measured": p[0], "q_measured": q[0]},
    }
    model = pgm.PowerGridModel(
        {name: component("input", name, len(each["id"]), **each) for name, each in columns.items()}
    )
    updates = {
        "asym_voltage_sensor": {"id": volts, "u_measured": v, "u_angle_measured": angle},
        "asym_power_sensor": {"id": powers, "p_measured": p, "q_measured": q},
    }
    if sigmas.ndim > 1:
        updates["asym_power_sensor"] |= {"p_sigma": p_sigma, "q_sigma": q_sigma}
    batch = {
        name: component("update", name, (len(values), len(each["id"])), **each)
        for name, each in updates.items()
    }

    def estimate() -> Floats:
        found = model.calculate_state_estimation(
            symmetric=False,
            calculation_method="iterative_linear",
            error_tolerance=1e-8,
            max_iterations=100,
            update_data=batch,
            threading=-1,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )
        return found["node"]["u_pu"].reshape(len(values), -1)

    return estimate
