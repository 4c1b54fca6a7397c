"""Which feeder is studied, and in what form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cosim.options.declaration import REQUIRED, Options, option
from cosim.options.types import PathLike, TableSource

_CASE = "A .dss file that is run after the feeder, or the name of such a case."


@dataclass(frozen=True, kw_only=True)
class OnAFeeder(Options):
    feeder: Any = option(
        REQUIRED,
        "An OpenDSS master file, or the name of a bundled feeder. `cosim example` lists those.",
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
        f"{_CASE} The case `base` is the feeder alone. Repeat the option to compare other cases "
        f"with the first.",
        "FILE",
    )


@dataclass(frozen=True, kw_only=True)
class Balance(Options):
    balanced: bool = option(False, "Use the balanced equivalent, which has one node for each bus.")


@dataclass(frozen=True, kw_only=True)
class Islanding(Options):
    droop: TableSource | None = option(
        None,
        "Run the feeder as an island with the generators of this table. Its columns are bus, "
        "p_droop_pu, q_droop_pu, f0_hz, v0_pu and any limits. The name of a bundled feeder "
        "selects that feeder's table.",
        "FILE",
    )
