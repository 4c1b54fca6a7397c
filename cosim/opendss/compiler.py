"""Run a script in the engine and leave the circuit solved at its ratings."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

import numpy as np

from cosim import limits
from cosim.errors import ConvergenceError, InputError, some, writing
from cosim.network.equipment import NOT_CONVERGED, NOT_SETTLED
from cosim.opendss.engine import Engine, EngineError, directory_kept, each, voltage_vector
from cosim.opendss.script import SOLVE, Script
from cosim.opendss.syntax import quote

MAX_ITERATIONS = 200
MAX_CONTROL_ITERATIONS = 100

_CONTROL_ITERATIONS_EXCEEDED = 485
_CONTROLS_OFF, _STATIC_CONTROL = -1, 0
_PROTECTION = ("fuse", "recloser", "relay")


def compile_script(
    engine: Engine, script: Script, tolerance: float, announce: Callable[[int], None] | None = None
) -> list[str]:
    """Build and solve the circuit. Returns a note for each repair that it needed.

    `announce` is told the number of each command before it runs, and their count when all have.
    """
    with directory_kept(), _scratch_folder(engine, script):
        engine.Text.Command("clear")
        engine.Text.Command(f"set defaultbasefrequency={script.base_frequency_hz}")
        notes = _run_commands(engine, script, announce or (lambda number: None))
    try:
        notes += _complete_voltage_bases(engine, script.name)
        notes += _prepare_to_solve(engine)
        engine.Solution.Convergence(tolerance)
        failure = solve(engine, engine.Solution.Solve)
    except EngineError as error:
        raise InputError(f"{script.name}: OpenDSS says: {_explain(error)}") from None
    if failure:
        remedy = (
            "Look for regulators or capacitors with bands too narrow for their steps."
            if failure == NOT_SETTLED
            else "Look for loads too large for their lines, or wrong kV ratings."
        )
        raise ConvergenceError(f"{script.name}: {failure} at the rated load. {remedy}")
    if not np.abs(voltage_vector(engine)).max() > 0:
        raise InputError(
            f"{script.name} solves to zero volts. Check that the source's frequency is the "
            f"DefaultBaseFrequency, {script.base_frequency_hz:g} Hz."
        )
    return notes


def solve(engine: Engine, method: Callable[[], None]) -> str | None:
    """Call one of the engine's solve methods. Returns why it failed, if it did."""
    try:
        method()
    except EngineError as error:
        if error.args[0] != _CONTROL_ITERATIONS_EXCEEDED:
            raise
        engine.Text.Command("get mode")  # any text command lifts the engine's abort flag
        engine.CtrlQueue.ClearQueue()
        return NOT_SETTLED if engine.Solution.Converged() else NOT_CONVERGED
    return None if engine.Solution.Converged() else NOT_CONVERGED


@contextmanager
def _scratch_folder(engine: Engine, script: Script) -> Iterator[None]:
    """The one folder that the engine knows of. It holds the script's data files."""
    with writing(Path(gettempdir())), TemporaryDirectory(prefix="cosim-") as folder:
        for name, data in script.data_files.items():
            Path(folder, name).write_bytes(data)
        engine.Basic.DataPath(folder)
        yield


def _run_commands(engine: Engine, script: Script, announce: Callable[[int], None]) -> list[str]:
    notes: list[str] = []
    for number, (text, file, line) in enumerate(script.commands):
        announce(number)
        try:
            if text == SOLVE:
                # Kept, because a later line may freeze the taps where this solve leaves them.
                notes += _prepare_to_solve(engine)
                solve(engine, engine.Solution.Solve)
            else:
                engine.Text.Command(text)
        except EngineError as error:
            raise InputError(f"{file}, line {line}: OpenDSS says: {_explain(error)}") from None
    announce(len(script.commands))
    return notes


def _explain(error: Exception) -> str:
    return re.sub(r"\s+", " ", str(error.args[-1])).strip()[:400].rstrip(".") + "."


def _prepare_to_solve(engine: Engine) -> list[str]:
    notes = []
    solution = engine.Solution
    solution.MaxIterations(max(solution.MaxIterations(), MAX_ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), MAX_CONTROL_ITERATIONS))
    if solution.ControlMode() not in (_CONTROLS_OFF, _STATIC_CONTROL):
        engine.Text.Command("set controlmode=static")
        notes.append("Controls settle within each hour: the control mode is set to static.")
    for kind in _PROTECTION:
        if any(each(getattr(engine, kind.capitalize() + "s"))):
            engine.Text.Command(f"batchedit {kind}..* enabled=no")
            notes.append(f"No {kind} trips: an overload is reported, not cleared.")
    return notes


def _complete_voltage_bases(engine: Engine, name: str) -> list[str]:
    """Give a base to each bus without one, such as those that a case adds."""
    engine.Text.Command("makebuslist")
    limits.NODES.check(engine.Circuit.NumNodes(), name)
    bases = {}
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        bases[engine.Bus.Name()] = engine.Bus.kVBase()
    if all(bases.values()):
        return []
    notes = []
    if any(bases.values()):
        levels = {base * 3**0.5 for base in bases.values() if base}
        levels |= {kv for kv in _rated_levels(engine) if all(abs(kv / x - 1) > 0.2 for x in levels)}
    else:
        levels = _rated_levels(engine)
        listed = some([f"{kv:.4g}" for kv in sorted(levels, reverse=True)])
        notes.append(f"No voltage bases are set; the rated voltages serve: {listed} kV.")
    engine.Settings.VoltageBases(sorted(levels))
    engine.Text.Command("calcvoltagebases")
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        base = bases[engine.Bus.Name()]
        if base and abs(engine.Bus.kVBase() / base - 1) > 1e-9:
            engine.Text.Command(f"setkvbase bus={quote(engine.Bus.Name())} kvln={base!r}")
    return notes


def _rated_levels(engine: Engine) -> set[float]:
    """The line-to-line voltage of each source and winding. Three-phase ratings take precedence."""
    three_phase, single_phase = set(), set()
    for _ in each(engine.Vsources):
        is_single = engine.Vsources.Phases() == 1
        three_phase.add(engine.Vsources.BasekV() * (3**0.5 if is_single else 1))
    for _ in each(engine.Transformers):
        for winding, bus in enumerate(engine.CktElement.BusNames(), start=1):
            engine.Transformers.Wdg(winding)
            kv = engine.Transformers.kV()
            if engine.CktElement.NumPhases() > 1:
                three_phase.add(kv)
            else:
                between_phases = sum(node in "123" for node in bus.split(".")[1:]) == 2
                single_phase.add(kv if between_phases else kv * 3**0.5)
    return three_phase | {
        kv for kv in single_phase if all(abs(kv / level - 1) > 0.1 for level in three_phase)
    }
