"""Lengths of time, and the length of a simulation's steps."""

import re
from dataclasses import dataclass

from cosim.errors import InputError
from cosim.options.declaration import Options, option

STEP_COUNTS = tuple(count for count in range(1, 3601) if not 3600 % count)
"""How many steps of whole seconds an hour can have."""

_SECONDS = {
    "ms": 0.001,
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
}


@dataclass(frozen=True, kw_only=True)
class Stepped(Options):
    resolution: str = option(
        "1h", "The length of a time step, such as 15min or 1min. It may be from 1s to 1h.", "LENGTH"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _steps_an_hour(self.resolution)

    @property
    def steps_an_hour(self) -> int:
        return _steps_an_hour(self.resolution)


def seconds_in(length: object) -> float:
    """Of a text such as 15min. It is 0 for anything that is no length of time."""
    match = re.fullmatch(r"(\d*\.?\d+) ?([a-z]+)", str(length).strip().lower())
    return float(match[1]) * _SECONDS.get(match[2], 0) if match else 0


def step_length(steps_an_hour: int) -> str:
    """As `--resolution` takes it."""
    seconds = 3600 // steps_an_hour
    return "1h" if seconds == 3600 else f"{seconds}s" if seconds % 60 else f"{seconds // 60}min"


def _steps_an_hour(resolution: str) -> int:
    seconds, given = seconds_in(resolution), f"--resolution '{resolution}'"
    if not 1 <= seconds <= 3600:
        raise InputError(f"{given} is not a length of time from 1s to 1h, written as 15min or 10s.")
    count = min(STEP_COUNTS, key=lambda count: abs(3600 / count - seconds))
    if abs(3600 / count - seconds) > 1e-6:
        raise InputError(
            f"{given} must be a whole number of seconds that divides an hour. The nearest is "
            f"{step_length(count)}."
        )
    return count
