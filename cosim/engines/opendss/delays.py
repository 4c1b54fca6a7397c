"""Whether controls settle within each step, or act after their delays."""

from cosim.engines.opendss.engine import Engine
from cosim.engines.opendss.properties import enabled
from cosim.engines.opendss.solving import CONTROLS_OFF

_ALWAYS_DELAYED_S = 60


def is_time_driven(engine: Engine, steps_an_hour: int) -> bool:
    """Whether the controls wait for their delays, at this resolution below an hour."""
    if engine.Solution.ControlMode() == CONTROLS_OFF:
        return False
    return 3600 / steps_an_hour <= max(_ALWAYS_DELAYED_S, longest_delay_s(engine))


def longest_delay_s(engine: Engine) -> float:
    """A bank's dead time does not count. In steps that long, each tap would take a whole step."""
    delays = [0.0]
    for control in enabled(engine, "regcontrol"):
        reverses = control.flag("reversible") or control.flag("cogen")
        delays += map(control.number, ("delay", "tapdelay", *["revdelay"] * reverses))
    for control in enabled(engine, "capcontrol"):
        delays += map(control.number, ("delay", "delayoff"))
    return max(delays)
