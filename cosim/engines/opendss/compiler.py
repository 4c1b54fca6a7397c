"""Run a script in the engine and leave the circuit solved at its ratings."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

import numpy as np

from cosim.engines.opendss import switches
from cosim.engines.opendss.engine import Engine, EngineError, directory_kept, voltage_vector
from cosim.engines.opendss.properties import enabled
from cosim.engines.opendss.repairs import (
    LEAST_IMPEDANCE_PU,
    disable_strays,
    earth_floating,
    lift_busbars,
)
from cosim.engines.opendss.script import SOLVE, Script
from cosim.engines.opendss.solving import OPENDSS_TOLERANCE, prepare_to_solve, solve
from cosim.engines.opendss.voltage_bases import complete_voltage_bases
from cosim.errors import ConvergenceError, InputError, notes_on, some, writing
from cosim.network.equipment import NOT_CONVERGED, NOT_SETTLED

# These carry power between buses by more than an admittance, or only at other frequencies.
_UNSUPPORTED = ("upfc", "vsconverter", "gicline", "gicsource", "gictransformer")
_UNFED_BELOW_PU = 0.6


@dataclass
class Compiled:
    """What it took to solve the circuit."""

    tolerance: float
    notes: list[str] = field(default_factory=list)
    protection: list[str] = field(default_factory=list)
    switch_controls: list[str] = field(default_factory=list)
    """The protection and the switch controls, which have been disabled."""
    busbars: list[str] = field(default_factory=list)
    opened: list[str] = field(default_factory=list)
    floating: list[str] = field(default_factory=list)
    stray_nodes: list[str] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)


def compile_script(
    engine: Engine, script: Script, tolerance: float, announce: Callable[[int], None] | None = None
) -> Compiled:
    """Build and solve the circuit.

    `announce` is told the number of each command before it runs, and their count when all have.
    """
    compiled = Compiled(tolerance)

    def solve_as_told() -> None:
        # Kept, because a later line may freeze the taps where this solve leaves them.
        compiled.notes += prepare_to_solve(engine)
        with switches.holding(engine, *switches.PROTECTION):
            solve(engine, engine.Solution.Solve)

    run_commands(engine, script, solve_as_told, announce)
    counts = Counter(map(str.lower, engine.Circuit.AllElementNames()))
    if twins := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"{script.name}: several elements are named {some(twins)}. Give each element a name "
            f"of its own."
        )
    if unsupported := list(_unsupported(engine)):
        raise InputError(
            f"{script.name}: cosim does not support {some(unsupported)}. Disable it in a case. "
            f"If power flows through it, join its buses by a line or a regulator."
        )
    try:
        compiled.notes += complete_voltage_bases(engine, script) + prepare_to_solve(engine)
        compiled.protection = switches.hold(engine, *switches.PROTECTION)
        compiled.opened = switches.disconnect_opened(engine, script.name)
        compiled.busbars = lift_busbars(engine)
        failure = _solve_at_ratings(engine, compiled)
        compiled.switch_controls = switches.hold(engine, "swtcontrol")
        if compiled.switch_controls and (more := switches.disconnect_opened(engine, script.name)):
            compiled.opened += more
            failure = _solve_at_ratings(engine, compiled)
    except EngineError as error:
        raise InputError(f"{script.name}: OpenDSS says: {_explain(error)}") from None
    if failure:
        remedy = (
            f"Look for a band that is too narrow, or too little damping, in {_hunting(engine)}."
            if failure == NOT_SETTLED
            else "Look for loads that are too large for their lines, or for wrong kV ratings."
        )
        raise ConvergenceError(f"{script.name}: {failure} at the rated load. {remedy}")
    if not np.abs(voltage_vector(engine)).max() > 0:
        raise InputError(
            f"{script.name} solves to zero volts. Check that the source's frequency is the "
            f"DefaultBaseFrequency, {script.base_frequency_hz:g} Hz."
        )
    compiled.notes += _describe(compiled)
    return compiled


def run_commands(
    engine: Engine,
    script: Script,
    on_solve: Callable[[], object],
    announce: Callable[[int], None] | None = None,
) -> None:
    """The engine knows of one folder alone, which holds the script's data files."""
    announce = announce or (lambda number: None)
    with (
        directory_kept(),
        writing(Path(gettempdir())),
        TemporaryDirectory(prefix="cosim-") as folder,
    ):
        for name, data in script.data_files.items():
            Path(folder, name).write_bytes(data)
        engine.Basic.DataPath(folder)
        engine.Text.Command("clear")
        engine.Text.Command(f"set defaultbasefrequency={script.base_frequency_hz}")
        for number, (text, file, line) in enumerate(script.commands):
            announce(number)
            try:
                (on_solve if text == SOLVE else partial(engine.Text.Command, text))()
            except EngineError as error:
                raise InputError(f"{file}, line {line}: OpenDSS says: {_explain(error)}") from None
        announce(len(script.commands))


