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
        default, "The number of sampled days on which the meters are read.", "N", *whole(1, 10**5)
    )
    return days


@dataclass(frozen=True, kw_only=True)
class Inspect(Output, HistoryOptions, OneCase):
    """Show what is in a feeder or a history, and note anything suspicious."""

    feeder: Any = option(
        None,
        "An OpenDSS master file, or the name of a bundled feeder. It is optional if you give "
        "--history.",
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
    """Draw synthetic weeks or years from a history, for use in any tool."""

    weeks: int | None = sampling_option(
        None, "The number of weeks to draw. The default is 10.", "N", *whole(1, 1_000_000)
    )
    years: int | None = sampling_option(
        None, "Draw this many whole years in place of weeks.", "N", *whole(1, 10_000)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(None in (self.weeks, self.years), "Give --weeks or --years, not both.")


@dataclass(frozen=True, kw_only=True)
class Assess(MonteCarloOptions):
    """Find a year's losses, violations and device operations by Monte Carlo simulation."""

    compare: bool = option(
        False, "Also run the history itself, its typical days, and uncorrelated draws."
    )
    typical_days: int = option(12, "The number of typical days for --compare.", "K")


@dataclass(frozen=True, kw_only=True)
class Replay(Stepped, AnnualOptions):
    """Run the history itself, its typical days, or one day of an assessment."""

    typical_days: int | None = option(
        None, "Solve only this many typical days, which are found by k-means clustering.", "K"
    )
    sampled_day: str | None = sampling_option(
        None,
        "Solve one day of an assessment, as listed in its worst_days.csv. For example, 17:3 is "
        "day 3 of sample 17. Give that assessment's inputs, seed and sampling options too.",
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
    """Make synthetic meter readings, together with the true state."""


@dataclass(frozen=True, kw_only=True)
class Estimate(LargeTables, Parallel, DroopTolerance, EstimatorOptions, Exported, OneCase):
    """Estimate every voltage and flow from your readings."""

    readings: TableSource = option(
        REQUIRED,
        "A table with the columns time, kind, location, terminal, phase, value and sigma, and "
        "optionally unit and quality. With a tag map, it is a SCADA export.",
        "READINGS",
        on_the_command_line="argument",
    )


@dataclass(frozen=True, kw_only=True)
class Validate(Tuning, Assumptions, DroopTolerance, Measure):
    """Test estimators on synthetic readings, against the true state from OpenDSS."""

    method: MethodName | Function | Sequence[MethodName | Function] = estimator_option(
        "wls", f"{METHODS_HELP} Give several to compare them.", "NAME", in_python=OWN_METHOD_HELP
    )
    days: int = _days(7)
    hold_out: float = data_option(
        0.0,
        "Keep this share of the history's weeks from the estimator, and test it on their real "
        "days. The pseudo-readings then come from the other weeks, unless you ask for ratings.",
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
    """Find the unobservable nodes, observable islands and critical readings of a meter plan."""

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
    """Find the cheapest meters with which every voltage is accurate enough."""

    points: int | None = data_option(
        None,
        "The number of sampled operating points to check, in addition to the rated load. The "
        "default is 5, or 0 for a forecast with no history.",
        "N",
        *whole(0, 10_000),
    )


@dataclass(frozen=True, kw_only=True)
class PlacePmus(Parallel, Seeded, PmuSearchOptions, OneCase):
    """Find the fewest PMUs that observe every bus, or those that check the most SCADA readings."""


@dataclass(frozen=True, kw_only=True)
class Island(Output, Islanding, OneCase):
    """Solve the feeder as an island on droop control, or find its best droop settings."""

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
    """Find the largest new PV plant, wind plant or load that each bus can take."""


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
