"""One solve of the engine, and why it failed."""

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager

from cosim.engines.opendss.engine import Engine, EngineError
from cosim.network.equipment import NOT_CONVERGED, NOT_SETTLED

MAX_ITERATIONS = 200
MAX_CONTROL_ITERATIONS = 100
OPENDSS_TOLERANCE = 1e-4
CONTROLS_OFF, STATIC_CONTROL, TIME_CONTROL = -1, 0, 2
MADE_STATIC = "Controls settle within each step: the control mode is set to static."

_NEWTON = 1
_CONTROL_ITERATIONS_EXCEEDED = 485


def solve(engine: Engine, method: Callable[[], None]) -> str | None:
    """Call one of the engine's solve methods. Returns why it failed, if it did."""
    try:
        method()
    except EngineError as error:
        if error.args[0] != _CONTROL_ITERATIONS_EXCEEDED:
            raise
        engine.Text.Command("get mode")  # any text command lifts the engine's abort flag
        # A control would wait for ever for a delayed action that was taken from the queue.
        if engine.Solution.ControlMode() != TIME_CONTROL:
            engine.CtrlQueue.ClearQueue()
        return NOT_SETTLED if engine.Solution.Converged() else NOT_CONVERGED
    return None if engine.dss_lib.Solution_Get_Converged() else NOT_CONVERGED


def harder_ways(engine: Engine) -> Generator[None, None, None]:
    """Set the engine to solve for longer; then by Newton's method; then to OpenDSS's tolerance."""
    solution = engine.Solution
    limits = solution.MaxIterations(), solution.MaxControlIterations()
    usual = solution.Algorithm(), solution.Convergence()
    solution.MaxIterations(5 * limits[0])
    solution.MaxControlIterations(3 * limits[1])
    try:
        for algorithm, tolerance in (
            usual,
            (_NEWTON, usual[1]),
            (usual[0], max(usual[1], OPENDSS_TOLERANCE)),
        ):
            solution.Algorithm(algorithm)
            solution.Convergence(tolerance)
            yield
    finally:
        solution.MaxIterations(limits[0])
        solution.MaxControlIterations(limits[1])
        solution.Algorithm(usual[0])
        solution.Convergence(usual[1])


@contextmanager
def no_time_passing(engine: Engine) -> Iterator[None]:
    seconds = engine.Solution.StepSize()
    engine.Solution.StepSize(0)
    try:
        yield
    finally:
        engine.Solution.StepSize(seconds)


def prepare_to_solve(engine: Engine) -> list[str]:
    """Allow enough iterations, and let the controls settle. Returns a note if they would not."""
    solution = engine.Solution
    solution.MaxIterations(max(solution.MaxIterations(), MAX_ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), MAX_CONTROL_ITERATIONS))
    if solution.ControlMode() in (CONTROLS_OFF, STATIC_CONTROL):
        return []
    engine.Text.Command("set controlmode=static")
    return [MADE_STATIC]
