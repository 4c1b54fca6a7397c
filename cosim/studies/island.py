"""The droop power flow of an island, and the settings with the least loss."""

import numpy as np
import pandas as pd

from cosim.arrays import Complexes
from cosim.engines.opendss.circuit import Circuit
from cosim.errors import StudyError
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.microgrid.feeder import IslandedFeeder
from cosim.microgrid.optimum import least_loss, load_kw
from cosim.microgrid.plausibility import frequency_notes
from cosim.microgrid.scripts import with_generation
from cosim.microgrid.solver import IslandSolver
from cosim.network.layout import lay_out
from cosim.network.model import BASE_KVA
from cosim.network.service import service_voltages
from cosim.network.tables import voltage_table
from cosim.options.docstrings import documented
from cosim.options.studies import Island
from cosim.options.types import (
    PathLike,
    TableSource,
)
from cosim.results.result import Result
from cosim.runtime.progress import shows_compilation
from cosim.runtime.workers import one_thread
from cosim.studies.run import Run

_AGREEMENT_PU = 1e-6
_AT_LIMIT_PU = 1e-5
_SAME_LOAD = 1e-3


@shows_compilation
@documented(Island)
def island(
    feeder: Feeder | PathLike,
    *,
    droop: TableSource | None = None,
    case: PathLike | None = None,
    optimize: bool = False,
    vmin: float = Island.vmin,
    vmax: float = Island.vmax,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
) -> Result:
    """Solve the feeder at its rated load, as an island that droop generators supply.

    Returns
    -------
    Result
        The summary has `frequency_hz`, `load_kw`, `loss_kw`, `v_min_pu` and `v_max_pu`. The tables
        are `voltages`, `buses`, `generators`, `droop` and `layout`.

        With `optimize`, the result is for the settings that have the lowest loss without serving
        less load. `droop` holds those settings. `load_before_kw` and `loss_before_kw` are the
        figures of your original settings.

    Examples
    --------
    >>> round(cosim.island("bus33").summary["frequency_hz"], 2)
    59.79
    """
    options = Island(**locals())
    run = Run(options)
    connected = open_feeder(run, feeder, case)
    cut_off = IslandedFeeder(run, connected, droop)
    grid, circuit, islanding = connected._circuit, cut_off._circuit, cut_off.islanding
    solver = IslandSolver(circuit, islanding)
    service = service_voltages(circuit.network)
    state, loss_before_kw, load_before_kw = solver.solve(), None, None
    if optimize:
        loss_before_kw, load_before_kw = circuit.solved_loss_kw(), load_kw(circuit.network, state)
        with one_thread():
            solver, state = least_loss(solver, state, (vmin, vmax))
        islanding = solver.islanding
        run.note(*_load_notes(load_before_kw, load_kw(circuit.network, state)))

    voltages = state[: len(circuit.voltages)]
    low, high = service.extremes(voltages[None])
    buses = pd.DataFrame({"bus": service.buses, "v_min_pu": low[0], "v_max_pu": high[0]})
    if low.min() < vmin - _AT_LIMIT_PU or high.max() > vmax + _AT_LIMIT_PU:
        run.note(
            f"Voltages run from {low.min():.4f} to {high.max():.4f} pu, which is beyond the limits "
            f"of {vmin:g} and {vmax:g} pu."
        )
    run.note(*frequency_notes(islanding.droop, solver.flow.generators.outputs(state)))
    figures = {
        "case": connected._case_name,
        "frequency_hz": state[-1].real * islanding.droop.nominal_hz,
        "nominal_hz": islanding.droop.nominal_hz,
        "loss_kw": circuit.solved_loss_kw(),
        "loss_before_kw": loss_before_kw,
        "load_kw": load_kw(circuit.network, state),
        "load_before_kw": load_before_kw,
        "v_min_pu": low.min(),
        "v_max_pu": high.max(),
        "opendss_difference_pu": _confirm(run, solver, state),
        "neutrals": [circuit.network.nodes.names[n] for n in np.flatnonzero(service.is_neutral)],
    }
    tables = {
        "voltages": voltage_table(circuit.network, voltages),
        "generators": _generator_table(solver, state),
        "droop": islanding.droop.table(),
        "buses": buses,
        "layout": lay_out(grid.network, grid.coordinates),
    }
    return run.finish(figures, tables)


def _load_notes(before_kw: float, after_kw: float) -> list[str]:
    change_kw = after_kw - before_kw
    if abs(change_kw) <= _SAME_LOAD * abs(before_kw):
        return []
    note = (
        f"The best settings serve {abs(change_kw):,.1f} kW {'more' if change_kw > 0 else 'less'} "
        f"load than your original settings, because the loads depend on their voltage."
    )
    if change_kw < 0:
        note += " The limits allow no more load, so the two losses are not for the same load."
    return [note]


def _generator_table(solver: IslandSolver, state: Complexes) -> pd.DataFrame:
    generators = solver.flow.generators
    p, q, v, _ = generators.outputs(state)
    low, high = generators.limits(p)
    is_held = np.minimum(np.array([p, q]) - low, high - np.array([p, q])) < _AT_LIMIT_PU
    return pd.DataFrame(
        {
            "bus": generators.droop.buses,
            "p_kw": BASE_KVA * p,
            "q_kvar": BASE_KVA * q,
            "s_kva": BASE_KVA * np.hypot(p, q),
            "v_pu": v,
            "p_at_limit": is_held[0],
            "q_at_limit": is_held[1],
        }
    )


def _confirm(run: Run, solver: IslandSolver, state: Complexes) -> float | None:
    """How far OpenDSS's voltages are from ours, when it is given just the solved generation."""
    circuit = solver.circuit
    nodes, sources = circuit.network.nodes, circuit.network.sources
    currents = state[len(nodes) :][: 3 * len(sources)].reshape(-1, 3)
    powers = [
        state[s.ports[:, 0]] * given.conj() for s, given in zip(sources, currents, strict=True)
    ]
    try:
        theirs = Circuit(
            with_generation(circuit, complex(solver.flow.emfs(state)[0]), powers), 1e-11
        )
    except StudyError:
        run.note("OpenDSS did not converge with this generation, so the result is unconfirmed.")
        return None
    by_name = pd.Series(theirs.voltages, theirs.network.nodes.names)
    difference = float(np.abs(by_name[nodes.names].to_numpy() - state[: len(nodes)]).max())
    if difference > _AGREEMENT_PU:
        run.note(f"With the same generation, OpenDSS's voltages differ by {difference:.1e} pu.")
    return difference
