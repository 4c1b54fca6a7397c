"""Each study's options: the groups that it takes, and those of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cosim.errors import require
from cosim.options.declaration import REQUIRED, Rule, option, whole
from cosim.options.estimation import (
    METHODS_HELP,
    OWN_METHOD_HELP,
    PSEUDO_HELP,
    Assumptions,
    DroopTolerance,
    EstimatorOptions,
    SourceKnowledge,
    Tuning,
)
from cosim.options.feeder import Islanding, OneCase, SeveralCases
from cosim.options.hosting import HostingOptions
from cosim.options.metering import Exported, FaultOptions, Metered, Noise, estimator_option
from cosim.options.placement import (
    AccuracyOptions,
    MeterSearchOptions,
    PlacementAssumptions,
    PmuSearchOptions,
)
from cosim.options.runtime import LargeTables, Output, Parallel
from cosim.options.sampling import (
    Correlated,
    HistoryFiles,
    HistoryOptions,
    Seeded,
    Stratified,
    data_option,
    sampling_option,
)
from cosim.options.simulation import (
    AnnualOptions,
    Controlled,
    MonteCarloOptions,
    Resumable,
    VoltageLimits,
)
from cosim.options.timing import Stepped
from cosim.options.types import Function, MethodName, TableSource


def _days(default: int) -> int:
    days: int = option(
        default, "How many sampled days to meter, at each step.", "N", *whole(1, 10**5)
    )
    return days


@dataclass(frozen=True, kw_only=True)
class Inspect(Output, HistoryOptions, OneCase):
    """What is in a feeder or a history, and anything suspicious."""

    feeder: Any = option(
        None,
        "An OpenDSS master file, or a name from `cosim example`. With --history it is optional.",
        "FEEDER",
        on_the_command_line="argument",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.feeder is None:
            require(self.history is not None, "Give a feeder, or --history, or both.")
            require(self.case is None and self.assign is None, "--case and --assign need a feeder.")
        require(self.assign is None or self.history is not None, "--assign goes with --history.")


@dataclass(frozen=True, kw_only=True)
class Sample(Output, Seeded, Stratified, HistoryFiles):
    """Draw synthetic weeks or years from a history, for any tool."""

    weeks: int | None = sampling_option(
        None, "How many weeks to draw; else 10.", "N", *whole(1, 1_000_000)
    )
    years: int | None = sampling_option(
        None, "Draw this many whole years in place of weeks.", "N", *whole(1, 10_000)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(None in (self.weeks, self.years), "Give --weeks or --years, not both.")


@dataclass(frozen=True, kw_only=True)
class Assess(MonteCarloOptions):
    """Annual losses, violations and device duty, by Monte Carlo."""

    compare: bool = option(
        False, "Also run the history itself, its typical days, and uncorrelated draws."
    )
    typical_days: int = option(12, "How many typical days --compare takes.", "K")


@dataclass(frozen=True, kw_only=True)
class Replay(Stepped, AnnualOptions):
    """Run the history itself, its typical days, or one day of an assessment."""

    typical_days: int | None = option(None, "Solve only this many days, found by k-means.", "K")
    sampled_day: str | None = sampling_option(
        None,
        "Solve one day of an assessment, as in its worst_days.csv: 17:3 is day 3 of sample 17. "
        "Give that assessment's inputs, seed and sampling options too.",
        "SAMPLE:DAY",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        is_clear = None in (self.typical_days, self.sampled_day)
        require(is_clear, "Give --typical-days or --sampled-day, not both.")


@dataclass(frozen=True, kw_only=True)
class Measure(
    Parallel,
    Stepped,
    Controlled,
    FaultOptions,
    Noise,
    Seeded,
    Correlated,
    HistoryOptions,
    Islanding,
    Metered,
    OneCase,
):
    """What `measure` shares with the studies that meter days for their own use."""

    days: int = _days(1)


@dataclass(frozen=True, kw_only=True)
class MeasureCommand(LargeTables, Measure):
    """Make synthetic meter readings, with the truth behind them."""


@dataclass(frozen=True, kw_only=True)
class Estimate(LargeTables, Parallel, DroopTolerance, EstimatorOptions, Exported, OneCase):
    """Estimate every voltage and flow from anybody's readings."""

    readings: TableSource = option(
        REQUIRED,
        "A table: time,kind,location,terminal,phase,value,sigma, and optionally unit and quality. "
        "Or a historian's export, with a tag map.",
        "READINGS",
        on_the_command_line="argument",
    )


@dataclass(frozen=True, kw_only=True)
class Validate(Tuning, Assumptions, DroopTolerance, Measure):
    """Score estimators on synthetic readings, against OpenDSS's truth."""

    method: MethodName | Function | Sequence[MethodName | Function] = estimator_option(
        "wls", f"{METHODS_HELP} Give several to compare them.", "NAME", in_python=OWN_METHOD_HELP
    )
    days: int = _days(7)
    hold_out: float = data_option(
        0.0,
        "Leave this share of the history's weeks out of the estimator's prior, and run their "
        "real days as the truth. Pseudo-readings then come from the history in place of a "
        "forecast, unless ratings are asked for.",
        "SHARE",
        Rule(lambda share: 0 <= share < 1, "is a share from 0 to below 1, such as 0.25 for 25 %"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hold_out and self.pseudo_from == "forecast":
            # A forecast is made from the truth, so nothing would be held out of it.
            object.__setattr__(self, "pseudo_from", "history")


@dataclass(frozen=True, kw_only=True)
class Observe(Output, SourceKnowledge, Metered, OneCase):
    """Blind nodes, observable islands and critical readings of a meter plan."""

    pseudo: bool = estimator_option(False, PSEUDO_HELP, on_the_command_line="pair")


@dataclass(frozen=True, kw_only=True)
class PlaceMeters(
    Parallel,
    Seeded,
    PlacementAssumptions,
    MeterSearchOptions,
    AccuracyOptions,
    OneCase,
):
    """The cheapest meters with which every voltage is accurate enough."""

    points: int | None = data_option(
        None,
        "How many sampled operating points to judge beside the rated one: 5, or none for a "
        "forecast with no history.",
        "N",
        *whole(0, 10_000),
    )


@dataclass(frozen=True, kw_only=True)
class PlacePmus(Parallel, Seeded, PmuSearchOptions, OneCase):
    """The PMUs that cover most SCADA readings, or the fewest that see every bus."""


@dataclass(frozen=True, kw_only=True)
class Island(Output, Islanding, OneCase):
    """The droop power flow of the feeder cut off from the grid, or its best settings."""

    optimize: bool = option(False, "Find the droop settings with the least loss.")
    vmin: float = option(0.9, "The lower limit on every voltage and no-load setting.", "PU")
    vmax: float = option(1.1, "The upper limit on every voltage and no-load setting.", "PU")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.vmin < self.vmax < 2, "Give --vmin below --vmax, both in per unit.")


@dataclass(frozen=True, kw_only=True)
class HostingCapacity(
    Resumable, Seeded, Correlated, HistoryOptions, VoltageLimits, HostingOptions, SeveralCases
):
    """The largest new PV, wind or load that each bus takes."""


STUDIES: dict[str, type[Output]] = {
    "inspect": Inspect,
    "sample": Sample,
    "assess": Assess,
    "replay": Replay,
    "hosting-capacity": HostingCapacity,
    "measure": MeasureCommand,
    "estimate": Estimate,
    "validate": Validate,
    "observe": Observe,
    "place-meters": PlaceMeters,
    "place-pmus": PlacePmus,
    "island": Island,
}
"""By command. A group's docstring is its command's help."""
