"""Which feeder is studied, and in what form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cosim.options.declaration import REQUIRED, Options, option
from cosim.options.types import PathLike, TableSource

_CASE = "A .dss file to apply on top of the feeder, or a case's name."


@dataclass(frozen=True, kw_only=True)
class OnAFeeder(Options):
    feeder: Any = option(
        REQUIRED,
        "An OpenDSS master file, or a name from `cosim example`.",
        "FEEDER",
        on_the_command_line="argument",
    )


@dataclass(frozen=True, kw_only=True)
class OneCase(OnAFeeder):
    # Taken as a list, so that a second --case is refused and not ignored.
    case: PathLike | None = option(None, _CASE, "FILE", on_the_command_line="repeated")


@dataclass(frozen=True, kw_only=True)
class SeveralCases(OnAFeeder):
    case: PathLike | Sequence[PathLike] | None = option(
        None,
        f"{_CASE} The case `base` is the feeder alone. Give several to compare them with the "
        f"first.",
        "FILE",
    )


@dataclass(frozen=True, kw_only=True)
class Balance(Options):
    balanced: bool = option(False, "Use the balanced equivalent, with one node a bus.")


@dataclass(frozen=True, kw_only=True)
class Islanding(Options):
    droop: TableSource | None = option(
        None,
        "Run as an island of these generators: bus,p_droop_pu,q_droop_pu,f0_hz,v0_pu and limits. "
        "A bundled feeder's name gives its own.",
        "FILE",
    )