def _unsupported(engine: Engine) -> Iterator[str]:
    yield from (each.name for each in enabled(engine, *_UNSUPPORTED))
    for each in enabled(engine, "pvsystem", "storage"):
        if each.text("controlmode") == "gfm":  # the engine reports other currents than it solved
            yield f"the grid-forming {each.name}"
    for each in enabled(engine, "espvlcontrol"):
        if each.words("localcontrollist"):  # the engine crashes on it
            yield f"the LocalControlList of {each.name}"


def _solve_at_ratings(engine: Engine, compiled: Compiled) -> str | None:
    solution = engine.Solution
    loosest = max(solution.Convergence(), OPENDSS_TOLERANCE)

    def attempt(tolerance: float) -> str | None:
        solution.Convergence(tolerance)
        failure = solve(engine, solution.Solve)
        return failure if np.isfinite(voltage_vector(engine)).all() else NOT_CONVERGED

    # CalcVoltageBases or AllocateLoads, after a Solve, can leave the system's matrix out of date.
    engine.YMatrix.SystemYChanged(True)
    failure = attempt(tolerance := compiled.tolerance)
    if failure == NOT_CONVERGED and (strays := disable_strays(engine))[1]:
        compiled.stray_nodes, compiled.strays = strays
        engine.YMatrix.SolutionInitialized(False)
        failure = attempt(tolerance)
    may_float = failure == NOT_CONVERGED or _has_low_node(engine)
    if may_float and (floating := earth_floating(engine)):
        compiled.floating = floating
        failure = attempt(tolerance)
    if failure != NOT_CONVERGED:
        return failure
    restless = _most_restless_node(engine)
    while failure == NOT_CONVERGED and tolerance < 0.99 * loosest:
        failure = attempt(tolerance := min(10 * tolerance, loosest))
    if not failure:
        compiled.tolerance = min(10 * tolerance, loosest)  # other hours have other rounding
        solution.Convergence(compiled.tolerance)
        compiled.notes.append(
            f"The power flow's tolerance was loosened to {compiled.tolerance:.0e} pu, because the "
            f"voltage of node {restless} does not converge further. That part of the feeder may "
            f"have no ground."
        )
    return failure


def _has_low_node(engine: Engine) -> bool:
    magnitudes = np.array(engine.Circuit.AllBusMagPu())
    return bool(((magnitudes > 0) & (magnitudes < _UNFED_BELOW_PU)).any())


def _most_restless_node(engine: Engine) -> str:
    before = voltage_vector(engine).copy()
    engine.Solution.SolveNoControl()
    with np.errstate(all="ignore"):  # it may have diverged
        moved = np.abs(voltage_vector(engine) - before)[1:]
    return str(engine.Circuit.YNodeOrder()[int(moved.argmax())]).lower()


def _hunting(engine: Engine) -> str:
    engine.Solution.SampleControlDevices()
    names = {row.rpartition(",")[2].strip().lower() for row in engine.CtrlQueue.Queue()[1:]}
    everything = map(str.lower, engine.Circuit.AllElementNames())
    controls = [name for name in everything if re.match(r"\w*(control|dispatcher)", name)]
    return some([name for name in controls if name.partition(".")[2] in names] or controls)


def _describe(compiled: Compiled) -> list[str]:
    findings = {
        "These protective devices never trip in cosim, so overloads are reported and not "
        "cleared": compiled.protection,
        "These elements are opened in the files, so cosim leaves them out, although OpenDSS may "
        "still give them power": compiled.opened,
        f"These branches have almost no impedance, so it was raised to {LEAST_IMPEDANCE_PU:g} pu "
        f"to compute their currents": compiled.busbars,
        "These nodes have no supply and no ground, so they were grounded through a very large "
        "resistance": compiled.floating,
    }
    return notes_on(findings)


def _explain(error: Exception) -> str:
    return re.sub(r"\s+", " ", str(error.args[-1])).strip()[:400].rstrip(".") + "."
