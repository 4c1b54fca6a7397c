"""Checks in every run that the circuit being solved is the one that the files describe."""

from collections.abc import Collection

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.engines.opendss import switches
from cosim.engines.opendss.circuit import Circuit
from cosim.engines.opendss.compiler import run_commands
from cosim.engines.opendss.engine import borrow_engine, voltage_vector
from cosim.engines.opendss.properties import Properties
from cosim.engines.opendss.repairs import lift_busbars
from cosim.engines.opendss.script import Script
from cosim.engines.opendss.solving import prepare_to_solve, solve
from cosim.errors import StudyError, notes_on, some
from cosim.network.model import BASE_KVA
from cosim.network.service import service_voltages

_SNAPSHOT_PU = 2e-5
_SUPPLIED_ABOVE_PU = 0.7


def check_supply(circuit: Circuit) -> list[str]:
    """A note on the phases that have a load or a generator, but look like neutrals."""
    nodes, fed = circuit.network.nodes, np.unique(circuit.network.ports[:, 0])
    low = fed[(np.abs(circuit.voltages[fed]) < _SUPPLIED_ABOVE_PU) & (nodes.phase[fed] <= 3)]
    if not len(low):
        return []
    unchecked = [nodes.names[n] for n in low[service_voltages(circuit.network).is_neutral[low]]]
    note = (
        f"These nodes have a load or a generator but almost no voltage, so they are treated as "
        f"neutrals and no voltage limit applies to them: {some(unchecked)}. Look for an open "
        f"phase, or for a voltage base that is missing from Set VoltageBases."
    )
    return [note] if unchecked else []


def check_as_written(circuit: Circuit) -> list[str]:
    """Solve the screened files with no edit of ours, and compare. Returns notes of departures."""
    compiled = circuit.compiled
    if not (compiled.protection or compiled.switch_controls or compiled.floating):
        return []  # nothing was edited, or only where OpenDSS has no sound solution to compare
    unedited = _Unedited(circuit.script, max(compiled.tolerance, 1e-7))
    if not (unedited.tripped or unedited.failure or compiled.opened):
        nodes = circuit.network.nodes
        found = np.array([unedited.volts.get(n, 0) for n in nodes.names]) / (1000 * nodes.base_kv)
        found = np.where(np.isin(nodes.names, compiled.floating), circuit.voltages, found)
        _require_snapshot(circuit, found)
    findings: dict[str, Collection[str]] = {
        "These protective devices would operate at the rated load in OpenDSS, but cosim does not "
        "let them trip": unedited.tripped,
        "These switches stay as the files leave them, although OpenDSS would return them to their "
        "normal state in a time-series mode": unedited.thrown_by_a_time_mode(),
    }
    return notes_on(findings)


class _Unedited:
    def __init__(self, script: Script, tolerance: float) -> None:
        self._engine = engine = borrow_engine(self)
        self.tripped: dict[str, None] = {}
        run_commands(engine, script, self._solve)
        lift_busbars(engine)  # without which this solution would be rounding noise
        engine.Solution.Convergence(tolerance)
        self.failure = self._solve()
        nodes = map(str.lower, engine.Circuit.YNodeOrder())
        self.volts = dict(zip(nodes, voltage_vector(engine)[1:].tolist(), strict=True))

    def thrown_by_a_time_mode(self) -> list[str]:
        with switches.watching(self._engine, "swtcontrol", *switches.PROTECTION) as operated:
            self._engine.Text.Command("set mode=yearly")
        return [
            f"{Properties.of(self._engine, name).text('switchedobj')} ({name})"
            for name in operated
            if name not in self.tripped
        ]

    def _solve(self) -> str | None:
        prepare_to_solve(self._engine)
        with switches.watching(self._engine, *switches.PROTECTION) as operated:
            failure = solve(self._engine, self._engine.Solution.Solve)
        self.tripped |= dict.fromkeys(operated)
        return failure


def check_edits(circuit: Circuit) -> None:
    """The engine, still in snapshot mode, must solve as it did before it was edited."""
    solve(circuit.engine, circuit.engine.Solution.SolveNoControl)
    _require_snapshot(circuit, circuit.per_unit(voltage_vector(circuit.engine)))


class HourCheck:
    """Our voltages, losses and currents against those of the engine's present solution."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self.count = 0
        self._names: list[str] = []
        self._order = np.zeros(0, dtype=int)

    def __call__(self, voltages: Complexes, settings: Floats) -> None:
        circuit, nodes = self._circuit, self._circuit.network.nodes
        if (names := circuit.engine.Circuit.AllNodeNames()) != self._names:
            places = {name.lower(): place for place, name in enumerate(names)}
            self._names, self._order = names, np.array([places.get(n, -1) for n in nodes.names])
        theirs = np.append(circuit.engine.Circuit.AllBusMagPu(), np.nan)[self._order]
        gaps = np.abs(np.abs(voltages) - theirs)
        (currents, ours_kw), theirs_kw = (
            circuit.flows_at(voltages, settings),
            circuit.solved_loss_kw(),
        )
        self.count += 1
        floor_pu = 10 * circuit.rounding_kw / BASE_KVA  # an hour may have next to no load
        if not gaps.max() < 1e-9:
            node = nodes.names[int(gaps.argmax())]
            finding = f"cosim and OpenDSS find different voltages at node {node}"
        elif not abs(ours_kw - theirs_kw) <= 1e-6 * abs(theirs_kw) + circuit.rounding_kw:
            finding = f"cosim finds {ours_kw:.6g} kW of loss, and OpenDSS {theirs_kw:.6g} kW"
        elif not (finding := circuit.imbalance(currents, circuit.read_port_currents(), floor_pu)):
            return
        raise StudyError(
            f"{circuit.script.name}: in hour {circuit.engine.Solution.DblHour():g} of the year, "
            f"{finding}. The network has changed in a way that cosim does not follow, so there "
            f"is no result. Look for a control that moves something other than a tap or a bank."
        )


def _require_snapshot(circuit: Circuit, voltages: Complexes) -> None:
    gaps = np.abs(voltages - circuit.voltages)
    if not gaps.max() <= _SNAPSHOT_PU + 100 * circuit.tolerance:
        raise StudyError(
            f"{circuit.script.name}: cosim's own edits change the voltage by {gaps.max():.2g} pu "
            f"at node {circuit.network.nodes.names[int(gaps.argmax())]}, so there is no result. "
            f"Look for unusual properties of the elements near that node. Please report this fault."
        )
