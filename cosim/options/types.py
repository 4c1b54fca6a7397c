"""The types and choices of the options."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

if TYPE_CHECKING:
    from pandas import DataFrame as DataFrame
else:
    # So that `cosim --help` does not wait for pandas.
    DataFrame = type("DataFrame", (), {"__module__": "pandas"})

PathLike: TypeAlias = str | os.PathLike[str]
TableSource: TypeAlias = PathLike | DataFrame
TableSources: TypeAlias = TableSource | Sequence[TableSource]
Names: TypeAlias = str | Sequence[str]

Function: TypeAlias = Callable[..., Any]
Controllers: TypeAlias = Function | Sequence[Function]
OwnIndicators: TypeAlias = Mapping[str, Function]

Stamps: TypeAlias = Literal["start", "end"]
Period: TypeAlias = Literal["week", "year"]
Correlation: TypeAlias = Literal["space-time", "space", "none", "space-time-normal"]
PlantKind: TypeAlias = Literal["pv", "wind", "load"]
EngineName: TypeAlias = Literal["opendss", "batch"]
GrossKind: TypeAlias = Literal["offset", "reversed", "stuck"]
MethodName: TypeAlias = Literal[
    "wls", "wls-lnr", "mcc", "phase", "decoupled", "fast-decoupled", "dc"
]
LinearStepName: TypeAlias = Literal["hachtel", "normal", "qr"]
PseudoSource: TypeAlias = Literal["ratings", "history"]
SimulatedPseudoSource: TypeAlias = Literal["ratings", "history", "forecast"]
MeterSearch: TypeAlias = Literal["best", "ellipse"]
PmuSearch: TypeAlias = Literal["milp", "genetic"]
Risk: TypeAlias = Literal["analytic", "linear-mc", "nonlinear-mc"]
